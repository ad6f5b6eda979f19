//! This module finds the keys that sops itself would find.

use std::fmt;
use std::hash::{DefaultHasher, Hash, Hasher};
use std::path::PathBuf;
use std::sync::Arc;

use keystrata_age::{AgeDecryptor, AgeKeyring, read_shared_keys};
use keystrata_core::decrypt::{Decryptor, Plaintext, SignedAt};
use keystrata_core::internal::{Ciphertext, is_age};
use keystrata_core::store_options::{Credential, Environment};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_crypto::key_file::{KeyFile, Reloader};

use crate::key_command;

const KEY_VARIABLE: &str = "SOPS_AGE_KEY";
const FILE_VARIABLES: [&str; 2] = ["SOPS_AGE_KEY_FILE", "SOPS_AGE_SSH_PRIVATE_KEY_FILE"];
const COMMAND_VARIABLES: [&str; 2] = ["SOPS_AGE_KEY_CMD", "SOPS_AGE_SSH_PRIVATE_KEY_CMD"];

/// This decryptor uses the keys of age that sops would use: those that its `SOPS_AGE_*` variables give,
/// `sops/age/keys.txt` in the user's configuration folder, and `~/.ssh/id_ed25519` or `id_rsa`.
///
/// No key is read, and no command is run, before a document needs it. A file is read again when it changes.
///
/// ```
/// # mod keystrata { pub use keystrata_core::{*, store_options::Environment}; pub mod sops { pub use keystrata_sops::*; } }
/// use keystrata::sops::SopsKeys;
///
/// let keys = SopsKeys::from_env(); // for a source's `decryptor`
/// let in_a_test = SopsKeys::from_environment(keystrata::Environment::from_iter([("SOPS_AGE_KEY_FILE", "test.key")]));
/// ```
#[derive(Clone)]
pub struct SopsKeys {
    environment: Environment,
    places: Vec<Arc<CachedKeys>>,
    passphrases: Vec<Credential>,
    /// This keyring opens every value that is not a sops document, and is tried first for one that is.
    keyring: Option<Arc<dyn Decryptor>>,
}

struct CachedKeys {
    location: KeyLocation,
    /// The keys are kept for as long as their [stamp](KeyLocation::stamp) is the same.
    keys: Reloader<Arc<AgeDecryptor>>,
}

enum KeyLocation {
    Variable,
    NamedFile(KeyFile),
    /// This file need not exist.
    UsualFile(KeyFile),
    /// This file need not exist, nor be of a kind that age can use.
    OwnSshKey(KeyFile),
    Command(&'static str),
}

impl KeyLocation {
    fn file(&self) -> Option<PathBuf> {
        match self {
            Self::NamedFile(file) => file.to_watch(),
            Self::UsualFile(file) | Self::OwnSshKey(file) => {
                let path = file.to_watch()?;
                if path.exists() { Some(path) } else { None }
            }
            Self::Variable | Self::Command(_) => None,
        }
    }

    fn is_there(&self) -> bool {
        !matches!(self, Self::UsualFile(_) | Self::OwnSshKey(_)) || self.file().is_some()
    }

    /// Tells that a file has changed, without reading a key that may never be needed.
    fn stamp(&self) -> u64 {
        let mut hasher = DefaultHasher::new();
        if let Some(found) = self.file().and_then(|file| file.metadata().ok()) {
            (found.len(), found.modified().ok()).hash(&mut hasher);
            #[cfg(unix)]
            {
                use std::os::unix::fs::MetadataExt;
                (found.ino(), found.ctime(), found.ctime_nsec()).hash(&mut hasher);
            }
        }
        hasher.finish()
    }

    fn read(&self, environment: &Environment) -> Result<AgeKeyring> {
        match self {
            Self::Variable => {
                let keys =
                    AgeKeyring::from_bytes(KEY_VARIABLE, environment.get(KEY_VARIABLE)?.unwrap_or_default().as_bytes());
                keys.map_err(|error| error.with_remedy("set it to the key itself; a path goes in SOPS_AGE_KEY_FILE"))
            }
            Self::NamedFile(file) => {
                let unread = |error: Error| error.with_remedy(format!("check {}", FILE_VARIABLES.join(" and ")));
                read_shared_keys(&file.name(), &file.read().map_err(unread)?)
            }
            Self::UsualFile(file) | Self::OwnSshKey(file) => read_shared_keys(&file.name(), &file.read()?),
            Self::Command(variable) => read_shared_keys(variable, &key_command::output(variable, environment)?),
        }
    }
}

fn locations(environment: &Environment) -> Vec<KeyLocation> {
    // A variable that is not UTF-8 counts as set, and reading it says what is wrong.
    let is_set = |name: &&str| environment.get(name) != Ok(None);
    let path = |name| environment.get(name).ok().flatten().map(PathBuf::from);
    let home = path("HOME").or_else(|| path("USERPROFILE"));
    let in_home = |name: &str| home.as_ref().map(|home| home.join(name));
    let settings = match std::env::consts::OS {
        "windows" => path("APPDATA"),
        "macos" => path("XDG_CONFIG_HOME").or_else(|| in_home("Library/Application Support")),
        _ => path("XDG_CONFIG_HOME").or_else(|| in_home(".config")),
    };
    let mut locations = Vec::new();
    if is_set(&KEY_VARIABLE) {
        locations.push(KeyLocation::Variable);
    }
    locations.extend(FILE_VARIABLES.into_iter().filter_map(path).map(KeyFile::new).map(KeyLocation::NamedFile));
    locations.extend(settings.map(|folder| KeyLocation::UsualFile(KeyFile::new(folder.join("sops/age/keys.txt")))));
    let ssh_keys = [".ssh/id_ed25519", ".ssh/id_rsa"].into_iter().filter_map(in_home);
    locations.extend(ssh_keys.map(KeyFile::new).map(KeyLocation::OwnSshKey));
    locations.extend(COMMAND_VARIABLES.into_iter().filter(is_set).map(KeyLocation::Command));
    locations
}

impl SopsKeys {
    /// Finds keys by this process's variables.
    pub fn from_env() -> Self {
        Self::from_environment(std::env::vars_os().collect())
    }

    /// Finds keys by the variables in `environment`.
    pub fn from_environment(environment: Environment) -> Self {
        let place = |location| Arc::new(CachedKeys { location, keys: Reloader::default() });
        let places = locations(&environment).into_iter().map(place).collect();
        Self { environment, places, passphrases: Vec::new(), keyring: None }
    }

    /// Unlocks the keys that this passphrase fits. Keys with different ones take a call each.
    #[must_use]
    pub fn passphrase(self, passphrase: impl Into<Credential>) -> Self {
        let passphrases = [self.passphrases, vec![passphrase.into()]].concat();
        Self { passphrases, places: Self::from_environment(self.environment.clone()).places, ..self }
    }

    /// Tries `keyring` first for a sops document, and leaves every other value to it.
    #[must_use]
    pub fn beside(self, keyring: impl Decryptor) -> Self {
        Self { keyring: Some(Arc::new(keyring)), ..self }
    }

    /// Tells whether there is any variable or file to take a key from.
    pub fn has_any(&self) -> bool {
        self.places.iter().any(|place| place.location.is_there())
    }

    fn keyring(&self) -> Option<&dyn Decryptor> {
        self.keyring.as_deref()
    }

    fn load(&self, place: &CachedKeys) -> Result<Arc<AgeDecryptor>> {
        place.keys.at(place.location.stamp(), || {
            let mut keyring = place.location.read(&self.environment)?;
            // A passphrase may be meant for another of the places.
            for passphrase in &self.passphrases {
                keyring = keyring.unlock(passphrase).unwrap_or(keyring);
            }
            Ok(Arc::new(AgeDecryptor::from_keyring(keyring)))
        })
    }

    /// A place that cannot be used does not keep the next from being tried, but is named if none fits.
    fn decrypt_with_own(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
        let mut failure = Error::new(ErrorKind::WrongKey, "no key that sops would use opens the value")
            .with_remedy("set SOPS_AGE_KEY_FILE, or give the source a keyring");
        if !is_age(stored) {
            return Err(failure);
        }
        for place in self.places.iter().filter(|place| place.location.is_there()) {
            let outcome = match self.load(place) {
                Err(_) if matches!(place.location, KeyLocation::OwnSshKey(_)) => continue,
                keys => keys.and_then(|keys| keys.decrypt(key, stored, limits)),
            };
            match outcome {
                Ok(content) => return Ok(content),
                Err(error) if error.kind() != ErrorKind::WrongKey && failure.kind() == ErrorKind::WrongKey => {
                    failure = error
                }
                Err(_) => {}
            }
        }
        Err(failure)
    }
}

impl Decryptor for SopsKeys {
    fn decrypt(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<Plaintext> {
        self.decrypt_dated(key, stored, limits).map(|(content, _)| content)
    }

    fn decrypt_dated(&self, key: &str, stored: &[u8], limits: &Limits) -> Result<(Plaintext, Option<SignedAt>)> {
        match self.keyring() {
            Some(keyring) => keyring.decrypt_dated(key, stored, limits),
            None if self.recognises(stored) => Ok((self.decrypt_with_own(key, stored, limits)?, None)),
            None => Err(Error::new(ErrorKind::EncryptionMismatch, "the value is not encrypted").with_remedy(
                "encrypt it with sops, or read it as plain text: with a plain source, or in a tree with `Remote::allow_plaintext`",
            )),
        }
    }

    fn decrypt_batch(&self, values: &[(&str, &[u8])], limits: &Limits) -> Vec<Result<(Plaintext, Option<SignedAt>)>> {
        self.keyring().map(|keyring| keyring.decrypt_batch(values, limits)).unwrap_or_default()
    }

    fn recognises(&self, stored: &[u8]) -> bool {
        self.keyring().map_or_else(|| Ciphertext::of(stored).is_some(), |keyring| keyring.recognises(stored))
    }

    fn opens_data_keys(&self) -> bool {
        true
    }

    fn decrypt_data_key(&self, key: &str, sealed: &[u8], limits: &Limits) -> Result<Plaintext> {
        match self.keyring().map(|keyring| keyring.decrypt_data_key(key, sealed, limits)) {
            Some(Ok(data_key)) => Ok(data_key),
            Some(Err(error)) if error.kind() != ErrorKind::WrongKey => {
                self.decrypt_with_own(key, sealed, limits).map_err(|_| error)
            }
            _ => self.decrypt_with_own(key, sealed, limits),
        }
    }

    fn checks_signatures(&self) -> bool {
        self.keyring().is_some_and(Decryptor::checks_signatures)
    }

    fn key_files(&self) -> Vec<PathBuf> {
        let own = self.places.iter().filter_map(|place| place.location.file());
        self.keyring().into_iter().flat_map(Decryptor::key_files).chain(own).collect()
    }

    fn refresh(&self) -> Result<u64> {
        let mut hasher = DefaultHasher::new();
        self.keyring().map(Decryptor::refresh).transpose()?.hash(&mut hasher);
        for place in &self.places {
            place.location.stamp().hash(&mut hasher);
        }
        Ok(hasher.finish())
    }
}

impl fmt::Debug for SopsKeys {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("SopsKeys").finish_non_exhaustive()
    }
}
