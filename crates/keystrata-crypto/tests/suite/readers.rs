//! The readers of a value and the holders of a keyring are listed without a request.

use crate::basics::refused;
use keystrata_core::ErrorKind;
use keystrata_crypto::{KeyName, readers, recipients};

use crate::server_cipher::Server;
use crate::{AGE_VALUE, file_cipher, joined};

#[test]
fn a_keyring_lists_the_readers_of_a_servers_value_without_asking_it() {
    let server = Server::new("kms", "app");
    let stored = Server::new("kms", "other").value("x");
    assert_eq!(server.keyring().readers(&stored), Some(vec![KeyName::new("other")]));
    assert!(server.batch_lengths().is_empty());
}

#[test]
fn a_registered_format_lists_readers_without_a_keyring() {
    assert_eq!(readers(&file_cipher::value("ops", "x")), Some(vec![KeyName::new("ops")]));
}

#[test]
fn a_cipher_that_is_not_linked_is_named_in_place_of_its_readers() {
    assert_eq!(readers(AGE_VALUE), Some(vec![KeyName::new("keys of age")]));
}

#[test]
fn plain_text_has_no_readers() {
    assert_eq!(Server::new("kms", "app").keyring().readers(b"port: 80"), None);
}

#[test]
fn asking_for_the_recipients_of_plain_text_is_refused() {
    refused(recipients(b"port: 80"), ErrorKind::EncryptionMismatch, &[]);
}

#[test]
fn the_holders_of_every_cipher_are_listed() {
    let keyring = joined([Server::new("kms", "app").keyring(), file_cipher::keyring("key ops")]);
    let listed: Vec<_> = keyring.describe().into_iter().map(|holder| (holder.cipher, holder.name.id)).collect();
    assert_eq!(listed, [("file", "ops".into()), ("kms", "app".into())]);
}

#[test]
fn a_reader_is_identified_by_its_holders_name() {
    let keyring = Server::new("kms", "app").keyring();
    assert_eq!(keyring.identify(KeyName::new("app")).to_string(), "app (owner of app)");
}
