//! The `rotate` command.

use std::path::PathBuf;

use clap::Args;
use indicatif::ProgressBar;
use keystrata::manage::{Rotated, RotationOutcome};
use keystrata::{Error, Result};
use serde_json::{Value as Json, json};

use crate::invocation::Invocation;
use crate::keys::{Access, SignFlags};
use crate::output::{Outcome, OutputFlags, Stop, note, report_error, usage};
use crate::private::{can_write_in, state_folder};
use crate::remedy::for_the_command;
use crate::terminal::Stdin;

#[derive(Args)]
pub(crate) struct Rotate {
    /// A key, or a tree if it ends in `/`
    #[arg(required_unless_present = "restore")]
    path: Option<String>,
    /// On a store without history, keep the old ciphertext here [default: ~/.local/state/keystrata]
    #[arg(long, value_name = "DIR")]
    backup_dir: Option<PathBuf>,
    /// Undo a rotation, from the file in which it kept the old ciphertext
    #[arg(long, value_name = "FILE", conflicts_with_all = ["path", "dry_run", "sign_with", "backup_dir"])]
    restore: Option<PathBuf>,
    /// Move signed values to age, which drops their signatures; with --restore, also replace what was written or deleted since
    #[arg(long)]
    force: bool,
    /// Decrypt everything and say what would be done, but write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    printing: OutputFlags,
}

fn failure(rotated: &Rotated) -> Option<&Error> {
    if let RotationOutcome::Failed(error) = &rotated.outcome { Some(error) } else { None }
}

impl Rotate {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        if invocation.keys.plaintext {
            return Err(usage("plain text has no keys to rotate", "drop --plaintext").into());
        }
        let keys = match &self.restore {
            Some(backup) => {
                let documents = invocation.documents(Access::Move)?;
                if self.force { documents.force() } else { documents }.restore(backup).await?
            }
            None => self.rotate(self.path.as_deref().unwrap_or_default(), invocation).await?,
        };
        let word = |key: &Rotated| match key.outcome {
            RotationOutcome::Rotated if self.restore.is_some() => "restored".to_owned(),
            ref outcome => outcome.to_string(),
        };

        let row = |key: &Rotated| json!({ "key": key.key, "outcome": word(key), "error": failure(key).map(|error| for_the_command(&error.to_string())) });
        let json = json!({ "dry_run": self.dry_run, "keys": keys.iter().map(row).collect::<Json>() });
        self.printing
            .print(invocation.notices.added_to(json), keys.iter().map(|key| format!("{:8} {}", word(key), key.key)))?;
        if self.dry_run {
            note("this was a dry run, so nothing was written");
        }
        for error in keys.iter().filter_map(failure) {
            report_error(error);
        }
        if keys.iter().any(|key| failure(key).is_some()) { Err(Stop::Exit(1)) } else { Ok(()) }
    }

    async fn rotate(&self, path: &str, invocation: &Invocation<'_>) -> Result<Vec<Rotated>> {
        let access = Access::ReadAndWrite(path, &self.signing);
        let asking = if self.dry_run { None } else { Some(Stdin::Free) };
        let documents = invocation.documents_in(invocation.store.client()?, access, asking)?;
        let documents = if self.force { documents.force() } else { documents };
        let usual = || state_folder().filter(|folder| can_write_in(folder)).unwrap_or_else(std::env::temp_dir);
        let rotation = documents.rotate(path);
        let rotation = if self.dry_run {
            rotation.dry_run()
        } else {
            rotation.back_up_in(self.backup_dir.clone().unwrap_or_else(usual))
        };
        // The bar draws itself only on a terminal.
        let bar = ProgressBar::new(0);
        let keys = rotation.run(|_, total| {
            bar.set_length(total as u64);
            bar.inc(1);
        });
        let keys = keys.await;
        bar.finish_and_clear();
        keys
    }
}
