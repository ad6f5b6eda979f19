//! A copy of some keys that follows their store through breaks.

use std::collections::BTreeMap;
use std::time::Duration;

use futures_util::FutureExt;
use keystrata_core::provider::{Entry, KeyChange, Query, Revision, Selector, WatchEvent};
use keystrata_core::{Error, Result};

use super::record::Version;
use crate::store::StoreClient;
use crate::store::follow::{Arrival, Closing, ResumingWatch, WatchTarget, WatchUpdate};

const LONGEST_PAUSE: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// A store that never pauses must not keep the reader from its other work.
const MOST_AT_ONCE: usize = 10_000;

type Reader<T> = Box<dyn Fn(&Entry) -> Option<T> + Send>;

pub(crate) struct Mirror<T> {
    watch: ResumingWatch,
    /// Names the store and the key in an error.
    blame: Box<dyn Fn(Error) -> Error + Send>,
    read: Reader<T>,
    /// Each entry as it is stored, and what `read` has made of it.
    entries: BTreeMap<String, (Entry, Option<T>)>,
}

impl<T> Mirror<T> {
    /// Makes a mirror. The store is not asked before the first [`next`](Self::next).
    pub(crate) fn new(
        client: &StoreClient,
        selector: Selector,
        heartbeat: Duration,
        read: impl Fn(&Entry) -> Option<T> + Send + 'static,
    ) -> Self {
        let blame = Box::new(client.blame(selector.as_str()));
        let mut query = Query::new(selector);
        query.heartbeat = heartbeat;
        query.limits = client.limits;
        let poll = if client.provider().watcher().is_some() { None } else { Some(POLL_INTERVAL) };
        let target =
            WatchTarget { provider: client.provider.clone(), query, timeout: client.timeout, poll, tolerance: 0.2 };
        Self { watch: ResumingWatch::new(target, LONGEST_PAUSE), blame, read: Box::new(read), entries: BTreeMap::new() }
    }

    /// Waits to hear from the store, and takes in all that has come. Cancelling it loses nothing.
    pub(crate) async fn next(&mut self) -> Result<Arrival> {
        let mut arrival = loop {
            let update = self.watch.next().await;
            if let Some(arrival) = self.handle_update(update)? {
                break arrival;
            }
        };
        for _ in 1..MOST_AT_ONCE {
            let Some(update) = self.watch.next().now_or_never() else { break };
            if self.handle_update(update)? == Some(Arrival::Opening) {
                arrival = Arrival::Opening;
            }
        }
        Ok(arrival)
    }

    /// Applies one update of the watch. One break is routine, so only a failure to open again is an error.
    fn handle_update(&mut self, update: WatchUpdate) -> Result<Option<Arrival>> {
        match update {
            WatchUpdate::Event(arrival, event) => {
                self.apply(event);
                return Ok(Some(arrival));
            }
            WatchUpdate::Closed(Closing::Failed(error)) => return Err((self.blame)(error)),
            WatchUpdate::Closed(Closing::Interrupted(error)) => {
                tracing::debug!(%error, "a watch of the fleet was interrupted")
            }
            WatchUpdate::Closed(Closing::Routine) => {}
        }
        Ok(None)
    }

    fn apply(&mut self, event: WatchEvent) {
        match event {
            WatchEvent::Listing(listing) => {
                let mut known = std::mem::take(&mut self.entries);
                for entry in listing.into_entries() {
                    // A store that was restored may give an old revision to new content, so the bytes are compared too.
                    match known.remove_entry(&entry.key) {
                        Some((key, unchanged)) if unchanged.0 == entry => drop(self.entries.insert(key, unchanged)),
                        _ => self.put(entry),
                    }
                }
            }
            WatchEvent::Changes(changes, _) => {
                for change in changes {
                    match change {
                        KeyChange::Put(entry) => self.put(entry),
                        KeyChange::Delete(key) => drop(self.entries.remove(&key)),
                    }
                }
            }
            _ => {}
        }
    }

    fn put(&mut self, entry: Entry) {
        let read = (self.read)(&entry);
        self.entries.insert(entry.key.clone(), (entry, read));
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&String, Revision, &T)> + Clone {
        self.entries.iter().filter_map(|(key, (entry, read))| Some((key, entry.revision, read.as_ref()?)))
    }

    /// The revision and content of the key, in a mirror of one key.
    pub(crate) fn only(&self) -> Option<(Revision, &T)> {
        self.iter().next().map(|(_, revision, read)| (revision, read))
    }

    pub(crate) fn version(&self) -> Version {
        Version::of(self.iter().map(|(_, revision, _)| revision))
    }
}

impl Mirror<()> {
    /// The revisions of what a source for `path` would read.
    pub(crate) fn of_content(client: &StoreClient, path: &str, heartbeat: Duration) -> Self {
        let selector = client.provider().selector(path);
        Self::new(client, selector.clone(), heartbeat, move |entry| {
            if super::record::is_content(entry, &selector) { Some(()) } else { None }
        })
    }
}
