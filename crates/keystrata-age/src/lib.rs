//! This crate gives Keystrata the age cipher, with age's own keys and SSH keys. A stored value is an
//! armored file of age.
//!
//! It builds with cargo alone. Its functions block, so async code calls them through `spawn_blocking`.

#![allow(deprecated, reason = "the age crate would retire X25519 and SSH keys, which are what people have")]

mod cipher;
mod decryptor;
mod header;
mod key;
mod keygen;
mod keyring;
mod lines;
mod peer;

pub use decryptor::AgeDecryptor;
pub use key::id_of;
pub use keygen::{AgeKeyPair, generate_keys};
pub use keyring::{AgeKeyring, read_shared_keys};
