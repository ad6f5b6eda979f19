//! Counts the basic steps of the work, so that tests can measure its cost without a clock.

#[cfg(feature = "_count-steps")]
thread_local!(static TAKEN: std::cell::Cell<u64> = const { std::cell::Cell::new(0) });

/// Counts one look at a key, a path or a listener. Outside tests it compiles to nothing.
#[inline(always)]
pub fn step() {
    #[cfg(feature = "_count-steps")]
    TAKEN.set(TAKEN.get() + 1);
}

/// The steps that this thread has taken.
#[cfg(feature = "_count-steps")]
pub fn steps_taken() -> u64 {
    TAKEN.get()
}
