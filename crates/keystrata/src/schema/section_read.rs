//! What a section's type has made of a snapshot. Each part takes another read, so it is found only on demand.

use std::cell::LazyCell;
use std::collections::{HashMap, HashSet};

use keystrata_core::KeyPath;
use keystrata_core::internal::{Choices, Contest, squash};

use super::synonyms::AliasSite;

/// A section, and what its type made of it.
pub(super) struct SectionRead<'a> {
    pub(super) path: &'a KeyPath,
    pub(super) has_read: bool,
    /// The key that the type found missing, if that is why the read failed.
    pub(super) missing_key: Option<KeyPath>,
    pub(super) alias_sites: &'a [AliasSite],
    pub(super) own_code: &'a [KeyPath],
    pub(super) unused_keys: OnDemand<'a, UnusedPaths>,
    pub(super) missed_fields: OnDemand<'a, Vec<&'static str>>,
    pub(super) variants: OnDemand<'a, VariantChoices>,
}

impl SectionRead<'_> {
    /// Whether the key at `path`, which the schema lacks, may be an alias that the type has failed too soon to show.
    pub(super) fn may_be_alias(&self, path: &KeyPath) -> bool {
        let parent = |path: &KeyPath| path.prefix(path.segments().len().saturating_sub(1));
        let has_seen_all_keys = self.missing_key.as_ref().is_some_and(|missing| parent(missing) == parent(path));
        !self.has_read
            && self.alias_sites.iter().any(|site| site.is_at(&parent(path)))
            && !self.unused_keys.has_in_any_spelling(path)
            && !has_seen_all_keys
    }
}

type OnDemand<'a, T> = LazyCell<T, Box<dyn FnOnce() -> T + 'a>>;

/// The section that `path` belongs to. One may lie within another.
pub(super) fn owner<'a, 's>(sections: &'a [SectionRead<'s>], path: &KeyPath) -> Option<&'a SectionRead<'s>> {
    let owners = sections.iter().filter(|section| path.starts_with(section.path));
    owners.max_by_key(|section| section.path.segments().len())
}

/// The keys that a section's type has no use for.
pub(super) struct UnusedPaths {
    paths: HashSet<KeyPath>,
    letters: HashSet<String>,
}

impl UnusedPaths {
    pub(super) fn new(paths: HashSet<KeyPath>) -> Self {
        Self { letters: paths.iter().map(|path| letters(&path.to_string())).collect(), paths }
    }

    /// Whether exactly this path is unused. An unknown `max-size` says nothing of the field `max_size`.
    pub(super) fn has(&self, path: &KeyPath) -> bool {
        self.paths.contains(path)
    }

    pub(super) fn has_in_any_spelling(&self, path: &KeyPath) -> bool {
        self.letters.contains(&letters(&path.to_string()))
    }

    /// Whether the value at `path` is dropped, alone or with something around it.
    pub(super) fn cover(&self, path: &KeyPath) -> bool {
        (0..=path.segments().len()).any(|length| self.has(&path.prefix(length)))
    }
}

/// What a type has shown of the variants that it takes.
pub(super) struct VariantChoices {
    /// The names that may mean the same variant, at each path where a tag or buffered text names one.
    pub(super) names: ByPath<Vec<String>>,
    pub(super) contests: ByPath<Contest>,
}

impl VariantChoices {
    pub(super) fn new(choices: Choices) -> Self {
        Self { names: ByPath::new(choices.variant_names), contests: ByPath::new(choices.contests) }
    }
}

/// A table that finds a value by its path as a type spells it, or else by another spelling.
pub(super) struct ByPath<V> {
    values: HashMap<KeyPath, V>,
    spellings: HashMap<String, KeyPath>,
}

impl<V> ByPath<V> {
    fn new(values: impl IntoIterator<Item = (KeyPath, V)>) -> Self {
        let mut new = Self { values: HashMap::new(), spellings: HashMap::new() };
        for (path, value) in values {
            new.spellings.insert(place(&path), path.clone());
            new.values.insert(path, value);
        }
        new
    }

    pub(super) fn get(&self, path: &KeyPath) -> Option<&V> {
        self.values.get(path).or_else(|| self.values.get(self.spellings.get(&place(path))?))
    }
}

pub(super) fn letters(path: &str) -> String {
    squash(path).collect()
}

/// Returns `path` in a form that is the same whether a document, serde or Rust has spelled its keys.
pub(super) fn place(path: &KeyPath) -> String {
    path.segments().map(letters).collect::<Vec<_>>().join(".")
}
