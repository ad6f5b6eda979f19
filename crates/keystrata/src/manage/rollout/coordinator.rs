//! The command's side of a roll-out in the store: the order that it keeps changing, and the candidate that it keeps
//! alive.

use std::time::Duration;

use keystrata_core::provider::{Bytes, Condition, ExpiringRecord, Revision};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::retry::Backoff;
use tokio::time::{Instant, sleep};

use crate::fleet::order::{Order, Phase, RolloutId, now_ms};
use crate::fleet::record::Version;
use crate::fleet::record_store::{RecordStore, between_renewals, encoded};

/// Several heartbeats fit in a deadline, so that one which is late takes no instance back.
const HEARTBEATS_PER_DEADLINE: u32 = 5;
const LONGEST_HEARTBEAT: Duration = Duration::from_secs(2);
const POLL_INTERVAL: Duration = Duration::from_millis(100);

pub(super) struct Coordinator {
    record_store: RecordStore,
    pub(super) order: Order,
    revision: Revision,
    candidate: ExpiringRecord,
    candidate_kept_at: Instant,
    /// When the last order that the store took was sent. No instance goes back sooner than a deadline after it.
    proven_at: Instant,
    pub(super) next_heartbeat: Instant,
}

fn under_way() -> Error {
    Error::new(ErrorKind::Conflict, "another roll-out of this key is under way")
        .with_remedy("wait for it, or end it with `Fleet::abort_rollout`")
}

/// The condition for writing the first order. An order that is there and does not change within its deadline was left
/// by a killed command.
async fn first_write_condition(record_store: &RecordStore) -> Result<Condition> {
    let Some((first, order)) = record_store.find_order().await? else { return Ok(Condition::Absent) };
    let started = Instant::now();
    let deadline = order.as_ref().map_or(LONGEST_HEARTBEAT * HEARTBEATS_PER_DEADLINE, Order::deadline);
    while started.elapsed() < deadline {
        sleep(POLL_INTERVAL).await;
        match record_store.find_order().await? {
            None => return Ok(Condition::Absent),
            Some((now, _)) if now.revision != first.revision => return Err(under_way()),
            Some(_) => {}
        }
    }
    if let Some(dead) = order {
        record_store.client.delete(&record_store.candidate_key(dead.id), None).await?;
    }
    Ok(Condition::Revision(first.revision))
}

impl Coordinator {
    /// Offers `candidate` to the fleet, unless another roll-out is under way.
    pub(super) async fn take(
        record_store: &RecordStore,
        replaces: Version,
        candidate: Bytes,
        deadline: Duration,
    ) -> Result<Self> {
        let id = RolloutId::new();
        let condition = first_write_condition(record_store).await?;
        let candidate = record_store
            .hold(ExpiringRecord::new(record_store.candidate_key(id), candidate, ExpiringRecord::USUAL_LIFETIME))
            .await?;
        let deadline_ms = deadline.as_millis() as u64;
        let now = Instant::now();
        let order =
            Order { id, replaces, phase: Phase::Asking, reach: None, call: 0, deadline_ms, written_at_ms: now_ms() };
        let first = record_store.client.put(&record_store.order_key(), encoded(&order)?, condition).await;
        let revision = first.clone().unwrap_or_default();
        // The first heartbeat comes soon, for instances whose watch opened too late to see the first write as a change.
        let next_heartbeat = now + POLL_INTERVAL * 3;
        let coordinator = Self {
            record_store: record_store.clone(),
            order,
            revision,
            candidate,
            candidate_kept_at: now,
            proven_at: now,
            next_heartbeat,
        };
        match first {
            Ok(_) => Ok(coordinator),
            Err(error) => {
                coordinator.release().await;
                Err(if error.kind() == ErrorKind::Conflict { under_way() } else { error })
            }
        }
    }

    /// Writes the order as it stands, and keeps trying for as long as the fleet keeps waiting.
    pub(super) async fn heartbeat(&mut self) -> Result<()> {
        let mut backoff = Backoff::new(POLL_INTERVAL / 2, POLL_INTERVAL);
        loop {
            let sent_at = Instant::now();
            self.check_in_time()?;
            match self.write().await {
                Ok(()) => {
                    self.check_in_time()?;
                    self.proven_at = sent_at;
                    self.next_heartbeat =
                        Instant::now() + (self.order.deadline() / HEARTBEATS_PER_DEADLINE).min(LONGEST_HEARTBEAT);
                    return Ok(());
                }
                Err(error) if matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Store) => {
                    tracing::debug!(%error, "an order is written again");
                    backoff.wait().await;
                }
                Err(error) => return Err(error),
            }
        }
    }

    pub(super) fn check_in_time(&self) -> Result<()> {
        let deadline = self.order.deadline();
        if self.proven_at.elapsed() <= deadline {
            return Ok(());
        }
        let message = format!("the fleet could not be reached for {deadline:?}, and has gone back by itself");
        Err(Error::new(ErrorKind::Unreachable, message).with_remedy("check the link to the store, and start again"))
    }

    async fn write(&mut self) -> Result<()> {
        if self.candidate_kept_at.elapsed() >= between_renewals(&self.candidate) {
            self.record_store.keep(&mut self.candidate).await?;
            self.candidate_kept_at = Instant::now();
        }
        self.order.written_at_ms = now_ms().max(self.order.written_at_ms + 1);
        let key = self.record_store.order_key();
        let value = encoded(&self.order)?;
        self.revision =
            match self.record_store.client.put(&key, value.clone(), Condition::Revision(self.revision)).await {
                // A write of ours may have landed although its answer was lost.
                Err(error) if error.kind() == ErrorKind::Conflict => {
                    let current = self.order_revision().await?.ok_or_else(aborted)?;
                    self.record_store.client.put(&key, value, Condition::Revision(current)).await?
                }
                outcome => outcome?,
            };
        Ok(())
    }

    async fn order_revision(&self) -> Result<Option<Revision>> {
        let is_ours = |order: &Option<Order>| order.as_ref().is_some_and(|order| order.id == self.order.id);
        Ok(self.record_store.find_order().await?.filter(|(_, order)| is_ours(order)).map(|(entry, _)| entry.revision))
    }

    /// Takes the order and the candidate away. If that fails, the deadline and their expiry do the same.
    pub(super) async fn release(self) {
        let remove = async {
            if let Some(revision) = self.order_revision().await? {
                self.record_store.client.delete(&self.record_store.order_key(), Some(revision)).await?;
            }
            self.record_store.client.delete(&self.candidate.key, None).await
        };
        if let Err(error) = remove.await {
            tracing::warn!("the roll-out's records are left to lapse, within {:?}: {error}", self.order.deadline());
        }
    }
}

fn aborted() -> Error {
    Error::new(ErrorKind::Conflict, "the roll-out was aborted from elsewhere, or the store has lost it")
        .with_remedy("nothing was stored")
}
