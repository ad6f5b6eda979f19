//! The keyring keeps the limits even for a cipher that ignores them.

use crate::basics::refused;
use keystrata_core::{ErrorKind, Limits};
use keystrata_crypto::KeyringDecryptor;

use crate::decrypt_batch;
use crate::server_cipher::Server;

fn at_most(bytes: usize) -> Limits {
    Limits::default().with_max_bytes(bytes)
}

#[test]
fn a_document_at_the_limit_opens() {
    let server = Server::new("kms", "app");
    assert_eq!(&server.keyring().decrypt(&server.value("1234"), &at_most(4)).unwrap().document()[..], b"1234");
}

#[test]
fn a_document_past_the_limit_is_refused() {
    let server = Server::new("kms", "app");
    refused(server.keyring().decrypt(&server.value("12345"), &at_most(4)), ErrorKind::Limit, &[]);
}

#[test]
fn the_cipher_is_told_the_limits() {
    let server = Server::new("kms", "app");
    server.keyring().decrypt(&server.value("x"), &at_most(4)).unwrap();
    assert_eq!(server.last_bounds().limits.max_bytes, 4);
}

#[test]
fn no_batch_is_begun_once_the_documents_together_are_past_the_limit() {
    let server = Server::new("kms", "app").with_batch_size(2);
    let decryptor = KeyringDecryptor::from_keyring(server.keyring());
    assert_eq!(decrypt_batch(&decryptor, &server.values(10), &at_most(3)).len(), 4);
    assert_eq!(server.batch_lengths(), [2, 2]);
}
