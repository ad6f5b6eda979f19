//! A store in memory, which is also the shortest example of a whole provider.

use std::collections::BTreeMap;
use std::time::Duration;

use keystrata_core::internal::RecordSpace;
use keystrata_core::provider::{
    Bytes, Condition, Entry, KeyChange, Listing, Query, RemoteProvider, RemoteWatcher, RemoteWriter, Revision,
    WatchEvent, WatchStream, async_trait,
};
use keystrata_core::{Error, ErrorKind, Result};
use tokio::sync::watch;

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
pub struct MemoryProvider(watch::Sender<State>);

#[derive(Debug, Default)]
struct State {
    revision: Revision,
    entries: BTreeMap<String, Entry>,
    /// The write that made this revision.
    latest: Option<KeyChange>,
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

    /// A watcher that is one write behind gets that write, and any other a whole listing.
    fn since(&self, seen: Option<Revision>, query: &Query) -> Result<WatchEvent> {
        self.check_reachable()?;
        match (seen.map(|seen| self.revision.0 - seen.0), &self.latest) {
            (Some(1), Some(change @ (KeyChange::Put(Entry { key, .. }) | KeyChange::Delete(key))))
                if query.selector.matches(key) =>
            {
                Ok(WatchEvent::Changes(vec![change.clone()], self.revision))
            }
            (Some(0 | 1), _) => Ok(WatchEvent::Alive),
            _ => self.list(query).map(WatchEvent::Listing),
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
        self.write(key, Some(value.into()), Condition::Always);
    }

    /// Removes `key`.
    pub fn remove(&self, key: &str) {
        self.write(key, None, Condition::Always);
    }

    /// Starts an outage: watches break, and every request is [`Unreachable`](ErrorKind::Unreachable).
    /// [`set`](Self::set) and [`remove`](Self::remove) go on working, as other clients' writes would.
    pub fn go_down(&self) {
        self.0.send_modify(|state| state.is_down = true);
    }

    /// Ends an outage.
    pub fn come_up(&self) {
        self.0.send_modify(|state| state.is_down = false);
    }

    /// `None` if the condition is not met.
    fn write(&self, key: &str, value: Option<Bytes>, condition: Condition) -> Option<Revision> {
        let mut written = None;
        self.0.send_if_modified(|state| {
            if condition.admits(state.entries.get(key).map(|entry| entry.revision)) {
                state.revision.0 += 1;
                let entry = value.map(|value| Entry::new(key, value, state.revision));
                state.entries.remove(key);
                state.entries.extend(entry.clone().map(|entry| (key.to_owned(), entry)));
                state.latest = Some(entry.map_or_else(|| KeyChange::Delete(key.to_owned()), KeyChange::Put));
                written = Some(state.revision);
            }
            written.is_some()
        });
        written
    }
}

#[async_trait]
impl RemoteProvider for MemoryProvider {
    fn describe(&self) -> String {
        "memory".into()
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        self.0.borrow().list(query)
    }

    fn record_space(&self) -> Option<RecordSpace> {
        Some(RecordSpace {
            apart: None,
            separator: '/',
            quiet_heartbeat: Duration::from_secs(300),
            drops_leading_slash: false,
        })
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
        let mut changes = self.0.subscribe();
        let mut seen = None;
        Box::pin(async_stream::try_stream! {
            loop {
                let event = {
                    let state = changes.borrow_and_update();
                    state.since(seen.replace(state.revision), &query)
                };
                yield event?;
                tokio::select! {
                    _ = changes.changed() => {}
                    () = tokio::time::sleep(query.heartbeat) => {}
                }
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for MemoryProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.0.borrow().check_reachable()?;
        self.write(key, Some(value), condition).ok_or_else(|| condition.conflict(key))
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.0.borrow().check_reachable()?;
        let condition = expected.map_or(Condition::Always, Condition::Revision);
        self.write(key, None, condition).map(drop).ok_or_else(|| condition.conflict(key))
    }
}
