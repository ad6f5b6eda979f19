//! Follows a key or tree through breaks. It opens a watch or polls, notices silence, and opens again
//! after a pause. Every opening lists everything again, so no revision is trusted across a break.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::StreamExt;
use keystrata_core::provider::{Query, RemoteProvider, WatchEvent, WatchStream};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::retry::Backoff;
use keystrata_io::unreachable;
use tokio::time::{Instant, sleep_until, timeout_at};

use super::within;

/// Some servers have lost events without a sign, so even a healthy watch starts over this often.
const RELIST: Duration = Duration::from_secs(600);
pub(crate) const FIRST_PAUSE: Duration = Duration::from_millis(50);
/// A poll comes early by up to this share of its interval.
pub(crate) const POLL_JITTER: f64 = 0.1;

fn jittered(length: Duration, spread: f64) -> Duration {
    length.mul_f64(1.0 - spread * fastrand::f64())
}

/// What to follow, and how long to wait for it.
#[derive(Clone)]
pub(crate) struct WatchTarget {
    pub(crate) provider: Arc<dyn RemoteProvider>,
    pub(crate) query: Query,
    /// The deadline of one request.
    pub(crate) timeout: Duration,
    /// The interval at which the store is read, or `None` for the store's own watch.
    pub(crate) poll: Option<Duration>,
    /// The share of a heartbeat by which an event may be late, on top of the time that a request takes.
    pub(crate) tolerance: f64,
}

impl WatchTarget {
    fn longest_opening(&self) -> Duration {
        self.timeout + self.query.heartbeat.mul_f64(self.tolerance)
    }

    /// The longest gap between two events that is not yet a failure.
    fn longest_silence(&self) -> Duration {
        match self.poll {
            Some(interval) => interval + self.timeout,
            None => self.query.heartbeat.mul_f64(1.0 + self.tolerance) + self.timeout.mul_f64(0.6),
        }
    }

    fn events(self) -> WatchStream<'static> {
        let events = async_stream::try_stream! {
            match (self.poll, self.provider.watcher()) {
                (None, Some(watcher)) => {
                    for await event in watcher.watch(self.query.clone()) {
                        yield event?;
                    }
                }
                (interval, _) => {
                    let mut known = None;
                    loop {
                        let listing = within(self.timeout, self.provider.fetch(&self.query)).await?;
                        listing.check_current()?;
                        let is_changed = known.as_deref() != Some(listing.entries());
                        known = Some(listing.entries().to_vec());
                        let next = Instant::now() + jittered(interval.unwrap_or(self.query.heartbeat), POLL_JITTER);
                        yield if is_changed { WatchEvent::Listing(listing) } else { WatchEvent::Alive };
                        sleep_until(next).await;
                    }
                }
            }
        };
        Box::pin(
            AssertUnwindSafe(events).catch_unwind().map(|event| event.unwrap_or_else(|_| Err(provider_panicked()))),
        )
    }
}

pub(crate) fn provider_panicked() -> Error {
    Error::new(ErrorKind::Store, "the provider panicked")
}

/// How an event came.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Arrival {
    /// The event is the listing that a watch opens with, so its changes may be of any age.
    Opening,
    /// The event came as it happened.
    Live,
}

/// An event of a watch, or the watch's end.
pub(crate) enum WatchUpdate {
    Event(Arrival, WatchEvent),
    Closed(Closing),
}

/// Why a watch has ended. Another is opened after a pause.
pub(crate) enum Closing {
    /// It is time to list everything again.
    Routine,
    /// An open watch broke. One break is common, as at an election.
    Interrupted(Error),
    /// No watch could be opened, which is an outage.
    Failed(Error),
}

impl Closing {
    pub(crate) fn in_source(self, name: &str) -> Self {
        match self {
            Self::Routine => Self::Routine,
            Self::Interrupted(error) => Self::Interrupted(error.in_source(name)),
            Self::Failed(error) => Self::Failed(error.in_source(name)),
        }
    }
}

struct Watch {
    events: WatchStream<'static>,
    /// When the watch's first listing came.
    opened_at: Option<Instant>,
    /// The time that the next event has to come in.
    patience: Duration,
    /// When the next event is overdue. It is set once the reader asks, since a busy reader is not the store's fault.
    deadline: Option<Instant>,
    relist_at: Instant,
}

pub(crate) struct ResumingWatch {
    target: WatchTarget,
    backoff: Backoff,
    /// A watch that lasts this long counts as healthy, so the pauses start from the shortest again.
    longest_pause: Duration,
    watch: Option<Watch>,
    reopen_at: Option<Instant>,
}

impl ResumingWatch {
    /// Makes a watch. The store is not asked before the first [`next`](Self::next).
    pub(crate) fn new(target: WatchTarget, longest_pause: Duration) -> Self {
        Self { target, backoff: Backoff::new(FIRST_PAUSE, longest_pause), longest_pause, watch: None, reopen_at: None }
    }

    /// Has the next watch follow another target.
    pub(crate) fn set_target(&mut self, target: WatchTarget) {
        self.target = target;
    }

    /// Waits out the pause that follows a closing.
    pub(crate) async fn pause(&mut self) {
        if let Some(reopen_at) = self.reopen_at {
            sleep_until(reopen_at).await;
            self.reopen_at = None;
        }
    }

    /// The next event or closing. It opens a watch if there is none. Cancelling it loses nothing.
    pub(crate) async fn next(&mut self) -> WatchUpdate {
        self.pause().await;
        let target = &self.target;
        let watch = self.watch.get_or_insert_with(|| Watch {
            events: target.clone().events(),
            opened_at: None,
            patience: target.longest_opening(),
            deadline: None,
            relist_at: Instant::now() + jittered(RELIST.max(target.longest_silence() * 4), 0.5),
        });
        let is_open = watch.opened_at.is_some();
        if is_open && Instant::now() >= watch.relist_at {
            return WatchUpdate::Closed(self.close(Ok(())));
        }
        let deadline = *watch.deadline.get_or_insert_with(|| Instant::now() + watch.patience);
        let outcome = match timeout_at(deadline, watch.events.next()).await {
            Ok(Some(Ok(event))) if is_open || matches!(event, WatchEvent::Listing(_)) => {
                watch.opened_at.get_or_insert_with(Instant::now);
                watch.patience = target.longest_silence();
                watch.deadline = None;
                return WatchUpdate::Event(if is_open { Arrival::Live } else { Arrival::Opening }, event);
            }
            Ok(Some(Err(error))) => Err(error),
            Ok(None) if is_open => Ok(()),
            Ok(_) => Err(Error::new(ErrorKind::Store, "the provider's watch did not open with a listing")),
            Err(_) => Err(unreachable(format!("no answer within {:?}", watch.patience))),
        };
        WatchUpdate::Closed(self.close(outcome))
    }

    /// Ends the watch, if there is one, and starts the pause before the next.
    pub(crate) fn close(&mut self, outcome: Result<()>) -> Closing {
        let opened_at = self.watch.take().and_then(|watch| watch.opened_at);
        if opened_at.is_some_and(|opened| opened.elapsed() >= self.longest_pause) {
            self.backoff.reset();
        }
        self.reopen_at = Some(Instant::now() + self.backoff.next_pause());
        match outcome {
            Ok(()) => Closing::Routine,
            Err(error) if opened_at.is_some() && error.kind() != ErrorKind::Limit => Closing::Interrupted(error),
            Err(error) => Closing::Failed(error),
        }
    }
}
