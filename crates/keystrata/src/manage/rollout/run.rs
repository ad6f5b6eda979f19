//! A roll-out under way: asking, widening, and storing or going back.

use std::time::Duration;

use futures_util::future::BoxFuture;
use keystrata_core::provider::{Bytes, Condition, Revision};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::retry::Backoff;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::coordinator::Coordinator;
use super::participants::{
    LiveRecords, Participants, Silence, check_none_silent, check_present, check_refusals, ids, vote,
};
use super::progress::{Progress, Stage};
use super::{Plan, step};
use crate::fleet::mirror::Mirror;
use crate::fleet::order::{Phase, Reach};
use crate::fleet::record::{InstanceRecord, live_records};
use crate::fleet::view::SCAN_INTERVAL;
use crate::store::StoreClient;

/// A step with more instances has a roll call only at its end, since each answer is a write.
const MOST_CALLED_OFTEN: usize = 200;
/// How long to wait after a refusal, so that other instances that refuse too are named along with the first.
const AFTER_A_REFUSAL: Duration = Duration::from_millis(300);
const FIRST_RETRY: Duration = Duration::from_millis(50);
/// The pauses stay short, since the order lapses while a write is in doubt.
const LONGEST_RETRY: Duration = Duration::from_millis(100);
const GOING_BACK: Duration = Duration::from_secs(3);
const VANISHED: &str = "these instances had the candidate, and no longer answer";

pub(super) struct Run<'a, 'p> {
    pub(super) plan: &'a Plan<'p>,
    pub(super) coordinator: Coordinator,
    pub(super) instances: Mirror<InstanceRecord>,
    pub(super) document: Mirror<()>,
    pub(super) participants: Participants,
    pub(super) stop: BoxFuture<'a, ()>,
    pub(super) on_progress: &'a mut (dyn FnMut(&Progress) + Send),
    /// When the roll call that is still open began.
    pub(super) calling: Option<Instant>,
}

pub(super) fn stopped() -> Error {
    Error::new(ErrorKind::Io, "the roll-out was interrupted").with_remedy("nothing was stored")
}

fn overtaken() -> Error {
    Error::new(ErrorKind::Conflict, "another writer has changed the document, which ends the roll-out")
        .with_remedy("the fleet follows that write; start again from it")
}

impl Run<'_, '_> {
    fn records(&self) -> LiveRecords<'_> {
        live_records(self.instances.iter()).into_iter().collect()
    }

    /// Waits for a change, or until `until`, and keeps the order alive. Cancelling it loses nothing.
    async fn listen(&mut self, until: Instant) -> Result<()> {
        sleep_until(until.min(Instant::now() + SCAN_INTERVAL)).await;
        if Instant::now() >= self.coordinator.next_heartbeat {
            self.coordinator.heartbeat().await?;
        }
        // A watch that breaks opens again, and no step ends without answers that came through it.
        let outcome = tokio::select! {
            () = &mut self.stop => return Err(stopped()),
            outcome = self.instances.next() => outcome,
            outcome = self.document.next() => match outcome {
                Ok(_) if self.document.version() != self.coordinator.order.replaces => return Err(overtaken()),
                outcome => outcome,
            },
            () = sleep_until(until.min(self.coordinator.next_heartbeat)) => return Ok(()),
        };
        match outcome {
            Err(error) if error.kind() == ErrorKind::Denied => Err(error),
            _ => Ok(()),
        }
    }

    /// Like [`listen`](Self::listen), and fails on anything that speaks against the candidate.
    async fn watch_over(&mut self, until: Instant) -> Result<()> {
        self.listen(until).await?;
        let records = self.records();
        let order = &self.coordinator.order;
        check_refusals(&records, order.id)?;
        self.participants.check(&records, order, self.plan.silence)
    }

    pub(super) async fn ask(&mut self) -> Result<Progress> {
        let mut until = Instant::now() + self.plan.patience;
        let rollout = self.coordinator.order.id;
        let mut last_reported = None;
        let expected: Vec<(String, InstanceRecord)> =
            self.records().into_iter().map(|(key, record)| (key.clone(), record.clone())).collect();
        loop {
            self.listen(until).await?;
            let records = self.records();
            // A record that a newer one of its id hides may be a killed run's, or a twin's that has yet to answer.
            let done = self.instances.iter().filter(|(_, _, record)| vote(record, rollout).is_some()).count();
            let of = self.instances.iter().count();
            let refusals = check_refusals(&records, rollout);
            if refusals.is_err() {
                until = until.min(Instant::now() + AFTER_A_REFUSAL);
            } else if self.plan.silence == Silence::Stops {
                check_present(expected.iter().map(|(key, record)| (key, record)), &records)?;
            }
            if done == of || Instant::now() >= until {
                let (participants, asked) =
                    refusals.and_then(|()| Participants::of(&records, rollout, self.plan.silence))?;
                self.participants = participants;
                return Ok(asked);
            } else if last_reported != Some(done) {
                last_reported = Some(done);
                (self.on_progress)(&Progress::Waiting { done, of });
            }
        }
    }

    /// The reach of each step.
    pub(super) fn reaches(&self) -> Result<Vec<Reach>> {
        let all = Reach { labels: self.plan.labels.clone(), last_rank: u64::MAX >> 11 };
        let ranks = self.participants.ranks(&all);
        if ranks.is_empty() {
            let error = Error::new(ErrorKind::NotFound, "no instance that has answered has those labels");
            return Err(error.with_remedy("nothing was stored; `Fleet::status` shows each one's labels"));
        }
        let reach = |size: usize| Reach {
            last_rank: if size == ranks.len() { all.last_rank } else { ranks[size - 1] },
            ..all.clone()
        };
        Ok(step::sizes(&self.plan.steps, ranks.len()).into_iter().map(reach).collect())
    }

    pub(super) async fn widen(&mut self, reaches: Vec<Reach>) -> Result<()> {
        let of = reaches.len();
        for (reach, number) in reaches.into_iter().zip(1..) {
            if self.plan.silence == Silence::IsAllowed
                && let Some(reached) = &self.coordinator.order.reach
            {
                let records = live_records(self.instances.iter()).into_iter().collect();
                self.participants.renew_beyond(reached, &records, self.coordinator.order.id);
            }
            let stage =
                Stage { number, of, instances: ids(self.participants.within(&reach).map(|(_, record)| record)) };
            self.coordinator.order.phase = Phase::Widening;
            self.coordinator.order.reach = Some(reach);
            (self.on_progress)(&Progress::Widening(stage.clone()));
            self.confirm_step(&stage, "these instances have not taken the candidate").await?;

            (self.on_progress)(&Progress::Baking(self.plan.bake));
            self.watch_during(&stage, Box::pin(futures_util::FutureExt::map(sleep(self.plan.bake), Ok))).await?;
            if let Some(check) = &self.plan.check {
                (self.on_progress)(&Progress::Checking);
                self.watch_during(&stage, check(stage.clone())).await?;
            }
            self.confirm_step(&stage, VANISHED).await?;
        }
        Ok(())
    }

    async fn begin_call(&mut self) -> Result<()> {
        self.coordinator.order.call += 1;
        self.coordinator.heartbeat().await?;
        self.calling = Some(Instant::now());
        Ok(())
    }

    /// Counts the instances that have yet to answer the open roll call. It fails once they have had their time.
    fn awaited(&mut self, failure: &str) -> Result<usize> {
        let Some(since) = self.calling else { return Ok(0) };
        let missing = self.participants.missing(&self.records(), &self.coordinator.order, self.coordinator.order.call);
        let count = missing.len();
        if count == 0 {
            self.calling = None;
        }
        if since.elapsed() >= self.plan.patience { check_none_silent(failure, missing).map(|()| 0) } else { Ok(count) }
    }

    /// Makes a roll call, and waits for the answers. A record outlives its instance, so only a new answer shows that an
    /// instance is there, and healthy, now.
    async fn confirm_step(&mut self, stage: &Stage, failure: &str) -> Result<()> {
        self.begin_call().await?;
        let until = Instant::now() + self.plan.patience;
        let of = stage.instances.len();
        let mut last_reported = None;
        loop {
            self.watch_over(until).await?;
            let left = self.awaited(failure)?;
            if left == 0 {
                return Ok(());
            }
            if last_reported != Some(left) {
                last_reported = Some(left);
                (self.on_progress)(&Progress::Waiting { done: of - left, of });
            }
        }
    }

    async fn watch_during(&mut self, stage: &Stage, mut work: BoxFuture<'_, Result<()>>) -> Result<()> {
        loop {
            let watch = async {
                let next_heartbeat = self.coordinator.next_heartbeat;
                self.watch_over(next_heartbeat).await?;
                let is_due = Instant::now() >= next_heartbeat && stage.instances.len() <= MOST_CALLED_OFTEN;
                if self.awaited(VANISHED)? == 0 && is_due { self.begin_call().await } else { Ok(()) }
            };
            tokio::select! {
                outcome = watch => outcome?,
                outcome = &mut work => return outcome,
            }
        }
    }

    /// Stores the document by compare-and-swap.
    pub(super) async fn store(
        &mut self,
        client: &StoreClient,
        key: &str,
        value: &Bytes,
        condition: Condition,
    ) -> Result<Revision> {
        self.coordinator.order.phase = Phase::Storing;
        self.coordinator.heartbeat().await?;
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let write_error = match client.put(key, value.clone(), condition).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Unreachable | ErrorKind::Store) =>
                {
                    error
                }
                Err(error) if error.kind() == ErrorKind::Denied => {
                    let remedy =
                        format!("nothing was stored; {}", error.remedy().unwrap_or("ask for the right to write it"));
                    return Err(error.with_remedy(remedy));
                }
                outcome => return outcome,
            };
            // The write may have landed although its answer was lost.
            match client.find(key).await {
                Ok(now) if condition.admits(now.as_ref().map(|now| now.revision)) => {}
                Ok(Some(now)) if now.value == *value => return Ok(now.revision),
                Ok(_) => return Err(overtaken()),
                Err(error) => tracing::debug!(%error, "it is not known whether the document is stored"),
            }
            if self.coordinator.check_in_time().is_err() {
                return Err(write_error.with_remedy(
                    "the document may or may not be stored, and the fleet follows whichever is; see `Fleet::status`",
                ));
            }
            backoff.wait().await;
        }
    }

    /// Ends the roll-out once the instances with the candidate have read the stored document. An instance that heard of
    /// the end first would have to ask the store, and would go back for a moment if that were slow.
    pub(super) async fn finish(mut self) {
        let rollout = self.coordinator.order.id;
        let is_on_trial = |instances: &Mirror<InstanceRecord>| {
            live_records(instances.iter()).iter().any(|(_, record)| record.applied.trying == Some(rollout))
        };
        let all_have_read = async { while is_on_trial(&self.instances) && self.instances.next().await.is_ok() {} };
        tokio::select! {
            () = all_have_read => {}
            () = &mut self.stop => {}
            () = sleep(self.coordinator.order.deadline().min(self.plan.patience)) => {}
        }
        self.coordinator.release().await;
    }

    /// Ends the roll-out. If any instance may have the candidate, it waits a little to hear that all have gone back.
    pub(super) async fn go_back(mut self) {
        let rollout = self.coordinator.order.id;
        let has_reached_any = self.coordinator.order.reach.is_some();
        if !has_reached_any {
            return self.coordinator.release().await;
        }
        (self.on_progress)(&Progress::GoingBack);
        self.coordinator.release().await;
        let left = |instances: &Mirror<InstanceRecord>| {
            ids(live_records(instances.iter())
                .into_iter()
                .map(|(_, record)| record)
                .filter(|record| record.applied.trying == Some(rollout) || record.applied.keeps_candidate))
        };
        let all_are_back = async { while !left(&self.instances).is_empty() && self.instances.next().await.is_ok() {} };
        // The instances that are not back by then are named in the progress.
        timeout(GOING_BACK, all_are_back).await.ok();
        (self.on_progress)(&Progress::WentBack(left(&self.instances)));
    }
}
