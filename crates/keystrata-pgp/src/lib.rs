//! This crate gives Keystrata OpenPGP, in the form that Go's crypt stores: `base64(OpenPGP(gzip(document)))`.
//!
//! With the `age` feature a [`Keyring`] holds keys of age and SSH too, so that they go wherever it does.
//!
//! This crate links `sequoia-openpgp`, which is LGPL-2.0-or-later. Its functions block, so async
//! code calls them through `spawn_blocking`.
//!
//! ```
//! # mod keystrata { pub use keystrata_core::*; pub mod pgp { pub use keystrata_pgp::*; } }
//! use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, generate_keys};
//!
//! let keys = generate_keys("ops", KeyAlgorithm::Curve25519, None)?;
//! let public = Keyring::from_bytes("public", &keys.public)?;
//! let secret = Keyring::from_bytes("secret", &keys.secret)?;
//! let stored = Encryptor::new(&public)?.signed_by(&secret)?.encrypt("app.yaml", b"port: 80")?;
//!
//! let opened = secret.decrypt(&stored, &Default::default())?;
//! opened.verify("app.yaml", &public)?;
//! assert_eq!(&opened.document()[..], b"port: 80");
//! # Ok::<(), keystrata::Error>(())
//! ```

mod chunked;
mod cipher;
mod decrypt;
mod decryptor;
mod encrypt;
mod envelope;
mod framing;
mod holder;
mod keygen;
mod keyring_parts;
mod keys;
mod revoke;
mod signature;
mod unusable;

pub use decryptor::PgpDecryptor;
pub use keygen::{GeneratedKeys, KeyAlgorithm, generate_keys};
// A crate that is never named is not linked, and so would not register its keys.
#[cfg(feature = "age")]
use keystrata_age as _;
pub use keystrata_crypto::{
    Encryptor, Holder, KeyName, Keyring, Opened, SecretPart, Signer, Standing, readers, recipients, remove_key,
};
pub use revoke::revoke_key;

use keystrata_core::{Error, ErrorKind};

/// Converts an error of Sequoia's, with its whole chain: the last link is often the one that explains.
fn from_sequoia(kind: ErrorKind, doing: &str, error: &sequoia_openpgp::anyhow::Error) -> Error {
    Error::new(kind, format!("{doing}: {error:#}"))
}
