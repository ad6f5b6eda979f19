//! A list whose copies share most of their items once it is long.

use std::ops::{Index, IndexMut};
use std::sync::Arc;

const CHUNK: usize = 256;

/// A list in which changing one item of a copy clones only that item's chunk.
#[derive(Clone)]
pub(crate) enum Chunked<T> {
    Short(Vec<T>),
    /// No chunk is empty, and all but the last are full.
    Long(Vec<Arc<Vec<T>>>),
}

impl<T> Default for Chunked<T> {
    fn default() -> Self {
        Self::Short(Vec::new())
    }
}

impl<T: Clone> Chunked<T> {
    pub(crate) fn with_capacity(capacity: usize) -> Self {
        Self::Short(Vec::with_capacity(capacity.min(CHUNK)))
    }

    #[inline]
    pub(crate) fn len(&self) -> usize {
        match self {
            Self::Short(items) => items.len(),
            Self::Long(chunks) => chunks.last().map_or(0, |last| (chunks.len() - 1) * CHUNK + last.len()),
        }
    }

    #[inline]
    pub(crate) fn push(&mut self, item: T) {
        match self {
            // Many maps have one key, and a `Vec` would make room for four.
            Self::Short(items) if items.capacity() == 0 => *items = vec![item],
            Self::Short(items) if items.len() < CHUNK => items.push(item),
            Self::Short(items) => *self = Self::Long(vec![Arc::new(std::mem::take(items)), Arc::new(vec![item])]),
            Self::Long(chunks) => match chunks.last_mut().filter(|last| last.len() < CHUNK) {
                Some(last) => Arc::make_mut(last).push(item),
                None => chunks.push(Arc::new(vec![item])),
            },
        }
    }

    /// Removes the item at `position`, and keeps the order of the rest.
    pub(crate) fn remove(&mut self, position: usize) -> T {
        match self {
            Self::Short(items) => items.remove(position),
            Self::Long(chunks) => {
                let tail = chunks.split_off(position / CHUNK);
                let mut moved: Vec<T> = tail.into_iter().flat_map(Arc::unwrap_or_clone).collect();
                let removed = moved.remove(position % CHUNK);
                for item in moved {
                    self.push(item);
                }
                removed
            }
        }
    }

    /// The positions of the items that are not in a chunk which `other` shares.
    pub(crate) fn unshared<'a>(&'a self, other: Option<&'a Self>) -> impl Iterator<Item = usize> {
        let is_shared = move |chunk: usize| match (self, other) {
            (Self::Long(ours), Some(Self::Long(theirs))) => {
                theirs.get(chunk).is_some_and(|theirs| Arc::ptr_eq(&ours[chunk], theirs))
            }
            _ => false,
        };
        let chunks = (0..self.len().div_ceil(CHUNK)).filter(move |&chunk| !is_shared(chunk));
        chunks.flat_map(|chunk| chunk * CHUNK..self.len().min((chunk + 1) * CHUNK))
    }

    pub(crate) fn iter_mut(&mut self) -> impl Iterator<Item = &mut T> {
        let (items, chunks): (&mut [T], &mut [Arc<Vec<T>>]) = match self {
            Self::Short(items) => (items, &mut []),
            Self::Long(chunks) => (&mut [], chunks),
        };
        items.iter_mut().chain(chunks.iter_mut().flat_map(|chunk| Arc::make_mut(chunk).iter_mut()))
    }
}

impl<T> Index<usize> for Chunked<T> {
    type Output = T;

    #[inline(always)]
    fn index(&self, position: usize) -> &T {
        match self {
            Self::Short(items) => &items[position],
            Self::Long(chunks) => &chunks[position / CHUNK][position % CHUNK],
        }
    }
}

impl<T: Clone> IndexMut<usize> for Chunked<T> {
    #[inline]
    fn index_mut(&mut self, position: usize) -> &mut T {
        match self {
            Self::Short(items) => &mut items[position],
            Self::Long(chunks) => &mut Arc::make_mut(&mut chunks[position / CHUNK])[position % CHUNK],
        }
    }
}

#[cfg(test)]
mod tests {
    use super::{CHUNK, Chunked};

    fn items(list: &Chunked<usize>) -> Vec<usize> {
        (0..list.len()).map(|position| list[position]).collect()
    }

    #[test]
    fn it_behaves_as_a_vec_and_leaves_its_copies_alone() {
        let mut list = Chunked::default();
        let mut model = Vec::new();
        for step in 0..CHUNK * 8 {
            let copy = list.clone();
            let copy_model = model.clone();
            if step < CHUNK * 3 || model.is_empty() {
                list.push(step);
                model.push(step);
            } else {
                let position = step * 31 % model.len();
                assert_eq!(list.remove(position), model.remove(position));
            }
            if let Some(position) = (step * 17).checked_rem(model.len()) {
                list[position] = step;
                model[position] = step;
            }
            let unshared: Vec<usize> = list.unshared(Some(&copy)).collect();
            assert!(step >= CHUNK * 3 || unshared.len() <= CHUNK * 2);
            let is_found = |position| unshared.binary_search(&position).is_ok();
            assert!((0..model.len()).all(|position| is_found(position) || copy_model[position] == model[position]));
            list.iter_mut().chain(&mut model).for_each(|item| *item += 1);
            assert_eq!((items(&list), items(&copy)), (model.clone(), copy_model));
        }
    }
}
