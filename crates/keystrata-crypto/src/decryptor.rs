//! Secure sources use the [`Decryptor`] in this module.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;

use keystrata_core::decrypt::{Decryptor, Plaintext, SignedAt};
use keystrata_core::internal::Ciphertext;
use keystrata_core::store_options::Credential;
use keystrata_core::{Limits, Result};

use crate::key_file::{KeyFile, Reloader};
use crate::keyring::Keyring;
use crate::opened::Opened;

/// This decryptor uses a secret keyring and, if asked, accepts only what trusted signers wrote.
///
/// Files are read on first use and again whenever they change. A pipe is read once.
pub struct KeyringDecryptor {
    secret: KeySource,
    passphrases: Vec<Credential>,
    trusted: Option<KeySource>,
    keyrings: Reloader<Keyrings>,
}

enum KeySource {
    File(KeyFile, fn(&str, &[u8]) -> Result<Keyring>),
    Fixed(Keyring),
}

#[derive(Clone)]
struct Keyrings {
    secret: Keyring,
    trusted: Option<Keyring>,
}

impl Keyrings {
    fn verified(&self, key: &str, opened: Opened) -> Result<(Plaintext, Option<SignedAt>)> {
        let signed_at = match &self.trusted {
            Some(trusted) => trusted.verify(key, &opened)?.1,
            None => None,
        };
        Ok((opened.into_document(), signed_at))
    }
}

impl KeySource {
    fn to_watch(&self) -> Option<PathBuf> {
        if let Self::File(file, _) = self { file.to_watch() } else { None }
    }

    fn read(&self) -> Result<Plaintext> {
        if let Self::File(file, _) = self { file.read() } else { Ok(Vec::new().into()) }
    }

    fn parse(&self, bytes: &[u8]) -> Result<Keyring> {
        match self {
            Self::File(file, parse) => parse(&file.name(), bytes),
            Self::Fixed(keyring) => Ok(keyring.clone()),
        }
    }
}

impl KeyringDecryptor {
    /// Decrypts with the secret keyring in this file.
    pub fn from_file(secret_keyring: impl Into<PathBuf>) -> Self {
        Self::from_file_with(secret_keyring, Keyring::from_bytes)
    }

    /// Works like [`from_file`](Self::from_file), with a function that makes the keyring of the file's name and bytes.
    pub fn from_file_with(secret_keyring: impl Into<PathBuf>, parse: fn(&str, &[u8]) -> Result<Keyring>) -> Self {
        Self::with(KeySource::File(KeyFile::new(secret_keyring.into()), parse))
    }

    /// Decrypts with a keyring that is already in memory.
    pub fn from_keyring(secret_keyring: Keyring) -> Self {
        Self::with(KeySource::Fixed(secret_keyring))
    }

    fn with(secret: KeySource) -> Self {
        Self { secret, passphrases: Vec::new(), trusted: None, keyrings: Reloader::default() }
    }

    /// Unlocks the keys that this passphrase fits. Keys with different ones take a call each.
    #[must_use]
    pub fn passphrase(mut self, passphrase: impl Into<Credential>) -> Self {
        self.passphrases.push(passphrase.into());
        Self { keyrings: Reloader::default(), ..self }
    }

    /// Accepts only values that a holder in this public keyring signed for their key.
    #[must_use]
    pub fn trusted_signers(self, public_keyring: impl Into<PathBuf>) -> Self {
        let trusted = KeySource::File(KeyFile::new(public_keyring.into()), Keyring::from_bytes);
        Self { trusted: Some(trusted), keyrings: Reloader::default(), ..self }
    }

    /// Works like [`trusted_signers`](Self::trusted_signers), with a keyring that is already in memory.
    #[must_use]
    pub fn trusted_keyring(self, public_keyring: Keyring) -> Self {
        Self { trusted: Some(KeySource::Fixed(public_keyring)), keyrings: Reloader::default(), ..self }
    }

    fn current(&self) -> Result<Keyrings> {
        match self.keyrings.current() {
            Some(keyrings) => Ok(keyrings),
            None => Ok(self.reload()?.1),
        }
    }

    /// Reads the files again, and returns a digest of them with the keyrings.
    fn reload(&self) -> Result<(u64, Keyrings)> {
        let secret = self.secret.read()?;
        let trusted = self.trusted.as_ref().map(KeySource::read).transpose()?;
        let mut hasher = DefaultHasher::new();
        (&secret[..], trusted.as_deref()).hash(&mut hasher);
        let digest = hasher.finish();
        let load = || {
            let secret = self.secret.parse(&secret)?.unlock_with_any(&self.passphrases)?;
            let trusted = self.trusted.as_ref().zip(trusted).map(|(source, bytes)| source.parse(&bytes)).transpose()?;
            Ok(Keyrings { secret, trusted })
        };
        Ok((digest, self.keyrings.at(digest, load)?))
    }
}

impl Decryptor for KeyringDecryptor {
    fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
        self.decrypt_dated(key, stored, limits).map(|(document, _)| document)
    }

    fn decrypt_dated(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<(Plaintext, Option<SignedAt>)> {
        let keyrings = self.current()?;
        keyrings.verified(key, keyrings.secret.decrypt(stored, limits)?)
    }

    fn decrypt_batch(&self, values: &[(&str, &[u8])], limits: &Limits) -> Vec<Result<(Plaintext, Option<SignedAt>)>> {
        // The error of a keyring that cannot be read comes from the first value that is decrypted by itself.
        let Ok(keyrings) = self.current() else { return Vec::new() };
        let stored: Vec<&[u8]> = values.iter().map(|(_, stored)| *stored).collect();
        keyrings.secret.decrypt_all(&stored, limits, |position, opened| keyrings.verified(values[position].0, opened))
    }

    fn opens_data_keys(&self) -> bool {
        true
    }

    fn decrypt_data_key(&self, _: &str, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
        Ok(self.current()?.secret.decrypt(sealed, limits)?.into_document())
    }

    fn checks_signatures(&self) -> bool {
        self.trusted.is_some()
    }

    /// With trusted signers nothing may pass as plain text, since plain text is unsigned.
    fn recognises(&self, stored: &[u8]) -> bool {
        if self.trusted.is_some() || Ciphertext::of(stored).is_some() {
            return true;
        }
        let is_known_to = |keyring: &Keyring| keyring.custom_ciphers.iter().any(|cipher| cipher.recognises(stored));
        match &self.secret {
            // A cipher knows its values even when another key of the keyring cannot be unlocked.
            KeySource::Fixed(keyring) => is_known_to(keyring),
            KeySource::File(..) => self.current().is_ok_and(|keyrings| is_known_to(&keyrings.secret)),
        }
    }

    fn key_files(&self) -> Vec<PathBuf> {
        [&self.secret].into_iter().chain(&self.trusted).filter_map(KeySource::to_watch).collect()
    }

    fn refresh(&self) -> Result<u64> {
        Ok(self.reload()?.0)
    }
}

impl fmt::Debug for KeySource {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::File(file, _) => file.fmt(out),
            Self::Fixed(keyring) => keyring.fmt(out),
        }
    }
}

impl fmt::Debug for KeyringDecryptor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("KeyringDecryptor")
            .field("secret", &self.secret)
            .field("trusted", &self.trusted)
            .finish_non_exhaustive()
    }
}

/// Implements `Decryptor` for a struct whose field `inner` is a [`KeyringDecryptor`], and which has a cipher's own name
/// and constructors.
#[macro_export]
macro_rules! forward_decryptor {
    ($name:ident) => {
        const _: () = {
            use keystrata_core::decrypt::{Decryptor, Plaintext, SignedAt};
            use keystrata_core::{Limits, Result};

            impl Decryptor for $name {
                fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
                    self.inner.decrypt(key, stored, limits)
                }

                fn decrypt_dated(
                    &self,
                    key: &str,
                    stored: &[u8],
                    limits: &Limits,
                ) -> Result<(Plaintext, Option<SignedAt>)> {
                    self.inner.decrypt_dated(key, stored, limits)
                }

                fn decrypt_batch(
                    &self,
                    values: &[(&str, &[u8])],
                    limits: &Limits,
                ) -> Vec<Result<(Plaintext, Option<SignedAt>)>> {
                    self.inner.decrypt_batch(values, limits)
                }

                fn opens_data_keys(&self) -> bool {
                    self.inner.opens_data_keys()
                }

                fn decrypt_data_key(&self, key: &str, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
                    self.inner.decrypt_data_key(key, sealed, limits)
                }

                fn checks_signatures(&self) -> bool {
                    self.inner.checks_signatures()
                }

                fn recognises(&self, stored: &[u8]) -> bool {
                    self.inner.recognises(stored)
                }

                fn key_files(&self) -> Vec<std::path::PathBuf> {
                    self.inner.key_files()
                }

                fn refresh(&self) -> Result<u64> {
                    self.inner.refresh()
                }
            }
        };
    };
}
