//! An ordered map, with the indexes that the `spelling` module searches.

use std::fmt;
use std::sync::{Arc, OnceLock};

use ecow::EcoString;
use hashbrown::HashTable;
use smallvec::SmallVec;

use crate::Value;
use crate::value::chunked::Chunked;
use crate::value::key_hash::{fold_alike, folded_hash, identical};

/// The letters and the position of each key, sorted by the letters.
type ByLetters = Arc<Vec<(Box<[u8]>, usize)>>;

/// Positions in one map, or the positions that lead from a root down to a value.
pub(crate) type Positions = SmallVec<[usize; 8]>;

/// Keys and their values, in the order in which they were written.
#[derive(Clone, Default)]
pub struct Map {
    entries: Chunked<(EcoString, Value)>,
    index: HashTable<u32>,
    /// This index is made when a wide map is first searched by letters.
    pub(crate) by_letters: OnceLock<ByLetters>,
    // These three flags are never cleared. They let ordinary maps skip the slower rules.
    pub(crate) has_twins: bool,
    pub(crate) has_compound_keys: bool,
    pub(crate) has_loose_keys: bool,
}

impl Map {
    /// An empty map.
    pub fn new() -> Self {
        Self::default()
    }

    /// An empty map with room for `capacity` keys.
    pub fn with_capacity(capacity: usize) -> Self {
        Self { entries: Chunked::with_capacity(capacity), index: HashTable::with_capacity(capacity), ..Self::default() }
    }

    /// The number of keys.
    #[inline]
    pub fn len(&self) -> usize {
        self.entries.len()
    }

    /// Whether there are no keys.
    pub fn is_empty(&self) -> bool {
        self.len() == 0
    }

    /// The keys and values, in order.
    pub fn iter(&self) -> impl ExactSizeIterator<Item = (&str, &Value)> + Clone {
        (0..self.len()).map(|position| self.at(position))
    }

    /// The value of the key with exactly this spelling.
    #[inline(always)]
    pub fn get(&self, key: &str) -> Option<&Value> {
        self.position(key).map(|position| &self.entries[position].1)
    }

    /// Returns the value of the key with exactly this spelling, so that it can be changed.
    pub fn get_mut(&mut self, key: &str) -> Option<&mut Value> {
        self.position(key).map(|position| &mut self.entries[position].1)
    }

    /// Sets the key with exactly this spelling, and returns the value that it replaces.
    pub fn insert(&mut self, key: &str, value: Value) -> Option<Value> {
        self.has_loose_keys |= value.is_loose();
        let hash = folded_hash(key);
        for &position in self.index.iter_hash(hash) {
            let (existing, _) = &self.entries[position as usize];
            if identical(existing, key) {
                return Some(std::mem::replace(&mut self.entries[position as usize].1, value));
            }
            self.has_twins |= fold_alike(existing, key);
        }
        self.has_compound_keys |= key.bytes().any(|byte| byte == b'.' || byte == b']');
        self.by_letters.take();
        let entries = &self.entries;
        self.index.insert_unique(hash, entries.len() as u32, |&position| folded_hash(&entries[position as usize].0));
        self.entries.push((key.into(), value));
        None
    }

    /// Removes the key with exactly this spelling, keeping the order of the rest.
    pub fn remove(&mut self, key: &str) -> Option<Value> {
        let removed = self.position(key)? as u32;
        self.by_letters.take();
        self.index.retain(|position| {
            crate::steps::step();
            let keep = *position != removed;
            *position -= u32::from(*position > removed);
            keep
        });
        Some(self.entries.remove(removed as usize).1)
    }

    #[inline(always)]
    pub(crate) fn position(&self, key: &str) -> Option<usize> {
        self.index
            .find(folded_hash(key), |&position| identical(&self.entries[position as usize].0, key))
            .map(|&position| position as usize)
    }

    /// Returns the keys whose hash is like that of `key`, with their positions. All its other cases are among them.
    #[inline]
    pub(crate) fn keys_hashed_like(&self, key: &str) -> impl Iterator<Item = (usize, &str)> {
        let positions = self.index.iter_hash(folded_hash(key)).map(|&position| position as usize);
        positions.map(|position| (position, self.entries[position].0.as_str()))
    }

    /// Whether both maps have the same keys in the same order.
    pub(crate) fn has_order_of(&self, other: &Self) -> bool {
        self.len() == other.len() && self.unshared(Some(other)).all(|(order, (key, _))| other.at(order).0 == key)
    }

    #[inline]
    pub(crate) fn at(&self, position: usize) -> (&str, &Value) {
        crate::steps::step();
        let (key, value) = &self.entries[position];
        (key, value)
    }

    /// Returns the entries that are not in storage which `other` shares, with their positions. Only these can differ.
    pub(crate) fn unshared<'a>(
        &'a self,
        other: Option<&'a Self>,
    ) -> impl Iterator<Item = (usize, (&'a str, &'a Value))> {
        self.entries.unshared(other.map(|other| &other.entries)).map(|position| (position, self.at(position)))
    }

    pub(crate) fn at_mut(&mut self, position: usize) -> &mut Value {
        &mut self.entries[position].1
    }

    pub(crate) fn values_mut(&mut self) -> impl Iterator<Item = &mut Value> {
        self.entries.iter_mut().map(|(_, value)| value)
    }

    /// The values in index order, if the keys are exactly `0`, `1`, `2` and so on.
    #[doc(hidden)]
    pub fn as_indexed(&self) -> Option<Vec<Value>> {
        (0..self.len()).map(|index| self.get(&index.to_string()).cloned()).collect()
    }
}

impl<K: AsRef<str>> FromIterator<(K, Value)> for Map {
    fn from_iter<I: IntoIterator<Item = (K, Value)>>(entries: I) -> Self {
        let entries = entries.into_iter();
        let mut map = Self::with_capacity(entries.size_hint().0);
        for (key, value) in entries {
            map.insert(key.as_ref(), value);
        }
        map
    }
}

/// Equal maps have the same keys and values, in any order.
impl PartialEq for Map {
    fn eq(&self, other: &Self) -> bool {
        self.len() == other.len() && self.iter().all(|(key, value)| other.get(key) == Some(value))
    }
}

impl fmt::Debug for Map {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_map().entries(self.iter()).finish()
    }
}
