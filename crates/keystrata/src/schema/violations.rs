//! What a JSON Schema's validator finds, by key and in words that quote no value.

use jsonschema::ValidationError;
use jsonschema::error::ValidationErrorKind as Kind;
use keystrata_core::KeyPath;
use serde_json::Value as Json;

use super::conform::DURATION_FORMAT;

/// A key, and what is wrong there.
pub(super) type Finding = (KeyPath, String);

pub(super) const UNKNOWN_KEY: &str = "unknown key";
pub(super) const NO_FORM: &str = "the value has none of the forms that are allowed";

pub(super) fn path_of(error: &ValidationError<'_>) -> KeyPath {
    error.instance_path().as_str().split('/').skip(1).map(key_of).collect()
}

/// The keyword that `error` is about, and the part of `schema` that has it.
pub(super) fn keyword_of<'a>(error: &'a ValidationError<'_>, schema: &'a Json) -> (&'a Json, &'a str) {
    let (holder, keyword) = error.schema_path().as_str().rsplit_once('/').unwrap_or_default();
    (schema.pointer(holder).unwrap_or(&Json::Null), keyword)
}

/// The key that one segment of a JSON Pointer stands for.
fn key_of(segment: &str) -> String {
    segment.replace("~1", "/").replace("~0", "~")
}

/// Whether `inner` says that the value which `outer` is about is not even of the right type.
pub(super) fn is_wrong_type(inner: &ValidationError<'_>, outer: &ValidationError<'_>) -> bool {
    matches!(inner.kind(), Kind::Type { .. }) && inner.instance_path() == outer.instance_path()
}

/// Whether `inner` says that the value which `outer` is about has the tag of another variant.
pub(super) fn is_other_tag(inner: &ValidationError<'_>, outer: &ValidationError<'_>) -> bool {
    matches!(inner.kind(), Kind::Constant { .. })
        && path_of(inner).segments().len() == path_of(outer).segments().len() + 1
}

pub(super) fn describe(error: &ValidationError<'_>, findings: &mut Vec<Finding>) {
    let path = path_of(error);
    match error.kind() {
        Kind::Required { property } => {
            findings.push((path.child(property.as_str().unwrap_or_default()), "a value is required".into()))
        }
        Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
            findings.extend(unexpected.iter().map(|key| (path.child(key), UNKNOWN_KEY.to_owned())));
        }
        Kind::Format { format } if format == DURATION_FORMAT => {
            findings.push((path, "expected a duration with a unit, such as `30s` or `1h30m`".into()))
        }
        Kind::AnyOf { context } | Kind::OneOfNotValid { context } => {
            // Where only one alternative is even of the right type, its errors are the useful ones.
            let plausible: Vec<_> =
                context.iter().filter(|errors| !errors.iter().any(|inner| is_wrong_type(inner, error))).collect();
            let names: Vec<String> = context
                .iter()
                .flatten()
                .filter_map(|inner| {
                    if let Kind::Constant { expected_value } = inner.kind() {
                        Some(expected_value.to_string())
                    } else {
                        None
                    }
                })
                .collect();
            match plausible[..] {
                [only] => {
                    for inner in only {
                        describe(inner, findings);
                    }
                }
                _ if names.len() == context.len() => {
                    findings.push((path, format!("the value is not one of {}", names.join(", "))))
                }
                _ => findings.push((path, NO_FORM.into())),
            }
        }
        _ => findings.push((path, error.masked_with("the value").to_string())),
    }
}
