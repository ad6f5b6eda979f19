//! The [`Decryptor`] that secure sources use.

use std::fmt;
use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher};
use std::path::PathBuf;
use std::sync::Mutex;

use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::store_options::Credential;
use keystrata_core::{Limits, Result};
use keystrata_io::key_file::KeyFile;
use keystrata_io::lock;

use crate::AgeKeyring;

/// Decrypts with keys of age or SSH. A file is read on first use and again whenever it changes.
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
pub struct AgeDecryptor {
    supply: Supply,
    passphrases: Vec<Credential>,
    loaded: Mutex<Option<Loaded>>,
}

#[derive(Debug)]
enum Supply {
    File(KeyFile),
    Fixed(AgeKeyring),
}

#[derive(Clone)]
struct Loaded {
    keyring: AgeKeyring,
    digest: u64,
}

impl AgeDecryptor {
    /// Decrypts with the identities or the SSH key in this file.
    pub fn from_file(secret_keyring: impl Into<PathBuf>) -> Self {
        Self::with(Supply::File(KeyFile::new(secret_keyring.into())))
    }

    /// Decrypts with a keyring that is already in memory.
    pub fn from_keyring(secret_keyring: AgeKeyring) -> Self {
        Self::with(Supply::Fixed(secret_keyring))
    }

    fn with(supply: Supply) -> Self {
        Self { supply, passphrases: Vec::new(), loaded: Mutex::default() }
    }

    /// Unlocks the keys that this passphrase fits. Keys with different ones take a call each.
    #[must_use]
    pub fn passphrase(mut self, passphrase: impl Into<Credential>) -> Self {
        self.passphrases.push(passphrase.into());
        Self { loaded: Mutex::default(), ..self }
    }

    fn current(&self) -> Option<Loaded> {
        lock(&self.loaded).clone()
    }

    fn reload(&self) -> Result<Loaded> {
        let bytes = if let Supply::File(file) = &self.supply { file.read()? } else { Vec::new().into() };
        let digest = BuildHasherDefault::<DefaultHasher>::default().hash_one(&bytes[..]);
        if let Some(loaded) = self.current().filter(|loaded| loaded.digest == digest) {
            return Ok(loaded);
        }
        let keyring = match &self.supply {
            Supply::File(file) => AgeKeyring::from_bytes(&file.name(), &bytes)?,
            Supply::Fixed(keyring) => keyring.clone(),
        };
        let loaded = Loaded { keyring: keyring.unlock_with_any(&self.passphrases)?, digest };
        Ok(lock(&self.loaded).insert(loaded).clone())
    }
}

impl Decryptor for AgeDecryptor {
    fn decrypt(&self, _: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
        self.current().map_or_else(|| self.reload(), Ok)?.keyring.decrypt(stored, limits)
    }

    fn is_self_contained(&self) -> bool {
        true
    }

    fn opens_data_keys(&self) -> bool {
        true
    }

    fn key_files(&self) -> Vec<PathBuf> {
        if let Supply::File(file) = &self.supply { Vec::from_iter(file.to_watch()) } else { Vec::new() }
    }

    fn refresh(&self) -> Result<u64> {
        Ok(self.reload()?.digest)
    }
}

impl fmt::Debug for AgeDecryptor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("AgeDecryptor").field("secret", &self.supply).finish_non_exhaustive()
    }
}
