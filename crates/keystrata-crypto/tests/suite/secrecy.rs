//! No error and no `Debug` output shows plain text, a passphrase or a key.

use std::fmt::Debug;

use crate::basics::refused;
use keystrata_core::{Error, ErrorKind, Limits};
use keystrata_crypto::{Keyring, KeyringDecryptor};

use crate::server_cipher::Server;
use crate::{AGE_VALUE, decrypt, file_cipher, open};

const SECRET: &str = "canary";

#[track_caller]
fn assert_hidden(shown: impl Debug) {
    let shown = format!("{shown:?}");
    let as_bytes = format!("{:?}", SECRET.as_bytes());
    assert!(!shown.contains(SECRET) && !shown.contains(as_bytes.trim_matches(['[', ']'])), "{shown}");
}

#[track_caller]
fn assert_error_hides(error: Error) {
    assert_hidden((error.to_string(), error.remedy(), &error));
}

#[test]
fn an_opened_value_does_not_show_its_document() {
    let server = Server::new("kms", "app");
    let opened = server.keyring().decrypt(&server.value(SECRET), &Limits::default()).unwrap();
    assert_hidden((&opened, opened.document()));
}

#[test]
fn a_decryptor_does_not_show_its_passphrase() {
    assert_hidden(KeyringDecryptor::from_keyring(file_cipher::keyring("locked ops")).passphrase(SECRET));
}

#[test]
fn the_error_for_plain_text_does_not_quote_it() {
    let outcome = open(&Server::new("kms", "app").keyring(), SECRET.as_bytes());
    assert_error_hides(refused(outcome, ErrorKind::EncryptionMismatch, &[]));
}

#[test]
fn the_error_for_a_long_document_does_not_quote_it() {
    let server = Server::new("kms", "app");
    let outcome = server.keyring().decrypt(&server.value(SECRET), &Limits::default().with_max_bytes(1));
    assert_error_hides(refused(outcome, ErrorKind::Limit, &[]));
}

#[test]
fn the_error_for_a_wrong_passphrase_does_not_quote_it() {
    assert_error_hides(refused(file_cipher::keyring("locked ops").unlock(&SECRET.into()), ErrorKind::Keyring, &[]));
}

#[test]
fn a_key_that_is_given_as_a_path_is_not_quoted() {
    let outcome = Keyring::from_file(format!("AGE-SECRET-KEY-{SECRET}"));
    assert_error_hides(refused(outcome, ErrorKind::Keyring, &[]));
}

#[test]
fn a_decryptor_does_not_show_a_key_that_is_given_as_a_path() {
    let decryptor = KeyringDecryptor::from_file(format!("AGE-SECRET-KEY-{SECRET}"));
    assert_hidden((&decryptor, decrypt(&decryptor, AGE_VALUE)));
}
