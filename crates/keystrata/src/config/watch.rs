//! The background tasks that keep a configuration current.

use std::fmt;
use std::sync::{Arc, Mutex};

use keystrata_core::{Error, ErrorKind};
use keystrata_io::lock;

use super::Config;
use crate::engine::Sink;
use crate::executor::{Caller, TaskSet};

/// Keeps background tasks running. They stop when the last handle to them is dropped.
#[derive(Clone)]
#[must_use = "dropping the handle stops the watch; bind it to a name such as `_watch`"]
pub struct WatchHandle {
    _tasks: Arc<Tasks>,
    /// The configuration is kept alive, since it may own the runtime that the tasks run on.
    _config: Config,
}

impl fmt::Debug for WatchHandle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("WatchHandle")
    }
}

/// A signal that asks a service to read its configuration again.
#[cfg(unix)]
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum ReloadSignal {
    /// `SIGHUP`.
    Hangup,
    /// `SIGUSR1`.
    User1,
    /// `SIGUSR2`.
    User2,
}

impl Config {
    /// Follows every store and file in the background, on the caller's tokio runtime or else on
    /// a thread of its own. A second call shares the tasks of the first,
    /// unless their runtime has ended.
    ///
    /// A bad update changes nothing, and an outage is retried for ever. Both show in
    /// [`health`](Self::health).
    pub fn watch(&self) -> WatchHandle {
        let mut running = lock(&self.0.watch);
        let alive = running.upgrade().filter(|tasks| !*lock(&tasks.has_ended));
        let tasks = alive.unwrap_or_else(|| Arc::new(self.spawn_watchers()));
        *running = Arc::downgrade(&tasks);
        WatchHandle { _tasks: tasks, _config: self.clone() }
    }

    fn spawn_watchers(&self) -> Tasks {
        let shared = &self.0;
        let mut tasks = Tasks::default();
        let followed: Vec<_> =
            shared.local.iter().filter_map(|local| Some((local, local.source.schedule()?))).collect();
        let local_sinks = followed.iter().map(|(local, _)| local.sink.clone());
        let sinks: Vec<Sink> = local_sinks.chain(shared.remote.iter().map(|remote| remote.sink.clone())).collect();
        if sinks.is_empty() {
            return tasks;
        }
        let runtime = match shared.executor.handle(Caller::Async) {
            Ok(runtime) => runtime,
            Err(error) => {
                for sink in &sinks {
                    sink.failed(error.clone());
                }
                return tasks;
            }
        };
        shared.engine.health.resume();
        shared.engine.subscribers.lend_runtime(runtime.clone());
        for remote in &shared.remote {
            tasks.set.spawn(remote.source.clone().supervise(remote.sink.clone()), &runtime);
            if let Some(reporting) = &shared.reporting {
                tasks.set.spawn(reporting.clone().run(remote, shared.engine.clone()), &runtime);
            }
        }
        for (local, schedule) in followed {
            local.sink.followed(schedule.stale_after);
            tasks.followed.push(local.sink.clone());
            tasks.set.spawn(local.clone().follow(schedule.interval), &runtime);
        }
        // Reading the stream gets a lapse logged even when nobody else asks for health.
        let mut health = shared.engine.health.changes(Some(runtime.clone()));
        let guard = RuntimeGuard { sinks, has_ended: tasks.has_ended.clone() };
        let keep_looking = async move {
            let _guard = guard;
            while health.recv().await.is_some() {}
        };
        tasks.set.spawn(keep_looking, &runtime);
        tasks
    }

    /// Calls [`reload`](Self::reload) at each `signal`. The outcome shows in health and the log.
    ///
    /// The signal stays caught after the handle is dropped, as tokio never gives one back.
    ///
    /// # Errors
    /// The handler cannot be installed.
    #[cfg(unix)]
    pub fn reload_on(&self, signal: ReloadSignal) -> crate::Result<WatchHandle> {
        use tokio::signal::unix::SignalKind;

        let runtime = self.0.executor.handle(Caller::Async)?;
        let _context = runtime.enter();
        let kind = match signal {
            ReloadSignal::Hangup => SignalKind::hangup(),
            ReloadSignal::User1 => SignalKind::user_defined1(),
            ReloadSignal::User2 => SignalKind::user_defined2(),
        };
        let mut signals = tokio::signal::unix::signal(kind)
            .map_err(|error| Error::from_cause(ErrorKind::Io, &error).with_cause(error))?;
        let config = self.clone();
        let mut tasks = Tasks::default();
        let reload_at_each = async move {
            while signals.recv().await.is_some() {
                match config.reload().await {
                    Ok(()) => tracing::info!(?signal, "the configuration was reloaded"),
                    Err(error) => tracing::warn!(?signal, %error, "a reload was incomplete"),
                }
            }
        };
        tasks.set.spawn(reload_at_each, &runtime);
        Ok(WatchHandle { _tasks: Arc::new(tasks), _config: self.clone() })
    }
}

#[derive(Default)]
pub(crate) struct Tasks {
    set: TaskSet,
    /// The sinks of the local sources that the tasks follow.
    followed: Vec<Sink>,
    has_ended: Arc<Mutex<bool>>,
}

impl Drop for Tasks {
    fn drop(&mut self) {
        *lock(&self.has_ended) = true;
        for sink in &self.followed {
            sink.no_longer_followed();
        }
    }
}

/// Marks the sources as abandoned when their runtime ends. The guard lives in one of the tasks, and so is dropped with
/// them.
struct RuntimeGuard {
    sinks: Vec<Sink>,
    has_ended: Arc<Mutex<bool>>,
}

impl Drop for RuntimeGuard {
    fn drop(&mut self) {
        // The lock is held to the end, so that a new watch starts only once this one has updated health.
        let mut has_ended = lock(&self.has_ended);
        if *has_ended {
            return;
        }
        *has_ended = true;
        let error = Error::new(ErrorKind::Usage, "the runtime that watched it has ended")
            .with_remedy("call `watch()` again, on a runtime that lasts");

        for sink in &self.sinks {
            sink.abandoned(error.clone());
        }
    }
}
