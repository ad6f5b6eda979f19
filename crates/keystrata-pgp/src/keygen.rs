//! This module makes key pairs.

use std::fmt;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::store_options::Credential;
use keystrata_core::{ErrorKind, Result};
use sequoia_openpgp::Profile;
use sequoia_openpgp::cert::{CertBuilder, CipherSuite};
use sequoia_openpgp::serialize::SerializeInto;
use sequoia_openpgp::types::{Features, KeyFlags};

use crate::from_sequoia;

/// The algorithm says which kind of key to make.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum KeyAlgorithm {
    /// The keys are Ed25519 and X25519, as GnuPG 2.2 uses them. Go's crypt cannot use them.
    #[default]
    Curve25519,
    /// The keys are 3072-bit RSA, which Go's crypt can use.
    Rsa,
}

/// A new key pair is two armored keyrings.
#[non_exhaustive]
pub struct GeneratedKeys {
    /// The fingerprint is in hexadecimal.
    pub fingerprint: String,
    /// This keyring is for those who write values.
    pub public: Vec<u8>,
    /// This keyring is for those who read or sign values.
    pub secret: Plaintext,
}

impl fmt::Debug for GeneratedKeys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "GeneratedKeys({})", self.fingerprint)
    }
}

/// Makes a key that signs and a subkey that encrypts. They do not expire.
///
/// ```
/// # mod keystrata { pub use keystrata_core::*; pub mod pgp { pub use keystrata_pgp::*; } }
/// use keystrata::pgp::{KeyAlgorithm, Keyring, generate_keys};
///
/// let keys = generate_keys("ops", KeyAlgorithm::Curve25519, Some(&"passphrase".into()))?;
/// let keyring = Keyring::from_bytes("ops", &keys.secret)?;
/// assert!(keyring.is_locked());
/// assert!(!keyring.unlock(&"passphrase".into())?.is_locked());
/// # Ok::<(), keystrata::Error>(())
/// ```
///
/// # Errors
/// The back end cannot make such a key.
pub fn generate_keys(user_id: &str, algorithm: KeyAlgorithm, passphrase: Option<&Credential>) -> Result<GeneratedKeys> {
    let generate = || -> sequoia_openpgp::Result<GeneratedKeys> {
        let (cert, _revocation) = CertBuilder::new()
            // Version 4 keys without AEAD are what GnuPG 2.2 and Go's crypt understand.
            .set_profile(Profile::RFC4880)?
            .set_features(Features::empty().set_seipdv1())?
            .set_cipher_suite(match algorithm {
                KeyAlgorithm::Curve25519 => CipherSuite::Cv25519,
                KeyAlgorithm::Rsa => CipherSuite::RSA3k,
            })
            .set_primary_key_flags(KeyFlags::empty().set_certification().set_signing())
            .add_userid(user_id)
            .add_subkey(KeyFlags::empty().set_transport_encryption().set_storage_encryption(), None, None)
            .set_password(passphrase.map(|passphrase| passphrase.expose().into()))
            .generate()?;
        let secret = cert.as_tsk().armored().to_vec()?.into();
        Ok(GeneratedKeys { fingerprint: cert.fingerprint().to_hex(), public: cert.armored().to_vec()?, secret })
    };
    generate().map_err(|error| from_sequoia(ErrorKind::Keyring, "cannot make a key", &error))
}
