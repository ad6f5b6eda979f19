//! No message of ours or of Go's crypt opens once it is altered.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata_core::{ErrorKind, Result};
use keystrata_pgp::{Encryptor, Keyring};
use keystrata_test_support::{fixture, refused};

use crate::{flipped, keyring, new_keys};

fn open(keyring: &Keyring, message: &[u8]) -> Result<Vec<u8>> {
    crate::open(keyring, STANDARD.encode(message).as_bytes())
}

/// Returns a signed message of ours and one of Go's crypt, each with a keyring that is seen to open it.
fn messages() -> [(Keyring, Vec<u8>); 2] {
    let ours = keyring(&new_keys("test").secret);
    let signed = Encryptor::new(&ours).unwrap().signed_by(&ours).unwrap().encrypt("k", b"canary").unwrap();
    let go = (Keyring::from_file(fixture("crypt.sec")).unwrap(), std::fs::read(fixture("crypt.value")).unwrap());
    [(ours, signed), go].map(|(keyring, stored)| {
        let message = STANDARD.decode(stored).unwrap();
        open(&keyring, &message).unwrap();
        (keyring, message)
    })
}

/// Returns where the packet of encrypted data starts. The session key packet before it has bits that mean nothing.
fn data_start(message: &[u8]) -> usize {
    if message[1] < 192 { 2 + usize::from(message[1]) } else { 3 + 192 + usize::from(message[2]) }
}

#[test]
fn a_flipped_bit_in_the_encrypted_data_is_tampering() {
    for (keyring, message) in messages() {
        for at in data_start(&message) + 1..message.len() {
            refused(open(&keyring, &flipped(&message, at)), ErrorKind::Tampered, &[]);
        }
    }
}

#[test]
fn a_message_that_is_cut_off_is_tampering() {
    for (keyring, message) in messages() {
        for length in 1..message.len() {
            refused(open(&keyring, &message[..length]), ErrorKind::Tampered, &[]);
        }
    }
}

#[test]
fn a_second_packet_of_data_is_tampering() {
    for (keyring, message) in messages() {
        let doubled = [&message[..], &message[data_start(&message)..]].concat();
        refused(open(&keyring, &doubled), ErrorKind::Tampered, &[]);
    }
}
