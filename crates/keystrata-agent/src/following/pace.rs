//! When to act on changes.

use std::time::Duration;

use tokio::time::Instant;

/// This is longer than any process lives, and short enough to add to a time.
const FOR_EVER: Duration = Duration::from_secs(100 * 365 * 86_400);
/// Changes that never pause are acted on after ten debounces, or after this if it is longer.
const LONGEST_BURST: Duration = Duration::from_secs(30);

/// Changes that have not been acted on yet.
pub(super) struct Burst {
    debounce: Duration,
    splay: Duration,
    first: Instant,
    last: Instant,
}

impl Burst {
    pub(super) fn start(debounce: Duration, splay: Duration, now: Instant) -> Self {
        let debounce = debounce.min(FOR_EVER);
        let splay = splay.min(FOR_EVER).mul_f64(fastrand::f64());
        Self { debounce, splay, first: now, last: now }
    }

    /// A change that comes during the splay is taken along, and delays nothing.
    pub(super) fn add_change(&mut self, now: Instant) {
        if now < self.last + self.debounce {
            self.last = now;
        }
    }

    pub(super) fn due(&self) -> Instant {
        (self.last + self.debounce).min(self.first + LONGEST_BURST.max(self.debounce * 10)) + self.splay
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const SECOND: Duration = Duration::from_secs(1);

    #[test]
    fn a_burst_ends_at_a_pause() {
        let start = Instant::now();
        let mut burst = Burst::start(SECOND * 2, Duration::ZERO, start);
        burst.add_change(start + SECOND);
        assert_eq!(burst.due(), start + SECOND * 3);
    }

    #[test]
    fn a_burst_without_a_pause_ends_at_its_limit() {
        let start = Instant::now();
        let mut burst = Burst::start(SECOND * 2, Duration::ZERO, start);
        for seconds in 1..100 {
            burst.add_change(start + SECOND * seconds);
        }
        assert_eq!(burst.due(), start + LONGEST_BURST);
    }

    #[test]
    fn a_splay_covers_its_span() {
        fastrand::seed(1);
        let start = Instant::now();
        let mut tenths = std::collections::BTreeSet::new();
        for _ in 0..200 {
            let burst = Burst::start(Duration::ZERO, SECOND * 10, start);
            tenths.insert((burst.due() - start).as_secs());
        }
        assert!(tenths.into_iter().eq(0..10));
    }

    #[test]
    fn later_changes_do_not_extend_a_splay() {
        fastrand::seed(1);
        let start = Instant::now();
        for _ in 0..200 {
            let mut burst = Burst::start(Duration::ZERO, SECOND * 10, start);
            let due = burst.due();
            burst.add_change(start + SECOND);
            assert_eq!(burst.due(), due);
        }
    }

    #[test]
    fn the_longest_durations_do_not_overflow() {
        let start = Instant::now();
        assert!(Burst::start(Duration::MAX, Duration::MAX, start).due() > start);
    }
}
