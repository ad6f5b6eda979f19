//! The plain text that is being edited, and the draft that is kept of it if it is not stored.
//!
//! A draft is the text in the stored form, encrypted to the author's own keys. Its name has the
//! revision that it was made from. A hidden file beside it has a line of JSON that names the store and
//! the key, and then that revision's text, in the same form.

use std::fs::File;
use std::io::Write;
use std::path::{Path, PathBuf};

use keystrata::decrypt::{Plaintext, looks_encrypted};
use keystrata::pgp::{Encryptor, Keyring};
use keystrata::provider::Revision;
use keystrata::{Error, ErrorKind, Limits, Result};
use keystrata_io::files::io_error;
use serde::{Deserialize, Serialize};
use tempfile::TempDir;

use crate::input::read;
use crate::output::{note, report_error};
use crate::private::{create, is_ours, state_folder};

/// In a draft's name, this prefix is followed by the revision that it was made from, or by 0 if there was no value.
const DRAFT_PREFIX: &str = "keystrata-draft-";
const FOLDER_PREFIX: &str = "keystrata-edit-";
const MANIFEST: &str = ".keystrata-label";
const BASE: &str = ".keystrata-base";

/// The limits for drafts are wide, so that text that is too large to store is still kept.
fn draft_limits() -> Limits {
    Limits::default().with_max_bytes(1 << 30)
}

/// The revision and text that an edit starts from.
#[derive(Clone)]
pub(crate) struct Base {
    pub(crate) revision: Revision,
    pub(crate) text: Plaintext,
}

/// The store and key that a draft is an edit of.
#[derive(Clone, PartialEq, Serialize, Deserialize)]
pub(crate) struct EditTarget {
    pub(crate) store: String,
    pub(crate) key: String,
}

pub(crate) struct Draft {
    file: PathBuf,
    pub(crate) text: Plaintext,
    /// The revision that the draft was made from. It is `None` for a file that is the user's own, and no draft.
    pub(crate) revision: Option<Revision>,
    pub(crate) base: Option<Plaintext>,
    pub(crate) subject: Option<EditTarget>,
}

fn base_of(draft: &Path) -> PathBuf {
    draft.with_file_name(format!(".{}.base", draft.file_name().unwrap_or_default().display()))
}

fn split_base(bytes: &[u8]) -> Option<(EditTarget, &[u8])> {
    let (line, rest) = bytes.split_at(bytes.iter().position(|&byte| byte == b'\n')? + 1);
    Some((serde_json::from_slice(line).ok()?, rest))
}

impl Draft {
    /// Reads a draft. Who signed it does not matter, since its text is shown before anything is stored.
    pub(crate) fn read(file: &Path, secret: Option<&Keyring>) -> Result<Self> {
        let open = |stored: &[u8]| {
            let Some(secret) = secret else {
                let encrypted =
                    Error::new(ErrorKind::EncryptionMismatch, "the draft is encrypted").in_source(file.display());
                return if looks_encrypted(stored) {
                    Err(encrypted.with_remedy("drop --plaintext"))
                } else {
                    Ok(stored.to_vec().into())
                };
            };
            secret.decrypt(stored, &draft_limits()).map(|opened| opened.into_document()).map_err(|error| {
                match error.kind() {
                    ErrorKind::EncryptionMismatch => error.in_source(file.display()).with_remedy(
                        "give a draft, with --plaintext if it was made so; `keystrata set` stores a plain file",
                    ),
                    _ => error.in_source(file.display()),
                }
            })
        };
        let digits = file.file_name().and_then(|name| name.to_str()?.strip_prefix(DRAFT_PREFIX)?.split_once('-'));
        let revision = digits.and_then(|(digits, _)| digits.parse().ok()).map(Revision);
        let base_file = base_of(file);
        let beside =
            if revision.is_some() && base_file.exists() { Some(read(&base_file, &draft_limits())?) } else { None };
        let (subject, base) = beside.as_deref().and_then(split_base).unzip();
        let text = open(&read(file, &draft_limits())?)?;
        Ok(Self { file: file.to_owned(), text, revision, base: base.map(open).transpose()?, subject })
    }

    pub(crate) fn file(&self) -> &Path {
        &self.file
    }

    pub(crate) fn remove(&self) -> Result<()> {
        let remove = |file: &Path| std::fs::remove_file(file).map_err(|error| io_error(file, &error));
        if self.revision.is_some() {
            remove(&self.file)?;
        }
        if self.base.is_some() {
            remove(&base_of(&self.file))?;
        }
        Ok(())
    }
}

/// A manifest holds all that a later edit needs to make a draft of an abandoned folder.
#[derive(Serialize, Deserialize)]
struct Manifest {
    subject: EditTarget,
    revision: u64,
    file: String,
    /// The author's public keys, unless the value is plain text.
    author: Option<String>,
}

/// A private folder with the text in it, so that an editor's swap files go when it does.
pub(crate) struct EditFolder {
    folder: TempDir,
    pub(crate) file: PathBuf,
    /// The lock tells other edits that this one is alive.
    _lock: File,
}

/// The places to try for an edit's folder, which put it in memory where the system has such a place.
fn places() -> impl Iterator<Item = PathBuf> {
    let given = ["TMPDIR", "XDG_RUNTIME_DIR"].into_iter().filter_map(std::env::var_os).map(PathBuf::from);
    given.chain(["/dev/shm".into(), std::env::temp_dir()])
}

impl EditFolder {
    pub(crate) fn new(subject: &EditTarget, base: &Base, text: &[u8], secret: Option<&Keyring>) -> Result<Self> {
        let author =
            secret.map(Keyring::own_public_keys).transpose()?.map(|keys| String::from_utf8_lossy(&keys).into_owned());
        let name = subject
            .key
            .rsplit(['/', '\\'])
            .next()
            .filter(|name| !name.trim_matches('.').is_empty() && !name.starts_with(".keystrata-"));
        let manifest = Manifest {
            subject: subject.clone(),
            revision: base.revision.0,
            file: name.unwrap_or("value").to_owned(),
            author,
        };
        // Keys that could not encrypt a draft fail now, while nothing has been typed.
        manifest.encryptor()?;

        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o700));
        builder.prefix(FOLDER_PREFIX);
        let folder = match places().find_map(|place| builder.tempdir_in(place).ok()) {
            Some(folder) => folder,
            None => builder.tempdir().map_err(|error| io_error(&std::env::temp_dir(), &error))?,
        };
        let lock = File::open(folder.path())
            .and_then(|lock| lock.lock().map(|()| lock))
            .map_err(|error| io_error(folder.path(), &error))?;
        let file = folder.path().join(&manifest.file);
        let json = serde_json::json!(manifest).to_string();
        create(&folder.path().join(MANIFEST), json.as_bytes(), 0o600)?;
        create(&folder.path().join(BASE), &base.text, 0o600)?;
        create(&file, text, 0o600)?;
        Ok(Self { folder, file, _lock: lock })
    }

    pub(crate) fn text(&self) -> Result<Plaintext> {
        read(&self.file, &draft_limits())
    }

    /// If no draft can be written, the folder stays, and the next edit tries again.
    pub(crate) fn keep_as_draft(self) -> Result<()> {
        keep_draft_of(self.folder.path()).map_err(|error| {
            let kept = self.file.display().to_string();
            drop(self.folder.keep());
            error.with_remedy(format!("your edit is left, not encrypted, in {kept}"))
        })
    }
}

impl Manifest {
    fn encryptor(&self) -> Result<Option<Encryptor>> {
        let own = |keys: &String| Encryptor::for_oneself(&Keyring::from_bytes("the secret keyring", keys.as_bytes())?);
        self.author.as_ref().map(own).transpose()
    }
}

fn keep_draft_of(folder: &Path) -> Result<()> {
    let manifest = read(&folder.join(MANIFEST), &draft_limits())?;
    // Without a manifest and a file, the edit had not begun, or the editor has taken the file away.
    let Ok(manifest) = serde_json::from_slice::<Manifest>(&manifest) else { return Ok(()) };
    if !folder.join(&manifest.file).exists() {
        return Ok(());
    }
    let text = read(&folder.join(&manifest.file), &draft_limits())?;
    let base = read(&folder.join(BASE), &draft_limits())?;
    if text == base {
        return Ok(());
    }
    let encryptor = manifest.encryptor()?;
    let seal = |text: &[u8]| match &encryptor {
        Some(encryptor) => encryptor.encrypt(&manifest.subject.key, text),
        None => Ok(text.to_vec()),
    };
    let text = seal(&text)?;
    let base = [format!("{}\n", serde_json::json!(manifest.subject)).into_bytes(), seal(&base)?].concat();
    let write_in = |place: &Path| -> std::io::Result<PathBuf> {
        std::fs::create_dir_all(place)?;
        let mut draft =
            tempfile::Builder::new().prefix(&format!("{DRAFT_PREFIX}{}-", manifest.revision)).tempfile_in(place)?;
        draft.write_all(&text)?;
        draft.as_file().sync_all()?;
        create(&base_of(draft.path()), &base, 0o600).map_err(std::io::Error::other)?;
        Ok(draft.keep()?.1)
    };
    let draft = write_in(&std::env::temp_dir()).or_else(|error| {
        state_folder().into_iter().chain([".".into()]).find_map(|place| write_in(&place).ok()).ok_or(error)
    });
    let draft = draft.map_err(|error| {
        Error::from_cause(ErrorKind::Io, &error).with_message(format!("no draft can be kept: {error}"))
    })?;
    note_where_kept(&draft, &manifest.subject.key, encryptor.is_some());
    Ok(())
}

pub(crate) fn note_where_kept(draft: &Path, key: &str, is_encrypted: bool) {
    let how = if is_encrypted { "encrypted to your own keys" } else { "as plain text" };
    let flag = if is_encrypted { "" } else { " --plaintext" };
    note(format_args!(
        "your edit is kept in {0}, {how}; go on with `keystrata edit {key}{flag} --resume {0}`",
        draft.display()
    ));
}

/// Clears the plain text of edits that were killed, and keeps a draft of what had been typed.
pub(crate) fn clear_abandoned() {
    let entries = places().flat_map(std::fs::read_dir).flatten().flatten();
    let is_edit_folder = |entry: &std::fs::DirEntry| {
        entry.file_name().to_string_lossy().starts_with(FOLDER_PREFIX)
            && entry.metadata().is_ok_and(|found| found.is_dir() && is_ours(&found))
    };
    for folder in entries.filter(is_edit_folder).map(|entry| entry.path()) {
        // An empty folder may be about to be locked.
        let has_files = std::fs::read_dir(&folder).is_ok_and(|mut files| files.next().is_some());
        if !has_files {
            continue;
        }
        let Ok(lock) = File::open(&folder) else { continue };
        if lock.try_lock().is_err() {
            continue;
        }
        let has_manifest = folder.join(MANIFEST).exists();
        if !has_manifest && is_open_in_a_program(&folder) {
            continue;
        }
        note(format_args!("an edit that was killed left plain text in {}, which is now cleared", folder.display()));
        let kept = if has_manifest { keep_draft_of(&folder) } else { Ok(()) };
        if let Err(error) =
            kept.and_then(|()| std::fs::remove_dir_all(&folder).map_err(|error| io_error(&folder, &error)))
        {
            report_error(&error.with_remedy(format!("{} is left as it is; remove it yourself", folder.display())));
        }
    }
}

/// Whether a running program names `folder`. An earlier release takes no lock, but its editor is given
/// the folder's name.
fn is_open_in_a_program(folder: &Path) -> bool {
    let programs = std::fs::read_dir("/proc").into_iter().flatten().flatten();
    let mut arguments = programs.filter_map(|program| std::fs::read(program.path().join("cmdline")).ok());
    arguments.any(|arguments| String::from_utf8_lossy(&arguments).contains(&*folder.to_string_lossy()))
}
