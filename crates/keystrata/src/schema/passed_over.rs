//! Finds the constraints that a validator passes over.
//!
//! To a validator, a value satisfies an untagged enum if any variant takes it. But serde may have
//! taken an earlier variant, whose constraints the value breaks.

use keystrata_core::KeyPath;
use serde_json::Value as Json;

use super::applicable::{Applicable, any_within, is_or_null, referred_to, without_null};
use super::constraints::{has_written, written_in};
use super::parts::Subschemas;
use super::section_read::{SectionRead, owner};
use super::variant_resolver::{VariantResolver, tag_of};
use super::violations::{Finding, describe};

/// Whether `schema` has an untagged enum or a flattened `Option` with constraints, or refers to one.
pub(super) fn has_contested_constraint(schema: &Json, root: &Json) -> bool {
    any_within(schema, root, &|within| !is_or_null(within) && has_written(&within["anyOf"], root))
}

pub(super) struct PassedOver<'a, 's> {
    pub(super) root: &'a Json,
    pub(super) parts: &'a Subschemas,
    pub(super) sections: &'a [SectionRead<'s>],
}

impl PassedOver<'_, '_> {
    /// Returns what `value` breaks in the variants that were taken. `is_contested` says that `schema` is in an untagged
    /// enum.
    pub(super) fn findings(&self, schema: &Json, value: &Json, path: &KeyPath, is_contested: bool) -> Vec<Finding> {
        let mut findings = Vec::new();
        if !schema.is_object() {
            return findings;
        }
        if is_contested {
            self.add_own(schema, value, path, &mut findings);
        }
        let target = schema["$ref"].as_str().and_then(|target| referred_to(target, self.root));
        for part in schema["allOf"].as_array().into_iter().flatten().chain(target) {
            findings.extend(self.findings(part, value, path, is_contested));
        }
        for (key, child) in value.as_object().into_iter().flatten() {
            if let Some(field) = schema["properties"].get(key).or_else(|| self.of_other_key(schema, key)) {
                findings.extend(self.findings(field, child, &path.child(key), is_contested));
            }
        }
        for (index, item) in value.as_array().into_iter().flatten().enumerate() {
            let of_item = schema["prefixItems"].get(index).unwrap_or(&schema["items"]);
            findings.extend(self.findings(of_item, item, &path.child(&index.to_string()), is_contested));
        }
        if is_or_null(schema) {
            findings.extend(self.findings(without_null(schema), value, path, is_contested));
        } else {
            self.add_variants(schema, value, path, is_contested, &mut findings);
        }
        findings
    }

    /// The schema of an entry of a map, which may be flattened among fields.
    fn of_other_key<'j>(&self, schema: &'j Json, key: &str) -> Option<&'j Json> {
        let by_pattern = schema["patternProperties"].as_object().and_then(|patterns| patterns.values().next());
        let other = schema.get("additionalProperties").or(schema.get("unevaluatedProperties")).or(by_pattern)?;
        if Applicable::new(self.root, vec![schema]).declares(key) { None } else { Some(other) }
    }

    fn add_own(&self, schema: &Json, value: &Json, path: &KeyPath, findings: &mut Vec<Finding>) {
        let Some(part) = written_in(schema).and_then(|written| self.parts.compiled(self.root, &written)) else {
            return;
        };
        for error in part.validator.iter_errors(value) {
            let mut own = Vec::new();
            describe(&error, &mut own);
            findings.extend(own.into_iter().map(|(_, message)| (path.clone(), message)));
        }
    }

    /// Adds the findings of the variant that was taken. The type is asked which that is only if one has any findings.
    fn add_variants(&self, schema: &Json, value: &Json, path: &KeyPath, is_contested: bool, found: &mut Vec<Finding>) {
        let Some(section) = owner(self.sections, path) else { return };
        if !section.has_read {
            return;
        }
        let variant_resolver = VariantResolver { root: self.root, parts: Some(self.parts), section };
        let tagged = schema["oneOf"].as_array().map(Vec::as_slice).unwrap_or_default();
        let is_named = |variant: &Json| tag_of(variant).is_none_or(|(tag, name)| value[tag] == name);
        let has_alias = !tagged.iter().any(is_named);
        for (position, variant) in tagged.iter().enumerate().filter(|(_, variant)| has_alias || is_named(variant)) {
            let within = self.findings(variant, value, path, is_contested);
            if !within.is_empty()
                && (!has_alias || variant_resolver.under_alias(tagged, path, value).contains(&position))
            {
                found.extend(within);
            }
        }
        let untagged = schema["anyOf"].as_array().map(Vec::as_slice).unwrap_or_default();
        for (position, variant) in untagged.iter().enumerate() {
            let mut within = self.findings(variant, value, path, true);
            within.retain(|(path, _)| !section.unused_keys.cover(path));
            // A schema may also give alternatives for one type, and serde then has no choice to make.
            if !within.is_empty()
                && section.variants.contests.get(path).is_some()
                && variant_resolver.untagged(untagged, path, value) == Some(position)
            {
                found.extend(within);
            }
        }
    }
}
