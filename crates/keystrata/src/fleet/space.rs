//! The keys of the records about one key or tree, and reading and writing them.

use std::sync::Arc;
use std::time::Duration;

use keystrata_core::internal::{Held, RECORDS_PREFIX, Renewal};
use keystrata_core::provider::{Bytes, Entry, RemoteWriter, Selector};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use serde::Serialize;

use super::mirror::Mirror;
use super::order::{Order, RolloutId};
use super::record::Record;
use crate::store::{StoreClient, within};

/// Two of them fit in a file's name.
const LONGEST_WORD: usize = 100;
/// For an operator's watches, which are few.
pub(crate) const CLOSE_HEARTBEAT: Duration = Duration::from_secs(2);

#[derive(Clone, Debug)]
pub(crate) struct Space {
    pub(crate) client: StoreClient,
    prefix: &'static str,
    separator: char,
    subject: String,
    pub(crate) quiet_heartbeat: Duration,
}

/// `text` in the letters that every store takes in one level of a key.
fn word(text: &str) -> String {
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

pub(crate) fn encoded(record: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(record).map(Bytes::from).map_err(|error| Error::from_cause(ErrorKind::Io, &error))
}

impl Space {
    /// For the key or tree at `path` in `store`.
    pub(crate) fn of(store: &StoreClient, path: &str) -> Result<Self> {
        let Some(space) = store.provider().record_space() else {
            let error = Error::new(ErrorKind::Unsupported, "this kind of store cannot keep the records of a fleet");
            return Err(store.blame(path)(error.with_remedy("use etcd, Consul, NATS or dir")));
        };
        let name = path.strip_prefix('/').filter(|_| space.drops_leading_slash).unwrap_or(path);
        let prefix = if space.apart.is_some() { "" } else { RECORDS_PREFIX };
        // A small limit on documents is none on the size of the fleet.
        let limits = Limits::default().with_max_bytes(store.limits.max_bytes.max(Limits::default().max_bytes));
        let client = StoreClient::new(space.apart.unwrap_or_else(|| Arc::clone(&store.provider)), store.timeout);
        Ok(Self {
            client: client.with_limits(limits),
            prefix,
            separator: space.separator,
            subject: word(name),
            quiet_heartbeat: space.quiet_heartbeat,
        })
    }

    /// Instances write beneath `instances` only, so that none needs the right to offer the others a candidate.
    fn key(&self, kind: &str, last: &str) -> String {
        let Self { prefix, separator, subject, .. } = self;
        format!("{prefix}{kind}{separator}{subject}{separator}{last}")
    }

    pub(crate) fn instance_key(&self, id: &str, run: u64) -> String {
        self.key("instances", &format!("{}-{:08x}", word(id), run >> 32))
    }

    pub(crate) fn order_key(&self) -> String {
        self.key("rollouts", "order")
    }

    pub(crate) fn candidate_key(&self, rollout: RolloutId) -> String {
        self.key("rollouts", &format!("candidate-{rollout}"))
    }

    pub(crate) fn instances(&self) -> Mirror<Record> {
        Mirror::new(&self.client, Selector::Prefix(self.key("instances", "")), CLOSE_HEARTBEAT, Record::read)
    }

    pub(crate) fn order(&self, heartbeat: Duration) -> Mirror<Order> {
        Mirror::new(&self.client, Selector::Key(self.order_key()), heartbeat, Order::read)
    }

    pub(crate) async fn find_order(&self) -> Result<Option<(Entry, Option<Order>)>> {
        Ok(self.client.find(&self.order_key()).await?.map(|entry| (entry.clone(), Order::read(&entry))))
    }

    fn writer(&self) -> Result<&dyn RemoteWriter> {
        self.client.provider().writer().ok_or_else(|| Error::new(ErrorKind::Unsupported, "the store cannot be written"))
    }

    pub(crate) async fn hold(&self, record: Held) -> Result<Held> {
        let blame = self.client.blame(&record.key);
        within(self.client.timeout, self.writer()?.hold(record)).await.map_err(blame)
    }

    /// Writes it again if it has expired.
    pub(crate) async fn keep(&self, record: &mut Held) -> Result<()> {
        let renewal = within(self.client.timeout, self.writer()?.renew(record)).await;
        if renewal.map_err(self.client.blame(&record.key))? == Renewal::Lost {
            *record = self.hold(record.clone()).await?;
        }
        Ok(())
    }
}

/// Leaves time for one renewal to fail.
pub(crate) fn between_renewals(record: &Held) -> Duration {
    record.lifetime.mul_f64(0.4)
}
