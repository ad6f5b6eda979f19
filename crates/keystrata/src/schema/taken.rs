//! Which variant serde took, where neither a tag nor a `#[settings]` enum says so.
//!
//! It takes the first that does not fail, so that is the first whose schema accepts what the type was
//! given. A schema may lack an alias, so the keys that the type left unused have a say too.

use std::cmp::Reverse;
use std::sync::Arc;

use keystrata_core::KeyPath;
use keystrata_core::internal::squash;
use serde_json::Value as Json;

use super::applicable::{Applicable, OTHER_TAGS};
use super::excuses::SectionRead;
use super::json_schema::Schema;
use crate::engine::occurrence::{Outline, Variant};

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
        let outline = Outline { number, required: required(own), rivals: Vec::new() };
        Variant::Tagged {
            tag: tag.to_owned(),
            own: names(own),
            all: self.all.iter().flat_map(names).collect(),
            outline,
        }
    }

    /// The same for an untagged enum.
    pub(super) fn untagged(&self, number: usize) -> Variant {
        let takes_map = |earlier: &&Json| Applicable::new(&Json::Null, vec![earlier]).takes_map();
        let rivals = self.all[..self.position].iter().filter(takes_map).map(required).collect();
        Variant::Untagged(Outline { number, required: required(&self.all[self.position]), rivals })
    }
}

/// The key and the text of the tag in the schema of a variant.
fn tag_of(branch: &Json) -> Option<(&str, &str)> {
    branch["properties"].as_object()?.iter().find_map(|(key, field)| Some((key.as_str(), field["const"].as_str()?)))
}

/// The texts of a variant's tag, as far as they are known.
fn names(branch: &Json) -> Vec<String> {
    let Some((tag, name)) = tag_of(branch) else { return Vec::new() };
    let aliases = branch["properties"][tag][OTHER_TAGS].as_array().into_iter().flatten().filter_map(Json::as_str);
    aliases.chain([name]).map(str::to_owned).collect()
}

fn required(branch: &Json) -> Vec<String> {
    branch["required"].as_array().into_iter().flatten().filter_map(Json::as_str).map(str::to_owned).collect()
}

pub(super) struct Taken<'a, 's> {
    pub(super) schema: &'a Schema,
    /// The configuration as the types were given it.
    pub(super) instance: &'a Json,
    pub(super) section: &'a SectionRead<'s>,
    pub(super) branches: &'a [Branch],
}

impl Taken<'_, '_> {
    /// Whether the enum at `holder` was read as `variant`.
    pub(super) fn is(&self, holder: &KeyPath, variant: &Variant) -> bool {
        let Some(value) = holder.segments().try_fold(self.instance, child) else { return false };
        match variant {
            Variant::Keyed(name) => child(value, name).is_some(),
            Variant::Untagged(outline) => {
                let Branch { all, position } = &self.branches[outline.number];
                self.position_among(all, holder, value) == Some(*position)
            }
            Variant::Tagged { outline, .. } => {
                let Branch { all, position } = &self.branches[outline.number];
                self.position_of_alias(all, holder, value) == Some(*position)
            }
            _ => false,
        }
    }

    /// The variant that a tag which the schema lacks stands for: the one that knows most of the keys, and fits them.
    fn position_of_alias(&self, branches: &[Json], holder: &KeyPath, value: &Json) -> Option<usize> {
        let merit = |(position, branch): (usize, &Json)| {
            let (tag, name) = tag_of(branch)?;
            let keys = self.keys_known(branch, holder, value)?;
            let mut renamed = value.as_object()?.clone();
            renamed.insert(tag.to_owned(), name.into());
            Some((keys, self.schema.part_accepts(branch, &renamed.into()), Reverse(position)))
        };
        branches.iter().enumerate().filter_map(merit).max().map(|(_, _, Reverse(position))| position)
    }

    /// How many keys of `value` the variant has, unless the type has left one of them unused.
    fn keys_known(&self, branch: &Json, holder: &KeyPath, value: &Json) -> Option<usize> {
        let mut keys = Applicable::new(self.schema.json(), vec![branch]).keys();
        keys.retain(|key| value.get(key).is_some());
        if keys.iter().any(|key| self.section.unused_keys.has(&holder.child(key))) { None } else { Some(keys.len()) }
    }

    fn position_among(&self, branches: &[Json], holder: &KeyPath, value: &Json) -> Option<usize> {
        let mut possible = Vec::new();
        for (position, branch) in branches.iter().enumerate() {
            let Some(keys) = self.keys_known(branch, holder, value) else { continue };
            if self.schema.part_accepts(branch, value) {
                return Some(position);
            }
            if keys > 0 || (value.is_array() && Applicable::new(self.schema.json(), vec![branch]).allows("array")) {
                possible.push((keys, Reverse(position)));
            }
        }
        // The type took more than its schema does, and the variant that knows most of the keys is likeliest.
        possible.into_iter().max().map(|(_, Reverse(position))| position)
    }
}

/// A path has a key as a document spells it, and the instance has it as its field does.
fn child<'a>(json: &'a Json, key: &str) -> Option<&'a Json> {
    match json {
        Json::Array(items) => items.get(key.parse::<usize>().ok()?),
        Json::Object(map) => {
            let alike = || map.iter().find(|(name, _)| squash(name).eq(squash(key))).map(|(_, value)| value);
            map.get(key).or_else(alike)
        }
        _ => None,
    }
}
