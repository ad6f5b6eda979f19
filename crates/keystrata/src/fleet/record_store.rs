//! The keys of the records about one key or tree, and reading and writing them.

use std::time::Duration;

use keystrata_core::internal::key_word;
use keystrata_core::provider::{
    Bytes, Entry, ExpiringRecord, RecordKind, RecordName, RemoteRecords, Renewal, Selector,
};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use serde::Serialize;

use super::mirror::Mirror;
use super::order::{Order, RolloutId};
use super::record::InstanceRecord;
use crate::store::{StoreClient, within};

/// The heartbeat of an operator's watches, which are few.
pub(crate) const CLOSE_HEARTBEAT: Duration = Duration::from_secs(2);

/// Reads and writes the fleet's records about one key or tree.
#[derive(Clone, Debug)]
pub(crate) struct RecordStore {
    /// The store whose key or tree the records are about.
    store: StoreClient,
    /// The client that reads, swaps and deletes the records.
    pub(crate) client: StoreClient,
    subject: String,
    pub(crate) quiet_heartbeat: Duration,
}

fn records_of(store: &StoreClient) -> Result<&dyn RemoteRecords> {
    store.provider().records().ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, "this kind of store cannot keep the records of a fleet")
            .with_remedy("use etcd, Consul, NATS or dir")
    })
}

pub(crate) fn encoded(record: &impl Serialize) -> Result<Bytes> {
    serde_json::to_vec(record).map(Bytes::from).map_err(|error| Error::from_cause(ErrorKind::Io, &error))
}

impl RecordStore {
    /// The record store for the key or tree at `path` in `store`.
    pub(crate) fn of(store: &StoreClient, path: &str) -> Result<Self> {
        let records = records_of(store).map_err(store.blame(path))?;
        let subject = match path.strip_prefix('/') {
            Some(rest) if store.provider().facts(path).ignores_leading_slash => rest,
            _ => path,
        };
        // A small limit on documents must not limit the size of the fleet.
        let limits = Limits::default().with_max_bytes(store.limits.max_bytes.max(Limits::default().max_bytes));
        let client = StoreClient::new(records.apart().unwrap_or_else(|| store.provider.clone()), store.timeout);
        Ok(Self {
            store: store.clone(),
            client: client.with_limits(limits),
            subject: subject.to_owned(),
            quiet_heartbeat: records.quiet_heartbeat(),
        })
    }

    fn key(&self, kind: RecordKind, name: &str) -> String {
        let name = RecordName::new(kind, &self.subject, name);
        records_of(&self.store).map(|records| records.key(&name)).unwrap_or_default()
    }

    pub(crate) fn instance_key(&self, id: &str, run: u64) -> String {
        self.key(RecordKind::Instance, &format!("{}-{:08x}", key_word(id), run >> 32))
    }

    pub(crate) fn order_key(&self) -> String {
        self.key(RecordKind::Rollout, "order")
    }

    pub(crate) fn candidate_key(&self, rollout: RolloutId) -> String {
        self.key(RecordKind::Rollout, &format!("candidate-{rollout}"))
    }

    pub(crate) fn instances(&self) -> Mirror<InstanceRecord> {
        Mirror::new(
            &self.client,
            Selector::Prefix(self.key(RecordKind::Instance, "")),
            CLOSE_HEARTBEAT,
            InstanceRecord::read,
        )
    }

    pub(crate) fn order(&self, heartbeat: Duration) -> Mirror<Order> {
        Mirror::new(&self.client, Selector::Key(self.order_key()), heartbeat, Order::read)
    }

    pub(crate) async fn find_order(&self) -> Result<Option<(Entry, Option<Order>)>> {
        Ok(self.client.find(&self.order_key()).await?.map(|entry| (entry.clone(), Order::read(&entry))))
    }

    pub(crate) async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord> {
        let blame = self.client.blame(&record.key);
        within(self.client.timeout, records_of(&self.store)?.hold(record)).await.map_err(blame)
    }

    /// Renews `record`, and writes it again if it has expired.
    pub(crate) async fn keep(&self, record: &mut ExpiringRecord) -> Result<()> {
        let renewal = within(self.client.timeout, records_of(&self.store)?.renew(record)).await;
        if renewal.map_err(self.client.blame(&record.key))? == Renewal::Lost {
            *record = self.hold(record.clone()).await?;
        }
        Ok(())
    }
}

/// The interval between renewals of `record`, which leaves time for one of them to fail.
pub(crate) fn between_renewals(record: &ExpiringRecord) -> Duration {
    record.lifetime.mul_f64(0.4)
}
