//! Tracks what the engine is in the middle of on this thread, so that user code which calls back gets an error where it
//! would otherwise wait for itself.

use std::cell::RefCell;

use keystrata_core::{Error, ErrorKind, Result};

use super::Engine;

/// Work during which the program's own code may run.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Work {
    /// The writer's lock is held, and validators, conversion hooks and the types of live values run.
    Writing,
    /// Validators, hooks and the types of live values judge a candidate, and the writer's lock is not held.
    TryingOut,
    /// The gate is held for an update that runs none of that code.
    Reserved,
    /// A source is read, and custom sources, finders and resolvers run.
    Reading,
}

thread_local!(static UNDER_WAY: RefCell<Vec<(usize, Work)>> = const { RefCell::new(Vec::new()) });

/// Marks work as under way on this thread until it is dropped.
pub(crate) struct Turn(std::marker::PhantomData<*const ()>);

impl Drop for Turn {
    fn drop(&mut self) {
        let _ = UNDER_WAY.try_with(|under_way| under_way.borrow_mut().pop());
    }
}

impl Engine {
    pub(super) fn begin(&self, work: Work) -> Turn {
        // During a thread's teardown there is no list left to record the work in.
        let _ = UNDER_WAY.try_with(|under_way| under_way.borrow_mut().push((std::ptr::from_ref(self).addr(), work)));
        Turn(std::marker::PhantomData)
    }

    pub(super) fn is_within(&self, work: Work) -> bool {
        UNDER_WAY
            .try_with(|under_way| under_way.borrow().contains(&(std::ptr::from_ref(self).addr(), work)))
            .unwrap_or(false)
    }

    pub(crate) fn check_free_to_write(&self) -> Result<()> {
        if self.is_within(Work::Writing) || self.is_within(Work::TryingOut) {
            let message = "a validator, hook or live value cannot change the configuration, or load a lazy source, while it judges an update";
            return Err(Error::new(ErrorKind::Usage, message)
                .with_remedy("read the snapshot that it is given, and make changes from `on_change`"));
        }
        Ok(())
    }

    pub(crate) fn check_free_to_reload(&self) -> Result<()> {
        if self.is_within(Work::Reading) {
            return Err(Error::new(ErrorKind::Usage, "a reload cannot start while this thread is reading a source")
                .with_remedy("reload from another thread, or from `on_change`"));
        }
        self.check_free_to_write()
    }
}
