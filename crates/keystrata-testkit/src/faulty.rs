//! A wrapper that makes any provider fail as real stores do.

use std::fmt;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use keystrata_core::provider::{
    Bytes, Condition, Entry, ExpiringRecord, Facts, Listing, Query, RecordName, RemoteHistory, RemoteProvider,
    RemoteRecords, RemoteTransactions, RemoteWatcher, RemoteWriter, Renewal, Revision, Selector, Transaction,
    WatchEvent, WatchStream, async_trait,
};
use keystrata_core::{Error, ErrorKind, Result};
use tokio::sync::watch;

/// A way for a store to fail.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Fault {
    /// Watches break, and every request is [`Unreachable`](ErrorKind::Unreachable).
    Outage,
    /// Watches break, and every request is [`Denied`](ErrorKind::Denied).
    Denial,
    /// Requests and watches wait without a sign until the fault ends.
    Hang,
    /// Each request and each event of a watch is this late.
    Delay(Duration),
    /// Writes are made, and then fail as [`Unreachable`](ErrorKind::Unreachable).
    LostReplies,
    /// Open watches lose their changes for good, and go on saying that they are current.
    LostEvents,
}

/// Passes everything on to a provider, but for the [`Fault`] that is injected. Clones share the fault.
///
/// It offers just the abilities that the provider has, so it is also a model for a wrapper of your own.
///
/// ```
/// # use keystrata_core as keystrata;
/// use keystrata::ErrorKind;
/// use keystrata::provider::{Query, RemoteProvider};
/// use keystrata_testkit::{Fault, Faulty, MemoryProvider};
///
/// # tokio::runtime::Runtime::new().unwrap().block_on(async {
/// let store = Faulty::new(MemoryProvider::new()); // a clone goes to `Store::from_provider`
/// let query = Query::new(store.selector("app/"));
/// store.inject(Fault::Outage);
/// assert_eq!(store.fetch(&query).await.unwrap_err().kind(), ErrorKind::Unreachable);
/// store.heal();
/// assert!(store.fetch(&query).await.is_ok());
/// # });
/// ```
#[derive(Clone)]
pub struct Faulty {
    inner: Arc<dyn RemoteProvider>,
    fault: watch::Sender<Option<Fault>>,
}

fn lacking() -> Error {
    Error::new(ErrorKind::Unsupported, "the wrapped provider cannot do this")
}

impl Faulty {
    /// Wraps `provider`, with no fault yet.
    pub fn new(provider: impl RemoteProvider) -> Self {
        Self { inner: Arc::new(provider), fault: watch::Sender::new(None) }
    }

    /// Starts `fault`, in place of any other.
    pub fn inject(&self, fault: Fault) {
        self.fault.send_replace(Some(fault));
    }

    /// Ends the fault.
    pub fn heal(&self) {
        self.fault.send_replace(None);
    }

    /// Holds up or refuses one request or event, and returns the fault under which it goes on.
    async fn admit(&self) -> Result<Option<Fault>> {
        let mut faults = self.fault.subscribe();
        // This holds the sender, so the wait cannot fail.
        let fault = faults.wait_for(|fault| *fault != Some(Fault::Hang)).await.ok().and_then(|fault| *fault);
        match fault {
            Some(Fault::Outage) => return Err(Error::new(ErrorKind::Unreachable, "an outage was injected")),
            Some(Fault::Denial) => return Err(Error::new(ErrorKind::Denied, "a denial was injected")),
            Some(Fault::Delay(delay)) => tokio::time::sleep(delay).await,
            _ => {}
        }
        Ok(fault)
    }

    async fn read<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        self.admit().await?;
        request.await
    }

    async fn write<T>(&self, request: impl Future<Output = Result<T>>) -> Result<T> {
        let fault = self.admit().await?;
        let outcome = request.await;
        if fault == Some(Fault::LostReplies) {
            return Err(Error::new(ErrorKind::Unreachable, "the loss of the reply was injected"));
        }
        outcome
    }
}

#[async_trait]
impl RemoteProvider for Faulty {
    fn describe(&self) -> String {
        self.inner.describe()
    }

    fn selector(&self, path: &str) -> Selector {
        self.inner.selector(path)
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        self.read(self.inner.fetch(query)).await
    }

    fn missing_key_hint(&self) -> Option<&str> {
        self.inner.missing_key_hint()
    }

    fn facts(&self, path: &str) -> Facts {
        self.inner.facts(path)
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        self.inner.watcher().map(|_| self as _)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        self.inner.writer().map(|_| self as _)
    }

    fn history(&self) -> Option<&dyn RemoteHistory> {
        self.inner.history().map(|_| self as _)
    }

    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        self.inner.transactions().map(|_| self as _)
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        self.inner.records().map(|_| self as _)
    }
}

impl RemoteWatcher for Faulty {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let mut faults = self.fault.subscribe();
            let mut events = self.inner.watcher().ok_or_else(lacking)?.watch(query);
            let mut is_open = false;
            loop {
                let event = tokio::select! {
                    event = events.next() => event,
                    // The refusal comes from `admit`. If the fault has ended by then, the watch just ends.
                    _ = faults.wait_for(|fault| matches!(fault, Some(Fault::Outage | Fault::Denial))) => None,
                };
                let fault = self.admit().await?;
                let Some(event) = event.transpose()? else { break };
                yield if is_open && fault == Some(Fault::LostEvents) { WatchEvent::Alive } else { event };
                is_open = true;
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for Faulty {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.write(self.inner.writer().ok_or_else(lacking)?.put(key, value, condition)).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.write(self.inner.writer().ok_or_else(lacking)?.delete(key, expected)).await
    }

    fn check_key(&self, key: &str) -> Result<()> {
        self.inner.writer().ok_or_else(lacking)?.check_key(key)
    }

    async fn fetch_for_writing(&self, query: &Query) -> Result<Option<Listing>> {
        self.read(self.inner.writer().ok_or_else(lacking)?.fetch_for_writing(query)).await
    }
}

#[async_trait]
impl RemoteHistory for Faulty {
    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        self.read(self.inner.history().ok_or_else(lacking)?.versions(key, limit)).await
    }

    async fn keeps_replaced_values(&self) -> Result<bool> {
        self.read(self.inner.history().ok_or_else(lacking)?.keeps_replaced_values()).await
    }
}

#[async_trait]
impl RemoteTransactions for Faulty {
    async fn usual_size(&self, tree: &Selector) -> Result<usize> {
        self.read(self.inner.transactions().ok_or_else(lacking)?.usual_size(tree)).await
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        self.write(self.inner.transactions().ok_or_else(lacking)?.commit(transaction)).await
    }
}

#[async_trait]
impl RemoteRecords for Faulty {
    async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord> {
        self.write(self.inner.records().ok_or_else(lacking)?.hold(record)).await
    }

    async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        self.write(self.inner.records().ok_or_else(lacking)?.renew(record)).await
    }

    fn key(&self, name: &RecordName<'_>) -> String {
        self.inner.records().map(|records| records.key(name)).unwrap_or_default()
    }

    fn apart(&self) -> Option<Arc<dyn RemoteProvider>> {
        Some(Arc::new(Self { inner: self.inner.records()?.apart()?, fault: self.fault.clone() }))
    }

    fn quiet_heartbeat(&self) -> Duration {
        self.inner.records().map(RemoteRecords::quiet_heartbeat).unwrap_or_default()
    }
}

impl fmt::Debug for Faulty {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Faulty({}, {:?})", self.inner.describe(), *self.fault.borrow())
    }
}
