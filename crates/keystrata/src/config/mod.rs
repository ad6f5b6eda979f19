//! The handle that programs hold.

mod assign;
mod journal;
mod reload;
mod report;
mod save;
mod shares;
mod view;
mod watch;

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};

use keystrata_core::{Explanation, Result, Snapshot, Value};
use serde::de::DeserializeOwned;

pub(crate) use self::assign::{assign, serialized};
use self::journal::Journal;
pub use self::report::Applier;
pub(crate) use self::report::Reporting;
pub use self::save::{PersistHandle, Scope, Written};
pub use self::view::SubConfig;
#[cfg(unix)]
pub use self::watch::ReloadSignal;
pub use self::watch::WatchHandle;
use crate::engine::subscription::{Called, Interest, changed_value};
use crate::engine::{Engine, Prerequisite, Sink, SourceId};
use crate::executor::{Caller, Executor};
use crate::formats::Formats;
use crate::source::{LazySource, Local, RemoteSource};
use crate::{CallbackHandle, Change, Health, HealthChanges, Live, Subscription};

/// A live configuration. Clones are cheap and share everything; reads take no lock.
///
/// Each read sees the newest snapshot. For several reads that must agree, take a
/// [`snapshot`](Self::snapshot) or read a struct.
///
/// ```
/// let config = keystrata::Config::builder().set_default("db.port", 5432).load_blocking()?;
/// let before = config.snapshot();
/// config.set("db.port", 6432)?;
/// assert_eq!((before.get::<u16>("db.port")?, config.get::<u16>("db.port")?), (5432, 6432));
/// assert_eq!(config.get_or("db.timeout", 30)?, 30);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct Config(pub(crate) Arc<Shared>);

pub(crate) struct Shared {
    pub(crate) engine: Arc<Engine>,
    pub(crate) lazy: Vec<Attached<LazySource>>,
    pub(crate) local: Vec<Arc<Local>>,
    pub(crate) remote: Vec<Attached<RemoteSource>>,

    pub(crate) defaults: SourceId,
    pub(crate) overrides: SourceId,
    pub(crate) journal: Arc<Journal>,
    pub(crate) context: Arc<crate::source::Context>,
    pub(crate) watch: Mutex<Weak<watch::Tasks>>,
    pub(crate) executor: Executor,
    pub(crate) reporting: Option<Arc<Reporting>>,
    /// Where each declared section was mounted.
    #[cfg(feature = "schema")]
    pub(crate) sections: Vec<(std::any::TypeId, crate::KeyPath)>,
}

impl Drop for Shared {
    fn drop(&mut self) {
        // The program may be about to end, which would cut off the writing of its last update.
        self.engine.flush_caches();
    }
}

/// A source, and where its content goes.
pub(crate) struct Attached<S> {
    pub(crate) source: Arc<S>,
    pub(crate) sink: Sink,
}

impl Config {
    /// Loads any lazy source that `path` touches.
    #[inline]
    fn reach(&self, path: &str) -> Result<()> {
        if self.0.lazy.is_empty() { Ok(()) } else { self.load_lazy_sources(path) }
    }

    #[inline(never)]
    fn load_lazy_sources(&self, path: &str) -> Result<()> {
        let mut outcome = Ok(());
        for Attached { source, sink } in &self.0.lazy {
            outcome = outcome.and(source.load_for(path, sink));
        }
        outcome
    }

    /// Like `reach`, for callers that cannot return an error. The error shows in [`health`](Self::health).
    fn reach_quietly(&self, path: &str) {
        if let Err(error) = self.reach(path) {
            tracing::debug!(%error, "a lazy source could not be loaded");
        }
    }

    /// Reads the value at `path` as a `T`. See [`Snapshot::get`] for the rules and errors.
    #[inline]
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        if are_reads_logged() {
            log_read(path);
        }
        self.reach(path)?;
        self.0.engine.current.load().get(path)
    }

    /// Returns what [`get`](Self::get) would, if the snapshot's cache of earlier reads is enough to answer.
    #[inline(always)]
    fn get_plain<T: DeserializeOwned>(&self, path: &[u8]) -> Option<T> {
        if are_reads_logged() || !self.0.lazy.is_empty() { None } else { self.0.engine.current.load().get_plain(path) }
    }

    /// Like [`get`](Self::get), with `default` for a value that is absent or null. A value that
    /// does not convert is still an error.
    #[inline]
    pub fn get_or<T: DeserializeOwned>(&self, path: &str, default: T) -> Result<T> {
        Ok(self.get::<Option<T>>(path)?.unwrap_or(default))
    }

    /// Like [`get`](Self::get), but keys that no field of `T` claims are an error.
    pub fn get_strict<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.at(path)?.get_strict(path)
    }

    /// The untyped value at `path`, with its origin.
    pub fn value(&self, path: &str) -> Result<Option<Value>> {
        self.at(path)?.value(path)
    }

    /// Whether any layer, defaults included, has a value at `path`. Null counts as a value.
    pub fn is_set(&self, path: &str) -> bool {
        self.reach_quietly(path);
        self.0.engine.current.load().is_set(path)
    }

    /// The path of every leaf.
    pub fn keys(&self) -> Vec<String> {
        self.snapshot().keys()
    }

    /// The value at `path`, where it came from, and what it hides.
    pub fn explain(&self, path: &str) -> Result<Explanation> {
        self.at(path)?.explain(path)
    }

    /// The whole configuration as it is now. It never changes.
    pub fn snapshot(&self) -> Arc<Snapshot> {
        self.reach_quietly("");
        self.0.engine.current.load_full()
    }

    pub(crate) fn at(&self, path: &str) -> Result<Arc<Snapshot>> {
        log_read(path);
        self.reach(path).map(|()| self.0.engine.current.load_full())
    }

    /// A live view of what lies beneath `prefix`.
    pub fn sub(&self, prefix: &str) -> SubConfig {
        SubConfig::new(self.clone(), prefix.to_owned())
    }

    /// The value at `path` as a `T` that follows every change. While it exists, an update that
    /// would not read as a `T` is rejected.
    ///
    /// # Errors
    /// The current value does not read as a `T`.
    pub fn live<T: DeserializeOwned + Send + Sync + 'static>(&self, path: &str) -> Result<Live<T>> {
        self.reach(path)?;
        self.0.engine.live(path)
    }

    /// A stream of the changes at or beneath `prefix`, from now on. `""` is everything.
    ///
    /// A write that changes nothing, or that a higher layer hides, gives no event.
    pub fn subscribe(&self, prefix: &str) -> Subscription {
        self.reach_quietly(prefix);
        self.0.engine.subscribers.subscribe(prefix, Interest::Content).0
    }

    /// Calls `callback` for each change at or beneath `prefix`, one call at a time, on a thread
    /// where it may block and has the caller's tokio runtime. If it panics, it stays registered, and
    /// [`health`](Self::health) is not fresh until a later call succeeds.
    pub fn on_change(&self, prefix: &str, mut callback: impl FnMut(Change) + Send + 'static) -> CallbackHandle {
        self.0.engine.call(self.subscribe(prefix), move |span, prefix| {
            let Some(change) = span.change(prefix) else { return Ok(Called::No) };
            callback(change);
            Ok(Called::Yes)
        })
    }

    /// Calls `handler` with the value at `path` before returning, and then as
    /// [`on_change`](Self::on_change) would. Meanwhile the value is held to its type, as by
    /// [`live`](Self::live).
    ///
    /// # Errors
    /// The current value does not read as a `T`.
    pub fn on_value<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
        path: &str,
        mut handler: impl FnMut(T) + Send + 'static,
    ) -> Result<CallbackHandle> {
        let typed = self.live::<T>(path)?;
        let (subscription, first) = self.0.engine.subscribers.subscribe(path, Interest::Typed);
        handler(first.get(path)?);
        Ok(self.0.engine.call(subscription, move |span, path| {
            let _held_to_its_type = &typed;
            let Some(value) = changed_value(&span.old, &span.new, path)? else { return Ok(Called::No) };
            handler(value);
            Ok(Called::Yes)
        }))
    }

    pub(crate) fn delimiter(&self) -> &str {
        &self.0.engine.policy.rules.delimiter
    }

    /// How each source is doing.
    pub fn health(&self) -> Health {
        self.0.engine.health.health()
    }

    /// The health now, and again after each change of status.
    pub fn health_changes(&self) -> HealthChanges {
        let mut timers = None;
        if !self.0.remote.is_empty() {
            match self.0.executor.handle(Caller::Async) {
                Ok(runtime) => timers = Some(runtime),
                Err(error) => tracing::error!(%error, "health is not timed"),
            }
        }
        self.0.engine.health.changes(timers)
    }

    /// The files that are being served, in the order in which they were added.
    pub fn files_used(&self) -> Vec<PathBuf> {
        self.health().sources.into_iter().flat_map(|source| source.files).collect()
    }

    /// Every layer, highest first, with each value and its origin. Secrets are masked.
    pub fn dump(&self) -> String {
        let mut out = String::new();
        for layer in self.snapshot().layers().iter().filter(|layer| layer.value.children().next().is_some()) {
            out += &format!("{}: {}\n", layer.level, layer.source);
            for (path, value) in layer.value.leaves() {
                let origin = value.origin().map_or_else(String::new, |origin| format!("  ({origin})"));
                out += &format!("  {path} = {value}{origin}\n");
            }
        }
        out
    }

    /// The formats that this configuration knows.
    pub fn formats(&self) -> &Formats {
        &self.0.context.formats
    }
}

#[inline(always)]
fn are_reads_logged() -> bool {
    tracing::level_filters::LevelFilter::current() == tracing::Level::TRACE
}

#[cold]
fn log_read(path: &str) {
    tracing::trace!(target: "keystrata::read", path, "a value is read");
}

impl fmt::Debug for Config {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_tuple("Config").field(&**self.0.engine.current.load()).finish()
    }
}
