//! A file that is written, and its next version beside it.

use std::fs::{self, Permissions};
use std::os::unix::fs::{MetadataExt, PermissionsExt};
use std::path::{Path, PathBuf};
use std::time::Duration;

use keystrata::{Error, ErrorKind, Result};
use keystrata_io::files::{Access, AtomicWrite, StagedFile, TEMPORARY_PREFIX, io_error, is_absent, remove_if_present};

use crate::event::Events;

const MOST_LINKS: usize = 40;

pub(super) struct Target {
    /// The path is absolute and leads past any links, so that a link stays one.
    pub(super) path: PathBuf,
    mode: u32,
    /// What the file holds now, or `None` if there is no such file yet.
    pub(super) old: Option<Vec<u8>>,
}

/// Where writing to `given` would go, whether or not that exists.
pub(super) fn resolve(given: &Path) -> Result<PathBuf> {
    let mut path = std::path::absolute(given).map_err(|error| io_error(given, &error))?;
    for _ in 0..MOST_LINKS {
        let Ok(link) = fs::read_link(&path) else { break };
        path = path.with_file_name(link);
    }
    let not_a_file = || {
        Error::new(ErrorKind::Usage, "it is not an ordinary file")
            .in_source(given.display())
            .with_remedy("name the file to write; `Agent::preview` prints it")
    };
    let is_special = fs::metadata(given).is_ok_and(|found| !found.is_file());
    if is_special || given.to_string_lossy().ends_with('/') || given == "-" {
        return Err(not_a_file());
    }
    let name = path.file_name().ok_or_else(not_a_file)?;
    let folder = path.with_file_name("");
    let folder =
        folder.canonicalize().map_err(|error| io_error(&folder, &error).with_remedy("make the folder first"))?;
    Ok(folder.join(name))
}

impl Target {
    pub(super) fn open(given: &Path, mode: u32) -> Result<Self> {
        let path = resolve(given)?;
        let old = match fs::read(&path) {
            Err(error) if is_absent(&error) => None,
            read => Some(read.map_err(|error| io_error(&path, &error))?),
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
    pub(super) fn remove_leftovers(&self, age: Duration, events: &Events) {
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
                events.warn(format_args!("cannot remove {}: {error}", entry.path().display()));
            }
        }
    }

    /// Writes a hidden file beside it. That has the same ending, since some checks go by the ending.
    pub(super) fn stage(&self, content: &[u8], events: &Events) -> Result<StagedFile> {
        let ending = self.path.extension().map(|extension| format!(".{}", extension.display())).unwrap_or_default();
        let write = AtomicWrite { access: Access::Mode(self.mode), ..AtomicWrite::default() };
        let staged = write.stage(&self.path, content, &self.staging_prefix(), &ending);
        let staged = staged.map_err(|error| io_error(&self.path, &error))?;
        if let Some(error) = &staged.owner_error {
            events.warn(format_args!("{} cannot keep its owner: {error}", self.path.display()));
        }
        Ok(staged)
    }

    pub(super) fn replace_with(&self, staged: StagedFile) -> Result<()> {
        staged.commit().map_err(|error| io_error(&self.path, &error))
    }

    pub(super) fn put_back(&self, events: &Events) -> Result<()> {
        match &self.old {
            Some(old) => self.replace_with(self.stage(old, events)?),
            None => fs::remove_file(&self.path).map_err(|error| io_error(&self.path, &error)),
        }
    }

    /// Sets the mode of a file whose content is right as it is.
    pub(super) fn correct_mode(&self) -> Result<()> {
        let correct = |found: fs::Metadata| match found.mode() & 0o7777 {
            mode if mode == self.mode => Ok(()),
            _ => fs::set_permissions(&self.path, Permissions::from_mode(self.mode)),
        };
        fs::metadata(&self.path).and_then(correct).map_err(|error| io_error(&self.path, &error))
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
        remove_if_present(&self.0)
    }
}
