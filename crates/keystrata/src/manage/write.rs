//! Every way of storing a value. Each compares the protection of the old value with that of the
//! new, announces the difference, and then replaces exactly the value that it compared.

use keystrata_core::decrypt::Plaintext;
use keystrata_core::provider::{Bytes, Condition, Revision};
use keystrata_core::{Error, ErrorKind, KeyPath, Result};
use keystrata_io::blocking;
use keystrata_io::retry::Attempts;

use super::carried::is_carried;
use super::{Documents, Notice, Stored};
use crate::store::{Copied, CopyJob, CopyOutcome, RolledBack, condition_for};

/// The notices of one write, so that a second attempt repeats none.
#[derive(Default)]
pub(super) struct Announced(Vec<Notice>);

impl Announced {
    pub(super) async fn announce_new(
        &mut self,
        documents: &Documents,
        notices: impl IntoIterator<Item = Notice>,
    ) -> Result<()> {
        let news: Vec<Notice> = notices.into_iter().filter(|notice| !self.0.contains(notice)).collect();
        self.0.extend(news.clone());
        documents.announce(news).await
    }
}

impl Documents {
    /// The bytes that would be stored under `key` for `document`. Nothing is checked.
    pub async fn seal(&self, key: &str, document: &[u8]) -> Result<Vec<u8>> {
        Ok(self.seal_over(key, document, None).await?.0)
    }

    /// Returns the bytes to store for `document`, and a notice if their protection differs from that of `old`.
    pub(super) async fn seal_over(
        &self,
        key: &str,
        document: &[u8],
        old: Option<Bytes>,
    ) -> Result<(Vec<u8>, Option<Notice>)> {
        let this = self.clone();
        let key = key.to_owned();
        let document = Plaintext::from(document.to_vec());
        blocking(move || {
            if !this.is_encrypted {
                let document = this.as_stored(&key, &document)?;
                let change = match old {
                    Some(old) => this.compare_stored(&key, &old, &document),
                    None => this.compare_with_prefix(&key, &document),
                };
                return Ok((document.to_vec(), change));
            }
            let opened = old.as_ref().and_then(|old| this.try_to_open(old));
            let mut encryptor = this.encryptor_of(&key)?.clone();
            if let Some(opened) = &opened {
                encryptor = encryptor.succeeding(opened);
            }
            let sealed = encryptor.encrypt(&key, &document)?;
            let new = this.protection_with(&sealed, Some(Vec::from_iter(encryptor.signer())));
            let change = match old {
                Some(old) => this.compare(&key, this.protection_of(&key, &old, opened.as_ref()), new),
                None => this.compare_with_prefix(&key, &sealed).or_else(|| this.compare(&key, new.unopened(), new)),
            };
            Ok((sealed, change))
        })
        .await
    }

    /// [Checks](Self::check), encrypts and stores `document`. A change of protection is
    /// [announced](Notice) first; that needs no secret key, except to see a signature go.
    pub async fn write(&self, key: &str, document: &[u8], condition: Condition) -> Result<Revision> {
        self.check_whole(key, document)?;
        if condition == Condition::Absent {
            let (sealed, unusual) = self.seal_over(key, document, None).await?;
            self.announce(Vec::from_iter(unusual)).await?;
            return self.client.put(key, sealed, condition).await;
        }
        let mut announced = Announced::default();
        let mut attempts = Attempts::default();
        while attempts.next().await {
            let old = match self.client.find(key).await {
                Ok(old) => old,
                Err(cause) => return self.write_unseen(key, document, condition, cause).await,
            };
            if old.as_ref().is_some_and(|old| !condition.admits(Some(old.revision))) {
                return Err(self.client.blame(key)(condition.conflict(key)));
            }
            // Without the guard, a write that was told to replace anything does not give up.
            let is_exact = condition == Condition::Always && (!attempts.is_last() || self.keeps_readers);
            let expected = if is_exact { condition_for(old.as_ref()) } else { condition };
            let flattened = if old.is_some() { self.scalar_for_document(key, document) } else { None };
            let (sealed, change) = self.seal_over(key, document, old.map(|old| old.value)).await?;
            announced.announce_new(self, change.into_iter().chain(flattened)).await?;
            let sealed = Bytes::from(sealed);
            match self.client.put(key, sealed.clone(), expected).await {
                Err(error) if error.kind() == ErrorKind::Unsupported && is_exact && !self.keeps_readers => {
                    // The store has no compare-and-swap, and none was asked for.
                    return self.client.put(key, sealed, condition).await;
                }
                Err(error) if error.kind() == ErrorKind::Conflict && is_exact && !attempts.is_last() => {}
                outcome => return outcome,
            }
        }
        Err(self.client.blame(key)(condition.conflict(key)))
    }

    /// Checks a document that owes nothing to the one that it replaces.
    pub(super) fn check_whole(&self, key: &str, document: &[u8]) -> Result<()> {
        self.check(key, document)?;
        self.check_unmasked(key, document, b"")?;
        if self.is_encrypted && is_carried(document) {
            tracing::warn!("{key} is encrypted already, and will be once more; `Documents::plain` stores it as it is");
        }
        Ok(())
    }

    /// Gives a notice for a single value under the name of a document, which is most likely meant for a path within it.
    pub(super) fn scalar_for_document(&self, key: &str, document: &[u8]) -> Option<Notice> {
        let tree = self.parse(key, &*self.format_of(key).ok()??, document).ok()?;
        tree.to_text()?;
        Some(Notice::Replaced { key: key.to_owned(), path: KeyPath::root(), kind: "a document" })
    }

    /// Writes without having seen the old value. This serves a writer who may not read, a value that is too large, and
    /// a store that this write will create.
    async fn write_unseen(&self, key: &str, document: &[u8], condition: Condition, cause: Error) -> Result<Revision> {
        let sealed = Bytes::from(self.seal(key, document).await?);
        if condition == Condition::Always {
            // A new key has no protection to change.
            match self.client.put(key, sealed.clone(), Condition::Absent).await {
                Err(error)
                    if matches!(error.kind(), ErrorKind::Conflict | ErrorKind::Denied | ErrorKind::Unsupported) => {}
                outcome => return outcome,
            }
        } else if matches!(cause.kind(), ErrorKind::Unreachable | ErrorKind::Usage) {
            return Err(cause);
        }
        self.announce(vec![Notice::Uncompared { key: key.to_owned(), cause }]).await?;
        self.client.put(key, sealed, condition).await
    }

    /// Stores `document` in place of `old`, unless that has changed since it was read.
    pub async fn replace(&self, old: &Stored, document: &[u8]) -> Result<Revision> {
        self.replace_announcing(old, document, &mut Announced::default(), None).await
    }

    pub(super) async fn replace_announcing(
        &self,
        old: &Stored,
        document: &[u8],
        announced: &mut Announced,
        also: Option<Notice>,
    ) -> Result<Revision> {
        self.check_replaceable(old)?;
        self.check(&old.key, document)?;
        self.check_unmasked(&old.key, document, &old.content)?;
        let (sealed, change) = self.seal_over(&old.key, document, Some(old.as_stored.clone())).await?;
        announced.announce_new(self, change.into_iter().chain(also)).await?;
        self.client.put(&old.key, sealed, Condition::Revision(old.revision)).await
    }

    /// Like [`StoreClient::rollback`](crate::store::StoreClient::rollback), with the notices and the guard.
    ///
    /// With an encryptor that signs, the old document is encrypted and signed anew, so that sources
    /// which [reject replays](crate::source::Remote::reject_replays) take it.
    pub async fn rollback(&self, key: &str, to: Option<Revision>) -> Result<RolledBack> {
        let plan = self.client.plan_rollback(key, to).await?;
        let (value, changes) = if self.encryptor_of(key).is_ok_and(|encryptor| encryptor.signer().is_some()) {
            let earlier = self.open(plan.earlier.clone()).await?;
            let (sealed, change) = self.seal_over(key, &earlier.content, plan.newest.clone()).await?;
            let changes = change.into_iter().chain(self.compare_with_earlier(&plan.earlier, &sealed)).collect();
            (sealed.into(), changes)
        } else {
            let pair = plan.newest.clone().map(|newest| (key.to_owned(), newest, plan.earlier.value.clone()));
            (plan.earlier.value.clone(), self.compare_all(Vec::from_iter(pair)).await?)
        };
        self.announce(changes).await?;
        Ok(RolledBack { restored: plan.earlier.revision, revision: self.client.put(key, value, plan.condition).await? })
    }

    /// Runs `job`, with the notices and the guard for the values that it overwrites.
    pub async fn copy(&self, job: CopyJob<'_>) -> Result<Vec<Copied>> {
        let plan = job.plan().await?;
        let replaced =
            plan.iter().filter_map(|step| Some((step.copied.to.clone(), step.replaced.clone()?, step.value.clone())));
        let mut notices = self.compare_all(replaced.collect()).await?;
        let created = plan.iter().filter(|step| step.copied.outcome == CopyOutcome::Created);
        notices.extend(created.filter_map(|step| self.compare_with_prefix(&step.copied.to, &step.value)));
        self.announce(notices).await?;
        job.carry_out(plan).await
    }

    /// Compares the protection before and after each write, which is given as a key with its old and new bytes.
    pub(super) async fn compare_all(&self, writes: Vec<(String, Bytes, Bytes)>) -> Result<Vec<Notice>> {
        let this = self.clone();
        blocking(move || Ok(writes.iter().filter_map(|(key, old, new)| this.compare_stored(key, old, new)).collect()))
            .await
    }
}
