//! Lets one writer in at a time. Unlike a plain lock, it lets the program's own calls give up.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::lock;

/// A validator that takes this long may be waiting for the very call that waits for it.
const LONGEST_TURN: Duration = Duration::from_secs(10);

/// Who wants to write.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Entrant {
    /// It has nobody to return an error to, and its content must not be lost.
    Source,
    Program,
}

#[derive(Default)]
pub(super) struct Gate {
    held_since: Mutex<Option<Instant>>,
    has_opened: Condvar,
}

pub(super) struct Passage<'a>(&'a Gate);

impl Gate {
    pub(super) fn enter(&self, entrant: Entrant) -> Result<Passage<'_>> {
        let (arrived, mut held_since) = (Instant::now(), lock(&self.held_since));
        while let Some(since) = *held_since {
            let left = LONGEST_TURN.saturating_sub(since.max(arrived).elapsed());
            if left.is_zero() && entrant == Entrant::Program {
                let message = format!("a validator, hook or live value has held up an update for {LONGEST_TURN:?}");
                return Err(Error::new(ErrorKind::Usage, message)
                    .with_remedy("do not let it wait for a thread that changes the configuration"));
            }
            let pause = if left.is_zero() { LONGEST_TURN } else { left };
            held_since = self.has_opened.wait_timeout(held_since, pause).unwrap_or_else(PoisonError::into_inner).0;
        }
        *held_since = Some(Instant::now());
        Ok(Passage(self))
    }
}

impl Drop for Passage<'_> {
    fn drop(&mut self) {
        *lock(&self.0.held_since) = None;
        self.0.has_opened.notify_one();
    }
}
