//! The parts of a JSON Schema that judge one value of a document by itself.

use std::collections::HashMap;
use std::sync::{Arc, Mutex};

use jsonschema::{Draft, Validator};
use keystrata_core::internal::parse_duration;
use keystrata_io::lock;
use serde_json::{Value as Json, json};

use super::conform::DURATION_FORMAT;
use crate::types::ByteSize;

const DEFINITIONS: [&str; 2] = ["$defs", "definitions"];

/// The keywords that look at one value of a map at a time, at its keys alone, or at nothing.
const SEPARABLE: [&str; 22] = [
    "properties",
    "type",
    "required",
    "description",
    "default",
    "additionalProperties",
    "patternProperties",
    "$ref",
    "allOf",
    "minProperties",
    "maxProperties",
    "propertyNames",
    "dependentRequired",
    "$defs",
    "definitions",
    "$schema",
    "$id",
    "$comment",
    "title",
    "examples",
    "deprecated",
    "readOnly",
];

pub(super) fn options() -> jsonschema::ValidationOptions<'static> {
    jsonschema::options()
        .offline()
        .should_validate_formats(true)
        .with_format(DURATION_FORMAT, |text| parse_duration(text).is_some())
        .with_format("byte-size", |text| text.parse::<ByteSize>().is_ok())
}

pub(super) struct Subschemas {
    draft: Draft,
    /// The compiled parts by their text, since many keys have the same schema.
    compiled: Mutex<HashMap<String, Option<Arc<Subschema>>>>,
}

/// One part of a schema, compiled as a schema of its own.
pub(super) struct Subschema {
    pub(super) json: Json,
    pub(super) validator: Validator,
}

impl Subschemas {
    /// Prepares to compile the parts of `root`. It gives `None` if a part might mean something else once it is taken
    /// out.
    pub(super) fn of(root: &Json, draft: Draft) -> Option<Self> {
        let is_whole = |(keyword, value): (&String, &Json)| {
            ["$id", "id", "$schema"].contains(&keyword.as_str()) || is_movable(keyword, value, draft)
        };
        if root.as_object()?.iter().all(is_whole) { Some(Self { draft, compiled: Mutex::default() }) } else { None }
    }

    /// Whether `part` accepts `instance`. A part that cannot be compiled alone accepts nothing.
    pub(super) fn accepts(&self, root: &Json, part: &Json, instance: &Json) -> bool {
        self.compiled(root, part).is_some_and(|part| part.validator.is_valid(instance))
    }

    pub(super) fn compiled(&self, root: &Json, part: &Json) -> Option<Arc<Subschema>> {
        let compile = |text: &String| {
            let mut alone = json!({ "allOf": [part] });
            for keyword in
                DEFINITIONS.into_iter().filter(|keyword| text.contains("\"$ref\"") && !root[keyword].is_null())
            {
                alone[keyword] = root[keyword].clone();
            }
            let validator = options().with_draft(self.draft).build(&alone).ok()?;
            Some(Arc::new(Subschema { json: alone, validator }))
        };
        lock(&self.compiled).entry(part.to_string()).or_insert_with_key(compile).clone()
    }
}

/// Whether everything within `value` refers only to the root's definitions, and sets no base of its own.
fn is_movable(keyword: &str, value: &Json, draft: Draft) -> bool {
    match (keyword, value) {
        ("$ref", Json::String(target)) => target.starts_with("#/$defs/") || target.starts_with("#/definitions/"),
        ("$id" | "$schema" | "$dynamicRef" | "$recursiveRef", Json::String(_)) => false,
        ("id", Json::String(_)) => draft != Draft::Draft4,
        (_, Json::Object(map)) => map.iter().all(|(keyword, value)| is_movable(keyword, value, draft)),
        (_, Json::Array(items)) => items.iter().all(|item| is_movable("", item, draft)),
        _ => true,
    }
}

/// The schemas that a map must satisfy, where each of its values is judged apart from the others.
pub(super) struct Separable<'a>(Vec<&'a Json>);

impl<'a> Separable<'a> {
    /// Collects the schemas. It gives `None` if one of them may weigh the values together, as `oneOf` and `if` do.
    pub(super) fn of(root: &'a Json, schemas: &[&'a Json]) -> Option<Self> {
        let mut pending = schemas.to_vec();
        let mut found = Vec::<&Json>::new();
        while let Some(schema) = pending.pop() {
            if *schema == true || found.iter().any(|known| std::ptr::eq(*known, schema)) {
                continue;
            }
            let is_separable = |keyword: &String| SEPARABLE.contains(&keyword.as_str()) || keyword.starts_with("x-");
            if !schema.as_object()?.keys().all(is_separable) {
                return None;
            }
            if let Some(target) = schema["$ref"].as_str() {
                pending.push(root.pointer(target.strip_prefix('#').filter(|pointer| !pointer.contains('%'))?)?);
            }
            pending.extend(schema["allOf"].as_array().into_iter().flatten());
            found.push(schema);
        }
        Some(Self(found))
    }

    /// Every schema that applies to the value of `key`, and those of patterns that may not.
    pub(super) fn of_child(&self, key: &str) -> Vec<&'a Json> {
        let of_one = |schema: &&'a Json| {
            let by_pattern = schema["patternProperties"].as_object().into_iter().flat_map(|patterns| patterns.values());
            // The key passed before, so if others are forbidden, a pattern matches it.
            let other = schema.get("additionalProperties").filter(|other| **other != false);
            schema["properties"].get(key).or(other).into_iter().chain(by_pattern)
        };
        self.0.iter().flat_map(of_one).collect()
    }
}
