//! Finds the keys of one map that a name means.

use std::sync::Arc;

use super::compare::{Case, Letters, equal_ignoring_case, have_same_letters, word_cuts};
use crate::value::key_hash::identical;
use crate::value::map::Positions;
use crate::{Error, ErrorKind, Map, Result, Value};

/// The most keys that are quicker to look through than to sort.
const NARROW: usize = 12;

impl Map {
    /// Returns the position of the key with exactly this spelling, or else of the only one that differs in case.
    pub(crate) fn resolve(&self, key: &str, case: Case) -> Result<Option<usize>> {
        let exact = self.position(key);
        if exact.is_some() || case == Case::Sensitive {
            return Ok(exact);
        }
        let mut matches = self.twins_of(key);
        match (matches.next(), matches.next()) {
            (Some(one), Some(other)) => {
                let first = self.at(one.min(other)).0;
                let second = self.at(one.max(other)).0;
                let message = format!("`{key}` matches both `{first}` and `{second}`");
                Err(Error::new(ErrorKind::Ambiguous, message).with_remedy("use the exact spelling"))
            }
            (only, _) => Ok(only),
        }
    }

    /// Returns the entry that [`resolve`](Self::resolve) finds. A name that matches two keys finds none.
    pub(crate) fn entry_for(&self, key: &str, case: Case) -> Option<(&str, &Value)> {
        Some(self.at(self.resolve(key, case).ok()??))
    }

    /// Returns the value that [`entry_for`](Self::entry_for) finds. It tries `position` first, since layers often list
    /// the same keys in the same order.
    pub(crate) fn value_likely_at(&self, position: usize, key: &str, case: Case) -> Option<&Value> {
        if self.has_key_at(position, key) {
            return Some(self.at(position).1);
        }
        Some(self.entry_for(key, case)?.1)
    }

    #[inline]
    fn has_key_at(&self, position: usize, key: &str) -> bool {
        position < self.len() && identical(self.at(position).0, key)
    }

    /// Returns the positions of the keys that differ from `key` at most in case.
    pub(crate) fn twins_of<'a>(&'a self, key: &'a str) -> impl Iterator<Item = usize> {
        self.keys_hashed_like(key)
            .filter(move |(_, other)| equal_ignoring_case(other, key))
            .map(|(position, _)| position)
    }

    /// Returns the position of the key from a variable's name that spells `key`, punctuation aside.
    pub(super) fn resolve_loose(&self, key: &str) -> Result<Option<usize>> {
        if !self.has_loose_keys {
            return Ok(None);
        }
        let mut found = self.with_letters_of(key).into_iter().filter(|&position| self.at(position).1.is_loose());
        let first = found.next();
        match first.zip(found.next()).map(|(one, other)| (self.at(one).1, self.at(other).1)) {
            Some((one, other)) if one != other => Err(set_twice(one, other)),
            _ => Ok(first),
        }
    }

    /// Returns the position of the key that the entry at `order` in a `higher` layer overrides.
    #[inline]
    pub(crate) fn overridden_by(&self, higher: &Map, order: usize, case: Case) -> Result<Option<usize>> {
        let key = higher.at(order).0;
        // Layers often list the same keys in the same order.
        if self.has_key_at(order, key) {
            return Ok(Some(order));
        }
        let Some(position) = self.resolve(key, case)? else { return Ok(None) };
        if !higher.has_twins {
            return Ok(Some(position));
        }
        // `HTTP_PROXY` must not take the place that the same document's `http_proxy` has.
        let lower_key = self.at(position).0;
        let is_free = higher.position(lower_key).is_none_or(|owner| owner == order);
        if is_free && (lower_key == key || higher.twins_of(key).count() <= 1) { Ok(Some(position)) } else { Ok(None) }
    }

    /// Returns the positions of the keys that differ from `name` at most in case and punctuation, in order.
    pub(crate) fn with_letters_of(&self, name: &str) -> Positions {
        self.with_letters(&Letters::of(name))
    }

    /// Returns the positions of the keys that the first words of `name` spell, as `tls` is spelled in `tls_cert`.
    pub(crate) fn continued_by(&self, name: &str) -> impl Iterator<Item = usize> {
        word_cuts(name).flat_map(|(start, _)| self.with_letters_of(start))
    }

    /// Returns the positions of the keys that have just these letters and digits, in order.
    pub(super) fn with_letters(&self, letters: &Letters) -> Positions {
        self.search(letters, |key| key == letters.as_bytes())
    }

    /// Returns the positions of the keys whose letters and digits start with these, in order.
    pub(super) fn starting_with(&self, letters: &Letters) -> Positions {
        self.search(letters, |key| key.starts_with(letters.as_bytes()))
    }

    fn search(&self, first: &Letters, is_wanted: impl Fn(&[u8]) -> bool) -> Positions {
        let letters_at = |position| Letters::of(self.at(position).0);
        if self.len() <= NARROW {
            return (0..self.len()).filter(|&position| is_wanted(letters_at(position).as_bytes())).collect();
        }
        let sorted = self.by_letters.get_or_init(|| {
            let mut keys: Vec<_> =
                (0..self.len()).map(|position| (letters_at(position).as_bytes().into(), position)).collect();
            keys.sort();
            Arc::new(keys)
        });
        let from_first = &sorted[sorted.partition_point(|(key, _)| **key < *first.as_bytes())..];
        let mut found: Positions =
            from_first.iter().take_while(|(key, _)| is_wanted(key)).map(|(_, position)| *position).collect();
        found.sort_unstable();
        found
    }

    /// Whether some key may spell a path, as `a.b` and `a[0]` do.
    pub(crate) fn may_have_compound_keys(&self, delimiter: &str) -> bool {
        self.has_compound_keys || delimiter != "."
    }

    /// Whether some key spells a path. Unlike the quicker test above, this looks for a custom delimiter.
    pub(crate) fn spells_paths(&self, delimiter: &str) -> bool {
        self.has_compound_keys || (delimiter != "." && self.iter().any(|(key, _)| key.contains(delimiter)))
    }
}

pub(crate) fn set_twice(one: &Value, other: &Value) -> Error {
    let name = |value: &Value| value.origin().map(|origin| origin.to_string()).unwrap_or_default();
    Error::new(ErrorKind::Ambiguous, format!("is set by both {} and {}", name(one), name(other)))
        .with_remedy("unset one of them")
}

/// The key that `name` means in any of these maps: `name` itself, or else the first with the same letters.
pub fn key_with_same_letters<'a>(maps: &[&'a Map], name: &'a str) -> Option<&'a str> {
    if maps.iter().any(|map| map.get(name).is_some()) {
        return Some(name);
    }
    maps.iter().flat_map(|map| map.iter()).map(|(key, _)| key).find(|key| have_same_letters(key, name))
}
