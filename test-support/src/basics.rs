//! Helpers that need nothing but the core.
//!
//! A suite that must link no cipher includes this file by its path, since a run of the whole workspace
//! turns on every feature of this crate.

use std::path::{Path, PathBuf};

use keystrata_core::store_options::Environment;
use keystrata_core::{Error, ErrorKind, Result};

/// The top of the repository.
pub fn repository() -> PathBuf {
    let mut folders = Path::new(env!("CARGO_MANIFEST_DIR")).ancestors();
    folders.find(|folder| folder.join("Cargo.lock").is_file()).unwrap().to_owned()
}

/// A file that a release has stored, in version 1 of its format.
pub fn fixture(name: &str) -> PathBuf {
    repository().join("integration-tests/fixtures/v1").join(name)
}

/// Variables that stand in for the process's.
pub fn variables(pairs: &[(&str, &str)]) -> Environment {
    pairs.iter().copied().collect()
}

/// The error, which must be of `kind` and say each of `words`.
#[track_caller]
pub fn refused<T>(outcome: Result<T>, kind: ErrorKind, words: &[&str]) -> Error {
    let error = outcome.err().unwrap_or_else(|| panic!("expected {kind:?}, but it succeeded"));
    assert!(
        error.kind() == kind && words.iter().all(|word| error.to_string().contains(word)),
        "expected {kind:?} with {words:?}, found {error:?}"
    );
    error
}
