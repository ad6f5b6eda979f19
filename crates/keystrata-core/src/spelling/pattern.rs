//! Paths in which a segment stands for any key or index.
//!
//! A pattern is a [`KeyPath`] whose wildcards are segments that no source can spell, so a key that
//! is really named `*` stays itself.

use std::collections::HashSet;

use super::compare::{parts, word_cuts};
use super::search::{Fit, SearchScope, Syntax};
use crate::value::convert::as_embedded;
use crate::value::path::{Segment, split};
use crate::{Case, KeyPath, Map, Result, Value, View};

/// The segment that stands for one key or index.
pub const ANY_KEY: &str = "\0*";
/// The segment that stands for any number of keys or indexes, within a type that holds itself.
pub const ANY_DEPTH: &str = "\0**";

/// What to do where a dotted key or a variable does not show how much of it the wildcard takes.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WildcardSplit {
    Shortest,
    /// Every split is tried. This suits secrets and old names, where too much is better than too little.
    Every,
}

pub(crate) fn parse(text: &str, delimiter: &str) -> Result<KeyPath> {
    let segments = split(text, delimiter)?.into_iter();
    Ok(segments
        .map(|segment| if segment.text == "*" && !segment.is_quoted { ANY_KEY.into() } else { segment.text })
        .collect())
}

pub(crate) fn is_wildcard(segment: &str) -> bool {
    segment == ANY_KEY || segment == ANY_DEPTH
}

/// How many wildcards `pattern` has.
pub fn wildcards(pattern: &KeyPath) -> usize {
    pattern.segments().filter(|segment| is_wildcard(segment)).count()
}

/// The segments of `pattern` before its first wildcard.
pub fn fixed_start(pattern: &KeyPath) -> KeyPath {
    pattern.segments().take_while(|segment| !is_wildcard(segment)).collect()
}

/// Whether `path` agrees with `pattern` up to its first wildcard. This is a quick test that allocates nothing.
pub(crate) fn may_cover(pattern: &KeyPath, path: &[Segment<'_>], case: Case) -> bool {
    let fixed = pattern.segments().take_while(|segment| !is_wildcard(segment));
    fixed.zip(path).all(|(fixed, given)| case.equates(fixed, &given.text))
}

/// Returns `pattern` without what follows its last wildcard.
pub(crate) fn through_last_wildcard(pattern: &KeyPath) -> KeyPath {
    let tail = pattern.segments().rev().take_while(|segment| !is_wildcard(segment)).count();
    pattern.prefix(pattern.segments().len() - tail)
}

/// How a pattern fits the start of a path.
pub(crate) struct Binding {
    /// What each wildcard stands for.
    keys: Vec<KeyPath>,
    /// What is left of the path.
    pub(crate) rest: KeyPath,
}

impl Binding {
    pub(crate) fn of(pattern: &KeyPath, path: &KeyPath, case: Case) -> Option<Self> {
        Self::of_segments(&Vec::from_iter(pattern.segments()), &Vec::from_iter(path.segments()), case)
    }

    fn of_segments(pattern: &[&str], path: &[&str], case: Case) -> Option<Self> {
        let Some((&first, further)) = pattern.split_first() else {
            return Some(Self { keys: Vec::new(), rest: path.iter().copied().collect() });
        };
        if !is_wildcard(first) {
            let (given, rest) = path.split_first()?;
            return if case.equates(first, given) { Self::of_segments(further, rest, case) } else { None };
        }
        let mut lengths = if first == ANY_DEPTH { 0..=path.len() } else { 1..=1 }.rev();
        lengths.find_map(|length| {
            let (taken, rest) = path.split_at_checked(length)?;
            let mut binding = Self::of_segments(further, rest, case)?;
            binding.keys.insert(0, taken.iter().copied().collect());
            Some(binding)
        })
    }

    /// Returns `pattern` with the bound keys in place of its wildcards.
    pub(crate) fn fill(&self, pattern: &KeyPath) -> KeyPath {
        let mut keys = self.keys.iter();
        let mut filled = Vec::new();
        for segment in pattern.segments() {
            match if is_wildcard(segment) { keys.next() } else { None } {
                Some(bound) => filled.extend(bound.segments()),
                None => filled.push(segment),
            }
        }
        filled.into_iter().collect()
    }
}

/// Whether `path` is one that `pattern` stands for, or lies beneath one.
pub fn covers(pattern: &KeyPath, path: &KeyPath) -> bool {
    Binding::of(pattern, path, Case::Sensitive).is_some()
}

/// Fills in `pattern` once for each item that `tree` has at its wildcards, whether or not the item has the rest.
pub(crate) fn expand(
    tree: &Value,
    pattern: &KeyPath,
    syntax: Syntax<'_>,
    wildcard_split: WildcardSplit,
) -> Result<Vec<KeyPath>> {
    if wildcards(pattern) == 0 {
        return Ok(vec![pattern.clone()]);
    }
    let mut expansion = Expansion { syntax, wildcard_split, found: Vec::new() };
    expansion.walk(tree, &KeyPath::root(), &Vec::from_iter(pattern.segments()))?;
    let mut seen = HashSet::new();
    Ok(expansion.found.iter().filter(|path| seen.insert(*path)).cloned().collect())
}

struct Expansion<'a> {
    syntax: Syntax<'a>,
    wildcard_split: WildcardSplit,
    found: Vec<KeyPath>,
}

impl Expansion<'_> {
    fn walk(&mut self, value: &Value, done: &KeyPath, pattern: &[&str]) -> Result<()> {
        let Some(wildcard) = pattern.iter().position(|segment| is_wildcard(segment)) else {
            self.found.push(done.segments().chain(pattern.iter().copied()).collect());
            return Ok(());
        };
        let fixed = &pattern[..wildcard];
        let path: KeyPath = done.segments().chain(fixed.iter().copied()).collect();
        let is_deep = pattern[wildcard] == ANY_DEPTH;
        let rest = &pattern[wildcard + usize::from(!is_deep)..];
        for container in self.containers(value, fixed)? {
            if is_deep {
                self.walk(&container, &path, &rest[1..])?;
            }
            if let View::List(items) = container.view() {
                for (index, item) in items.iter().enumerate() {
                    self.walk(item, &path.child(&index.to_string()), rest)?;
                }
            }
            for (key, child) in container.entries() {
                self.walk(child, &path.child(key), rest)?;
                if !is_deep {
                    for name in self.other_names(key, child) {
                        self.walk(&container, &path, &[&[name.as_str()], rest].concat())?;
                    }
                }
            }
            // Text with broken JSON shows no keys, so an arbitrary key stands for whichever it was meant to have.
            if self.wildcard_split == WildcardSplit::Every && !is_deep && container.as_str().is_some() {
                self.walk(&Value::null(), &path.child("0"), rest)?;
            }
        }
        Ok(())
    }

    /// Each value whose keys or items lie just beneath `path`, however `value` spells that.
    fn containers(&self, value: &Value, path: &[&str]) -> Result<Vec<Value>> {
        let opened = |value: &Value| as_embedded(value).unwrap_or_else(|| value.clone());
        let holding = |key: &str, value: &Value| Value::from(Map::from_iter([(key, value.clone())]));
        let segments = self.syntax.unfolded(path.iter().copied());
        let scope =
            if self.wildcard_split == WildcardSplit::Every { SearchScope::EveryCase } else { SearchScope::Beneath };
        let mut containers = Vec::new();
        for spelling in self.syntax.spellings(value, &segments, scope)? {
            match spelling.fit {
                Fit::Whole | Fit::WholeVariable => containers.push(opened(spelling.value)),
                Fit::Continued(rest) => containers.push(holding(&rest.join(self.syntax.delimiter), spelling.value)),
                Fit::ContinuedVariable(rest) => containers.push(holding(rest, spelling.value)),
                Fit::Within(length) => match as_embedded(spelling.value) {
                    Some(parsed) => {
                        let rest = segments[segments.len() - length..].iter().map(|segment| &*segment.text);
                        containers.extend(self.containers(&parsed, &Vec::from_iter(rest))?);
                    }
                    None => containers.push(spelling.value.clone()),
                },
            }
        }
        Ok(containers)
    }

    /// The items that an entry may belong to besides the one that its whole key names.
    fn other_names(&self, key: &str, child: &Value) -> Vec<String> {
        let word_starts = |name: &str| -> Vec<String> { word_cuts(name).map(|(start, _)| start.to_owned()).collect() };
        let parts = parts(key, self.syntax.delimiter);
        let mut names: Vec<String> =
            (1..parts.len()).map(|length| parts[..length].join(self.syntax.delimiter)).collect();
        if child.is_unplaced() {
            names.extend(word_starts(key));
        }
        if self.wildcard_split == WildcardSplit::Shortest {
            names.truncate(1);
        } else if child.as_map().is_some_and(|map| map.has_loose_keys) {
            // `EU_WEST_TOKEN` is filed within a known `eu`, but may be meant for a new `eu_west`.
            let variables = child.entries().filter(|(_, value)| value.is_unplaced());
            names.extend(variables.flat_map(|(name, _)| word_starts(name)).map(|start| format!("{key}_{start}")));
        }
        names
    }
}
