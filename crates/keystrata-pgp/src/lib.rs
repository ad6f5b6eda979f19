//! OpenPGP for Keystrata, in the form that Go's crypt stores: `base64(OpenPGP(gzip(document)))`.
//!
//! With the `age` feature a [`Keyring`] holds keys of age and SSH too, so that they go wherever it does.
//!
//! This crate links `sequoia-openpgp`, which is LGPL-2.0-or-later. Its functions block, so async
//! code calls them through `spawn_blocking`.

#[cfg_attr(not(feature = "age"), path = "age_absent.rs")]
mod age;
mod chunked;
mod decrypt;
mod decryptor;
mod encrypt;
mod envelope;
mod framing;
mod holder;
mod keygen;
mod keyring;
mod keyring_parts;
mod opened;
mod revoke;
mod signature;
mod unusable;

pub use decryptor::PgpDecryptor;
pub use encrypt::Encryptor;
pub use envelope::{readers, recipients};
pub use holder::{Holder, SecretPart, Standing};
pub use keygen::{GeneratedKeys, KeyAlgorithm, generate_keys};
pub use keyring::{KeyName, Keyring};
pub use opened::Opened;
pub use revoke::{remove_key, revoke_key};
pub use signature::Signer;

use keystrata_core::{Error, ErrorKind};

/// An error of Sequoia's, with its whole chain: the last link is often the one that explains.
fn from_sequoia(kind: ErrorKind, doing: &str, error: &sequoia_openpgp::anyhow::Error) -> Error {
    Error::new(kind, format!("{doing}: {error:#}"))
}
