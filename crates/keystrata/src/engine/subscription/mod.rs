//! Subscriptions, which deliver each change only to those who asked about it.

mod callback;
mod feed;
mod index;
mod live;
mod lives;
mod pool;
mod registry;
mod resource;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;
use keystrata_core::internal::{Basis, Likeness};
use keystrata_core::{PathChange, Result, Snapshot};
use serde::de::DeserializeOwned;

pub use self::callback::CallbackHandle;
pub(crate) use self::callback::{Callback, Called};
pub(crate) use self::feed::Staged;
pub use self::live::{Live, LiveGuard};
pub(crate) use self::lives::Lives;
pub(crate) use self::pool::CallbackPool;
pub(crate) use self::registry::{Interest, Registry};

/// What changed beneath a prefix between two snapshots.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Change {
    /// The configuration before.
    pub old: Arc<Snapshot>,
    /// The newest configuration.
    pub new: Arc<Snapshot>,
    /// Each leaf beneath the prefix that differs. It is never empty.
    pub paths: Vec<PathChange>,
}

/// The snapshot that a subscriber saw last, and the newest.
pub(crate) struct Span {
    pub(crate) old: Arc<Snapshot>,
    pub(crate) new: Arc<Snapshot>,
}

impl Span {
    /// Works out the change beneath `prefix`. The subscriber makes the diff, so that the writer's work does not grow
    /// with it.
    pub(crate) fn change(self, prefix: &str) -> Option<Change> {
        let Self { old, new } = self;
        let paths = new.changes_since(&old, prefix).unwrap_or_else(|error| {
            tracing::warn!(%error, "a subscription gets every change, because its prefix is ambiguous");
            new.changes_since(&old, "").unwrap_or_default()
        });
        if paths.is_empty() { None } else { Some(Change { old, new, paths }) }
    }
}

/// The value at `path` in `new`, unless it is sure to be what it was in `old`.
pub(crate) fn changed_value<T: DeserializeOwned>(old: &Snapshot, new: &Snapshot, path: &str) -> Result<Option<T>> {
    Ok(value_unless_same(new.compare(old, path), old, new, path)?.map(|(value, _)| value))
}

fn value_unless_same<T>(likeness: Likeness, old: &Snapshot, new: &Snapshot, path: &str) -> Result<Option<(T, Basis)>>
where
    T: DeserializeOwned,
{
    if likeness == Likeness::Identical {
        return Ok(None);
    }
    let (value, basis) = Basis::read(new, path)?;
    if likeness == Likeness::Restated && Basis::read::<T>(old, path)?.1.gives_the_same_as(&basis) {
        return Ok(None);
    }
    Ok(Some((value, basis)))
}

/// A stream of [`Change`]s beneath a prefix. It ends when the configuration is dropped.
///
/// It has no queue: a reader that falls behind gets one change, from what it last saw to the
/// newest state.
///
/// ```
/// let config = keystrata::Config::builder().set_default("db.port", 1).load_blocking()?;
/// let mut changes = config.subscribe("db");
/// config.set("db.port", 2)?;
/// config.set("db.port", 3)?;
/// let change = changes.recv_blocking().unwrap();
/// assert_eq!((change.old.get::<u8>("db.port")?, change.new.get::<u8>("db.port")?), (1, 3));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[must_use = "a stream does nothing unless it is polled"]
pub struct Subscription {
    registry: Arc<Registry>,
    id: u64,
    prefix: Arc<str>,
}

impl Subscription {
    /// The next change, or `None` once the configuration is gone. Cancelling it loses nothing.
    pub async fn recv(&mut self) -> Option<Change> {
        futures_util::StreamExt::next(self).await
    }

    /// Like [`recv`](Self::recv), for a thread that may block.
    pub fn recv_blocking(&mut self) -> Option<Change> {
        crate::executor::block_on(self.recv())
    }

    /// The change that is waiting, if there is one.
    pub fn try_recv(&mut self) -> Option<Change> {
        match self.poll_change(None) {
            Poll::Ready(change) => change,
            Poll::Pending => None,
        }
    }

    pub(crate) fn prefix(&self) -> Arc<str> {
        self.prefix.clone()
    }

    fn poll_change(&self, waker: Option<&std::task::Waker>) -> Poll<Option<Change>> {
        loop {
            let Some(span) = std::task::ready!(self.registry.take(self.id, waker)) else {
                return Poll::Ready(None);
            };
            if let Some(change) = span.change(&self.prefix) {
                return Poll::Ready(Some(change));
            }
        }
    }
}

impl Stream for Subscription {
    type Item = Change;

    fn poll_next(self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Change>> {
        self.poll_change(Some(context.waker()))
    }
}

impl Drop for Subscription {
    fn drop(&mut self) {
        self.registry.remove(self.id);
    }
}

impl fmt::Debug for Subscription {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Subscription({:?})", self.prefix)
    }
}
