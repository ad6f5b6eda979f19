//! The constraints that a program writes into a derived schema, such as a range, as against the shape of its types.

use serde_json::{Value as Json, json};

use super::applicable::without_null;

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

/// What a value must be like for serde to take it.
fn shape(schema: &Json) -> Json {
    // That may be the bound of a type that refuses zero.
    let is_kept = |keyword: &str| !is_written(keyword, schema) || (keyword == "minimum" && schema[keyword] == 1);
    match schema {
        Json::Object(map) => {
            map.iter().filter(|(keyword, _)| is_kept(keyword)).map(|(keyword, value)| (keyword, shape(value))).collect()
        }
        Json::Array(items) => items.iter().map(shape).collect(),
        other => other.clone(),
    }
}

/// Serde takes the first variant of an untagged enum that has the right shape, so its constraints hold even
/// if a later variant would have none to break.
pub(super) fn with_first_variant_binding(schema: &Json) -> Json {
    let mut bound: Json = match schema {
        Json::Object(map) => map.iter().map(|(keyword, value)| (keyword, with_first_variant_binding(value))).collect(),
        Json::Array(items) => items.iter().map(with_first_variant_binding).collect(),
        other => other.clone(),
    };
    let is_option = !std::ptr::eq(without_null(schema), schema);
    let variants = bound["anyOf"].as_array().filter(|_| !is_option).cloned().unwrap_or_default();
    let mut conditions = bound["allOf"].as_array().cloned().unwrap_or_default();
    for (position, variant) in variants.iter().enumerate().filter(|(_, variant)| has_written(variant)) {
        let earlier = variants[..position].iter().map(|earlier| json!({ "not": shape(earlier) }));
        let is_taken: Vec<Json> = earlier.chain([shape(variant)]).collect();
        conditions.push(json!({ "if": { "allOf": is_taken }, "then": variant }));
    }
    if !conditions.is_empty() {
        bound["allOf"] = conditions.into();
    }
    bound
}
