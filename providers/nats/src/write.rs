//! Writing one key, or several as an atomic batch.

use std::sync::atomic::Ordering;

use async_nats::{HeaderMap, Message, Request, StatusCode};
use futures_util::StreamExt;
use keystrata_core::provider::{Bytes, Condition, ExpiringRecord, Query, Revision, Selector, Transaction};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::{too_large, transport_error, unreachable};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::batches::Record;
use crate::bucket::{Bucket, BucketKind, Stream, check_key};
use crate::feed::Contents;
use crate::info::{Refusal, decode};

const UNKNOWN_SETTING: u32 = 10025;
const NAME_IN_USE: u32 = 10058;
/// The codes for an unexpected sequence. The second is how a replicated stream reports a lost race.
const WRONG_SEQUENCE: [u32; 2] = [10071, 10164];
const EXPECTED_SEQUENCE: &str = "Nats-Expected-Last-Subject-Sequence";
/// Values kept per key in a bucket that we create, so that `history` and `rollback` work.
const HISTORY: u32 = 10;
const USUAL_BATCH: usize = 1000;

#[derive(Deserialize)]
struct Acknowledgement {
    seq: u64,
}

/// What a batch is guarded by.
#[derive(Clone, Copy, PartialEq)]
enum Guard {
    /// The newest sequence of all that the tree's filter matches, which under `/` is more than the tree.
    Filter,
    EachKey,
}

fn takes_no_writes() -> Error {
    unreachable("the bucket takes no writes just now")
}

/// The revision in an acknowledgement, or `None` if a sequence was not the expected one.
fn stored_at(reply: &Message) -> Result<Option<Revision>> {
    match decode::<Acknowledgement>(reply)? {
        Ok(acknowledgement) => Ok(Some(Revision(acknowledgement.seq))),
        Err(refusal) if WRONG_SEQUENCE.contains(&refusal.err_code) => Ok(None),
        Err(refusal) => Err(refusal.into()),
    }
}

fn message(value: Option<&Bytes>, expected: Option<u64>) -> (HeaderMap, Bytes) {
    let mut headers = HeaderMap::new();
    if let Some(sequence) = expected {
        headers.insert(EXPECTED_SEQUENCE, sequence.to_string());
    }
    if value.is_none() {
        headers.insert("KV-Operation", "DEL");
    }
    (headers, value.cloned().unwrap_or_default())
}

impl<'a> Bucket<'a> {
    fn subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name)
    }

    /// Publishes one write, and returns the reply, or `None` if no stream takes the subject.
    async fn publish(&self, key: &str, value: Option<&Bytes>, expected: Option<u64>) -> Result<Option<Message>> {
        let subject = self.subject(key);
        let (headers, payload) = message(value, expected);
        let request = self.link.request(self.api.route(&subject), Request::new().headers(headers).payload(payload));
        self.link.unless_refused(&[subject], request).await
    }

    /// Writes the key, or removes it if `value` is `None`.
    pub(crate) async fn write(&self, key: &str, value: Option<Bytes>, condition: Condition) -> Result<Revision> {
        check_key(key)?;
        let outcome = |reply: Message| stored_at(&reply)?.ok_or_else(|| condition.conflict(key));
        let is_known =
            if self.kind == BucketKind::Values { &self.link.has_plain_bucket } else { &self.link.has_records_bucket };
        // Where anything else listens on the subject, a write to a missing bucket would get no answer at all.
        if condition == Condition::Always
            && is_known.load(Ordering::Relaxed)
            && let Some(reply) = self.publish(key, value.as_ref(), None).await?
        {
            return outcome(reply);
        }
        let found = self.open_for_one_key().await?;
        let is_plain = found.as_ref().is_some_and(|stream| stream.info.config.mirror.is_none());
        is_known.store(is_plain, Ordering::Relaxed);
        let stream = match found {
            Some(stream) => stream.written_at().await?,
            None if !condition.admits(None) => return Err(condition.conflict(key)),
            None if value.is_none() => return Ok(Revision(0)),
            None => self.create().await?,
        };
        let mut expected = None;
        if condition != Condition::Always {
            // To the stream a delete marker is a message like any other, so it is looked at first.
            let last = stream.contents(None, &Query::new(Selector::Key(key.to_owned()))).await?.records.remove(key);
            if !condition.admits(last.as_ref().and_then(Record::entry).map(|entry| entry.revision)) {
                return Err(condition.conflict(key));
            }
            expected = Some(last.map_or(0, |record| record.sequence));
        }
        match stream.bucket.publish(key, value.as_ref(), expected).await? {
            Some(reply) => outcome(reply),
            // A mirror or a missing bucket may have been taken for a plain bucket only because asking
            // about it is not allowed.
            None => self.info().await.and(Err(takes_no_writes())),
        }
    }

    pub(crate) async fn hold(&self, mut record: ExpiringRecord) -> Result<ExpiringRecord> {
        record.lifetime = self.lifetime_of(&record).await?;
        record.revision = self.write(&record.key, Some(record.value.clone()), Condition::Always).await?;
        Ok(record)
    }

    /// Creates the bucket, with the stream settings that make a KV bucket for every NATS client.
    async fn create(&self) -> Result<Stream<'a>> {
        let mut settings = json!({
            "name": format!("KV_{}", self.name), "subjects": [self.subject(">")], "max_msgs_per_subject": HISTORY,
            "retention": "limits", "storage": "file", "discard": "new", "num_replicas": 1,
            "allow_rollup_hdrs": true, "deny_delete": true, "allow_direct": true, "allow_atomic": true,
        });
        if self.kind == BucketKind::Records {
            self.adapt_for_records(&mut settings).await?;
        }
        let mut reply = self.call::<IgnoredAny>("STREAM.CREATE", "", settings.clone()).await?;
        if matches!(reply, Err(Refusal { err_code: UNKNOWN_SETTING, .. })) {
            if let Some(settings) = settings.as_object_mut() {
                settings.remove("allow_atomic");
            }
            reply = self.call("STREAM.CREATE", "", settings).await?;
        }
        let is_ours = reply.is_ok();
        if let Err(refusal) = reply
            && refusal.err_code != NAME_IN_USE
        {
            return Err(refusal.into());
        }
        let stream = self.open().await?.ok_or_else(takes_no_writes)?;
        if is_ours {
            let domain = stream.info.domain.as_ref().map(|domain| format!(" in the JetStream domain `{domain}`"));
            let name = &self.name;
            let domain = domain.unwrap_or_default();
            let how = if self.kind == BucketKind::Values { "with one replica" } else { "for the records of a fleet" };
            tracing::warn!("there was no NATS bucket `{name}`{domain}, so one was made, {how}");
        }
        Ok(stream)
    }

    pub(crate) async fn usual_batch_size(&self) -> Result<usize> {
        if let Some(stream) = self.open().await? {
            stream.written_at().await?.check_takes_batches()?;
        }
        Ok(USUAL_BATCH)
    }

    pub(crate) async fn transact(&self, transaction: &Transaction) -> Result<()> {
        transaction.writes.keys().try_for_each(|key| check_key(key))?;
        for guard in [Guard::Filter, Guard::EachKey] {
            let stream = match self.open().await? {
                Some(stream) => stream.written_at().await?,
                None => self.create().await?,
            };
            stream.check_takes_batches()?;
            let contents = stream.contents(None, &transaction.query).await?;
            transaction.check(contents.listing(&transaction.query)?.entries())?;
            let subjects: Vec<String> = transaction.writes.keys().map(|key| stream.bucket.subject(key)).collect();
            if self.link.unless_refused(&subjects, stream.publish_batch(transaction, &contents, guard)).await?.is_some()
            {
                return Ok(());
            }
        }
        Err(Transaction::conflict())
    }
}

impl Stream<'_> {
    fn check_takes_batches(&self) -> Result<()> {
        if self.info.config.allow_atomic {
            return Ok(());
        }
        let error = Error::new(ErrorKind::Unsupported, "the bucket takes no atomic batches");
        Err(error
            .with_remedy(format!("set `allow_atomic` on the stream KV_{}, on NATS 2.12.1 or later", self.bucket.name)))
    }

    /// Publishes the writes as one batch. Returns `None` if the guard did not hold.
    async fn publish_batch(&self, batch: &Transaction, read: &Contents, guard: Guard) -> Result<Option<Revision>> {
        let Bucket { link, api, .. } = &self.bucket;
        let inbox = link.client.new_inbox();
        let mut replies = link.client.subscribe(inbox.clone()).await.map_err(transport_error)?;
        let id = inbox.rsplit('.').next().unwrap_or_default();
        for (index, (key, value)) in batch.writes.iter().enumerate() {
            let key_sequence = read.records.get(key).map_or(0, |record| record.sequence);
            let guards_all = index == 0 && guard == Guard::Filter;
            let (mut headers, payload) =
                message(value.as_ref(), Some(if guards_all { read.last } else { key_sequence }));
            if guards_all {
                headers.insert("Nats-Expected-Last-Subject-Sequence-Subject", self.filter(&batch.query.selector)?);
            }
            headers.insert("Nats-Batch-Id", id);
            headers.insert("Nats-Batch-Sequence", (index + 1).to_string());
            if index + 1 == batch.writes.len() {
                headers.insert("Nats-Batch-Commit", "1");
            }
            let subject = api.route(&self.bucket.subject(key));
            let sent = link.client.publish_with_reply_and_headers(subject, inbox.clone(), headers, payload).await;
            sent.map_err(|error| match error.kind() {
                async_nats::client::PublishErrorKind::MaxPayloadExceeded => too_large(error.to_string()).at_key(key),
                _ => transport_error(error),
            })?;
        }
        // Each message but the last is answered with nothing, unless it is refused.
        while let Some(reply) = replies.next().await {
            if reply.status == Some(StatusCode::NO_RESPONDERS) {
                break;
            } else if !reply.payload.is_empty() {
                return stored_at(&reply);
            }
        }
        Err(takes_no_writes())
    }
}
