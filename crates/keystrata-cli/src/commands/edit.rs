//! The `edit` command.

use std::path::PathBuf;
use std::time::{Duration, Instant};

use clap::Args;
use keystrata::decrypt::Plaintext;
use keystrata::manage::{Documents, Merged, Stored};
use keystrata::provider::{Condition, Revision};
use keystrata::{Error, ErrorKind, KeyPath, Result};
use serde_json::json;

use super::writes::CheckFlags;
use crate::draft::{self, Base, Draft, EditFolder, EditTarget};
use crate::editor::{Editor, wants_another_try};
use crate::invocation::Invocation;
use crate::keys::SignFlags;
use crate::output::{Outcome, OutputFlags, Stop, note, report_error};
use crate::terminal::{Stdin, is_attended};

/// An editor that ends within this time has ended before anyone could read the text.
const TOO_SOON: Duration = Duration::from_secs(1);

#[derive(Args)]
pub(crate) struct Edit {
    /// The key to edit; a missing one is created
    key: String,
    /// Go on with a draft that an earlier edit kept, merging it with what others have changed since
    #[arg(long, value_name = "FILE")]
    resume: Option<PathBuf>,
    /// Only if the key is at this revision; where a draft clashes with that, the draft wins
    #[arg(long, value_name = "N")]
    if_revision: Option<u64>,
    #[command(flatten)]
    signing: SignFlags,
    #[command(flatten)]
    checks: CheckFlags,
    #[command(flatten)]
    printing: OutputFlags,
}

/// One edit of one stored value.
struct Session<'a> {
    key: &'a str,
    documents: Documents,
    old: Option<Stored>,
    /// The revision and text that are stored now.
    current: Base,
    /// Whether the user has named the current revision, and so means to replace it.
    has_consent: bool,
}

impl Edit {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        draft::clear_abandoned();
        let keys = &invocation.keys;
        let session = self.session(invocation).await?;
        let secret = if keys.plaintext { None } else { Some(keys.secret_without_prompt()?) };
        let draft = self.resume.as_deref().map(|file| Draft::read(file, secret.as_ref())).transpose()?;
        let subject = EditTarget { store: session.documents.client().to_string(), key: self.key.clone() };
        if !self.checks.force
            && let Some(draft) = &draft
            && let Some(EditTarget { store, key }) = &draft.subject
            && (*store != subject.store || key.trim_start_matches('/') != self.key.trim_start_matches('/'))
        {
            let error = Error::new(ErrorKind::Conflict, format!("the draft is an edit of {key} in {store}"));
            return Err(error.at_key(&self.key).with_remedy("resume it there, or give --force").into());
        }
        let (base, text) = session.start_from(draft.as_ref())?;

        let editor = Editor::default();
        let started = Instant::now();
        let stopped = editor.stop_signal()?;
        let edit_folder = EditFolder::new(&subject, &base, &text, secret.as_ref())?;
        let outcome = tokio::select! {
            outcome = session.edit_and_store(&editor, &edit_folder, &base) => outcome,
            () = stopped => Err(Error::new(ErrorKind::Io, "the edit was stopped by a signal").at_key(&self.key)),
        };
        let error = match outcome {
            Ok(revision) => {
                drop(edit_folder);
                if let Some(draft) = &draft {
                    draft.remove()?;
                }
                match revision {
                    Some(revision) => note(format_args!("stored {} at revision {revision}", self.key)),
                    None => note("nothing changed"),
                }
                if revision.is_none() && started.elapsed() < TOO_SOON && is_attended(Stdin::Free) {
                    note("the editor ended at once; one that opens a window needs a flag such as --wait in $EDITOR");
                }
                let json = json!({ "key": self.key, "changed": revision.is_some(), "revision": revision.map(|revision| revision.0) });
                return self.printing.print(invocation.notices.added_to(json), []);
            }
            Err(error) => error,
        };
        report_error(&error);
        if let Some(draft) = draft
            && edit_folder.text().is_ok_and(|now| now == text)
        {
            draft::note_where_kept(draft.file(), &self.key, secret.is_some());
        } else {
            edit_folder.keep_as_draft()?;
        }
        if error.kind() == ErrorKind::Conflict {
            session.note_other_writers_changes().await?;
        }
        Err(Stop::Exit(1))
    }

    async fn session(&self, invocation: &Invocation<'_>) -> Result<Session<'_>> {
        let documents = invocation.documents_to_change(&self.key, &self.signing, Stdin::Free).await?;
        let documents = self.checks.apply(documents, &self.key, invocation)?;
        let old = match documents.client().find(&self.key).await? {
            Some(entry) => Some(documents.open_to_change(entry).await?),
            None => None,
        };
        if let Some(old) = &old {
            documents.check_replaceable(old)?;
        }
        let current = match &old {
            Some(old) => Base { revision: old.revision, text: old.content.clone() },
            None => Base { revision: Revision(0), text: Vec::new().into() },
        };
        let session = Session { key: &self.key, documents, old, current, has_consent: self.if_revision.is_some() };
        match self.if_revision {
            Some(expected) if expected != session.current.revision.0 => Err(session.has_changed()),
            _ => Ok(session),
        }
    }
}

fn listed<'a>(paths: impl Iterator<Item = &'a KeyPath>) -> String {
    let name = |path: &KeyPath| if path.is_root() { "the value".to_owned() } else { format!("`{path}`") };
    paths.map(name).collect::<Vec<_>>().join(", ")
}

impl Session<'_> {
    fn has_changed(&self) -> Error {
        let known = self.current.revision;
        Error::new(ErrorKind::Conflict, format!("it has changed, and is now at revision {known}"))
            .at_key(self.key)
            .with_remedy(format!("see what it holds, and add `--if-revision {known}` to replace that"))
    }

    /// Returns the base of the edit, and the text to show in the editor.
    fn start_from(&self, draft: Option<&Draft>) -> Result<(Base, Plaintext)> {
        let Some(draft) = draft else { return Ok((self.current.clone(), self.current.text.clone())) };
        let mut base = self.current.clone();
        if let Some(revision) = draft.revision
            && revision != self.current.revision
        {
            if let Some(text) = &draft.base {
                base = Base { revision, text: text.clone() };
            } else if !self.has_consent {
                return Err(self.has_changed());
            }
        }
        match self.merged_with_current(&base, &draft.text) {
            Ok(merged) => Ok((self.current.clone(), merged)),
            // A draft that does not merge yet may do so once it has been edited.
            Err(_) => Ok((base, draft.text.clone())),
        }
    }

    /// Merges into `text` what others have changed since `base`.
    fn merged_with_current(&self, base: &Base, text: &Plaintext) -> Result<Plaintext> {
        if base.text == self.current.text {
            return Ok(text.clone());
        }
        if self.old.is_none() {
            let deleted = self.has_changed().with_message("it has been deleted since the draft was made");
            return if self.has_consent { Ok(text.clone()) } else { Err(deleted) };
        }
        let Merged { document, clashes, .. } = self.documents.merge(self.key, &base.text, text, &self.current.text)?;
        if clashes.is_empty() || self.has_consent {
            return Ok(document);
        }
        let remedy = format!(
            "see what it holds; take that over, or add `--if-revision {}` to keep yours there",
            self.current.revision
        );
        Err(self
            .has_changed()
            .with_message(format!("another writer has changed {} too", listed(clashes.iter())))
            .with_remedy(remedy))
    }

    /// Runs the editor and stores its text. Returns the new revision, or `None` if nothing changed.
    async fn edit_and_store(&self, editor: &Editor, edit_folder: &EditFolder, base: &Base) -> Result<Option<Revision>> {
        loop {
            editor.run(&edit_folder.file).await?;
            match self.store(base, &edit_folder.text()?).await {
                Err(error) if is_fixable_by_editing(&error) && wants_another_try(&error).await => {}
                outcome => return outcome,
            }
        }
    }

    async fn store(&self, base: &Base, text: &Plaintext) -> Result<Option<Revision>> {
        let text = self.merged_with_current(base, text)?;
        if text == self.current.text {
            return Ok(None);
        }
        match &self.old {
            Some(old) => self.documents.replace(old, &text).await.map(Some),
            None => self.documents.write(self.key, &text, Condition::Absent).await.map(Some),
        }
    }

    async fn note_other_writers_changes(&self) -> Result<()> {
        let Some(old) = &self.old else { return Ok(()) };
        let changes = self.documents.diff(old, &self.documents.read(self.key).await?.content)?;
        if !changes.is_empty() {
            let paths = listed(changes.iter().map(|change| &change.path));
            note(format_args!("meanwhile another writer changed {paths}; resuming merges that with your edit"));
        }
        Ok(())
    }
}

fn is_fixable_by_editing(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Parse | ErrorKind::Invalid | ErrorKind::Limit | ErrorKind::Type)
}
