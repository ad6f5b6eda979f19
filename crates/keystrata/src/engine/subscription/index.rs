//! Finds the listeners that a change affects, at a cost that does not depend on the others.

use std::collections::{HashMap, HashSet};
use std::hash::{Hash, Hasher};
use std::sync::Arc;

use keystrata_core::internal::{Difference, Likeness, squash, step};
use keystrata_core::{KeyPath, Snapshot};

/// Listeners by prefix.
///
/// The trie is keyed by letters and digits alone, so that it finds a listener however case,
/// dotted keys or variable names spell its path. What it finds is then checked exactly.
pub(super) struct PrefixIndex<T> {
    root: Node,
    listeners: HashMap<u64, Listener<T>>,
    next_id: u64,
    /// Whether snapshots have differed in their aliases, so that a prefix may no longer mean what it did.
    have_names_moved: bool,
}

struct Listener<T> {
    prefix: Arc<str>,
    letters: Vec<char>,
    item: T,
}

#[derive(Default)]
struct Node {
    ids: HashSet<Member>,
    children: Vec<(char, Node)>,
}

/// A listener's ID. Comparing two is a step, so that a search through all of them would show.
#[derive(Eq)]
struct Member(u64);

impl PartialEq for Member {
    fn eq(&self, other: &Self) -> bool {
        step();
        self.0 == other.0
    }
}

impl Hash for Member {
    fn hash<H: Hasher>(&self, hasher: &mut H) {
        self.0.hash(hasher);
    }
}

fn letters(path: &KeyPath) -> impl Iterator<Item = char> + '_ {
    path.segments().flat_map(squash)
}

impl<T> Default for PrefixIndex<T> {
    fn default() -> Self {
        Self { root: Node::default(), listeners: HashMap::new(), next_id: 0, have_names_moved: false }
    }
}

impl<T> PrefixIndex<T> {
    /// `prefix` is as the user wrote it, and `path` is what it means.
    pub(super) fn insert(&mut self, prefix: Arc<str>, path: &KeyPath, item: T) -> u64 {
        self.next_id += 1;
        let letters: Vec<char> = letters(path).collect();
        let mut node = &mut self.root;
        for &letter in &letters {
            let position = node.position(letter).unwrap_or_else(|| {
                node.children.push((letter, Node::default()));
                node.children.len() - 1
            });
            node = &mut node.children[position].1;
        }
        node.ids.insert(Member(self.next_id));
        self.listeners.insert(self.next_id, Listener { prefix, letters, item });
        self.next_id
    }

    pub(super) fn remove(&mut self, id: u64) -> Option<T> {
        let listener = self.listeners.remove(&id)?;
        self.root.remove(&listener.letters, id);
        Some(listener.item)
    }

    pub(super) fn get_mut(&mut self, id: u64) -> Option<&mut T> {
        self.listeners.get_mut(&id).map(|listener| &mut listener.item)
    }

    /// Greater than the ID of any listener so far.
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
                self.root.collect(&mut letters(path), &mut visited, &mut ids);
            }
        }
        ids.sort_unstable();
        let of_everything = if difference.changes.is_empty() { Likeness::Restated } else { Likeness::Changed };
        let mut verdicts = HashMap::from([("", of_everything)]);
        let judged = ids.into_iter().map(|id| {
            let prefix = &*self.listeners[&id].prefix;
            (id, *verdicts.entry(prefix).or_insert_with(|| new.compare(old, prefix)))
        });
        judged.filter(|(_, likeness)| *likeness != Likeness::Identical).collect()
    }
}

type Visited = HashSet<*const Node>;

impl Node {
    fn position(&self, letter: char) -> Option<usize> {
        self.children.iter().position(|(key, _)| *key == letter)
    }

    fn remove(&mut self, letters: &[char], id: u64) {
        let Some((&letter, rest)) = letters.split_first() else {
            self.ids.remove(&Member(id));
            return;
        };
        let Some(position) = self.position(letter) else { return };
        let child = &mut self.children[position].1;
        child.remove(rest, id);
        if child.ids.is_empty() && child.children.is_empty() {
            self.children.swap_remove(position);
        }
    }

    /// Those on the way to the changed path, and all beneath it.
    fn collect(&self, path: &mut impl Iterator<Item = char>, visited: &mut Visited, ids: &mut Vec<u64>) {
        if !self.ids.is_empty() && visited.insert(self) {
            ids.extend(self.ids.iter().map(|member| member.0));
        }
        match path.next() {
            Some(letter) => {
                if let Some(position) = self.position(letter) {
                    self.children[position].1.collect(path, visited, ids);
                }
            }
            None => {
                for (_, child) in &self.children {
                    child.collect(path, visited, ids);
                }
            }
        }
    }
}
