//! Which variant serde took, where neither a tag nor a `#[settings]` enum says so.
//!
//! Serde takes the first variant that does not fail, which is usually the first whose shape fits the value.
//! A schema knows less than the type, so the keys that the type left unused and the errors that it made count too.

use std::cmp::Reverse;
use std::sync::Arc;

use keystrata_core::KeyPath;
use keystrata_core::internal::{Contest, covers, have_same_letters};
use serde_json::Value as Json;

use super::applicable::{Applicable, OTHER_TAGS, texts};
use super::constraints::is_only_constraint;
use super::parts::Subschemas;
use super::section_read::SectionRead;
use crate::engine::occurrence::Variant;

/// One variant of an enum.
#[derive(Clone)]
pub(super) struct Branch {
    /// The schemas of all the enum's variants.
    pub(super) all: Arc<[Json]>,
    pub(super) position: usize,
}

impl Branch {
    /// How a document shows this variant of a tagged enum. `number` is the branch's own.
    pub(super) fn tagged(&self, number: usize) -> Variant {
        let own = &self.all[self.position];
        let Some((tag, _)) = tag_of(own) else {
            let key = own["properties"].as_object().and_then(|fields| fields.keys().next());
            return key.map_or(Variant::Unknown, |key| Variant::Keyed(key.clone()));
        };
        Variant::Tagged { tag: tag.to_owned(), own: names(own), all: self.all.iter().flat_map(names).collect(), number }
    }
}

/// The key and the text of the tag in the schema of a variant.
pub(super) fn tag_of(branch: &Json) -> Option<(&str, &str)> {
    branch["properties"].as_object()?.iter().find_map(|(key, field)| Some((key.as_str(), field["const"].as_str()?)))
}

/// The texts of a variant's tag, as far as they are known.
fn names(branch: &Json) -> Vec<String> {
    let Some((tag, name)) = tag_of(branch) else { return Vec::new() };
    let aliases = texts(&branch["properties"][tag], OTHER_TAGS);
    aliases.chain([name]).map(str::to_owned).collect()
}

pub(super) struct VariantResolver<'a, 's> {
    pub(super) root: &'a Json,
    pub(super) parts: Option<&'a Subschemas>,
    pub(super) section: &'a SectionRead<'s>,
}

impl VariantResolver<'_, '_> {
    /// Whether the enum at `holder` was read as `variant`. `instance` is the configuration as the types were given it.
    pub(super) fn is(&self, instance: &Json, holder: &KeyPath, variant: &Variant, branches: &[Branch]) -> bool {
        let Some(value) = holder.segments().try_fold(instance, child) else { return false };
        match variant {
            Variant::Keyed(name) => child(value, name).is_some(),
            Variant::Untagged(number) => {
                let Branch { all, position } = &branches[*number];
                self.untagged(all, holder, value) == Some(*position)
            }
            Variant::Tagged { number, .. } => {
                let Branch { all, position } = &branches[*number];
                self.under_alias(all, holder, value).contains(position)
            }
            _ => false,
        }
    }

    /// The variants that a tag which the schema lacks may stand for. Nearly always there is just one.
    pub(super) fn under_alias(&self, branches: &[Json], holder: &KeyPath, value: &Json) -> Vec<usize> {
        let Some((tag, _)) = branches.iter().find_map(tag_of) else { return Vec::new() };
        let alike = self.section.variants.names.get(&holder.child(tag)).map(Vec::as_slice).unwrap_or_default();
        let mut possible: Vec<(&str, usize)> =
            branches.iter().enumerate().filter_map(|(position, it)| Some((tag_of(it)?.1, position))).collect();
        let is_alike = |(name, _): &(&str, usize)| alike.iter().any(|other| other == name);
        if let Some(alias) = alike.first()
            && possible.iter().any(is_alike)
        {
            // The names of one variant are sorted and kept together, so the real name is next to the alias.
            let (before, after): (Vec<_>, Vec<_>) =
                possible.into_iter().filter(is_alike).partition(|it| it.0 < alias.as_str());
            possible = before.into_iter().max().into_iter().chain(after.into_iter().min()).collect();
        }
        if let [(_, only)] = possible[..] {
            return vec![only];
        }
        let merit = |&(name, position): &(&str, usize)| {
            let keys = self.keys_known(&branches[position], holder, value)?;
            let mut renamed = value.as_object()?.clone();
            renamed.insert(tag.to_owned(), name.into());
            Some(((keys, self.has_shape(&branches[position], &renamed.into())), position))
        };
        let merits: Vec<_> = possible.iter().filter_map(merit).collect();
        let best = merits.iter().map(|(merit, _)| *merit).max();
        merits.into_iter().filter(|(merit, _)| Some(*merit) == best).map(|(_, position)| position).collect()
    }

    /// The variant of an untagged enum, or of a flattened `Option`, that has taken `value`.
    pub(super) fn untagged(&self, branches: &[Json], holder: &KeyPath, value: &Json) -> Option<usize> {
        let mut fitting = Vec::new();
        let mut possible = Vec::new();
        for (position, branch) in branches.iter().enumerate() {
            let Some(keys) = self.keys_known(branch, holder, value) else { continue };
            if self.has_shape(branch, value) {
                fitting.push(position);
            } else if keys > 0 || (value.is_array() && Applicable::new(self.root, vec![branch]).allows("array")) {
                let is_whole = Applicable::new(self.root, vec![branch]).required().all(|key| value.get(key).is_some());
                possible.push((keys, is_whole, Reverse(position)));
            }
        }
        if fitting.len() + possible.len() > 1
            && let Some(contest) = self.section.variants.contests.get(holder)
        {
            // Each variant that fails makes an error, and one whose shape fits can fail only over a value's content.
            fitting.retain(|position| *position <= contest.refusals);
            fitting.drain(..self.count_failed(branches, &fitting, holder, contest));
            possible.retain(|(.., Reverse(position))| *position <= contest.refusals);
        }
        // If the type took more than its schema does, the variant that knows most of the keys is likeliest.
        fitting.first().copied().or(possible.into_iter().max().map(|(.., Reverse(position))| position))
    }

    /// How many of the `fitting` variants have failed over the content of a value. The last one never counts.
    fn count_failed(&self, branches: &[Json], fitting: &[usize], holder: &KeyPath, contest: &Contest) -> usize {
        let mut certain = contest.over_content;
        let mut in_doubt = contest.in_doubt.clone();
        let mut failed = 0;
        while failed + 1 < fitting.len() {
            let branch = &branches[fitting[failed]];
            if let Some(blamed) = in_doubt.iter().position(|path| self.has_plain_type(branch, holder, path)) {
                in_doubt.remove(blamed);
            } else if certain > 0 {
                certain -= 1;
            } else {
                break;
            }
            failed += 1;
        }
        failed
    }

    /// Whether the variant at `holder` has a type at `path` that is neither an untagged enum nor read by its own code.
    fn has_plain_type(&self, branch: &Json, holder: &KeyPath, path: &KeyPath) -> bool {
        let mut schemas = Applicable::new(self.root, vec![branch]);
        for key in path.segments().skip(holder.segments().len()) {
            schemas = match key.parse() {
                Ok(index) if schemas.allows("array") => schemas.item(index),
                _ => schemas.child(key),
            };
        }
        schemas.values_of("type").next().is_some()
            && !schemas.has_untagged_enum()
            && !self.section.own_code.iter().any(|pattern| covers(pattern, path))
    }

    /// How many keys of `value` the variant has, unless the type has left one of them unused.
    fn keys_known(&self, branch: &Json, holder: &KeyPath, value: &Json) -> Option<usize> {
        let mut keys = Applicable::new(self.root, vec![branch]).keys();
        keys.retain(|key| value.get(key).is_some());
        if keys.iter().any(|key| self.section.unused_keys.has(&holder.child(key))) { None } else { Some(keys.len()) }
    }

    /// Whether `value` breaks nothing in `branch` but constraints, of which serde knows nothing.
    fn has_shape(&self, branch: &Json, value: &Json) -> bool {
        let Some(part) = self.parts.and_then(|parts| parts.compiled(self.root, branch)) else { return false };
        part.validator.iter_errors(value).all(|error| is_only_constraint(&error, &part.json))
    }
}

/// Returns the child of `json` for `key`. A path has a key as a document spells it, and the instance as its field does.
fn child<'a>(json: &'a Json, key: &str) -> Option<&'a Json> {
    match json {
        Json::Array(items) => items.get(key.parse::<usize>().ok()?),
        Json::Object(map) => {
            let alike = || map.iter().find(|(name, _)| have_same_letters(name, key)).map(|(_, value)| value);
            map.get(key).or_else(alike)
        }
        _ => None,
    }
}
