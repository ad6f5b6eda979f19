//! Typed values that follow the configuration.

use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use arc_swap::{ArcSwap, Guard};
use keystrata_core::{PathChange, Result, Snapshot};
use serde::de::DeserializeOwned;

use super::index::PrefixIndex;

/// A `T` that is always current and always valid: while one exists, an update that would not
/// read as a `T` is rejected. Clones share the value.
///
/// ```
/// let config = keystrata::Config::builder().set_default("rate", 5).load_blocking()?;
/// let rate = config.live::<u8>("rate")?;
/// config.set("rate", 6)?;
/// assert!(config.set("rate", 600).is_err());
/// assert_eq!(*rate.load(), 6);
/// # Ok::<(), keystrata::Error>(())
/// ```
pub struct Live<T>(Arc<ArcSwap<T>>);

impl<T> Live<T> {
    /// Borrows the current value, without a lock. Use [`get`](Self::get) to keep it across an `.await`.
    #[inline]
    pub fn load(&self) -> LiveGuard<T> {
        LiveGuard(self.0.load())
    }

    /// The current value, to keep for a unit of work.
    #[inline]
    pub fn get(&self) -> Arc<T> {
        self.0.load_full()
    }
}

impl<T> Clone for Live<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone())
    }
}

/// Leaves out the value, whose own `Debug` would not know that it is secret.
impl<T> fmt::Debug for Live<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Live<{}>", std::any::type_name::<T>())
    }
}

/// A short-lived borrow of a [`Live`] value.
pub struct LiveGuard<T>(Guard<Arc<T>>);

impl<T> Deref for LiveGuard<T> {
    type Target = T;

    #[inline]
    fn deref(&self) -> &T {
        &self.0
    }
}

impl<T> fmt::Debug for LiveGuard<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "LiveGuard<{}>", std::any::type_name::<T>())
    }
}

/// A converted value, waiting for its snapshot to be accepted.
pub(crate) type Staged = Box<dyn FnOnce()>;

trait Cell: Send {
    fn is_dropped(&self) -> bool;
    fn stage(&self, snapshot: &Snapshot) -> Result<Option<Staged>>;
}

struct Follower<T> {
    path: Arc<str>,
    target: Weak<ArcSwap<T>>,
}

impl<T: DeserializeOwned + Send + Sync + 'static> Cell for Follower<T> {
    fn is_dropped(&self) -> bool {
        self.target.strong_count() == 0
    }

    fn stage(&self, snapshot: &Snapshot) -> Result<Option<Staged>> {
        let Some(target) = self.target.upgrade() else { return Ok(None) };
        let value = Arc::new(snapshot.get::<T>(&self.path)?);
        Ok(Some(Box::new(move || target.store(value))))
    }
}

#[derive(Default)]
pub(crate) struct Lives {
    cells: PrefixIndex<Box<dyn Cell>>,
    /// Dropped values are swept out whenever the count has doubled.
    sweep_at: usize,
}

impl Lives {
    pub(crate) fn register<T: DeserializeOwned + Send + Sync + 'static>(
        &mut self,
        path: &str,
        snapshot: &Snapshot,
    ) -> Result<Live<T>> {
        let live = Live(Arc::new(ArcSwap::from_pointee(snapshot.get::<T>(path)?)));
        if self.cells.len() >= self.sweep_at {
            let dropped: Vec<u64> =
                self.cells.iter_mut().filter(|(_, cell)| cell.is_dropped()).map(|(id, _)| id).collect();
            for id in dropped {
                self.cells.remove(id);
            }
            self.sweep_at = self.cells.len() * 2 + 16;
        }
        let follower = Follower { path: path.into(), target: Arc::downgrade(&live.0) };
        self.cells.insert(follower.path.clone(), &snapshot.spell(path)?, Box::new(follower));
        Ok(live)
    }

    /// Converts every affected value. One that does not convert refuses the whole update.
    pub(crate) fn stage(&mut self, old: &Snapshot, new: &Snapshot, changes: &[PathChange]) -> Result<Vec<Staged>> {
        let affected = self.cells.affected(old, new, changes);
        affected.into_iter().filter_map(|id| self.cells.get_mut(id)?.stage(new).transpose()).collect()
    }
}
