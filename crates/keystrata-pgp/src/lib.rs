//! OpenPGP for Keystrata, in the form that Go's crypt stores: `base64(OpenPGP(gzip(document)))`.
//!
//! This crate links `sequoia-openpgp`, which is LGPL-2.0-or-later. Its functions block, so async
//! code calls them through `spawn_blocking`.

mod decrypt;
mod decryptor;
mod encrypt;
mod framing;
mod keygen;
mod keyring;
mod opened;
mod signature;

pub use decrypt::recipients;
pub use decryptor::PgpDecryptor;
pub use encrypt::Encryptor;
pub use keygen::{GeneratedKeys, KeyAlgorithm, generate_keys};
pub use keyring::{KeyName, Keyring};
pub use opened::Opened;
pub use signature::Signer;

use keystrata_core::{Error, ErrorKind};

/// An error of Sequoia's, with its whole chain: the last link is often the one that explains.
fn from_sequoia(kind: ErrorKind, doing: &str, error: &sequoia_openpgp::anyhow::Error) -> Error {
    Error::new(kind, format!("{doing}: {error:#}"))
}
