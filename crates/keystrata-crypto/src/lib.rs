//! This crate has what Keystrata's ciphers have in common: the [`Cipher`] trait, the one [`Keyring`] that holds
//! keys of every kind, and the reloading of key files. Its functions block.
//!
//! Applications use these through `keystrata::keys`. The modules here are for the cipher crates that
//! are released with this one, and are not a stable API.

// Each of these modules uses only the modules above it.
pub mod key_file;
pub mod sops;

mod holder;

mod opened;

mod cipher;

pub mod peer;

mod keyring;

mod batch;
mod encryptor;

mod decryptor;

pub use cipher::{Bounds, Cipher};
pub use decryptor::KeyringDecryptor;
pub use encryptor::Encryptor;
pub use holder::{Holder, KeyName, SecretPart, Signer, Standing};
pub use keyring::{Keyring, keyring_of, keys_in, require_cipher};
pub use opened::Opened;
pub use peer::{readers, recipients, remove_key};

/// Tells whether any cipher or sops seems to have encrypted `stored`.
pub fn is_encrypted(stored: &[u8]) -> bool {
    keystrata_core::internal::Ciphertext::of(stored).is_some() || sops::is_sops(stored)
}
