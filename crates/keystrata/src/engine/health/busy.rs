//! Counts the changes that are still being applied.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use tokio::sync::Notify;
use tokio::sync::futures::Notified;

/// The number of [`Busy`] marks that are held. Every update takes marks, so taking one needs no lock.
#[derive(Default)]
pub(crate) struct BusyCount {
    marks: AtomicUsize,
    fell_to_zero: Notify,
}

/// Marks a change as being applied. The fleet is not told of the change until this mark is dropped.
pub(crate) struct Busy(Arc<BusyCount>);

impl BusyCount {
    pub(super) fn mark(self: &Arc<Self>) -> Busy {
        self.marks.fetch_add(1, Ordering::SeqCst);
        Busy(self.clone())
    }

    pub(crate) fn is_zero(&self) -> bool {
        self.marks.load(Ordering::SeqCst) == 0
    }

    /// Completes when the count next falls to zero. A fall between this call and the first poll counts too.
    pub(crate) fn next_zero(&self) -> Notified<'_> {
        self.fell_to_zero.notified()
    }
}

impl Drop for Busy {
    fn drop(&mut self) {
        if self.0.marks.fetch_sub(1, Ordering::SeqCst) == 1 {
            self.0.fell_to_zero.notify_waiters();
        }
    }
}
