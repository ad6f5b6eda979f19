//! Encrypting stored values to new keys.

use std::collections::BTreeSet;
use std::fmt;

use keystrata_core::decrypt::looks_encrypted;
use keystrata_core::provider::{Condition, Entry};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::blocking;

use super::{Documents, SWAP_ATTEMPTS};

/// Encrypts a key or a tree to the recipients of the [`encryptor`](Documents::encryptor).
///
/// Each value is swapped by itself, and one that is already done is passed over, so a rotation
/// can be killed and run again. Signatures carry over, unless the encryptor signs in their place.
#[derive(Debug)]
#[must_use = "nothing is rotated until it is run"]
pub struct Rotation<'a> {
    documents: &'a Documents,
    path: &'a str,
    is_dry_run: bool,
}

/// What a rotation did, or would do, with one key.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub enum RotationOutcome {
    /// It is now encrypted to the new keys.
    Rotated,
    /// It already was.
    Current,
    /// It is plain text, and was left alone.
    Plain,
    /// It was deleted meanwhile.
    Gone,
    /// It was left as it is, for this reason.
    Failed(Error),
}

impl fmt::Display for RotationOutcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Rotated => "rotated",
            Self::Current => "current",
            Self::Plain => "plain",
            Self::Gone => "gone",
            Self::Failed(_) => "failed",
        })
    }
}

/// One key of a rotation.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Rotated {
    /// The key.
    pub key: String,
    /// What became of it.
    pub outcome: RotationOutcome,
}

/// What one value needs.
enum Step {
    Store(Vec<u8>),
    Leave(RotationOutcome),
}

impl Documents {
    /// A rotation of the key or tree at `path`.
    pub fn rotate<'a>(&'a self, path: &'a str) -> Rotation<'a> {
        Rotation { documents: self, path, is_dry_run: false }
    }

    fn rotation_step(&self, entry: &Entry) -> Result<Step> {
        let (encryptor, keyring) =
            (self.needed(&self.encryptor, "a public keyring")?, self.needed(&self.secret_keyring, "a secret keyring")?);
        let recipients = match keystrata_pgp::recipients(&entry.value) {
            Err(_) if !looks_encrypted(&entry.value) => return Ok(Step::Leave(RotationOutcome::Plain)),
            recipients => recipients?,
        };
        let is_for_new_keys = BTreeSet::from_iter(recipients) == BTreeSet::from_iter(encryptor.recipients());
        let opened = match keyring.decrypt(&entry.value, &self.client.limits) {
            Err(error) if is_for_new_keys && error.kind() == ErrorKind::WrongKey => {
                return Ok(Step::Leave(RotationOutcome::Current));
            }
            opened => opened?,
        };
        let is_signed_as_asked =
            encryptor.signer().is_none_or(|wanted| opened.claimed_signers().iter().any(|signer| signer.key == wanted));
        if is_for_new_keys && is_signed_as_asked {
            return Ok(Step::Leave(RotationOutcome::Current));
        }
        match &self.trusted_signers {
            Some(trusted) => drop(opened.verify(&entry.key, trusted)?),
            // Signing a forged value would make it trusted.
            None if encryptor.signer().is_some() && opened.verify(&entry.key, keyring).is_err() => {
                tracing::warn!(
                    "{} gets a signature although who wrote it was not verified; `Documents::trusted_signers` would check",
                    entry.key
                );
            }
            None => {}
        }
        encryptor.reencrypt(&entry.key, &opened).map(Step::Store)
    }
}

impl Rotation<'_> {
    /// Decrypts everything but writes nothing.
    pub fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// Runs it, calling `progress` with each finished key and the number of keys in all. A value
    /// that cannot be rotated does not stop the others.
    ///
    /// # Errors
    /// Nothing is stored at the path, or the store cannot be reached.
    pub async fn run(self, mut progress: impl FnMut(&Rotated, usize)) -> Result<Vec<Rotated>> {
        let entries = self.documents.client.select(self.path).await?;
        let (total, mut done) = (entries.len(), Vec::new());
        for entry in entries {
            let key = entry.key.clone();
            let outcome = match self.rotate_one(entry).await.map_err(self.documents.client.blame(&key)) {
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

    async fn rotate_one(&self, mut entry: Entry) -> Result<RotationOutcome> {
        let client = &self.documents.client;
        for _ in 0..SWAP_ATTEMPTS {
            let (documents, read) = (self.documents.clone(), entry.clone());
            let value = match blocking(move || documents.rotation_step(&read)).await? {
                Step::Leave(outcome) => return Ok(outcome),
                Step::Store(_) if self.is_dry_run => return Ok(RotationOutcome::Rotated),
                Step::Store(value) => value,
            };
            match client.put(&entry.key, value, Condition::Revision(entry.revision)).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome.map(|_| RotationOutcome::Rotated),
            }
            // Another writer came first, so it is their value that gets rotated.
            let Some(newer) = client.find(&entry.key).await? else { return Ok(RotationOutcome::Gone) };
            entry = newer;
        }
        Err(Condition::Always.conflict(&entry.key))
    }
}
