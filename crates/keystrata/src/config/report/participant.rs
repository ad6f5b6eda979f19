//! An instance's part in a roll-out: it judges the candidate, takes it when it is reached, and goes back
//! when the roll-out ends or falls silent.

use std::time::Duration;

use keystrata_core::Result;
use keystrata_core::provider::Revision;
use tokio::sync::watch;
use tokio::time::{Instant, sleep_until, timeout};

use super::{Membership, first_paths};
use crate::engine::health::ReportTask;
use crate::fleet::order::Order;
use crate::fleet::record::{Fault, Vote};
use crate::source::{RolloutCandidate, SourceVersions};
use crate::store::follow::Arrival;

/// The time allowed for reading the stored document once more, before going back to it.
const FINAL_READ_TIMEOUT: Duration = Duration::from_secs(1);

pub(super) struct Participant<'a> {
    membership: &'a Membership,
    vote: watch::Sender<Option<Vote>>,
    /// The revision of the order that was last seen, if there was one.
    known: Option<Revision>,
    /// The time until which the roll-out's command counts as alive. Only this host's monotonic clock decides that.
    alive_until: Option<Instant>,
    /// The candidate that this instance has judged and accepts.
    candidate: Option<RolloutCandidate>,
}

impl<'a> Participant<'a> {
    pub(super) fn new(membership: &'a Membership, vote: watch::Sender<Option<Vote>>) -> Self {
        Self { membership, vote, known: None, alive_until: None, candidate: None }
    }

    pub(super) async fn run(mut self) {
        let record_store = &self.membership.record_store;
        let mut position = self.membership.source.position.subscribe();
        let mut order = None;
        let mut orders = record_store.order(record_store.quiet_heartbeat);
        let mut recoveries = position.borrow().recoveries;
        loop {
            tokio::select! {
                biased;
                arrival = orders.next() => {
                    if let Ok(arrival) = arrival {
                        self.note_order(orders.only(), arrival);
                        order = orders.only().map(|(_, order)| order.clone());
                    }
                    self.membership.update_health(ReportTask::WatchRollouts, arrival.map(drop));
                }
                _ = position.changed() => {}
                () = sleep_until(self.alive_until.unwrap_or_else(Instant::now)), if self.alive_until.is_some() => {}
            }
            let now = *position.borrow_and_update();
            if now.trying.is_none() {
                self.membership.end_trial();
            }
            // The watch of the order has so slow a heartbeat that the source's watch finds a broken link long before
            // it.
            if recoveries != now.recoveries {
                recoveries = now.recoveries;
                orders = record_store.order(record_store.quiet_heartbeat);
            }
            if self.alive_until.is_some_and(|until| until <= Instant::now()) {
                self.alive_until = None;
            }
            if let Some(order) = &order
                && self.alive_until.is_some()
                && order.replaces == now.seen
            {
                self.follow(order, now).await;
            } else if now.trying.is_some() {
                self.go_back().await;
            }
        }
    }

    /// Notes the order that the watch has delivered. An order that is merely found may have been left by a killed
    /// command, so only a change proves that the command is alive.
    fn note_order(&mut self, order: Option<(Revision, &Order)>, arrival: Arrival) {
        let known = std::mem::replace(&mut self.known, order.map(|(revision, _)| revision));
        match order {
            Some((_, order)) if known != self.known && arrival == Arrival::Live => {
                self.alive_until = Some(Instant::now() + order.deadline());
            }
            Some(_) => {}
            None => self.alive_until = None,
        }
    }

    async fn follow(&mut self, order: &Order, position: SourceVersions) {
        let Membership { reporting, source, sink, .. } = self.membership;
        if position.trying.is_some_and(|rollout| rollout != order.id) {
            return source.serve(sink, None).await;
        }
        if self.vote.borrow().as_ref().is_none_or(|vote| vote.rollout != order.id) {
            // Judging may take long, so the instance acts only on the command's next write of the order.
            if let Err(error) = self.judge(order).await {
                tracing::warn!(%error, "a candidate cannot be read, and is asked for again");
            }
            return;
        }
        let instance = &reporting.instance;
        let is_reached = order.reach.as_ref().is_some_and(|reach| reach.includes(&instance.id, &instance.labels));
        if !is_reached {
            return;
        }
        let Some(candidate) = &self.candidate else { return };
        // The busy mark puts the candidate and the reply to the roll call into one write of the record.
        let _busy = sink.busy();
        if position.trying.is_none() {
            tracing::info!(source = &*source.name, "a roll-out has reached this instance");
            self.membership.begin_trial();
            source.serve(sink, Some(candidate.clone())).await;
        }
        self.vote.send_if_modified(|vote| {
            let Some(vote) = vote else { return false };
            let is_new_call = vote.call != order.call;
            vote.call = order.call;
            is_new_call
        });
    }

    async fn judge(&mut self, order: &Order) -> Result<()> {
        let Membership { reporting, source, sink, record_store, member, .. } = self.membership;
        let entry = record_store.client.get(&record_store.candidate_key(order.id)).await?;
        let candidate = RolloutCandidate {
            rollout: order.id,
            member: *member,
            replaces: order.replaces,
            is_secret: entry.is_secret() || source.position.borrow().has_secrets,
            value: entry.value,
        };
        let mut outcome = source.judge(sink, candidate.clone()).await;
        if let Ok(preview) = &outcome
            && let Some(judge) = reporting.judge.get()
        {
            outcome = judge(preview.snapshot.clone()).await.and(outcome);
        }
        if let Err(error) = &outcome {
            tracing::warn!("the candidate of a roll-out is refused: {}", error.clone().in_source(&source.name));
        }
        self.candidate = if outcome.is_ok() { Some(candidate) } else { None };
        self.vote.send_replace(Some(Vote {
            rollout: order.id,
            refusal: outcome.as_ref().err().map(Fault::of),
            needs_restart: outcome.map(|preview| first_paths(&preview.needs_restart)).unwrap_or_default(),
            call: 0,
        }));
        Ok(())
    }

    /// Goes back to the stored document, after reading it once more. The roll-out may have ended by storing the
    /// candidate, with the event for that still on its way, and going back for that moment would restart a program
    /// twice.
    async fn go_back(&self) {
        let Membership { source, sink, .. } = self.membership;
        if let Ok(Err(error)) = timeout(FINAL_READ_TIMEOUT, source.clone().reload(sink.clone())).await {
            tracing::debug!(%error, "the stored document was not taken at the end of a roll-out");
        }
        source.serve(sink, None).await;
    }
}
