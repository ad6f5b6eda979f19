//! Earlier values of a key: by reading back a few, or by replaying what compaction has left.

use std::collections::VecDeque;
use std::time::Duration;

use etcd_client::{EventType, GetOptions, KeyValue, WatchOptions, WatchResponse, WatchStream};
use keystrata_core::provider::Entry;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_io::unreachable;
use tokio::time::timeout;

use crate::link::{BEFORE_ALL, Link, WatchServer, entry, largest_reply, revision_of};
use crate::refusal::{cancellation, describe};

/// Up to this many values are read one by one, whatever the length of the history.
const MOST_READ_BACK: usize = 32;
/// etcd replays this many of a key's revisions at a time, so fewer are the last.
const REPLAY_BATCH: usize = 1000;
/// A member that is still replaying drops a request for progress.
const PROGRESS_INTERVAL: Duration = Duration::from_millis(50);
const PROXY_TIMEOUT: Duration = Duration::from_secs(3);

impl Link {
    pub(crate) async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        let mut now = self.get(key.as_bytes(), GetOptions::new(), &Limits::default()).await?;
        let revision = revision_of(now.header());
        let current = now.take_kvs().pop();
        if limit <= MOST_READ_BACK
            && let Some(current) = &current
            && let Some(versions) = self.read_back(current, limit).await?
        {
            return Ok(versions);
        }
        let server = self.watch_server(key.as_bytes()).await?;
        let current = current.map(|current| current.mod_revision());
        let mut replay =
            Replay { link: self, key, limit, revision, current, server, versions: VecDeque::new(), last: None };
        let mut from = Some(1);
        while let Some(start) = from
            && start <= revision
        {
            from = replay.from(start).await?;
        }
        Ok(replay.versions.into_iter().take(limit).collect())
    }

    /// Reads earlier values one by one. Returns `None` if that would lead past the key's creation, or past
    /// a compaction.
    async fn read_back(&self, current: &KeyValue, limit: usize) -> Result<Option<Vec<Entry>>> {
        if current.version().unsigned_abs() < limit as u64 {
            return Ok(None);
        }
        let mut versions = vec![entry(current)?];
        while versions.len() < limit
            && let Some(oldest) = versions.last()
        {
            let before = GetOptions::new().with_revision(oldest.revision.0.cast_signed() - 1);
            let earlier = match self.get(current.key(), before, &Limits::default()).await {
                Err(error) if error.kind() == ErrorKind::Store => None,
                reply => reply?.take_kvs().pop(),
            };
            let Some(earlier) = earlier else { return Ok(None) };
            versions.push(entry(&earlier)?);
        }
        versions.truncate(limit);
        Ok(Some(versions))
    }
}

/// A replay of a key's events. It ends at the key's current value or, without one, when the server says
/// so. Silence does not mark the end, since a busy member can pause for seconds.
struct Replay<'a> {
    link: &'a Link,
    key: &'a str,
    limit: usize,
    /// The store's revision when the key was read.
    revision: i64,
    /// The revision of the key's value when it was read.
    current: Option<i64>,
    server: WatchServer,
    /// The values that have been replayed, newest first.
    versions: VecDeque<Entry>,
    /// The kind and revision of the latest event.
    last: Option<(EventType, i64)>,
}

impl Replay<'_> {
    /// Returns where to go on from, if `start` has been compacted.
    async fn from(&mut self, start: i64) -> Result<Option<i64>> {
        let mut stream = self.open(start).await?;
        let mut own_id = None;
        let mut quiet_rounds = 0;
        while !self.has_reached_value() {
            let Some(response) = self.next(&mut stream).await? else { continue };
            let is_own = *own_id.get_or_insert(response.watch_id()) == response.watch_id();
            if is_own && response.compact_revision() != 0 {
                return self.skip_to(response.compact_revision()).await.map(Some);
            } else if response.canceled() && (is_own || response.compact_revision() == 0) {
                return Err(cancellation(response.cancel_reason()));
            }
            self.record(&response)?;
            let events = response.events().len();
            let is_over = match self.server {
                _ if self.current.is_some() => false,
                WatchServer::Recent => {
                    events == 0 && !response.created() && revision_of(response.header()) >= self.revision
                }
                WatchServer::Proxy => (1..REPLAY_BATCH).contains(&events),
                // Each round of catching up begins by cancelling the watches that were compacted, so
                // two such cancellations enclose a whole round.
                WatchServer::Old => {
                    quiet_rounds = if events > 0 { 0 } else { quiet_rounds + usize::from(response.canceled()) };
                    if response.canceled() || (is_own && response.created()) {
                        let compacted = WatchOptions::new().with_start_revision(BEFORE_ALL);
                        stream.watch(self.key, Some(compacted)).await.map_err(describe)?;
                    }
                    quiet_rounds >= 2
                }
            };
            if is_over && !matches!(self.last, Some((EventType::Put, revision)) if revision <= self.revision) {
                break;
            }
        }
        Ok(None)
    }

    async fn open(&self, start: i64) -> Result<WatchStream> {
        let key = self.key.as_bytes();
        let limits = Limits::default();
        let options = WatchOptions::new().with_start_revision(start).with_fragment();
        if self.server != WatchServer::Proxy {
            return self.link.watch(key.to_vec(), options, largest_reply(&limits)).await;
        }
        // A proxy makes no fragments. It also merges the watches of one range, and one of them then
        // misses its replay, so ours gets a range of its own if the user may read that.
        let own_end = [key, &[0, 0], &fastrand::u64(..).to_be_bytes()].concat();
        let count = GetOptions::new().with_range(own_end.clone()).with_count_only();
        let is_allowed = self.link.get(key, count, &limits).await.is_ok();
        self.link.watch(key.to_vec(), if is_allowed { options.with_range(own_end) } else { options }, usize::MAX).await
    }

    fn has_reached_value(&self) -> bool {
        matches!((self.current, self.last), (Some(wanted), Some((_, revision))) if revision >= wanted)
    }

    async fn next(&self, stream: &mut WatchStream) -> Result<Option<WatchResponse>> {
        let message = match (self.current, self.server) {
            (None, WatchServer::Recent) => match timeout(PROGRESS_INTERVAL, stream.message()).await {
                Ok(message) => message,
                Err(_) => return stream.request_progress().await.map(|()| None).map_err(describe),
            },
            (None, WatchServer::Proxy) if self.last.is_none() => {
                timeout(PROXY_TIMEOUT, stream.message()).await.map_err(|_| {
                    let message = "no earlier value has come, and etcd's gRPC proxy cannot tell whether there is one";
                    Error::new(ErrorKind::NotFound, message)
                        .with_remedy("check the key, or ask a member of the cluster")
                })?
            }
            _ => stream.message().await,
        };
        message.map_err(describe)?.ok_or_else(|| unreachable("etcd closed the watch")).map(Some)
    }

    fn record(&mut self, response: &WatchResponse) -> Result<()> {
        let events = response.events().iter().filter_map(|event| Some((event.event_type(), event.kv()?)));
        for (kind, pair) in events.filter(|(_, pair)| pair.key() == self.key.as_bytes()) {
            self.last = Some((kind, pair.mod_revision()));
            if kind == EventType::Put {
                self.versions.push_front(entry(pair)?);
                self.versions.truncate(self.limit);
            }
        }
        Ok(())
    }

    /// Starts over with the value that the key had at `oldest`.
    async fn skip_to(&mut self, oldest: i64) -> Result<i64> {
        let then = GetOptions::new().with_revision(oldest);
        let value = self.link.get(self.key.as_bytes(), then, &Limits::default()).await?.take_kvs().pop();
        self.last = value.as_ref().map(|pair| (EventType::Put, pair.mod_revision()));
        self.versions = value.iter().map(entry).collect::<Result<_>>()?;
        Ok(oldest + 1)
    }
}
