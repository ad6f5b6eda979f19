//! A key file is read by the formats that are linked, and keys of age are never passed over in silence.

use crate::basics::refused;
use keystrata_core::ErrorKind;
use keystrata_crypto::Keyring;

use crate::file_cipher::{self, PASSPHRASE};
use crate::open;

#[track_caller]
fn assert_age_is_missed(text: &str) {
    refused(Keyring::from_bytes("keys.txt", text.as_bytes()), ErrorKind::Keyring, &["age is not compiled in"]);
}

#[test]
fn a_missing_file_is_named() {
    let folder = tempfile::tempdir().unwrap();
    refused(Keyring::from_file(folder.path().join("absent.txt")), ErrorKind::Keyring, &["cannot read", "absent.txt"]);
}

#[test]
fn a_file_without_keys_is_refused() {
    refused(Keyring::from_bytes("keys.txt", b"# none\n"), ErrorKind::Keyring, &["holds no key", "keys.txt"]);
}

#[test]
fn a_key_of_age_is_noticed_in_a_file_with_crlf() {
    assert_age_is_missed("# ops\r\nage1example\r\n");
}

#[test]
fn a_key_of_age_is_noticed_behind_a_byte_order_mark() {
    assert_age_is_missed("\u{feff}age1example\n");
}

#[test]
fn an_indented_key_of_age_is_noticed() {
    assert_age_is_missed("  age1example\n");
}

#[test]
fn one_passphrase_that_fits_is_enough() {
    let passphrases = ["before".into(), PASSPHRASE.into(), "after".into()];
    let keyring = file_cipher::keyring("locked ops").unlock_with_any(&passphrases).unwrap();
    assert_eq!(open(&keyring, &file_cipher::value("ops", "x")).unwrap(), "x");
}

#[test]
fn a_passphrase_that_fits_no_key_is_refused() {
    refused(file_cipher::keyring("locked ops").unlock(&"wrong".into()), ErrorKind::Keyring, &["fits no key"]);
}

#[test]
fn a_keyring_that_is_not_locked_takes_any_passphrase() {
    assert!(!file_cipher::keyring("key ops").unlock(&"any".into()).unwrap().is_locked());
}
