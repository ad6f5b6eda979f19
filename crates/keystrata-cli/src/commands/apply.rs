//! The `apply` command.

use std::path::PathBuf;

use clap::Args;
use keystrata::manage::{ApplyJob, ApplyOutcome};
use keystrata::schema::Schema;
use serde_json::{Value as Json, json};

use crate::backends::create_folder;
use crate::invocation::Invocation;
use crate::keys::{Access, SignFlags};
use crate::output::{Outcome, OutputFlags, OutputStyle, note, print_line};
use crate::terminal::{Stdin, confirm, is_attended};

#[derive(Args)]
pub(crate) struct Apply {
    /// The folder whose files the tree should hold
    folder: PathBuf,
    /// The tree in the store, such as app/
    prefix: String,
    /// Delete the keys that have no file
    #[arg(long)]
    prune: bool,
    /// Show the plan, but write nothing
    #[arg(long)]
    dry_run: bool,
    /// Refuse unless the whole tree, as it will be, satisfies this JSON Schema
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// Where one transaction cannot take it all, write key by key; readers may then see a part
    #[arg(long)]
    allow_partial: bool,
    /// Store files that do not parse, hold `<secret>` or make no tree; let --prune empty the tree
    #[arg(long)]
    force: bool,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Apply {
    async fn job(&self, invocation: &Invocation<'_>) -> Outcome<ApplyJob> {
        let job = ApplyJob::from_folder(&self.folder, &self.prefix, invocation.store.limits()).await?;
        let job = if self.prune { job.prune() } else { job };
        let job = if self.allow_partial { job.allow_partial() } else { job };
        Ok(if self.dry_run { job.dry_run() } else { job })
    }

    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let job = self.job(invocation).await?;
        let client = invocation.store.client()?;
        let keys = &invocation.keys;
        if !self.dry_run {
            create_folder(&invocation.store.backend, invocation.store.endpoint.as_deref())?;
        }
        // Only an open keyring tells what is unchanged.
        let is_locked = match keys.loader.read(&keys.secret) {
            Ok(keyring) => !keys.plaintext && keyring.is_locked(),
            Err(error) if !keys.plaintext && keys.secret.is_flag() => return Err(error.into()),
            Err(_) => false,
        };
        if is_locked && keys.asks && is_attended(Stdin::Free) {
            keys.loader.unlocked(&keys.secret).map(drop)?;
        }
        let tree = if self.prefix.ends_with(['/', '.']) { self.prefix.clone() } else { format!("{}/", self.prefix) };
        let asking = if self.dry_run { None } else { Some(Stdin::Free) };
        let needs_keyring = !job.is_all_encrypted() || keys.signer(&self.signing).is_some();
        let access = if needs_keyring { Access::Write(&tree, &self.signing) } else { Access::Move };
        let mut documents = invocation.documents_in(client, access, asking)?;
        if let Some(file) = invocation.schema_for(&tree, self.schema.as_ref()) {
            documents = documents.schema(Schema::from_file(file)?);
        }
        if self.force {
            documents = documents.force();
        }
        let plan = documents.plan_apply(job).await?;
        let rows: Json =
            plan.keys().map(|(key, outcome)| json!({ "key": key, "outcome": outcome.to_string() })).collect();
        if self.printing.output == OutputStyle::Text {
            for (key, outcome) in plan.keys() {
                // A closed pipe must not end the command with success before it has written.
                if print_line(format_args!("{outcome:9} {key}")).is_err() {
                    break;
                }
            }
        }
        let count = |wanted: &[ApplyOutcome]| plan.keys().filter(|(_, outcome)| wanted.contains(outcome)).count();
        let stored = count(&[ApplyOutcome::Create, ApplyOutcome::Change]);
        let deleted = count(&[ApplyOutcome::Delete]);
        if deleted > 0 && !self.dry_run && keys.asks && is_attended(Stdin::Free) {
            note(format_args!("This deletes {deleted} of the keys."));
            confirm(Stdin::Free)?;
        }
        documents.apply(plan).await?;
        if self.dry_run {
            note("this was a dry run, so nothing was written");
        } else if stored + deleted == 0 {
            note("there was nothing to write");
        } else {
            note(format_args!("applied: {stored} stored, {deleted} deleted"));
        }
        self.printing.print(invocation.notices.added_to(json!({ "dry_run": self.dry_run, "keys": rows })), [])
    }
}
