//! An ordered push consumer that fails on a gap where others would resume.

use std::collections::BTreeMap;
use std::time::Duration;

use async_nats::{Message, StatusCode, Subscriber};
use futures_util::StreamExt;
use keystrata_core::Result;
use keystrata_core::provider::{Entry, KeyChange, Listing, Query, Revision};
use keystrata_io::{odd_reply, transport_error, unreachable};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::bucket::{Bucket, NO_STREAM, is_removal};
use crate::link::Refusal;

/// How soon the server removes a consumer whose client has gone.
const ABANDONED: Duration = Duration::from_secs(3);
/// The server refuses anything shorter.
const SHORTEST_HEARTBEAT: Duration = Duration::from_millis(100);

pub(crate) enum Start {
    /// The newest value of each key, then what follows.
    Newest,
    /// Every value that is kept.
    Oldest,
}

pub(crate) enum Delivery {
    Change(KeyChange),
    /// The consumer is alive and has sent all that it has.
    Idle,
    /// A key that the query does not select, or flow control.
    Other,
}

pub(crate) struct Consumer<'a> {
    bucket: Bucket<'a>,
    query: &'a Query,
    name: String,
    messages: Subscriber,
    delivered: u64,
    has_backlog: bool,
    /// The stream's sequence at the last message.
    pub(crate) cursor: u64,
}

#[derive(Deserialize)]
struct Created {
    num_pending: u64,
    delivered: Delivered,
}

#[derive(Deserialize)]
struct Delivered {
    consumer_seq: u64,
}

impl<'a> Consumer<'a> {
    /// `None` if the bucket does not exist.
    pub(crate) async fn open(bucket: Bucket<'a>, query: &'a Query, start: Start) -> Result<Option<Self>> {
        let filter = bucket.filter(&query.selector)?;
        let inbox = bucket.link.client.new_inbox();
        let name = format!("keystrata-{}", inbox.rsplit('.').next().unwrap_or_default());
        let messages = bucket.link.client.subscribe(inbox.clone()).await.map_err(transport_error)?;
        let config = json!({
            "name": name, "deliver_subject": inbox, "filter_subject": filter,
            "deliver_policy": match start { Start::Newest => "last_per_subject", Start::Oldest => "all" },
            "ack_policy": "none", "max_deliver": 1, "flow_control": true, "mem_storage": true, "num_replicas": 1,
            "idle_heartbeat": (query.heartbeat / 2).max(SHORTEST_HEARTBEAT).as_nanos() as u64,
            "inactive_threshold": ABANDONED.as_nanos() as u64,
        });
        let body = json!({ "stream_name": format!("KV_{}", bucket.name), "config": config });
        let has_backlog = match bucket
            .link
            .call::<Created>(&format!("CONSUMER.CREATE.KV_{}.{name}.{filter}", bucket.name), body)
            .await?
        {
            // Delivery may already have begun.
            Ok(created) => created.num_pending + created.delivered.consumer_seq > 0,
            Err(Refusal { err_code: NO_STREAM, .. }) => return Ok(None),
            Err(refusal) => return Err(refusal.into()),
        };
        Ok(Some(Self { bucket, query, name, messages, delivered: 0, has_backlog, cursor: 0 }))
    }

    /// Cancelling this loses no message.
    pub(crate) async fn receive(&mut self) -> Result<Message> {
        tokio::select! {
            message = self.messages.next() => message.ok_or_else(|| unreachable("the subscription ended")),
            error = self.bucket.link.failure() => Err(error),
        }
    }

    pub(crate) async fn interpret(&mut self, message: Message) -> Result<Delivery> {
        let header = |name: &str| Some(message.headers.as_ref()?.get(name)?.as_str().to_owned());
        match message.status {
            None | Some(StatusCode::OK) => {}
            Some(StatusCode::IDLE_HEARTBEAT) => {
                if let Some(subject) =
                    message.reply.as_ref().map(ToString::to_string).or(header("Nats-Consumer-Stalled"))
                {
                    self.bucket.link.client.publish(subject, "".into()).await.map_err(transport_error)?;
                    return Ok(Delivery::Other);
                }
                self.expect_sequence(
                    header("Nats-Last-Consumer").and_then(|last| last.parse().ok()).unwrap_or(self.delivered),
                )?;
                self.has_backlog = false;
                return Ok(Delivery::Idle);
            }
            Some(status) => {
                return Err(unreachable(format!(
                    "NATS ended the watch: {status} {}",
                    message.description.unwrap_or_default()
                )));
            }
        }
        let [stream_sequence, sequence, _, pending] = message
            .reply
            .as_deref()
            .and_then(sequences)
            .ok_or_else(|| odd_reply("a message has no sequence numbers"))?;
        self.delivered += 1;
        self.expect_sequence(sequence)?;
        self.cursor = stream_sequence;
        self.has_backlog &= pending > 0;
        let key = message.subject.strip_prefix(&self.bucket.subject("")).filter(|key| self.query.selector.matches(key));
        Ok(match key {
            None => Delivery::Other,
            Some(key) if is_removal(header) => Delivery::Change(KeyChange::Delete(key.to_owned())),
            Some(key) => {
                Delivery::Change(KeyChange::Put(Entry::new(key, message.payload.clone(), Revision(stream_sequence))))
            }
        })
    }

    fn expect_sequence(&self, sequence: u64) -> Result<()> {
        if sequence == self.delivered { Ok(()) } else { Err(unreachable("a message from NATS was lost")) }
    }

    /// `None` once the consumer has caught up with the stream.
    pub(crate) async fn next_of_backlog(&mut self) -> Result<Option<KeyChange>> {
        while self.has_backlog {
            let message = self.receive().await?;
            if let Delivery::Change(change) = self.interpret(message).await? {
                return Ok(Some(change));
            }
        }
        Ok(None)
    }

    pub(crate) async fn listing(&mut self) -> Result<Listing> {
        let (mut entries, mut bytes) = (BTreeMap::new(), 0);
        while let Some(change) = self.next_of_backlog().await? {
            let replaced = match change {
                KeyChange::Put(entry) => {
                    bytes += entry.value.len();
                    entries.insert(entry.key.clone(), entry)
                }
                KeyChange::Delete(key) => entries.remove(&key),
            };
            bytes -= replaced.map_or(0, |entry| entry.value.len());
            self.query.limits.check_bytes(bytes)?;
            self.query.limits.check_values(entries.len())?;
        }
        let mut listing = Listing::new(Revision(self.cursor));
        entries.into_values().try_for_each(|entry| listing.push(entry, &self.query.limits))?;
        Ok(listing)
    }

    /// Frees the consumer at once. If that is not allowed, the server does so soon anyway.
    pub(crate) async fn close(self) {
        let operation = format!("CONSUMER.DELETE.KV_{}.{}", self.bucket.name, self.name);
        if let Err(error) =
            self.bucket.link.call::<IgnoredAny>(&operation, json!(null)).await.and_then(|outcome| Ok(outcome?))
        {
            tracing::debug!(%error, "a NATS consumer is left to expire");
        }
    }
}

/// The stream's sequence, the consumer's, the time and the count still pending, from either form
/// of `$JS.ACK` subject.
fn sequences(subject: &str) -> Option<[u64; 4]> {
    let tokens: Vec<&str> = subject.split('.').collect();
    let first = if tokens.len() == 9 { 5 } else { 7 };
    tokens.get(first..first + 4)?.iter().map(|token| token.parse().ok()).collect::<Option<Vec<u64>>>()?.try_into().ok()
}
