//! Remembers where the paths that a program reads lead, for the life of one snapshot.
//!
//! A service reads the same paths over and over. An index of every path would serve them as fast,
//! but would have to be built again for each update; this costs an update next to nothing.

mod fingerprint;
mod table;

use std::sync::OnceLock;
use std::sync::atomic::{AtomicUsize, Ordering};

use self::fingerprint::Fingerprint;
use self::table::Table;
use crate::Value;
use crate::merge::find::Found;

/// The number of paths that are remembered without a further allocation.
const FIRST_CAPACITY: usize = 128;
const GROWTH: usize = 4;
/// The rough cost of making, filling and dropping an entry, counted in look-ups.
const LOOK_UPS_PER_ENTRY: usize = 4;
/// The number of tables. The last has room for two million paths.
const TABLES: usize = 8;
/// The length of the longest path that is remembered. Outsiders may choose the paths, so their size is bounded.
const LONGEST_PATH: usize = 512;
/// How many more paths are remembered than the tree has values. Present and absent paths each have this allowance.
const SPARE_PATHS: usize = 8192;

/// What a tree holds at one path.
#[derive(Clone)]
pub(crate) enum Lookup {
    Absent,
    Plain(Value),
    /// A value, and its [`rival`](Found::rival).
    Contested(Box<(Value, Value)>),
}

/// When a full table is replaced by a larger one.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Growth {
    AtOnce,
    /// The table grows once as much has been spent on look-ups as growing costs. Where updates come faster than the
    /// paths come round, remembering them would only slow each read.
    WhenEarned,
}

pub(crate) struct PathCache {
    /// Each table starts as a copy of the one before, which stays for the threads that are reading it.
    tables: [OnceLock<Table<Lookup>>; TABLES],
    current: AtomicUsize,
    /// The newest table that has been begun. The thread that raises this makes it, and others go on without
    /// remembering.
    begun: AtomicUsize,
    /// Absent paths are counted apart, so that they cannot crowd out the others.
    absent: AtomicUsize,
    present: AtomicUsize,
    values: OnceLock<usize>,
    growth: Growth,
    /// The number of reads that have found a table full.
    turned_away: AtomicUsize,
}

impl PathCache {
    pub(crate) fn new(growth: Growth) -> Self {
        let mut tables: [OnceLock<_>; TABLES] = Default::default();
        tables[0] = Table::new(FIRST_CAPACITY).into();
        Self {
            tables,
            current: AtomicUsize::new(0),
            begun: AtomicUsize::new(0),
            absent: AtomicUsize::new(0),
            present: AtomicUsize::new(0),
            values: OnceLock::new(),
            growth,
            turned_away: AtomicUsize::new(0),
        }
    }

    pub(crate) fn clear(&mut self) {
        *self = Self::new(self.growth);
    }

    #[inline(always)]
    pub(crate) fn recall(&self, path: &[u8]) -> Option<&Lookup> {
        self.tables[self.current.load(Ordering::Acquire) % TABLES].get()?.get(Fingerprint::of(path))
    }

    /// Remembers that `root` holds `found` at `path`, if there is room.
    pub(crate) fn remember(&self, path: &str, found: Option<&Found<'_>>, root: &Value) {
        let count = if found.is_some() { &self.present } else { &self.absent };
        let known = count.load(Ordering::Relaxed);
        if path.len() > LONGEST_PATH || (known >= SPARE_PATHS && known >= SPARE_PATHS + self.values_in(root)) {
            return;
        }
        let Some(table) = self.table_with_room() else { return };
        let lookup = match found {
            None => Lookup::Absent,
            Some(Found { value, rival: None }) => Lookup::Plain((**value).clone()),
            Some(Found { value, rival: Some(rival) }) => Lookup::Contested(((**value).clone(), rival.clone()).into()),
        };
        table.insert(Fingerprint::of(path.as_bytes()).into_owned(), lookup);
        count.fetch_add(1, Ordering::Relaxed);
    }

    fn values_in(&self, root: &Value) -> usize {
        fn count(value: &Value) -> usize {
            1 + value.children().map(count).sum::<usize>()
        }
        // The values are counted outside the cell, since another reader would have to wait at the cell.
        self.values.get().copied().unwrap_or_else(|| {
            let values = count(root);
            *self.values.get_or_init(|| values)
        })
    }

    fn table_with_room(&self) -> Option<&Table<Lookup>> {
        let current = self.current.load(Ordering::Acquire);
        let table = self.tables.get(current)?.get()?;
        if !table.is_full() {
            return Some(table);
        }
        let next = self.tables.get(current + 1)?;
        let price = table.capacity() * GROWTH * LOOK_UPS_PER_ENTRY;
        if self.growth == Growth::WhenEarned && self.turned_away.fetch_add(1, Ordering::Relaxed) < price {
            return None;
        }
        self.begun.compare_exchange(current, current + 1, Ordering::Relaxed, Ordering::Relaxed).ok()?;
        let grown = next.get_or_init(|| table.grown(GROWTH));
        self.current.store(current + 1, Ordering::Release);
        Some(grown)
    }
}
