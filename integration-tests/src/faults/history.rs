//! What was written, and what the watchers made of it.

use std::collections::HashMap;
use std::time::{Duration, Instant};

use keystrata::Snapshot;

/// Every number that was sent to the store, and each promise that a watcher broke.
#[derive(Debug, Default)]
pub struct History {
    last_sent: u64,
    /// When the store acknowledged each number, by path, oldest first.
    acknowledged: HashMap<&'static str, Vec<(u64, Instant)>>,
    /// How many snapshots the watchers were given.
    pub snapshots: usize,
    /// How often a watcher was found to say that it is fresh.
    pub claims: usize,
    /// The furthest that a watcher was behind while it said that it was fresh, for each bound.
    pub furthest_behind: HashMap<Duration, Duration>,
    /// Each snapshot that was torn or that nobody wrote, and each false claim.
    pub violations: Vec<String>,
}

impl History {
    /// The number to write next. A write that fails may still land.
    pub fn next_number(&mut self) -> u64 {
        self.last_sent += 1;
        self.last_sent
    }

    /// Notes that the store has held `number` at `path` since `time`.
    pub fn acknowledged(&mut self, path: &'static str, number: u64, time: Instant) {
        self.acknowledged.entry(path).or_default().push((number, time));
    }

    /// The store has lost its data, so nobody can be behind what it held.
    pub fn forget_acknowledged(&mut self) {
        self.acknowledged.clear();
    }

    /// Checks one snapshot, in which `a` and `b` must be one number that was written.
    pub fn saw(&mut self, snapshot: &Snapshot) {
        self.snapshots += 1;
        match (snapshot.get::<u64>("a"), snapshot.get::<u64>("b")) {
            (Ok(a), Ok(b)) if a == b && (1..=self.last_sent).contains(&a) => {}
            _ => self.violations.push(format!("{snapshot:?}")),
        }
    }

    /// Checks that a watcher which was fresh at `time`, with `number`, lacked nothing older than `bound`.
    pub fn said_fresh(&mut self, path: &str, number: u64, bound: Duration, time: Instant) {
        self.claims += 1;
        let writes = self.acknowledged.get(path).map_or(&[][..], Vec::as_slice);
        let Some((missing, since)) = writes.get(writes.partition_point(|(written, _)| *written <= number)) else {
            return;
        };
        let behind = time.saturating_duration_since(*since);
        let furthest = self.furthest_behind.entry(bound).or_default();
        *furthest = behind.max(*furthest);
        if behind > bound {
            self.violations.push(format!("{path} was fresh with {number}, {behind:?} after {missing} was stored"));
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn a_torn_or_invented_snapshot_is_found() {
        let mut history = History::default();
        assert_eq!([history.next_number(), history.next_number()], [1, 2]);
        for text in ["{a: 1, b: 1}", "{a: 1, b: 2}", "{a: 3, b: 3}", "a: 1"] {
            history.saw(&crate::yaml(&[text]).snapshot());
        }
        assert_eq!(history.violations.len(), 3);
    }

    #[test]
    fn a_claim_is_judged_by_the_oldest_write_that_it_lacks() {
        let mut history = History::default();
        let start = Instant::now();
        let at = |seconds| start + Duration::from_secs(seconds);
        (1..=3).for_each(|number| history.acknowledged("path", number, at(number)));
        for (number, seconds, violations) in [(3, 100, 0), (1, 5, 0), (2, 6, 0), (1, 6, 1)] {
            history.said_fresh("path", number, Duration::from_secs(3), at(seconds));
            assert_eq!(history.violations.len(), violations);
        }
    }
}
