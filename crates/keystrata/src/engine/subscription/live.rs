//! Typed values that follow the configuration.

use std::fmt;
use std::ops::Deref;
use std::sync::{Arc, Weak};

use arc_swap::Guard;

use super::feed::{Dependant, Feed, Lineage, Slot, Staged, ValueBasis, Version};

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
pub struct Live<T>(pub(super) Arc<Slot<T>>, Version);

impl<T> Live<T> {
    pub(super) fn new(value: T, basis: ValueBasis, lineage: Lineage) -> (Self, Feed<T>) {
        let (feed, slot) = Feed::new(value, basis, lineage);
        (Self(slot, 0), feed)
    }

    pub(super) fn lineage(&self) -> &Lineage {
        &self.0.lineage
    }

    /// A value that never changes, for testing code that takes a `Live`.
    pub fn fixed(value: T) -> Self {
        Self::new(value, None, Lineage::default()).0
    }

    /// A value, and the function that changes it, for testing code that takes a `Live`.
    ///
    /// ```
    /// let (rate, set_rate) = keystrata::Live::controlled(5);
    /// set_rate(6);
    /// assert_eq!(*rate.load(), 6);
    /// ```
    pub fn controlled(value: T) -> (Self, impl Fn(T)) {
        let (live, feed) = Self::new(value, None, Lineage::default());
        (live, move |value| feed.publish(feed.stage(value, None))())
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

impl<T: Send + Sync + 'static> Live<T> {
    /// A value that is worked out from this one, now and at each change, for a component that
    /// needs only a part or wants it in another form.
    ///
    /// `function` runs before the update is published, as a validator does, so it should be quick,
    /// and if it panics the update is rejected. For work that waits or can fail, use
    /// [`resource`](Self::resource).
    ///
    /// ```
    /// let config = keystrata::Config::builder().set_default("hosts", ["a", "b"]).load_blocking()?;
    /// let count = config.live::<Vec<String>>("hosts")?.map(Vec::len);
    /// config.set("hosts", ["a"])?;
    /// assert_eq!(*count.load(), 1);
    /// # Ok::<(), keystrata::Error>(())
    /// ```
    pub fn map<U: Send + Sync + 'static>(&self, function: impl Fn(&T) -> U + Send + Sync + 'static) -> Live<U> {
        let function = Arc::new(function);
        loop {
            let (value, basis) = self.0.current();
            let lineage = Lineage {
                engine: self.lineage().engine.clone(),
                path: self.lineage().path.clone(),
                _health: None,
                _parent: Some(Box::new((self.clone(), function.clone()))),
            };
            let (mapped, feed) = Live::new(function(&value), basis, lineage);
            let mapping = Mapping { function: Arc::downgrade(&function), feed: Arc::new(feed) };
            if self.0.add_dependant(Arc::new(mapping), &value) {
                return mapped;
            }
        }
    }
}

struct Mapping<F, U> {
    /// The mapped value owns the function, so that what the function holds is not dropped under one of our locks.
    function: Weak<F>,
    feed: Arc<Feed<U>>,
}

impl<T, U: Send + Sync + 'static, F: Fn(&T) -> U + Send + Sync> Dependant<T> for Mapping<F, U> {
    fn is_dropped(&self) -> bool {
        self.feed.is_dropped()
    }

    fn stage(self: Arc<Self>, value: &T, basis: &ValueBasis) -> Option<Staged> {
        let function = self.function.upgrade()?;
        Some(self.feed.clone().staged(function(value), basis.clone()))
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
