//! The typed values that follow the configuration, each of which can refuse an update.

use std::sync::{Arc, Mutex, Weak};

use keystrata_core::internal::{Basis, Difference, Likeness};
use keystrata_core::{Error, ErrorKind, Result, Snapshot};
use keystrata_io::lock;
use serde::de::DeserializeOwned;

use super::feed::{Feed, Lineage, Staged};
use super::index::PrefixIndex;
use super::live::Live;
use super::value_unless_same;
use crate::engine::Engine;

/// Reading one live value may make another, which must then be read too.
const MOST_ROUNDS: usize = 8;

trait Cell: Send + Sync {
    fn is_dropped(&self) -> bool;
    fn stage(self: Arc<Self>, likeness: Likeness, old: &Snapshot, new: &Snapshot) -> Result<Option<Staged>>;
}

struct LiveCell<T> {
    path: Arc<str>,
    feed: Arc<Feed<T>>,
}

impl<T: DeserializeOwned + Send + Sync + 'static> Cell for LiveCell<T> {
    fn is_dropped(&self) -> bool {
        self.feed.is_dropped()
    }

    fn stage(self: Arc<Self>, likeness: Likeness, old: &Snapshot, new: &Snapshot) -> Result<Option<Staged>> {
        let value = if self.is_dropped() { None } else { value_unless_same::<T>(likeness, old, new, &self.path)? };
        Ok(value.map(|(value, basis)| self.feed.clone().staged(value, Some(Arc::new(basis)))))
    }
}

/// The registered live values. Their lock is never held while the program's own code runs.
#[derive(Default)]
pub(crate) struct Lives(Mutex<State>);

#[derive(Default)]
struct State {
    cells: PrefixIndex<Arc<dyn Cell>>,
    /// Dropped values are swept out whenever the count has doubled.
    sweep_at: usize,
}

impl Lives {
    pub(crate) fn is_empty(&self) -> bool {
        lock(&self.0).cells.len() == 0
    }

    pub(crate) fn register<T: DeserializeOwned + Send + Sync + 'static>(
        &self,
        path: &str,
        snapshot: &Snapshot,
        engine: Weak<Engine>,
    ) -> Result<Live<T>> {
        let spelled = snapshot.spell(path)?;
        let path = Arc::<str>::from(path);
        let (value, basis) = Basis::read::<T>(snapshot, &path)?;
        let lineage = Lineage { engine, path: path.clone(), ..Lineage::default() };
        let (live, feed) = Live::new(value, Some(Arc::new(basis)), lineage);
        let State { cells, sweep_at } = &mut *lock(&self.0);
        if cells.len() >= *sweep_at {
            let dropped: Vec<u64> = cells.iter_mut().filter(|(_, cell)| cell.is_dropped()).map(|(id, _)| id).collect();
            for id in dropped {
                cells.remove(id);
            }
            *sweep_at = cells.len() * 2 + 16;
        }
        cells.insert(path.clone(), &spelled, Arc::new(LiveCell { path, feed: Arc::new(feed) }));
        Ok(live)
    }

    /// Converts every affected value. One that does not convert refuses the whole update.
    pub(crate) fn stage(&self, old: &Snapshot, new: &Snapshot, difference: &Difference) -> Result<Vec<Staged>> {
        let mut staged = Vec::new();
        let mut first_unseen = 0;
        for _ in 0..MOST_ROUNDS {
            let next_id = lock(&self.0).cells.next_id();
            if next_id == first_unseen {
                return Ok(staged);
            }
            staged.extend(self.stage_from(first_unseen, old, new, difference)?);
            first_unseen = next_id;
        }
        Err(Error::new(ErrorKind::Usage, "reading a live value makes more of them without end")
            .with_remedy("do not call `live` from `Deserialize`"))
    }

    /// Like [`stage`](Self::stage), but it leaves out the values that are made meanwhile.
    pub(crate) fn stage_existing(
        &self,
        old: &Snapshot,
        new: &Snapshot,
        difference: &Difference,
    ) -> Result<Vec<Staged>> {
        self.stage_from(0, old, new, difference)
    }

    fn stage_from(
        &self,
        first_id: u64,
        old: &Snapshot,
        new: &Snapshot,
        difference: &Difference,
    ) -> Result<Vec<Staged>> {
        let mut state = lock(&self.0);
        let affected = state.cells.affected(old, new, difference).into_iter().filter(|(id, _)| *id >= first_id);
        let cells: Vec<_> =
            affected.filter_map(|(id, likeness)| Some((state.cells.get_mut(id)?.clone(), likeness))).collect();
        drop(state);
        let mut staged = Vec::new();
        for (cell, likeness) in cells {
            staged.extend(cell.stage(likeness, old, new)?);
        }
        Ok(staged)
    }
}
