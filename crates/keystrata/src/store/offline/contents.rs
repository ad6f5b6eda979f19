//! A source's entries, in a form that is cheap to copy after each change.

use std::sync::Arc;

use keystrata_core::provider::Entry;

const PARTS: usize = 128;

/// A source's entries, split into parts. Copies share all their parts but those that have changed since.
#[derive(Clone, PartialEq)]
pub(crate) struct Contents(Vec<Arc<Vec<Arc<Entry>>>>);

impl Default for Contents {
    fn default() -> Self {
        Self(vec![Arc::default(); PARTS])
    }
}

impl Contents {
    /// The part in which `key` belongs, and its place there.
    fn find(&mut self, key: &str) -> (&mut Vec<Arc<Entry>>, Result<usize, usize>) {
        let part = Arc::make_mut(&mut self.0[crc32fast::hash(key.as_bytes()) as usize % PARTS]);
        let place = part.binary_search_by(|entry| entry.key.as_str().cmp(key));
        (part, place)
    }

    pub(crate) fn put(&mut self, entry: Entry) {
        match self.find(&entry.key) {
            (part, Ok(position)) => part[position] = Arc::new(entry),
            (part, Err(position)) => part.insert(position, Arc::new(entry)),
        }
    }

    pub(crate) fn remove(&mut self, key: &str) {
        if let (part, Ok(position)) = self.find(key) {
            part.remove(position);
        }
    }

    /// The entries in the order of their keys.
    pub(super) fn sorted(&self) -> Vec<&Entry> {
        let mut entries: Vec<&Entry> = self.0.iter().flat_map(|part| part.iter().map(|entry| &**entry)).collect();
        entries.sort_by_key(|entry| &entry.key);
        entries
    }
}
