//! `get`, `list` and `inspect`: reading stored values.

use clap::Args;
use keystrata::manage::{Documents, Inspection, Stored};
use keystrata::{Error, ErrorKind, Result};
use serde_json::{Value as Json, json};

use crate::invocation::Invocation;
use crate::keys::Access;
use crate::notices::key_json;
use crate::output::{Outcome, OutputFlags, OutputStyle, Stop, note, print_bytes, print_line, report_error};

#[derive(Args)]
pub(crate) struct Get {
    /// The key to read
    key: String,
    /// Print the exact bytes, with no newline after them
    #[arg(long, conflicts_with = "output")]
    raw: bool,
    #[command(flatten)]
    printing: OutputFlags,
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
        if self.printing.output == OutputStyle::Json {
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
    printing: OutputFlags,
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
            return self.printing.print(rows, entries.into_iter().map(|entry| entry.key));
        }
        let mut rows = Vec::new();
        let mut outcome = Ok(());
        for entry in entries {
            // One value that cannot be opened must not hide the others.
            let shown = documents.open(entry).await.and_then(|stored| {
                Ok((if self.printing.output == OutputStyle::Json { Some(stored_json(&stored)?) } else { None }, stored))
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
        self.printing.print(Json::Array(rows), []).and(outcome)
    }
}

#[derive(Args)]
pub(crate) struct Inspect {
    /// The key to inspect
    key: String,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Inspect {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let keys = &invocation.keys;
        let can_decrypt = keys.trusted.as_ref().is_some_and(|trusted| trusted.is_given) || keys.secret.exists();
        let documents = if can_decrypt {
            invocation.documents(Access::Read)?
        } else {
            Documents::plain(invocation.store.client()?)
        };
        let names = keys.readable_keyrings(Access::Read);
        let Inspection { revision, size, recipients, signers, trust, .. } =
            documents.inspect(&self.key, &names).await?;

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
        match &trust {
            Some(Ok(_)) => lines.push("trusted: yes".into()),
            Some(Err(error)) => lines.push(format!("trusted: no, {}", error.message())),
            None => {}
        }

        let json = json!({
            "key": self.key,
            "revision": revision.0,
            "size": size,
            "encrypted": recipients.is_some(),
            "recipients": recipients.iter().flatten().map(key_json).collect::<Json>(),
            "signers": signers.map(|signers| signers.iter().map(|signer| json!({ "id": signer.key.id, "user": signer.key.user, "path": signer.path })).collect::<Json>()),
            "trusted": trust.map(|trust| trust.is_ok()),
        });
        self.printing.print(json, lines)
    }
}
