//! Encrypts a cache file whose values are secrets in plain text.

use std::path::PathBuf;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_crypto::{Encryptor, Keyring, require_cipher};

pub(crate) struct Seal {
    encryptor: Encryptor,
    keyring: Keyring,
}

impl Seal {
    /// Loads the keyring. One that could not open the cache is refused now, and not during an outage.
    pub(crate) fn new(secret_keyring: PathBuf) -> Result<Self> {
        require_cipher()?;
        let keyring = Keyring::from_file(&secret_keyring)?;
        if keyring.is_locked() {
            let error = Error::new(ErrorKind::Keyring, format!("{} has a passphrase", secret_keyring.display()));
            return Err(error.with_remedy("give the cache a key without one, from `pgp::generate_keys`"));
        }
        let seal = Self { encryptor: Encryptor::for_oneself(&keyring)?, keyring };
        let unusable = |_| {
            Error::new(ErrorKind::Keyring, format!("{} could not open the cache", secret_keyring.display()))
                .with_remedy("give `Remote::cache_keyring` a secret keyring")
        };
        seal.open(&seal.close(b"trial")?, &Limits::default()).map(|_| seal).map_err(unusable)
    }

    pub(super) fn close(&self, content: &[u8]) -> Result<Vec<u8>> {
        self.encryptor.encrypt("cache", content)
    }

    pub(super) fn open(&self, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
        Ok(self.keyring.decrypt(sealed, limits)?.into_document())
    }
}
