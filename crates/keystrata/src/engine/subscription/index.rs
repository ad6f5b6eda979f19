//! Finds the listeners that a change affects, at a cost that does not depend on the others.

use std::collections::{BTreeMap, HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::ops::Bound;
use std::sync::Arc;

use keystrata_core::internal::{Difference, Likeness, squash, step};
use keystrata_core::{KeyPath, Snapshot};

/// Listeners by prefix.
///
/// The index is keyed by letters and digits alone, so that it finds a listener however case,
/// dotted keys or variable names spell its path. What it finds is then checked exactly.
pub(super) struct PrefixIndex<T> {
    by_letters: BTreeMap<Vec<u8>, HashSet<ListenerId>>,
    listeners: HashMap<u64, Listener<T>>,
    next_id: u64,
    /// Whether snapshots have differed in their aliases, so that a prefix may no longer mean what it did.
    have_names_moved: bool,
}

struct Listener<T> {
    prefix: Arc<str>,
    letters: Vec<u8>,
    item: T,
}

/// A listener's ID. Comparing two IDs counts as a step, so that a search through all of them would show in the count.
#[derive(Eq)]
struct ListenerId(u64);

impl PartialEq for ListenerId {
    fn eq(&self, other: &Self) -> bool {
        step();
        self.0 == other.0
    }
}

impl Hash for ListenerId {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

/// The letters and digits of `path` in UTF-8, which is quick to compare.
fn letters(path: &KeyPath) -> Vec<u8> {
    path.segments().flat_map(squash).collect::<String>().into_bytes()
}

impl<T> Default for PrefixIndex<T> {
    fn default() -> Self {
        Self { by_letters: BTreeMap::new(), listeners: HashMap::new(), next_id: 0, have_names_moved: false }
    }
}

impl<T> PrefixIndex<T> {
    /// Adds a listener. `prefix` is as the user wrote it, and `path` is what it means.
    pub(super) fn insert(&mut self, prefix: Arc<str>, path: &KeyPath, item: T) -> u64 {
        self.next_id += 1;
        let letters = letters(path);
        self.by_letters.entry(letters.clone()).or_default().insert(ListenerId(self.next_id));
        self.listeners.insert(self.next_id, Listener { prefix, letters, item });
        self.next_id
    }

    pub(super) fn remove(&mut self, id: u64) -> Option<T> {
        let listener = self.listeners.remove(&id)?;
        if let Some(listeners) = self.by_letters.get_mut(&listener.letters) {
            listeners.remove(&ListenerId(id));
            if listeners.is_empty() {
                self.by_letters.remove(&listener.letters);
            }
        }
        Some(listener.item)
    }

    pub(super) fn get_mut(&mut self, id: u64) -> Option<&mut T> {
        self.listeners.get_mut(&id).map(|listener| &mut listener.item)
    }

    /// An ID that is greater than that of any listener so far.
    pub(super) fn next_id(&self) -> u64 {
        self.next_id + 1
    }

    pub(super) fn len(&self) -> usize {
        self.listeners.len()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (u64, &mut T)> {
        self.listeners.iter_mut().map(|(id, listener)| (*id, &mut listener.item))
    }

    /// The listeners whose value differs between the two snapshots, oldest first, and how it differs.
    pub(super) fn affected(&mut self, old: &Snapshot, new: &Snapshot, difference: &Difference) -> Vec<(u64, Likeness)> {
        let mut ids = Vec::new();
        self.have_names_moved |= !Arc::ptr_eq(old.rules(), new.rules());
        if self.have_names_moved || difference.changes.len() + difference.restated.len() >= self.listeners.len() {
            ids.extend(self.listeners.keys());
        } else {
            let mut visited = HashSet::new();
            for path in difference.paths() {
                for listeners in self.related_to(&letters(path)) {
                    if visited.insert(std::ptr::from_ref(listeners)) {
                        ids.extend(listeners.iter().map(|listener| listener.0));
                    }
                }
            }
        }
        ids.sort_unstable();
        let of_everything = if difference.changes.is_empty() { Likeness::Restated } else { Likeness::Changed };
        let mut by_prefix = HashMap::from([("", of_everything)]);
        let judged = ids.into_iter().map(|id| {
            let prefix = &*self.listeners[&id].prefix;
            (id, *by_prefix.entry(prefix).or_insert_with(|| new.compare(old, prefix)))
        });
        judged.filter(|(_, likeness)| *likeness != Likeness::Identical).collect()
    }

    /// The listeners whose letters start with `path`, and those whose letters `path` starts with.
    fn related_to(&self, path: &[u8]) -> Vec<&HashSet<ListenerId>> {
        let from_path = self.by_letters.range::<[u8], _>((Bound::Included(path), Bound::Unbounded));
        let beneath = from_path.take_while(|(letters, _)| letters.starts_with(path));
        let mut related: Vec<_> = beneath.map(|(_, listeners)| listeners).collect();
        // Every prefix that is still to be found is a prefix of the nearest entry below, too.
        let mut end = Bound::Excluded(path);
        while let Some((letters, listeners)) = self.by_letters.range::<[u8], _>((Bound::Unbounded, end)).next_back() {
            let shared = letters.iter().zip(path).take_while(|(one, other)| one == other).count();
            if shared == letters.len() {
                related.push(listeners);
                end = Bound::Excluded(&path[..shared]);
            } else {
                end = Bound::Included(&path[..shared]);
            }
        }
        related
    }
}
