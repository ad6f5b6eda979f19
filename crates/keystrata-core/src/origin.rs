//! Where a value came from.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

/// A store's version number for a key or a listing. It may fall, as after a restore, so only
/// equality means anything.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord, Hash)]
pub struct Revision(pub u64);

impl fmt::Display for Revision {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

/// The file, variable, flag or stored key that supplied a value.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Place {
    /// A default set by the program.
    Default,
    /// An override set by the program.
    Override,
    /// A file.
    File(PathBuf),
    /// An environment variable, by name.
    Variable(String),
    /// A command-line flag, as it is typed.
    Flag(String),
    /// A key in a store.
    Store {
        /// The provider and endpoint, without credentials.
        store: Arc<str>,
        /// The stored key.
        key: String,
        /// The revision of that key.
        revision: Revision,
    },
    /// Bytes or a custom source, by the name that the program gave.
    Named(String),
}

/// A [`Place`] and, for documents, the line within it.
#[derive(Clone, Debug, PartialEq, Eq)]
pub struct Origin {
    pub(crate) place: Arc<Place>,
    pub(crate) line: u32,
}

impl Origin {
    /// The file, variable, flag or stored key.
    pub fn place(&self) -> &Place {
        &self.place
    }

    /// The line, starting at 1, where the format has lines.
    pub fn line(&self) -> Option<usize> {
        if self.line > 0 { Some(self.line as usize) } else { None }
    }
}

impl fmt::Display for Place {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Default => out.write_str("default"),
            Self::Override => out.write_str("override"),
            Self::File(path) => write!(out, "{}", path.display()),
            Self::Variable(name) => write!(out, "variable {name}"),
            Self::Flag(name) => write!(out, "flag {name}"),
            Self::Store { store, key, revision } => write!(out, "{store} {key} revision {revision}"),
            Self::Named(name) => out.write_str(name),
        }
    }
}

impl fmt::Display for Origin {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.place(), self.line()) {
            (place @ Place::File(_), Some(line)) => write!(out, "{place}:{line}"),
            (place, Some(line)) => write!(out, "{place} line {line}"),
            (place, None) => write!(out, "{place}"),
        }
    }
}
