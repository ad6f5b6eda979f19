//! The watch: a consumer for changes, and the stream's own state as proof that none was missed.

use std::collections::HashMap;
use std::time::Duration;

use keystrata_core::Result;
use keystrata_core::provider::{Listing, Query, Revision, WatchEvent, WatchStream};
use keystrata_io::unreachable;
use tokio::time::{Instant, sleep, sleep_until};

use crate::batches::Record;
use crate::bucket::{Bucket, BucketKind, Stream, pattern};
use crate::consumer::{SHORTEST_IDLE_HEARTBEAT, Start};
use crate::feed::Feed;
use crate::mirror::AskOrigin;

const BUCKET_POLL_INTERVAL: Duration = Duration::from_secs(1);
const LONGEST_IDLE_HEARTBEAT: Duration = Duration::from_millis(500);
/// The shortest time that a consumer is given to reach the leader's sequence.
const SHORTEST_TIMEOUT: Duration = Duration::from_secs(2);

pub(crate) fn events<'a>(bucket: Bucket<'a>, query: &'a Query) -> WatchStream<'a> {
    Box::pin(async_stream::try_stream! {
        pattern(&query.selector)?;
        let Some(stream) = bucket.open().await? else {
            yield WatchEvent::Listing(Listing::default());
            loop {
                sleep(query.heartbeat.min(BUCKET_POLL_INTERVAL)).await;
                if bucket.info().await?.is_some() {
                    return;
                }
                yield WatchEvent::Alive;
            }
        };
        let (mut watch, listing) = Watch::open(stream, query).await?;
        yield WatchEvent::Listing(listing);
        while let Some(event) = watch.next().await? {
            yield event;
        }
    })
}

struct Watch<'a> {
    /// The stream as it was at the last probe.
    stream: Stream<'a>,
    query: &'a Query,
    feed: Feed<'a>,
    ask_origin: AskOrigin,
    /// Each key that the filter matches, even if it is deleted or lies outside the tree.
    subjects: HashMap<String, Subject>,
    /// A key that was added while the subjects were counted may have made up for one that was removed.
    needs_recount: bool,
    proof: Option<Proof>,
    idle_heartbeat: Duration,
    /// When to probe or, with a proof outstanding, to give up on it.
    deadline: Instant,
}

struct Subject {
    first_seen: u64,
    has_own_expiry: bool,
}

/// What the leader had at a probe, which the feed has yet to match.
#[derive(Clone, Copy)]
struct Proof {
    sequence: u64,
    /// The number of subjects, if they were counted.
    subjects: Option<usize>,
}

/// A watch has no way to pass a doubt on, so it fails as a reader of a doubted listing would.
fn fail_on_doubt(doubt: Option<String>) -> Result<()> {
    match doubt {
        Some(doubt) => Listing::default().with_doubt(doubt).check_current(),
        None => Ok(()),
    }
}

impl<'a> Watch<'a> {
    async fn open(mut stream: Stream<'a>, query: &'a Query) -> Result<(Self, Listing)> {
        let status = stream.mirror_status(query.heartbeat, AskOrigin::Yes).await?;
        fail_on_doubt(status.doubt)?;
        let longest = if stream.bucket.kind == BucketKind::Values { LONGEST_IDLE_HEARTBEAT } else { Duration::MAX };
        let idle_heartbeat = (query.heartbeat / 10).clamp(SHORTEST_IDLE_HEARTBEAT, longest);
        let mut feed = Feed::open(&stream, status.origin.as_ref(), query, Start::Newest, idle_heartbeat).await?;
        let contents = feed.contents().await?;
        let mut watch = Self {
            stream,
            query,
            feed,
            ask_origin: if status.origin.is_some() { AskOrigin::Yes } else { AskOrigin::No },
            subjects: HashMap::new(),
            needs_recount: false,
            proof: None,
            idle_heartbeat,
            deadline: Instant::now(),
        };
        contents.records.values().for_each(|record| watch.note(record));
        watch.schedule_probe();
        Ok((watch, contents.listing(query)?))
    }

    fn note(&mut self, record: &Record) {
        let fresh = Subject { first_seen: record.sequence, has_own_expiry: false };
        let subject = self.subjects.entry(record.key.clone()).or_insert(fresh);
        subject.has_own_expiry = record.has_own_expiry && self.query.selector.matches(&record.key);
    }

    /// A proof can take two idle heartbeats: one for the server to look, and one for it to say so.
    fn schedule_probe(&mut self) {
        let heartbeat = self.query.heartbeat;
        self.deadline = Instant::now() + heartbeat.saturating_sub(self.idle_heartbeat * 2).max(heartbeat / 2);
    }

    /// Returns the next event, or `None` when everything must be listed again.
    async fn next(&mut self) -> Result<Option<WatchEvent>> {
        loop {
            if let Some(proof) = self.proof
                && self.feed.position() >= proof.sequence
            {
                self.proof = None;
                self.schedule_probe();
                return if self.matches(&proof) { Ok(Some(WatchEvent::Alive)) } else { Ok(None) };
            }
            // What has already arrived comes first, in case it was this program that was held up.
            let is_overdue = Instant::now() >= self.deadline && self.feed.consumer.heard > self.deadline;
            // A consumer dies with its server, and probes for records are too rare to find that.
            let is_probed_rarely = self.idle_heartbeat > LONGEST_IDLE_HEARTBEAT;
            let silence_deadline = self.feed.consumer.heard + self.idle_heartbeat * 2 + SHORTEST_TIMEOUT;
            let message = tokio::select! {
                biased;
                message = self.feed.wait(), if !is_overdue => message?,
                () = sleep_until(silence_deadline), if is_probed_rarely => return Ok(None),
                () = sleep_until(self.deadline) => {
                    if self.proof.is_some() {
                        return Err(unreachable("the watch has fallen behind the bucket's leader"));
                    } else if self.probe().await? {
                        continue;
                    }
                    return Ok(None);
                }
            };
            let mut records = self.feed.advance(message).await?;
            records.iter().for_each(|record| self.note(record));
            records.retain(|record| self.query.selector.matches(&record.key));
            if let Some(revision) = records.last().map(|record| Revision(record.sequence)) {
                return Ok(Some(WatchEvent::Changes(records.into_iter().map(Record::into_change).collect(), revision)));
            }
        }
    }

    /// Expiry and purging the stream remove keys without a message.
    fn matches(&self, proof: &Proof) -> bool {
        let Some(total) = proof.subjects else { return true };
        let known = self.subjects.values().filter(|subject| subject.first_seen <= proof.sequence).count();
        known <= total
    }

    /// Asks the leader what the feed must match. Returns false if everything must be listed again.
    async fn probe(&mut self) -> Result<bool> {
        let Some(mut now) = self.stream.bucket.open().await? else { return Ok(false) };
        let doubt = now.mirror_status(self.query.heartbeat, self.ask_origin).await?.doubt;
        fail_on_doubt(doubt)?;
        let before = std::mem::replace(&mut self.stream, now).info;
        let consumer = &self.feed.consumer;
        let info = &self.stream.info;
        let timeout = self.query.heartbeat.max(SHORTEST_TIMEOUT);
        let is_same_stream =
            info.created == before.created && info.state.last_seq >= consumer.cursor.max(before.state.last_seq);
        let has_removed = info.state.removed() != before.state.removed();
        // Where only a key's newest message can go, an older one may take its place, and no count shows that.
        let may_uncover = || {
            info.config.keeps_history()
                && (!info.config.deny_delete || self.subjects.values().any(|subject| subject.has_own_expiry))
        };
        if !is_same_stream || consumer.heard.elapsed() > timeout || (has_removed && may_uncover()) {
            return Ok(false);
        }
        let mut proof = Proof { sequence: info.state.last_seq, subjects: None };
        if std::mem::take(&mut self.needs_recount) || has_removed {
            let filter = self.stream.filter(&self.query.selector)?;
            let Some(counted) = self.stream.bucket.info_with_total(&filter).await? else { return Ok(false) };
            proof = Proof { sequence: counted.state.last_seq, subjects: Some(counted.total) };
            self.needs_recount = has_removed;
        }
        self.proof = Some(proof);
        self.deadline = Instant::now() + timeout;
        Ok(true)
    }
}
