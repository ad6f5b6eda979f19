//! The ciphertext that a rotation replaced, for a store that keeps no history.
//!
//! Format 1 is a JSON object: `format`, `store`, and `keys`. Each of those has the `key`, its `old`
//! value as text or else as a list of bytes, and `new_crc32`, by which the rotation's own value is
//! told from a later one.

use std::path::{Path, PathBuf};
use std::time::SystemTime;

use keystrata_core::provider::{Bytes, Entry};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::{blocking, files};
use serde::{Deserialize, Serialize};

use super::{Documents, Rotated, RotationOutcome};
use crate::store::{StoreClient, condition_for};

const FORMAT: &str = "keystrata-rotation 1";

#[derive(Serialize, Deserialize)]
struct BackupFile {
    format: String,
    store: String,
    keys: Vec<BackupEntry>,
}

#[derive(Serialize, Deserialize)]
pub(super) struct BackupEntry {
    key: String,
    old: OldValue,
    new_crc32: u32,
}

#[derive(Serialize, Deserialize)]
#[serde(untagged)]
enum OldValue {
    Text(String),
    Bytes(Vec<u8>),
}

impl BackupEntry {
    pub(super) fn new(old: &Entry, new: &[u8]) -> Self {
        let value = match String::from_utf8(old.value.to_vec()) {
            Ok(text) => OldValue::Text(text),
            Err(error) => OldValue::Bytes(error.into_bytes()),
        };
        Self { key: old.key.clone(), old: value, new_crc32: crc32fast::hash(new) }
    }
}

pub(super) struct Backup {
    pub(super) file: PathBuf,
    contents: BackupFile,
}

impl Backup {
    pub(super) fn new(folder: &Path, client: &StoreClient) -> Self {
        let seconds = SystemTime::UNIX_EPOCH.elapsed().unwrap_or_default().as_secs();
        let file = folder.join(format!("keystrata-rotation-{seconds}-{:016x}.json", fastrand::u64(..)));
        Self { file, contents: BackupFile { format: FORMAT.to_owned(), store: client.to_string(), keys: Vec::new() } }
    }

    /// Adds `records`, in place of any for the same keys, and returns once they are on the disk.
    pub(super) async fn keep(&mut self, records: Vec<BackupEntry>) -> Result<()> {
        self.contents.keys.retain(|known| records.iter().all(|record| record.key != known.key));
        self.contents.keys.extend(records);
        let bytes =
            serde_json::to_vec_pretty(&self.contents).map_err(|error| Error::from_cause(ErrorKind::Io, &error))?;
        let file = self.file.clone();
        let written = blocking(move || files::write_private(&file, &bytes)).await;
        written.map_err(|error| {
            error.with_remedy("the old ciphertext must be kept first; give another folder with `Rotation::back_up_in`")
        })
    }
}

impl Documents {
    /// Undoes a rotation from its [backup](super::Rotation::back_up_in). A key that was written or
    /// deleted since is left as it is, unless this is [forced](Self::force).
    ///
    /// # Errors
    /// The file is no backup, or is of another store and this is not forced.
    pub async fn restore(&self, backup: impl AsRef<Path>) -> Result<Vec<Rotated>> {
        let mut done = Vec::new();
        let mut writes = Vec::new();
        for BackupEntry { key, old, new_crc32 } in self.read_backup(backup.as_ref()).await?.keys {
            let old = match old {
                OldValue::Text(text) => Bytes::from(text),
                OldValue::Bytes(bytes) => Bytes::from(bytes),
            };
            let outcome = match self.client.find(&key).await? {
                Some(now) if now.value == old => RotationOutcome::Current,
                None if !self.is_forced => RotationOutcome::Gone,
                Some(now) if !self.is_forced && crc32fast::hash(&now.value) != new_crc32 => {
                    let error =
                        Error::new(ErrorKind::Conflict, "it was written after the rotation, and is left as it is");
                    RotationOutcome::Failed(self.client.blame(&key)(
                        error.with_remedy("use `Documents::force` to lose that write"),
                    ))
                }
                now => {
                    writes.push((done.len(), now, old));
                    RotationOutcome::Rotated
                }
            };
            done.push(Rotated { key, outcome });
        }
        let replaced =
            writes.iter().filter_map(|(_, now, old)| now.clone().map(|now| (now.key, now.value, old.clone())));
        self.announce(self.compare_all(replaced.collect()).await?).await?;
        for (position, now, old) in writes {
            if let Err(error) = self.client.put(&done[position].key, old, condition_for(now.as_ref())).await {
                done[position].outcome = RotationOutcome::Failed(error);
            }
        }
        Ok(done)
    }

    async fn read_backup(&self, file: &Path) -> Result<BackupFile> {
        let limits = self.client.limits.with_max_bytes(self.client.limits.max_bytes.saturating_mul(16));
        let path = file.to_owned();
        let bytes = blocking(move || files::read(&path, &limits)).await?;
        let refusal =
            match serde_json::from_slice::<BackupFile>(&bytes).ok().filter(|contents| contents.format == FORMAT) {
                Some(contents) if self.is_forced || contents.store == self.client.to_string() => return Ok(contents),
                Some(contents) => Error::new(
                    ErrorKind::Conflict,
                    format!("it is a backup of {}, and this is {}", contents.store, self.client),
                )
                .with_remedy("name that store, or use `Documents::force`"),
                None => Error::new(ErrorKind::Parse, "it is no backup of a rotation, or is from a newer release")
                    .with_remedy("give the file that the rotation named"),
            };
        Err(refusal.in_source(file.display()))
    }
}
