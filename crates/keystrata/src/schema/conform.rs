//! Shapes a tree for a JSON Schema as a typed read would shape it for a struct: text takes the
//! type that is asked for, keys take their declared spelling, and variables find their keys.

use std::collections::HashMap;

use keystrata_core::internal::{
    Rules, equal_ignoring_ascii_case, parse_bool, parse_float, parse_integer, spread_loose, text_as_list, text_as_map,
    unknown_key,
};
use keystrata_core::{Case, KeyPath, Map, Problem, Result, Target, Value, View};
use serde_json::Value as Json;

use super::applicable::{Applicable, KeyNames};

pub(super) const DURATION_FORMAT: &str = "go-duration";

/// Which values may be converted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Leniency {
    /// Only text that has no type yet is converted, since programs in other languages may read the same document.
    TextOnly,
    /// Whatever a typed read converts is converted.
    AsTypedReads,
}

/// Turns serde's form of a duration into text such as `1h30m`.
pub(super) fn duration_text(json: &Json) -> Option<String> {
    if json.as_object()?.len() != 2 {
        return None;
    }
    let seconds = json["secs"].as_u64()?;
    let nanos = json["nanos"].as_u64()?;
    let parts = [
        (seconds / 3600, "h"),
        (seconds / 60 % 60, "m"),
        (seconds % 60, "s"),
        (nanos / 1_000_000, "ms"),
        (nanos % 1_000_000, "ns"),
    ];
    let text: String =
        parts.iter().filter(|(amount, _)| *amount > 0).map(|(amount, unit)| format!("{amount}{unit}")).collect();
    Some(if text.is_empty() { "0s".into() } else { text })
}

/// What typed reads made of the values that only a type can settle.
#[derive(Default)]
pub(super) struct SettledValues {
    pub(super) values: HashMap<KeyPath, Value>,
    /// Each section that did not read to its end, and the key at which it stopped.
    pub(super) stops: Vec<(KeyPath, KeyPath)>,
}

impl SettledValues {
    /// The paths that only one of the two sets has, or for which they have different values.
    pub(super) fn differences<'a>(&'a self, other: &'a Self) -> Vec<&'a KeyPath> {
        let lacking = |one: &'a Self, other: &'a Self| {
            let is_same = |path, value: &Value| other.values.get(path).is_some_and(|other| other.is_identical(value));
            one.values.iter().filter(move |(path, value)| !is_same(*path, value)).map(|(path, _)| path)
        };
        lacking(self, other).chain(lacking(other, self)).collect()
    }

    /// Whether a read stopped elsewhere in its section, so that nothing may have settled `path`.
    pub(super) fn may_have_missed(&self, path: &KeyPath) -> bool {
        self.stops.iter().any(|(section, stop)| path.starts_with(section) && !stop.starts_with(path))
    }
}

pub(super) struct Conformer<'a> {
    pub(super) rules: &'a Rules,
    pub(super) leniency: Leniency,
    /// Keys that the schema has no place for.
    pub(super) unknown: Vec<Problem>,
    pub(super) settled_values: &'a SettledValues,
}

impl Conformer<'_> {
    /// Shapes `value` as JSON for `schemas`. What does not convert is left as it is, for the validator to report.
    pub(super) fn json(&mut self, value: &Value, schemas: &Applicable<'_>, path: &KeyPath) -> Result<Json> {
        let value = self.settled(value, schemas, path);
        Ok(match value.view() {
            View::Null => Json::Null,
            View::Bool(flag) => flag.into(),
            View::Integer(number) => u64::try_from(number).map_or_else(|_| Json::from(number as i64), Json::from),
            // JSON has no NaN, so a number stands in for it that breaks the range, as NaN does.
            View::Float(number) if number.is_nan() && self.leniency == Leniency::AsTypedReads => {
                let has_top =
                    schemas.values_of("maximum").chain(schemas.values_of("exclusiveMaximum")).next().is_some();
                if has_top { f64::MAX.into() } else { f64::MIN.into() }
            }
            View::Float(number) => number.clamp(f64::MIN, f64::MAX).into(),
            View::String(text) => {
                let ignores_case = self.leniency == Leniency::AsTypedReads && self.rules.case == Case::Insensitive;
                let mut named: Vec<_> = schemas.constants().filter_map(Json::as_str).map(|name| (name, name)).collect();
                if self.leniency == Leniency::AsTypedReads {
                    named.extend(schemas.other_tags());
                }
                let exact = named.iter().find(|(name, _)| *name == text);
                let alike = || named.iter().find(|(name, _)| ignores_case && equal_ignoring_ascii_case(name, text));
                exact.or_else(alike).map_or(text, |(_, real)| real).into()
            }
            View::List(items) => items
                .iter()
                .enumerate()
                .map(|(index, item)| self.json(item, &schemas.item(index), &path.child(&index.to_string())))
                .collect::<Result<_>>()?,
            View::Map(_) => {
                let json = self.object(&value, schemas, path)?;
                let is_duration = schemas.values_of("format").any(|format| format == DURATION_FORMAT);
                if is_duration { duration_text(&json).map_or(json, Json::from) } else { json }
            }
        })
    }

    /// Returns the value that stands for `value` at `path`, before anything within it is looked at.
    pub(super) fn settled(&self, value: &Value, schemas: &Applicable<'_>, path: &KeyPath) -> Value {
        let value = self.settled_values.values.get(path).unwrap_or(value);
        self.converted(value, schemas).unwrap_or_else(|| value.clone())
    }

    /// The entries of `section`, each under one of `names` if any fits it.
    pub(super) fn members(&self, section: &Value, schemas: &Applicable<'_>, names: &KeyNames<'_>) -> Result<Map> {
        let takes_no_map = |name: &str| !schemas.child(names.real(name)).takes_map();
        spread_loose(section, &names.all, self.rules, &takes_no_map)
    }

    fn object(&mut self, section: &Value, schemas: &Applicable<'_>, path: &KeyPath) -> Result<Json> {
        let names = schemas.names();
        let is_closed = schemas.values_of("properties").next().is_some() && schemas.other_keys().next().is_none();
        let mut object = serde_json::Map::new();
        for (name, child) in self.members(section, schemas, &names)?.iter() {
            let key = names.real(name);
            let known = names.declared().iter().copied();
            if is_closed && !schemas.declares(key) {
                self.unknown.push(unknown_key(path.child(key).to_string(), key, child, known));
            }
            object.insert(key.to_owned(), self.json(child, &schemas.child(key), &path.child(key))?);
        }
        Ok(object.into())
    }

    fn converted(&self, value: &Value, schemas: &Applicable<'_>) -> Option<Value> {
        let value = &self.hooked(value, schemas).unwrap_or_else(|| value.clone());
        let is_allowed = match value.view() {
            View::Null => true,
            View::Bool(_) => schemas.allows("boolean"),
            View::Integer(_) => schemas.allows("integer") || schemas.allows("number"),
            View::Float(_) => schemas.allows("number"),
            View::String(_) => schemas.allows("string"),
            View::List(_) => schemas.allows("array"),
            View::Map(_) => schemas.takes_map(),
        };
        let may_convert = self.leniency == Leniency::AsTypedReads || value.is_text() || value.as_map().is_some();
        if is_allowed || !may_convert {
            return Some(value.clone());
        }
        // Serde takes a struct from the list of its fields too.
        if let View::List(items) = value.view()
            && self.leniency == Leniency::AsTypedReads
            && schemas.values_of("properties").count() == 1
        {
            let keys = schemas.keys();
            let fields: Map = keys.iter().copied().zip(items.iter().cloned()).collect();
            if items.len() <= keys.len() && schemas.required().all(|key| fields.get(key).is_some()) {
                return Some(fields.into());
            }
        }
        let text = value.to_text();
        let text = text.as_deref();
        let as_kind = |kind: &str| match kind {
            "integer" => parse_integer(text?).and_then(|number| {
                u64::try_from(number).map(Value::from).or(i64::try_from(number).map(Value::from)).ok()
            }),
            "number" => parse_float(text?).map(Value::from),
            "boolean" => parse_bool(text?).map(Value::from),
            "string" => text.map(Value::from),
            "object" => text_as_map(value).ok()?,
            _ => text_as_list(value).ok().map(|list| list.as_map().and_then(Map::as_indexed).map_or(list, Value::from)),
        };
        let kinds = ["integer", "number", "boolean", "string", "object", "array"];
        kinds.into_iter().filter(|kind| schemas.allows(kind)).find_map(as_kind).or(Some(value.clone()))
    }

    /// Returns what a conversion hook makes of `value`. A hook's refusal is reported when the section is read as its
    /// type.
    fn hooked(&self, value: &Value, schemas: &Applicable<'_>) -> Option<Value> {
        let targets = [
            ("integer", Target::Integer),
            ("number", Target::Float),
            ("boolean", Target::Bool),
            ("array", Target::List),
            ("object", Target::Map),
            ("string", Target::String),
        ];
        let is_duration = schemas.values_of("format").any(|format| format == DURATION_FORMAT);
        if matches!(value.view(), View::Null | View::List(_) | View::Map(_)) {
            return None;
        }
        let target = targets.into_iter().find(|(kind, _)| schemas.allows(kind))?.1;
        self.rules
            .hooks
            .iter()
            .find_map(|hook| hook(value, if is_duration { Target::Named("Duration") } else { target }).ok()?)
    }
}
