//! An ordered push consumer that fails on a gap where others would resume.

use std::time::Duration;

use async_nats::{Message, StatusCode, Subscriber};
use futures_util::StreamExt;
use keystrata_core::Result;
use keystrata_io::{odd_reply, transport_error, unreachable};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;
use tokio::time::Instant;

use crate::batches::Record;
use crate::bucket::{Bucket, Stream};
use crate::info::Cluster;

/// How soon the server removes a consumer whose client has gone.
const INACTIVE_THRESHOLD: Duration = Duration::from_secs(3);
/// The server refuses a shorter idle heartbeat.
pub(crate) const SHORTEST_IDLE_HEARTBEAT: Duration = Duration::from_millis(100);

#[derive(Clone, Copy)]
pub(crate) enum Start {
    /// The newest value of each key, then what follows.
    Newest,
    /// Every value that is kept.
    Oldest,
}

pub(crate) struct Consumer<'a> {
    bucket: Bucket<'a>,
    name: String,
    messages: Subscriber,
    delivered: u64,
    /// The messages that the consumer had to send at the start, or `None` once they are sent.
    backlog: Option<Backlog>,
    /// The stream's sequence at the last message.
    pub(crate) cursor: u64,
    /// Every message that matches has been sent, up to this sequence.
    pub(crate) reached: u64,
    /// Whether the consumer had nothing more to send when it was last heard from.
    pub(crate) is_drained: bool,
    pub(crate) heard: Instant,
}

#[derive(Clone, Copy)]
struct Backlog {
    messages: u64,
    /// The leader's last sequence before the consumer was made.
    end: u64,
    /// A follower may lack messages, and so count too few.
    is_on_leader: bool,
}

#[derive(Deserialize)]
struct Created {
    num_pending: u64,
    delivered: Delivered,
    #[serde(default)]
    cluster: Cluster,
}

#[derive(Deserialize)]
struct Delivered {
    consumer_seq: u64,
}

impl<'a> Consumer<'a> {
    /// Creates the consumer. At each `idle_heartbeat` the server says how far it has looked.
    pub(crate) async fn open(
        stream: &Stream<'a>,
        filter: &str,
        start: Start,
        idle_heartbeat: Duration,
    ) -> Result<Self> {
        let Stream { bucket, info } = stream;
        let inbox = bucket.link.client.new_inbox();
        let name = format!("keystrata-{}", inbox.rsplit('.').next().unwrap_or_default());
        let messages = bucket.link.client.subscribe(inbox.clone()).await.map_err(transport_error)?;
        let config = json!({
            "name": name, "deliver_subject": inbox, "filter_subject": filter,
            "deliver_policy": match start { Start::Newest => "last_per_subject", Start::Oldest => "all" },
            "ack_policy": "none", "max_deliver": 1, "flow_control": true, "mem_storage": true, "num_replicas": 1,
            "idle_heartbeat": idle_heartbeat.as_nanos() as u64,
            "inactive_threshold": INACTIVE_THRESHOLD.as_nanos() as u64,
        });
        let body = json!({ "stream_name": format!("KV_{}", bucket.name), "config": config });
        let created: Created = bucket.call("CONSUMER.CREATE", &format!(".{name}.{filter}"), body).await??;
        let backlog = Backlog {
            // Delivery may already have begun.
            messages: created.num_pending.saturating_add(created.delivered.consumer_seq),
            end: info.state.last_seq,
            is_on_leader: info.config.num_replicas <= 1 || created.cluster.leader == info.cluster.leader,
        };
        let mut consumer = Self {
            bucket: bucket.clone(),
            name,
            messages,
            delivered: 0,
            backlog: Some(backlog),
            cursor: 0,
            reached: 0,
            is_drained: backlog.messages == 0,
            heard: Instant::now(),
        };
        consumer.count_off_backlog();
        Ok(consumer)
    }

    /// Whether the consumer has sent all that the bucket held when it was made.
    pub(crate) fn has_caught_up(&self) -> bool {
        self.backlog.is_none()
    }

    fn count_off_backlog(&mut self) {
        let Some(backlog) = self.backlog else { return };
        let is_sent = self.is_drained
            && self.delivered >= backlog.messages
            && (backlog.is_on_leader || self.reached >= backlog.end);
        if is_sent {
            self.backlog = None;
            self.reached = self.reached.max(backlog.end);
        }
    }

    /// Waits for the next message. Cancelling the wait loses no message.
    pub(crate) async fn receive(&mut self) -> Result<Message> {
        tokio::select! {
            message = self.messages.next() => message.ok_or_else(|| unreachable("the subscription ended")),
            error = self.bucket.link.failure() => Err(error),
        }
    }

    /// Returns the record in `message`, or `None` for a heartbeat or flow control.
    pub(crate) async fn interpret(&mut self, message: Message) -> Result<Option<Record>> {
        self.heard = Instant::now();
        let header = |name: &str| Some(message.headers.as_ref()?.get(name)?.as_str().to_owned());
        let number = |name| header(name).and_then(|text| text.parse().ok());
        match message.status {
            None | Some(StatusCode::OK) => {}
            Some(StatusCode::IDLE_HEARTBEAT) => {
                match message.reply.as_ref().map(ToString::to_string).or(header("Nats-Consumer-Stalled")) {
                    Some(subject) => {
                        self.bucket.link.client.publish(subject, "".into()).await.map_err(transport_error)?
                    }
                    None => self.note_heartbeat(number("Nats-Last-Consumer"), number("Nats-Last-Stream"))?,
                }
                return Ok(None);
            }
            Some(status) => {
                let description = message.description.unwrap_or_default();
                return Err(unreachable(format!("NATS ended the watch: {status} {description}")));
            }
        }
        let numbers = message.reply.as_deref().and_then(sequences);
        let [cursor, sequence, _, pending] = numbers.ok_or_else(|| odd_reply("a message has no sequence numbers"))?;
        self.delivered += 1;
        self.expect_sequence(sequence)?;
        self.cursor = cursor;
        self.reached = self.reached.max(cursor);
        self.is_drained = pending == 0;
        self.count_off_backlog();
        let key = message.subject.splitn(3, '.').nth(2).ok_or_else(|| odd_reply("a message has no key"))?;
        Ok(Some(Record::new(cursor, key, message.payload.clone(), header)))
    }

    fn note_heartbeat(&mut self, sent: Option<u64>, looked_at: Option<u64>) -> Result<()> {
        self.expect_sequence(sent.unwrap_or(self.delivered))?;
        self.reached = self.reached.max(looked_at.unwrap_or_default());
        self.is_drained = true;
        if self.backlog.is_some_and(|backlog| self.reached >= backlog.end) {
            self.backlog = None;
        }
        Ok(())
    }

    fn expect_sequence(&self, sequence: u64) -> Result<()> {
        if sequence == self.delivered { Ok(()) } else { Err(unreachable("a message from NATS was lost")) }
    }

    /// Frees the consumer at once. If that is not allowed, the server does so soon anyway.
    pub(crate) async fn close(self) {
        let outcome = self.bucket.call::<IgnoredAny>("CONSUMER.DELETE", &format!(".{}", self.name), json!(null)).await;
        if let Err(error) = outcome.and_then(|outcome| Ok(outcome?)) {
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
