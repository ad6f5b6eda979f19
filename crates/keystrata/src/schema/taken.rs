//! Which variant serde took, where neither a tag nor a `#[settings]` enum says so.
//!
//! It takes the first that does not fail, so that is the first whose schema accepts what the type was
//! given. A schema may lack an alias, so the keys that the type left unused have a say too.

use std::cmp::Reverse;
use std::sync::Arc;

use keystrata_core::KeyPath;
use keystrata_core::internal::squash;
use serde_json::Value as Json;

use super::applicable::Applicable;
use super::excuses::SectionRead;
use super::json_schema::Schema;
use crate::engine::occurrence::Variant;

/// One variant of an untagged enum.
#[derive(Clone)]
pub(super) struct Branch {
    /// The schemas of all the enum's variants.
    pub(super) all: Arc<[Json]>,
    pub(super) position: usize,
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
            Variant::Untagged(Some(number)) => {
                let Branch { all, position } = &self.branches[*number];
                self.position_among(all, holder, value) == Some(*position)
            }
            _ => false,
        }
    }

    fn position_among(&self, branches: &[Json], holder: &KeyPath, value: &Json) -> Option<usize> {
        let mut possible = Vec::new();
        for (position, branch) in branches.iter().enumerate() {
            let applicable = Applicable::new(self.schema.json(), vec![branch]);
            let mut keys = applicable.keys();
            keys.retain(|key| value.get(key).is_some());
            if keys.iter().any(|key| self.section.unused_keys.has(&holder.child(key))) {
                continue;
            }
            if self.schema.part_accepts(branch, value) {
                return Some(position);
            }
            if !keys.is_empty() || (value.is_array() && applicable.allows("array")) {
                possible.push((keys.len(), Reverse(position)));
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
