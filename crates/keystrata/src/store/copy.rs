//! Copying keys between stores.

use std::fmt;

use keystrata_core::provider::{Bytes, Condition, Selector};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::is_encrypted;

use super::StoreClient;
use super::client::{condition_for, warn_of_other_readers};

/// Copies a key or a tree to any other store, byte for byte, so ciphertext needs no keyring.
///
/// A signature is bound to its key, so a signed value stays trusted only under the same name.
///
/// ```
/// use keystrata::provider::Condition;
/// use keystrata::store::{CopyJob, Store};
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let client = Store::from_provider(keystrata_testkit::MemoryProvider::new()).client()?;
///     client.put("staging/port", "80", Condition::Always).await?;
///     let copied = CopyJob::new(&client, "staging/", &client, "prod/").run().await?;
///     assert_eq!(copied[0].to, "prod/port");
///     Ok(())
/// }
/// ```
#[derive(Debug)]
#[must_use = "nothing is copied until it is run"]
pub struct CopyJob<'a> {
    from: (&'a StoreClient, &'a str),
    to: (&'a StoreClient, &'a str),
    overwrites: bool,
    is_dry_run: bool,
}

/// What a copy did, or would do, with one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum CopyOutcome {
    /// The target did not exist.
    Created,
    /// The target held something else.
    Overwritten,
    /// The target already held the same bytes.
    Unchanged,
}

impl fmt::Display for CopyOutcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Created => "created",
            Self::Overwritten => "overwritten",
            Self::Unchanged => "unchanged",
        })
    }
}

/// One key of a copy.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Copied {
    /// The key that was read.
    pub from: String,
    /// The key that was written.
    pub to: String,
    /// What became of the key.
    pub outcome: CopyOutcome,
}

/// One key of a copy that is still to be made.
pub(crate) struct CopyStep {
    pub(crate) copied: Copied,
    pub(crate) value: Bytes,
    pub(crate) replaced: Option<Bytes>,
    condition: Condition,
}

impl<'a> CopyJob<'a> {
    /// Copies the key or tree `from_path` in `from` to `to_path` in `to`.
    pub fn new(from: &'a StoreClient, from_path: &'a str, to: &'a StoreClient, to_path: &'a str) -> Self {
        Self { from: (from, from_path), to: (to, to_path), overwrites: false, is_dry_run: false }
    }

    /// Replaces keys that hold something else.
    pub fn overwrite(self) -> Self {
        Self { overwrites: true, ..self }
    }

    /// Writes nothing, and reports what would happen.
    pub fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// Runs the copy. It can be run again after a failure.
    ///
    /// # Errors
    /// [`Conflict`](ErrorKind::Conflict), before anything is written, if a target holds
    /// something else and may not be overwritten.
    pub async fn run(self) -> Result<Vec<Copied>> {
        let plan = self.plan().await?;
        for CopyStep { copied, value, replaced, .. } in &plan {
            if let Some(replaced) = replaced {
                warn_of_other_readers(&copied.to, replaced, value);
            }
        }
        self.carry_out(plan).await
    }

    pub(crate) async fn plan(&self) -> Result<Vec<CopyStep>> {
        let mut plan = Vec::new();
        let mut exposes_secrets = false;
        for entry in self.from.0.select(self.from.1).await? {
            let target = self.target_of(&entry.key)?;
            let existing = self.to.0.find(&target).await?;
            let outcome = match &existing {
                None => CopyOutcome::Created,
                Some(existing) if existing.value == entry.value => CopyOutcome::Unchanged,
                Some(_) if self.overwrites => CopyOutcome::Overwritten,
                Some(_) => {
                    let error = Error::new(ErrorKind::Conflict, "the key already holds something else")
                        .with_remedy("nothing was copied; use `CopyJob::overwrite` to replace it");
                    return Err(self.to.0.blame(&target)(error));
                }
            };
            let is_secret = entry.is_secret() || self.from.0.provider.facts(&entry.key).is_secret;
            exposes_secrets |= is_secret && !is_encrypted(&entry.value) && !self.to.0.provider.facts(&target).is_secret;
            let condition = condition_for(existing.as_ref());
            let replaced =
                if outcome == CopyOutcome::Overwritten { existing.map(|existing| existing.value) } else { None };
            plan.push(CopyStep {
                copied: Copied { from: entry.key, to: target, outcome },
                value: entry.value,
                condition,
                replaced,
            });
        }
        if exposes_secrets {
            tracing::warn!("secrets from {} go to {} as plain text", self.from.0, self.to.0);
        }
        Ok(plan)
    }

    pub(crate) async fn carry_out(&self, plan: Vec<CopyStep>) -> Result<Vec<Copied>> {
        for step in plan.iter().filter(|step| !self.is_dry_run && step.copied.outcome != CopyOutcome::Unchanged) {
            self.to.0.put(&step.copied.to, step.value.clone(), step.condition).await?;
        }
        Ok(plan.into_iter().map(|step| step.copied).collect())
    }

    fn target_of(&self, key: &str) -> Result<String> {
        match (self.from.0.provider.selector(self.from.1), self.to.0.provider.selector(self.to.1)) {
            (Selector::Key(_), Selector::Key(target)) => Ok(target),
            (Selector::Key(_), Selector::Prefix(target)) => Ok(target + key.rsplit('/').next().unwrap_or(key)),
            (Selector::Prefix(source), Selector::Prefix(target)) => {
                let rest = key.strip_prefix(&source).unwrap_or(key);
                // A NATS tree may be separated by dots, and the last dot of a document is its extension's.
                let stem = [".json", ".yaml", ".yml", ".toml"]
                    .iter()
                    .find_map(|extension| rest.strip_suffix(extension))
                    .unwrap_or(rest);
                let from_dots = source.ends_with('.');
                let to_dots = target.ends_with('.');
                if from_dots == to_dots {
                    Ok(target + rest)
                } else if from_dots {
                    Ok(format!("{target}{}{}", stem.replace('.', "/"), &rest[stem.len()..]))
                } else if stem.contains('.') {
                    Err(Error::new(ErrorKind::Usage, "its own dots would become levels of the tree")
                        .at_key(key)
                        .with_remedy("nothing was copied; end the target in `/`"))
                } else {
                    Ok(target + &rest.replace('/', "."))
                }
            }
            (Selector::Prefix(_), Selector::Key(target)) => {
                Err(Error::new(ErrorKind::Usage, "a tree cannot be copied to one key")
                    .at_key(target)
                    .with_remedy("end the target in `/`"))
            }
        }
    }
}
