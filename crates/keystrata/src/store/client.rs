//! Raw keys: bytes in and bytes out, each request with a deadline.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::internal::RECORDS_PREFIX;
use keystrata_core::provider::{
    Bytes, Condition, Entry, Listing, Query, RemoteProvider, RemoteWriter, Revision, Selector,
};
use keystrata_core::{Error, ErrorKind, Limits, Result};

use super::{missing_key, within};

/// Whether `entry` is a fleet's record, and is listed only because `selector` is the whole store.
pub(crate) fn is_stray_record(entry: &Entry, selector: &Selector) -> bool {
    let Selector::Prefix(prefix) = selector else { return false };
    matches!(prefix.as_str(), "" | "/")
        && entry.key.strip_prefix(prefix).is_some_and(|rest| rest.starts_with(RECORDS_PREFIX))
}

pub(super) fn without_stray_records(listing: Listing, selector: &Selector) -> Vec<Entry> {
    listing.into_entries().into_iter().filter(|entry| !is_stray_record(entry, selector)).collect()
}

/// Reads and writes a store's keys exactly as they are stored. Clones share the connection.
///
/// ```
/// use keystrata::provider::Condition;
/// use keystrata::store::Store;
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let client = Store::from_provider(keystrata_testkit::MemoryProvider::new()).client()?;
///     let first = client.put("app/port", "80", Condition::Absent).await?;
///     client.put("app/port", "81", Condition::Revision(first)).await?;
///     assert!(client.put("app/port", "82", Condition::Revision(first)).await.is_err());
///     assert_eq!(client.get("app/port").await?.value, "81");
///     Ok(())
/// }
/// ```
#[derive(Clone)]
pub struct StoreClient {
    pub(crate) provider: Arc<dyn RemoteProvider>,
    pub(crate) timeout: Duration,
    pub(crate) limits: Limits,
}

/// What a rollback did.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RolledBack {
    /// The revision whose value was stored again.
    pub restored: Revision,
    /// The revision that the key has now.
    pub revision: Revision,
}

/// What a rollback will do.
pub(crate) struct RollbackPlan {
    pub(crate) earlier: Entry,
    /// What the key holds or, if it is deleted, held last.
    pub(crate) newest: Option<Bytes>,
    pub(crate) condition: Condition,
}

/// The condition that the key still holds `seen`.
pub(crate) fn condition_for(seen: Option<&Entry>) -> Condition {
    seen.map_or(Condition::Absent, |seen| Condition::Revision(seen.revision))
}

/// Warns unless the same keys, or none, are needed to open both values.
pub(super) fn warn_of_other_readers(key: &str, old: &[u8], new: &[u8]) {
    let readers = |value| keystrata_crypto::readers(value).map(std::collections::BTreeSet::from_iter);
    if readers(old) != readers(new) {
        tracing::warn!("{key} is not encrypted to the same keys after this write; check it with `Documents::inspect`");
    }
}

impl StoreClient {
    pub(crate) fn new(provider: Arc<dyn RemoteProvider>, timeout: Duration) -> Self {
        Self { provider, timeout, limits: Limits::default() }
    }

    /// Sets the bounds on what is read.
    #[must_use]
    pub fn with_limits(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }

    /// The provider behind the client, with failover if the store has several endpoints.
    pub fn provider(&self) -> &dyn RemoteProvider {
        &*self.provider
    }

    pub(crate) fn blame(&self, key: &str) -> impl Fn(Error) -> Error + use<> {
        let source = format!("{self} {key}");
        move |error| error.in_source(source.trim_end())
    }

    pub(super) fn query(&self, selector: Selector) -> Query {
        let mut query = Query::new(selector);
        query.limits = self.limits;
        query
    }

    pub(super) async fn listing(&self, query: &Query) -> Result<Listing> {
        within(self.timeout, self.provider.fetch(query)).await.map_err(self.blame(query.selector.as_str()))
    }

    async fn fetch(&self, selector: Selector) -> Result<Vec<Entry>> {
        let listing = self.listing(&self.query(selector.clone())).await?;
        if let Err(error) = listing.check_current() {
            tracing::warn!("what {self} holds may be out of date: {}", error.message());
        }
        Ok(without_stray_records(listing, &selector))
    }

    /// The entry of `key`, or `None` if there is none.
    pub async fn find(&self, key: &str) -> Result<Option<Entry>> {
        Ok(self.fetch(Selector::Key(key.to_owned())).await?.pop())
    }

    /// The entry of `key`.
    ///
    /// # Errors
    /// Also [`NotFound`](ErrorKind::NotFound).
    pub async fn get(&self, key: &str) -> Result<Entry> {
        self.find(key).await?.ok_or_else(|| self.missing(&Selector::Key(key.to_owned())))
    }

    pub(crate) fn missing(&self, selector: &Selector) -> Error {
        self.blame(selector.as_str())(missing_key(&*self.provider, selector))
    }

    /// The entries beneath `prefix`, by key. Without a final separator it means that key and
    /// the tree of that name: `app` lists `app` and `app/db`, but never `apple`.
    pub async fn list(&self, prefix: &str) -> Result<Vec<Entry>> {
        if let tree @ Selector::Prefix(_) = self.provider.selector(prefix) {
            return self.fetch(tree).await;
        }
        let trees = ["/", "."].map(|separator| self.provider.selector(&format!("{prefix}{separator}")));
        let selectors: Vec<Selector> = [Selector::Key(prefix.to_owned())]
            .into_iter()
            .chain(trees.into_iter().filter(|tree| matches!(tree, Selector::Prefix(_))))
            .collect();
        let asked = selectors.len();
        let mut entries = Vec::new();
        let mut refusals = Vec::new();
        let mut is_answered = false;
        for selector in selectors {
            let is_tree = matches!(selector, Selector::Prefix(_));
            match self.fetch(selector).await {
                Ok(found) => {
                    is_answered |= is_tree || !found.is_empty();
                    entries.extend(found);
                }
                // In Firestore a name is a document or a collection, and the other reading is malformed.
                // A user may be allowed the tree and not the key of its name, or the other way round.
                Err(error) if matches!(error.kind(), ErrorKind::Usage | ErrorKind::Denied) => {
                    refusals.push((is_tree, error))
                }
                Err(error) => return Err(error),
            }
        }
        let is_refused = |(_, error): &&(bool, Error)| refusals.len() == asked || error.kind() == ErrorKind::Denied;
        for (is_tree, error) in refusals.iter().filter(is_refused) {
            if !is_answered {
                return Err(error.clone());
            } else if *is_tree {
                tracing::warn!("{} cannot be listed: {}", error.source_name().unwrap_or_default(), error.message());
            }
        }
        entries.sort_by(|left, right| left.key.cmp(&right.key));
        Ok(entries)
    }

    /// The one key that `path` names or, if it ends in a separator, that tree.
    ///
    /// # Errors
    /// Also [`NotFound`](ErrorKind::NotFound), if that is nothing.
    pub async fn select(&self, path: &str) -> Result<Vec<Entry>> {
        let selector = self.provider.selector(path);
        let entries = self.fetch(selector.clone()).await?;
        if !entries.is_empty() {
            return Ok(entries);
        }
        let is_tree = self.list(path).await.is_ok_and(|beneath| !beneath.is_empty());
        let missing = self.missing(&selector);
        Err(if is_tree { missing.with_remedy("to name the tree beneath it, end the path in `/`") } else { missing })
    }

    pub(super) fn writer(&self) -> Result<&dyn RemoteWriter> {
        self.provider.writer().ok_or_else(|| {
            Error::new(ErrorKind::Unsupported, "this store is read-only")
                .in_source(self)
                .with_remedy("write with the store's own tools")
        })
    }

    pub(super) async fn write<T>(&self, key: &str, request: impl Future<Output = Result<T>>) -> Result<T> {
        let timed_out = || {
            keystrata_io::unreachable(format!("no answer within {:?}", self.timeout))
                .with_remedy("the write may still have been applied; read the key to find out")
        };
        tokio::time::timeout(self.timeout, request).await.unwrap_or_else(|_| Err(timed_out())).map_err(self.blame(key))
    }

    /// Stores `value` under `key`, and returns its revision.
    ///
    /// # Errors
    /// Also [`Conflict`](ErrorKind::Conflict), if the condition is not met.
    pub async fn put(&self, key: &str, value: impl Into<Bytes>, condition: Condition) -> Result<Revision> {
        if matches!(self.provider.selector(key), Selector::Prefix(_)) {
            return Err(self.blame(key)(keystrata_io::bad_key(key, "this names a tree; give one key")));
        }
        self.write(key, self.writer()?.put(key, value.into(), condition)).await
    }

    /// Removes `key`, if `expected` is `None` or its revision. Removing an absent key
    /// unconditionally succeeds.
    pub async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.write(key, self.writer()?.delete(key, expected)).await
    }

    /// Up to `limit` values that `key` has had, newest first, even if it is deleted now.
    ///
    /// # Errors
    /// Also [`Unsupported`](ErrorKind::Unsupported), for a store that keeps none.
    pub async fn history(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        let none = || {
            Error::new(ErrorKind::Unsupported, "this store keeps no history")
                .with_remedy("only etcd, NATS and Vault do; restore the value from a copy")
        };
        let versions =
            within(self.timeout, async { self.provider.history().ok_or_else(none)?.versions(key, limit).await })
                .await
                .map_err(self.blame(key))?;
        if limit > 0 && versions.is_empty() {
            return Err(self.missing(&Selector::Key(key.to_owned())));
        }
        Ok(versions)
    }

    /// Stores an earlier value of `key` again, byte for byte: that of revision `to`, or else the
    /// one before the current. It warns if other keys open that value, as after a rotation.
    ///
    /// # Errors
    /// As for [`history`](Self::history); [`NotFound`](ErrorKind::NotFound) if that value is no
    /// longer kept; [`Conflict`](ErrorKind::Conflict) if the key changes meanwhile.
    pub async fn rollback(&self, key: &str, to: Option<Revision>) -> Result<RolledBack> {
        let RollbackPlan { earlier, newest, condition } = self.plan_rollback(key, to).await?;
        if let Some(newest) = newest {
            warn_of_other_readers(key, &newest, &earlier.value);
        }
        Ok(RolledBack { restored: earlier.revision, revision: self.put(key, earlier.value, condition).await? })
    }

    /// Whether a value can still be had from the store once it has been replaced.
    pub(crate) async fn keeps_replaced_values(&self) -> Result<bool> {
        let Some(history) = self.provider.history() else { return Ok(false) };
        within(self.timeout, history.keeps_replaced_values()).await.map_err(self.blame(""))
    }

    pub(crate) async fn plan_rollback(&self, key: &str, to: Option<Revision>) -> Result<RollbackPlan> {
        let replaced = self.find(key).await?;
        let current = replaced.as_ref().map(|entry| entry.revision);
        if replaced.is_none() && to.is_none() && self.provider.facts(key).has_fields {
            // The newest version that can be read may be a password that was retired.
            let error = Error::new(
                ErrorKind::NotFound,
                "the secret is deleted or missing, and a deleted version cannot be read",
            );
            return Err(self.blame(key)(
                error.with_remedy("name a revision from `StoreClient::history`, or run `bao kv undelete`"),
            ));
        }
        let versions = self.history(key, if to.is_some() { 10_000 } else { 2 }).await?;
        let newest = replaced.as_ref().or(versions.first()).map(|entry| entry.value.clone());
        let earlier = versions
            .into_iter()
            .find(|entry| to.map_or(Some(entry.revision) != current, |to| entry.revision == to))
            .ok_or_else(|| {
                self.blame(key)(
                    Error::new(ErrorKind::NotFound, "the store keeps no such earlier value")
                        .with_remedy("see what it keeps with `StoreClient::history`"),
                )
            })?;
        Ok(RollbackPlan { earlier, newest, condition: condition_for(replaced.as_ref()) })
    }
}

/// A client displays as its provider and endpoints, without credentials.
impl fmt::Display for StoreClient {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.provider.describe())
    }
}

impl fmt::Debug for StoreClient {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "StoreClient({self})")
    }
}
