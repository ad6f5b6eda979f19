//! Reading a key, a tree or a key's history once.

use base64::Engine;
use keystrata_core::Result;
use keystrata_core::provider::{Entry, Listing, Query, Selector};
use keystrata_io::odd_reply;
use serde::Deserialize;
use serde_json::json;

use crate::batches::Record;
use crate::bucket::{Bucket, Stream, pattern};
use crate::consumer::{SHORTEST_IDLE_HEARTBEAT, Start};
use crate::feed::{Contents, Feed};
use crate::info::{NO_MESSAGE, NO_STREAM, Refusal};
use crate::mirror::AskOrigin;

#[derive(Deserialize)]
struct MessageReply {
    message: StoredMessage,
}

#[derive(Deserialize)]
struct StoredMessage {
    seq: u64,
    #[serde(default)]
    data: String,
    #[serde(default)]
    hdrs: String,
}

impl Bucket<'_> {
    pub(crate) async fn fetch(&self, query: &Query) -> Result<Listing> {
        pattern(&query.selector)?;
        let is_tree = matches!(query.selector, Selector::Prefix(_));
        let stream = if is_tree { self.open().await? } else { self.open_for_one_key().await? };
        let Some(mut stream) = stream else { return Ok(Listing::default()) };
        let status = stream.mirror_status(query.heartbeat, AskOrigin::Yes).await?;
        let listing = stream.contents(status.origin.as_ref(), query).await?.listing(query)?;
        Ok(match status.doubt {
            Some(doubt) => listing.with_doubt(doubt),
            None => listing,
        })
    }

    /// Reads from the bucket that takes the writes, which for a mirror is its origin.
    pub(crate) async fn fetch_for_writing(&self, query: &Query) -> Result<Listing> {
        pattern(&query.selector)?;
        let Some(stream) = self.open().await? else { return Ok(Listing::default()) };
        stream.written_at().await?.contents(None, query).await?.listing(query)
    }

    /// The values that the bucket keeps for `key`, oldest first.
    pub(crate) async fn versions(&self, key: &str) -> Result<Vec<Entry>> {
        let query = Query::new(Selector::Key(key.to_owned()));
        let mut versions = Vec::new();
        pattern(&query.selector)?;
        let Some(mut stream) = self.open().await? else { return Ok(versions) };
        if let Some(doubt) = stream.mirror_status(query.heartbeat, AskOrigin::Yes).await?.doubt {
            tracing::warn!("the history of {key} may lack its newest values: {doubt}");
        }
        let mut feed = Feed::open(&stream, None, &query, Start::Oldest, SHORTEST_IDLE_HEARTBEAT).await?;
        feed.catch_up(|record| {
            versions.extend(record.entry());
            Ok(())
        })
        .await?;
        feed.consumer.close().await;
        Ok(versions)
    }
}

impl<'a> Stream<'a> {
    pub(crate) async fn contents(&self, origin: Option<&Stream<'a>>, query: &Query) -> Result<Contents> {
        // In base64 a value can pass `max_payload`, and for that a leaf node drops its link to the hub.
        if let Selector::Key(key) = &query.selector
            && self.is_near()
        {
            let record = self.ask_leader(key, &self.filter(&query.selector)?).await?;
            let last = record.as_ref().filter(|record| record.value.is_some()).map_or(0, |record| record.sequence);
            return Ok(Contents { records: record.map(|record| (key.clone(), record)).into_iter().collect(), last });
        }
        let mut feed = Feed::open(self, origin, query, Start::Newest, SHORTEST_IDLE_HEARTBEAT).await?;
        let contents = feed.contents().await?;
        feed.consumer.close().await;
        Ok(contents)
    }

    /// Reads one key from the leader, since a direct get may come from a replica that lags, or from a mirror.
    async fn ask_leader(&self, key: &str, subject: &str) -> Result<Option<Record>> {
        let stored =
            match self.bucket.call::<MessageReply>("STREAM.MSG.GET", "", json!({ "last_by_subj": subject })).await? {
                Ok(found) => found.message,
                Err(Refusal { err_code: NO_MESSAGE | NO_STREAM, .. }) => return Ok(None),
                Err(refusal) => return Err(refusal.into()),
            };
        let unpack = |text: &str| {
            let bytes = base64::engine::general_purpose::STANDARD.decode(text);
            bytes.map_err(|_| odd_reply("a stored message is not base64"))
        };
        let headers = String::from_utf8_lossy(&unpack(&stored.hdrs)?).into_owned();
        let header = |name: &str| {
            headers.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().to_owned()))
        };
        Ok(Some(Record::new(stored.seq, key, unpack(&stored.data)?.into(), header)))
    }
}
