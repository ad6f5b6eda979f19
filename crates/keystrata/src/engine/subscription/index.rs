//! Finds the listeners that a change affects, at a cost that does not depend on the others.

use std::collections::HashMap;
use std::sync::Arc;

use keystrata_core::internal::squash;
use keystrata_core::{KeyPath, PathChange, Snapshot};

/// Listeners by prefix.
///
/// The trie is keyed by letters and digits alone, so that it finds a listener however case,
/// dotted keys or variable names spell its path. What it finds is then checked exactly.
pub(super) struct PrefixIndex<T> {
    root: Node,
    listeners: HashMap<u64, Listener<T>>,
    next_id: u64,
}

struct Listener<T> {
    prefix: Arc<str>,
    letters: Vec<char>,
    item: T,
}

#[derive(Default)]
struct Node {
    ids: Vec<u64>,
    children: Vec<(char, Node)>,
}

fn letters(path: &KeyPath) -> impl Iterator<Item = char> + '_ {
    path.segments().flat_map(squash)
}

impl<T> Default for PrefixIndex<T> {
    fn default() -> Self {
        Self { root: Node::default(), listeners: HashMap::new(), next_id: 0 }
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
        node.ids.push(self.next_id);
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

    pub(super) fn len(&self) -> usize {
        self.listeners.len()
    }

    pub(super) fn iter_mut(&mut self) -> impl Iterator<Item = (u64, &mut T)> {
        self.listeners.iter_mut().map(|(id, listener)| (*id, &mut listener.item))
    }

    /// The listeners whose value differs between the two snapshots, oldest first.
    pub(super) fn affected(&self, old: &Snapshot, new: &Snapshot, changes: &[PathChange]) -> Vec<u64> {
        let mut ids = Vec::new();
        if changes.len() >= self.listeners.len() {
            ids.extend(self.listeners.keys());
        } else {
            let mut visited = std::collections::HashSet::new();
            for change in changes {
                self.root.collect(&mut letters(&change.path), &mut visited, &mut ids);
            }
        }
        ids.sort_unstable();
        let mut verdicts: HashMap<&str, bool> = HashMap::new();
        ids.retain(|id| {
            let prefix = &*self.listeners[id].prefix;
            prefix.is_empty() || *verdicts.entry(prefix).or_insert_with(|| old.find(prefix) != new.find(prefix))
        });
        ids
    }
}

type Visited = std::collections::HashSet<*const Node>;

impl Node {
    fn position(&self, letter: char) -> Option<usize> {
        self.children.iter().position(|(key, _)| *key == letter)
    }

    fn remove(&mut self, letters: &[char], id: u64) {
        let Some((&letter, rest)) = letters.split_first() else { return self.ids.retain(|known| *known != id) };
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
            ids.extend(&self.ids);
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
