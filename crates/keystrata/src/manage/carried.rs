//! Documents that sops or age has encrypted elsewhere. They are read and carried, and never changed.

use keystrata_core::decrypt::{Decryptor, Plaintext};
use keystrata_core::internal::Ciphertext;
use keystrata_core::internal::is_age;
use keystrata_core::provider::Entry;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::{KeyName, Keyring, KeyringDecryptor};

use super::{Documents, Stored};
use crate::formats::sops::{self, is_sops};

/// Whether `document` is stored as it is, however others are.
pub(super) fn is_carried(document: &[u8]) -> bool {
    is_sops(document) || is_age(document)
}

pub(super) fn lacks_a_key(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::WrongKey | ErrorKind::Keyring | ErrorKind::Unsupported)
}

impl Documents {
    /// The keys that can open a value that is encrypted as a whole, with any cipher that is at hand. Returns `None` for
    /// any other value.
    pub(super) fn cipher_readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        let known = keystrata_crypto::readers(stored)
            .or_else(|| self.encryptors.iter().find_map(|(_, encryptor)| encryptor.readers(stored)))
            .or_else(|| self.keyrings().find_map(|keyring| keyring.readers(stored)));
        if known.is_none() && Ciphertext::of(stored) == Some(Ciphertext::Custom) {
            return Some(vec![KeyName::new("the keys of another cipher")]);
        }
        known
    }

    /// The keys that can open `stored`, or have a share in that. Returns `None` if it is plain text.
    pub(super) fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        let readers = self.cipher_readers(stored);
        if readers.is_some() || !is_sops(stored) {
            return readers;
        }
        match sops::Sealed::read(stored, &crate::Limits::default()) {
            Ok(document) => Some(document.readers()),
            Err(_) => Some(vec![KeyName::new("the keys of sops")]),
        }
    }

    /// Opens sops documents with the keys that sops would use too, after those of the keyrings.
    #[cfg(feature = "sops")]
    pub fn sops_keys(self, keys: keystrata_sops::SopsKeys) -> Self {
        Self { sops_keys: Some(keys), ..self }
    }

    /// Like [`open`](Self::open), for a document that will be changed.
    ///
    /// # Errors
    /// Also [`Unsupported`](ErrorKind::Unsupported) for a sops document, which only sops can change.
    pub async fn open_to_change(&self, entry: Entry) -> Result<Stored> {
        let blame = self.client.blame(&entry.key);
        if is_sops(&entry.value) {
            return Err(blame(sops::not_written()));
        }
        let stored = self.open(entry).await?;
        if is_sops(&stored.content) {
            return Err(blame(sops::not_written()));
        }
        Ok(stored)
    }

    /// A decryptor with every secret key that is at hand.
    fn decryptor(&self) -> Box<dyn Decryptor> {
        let keyrings: Vec<Keyring> = self.keyrings().cloned().collect();
        let from_keyrings = Keyring::joined(&keyrings).ok().map(KeyringDecryptor::from_keyring);
        #[cfg(feature = "sops")]
        if let Some(keys) = self.sops_keys.clone() {
            return Box::new(if let Some(from_keyrings) = from_keyrings { keys.beside(from_keyrings) } else { keys });
        }
        match from_keyrings {
            Some(from_keyrings) => Box::new(from_keyrings),
            None => Box::new(NoKeys),
        }
    }

    pub(super) fn no_secret_keyring(&self) -> Error {
        self.missing_keyring.clone().unwrap_or_else(|| super::needs("a secret keyring"))
    }

    /// The decrypted text of a sops document.
    pub(super) fn open_sops(&self, key: &str, stored: &[u8]) -> Result<Plaintext> {
        let format = self.format_of(key)?;
        let limits = &self.client.limits;
        sops::open(stored, &*self.decryptor(), format.as_deref(), limits)?.text(limits)
    }

    /// The same documents, for storing the bytes under `key` as they are.
    pub(super) fn carrying(&self, key: &str) -> Result<Self> {
        if self.encryptor_of(key).is_ok_and(|encryptor| encryptor.signer().is_some()) {
            let error = Error::new(ErrorKind::Untrusted, "sops or age has encrypted it, so it cannot be signed");
            return Err(self.client.blame(key)(
                error.with_remedy("decrypt the file first, or do without `Encryptor::signed_by`"),
            ));
        }
        Ok(Self { is_encrypted: false, ..self.clone() })
    }
}

struct NoKeys;

impl Decryptor for NoKeys {
    fn decrypt(&self, _: &str, _: &[u8], _: &crate::Limits) -> Result<Plaintext> {
        Err(super::needs("a secret keyring"))
    }
}
