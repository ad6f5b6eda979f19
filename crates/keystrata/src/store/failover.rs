//! Several endpoints of one store, as one provider.

use std::future::poll_fn;
use std::pin::Pin;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, OnceLock};
use std::task::{Context, Poll};
use std::time::Duration;

use futures_util::StreamExt;
use keystrata_core::provider::{
    Bytes, Condition, Entry, ExpiringRecord, Facts, Listing, Query, RecordName, RemoteHistory, RemoteProvider,
    RemoteRecords, RemoteTransactions, RemoteWatcher, RemoteWriter, Renewal, Revision, Selector, Transaction,
    WatchStream, async_trait,
};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::{Refused, certificate_refusal, unreachable};
use tokio::time::{Instant, sleep};

/// How long an endpoint has to itself before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(300);

pub(super) struct Failover {
    endpoints: Vec<Arc<dyn RemoteProvider>>,
    /// The endpoint that answered last.
    preferred: AtomicUsize,
    /// How long to wait for an answer. This is just short of the caller's deadline, whose own error would say nothing
    /// of the endpoints that did answer.
    patience: Duration,
}

impl Failover {
    pub(super) fn new(endpoints: Vec<Arc<dyn RemoteProvider>>, timeout: Duration) -> Result<Self> {
        if endpoints.is_empty() {
            return Err(Error::new(ErrorKind::Usage, "no endpoint is given").with_remedy("give at least one"));
        }
        Ok(Self { endpoints, preferred: AtomicUsize::new(0), patience: timeout - timeout / 20 })
    }

    /// Returns the first answer of any endpoint. A dead endpoint is passed at once, and a hanging one after its head
    /// start.
    async fn race<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        ask: impl Fn(&'a dyn RemoteProvider) -> F,
    ) -> Result<T> {
        let count = self.endpoints.len();
        let first = self.preferred.load(Ordering::Relaxed);
        let mut untried = (0..count).map(|offset| (first + offset) % count);
        let mut running = Vec::new();
        let mut failures = vec![None; count];
        let started = Instant::now();
        loop {
            if let Some(index) = untried.next() {
                let answer = ask(&*self.endpoints[index]);
                running.push(Box::pin(async move { (index, answer.await) }));
            }
            let has_failure = failures.iter().any(Option::is_some);
            let finished = tokio::select! {
                finished = poll_fn(|context| poll_any(&mut running, context)) => finished,
                () = sleep(HEAD_START), if untried.len() > 0 => continue,
                () = sleep(self.patience.saturating_sub(started.elapsed())), if has_failure => None,
            };
            match finished {
                None => return Err(self.combined_error(failures)),
                Some((index, Err(error))) if is_one_members_fault(&error) => failures[index] = Some(error),
                Some((index, answer)) => {
                    // After a refusal the next attempt starts elsewhere, in case it is this member's alone.
                    self.preferred.store((index + usize::from(answer.is_err())) % count, Ordering::Relaxed);
                    return answer;
                }
            }
        }
    }

    /// Combines the endpoints' failures into one error. While any member is down, the store may be sound. A refusal of
    /// our certificate stands all the same.
    fn combined_error(&self, failures: Vec<Option<Error>>) -> Error {
        let is_down =
            |failure: &Option<Error>| failure.as_ref().is_none_or(|error| error.kind() == ErrorKind::Unreachable);
        let is_any_down = failures.iter().any(is_down);
        let is_about_us = |error: &&Error| certificate_refusal(*error) == Some(Refused::Client);
        let mut errors = failures.iter().flatten();
        if let Some(refusal) = errors.clone().find(is_about_us) {
            return refusal.clone();
        }
        if !is_any_down && let Some(refusal) = errors.next() {
            return refusal.clone();
        }
        let causes = self.endpoints.iter().zip(&failures).map(|(endpoint, failure)| {
            format!("{}: {}", endpoint.describe(), failure.as_ref().map_or("no answer in time", Error::message))
        });
        unreachable(format!("no endpoint answered: {}", causes.collect::<Vec<_>>().join("; ")))
    }

    /// Finds a member that has just answered. A write that timed out may have been applied, so it is sent only once, to
    /// such a member. `reader` gives the provider that reads `key` on a member.
    async fn responsive(
        &self,
        key: &str,
        reader: fn(&dyn RemoteProvider) -> Option<Arc<dyn RemoteProvider>>,
    ) -> Result<&dyn RemoteProvider> {
        let query = &Query::new(Selector::Key(key.to_owned()));
        self.race(|endpoint| async move {
            let apart = reader(endpoint);
            match apart.as_deref().unwrap_or(endpoint).fetch(query).await.and_then(|listing| listing.check_current()) {
                Err(error) if is_one_members_fault(&error) => Err(error),
                _ => Ok(endpoint),
            }
        })
        .await
    }

    async fn writable(&self, key: &str) -> Result<&dyn RemoteProvider> {
        self.responsive(key, |_| None).await
    }

    fn first_records(&self) -> Option<&dyn RemoteRecords> {
        self.endpoints[0].records()
    }
}

/// Takes out the first of `running` that is done. Gives `None` if nothing is running.
fn poll_any<F: Future>(running: &mut Vec<Pin<Box<F>>>, context: &mut Context<'_>) -> Poll<Option<F::Output>> {
    for position in 0..running.len() {
        if let Poll::Ready(output) = running[position].as_mut().poll(context) {
            running.remove(position);
            return Poll::Ready(Some(output));
        }
    }
    if running.is_empty() { Poll::Ready(None) } else { Poll::Pending }
}

/// Whether `error` concerns one member only. An outage, a broken proxy or an expired certificate says nothing about the
/// other members.
fn is_one_members_fault(error: &Error) -> bool {
    matches!(error.kind(), ErrorKind::Unreachable | ErrorKind::Store) || certificate_refusal(error).is_some()
}

fn mismatched_endpoints() -> Error {
    Error::new(ErrorKind::Unsupported, "the endpoints of this store differ in what they can do")
}

#[async_trait]
impl RemoteProvider for Failover {
    fn describe(&self) -> String {
        let first = self.endpoints[0].describe();
        let kind = first.split_once(' ').map_or(String::new(), |(kind, _)| format!("{kind} "));
        self.endpoints[1..]
            .iter()
            .map(|endpoint| endpoint.describe())
            .fold(first.clone(), |all, next| format!("{all},{}", next.strip_prefix(&kind).unwrap_or(&next)))
    }

    fn selector(&self, path: &str) -> Selector {
        self.endpoints[0].selector(path)
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let unconfirmed = &OnceLock::new();
        let current = self.race(|endpoint| async move {
            let listing = endpoint.fetch(query).await?;
            if let Err(error) = listing.check_current() {
                unconfirmed.get_or_init(|| listing);
                return Err(error);
            }
            Ok(listing)
        });
        match current.await {
            Err(error) if error.kind() == ErrorKind::Unreachable => unconfirmed.get().cloned().ok_or(error),
            outcome => outcome,
        }
    }

    fn facts(&self, path: &str) -> Facts {
        let mut facts = self.endpoints[0].facts(path);
        facts.is_relative = self.endpoints.iter().any(|endpoint| endpoint.facts(path).is_relative);
        facts
    }

    fn missing_key_hint(&self) -> Option<&str> {
        self.endpoints[0].missing_key_hint()
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        self.first_records().map(|_| self as _)
    }

    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        self.endpoints[0].transactions().map(|_| self as _)
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        self.endpoints[0].watcher().map(|_| self as _)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        self.endpoints[0].writer().map(|_| self as _)
    }

    fn history(&self) -> Option<&dyn RemoteHistory> {
        self.endpoints[0].history().map(|_| self as _)
    }
}

impl RemoteWatcher for Failover {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let query = &query;
            let opening = self.race(|endpoint| async move {
                let mut events = endpoint.watcher().ok_or_else(mismatched_endpoints)?.watch(query.clone());
                Ok((events.next().await.transpose()?, events))
            });
            let (mut next, mut rest) = opening.await?;
            while let Some(event) = next {
                yield event;
                next = rest.next().await.transpose()?;
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for Failover {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.writable(key).await?.writer().ok_or_else(mismatched_endpoints)?.put(key, value, condition).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.writable(key).await?.writer().ok_or_else(mismatched_endpoints)?.delete(key, expected).await
    }

    fn check_key(&self, key: &str) -> Result<()> {
        self.endpoints[0].writer().ok_or_else(mismatched_endpoints)?.check_key(key)
    }

    async fn fetch_for_writing(&self, query: &Query) -> Result<Option<Listing>> {
        self.race(|endpoint| async move {
            endpoint.writer().ok_or_else(mismatched_endpoints)?.fetch_for_writing(query).await
        })
        .await
    }
}

#[async_trait]
impl RemoteTransactions for Failover {
    async fn usual_size(&self, tree: &Selector) -> Result<usize> {
        self.race(
            |endpoint| async move { endpoint.transactions().ok_or_else(mismatched_endpoints)?.usual_size(tree).await },
        )
        .await
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        let Some(key) = transaction.writes.keys().next() else { return Ok(()) };
        self.writable(key).await?.transactions().ok_or_else(mismatched_endpoints)?.commit(transaction).await
    }
}

#[async_trait]
impl RemoteRecords for Failover {
    async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord> {
        let endpoint = self.responsive(&record.key, |endpoint| endpoint.records()?.apart()).await?;
        endpoint.records().ok_or_else(mismatched_endpoints)?.hold(record).await
    }

    async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        self.race(|endpoint| async move { endpoint.records().ok_or_else(mismatched_endpoints)?.renew(record).await })
            .await
    }

    fn key(&self, name: &RecordName<'_>) -> String {
        self.first_records().map(|records| records.key(name)).unwrap_or_default()
    }

    fn apart(&self) -> Option<Arc<dyn RemoteProvider>> {
        let endpoints = self.endpoints.iter().map(|endpoint| endpoint.records()?.apart()).collect::<Option<_>>()?;
        let preferred = self.preferred.load(Ordering::Relaxed).into();
        Some(Arc::new(Self { endpoints, preferred, patience: self.patience }))
    }

    fn quiet_heartbeat(&self) -> Duration {
        self.first_records().map(RemoteRecords::quiet_heartbeat).unwrap_or_default()
    }
}

#[async_trait]
impl RemoteHistory for Failover {
    async fn keeps_replaced_values(&self) -> Result<bool> {
        self.race(|endpoint| async move {
            endpoint.history().ok_or_else(mismatched_endpoints)?.keeps_replaced_values().await
        })
        .await
    }

    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        self.race(
            |endpoint| async move { endpoint.history().ok_or_else(mismatched_endpoints)?.versions(key, limit).await },
        )
        .await
    }
}
