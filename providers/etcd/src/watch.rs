//! The watch: list at a revision, follow from the next, and prove freshness at each heartbeat.

use etcd_client::{EventType, GetOptions, SortOrder, SortTarget, WatchOptions, WatchResponse};
use keystrata_core::Result;
use keystrata_core::provider::{KeyChange, Query, Revision, Selector, WatchEvent, WatchStream};
use keystrata_io::unreachable;
use tokio::time::{Instant, sleep_until};

use crate::link::{Link, Watches, entry, key_text, largest_reply, range, revision_of};
use crate::refusal::{cancellation, describe, reply_was_oversized};

pub(crate) fn events<'a>(link: &'a Link, query: &'a Query) -> WatchStream<'a> {
    Box::pin(async_stream::try_stream! {
        let (listing, (start, end)) = (link.list(query).await?, range(&query.selector)?);
        // One key is as cheap to read as to ask about.
        let is_tree = matches!(query.selector, Selector::Prefix(_));
        let proof = if is_tree && link.watches(&start).await? == Watches::Recent { Proof::Progress } else { Proof::Read };
        let (cursor, keys) = (listing.revision().0.cast_signed(), listing.entries().len() as i64);
        let options = WatchOptions::new().with_range(end).with_start_revision(cursor + 1);
        let stream = link.watch(start, options, largest_reply(&query.limits)).await?;
        yield WatchEvent::Listing(listing);
        let next_probe = Instant::now() + query.heartbeat;
        let mut watch = Watch { link, query, stream, proof, cursor, proved: cursor, keys, awaited: None, next_probe };
        loop {
            match watch.step().await? {
                Step::Report(event) => yield event,
                Step::Wait => {}
                Step::ListAgain => break,
            }
        }
    })
}

enum Step {
    Report(WatchEvent),
    Wait,
    ListAgain,
}

/// How a watch is shown to be current when the cluster has moved on.
#[derive(Clone, Copy, PartialEq)]
enum Proof {
    /// The member says that it has sent every event up to the cluster's revision.
    Progress,
    /// A read finds as many keys as we have, and none that is newer. The server goes through all of them for it.
    Read,
}

#[derive(Clone, Copy)]
struct Awaited {
    revision: i64,
    until: Instant,
}

struct Watch<'a> {
    link: &'a Link,
    query: &'a Query,
    stream: etcd_client::WatchStream,
    proof: Proof,
    /// Every change up to this revision has been reported.
    cursor: i64,
    /// What has been reported is what the store held at this revision.
    proved: i64,
    keys: i64,
    /// What the stream has yet to show that it has reached.
    awaited: Option<Awaited>,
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
                    self.keys += i64::from(pair.version() == 1);
                    KeyChange::Put(entry(pair)?)
                } else {
                    self.keys -= 1;
                    KeyChange::Delete(key_text(pair)?.to_owned())
                });
            }
        }
        let is_progress = self.proof == Proof::Progress && response.events().is_empty() && !response.created();
        self.proved = self.proved.max(if is_progress { revision_of(response.header()) } else { self.cursor });
        let caught_up = self.awaited.take_if(|awaited| self.proved >= awaited.revision).is_some();
        if caught_up {
            self.next_probe = Instant::now() + self.query.heartbeat;
        }
        Ok(match (changes.is_empty(), caught_up) {
            (false, _) => Step::Report(WatchEvent::Changes(changes, Revision(self.cursor.unsigned_abs()))),
            (true, true) => Step::Report(WatchEvent::Alive),
            (true, false) => Step::Wait,
        })
    }

    /// A linearizable read gives the cluster's revision. It also finds out when credentials have
    /// been withdrawn, which an open watch would not.
    async fn probe(&mut self) -> Result<Step> {
        if let Some(awaited) = self.awaited {
            return if Instant::now() < awaited.until { self.ask_for_progress().await } else { Ok(Step::ListAgain) };
        }
        let (start, end) = range(&self.query.selector)?;
        let reply = self.link.get(&start, GetOptions::new().with_count_only(), &self.query.limits).await?;
        let current = revision_of(reply.header());
        if current < self.proved {
            return Ok(Step::ListAgain);
        }
        let missing = match self.proof {
            _ if current == self.proved => None,
            Proof::Progress => Some(current),
            Proof::Read => self.unreported_change(&start, end).await?,
        };
        let Some(revision) = missing else {
            (self.proved, self.next_probe) = (current, Instant::now() + self.query.heartbeat);
            return Ok(Step::Report(WatchEvent::Alive));
        };
        self.awaited = Some(Awaited { revision, until: Instant::now() + self.query.heartbeat / 2 });
        self.ask_for_progress().await
    }

    /// A revision that the stream must reach, if the keys are no longer as they were reported.
    async fn unreported_change(&self, start: &[u8], end: Vec<u8>) -> Result<Option<i64>> {
        let newer = GetOptions::new().with_range(end).with_keys_only().with_min_mod_revision(self.cursor + 1);
        let newest = newer.with_sort(SortTarget::Mod, SortOrder::Descend).with_limit(1);
        let reply = self.link.get(start, newest, &self.query.limits).await?;
        // The count is of all the keys in the range, and not only of the newer ones.
        let deletion = (reply.count() != self.keys).then_some(self.proved + 1);
        Ok(reply.kvs().first().map(|pair| pair.mod_revision().max(self.proved + 1)).or(deletion))
    }

    /// A member may be a moment behind the leader, and drops the request while it has events to send.
    async fn ask_for_progress(&mut self) -> Result<Step> {
        self.next_probe = Instant::now() + self.query.heartbeat / 20;
        if self.proof == Proof::Progress {
            self.stream.request_progress().await.map_err(describe)?;
        }
        Ok(Step::Wait)
    }
}
