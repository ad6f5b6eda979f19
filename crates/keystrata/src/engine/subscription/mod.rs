//! Telling those who asked about changes, and nobody else.

mod callback;
mod index;
mod live;
mod registry;

use std::fmt;
use std::pin::Pin;
use std::sync::Arc;
use std::task::{Context, Poll};

use futures_core::Stream;
use keystrata_core::{PathChange, Snapshot};

pub(crate) use self::callback::Callback;
pub use self::callback::CallbackHandle;
pub use self::live::{Live, LiveGuard};
pub(crate) use self::live::{Lives, Staged};
pub(crate) use self::registry::Registry;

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

    fn poll_change(&self, waker: Option<&std::task::Waker>) -> Poll<Option<Change>> {
        loop {
            let Some((old, new)) = std::task::ready!(self.registry.take(self.id, waker)) else {
                return Poll::Ready(None);
            };
            // The diff is the subscriber's work, so that the writer's does not grow with it.
            let paths = new.changes_since(&old, &self.prefix).unwrap_or_else(|error| {
                tracing::warn!(%error, "a subscription gets every change, because its prefix is ambiguous");
                new.changes_since(&old, "").unwrap_or_default()
            });
            if !paths.is_empty() {
                return Poll::Ready(Some(Change { old, new, paths }));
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
