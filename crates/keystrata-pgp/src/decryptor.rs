//! Secure sources use this decryptor, which is the keyring's own under OpenPGP's name.

use std::path::PathBuf;

use keystrata_core::store_options::Credential;
use keystrata_crypto::{Keyring, KeyringDecryptor};

/// This decryptor uses a secret keyring and, if asked, accepts only what trusted signers wrote.
///
/// With the `age` feature the keyring may hold keys of age and SSH too.
/// Files are read on first use and again whenever they change. A pipe is read once.
///
/// ```
/// # mod keystrata { pub use keystrata_core::*; pub mod pgp { pub use keystrata_pgp::*; } }
/// use keystrata::decrypt::Decryptor;
/// use keystrata::pgp::{Encryptor, KeyAlgorithm, Keyring, PgpDecryptor, generate_keys};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # std::env::set_current_dir(&folder).unwrap();
/// let keys = generate_keys("ops", KeyAlgorithm::Curve25519, None)?;
/// std::fs::write("ops.sec", &keys.secret[..]).unwrap();
/// let stored = Encryptor::new(&Keyring::from_bytes("ops", &keys.public)?)?.encrypt("app.yaml", b"port: 80")?;
///
/// let decryptor = PgpDecryptor::from_file("ops.sec"); // for a source's `decryptor`
/// assert_eq!(&decryptor.decrypt("app.yaml", &stored, &Default::default())?[..], b"port: 80");
/// assert!(decryptor.trusted_signers("ops.sec").decrypt("app.yaml", &stored, &Default::default()).is_err());
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Debug)]
pub struct PgpDecryptor {
    inner: KeyringDecryptor,
}

impl PgpDecryptor {
    /// Decrypts with the secret keyring in this file.
    pub fn from_file(secret_keyring: impl Into<PathBuf>) -> Self {
        Self { inner: KeyringDecryptor::from_file(secret_keyring) }
    }

    /// Decrypts with a keyring that is already in memory.
    pub fn from_keyring(secret_keyring: Keyring) -> Self {
        Self { inner: KeyringDecryptor::from_keyring(secret_keyring) }
    }

    /// Unlocks the keys that this passphrase fits. Keys with different ones take a call each.
    #[must_use]
    pub fn passphrase(self, passphrase: impl Into<Credential>) -> Self {
        Self { inner: self.inner.passphrase(passphrase) }
    }

    /// Accepts only values that a holder in this public keyring signed for their key.
    #[must_use]
    pub fn trusted_signers(self, public_keyring: impl Into<PathBuf>) -> Self {
        Self { inner: self.inner.trusted_signers(public_keyring) }
    }

    /// Works like [`trusted_signers`](Self::trusted_signers), with a keyring that is already in memory.
    #[must_use]
    pub fn trusted_keyring(self, public_keyring: Keyring) -> Self {
        Self { inner: self.inner.trusted_keyring(public_keyring) }
    }
}

keystrata_crypto::forward_decryptor!(PgpDecryptor);
