//! Several endpoints of one store, as one provider.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesUnordered;
use keystrata_core::provider::{
    Bytes, Condition, Entry, Listing, Query, RemoteHistory, RemoteProvider, RemoteWatcher, RemoteWriter, Revision,
    Selector, WatchStream, async_trait,
};
use keystrata_core::{Error, ErrorKind, Result};

/// How long an endpoint has to itself before the next is tried beside it.
const HEAD_START: Duration = Duration::from_millis(300);

pub(super) struct Failover {
    endpoints: Vec<Arc<dyn RemoteProvider>>,
    /// The endpoint that answered last.
    preferred: AtomicUsize,
}

impl Failover {
    pub(super) fn new(endpoints: Vec<Arc<dyn RemoteProvider>>) -> Result<Self> {
        if endpoints.is_empty() {
            return Err(Error::new(ErrorKind::Usage, "no endpoint is given").with_remedy("give at least one"));
        }
        Ok(Self { endpoints, preferred: AtomicUsize::new(0) })
    }

    /// The first answer. A dead endpoint is passed at once, and a hanging one after its head start.
    async fn race<'a, T, F: Future<Output = Result<T>>>(
        &'a self,
        ask: impl Fn(&'a dyn RemoteProvider) -> F,
    ) -> Result<T> {
        let (count, first) = (self.endpoints.len(), self.preferred.load(Ordering::Relaxed));
        let mut untried = (0..count).map(|offset| (first + offset) % count);
        let mut running = FuturesUnordered::new();
        let (mut errors, mut refusal) = (Vec::<String>::new(), None);
        loop {
            if let Some(index) = untried.next() {
                let answer = ask(&*self.endpoints[index]);
                running.push(async move { (index, answer.await) });
            }
            let finished = tokio::select! {
                finished = running.next() => finished,
                () = tokio::time::sleep(HEAD_START), if untried.len() > 0 => continue,
            };
            let Some((index, answer)) = finished else {
                let silence = || keystrata_io::unreachable(format!("no endpoint answered: {}", errors.join("; ")));
                return Err(refusal.unwrap_or_else(silence));
            };
            match answer {
                Err(error) if is_one_members_fault(&error) => refusal = refusal.or(Some(error)),
                Err(error) if error.kind() == ErrorKind::Unreachable => {
                    errors.push(format!("{}: {}", self.endpoints[index].describe(), error.message()))
                }
                answer => {
                    // After a refusal the next attempt starts elsewhere, in case it is this member's alone.
                    self.preferred.store((index + usize::from(answer.is_err())) % count, Ordering::Relaxed);
                    return answer;
                }
            }
        }
    }

    /// A write that timed out may have been applied, so it is sent once, to a member that has just answered.
    async fn writable(&self, key: &str) -> Result<&dyn RemoteWriter> {
        let query = &Query::new(Selector::Key(key.to_owned()));
        let endpoint = self.race(|endpoint| async move {
            match endpoint.fetch(query).await {
                Err(error) if error.kind() == ErrorKind::Unreachable || is_one_members_fault(&error) => Err(error),
                _ => Ok(endpoint),
            }
        });
        endpoint.await?.writer().ok_or_else(unlike)
    }
}

/// A broken proxy or an expired certificate says nothing about the other members.
fn is_one_members_fault(error: &Error) -> bool {
    error.kind() == ErrorKind::Store || keystrata_io::is_certificate_refusal(error)
}

fn unlike() -> Error {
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
        self.race(|endpoint| endpoint.fetch(query)).await
    }

    fn missing_key_hint(&self) -> Option<&str> {
        self.endpoints[0].missing_key_hint()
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
            let (first, mut rest) = self.race(|endpoint| async move {
                let mut events = endpoint.watcher().ok_or_else(unlike)?.watch(query.clone());
                Ok((events.next().await.transpose()?, events))
            }).await?;
            let mut next = first;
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
        self.writable(key).await?.put(key, value, condition).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.writable(key).await?.delete(key, expected).await
    }
}

#[async_trait]
impl RemoteHistory for Failover {
    async fn keeps_replaced_values(&self) -> Result<bool> {
        self.race(|endpoint| async move { endpoint.history().ok_or_else(unlike)?.keeps_replaced_values().await }).await
    }

    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        self.race(|endpoint| async move { endpoint.history().ok_or_else(unlike)?.versions(key, limit).await }).await
    }
}
