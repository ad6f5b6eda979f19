//! Several writes to one tree, which go ahead only if the tree is still as it was read.

use std::collections::BTreeMap;

use super::provider::{Bytes, Condition, Entry, Listing, Query, Revision, Selector, async_trait};
use crate::{Error, ErrorKind, Result};

/// Changes several keys of a tree at once.
#[async_trait]
pub trait RemoteTransactions: Send + Sync {
    /// How many writes a transaction on `tree` takes, unless the server is set up otherwise.
    ///
    /// # Errors
    /// [`Unsupported`](ErrorKind::Unsupported), with the remedy, if this tree can have no transaction.
    async fn usual_size(&self, tree: &Selector) -> Result<usize>;

    /// Makes all the writes or none, and no reader or watcher sees a part of them.
    ///
    /// # Errors
    /// [`Transaction::conflict`] if a key to be written is no longer as it was read. A store that can
    /// guard the tree's other keys does that too. Too many writes are a [`Limit`](ErrorKind::Limit).
    async fn commit(&self, transaction: &Transaction) -> Result<()>;
}

/// The writes, and what was read to decide on them.
#[derive(Clone)]
#[non_exhaustive]
pub struct Transaction {
    /// The query that selects the tree.
    pub query: Query,
    /// The store's revision when the tree was read.
    pub read_at: Revision,
    /// The revision of each key that the tree had when it was read.
    pub read: BTreeMap<String, Revision>,
    /// The new value of each key that changes, or `None` to delete it.
    pub writes: BTreeMap<String, Option<Bytes>>,
}

impl Transaction {
    /// A transaction with no writes yet, which depends on `listing`.
    pub fn after(query: Query, listing: &Listing) -> Self {
        let read = listing.entries().iter().map(|entry| (entry.key.clone(), entry.revision)).collect();
        Self { query, read_at: listing.revision(), read, writes: BTreeMap::new() }
    }

    /// The condition that `key` is as it was read.
    pub fn condition(&self, key: &str) -> Condition {
        self.read.get(key).map_or(Condition::Absent, |revision| Condition::Revision(*revision))
    }

    /// The keys that were read and are not written.
    pub fn untouched(&self) -> impl Iterator<Item = (&String, &Revision)> {
        self.read.iter().filter(|(key, _)| !self.writes.contains_key(*key))
    }

    /// Checks that the tree, which holds `entries` now, is as it was read.
    pub fn check<'a>(&self, entries: impl IntoIterator<Item = &'a Entry>) -> Result<()> {
        let now: BTreeMap<&String, &Revision> =
            entries.into_iter().map(|entry| (&entry.key, &entry.revision)).collect();
        let mut keys = now.keys().copied().chain(self.read.keys());
        match keys.find(|key| now.get(key).copied() != self.read.get(*key)) {
            Some(changed) => Err(Self::conflict().at_key(changed)),
            None => Ok(()),
        }
    }

    /// The error for a tree that is no longer as it was read.
    pub fn conflict() -> Error {
        Error::new(ErrorKind::Conflict, "another writer has changed the tree since it was read")
            .with_remedy("nothing was written; look at the new plan, and apply that")
    }
}

/// Leaves out the values.
impl std::fmt::Debug for Transaction {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_set().entries(self.writes.keys()).finish()
    }
}
