//! The constraints that a program writes into a derived schema, such as a range, as against the shape of its types.

use jsonschema::ValidationError;
use jsonschema::error::ValidationErrorKind as Kind;
use serde_json::Value as Json;

use super::applicable::any_within;
use super::violations::keyword_of;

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

/// The constraints that `schema` itself has, without those of the values within it.
pub(super) fn written_in(schema: &Json) -> Option<Json> {
    let mut written = schema.as_object()?.iter().filter(|(keyword, _)| is_written(keyword, schema)).peekable();
    written.peek()?;
    Some(written.map(|(keyword, limit)| (keyword, limit.clone())).collect())
}

/// Whether there is a constraint anywhere in `schema`, or in what it refers to within `root`.
pub(super) fn has_written(schema: &Json, root: &Json) -> bool {
    any_within(schema, root, &|within| written_in(within).is_some())
}

/// Whether the value has the right shape despite `error`, which a validator for `schema` has found.
pub(super) fn is_only_constraint(error: &ValidationError<'_>, schema: &Json) -> bool {
    if let Kind::AnyOf { context } | Kind::OneOfNotValid { context } = error.kind() {
        return context.iter().any(|errors| errors.iter().all(|inner| is_only_constraint(inner, schema)));
    }
    let (holder, keyword) = keyword_of(error, schema);
    is_written(keyword, holder)
}
