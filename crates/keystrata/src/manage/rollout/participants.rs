//! The instances that a roll-out counts on, and the checks of their records that can stop it.

use std::collections::BTreeMap;

use keystrata_core::{Error, ErrorKind, Result};

use super::progress::{Progress, listed};
use crate::fleet::Fault;
use crate::fleet::order::{Order, Reach, RolloutId, rank};
use crate::fleet::record::{InstanceRecord, Vote};

/// The records of the running instances, by their keys.
pub(super) type LiveRecords<'a> = BTreeMap<&'a String, &'a InstanceRecord>;

/// Whether instances that do not answer stop a roll-out.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Silence {
    Stops,
    IsAllowed,
}

/// Each instance as it was when it accepted the candidate, by the key of its record.
#[derive(Default)]
pub(super) struct Participants(BTreeMap<String, InstanceRecord>);

pub(super) fn vote(record: &InstanceRecord, rollout: RolloutId) -> Option<&Vote> {
    record.vote.as_ref().filter(|vote| vote.rollout == rollout)
}

pub(super) fn ids<'a>(records: impl Iterator<Item = &'a InstanceRecord>) -> Vec<String> {
    let mut ids: Vec<String> = records.map(|record| record.id.clone()).collect();
    ids.sort();
    ids
}

fn stop_if_any(kind: ErrorKind, what: &str, mut instances: Vec<String>, remedy: &str) -> Result<()> {
    instances.sort();
    if instances.is_empty() {
        Ok(())
    } else {
        Err(Error::new(kind, format!("{what}: {}", listed(&instances))).with_remedy(remedy))
    }
}

pub(super) fn check_none_silent(what: &str, silent: Vec<String>) -> Result<()> {
    let remedy = "nothing was stored; see `Fleet::status` and their logs, or give them longer with `Rollout::patience`";
    stop_if_any(ErrorKind::Unreachable, what, silent, remedy)
}

const SEE_LOGS: &str = "nothing was stored; an instance's log has the whole error";

fn describe_fault(record: &InstanceRecord, fault: &Fault) -> String {
    format!("{} ({fault})", record.id)
}

pub(super) fn check_refusals(records: &LiveRecords<'_>, rollout: RolloutId) -> Result<()> {
    let refusals =
        records.values().filter_map(|record| Some(describe_fault(record, vote(record, rollout)?.refusal.as_ref()?)));
    stop_if_any(ErrorKind::Invalid, "the candidate is refused by", refusals.collect(), SEE_LOGS)
}

/// Fails if the record of any of `expected` is gone.
pub(super) fn check_present<'a>(
    expected: impl Iterator<Item = (&'a String, &'a InstanceRecord)>,
    records: &LiveRecords<'_>,
) -> Result<()> {
    let gone = expected.filter(|(key, _)| !records.contains_key(key)).map(|(_, record)| record);
    let remedy = "nothing was stored; see their logs. With `Rollout::allow_silent`, those that it has not reached may come and go";
    stop_if_any(ErrorKind::Unreachable, "these instances have ended or restarted", ids(gone), remedy)
}

fn check_distinct<'a>(records: impl Iterator<Item = &'a InstanceRecord>) -> Result<()> {
    let ids = ids(records);
    let shared = ids.chunk_by(String::eq).filter(|same| same.len() > 1).map(|same| same[0].clone());
    let what = "a step cannot tell apart the running instances that share an id";
    stop_if_any(ErrorKind::Conflict, what, shared.collect(), "nothing was stored; give each an id of its own")
}

impl Participants {
    fn answering(records: &LiveRecords<'_>, rollout: RolloutId) -> Self {
        let answered = records.iter().filter(|(_, record)| vote(record, rollout).is_some());
        Self(answered.map(|(key, record)| ((*key).clone(), (*record).clone())).collect())
    }

    /// Returns the instances that have answered, and the progress to report about them.
    pub(super) fn of(records: &LiveRecords<'_>, rollout: RolloutId, silence: Silence) -> Result<(Self, Progress)> {
        let silent = ids(records.values().copied().filter(|record| vote(record, rollout).is_none()));
        let participants = Self::answering(records, rollout);
        check_distinct(participants.0.values())?;
        if records.is_empty() {
            let error = Error::new(ErrorKind::NotFound, "every instance has ended without an answer");
            return Err(error.with_remedy("nothing was stored; see their logs"));
        } else if participants.0.is_empty() {
            check_none_silent("no instance has answered", silent.clone())?;
        } else if silence == Silence::Stops {
            let remedy = "nothing was stored; a killed instance's record expires within 80 s, and `Rollout::allow_silent` goes on without them";
            stop_if_any(ErrorKind::Unreachable, "these instances are silent", silent.clone(), remedy)?;
        }
        let would_restart =
            |record: &&InstanceRecord| vote(record, rollout).is_some_and(|vote| !vote.needs_restart.is_empty());
        let asked = Progress::Asked {
            accepted: participants.0.len(),
            needing_restart: ids(participants.0.values().filter(would_restart)),
            unhealthy: ids(participants.0.values().filter(|record| record.unhealthy)),
            silent,
        };
        Ok((participants, asked))
    }

    /// Updates the instances beyond `reached` to those that are there now and have answered, and no others.
    pub(super) fn renew_beyond(&mut self, reached: &Reach, records: &LiveRecords<'_>, rollout: RolloutId) {
        let is_reached = |record: &InstanceRecord| reached.includes(&record.id, &record.labels);
        self.0.retain(|key, record| is_reached(record) || records.contains_key(key));
        for (key, record) in Self::answering(records, rollout).0.into_iter().filter(|(_, record)| !is_reached(record)) {
            self.0.entry(key).or_insert(record);
        }
    }

    pub(super) fn len(&self) -> usize {
        self.0.len()
    }

    /// The ranks of the instances within `reach`, in order.
    pub(super) fn ranks(&self, reach: &Reach) -> Vec<u64> {
        let mut ranks: Vec<u64> = self.within(reach).map(|(_, record)| rank(&record.id)).collect();
        ranks.sort_unstable();
        ranks
    }

    pub(super) fn within<'a>(&'a self, reach: &'a Reach) -> impl Iterator<Item = (&'a String, &'a InstanceRecord)> {
        self.0.iter().filter(|(_, record)| reach.includes(&record.id, &record.labels))
    }

    /// The instances within reach of `order` that have yet to report that they have its candidate and have heard
    /// `call`.
    pub(super) fn missing(&self, records: &LiveRecords<'_>, order: &Order, call: u64) -> Vec<String> {
        let is_present = |key: &String| {
            records.get(&key).is_some_and(|record| {
                record.applied.trying == Some(order.id) && vote(record, order.id).is_some_and(|vote| vote.call >= call)
            })
        };
        let expected = order.reach.iter().flat_map(|reach| self.within(reach));
        ids(expected.filter(|(key, _)| !is_present(key)).map(|(_, record)| record))
    }

    /// Fails if an instance has failed on the candidate, turned unhealthy or gone. Whatever was wrong with an instance
    /// before it was asked is not the candidate's doing.
    pub(super) fn check(&self, records: &LiveRecords<'_>, order: &Order, silence: Silence) -> Result<()> {
        let mut rejecting = Vec::new();
        let mut unhealthy = Vec::new();
        let is_reached = |record: &InstanceRecord| {
            order.reach.as_ref().is_some_and(|reach| reach.includes(&record.id, &record.labels))
        };
        for (key, record) in records {
            let before = self.0.get(*key);
            let has_candidate = record.applied.trying == Some(order.id);
            let is_new = |fault: &&Fault| {
                has_candidate && before.is_none_or(|before| before.applied.fault.as_ref() != Some(*fault))
            };
            rejecting.extend(record.applied.fault.as_ref().filter(is_new).map(|fault| describe_fault(record, fault)));
            if record.unhealthy && before.map_or(has_candidate, |before| !before.unhealthy) {
                unhealthy.push(record.id.clone());
            }
        }
        stop_if_any(ErrorKind::Invalid, "the candidate has failed on", rejecting, SEE_LOGS)?;
        stop_if_any(
            ErrorKind::Invalid,
            "these instances have turned unhealthy",
            unhealthy,
            "nothing was stored; see their logs",
        )?;
        check_present(self.0.iter().filter(|(_, record)| silence == Silence::Stops || is_reached(record)), records)
    }
}
