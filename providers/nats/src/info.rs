//! What JetStream says of a stream, and how it refuses.

use std::time::Duration;

use async_nats::Message;
use keystrata_core::{Error, Result};
use keystrata_io::{odd_reply, too_large, unreachable};
use serde::Deserialize;
use serde::de::DeserializeOwned;

pub(crate) const NO_MESSAGE: u32 = 10037;
pub(crate) const NO_STREAM: u32 = 10059;
const TOO_MANY_CONSUMERS: u32 = 10026;

/// A refusal from JetStream.
#[derive(Deserialize)]
pub(crate) struct Refusal {
    #[serde(default)]
    code: u16,
    #[serde(default)]
    pub(crate) err_code: u32,
    #[serde(default)]
    description: String,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let message = format!("{} (JetStream error {})", refusal.description, refusal.err_code);
        match refusal {
            Refusal { err_code: 10054 | 10077 | 10002 | 10199, .. } => too_large(message),
            Refusal { err_code: TOO_MANY_CONSUMERS, .. } => odd_reply(message).with_remedy(
                "each watch takes one: raise `max_consumers` of the bucket's stream or of the account, or the \
                 server's `default_max_consumers`, which is 1,000 from NATS 2.15",
            ),
            Refusal { code: 503, .. } => {
                unreachable(message).with_remedy("check that JetStream runs, on most of a cluster's servers")
            }
            _ => odd_reply(message),
        }
    }
}

pub(crate) fn decode<T: DeserializeOwned>(reply: &Message) -> Result<Result<T, Refusal>> {
    #[derive(Deserialize)]
    struct Envelope {
        error: Option<Refusal>,
    }
    let garbled = |_| odd_reply("JetStream's reply is not the JSON that was expected");
    match serde_json::from_slice::<Envelope>(&reply.payload).map_err(garbled)?.error {
        Some(refusal) => Ok(Err(refusal)),
        None => serde_json::from_slice(&reply.payload).map(Ok).map_err(garbled),
    }
}

#[derive(Clone, Default, Deserialize)]
pub(crate) struct StreamInfo {
    pub(crate) created: String,
    pub(crate) config: StreamConfig,
    pub(crate) state: StreamState,
    #[serde(default)]
    pub(crate) cluster: Cluster,
    pub(crate) domain: Option<String>,
    mirror: Option<Upstream>,
    #[serde(default)]
    sources: Vec<Upstream>,
    /// How many subjects match the filter that was asked about.
    #[serde(default)]
    pub(crate) total: usize,
}

impl StreamInfo {
    /// The streams that this one copies from.
    pub(crate) fn upstreams(&self) -> impl Iterator<Item = &Upstream> {
        self.mirror.iter().chain(&self.sources)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct StreamConfig {
    /// The longest that a message is kept, in nanoseconds, or 0 for no limit.
    pub(crate) max_age: u64,
    max_msgs_per_subject: i64,
    pub(crate) num_replicas: u8,
    pub(crate) deny_delete: bool,
    pub(crate) allow_atomic: bool,
    pub(crate) mirror: Option<Origin>,
}

impl StreamConfig {
    pub(crate) fn keeps_history(&self) -> bool {
        self.max_msgs_per_subject != 1
    }
}

#[derive(Clone, Copy, Default, Deserialize)]
pub(crate) struct StreamState {
    messages: u64,
    pub(crate) last_seq: u64,
}

impl StreamState {
    /// How many messages have ever been replaced, purged, erased or have expired.
    pub(crate) fn removed(self) -> u64 {
        self.last_seq.saturating_sub(self.messages)
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Cluster {
    pub(crate) name: String,
    pub(crate) leader: String,
    /// The followers.
    replicas: Vec<Follower>,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Follower {
    offline: bool,
    /// Nanoseconds since the leader heard from this follower.
    active: u64,
}

impl Cluster {
    /// A leader that is cut off goes on answering for ten seconds, and the others elect a new one after four.
    pub(crate) fn check_leader(&self) -> Result<()> {
        const LONGEST_SILENCE: Duration = Duration::from_secs(3);
        let is_heard =
            |follower: &&Follower| !follower.offline && Duration::from_nanos(follower.active) <= LONGEST_SILENCE;
        let followers = self.replicas.len();
        let heard = self.replicas.iter().filter(is_heard).count();
        let message = if followers > 0 && self.leader.is_empty() {
            "the bucket has no leader"
        } else if 2 * heard < followers {
            "the bucket's leader has lost touch with the majority"
        } else {
            return Ok(());
        };
        Err(unreachable(message).with_remedy("check that most of the cluster's servers run, and reach each other"))
    }
}

/// The stream that a mirror is set up to copy.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Origin {
    pub(crate) name: String,
    pub(crate) external: External,
    filter_subject: String,
    subject_transforms: Vec<Transform>,
}

impl Origin {
    /// Whether the mirror takes every message, so that both end at one sequence number.
    pub(crate) fn is_copied_whole(&self) -> bool {
        let filters = self.subject_transforms.iter().map(|transform| &transform.src).chain([&self.filter_subject]);
        filters.map(|filter| filter.splitn(3, '.').last()).all(|keys| matches!(keys, Some("" | ">")))
    }
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct External {
    pub(crate) api: String,
}

#[derive(Clone, Default, Deserialize)]
#[serde(default)]
struct Transform {
    src: String,
}

/// How the copying of another stream is going.
#[derive(Clone, Default, Deserialize)]
#[serde(default)]
pub(crate) struct Upstream {
    pub(crate) name: String,
    /// How many messages were still to come when the last one came.
    pub(crate) lag: u64,
    active: i64,
}

impl Upstream {
    /// The time since the other stream was last heard from, or `None` if it never was.
    pub(crate) fn silence(&self) -> Option<Duration> {
        u64::try_from(self.active).ok().map(Duration::from_nanos)
    }
}
