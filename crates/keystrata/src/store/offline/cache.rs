//! The offline cache: what a source last had accepted, exactly as stored.
//!
//! Format 1 is a line `keystrata-cache 1 CRC`, a line of JSON that lists the source and each key
//! with its revision and length, and then the values end to end. `CRC` is the CRC-32, in
//! hexadecimal, of everything after the first line. The file's name is made from the source's.
//! If that name is relative, the JSON may also have `seen_from`, which tells working folders apart.
//!
//! If any value is a secret, all that is encrypted as a stored value is, in a file that ends in `.sealed`.
//! A source has at most one of the two files.

use std::path::{Component, Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::SystemTime;

use keystrata_core::provider::{Entry, Listing, Revision};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_io::files::{in_resolved_folder, read_optional, remove_abandoned, remove_if_present, write_private};
use keystrata_io::lock;
use serde::{Deserialize, Serialize};
use tokio::runtime::Handle;

use super::contents::Contents;
use super::ledger::{Ledger, file_for};
use super::seal::Seal;

const MAGIC: &str = "keystrata-cache 1";

#[derive(Serialize, Deserialize)]
struct Header {
    source: String,
    #[serde(default, skip_serializing_if = "Option::is_none")]
    seen_from: Option<PathBuf>,
    revision: u64,
    keys: Vec<Key>,
}

#[derive(Serialize, Deserialize)]
struct Key {
    key: String,
    revision: u64,
    length: usize,
}

pub(crate) struct Cache {
    file: PathBuf,
    sealed_file: PathBuf,
    /// Whether the store says that every value is a secret.
    is_secret: bool,
    source: String,
    seen_from: Option<PathBuf>,
    queued: Mutex<Option<Pending>>,
    /// What the file holds. The lock is held while writing, so that an older write never lands last.
    written: Mutex<Option<Contents>>,
    has_flush_waiting: AtomicBool,
    /// The ledger is written after the content, so that a crash never leaves the cache with what counts as a replay.
    ledger: Option<Arc<Ledger>>,
    seal: Option<Seal>,
}

/// Content to cache once it has been accepted.
pub(crate) struct CacheWrite {
    cache: Arc<Cache>,
    pending: Pending,
}

/// What a source held at one revision.
struct Pending {
    revision: Revision,
    entries: Contents,
    has_secrets: bool,
}

/// What a cache file holds.
pub(crate) struct Cached {
    pub(crate) written_at: Option<SystemTime>,
    pub(crate) listing: Listing,
}

/// Flushes the cache when it is dropped, since a runtime that shuts down drops the tasks that it has not begun.
struct FlushOnDrop(Arc<Cache>);

impl Drop for FlushOnDrop {
    fn drop(&mut self) {
        let mut written = lock(&self.0.written);
        self.0.has_flush_waiting.swap(false, Ordering::AcqRel);
        self.0.write_queued(&mut written);
    }
}

impl CacheWrite {
    pub(crate) fn queue(self) {
        *lock(&self.cache.queued) = Some(self.pending);
    }
}

impl Cache {
    pub(crate) fn new(
        folder: &Path,
        source: &str,
        is_secret: bool,
        ledger: Option<Arc<Ledger>>,
        seal: Option<Seal>,
    ) -> Self {
        Self {
            file: file_for(folder, source, "cache"),
            sealed_file: file_for(folder, source, "sealed"),
            is_secret,
            source: source.to_owned(),
            seen_from: None,
            queued: Mutex::default(),
            written: Mutex::default(),
            has_flush_waiting: AtomicBool::new(false),
            ledger,
            seal,
        }
    }

    /// Marks the cache of a source whose name means another store from another working folder.
    pub(crate) fn tied_to_working_folder(self) -> Self {
        Self { seen_from: seen_from(&self.file), ..self }
    }

    pub(crate) fn can_keep_secrets(&self) -> bool {
        self.seal.is_some()
    }

    /// The write of these entries. `has_secrets` says whether the store has marked any of them.
    pub(crate) fn write_of(self: &Arc<Self>, revision: Revision, entries: Contents, has_secrets: bool) -> CacheWrite {
        let pending = Pending { revision, entries, has_secrets: has_secrets || self.is_secret };
        CacheWrite { cache: self.clone(), pending }
    }

    /// Whether each update must wait until the one before is written. A date that is accepted and
    /// not yet saved would let a replay in after a crash.
    pub(crate) fn holds_updates_back(&self) -> bool {
        self.ledger.is_some()
    }

    /// Starts writing what is queued. What is queued during a write is written right after it.
    pub(crate) fn flush_soon(self: &Arc<Self>) {
        if self.holds_updates_back() {
            return self.flush();
        }
        let Ok(runtime) = Handle::try_current() else { return self.flush() };
        if lock(&self.queued).is_some() && !self.has_flush_waiting.swap(true, Ordering::AcqRel) {
            let flush = FlushOnDrop(self.clone());
            runtime.spawn_blocking(move || drop(flush));
        }
    }

    /// Writes what is queued, or waits for the thread that is writing it.
    pub(crate) fn flush(&self) {
        self.write_queued(&mut lock(&self.written));
    }

    /// Writes what is queued. A failure must not fail the update, so it is only logged.
    fn write_queued(&self, written: &mut Option<Contents>) {
        let Some(Pending { revision, entries, has_secrets }) = lock(&self.queued).take() else { return };
        let file = if has_secrets { &self.sealed_file } else { &self.file };
        if written.as_ref() != Some(&entries) || !file.exists() {
            match self.write(revision, &entries.sorted(), has_secrets) {
                Ok(()) => {
                    let is_first_write = written.is_none();
                    *written = Some(entries);
                    if is_first_write {
                        self.clear_up_after_earlier_runs();
                    }
                }
                Err(error) => tracing::warn!(%error, "the offline cache cannot be written"),
            }
        }
        if let Some(ledger) = &self.ledger
            && let Err(error) = ledger.save()
        {
            tracing::warn!(%error, "the dates of accepted values cannot be written, so a restart will forget them");
        }
    }

    /// Removes unfinished files, since a process that ends during a write leaves a copy of the configuration behind.
    fn clear_up_after_earlier_runs(&self) {
        if let Some(folder) = self.file.parent()
            && let Err(error) = remove_abandoned(folder)
        {
            tracing::warn!(%error, "what an earlier run has left in the offline cache cannot be removed");
        }
    }

    fn write(&self, revision: Revision, entries: &[&Entry], has_secrets: bool) -> Result<()> {
        // A file that is not written now would give a later start what is no longer so.
        if !has_secrets {
            remove_if_present(&self.sealed_file)?;
            return write_private(&self.file, &self.encode(revision, entries)?);
        }
        remove_if_present(&self.file)?;
        match &self.seal {
            Some(seal) => write_private(&self.sealed_file, &seal.close(&self.encode(revision, entries)?)?),
            None => remove_if_present(&self.sealed_file),
        }
    }

    fn encode(&self, revision: Revision, entries: &[&Entry]) -> Result<Vec<u8>> {
        let keys = entries
            .iter()
            .map(|entry| Key { key: entry.key.clone(), revision: entry.revision.0, length: entry.value.len() })
            .collect();
        let header =
            Header { source: self.source.clone(), seen_from: self.seen_from.clone(), revision: revision.0, keys };
        let mut body =
            serde_json::to_vec(&header).map_err(|error| Error::from_cause(ErrorKind::Io, &error).with_cause(error))?;
        body.push(b'\n');
        for entry in entries {
            body.extend_from_slice(&entry.value);
        }
        Ok([first_line(&body).as_bytes(), &body].concat())
    }

    /// Reads the cache. A damaged file is ignored with a warning.
    pub(crate) fn read(&self, limits: &Limits) -> Option<Cached> {
        let of_file = limits.with_max_bytes(limits.max_bytes.saturating_mul(4).max(1 << 20));
        let is_sealed = self.is_secret || self.sealed_file.exists();
        let seal = if is_sealed { Some(self.seal.as_ref()?) } else { None };
        let file = if is_sealed { &self.sealed_file } else { &self.file };
        let decode = |bytes: Vec<u8>| match seal {
            Some(seal) => self.decode(file, &seal.open(&bytes, &of_file)?, limits),
            None => self.decode(file, &bytes, limits),
        };
        let listing = read_optional(file, &of_file).and_then(|bytes| bytes.map(decode).transpose());
        let listing = listing.inspect_err(|error| tracing::warn!(%error, "the offline cache is ignored")).ok()??;
        Some(Cached { written_at: file.metadata().and_then(|metadata| metadata.modified()).ok(), listing })
    }

    fn decode(&self, file: &Path, bytes: &[u8], limits: &Limits) -> Result<Listing> {
        let damaged = || {
            Error::new(ErrorKind::Parse, "the file is damaged, or is from a newer release")
                .in_source(file.display())
                .with_remedy("it is replaced once the store answers")
        };
        let (first, body) = split_line(bytes).ok_or_else(damaged)?;
        if first != first_line(body).as_bytes() {
            return Err(damaged());
        }
        let (header, mut values) = split_line(body).ok_or_else(damaged)?;
        let header = serde_json::from_slice::<Header>(header)
            .ok()
            .filter(|header| header.source == self.source)
            .ok_or_else(damaged)?;
        if header.seen_from.is_some() && header.seen_from != self.seen_from {
            let message = format!("it holds `{}` as seen from another working folder", self.source);
            return Err(Error::new(ErrorKind::Conflict, message)
                .in_source(file.display())
                .with_remedy("name the store by an absolute path, or give each service a cache of its own"));
        }
        let mut listing = Listing::new(Revision(header.revision));
        for Key { key, revision, length } in header.keys {
            let value = values.split_off(..length).ok_or_else(damaged)?;
            let entry = Entry::new(key, value.to_vec(), Revision(revision));
            // The file does not say which of its values are the secrets.
            listing.push(if file == self.sealed_file { entry.secret() } else { entry }, limits)?;
        }
        Ok(listing)
    }
}

/// The working folder, or the way from it to a cache that lies within it, since those two move together.
fn seen_from(cache_file: &Path) -> Option<PathBuf> {
    let working = std::env::current_dir().ok()?;
    // A link may lead the cache out of the working folder.
    let file = in_resolved_folder(cache_file);
    let cache = file.parent()?;
    let within =
        cache.strip_prefix(&working).ok().filter(|way| way.components().all(|step| step != Component::ParentDir));
    // JSON holds only Unicode.
    Some(within.unwrap_or(&working).to_string_lossy().into_owned().into())
}

fn first_line(body: &[u8]) -> String {
    format!("{MAGIC} {:08x}\n", crc32fast::hash(body))
}

fn split_line(bytes: &[u8]) -> Option<(&[u8], &[u8])> {
    Some(bytes.split_at(bytes.iter().position(|&byte| byte == b'\n')? + 1))
}
