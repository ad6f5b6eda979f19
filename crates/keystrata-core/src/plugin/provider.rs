//! The traits that stores implement. A provider deals in bytes and revisions only.
//!
//! A provider holds no retry loop and no failover: it talks to one endpoint and fails on any
//! doubt. The caller sets deadlines, reopens watches with backoff and moves between endpoints.

use std::fmt;
use std::pin::Pin;
use std::time::Duration;

pub use async_trait::async_trait;
pub use bytes::Bytes;

pub use crate::origin::Revision;
pub use crate::plugin::descriptor::Descriptor;
pub use crate::plugin::facts::Facts;
pub use crate::plugin::records::{ExpiringRecord, RecordKind, RecordName, RemoteRecords, Renewal};
pub use crate::plugin::transaction::{RemoteTransactions, Transaction};
use crate::{Error, ErrorKind, Limits, Result};

/// Reads a store.
///
/// ```
/// # use keystrata_core as keystrata;
/// use keystrata::provider::{Entry, Listing, Query, RemoteProvider, Revision, async_trait};
///
/// struct Fixed;
///
/// #[async_trait]
/// impl RemoteProvider for Fixed {
///     fn describe(&self) -> String {
///         "fixed".into()
///     }
///
///     async fn fetch(&self, query: &Query) -> keystrata::Result<Listing> {
///         let mut listing = Listing::new(Revision(1));
///         if query.selector.matches("app/port") {
///             listing.push(Entry::new("app/port", "80", Revision(1)), &query.limits)?;
///         }
///         Ok(listing)
///     }
/// }
///
/// let tree = pollster::block_on(Fixed.fetch(&Query::new(Fixed.selector("app/"))))?;
/// assert_eq!(tree.entries()[0].value, "80");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[async_trait]
pub trait RemoteProvider: Send + Sync + 'static {
    /// The provider's name and endpoint for messages, without credentials.
    fn describe(&self) -> String;

    /// Whether `path` names one key or a tree. By default a tree ends in `/`.
    fn selector(&self, path: &str) -> Selector {
        if path.is_empty() || path.ends_with('/') { Selector::Prefix(path.into()) } else { Selector::Key(path.into()) }
    }

    /// Everything that the query selects, as of one moment. A missing key is an empty listing.
    /// Keys are spelled as the query spells them.
    async fn fetch(&self, query: &Query) -> Result<Listing>;

    /// What else might explain that `path` holds nothing, to add to the error.
    fn missing_key_hint(&self) -> Option<&str> {
        None
    }

    /// What holds for the key or tree `path`. A wrapper around another provider must pass this on.
    fn facts(&self, path: &str) -> Facts {
        let _ = path;
        Facts::default()
    }

    /// The store's native watch. Without one, the store is polled.
    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        None
    }

    /// The store's writer, if it can be written to.
    fn writer(&self) -> Option<&dyn RemoteWriter> {
        None
    }

    /// The store's record of earlier values.
    fn history(&self) -> Option<&dyn RemoteHistory> {
        None
    }

    /// The store's transactions. Without them, several keys are written only one by one.
    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        None
    }

    /// The store's expiring records. Without them, the store has no fleet and no roll-outs.
    fn records(&self) -> Option<&dyn RemoteRecords> {
        None
    }
}

/// Follows a store.
pub trait RemoteWatcher: Send + Sync {
    /// A stream that opens with a full [`Listing`], then yields something at least once per
    /// [`Query::heartbeat`]. On any doubt it yields an error and ends. Ending without an error
    /// asks to be opened again.
    fn watch(&self, query: Query) -> WatchStream<'_>;
}

/// What [`RemoteWatcher::watch`] returns. Dropping it ends the watch.
pub type WatchStream<'a> = Pin<Box<dyn futures_core::Stream<Item = Result<WatchEvent>> + Send + 'a>>;

/// Changes a store.
#[async_trait]
pub trait RemoteWriter: Send + Sync {
    /// Stores `value` and returns its revision. An unmet condition is a
    /// [`Conflict`](ErrorKind::Conflict).
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision>;

    /// Removes one key, if `expected` is `None` or its revision. Removing an absent key
    /// unconditionally succeeds.
    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()>;

    /// Refuses a key that the store cannot have, without asking it, so that no write of several begins.
    fn check_key(&self, key: &str) -> Result<()> {
        let _ = key;
        Ok(())
    }

    /// What writes will find, if that can differ from what [`RemoteProvider::fetch`] gives, as on a mirror.
    async fn fetch_for_writing(&self, query: &Query) -> Result<Option<Listing>> {
        let _ = query;
        Ok(None)
    }
}

/// Looks back in a store.
#[async_trait]
pub trait RemoteHistory: Send + Sync {
    /// Up to `limit` values that the store still has for `key`, newest first.
    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>>;

    /// Whether a replaced value can still be read. It is false if the store is set up to keep only the newest.
    async fn keeps_replaced_values(&self) -> Result<bool> {
        Ok(true)
    }
}

/// When a write may go ahead.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Condition {
    /// The write goes ahead whatever is stored.
    Always,
    /// The write goes ahead only if the key does not exist.
    Absent,
    /// The write goes ahead only if the key is at this revision.
    Revision(Revision),
}

impl Condition {
    /// Whether a key at `current` meets the condition.
    pub fn admits(self, current: Option<Revision>) -> bool {
        match self {
            Self::Always => true,
            Self::Absent => current.is_none(),
            Self::Revision(expected) => current == Some(expected),
        }
    }

    /// The error for a write to `key` that did not meet the condition.
    pub fn conflict(self, key: &str) -> Error {
        let message = match self {
            Self::Always => "another writer got in the way".to_owned(),
            Self::Absent => "the key already exists".to_owned(),
            Self::Revision(expected) => format!("the key is not at revision {expected}"),
        };
        Error::new(ErrorKind::Conflict, message)
            .at_key(key)
            .with_remedy("nothing was written; read the key again first")
    }
}

/// One key, or every key with a prefix.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Selector {
    /// Exactly this key.
    Key(String),
    /// Each key that starts with this text, which is empty or ends in a separator.
    Prefix(String),
}

impl Selector {
    /// The key or prefix.
    pub fn as_str(&self) -> &str {
        let (Self::Key(text) | Self::Prefix(text)) = self;
        text
    }

    /// Whether the selector covers `key`.
    pub fn matches(&self, key: &str) -> bool {
        match self {
            Self::Key(wanted) => key == wanted,
            Self::Prefix(prefix) => key.starts_with(prefix),
        }
    }
}

/// What to read or watch.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Query {
    /// The keys to read or watch.
    pub selector: Selector,
    /// Bounds on the whole listing, to enforce while reading.
    pub limits: Limits,
    /// How often a quiet watch must prove that it is still current.
    pub heartbeat: Duration,
}

impl Query {
    /// A query with the default limits and a heartbeat of 10 seconds.
    pub fn new(selector: Selector) -> Self {
        Self { selector, limits: Limits::default(), heartbeat: Duration::from_secs(10) }
    }
}

/// A stored key and its value.
#[derive(Clone, Eq)]
#[non_exhaustive]
pub struct Entry {
    /// The key.
    pub key: String,
    /// The bytes, exactly as stored.
    pub value: Bytes,
    /// The revision at which the key last changed.
    pub revision: Revision,
    is_secret: bool,
}

impl Entry {
    /// An entry that is not marked as secret.
    pub fn new(key: impl Into<String>, value: impl Into<Bytes>, revision: Revision) -> Self {
        Self { key: key.into(), value: value.into(), revision, is_secret: false }
    }

    /// Marks the value as a secret in plain text. It is then masked, and never cached unencrypted.
    #[must_use]
    pub fn secret(self) -> Self {
        Self { is_secret: true, ..self }
    }

    /// Whether the store has marked the value as a [secret](Self::secret).
    pub fn is_secret(&self) -> bool {
        self.is_secret
    }
}

/// Entries are equal whether or not they are marked as secret.
impl PartialEq for Entry {
    fn eq(&self, other: &Self) -> bool {
        self.key == other.key && self.revision == other.revision && self.value == other.value
    }
}

/// Leaves out the value, which may be a secret that was stored as plain text.
impl fmt::Debug for Entry {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Entry({:?}, {} bytes, revision {})", self.key, self.value.len(), self.revision)
    }
}

/// Everything that a query selects, as of one moment.
#[derive(Clone, Debug, Default, PartialEq, Eq)]
pub struct Listing {
    revision: Revision,
    entries: Vec<Entry>,
    bytes: usize,
    doubt: Option<String>,
}

impl Listing {
    /// An empty listing of the store at `revision`.
    pub fn new(revision: Revision) -> Self {
        Self { revision, ..Self::default() }
    }

    /// Adds an entry, and raises the listing's revision to the entry's.
    ///
    /// # Errors
    /// The listing would be past `limits`.
    pub fn push(&mut self, entry: Entry, limits: &Limits) -> Result<()> {
        self.bytes += entry.value.len();
        limits.check_bytes(self.bytes)?;
        limits.check_values(self.entries.len() + 1)?;
        self.revision = self.revision.max(entry.revision);
        self.entries.push(entry);
        Ok(())
    }

    /// Says why these entries may not be current, as on a mirror that has lost its origin. A source
    /// may start from them, but shows as stale and replaces nothing with them.
    #[must_use]
    pub fn with_doubt(self, doubt: impl Into<String>) -> Self {
        Self { doubt: Some(doubt.into()), ..self }
    }

    /// Checks that the store vouches for these entries.
    ///
    /// # Errors
    /// [`Unreachable`](ErrorKind::Unreachable), with the [doubt](Self::with_doubt) as its message.
    pub fn check_current(&self) -> Result<()> {
        match &self.doubt {
            Some(doubt) => Err(Error::new(ErrorKind::Unreachable, doubt).with_remedy("check the link between the two")),
            None => Ok(()),
        }
    }

    /// The revision of the store when it was read.
    pub fn revision(&self) -> Revision {
        self.revision
    }

    /// The entries, in the order in which they were added.
    pub fn entries(&self) -> &[Entry] {
        &self.entries
    }

    /// The entries, sorted by key.
    pub fn into_entries(mut self) -> Vec<Entry> {
        self.entries.sort_by(|left, right| left.key.cmp(&right.key));
        self.entries
    }
}

/// One step of a watch. Each is also proof that the watch is current.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum WatchEvent {
    /// Everything that is selected now, replacing all that came before.
    Listing(Listing),
    /// Changes that happened together, in order, and the store's revision after them.
    Changes(Vec<KeyChange>, Revision),
    /// The store has just confirmed that nothing has changed.
    Alive,
}

/// What happened to one key.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum KeyChange {
    /// The key was written.
    Put(Entry),
    /// The key was removed.
    Delete(String),
}
