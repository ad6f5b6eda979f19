//! This module reads a keyring's file, and reads it again when it changes.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::{Mutex, OnceLock};

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::quotable;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::lock;

const MAX_FILE_BYTES: u64 = 32 << 20;
/// A pipe does not tell its length.
const PIPE_BYTES: u64 = 64 << 10;

/// Returns the bytes of the keyring at `path`.
pub fn read_keyring(path: &Path) -> Result<Plaintext> {
    let read = || {
        let file = std::fs::File::open(path)?;
        // The buffer has room for the whole file, so that growing leaves no copy of a secret key behind.
        let mut bytes = Vec::with_capacity(file.metadata()?.len().clamp(PIPE_BYTES, MAX_FILE_BYTES) as usize + 1);
        let outcome = file.take(MAX_FILE_BYTES).read_to_end(&mut bytes);
        // The bytes are wiped even if reading has failed.
        let bytes = Plaintext::from(bytes);
        outcome.map(|_| bytes)
    };
    read().map_err(|error: std::io::Error| {
        Error::new(ErrorKind::Keyring, format!("cannot read the keyring: {error}"))
            .in_source(path.display())
            .with_remedy("give the path of a keyring, or make one with `pgp::generate_keys`")
            .with_cause(error)
    })
}

/// A keyring's file is read anew each time unless it is a pipe.
pub struct KeyFile {
    path: PathBuf,
    piped: Option<OnceLock<Result<Plaintext>>>,
}

impl KeyFile {
    /// Refers to the file at `path`, and reads nothing yet.
    pub fn new(path: PathBuf) -> Self {
        let is_pipe = path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
        let piped = if is_pipe { Some(OnceLock::new()) } else { None };
        Self { path, piped }
    }

    /// Returns what the file holds now.
    pub fn read(&self) -> Result<Plaintext> {
        match &self.piped {
            Some(once) => once.get_or_init(|| read_keyring(&self.path)).clone(),
            None => read_keyring(&self.path),
        }
    }

    /// Returns the file's name, for messages.
    pub fn name(&self) -> String {
        quotable(&self.path.display().to_string()).to_owned()
    }

    /// Returns the file's path, unless it is a pipe.
    pub fn to_watch(&self) -> Option<PathBuf> {
        if self.piped.is_none() { Some(self.path.clone()) } else { None }
    }
}

impl fmt::Debug for KeyFile {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "File({:?})", self.name())
    }
}

/// A reloader keeps keys that are slow to parse and unlock, for as long as their source has the same version.
pub struct Reloader<T>(Mutex<Option<(u64, T)>>);

impl<T> Default for Reloader<T> {
    fn default() -> Self {
        Self(Mutex::new(None))
    }
}

impl<T: Clone> Reloader<T> {
    /// Returns the keys that were loaded last.
    pub fn current(&self) -> Option<T> {
        lock(&self.0).as_ref().map(|(_, keys)| keys.clone())
    }

    /// Returns the keys at `version`. `load` is called unless they are kept, and the old ones stay if it fails.
    pub fn at(&self, version: u64, load: impl FnOnce() -> Result<T>) -> Result<T> {
        let mut kept = lock(&self.0);
        match &*kept {
            Some((known, keys)) if *known == version => Ok(keys.clone()),
            _ => Ok(kept.insert((version, load()?)).1.clone()),
        }
    }
}

impl<T> fmt::Debug for Reloader<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Reloader")
    }
}
