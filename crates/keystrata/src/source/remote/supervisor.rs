//! Keeps one remote source following its store: opens a watch or polls, notices silence, and
//! reopens with backoff. Every reopening lists everything again, so no revision is ever trusted
//! across a break.

use std::sync::Arc;
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use keystrata_core::provider::{WatchEvent, WatchStream};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::generator::try_generate;
use keystrata_io::watch::{FileWatch, Interest};
use keystrata_io::{blocking, unreachable};
use tokio::time::{Instant, sleep, sleep_until, timeout};

use super::member::Member;
use super::reading::{MemberId, Overtaken, Reading, RemoteSource, Unless};
use crate::engine::Sink;
use crate::source::FILE_HEARTBEAT;

/// Some servers have lost events without a sign, so even a healthy watch starts over this often.
const RELIST: Duration = Duration::from_secs(600);
const POLL_JITTER: f64 = 0.1;

fn jittered(length: Duration, spread: f64) -> Duration {
    length.mul_f64(1.0 - spread * fastrand::f64())
}

/// Dates each event by the earliest that it can have left the store, so that one which was held up
/// on the way does not pass for news.
struct Dating {
    /// Events that were held up arrive together, so they are all dated from before the gap.
    burst: Duration,
    /// The least time from one answer to the next request.
    pause: Duration,
    earlier: Instant,
    later: Option<Instant>,
}

impl Dating {
    fn new(member: &Member, heartbeat: Duration) -> Self {
        let (burst, pause) = match member.poll_interval(heartbeat) {
            Some(interval) => (Duration::ZERO, interval.mul_f64(1.0 - POLL_JITTER)),
            None => (heartbeat / 2, Duration::ZERO),
        };
        Self { burst, pause, earlier: Instant::now(), later: None }
    }

    fn date_arrival(&mut self) -> Instant {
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
        let mut pauses = self.timing.backoff();
        let mut has_broken = false;
        loop {
            let mut opened_at = None;
            let attempt =
                std::panic::AssertUnwindSafe(self.follow_once(sink, has_broken, &mut opened_at)).catch_unwind().await;
            has_broken = !matches!(attempt, Ok(Ok(())));
            match attempt.unwrap_or_else(|_| Err(Error::new(ErrorKind::Store, "the provider panicked"))) {
                Ok(()) => tracing::debug!(source = &*self.name, "listing again"),
                // One break is routine, as at an election. It is an outage once reopening fails.
                Err(error) if opened_at.is_some() && error.kind() != ErrorKind::Limit => {
                    sink.interrupted(error.in_source(&self.name))
                }
                Err(error) => self.report_failure(sink, error),
            }
            if opened_at.is_some_and(|opened: Instant| opened.elapsed() >= self.timing.max_backoff) {
                pauses = self.timing.backoff();
            }
            sleep(pauses.next().unwrap_or(self.timing.max_backoff)).await;
        }
    }

    /// Follows one member until there is reason to start over.
    async fn follow_once(
        self: &Arc<Self>,
        sink: &Sink,
        has_broken: bool,
        opened_at: &mut Option<Instant>,
    ) -> Result<()> {
        let mut epoch = self.epoch.subscribe();
        let is_group = self.members.len() > 1;
        let followed = if is_group { self.elect_current(self.members.len()).await?.member } else { MemberId(0) };
        let member = self.member(followed);
        let (mut events, silence) = self.open(member);
        let mut patience = member.timeout;
        let mut dating = Dating::new(member, self.timing.heartbeat);
        let mut start_over = std::pin::pin!(async {
            tokio::select! {
                () = sleep(jittered(RELIST.max(silence * 4), 0.5)) => {}
                () = self.better_member(followed), if is_group => {}
            }
        });
        let opening_epoch = *epoch.borrow_and_update();
        loop {
            let event = tokio::select! {
                biased;
                () = &mut start_over => return Ok(()),
                _ = epoch.changed() => return Ok(()),
                event = timeout(patience, events.next()) => event.map_err(|_| unreachable(format!("no answer within {patience:?}"))),
            };
            let event = match event.and_then(Option::transpose).map_err(|error| error.in_source(&member.name))? {
                Some(event @ WatchEvent::Listing(_)) => event,
                Some(event) if opened_at.is_some() => event,
                None if opened_at.is_some() => return Ok(()),
                _ => return Err(Error::new(ErrorKind::Store, "the provider's watch did not open with a listing")),
            };
            if has_broken && opened_at.is_none() {
                self.position.send_modify(|position| position.recoveries += 1);
            }
            opened_at.get_or_insert_with(Instant::now);
            patience = silence;
            let sink = &sink.as_of(dating.date_arrival());
            if event == WatchEvent::Alive {
                sink.contacted();
                continue;
            }

            // A member that has lost its key gives way to the next, if that has one.
            if is_group
                && self.would_be_empty(event.clone()).await?
                && self.elect_current(self.members.len()).await?.member != followed
            {
                return Ok(());
            }
            match self
                .apply(sink, Reading::Event { member: followed, event }, Some(Unless::Reloaded(opening_epoch)))
                .await
            {
                Ok(outcome) => outcome.unwrap_or_else(|error| tracing::debug!(%error, "an update was rejected")),
                Err(Overtaken) => return Ok(()),
            }
        }
    }

    /// The member's events, and the longest gap between two that is not yet a failure.
    fn open<'a>(&self, member: &'a Member) -> (WatchStream<'a>, Duration) {
        if let (None, Some(watcher)) = (member.poll, member.provider.watcher()) {
            return (watcher.watch(member.query.clone()), member.query.heartbeat + member.timeout.mul_f64(0.6));
        }
        let interval = member.poll.unwrap_or(self.timing.heartbeat);
        let polling = try_generate(move |mut output| async move {
            let mut known = None;
            loop {
                let listing = member.fetch().await?;
                listing.check_current()?;
                let is_news = known.as_deref() != Some(listing.entries());
                known = Some(listing.entries().to_vec());
                let next = Instant::now() + jittered(interval, POLL_JITTER);
                output.give(Ok(if is_news { WatchEvent::Listing(listing) } else { WatchEvent::Alive })).await;
                sleep_until(next).await;
            }
        });
        (Box::pin(polling), interval + member.timeout)
    }

    /// Resolves when a member other than `followed` should be followed.
    async fn better_member(&self, followed: MemberId) {
        loop {
            sleep(self.timing.heartbeat).await;
            let rivals = if self.is_vacant() { self.members.len() } else { followed.0 };
            if self.elect_current(rivals).await.is_ok_and(|winner| winner.member != followed && !winner.is_empty()) {
                return;
            }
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
            if let Ok(Err(error)) = self.apply(sink, Reading::KeysChanged, None).await {
                tracing::debug!(%error, "a source is rejected with the current keys");
            }
            while watch.wait(FILE_HEARTBEAT).await.is_none() {}
        }
    }
}
