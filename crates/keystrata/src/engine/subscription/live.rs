//! Typed values that follow the configuration.

use std::fmt;
use std::ops::Deref;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Weak};

use arc_swap::{ArcSwap, Guard};
use tokio::sync::watch;

use crate::engine::Engine;
use crate::engine::health::HandlerHealth;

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
pub struct Live<T>(Arc<Shared<T>>, Version);

/// How many times a value has been replaced.
type Version = u64;

struct Shared<T> {
    value: ArcSwap<T>,
    // Nothing in these is left half changed by a panic.
    version: AssertUnwindSafe<watch::Receiver<Version>>,
    lineage: AssertUnwindSafe<Lineage>,
}

/// What a value follows. One that was made by hand follows nothing.
#[derive(Default)]
pub(super) struct Lineage {
    pub(super) engine: Weak<Engine>,
    pub(super) path: Arc<str>,
    /// A resource's place in health, which lasts as long as the resource.
    pub(super) _health: Option<Arc<HandlerHealth>>,
}

/// The end from which a [`Live`] is set. It does not keep the value alive.
pub(super) struct Feed<T> {
    target: Weak<Shared<T>>,
    version: watch::Sender<Version>,
}

impl<T> Feed<T> {
    pub(super) fn is_dropped(&self) -> bool {
        self.target.strong_count() == 0
    }

    pub(super) async fn dropped(&self) {
        self.version.closed().await;
    }

    /// Returns what is left to do, which runs the program's own code: telling those who wait, and
    /// dropping the old value.
    pub(super) fn replace(&self, value: T) -> impl FnOnce() + use<T> {
        let (value, target, version) = (Arc::new(value), self.target.upgrade(), self.version.clone());
        let old = target.as_ref().map_or(value.clone(), |target| target.value.swap(value));
        move || {
            version.send_modify(|version| *version += 1);
            drop((old, target));
        }
    }
}

impl<T> Live<T> {
    pub(super) fn new(value: T, lineage: Lineage) -> (Self, Feed<T>) {
        let (sender, receiver) = watch::channel(0);
        let shared = Arc::new(Shared {
            value: ArcSwap::from_pointee(value),
            version: AssertUnwindSafe(receiver),
            lineage: AssertUnwindSafe(lineage),
        });
        let feed = Feed { target: Arc::downgrade(&shared), version: sender };
        (Self(shared, 0), feed)
    }

    pub(super) fn lineage(&self) -> &Lineage {
        &self.0.lineage
    }

    /// A value that never changes, for testing code that takes a `Live`.
    pub fn fixed(value: T) -> Self {
        Self::new(value, Lineage::default()).0
    }

    /// A value, and the function that changes it, for testing code that takes a `Live`.
    ///
    /// ```
    /// let (rate, set_rate) = keystrata::Live::controlled(5);
    /// set_rate(6);
    /// assert_eq!(*rate.load(), 6);
    /// ```
    pub fn controlled(value: T) -> (Self, impl Fn(T)) {
        let (live, feed) = Self::new(value, Lineage::default());
        (live, move |value| feed.replace(value)())
    }

    /// Waits for a value that this handle has not been given by this method, and that is newer
    /// than the handle. `None` once nothing can change it any more. Cancelling it loses nothing.
    ///
    /// A slow reader gets the newest value, not a backlog. Each clone keeps its own place.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let config = keystrata::Config::builder().set_default("rate", 5).load().await?;
    /// let mut rate = config.live::<u8>("rate")?;
    /// config.set("rate", 6)?;
    /// assert_eq!(*rate.changed().await.unwrap(), 6);
    /// # Ok::<(), keystrata::Error>(()) }).unwrap();
    /// ```
    pub async fn changed(&mut self) -> Option<Arc<T>> {
        let seen = self.1;
        self.1 = *self.0.version.clone().wait_for(|version| *version != seen).await.ok()?;
        Some(self.get())
    }

    /// Borrows the current value, without a lock. Use [`get`](Self::get) to keep it across an `.await`.
    #[inline]
    pub fn load(&self) -> LiveGuard<T> {
        LiveGuard(self.0.value.load())
    }

    /// The current value, to keep for a unit of work.
    #[inline]
    pub fn get(&self) -> Arc<T> {
        self.0.value.load_full()
    }
}

impl<T> Clone for Live<T> {
    fn clone(&self) -> Self {
        Self(self.0.clone(), *self.0.version.borrow())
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
