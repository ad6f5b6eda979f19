//! Lets a program that acts on snapshots in a way of its own, as with templates, take part in roll-outs.

use std::fmt;
use std::sync::Arc;

use futures_util::future::BoxFuture;
use keystrata_core::{Error, Result, Snapshot};

use super::AppliedContent;
use crate::config::Config;

impl Config {
    /// Holds back this instance's report of each change until the program says that it has acted on the change.
    ///
    /// `judge` is asked about each candidate of a roll-out, after the validators, and an error refuses it.
    /// Only the first call's `judge` is kept. Nothing is reported unless the program
    /// [reports](crate::ConfigBuilder::report).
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
pub struct Applier(Config);

impl Applier {
    /// Records that the program has done all that it will with this generation of the stored configuration.
    pub fn finished(&self, generation: u64, outcome: Result<()>) {
        self.0.update_program(|program| {
            program.applied = Some((generation, outcome));
            program.content = AppliedContent::Stored;
        });
    }

    /// Like [`finished`](Self::finished), for a snapshot that may hold a candidate. The outcome counts only while the
    /// trial lasts.
    pub fn tried(&self, generation: u64, outcome: Result<()>) {
        self.0.update_program(|program| {
            program.applied = Some((generation, outcome));
            program.content = AppliedContent::Trial;
        });
    }

    /// Records that the program has failed on this generation, and still runs what it made of an earlier candidate.
    pub fn got_stuck(&self, generation: u64, error: Error) {
        self.0.update_program(|program| {
            program.applied = Some((generation, Err(error)));
            program.content = AppliedContent::FailedCandidate;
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
