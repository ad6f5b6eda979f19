//! Changing several keys of a tree at once.

use keystrata_core::provider::{Bytes, Entry, Listing, Query, RemoteTransactions, Selector, Transaction};
use keystrata_core::{Error, ErrorKind, Result};

use super::client::without_stray_records;
use super::{StoreClient, within};

/// What to do when one transaction cannot take all the writes.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Partial {
    Refuse,
    Allow,
}

fn too_much_for_one_transaction(cause: Error) -> Error {
    let message = format!("this cannot be written in one transaction: {}", cause.message());
    let advice = match cause.remedy() {
        Some(remedy) if cause.kind() == ErrorKind::Unsupported => remedy,
        _ => "change less at a time",
    };
    let remedy =
        format!("nothing was written; {advice} or, if readers may see a part of it, use `ApplyJob::allow_partial`");
    cause.with_message(message).with_remedy(remedy)
}

impl StoreClient {
    fn transactions(&self) -> Result<&dyn RemoteTransactions> {
        self.provider.transactions().ok_or_else(|| Error::new(ErrorKind::Unsupported, "this store has no transactions"))
    }

    async fn listing_for_writing(&self, query: &Query) -> Result<Listing> {
        let for_writing = within(self.timeout, self.writer()?.fetch_for_writing(query)).await;
        match for_writing.map_err(self.blame(query.selector.as_str()))? {
            Some(listing) => Ok(listing),
            None => self.listing(query).await,
        }
    }

    /// Reads the tree `prefix`, for a transaction that depends on it.
    pub(crate) async fn begin(&self, prefix: &str) -> Result<(Transaction, Vec<Entry>)> {
        let query = self.query(Selector::Prefix(prefix.to_owned()));
        let listing = self.listing_for_writing(&query).await?;
        Ok((Transaction::after(query.clone(), &listing), without_stray_records(listing, &query.selector)))
    }

    pub(crate) fn check_key(&self, key: &str) -> Result<()> {
        self.writer()?.check_key(key).map_err(|error| error.in_source(self))
    }

    /// Checks that the store can take `transaction`, and returns whether it has transactions, which a single write does
    /// not need.
    pub(crate) async fn check_transaction(&self, transaction: &Transaction, partial: Partial) -> Result<bool> {
        let writes = transaction.writes.len();
        let blame = self.blame(transaction.query.selector.as_str());
        let usual_size = async { self.transactions()?.usual_size(&transaction.query.selector).await };
        match within(self.timeout, usual_size).await {
            Ok(usual) => {
                if writes > usual {
                    tracing::warn!("these are {writes} writes, and a transaction of this store usually takes {usual}");
                }
                Ok(true)
            }
            Err(error) if error.kind() != ErrorKind::Unsupported => Err(blame(error)),
            Err(_) if writes <= 1 || partial == Partial::Allow => Ok(false),
            Err(error) => Err(blame(too_much_for_one_transaction(error))),
        }
    }

    /// Fails if the tree is no longer as it was read, since not every store can guard all of it.
    pub(crate) async fn check_unchanged(&self, transaction: &Transaction) -> Result<()> {
        let now = self.listing_for_writing(&transaction.query).await?;
        transaction.check(now.entries()).map_err(|error| error.in_source(self))
    }

    /// Commits `transaction`. Returns false if the store refused it for its size, and `partial` allows going on
    /// without.
    pub(crate) async fn commit(&self, transaction: &Transaction, partial: Partial) -> Result<bool> {
        let Err(error) =
            self.write(transaction.query.selector.as_str(), self.transactions()?.commit(transaction)).await
        else {
            return Ok(true);
        };
        match error.kind() {
            ErrorKind::Limit | ErrorKind::Unsupported if partial == Partial::Allow || transaction.writes.len() == 1 => {
                Ok(false)
            }
            ErrorKind::Limit | ErrorKind::Unsupported => Err(too_much_for_one_transaction(error)),
            _ => Err(error),
        }
    }

    /// Makes the writes one by one, each with its own guard. Deletions go last, unless a folder and a file change
    /// places.
    pub(crate) async fn commit_one_by_one(&self, transaction: &Transaction) -> Result<()> {
        let is_within = |inner: &str, outer: &str| inner.strip_prefix(outer).is_some_and(|rest| rest.starts_with('/'));
        let created: Vec<&String> =
            transaction.writes.keys().filter(|key| !transaction.read.contains_key(*key)).collect();
        let mut writes: Vec<(&String, &Option<Bytes>)> = transaction.writes.iter().collect();
        writes.sort_by_cached_key(|(key, value)| match value {
            None if created.iter().any(|new| is_within(new, key) || is_within(key, new)) => 0,
            Some(_) => 1,
            None => 2,
        });
        for (done, (key, value)) in writes.iter().enumerate() {
            let outcome = match value {
                Some(value) => self.put(key, value.clone(), transaction.condition(key)).await.map(drop),
                None => self.delete(key, transaction.read.get(*key).copied()).await,
            };
            outcome.map_err(|error| match done {
                0 => error,
                _ => {
                    let advice = match error.remedy() {
                        Some(remedy) if error.kind() != ErrorKind::Conflict => remedy,
                        _ => "look at the key",
                    };
                    let remedy =
                        format!("{done} of {} writes were made; {advice}, and apply again for the rest", writes.len());
                    error.with_remedy(remedy)
                }
            })?;
        }
        Ok(())
    }
}
