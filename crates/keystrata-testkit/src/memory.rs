//! A store in memory, which is also the shortest example of a whole provider.

use std::collections::BTreeMap;
use std::sync::{Arc, Mutex, PoisonError};

use keystrata_core::provider::{
    Bytes, Condition, Entry, ExpiringRecord, KeyChange, Listing, Query, RemoteProvider, RemoteRecords,
    RemoteTransactions, RemoteWatcher, RemoteWriter, Renewal, Revision, Selector, Transaction, WatchEvent, WatchStream,
    async_trait,
};
use keystrata_core::{Error, ErrorKind, Result};
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

/// A store in memory. Clones share its keys.
///
/// ```
/// # use keystrata_core as keystrata;
/// use keystrata::provider::{Query, RemoteProvider};
///
/// let store = keystrata_testkit::MemoryProvider::new(); // for `Store::from_provider`
/// store.set("app/port", "80");
/// let listing = tokio::runtime::Runtime::new().unwrap().block_on(store.fetch(&Query::new(store.selector("app/"))))?;
/// assert_eq!(listing.entries()[0].value, "80");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
pub struct MemoryProvider(Arc<Shared>);

#[derive(Debug, Default)]
struct Shared {
    state: Mutex<State>,
    changed: watch::Sender<()>,
}

#[derive(Debug, Default)]
struct State {
    revision: Revision,
    entries: BTreeMap<String, Entry>,
    /// The writes that made this revision.
    latest: Vec<KeyChange>,
    /// When each record expires.
    expiries: BTreeMap<String, Instant>,
    is_down: bool,
}

impl State {
    fn check_reachable(&self) -> Result<()> {
        if self.is_down { Err(Error::new(ErrorKind::Unreachable, "the store is down")) } else { Ok(()) }
    }

    fn list(&self, query: &Query) -> Result<Listing> {
        self.check_reachable()?;
        let mut listing = Listing::new(self.revision);
        let from_start = self.entries.range(query.selector.as_str().to_owned()..).map(|(_, entry)| entry);
        from_start
            .take_while(|entry| query.selector.matches(&entry.key))
            .try_for_each(|entry| listing.push(entry.clone(), &query.limits))?;
        Ok(listing)
    }

    /// A watcher that is one revision behind gets its writes, and any other a whole listing.
    fn since(&self, seen: Option<Revision>, query: &Query) -> Result<WatchEvent> {
        self.check_reachable()?;
        let is_selected = |change: &&KeyChange| {
            let (KeyChange::Put(Entry { key, .. }) | KeyChange::Delete(key)) = change;
            query.selector.matches(key)
        };
        match seen.map(|seen| self.revision.0 - seen.0) {
            Some(1) if self.latest.iter().any(|change| is_selected(&change)) => {
                Ok(WatchEvent::Changes(self.latest.iter().filter(is_selected).cloned().collect(), self.revision))
            }
            Some(0 | 1) => Ok(WatchEvent::Alive),
            _ => self.list(query).map(WatchEvent::Listing),
        }
    }

    /// Makes the writes as one revision. A key without a value is removed.
    fn write(&mut self, writes: impl IntoIterator<Item = (String, Option<Bytes>)>) -> Revision {
        self.revision.0 += 1;
        self.latest.clear();
        for (key, value) in writes {
            self.expiries.remove(&key);
            match value {
                Some(value) => {
                    let entry = Entry::new(&key, value, self.revision);
                    self.entries.insert(key, entry.clone());
                    self.latest.push(KeyChange::Put(entry));
                }
                None => {
                    self.entries.remove(&key);
                    self.latest.push(KeyChange::Delete(key));
                }
            }
        }
        self.revision
    }

    fn write_if(&mut self, key: &str, value: Option<Bytes>, condition: Condition) -> Result<Revision> {
        self.check_reachable()?;
        if !condition.admits(self.entries.get(key).map(|entry| entry.revision)) {
            return Err(condition.conflict(key));
        }
        Ok(self.write([(key.to_owned(), value)]))
    }

    fn remove_expired(&mut self) {
        let now = Instant::now();
        let expired = self.expiries.iter().filter(|(_, expiry)| **expiry <= now);
        let removals: Vec<_> = expired.map(|(key, _)| (key.clone(), None)).collect();
        if !removals.is_empty() {
            self.write(removals);
        }
    }
}

impl MemoryProvider {
    /// An empty store.
    pub fn new() -> Self {
        Self::default()
    }

    /// Stores `value` under `key`.
    pub fn set(&self, key: &str, value: impl Into<Bytes>) {
        self.with_state(|state| state.write([(key.to_owned(), Some(value.into()))]));
    }

    /// Removes `key`.
    pub fn remove(&self, key: &str) {
        self.with_state(|state| state.write([(key.to_owned(), None)]));
    }

    /// Starts an outage: watches break, and every request is [`Unreachable`](ErrorKind::Unreachable).
    /// [`set`](Self::set) and [`remove`](Self::remove) go on working, as other clients' writes would.
    pub fn go_down(&self) {
        self.with_state(|state| state.is_down = true);
    }

    /// Ends an outage.
    pub fn come_up(&self) {
        self.with_state(|state| state.is_down = false);
    }

    /// Gives `work` the state without expired records, and wakes the watches if anything was written.
    fn with_state<T>(&self, work: impl FnOnce(&mut State) -> T) -> T {
        let mut state = self.0.state.lock().unwrap_or_else(PoisonError::into_inner);
        let before = (state.revision, state.is_down);
        state.remove_expired();
        let outcome = work(&mut state);
        let has_changed = (state.revision, state.is_down) != before;
        drop(state);
        if has_changed {
            self.0.changed.send_replace(());
        }
        outcome
    }
}

#[async_trait]
impl RemoteProvider for MemoryProvider {
    fn describe(&self) -> String {
        "memory".into()
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        self.with_state(|state| state.list(query))
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        Some(self)
    }

    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        Some(self)
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }
}

impl RemoteWatcher for MemoryProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        let mut changes = self.0.changed.subscribe();
        let mut seen = None;
        Box::pin(async_stream::try_stream! {
            loop {
                changes.mark_unchanged();
                let (event, expiry) = self.with_state(|state| {
                    (state.since(seen.replace(state.revision), &query), state.expiries.values().min().copied())
                });
                yield event?;
                tokio::select! {
                    _ = changes.changed() => {}
                    () = tokio::time::sleep(query.heartbeat) => {}
                    () = sleep_until(expiry.unwrap_or_else(Instant::now)), if expiry.is_some() => {}
                }
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for MemoryProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.with_state(|state| state.write_if(key, Some(value), condition))
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let condition = expected.map_or(Condition::Always, Condition::Revision);
        self.with_state(|state| state.write_if(key, None, condition)).map(drop)
    }
}

#[async_trait]
impl RemoteTransactions for MemoryProvider {
    async fn usual_size(&self, _: &Selector) -> Result<usize> {
        Ok(usize::MAX)
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        self.with_state(|state| {
            transaction.check(state.list(&transaction.query)?.entries())?;
            state.write(transaction.writes.clone());
            Ok(())
        })
    }
}

#[async_trait]
impl RemoteRecords for MemoryProvider {
    async fn hold(&self, mut record: ExpiringRecord) -> Result<ExpiringRecord> {
        self.with_state(|state| {
            record.revision = state.write_if(&record.key, Some(record.value.clone()), Condition::Always)?;
            state.expiries.extend(Instant::now().checked_add(record.lifetime).map(|end| (record.key.clone(), end)));
            Ok(record)
        })
    }

    async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        self.with_state(|state| {
            state.check_reachable()?;
            let Some(expiry) = state.expiries.get_mut(&record.key) else { return Ok(Renewal::Lost) };
            *expiry = Instant::now() + record.lifetime;
            Ok(Renewal::Kept)
        })
    }
}
