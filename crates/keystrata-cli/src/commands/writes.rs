//! The `set` and `delete` commands.

use std::path::{Path, PathBuf};

use clap::Args;
use keystrata::format::Formats;
use keystrata::manage::Documents;
use keystrata::provider::{Condition, Revision};
use keystrata::schema::Schema;
use keystrata::store::StoreClient;
use keystrata::{Credential, Error, ErrorKind, Result};
use keystrata_core::internal::is_age;
use serde_json::json;

use crate::input::{read, read_value};
use crate::invocation::Invocation;
use crate::keys::{Access, KeySettings, SignFlags};
use crate::output::{Outcome, OutputFlags, note};
use crate::quoting::{format_name, is_stand_in};
use crate::terminal::{Stdin, is_attended};

/// What is checked before a document is stored.
#[derive(Args)]
pub(crate) struct CheckFlags {
    /// The document's format, if its key does not name one
    #[arg(long, value_name = "FORMAT", value_parser = format_name)]
    format: Option<String>,
    /// Refuse a document that does not satisfy this JSON Schema
    #[arg(long, value_name = "FILE")]
    schema: Option<PathBuf>,
    /// Store it although it does not parse, is empty or holds `<secret>`; a change within a document may then also drop its signature or replace a parent
    #[arg(long)]
    pub(super) force: bool,
}

impl CheckFlags {
    pub(super) fn apply(&self, mut documents: Documents, key: &str, invocation: &Invocation<'_>) -> Result<Documents> {
        if let Some(format) = &self.format {
            documents = documents.format(format);
        }
        // The project's schema is for documents, and not for the leaves of a tree.
        let is_document =
            self.schema.is_some() || self.format.is_some() || Formats::default().implied_by(key).is_some();
        if is_document && let Some(file) = invocation.schema_for(key, self.schema.as_ref()) {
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
    /// Set only this path in the stored document, to the text as JSON if it is that and replaces no string, or else as a string
    #[arg(long, value_name = "PATH")]
    path: Option<String>,
    /// With --path, take the text as a string even if it is JSON, as `1234` and `true` are
    #[arg(long, requires = "path")]
    string: bool,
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
    printing: OutputFlags,
}

impl Set {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let key = &self.key;
        let client = invocation.store.client()?;
        let stdin = if self.file.as_deref().is_some_and(|file| file == "-" || file == "/dev/stdin") {
            Stdin::Taken
        } else {
            Stdin::Free
        };
        let documents = if self.path.is_some() {
            invocation.documents_to_change(key, &self.signing, stdin).await?
        } else {
            if !self.create {
                unlock_to_see_a_signature(key, &self.signing, &invocation.keys, &client, stdin).await?;
            }
            invocation.documents_in(client, Access::Write(key, &self.signing), Some(stdin))?
        };
        let documents = self.checks.apply(documents, key, invocation)?;
        let condition = if self.create { Condition::Absent } else { condition(self.if_revision) };
        let value = self.value.as_deref().unwrap_or_default();
        let mut starts_document = false;
        let written = match (&self.path, &self.file) {
            (Some(path), file) => {
                let text = match file {
                    Some(file) => read_value(file).map_err(|error| with_value_remedy(error, file))?,
                    None => Credential::from(value),
                };
                if let Some(file) = file
                    && text.expose().is_empty()
                {
                    self.refuse_empty(file)?;
                }
                starts_document = !self.create && documents.client().find(key).await?.is_none();
                if self.string {
                    documents.set_value(key, path, &text.expose().into(), condition).await
                } else {
                    documents.set_path(key, path, text.expose(), condition).await
                }
            }
            (None, Some(file)) => {
                let document =
                    read(file, &invocation.store.limits()).map_err(|error| with_value_remedy(error, file))?;
                let is_piped = file == "-" || !(file.is_file() || file == "/dev/null");
                if is_piped && matches!(&document[..], b"" | b"\n" | b"\r\n") {
                    self.refuse_empty(file)?;
                }
                documents.write(key, &document, condition).await
            }
            (None, None) => documents.write(key, value.as_bytes(), condition).await,
        };
        let revision = written.map_err(|error| match error.kind() {
            ErrorKind::Conflict if self.create => {
                error.with_remedy("nothing was written; to replace it, leave out --create")
            }
            _ => error,
        })?;
        if starts_document {
            note(format_args!("notice: there was no {key}, so it is a new document with only this path"));
        }
        self.printing.print(invocation.notices.added_to(json!({ "key": key, "revision": revision.0 })), [])
    }

    /// Refuses empty input unless it is forced, since that is what a failed command leaves in its pipe.
    fn refuse_empty(&self, file: &Path) -> Result<()> {
        let source = if file == "-" { Path::new("stdin") } else { file };
        let error = Error::new(ErrorKind::Parse, "it is empty").in_source(source.display()).at_key(&self.key);
        if self.checks.force {
            Ok(())
        } else {
            Err(error.with_remedy("nothing was stored; to store empty text on purpose, give `--value ''`"))
        }
    }
}

/// Suggests `--value`, since a missing file whose name does not look like one was probably meant as the value.
fn with_value_remedy(error: Error, file: &Path) -> Error {
    let remedy = "give a file, or `--value TEXT`; to change one value, give `--path P --value TEXT`";
    if is_stand_in(file) { error.with_remedy(remedy) } else { error }
}

/// Warns that a locked secret keyring may hide the old value's signature, and offers to unlock it. A
/// signature is inside the encryption, and a whole `set` has no other use for that keyring.
pub(super) async fn unlock_to_see_a_signature(
    key: &str,
    signing: &SignFlags,
    keys: &KeySettings,
    client: &StoreClient,
    stdin: Stdin,
) -> Result<()> {
    let is_hidden = !keys.plaintext
        && keys.signer(signing).is_none()
        && keys.loader.read(&keys.secret).is_ok_and(|keyring| keyring.is_locked())
        && keys.loader.given_passphrases().is_ok_and(|given| given.is_empty())
        && client.find(key).await.is_ok_and(|old| {
            old.is_some_and(|old| keystrata::pgp::readers(&old.value).is_some() && !is_age(&old.value))
        });
    if is_hidden {
        note(format_args!(
            "notice: {} may be signed, which cannot be seen while {} is locked",
            key,
            keys.secret.name()
        ));
        if keys.asks && is_attended(stdin) {
            note("Unlock it to see, or give no passphrase to go on without.");
            keys.loader.unlocked(&keys.secret).map(drop)?;
        }
    }
    Ok(())
}

fn condition(if_revision: Option<u64>) -> Condition {
    if_revision.map_or(Condition::Always, |revision| Condition::Revision(Revision(revision)))
}

#[derive(Args)]
pub(crate) struct Delete {
    /// The key to remove
    key: String,
    /// Remove only this path from the stored document
    #[arg(long, value_name = "PATH")]
    path: Option<String>,
    /// Only if the key is at this revision
    #[arg(long, value_name = "N")]
    if_revision: Option<u64>,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    checks: CheckFlags,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Delete {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let key = &self.key;
        if let Some(path) = &self.path {
            let documents = invocation.documents_to_change(key, &self.signing, Stdin::Free).await?;
            let documents = self.checks.apply(documents, key, invocation)?;
            let revision = documents.delete_path(key, path, condition(self.if_revision)).await?;
            let json = json!({ "key": key, "path": path, "deleted": true, "revision": revision.0 });
            return self.printing.print(invocation.notices.added_to(json), []);
        }
        let client = invocation.store.client()?;
        match client.get(key).await {
            // A value that cannot be read, being too large or malformed, can still be removed.
            Err(error) if matches!(error.kind(), ErrorKind::NotFound | ErrorKind::Unreachable) => {
                return Err(error.into());
            }
            _ => client.delete(key, self.if_revision.map(Revision)).await?,
        }
        self.printing.print(json!({ "key": key, "deleted": true }), [])
    }
}
