//! Encrypts a cache file whose values are secrets in plain text.

use std::path::{Path, PathBuf};

use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::{Error, ErrorKind, Limits, Result};

type Encrypt = dyn Fn(&[u8]) -> Result<Vec<u8>> + Send + Sync;

pub(crate) struct Seal {
    encrypt: Box<Encrypt>,
    decryptor: Box<dyn Decryptor>,
}

impl Seal {
    /// A keyring that could not open the cache is refused now, and not in the outage.
    pub(crate) fn new(secret_keyring: PathBuf) -> Result<Self> {
        let seal = Self::with_keys_in(&secret_keyring)?;
        let unusable = |_| {
            Error::new(ErrorKind::Keyring, format!("{} could not open the cache", secret_keyring.display()))
                .with_remedy("give `Remote::cache_keyring` a secret keyring")
        };
        seal.open(&seal.close(b"trial")?, &Limits::default()).map(|_| seal).map_err(unusable)
    }

    #[cfg(feature = "pgp")]
    fn with_keys_in(file: &Path) -> Result<Self> {
        let keyring = keystrata_pgp::Keyring::from_file(file)?;
        if keyring.is_locked() {
            return Err(locked(file));
        }
        let encryptor = keystrata_pgp::Encryptor::for_oneself(&keyring)?;
        let decryptor = Box::new(keystrata_pgp::PgpDecryptor::from_keyring(keyring));
        Ok(Self { encrypt: Box::new(move |content| encryptor.encrypt("cache", content)), decryptor })
    }

    #[cfg(all(feature = "age", not(feature = "pgp")))]
    fn with_keys_in(file: &Path) -> Result<Self> {
        let keyring = keystrata_age::AgeKeyring::from_file(file)?;
        if keyring.is_locked() {
            return Err(locked(file));
        }
        let decryptor = Box::new(keystrata_age::AgeDecryptor::from_keyring(keyring.clone()));
        Ok(Self { encrypt: Box::new(move |content| keyring.encrypt(content)), decryptor })
    }

    #[cfg(not(any(feature = "age", feature = "pgp")))]
    fn with_keys_in(_: &Path) -> Result<Self> {
        Err(no_cipher())
    }

    pub(super) fn close(&self, content: &[u8]) -> Result<Vec<u8>> {
        (self.encrypt)(content)
    }

    pub(super) fn open(&self, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
        self.decryptor.decrypt("cache", sealed, limits)
    }
}

#[cfg(any(feature = "age", feature = "pgp"))]
fn locked(keyring: &Path) -> Error {
    Error::new(ErrorKind::Keyring, format!("{} has a passphrase", keyring.display()))
        .with_remedy("give the cache a key without one, from `pgp::generate_keys`")
}

#[cfg(not(any(feature = "age", feature = "pgp")))]
pub(crate) fn no_cipher() -> Error {
    Error::new(ErrorKind::Unsupported, "OpenPGP is not compiled in")
        .with_remedy("turn on the `pgp` feature of keystrata, or `age` for keys of that kind")
}
