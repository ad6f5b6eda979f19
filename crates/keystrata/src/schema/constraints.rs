//! The constraints that a program writes into a derived schema, such as a range, as against the shape of its types.

use serde_json::{Value as Json, json};

use super::applicable::Applicable;
use super::violations::key_of;

/// Marks the copy of a variant that [`with_variants_bound`] makes.
const BOUND: &str = "x-bound-variant";

const KEYWORDS: [&str; 13] = [
    "minimum",
    "maximum",
    "exclusiveMinimum",
    "exclusiveMaximum",
    "multipleOf",
    "minLength",
    "maxLength",
    "pattern",
    "minItems",
    "maxItems",
    "contains",
    "minProperties",
    "maxProperties",
];

/// Whether `limit` is there only because the integer has so many bits.
pub(super) fn is_bound_of_width(limit: &Json, schema: &Json) -> bool {
    let bounds: &[i64] = match schema["format"].as_str().unwrap_or_default() {
        "int8" => &[i8::MIN as i64, i8::MAX as i64],
        "int16" => &[i16::MIN as i64, i16::MAX as i64],
        "uint8" => &[0, u8::MAX as i64],
        "uint16" => &[0, u16::MAX as i64],
        "uint" | "uint32" | "uint64" | "uint128" | "byte-size" => &[0],
        _ => &[],
    };
    limit.as_i64().is_some_and(|limit| bounds.contains(&limit))
}

/// Whether `keyword` of `schema` is a constraint that its type would not bring by itself.
fn is_written(keyword: &str, schema: &Json) -> bool {
    // A field may have the name of a keyword, but a map of fields has no `type` that is text.
    let is_keyword = KEYWORDS.contains(&keyword) && matches!(schema["type"], Json::String(_) | Json::Array(_));
    match keyword {
        "minimum" | "maximum" => is_keyword && !is_bound_of_width(&schema[keyword], schema),
        "minItems" | "maxItems" => is_keyword && schema["minItems"] != schema["maxItems"],
        "minLength" | "maxLength" => is_keyword && !(schema["minLength"] == 1 && schema["maxLength"] == 1),
        _ => is_keyword,
    }
}

pub(super) fn has_written(schema: &Json) -> bool {
    match schema {
        Json::Object(map) => map.iter().any(|(keyword, value)| is_written(keyword, schema) || has_written(value)),
        Json::Array(items) => items.iter().any(has_written),
        _ => false,
    }
}

/// A value passes an untagged enum's schema if any variant takes it, though serde may have taken one whose
/// constraints it breaks. A key that only one variant has shows that, so this binds the variant to such keys.
pub(super) fn with_variants_bound(schema: &Json, root: &Json) -> Json {
    let mut bound: Json = match schema {
        Json::Object(map) => map.iter().map(|(keyword, value)| (keyword, with_variants_bound(value, root))).collect(),
        Json::Array(items) => items.iter().map(|item| with_variants_bound(item, root)).collect(),
        other => other.clone(),
    };
    let variants = bound["anyOf"].as_array().cloned().unwrap_or_default();
    for (position, variant) in variants.iter().enumerate().filter(|(_, variant)| has_written(variant)) {
        let others = variants[..position].iter().chain(&variants[position + 1..]);
        let rivals = Applicable::new(root, others.clone().collect());
        let takes_any_key = others.clone().any(|other| *other == true) || rivals.other_keys().next().is_some();
        // The other variant of a flattened `Option` is the empty schema.
        if takes_any_key || !(rivals.takes_map() || others.clone().any(|other| *other == json!({}))) {
            continue;
        }
        for key in Applicable::new(root, vec![variant]).keys().into_iter().filter(|key| !rivals.declares(key)) {
            bound["dependentSchemas"][key] = json!({ BOUND: true, "allOf": [variant] });
        }
    }
    bound
}

/// The keys to which the variants on the way to `pointer` are bound.
pub(super) fn binding_keys(root: &Json, pointer: &str) -> Vec<String> {
    let ends = pointer.match_indices('/').map(|(end, _)| &pointer[..end]);
    let bound = ends.filter(|start| root.pointer(start).is_some_and(|schema| schema[BOUND] == true));
    bound.filter_map(|start| Some(key_of(start.rsplit_once('/')?.1))).collect()
}
