//! Finds the `#[serde(alias)]`es of types that lack `#[settings]`.
//!
//! A derived schema lists none, so a check, a constraint or a static value could be got round by writing
//! one. Where a key that the schema lacks may be such a name, the type says whose it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keystrata_core::internal::{
    Alias, Likeness, Rules, Standing, Synonyms, covers, fixed_start, has_several_sources, spread_loose,
};
use keystrata_core::{Candidate, KeyPath, Result, Snapshot, Value};

use super::section::SynonymsIn;
use crate::engine::AliasFinder;
use crate::engine::occurrence::value_at;

/// Stands where a path ends, so that a pattern covers nothing beneath it.
const END: &str = "\0end";

/// A struct or an externally tagged enum, whose schema may lack some names.
#[derive(Clone)]
pub(super) struct Holder {
    pub(super) pattern: KeyPath,
    /// All the keys that the schema has there.
    pub(super) keys: Vec<String>,
    /// Those that may have names which are not known.
    pub(super) fields: Vec<String>,
    /// Those of them that have something declared beneath them.
    pub(super) guarded: Vec<String>,
    /// Whether what a key means may depend on the other values.
    pub(super) has_variants: bool,
}

/// `section` is where the `holders` are mounted, and `synonyms` reads it as its type.
pub(super) fn finder(holders: Vec<Holder>, section: String, synonyms: SynonymsIn) -> AliasFinder {
    Arc::new(move |snapshot, earlier| {
        let mut in_doubt = Vec::new();
        for holder in &holders {
            if holder.has_new_stranger(snapshot, earlier)? {
                in_doubt.push(holder);
            }
        }
        if in_doubt.is_empty() {
            return Ok(Vec::new());
        }
        let found = synonyms(snapshot, &section)?;
        let mut aliases = Vec::new();
        for holder in in_doubt {
            aliases.extend(holder.aliases(&found, snapshot)?);
        }
        Ok(aliases)
    })
}

fn key_names(value: &Value) -> impl Iterator<Item = &str> {
    value.as_map().into_iter().flat_map(|map| map.iter().map(|(key, _)| key))
}

/// Whether one layer has both names at `parent`, which is for the typed read to refuse.
fn is_given_twice(layers: &[Candidate], parent: &KeyPath, names: [&str; 2], rules: &Rules) -> bool {
    layers.iter().any(|layer| {
        let Ok(Some(value)) = rules.find(&layer.value, &parent.to_text(&rules.delimiter)) else { return false };
        names.iter().all(|name| key_names(&value).any(|key| rules.is_same_key(key, name)))
    })
}

impl Holder {
    /// Whether `snapshot` has a key here that the schema lacks, and that was not accounted for in `earlier`.
    fn has_new_stranger(&self, snapshot: &Snapshot, earlier: Option<&Snapshot>) -> Result<bool> {
        let rules = snapshot.rules();
        let start = fixed_start(&self.pattern).to_text(&rules.delimiter);
        if earlier.is_some_and(|earlier| snapshot.compare(earlier, &start) != Likeness::Changed) {
            return Ok(false);
        }
        let keys: Vec<&str> = self.keys.iter().map(String::as_str).collect();
        for path in rules.expand(snapshot.root(), &self.pattern)? {
            // What cannot be found or matched here fails the typed read as well, which says why.
            let Ok(Some(value)) = value_at(snapshot, &path) else { continue };
            let before = earlier.and_then(|earlier| value_at(earlier, &path).ok()?);
            if before.as_ref().is_some_and(|before| before.is_identical(&value)) {
                continue;
            }
            // With nothing declared beneath it, a name matters only where layers have to be merged.
            if self.guarded.is_empty() && !has_several_sources(&value) {
                continue;
            }
            let has_same_keys = |before: &Value| key_names(before).eq(key_names(&value));
            if !self.has_variants && before.as_ref().is_some_and(has_same_keys) {
                continue;
            }
            let entries = spread_loose(&value, &keys, rules, &|_| false).unwrap_or_default();
            if entries.iter().any(|(key, _)| !keys.contains(&key)) {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// One alias for all the items where they agree on what a key means, and otherwise one for each.
    fn aliases(&self, found: &[Synonyms], snapshot: &Snapshot) -> Result<Vec<Alias>> {
        let mut uses: BTreeMap<(&str, &str), BTreeSet<KeyPath>> = BTreeMap::new();
        for synonyms in found {
            let parent = synonyms.path.prefix(synonyms.path.segments().len().saturating_sub(1));
            if covers(&self.pattern.child(END), &parent.child(END))
                && let Some(names) = self.written_and_real(synonyms)
            {
                uses.entry(names).or_default().insert(parent);
            }
        }
        let mut aliases = Vec::new();
        let rules = snapshot.rules();
        let layers = if uses.is_empty() { Vec::new() } else { snapshot.layers() };
        let is_set = |place: &KeyPath| snapshot.is_set(&place.to_text(&rules.delimiter));
        for ((written, real), mut parents) in uses {
            // A program may read the key by the name that is written, so that stays unless something hangs on it.
            let is_needed =
                self.guarded.iter().any(|key| key == real) || parents.iter().any(|it| is_set(&it.child(real)));
            if !is_needed || parents.iter().any(|parent| is_given_twice(&layers, parent, [written, real], rules)) {
                continue;
            }
            let places = rules.expand(snapshot.root(), &self.pattern.child(written))?;
            if !self.has_variants || places.iter().filter(|place| is_set(place)).count() <= parents.len() {
                parents = BTreeSet::from([self.pattern.clone()]);
            }
            for parent in parents {
                aliases.push(Alias { old: parent.child(written), new: parent.child(real), standing: Standing::Equal });
            }
        }
        Ok(aliases)
    }

    /// The key that was written and the one that it stands for, if `synonyms` leave no doubt of that.
    fn written_and_real<'a>(&self, Synonyms { path, names }: &'a Synonyms) -> Option<(&'a str, &'a str)> {
        let written = path.segments().next_back().filter(|written| self.keys.iter().all(|key| key != written))?;
        let in_schema: Vec<&String> = names.iter().filter(|name| self.keys.contains(name)).collect();
        match in_schema[..] {
            [real] if self.fields.contains(real) && !real.eq_ignore_ascii_case(written) => Some((written, real)),
            _ => None,
        }
    }
}
