//! These tests run on whichever back end is chosen, and `scripts/check-features` runs them on the pure-Rust one.

#![allow(clippy::unwrap_used, reason = "tests")]

mod damage;
mod decryptor;
mod key_files;
mod newer_tools;
mod round_trips;
mod signatures;
mod with_age;

use keystrata_core::{Limits, Result};
use keystrata_pgp::{Encryptor, GeneratedKeys, KeyAlgorithm, Keyring, generate_keys};

const DOCUMENT: &[u8] = b"password: canary\n";

fn new_keys(user: &str) -> GeneratedKeys {
    generate_keys(user, KeyAlgorithm::Curve25519, None).unwrap()
}

fn keyring(bytes: &[u8]) -> Keyring {
    Keyring::from_bytes("keys.asc", bytes).unwrap()
}

fn encrypt(recipients: &Keyring) -> Vec<u8> {
    Encryptor::new(recipients).unwrap().encrypt("app.yaml", DOCUMENT).unwrap()
}

fn open(keyring: &Keyring, stored: &[u8]) -> Result<Vec<u8>> {
    Ok(keyring.decrypt(stored, &Limits::default())?.document().to_vec())
}

/// Returns `text` as an editor on Windows may save it.
fn with_mark_and_crlf(text: &[u8]) -> Vec<u8> {
    format!("\u{feff}{}", str::from_utf8(text).unwrap().replace('\n', "\r\n")).into_bytes()
}

/// Returns `message` with one bit of the byte `at` flipped.
fn flipped(message: &[u8], at: usize) -> Vec<u8> {
    let mut altered = message.to_vec();
    altered[at] ^= 1 << (at % 8);
    altered
}
