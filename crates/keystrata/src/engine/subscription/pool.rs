//! The threads on which callbacks run.
//!
//! A few threads serve any number of quick callbacks. A callback may block, so the pool grows by one
//! thread at a time while calls are left waiting, up to a limit. An idle thread ends.

use std::collections::VecDeque;
use std::sync::{Arc, Condvar, Mutex, MutexGuard, PoisonError};
use std::time::{Duration, Instant};

use keystrata_core::{Error, ErrorKind};
use keystrata_io::lock;

use crate::engine::health::HandlerHealth;
use crate::engine::writer::{Deferred, run_deferred};

/// This many threads start as soon as they are wanted.
const FEW_THREADS: usize = 4;
const MOST_THREADS: usize = 128;
/// Each thread beyond the first few starts only after calls have waited this long.
const GROWTH_PAUSE: Duration = Duration::from_millis(5);
/// Health reports a full pool in which no call has begun for this long.
const LONGEST_STALL: Duration = Duration::from_secs(5);
const LONGEST_IDLE: Duration = Duration::from_secs(10);

pub(crate) struct CallbackPool {
    state: Mutex<State>,
    has_work: Condvar,
    health: HandlerHealth,
}

#[derive(Default)]
struct State {
    queue: VecDeque<Deferred>,
    /// The threads that take calls, whether they are busy or idle.
    workers: usize,
    idle: usize,
    /// Whether a thread has been started and is not a worker yet.
    has_standby: bool,
    last_call: Option<Instant>,
    is_failing: bool,
    is_closed: bool,
}

impl CallbackPool {
    /// Makes a pool that reports to `health` when calls cannot get a thread.
    pub(crate) fn new(health: HandlerHealth) -> Self {
        Self { state: Mutex::default(), has_work: Condvar::new(), health }
    }

    pub(super) fn run(self: &Arc<Self>, call: Deferred) {
        let mut state = lock(&self.state);
        state.queue.push_back(call);
        if state.idle > 0 {
            self.has_work.notify_one();
        }
        self.grow(&mut state);
    }

    /// Lets each thread end as soon as no call is waiting.
    pub(crate) fn close(&self) {
        lock(&self.state).is_closed = true;
        self.has_work.notify_all();
    }

    /// Starts a standby thread if there are more calls than idle workers.
    fn grow(self: &Arc<Self>, state: &mut State) {
        if state.has_standby || state.queue.len() <= state.idle {
            return;
        }
        let pool = self.clone();
        match std::thread::Builder::new().name("keystrata-callback".into()).spawn(move || pool.stand_by()) {
            Ok(_) => state.has_standby = true,
            Err(error) => {
                let error = Error::new(ErrorKind::Io, format!("no thread could be started for a callback: {error}"));
                self.fail(state, error.with_remedy("it is tried again at the next change"));
            }
        }
    }

    fn fail(&self, state: &mut State, error: Error) {
        state.is_failing = true;
        self.health.report(Err(error));
    }

    /// Becomes a worker once that is called for, or ends if the others have emptied the queue.
    fn stand_by(self: Arc<Self>) {
        let mut state = lock(&self.state);
        while state.workers >= FEW_THREADS {
            drop(state);
            std::thread::sleep(GROWTH_PAUSE);
            state = lock(&self.state);
            if state.queue.is_empty() {
                state.has_standby = false;
                return;
            }
            if state.workers < MOST_THREADS {
                break;
            }
            if !state.is_failing && state.last_call.is_some_and(|begun| begun.elapsed() > LONGEST_STALL) {
                let error =
                    Error::new(ErrorKind::Limit, format!("all {MOST_THREADS} threads for callbacks are blocked"));
                self.fail(&mut state, error.with_remedy("hand work that waits for long to a thread of your own"));
            }
        }
        state.has_standby = false;
        state.workers += 1;
        drop(state);
        while let Some(call) = self.next_call() {
            run_deferred(call);
        }
    }

    /// Waits for a call. With `None`, this thread is no longer a worker.
    fn next_call(self: &Arc<Self>) -> Option<Deferred> {
        let mut state = self.wait_for_work();
        let Some(call) = state.queue.pop_front() else {
            state.workers -= 1;
            return None;
        };
        state.last_call = Some(Instant::now());
        if state.is_failing {
            state.is_failing = false;
            self.health.report(Ok(()));
        }
        self.grow(&mut state);
        Some(call)
    }

    fn wait_for_work(&self) -> MutexGuard<'_, State> {
        let mut state = lock(&self.state);
        state.idle += 1;
        let is_idle = |state: &mut State| state.queue.is_empty() && !state.is_closed;
        let waited = self.has_work.wait_timeout_while(state, LONGEST_IDLE, is_idle);
        let (mut state, _) = waited.unwrap_or_else(PoisonError::into_inner);
        state.idle -= 1;
        state
    }
}
