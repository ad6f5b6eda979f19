//! The one error type, and the problems that a validation report lists.

use std::fmt;
use std::panic::AssertUnwindSafe;
use std::sync::Arc;

use crate::Origin;

/// A result whose error is [`Error`].
pub type Result<T, E = Error> = std::result::Result<T, E>;

/// What went wrong, for callers that react differently to different failures.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Hash)]
#[non_exhaustive]
pub enum ErrorKind {
    /// The store could not be reached, or did not answer in time.
    Unreachable,
    /// Credentials or permissions were refused, or a certificate was not trusted.
    Denied,
    /// A stored key or a file does not exist.
    NotFound,
    /// The merged configuration has nothing at the path that was read.
    Missing,
    /// A keyring cannot be read, unlocked or used.
    Keyring,
    /// The keyring holds none of the keys that a value was encrypted to.
    WrongKey,
    /// Ciphertext was altered, is cut off, or has no integrity protection.
    Tampered,
    /// A secure source met plain text, or a plain source met ciphertext.
    EncryptionMismatch,
    /// A value lacks a valid signature from a trusted signer for its key.
    Untrusted,
    /// A document does not parse.
    Parse,
    /// A value does not convert to the type that was asked for.
    Type,
    /// A name matches several keys.
    Ambiguous,
    /// A `${…}` reference cannot be resolved.
    Interpolation,
    /// Validation failed; [`Error::problems`] lists why.
    Invalid,
    /// Input is past one of the [`Limits`](crate::Limits), or past a store's own.
    Limit,
    /// A conditional write lost to another writer, or the target already exists.
    Conflict,
    /// The feature is not compiled in, or the store or format cannot do this.
    Unsupported,
    /// An argument or option is malformed.
    Usage,
    /// A local file or process operation failed.
    Io,
    /// The store gave an answer that fits no other kind.
    Store,
}

/// A place in a document. Both numbers start at 1.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Position {
    /// The line.
    pub line: usize,
    /// The column, in characters.
    pub column: usize,
}

impl Position {
    /// The position of a byte offset in `text`.
    pub fn of_offset(text: &str, offset: usize) -> Self {
        let before = &text[..text.floor_char_boundary(offset)];
        let line_start = before.rfind('\n').map_or(0, |newline| newline + 1);
        Self {
            line: before.bytes().filter(|&byte| byte == b'\n').count() + 1,
            column: before[line_start..].chars().count() + 1,
        }
    }
}

/// A failure, with its source, key and remedy. It never holds a secret.
///
/// The message is whole by itself. Where an operating system's or a client library's error lies
/// behind it and can hold no secret, [`source`](std::error::Error::source) gives that error too.
/// Its type is not promised, and it plays no part in equality.
///
/// ```
/// # use keystrata_core as keystrata;
/// use keystrata::{Error, ErrorKind};
///
/// let error = Error::new(ErrorKind::Denied, "the token has expired").in_source("vault").with_remedy("log in again");
/// assert_eq!(error.to_string(), "vault: the token has expired; log in again");
/// ```
#[derive(Clone, PartialEq)]
pub struct Error(Arc<Details>);

#[derive(Clone, PartialEq)]
struct Details {
    kind: ErrorKind,
    message: String,
    source_name: Option<String>,
    key: Option<String>,
    position: Option<Position>,
    remedy: Option<String>,
    problems: Vec<Problem>,
    cause: Cause,
    reason: Option<&'static str>,
}

/// The error behind an [`Error`]. It is never changed, so no panic can leave it half-way.
#[derive(Default)]
struct Cause(AssertUnwindSafe<Option<Arc<dyn std::error::Error + Send + Sync>>>);

impl Clone for Cause {
    fn clone(&self) -> Self {
        Self(AssertUnwindSafe(self.0.clone()))
    }
}

impl PartialEq for Cause {
    fn eq(&self, _: &Self) -> bool {
        true
    }
}

/// Returns `name` for a message, or a placeholder if it is a key or certificate that was given where its
/// file's name belongs.
pub fn quotable(name: &str) -> &str {
    let is_content = name.contains("-----BEGIN") || name.contains("AGE-SECRET-KEY-");
    if is_content { "(a key's own text, where a name belongs)" } else { name }
}

impl Error {
    /// An error of `kind`. The message must not quote a configuration value.
    pub fn new(kind: ErrorKind, message: impl Into<String>) -> Self {
        Self(Arc::new(Details {
            kind,
            message: message.into(),
            source_name: None,
            key: None,
            position: None,
            remedy: None,
            problems: Vec::new(),
            cause: Cause::default(),
            reason: None,
        }))
    }

    /// An error whose message is `cause` followed by its own causes.
    pub fn from_cause(kind: ErrorKind, cause: &dyn std::error::Error) -> Self {
        let mut message = cause.to_string();
        for inner in std::iter::successors(cause.source(), |error| error.source()) {
            let text = inner.to_string();
            if !message.contains(&text) {
                message = format!("{message}: {text}");
            }
        }
        Self::new(kind, message)
    }

    /// An [`ErrorKind::Invalid`] report of every problem found.
    pub fn from_problems(problems: Vec<Problem>) -> Self {
        let noun = if problems.len() == 1 { "problem" } else { "problems" };
        let message = format!("the configuration has {} {noun}", problems.len());
        Self::new(ErrorKind::Invalid, message).edit(|details| details.problems = problems)
    }

    fn edit(mut self, change: impl FnOnce(&mut Details)) -> Self {
        change(Arc::make_mut(&mut self.0));
        self
    }

    /// Names the source, unless one is already named.
    #[must_use]
    pub fn in_source(self, name: impl fmt::Display) -> Self {
        self.edit(|details| {
            details.source_name.get_or_insert_with(|| quotable(&name.to_string()).to_owned());
        })
    }

    /// Names the stored key or configuration path, unless one is already named.
    #[must_use]
    pub fn at_key(self, key: impl fmt::Display) -> Self {
        self.edit(|details| {
            let key = key.to_string();
            if details.key.is_none() && !key.is_empty() {
                details.key = Some(quotable(&key).to_owned());
            }
        })
    }

    /// Sets the place in the document.
    #[must_use]
    pub fn at_position(self, position: Position) -> Self {
        self.edit(|details| details.position = Some(position))
    }

    /// Says what the user can do about it.
    #[must_use]
    pub fn with_remedy(self, remedy: impl Into<String>) -> Self {
        self.edit(|details| details.remedy = Some(remedy.into()))
    }

    /// Replaces the message, keeping the rest.
    #[must_use]
    pub fn with_message(self, message: impl Into<String>) -> Self {
        self.edit(|details| details.message = message.into())
    }

    /// Keeps `cause` for [`source`](std::error::Error::source). Neither its `Display` nor its
    /// `Debug` may show a secret.
    #[must_use]
    pub fn with_cause(self, cause: impl std::error::Error + Send + Sync + 'static) -> Self {
        self.edit(|details| details.cause = Cause(AssertUnwindSafe(Some(Arc::new(cause)))))
    }

    /// Says what is wrong in words that cannot come from a document. They stand in for a parser's
    /// message when the document is secret.
    #[must_use]
    pub fn with_reason(self, reason: &'static str) -> Self {
        self.edit(|details| details.reason = Some(reason))
    }

    /// The reason that was given to [`with_reason`](Self::with_reason).
    pub fn reason(&self) -> Option<&'static str> {
        self.0.reason
    }

    /// Puts `key` in front of the path, for an error that was made deep in a tree.
    #[must_use]
    pub fn beneath(self, key: &str) -> Self {
        self.edit(|details| {
            details.key = Some(details.key.as_ref().map_or_else(|| key.to_owned(), |inner| format!("{key}.{inner}")))
        })
    }

    /// The kind of failure.
    pub fn kind(&self) -> ErrorKind {
        self.0.kind
    }

    /// What happened, without source, key or remedy.
    pub fn message(&self) -> &str {
        &self.0.message
    }

    /// The store, file, variable or flag involved.
    pub fn source_name(&self) -> Option<&str> {
        self.0.source_name.as_deref()
    }

    /// The stored key or configuration path involved.
    pub fn key(&self) -> Option<&str> {
        self.0.key.as_deref()
    }

    /// The place in the document, for parse errors.
    pub fn position(&self) -> Option<Position> {
        self.0.position
    }

    /// What the user can do about it.
    pub fn remedy(&self) -> Option<&str> {
        self.0.remedy.as_deref()
    }

    /// Every problem of an [`ErrorKind::Invalid`] report.
    pub fn problems(&self) -> &[Problem] {
        &self.0.problems
    }
}

impl fmt::Display for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match (self.source_name(), self.position()) {
            (Some(name), Some(at)) => write!(out, "{name}:{}:{}: ", at.line, at.column)?,
            (Some(name), None) => write!(out, "{name}: ")?,
            (None, Some(at)) => write!(out, "line {}, column {}: ", at.line, at.column)?,
            (None, None) => {}
        }
        let is_in_source_name = |key: &str| self.source_name().is_some_and(|name| name.ends_with(&format!(" {key}")));
        if let Some(key) = self.key()
            && !is_in_source_name(key)
        {
            write!(out, "`{key}`: ")?;
        }
        out.write_str(self.message())?;
        if let Some(remedy) = self.remedy() {
            write!(out, "; {remedy}")?;
        }
        for problem in self.problems() {
            write!(out, "\n  - {problem}")?;
        }
        Ok(())
    }
}

// `main` and `unwrap` print `Debug`, so it reads as well as `Display`.
impl fmt::Debug for Error {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:?}: {self}", self.kind())
    }
}

impl std::error::Error for Error {
    fn source(&self) -> Option<&(dyn std::error::Error + 'static)> {
        self.0.cause.0.as_deref().map(|cause| cause as _)
    }
}

/// One finding of a validation report.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct Problem {
    /// The path of the value.
    pub key: String,
    /// What was expected there.
    pub message: String,
    /// Where the value came from, if there is one.
    pub origin: Option<Origin>,
    /// How to set the value.
    pub remedy: Option<String>,
}

impl Problem {
    /// A problem with the value at `key`.
    pub fn new(key: impl Into<String>, message: impl Into<String>) -> Self {
        Self { key: key.into(), message: message.into(), origin: None, remedy: None }
    }
}

impl fmt::Display for Problem {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        if !self.key.is_empty() {
            write!(out, "`{}`: ", self.key)?;
        }
        out.write_str(&self.message)?;
        if let Some(origin) = &self.origin {
            write!(out, " (from {origin})")?;
        }
        if let Some(remedy) = &self.remedy {
            write!(out, "; {remedy}")?;
        }
        Ok(())
    }
}
