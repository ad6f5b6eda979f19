//! The `rollout` command.

use std::path::{Path, PathBuf};
use std::time::Duration;

use clap::Args;
use indicatif::ProgressBar;
use keystrata::fleet::Fleet;
use keystrata::manage::{Documents, Progress, RolledOut, Rollout as Job, Stage, Step};
use keystrata::{Error, ErrorKind, Result, Value};
use keystrata_core::internal::OutputRedactor;
use serde_json::json;

use super::writes::{CheckFlags, unlock_to_see_a_signature};
use crate::input::{assignment, check_labels, duration, read};
use crate::invocation::Invocation;
use crate::keys::{Access, KeySettings, SignFlags};
use crate::output::{Outcome, OutputFlags, note};
use crate::stopping::stop_signal;
use crate::terminal::Stdin;

#[derive(Args)]
pub(crate) struct Rollout {
    /// The key of the document
    key: String,
    /// The new document, or `-` for stdin
    #[arg(required_unless_present = "abort")]
    file: Option<PathBuf>,
    /// How many instances have it after each step, as counts or shares
    #[arg(long, value_name = "STEPS", value_delimiter = ',', default_value = "1,10%,100%", value_parser = step)]
    steps: Vec<Step>,
    /// Take the steps among the instances with this label; all are still asked
    #[arg(long, value_name = "NAME=VALUE", value_parser = assignment)]
    label: Vec<(String, String)>,
    /// How long each step is watched
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "30s")]
    bake: Duration,
    /// A shell command that must pass after each step has baked
    #[arg(long, value_name = "CMD")]
    check: Option<String>,
    /// How long the check may take
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "30s")]
    command_timeout: Duration,
    /// Only ask the instances
    #[arg(long)]
    dry_run: bool,
    /// Go on without instances that do not answer, and let those come and go that it has not reached
    #[arg(long)]
    allow_silent: bool,
    /// How long an instance has to answer, and to take the document
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "15s")]
    patience: Duration,
    /// How long instances keep the document if this command is killed or cut off, from 1s to 10m
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "10s")]
    deadline: Duration,
    /// End the roll-out of this key that is under way, wherever it runs
    #[arg(long, conflicts_with_all = ["file", "dry_run"])]
    abort: bool,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    checks: CheckFlags,
    #[command(flatten)]
    printing: OutputFlags,
}

fn step(text: &str) -> Result<Step, String> {
    text.parse().map_err(|error: Error| error.to_string())
}

impl Rollout {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let key = &self.key;
        let client = invocation.store.client()?;
        let Some(file) = &self.file else {
            Fleet::new(client, key)?.abort_rollout().await?;
            return self
                .printing
                .print(json!({ "key": key, "aborted": true }), [format!("the roll-out of {key} is aborted")]);
        };
        check_labels(&self.label)?;
        let stdin = if file == "-" || file == Path::new("/dev/stdin") { Stdin::Taken } else { Stdin::Free };
        unlock_to_see_a_signature(key, &self.signing, &invocation.keys, &client, stdin).await?;
        let asking = if self.dry_run { None } else { Some(stdin) };
        let documents = invocation.documents_in(client, Access::Write(key, &self.signing), asking)?;
        let documents = self.checks.apply(documents, key, invocation)?;
        let candidate = read(file, &invocation.store.limits())?;
        let redactor = self.redactor(&documents, &invocation.keys, &candidate).await;
        let job = self.with_options(documents.rollout(key, &candidate), &redactor)?;

        // The bar draws itself only on a terminal.
        let bar = ProgressBar::new(0);
        let outcome = job.run(|progress| match progress {
            Progress::Waiting { done, of, .. } => {
                bar.set_length(*of as u64);
                bar.set_position(*done as u64);
            }
            progress => bar.suspend(|| note(progress)),
        });
        let outcome = outcome.await;
        bar.finish_and_clear();
        let RolledOut { revision, accepted, silent, .. } = outcome?;
        let json = json!({ "key": key, "dry_run": self.dry_run, "revision": revision.map(|revision| revision.0), "accepted": accepted, "silent": silent });
        let line = match revision {
            Some(revision) => format!("stored {key} at revision {revision}"),
            None => "this was a dry run, so nothing was applied".to_owned(),
        };
        self.printing.print(invocation.notices.added_to(json), [line])
    }

    /// The redactor for what the check prints. The stored document's secrets are known only with a keyring that opens it.
    async fn redactor(&self, documents: &Documents, keys: &KeySettings, candidate: &[u8]) -> OutputRedactor {
        if self.check.is_none() {
            return OutputRedactor::default();
        }
        let mut reader = documents.clone();
        if let Ok(keyring) = keys.secret_without_prompt() {
            reader = reader.secret_keyring(keyring);
        }
        let stored = reader.read(&self.key).await.ok();
        let both = stored.iter().map(|stored| &stored.content[..]).chain([candidate]);
        let trees: Vec<Value> = both.filter_map(|document| documents.tree_or_text(&self.key, document).ok()).collect();
        OutputRedactor::new(&Value::from(trees), std::iter::empty())
    }

    fn with_options<'a>(&'a self, job: Job<'a>, redactor: &'a OutputRedactor) -> Outcome<Job<'a>> {
        let stop = stop_signal()?;
        let mut job = job.steps(self.steps.clone()).bake(self.bake).patience(self.patience).deadline(self.deadline);
        job = job.stop_at(async { _ = stop.await });
        for (name, value) in &self.label {
            job = job.label(name, value);
        }
        if let Some(command) = &self.check {
            job = job.check(|stage| self.run_check(command, stage, redactor));
        }
        job = if self.allow_silent { job.allow_silent() } else { job };
        Ok(if self.dry_run { job.dry_run() } else { job })
    }

    #[cfg(unix)]
    async fn run_check(&self, command: &str, stage: Stage, redactor: &OutputRedactor) -> Result<()> {
        /// One variable holds no more than 128 KiB.
        const MOST_NAMED: usize = 500;
        let named = stage.instances[..stage.instances.len().min(MOST_NAMED)].join("\n");
        let mut check = keystrata_agent::ShellCommand::new(command, self.command_timeout);
        check.variables.push(("KEYSTRATA_STEP".to_owned(), stage.number.to_string()));
        check.variables.push(("KEYSTRATA_INSTANCES".to_owned(), named));
        check.hidden_variables = crate::input::own_credentials();
        let finished = check.run(&std::env::temp_dir()).await;
        let finished =
            finished.map_err(|error| Error::new(ErrorKind::Io, format!("the check cannot be run: {error}")))?;
        redactor.mask(&(finished.stdout + &finished.stderr)).lines().for_each(|line| note(format_args!("  {line}")));
        if let Some(failure) = finished.failure {
            let error = Error::new(ErrorKind::Invalid, format!("the check {failure}"));
            return Err(error.with_remedy("nothing was stored"));
        }
        Ok(())
    }

    #[cfg(not(unix))]
    async fn run_check(&self, _: &str, _: Stage, _: &OutputRedactor) -> Result<()> {
        Err(Error::new(ErrorKind::Unsupported, "--check needs a Unix shell").with_remedy("leave it out"))
    }
}
