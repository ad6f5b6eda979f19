//! The checks of transactions.

use futures_util::future::join_all;
use keystrata_core::Result;
use keystrata_core::provider::{Bytes, RemoteTransactions, Transaction};

use super::{Fixture, expect, expect_conflict, failed};

impl Fixture<'_> {
    fn transactions(&self) -> Result<&dyn RemoteTransactions> {
        self.provider.transactions().ok_or_else(|| failed("there are no transactions"))
    }

    /// A transaction on the tree as it is now. A key without a value is deleted.
    async fn begin(&self, writes: &[(&str, Option<&str>)]) -> Result<Transaction> {
        let listing = match self.writer.fetch_for_writing(&self.tree()).await? {
            Some(listing) => listing,
            None => self.provider.fetch(&self.tree()).await?,
        };
        let mut transaction = Transaction::after(self.tree(), &listing);
        for (name, value) in writes {
            transaction.writes.insert(self.key(name), value.map(|value| Bytes::from(value.to_owned())));
        }
        Ok(transaction)
    }

    pub(crate) async fn transaction_makes_every_write(&self) -> Result<()> {
        for name in ["changed", "deleted", "kept"] {
            self.put(name, "old").await?;
        }
        let transaction = self.begin(&[("changed", Some("new")), ("created", Some("new")), ("deleted", None)]).await?;
        self.transactions()?.commit(&transaction).await?;
        self.expect_tree("after a transaction", &[("changed", "new"), ("created", "new"), ("kept", "old")]).await
    }

    /// The other writer's key is the last, so that a store which writes key by key has begun by then.
    pub(crate) async fn transaction_conflict_writes_nothing(&self) -> Result<()> {
        self.put("a", "old").await?;
        for (what, theirs, ours) in [
            ("creating a key that another writer has created", Some("first"), Some("ours")),
            ("changing a key that another writer has changed", Some("second"), Some("ours")),
            ("deleting a key that another writer has changed", Some("third"), None),
            ("changing a key that another writer has deleted", None, Some("ours")),
        ] {
            let transaction = self.begin(&[("a", Some("ours")), ("z", ours)]).await?;
            let mut expected = vec![("a", "old")];
            match theirs {
                Some(value) => {
                    self.put("z", value).await?;
                    expected.push(("z", value));
                }
                None => self.writer.delete(&self.key("z"), None).await?,
            }
            expect_conflict(what, self.transactions()?.commit(&transaction).await)?;
            self.expect_tree(what, &expected).await?;
        }
        Ok(())
    }

    pub(crate) async fn transaction_race_has_one_winner(&self) -> Result<()> {
        self.put("a", "base").await?;
        let values = ["1", "2", "3", "4"];
        let mut racers = Vec::new();
        for value in values {
            racers.push(self.begin(&[("a", Some(value)), ("b", Some(value))]).await?);
        }
        let transactions = self.transactions()?;
        let mut winners = Vec::new();
        for (value, outcome) in values.iter().zip(join_all(racers.iter().map(|racer| transactions.commit(racer))).await)
        {
            match outcome {
                Ok(()) => winners.push(*value),
                lost => expect_conflict("a lost race", lost)?,
            }
        }
        expect("the number of winners", winners.len(), 1)?;
        self.expect_tree("after the race", &[("a", winners[0]), ("b", winners[0])]).await
    }

    pub(crate) async fn transaction_is_watched_whole(&self) -> Result<()> {
        const ROUNDS: [&str; 5] = ["1", "2", "3", "4", "5"];
        let mut follower = self.follow(self.tree()).await?;
        let write = async {
            for value in ROUNDS {
                let transaction = self.begin(&["a", "b", "c"].map(|name| (name, Some(value)))).await?;
                self.transactions()?.commit(&transaction).await?;
            }
            Ok(())
        };
        let wholes = ROUNDS.map(|value| self.contents_of(&["a", "b", "c"].map(|name| (name, value))));
        let watch = async {
            while Some(&follower.contents) != wholes.last() {
                follower.next().await?;
                if !follower.contents.is_empty() && !wholes.contains(&follower.contents) {
                    return Err(failed(format!("the watch showed a part of a transaction: {:?}", follower.contents)));
                }
            }
            Ok(())
        };
        tokio::try_join!(write, watch).map(drop)
    }
}
