//! `set`, `get`, `list`, `delete` and `inspect`: crypt's commands, on stored values.

use std::path::PathBuf;

use clap::Args;
use keystrata::manage::{Documents, Inspection, Stored};
use keystrata::pgp::{KeyName, Keyring};
use keystrata::provider::{Condition, Revision};
use keystrata::schema::Schema;
use keystrata::{Error, ErrorKind, Result};
use serde_json::{Value as Json, json};

use crate::input::{read, read_text};
use crate::invocation::Invocation;
use crate::keys::{Access, SignFlags};
use crate::output::{Outcome, Report, Stop, Style, note, print_bytes, print_line, report_error};

/// What is checked before a document is stored.
#[derive(Args)]
pub(crate) struct CheckFlags {
    /// The document's format, if its key does not name one
    #[arg(long, value_name = "FORMAT")]
    format: Option<String>,
    /// Refuse a document that does not satisfy this JSON Schema
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// Store it although it does not parse; let `edit` and `--path` drop a signature, and `--path` replace a parent
    #[arg(long)]
    force: bool,
}

impl CheckFlags {
    pub(super) fn apply(&self, mut documents: Documents) -> Result<Documents> {
        if let Some(format) = &self.format {
            documents = documents.format(format);
        }
        if let Some(file) = &self.schema {
            documents = documents.schema(Schema::from_file(file)?);
        }
        Ok(if self.force { documents.force() } else { documents })
    }
}

#[derive(Args)]
pub(crate) struct Set {
    /// The key to store under
    key: String,
    /// The file to store, or `-` for stdin
    #[arg(required_unless_present = "value")]
    file: Option<PathBuf>,
    /// The text to store, in place of a file; other users can see arguments, so not for secrets
    #[arg(long, value_name = "TEXT", conflicts_with = "file", allow_hyphen_values = true)]
    value: Option<String>,
    /// Set only this path in the stored document, to the text as JSON or else as a string
    #[arg(long, value_name = "PATH")]
    path: Option<String>,
    /// Only if the key is at this revision
    #[arg(long, value_name = "N", conflicts_with = "create")]
    if_revision: Option<u64>,
    /// Only if the key does not exist
    #[arg(long)]
    create: bool,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    checks: CheckFlags,
    #[command(flatten)]
    report: Report,
}

impl Set {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let access =
            if self.path.is_some() { Access::ReadAndWrite(&self.signing) } else { Access::Write(&self.signing) };
        let documents = self.checks.apply(invocation.documents(access)?)?;
        let condition = self
            .if_revision
            .map(|revision| Condition::Revision(Revision(revision)))
            .or(self.create.then_some(Condition::Absent));
        let (condition, value) = (condition.unwrap_or(Condition::Always), self.value.unwrap_or_default());
        let revision = match (&self.path, &self.file) {
            (Some(path), Some(file)) => {
                documents.set_path(&self.key, path, read_text(file)?.expose(), condition).await?
            }
            (Some(path), None) => documents.set_path(&self.key, path, &value, condition).await?,
            (None, Some(file)) => {
                documents.write(&self.key, &read(file, &invocation.store.limits())?, condition).await?
            }
            (None, None) => documents.write(&self.key, value.as_bytes(), condition).await?,
        };
        self.report.print(json!({ "key": self.key, "revision": revision.0 }), [])
    }
}

#[derive(Args)]
pub(crate) struct Get {
    /// The key to read
    key: String,
    /// Print the exact bytes, with no newline after them
    #[arg(long, conflicts_with = "output")]
    raw: bool,
    #[command(flatten)]
    report: Report,
}

fn stored_json(stored: &Stored) -> Result<Json> {
    let not_text = |_| {
        Error::new(ErrorKind::Unsupported, "JSON cannot hold a value that is not UTF-8")
            .at_key(&stored.key)
            .with_remedy("use `get --raw`")
    };
    Ok(
        json!({ "key": stored.key, "revision": stored.revision.0, "value": std::str::from_utf8(&stored.content).map_err(not_text)? }),
    )
}

impl Get {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let stored = invocation.documents(Access::Read)?.read(&self.key).await?;
        if self.report.output == Style::Json {
            return print_line(stored_json(&stored)?);
        }
        print_bytes(&stored.content)?;
        print_bytes(if self.raw { b"" } else { b"\n" })
    }
}

#[derive(Args)]
pub(crate) struct List {
    /// The prefix; `app` lists `app` and `app/db`, but not `apple`
    prefix: String,
    /// Print only the keys, which needs no keyring
    #[arg(long)]
    keys_only: bool,
    #[command(flatten)]
    report: Report,
}

impl List {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let documents = if self.keys_only {
            Documents::plain(invocation.store.client()?)
        } else {
            invocation.documents(Access::Read)?
        };
        let entries = documents.client().list(&self.prefix).await?;
        if entries.is_empty() {
            note(format_args!("there is no key beneath `{}` in {}", self.prefix, documents.client()));
        }
        if self.keys_only {
            let rows: Json =
                entries.iter().map(|entry| json!({ "key": entry.key, "revision": entry.revision.0 })).collect();
            return self.report.print(rows, entries.into_iter().map(|entry| entry.key));
        }
        let (mut rows, mut outcome) = (Vec::new(), Ok(()));
        for entry in entries {
            // One value that cannot be opened must not hide the others.
            let shown = documents.open(entry).await.and_then(|stored| {
                Ok((if self.report.output == Style::Json { Some(stored_json(&stored)?) } else { None }, stored))
            });
            match shown {
                Ok((Some(row), _)) => rows.push(row),
                Ok((None, stored)) => print_bytes(&[stored.key.as_bytes(), b": ", &stored.content, b"\n"].concat())?,
                Err(error) => {
                    report_error(&error);
                    outcome = Err(Stop::Exit(1));
                }
            }
        }
        self.report.print(Json::Array(rows), []).and(outcome)
    }
}

#[derive(Args)]
pub(crate) struct Delete {
    /// The key to remove
    key: String,
    /// Only if the key is at this revision
    #[arg(long, value_name = "N")]
    if_revision: Option<u64>,
    #[command(flatten)]
    report: Report,
}

impl Delete {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let client = invocation.store.client()?;
        match client.get(&self.key).await {
            // A value that cannot be read, being too large or malformed, can still be removed.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unreachable) => {
                return Err(error.into());
            }
            _ => client.delete(&self.key, self.if_revision.map(Revision)).await?,
        }
        self.report.print(json!({ "key": self.key, "deleted": true }), [])
    }
}

#[derive(Args)]
pub(crate) struct Inspect {
    /// The key to inspect
    key: String,
    #[command(flatten)]
    report: Report,
}

impl Inspect {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let keys = &invocation.keys;
        let can_decrypt = keys.trusted_signers.is_some() || keys.secret_keyring.exists();
        let documents = if can_decrypt {
            invocation.documents(Access::Read)?
        } else {
            Documents::plain(invocation.store.client()?)
        };
        let names = keys.keyring.exists().then(|| Keyring::from_file(&keys.keyring)).transpose()?;
        let Inspection { revision, size, recipients, signers, trust, .. } =
            documents.inspect(&self.key, names.as_slice()).await?;

        let mut lines =
            vec![format!("key: {}", self.key), format!("revision: {revision}"), format!("size: {size} bytes")];
        lines.push(format!("encrypted: {}", if recipients.is_some() { "yes" } else { "no" }));
        lines.extend(recipients.iter().flatten().map(|recipient| format!("recipient: {recipient}")));
        match &signers {
            None if recipients.is_some() => {
                lines.push("signer: unknown without a secret key that opens the value".into())
            }
            Some(signers) if !signers.is_empty() => {
                lines.extend(signers.iter().map(|signer| {
                    format!(
                        "signer: {}, for `{}`",
                        signer.key,
                        signer.path.as_deref().unwrap_or_default().escape_debug()
                    )
                }));
                if trust.is_none() {
                    lines.push("trusted: not checked; give --trusted-signers".to_owned());
                }
            }
            _ => lines.push("signer: none".into()),
        }
        lines.extend(trust.iter().map(|trust| {
            trust.as_ref().map_or_else(|error| format!("trusted: no, {}", error.message()), |_| "trusted: yes".into())
        }));

        let name = |key: &KeyName| json!({ "id": key.id, "user": key.user });
        let json = json!({
            "key": self.key,
            "revision": revision.0,
            "size": size,
            "encrypted": recipients.is_some(),
            "recipients": recipients.iter().flatten().map(name).collect::<Json>(),
            "signers": signers.map(|signers| signers.iter().map(|signer| json!({ "id": signer.key.id, "user": signer.key.user, "path": signer.path })).collect::<Json>()),
            "trusted": trust.map(|trust| trust.is_ok()),
        });
        self.report.print(json, lines)
    }
}
