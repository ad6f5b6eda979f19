//! This crate reads what sops writes: YAML, JSON, dotenv, INI and binary files, with keys of age or OpenPGP.
//!
//! It builds with cargo alone, and contacts no service that a file names. Its functions block.
//! Only [`SopsKeys`] is a stable API.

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

pub use document::{Opened, Sealed};
pub use keys::SopsKeys;
