//! Records that go when their writer does. A fleet's reports and roll-outs are made of them.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use super::provider::{Bytes, RemoteProvider, Revision, async_trait};
use crate::Result;

/// Where the records lie unless a store names them itself. It is part of the stored format.
pub const RECORDS_PREFIX: &str = "keystrata-fleet/";
/// Two words of this length fit in a file's name.
const LONGEST_WORD: usize = 100;

/// Keeps records that expire, which lets a store take part in [fleets and roll-outs](RemoteProvider::records).
///
/// Records are read, watched, swapped and deleted as any key is. One that has not been renewed for
/// its lifetime must leave listings and watches. Where the server expires nothing, the provider
/// leaves such records out itself.
#[async_trait]
pub trait RemoteRecords: Send + Sync {
    /// Stores `record` whatever its key holds, and returns it with its revision and a lifetime that it is sure to last.
    ///
    /// A store with leases sets [`lease`](ExpiringRecord::lease), and keeps the one that it is given
    /// while that stands. Such a write need not extend the lease. Any other write starts a new lifetime.
    async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord>;

    /// Makes a record that [`hold`](Self::hold) returned last another lifetime. By default it is written again.
    async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        self.hold(record.clone()).await?;
        Ok(Renewal::Kept)
    }

    /// The key of a record. For an empty [`name`](RecordName::name) it is the prefix of all records
    /// with that kind and subject. By default they lie beneath `keystrata-fleet/`.
    fn key(&self, name: &RecordName<'_>) -> String {
        format!("{RECORDS_PREFIX}{}", name.joined_by('/'))
    }

    /// The provider that reads and writes those keys, if they lie apart from the store's values.
    fn apart(&self) -> Option<Arc<dyn RemoteProvider>> {
        None
    }

    /// The heartbeat of the watch for roll-outs. Every instance keeps one open, so it must cost next to nothing.
    fn quiet_heartbeat(&self) -> Duration {
        Duration::from_secs(300)
    }
}

/// Who writes a record. Keep the kinds apart, so that an instance needs no right to offer a candidate.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum RecordKind {
    /// A record that an instance writes about itself. It holds no value of the configuration.
    Instance,
    /// A record that an operator writes. It is an order, or a candidate that is as secret as its subject.
    Rollout,
}

/// What a record is about, from which a store makes its [key](RemoteRecords::key).
#[derive(Clone, Copy, Debug)]
#[non_exhaustive]
pub struct RecordName<'a> {
    /// Who writes the record.
    pub kind: RecordKind,
    /// The key or tree whose fleet the record belongs to.
    pub subject: &'a str,
    /// The name that tells the record from others of that kind and subject. It has only ASCII letters,
    /// digits, `-`, `_` and `=`.
    pub name: &'a str,
}

impl<'a> RecordName<'a> {
    /// The name of one record, or with an empty `name` of all that have this kind and subject.
    pub fn new(kind: RecordKind, subject: &'a str, name: &'a str) -> Self {
        Self { kind, subject, name }
    }

    /// The kind, the subject and the name as three levels of a key. Each has only the letters that a name has.
    pub fn joined_by(&self, separator: char) -> String {
        let kind = match self.kind {
            RecordKind::Instance => "instances",
            RecordKind::Rollout => "rollouts",
        };
        format!("{kind}{separator}{}{separator}{}", key_word(self.subject), self.name)
    }
}

/// Spells `text` in the letters that every store takes in one level of a key. The spelling is part of the
/// stored format.
pub fn key_word(text: &str) -> String {
    let spelled = |byte: u8| match byte {
        b'a'..=b'z' | b'A'..=b'Z' | b'0'..=b'9' | b'-' | b'_' => char::from(byte).to_string(),
        _ => format!("={byte:02x}"),
    };
    let word: String = text.bytes().map(spelled).collect();
    match word.len() {
        0 => "=".to_owned(),
        1..=LONGEST_WORD => word,
        _ => format!("{}=={:08x}", &word[..LONGEST_WORD], crc32fast::hash(text.as_bytes())),
    }
}

/// A record that expires unless it is renewed.
#[derive(Clone)]
#[non_exhaustive]
pub struct ExpiringRecord {
    /// The record's key.
    pub key: String,
    /// The record's value.
    pub value: Bytes,
    /// The revision at which the record was written, or 0 before the first write.
    pub revision: Revision,
    /// How long the record lasts from its last renewal.
    pub lifetime: Duration,
    /// The lease or session that the record is tied to, if the store has such.
    pub lease: Option<String>,
}

impl ExpiringRecord {
    /// The lifetime that is asked for by default. A store that has one lifetime for all records should use it.
    pub const USUAL_LIFETIME: Duration = Duration::from_secs(75);

    /// A record that is still to be written, and should last this long.
    pub fn new(key: impl Into<String>, value: impl Into<Bytes>, lifetime: Duration) -> Self {
        Self { key: key.into(), value: value.into(), revision: Revision(0), lifetime, lease: None }
    }
}

/// Leaves out the value, since a candidate may be a secret.
impl fmt::Debug for ExpiringRecord {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "ExpiringRecord({:?}, revision {}, for {:?})", self.key, self.revision, self.lifetime)
    }
}

/// What became of a record that was to be renewed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Renewal {
    /// The record lasts another lifetime.
    Kept,
    /// The record has expired, and must be written again.
    Lost,
}
