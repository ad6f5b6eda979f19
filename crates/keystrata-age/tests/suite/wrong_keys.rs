//! A value that a keyring cannot open is refused with the reason.

use keystrata_age::id_of;
use keystrata_core::ErrorKind;
use keystrata_test_support::refused;

use crate::{DOCUMENT, first_key, fixture, keyring, new_keys, open};

#[test]
fn a_value_for_another_key_names_that_key_and_the_keyring() {
    let other = new_keys();
    let stored = keyring(&other.public).encrypt(DOCUMENT).unwrap();
    refused(open(&first_key(), &stored), ErrorKind::WrongKey, &[&id_of(&other.recipient), "keys.txt"]);
}

#[test]
fn a_file_of_the_age_command_for_another_key_is_a_wrong_key() {
    refused(open(&keyring(&fixture("second.key")), &fixture("binary.age")), ErrorKind::WrongKey, &["no such secret"]);
}

#[test]
fn a_public_keyring_says_that_it_has_no_secret_key() {
    let public = keyring(&new_keys().public);
    refused(open(&public, &public.encrypt(DOCUMENT).unwrap()), ErrorKind::WrongKey, &["only public keys"]);
}

#[test]
fn a_value_of_openpgp_is_a_wrong_key() {
    refused(open(&first_key(), b"-----BEGIN PGP MESSAGE-----\n"), ErrorKind::WrongKey, &["OpenPGP"]);
}

#[test]
fn plain_text_is_refused_and_is_not_quoted() {
    let error = refused(open(&first_key(), DOCUMENT), ErrorKind::EncryptionMismatch, &["not encrypted"]);
    assert!(!format!("{error} {error:?}").contains("canary"));
}
