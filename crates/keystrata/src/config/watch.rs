//! The background tasks that keep a configuration current.

use std::fmt;
use std::sync::Arc;

use keystrata_io::lock;
use tokio::task::JoinSet;

use super::{Attached, Config};
use crate::executor::Caller;
use crate::source::follow_local;

/// Keeps background tasks running. They stop when the last handle to them is dropped.
#[derive(Clone)]
#[must_use = "dropping the handle stops the watch; bind it to a name such as `_watch`"]
pub struct WatchHandle {
    _tasks: Arc<JoinSet<()>>,
    /// It may own the runtime that they run on.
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
    /// a thread of its own. A second call shares the tasks of the first.
    ///
    /// A bad update changes nothing, and an outage is retried for ever. Both show in
    /// [`health`](Self::health).
    pub fn watch(&self) -> WatchHandle {
        let mut running = lock(&self.0.watch);
        let tasks = running.upgrade().unwrap_or_else(|| Arc::new(self.spawn_watchers()));
        *running = Arc::downgrade(&tasks);
        WatchHandle { _tasks: tasks, _config: self.clone() }
    }

    fn spawn_watchers(&self) -> JoinSet<()> {
        let (shared, mut tasks) = (&self.0, JoinSet::new());
        let followed: Vec<_> =
            shared.local.iter().filter_map(|local| Some((local, local.source.poll_interval()?))).collect();
        if followed.is_empty() && shared.remote.is_empty() {
            return tasks;
        }
        let runtime = match shared.executor.handle(Caller::Async) {
            Ok(runtime) => runtime,
            Err(error) => {
                for sink in
                    followed.iter().map(|(local, _)| &local.sink).chain(shared.remote.iter().map(|remote| &remote.sink))
                {
                    sink.failed(error.clone());
                }
                return tasks;
            }
        };
        for Attached { source, sink } in &shared.remote {
            tasks.spawn_on(source.clone().supervise(sink.clone()), &runtime);
        }
        for (Attached { source, sink }, interval) in followed {
            tasks.spawn_on(follow_local(source.clone(), sink.clone(), shared.local_turn.clone(), interval), &runtime);
        }
        // Reading the stream is what gets a lapse logged when nobody else is looking.
        let mut health = shared.engine.health.changes(Some(runtime.clone()));
        tasks.spawn_on(async move { while health.recv().await.is_some() {} }, &runtime);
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
            .map_err(|error| crate::Error::from_cause(crate::ErrorKind::Io, &error).with_cause(error))?;
        let (config, mut tasks) = (self.clone(), JoinSet::new());
        tasks.spawn(async move {
            while signals.recv().await.is_some() {
                match config.reload().await {
                    Ok(()) => tracing::info!(?signal, "the configuration was reloaded"),
                    Err(error) => tracing::warn!(?signal, %error, "a reload was incomplete"),
                }
            }
        });
        Ok(WatchHandle { _tasks: Arc::new(tasks), _config: self.clone() })
    }
}
