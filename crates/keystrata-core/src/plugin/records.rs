//! Where a store keeps a fleet's records, and records that go when their writer does.

use std::sync::Arc;
use std::time::Duration;

use super::provider::{Bytes, RemoteProvider, Revision};

/// Where the records lie in a store that has only one space of keys. It is part of the stored format.
pub const RECORDS_PREFIX: &str = "keystrata-fleet/";
/// How long a record outlives its writer.
pub const RECORD_LIFETIME: Duration = Duration::from_secs(75);

/// The part of a store that is set aside for a fleet's records.
#[derive(Clone)]
pub struct RecordSpace {
    /// A provider of its own. Without one, the records lie beneath [`RECORDS_PREFIX`].
    pub apart: Option<Arc<dyn RemoteProvider>>,
    /// What parts the levels of a record's key.
    pub separator: char,
    /// The heartbeat of a watch that every instance keeps open, and so must cost next to nothing.
    pub quiet_heartbeat: Duration,
    /// Whether `/a` and `a` are one key.
    pub drops_leading_slash: bool,
}

/// A record that expires unless it is renewed.
#[derive(Clone, Debug)]
pub struct Held {
    /// Its key.
    pub key: String,
    /// Its bytes.
    pub value: Bytes,
    /// The revision at which it was written.
    pub revision: Revision,
    /// How long it lasts from its last renewal.
    pub lifetime: Duration,
    /// The lease or session that it is tied to, if the store has such.
    pub lease: Option<String>,
}

impl Held {
    /// One that is still to be written, and should last this long.
    pub fn new(key: String, value: Bytes, lifetime: Duration) -> Self {
        Self { key, value, revision: Revision(0), lifetime, lease: None }
    }
}

/// What became of a record that was to be renewed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewal {
    /// It lasts another lifetime.
    Kept,
    /// It has expired, and must be written again.
    Lost,
}

impl std::fmt::Debug for RecordSpace {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_struct("RecordSpace").finish_non_exhaustive()
    }
}
