//! An encryptor seals with one of its keyring's ciphers.

use crate::basics::refused;
use keystrata_core::{ErrorKind, Limits};
use keystrata_crypto::{Encryptor, KeyName, KeyringDecryptor};

use crate::server_cipher::Server;
use crate::{decrypt, file_cipher, joined, open};

#[test]
fn what_a_server_seals_opens_again() {
    let keyring = Server::new("kms", "app").keyring();
    let stored = Encryptor::new(&keyring).unwrap().encrypt("app.yaml", b"port: 80").unwrap();
    assert_eq!(open(&keyring, &stored).unwrap(), "port: 80");
}

#[test]
fn keys_of_a_file_are_chosen_before_a_server() {
    let keyring = joined([Server::new("kms", "app").keyring(), file_cipher::keyring("key ops")]);
    assert_eq!(Encryptor::new(&keyring).unwrap().recipients(), [KeyName::new("ops")]);
}

#[test]
fn a_value_moves_from_one_cipher_to_another() {
    let server = Server::new("kms", "app");
    let opened = file_cipher::keyring("key ops").decrypt(&file_cipher::value("ops", "xy"), &Limits::default()).unwrap();
    assert_eq!(Encryptor::new(&server.keyring()).unwrap().reencrypt("app.yaml", &opened).unwrap(), server.value("xy"));
}

#[test]
fn a_cipher_without_signatures_refuses_to_sign() {
    let keyring = Server::new("kms", "app").keyring();
    refused(Encryptor::new(&keyring).unwrap().signed_by(&keyring), ErrorKind::Unsupported, &["kms cannot be signed"]);
}

#[test]
fn a_servers_value_is_untrusted_where_a_signature_is_required() {
    let server = Server::new("kms", "app");
    let decryptor = KeyringDecryptor::from_keyring(server.keyring()).trusted_keyring(server.keyring());
    refused(decrypt(&decryptor, &server.value("x")), ErrorKind::Untrusted, &["not signed"]);
}
