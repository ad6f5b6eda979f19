//! Keeps an instance's record in the store. The record is written when it changes, and is otherwise only renewed.

use std::time::Duration;

use keystrata_core::Result;
use keystrata_core::provider::{ExpiringRecord, Revision};
use keystrata_io::retry::Backoff;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until};

use super::{AppliedContent, Membership, first_paths};
use crate::Status;
use crate::engine::health::ReportTask;
use crate::fleet::record::{AppliedState, Fault, InstanceRecord, Vote};
use crate::fleet::record_store::{between_renewals, encoded};

/// A burst of changes costs the store no more than a write at this interval.
const BETWEEN_WRITES: Duration = Duration::from_millis(200);
const LONGEST_BACKOFF: Duration = Duration::from_secs(5);

pub(super) struct Reporter<'a> {
    membership: &'a Membership,
    vote: watch::Receiver<Option<Vote>>,
    record: InstanceRecord,
    /// The record as it was last written, or `None` if the store may not have it as it stands.
    written: Option<InstanceRecord>,
    stored: ExpiringRecord,
    renew_at: Instant,
    recoveries: u64,
}

impl<'a> Reporter<'a> {
    pub(super) fn new(membership: &'a Membership, vote: watch::Receiver<Option<Vote>>) -> Self {
        let instance = &membership.reporting.instance;
        Self {
            membership,
            vote,
            record: InstanceRecord {
                id: instance.id.clone(),
                labels: instance.labels.clone(),
                ..InstanceRecord::default()
            },
            written: None,
            stored: ExpiringRecord::new(membership.key.clone(), Vec::new(), instance.lifetime),
            renew_at: Instant::now(),
            recoveries: 0,
        }
    }

    pub(super) async fn run(mut self) {
        let Membership { reporting, source, engine, .. } = self.membership;
        let mut position = source.position.subscribe();
        let mut program = reporting.program.subscribe();
        let mut health = engine.health.changes(None);
        let mut backoff = Backoff::new(BETWEEN_WRITES, LONGEST_BACKOFF);
        let mut not_before = Instant::now();
        loop {
            // The wait begins before the count is read, so that a handler that finishes in between is not missed.
            let handlers_finished = engine.health.busy_count().next_zero();
            let is_at_rest = self.update_record();
            if self.written.as_ref() != Some(&self.record) || Instant::now() >= self.renew_at {
                if Instant::now() < not_before {
                    sleep_until(not_before).await;
                    continue;
                }
                let outcome = self.store().await;
                not_before = Instant::now() + BETWEEN_WRITES;
                match &outcome {
                    Ok(()) => backoff.reset(),
                    Err(_) => not_before += backoff.next_pause(),
                }
                self.membership.update_health(ReportTask::WriteRecord, outcome);
                continue;
            }
            tokio::select! {
                _ = position.changed() => {}
                _ = program.changed() => {}
                _ = self.vote.changed() => {}
                _ = health.recv() => {}
                () = handlers_finished, if !is_at_rest => {}
                () = sleep_until(self.renew_at) => {}
            }
        }
    }

    /// Brings the record up to date. Returns false if a handler has yet to finish with a change. That change is then
    /// left out, since whoever waits for the fleet must not hear of it while it can still fail.
    fn update_record(&mut self) -> bool {
        let Membership { reporting, source, sink, engine, .. } = self.membership;
        let position = *source.position.borrow();
        let program = reporting.program.borrow().clone();
        let generation = engine.current.load().generation();
        // The order matters. A change that shows in the status is counted as busy until its handlers
        // have finished, and their failures are all known after that.
        let (status, _) = engine.health.of_source(sink.source());
        let is_at_rest = engine.health.busy_count().is_zero()
            && position == *source.position.borrow()
            && program.applied.as_ref().is_none_or(|(finished, _)| *finished >= generation)
            && (program.content != AppliedContent::Trial || position.trying.is_some());
        let (_, error) = engine.health.of_source(sink.source());
        if is_at_rest {
            let program_error = program.applied.and_then(|(_, outcome)| outcome.err());
            let accepted = match program_error {
                Some(_) => self.record.applied.accepted,
                None if status == Status::Fresh && position.trying.is_none() => position.seen,
                None => position.accepted,
            };
            let keeps_candidate = program.content == AppliedContent::FailedCandidate
                || (position.keeps_candidate && status != Status::Fresh);
            let error = error.or(program_error);
            self.record.applied = AppliedState {
                seen: position.seen,
                accepted,
                keeps_candidate,
                fault: error.as_ref().map(Fault::of),
                needs_restart: first_paths(&engine.health.health().needs_restart),
                trying: position.trying,
            };
        }
        self.record.stale = matches!(status, Status::Stale | Status::Cached);
        self.record.unhealthy = program.is_unhealthy;
        self.record.vote.clone_from(&self.vote.borrow());
        // The store may have come back from an outage without the record.
        if self.recoveries != position.recoveries {
            self.recoveries = position.recoveries;
            self.written = None;
        }
        is_at_rest
    }

    async fn store(&mut self) -> Result<()> {
        let record_store = &self.membership.record_store;
        let started = Instant::now();
        let lease = self.stored.lease.clone();
        let is_unchanged = self.written.take().is_some_and(|written| written == self.record);
        if !is_unchanged {
            let mut changed = self.stored.clone();
            changed.value = encoded(&self.record)?;
            self.stored = record_store.hold(changed).await?;
        }
        // Writing a key does not renew the lease that it already had.
        if is_unchanged || (lease.is_some() && lease == self.stored.lease) {
            if started < self.renew_at {
                self.written = Some(self.record.clone());
                return Ok(());
            }
            record_store.keep(&mut self.stored).await?;
        }
        let Revision(revision) = self.stored.revision;
        self.record.born = Some(self.record.born.map_or(revision, |born| born.min(revision)));
        self.stored.value = encoded(&self.record)?;
        self.written = Some(self.record.clone());
        // Renewals are jittered, so that a fleet which started at once does not renew at once.
        self.renew_at = started + between_renewals(&self.stored).mul_f64(0.9 + 0.2 * fastrand::f64());
        Ok(())
    }
}
