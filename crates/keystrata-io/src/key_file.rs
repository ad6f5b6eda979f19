//! Reading a keyring, of whatever kind.

use std::fmt;
use std::io::Read;
use std::path::{Path, PathBuf};
use std::sync::OnceLock;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::internal::quotable;
use keystrata_core::{Error, ErrorKind, Result};

const MAX_FILE_BYTES: u64 = 32 << 20;
/// A pipe does not tell its length.
const PIPE_BYTES: u64 = 64 << 10;

/// The bytes of the keyring at `path`.
pub fn read_keyring(path: &Path) -> Result<Plaintext> {
    let read = || {
        let file = std::fs::File::open(path)?;
        // Room for all of it, so that growing leaves no copy of a secret key behind.
        let mut bytes = Vec::with_capacity(file.metadata()?.len().clamp(PIPE_BYTES, MAX_FILE_BYTES) as usize + 1);
        let outcome = file.take(MAX_FILE_BYTES).read_to_end(&mut bytes);
        outcome.and(Ok(Plaintext::from(bytes)))
    };
    read().map_err(|error: std::io::Error| {
        Error::new(ErrorKind::Keyring, format!("cannot read the keyring: {error}"))
            .in_source(path.display())
            .with_remedy("give the path of a keyring, or make one with `pgp::generate_keys`")
            .with_cause(error)
    })
}

/// A keyring's file, which is read anew each time unless it is a pipe.
pub struct KeyFile {
    path: PathBuf,
    piped: Option<OnceLock<Result<Plaintext>>>,
}

impl KeyFile {
    /// Nothing is read yet.
    pub fn new(path: PathBuf) -> Self {
        let is_pipe = path.metadata().is_ok_and(|found| !found.is_file() && !found.is_dir());
        Self { path, piped: is_pipe.then(OnceLock::new) }
    }

    /// What it holds now.
    pub fn read(&self) -> Result<Plaintext> {
        match &self.piped {
            Some(once) => once.get_or_init(|| read_keyring(&self.path)).clone(),
            None => read_keyring(&self.path),
        }
    }

    /// Its name, for messages.
    pub fn name(&self) -> String {
        quotable(&self.path.display().to_string()).to_owned()
    }

    /// Its path, unless it is a pipe.
    pub fn to_watch(&self) -> Option<PathBuf> {
        self.piped.is_none().then(|| self.path.clone())
    }
}

impl fmt::Debug for KeyFile {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "File({:?})", self.name())
    }
}
