//! An operator's view of a fleet.

use std::fmt;
use std::time::Duration;

use keystrata_core::provider::Selector;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::retry::Attempts;
use tokio::time::{Instant, sleep};

use super::mirror::Mirror;
use super::order::{Order, Phase};
use super::record::{InstanceRecord, live_records};
use super::record_store::{CLOSE_HEARTBEAT, RecordStore};
use super::status::{FleetStatus, InstanceState, InstanceStatus};
use crate::store::StoreClient;

/// An instance that has just been started has this long to report, before there is said to be none.
const FIRST_REPORT: Duration = Duration::from_secs(2);
/// The least time between scans of the records. Each scan costs the size of the fleet, and instances report one by one.
pub(crate) const SCAN_INTERVAL: Duration = Duration::from_millis(20);

/// The instances that report on one key or tree. It needs no keyring. Its methods need a tokio runtime.
///
/// ```
/// use std::time::Duration;
///
/// use keystrata::fleet::{Fleet, Instance};
/// use keystrata::source::Remote;
/// use keystrata::store::Store;
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let memory = keystrata_testkit::MemoryProvider::new();
///     memory.set("app.yaml", "port: 80");
///     let store = Store::from_provider(memory.clone());
///     let source = Remote::new(store.clone(), "app.yaml");
///     let config = keystrata::Config::builder().add_source(source).report(Instance::new("web-1")).load().await?;
///     let _watch = config.watch();
///
///     memory.set("app.yaml", "port: 81");
///     let status = Fleet::new(store.client()?, "app.yaml")?.wait(Duration::from_secs(30)).await?;
///     assert!(status.is_current(), "{status}");
///     Ok(())
/// }
/// ```
#[derive(Clone, Debug)]
pub struct Fleet {
    client: StoreClient,
    path: String,
    record_store: RecordStore,
}

impl Fleet {
    /// Makes a view of the fleet. `path` is the key or tree as the instances' sources name it.
    ///
    /// # Errors
    /// [`Unsupported`](ErrorKind::Unsupported) unless the store is etcd, Consul, NATS or `dir`.
    pub fn new(client: StoreClient, path: &str) -> Result<Self> {
        Ok(Self { record_store: RecordStore::of(&client, path)?, client, path: path.to_owned() })
    }

    /// The current status of the fleet.
    pub async fn status(&self) -> Result<FleetStatus> {
        self.changes().recv().await
    }

    /// The status of the fleet now, and after each change.
    pub fn changes(&self) -> FleetChanges {
        FleetChanges {
            key: self.path.clone(),
            is_tree: matches!(self.client.provider().selector(&self.path), Selector::Prefix(_)),
            content: Mirror::of_content(&self.client, &self.path, CLOSE_HEARTBEAT),
            instances: self.record_store.instances(),
            order: self.record_store.order(CLOSE_HEARTBEAT),
            has_answered: [false; 3],
            last_status: None,
        }
    }

    /// Waits until every instance is [current](FleetStatus::is_current), one rejects what is stored,
    /// none reports or `patience` runs out, and returns how the fleet stands then.
    ///
    /// # Errors
    /// The store refuses, or cannot be reached when `patience` runs out.
    pub async fn wait(&self, patience: Duration) -> Result<FleetStatus> {
        let mut changes = self.changes();
        let started = Instant::now();
        let mut last = changes.recv().await;
        loop {
            let patience = match &last {
                Ok(status) if status.is_current() || status.count(InstanceState::Rejected) > 0 => return last,
                Ok(status) if status.instances.is_empty() => patience.min(FIRST_REPORT),
                Err(error) if error.kind() != ErrorKind::Unreachable => return last,
                _ => patience,
            };
            match tokio::time::timeout(patience.saturating_sub(started.elapsed()), changes.recv()).await {
                Ok(news) => last = news,
                Err(_) => return last,
            }
        }
    }

    /// Ends the roll-out of this key, wherever its command runs. Its instances go back at once.
    ///
    /// # Errors
    /// [`NotFound`](ErrorKind::NotFound) if there is none, and [`Conflict`](ErrorKind::Conflict) if it
    /// was already storing the document.
    pub async fn abort_rollout(&self) -> Result<()> {
        let key = self.record_store.order_key();
        let blame = self.client.blame(&self.path);
        let none =
            || Error::new(ErrorKind::NotFound, "no roll-out of this key is under way").with_remedy("check the key");
        let mut attempts = Attempts::default();
        while attempts.next().await {
            let (entry, order) = self.record_store.find_order().await?.ok_or_else(|| blame(none()))?;
            if order.is_some_and(|order| order.phase == Phase::Storing) {
                let error =
                    Error::new(ErrorKind::Conflict, "the roll-out has passed its steps, and was storing the document");
                return Err(blame(error.with_remedy("see `Fleet::status`, and undo it with `Documents::rollback`")));
            }
            match self.record_store.client.delete(&key, Some(entry.revision)).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
        }
        Err(blame(keystrata_core::provider::Condition::Always.conflict(&key)))
    }
}

/// Follows a fleet. A slow reader gets the newest state, not a backlog.
#[must_use = "nothing is read until it is received"]
pub struct FleetChanges {
    key: String,
    is_tree: bool,
    content: Mirror<()>,
    instances: Mirror<InstanceRecord>,
    order: Mirror<Order>,
    /// For each of the three mirrors, whether the store answered when it was last asked.
    has_answered: [bool; 3],
    last_status: Option<FleetStatus>,
}

impl FleetChanges {
    /// The next state that differs from the last. Cancelling it loses nothing.
    ///
    /// # Errors
    /// The store cannot be followed just now. The next call goes on trying.
    pub async fn recv(&mut self) -> Result<FleetStatus> {
        loop {
            if self.last_status.is_some() {
                sleep(SCAN_INTERVAL).await;
            }
            let (mirror, outcome) = tokio::select! {
                outcome = self.content.next() => (0, outcome),
                outcome = self.instances.next() => (1, outcome),
                outcome = self.order.next() => (2, outcome),
            };
            self.has_answered[mirror] = outcome.is_ok();
            if let Err(error) = outcome {
                self.last_status = None;
                return Err(error);
            }
            if self.has_answered == [true; 3] {
                let status = self.status();
                if self.last_status.as_ref() != Some(&status) {
                    self.last_status = Some(status.clone());
                    return Ok(status);
                }
            }
        }
    }

    fn status(&self) -> FleetStatus {
        let stored = self.content.version();
        let mut instances: Vec<_> = live_records(self.instances.iter())
            .into_iter()
            .map(|(_, record)| InstanceStatus::of(record, stored, self.is_tree))
            .collect();
        instances.sort_by(|left, right| left.id.cmp(&right.id));
        FleetStatus {
            key: self.key.clone(),
            exists: self.content.only().is_some(),
            revision: if self.is_tree { None } else { stored.revision() },
            rolling_out: self.order.only().is_some_and(|(_, order)| order.seems_alive()),
            instances,
        }
    }
}

impl fmt::Debug for FleetChanges {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "FleetChanges({:?})", self.key)
    }
}
