//! The one policy for trying again: pauses that grow to a cap, with jitter, so that clients which
//! failed together do not return together.

use std::time::Duration;

use backon::{BackoffBuilder, ExponentialBackoff, ExponentialBuilder};

/// An endless series of pauses. Jitter may double each one.
#[derive(Debug)]
pub struct Backoff {
    first: Duration,
    longest: Duration,
    pauses: ExponentialBackoff,
}

impl Backoff {
    /// Pauses that double from `first` up to `longest`.
    pub fn new(first: Duration, longest: Duration) -> Self {
        let builder = ExponentialBuilder::new().with_min_delay(first.min(longest)).with_max_delay(longest);
        Self { first, longest, pauses: builder.with_jitter().without_max_times().build() }
    }

    /// How long to wait before the next try.
    pub fn next_pause(&mut self) -> Duration {
        self.pauses.next().unwrap_or(self.longest)
    }

    /// Waits for the next pause to pass.
    pub async fn wait(&mut self) {
        tokio::time::sleep(self.next_pause()).await;
    }

    /// Starts again from the first pause, after a healthy period.
    pub fn reset(&mut self) {
        *self = Self::new(self.first, self.longest);
    }
}

/// The tries at a change that another writer may get in the way of.
#[derive(Debug)]
pub struct Attempts {
    made: usize,
    backoff: Backoff,
}

impl Default for Attempts {
    fn default() -> Self {
        Self { made: 0, backoff: Backoff::new(Duration::from_millis(1), Duration::from_millis(25)) }
    }
}

impl Attempts {
    const MOST: usize = 25;

    /// Returns whether another try may be made. Each but the first comes after a pause.
    pub async fn next(&mut self) -> bool {
        if self.is_last() {
            return false;
        }
        if self.made > 0 {
            self.backoff.wait().await;
        }
        self.made += 1;
        true
    }

    /// Whether the try that is under way is the last.
    pub fn is_last(&self) -> bool {
        self.made == Self::MOST
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    const FIRST: Duration = Duration::from_millis(100);
    const LONGEST: Duration = Duration::from_secs(1);

    #[test]
    fn pauses_grow_to_the_cap_and_differ() {
        let mut backoff = Backoff::new(FIRST, LONGEST);
        let pauses: Vec<Duration> = (0..50).map(|_| backoff.next_pause()).collect();
        assert!((FIRST..=FIRST * 2).contains(&pauses[0]));
        assert!(pauses[10..].iter().all(|pause| (LONGEST..=LONGEST * 2).contains(pause)));
        assert!(pauses[11..].iter().any(|pause| *pause != pauses[10]));
    }

    #[test]
    fn a_reset_starts_from_the_first_pause() {
        let mut backoff = Backoff::new(FIRST, LONGEST);
        for _ in 0..10 {
            backoff.next_pause();
        }
        backoff.reset();
        assert!(backoff.next_pause() <= FIRST * 2);
    }

    #[tokio::test(start_paused = true)]
    async fn attempts_end() {
        let mut attempts = Attempts::default();
        let mut made = 0;
        while attempts.next().await {
            made += 1;
            assert_eq!(attempts.is_last(), made == Attempts::MOST);
        }
        assert_eq!(made, Attempts::MOST);
    }
}
