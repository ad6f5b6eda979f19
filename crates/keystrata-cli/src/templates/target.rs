//! A file that is written, and its next version beside it.

use std::fs::{self, Permissions};
use std::io::{self, Write};
use std::os::unix::fs::{MetadataExt, PermissionsExt, fchown};
use std::path::{Path, PathBuf};
use std::time::Duration;

use keystrata::{Error, ErrorKind, Result};
use keystrata_io::files::{TEMPORARY_PREFIX, is_absent};
use tempfile::TempPath;

use super::Mode;
use crate::input::file_error;
use crate::output::note;

const MOST_LINKS: usize = 40;

pub(super) struct Target {
    /// Absolute, and past any links, so that a link stays one.
    pub(super) path: PathBuf,
    mode: Mode,
    /// `None` if there is no such file yet.
    pub(super) old: Option<Vec<u8>>,
}

/// Where writing to `given` would go, whether or not that exists.
pub(super) fn resolve(given: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(given).map_err(|error| file_error(given, &error))?;
    for _ in 0..MOST_LINKS {
        let Ok(link) = fs::read_link(&path) else { break };
        path = path.with_file_name(link);
    }
    let name = path.file_name().filter(|_| {
        fs::metadata(given).map_or(true, |found| found.is_file())
            && !given.to_string_lossy().ends_with('/')
            && given != "-"
    });
    let not_a_file = || {
        Error::new(ErrorKind::Usage, "it is not an ordinary file")
            .in_source(given.display())
            .with_remedy("name the file to write; --dry-run prints it")
    };
    let name = name.ok_or_else(not_a_file)?;
    let folder = path.with_file_name("");
    let folder =
        folder.canonicalize().map_err(|error| file_error(&folder, &error).with_remedy("make the folder first"))?;
    Ok(folder.join(name))
}

impl Target {
    pub(super) fn open(given: &Path, mode: Mode) -> Result<Self> {
        let path = resolve(given)?;
        let old = match fs::read(&path) {
            Err(error) if is_absent(&error) => None,
            read => Some(read.map_err(|error| file_error(&path, &error))?),
        };
        Ok(Self { path, mode, old })
    }

    pub(super) fn folder(&self) -> &Path {
        self.path.parent().unwrap_or(&self.path)
    }

    fn staging_prefix(&self) -> String {
        let name: String = self.path.file_name().unwrap_or_default().to_string_lossy().chars().take(40).collect();
        format!("{TEMPORARY_PREFIX}new-{name}-")
    }

    /// Removes what a run that was killed has staged, once that is older than `age`.
    pub(super) fn remove_leftovers(&self, age: Duration) {
        let is_old = |entry: &fs::DirEntry| {
            entry
                .metadata()
                .and_then(|found| found.modified())
                .is_ok_and(|at| at.elapsed().is_ok_and(|since| since > age))
        };
        let entries = fs::read_dir(self.folder()).into_iter().flatten().flatten();
        for entry in entries
            .filter(|entry| entry.file_name().to_string_lossy().starts_with(&self.staging_prefix()))
            .filter(is_old)
        {
            if let Err(error) = fs::remove_file(entry.path()) {
                note(format_args!("cannot remove {}: {error}", entry.path().display()));
            }
        }
    }

    /// A hidden file beside it, with its ending, since some checks go by that.
    pub(super) fn stage(&self, content: &[u8]) -> Result<TempPath> {
        let write = || {
            let ending = self.path.extension().map(|extension| format!(".{}", extension.display())).unwrap_or_default();
            let file =
                tempfile::Builder::new().prefix(&self.staging_prefix()).suffix(&ending).tempfile_in(self.folder());
            let mut file = file.map_err(|error| io::Error::from(error.kind()))?;
            file.as_file_mut().write_all(content)?;
            if let Ok(Err(error)) =
                fs::metadata(&self.path).map(|old| fchown(file.as_file(), Some(old.uid()), Some(old.gid())))
            {
                note(format_args!("{} cannot keep its owner: {error}", self.path.display()));
            }
            file.as_file().set_permissions(Permissions::from_mode(self.mode.0))?;
            file.as_file().sync_all().map(|()| file.into_temp_path())
        };
        write().map_err(|error: io::Error| file_error(&self.path, &error))
    }

    pub(super) fn replace_with(&self, staged: TempPath) -> Result<()> {
        let renamed = staged.persist(&self.path).map_err(io::Error::from);
        renamed.and_then(|()| fs::File::open(self.folder())?.sync_all()).map_err(|error| file_error(&self.path, &error))
    }

    pub(super) fn put_back(&self) -> Result<()> {
        match &self.old {
            Some(old) => self.replace_with(self.stage(old)?),
            None => fs::remove_file(&self.path).map_err(|error| file_error(&self.path, &error)),
        }
    }

    /// For a file whose content is right as it is.
    pub(super) fn correct_mode(&self) -> Result<()> {
        let correct = |found: fs::Metadata| match found.mode() & 0o7777 {
            mode if mode == self.mode.0 => Ok(()),
            _ => fs::set_permissions(&self.path, Permissions::from_mode(self.mode.0)),
        };
        fs::metadata(&self.path).and_then(correct).map_err(|error| file_error(&self.path, &error))
    }
}

/// A file beside a target that says that its reload has not worked yet, so that a later run makes up for it.
pub(super) struct ReloadOwed(PathBuf);

impl ReloadOwed {
    pub(super) fn beside(target: &Path) -> Self {
        Self(
            target.with_file_name(format!(
                "{TEMPORARY_PREFIX}reload-{}~",
                target.file_name().unwrap_or_default().display()
            )),
        )
    }

    pub(super) fn is_marked(&self) -> bool {
        self.0.exists()
    }

    pub(super) fn mark(&self) -> Result<()> {
        keystrata_io::files::write_private(&self.0, b"")
    }

    pub(super) fn clear(&self) -> Result<()> {
        fs::remove_file(&self.0)
            .or_else(|error| if is_absent(&error) { Ok(()) } else { Err(file_error(&self.0, &error)) })
    }
}
