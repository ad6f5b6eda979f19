//! Whether each source still follows its store, and if not, why.

mod busy;
mod json;
mod records;

use std::fmt;
use std::path::PathBuf;
use std::pin::Pin;
use std::task::{Context, Poll};
use std::time::SystemTime;

use futures_core::Stream;
use keystrata_core::provider::Revision;
use keystrata_core::{Error, KeyPath};

pub(crate) use self::busy::Busy;
pub(crate) use self::records::{Contact, HandlerHealth, HealthRecords, ReportTask, SourceRecord};

/// The state of one source.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Status {
    /// The source holds what its store holds, and the store has confirmed that lately.
    Fresh,
    /// The source's store cannot be reached, or has not confirmed anything in time.
    Stale,
    /// The source's newest content was refused, so its last good content is served. For a handler, the last call
    /// failed.
    Rejected,
    /// The source was read from the offline cache, and its store has not answered since.
    Cached,
}

impl fmt::Display for Status {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Fresh => "fresh",
            Self::Stale => "stale",
            Self::Rejected => "rejected",
            Self::Cached => "cached",
        })
    }
}

/// The health of one source.
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct SourceHealth {
    /// The name of the source, without credentials.
    pub name: String,
    /// The state of the source.
    pub status: Status,
    /// The store's revision when the content being served was read.
    pub revision: Option<Revision>,
    /// When the source last answered.
    pub last_contact: Option<SystemTime>,
    /// Why the source is not fresh, or else the last failure that it recovered from.
    pub last_error: Option<Error>,
    /// The files being served from the source.
    pub files: Vec<PathBuf>,
}

impl fmt::Display for SourceHealth {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}: {}", self.status, self.name)?;
        if self.status == Status::Fresh {
            return Ok(());
        }
        match &self.last_error {
            Some(error) if error.source_name() == Some(&self.name) => {
                write!(out, "{}", &error.to_string()[self.name.len()..])
            }
            Some(error) => write!(out, ": {error}"),
            None => Ok(()),
        }
    }
}

/// The health of a whole configuration.
///
/// ```
/// use keystrata::source::Remote;
/// use keystrata::store::Store;
/// use keystrata_testkit::MemoryProvider;
///
/// let store = MemoryProvider::new();
/// store.set("app.yaml", "port: 80");
/// let source = Remote::new(Store::from_provider(store.clone()), "app.yaml");
/// let config = keystrata::Config::builder().add_source(source).load_blocking()?;
/// assert!(config.health().is_fresh());
///
/// store.set("app.yaml", "port: [");
/// assert!(config.reload_blocking().is_err());
/// assert_eq!(config.health().sources[0].status, keystrata::Status::Rejected);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug)]
#[non_exhaustive]
pub struct Health {
    /// Each source that was added, in that order. After them, each callback, handler or
    /// [resource](crate::Live::resource) that failed at its last change, as [rejected](Status::Rejected).
    pub sources: Vec<SourceHealth>,
    /// Static values that their sources have changed since the start.
    pub needs_restart: Vec<KeyPath>,
    /// Why the instance cannot [report](crate::ConfigBuilder::report), or hear of roll-outs. That
    /// makes no source less fresh.
    pub report_error: Option<Error>,
}

impl Health {
    /// Whether every source is [fresh](Status::Fresh), and every handler has applied what they gave.
    pub fn is_fresh(&self) -> bool {
        self.sources.iter().all(|source| source.status == Status::Fresh)
    }
}

impl fmt::Display for Health {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let restarts = self.needs_restart.iter().map(|path| format!("needs a restart: `{path}`"));
        let report = self.report_error.iter().map(|error| format!("not reporting: {error}"));
        out.write_str(
            &self.sources.iter().map(ToString::to_string).chain(restarts).chain(report).collect::<Vec<_>>().join("\n"),
        )
    }
}

/// A stream of [`Health`]: the current state, then one after each change of status. A slow reader
/// gets the newest state, not a backlog.
#[must_use = "a stream does nothing unless it is polled"]
pub struct HealthChanges(Pin<Box<dyn Stream<Item = Health> + Send>>);

impl HealthChanges {
    /// The next state, or `None` once the configuration is gone.
    pub async fn recv(&mut self) -> Option<Health> {
        futures_util::StreamExt::next(self).await
    }
}

impl Stream for HealthChanges {
    type Item = Health;

    fn poll_next(mut self: Pin<&mut Self>, context: &mut Context<'_>) -> Poll<Option<Health>> {
        self.0.as_mut().poll_next(context)
    }
}

impl fmt::Debug for HealthChanges {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("HealthChanges")
    }
}
