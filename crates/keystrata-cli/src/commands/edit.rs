//! `edit` and `diff`.

use std::io::{IsTerminal, Write};
use std::path::{Path, PathBuf};

use clap::Args;
use keystrata::decrypt::Plaintext;
use keystrata::manage::{Documents, Stored};
use keystrata::provider::{Condition, Entry, Revision};
use keystrata::{Error, ErrorKind, Limits, Result};
use serde_json::json;

use super::keygen::create;
use super::values::CheckFlags;
use crate::input::{file_error, read};
use crate::invocation::Invocation;
use crate::keys::{Access, PASSPHRASE_VARIABLE, SignFlags};
use crate::output::{Outcome, Report, Reveal, Stop, note, report_error, with_values};

/// A draft's name goes on with the revision that its author knew of, or 0 for no value.
const DRAFT_PREFIX: &str = "keystrata-draft-";

#[derive(Args)]
pub(crate) struct Edit {
    /// The key to edit; a missing one is created
    key: String,
    /// Start from a draft that an earlier edit kept, in place of the stored value
    #[arg(long, value_name = "FILE")]
    resume: Option<PathBuf>,
    /// Only if the key is at this revision [default: the one at which a resumed draft was kept]
    #[arg(long, value_name = "N")]
    if_revision: Option<u64>,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    checks: CheckFlags,
    #[command(flatten)]
    report: Report,
}

impl Edit {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let (documents, limits) =
            (self.checks.apply(invocation.documents(Access::ReadAndWrite(&self.signing))?)?, invocation.store.limits());
        let old = match documents.client().find(&self.key).await? {
            Some(entry) => Some(documents.open(entry).await?),
            None => None,
        };
        if let Some(old) = &old {
            documents.check_replaceable(old)?;
        }
        let mut known = old.as_ref().map_or(Revision(0), |old| old.revision);
        let draft_base = self.resume.as_deref().and_then(revision_of_draft);
        if self.if_revision.or(draft_base).is_some_and(|expected| expected != known.0) {
            let error = Error::new(ErrorKind::Conflict, format!("it has changed, and is now at revision {known}"));
            let remedy = format!("see what it holds, and add `--if-revision {known}` to replace that");
            return Err(error.at_key(&self.key).with_remedy(remedy).into());
        }
        let stored = old.as_ref().map_or_else(|| Vec::new().into(), |old| old.content.clone());
        let mut text = stored.clone();
        if let Some(draft) = &self.resume {
            text = documents.open(Entry::new(&self.key, read(draft, &limits)?.to_vec(), Revision(0))).await?.content;
        }
        let outcome = self.edit_and_store(&documents, old.as_ref(), &mut text, &limits).await;
        match outcome {
            Ok(revision) => {
                if let (Some(draft), Some(_)) = (&self.resume, draft_base) {
                    std::fs::remove_file(draft).map_err(|error| file_error(draft, &error))?;
                }
                note(revision.map_or("nothing changed".to_owned(), |revision| {
                    format!("stored {} at revision {revision}", self.key)
                }));
                self.report.print(json!({ "key": self.key, "changed": revision.is_some(), "revision": revision.map(|revision| revision.0) }), [])
            }
            Err(error) if text == stored => Err(error.into()),
            Err(error) => {
                report_error(&error);
                if let (ErrorKind::Conflict, Some(old)) = (error.kind(), &old) {
                    match note_other_writers_changes(&documents, old).await {
                        Ok(newest) => known = newest,
                        Err(error) => report_error(&error),
                    }
                }
                let draft = keep_draft(&documents.seal(&self.key, &text).await?, known)?;
                note(format_args!(
                    "your edit is kept in {0}, protected as the stored value is; go on with `keystrata edit {1} --resume {0}`",
                    draft.display(),
                    self.key
                ));

                Err(Stop::Exit(1))
            }
        }
    }

    /// Leaves the user's latest text in `text`, whatever happens. `None` if nothing changed.
    async fn edit_and_store(
        &self,
        documents: &Documents,
        old: Option<&Stored>,
        text: &mut Plaintext,
        limits: &Limits,
    ) -> Result<Option<Revision>> {
        let folder = private_folder()?;
        let name = self.key.rsplit(['/', '\\']).next().filter(|name| !name.trim_matches('.').is_empty());
        let file = folder.path().join(name.unwrap_or("value"));
        create(&file, text, 0o600)?;
        loop {
            let finished = run_editor(&file).await;
            *text = read(&file, limits)?;
            finished?;
            if old.map_or(text.is_empty(), |old| old.content == *text) {
                return Ok(None);
            }
            match documents.check(&self.key, text) {
                Ok(()) => break,
                Err(error) if wants_another_try(&error) => {}
                Err(error) => return Err(error),
            }
        }
        drop(folder);
        match old {
            Some(old) => documents.replace(old, text).await.map(Some),
            None => documents.write(&self.key, text, Condition::Absent).await.map(Some),
        }
    }
}

/// Resuming replaces the stored value, so the user must know what to carry over.
async fn note_other_writers_changes(documents: &Documents, old: &Stored) -> Result<Revision> {
    let newest = documents.read(&old.key).await?;
    let changes = documents.diff(old, &newest.content)?;
    let paths: Vec<String> = changes.iter().map(|change| format!("`{}`", change.path)).collect();
    if !paths.is_empty() {
        note(format_args!("meanwhile another writer changed {}; carry that over when you resume", paths.join(", ")));
    }
    Ok(newest.revision)
}

/// In memory where there is such a place, and a folder so that swap files go when it does.
fn private_folder() -> Result<tempfile::TempDir> {
    let mut builder = tempfile::Builder::new();
    #[cfg(unix)]
    builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
    builder.prefix("keystrata-edit-");
    let mut places = ["TMPDIR", "XDG_RUNTIME_DIR"]
        .into_iter()
        .filter_map(std::env::var_os)
        .map(PathBuf::from)
        .chain(["/dev/shm".into()]);
    places
        .find_map(|place| builder.tempdir_in(place).ok())
        .map_or_else(|| builder.tempdir(), Ok)
        .map_err(|error| file_error(&std::env::temp_dir(), &error))
}

/// `None` for a file that is the user's own, and no draft.
fn revision_of_draft(file: &Path) -> Option<u64> {
    file.file_name()?.to_str()?.strip_prefix(DRAFT_PREFIX)?.split_once('-')?.0.parse().ok()
}

fn keep_draft(sealed: &[u8], known: Revision) -> Result<PathBuf> {
    let keep = || {
        let mut file = tempfile::Builder::new().prefix(&format!("{DRAFT_PREFIX}{known}-")).tempfile()?;
        file.write_all(sealed)?;
        Ok(file.keep()?.1)
    };
    keep().map_err(|error: std::io::Error| file_error(&std::env::temp_dir(), &error))
}

fn wants_another_try(error: &Error) -> bool {
    if !std::io::stdin().is_terminal() {
        return false;
    }
    report_error(error);
    note("Edit it again? [Y/n]");
    let mut answer = String::new();
    std::io::stdin().read_line(&mut answer).is_ok_and(|length| length > 0)
        && !answer.trim().to_lowercase().starts_with('n')
}

async fn run_editor(file: &Path) -> Result<()> {
    let editor = ["EDITOR", "VISUAL"]
        .into_iter()
        .find_map(|name| std::env::var(name).ok().filter(|editor| !editor.trim().is_empty()));
    let editor = editor.unwrap_or_else(|| if cfg!(windows) { "notepad" } else { "vi" }.to_owned());
    // The shell splits the editor's own arguments; the file is passed beside that text, not in it.
    let mut command = tokio::process::Command::new(if cfg!(unix) { "sh" } else { &editor });
    if cfg!(unix) {
        command.args(["-c", &format!("{editor} \"$@\""), "sh"]);
    }
    let failed = |why: String| {
        Error::new(ErrorKind::Io, format!("the editor {why}"))
            .in_source(&editor)
            .with_remedy("nothing was stored; check $EDITOR")
    };
    let stopped = told_to_stop().map_err(|error| failed(format!("cannot be guarded: {error}")))?;
    let status = tokio::select! {
        status = command.arg(file).env_remove(PASSPHRASE_VARIABLE).kill_on_drop(true).status() => status,
        () = stopped => return Err(failed("was stopped by a signal".into())),
    };
    let status = status.map_err(|error| failed(format!("cannot be started: {error}")))?;
    if status.success() { Ok(()) } else { Err(failed(format!("ended with {status}"))) }
}

/// Catches the signals that would otherwise leave the decrypted file behind. Ctrl-C is the
/// editor's to act on.
#[cfg(unix)]
fn told_to_stop() -> std::io::Result<impl Future<Output = ()>> {
    use tokio::signal::unix::{SignalKind, signal};
    let ignored = [signal(SignalKind::interrupt())?, signal(SignalKind::quit())?];
    let (mut terminate, mut hangup) = (signal(SignalKind::terminate())?, signal(SignalKind::hangup())?);
    Ok(async move {
        let _ignored = ignored;
        tokio::select! {
            _ = terminate.recv() => {}
            _ = hangup.recv() => {}
        }
    })
}

#[cfg(not(unix))]
fn told_to_stop() -> std::io::Result<impl Future<Output = ()>> {
    Ok(async { drop(tokio::signal::ctrl_c().await) })
}

#[derive(Args)]
pub(crate) struct Diff {
    /// The stored key
    key: String,
    /// The file to compare it with, or `-` for stdin
    file: PathBuf,
    /// The documents' format, if the key does not name one
    #[arg(long, value_name = "FORMAT")]
    format: Option<String>,
    /// Exit with 1 if they differ
    #[arg(long)]
    exit_code: bool,
    #[command(flatten)]
    report: Report,
    #[command(flatten)]
    reveal: Reveal,
}

impl Diff {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let mut documents = invocation.documents(Access::Read)?;
        if let Some(format) = &self.format {
            documents = documents.format(format);
        }
        let (old, new) = (documents.read(&self.key).await?, read(&self.file, &invocation.store.limits())?);
        let changes = documents.diff(&old, &new).map_err(|error| error.in_source(self.file.display()))?;
        let rows = changes.iter().map(|change| {
            let [old, new] =
                [&change.old, &change.new].map(|value| value.as_ref().map(|value| self.reveal.apply(value)));
            let row =
                json!({ "path": change.path.to_string(), "kind": change.kind.to_string(), "old": null, "new": null });
            with_values(&row, [("old", old), ("new", new)])
        });
        self.report.print(
            keystrata::Value::from(rows.collect::<Outcome<Vec<_>>>()?),
            changes.iter().map(|change| self.reveal.change_line(change)),
        )?;
        if self.exit_code && !changes.is_empty() { Err(Stop::Exit(1)) } else { Ok(()) }
    }
}
