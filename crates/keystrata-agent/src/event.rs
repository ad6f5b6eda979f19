//! What the agent tells its caller.

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use keystrata::{Error, SourceHealth};

/// Something that has happened. No event holds a secret, unless secrets were asked to be revealed.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub enum Event {
    /// A source has another status, or another reason for not being fresh.
    SourceChanged(SourceHealth),
    /// The instance cannot report to its fleet.
    ReportingFailed(Error),
    /// The instance reports to its fleet again.
    ReportingRecovered,
    /// This file has been replaced.
    Wrote(PathBuf),
    /// A template or a check has failed, so every file stays as it is. The same failure is told once.
    Rejected(Error),
    /// A roll-out's candidate has failed a template or a check, so this instance refuses it.
    CandidateRefused(Error),
    /// The templates and the checks pass again.
    RenderingRecovered,
    /// The reload command has worked, and has printed this.
    Reloaded {
        /// What it wrote to stdout.
        stdout: String,
        /// What it wrote to stderr.
        stderr: String,
    },
    /// The reload command has failed, and will be tried again.
    ReloadFailed(Error),
    /// The reload command has worked after a failure.
    ReloadRecovered,
    /// The program is being restarted for a new configuration.
    Restarting,
    /// A side task has failed, such as keeping a file's owner. The work goes on.
    Warning(String),
    /// A failure that no call can return, such as that of a program which cannot be started.
    Failed(Error),
}

/// Where events go. The default drops them.
#[derive(Clone)]
pub struct Events(Arc<dyn Fn(Event) + Send + Sync>);

impl Events {
    /// Calls `handler` with each event, on the task that it arises on. The agent waits for it, so it should be quick.
    pub fn new(handler: impl Fn(Event) + Send + Sync + 'static) -> Self {
        Self(Arc::new(handler))
    }

    pub(crate) fn send(&self, event: Event) {
        (self.0)(event);
    }

    #[cfg(unix)]
    pub(crate) fn warn(&self, message: impl fmt::Display) {
        self.send(Event::Warning(message.to_string()));
    }
}

impl Default for Events {
    fn default() -> Self {
        Self::new(|_| {})
    }
}

impl fmt::Debug for Events {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Events")
    }
}
