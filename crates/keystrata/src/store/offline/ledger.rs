//! When the newest value that a source has accepted under each key was signed.
//!
//! Format 1 is a JSON object beside the offline cache: `format`, and `newest`, which gives each key
//! its nanoseconds since 1970.

use std::collections::{BTreeMap, HashMap};
use std::path::{Path, PathBuf};
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::{Duration, UNIX_EPOCH};

use keystrata_core::decrypt::SignedAt;
use keystrata_core::internal::format_time;
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_io::files::{create_private_folder, file_error, lock_folder, read_optional, write_private};
use keystrata_io::lock;
use serde::{Deserialize, Serialize};

const FORMAT: &str = "keystrata-newest 1";

type Dates = HashMap<String, u64>;

#[derive(Serialize, Deserialize)]
struct LedgerFile {
    format: String,
    newest: BTreeMap<String, u64>,
}

/// The file in the cache's folder that has this extension for `source`.
pub(super) fn file_for(folder: &Path, source: &str, extension: &str) -> PathBuf {
    let readable: String =
        source.chars().map(|letter| if letter.is_ascii_alphanumeric() { letter } else { '-' }).take(100).collect();
    folder.join(format!("{readable}-{:08x}.{extension}", crc32fast::hash(source.as_bytes())))
}

/// The newest signing date of each key. A key stays in the ledger when it is deleted, or deleting it first would let
/// any old value in.
pub(crate) struct Ledger {
    file: Option<PathBuf>,
    newest: Mutex<BTreeMap<String, u64>>,
    is_unsaved: AtomicBool,
}

/// Dates that count once their content has been accepted.
pub(crate) struct LedgerWrite {
    ledger: Arc<Ledger>,
    dates: Dates,
}

impl LedgerWrite {
    pub(crate) fn record(self) {
        self.ledger.raise(self.dates);
        self.ledger.is_unsaved.store(true, Ordering::Release);
    }
}

/// The key as a signature names it, without a leading `/`.
fn bare(key: &str) -> &str {
    key.strip_prefix('/').unwrap_or(key)
}

impl Ledger {
    pub(crate) fn new(cache_folder: Option<&Path>, name: &str) -> Self {
        let file = cache_folder.map(|folder| file_for(folder, name, "newest"));
        Self { file, newest: Mutex::default(), is_unsaved: AtomicBool::new(false) }
    }

    fn raise(&self, dates: impl IntoIterator<Item = (String, u64)>) {
        let mut newest = lock(&self.newest);
        for (key, date) in dates {
            let known = newest.entry(bare(&key).to_owned()).or_default();
            *known = date.max(*known);
        }
    }

    /// Takes in the dates from the file. A damaged file is an error, since ignoring it would let a replay in.
    pub(crate) fn load(&self) -> Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        let Some(bytes) = read_optional(file, &Limits::default().with_max_bytes(1 << 30))? else { return Ok(()) };
        let contents = serde_json::from_slice::<LedgerFile>(&bytes).ok().filter(|contents| contents.format == FORMAT);
        let damaged = || {
            Error::new(ErrorKind::Parse, "the record of accepted values is damaged, or is from a newer release")
                .in_source(file.display())
                .with_remedy("delete it, to accept what the store holds now")
        };
        self.raise(contents.ok_or_else(damaged)?.newest);
        Ok(())
    }

    pub(super) fn save(&self) -> Result<()> {
        let Some(file) = &self.file else { return Ok(()) };
        if !self.is_unsaved.swap(false, Ordering::AcqRel) {
            return Ok(());
        }
        self.merge_into(file).inspect_err(|_| self.is_unsaved.store(true, Ordering::Release))
    }

    /// Merges the dates into `file`. Another process may share the folder, so the file is read and replaced under a
    /// lock.
    fn merge_into(&self, file: &Path) -> Result<()> {
        let folder = file.with_file_name("");
        create_private_folder(&folder).map_err(|error| file_error(file, error))?;
        let _lock = lock_folder(&folder)?;
        self.load()?;
        let contents = LedgerFile { format: FORMAT.to_owned(), newest: lock(&self.newest).clone() };
        let bytes = serde_json::to_vec(&contents).map_err(|error| Error::from_cause(ErrorKind::Io, &error))?;
        write_private(file, &bytes)
    }

    pub(crate) fn check(&self, key: &str, signed: SignedAt) -> Result<()> {
        let Some(&newest) = lock(&self.newest).get(bare(key)) else { return Ok(()) };
        if signed.latest >= newest {
            return Ok(());
        }
        let as_text = |date| format_time(UNIX_EPOCH + Duration::from_nanos(date));
        let signed = as_text(signed.earliest);
        let newest = as_text(newest);
        let message =
            format!("the value is a replay: it was signed at {signed}, and one from {newest} has been accepted");
        Err(Error::new(ErrorKind::Untrusted, message)
            .with_remedy("to go back on purpose, use `Documents::rollback` with `Encryptor::signed_by`"))
    }

    /// Leaves in `dates` those that are not recorded yet, and makes a write of them.
    pub(crate) fn write_of(self: &Arc<Self>, dates: &mut Dates) -> Option<LedgerWrite> {
        let newest = lock(&self.newest);
        dates.retain(|key, date| newest.get(bare(key)).is_none_or(|known| known < date));
        if dates.is_empty() { None } else { Some(LedgerWrite { ledger: self.clone(), dates: dates.clone() }) }
    }
}

#[cfg(test)]
mod tests {
    use std::sync::Barrier;

    use super::*;

    #[test]
    fn ledgers_that_share_a_folder_never_lower_each_others_dates() {
        const WRITERS: usize = 8;
        let folder = tempfile::tempdir().unwrap();
        let ledger = || Arc::new(Ledger::new(Some(folder.path()), "store app/"));
        for date in 1..=5 {
            let together = Barrier::new(WRITERS);
            std::thread::scope(|scope| {
                for writer in 0..WRITERS {
                    let ledger = ledger();
                    let together = &together;
                    scope.spawn(move || {
                        ledger.write_of(&mut Dates::from([(format!("app/{writer}"), date)])).unwrap().record();
                        together.wait();
                        ledger.save().unwrap();
                    });
                }
            });
            let restarted = ledger();
            restarted.load().unwrap();
            assert_eq!(lock(&restarted.newest).values().copied().collect::<Vec<_>>(), [date; WRITERS]);
        }
    }
}
