//! The keyring picks a cipher by the kind of ciphertext.

use crate::basics::refused;
use keystrata_core::ErrorKind;
use keystrata_crypto::Keyring;

use crate::server_cipher::Server;
use crate::{AGE_VALUE, file_cipher, joined, open};

#[test]
fn only_the_cipher_of_a_values_kind_is_asked() {
    let kms = Server::new("kms", "app");
    let hsm = Server::new("hsm", "app");
    assert_eq!(open(&joined([kms.keyring(), hsm.keyring()]), &hsm.value("x")).unwrap(), "x");
    assert!(kms.batch_lengths().is_empty());
}

#[test]
fn a_key_in_a_file_is_tried_before_a_server() {
    let server = Server::new("file", "ops");
    assert_eq!(open(&joined([server.keyring(), file_cipher::keyring("key ops")]), &server.value("x")).unwrap(), "x");
    assert!(server.batch_lengths().is_empty());
}

#[test]
fn plain_text_is_refused_and_is_sent_to_no_server() {
    let server = Server::new("kms", "app");
    refused(open(&server.keyring(), b"port: 80"), ErrorKind::EncryptionMismatch, &["not encrypted"]);
    assert!(server.batch_lengths().is_empty());
}

#[test]
fn a_built_in_kind_that_the_keyring_lacks_is_a_wrong_key() {
    refused(open(&Server::new("kms", "app").keyring(), AGE_VALUE), ErrorKind::WrongKey, &["kind of key", "app"]);
}

#[test]
fn a_value_of_age_says_that_age_is_not_linked() {
    refused(open(&file_cipher::keyring("key ops"), AGE_VALUE), ErrorKind::Unsupported, &["age is not compiled in"]);
}

#[test]
fn a_cipher_that_is_joined_twice_is_held_once() {
    let keyring = Server::new("kms", "app").keyring();
    assert_eq!(joined([keyring.clone(), keyring]).holders().len(), 1);
}

#[test]
fn joining_no_keyrings_is_refused() {
    refused(Keyring::joined(&[]), ErrorKind::Keyring, &["holds no key"]);
}
