//! Making a tree in the store match a set of files, in one transaction.

use std::collections::{BTreeMap, BTreeSet};
use std::fmt;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::provider::{Entry, Selector, Transaction};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_crypto::KeyName;
use keystrata_io::blocking;
use keystrata_io::watch::is_editor_debris;

use super::carried::is_carried;
use super::{Documents, Notice};
use crate::formats::sops;
use crate::store::Partial;

/// What a tree should hold.
///
/// ```
/// use keystrata::manage::{ApplyJob, ApplyOutcome, Documents};
/// use keystrata::store::Store;
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let documents = Documents::plain(Store::from_provider(keystrata_testkit::MemoryProvider::new()).client()?);
///     let job = ApplyJob::new("app/", [("db.yaml", "port: 5432")]).prune();
///     let plan = documents.plan_apply(job).await?;
///     assert!(plan.keys().eq([("app/db.yaml", ApplyOutcome::Create)]));
///     documents.apply(plan).await
/// }
/// ```
#[derive(Clone, Debug)]
#[must_use = "nothing is written until it is planned and applied"]
pub struct ApplyJob {
    prefix: String,
    files: Vec<(String, Plaintext)>,
    prunes: bool,
    partial: Partial,
    is_dry_run: bool,
}

impl ApplyJob {
    /// Each file is a name beneath `prefix`, with `/` between its levels, and its content. A
    /// `prefix` that ends in no separator gets a `/`.
    pub fn new(prefix: &str, files: impl IntoIterator<Item = (impl Into<String>, impl Into<Vec<u8>>)>) -> Self {
        let files = files.into_iter().map(|(name, content)| (name.into(), content.into().into())).collect();
        Self { prefix: prefix.to_owned(), files, prunes: false, partial: Partial::Refuse, is_dry_run: false }
    }

    /// The files in `folder` and beneath it. Hidden ones are left out, with a warning.
    ///
    /// # Errors
    /// The folder cannot be read, is past `limits`, or has a link that leads outside it or nowhere.
    #[cfg(feature = "dir")]
    pub async fn from_folder(folder: impl AsRef<std::path::Path>, prefix: &str, limits: crate::Limits) -> Result<Self> {
        use keystrata_core::provider::{Query, RemoteProvider};

        let folder = folder.as_ref();
        let mut query = Query::new(Selector::Prefix(String::new()));
        if !folder.is_dir() {
            let error = Error::new(ErrorKind::NotFound, "there is no such folder").in_source(folder.display());
            return Err(
                error.with_remedy("give a folder and then a prefix; one file is stored with `Documents::write`")
            );
        }
        query.limits = limits;
        let files = keystrata_dir::DirProvider::checkout(folder).fetch(&query).await;
        let files = files.map_err(|error| error.in_source(folder.display()))?.into_entries();
        Ok(Self::new(prefix, files.into_iter().map(|file| (file.key, file.value))))
    }

    /// Whether sops or age has encrypted every file, so that no keyring is needed.
    pub fn is_all_encrypted(&self) -> bool {
        !self.files.is_empty() && self.files.iter().all(|(_, content)| is_carried(content))
    }

    /// Deletes the keys that have no file, except those with a hidden name.
    pub fn prune(self) -> Self {
        Self { prunes: true, ..self }
    }

    /// Writes key by key where one transaction cannot take it all, so that readers may see a part.
    pub fn allow_partial(self) -> Self {
        Self { partial: Partial::Allow, ..self }
    }

    /// Has [`Documents::apply`] check and announce, but write nothing.
    pub fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }
}

/// What becomes of one key.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ApplyOutcome {
    /// The key has a file, and does not exist yet.
    Create,
    /// The key's content or protection differs from its file's, or its content cannot be read to compare.
    Change,
    /// The key has no file, and is pruned.
    Delete,
    /// The key already matches its file.
    Unchanged,
    /// The key has no file, and is left as it is.
    Extra,
}

impl fmt::Display for ApplyOutcome {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.pad(match self {
            Self::Create => "create",
            Self::Change => "change",
            Self::Delete => "delete",
            Self::Unchanged => "unchanged",
            Self::Extra => "extra",
        })
    }
}

/// The writes that an [`ApplyJob`] takes, good for as long as the tree stays as it was read.
#[derive(Debug)]
#[must_use = "nothing is written until it is applied"]
pub struct ApplyPlan {
    outcomes: BTreeMap<String, ApplyOutcome>,
    transaction: Transaction,
    notices: Vec<Notice>,
    partial: Partial,
    is_dry_run: bool,
}

impl ApplyPlan {
    /// Each key that has a file or is in the tree, in order.
    pub fn keys(&self) -> impl Iterator<Item = (&str, ApplyOutcome)> {
        self.outcomes.iter().map(|(key, outcome)| (key.as_str(), *outcome))
    }
}

/// The result of comparing a stored value with its file.
#[derive(Clone, Copy, PartialEq)]
enum Comparison {
    Same,
    Different,
    Unreadable,
}

impl Documents {
    /// Reads the tree, and works out the writes. Each file is [checked](Self::check), and so is the
    /// tree that they make, to which a schema applies as a whole. A file that sops or age has
    /// encrypted is stored as it is.
    pub async fn plan_apply(&self, job: ApplyJob) -> Result<ApplyPlan> {
        let (prefix, wanted) = self.keys_of(&job)?;
        let (transaction, stored) = self.client.begin(&prefix).await?;
        let partial = job.partial;
        let is_dry_run = job.is_dry_run;
        let mut plan = ApplyPlan { outcomes: BTreeMap::new(), transaction, notices: Vec::new(), partial, is_dry_run };
        let mut stored: BTreeMap<String, Entry> = stored.into_iter().map(|entry| (entry.key.clone(), entry)).collect();
        let mut unreadable = Vec::new();
        for (key, document) in &wanted {
            let carrying = if is_carried(document) { Some(self.carrying(key)?) } else { None };
            let documents = carrying.as_ref().unwrap_or(self);
            let comparison = documents.plan_key(&mut plan, key, document, stored.remove(key)).await?;
            if comparison == Comparison::Unreadable {
                unreadable.push(key);
            }
        }
        if let Some(first) = unreadable.first() {
            let count = unreadable.len();
            tracing::warn!(
                "no secret key opens {count} of the stored values, such as {first}, so they count as changed"
            );
        }
        let mut staying = Vec::new();
        for (key, entry) in stored {
            let is_hidden = key
                .strip_prefix(&prefix)
                .is_some_and(|name| name.split('/').any(|part| part.starts_with('.') || is_editor_debris(part)));
            if job.prunes && !is_hidden {
                plan.transaction.writes.insert(key.clone(), None);
                plan.outcomes.insert(key, ApplyOutcome::Delete);
            } else {
                plan.outcomes.insert(key, ApplyOutcome::Extra);
                staying.push(entry);
            }
        }
        self.check_tree(&prefix, wanted, staying).await.map(|()| plan)
    }

    /// The tree's prefix, and the document of each key.
    fn keys_of(&self, job: &ApplyJob) -> Result<(String, BTreeMap<String, Plaintext>)> {
        let usage = |message: &str, remedy| Error::new(ErrorKind::Usage, message).with_remedy(remedy);
        if job.prefix.is_empty() {
            return Err(usage("the prefix is empty", "name the tree, such as `app/`"));
        } else if job.files.is_empty() && job.prunes && !self.is_forced {
            let remedy = "check the folder; to delete the whole tree, use `Documents::force`";
            return Err(usage("there are no files, so every key would be pruned", remedy));
        }
        let is_tree = matches!(self.client.provider().selector(&job.prefix), Selector::Prefix(_));
        let prefix = if is_tree { job.prefix.clone() } else { format!("{}/", job.prefix) };
        let mut wanted = BTreeMap::new();
        for (name, document) in &job.files {
            let key = prefix.clone() + &if prefix.ends_with('.') { name.replace('/', ".") } else { name.clone() };
            self.client.check_key(&key)?;
            if wanted.insert(key.clone(), document.clone()).is_some() {
                return Err(usage("two files are for this one key", "rename one of them").at_key(key));
            }
        }
        Ok((prefix, wanted))
    }

    async fn plan_key(
        &self,
        plan: &mut ApplyPlan,
        key: &str,
        document: &Plaintext,
        old: Option<Entry>,
    ) -> Result<Comparison> {
        let this = self.clone();
        let name = key.to_owned();
        let new = document.clone();
        let stored = old.clone();
        let comparison = blocking(move || this.check_file(&name, &new, stored.as_ref())).await?;
        let exists = old.is_some();
        let mut outcome = ApplyOutcome::Unchanged;
        if comparison != Comparison::Same {
            let (sealed, notice) = self.seal_over(key, document, old.map(|old| old.value)).await?;
            plan.transaction.writes.insert(key.to_owned(), Some(sealed.into()));
            plan.notices.extend(notice);
            outcome = if exists { ApplyOutcome::Change } else { ApplyOutcome::Create };
        }
        plan.outcomes.insert(key.to_owned(), outcome);
        Ok(comparison)
    }

    fn check_file(&self, key: &str, document: &[u8], old: Option<&Entry>) -> Result<Comparison> {
        let opened = old.and_then(|old| self.try_to_open(&old.value));
        let content = opened.as_ref().map(|opened| &opened.document()[..]).or(old.map(|old| &old.value[..]));
        if sops::has_values(document) && !is_carried(document) && !self.is_forced {
            let remedy = "restore the whole file from its history, or use `Documents::force`";
            return Err(self.client.blame(key)(sops::cut_off().with_remedy(remedy)));
        }
        self.without_schema().check(key, document)?;
        self.check_unmasked(key, document, content.unwrap_or_default())?;
        let Some(old) = old else { return Ok(Comparison::Different) };
        let is_same = if !self.is_encrypted {
            old.value == self.as_stored(key, document)?[..]
        } else if let Some(opened) = &opened {
            let encryptor = self.encryptor_of(key)?;
            let set_of = |keys: Vec<KeyName>| keys.into_iter().map(|key| key.id).collect::<BTreeSet<_>>();
            // Someone else's signature will do, so that two people who apply one folder do not undo each other.
            let is_signed = match &self.trusted_signers {
                Some(trusted) => opened.verify(key, trusted).is_ok(),
                None => self.protection_of(key, &old.value, Some(opened)).is_signed(),
            };
            opened.document()[..] == *document
                && self.cipher_readers(&old.value).map(set_of) == Some(set_of(encryptor.recipients()))
                && (is_signed || encryptor.signer().is_none())
        } else if self.cipher_readers(&old.value).is_some() {
            return Ok(Comparison::Unreadable);
        } else {
            false
        };
        Ok(if is_same { Comparison::Same } else { Comparison::Different })
    }

    /// [Announces](Notice) what the plan changes besides content, and makes its writes in one transaction.
    ///
    /// # Errors
    /// [`Conflict`](ErrorKind::Conflict) if the tree has changed since it was read;
    /// [`Unsupported`](ErrorKind::Unsupported) or [`Limit`](ErrorKind::Limit) if one transaction cannot
    /// take the writes. Nothing is written then.
    pub async fn apply(&self, plan: ApplyPlan) -> Result<()> {
        let ApplyPlan { transaction, notices, partial, is_dry_run, .. } = plan;
        if transaction.writes.is_empty() {
            return Ok(());
        }
        let has_transactions = self.client.check_transaction(&transaction, partial).await?;
        self.announce(notices).await?;
        if is_dry_run {
            return Ok(());
        }
        self.client.check_unchanged(&transaction).await?;
        if has_transactions && self.client.commit(&transaction, partial).await? {
            return Ok(());
        }
        if transaction.writes.len() > 1 {
            tracing::warn!("the keys are written one by one, so a reader may see only some of them");
        }
        self.client.commit_one_by_one(&transaction).await
    }
}
