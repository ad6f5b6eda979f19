//! Finds every place at which a tree spells a path: nested, as one key, by index or as a variable.

use smallvec::SmallVec;

use super::compare::{Letters, equal_ignoring_case, parts, strip_words, word_cuts};
use crate::value::map::Positions;
use crate::value::path::{Segment, list_index};
use crate::{Case, KeyPath, Map, Result, Value, View};

/// Looks up the common case, in which `.` separates exactly spelled keys of plain maps. After `None`, a full search may
/// still find the path.
#[inline]
pub(crate) fn find_exact<'a>(root: &'a Value, path: &str) -> Option<&'a Value> {
    let mut value = root;
    let mut rest = path;
    loop {
        let map = value.as_map().filter(|map| !map.has_compound_keys && !map.has_loose_keys)?;
        let Some(dot) = find_dot(rest.as_bytes()) else {
            return if rest.is_empty() { None } else { map.get(rest) };
        };
        value = map.get(rest.get(..dot)?)?;
        rest = rest.get(dot + 1..)?;
    }
}

/// Finds the first `.` by looking at eight bytes at a time, since `memchr` costs more than that to set up.
#[inline(always)]
fn find_dot(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = 0x0101_0101_0101_0101;
    let (words, tail) = bytes.as_chunks::<8>();
    for (count, word) in words.iter().enumerate() {
        let zeroed = u64::from_le_bytes(*word) ^ (ONES * u64::from(b'.'));
        let found = zeroed.wrapping_sub(ONES) & !zeroed & (ONES << 7);
        if found != 0 {
            return Some(count * 8 + found.trailing_zeros() as usize / 8);
        }
    }
    tail.iter().position(|&byte| byte == b'.').map(|at| words.len() * 8 + at)
}

/// How keys and paths are written.
#[derive(Clone, Copy)]
pub(crate) struct Syntax<'a> {
    pub(crate) delimiter: &'a str,
    pub(crate) case: Case,
}

/// How far a search goes.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(crate) enum SearchScope {
    /// The search finds what spells the path and no more.
    Whole,
    /// The search also finds the keys and variables that continue after the path.
    Beneath,
    /// The search also finds the keys that differ only in case or punctuation from one that fits better.
    EveryCase,
}

/// One place that spells a path.
pub(crate) struct Spelling<'a> {
    pub(crate) at: Positions,
    pub(crate) value: &'a Value,
    pub(crate) fit: Fit<'a>,
}

#[derive(PartialEq)]
pub(crate) enum Fit<'a> {
    Whole,
    /// One variable's name spells several of the last segments.
    WholeVariable,
    /// The key continues after the path with these segments.
    Continued(SmallVec<[&'a str; 4]>),
    /// The variable's name continues after the path with these words.
    ContinuedVariable(&'a str),
    /// The value is text, which may hold this many of the last segments.
    Within(usize),
}

/// The spellings of a path, weakest first. Within one tree, a longer key beats the nested keys that spell the same.
pub(crate) type Spellings<'a> = SmallVec<[Spelling<'a>; 2]>;

impl Syntax<'_> {
    /// Whether `path` is `start` or lies beneath it, however either is divided into keys.
    pub(crate) fn starts_with(self, path: &KeyPath, start: &KeyPath) -> bool {
        let path = self.unfolded(path.segments());
        let start = self.unfolded(start.segments());
        start.len() <= path.len()
            && start.iter().zip(&path).all(|(start, given)| self.case.equates(&start.text, &given.text))
    }

    pub(crate) fn spellings<'a>(
        self,
        root: &'a Value,
        path: &[Segment<'_>],
        scope: SearchScope,
    ) -> Result<Spellings<'a>> {
        let mut search = Search { syntax: self, scope, at: Positions::new(), found: Spellings::new() };
        search.value(root, path)?;
        Ok(search.found)
    }

    /// Returns `path` in the keys that `root` has for it, followed by whatever part of it `root` lacks.
    pub(crate) fn spell(self, root: &Value, path: &[Segment<'_>]) -> Result<KeyPath> {
        for length in (1..=path.len()).rev() {
            let found = self.spellings(root, &path[..length], SearchScope::Whole)?;
            if let Some(best) = found.iter().rfind(|spelling| spelling.fit == Fit::Whole) {
                let rest: KeyPath = path[length..].iter().map(|segment| &*segment.text).collect();
                return Ok(keys_at(root, &best.at).join(&rest));
            }
        }
        Ok(path.iter().map(|segment| &*segment.text).collect())
    }

    /// The segments of `path`, with each key that spells several taken apart.
    pub(crate) fn unfolded<'a>(self, path: impl Iterator<Item = &'a str>) -> SmallVec<[Segment<'a>; 12]> {
        path.flat_map(|key| parts(key, self.delimiter)).map(Segment::bare).collect()
    }
}

/// The path that these positions lead along.
pub(crate) fn keys_at(root: &Value, positions: &[usize]) -> KeyPath {
    let mut value = root;
    let enter = |&position: &usize| {
        let (key, child) = match value.view() {
            View::Map(map) => (map.at(position).0.to_owned(), map.at(position).1),
            View::List(items) => (position.to_string(), &items[position]),
            _ => return None,
        };
        value = child;
        Some(key)
    };
    positions.iter().map_while(enter).collect()
}

struct Search<'s, 'a> {
    syntax: Syntax<'s>,
    scope: SearchScope,
    at: Positions,
    found: Spellings<'a>,
}

impl<'a> Search<'_, 'a> {
    fn value(&mut self, value: &'a Value, path: &[Segment<'_>]) -> Result<()> {
        let Some(first) = path.first() else {
            self.found.push(Spelling { at: self.at.clone(), value, fit: Fit::Whole });
            return Ok(());
        };
        match (value.view(), list_index(&first.text)) {
            (View::Map(map), _) => self.map(map, path)?,
            (View::List(items), Some(index)) if index < items.len() => self.child(index, &items[index], &path[1..])?,
            (View::String(text), index)
                if text.trim_start().starts_with(['{', '[']) || (index.is_some() && text.contains(',')) =>
            {
                self.found.push(Spelling { at: self.at.clone(), value, fit: Fit::Within(path.len()) });
            }
            _ => {}
        }
        Ok(())
    }

    fn child(&mut self, position: usize, child: &'a Value, rest: &[Segment<'_>]) -> Result<()> {
        self.at.push(position);
        self.value(child, rest)?;
        self.at.pop();
        Ok(())
    }

    fn add(&mut self, map: &'a Map, position: usize, fit: Fit<'a>) {
        let at = self.at.iter().copied().chain([position]).collect();
        self.found.push(Spelling { at, value: map.at(position).1, fit });
    }

    fn map(&mut self, map: &'a Map, path: &[Segment<'_>]) -> Result<()> {
        let named = self.named(map, &path[0].text)?;
        for &position in &named {
            self.child(position, map.at(position).1, &path[1..])?;
        }
        if named.is_empty() {
            self.variables_filed_further_in(map, path)?;
        }
        if map.may_have_compound_keys(self.syntax.delimiter) {
            self.compound_keys(map, path)?;
        }
        self.variables(map, path, &named)
    }

    /// Returns the positions of the keys that mean `key`. There is at most one, unless every case is wanted.
    fn named(&self, map: &Map, key: &str) -> Result<Positions> {
        if self.scope == SearchScope::EveryCase {
            let is_meant = |&position: &usize| {
                let (name, value) = map.at(position);
                value.is_loose() || self.syntax.case.equates(name, key) || !equal_ignoring_case(name, key)
            };
            return Ok(map.with_letters_of(key).into_iter().filter(is_meant).collect());
        }
        let exact = map.resolve(key, self.syntax.case)?;
        Ok(exact.map_or_else(|| map.resolve_loose(key), |exact| Ok(Some(exact)))?.into_iter().collect())
    }

    fn compound_keys(&mut self, map: &'a Map, path: &[Segment<'_>]) -> Result<()> {
        let mut letters = Letters::default();
        for used in 1..=path.iter().take_while(|segment| !segment.is_quoted).count() {
            letters.add(&path[used - 1].text);
            let may_continue = used == path.len() && self.scope >= SearchScope::Beneath;
            let mut whole = Positions::new();
            for position in if may_continue { map.starting_with(&letters) } else { map.with_letters(&letters) } {
                let parts = parts(map.at(position).0, self.syntax.delimiter);
                let agrees = |(part, segment): (&&str, &Segment<'_>)| self.syntax.case.equates(part, &segment.text);
                if parts.len() < used.max(2) || !parts.iter().zip(&path[..used]).all(agrees) {
                    continue;
                }
                if parts.len() == used {
                    whole.push(position);
                } else if may_continue {
                    self.add(map, position, Fit::Continued(parts[used..].into()));
                }
            }
            if whole.len() > 1 && map.has_twins && self.scope != SearchScope::EveryCase {
                let joined =
                    path[..used].iter().map(|segment| &*segment.text).collect::<Vec<_>>().join(self.syntax.delimiter);
                whole = map.resolve(&joined, self.syntax.case)?.map_or(whole, |best| [best].into_iter().collect());
            }
            for position in whole {
                self.child(position, map.at(position).1, &path[used..])?;
            }
        }
        Ok(())
    }

    /// Finds `pool.max_size`, or `pool`, in a variable that was filed as `pool_max_size`.
    fn variables(&mut self, map: &'a Map, path: &[Segment<'_>], known: &[usize]) -> Result<()> {
        if !map.has_loose_keys {
            return Ok(());
        }
        let mut letters = Letters::default();
        for used in 1..=path.len() {
            letters.add(&path[used - 1].text);
            let may_continue = used == path.len() && self.scope >= SearchScope::Beneath;
            for position in if may_continue { map.starting_with(&letters) } else { map.with_letters(&letters) } {
                let (name, value) = map.at(position);
                if !value.is_unplaced() || known.contains(&position) {
                    continue;
                }
                match path[..used].iter().try_fold(name, |rest, segment| strip_words(rest, &segment.text)) {
                    Some("") if used == path.len() => self.add(map, position, Fit::WholeVariable),
                    Some("") => self.child(position, value, &path[used..])?,
                    Some(rest) => self.add(map, position, Fit::ContinuedVariable(rest)),
                    None => {}
                }
            }
        }
        Ok(())
    }

    /// Finds `labels_file` in a variable that was filed as `file` because a map `labels` was known.
    fn variables_filed_further_in(&mut self, map: &'a Map, path: &[Segment<'_>]) -> Result<()> {
        for (start, end) in word_cuts(&path[0].text) {
            for position in map.with_letters_of(start) {
                let Some(inner) = map.at(position).1.as_map().filter(|inner| inner.has_loose_keys) else { continue };
                let rest: SmallVec<[Segment<'_>; 12]> =
                    [Segment::bare(end)].into_iter().chain(path[1..].iter().cloned()).collect();
                self.at.push(position);
                self.variables(inner, &rest, &[])?;
                self.at.pop();
            }
        }
        Ok(())
    }
}
