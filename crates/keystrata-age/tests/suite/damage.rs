//! No file opens once it is altered or cut off.

use keystrata_core::ErrorKind;
use keystrata_test_support::refused;

use crate::{first_key, fixture, fixture_text, open};

const VERSION_LINE: &[u8] = b"age-encryption.org/v1\n";
/// The payload has a nonce of 16 bytes, the document and a tag of 16 bytes.
const PAYLOAD_BYTES: usize = 16 + crate::DOCUMENT.len() + 16;

fn flipped(stored: &[u8], at: usize) -> Vec<u8> {
    let mut altered = stored.to_vec();
    altered[at] ^= 1 << (at % 8);
    altered
}

#[test]
fn a_flipped_bit_in_the_payload_is_tampering() {
    let keys = first_key();
    let stored = fixture("binary.age");
    for at in stored.len() - PAYLOAD_BYTES..stored.len() {
        refused(open(&keys, &flipped(&stored, at)), ErrorKind::Tampered, &[]);
    }
}

#[test]
fn no_file_with_a_flipped_bit_in_its_header_opens() {
    let keys = first_key();
    let stored = fixture("binary.age");
    for at in 0..stored.len() - PAYLOAD_BYTES {
        assert!(open(&keys, &flipped(&stored, at)).is_err(), "byte {at}");
    }
}

#[test]
fn a_file_that_is_cut_off_is_tampering() {
    let keys = first_key();
    let stored = fixture("binary.age");
    for length in VERSION_LINE.len()..stored.len() {
        refused(open(&keys, &stored[..length]), ErrorKind::Tampered, &[]);
    }
}

#[test]
fn bytes_after_the_end_are_tampering() {
    refused(open(&first_key(), &[&fixture("binary.age")[..], b"x"].concat()), ErrorKind::Tampered, &[]);
}

#[test]
fn armor_without_its_last_line_is_tampering() {
    let stored = fixture_text("armored.age").replace("-----END AGE ENCRYPTED FILE-----\n", "");
    refused(open(&first_key(), stored.as_bytes()), ErrorKind::Tampered, &[]);
}

#[test]
fn another_version_of_the_format_is_unsupported() {
    let stored = [b"age-encryption.org/v2\n", &fixture("binary.age")[VERSION_LINE.len()..]].concat();
    refused(open(&first_key(), &stored), ErrorKind::Unsupported, &["version"]);
}
