//! The watch: list at a revision, follow from the next, and prove freshness at each heartbeat.

use etcd_client::{EventType, GetOptions, WatchResponse};
use keystrata_core::Result;
use keystrata_core::provider::{KeyChange, Query, RemoteWatcher, Revision, WatchEvent, WatchStream};
use keystrata_io::unreachable;
use tokio::time::{Instant, sleep_until};

use crate::EtcdProvider;
use crate::link::{Link, entry, key_text, range, revision_of};
use crate::refusal::{cancellation, describe, reply_was_oversized};

impl RemoteWatcher for EtcdProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let link = self.link().await?;
            let listing = link.list(&query).await?;
            let cursor = listing.revision().0.cast_signed();
            let stream = link.watch(&query, cursor + 1).await?;
            yield WatchEvent::Listing(listing);
            let next_probe = Instant::now() + query.heartbeat;
            let mut watch = Watch { link: &link, query: &query, stream, cursor, awaited: None, next_probe };
            loop {
                match watch.step().await? {
                    Step::Report(event) => yield event,
                    Step::Wait => {}
                    Step::ListAgain => break,
                }
            }
        })
    }
}

enum Step {
    Report(WatchEvent),
    Wait,
    ListAgain,
}

struct Watch<'a> {
    link: &'a Link,
    query: &'a Query,
    stream: etcd_client::WatchStream,
    /// Every change up to this revision has been reported.
    cursor: i64,
    /// The cluster's revision, which the stream has yet to show that it has reached.
    awaited: Option<i64>,
    next_probe: Instant,
}

impl Watch<'_> {
    async fn step(&mut self) -> Result<Step> {
        tokio::select! {
            message = self.stream.message() => match message {
                Ok(Some(response)) => self.receive(&response),
                Ok(None) => Err(unreachable("etcd closed the watch")),
                // The same batch would be too large again, whereas a listing comes in pages.
                Err(error) if reply_was_oversized(&error) => Ok(Step::ListAgain),
                Err(error) => Err(describe(error)),
            },
            () = sleep_until(self.next_probe) => self.probe().await,
        }
    }

    fn receive(&mut self, response: &WatchResponse) -> Result<Step> {
        if response.compact_revision() != 0 {
            return Ok(Step::ListAgain);
        }
        if response.canceled() {
            return Err(cancellation(response.cancel_reason()));
        }
        let mut changes = Vec::new();
        let reported = self.cursor;
        // Some releases replay old events to a watch on a future revision.
        for (kind, pair) in response.events().iter().filter_map(|event| Some((event.event_type(), event.kv()?))) {
            if pair.mod_revision() > reported {
                self.cursor = self.cursor.max(pair.mod_revision());
                changes.push(if kind == EventType::Put {
                    KeyChange::Put(entry(pair)?)
                } else {
                    KeyChange::Delete(key_text(pair)?.to_owned())
                });
            }
        }
        // Older releases send progress ahead of events, so it never moves the cursor.
        let is_progress = response.events().is_empty() && !response.created();
        let reached = if is_progress { revision_of(response.header()) } else { self.cursor };
        let caught_up = self.awaited.take_if(|awaited| reached >= *awaited).is_some();
        Ok(match (changes.is_empty(), caught_up) {
            (false, _) => Step::Report(WatchEvent::Changes(changes, Revision(self.cursor.unsigned_abs()))),
            (true, true) => Step::Report(WatchEvent::Alive),
            (true, false) => {
                // A progress reply is from one member, which may be a moment behind the leader.
                if is_progress && self.awaited.is_some() {
                    self.next_probe = self.next_probe.min(Instant::now() + self.query.heartbeat / 20);
                }
                Step::Wait
            }
        })
    }

    /// A linearizable read gives the cluster's revision; the stream must then reach it. The read
    /// also finds out when credentials have been withdrawn, which an open watch would not.
    async fn probe(&mut self) -> Result<Step> {
        let (key, _) = range(&self.query.selector)?;
        let reply = self.link.get(&key, GetOptions::new().with_count_only(), &self.query.limits).await?;
        let current = revision_of(reply.header());
        self.next_probe = Instant::now() + self.query.heartbeat;
        if current < self.cursor {
            return Ok(Step::ListAgain);
        }
        if current == self.cursor {
            self.awaited = None;
            return Ok(Step::Report(WatchEvent::Alive));
        }
        self.awaited.get_or_insert(current);
        self.stream.request_progress().await.map_err(describe)?;
        Ok(Step::Wait)
    }
}
