//! The changes that the program has made at run time, for saving to a file.

use std::collections::BTreeMap;
use std::sync::{Condvar, Mutex, PoisonError};
use std::time::Duration;

use keystrata_core::{KeyPath, Value};
use keystrata_io::lock;

#[derive(Default)]
pub(crate) struct Journal {
    state: Mutex<State>,
    changed: Condvar,
    /// This lock is held for the whole of a save.
    pub(crate) saving: Mutex<()>,
}

#[derive(Default)]
struct State {
    entries: BTreeMap<KeyPath, Recorded>,
    version: u64,
}

/// A change to the overrides.
#[derive(Clone)]
pub(crate) struct Edit {
    pub(crate) path: KeyPath,
    /// The new value. `None` removes the override, and what an earlier save wrote for it.
    pub(crate) value: Option<Value>,
}

struct Recorded {
    edit: Edit,
    version: u64,
    /// Whether an earlier save may have written a value for this path to some file.
    saved: bool,
}

impl Journal {
    pub(crate) fn record(&self, edit: Edit) {
        let mut state = lock(&self.state);
        state.version += 1;
        let within =
            state.entries.range(&edit.path..).map(|(path, _)| path).take_while(|path| path.starts_with(&edit.path));
        let mut saved = false;
        for replaced in within.cloned().collect::<Vec<_>>() {
            saved |= state.entries.remove(&replaced).is_some_and(|replaced| replaced.saved);
        }
        let is_within_earlier =
            (0..edit.path.segments().len()).any(|length| state.entries.contains_key(&edit.path.prefix(length)));
        if edit.value.is_some() || saved || is_within_earlier {
            let version = state.version;
            state.entries.insert(edit.path.clone(), Recorded { edit, version, saved });
        }
        self.changed.notify_all();
    }

    /// The edits in order, and the version to pass to [`mark_saved`](Self::mark_saved).
    pub(crate) fn edits(&self) -> (Vec<Edit>, u64) {
        let state = lock(&self.state);
        let mut entries: Vec<&Recorded> = state.entries.values().collect();
        entries.sort_by_key(|recorded| recorded.version);
        (entries.into_iter().map(|recorded| recorded.edit.clone()).collect(), state.version)
    }

    pub(crate) fn mark_saved(&self, version: u64) {
        for recorded in lock(&self.state).entries.values_mut() {
            recorded.saved |= recorded.version <= version;
        }
    }

    /// Blocks until `is_done` holds for the version, which is returned, or until `patience` ends.
    pub(crate) fn wait(&self, patience: Duration, is_done: impl Fn(u64) -> bool) -> u64 {
        let waited = self.changed.wait_timeout_while(lock(&self.state), patience, |state| !is_done(state.version));
        waited.unwrap_or_else(PoisonError::into_inner).0.version
    }

    /// Makes every waiter check its condition again.
    pub(crate) fn wake(&self) {
        drop(lock(&self.state));
        self.changed.notify_all();
    }
}
