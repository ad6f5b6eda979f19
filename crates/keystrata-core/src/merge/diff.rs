//! The paths at which two trees differ.

use std::fmt;

use crate::value::key_hash::identical;
use crate::{KeyPath, Map, Value};

/// How the value at a path changed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ChangeKind {
    /// The value was absent before.
    Added,
    /// The value has other content.
    Changed,
    /// The value is absent now.
    Removed,
}

impl fmt::Display for ChangeKind {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(match self {
            Self::Added => "added",
            Self::Changed => "changed",
            Self::Removed => "removed",
        })
    }
}

/// One leaf that differs between two snapshots. A list counts as one leaf.
#[derive(Clone, Debug, PartialEq)]
#[non_exhaustive]
pub struct PathChange {
    /// The full path of the leaf.
    pub path: KeyPath,
    /// Whether the leaf was added, changed or removed.
    pub kind: ChangeKind,
    /// The value before the change.
    pub old: Option<Value>,
    /// The value after the change.
    pub new: Option<Value>,
}

/// How two trees differ.
#[derive(Debug, Default)]
pub struct Difference {
    /// The leaves that have other content.
    pub changes: Vec<PathChange>,
    /// The leaves that have the same content from another source or with other secrecy, and the maps whose keys have
    /// only changed their order. Some types read those differently: a relative path starts at its file.
    pub restated: Vec<KeyPath>,
}

impl Difference {
    /// Whether no read can tell the trees apart.
    pub fn is_empty(&self) -> bool {
        self.changes.is_empty() && self.restated.is_empty()
    }

    /// The path of each leaf that differs in either way.
    pub fn paths(&self) -> impl Iterator<Item = &KeyPath> {
        self.changes.iter().map(|change| &change.path).chain(&self.restated)
    }
}

/// The leaves that differ between two subtrees at `path`. Shared subtrees are not entered.
pub fn diff(path: &KeyPath, old: Option<&Value>, new: Option<&Value>) -> Vec<PathChange> {
    difference(path, old, new).changes
}

/// Returns the leaves that [`diff`] finds, and also those that are only restated.
pub fn difference(path: &KeyPath, old: Option<&Value>, new: Option<&Value>) -> Difference {
    let mut found = Difference::default();
    compare(&mut path.segments().collect(), old, new, &mut found);
    found
}

fn compare<'a>(path: &mut Vec<&'a str>, old: Option<&'a Value>, new: Option<&'a Value>, found: &mut Difference) {
    let filled = |value: &'a Value| value.as_map().filter(|map| !map.is_empty());
    let kind = match (old, new) {
        (None, None) => return,
        (Some(old), Some(new)) => match (old.as_map(), new.as_map()) {
            (Some(_), Some(_)) if old.shares_content(new) => return,
            (before @ Some(_), after @ Some(_)) => return compare_maps(path, before, after, found),
            _ if old.is_identical(new) => return,
            _ if old.reads_as(new) => return found.restated.push(path.iter().copied().collect()),
            _ => ChangeKind::Changed,
        },
        (None, Some(new)) if filled(new).is_some() => return compare_maps(path, None, filled(new), found),
        (Some(old), None) if filled(old).is_some() => return compare_maps(path, filled(old), None, found),
        (None, Some(_)) => ChangeKind::Added,
        (Some(_), None) => ChangeKind::Removed,
    };
    found.changes.push(PathChange { path: path.iter().copied().collect(), kind, old: old.cloned(), new: new.cloned() });
}

fn compare_maps<'a>(path: &mut Vec<&'a str>, old: Option<&'a Map>, new: Option<&'a Map>, found: &mut Difference) {
    let mut kept = new.map_or(0, Map::len);
    let mut has_moved_key = false;
    for (order, (key, after)) in new.iter().flat_map(|map| map.unshared(old)) {
        let before = old.and_then(|map| {
            // Keys rarely move, so the same position is tried before the index.
            if order < map.len() && identical(map.at(order).0, key) {
                return Some(map.at(order).1);
            }
            has_moved_key = true;
            map.get(key)
        });
        kept -= usize::from(before.is_none());
        if before.is_some_and(|before| {
            before.is_plainly_same(after) && (after.is_container() || before.has_provenance_of(after))
        }) {
            continue;
        }
        path.push(key);
        compare(path, before, Some(after), found);
        path.pop();
    }
    if has_moved_key && [old, new].iter().flatten().all(|map| map.len() == kept) {
        found.restated.push(path.iter().copied().collect());
    }
    for (key, before) in old.iter().filter(|map| map.len() > kept).flat_map(|map| map.iter()) {
        if new.is_none_or(|map| map.get(key).is_none()) {
            path.push(key);
            compare(path, Some(before), None, found);
            path.pop();
        }
    }
}
