//! A roll-out's record, as it is stored. It holds what the command currently asks of the fleet.

use std::collections::BTreeMap;
use std::fmt;
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use keystrata_core::provider::Entry;
use serde::{Deserialize, Serialize};

use super::record::Version;

/// No record keeps a fleet on a candidate for longer without a sign of life.
pub(crate) const LONGEST_DEADLINE: Duration = Duration::from_secs(600);

/// Tells one roll-out from another. It has 48 bits, so that any reader of JSON keeps it.
#[derive(Clone, Copy, Debug, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct RolloutId(u64);

impl RolloutId {
    pub(crate) fn new() -> Self {
        Self(unique_number() >> 16)
    }
}

impl fmt::Display for RolloutId {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{:012x}", self.0)
    }
}

/// A random number. It is seeded by the system, since containers that start alike must not agree.
pub(crate) fn unique_number() -> u64 {
    std::hash::BuildHasher::hash_one(&std::hash::RandomState::new(), SystemTime::now())
}

#[derive(Clone, Copy, Debug, PartialEq, Serialize, Deserialize)]
#[serde(rename_all = "snake_case")]
pub(crate) enum Phase {
    Asking,
    Widening,
    /// The document is being written, which can no longer be called off.
    Storing,
}

/// The set of instances that take the candidate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Reach {
    /// An instance is included only if it has each of these labels.
    pub(crate) labels: BTreeMap<String, String>,
    /// An instance is included only if its [`rank`] is at most this.
    pub(crate) last_rank: u64,
}

impl Reach {
    pub(crate) fn includes(&self, id: &str, labels: &BTreeMap<String, String>) -> bool {
        self.labels.iter().all(|(name, value)| labels.get(name) == Some(value)) && rank(id) <= self.last_rank
    }
}

/// An instance's place in every roll-out. It is part of the stored format: FNV-1a, stirred so that
/// ids which differ only in a last digit do not stay in order, and cut to 53 bits.
pub(crate) fn rank(id: &str) -> u64 {
    let hash = id
        .bytes()
        .fold(0xcbf2_9ce4_8422_2325, |hash: u64, byte| (hash ^ u64::from(byte)).wrapping_mul(0x100_0000_01b3));
    (hash ^ (hash >> 32)).wrapping_mul(0x9e37_79b9_7f4a_7c15) >> 11
}

#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Order {
    pub(crate) id: RolloutId,
    /// The stored document that the candidate stands in for.
    pub(crate) replaces: Version,
    pub(crate) phase: Phase,
    pub(crate) reach: Option<Reach>,
    /// The number of the roll call. When it rises, each instance on the candidate confirms that it is still there.
    pub(crate) call: u64,
    /// How long an instance keeps the candidate, by its own clock, after it has seen this record change.
    pub(crate) deadline_ms: u64,
    /// The time of the write by the command's clock, in milliseconds since 1970. It makes each write differ, and
    /// decides nothing.
    pub(crate) written_at_ms: u64,
}

pub(crate) fn now_ms() -> u64 {
    SystemTime::now().duration_since(UNIX_EPOCH).map_or(0, |since| since.as_millis() as u64)
}

impl Order {
    /// Parses an order. Returns `None` if the entry is no order, or is one of a later release.
    pub(crate) fn read(entry: &Entry) -> Option<Self> {
        serde_json::from_slice(&entry.value).ok()
    }

    pub(crate) fn deadline(&self) -> Duration {
        Duration::from_millis(self.deadline_ms).min(LONGEST_DEADLINE)
    }

    /// Whether the command is alive, as far as our clock agrees with its clock. The result is only ever shown.
    pub(crate) fn seems_alive(&self) -> bool {
        now_ms().saturating_sub(self.written_at_ms) <= self.deadline_ms
    }
}
