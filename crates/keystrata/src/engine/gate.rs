//! Lets one writer in at a time. Unlike a plain lock, it lets the program's own calls give up.

use std::sync::{Condvar, Mutex, PoisonError};
use std::time::{Duration, Instant};

use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::lock;

/// A validator that takes this long may be waiting for the very call that waits for it.
const LONGEST_TURN: Duration = Duration::from_secs(10);

/// The kind of caller that wants to write.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Requester {
    /// A source has nobody to return an error to, and its content must not be lost.
    Source,
    Program,
}

#[derive(Default)]
pub(super) struct Gate {
    state: Mutex<State>,
    has_opened: Condvar,
}

#[derive(Default)]
struct State {
    held_since: Option<Instant>,
    waiting: usize,
}

pub(super) struct Permit<'a>(&'a Gate);

impl Gate {
    pub(super) fn enter(&self, requester: Requester) -> Result<Permit<'_>> {
        let arrived = Instant::now();
        let mut state = lock(&self.state);
        while let Some(since) = state.held_since {
            let left = LONGEST_TURN.saturating_sub(since.max(arrived).elapsed());
            if left.is_zero() && requester == Requester::Program {
                let message = format!("a validator, hook or live value has held up an update for {LONGEST_TURN:?}");
                return Err(Error::new(ErrorKind::Usage, message)
                    .with_remedy("do not let it wait for a thread that changes the configuration"));
            }
            let pause = if left.is_zero() { LONGEST_TURN } else { left };
            state.waiting += 1;
            state = self.has_opened.wait_timeout(state, pause).unwrap_or_else(PoisonError::into_inner).0;
            state.waiting -= 1;
        }
        state.held_since = Some(Instant::now());
        Ok(Permit(self))
    }

    /// Enters only if nobody is inside or waiting.
    pub(super) fn try_enter(&self) -> Option<Permit<'_>> {
        let mut state = lock(&self.state);
        if state.held_since.is_some() || state.waiting > 0 {
            return None;
        }
        state.held_since = Some(Instant::now());
        Some(Permit(self))
    }
}

impl Drop for Permit<'_> {
    fn drop(&mut self) {
        let mut state = lock(&self.0.state);
        state.held_since = None;
        // Notifying is a system call, which every subscriber would wait behind.
        if state.waiting > 0 {
            self.0.has_opened.notify_one();
        }
    }
}
