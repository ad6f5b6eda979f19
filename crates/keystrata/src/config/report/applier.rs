//! For a program that acts on snapshots in a way of its own, as the command does with templates.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use keystrata_core::{Error, Result, Snapshot};

use super::AppliedContent;
use crate::config::Config;

impl Config {
    /// `judge` tells beforehand whether the program could act on a candidate.
    #[doc(hidden)]
    pub fn applier(
        &self,
        judge: impl Fn(Arc<Snapshot>) -> BoxFuture<'static, Result<()>> + Send + Sync + 'static,
    ) -> Applier {
        if let Some(reporting) = &self.0.reporting {
            reporting.judge.get_or_init(|| Box::new(judge));
        }
        self.update_program(|program| program.applied = Some((0, Ok(()))));
        Applier(self.clone())
    }
}

/// Holds back an instance's report until the program has acted on the snapshot.
#[doc(hidden)]
pub struct Applier(Config);

impl Applier {
    /// The program has done all that it will with this generation.
    pub fn finished(&self, generation: u64, outcome: Result<()>) {
        self.0.update_program(|program| {
            (program.applied, program.content) = (Some((generation, outcome)), AppliedContent::Stored)
        });
    }

    /// The same for a snapshot that may hold a candidate. This word counts only while the trial lasts.
    pub fn tried(&self, generation: u64, outcome: Result<()>) {
        self.0.update_program(|program| {
            (program.applied, program.content) = (Some((generation, outcome)), AppliedContent::Trial)
        });
    }

    /// It has failed on this generation, and is left with what it made of a candidate before it.
    pub fn got_stuck(&self, generation: u64, error: Error) {
        self.0.update_program(|program| {
            (program.applied, program.content) = (Some((generation, Err(error))), AppliedContent::FailedCandidate)
        });
    }

    /// The current snapshot, and whether it may hold a roll-out's candidate.
    pub fn snapshot(&self) -> (Arc<Snapshot>, bool) {
        let is_on_trial = || self.0.0.reporting.as_ref().is_some_and(|reporting| !reporting.trials.is_closed());
        let was_on_trial = is_on_trial();
        let snapshot = self.0.snapshot();
        (snapshot, was_on_trial || is_on_trial())
    }

    /// Resolves once no candidate is served.
    pub async fn trials_ended(&self) {
        if let Some(reporting) = &self.0.0.reporting {
            reporting.trials.closed().await;
        }
    }
}

impl fmt::Debug for Applier {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Applier")
    }
}
