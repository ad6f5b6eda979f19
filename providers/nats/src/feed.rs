//! A consumer's records, given out only at points where no atomic batch is half seen.

use std::collections::BTreeMap;
use std::time::Duration;

use async_nats::Message;
use futures_util::FutureExt;
use keystrata_core::Result;
use keystrata_core::provider::{Listing, Query, Revision, Selector};
use tokio::time::{Instant, sleep_until};

use crate::batches::{BatchBuffer, Completeness, End, Part, Record};
use crate::bucket::{Bucket, Stream};
use crate::consumer::{Consumer, Start};

const MOST_AT_ONCE: usize = 1024;
/// How long the rest of a batch is given to arrive, before the server is asked where it ends.
const GRACE: Duration = Duration::from_millis(20);
/// How long a pause between batches is waited for.
const LONGEST_BUFFERING: Duration = Duration::from_secs(1);

pub(crate) struct Feed<'a> {
    pub(crate) consumer: Consumer<'a>,
    query: &'a Query,
    /// The bucket to which batches are written.
    origin: Bucket<'a>,
    marks: Marks,
    keeps_history: bool,
    buffer: BatchBuffer,
    buffered_since: Instant,
    boundary: Option<Boundary>,
    released_up_to: u64,
}

/// What to make of the marks of batches.
#[derive(Clone, Copy, PartialEq)]
enum Marks {
    /// The marks do not matter, since one key cannot be torn.
    Ignore,
    Follow,
    /// A mirror has taken the marks off, so any message may belong to a batch.
    Missing,
}

/// Where the batches end, and the cursor at the time that this was asked for.
#[derive(Clone, Copy)]
struct Boundary {
    end: End,
    cursor: u64,
}

/// The newest record of each key that the server sent. That of a key outside the query has no value.
#[derive(Default)]
pub(crate) struct Contents {
    pub(crate) records: BTreeMap<String, Record>,
    /// The highest sequence among the records.
    pub(crate) last: u64,
}

impl Contents {
    pub(crate) fn listing(&self, query: &Query) -> Result<Listing> {
        let mut listing = Listing::new(Revision(self.last));
        self.records.values().filter_map(Record::entry).try_for_each(|entry| listing.push(entry, &query.limits))?;
        Ok(listing)
    }
}

impl<'a> Feed<'a> {
    pub(crate) async fn open(
        stream: &Stream<'a>,
        origin: Option<&Stream<'a>>,
        query: &'a Query,
        start: Start,
        idle_heartbeat: Duration,
    ) -> Result<Self> {
        let origin = origin.filter(|origin| origin.info.config.allow_atomic);
        let marks = match (&query.selector, origin) {
            (Selector::Key(_), _) => Marks::Ignore,
            (_, None) => Marks::Follow,
            (_, Some(_)) => Marks::Missing,
        };
        Ok(Self {
            consumer: Consumer::open(stream, &stream.filter(&query.selector)?, start, idle_heartbeat).await?,
            query,
            origin: origin.unwrap_or(stream).bucket.clone(),
            marks,
            keeps_history: [stream].into_iter().chain(origin).all(|stream| stream.info.config.keeps_history()),
            buffer: BatchBuffer::default(),
            buffered_since: Instant::now(),
            boundary: None,
            released_up_to: 0,
        })
    }

    /// Every record up to this sequence has been given out.
    pub(crate) fn position(&self) -> u64 {
        if self.buffer.len() == 0 { self.consumer.reached } else { self.released_up_to }
    }

    /// Waits until there is something for [`advance`](Self::advance) to do. Cancelling it loses no message.
    pub(crate) async fn wait(&mut self) -> Result<Option<Message>> {
        let must_ask = self.buffer.len() > 0 && self.boundary.is_none() && self.consumer.is_drained;
        tokio::select! {
            biased;
            message = self.consumer.receive() => message.map(Some),
            () = sleep_until(self.buffered_since + GRACE), if must_ask => Ok(None),
        }
    }

    /// Takes in `first` and whatever else has arrived, so that a burst costs one snapshot.
    pub(crate) async fn advance(&mut self, first: Option<Message>) -> Result<Vec<Record>> {
        let mut next = first;
        let mut room = MOST_AT_ONCE;
        while let Some(message) = next.take() {
            let before = self.consumer.cursor;
            if let Some(record) = self.consumer.interpret(message).await? {
                self.add_to_buffer(record, before);
            }
            room -= 1;
            if room > 0 {
                next = self.consumer.receive().now_or_never().transpose()?;
            }
        }
        let Some(end) = self.safe_end().await? else {
            // Each key may be held twice: as it was, and as a batch has left it.
            self.query.limits.check_bytes(self.buffer.bytes / 2)?;
            return self.query.limits.check_values(self.buffer.len() / 2).map(|()| Vec::new());
        };
        self.boundary = None;
        self.buffered_since = Instant::now();
        self.released_up_to = end;
        Ok(self.buffer.release_up_to(end))
    }

    fn add_to_buffer(&mut self, mut record: Record, previous: u64) {
        if self.buffer.len() == 0 {
            self.buffered_since = Instant::now();
        }
        match self.marks {
            Marks::Ignore => record.part = Part::Alone,
            Marks::Missing => record.part = Part::Unknown,
            Marks::Follow => {}
        }
        if !self.query.selector.matches(&record.key) {
            record.value = None;
        }
        let may_have_skipped = !self.keeps_history && record.sequence.checked_sub(1) != Some(previous);
        self.buffer.push(record, may_have_skipped);
    }

    /// The sequence up to which the buffered records can be given out.
    async fn safe_end(&mut self) -> Result<Option<u64>> {
        let Consumer { cursor, is_drained, reached, .. } = self.consumer;
        match self.buffer.completeness() {
            Completeness::Plain => return Ok(Some(reached)),
            Completeness::Whole if is_drained => return Ok(Some(reached)),
            _ => {}
        }
        if self.boundary.is_none() && is_drained && self.buffered_since.elapsed() >= GRACE {
            self.boundary = Some(Boundary { end: self.origin.end_of_batches(cursor).await?, cursor });
        }
        let Some(boundary) = self.boundary else { return Ok(None) };
        if reached < boundary.end.sequence {
            return Ok(None);
        }
        self.boundary = None;
        if cursor == boundary.cursor {
            return Ok(Some(reached));
        }
        // What has come since the boundary was asked for may have replaced a part of a batch before that was sent.
        let is_overdue = self.keeps_history && self.buffered_since.elapsed() >= LONGEST_BUFFERING;
        if is_overdue { Ok(self.buffer.whole_up_to(boundary.end, boundary.cursor)) } else { Ok(None) }
    }

    /// Gives `take` each record that the bucket held when the feed was opened, and perhaps some later ones.
    pub(crate) async fn catch_up(&mut self, mut take: impl FnMut(Record) -> Result<()>) -> Result<()> {
        let mut end = None;
        loop {
            if self.consumer.has_caught_up() && self.position() >= *end.get_or_insert(self.consumer.reached) {
                return Ok(());
            }
            let message = self.wait().await?;
            self.advance(message).await?.into_iter().try_for_each(&mut take)?;
        }
    }

    pub(crate) async fn contents(&mut self) -> Result<Contents> {
        let mut contents = Contents::default();
        let mut bytes = 0;
        let mut values = 0;
        let limits = self.query.limits;
        self.catch_up(|record| {
            if let Some(value) = &record.value {
                bytes += value.len();
                values += 1;
            }
            contents.last = record.sequence;
            let replaced = contents.records.insert(record.key.clone(), record);
            if let Some(value) = replaced.and_then(|old| old.value) {
                bytes -= value.len();
                values -= 1;
            }
            limits.check_bytes(bytes).and(limits.check_values(values))
        })
        .await?;
        Ok(contents)
    }
}
