//! Finds the `#[serde(alias)]`es of types that lack `#[settings]`.
//!
//! A derived schema lists none, so a check, a constraint or a static value could be got round by writing
//! one. Where a key that the schema lacks may be such a name, the type says whose it is.

use std::collections::{BTreeMap, BTreeSet};
use std::sync::Arc;

use keystrata_core::internal::{
    Alias, AliasKind, Choices, Likeness, Rules, covers, equal_ignoring_ascii_case, fixed_start, has_several_sources,
    spread_loose,
};
use keystrata_core::{Candidate, Error, ErrorKind, KeyPath, Result, Snapshot, Value};

use super::section::ChoicesIn;
use crate::engine::AliasFinder;
use crate::engine::occurrence::{Occurrence, Variant, value_at};

/// A segment that stands where a path ends, so that a pattern covers nothing beneath it.
const END: &str = "\0end";

/// A struct or an externally tagged enum, whose schema may lack some names.
#[derive(Clone)]
pub(super) struct AliasSite {
    pub(super) occurrence: Occurrence,
    /// The keys that the schema has at this place.
    pub(super) keys: Vec<String>,
    /// The keys that only the other variants have at this place. Each may be an alias in this variant.
    pub(super) rival_keys: Vec<String>,
    /// The keys that may have names which are not known.
    pub(super) fields: Vec<String>,
    /// The `fields` that have something declared beneath them.
    pub(super) declared: Vec<String>,
    /// Whether the place is in an untagged enum with constraints, where each key helps to show which of them hold.
    pub(super) is_contested: bool,
    /// Whether the one field at this place is the name of a variant.
    pub(super) is_variant: bool,
}

/// Returns the finder of the aliases at `alias_sites`. `choices` reads `section` as its type.
pub(super) fn finder(alias_sites: Vec<AliasSite>, section: String, choices: ChoicesIn) -> AliasFinder {
    Arc::new(move |snapshot, earlier| {
        let mut in_doubt = Vec::new();
        for site in &alias_sites {
            if site.has_new_undeclared_key(snapshot, earlier)? {
                in_doubt.push(site);
            }
        }
        if in_doubt.is_empty() {
            return Ok(Vec::new());
        }
        let found = choices(snapshot, &section)?;
        let mut aliases = Vec::new();
        for site in in_doubt {
            aliases.extend(site.aliases(&found, snapshot)?);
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

impl AliasSite {
    /// Whether what a key means may depend on the other values.
    fn has_variants(&self) -> bool {
        self.occurrence.variants.iter().any(|(_, variant)| !matches!(variant, Variant::Some))
    }

    pub(super) fn is_at(&self, path: &KeyPath) -> bool {
        covers(&self.occurrence.pattern.child(END), &path.child(END))
    }

    /// Whether `snapshot` has a key here that the schema lacks, and that was not accounted for in `earlier`.
    fn has_new_undeclared_key(&self, snapshot: &Snapshot, earlier: Option<&Snapshot>) -> Result<bool> {
        let rules = snapshot.rules();
        let start = fixed_start(&self.occurrence.pattern).to_text(&rules.delimiter);
        if earlier.is_some_and(|earlier| snapshot.compare(earlier, &start) != Likeness::Changed) {
            return Ok(false);
        }
        let keys: Vec<&str> = self.keys.iter().chain(&self.rival_keys).map(String::as_str).collect();
        for path in rules.expand(snapshot.root(), &self.occurrence.pattern)? {
            // What cannot be found or matched here fails the typed read as well, which says why.
            let Ok(Some(value)) = value_at(snapshot, &path) else { continue };
            let before = earlier.and_then(|earlier| value_at(earlier, &path).ok()?);
            if before.as_ref().is_some_and(|before| before.is_identical(&value)) {
                continue;
            }
            // With nothing declared beneath it, a name matters only where layers have to be merged.
            if self.declared.is_empty() && !self.is_contested && !has_several_sources(&value) {
                continue;
            }
            let has_same_keys = |before: &Value| key_names(before).eq(key_names(&value));
            if !self.has_variants() && before.as_ref().is_some_and(has_same_keys) {
                continue;
            }
            let entries = spread_loose(&value, &keys, rules, &|_| false).unwrap_or_default();
            if entries.iter().any(|(key, _)| !keys.contains(&key)) {
                return Ok(true);
            }
            let has_rival_key = self.rival_keys.iter().any(|key| entries.get(key).is_some());
            if has_rival_key && self.occurrence.place(snapshot, path)?.is_some() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    /// Returns one alias for all the items where they agree on what a key means, and otherwise one for each item.
    fn aliases(&self, found: &Choices, snapshot: &Snapshot) -> Result<Vec<Alias>> {
        let mut uses: BTreeMap<(&str, &str), BTreeSet<KeyPath>> = BTreeMap::new();
        for (path, names) in &found.synonyms {
            let parent = path.prefix(path.segments().len().saturating_sub(1));
            let Some(written) = path.segments().next_back() else { continue };
            if !self.is_at(&parent) || self.keys.iter().chain(names).any(|key| key == written) {
                continue;
            }
            let in_schema: Vec<&String> = names.iter().filter(|name| self.keys.contains(name)).collect();
            match in_schema[..] {
                [real] if self.fields.contains(real) && !equal_ignoring_ascii_case(real, written) => {
                    uses.entry((written, real)).or_default().insert(parent);
                }
                [_, _, ..] if self.is_variant && in_schema.iter().any(|name| self.declared.contains(name)) => {
                    return Err(unclear_variant(path, &in_schema, snapshot));
                }
                _ => {}
            }
        }
        let mut aliases = Vec::new();
        let rules = snapshot.rules();
        let layers = if uses.is_empty() { Vec::new() } else { snapshot.layers() };
        let is_set = |place: &KeyPath| snapshot.is_set(&place.to_text(&rules.delimiter));
        for ((written, real), mut parents) in uses {
            // A program may read the key by its written name, so the key is renamed only if something depends on that.
            let is_needed = self.is_contested
                || self.declared.iter().any(|key| key == real)
                || parents.iter().any(|it| is_set(&it.child(real)));
            if !is_needed || parents.iter().any(|parent| is_given_twice(&layers, parent, [written, real], rules)) {
                continue;
            }
            let places = rules.expand(snapshot.root(), &self.occurrence.pattern.child(written))?;
            if !self.has_variants() || places.iter().filter(|place| is_set(place)).count() <= parents.len() {
                parents = BTreeSet::from([self.occurrence.pattern.clone()]);
            }
            for parent in parents {
                aliases.push(Alias { old: parent.child(written), new: parent.child(real), kind: AliasKind::Equal });
            }
        }
        Ok(aliases)
    }
}

/// The error for an alias that may name several variants. Accepting it would skip the checks of the right one.
fn unclear_variant(path: &KeyPath, variants: &[&String], snapshot: &Snapshot) -> Error {
    let names: Vec<String> = variants.iter().map(|name| format!("`{name}`")).collect();
    let message =
        format!("is an alias of {}, and serde does not show which, so it cannot be checked", names.join(" or "));
    let remedy = "write the variant's own name, or put `#[settings]` on the enum";
    let error = Error::new(ErrorKind::Ambiguous, message).at_key(path).with_remedy(remedy);
    match value_at(snapshot, path).ok().flatten().and_then(|value| value.origin()) {
        Some(origin) => error.in_source(origin),
        None => error,
    }
}
