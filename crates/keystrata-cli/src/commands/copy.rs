//! The `copy` command.

use clap::Args;
use keystrata::store::{Copied, CopyJob, Store};
use serde_json::{Value as Json, json};

use crate::backends::{create_folder, share_a_server};
use crate::invocation::Invocation;
use crate::keys::Access;
use crate::output::{Outcome, OutputFlags, note, usage};
use crate::quoting::{backend_name, parameter};
use crate::terminal::Stdin;

#[derive(Args)]
pub(crate) struct Copy {
    /// A key, or a tree if it ends in `/`, in the store that --backend and --endpoint name
    from: String,
    /// Where to put it [default: the same path]
    to: Option<String>,
    /// The kind of store to copy to [default: the same]
    #[arg(long, value_name = "NAME", value_parser = backend_name)]
    to_backend: Option<String>,
    /// The store to copy to; its credentials come from the URL or the vendor's variables
    #[arg(long, value_name = "URL")]
    to_endpoint: Option<String>,
    /// A setting of that store, such as bucket=other
    #[arg(long = "to-param", value_name = "NAME=VALUE", value_parser = parameter)]
    to_parameters: Vec<(String, String)>,
    /// Replace keys that hold something else
    #[arg(long)]
    overwrite: bool,
    /// Say what would be done, but write nothing
    #[arg(long)]
    dry_run: bool,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Copy {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let flags = &invocation.store;
        let source = flags.client()?;
        let backend = self.to_backend.as_deref().unwrap_or(&flags.backend);
        let is_same_server = share_a_server(backend, &flags.backend);
        let target = if is_same_server && self.to_endpoint.is_none() {
            flags.client_of(backend, &self.to_parameters)?
        } else {
            let endpoint = self.to_endpoint.as_deref().unwrap_or_default();
            flags.finish(Store::new(backend, endpoint), &self.to_parameters)?
        };
        let to = self.to.as_deref().unwrap_or(&self.from);
        if to == self.from && source.to_string() == target.to_string() {
            return Err(usage(
                "the source and the target are the same",
                "give another path, --to-backend or --to-endpoint",
            )
            .into());
        }
        if !self.dry_run {
            create_folder(backend, self.to_endpoint.as_deref())?;
        }
        let job = CopyJob::new(&source, &self.from, &target, to);
        let job = if self.overwrite { job.overwrite() } else { job };
        let asking = if self.dry_run { None } else { Some(Stdin::Free) };
        let documents = invocation.documents_in(target.clone(), Access::Move, asking)?;
        let keys = documents.copy(if self.dry_run { job.dry_run() } else { job }).await?;

        let row = |key: &Copied| json!({ "from": key.from, "to": key.to, "outcome": key.outcome.to_string() });
        let json = json!({ "dry_run": self.dry_run, "keys": keys.iter().map(row).collect::<Json>() });
        self.printing.print(
            invocation.notices.added_to(json),
            keys.iter().map(|key| format!("{:11} {} -> {}", key.outcome.to_string(), key.from, key.to)),
        )?;
        if self.dry_run {
            note("this was a dry run, so nothing was written");
        }
        Ok(())
    }
}
