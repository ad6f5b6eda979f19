//! A copy of some keys that follows their store through breaks.

use std::collections::BTreeMap;
use std::pin::Pin;
use std::time::Duration;

use futures_core::Stream;
use futures_util::{FutureExt, StreamExt};
use keystrata_core::Result;
use keystrata_core::provider::{Entry, KeyChange, Query, Revision, Selector, WatchEvent, WatchStream};
use keystrata_io::generator::{generate, try_generate};
use keystrata_io::unreachable;
use tokio::time::{Instant, sleep, timeout};

use super::record::Version;
use crate::executor::backoff;
use crate::store::{StoreClient, within};

const FIRST_BACKOFF: Duration = Duration::from_millis(50);
const MAX_BACKOFF: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(250);
/// So that a store which never pauses does not keep us from the rest.
const MOST_AT_ONCE: usize = 10_000;

/// How news came.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    /// With the listing that a watch opens with, so it may be of any age.
    Opening,
    /// As it happened.
    Live,
}

type Events = Pin<Box<dyn Stream<Item = Result<(Arrival, WatchEvent)>> + Send>>;
type Reader<T> = Box<dyn Fn(&Entry) -> Option<T> + Send>;

pub(crate) struct Mirror<T> {
    events: Events,
    read: Reader<T>,
    /// With `None` for those that `read` leaves out.
    entries: BTreeMap<String, (Revision, Option<T>)>,
}

fn polling<'a>(client: &'a StoreClient, query: &'a Query) -> WatchStream<'a> {
    Box::pin(try_generate(move |mut output| async move {
        loop {
            let listing = within(client.timeout, client.provider().fetch(query)).await?;
            output.give(Ok(WatchEvent::Listing(listing))).await;
            sleep(POLL_INTERVAL).await;
        }
    }))
}

/// One break is routine, so only a failure to open again is told.
fn events(client: StoreClient, query: Query) -> Events {
    Box::pin(generate(move |mut output| async move {
        let mut pauses = backoff(FIRST_BACKOFF, MAX_BACKOFF);
        loop {
            let watch = client.provider().watcher().map(|watcher| watcher.watch(query.clone()));
            let mut watch = watch.unwrap_or_else(|| polling(&client, &query));
            let started = Instant::now();
            let mut arrival = Arrival::Opening;
            let mut patience = client.timeout + query.heartbeat / 5;
            loop {
                let event = timeout(patience, watch.next()).await;
                match event.unwrap_or_else(|_| Some(Err(unreachable(format!("no answer within {patience:?}"))))) {
                    Some(Ok(event)) => output.give(Ok((arrival, event))).await,
                    Some(Err(error)) if arrival == Arrival::Opening => {
                        output.give(Err(client.blame(query.selector.as_str())(error))).await;
                        break;
                    }
                    Some(Err(error)) => break tracing::debug!(%error, "a watch of the fleet was interrupted"),
                    None => break,
                }
                arrival = Arrival::Live;
                patience = query.heartbeat * 3 / 2 + client.timeout;
            }
            drop(watch);
            if arrival == Arrival::Live && started.elapsed() >= MAX_BACKOFF {
                pauses = backoff(FIRST_BACKOFF, MAX_BACKOFF);
            }
            sleep(pauses.next().unwrap_or(MAX_BACKOFF)).await;
        }
    }))
}

impl<T> Mirror<T> {
    /// Nothing is asked before the first [`next`](Self::next).
    pub(crate) fn new(
        client: &StoreClient,
        selector: Selector,
        heartbeat: Duration,
        read: impl Fn(&Entry) -> Option<T> + Send + 'static,
    ) -> Self {
        let mut query = Query::new(selector);
        query.heartbeat = heartbeat;
        query.limits = client.limits;
        Self { events: events(client.clone(), query), read: Box::new(read), entries: BTreeMap::new() }
    }

    /// Waits to hear from the store, and takes in all that has come. Cancelling it loses nothing.
    pub(crate) async fn next(&mut self) -> Result<Arrival> {
        let mut next = self.events.next().await;
        let mut arrival = Arrival::Live;
        for left in (0..MOST_AT_ONCE).rev() {
            let Some((how, event)) = next.take().transpose()? else { break };
            arrival = if how == Arrival::Opening { how } else { arrival };
            self.take_in(event);
            next = (left > 0).then(|| self.events.next().now_or_never()).flatten().flatten();
        }
        Ok(arrival)
    }

    fn take_in(&mut self, event: WatchEvent) {
        match event {
            WatchEvent::Listing(listing) => {
                let mut known = std::mem::take(&mut self.entries);
                for entry in listing.into_entries() {
                    let same = known.remove(&entry.key).filter(|(revision, _)| *revision == entry.revision);
                    let read = same.unwrap_or_else(|| (entry.revision, (self.read)(&entry)));
                    self.entries.insert(entry.key, read);
                }
            }
            WatchEvent::Changes(changes, _) => {
                for change in changes {
                    match change {
                        KeyChange::Put(entry) => {
                            self.entries.insert(entry.key.clone(), (entry.revision, (self.read)(&entry)))
                        }
                        KeyChange::Delete(key) => self.entries.remove(&key),
                    };
                }
            }
            _ => {}
        }
    }

    pub(crate) fn iter(&self) -> impl Iterator<Item = (&String, Revision, &T)> + Clone {
        self.entries.iter().filter_map(|(key, (revision, read))| Some((key, *revision, read.as_ref()?)))
    }

    /// For the copy of one key.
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
            super::record::is_content(entry, &selector).then_some(())
        })
    }
}
