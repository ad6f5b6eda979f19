//! These tests need no program: the files that the `age` command wrote are in `tests/fixtures`.

#![allow(clippy::unwrap_used, reason = "tests")]

mod age_command;
mod damage;
mod decryptor;
mod key_files;
mod limits;
mod round_trips;
mod wrong_keys;

use std::path::{Path, PathBuf};

use keystrata_age::{AgeKeyPair, AgeKeyring, generate_keys};
use keystrata_core::{Limits, Result};

/// Every encrypted fixture holds this document.
const DOCUMENT: &[u8] = b"password: canary\n";

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn fixture(name: &str) -> Vec<u8> {
    std::fs::read(path(name)).unwrap()
}

fn fixture_text(name: &str) -> String {
    String::from_utf8(fixture(name)).unwrap()
}

fn keyring(bytes: &[u8]) -> AgeKeyring {
    AgeKeyring::from_bytes("keys.txt", bytes).unwrap()
}

fn first_key() -> AgeKeyring {
    keyring(&fixture("first.key"))
}

fn new_keys() -> AgeKeyPair {
    generate_keys("ops", None).unwrap()
}

fn open(keyring: &AgeKeyring, stored: &[u8]) -> Result<Vec<u8>> {
    Ok(keyring.decrypt(stored, &Limits::default())?.to_vec())
}

/// Returns `text` as an editor on Windows may save it.
fn with_mark_and_crlf(text: &str) -> Vec<u8> {
    format!("\u{feff}{}", text.replace('\n', "\r\n")).into_bytes()
}
