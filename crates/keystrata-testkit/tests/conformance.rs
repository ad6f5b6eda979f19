//! The suite passes sound providers, and names the flaw in each of the others.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::time::Duration;

use futures_util::StreamExt;
use keystrata_core::provider::{
    Condition, ExpiringRecord, Facts, KeyChange, Listing, Query, RecordName, RemoteProvider, RemoteRecords,
    RemoteTransactions, RemoteWatcher, RemoteWriter, Renewal, Selector, Transaction, WatchEvent, WatchStream,
    async_trait,
};
use keystrata_core::{Limits, Result};
use keystrata_testkit::{Conformance, Fault, Faulty, MemoryProvider};

#[tokio::test(start_paused = true)]
async fn the_store_in_memory_conforms() {
    Conformance::new(&MemoryProvider::new(), "conformance").run().await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn the_wrapper_conforms_when_it_is_only_slow() {
    let slow = Faulty::new(MemoryProvider::new());
    slow.inject(Fault::Delay(Duration::from_millis(20)));
    assert!(slow.records().is_some() && slow.transactions().is_some() && slow.history().is_none());
    Conformance::new(&slow, "conformance").run().await.unwrap();
}

#[derive(Clone, Copy, PartialEq)]
enum Flaw {
    RecordsNeverExpire,
    RenewalsDoNothing,
    KindsShareKeys,
    TransactionsHaveNoGuards,
    TransactionsGoKeyByKey,
    SecretsAreUnmarked,
    OnlyListingsAreMarked,
    WatchLosesDeletes,
}

struct Flawed(MemoryProvider, Flaw);

#[async_trait]
impl RemoteProvider for Flawed {
    fn describe(&self) -> String {
        "flawed".into()
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        self.marked(self.0.fetch(query).await?)
    }

    fn facts(&self, _: &str) -> Facts {
        let mut facts = Facts::default();
        facts.is_secret = matches!(self.1, Flaw::SecretsAreUnmarked | Flaw::OnlyListingsAreMarked);
        facts
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        self.0.writer()
    }

    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        Some(self)
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        Some(self)
    }
}

impl Flawed {
    fn marked(&self, listing: Listing) -> Result<Listing> {
        if self.1 != Flaw::OnlyListingsAreMarked {
            return Ok(listing);
        }
        let mut marked = Listing::new(listing.revision());
        for entry in listing.into_entries() {
            marked.push(entry.secret(), &Limits::default())?;
        }
        Ok(marked)
    }
}

impl RemoteWatcher for Flawed {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(self.0.watch(query).map(|event| match event? {
            WatchEvent::Listing(listing) => self.marked(listing).map(WatchEvent::Listing),
            WatchEvent::Changes(mut changes, revision) if self.1 == Flaw::WatchLosesDeletes => {
                changes.retain(|change| matches!(change, KeyChange::Put(_)));
                Ok(WatchEvent::Changes(changes, revision))
            }
            other => Ok(other),
        }))
    }
}

#[async_trait]
impl RemoteRecords for Flawed {
    async fn hold(&self, mut record: ExpiringRecord) -> Result<ExpiringRecord> {
        if self.1 != Flaw::RecordsNeverExpire {
            return self.0.hold(record).await;
        }
        record.revision = self.0.put(&record.key, record.value.clone(), Condition::Always).await?;
        Ok(record)
    }

    async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        if self.1 != Flaw::RenewalsDoNothing {
            self.hold(record.clone()).await?;
        }
        Ok(Renewal::Kept)
    }

    fn key(&self, name: &RecordName<'_>) -> String {
        let key = self.0.key(name);
        if self.1 == Flaw::KindsShareKeys { key.replace("/rollouts/", "/instances/") } else { key }
    }
}

#[async_trait]
impl RemoteTransactions for Flawed {
    async fn usual_size(&self, tree: &Selector) -> Result<usize> {
        self.0.usual_size(tree).await
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        match self.1 {
            Flaw::TransactionsHaveNoGuards => {
                let mut unguarded =
                    Transaction::after(transaction.query.clone(), &self.fetch(&transaction.query).await?);
                unguarded.writes.clone_from(&transaction.writes);
                self.0.commit(&unguarded).await
            }
            Flaw::TransactionsGoKeyByKey => {
                for (key, value) in &transaction.writes {
                    match value {
                        Some(value) => drop(self.0.put(key, value.clone(), transaction.condition(key)).await?),
                        None => self.0.delete(key, transaction.read.get(key).copied()).await?,
                    }
                    tokio::time::sleep(Duration::from_millis(1)).await;
                }
                Ok(())
            }
            _ => self.0.commit(transaction).await,
        }
    }
}

async fn failed_checks(flaw: Flaw) -> Vec<String> {
    let error = Conformance::new(&Flawed(MemoryProvider::new(), flaw), "flawed").run().await.unwrap_err();
    error.problems().iter().map(|problem| problem.key.clone()).collect()
}

#[tokio::test(start_paused = true)]
async fn records_that_never_expire_are_found() {
    assert_eq!(failed_checks(Flaw::RecordsNeverExpire).await, ["records_expire_unless_renewed"]);
}

#[tokio::test(start_paused = true)]
async fn renewals_that_do_nothing_are_found() {
    assert_eq!(failed_checks(Flaw::RenewalsDoNothing).await, ["records_expire_unless_renewed"]);
}

#[tokio::test(start_paused = true)]
async fn an_instance_that_could_write_a_candidate_is_found() {
    assert_eq!(failed_checks(Flaw::KindsShareKeys).await, ["records_are_listed_by_kind_and_subject"]);
}

#[tokio::test(start_paused = true)]
async fn transactions_without_guards_are_found() {
    let expected = ["transaction_conflict_writes_nothing", "transaction_race_has_one_winner"];
    assert_eq!(failed_checks(Flaw::TransactionsHaveNoGuards).await, expected);
}

#[tokio::test(start_paused = true)]
async fn transactions_that_go_key_by_key_are_found() {
    let expected = ["transaction_conflict_writes_nothing", "transaction_is_watched_whole"];
    assert_eq!(failed_checks(Flaw::TransactionsGoKeyByKey).await, expected);
}

#[tokio::test(start_paused = true)]
async fn secrets_that_are_not_marked_are_found() {
    assert_eq!(failed_checks(Flaw::SecretsAreUnmarked).await, ["secrets_are_marked"]);
}

#[tokio::test(start_paused = true)]
async fn a_watch_whose_changes_are_not_marked_is_found() {
    assert_eq!(failed_checks(Flaw::OnlyListingsAreMarked).await, ["secrets_are_marked"]);
}

#[tokio::test(start_paused = true)]
async fn a_watch_that_loses_deletes_is_told_what_it_still_has() {
    let flawed = Flawed(MemoryProvider::new(), Flaw::WatchLosesDeletes);
    let error = Conformance::new(&flawed, "flawed").run().await.unwrap_err();
    let problem = error.problems().iter().find(|problem| problem.key == "watch_tree").unwrap();
    assert!(problem.message.contains("found {") && problem.message.contains("/old"), "{problem}");
}
