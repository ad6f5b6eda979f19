//! The checks. Each has a part of the store to itself.

mod records;
mod transactions;

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::future::join_all;
use keystrata_core::provider::{
    Bytes, Condition, Entry, KeyChange, Listing, Query, RemoteProvider, RemoteWatcher, RemoteWriter, Revision,
    Selector, WatchEvent, WatchStream,
};
use keystrata_core::{Error, ErrorKind, Result};
use tokio::time::{Instant, timeout_at};

const HEARTBEAT: Duration = Duration::from_millis(400);

pub(crate) struct Fixture<'a> {
    pub(crate) provider: &'a dyn RemoteProvider,
    pub(crate) writer: &'a dyn RemoteWriter,
    pub(crate) root: String,
    /// How long any one wait may take.
    pub(crate) deadline: Duration,
}

fn failed(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Store, message)
}

fn expect<T: PartialEq + Debug>(what: &str, found: T, wanted: T) -> Result<()> {
    if found == wanted { Ok(()) } else { Err(failed(format!("{what}: expected {wanted:?}, found {found:?}"))) }
}

fn expect_conflict<T>(what: &str, outcome: Result<T>) -> Result<()> {
    expect(what, outcome.err().map(|error| error.kind()), Some(ErrorKind::Conflict))
}

type Contents = BTreeMap<String, Bytes>;

fn contents(listing: Listing) -> Contents {
    listing.into_entries().into_iter().map(|entry| (entry.key, entry.value)).collect()
}

/// Follows a watch as Keystrata does, opening it again if it asks for that.
struct Follower<'a> {
    watcher: &'a dyn RemoteWatcher,
    query: Query,
    events: Option<WatchStream<'a>>,
    contents: Contents,
    /// How long one wait may take. It is less than the deadline of the check, so that its error comes first.
    patience: Duration,
}

impl Follower<'_> {
    async fn next(&mut self) -> Result<WatchEvent> {
        loop {
            let is_first = self.events.is_none();
            let event =
                self.events.get_or_insert_with(|| self.watcher.watch(self.query.clone())).next().await.transpose()?;
            match &event {
                Some(WatchEvent::Listing(listing)) => self.contents = contents(listing.clone()),
                _ if is_first => return Err(failed("a watch must open with a listing")),
                Some(WatchEvent::Changes(changes, _)) => {
                    for change in changes.iter().cloned() {
                        match change {
                            KeyChange::Put(entry) => drop(self.contents.insert(entry.key, entry.value)),
                            KeyChange::Delete(key) => drop(self.contents.remove(&key)),
                        }
                    }
                }
                Some(_) => {}
                None => self.events = None,
            }
            if let Some(stray) = self.contents.keys().find(|key| !self.query.selector.matches(key)) {
                return Err(failed(format!("the watch reported `{stray}`, which was not selected")));
            }
            if let Some(event) = event {
                return Ok(event);
            }
        }
    }

    async fn reach(&mut self, wanted: Contents) -> Result<()> {
        let deadline = Instant::now() + self.patience;
        while self.contents != wanted {
            let Ok(event) = timeout_at(deadline, self.next()).await else {
                return expect("what the watch had reported when the time was up", &self.contents, &wanted);
            };
            event?;
        }
        Ok(())
    }

    async fn hear_alive(&mut self) -> Result<()> {
        let deadline = Instant::now() + self.patience;
        let silent = |_| failed("the watch did not yield `Alive`, which it must do once for each `query.heartbeat`");
        while timeout_at(deadline, self.next()).await.map_err(silent)?? != WatchEvent::Alive {}
        Ok(())
    }
}

impl Fixture<'_> {
    pub(crate) async fn in_time<T>(&self, work: impl Future<Output = Result<T>>) -> Result<T> {
        let late = |_| Err(failed(format!("it did not finish within {:?}", self.deadline)));
        tokio::time::timeout(self.deadline, work).await.unwrap_or_else(late)
    }

    /// Returns false if this tree can have no transaction, as on a server that is too old for them.
    pub(crate) async fn may_have_transactions(&self) -> bool {
        let Some(transactions) = self.provider.transactions() else { return false };
        let size = self.in_time(transactions.usual_size(&self.tree().selector)).await;
        !size.is_err_and(|error| error.kind() == ErrorKind::Unsupported)
    }

    fn key(&self, name: &str) -> String {
        format!("{}/{name}", self.root)
    }

    fn one(&self, name: &str) -> Query {
        Query::new(Selector::Key(self.key(name)))
    }

    fn tree(&self) -> Query {
        Query::new(self.provider.selector(&self.key("")))
    }

    fn contents_of(&self, pairs: &[(&str, &str)]) -> Contents {
        pairs.iter().map(|(name, value)| (self.key(name), Bytes::from(value.to_string()))).collect()
    }

    async fn put_if(&self, name: &str, value: &str, condition: Condition) -> Result<Revision> {
        self.writer.put(&self.key(name), value.to_owned().into(), condition).await
    }

    async fn put(&self, name: &str, value: &str) -> Result<Revision> {
        self.put_if(name, value, Condition::Always).await
    }

    async fn expect_tree(&self, what: &str, pairs: &[(&str, &str)]) -> Result<()> {
        expect(what, contents(self.provider.fetch(&self.tree()).await?), self.contents_of(pairs))
    }

    async fn round_trip(&self, name: &str, value: Bytes) -> Result<()> {
        let revision = self.writer.put(&self.key(name), value.clone(), Condition::Always).await?;
        expect(
            "what was put",
            self.provider.fetch(&self.one(name)).await?.into_entries(),
            vec![Entry::new(self.key(name), value, revision)],
        )
    }

    fn follower(&self, mut query: Query) -> Result<Follower<'_>> {
        query.heartbeat = HEARTBEAT;
        let watcher = self.provider.watcher().ok_or_else(|| failed("there is no watch"))?;
        Ok(Follower { watcher, query, events: None, contents: Contents::new(), patience: self.deadline.mul_f64(0.9) })
    }

    /// A follower that has had its first listing.
    async fn follow(&self, query: Query) -> Result<Follower<'_>> {
        let mut follower = self.follower(query)?;
        follower.next().await.map(|_| follower)
    }

    pub(crate) async fn missing_is_empty(&self) -> Result<()> {
        expect("a missing key", self.provider.fetch(&self.one("none")).await?.entries(), &[])?;
        self.expect_tree("a missing tree", &[]).await
    }

    pub(crate) async fn values_come_back_exactly(&self) -> Result<()> {
        self.round_trip("app.yaml", " a: \"é€😀\" & +%20\r\n\n".into()).await?;
        self.round_trip("app.yaml", "replaced".into()).await?;
        self.round_trip("app.yaml", "replaced".into()).await?;
        self.round_trip("large", "x".repeat(400 << 10).into()).await
    }

    pub(crate) async fn binary_values(&self) -> Result<()> {
        self.round_trip("bytes", (0..=255).collect::<Vec<u8>>().into()).await
    }

    pub(crate) async fn empty_is_not_missing(&self) -> Result<()> {
        self.round_trip("empty", Bytes::new()).await?;
        self.expect_tree("a tree with an empty value", &[("empty", "")]).await
    }

    pub(crate) async fn prefix_stops_at_separator(&self) -> Result<()> {
        self.writer.put(&format!("{}-sibling/x", self.root), "outside".into(), Condition::Always).await?;
        self.put("a", "1").await?;
        self.put("ab", "2").await?;
        expect("one key", contents(self.provider.fetch(&self.one("a")).await?), self.contents_of(&[("a", "1")]))?;
        self.expect_tree("the tree", &[("a", "1"), ("ab", "2")]).await
    }

    pub(crate) async fn nested_keys(&self) -> Result<()> {
        self.put("db/pool/size", "4").await?;
        self.put("name", "x").await?;
        expect("a key that is only a prefix", self.provider.fetch(&self.one("db")).await?.entries(), &[])?;
        self.expect_tree("a deep tree", &[("db/pool/size", "4"), ("name", "x")]).await
    }

    pub(crate) async fn create_only(&self) -> Result<()> {
        self.put_if("key", "first", Condition::Absent).await?;
        expect_conflict("creating twice", self.put_if("key", "second", Condition::Absent).await)?;
        self.expect_tree("after a refused create", &[("key", "first")]).await?;
        self.writer.delete(&self.key("key"), None).await?;
        self.put_if("key", "third", Condition::Absent).await?;
        self.expect_tree("after creating a deleted key", &[("key", "third")]).await
    }

    pub(crate) async fn swap_by_revision(&self) -> Result<()> {
        let first = self.put("key", "first").await?;
        let second = self.put_if("key", "second", Condition::Revision(first)).await?;
        expect_conflict("an old revision", self.put_if("key", "lost", Condition::Revision(first)).await)?;
        expect_conflict("a missing key", self.put_if("none", "lost", Condition::Revision(second)).await)?;
        expect_conflict("revision 0", self.put_if("none", "lost", Condition::Revision(Revision(0))).await)?;
        self.expect_tree("after refused swaps", &[("key", "second")]).await
    }

    pub(crate) async fn one_racer_wins(&self) -> Result<()> {
        let base = Condition::Revision(self.put("key", "base").await?);
        let values = ["a", "b", "c", "d"];
        let (winners, losers): (Vec<_>, Vec<_>) = values
            .iter()
            .zip(join_all(values.map(|value| self.put_if("key", value, base))).await)
            .partition(|(_, outcome)| outcome.is_ok());
        expect("the number of winners", winners.len(), 1)?;
        losers.into_iter().try_for_each(|(_, outcome)| expect_conflict("a lost race", outcome))?;
        self.expect_tree("after the race", &[("key", winners[0].0)]).await
    }

    pub(crate) async fn delete(&self) -> Result<()> {
        let key = self.key("key");
        let old = self.put("key", "old").await?;
        let new = self.put("key", "new").await?;
        self.put("key2", "kept").await?;
        expect_conflict("deleting an old revision", self.writer.delete(&key, Some(old)).await)?;
        self.writer.delete(&key, Some(new)).await?;
        expect_conflict("deleting a revision twice", self.writer.delete(&key, Some(new)).await)?;
        expect("deleting an absent key without a condition", self.writer.delete(&key, None).await, Ok(()))?;
        self.expect_tree("after a delete", &[("key2", "kept")]).await
    }

    pub(crate) async fn limits_are_enforced(&self) -> Result<()> {
        self.put("a", &"x".repeat(600)).await?;
        self.put("b", &"x".repeat(600)).await?;
        for (mut query, max_bytes) in [(self.one("a"), 599), (self.tree(), 1199)] {
            query.limits.max_bytes = max_bytes;
            expect(
                "past the limit",
                self.provider.fetch(&query).await.err().map(|error| error.kind()),
                Some(ErrorKind::Limit),
            )?;
            query.limits.max_bytes += 1;
            self.provider.fetch(&query).await?;
        }
        Ok(())
    }

    pub(crate) async fn watch_key(&self) -> Result<()> {
        let mut follower = self.follow(self.one("key")).await?;
        expect("the first listing", &follower.contents, &Contents::new())?;
        for value in ["created", "changed", ""] {
            self.put("key2", value).await?;
            self.put("key", value).await?;
            follower.reach(self.contents_of(&[("key", value)])).await?;
        }
        self.writer.delete(&self.key("key"), None).await?;
        follower.reach(Contents::new()).await
    }

    pub(crate) async fn watch_tree(&self) -> Result<()> {
        self.put("old", "1").await?;
        self.put("gone", "1").await?;
        self.writer.delete(&self.key("gone"), None).await?;
        let mut follower = self.follow(self.tree()).await?;
        expect("the first listing", &follower.contents, &self.contents_of(&[("old", "1")]))?;
        self.writer.put(&format!("{}-sibling/x", self.root), "outside".into(), Condition::Always).await?;
        self.put("new", "2").await?;
        follower.reach(self.contents_of(&[("old", "1"), ("new", "2")])).await?;
        self.writer.delete(&self.key("old"), None).await?;
        follower.reach(self.contents_of(&[("new", "2")])).await
    }

    pub(crate) async fn watch_burst(&self) -> Result<()> {
        let mut follower = self.follow(self.tree()).await?;
        for count in 0..30 {
            self.put(["a", "b", "c"][count % 3], &count.to_string()).await?;
        }
        follower.reach(self.contents_of(&[("a", "27"), ("b", "28"), ("c", "29")])).await
    }

    pub(crate) async fn watch_heartbeat(&self) -> Result<()> {
        self.put("key", "quiet").await?;
        let mut follower = self.follow(self.one("key")).await?;
        // The store is idle for two rounds, and then busy with another key.
        for round in 0..4 {
            if round >= 2 {
                self.put("other", &round.to_string()).await?;
            }
            follower.hear_alive().await?;
        }
        expect("a quiet key", follower.contents, self.contents_of(&[("key", "quiet")]))
    }

    /// A wrapper that forgets to pass the facts on must still not get a secret as an ordinary value.
    pub(crate) async fn secrets_are_marked(&self) -> Result<()> {
        self.put("key", "value").await?;
        for query in [self.one("key"), self.tree()] {
            let is_secret = self.provider.facts(query.selector.as_str()).is_secret;
            let mut entries = self.provider.fetch(&query).await?.into_entries();
            if self.provider.watcher().is_some() {
                entries.extend(self.entries_watched(query).await?);
            }
            for entry in entries {
                let what =
                    "whether an entry of a listing or a change is marked as secret, beside the facts of its path";
                expect(what, entry.is_secret(), is_secret)?;
            }
        }
        Ok(())
    }

    /// Every entry that a watch gives, from its opening until it has reported a change of `key`.
    async fn entries_watched(&self, query: Query) -> Result<Vec<Entry>> {
        let changed = format!("changed for {}", query.selector.as_str());
        let mut follower = self.follower(query)?;
        let mut entries = Vec::new();
        let mut is_opening = true;
        while !entries.iter().any(|entry: &Entry| entry.value == changed) {
            match follower.next().await? {
                WatchEvent::Listing(listing) => entries.extend(listing.into_entries()),
                WatchEvent::Changes(changes, _) => {
                    for change in changes {
                        if let KeyChange::Put(entry) = change {
                            entries.push(entry);
                        }
                    }
                }
                _ => {}
            }
            if is_opening {
                is_opening = false;
                self.put("key", &changed).await?;
            }
        }
        Ok(entries)
    }

    pub(crate) async fn history(&self) -> Result<()> {
        let history = self.provider.history().ok_or_else(|| failed("there is no history"))?;
        let mut written = Vec::new();
        for value in ["one", "two", "three"] {
            written.insert(0, Entry::new(self.key("key"), value, self.put("key", value).await?));
        }
        expect("the newest two", &history.versions(&self.key("key"), 2).await?[..], &written[..2])?;
        self.writer.delete(&self.key("key"), None).await?;
        expect("a deleted key", history.versions(&self.key("key"), 10).await?, written)?;
        expect("a key that never was", history.versions(&self.key("none"), 10).await?, Vec::new())
    }
}
