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

fn letters(path: &KeyPath) -> impl Iterator<Item = char> + '_ {
    path.segments().flat_map(squash)
}

impl<T> Default for PrefixIndex<T> {
    fn default() -> Self {
        Self { root: Node::default(), listeners: HashMap::new(), next_id: 0, have_names_moved: false }
    }
}

impl<T> PrefixIndex<T> {
    /// Adds a listener. `prefix` is as the user wrote it, and `path` is what it means.
    pub(super) fn insert(&mut self, prefix: Arc<str>, path: &KeyPath, item: T) -> u64 {
        self.next_id += 1;
        let letters: Vec<char> = letters(path).collect();
        self.root.descend(&letters).ids.insert(ListenerId(self.next_id));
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
                for node in self.root.related_to(letters(path)) {
                    if visited.insert(std::ptr::from_ref(node)) {
                        ids.extend(node.ids.iter().map(|listener| listener.0));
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
}

/// A node of the trie. A prefix may have any length, so nothing here recurses, not even dropping.
#[derive(Default)]
struct Node {
    ids: HashSet<ListenerId>,
    children: Vec<(char, Node)>,
}

impl Node {
    fn position(&self, letter: char) -> Option<usize> {
        self.children.iter().position(|(key, _)| *key == letter)
    }

    fn child(&self, letter: char) -> Option<&Self> {
        Some(&self.children[self.position(letter)?].1)
    }

    /// The node at `letters`, which is made if it is missing.
    fn descend(&mut self, letters: &[char]) -> &mut Self {
        let mut node = self;
        for &letter in letters {
            let position = node.position(letter).unwrap_or_else(|| {
                node.children.push((letter, Self::default()));
                node.children.len() - 1
            });
            node = &mut node.children[position].1;
        }
        node
    }

    /// Removes a listener, and the branch that led to nothing else.
    fn remove(&mut self, letters: &[char], id: u64) {
        let own = self.descend(letters);
        own.ids.remove(&ListenerId(id));
        if !own.ids.is_empty() || !own.children.is_empty() || letters.is_empty() {
            return;
        }
        let mut branch_start = 0;
        let mut node = &*self;
        for (depth, &letter) in letters.iter().enumerate() {
            if !node.ids.is_empty() || node.children.len() > 1 {
                branch_start = depth;
            }
            let Some(child) = node.child(letter) else { return };
            node = child;
        }
        self.descend(&letters[..branch_start]).children.retain(|(letter, _)| *letter != letters[branch_start]);
    }

    /// The nodes with listeners on the way to `path`, and all beneath it.
    fn related_to(&self, path: impl Iterator<Item = char>) -> Vec<&Self> {
        let mut related = Vec::new();
        let mut node = self;
        for letter in path {
            if !node.ids.is_empty() {
                related.push(node);
            }
            let Some(child) = node.child(letter) else { return related };
            node = child;
        }
        let mut unvisited = vec![node];
        while let Some(node) = unvisited.pop() {
            if !node.ids.is_empty() {
                related.push(node);
            }
            unvisited.extend(node.children.iter().map(|(_, child)| child));
        }
        related
    }
}

impl Drop for Node {
    fn drop(&mut self) {
        let mut descendants = std::mem::take(&mut self.children);
        while let Some((_, mut node)) = descendants.pop() {
            descendants.append(&mut node.children);
        }
    }
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn the_trie_finds_what_a_plain_search_does_as_listeners_come_and_go() {
        let mut random = fastrand::Rng::with_seed(1);
        let mut root = Node::default();
        let mut listeners: Vec<(u64, Vec<char>)> = Vec::new();
        for id in 0..2000 {
            let word: Vec<char> = (0..random.usize(0..6)).map(|_| random.char('a'..='b')).collect();
            let mut found: Vec<u64> =
                root.related_to(word.iter().copied()).iter().flat_map(|node| &node.ids).map(|id| id.0).collect();
            found.sort_unstable();
            let expected = listeners.iter().filter(|(_, own)| own.starts_with(&word) || word.starts_with(own));
            assert_eq!(found, expected.map(|(id, _)| *id).collect::<Vec<_>>());
            if random.usize(0..20) < listeners.len() {
                let (gone, letters) = listeners.remove(random.usize(0..listeners.len()));
                root.remove(&letters, gone);
            } else {
                root.descend(&word).ids.insert(ListenerId(id));
                listeners.push((id, word));
            }
        }
        for (id, letters) in listeners {
            root.remove(&letters, id);
        }
        assert!(root.children.is_empty());
    }
}
