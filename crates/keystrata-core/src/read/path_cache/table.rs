//! A hash table of fixed size, to which any thread may add while others read.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicU32, AtomicUsize, Ordering};

use super::fingerprint::{Fingerprint, OwnedFingerprint};
use crate::steps::step;

/// The number of slots for each entry. With so few in use, nearly every path is in the first slot that is tried.
const SPARSENESS: usize = 8;
/// The most slots that are tried for one path. Whoever chooses the paths may choose ones that collide.
const MOST_PROBES: usize = 16;
/// The bits of a slot that number its entry, from 1. The others are from the entry's hash.
const NUMBER: u32 = (1 << 24) - 1;

struct CachedPath<T> {
    path: OwnedFingerprint,
    content: T,
}

pub(super) struct Table<T> {
    /// The entries in the order of their first reading, which is likely to be the order of the next.
    entries: Box<[OnceLock<CachedPath<T>>]>,
    /// The number of entries claimed. The thread that raises this fills that entry, so no thread waits for another.
    claimed: AtomicUsize,
    slots: Box<[AtomicU32]>,
}

impl<T: Clone> Table<T> {
    /// Makes an empty table. `capacity` must be a power of two.
    pub(super) fn new(capacity: usize) -> Self {
        Self {
            entries: (0..capacity).map(|_| OnceLock::new()).collect(),
            claimed: AtomicUsize::new(0),
            slots: (0..capacity * SPARSENESS).map(|_| AtomicU32::new(0)).collect(),
        }
    }

    /// A copy with `factor` times the room.
    pub(super) fn grown(&self, factor: usize) -> Self {
        let grown = Self::new(self.entries.len() * factor);
        for entry in self.entries.iter().filter_map(OnceLock::get) {
            grown.insert(entry.path.clone(), entry.content.clone());
        }
        grown
    }

    pub(super) fn capacity(&self) -> usize {
        self.entries.len()
    }

    pub(super) fn is_full(&self) -> bool {
        self.claimed.load(Ordering::Relaxed) >= self.entries.len()
    }

    #[inline(always)]
    fn slot(&self, hash: u64, probe: usize) -> Option<&AtomicU32> {
        self.slots.get((hash as usize).wrapping_add(probe) & self.slots.len().wrapping_sub(1))
    }

    #[inline(always)]
    pub(super) fn get(&self, path: Fingerprint<'_>) -> Option<&T> {
        let hash = path.hash();
        for probe in 0..MOST_PROBES {
            step();
            let slot = self.slot(hash, probe)?.load(Ordering::Acquire);
            if slot & !NUMBER == tag(hash) {
                let entry = self.entries.get(((slot & NUMBER) as usize).wrapping_sub(1))?.get()?;
                if path.is(&entry.path) {
                    return Some(&entry.content);
                }
            } else if slot == 0 {
                break;
            }
        }
        None
    }

    /// Adds an entry, or does nothing if there is no room.
    pub(super) fn insert(&self, path: OwnedFingerprint, content: T) {
        let hash = path.hash();
        let is_free = |slot: &&AtomicU32| slot.load(Ordering::Relaxed) == 0;
        let mut free = (0..MOST_PROBES).filter_map(|probe| self.slot(hash, probe)).filter(is_free).peekable();
        if free.peek().is_none() {
            return;
        }
        let position = self.claimed.fetch_add(1, Ordering::Relaxed);
        let Some(entry) = self.entries.get(position) else { return };
        entry.get_or_init(|| CachedPath { path, content });
        for slot in free {
            if slot.compare_exchange(0, tag(hash) | (position as u32 + 1), Ordering::Release, Ordering::Relaxed).is_ok()
            {
                break;
            }
        }
    }
}

#[inline(always)]
fn tag(hash: u64) -> u32 {
    (hash >> 32) as u32 & !NUMBER
}
