//! Keeps one remote source current: it chooses the member to follow, applies the events of its watch, and reports each
//! break to health.

use std::panic::AssertUnwindSafe;
use std::sync::Arc;
use std::time::Duration;

use futures_util::FutureExt;
use keystrata_core::Result;
use keystrata_core::provider::WatchEvent;
use keystrata_io::blocking;
use keystrata_io::watch::{FileWatch, Interest};
use tokio::time::{Instant, sleep};

use super::member::Member;
use super::reading::{DiscardIf, MemberId, Overtaken, RemoteSource, ReplicaUpdate};
use crate::engine::Sink;
use crate::source::FILE_HEARTBEAT;
use crate::store::follow::{Arrival, Closing, POLL_JITTER, ResumingWatch, WatchUpdate, provider_panicked};

/// Dates each event by the earliest time at which it can have left the store, so that one which was held up on the way
/// does not pass for recent.
struct EventClock {
    /// Events that were held up arrive together, so they are all dated from before the gap.
    burst: Duration,
    /// The least time from one answer to the next request.
    pause: Duration,
    earlier: Instant,
    later: Option<Instant>,
}

impl EventClock {
    fn new(member: &Member, heartbeat: Duration) -> Self {
        let (burst, pause) = match member.poll_interval(heartbeat) {
            Some(interval) => (Duration::ZERO, interval.mul_f64(1.0 - POLL_JITTER)),
            None => (heartbeat / 2, Duration::ZERO),
        };
        Self { burst, pause, earlier: Instant::now(), later: None }
    }

    fn stamp_arrival(&mut self) -> Instant {
        let now = Instant::now();
        let later = *self.later.get_or_insert(now);
        if now > later && now - later >= self.burst {
            self.earlier = (later + self.pause).min(now);
            self.later = Some(now);
        }
        self.earlier
    }
}

impl RemoteSource {
    pub(crate) async fn supervise(self: Arc<Self>, sink: Sink) {
        tokio::join!(self.follow_store(&sink), self.follow_keys(&sink));
    }

    async fn follow_store(self: &Arc<Self>, sink: &Sink) {
        let first = self.member(MemberId::default());
        let mut watch = ResumingWatch::new(first.target(self.timing.heartbeat), self.timing.max_backoff);
        let mut has_broken = false;
        loop {
            watch.pause().await;
            let attempt = AssertUnwindSafe(self.follow_member(&mut watch, sink, has_broken)).catch_unwind().await;
            let closing = match attempt {
                Ok(Ok(closing)) => closing,
                Ok(Err(error)) => watch.close(Err(error)),
                Err(_) => watch.close(Err(provider_panicked())),
            };
            has_broken = !matches!(closing, Closing::Routine);
            match closing {
                Closing::Routine => tracing::debug!(source = &*self.name, "listing again"),
                Closing::Interrupted(error) => sink.interrupted(error.in_source(&self.name)),
                Closing::Failed(error) => self.report_failure(sink, error),
            }
        }
    }

    /// Follows one member until there is reason to start over. After an error the watch is still to be closed.
    async fn follow_member(
        self: &Arc<Self>,
        watch: &mut ResumingWatch,
        sink: &Sink,
        has_broken: bool,
    ) -> Result<Closing> {
        let mut epoch = self.epoch.subscribe();
        let is_group = self.members.len() > 1;
        let followed = if is_group { self.elect_current(self.members.len()).await?.member } else { MemberId(0) };
        let member = self.member(followed);
        watch.set_target(member.target(self.timing.heartbeat));
        let mut clock = EventClock::new(member, self.timing.heartbeat);
        let mut better_member = std::pin::pin!(self.better_member(followed));
        let opening_epoch = *epoch.borrow_and_update();
        loop {
            let update = tokio::select! {
                biased;
                () = &mut better_member, if is_group => break,
                _ = epoch.changed() => break,
                update = watch.next() => update,
            };
            let (arrival, event) = match update {
                WatchUpdate::Event(arrival, event) => (arrival, event),
                WatchUpdate::Closed(closing) => return Ok(closing.in_source(&member.name)),
            };
            if has_broken && arrival == Arrival::Opening {
                self.position.send_modify(|position| position.recoveries += 1);
            }
            let sink = &sink.as_of(clock.stamp_arrival());
            if event == WatchEvent::Alive {
                if self.awaits_server() {
                    self.try_keys_again(sink).await;
                }
                sink.contacted();
                continue;
            }

            // A member that has lost its key gives way to the next, if that has one.
            if is_group
                && self.would_be_empty(event.clone()).await?
                && self.elect_current(self.members.len()).await?.member != followed
            {
                break;
            }
            let update = ReplicaUpdate::Event { member: followed, event };
            match self.apply(sink, update, Some(DiscardIf::Reloaded(opening_epoch))).await {
                Ok(Ok(())) => {}
                Ok(Err(error)) => tracing::debug!(%error, "an update was rejected"),
                Err(Overtaken) => break,
            }
        }
        Ok(watch.close(Ok(())))
    }

    /// Resolves when a member other than `followed` should be followed.
    async fn better_member(&self, followed: MemberId) {
        loop {
            sleep(self.timing.heartbeat).await;
            let count = if self.is_vacant() { self.members.len() } else { followed.0 };
            if self.elect_current(count).await.is_ok_and(|winner| winner.member != followed && !winner.is_empty()) {
                return;
            }
        }
    }

    async fn try_keys_again(self: &Arc<Self>, sink: &Sink) {
        if let Ok(Err(error)) = self.apply(sink, ReplicaUpdate::KeysChanged, None).await {
            tracing::debug!(%error, "a source is rejected with the current keys");
        }
    }

    /// Decrypts and verifies again when a keyring changes, so that a new key opens what was
    /// refused and a revoked signer is noticed.
    async fn follow_keys(self: &Arc<Self>, sink: &Sink) {
        let files: Vec<Interest> =
            self.members.iter().flat_map(|member| member.decoder.key_files()).map(Interest::File).collect();
        if files.is_empty() {
            return;
        }
        let mut watch = FileWatch::default();
        loop {
            let files = files.clone();
            let arm = move || {
                watch.follow(&files);
                Ok(watch)
            };
            let Ok(armed) = blocking(arm).await else { return };
            watch = armed;
            self.try_keys_again(sink).await;
            while watch.wait(FILE_HEARTBEAT).await.is_none() {}
        }
    }
}
