//! The watch: list at a revision, follow from the next, and prove freshness at each heartbeat.

use etcd_client::{EventType, GetOptions, WatchOptions, WatchResponse};
use keystrata_core::Result;
use keystrata_core::provider::{KeyChange, Query, Revision, Selector, WatchEvent, WatchStream};
use keystrata_io::unreachable;
use tokio::time::{Instant, sleep_until};

use crate::audit::{Audit, Finding, newest_first};
use crate::link::{Link, WatchServer, entry, key_text, largest_reply, range, revision_of};
use crate::refusal::{cancellation, describe, reply_was_oversized};

pub(crate) fn events<'a>(link: &'a Link, query: &'a Query) -> WatchStream<'a> {
    Box::pin(async_stream::try_stream! {
        let listing = link.list(query).await?;
        let (start, end) = range(&query.selector)?;
        let server = link.watch_server(&start).await?;
        let cursor = listing.revision().0.cast_signed();
        // One key is as cheap to read as to ask about.
        let has_progress = server == WatchServer::Recent && matches!(query.selector, Selector::Prefix(_));
        let audit = if has_progress { None } else { Some(Audit::new(&listing)) };
        let options = WatchOptions::new().with_range(end).with_start_revision(cursor + 1);
        let stream = link.watch(start, options, largest_reply(&query.limits)).await?;
        yield WatchEvent::Listing(listing);
        let next_probe = Instant::now() + query.heartbeat;
        let mut watch =
            Watch { link, query, stream, server, audit, cursor, reached: cursor, awaited: None, next_probe };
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

#[derive(Clone, Copy)]
struct Awaited {
    revision: i64,
    until: Instant,
}

struct Watch<'a> {
    link: &'a Link,
    query: &'a Query,
    stream: etcd_client::WatchStream,
    server: WatchServer,
    /// The check by reading, or `None` if the member can be asked to say that it has sent every event up
    /// to some revision.
    audit: Option<Audit>,
    /// Every change up to this revision has been reported.
    cursor: i64,
    /// The highest revision of an event or a report of progress.
    reached: i64,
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
                    KeyChange::Put(entry(pair)?)
                } else {
                    KeyChange::Delete(key_text(pair)?.to_owned())
                });
            }
        }
        if let Some(audit) = &mut self.audit {
            changes.iter().for_each(|change| audit.note(change));
        }
        let is_progress = self.audit.is_none() && response.events().is_empty() && !response.created();
        self.reached = self.reached.max(if is_progress { revision_of(response.header()) } else { self.cursor });
        let caught_up = self.awaited.is_some_and(|awaited| self.reached >= awaited.revision);
        if caught_up {
            self.awaited = None;
            self.next_probe = Instant::now() + self.query.heartbeat;
        }
        if !changes.is_empty() {
            Ok(Step::Report(WatchEvent::Changes(changes, Revision(self.cursor.unsigned_abs()))))
        } else if caught_up {
            Ok(Step::Report(WatchEvent::Alive))
        } else {
            Ok(Step::Wait)
        }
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
        if current < self.reached.max(self.audit.as_ref().map_or(0, Audit::matched_at)) {
            return Ok(Step::ListAgain);
        }
        if self.server == WatchServer::Proxy
            && let Some(audit) = &self.audit
        {
            let reply = self.link.get(&start, newest_first(end.clone()).with_limit(1), &self.query.limits).await?;
            if !audit.has_same_past(reply.kvs().first().map(entry).transpose()?.as_ref()) {
                return Ok(Step::ListAgain);
            }
        }
        let finding = match &mut self.audit {
            None if current == self.reached => Finding::Match,
            None => Finding::Awaits(current),
            Some(audit) if current == audit.matched_at() => Finding::Match,
            Some(audit) => {
                let reply = self.link.get(&start, audit.newer_keys_request(end), &self.query.limits).await?;
                let newer = reply.kvs().iter().map(entry).collect::<Result<Vec<_>>>()?;
                // The count is of all the keys in the range, and not only of the newer ones.
                audit.compare(revision_of(reply.header()), reply.count().unsigned_abs() as usize, &newer, self.cursor)
            }
        };
        match finding {
            Finding::Match => {
                self.next_probe = Instant::now() + self.query.heartbeat;
                Ok(Step::Report(WatchEvent::Alive))
            }
            Finding::Awaits(revision) => {
                self.awaited = Some(Awaited { revision, until: Instant::now() + self.query.heartbeat / 2 });
                self.ask_for_progress().await
            }
            Finding::Loss => Ok(Step::ListAgain),
        }
    }

    /// A member may be a moment behind the leader, and drops the request while it has events to send.
    async fn ask_for_progress(&mut self) -> Result<Step> {
        self.next_probe = Instant::now() + self.query.heartbeat / 20;
        if self.audit.is_none() {
            self.stream.request_progress().await.map_err(describe)?;
        }
        Ok(Step::Wait)
    }
}
