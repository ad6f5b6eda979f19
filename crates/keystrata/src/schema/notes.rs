//! What `#[settings]` knows of a type and its schema cannot say.
//!
//! These notes are written into the schema, under keywords of our own, only while a declaration is being made.

use std::any::TypeId;
use std::cell::RefCell;
use std::sync::Arc;

use keystrata_core::Snapshot;
use schemars::Schema;
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};

use super::applicable::{OTHER_TAGS, is_required_in, mentions, texts};
use crate::Report;

const PREFIX: &str = "x-keystrata-";
/// The keyword for a default that the program wrote as a file would, and that is not serde's.
pub(super) const WRITTEN: &str = "x-keystrata-written";
/// The keyword for a value that is read by code which the schema does not describe.
pub(super) const OWN_CODE: &str = "x-keystrata-own-code";
/// The keyword for reading code that has no counterpart for serializing, so that serde's default may not read back.
pub(super) const ONE_WAY: &str = "x-keystrata-one-way";
/// The keyword for a field whose schema lists all its names.
pub(super) const NAMED: &str = "x-keystrata-named";
/// The keyword on a field with a static value, which has the `keys` and the `required` keys of the field's struct.
pub(super) const STRUCT: &str = "x-keystrata-struct";
/// The start of a keyword that ends with the position of an [`OwnCheck`].
pub(super) const CHECK: &str = "x-keystrata-check-";

type CheckAt = dyn Fn(&Snapshot, &str, &dyn Fn() -> bool, &mut Report<'_>) -> bool + Send + Sync;

/// The `validate` function of one type.
#[derive(Clone)]
pub(super) struct OwnCheck {
    pub(super) kind: TypeId,
    /// A function that reads the type at a path, and validates it if the test says that the section has this type
    /// there. It returns whether it has validated.
    pub(super) call: Arc<CheckAt>,
}

thread_local!(static CHECKS: RefCell<Option<Vec<OwnCheck>>> = const { RefCell::new(None) });

/// Runs `work`, which must not panic. The checks of the schemas that it makes are added to `checks`.
pub(super) fn while_noting<T>(checks: &mut Vec<OwnCheck>, work: impl FnOnce() -> T) -> T {
    let outer = CHECKS.replace(Some(std::mem::take(checks)));
    let made = work();
    *checks = CHECKS.replace(outer).unwrap_or_default();
    made
}

fn note(schema: &mut Schema, keyword: &str) {
    if CHECKS.with_borrow(Option::is_some) {
        schema.insert(keyword.to_owned(), true.into());
    }
}

/// Notes `#[setting(default)]`.
pub fn note_written(schema: &mut Schema) {
    note(schema, WRITTEN);
}

/// Notes `#[serde(with)]` and its like.
pub fn note_own_code(schema: &mut Schema) {
    note(schema, OWN_CODE);
}

/// Notes `#[serde(deserialize_with)]` that stands alone.
pub fn note_one_way(schema: &mut Schema) {
    note(schema, ONE_WAY);
}

/// Notes a field whose aliases `#[settings]` has seen.
pub fn note_named(schema: &mut Schema) {
    // A schema that is only `true` would not be the same again once the note is erased.
    if schema.as_object().is_some() {
        note(schema, NAMED);
    }
}

/// Notes a struct's keys on its static fields, since flattening mixes its fields with those of another struct.
pub fn note_struct(schema: &mut Schema) {
    if CHECKS.with_borrow(Option::is_none) {
        return;
    }
    let whole = schema.as_value();
    let fields = whole["properties"].as_object().into_iter().flatten();
    let keys: Vec<&String> = fields.clone().map(|(key, _)| key).collect();
    let outline = json!({ "keys": keys, "required": whole["required"] });
    let mut noted = Vec::new();
    for (key, field) in fields {
        let has_static = mentions(field, &Json::Null, &|keyword, _| keyword == "x-static");
        if has_static && !is_in_flattened_option(field, whole) {
            noted.push(key.clone());
        }
    }
    if let Some(fields) = schema.get_mut("properties") {
        for key in noted {
            fields[key][STRUCT] = outline.clone();
        }
    }
}

/// Whether the struct that [`note_struct`] has noted on `field` requires a key that `holder` does without.
pub(super) fn is_in_flattened_option(field: &Json, holder: &Json) -> bool {
    texts(&field[STRUCT], "required").any(|key| !is_required_in(holder, key))
}

/// Lists the aliases of a tagged variant beside its name.
pub fn note_other_tags(tag: &'static str, aliases: &'static [&'static str]) -> impl FnMut(&mut Schema) {
    move |schema| {
        let field = schema.get_mut("properties").and_then(|fields| fields.get_mut(tag)).and_then(Json::as_object_mut);
        if let Some(field) = field {
            field.insert(OTHER_TAGS.to_owned(), aliases.into());
        }
    }
}

/// Notes a type's `validate` function.
pub fn note_check<T: DeserializeOwned + 'static>(check: fn(&T, &mut Report<'_>)) -> impl FnMut(&mut Schema) {
    move |schema| {
        let call = move |snapshot: &Snapshot, path: &str, is_there: &dyn Fn() -> bool, report: &mut Report<'_>| {
            // The section has been read, so a value that does not read here was given to some other code.
            let Ok(Some(value)) = snapshot.get::<Option<T>>(path) else { return false };
            let is_there = is_there();
            if is_there {
                check(&value, report);
            }
            is_there
        };
        let position = CHECKS.with_borrow_mut(|checks| {
            let checks = checks.as_mut()?;
            checks.push(OwnCheck { kind: TypeId::of::<T>(), call: Arc::new(call) });
            Some(checks.len() - 1)
        });
        if let Some(position) = position {
            note(schema, &format!("{CHECK}{position}"));
        }
    }
}

/// Notes that a type's `validate` function is being called at the report's path.
pub fn note_checked<T: 'static>(report: &mut Report<'_>) {
    report.note_checked(TypeId::of::<T>());
}

/// Marks the fields of a flattened type as static, since a mark on the type would fall on its holder.
pub fn note_static_fields(schema: &mut Schema) {
    let Some(keywords) = schema.as_object_mut() else { return };
    for (keyword, value) in keywords {
        let within: Vec<&mut Json> = match (keyword.as_str(), value) {
            ("properties", Json::Object(fields)) => fields.values_mut().collect(),
            ("additionalProperties", other) if *other != false => vec![other],
            ("oneOf" | "anyOf" | "allOf", Json::Array(parts)) => {
                parts.iter_mut().filter_map(|part| part.try_into().ok()).for_each(note_static_fields);
                continue;
            }
            _ => continue,
        };
        for field in within.into_iter().filter_map(|field| <&mut Schema>::try_from(field).ok()) {
            field.insert("x-static".to_owned(), true.into());
        }
    }
}

/// Takes our keywords out again, for a schema that others will see.
pub(super) fn erase(json: &mut Json) {
    match json {
        Json::Object(map) => {
            map.retain(|keyword, _| !keyword.starts_with(PREFIX));
            map.values_mut().for_each(erase);
        }
        Json::Array(items) => items.iter_mut().for_each(erase),
        _ => {}
    }
}
