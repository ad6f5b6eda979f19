//! The state of each instance, compared with what the store holds.

use std::collections::BTreeMap;
use std::fmt;

use keystrata_core::ErrorKind;
use keystrata_core::provider::Revision;
use serde::{Serialize, Serializer};

use super::record::{Fault, InstanceRecord, Version, printable};

/// The state of an instance, compared with the stored key or tree.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, Serialize)]
#[serde(rename_all = "snake_case")]
#[non_exhaustive]
pub enum InstanceState {
    /// The instance runs what is stored.
    Current,
    /// The instance runs the candidate of a roll-out.
    Candidate,
    /// The instance has yet to report on what is stored.
    Behind,
    /// The instance has accepted what is stored, but for a static value.
    NeedsRestart,
    /// The instance cannot vouch that it follows the store.
    Stale,
    /// The instance has refused what is stored, or one of its handlers has failed.
    Rejected,
}

impl fmt::Display for InstanceState {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Current => "current",
            Self::Candidate => "on a candidate",
            Self::Behind => "behind",
            Self::NeedsRestart => "needs a restart",
            Self::Stale => "stale",
            Self::Rejected => "rejected",
        })
    }
}

/// What one instance last reported.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct InstanceStatus {
    /// The id of the instance.
    pub id: String,
    /// The labels of the instance.
    pub labels: BTreeMap<String, String>,
    /// The state of the instance.
    pub state: InstanceState,
    /// The revision of the stored document that the instance last accepted. It is `None` for a tree, or if the instance
    /// keeps a candidate.
    #[serde(serialize_with = "as_number")]
    pub revision: Option<Revision>,
    /// Why the instance is [rejected](InstanceState::Rejected).
    pub fault: Option<Fault>,
    /// The first few static values that have changed since the instance started.
    pub needs_restart: Vec<String>,
    /// Whether the program has said that it is unhealthy.
    pub unhealthy: bool,
    /// Whether the instance still runs the candidate of a roll-out that has ended, since nothing to go back to passes
    /// its checks.
    pub keeps_candidate: bool,
}

fn as_number<S: Serializer>(revision: &Option<Revision>, out: S) -> Result<S::Ok, S::Error> {
    revision.map(|revision| revision.0).serialize(out)
}

impl InstanceStatus {
    pub(super) fn of(record: &InstanceRecord, stored: Version, is_tree: bool) -> Self {
        let applied = &record.applied;
        // Content that is past a limit is refused unread, so that fault counts whatever version was seen.
        let fault = applied.fault.clone().filter(|fault| applied.seen == stored || fault.kind == ErrorKind::Limit);
        let state = if record.stale {
            InstanceState::Stale
        } else if fault.is_some() {
            InstanceState::Rejected
        } else if applied.seen != stored {
            InstanceState::Behind
        } else if applied.trying.is_some() {
            InstanceState::Candidate
        } else if !applied.needs_restart.is_empty() {
            InstanceState::NeedsRestart
        } else {
            InstanceState::Current
        };
        Self {
            id: record.id.clone(),
            labels: record.labels.clone(),
            state,
            revision: if is_tree || applied.keeps_candidate { None } else { applied.accepted.revision() },
            fault,
            needs_restart: applied.needs_restart.clone(),
            unhealthy: record.unhealthy,
            keeps_candidate: applied.keeps_candidate,
        }
    }

    fn details(&self) -> String {
        let is_elsewhere = matches!(self.state, InstanceState::Behind | InstanceState::Stale | InstanceState::Rejected);
        let mut details = Vec::new();
        if self.unhealthy {
            details.push("unhealthy".to_owned());
        }
        if let Some(fault) = &self.fault {
            details.push(fault.to_string());
        }
        if is_elsewhere && let Some(revision) = self.revision {
            details.push(format!("runs revision {revision}"));
        }
        if self.keeps_candidate {
            details.push("still runs a failed candidate".to_owned());
        }
        details.extend(self.needs_restart.iter().map(|path| format!("restart for `{path}`")));
        details.extend(self.labels.iter().map(|(name, value)| format!("{name}={value}")));
        printable(&details.join(", "))
    }
}

/// The instances that report on one key or tree. It displays as a summary and a line for each.
#[derive(Clone, Debug, PartialEq, Eq, Serialize)]
#[non_exhaustive]
pub struct FleetStatus {
    /// The key or tree.
    pub key: String,
    /// Whether the store holds anything there.
    pub exists: bool,
    /// The revision of the stored document. `None` for a tree.
    #[serde(serialize_with = "as_number")]
    pub revision: Option<Revision>,
    /// Whether a roll-out is under way, as far as this host's clock agrees with that of its command.
    pub rolling_out: bool,
    /// The instances, sorted by id.
    pub instances: Vec<InstanceStatus>,
}

impl FleetStatus {
    /// How many instances are in `state`.
    pub fn count(&self, state: InstanceState) -> usize {
        self.instances.iter().filter(|instance| instance.state == state).count()
    }

    /// Whether any instance reports, and all that do are current.
    pub fn is_current(&self) -> bool {
        !self.instances.is_empty() && self.count(InstanceState::Current) == self.instances.len()
    }

    fn summary(&self) -> String {
        let mut counts = BTreeMap::<InstanceState, usize>::new();
        for instance in &self.instances {
            *counts.entry(instance.state).or_default() += 1;
        }
        let mut parts: Vec<String> = counts.iter().map(|(state, count)| format!("{count} {state}")).collect();
        let unhealthy = self.instances.iter().filter(|instance| instance.unhealthy).count();
        if unhealthy > 0 {
            parts.push(format!("{unhealthy} unhealthy"));
        }
        let instances = match self.instances.len() {
            0 => "no instance reports".to_owned(),
            count => format!("{}: {}", counted(count), parts.join(", ")),
        };
        let stored = if !self.exists {
            " does not exist".to_owned()
        } else if let Some(revision) = self.revision {
            format!(" is at revision {revision}")
        } else {
            String::new()
        };
        let rollout = if self.rolling_out { "; a roll-out is under way" } else { "" };
        format!("{}{stored}; {instances}{rollout}", self.key)
    }
}

/// Formats a count, as in `1 instance` and `2 instances`.
pub(crate) fn counted(instances: usize) -> String {
    format!("{instances} instance{}", if instances == 1 { "" } else { "s" })
}

/// The instances that are worst off come first, so that a screen that cannot show all shows them.
impl fmt::Display for FleetStatus {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(&self.summary())?;
        let width = self.instances.iter().map(|instance| instance.id.chars().count()).max().unwrap_or(0).min(128);
        let mut instances: Vec<&InstanceStatus> = self.instances.iter().collect();
        instances.sort_by_key(|instance| std::cmp::Reverse((instance.state, instance.unhealthy)));
        for instance in instances {
            let line = format!("{:width$}  {:15}  {}", instance.id, instance.state, instance.details());
            write!(out, "\n{}", line.trim_end())?;
        }
        Ok(())
    }
}
