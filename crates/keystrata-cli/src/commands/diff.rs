//! The `diff` command.

use std::path::PathBuf;

use clap::Args;
use serde_json::json;

use crate::input::read;
use crate::invocation::Invocation;
use crate::keys::Access;
use crate::output::{Outcome, OutputFlags, Reveal, Stop, with_values};
use crate::quoting::format_name;

#[derive(Args)]
pub(crate) struct Diff {
    /// The stored key
    key: String,
    /// The file to compare it with, or `-` for stdin
    file: PathBuf,
    /// The documents' format, if the key does not name one
    #[arg(long, value_name = "FORMAT", value_parser = format_name)]
    format: Option<String>,
    /// Exit with 1 if they differ
    #[arg(long)]
    exit_code: bool,
    #[command(flatten)]
    printing: OutputFlags,
    #[command(flatten)]
    reveal: Reveal,
}

impl Diff {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let mut documents = invocation.documents(Access::Read)?;
        if let Some(format) = &self.format {
            documents = documents.format(format);
        }
        let old = documents.read(&self.key).await?;
        let new = read(&self.file, &invocation.store.limits())?;
        let changes = documents.diff(&old, &new).map_err(|error| error.in_source(self.file.display()))?;
        let rows = changes.iter().map(|change| {
            let old = change.old.as_ref().map(|value| self.reveal.apply(value));
            let new = change.new.as_ref().map(|value| self.reveal.apply(value));
            let row =
                json!({ "path": change.path.to_string(), "kind": change.kind.to_string(), "old": null, "new": null });
            with_values(&row, [("old", old), ("new", new)])
        });
        self.printing.print(
            keystrata::Value::from(rows.collect::<Outcome<Vec<_>>>()?),
            changes.iter().map(|change| self.reveal.change_line(change)),
        )?;
        if self.exit_code && !changes.is_empty() { Err(Stop::Exit(1)) } else { Ok(()) }
    }
}
