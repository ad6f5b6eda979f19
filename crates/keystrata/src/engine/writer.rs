//! What only the one writer may touch, and the lock on it.

use std::ops::{Deref, DerefMut};
use std::sync::MutexGuard;

use keystrata_core::internal::AliasUse;
use keystrata_core::{Result, Snapshot};
use keystrata_io::lock;

use super::gate::{Permit, Requester};
use super::turn::{Turn, Work};
use super::{Engine, SourceState};
use crate::executor::guarded;

/// Something that runs the program's own code: dropping a value, or waking a task.
pub(crate) type Deferred = Box<dyn FnOnce() + Send>;

pub(super) struct Writer {
    pub(super) sources: Vec<SourceState>,
    /// Deprecated keys that have been warned about, and where they were used.
    pub(super) warned: Vec<String>,
    /// The work to run once the lock is released.
    pub(super) deferred: Vec<Deferred>,
}

impl Writer {
    pub(super) fn warn_of_aliases(&mut self, snapshot: &Snapshot) {
        for AliasUse { alias, origin } in snapshot.aliases_used() {
            let place = match origin.place() {
                keystrata_core::Place::Store { key, .. } => key.clone(),
                place => place.to_string(),
            };
            let usage = format!("{} {place}", alias.old);
            if !self.warned.contains(&usage) {
                tracing::warn!("`{}` in {origin} is deprecated; use `{}`", alias.old, alias.new);
                self.warned.push(usage);
            }
        }
    }
}

/// A hold on the writer's lock. The fields are dropped in order, so the deferred work runs last.
pub(super) struct Writing<'a> {
    writer: MutexGuard<'a, Writer>,
    /// This is `None` within a reservation, which holds the permit.
    _permit: Option<Permit<'a>>,
    _turn: Turn,
    deferred: DeferredWork,
}

struct DeferredWork(Vec<Deferred>);

/// Keeps other writers out, so that an update on this thread waits for none.
pub(crate) struct Reservation<'a> {
    _turn: Turn,
    _permit: Permit<'a>,
}

impl Engine {
    /// Reserves the writer, but only if an update would then wait for nothing: no other writer, none of the
    /// program's own code, and no disk.
    pub(super) fn try_reserve(&self) -> Option<Reservation<'_>> {
        if self.policy.runs_programs_code() || self.caches.iter().any(|cache| cache.holds_updates_back()) {
            return None;
        }
        let permit = self.gate.try_enter()?;
        // A live value is registered under the gate, so none can appear from here on.
        if !self.lives.is_empty() {
            return None;
        }
        Some(Reservation { _turn: self.begin(Work::Reserved), _permit: permit })
    }

    pub(super) fn write(&self, requester: Requester) -> Result<Writing<'_>> {
        self.check_free_to_write()?;
        self.lock_writer(requester)
    }

    /// Takes the lock, which this thread must not hold already.
    pub(super) fn lock_writer(&self, requester: Requester) -> Result<Writing<'_>> {
        let _permit = if self.is_within(Work::Reserved) { None } else { Some(self.gate.enter(requester)?) };
        let _turn = self.begin(Work::Writing);
        Ok(Writing { writer: lock(&self.writer), _permit, _turn, deferred: DeferredWork(Vec::new()) })
    }

    /// Waits until the lock is free, or gives up. A call of the program's does this before it has sources offer their
    /// content, since it cannot give up later.
    pub(crate) fn wait_until_free_to_write(&self) -> Result<()> {
        self.write(Requester::Program).map(drop)
    }
}

impl Deref for Writing<'_> {
    type Target = Writer;

    fn deref(&self) -> &Writer {
        &self.writer
    }
}

impl DerefMut for Writing<'_> {
    fn deref_mut(&mut self) -> &mut Writer {
        &mut self.writer
    }
}

impl Drop for Writing<'_> {
    fn drop(&mut self) {
        self.deferred.0 = std::mem::take(&mut self.writer.deferred);
    }
}

impl Drop for DeferredWork {
    fn drop(&mut self) {
        for work in self.0.drain(..) {
            run_deferred(work);
        }
    }
}

pub(super) fn run_deferred(work: impl FnOnce()) {
    let outcome = guarded("dropping a replaced value, or waking a subscriber,", || {
        work();
        Ok(())
    });
    if let Err(error) = outcome {
        tracing::error!(%error, "the update was applied all the same");
    }
}
