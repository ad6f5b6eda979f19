//! The progress that a roll-out reports as it goes.

use std::fmt;
use std::time::Duration;

use crate::fleet::status::counted;

const MOST_NAMED: usize = 10;

/// Joins the first few of `names`, and counts the rest.
pub(super) fn listed(names: &[String]) -> String {
    if names.len() <= MOST_NAMED {
        return names.join(", ");
    }
    format!("{} and {} more", names[..MOST_NAMED].join(", "), names.len() - MOST_NAMED)
}

/// One step of a roll-out that is under way.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct Stage {
    /// The number of the step, from 1.
    pub number: usize,
    /// The number of steps. Steps that would add no instance do not count.
    pub of: usize,
    /// The ids of all the instances that have the candidate in this step.
    pub instances: Vec<String>,
}

/// Where a roll-out is. Each displays as one line.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Progress {
    /// Some instances have yet to answer, or to take the candidate.
    #[non_exhaustive]
    Waiting {
        /// How many instances have done so.
        done: usize,
        /// How many instances are expected to.
        of: usize,
    },
    /// No instance has refused the candidate.
    #[non_exhaustive]
    Asked {
        /// How many instances accept the candidate.
        accepted: usize,
        /// The instances that would need a restart for some of the candidate.
        needing_restart: Vec<String>,
        /// The instances that are unhealthy already, and so can give no warning by turning so.
        unhealthy: Vec<String>,
        /// The instances that did not answer, and are left out.
        silent: Vec<String>,
    },
    /// A step begins.
    Widening(Stage),
    /// The step's instances have the candidate, and are watched for this long.
    Baking(Duration),
    /// The check is run.
    Checking,
    /// The roll-out has failed, and the fleet is taken back.
    GoingBack,
    /// No instance reports the candidate any more, except these, which are slow to go back or cannot.
    WentBack(Vec<String>),
}

impl fmt::Display for Progress {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Waiting { done, of } => write!(out, "waiting for {} of {}", of - done, counted(*of)),
            Self::Asked { accepted, needing_restart, unhealthy, silent } => {
                write!(out, "accepted by {}", counted(*accepted))?;
                let remarks =
                    [("will need a restart", needing_restart), ("unhealthy already", unhealthy), ("silent", silent)];
                for (what, ids) in remarks {
                    if !ids.is_empty() {
                        write!(out, "; {what}: {}", listed(ids))?;
                    }
                }
                Ok(())
            }
            Self::Widening(Stage { number, of, instances }) => {
                write!(out, "step {number} of {of}, to {}: {}", counted(instances.len()), listed(instances))
            }
            Self::Baking(Duration::ZERO) => out.write_str("baking for 0s"),
            Self::Baking(length) => write!(out, "baking for {length:?}"),
            Self::Checking => out.write_str("running the check"),
            Self::GoingBack => out.write_str("taking the fleet back"),
            Self::WentBack(left) if left.is_empty() => out.write_str("no instance has the candidate any more"),
            Self::WentBack(left) => {
                write!(out, "these have yet to say that they are back: {}", listed(left))
            }
        }
    }
}
