//! These tests need no program: the documents that the `sops` command wrote are in `tests/fixtures`.

#![allow(clippy::unwrap_used, reason = "tests")]

mod formats;
mod key_sources;
mod limits;
mod tampering;
mod wrong_keys;

use std::path::{Path, PathBuf};

use keystrata_age::AgeDecryptor;
use keystrata_core::decrypt::Decryptor;
use keystrata_core::format::ParseContext;
use keystrata_core::{Limits, Result, Value};
use keystrata_sops::{Opened, Sealed};

/// Each of these documents has the encrypted value `canary` and the clear value `north`.
const DOCUMENTS: [&str; 4] = ["app.yaml", "app.json", "app.env", "app.ini"];

fn path(name: &str) -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).join("tests/fixtures").join(name)
}

fn fixture(name: &str) -> String {
    std::fs::read_to_string(path(name)).unwrap()
}

fn key(name: &str) -> AgeDecryptor {
    AgeDecryptor::from_file(path(name))
}

fn open_with(keys: &dyn Decryptor, stored: &str) -> Result<Opened> {
    Sealed::read(stored.as_bytes(), &Limits::default())?.open(keys, None)
}

fn open(stored: &str) -> Result<Opened> {
    open_with(&key("first.key"), stored)
}

fn tree(opened: Result<Opened>) -> Value {
    opened.unwrap().tree(&ParseContext::new(Limits::default())).unwrap().unwrap()
}

fn at<'a>(tree: &'a Value, keys: &[&str]) -> &'a Value {
    keys.iter().fold(tree, |value, key| value.as_map().unwrap().get(key).unwrap())
}

/// Returns the password in `app.yaml`, `app.json`, `app.ini` or `groups.yaml`.
fn password(opened: Result<Opened>) -> String {
    at(&tree(opened).revealed(), &["db", "password"]).to_text().unwrap()
}
