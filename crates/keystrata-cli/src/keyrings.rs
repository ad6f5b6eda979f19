//! Where a keyring comes from, and unlocking it.

use std::collections::HashMap;
use std::path::{Path, PathBuf};
use std::sync::Mutex;

use keystrata::pgp::{Keyring, SecretPart};
use keystrata::{Credential, Result};
use keystrata_io::lock;

use crate::input::{PASSPHRASE_VARIABLE, credential, read_text, variable};
use crate::quoting::quotable;
use crate::terminal;

/// The file or text from which one keyring is read, if the command needs it.
#[derive(Clone)]
pub(crate) struct KeyringSource {
    /// The flag or variable that names the keyring in messages.
    label: &'static str,
    content: Content,
    /// Whether a flag or variable names the keyring, and not the project file or a default.
    pub(crate) is_given: bool,
}

#[derive(Clone)]
enum Content {
    File(PathBuf),
    Text(Credential),
}

impl KeyringSource {
    /// Takes the flag's value, or else the variable's, or else `usual`. A variable holds a path or the keys
    /// themselves, and a flag holds a path or public keys of age.
    pub(crate) fn choose(
        flag: &'static str,
        flag_value: Option<&PathBuf>,
        variable_name: &'static str,
        usual: Option<&PathBuf>,
    ) -> Option<Self> {
        let given = |label, value: PathBuf| {
            let content = match value.to_str() {
                Some(text) if holds_keys(text) && value.symlink_metadata().is_err() => Content::Text(text.into()),
                _ => Content::File(value),
            };
            Self { label, content, is_given: true }
        };
        if let Some(value) = flag_value {
            return Some(given(flag, value.clone()));
        }
        if let Some(value) = variable(variable_name) {
            return Some(given(variable_name, value.into()));
        }
        usual.map(|file| Self::usual(flag, file))
    }

    pub(crate) fn usual(label: &'static str, file: &Path) -> Self {
        Self { label, content: Content::File(file.to_owned()), is_given: false }
    }

    pub(crate) fn is_flag(&self) -> bool {
        self.is_given && self.label.starts_with("--")
    }

    pub(crate) fn file(&self) -> Option<&Path> {
        if let Content::File(file) = &self.content { Some(file) } else { None }
    }

    /// The keyring's file, unless it can be read only once, as a pipe can.
    pub(crate) fn lasting_file(&self) -> Option<PathBuf> {
        let file = self.file()?;
        if file == "-" || file.metadata().is_ok_and(|found| !found.is_file()) {
            return None;
        }
        Some(quotable(file, self.label))
    }

    pub(crate) fn exists(&self) -> bool {
        self.file().is_none_or(|file| file == "-" || file.exists())
    }

    pub(crate) fn name(&self) -> String {
        self.file().map_or(self.label.to_owned(), |file| quotable(file, self.label).display().to_string())
    }
}

fn holds_keys(text: &str) -> bool {
    /// A shorter word is no key, since a file may well be called `age1.pub`.
    const SHORTEST_KEY: usize = 56;
    let is_key = |word: &str| {
        word.len() >= SHORTEST_KEY
            && (word.starts_with("age1") && !word.contains(['.', '/']) || word.starts_with("AAAA"))
    };
    text.contains("-----BEGIN")
        || text.to_ascii_uppercase().contains("AGE-SECRET-KEY-")
        || text.split_whitespace().any(is_key)
}

/// Reads each keyring and passphrase once, since any of them may be a pipe.
#[derive(Default)]
pub(crate) struct KeyringLoader {
    passphrase_files: Vec<PathBuf>,
    read: Mutex<HashMap<PathBuf, Result<Keyring>>>,
    given: Mutex<Option<Result<Vec<Credential>>>>,
    typed: Mutex<Vec<Credential>>,
}

impl KeyringLoader {
    pub(crate) fn new(passphrase_files: Vec<PathBuf>) -> Self {
        Self { passphrase_files, ..Self::default() }
    }

    pub(crate) fn read(&self, source: &KeyringSource) -> Result<Keyring> {
        let read = |file: &Path| {
            Keyring::from_file(if file == "-" { "/dev/stdin".into() } else { quotable(file, source.label) })
        };
        match &source.content {
            Content::File(file) => lock(&self.read).entry(file.clone()).or_insert_with(|| read(file)).clone(),
            Content::Text(text) => Keyring::from_bytes(source.label, text.expose().as_bytes()),
        }
    }

    /// Returns the whole text of each passphrase file, or else of the variable, and then each of their lines.
    pub(crate) fn given_passphrases(&self) -> Result<Vec<Credential>> {
        let read = || {
            let mut whole = self.passphrase_files.iter().map(|file| read_text(file)).collect::<Result<Vec<_>>>()?;
            if whole.is_empty() {
                whole.extend(credential(None, PASSPHRASE_VARIABLE)?);
            }
            let several = whole.iter().map(Credential::expose).filter(|text| text.contains('\n'));
            let lines: Vec<Credential> = several.flat_map(str::lines).map(Credential::from).collect();
            Ok([whole, lines].concat())
        };
        lock(&self.given).get_or_insert_with(read).clone()
    }

    /// Returns the passphrases that were given, or else those that have been typed at a prompt.
    pub(crate) fn passphrases(&self) -> Result<Vec<Credential>> {
        Ok([self.given_passphrases()?, lock(&self.typed).clone()].concat())
    }

    /// Reads a keyring, and unlocks as much of it as it can without a prompt.
    pub(crate) fn unlocked_without_prompt(&self, source: &KeyringSource) -> Result<Keyring> {
        let keyring = self.read(source)?;
        if !keyring.is_locked() {
            return Ok(keyring);
        }
        Ok(keyring.unlock_with_any(&self.passphrases()?).unwrap_or(keyring))
    }

    /// Reads and unlocks a keyring. If no passphrase was given, it asks for one after another until the
    /// keyring is open or the answer is empty.
    pub(crate) fn unlocked(&self, source: &KeyringSource) -> Result<Keyring> {
        let keyring = self.read(source)?;
        let given = self.given_passphrases()?;
        if !given.is_empty() {
            return keyring.unlock_with_any(&given);
        }
        let mut keyring = self.unlocked_without_prompt(source)?;
        while let Some(locked) = keyring.describe().into_iter().find(|holder| holder.secret == SecretPart::Locked) {
            let has_unlocked_key = keyring.describe().iter().any(|holder| holder.secret == SecretPart::Unlocked);
            let question = if has_unlocked_key {
                format!("Passphrase for {} in {} (or none, to go without): ", locked.name, source.name())
            } else {
                format!("Passphrase for {}: ", source.name())
            };
            match terminal::passphrase(&question) {
                Ok(typed) if !typed.expose().is_empty() => {
                    keyring = keyring.unlock(&typed)?;
                    lock(&self.typed).push(typed);
                }
                Err(error) if !has_unlocked_key => return Err(error.in_source(source.name())),
                _ => break,
            }
        }
        Ok(keyring)
    }
}
