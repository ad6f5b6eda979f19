//! Reads what sops writes: YAML, JSON, dotenv, INI and binary files, with keys of age or OpenPGP.
//!
//! It builds with cargo alone, and contacts no service that a file names. Its functions block.

mod data_key;
mod document;
mod dotenv;
mod errors;
mod ini;
mod key_command;
mod keys;
mod metadata;
mod opener;
mod selector;
mod tree;

pub use keys::SopsKeys;

/// What Keystrata's other crates build on. It is not part of the stable API.
#[doc(hidden)]
pub mod internal {
    pub use crate::document::{Opened, Sealed};
    pub use crate::metadata::{Holder, KeyKind};
}
