//! age for Keystrata, with age's own keys and SSH keys. A stored value is an armored file of age.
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

pub use decryptor::AgeDecryptor;
pub use keygen::{AgeKeyPair, generate_keys};
pub use keyring::AgeKeyring;

/// What Keystrata's other crates build on. It is not part of the stable API.
#[doc(hidden)]
pub mod internal {
    pub use crate::header::readers;
    pub use crate::key::{Holder, SecretState, id_of};
    pub use crate::lines::{mentions_keys, without_key};
}
