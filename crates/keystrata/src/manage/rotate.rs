//! Encrypting stored values to new keys.

use std::collections::BTreeSet;
use std::fmt;
use std::path::PathBuf;

use keystrata_core::provider::{Bytes, Condition, Entry};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::sops::is_sops;
use keystrata_io::blocking;
use keystrata_io::retry::Attempts;

use super::backup::{Backup, BackupEntry};
use super::{Documents, Notice};

/// Encrypts a key or a tree to the recipients of the [`encryptor`](Documents::encryptor).
///
/// Each value is swapped by itself, and one that is already done is passed over, so a rotation
/// can be killed and run again. Signatures carry over, unless the encryptor signs in their place.
/// It moves values between OpenPGP and age too; a signed one goes to age only if [forced](Documents::force).
#[derive(Debug)]
#[must_use = "nothing is rotated until it is run"]
pub struct Rotation<'a> {
    documents: &'a Documents,
    path: &'a str,
    is_dry_run: bool,
    backup_folder: Option<PathBuf>,
}

/// What a rotation did, or would do, with one key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum RotationOutcome {
    /// The value is now encrypted to the new keys.
    Rotated,
    /// The value was already encrypted to the new keys.
    Current,
    /// The value is plain text, and was left alone.
    Plain,
    /// The value was deleted meanwhile.
    Gone,
    /// The value was left as it is, for this reason.
    Failed(Error),
    /// The value is a sops document, which only sops can rotate, and was left alone.
    Sops,
}

impl fmt::Display for RotationOutcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Rotated => "rotated",
            Self::Current => "current",
            Self::Plain => "plain",
            Self::Gone => "gone",
            Self::Failed(_) => "failed",
            Self::Sops => "sops",
        })
    }
}

/// One key of a rotation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rotated {
    /// The key.
    pub key: String,
    /// What became of the key.
    pub outcome: RotationOutcome,
}

/// What a rotation must do with one value.
enum RotationStep {
    Store { value: Bytes, change: Option<Notice> },
    Leave(RotationOutcome),
}

impl Documents {
    /// A rotation of the key or tree at `path`.
    pub fn rotate<'a>(&'a self, path: &'a str) -> Rotation<'a> {
        Rotation { documents: self, path, is_dry_run: false, backup_folder: None }
    }

    async fn rotation_step(&self, entry: &Entry) -> RotationStep {
        let this = self.clone();
        let read = entry.clone();
        let step = blocking(move || this.reencrypted(&read)).await;
        step.unwrap_or_else(|error| RotationStep::Leave(RotationOutcome::Failed(self.client.blame(&entry.key)(error))))
    }

    fn reencrypted(&self, Entry { key, value: old, .. }: &Entry) -> Result<RotationStep> {
        let encryptor = self.encryptor_of(key)?;
        let keyring = self.secret_keyring.as_ref().ok_or_else(|| self.no_secret_keyring())?;
        if is_sops(old) {
            tracing::warn!(
                "{key} is a sops document, and keeps its readers; change them with `sops updatekeys` and `sops rotate`"
            );
            return Ok(RotationStep::Leave(RotationOutcome::Sops));
        }
        let Some(readers) = self.cipher_readers(old) else { return Ok(RotationStep::Leave(RotationOutcome::Plain)) };
        let is_for_new_keys = BTreeSet::from_iter(readers) == BTreeSet::from_iter(encryptor.recipients());
        let opened = match keyring.decrypt(old, &self.client.limits) {
            Err(error) if is_for_new_keys && error.kind() == ErrorKind::WrongKey => {
                if encryptor.signer().is_some() {
                    tracing::warn!(
                        "{key} has the new readers, but this keyring cannot open it to see or change who signed it"
                    );
                }
                return Ok(RotationStep::Leave(RotationOutcome::Current));
            }
            opened => opened?,
        };
        let is_signed_as_asked =
            encryptor.signer().is_none_or(|wanted| opened.claimed_signers().iter().any(|signer| signer.key == wanted));
        if is_for_new_keys && is_signed_as_asked {
            return Ok(RotationStep::Leave(RotationOutcome::Current));
        }
        match &self.trusted_signers {
            Some(trusted) => drop(opened.verify(key, trusted)?),
            // Signing a forged value would make it trusted.
            None if encryptor.signer().is_some() && opened.verify(key, keyring).is_err() => {
                tracing::warn!(
                    "{key} gets a signature although who wrote it was not verified; `Documents::trusted_signers` would check"
                );
            }
            None => {}
        }
        let before = self.protection_of(key, old, Some(&opened));
        if before.is_signed() && !encryptor.carries_signatures() && !self.is_forced {
            let error = Error::new(ErrorKind::Untrusted, "the value is signed, and age has no signatures");
            return Err(error.with_remedy("keep it with OpenPGP, or drop the signature with `Documents::force`"));
        }
        let value = encryptor.clone().succeeding(&opened).reencrypt(key, &opened)?;
        let new = match encryptor.signer() {
            None if !encryptor.carries_signatures() => self.protection_with(&value, Some(Vec::new())),
            Some(signer) => self.protection_with(&value, Some(vec![signer])),
            None => self.protection_of(key, &value, Some(&opened)),
        };
        Ok(RotationStep::Store { change: self.compare(key, before, new), value: value.into() })
    }
}

impl Rotation<'_> {
    /// Decrypts everything and gives the notices, but writes nothing.
    pub fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// If the store keeps no history, first keeps the old ciphertext in a private file in `folder`.
    /// A [notice](Notice::Backup) names it, and [`Documents::restore`] takes it.
    pub fn back_up_in(self, folder: impl Into<PathBuf>) -> Self {
        Self { backup_folder: Some(folder.into()), ..self }
    }

    /// Runs the rotation, calling `progress` with each finished key and the number of keys in all. A value
    /// that cannot be rotated does not stop the others. Every change of readers is
    /// [announced](Notice) before the first is made.
    ///
    /// # Errors
    /// Nothing is stored at the path, the store cannot be reached, or the notices were refused.
    pub async fn run(self, mut progress: impl FnMut(&Rotated, usize)) -> Result<Vec<Rotated>> {
        let Documents { client, .. } = self.documents;
        let mut plan = Vec::new();
        let mut changes = Vec::new();
        let mut records = Vec::new();
        for entry in client.select(self.path).await? {
            let step = self.documents.rotation_step(&entry).await;
            if let RotationStep::Store { value, change } = &step {
                changes.extend(change.clone());
                records.push(BackupEntry::new(&entry, value));
            }
            plan.push((entry, step));
        }
        self.documents.announce(changes).await?;
        let mut backup = self.back_up(records).await?;
        let total = plan.len();
        let mut done = Vec::new();
        for (entry, step) in plan {
            let key = entry.key.clone();
            let outcome = match self.rotate_one(entry, step, backup.as_mut()).await.map_err(client.blame(&key)) {
                Err(error) if error.kind() == ErrorKind::Unreachable => {
                    return Err(error.with_remedy("run the rotation again; what is done is passed over"));
                }
                outcome => outcome.unwrap_or_else(RotationOutcome::Failed),
            };
            let rotated = Rotated { key, outcome };
            progress(&rotated, total);
            done.push(rotated);
        }
        Ok(done)
    }

    async fn back_up(&self, records: Vec<BackupEntry>) -> Result<Option<Backup>> {
        let client = &self.documents.client;
        let Some(folder) = &self.backup_folder else { return Ok(None) };
        if self.is_dry_run || records.is_empty() || client.keeps_replaced_values().await? {
            return Ok(None);
        }
        let mut backup = Backup::new(folder, client);
        backup.keep(records).await?;
        self.documents.announce(vec![Notice::Backup(backup.file.clone())]).await?;
        Ok(Some(backup))
    }

    async fn rotate_one(
        &self,
        mut entry: Entry,
        mut step: RotationStep,
        mut backup: Option<&mut Backup>,
    ) -> Result<RotationOutcome> {
        let client = &self.documents.client;
        let mut attempts = Attempts::default();
        while attempts.next().await {
            let (value, announced) = match step {
                RotationStep::Leave(outcome) => return Ok(outcome),
                RotationStep::Store { .. } if self.is_dry_run => return Ok(RotationOutcome::Rotated),
                RotationStep::Store { value, change } => (value, change),
            };
            match client.put(&entry.key, value, Condition::Revision(entry.revision)).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome.map(|_| RotationOutcome::Rotated),
            }
            // Another writer came first, so it is their value that gets rotated.
            let Some(newer) = client.find(&entry.key).await? else { return Ok(RotationOutcome::Gone) };
            step = self.documents.rotation_step(&newer).await;
            entry = newer;
            if let RotationStep::Store { value, change } = &step {
                let notices = if *change == announced { Vec::new() } else { Vec::from_iter(change.clone()) };
                self.documents.announce(notices).await?;
                if let Some(backup) = &mut backup {
                    backup.keep(vec![BackupEntry::new(&entry, value)]).await?;
                }
            }
        }
        Err(Condition::Always.conflict(&entry.key))
    }
}
