//! These tests drive the keyring with stand-in ciphers, so they need no program and no server.

#![allow(clippy::unwrap_used, reason = "tests")]

mod file_cipher;
mod server_cipher;

#[allow(dead_code, unreachable_pub, reason = "the file is shared with other suites")]
#[path = "../../../../test-support/src/basics.rs"]
mod basics;
mod batches;
mod deadlines;
mod dispatch;
mod key_files;
mod limits;
mod outages;
mod readers;
mod recognition;
mod reloading;
mod sealing;
mod secrecy;

use keystrata_core::decrypt::Decryptor;
use keystrata_core::{ErrorKind, Limits, Result};
use keystrata_crypto::{Keyring, KeyringDecryptor};

/// This text starts as a file of age does. That cipher is not linked here.
const AGE_VALUE: &[u8] = b"-----BEGIN AGE ENCRYPTED FILE-----\nYWdl\n-----END AGE ENCRYPTED FILE-----\n";

fn text(bytes: &[u8]) -> String {
    String::from_utf8(bytes.to_vec()).unwrap()
}

fn open(keyring: &Keyring, stored: &[u8]) -> Result<String> {
    Ok(text(keyring.decrypt(stored, &Limits::default())?.document()))
}

fn decrypt(decryptor: &KeyringDecryptor, stored: &[u8]) -> Result<String> {
    Ok(text(&decryptor.decrypt("app.yaml", stored, &Limits::default())?))
}

/// Decrypts `values` as the leaves of one tree, and returns each document or the kind of its error.
fn decrypt_batch(decryptor: &KeyringDecryptor, values: &[Vec<u8>], limits: &Limits) -> Vec<Result<String, ErrorKind>> {
    let leaves: Vec<(&str, &[u8])> = values.iter().map(|stored| ("leaf", &stored[..])).collect();
    let results = decryptor.decrypt_batch(&leaves, limits).into_iter();
    results.map(|result| result.map(|(document, _)| text(&document)).map_err(|error| error.kind())).collect()
}

fn open_batch(keyring: &Keyring, values: &[Vec<u8>]) -> Vec<Result<String, ErrorKind>> {
    decrypt_batch(&KeyringDecryptor::from_keyring(keyring.clone()), values, &Limits::default())
}

fn joined<const N: usize>(keyrings: [Keyring; N]) -> Keyring {
    Keyring::joined(&keyrings).unwrap()
}
