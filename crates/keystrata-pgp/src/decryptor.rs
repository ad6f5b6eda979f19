//! The [`Decryptor`] that secure sources use.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::Mutex;

use keystrata_core::decrypt::{Decryptor, Plaintext, SignedAt, looks_encrypted};
use keystrata_core::store_options::Credential;
use keystrata_core::{Limits, Result};
use keystrata_io::key_file::KeyFile;
use keystrata_io::lock;

use crate::Keyring;
use crate::signature::signed_at;

/// Decrypts with a secret keyring and, if asked, accepts only what trusted signers wrote.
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
pub struct PgpDecryptor {
    secret: Supply,
    passphrases: Vec<Credential>,
    trusted: Option<Supply>,
    loaded: Mutex<Option<Loaded>>,
}

#[derive(Debug)]
enum Supply {
    File(KeyFile),
    Fixed(Keyring),
}

#[derive(Clone)]
struct Loaded {
    secret: Keyring,
    trusted: Option<Keyring>,
    digest: u64,
}

impl PgpDecryptor {
    /// Decrypts with the secret keyring in this file.
    pub fn from_file(secret_keyring: impl Into<PathBuf>) -> Self {
        Self::with(Supply::file(secret_keyring.into()))
    }

    /// Decrypts with a keyring that is already in memory.
    pub fn from_keyring(secret_keyring: Keyring) -> Self {
        Self::with(Supply::Fixed(secret_keyring))
    }

    fn with(secret: Supply) -> Self {
        Self { secret, passphrases: Vec::new(), trusted: None, loaded: Mutex::default() }
    }

    /// Unlocks the keys that this passphrase fits. Keys with different ones take a call each.
    #[must_use]
    pub fn passphrase(mut self, passphrase: impl Into<Credential>) -> Self {
        self.passphrases.push(passphrase.into());
        Self { loaded: Mutex::default(), ..self }
    }

    /// Accepts only values that a holder in this public keyring signed for their key.
    #[must_use]
    pub fn trusted_signers(self, public_keyring: impl Into<PathBuf>) -> Self {
        Self { trusted: Some(Supply::file(public_keyring.into())), loaded: Mutex::default(), ..self }
    }

    /// Like [`trusted_signers`](Self::trusted_signers), with a keyring that is already in memory.
    #[must_use]
    pub fn trusted_keyring(self, public_keyring: Keyring) -> Self {
        Self { trusted: Some(Supply::Fixed(public_keyring)), loaded: Mutex::default(), ..self }
    }

    fn current(&self) -> Option<Loaded> {
        lock(&self.loaded).clone()
    }

    fn reload(&self) -> Result<Loaded> {
        let secret = self.secret.read()?;
        let trusted = self.trusted.as_ref().map(Supply::read).transpose()?;
        let mut hasher = DefaultHasher::new();
        (&secret[..], trusted.as_deref()).hash(&mut hasher);
        let digest = hasher.finish();
        if let Some(loaded) = self.current().filter(|loaded| loaded.digest == digest) {
            return Ok(loaded);
        }
        let secret = self.secret.parse(&secret)?.unlock_with_any(&self.passphrases)?;
        let trusted = self.trusted.as_ref().zip(trusted).map(|(supply, bytes)| supply.parse(&bytes)).transpose()?;
        let loaded = Loaded { secret, trusted, digest };
        *lock(&self.loaded) = Some(loaded.clone());
        Ok(loaded)
    }
}

impl Supply {
    fn file(path: PathBuf) -> Self {
        Self::File(KeyFile::new(path))
    }

    fn to_watch(&self) -> Option<PathBuf> {
        if let Self::File(file) = self { file.to_watch() } else { None }
    }

    fn read(&self) -> Result<Plaintext> {
        if let Self::File(file) = self { file.read() } else { Ok(Vec::new().into()) }
    }

    fn parse(&self, bytes: &[u8]) -> Result<Keyring> {
        match self {
            Self::File(file) => Keyring::from_bytes(&file.name(), bytes),
            Self::Fixed(keyring) => Ok(keyring.clone()),
        }
    }
}

impl Decryptor for PgpDecryptor {
    fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
        self.decrypt_dated(key, stored, limits).map(|(document, _)| document)
    }

    fn decrypt_dated(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<(Plaintext, Option<SignedAt>)> {
        let loaded = self.current().map_or_else(|| self.reload(), Ok)?;
        let opened = loaded.secret.decrypt(stored, limits)?;
        let signed = loaded.trusted.as_ref().map(|trusted| opened.trusted_signature(key, trusted)).transpose()?;
        let date = signed.and_then(|(_, signature)| signed_at(signature));
        Ok((opened.into_document(), date))
    }

    fn is_self_contained(&self) -> bool {
        true
    }

    fn opens_data_keys(&self) -> bool {
        true
    }

    fn decrypt_data_key(&self, _: &str, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
        Ok(self.current().map_or_else(|| self.reload(), Ok)?.secret.decrypt(sealed, limits)?.into_document())
    }

    fn checks_signatures(&self) -> bool {
        self.trusted.is_some()
    }

    /// With trusted signers nothing may pass as plain text, since plain text is unsigned.
    fn recognises(&self, stored: &[u8]) -> bool {
        self.trusted.is_some() || looks_encrypted(stored)
    }

    fn key_files(&self) -> Vec<PathBuf> {
        [&self.secret].into_iter().chain(&self.trusted).filter_map(Supply::to_watch).collect()
    }

    fn refresh(&self) -> Result<u64> {
        Ok(self.reload()?.digest)
    }
}

impl fmt::Debug for PgpDecryptor {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("PgpDecryptor")
            .field("secret", &self.secret)
            .field("trusted", &self.trusted)
            .finish_non_exhaustive()
    }
}
