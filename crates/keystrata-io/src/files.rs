//! Bounded reads and atomic writes.

use std::collections::BTreeMap;
use std::fs::{self, File};
use std::io::{self, Read, Write};
use std::path::{Path, PathBuf};
use std::sync::Mutex;
use std::time::{Duration, SystemTime};

use keystrata_core::internal::quotable;
use keystrata_core::internal::text::without_mark;
use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Limits, Result};

/// How the temporary files of an atomic write begin. Readers and watchers pass over them.
pub const TEMPORARY_PREFIX: &str = "..keystrata-";

/// How many random letters and digits follow the prefix.
const TEMPORARY_LETTERS: usize = 6;
/// A temporary file that has not changed for this long has lost its writer.
const ABANDONED_AFTER: Duration = Duration::from_secs(60);

/// The error for a failed operation on `path`.
pub fn file_error(path: &Path, error: io::Error) -> Error {
    let (kind, remedy) = match error.kind() {
        io::ErrorKind::NotFound => (ErrorKind::NotFound, "check the path"),
        io::ErrorKind::PermissionDenied => (ErrorKind::Denied, "check its owner and mode"),
        io::ErrorKind::AlreadyExists => {
            (ErrorKind::Conflict, "it was left as it is; move it away or choose another name")
        }
        _ => (ErrorKind::Io, "check the path and the disk"),
    };
    Error::new(kind, error.to_string()).in_source(path.display()).with_remedy(remedy).with_cause(error)
}

/// Like [`file_error`], for a command, to which every failure on a file is of one kind.
pub fn io_error(path: &Path, error: &io::Error) -> Error {
    Error::from_cause(ErrorKind::Io, error).in_source(path.display()).with_remedy("check the path and its permissions")
}

/// Reads to the end, or to just past the limit.
pub fn read_from(source: impl Read, name: &Path, limits: &Limits) -> Result<Vec<u8>> {
    let mut bytes = Vec::new();
    source
        .take((limits.max_bytes as u64).saturating_add(1))
        .read_to_end(&mut bytes)
        .map_err(|error| file_error(name, error))?;
    limits.check_bytes(bytes.len()).map_err(|error| error.in_source(name.display()))?;
    Ok(bytes)
}

/// Reads a file, or `None` if there is no such file.
pub fn read_optional(path: &Path, limits: &Limits) -> Result<Option<Vec<u8>>> {
    match File::open(path) {
        Ok(file) => read_from(file, path, limits).map(Some),
        Err(error) if is_absent(&error) => Ok(None),
        Err(error) => Err(file_error(path, error)),
    }
}

/// Reads a file that must exist.
pub fn read(path: &Path, limits: &Limits) -> Result<Vec<u8>> {
    read_from(File::open(path).map_err(|error| file_error(path, error))?, path, limits)
}

/// Whether `error` says that nothing is at the path.
pub fn is_absent(error: &io::Error) -> bool {
    matches!(error.kind(), io::ErrorKind::NotFound | io::ErrorKind::NotADirectory)
}

/// Removes a file, unless it is gone already.
pub fn remove_if_present(path: &Path) -> Result<()> {
    unlink_if_present(path).map_err(|error| io_error(path, &error))
}

fn unlink_if_present(path: &Path) -> io::Result<()> {
    match fs::remove_file(path) {
        Err(error) if !is_absent(&error) => Err(error),
        _ => Ok(()),
    }
}

/// Reads a token or seed, without the white space around it. A missing file is a denial, so that
/// it is never taken for a missing key.
pub async fn read_credential(path: &Path) -> Result<Credential> {
    let owned = path.to_owned();
    crate::blocking(move || credential_in(&owned)).await.map_err(|error| {
        // A bare word that names no file may be the token itself.
        let may_be_secret =
            error.kind() == ErrorKind::NotFound && path.iter().count() == 1 && path.extension().is_none();
        let name = if may_be_secret { "the file that is named".to_owned() } else { path.display().to_string() };
        crate::denied(format!("cannot read the credentials in {}: {}", quotable(&name), error.message()))
    })
}

fn credential_in(path: &Path) -> Result<Credential> {
    /// A pipe gives its content only once.
    static FROM_PIPES: Mutex<BTreeMap<PathBuf, Credential>> = Mutex::new(BTreeMap::new());
    let read_now = || -> Result<Credential> {
        let bytes = read(path, &Limits::default())?;
        Ok(String::from_utf8_lossy(without_mark(&bytes)).trim().into())
    };
    let is_pipe = fs::metadata(path).is_ok_and(|found| !found.is_file());
    if !is_pipe {
        return read_now();
    }
    let mut from_pipes = crate::lock(&FROM_PIPES);
    if let Some(known) = from_pipes.get(path) {
        return Ok(known.clone());
    }
    let credential = read_now()?;
    from_pipes.insert(path.to_owned(), credential.clone());
    Ok(credential)
}

/// Who may read a file that is written.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Access {
    /// The file keeps the mode of the one that it replaces. A new file gets what the umask allows.
    #[default]
    Usual,
    /// Only the file's owner may read it (mode 0600).
    Private,
    /// The file has exactly this Unix mode, and keeps the owner of the one that it replaces.
    Mode(u32),
}

/// What to do about a file that is already there.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Existing {
    /// The write replaces the file.
    #[default]
    Replace,
    /// The write fails, and leaves the file as it is.
    Keep,
}

/// A write that readers see whole or not at all, even after a crash.
#[derive(Clone, Copy, Debug, Default)]
pub struct AtomicWrite {
    /// Who may read the file.
    pub access: Access,
    /// What to do about a file that is already there.
    pub existing: Existing,
    /// The modification time to give the file.
    pub modified: Option<SystemTime>,
}

impl AtomicWrite {
    /// Writes `bytes` to `path`, or to the file that `path` links to.
    pub fn write(self, path: &Path, bytes: &[u8]) -> Result<()> {
        let target = fs::canonicalize(path).unwrap_or_else(|_| path.to_owned());
        let staged = self.stage(&target, bytes, TEMPORARY_PREFIX, "").map_err(|error| file_error(path, error))?;
        if let Some(error) = &staged.owner_error {
            tracing::warn!(%error, "a file that was replaced has a new owner");
        }
        staged.commit().map_err(|error| file_error(path, error))
    }

    /// Writes `bytes` to a new file beside `path`, whose name has random letters between `prefix` and `suffix`.
    pub fn stage(self, path: &Path, bytes: &[u8], prefix: &str, suffix: &str) -> io::Result<StagedFile> {
        let old = if self.access == Access::Private { None } else { fs::metadata(path).ok() };
        let mut builder = tempfile::Builder::new();
        #[cfg(unix)]
        if self.access == Access::Usual && old.is_none() {
            builder.permissions(std::os::unix::fs::PermissionsExt::from_mode(0o666));
        }
        builder.prefix(prefix).suffix(suffix).rand_bytes(TEMPORARY_LETTERS);
        // The error would name the temporary file, which means nothing to the user.
        let mut file = builder.tempfile_in(folder_of(path)).map_err(|error| io::Error::from(error.kind()))?;
        file.as_file_mut().write_all(bytes)?;
        let owner_error = old.as_ref().and_then(|old| keep_owner(file.as_file(), old).err());
        match (self.access, old) {
            (Access::Usual, Some(old)) => file.as_file().set_permissions(old.permissions())?,
            #[cfg(unix)]
            (Access::Mode(mode), _) => {
                file.as_file().set_permissions(std::os::unix::fs::PermissionsExt::from_mode(mode))?;
            }
            _ => {}
        }
        if let Some(modified) = self.modified {
            file.as_file().set_modified(modified)?;
        }
        file.as_file().sync_all()?;
        // The file is closed first, so that a watcher sees one rename and no write after it.
        Ok(StagedFile { file: file.into_temp_path(), target: path.to_owned(), existing: self.existing, owner_error })
    }
}

/// The next version of a file, whole and on the disk beside it. Dropping it removes it.
#[derive(Debug)]
pub struct StagedFile {
    file: tempfile::TempPath,
    target: PathBuf,
    existing: Existing,
    /// Why it could not be given the owner of the file that it will replace.
    pub owner_error: Option<io::Error>,
}

impl StagedFile {
    /// Where it lies until it is committed.
    pub fn path(&self) -> &Path {
        &self.file
    }

    /// Puts it in place of the file that it was staged for.
    pub fn commit(self) -> io::Result<()> {
        match self.existing {
            Existing::Replace => self.file.persist(&self.target)?,
            Existing::Keep => self.file.persist_noclobber(&self.target)?,
        }
        if cfg!(unix) { File::open(folder_of(&self.target))?.sync_all() } else { Ok(()) }
    }
}

fn folder_of(path: &Path) -> &Path {
    path.parent().filter(|folder| !folder.as_os_str().is_empty()).unwrap_or(Path::new("."))
}

#[cfg(unix)]
fn keep_owner(file: &File, old: &fs::Metadata) -> io::Result<()> {
    use std::os::unix::fs::{MetadataExt, fchown};
    fchown(file, Some(old.uid()), Some(old.gid()))
}

#[cfg(not(unix))]
fn keep_owner(_: &File, _: &fs::Metadata) -> io::Result<()> {
    Ok(())
}

/// `path` with the links in its folders resolved, as far as those exist.
pub fn in_resolved_folder(path: &Path) -> PathBuf {
    let path = std::path::absolute(path).unwrap_or_else(|_| path.to_owned());
    let resolved = path
        .ancestors()
        .skip(1)
        .find_map(|folder| Some(folder.canonicalize().ok()?.join(path.strip_prefix(folder).ok()?)));
    resolved.unwrap_or(path)
}

/// Removes the temporary files that writers who were killed have left in `folder`.
pub fn remove_abandoned(folder: &Path) -> Result<()> {
    let remove = || {
        for entry in fs::read_dir(folder)? {
            let entry = entry?;
            let name = entry.file_name();
            let letters = name.to_str().and_then(|name| name.strip_prefix(TEMPORARY_PREFIX)).unwrap_or_default();
            let is_old = |found: fs::Metadata| {
                found.is_file()
                    && found.modified().is_ok_and(|time| time.elapsed().is_ok_and(|age| age > ABANDONED_AFTER))
            };
            let is_ours =
                letters.len() == TEMPORARY_LETTERS && letters.bytes().all(|byte| byte.is_ascii_alphanumeric());
            if is_ours && entry.metadata().is_ok_and(is_old) {
                // Another process may have been quicker.
                unlink_if_present(&entry.path())?;
            }
        }
        Ok(())
    };
    remove().map_err(|error| file_error(folder, error))
}

/// Waits until no other holder, in any process, has the lock on `folder`. Dropping the file releases it.
pub fn lock_folder(folder: &Path) -> Result<File> {
    let path = folder.join(format!("{TEMPORARY_PREFIX}lock"));
    // A lock file that another user has made can be opened only for reading.
    let opened = File::open(&path).or_else(|_| File::create(&path));
    let file = opened.map_err(|error| file_error(folder, error))?;
    file.lock().map_err(|error| file_error(folder, error))?;
    Ok(file)
}

/// Makes `folder` and any missing folder above it, for their owner alone.
pub fn create_private_folder(folder: &Path) -> io::Result<()> {
    let mut builder = fs::DirBuilder::new();
    #[cfg(unix)]
    std::os::unix::fs::DirBuilderExt::mode(&mut builder, 0o700);
    builder.recursive(true).create(folder)
}

/// Writes a file that only its owner may read, and makes any missing folder above it as private.
pub fn write_private(path: &Path, bytes: &[u8]) -> Result<()> {
    if let Some(folder) = path.parent() {
        create_private_folder(folder).map_err(|error| file_error(path, error))?;
    }
    AtomicWrite { access: Access::Private, ..AtomicWrite::default() }.write(path, bytes)
}
