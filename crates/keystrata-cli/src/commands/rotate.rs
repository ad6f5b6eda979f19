//! `rotate`.

use clap::Args;
use indicatif::ProgressBar;
use keystrata::Error;
use keystrata::manage::{Rotated, RotationOutcome};
use serde_json::{Value as Json, json};

use crate::invocation::Invocation;
use crate::keys::{Access, SignFlags};
use crate::output::{Outcome, Report, Stop, note, report_error, usage};
use crate::remedy::for_the_command;

#[derive(Args)]
pub(crate) struct Rotate {
    /// A key, or a tree if it ends in `/`
    path: String,
    /// Decrypt everything and say what would be done, but write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    report: Report,
}

fn failure(rotated: &Rotated) -> Option<&Error> {
    if let RotationOutcome::Failed(error) = &rotated.outcome { Some(error) } else { None }
}

impl Rotate {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        if invocation.keys.plaintext {
            return Err(usage("plain text has no keys to rotate", "drop --plaintext").into());
        }
        let documents = invocation.documents(Access::ReadAndWrite(&self.signing))?;
        let rotation = if self.dry_run { documents.rotate(&self.path).dry_run() } else { documents.rotate(&self.path) };
        // It draws itself only on a terminal.
        let bar = ProgressBar::new(0);
        let keys = rotation.run(|_, total| {
            bar.set_length(total as u64);
            bar.inc(1);
        });
        let keys = keys.await;
        bar.finish_and_clear();
        let keys = keys?;

        let row = |key: &Rotated| json!({ "key": key.key, "outcome": key.outcome.to_string(), "error": failure(key).map(|error| for_the_command(&error.to_string())) });
        let json = json!({ "dry_run": self.dry_run, "keys": keys.iter().map(row).collect::<Json>() });
        self.report.print(json, keys.iter().map(|key| format!("{:8} {}", key.outcome.to_string(), key.key)))?;
        if self.dry_run {
            note("this was a dry run, so nothing was written");
        }
        for error in keys.iter().filter_map(failure) {
            report_error(error);
        }
        if keys.iter().any(|key| failure(key).is_some()) { Err(Stop::Exit(1)) } else { Ok(()) }
    }
}
