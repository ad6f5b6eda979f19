//! A roll-out under way: asking, widening, and storing or going back.

use std::time::Duration;

use futures_util::future::BoxFuture;
use keystrata_core::provider::{Bytes, Condition, Revision};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::retry::Backoff;
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::lead::Lead;
use super::progress::{Progress, Stage};
use super::roll::{Records, Roll, Silence, answer, check_heard, check_present, check_refusals, ids};
use super::{Plan, step};
use crate::fleet::mirror::Mirror;
use crate::fleet::order::{Phase, Reach};
use crate::fleet::record::{Record, living};
use crate::fleet::view::BETWEEN_LOOKS;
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
    pub(super) lead: Lead,
    pub(super) instances: Mirror<Record>,
    pub(super) document: Mirror<()>,
    pub(super) roll: Roll,
    pub(super) stop: BoxFuture<'a, ()>,
    pub(super) tell: &'a mut (dyn FnMut(&Progress) + Send),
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
    fn records(&self) -> Records<'_> {
        living(self.instances.iter()).into_iter().collect()
    }

    /// Waits for a change, or until `until`, and keeps the order alive. Cancelling it loses nothing.
    async fn listen(&mut self, until: Instant) -> Result<()> {
        sleep_until(until.min(Instant::now() + BETWEEN_LOOKS)).await;
        if Instant::now() >= self.lead.next_beat {
            self.lead.beat().await?;
        }
        // A watch that breaks opens again, and no step ends without answers that came through it.
        let outcome = tokio::select! {
            () = &mut self.stop => return Err(stopped()),
            outcome = self.instances.next() => outcome,
            outcome = self.document.next() => match outcome {
                Ok(_) if self.document.version() != self.lead.order.replaces => return Err(overtaken()),
                outcome => outcome,
            },
            () = sleep_until(until.min(self.lead.next_beat)) => return Ok(()),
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
        let order = &self.lead.order;
        check_refusals(&records, order.id)?;
        self.roll.check(&records, order, self.plan.silence)
    }

    pub(super) async fn ask(&mut self) -> Result<Progress> {
        let mut until = Instant::now() + self.plan.patience;
        let rollout = self.lead.order.id;
        let mut told = None;
        let expected: Vec<(String, Record)> =
            self.records().into_iter().map(|(key, record)| (key.clone(), record.clone())).collect();
        loop {
            self.listen(until).await?;
            let records = self.records();
            // A record that a newer one of its id hides may be a killed run's, or a twin's that has yet to answer.
            let done = self.instances.iter().filter(|(_, _, record)| answer(record, rollout).is_some()).count();
            let of = self.instances.iter().count();
            let verdict = check_refusals(&records, rollout);
            if verdict.is_err() {
                until = until.min(Instant::now() + AFTER_A_REFUSAL);
            } else if self.plan.silence == Silence::Stops {
                check_present(expected.iter().map(|(key, record)| (key, record)), &records)?;
            }
            if done == of || Instant::now() >= until {
                let (roll, asked) = verdict.and_then(|()| Roll::of(&records, rollout, self.plan.silence))?;
                self.roll = roll;
                return Ok(asked);
            } else if told != Some(done) {
                told = Some(done);
                (self.tell)(&Progress::Waiting { done, of });
            }
        }
    }

    /// The reach of each step.
    pub(super) fn reaches(&self) -> Result<Vec<Reach>> {
        let all = Reach { labels: self.plan.labels.clone(), last_rank: u64::MAX >> 11 };
        let ranks = self.roll.ranks(&all);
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
                && let Some(reached) = &self.lead.order.reach
            {
                let records = living(self.instances.iter()).into_iter().collect();
                self.roll.renew_beyond(reached, &records, self.lead.order.id);
            }
            let stage = Stage { number, of, instances: ids(self.roll.within(&reach).map(|(_, record)| record)) };
            self.lead.order.phase = Phase::Widening;
            self.lead.order.reach = Some(reach);
            (self.tell)(&Progress::Widening(stage.clone()));
            self.call_the_roll(&stage, "these instances have not taken the candidate").await?;

            (self.tell)(&Progress::Baking(self.plan.bake));
            self.watch_during(&stage, Box::pin(futures_util::FutureExt::map(sleep(self.plan.bake), Ok))).await?;
            if let Some(check) = &self.plan.check {
                (self.tell)(&Progress::Checking);
                self.watch_during(&stage, check(stage.clone())).await?;
            }
            self.call_the_roll(&stage, VANISHED).await?;
        }
        Ok(())
    }

    async fn begin_call(&mut self) -> Result<()> {
        self.lead.order.call += 1;
        self.lead.beat().await?;
        self.calling = Some(Instant::now());
        Ok(())
    }

    /// Counts the instances that have yet to answer the open roll call. It fails once they have had their time.
    fn awaited(&mut self, failure: &str) -> Result<usize> {
        let Some(since) = self.calling else { return Ok(0) };
        let missing = self.roll.missing(&self.records(), &self.lead.order, self.lead.order.call);
        let count = missing.len();
        if count == 0 {
            self.calling = None;
        }
        if since.elapsed() >= self.plan.patience { check_heard(failure, missing).map(|()| 0) } else { Ok(count) }
    }

    /// Makes a roll call, and waits for the answers. A record outlives its instance, so only a new answer shows that an
    /// instance is there, and healthy, now.
    async fn call_the_roll(&mut self, stage: &Stage, failure: &str) -> Result<()> {
        self.begin_call().await?;
        let until = Instant::now() + self.plan.patience;
        let of = stage.instances.len();
        let mut told = None;
        loop {
            self.watch_over(until).await?;
            let left = self.awaited(failure)?;
            if left == 0 {
                return Ok(());
            }
            if told != Some(left) {
                told = Some(left);
                (self.tell)(&Progress::Waiting { done: of - left, of });
            }
        }
    }

    async fn watch_during(&mut self, stage: &Stage, mut work: BoxFuture<'_, Result<()>>) -> Result<()> {
        loop {
            let watch = async {
                let next_beat = self.lead.next_beat;
                self.watch_over(next_beat).await?;
                let is_due = Instant::now() >= next_beat && stage.instances.len() <= MOST_CALLED_OFTEN;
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
        self.lead.order.phase = Phase::Storing;
        self.lead.beat().await?;
        let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
        loop {
            let doubt = match client.put(key, value.clone(), condition).await {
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
            if self.lead.check_in_time().is_err() {
                return Err(doubt.with_remedy(
                    "the document may or may not be stored, and the fleet follows whichever is; see `Fleet::status`",
                ));
            }
            backoff.wait().await;
        }
    }

    /// Ends the roll-out once the instances with the candidate have read the stored document. An instance that heard of
    /// the end first would have to ask the store, and would go back for a moment if that were slow.
    pub(super) async fn finish(mut self) {
        let rollout = self.lead.order.id;
        let is_on_trial = |instances: &Mirror<Record>| {
            living(instances.iter()).iter().any(|(_, record)| record.standing.trying == Some(rollout))
        };
        let all_have_read = async { while is_on_trial(&self.instances) && self.instances.next().await.is_ok() {} };
        tokio::select! {
            () = all_have_read => {}
            () = &mut self.stop => {}
            () = sleep(self.lead.order.deadline().min(self.plan.patience)) => {}
        }
        self.lead.release().await;
    }

    /// Ends the roll-out. If any instance may have the candidate, it waits a little to hear that all have gone back.
    pub(super) async fn go_back(mut self) {
        let rollout = self.lead.order.id;
        let has_reached_any = self.lead.order.reach.is_some();
        if !has_reached_any {
            return self.lead.release().await;
        }
        (self.tell)(&Progress::GoingBack);
        self.lead.release().await;
        let left = |instances: &Mirror<Record>| {
            ids(living(instances.iter())
                .into_iter()
                .map(|(_, record)| record)
                .filter(|record| record.standing.trying == Some(rollout) || record.standing.keeps_candidate))
        };
        let all_are_back = async { while !left(&self.instances).is_empty() && self.instances.next().await.is_ok() {} };
        // The instances that are not back by then are named in the progress.
        timeout(GOING_BACK, all_are_back).await.ok();
        (self.tell)(&Progress::WentBack(left(&self.instances)));
    }
}
