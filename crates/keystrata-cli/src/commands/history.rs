//! The `history` and `rollback` commands.

use clap::Args;
use keystrata::provider::{Entry, Revision};
use keystrata::store::RolledBack;
use serde_json::json;

use crate::invocation::Invocation;
use crate::keys::{Access, SignFlags};
use crate::output::{Outcome, OutputFlags};

#[derive(Args)]
pub(crate) struct History {
    /// The key
    key: String,
    /// The most values to list, newest first
    #[arg(long, value_name = "N", default_value_t = 20)]
    limit: usize,
    #[command(flatten)]
    printing: OutputFlags,
}

impl History {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let client = invocation.store.client()?;
        let versions = client.history(&self.key, self.limit).await?;
        let current = client.find(&self.key).await?.map(|entry| entry.revision);
        let is_current = |entry: &Entry| Some(entry.revision) == current;
        let is_encrypted = |entry: &Entry| keystrata_crypto::is_encrypted(&entry.value);
        let row = |entry: &Entry| json!({ "revision": entry.revision.0, "size": entry.value.len(), "encrypted": is_encrypted(entry), "current": is_current(entry) });
        let line = |entry: &Entry| {
            let form = if is_encrypted(entry) { "encrypted" } else { "plain" };
            format!(
                "revision {}: {} bytes, {form}{}",
                entry.revision,
                entry.value.len(),
                if is_current(entry) { " (current)" } else { "" }
            )
        };
        self.printing.print(versions.iter().map(row).collect::<serde_json::Value>(), versions.iter().map(line))
    }
}

#[derive(Args)]
pub(crate) struct Rollback {
    /// The key
    key: String,
    /// The revision to restore [default: the one before the current]
    #[arg(long, value_name = "REVISION", alias = "revision")]
    to: Option<u64>,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Rollback {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let signs = invocation.keys.signer(&self.signing).is_some();
        let access = if signs { Access::ReadAndWrite(&self.key, &self.signing) } else { Access::Move };
        let RolledBack { restored, revision, .. } =
            invocation.documents(access)?.rollback(&self.key, self.to.map(Revision)).await?;
        self.printing.print(
            invocation.notices.added_to(json!({ "key": self.key, "restored": restored.0, "revision": revision.0 })),
            [format!("{} has the value of revision {restored} again, as revision {revision}", self.key)],
        )
    }
}
