//! Files and folders that are the user's own.

use std::fs::Metadata;
use std::io::Write;
use std::path::{Path, PathBuf};

use keystrata::Result;
use keystrata_io::files::io_error;

/// Creates a file that must not exist, with its mode from the first moment.
#[cfg_attr(not(unix), allow(unused_variables))]
pub(crate) fn create(path: &Path, bytes: &[u8], mode: u32) -> Result<()> {
    let mut options = std::fs::OpenOptions::new();
    #[cfg(unix)]
    std::os::unix::fs::OpenOptionsExt::mode(&mut options, mode);
    let written = options
        .write(true)
        .create_new(true)
        .open(path)
        .and_then(|mut file| file.write_all(bytes).and_then(|()| file.sync_all()));
    written.map_err(|error| io_error(path, &error))
}

#[cfg(unix)]
pub(crate) fn is_ours(file: &Metadata) -> bool {
    std::os::unix::fs::MetadataExt::uid(file) == nix::unistd::geteuid().as_raw()
}

#[cfg(unix)]
pub(crate) fn anyone_may_write(file: &Metadata) -> bool {
    std::os::unix::fs::MetadataExt::mode(file) & 0o002 != 0
}

#[cfg(not(unix))]
pub(crate) fn is_ours(_: &Metadata) -> bool {
    true
}

#[cfg(not(unix))]
pub(crate) fn anyone_may_write(_: &Metadata) -> bool {
    false
}

/// The folder in which the command keeps what must outlast a restart of the machine.
pub(crate) fn state_folder() -> Option<PathBuf> {
    let given = std::env::var_os("XDG_STATE_HOME").map(PathBuf::from).filter(|folder| folder.is_absolute());
    Some(given.or_else(|| Some(std::env::home_dir()?.join(".local/state")))?.join("keystrata"))
}

/// Whether a file can be made in `folder`, or in the nearest folder above it that exists.
pub(crate) fn can_write_in(folder: &Path) -> bool {
    folder.ancestors().find(|above| above.exists()).is_some_and(|above| tempfile::tempfile_in(above).is_ok())
}
