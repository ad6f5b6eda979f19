//! What the tests of Keystrata's own crates share. Servers are started by `integration-tests`.

#![allow(clippy::unwrap_used, reason = "a harness that cannot do its job must fail the test")]

#[cfg(feature = "config")]
mod config;
#[cfg(feature = "pgp")]
mod pgp;
#[cfg(feature = "config")]
mod process;
mod samples;
#[cfg(feature = "config")]
mod wait;
#[cfg(feature = "config")]
mod workspace;

use std::path::{Path, PathBuf};

use keystrata_core::store_options::Environment;
use keystrata_core::{Error, ErrorKind, Result};

pub use self::samples::SAMPLES;
#[cfg(feature = "config")]
pub use self::{
    config::{builder, layered, memory, remote, tree, yaml},
    process::{Process, Usage, free_port, tool},
    wait::{DEADLINE, becomes, eventually, reaches, soon, until},
    workspace::{Destination, Output, Running, Workspace},
};

/// The top of the repository.
pub fn repository() -> PathBuf {
    Path::new(env!("CARGO_MANIFEST_DIR")).parent().unwrap().to_owned()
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
