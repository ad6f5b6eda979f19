//! Secure sources use this decryptor for keys of age alone.

use std::path::PathBuf;

use keystrata_core::store_options::Credential;
use keystrata_crypto::KeyringDecryptor;

use crate::keyring::AgeKeyring;
use crate::peer::into_keyring;

/// This decryptor uses keys of age or SSH. A file is read on first use and again whenever it changes.
///
/// ```
/// # mod keystrata { pub use keystrata_core::*; pub mod age { pub use keystrata_age::*; } }
/// use keystrata::age::{AgeDecryptor, AgeKeyring, generate_keys};
/// use keystrata::decrypt::Decryptor;
///
/// let keyring = AgeKeyring::from_bytes("ops", &generate_keys("ops", None)?.secret)?;
/// let stored = keyring.encrypt(b"port: 80")?;
/// let decryptor = AgeDecryptor::from_keyring(keyring); // for a source's `decryptor`
/// assert_eq!(&decryptor.decrypt("app.yaml", &stored, &Default::default())?[..], b"port: 80");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Debug)]
pub struct AgeDecryptor {
    inner: KeyringDecryptor,
}

impl AgeDecryptor {
    /// Decrypts with the identities or the SSH key in this file.
    pub fn from_file(secret_keyring: impl Into<PathBuf>) -> Self {
        let parse = |name: &str, bytes: &[u8]| AgeKeyring::from_bytes(name, bytes).map(into_keyring);
        Self { inner: KeyringDecryptor::from_file_with(secret_keyring, parse) }
    }

    /// Decrypts with a keyring that is already in memory.
    pub fn from_keyring(secret_keyring: AgeKeyring) -> Self {
        Self { inner: KeyringDecryptor::from_keyring(into_keyring(secret_keyring)) }
    }

    /// Unlocks the keys that this passphrase fits. Keys with different ones take a call each.
    #[must_use]
    pub fn passphrase(self, passphrase: impl Into<Credential>) -> Self {
        Self { inner: self.inner.passphrase(passphrase) }
    }
}

keystrata_crypto::forward_decryptor!(AgeDecryptor);
