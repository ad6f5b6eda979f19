//! Shapes a tree for a JSON Schema as a typed read would shape it for a struct: text takes the
//! type that is asked for, keys take their declared spelling, and variables find their keys.

use std::collections::HashMap;

use keystrata_core::internal::{
    Rules, parse_bool, parse_float, parse_integer, spread_loose, text_as_list, text_as_map, unknown_key,
};
use keystrata_core::{Case, KeyPath, Map, Problem, Result, Target, Value, View};
use serde_json::Value as Json;

pub(super) const DURATION_FORMAT: &str = "go-duration";

/// Which values may be converted.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Leniency {
    /// Only text that has no type yet. Programs in other languages may read the same document.
    TextOnly,
    /// Whatever a typed read converts.
    AsTypedReads,
}

/// `1h30m` for serde's form of that duration.
pub(super) fn duration_text(json: &Json) -> Option<String> {
    let (seconds, nanos) = json
        .as_object()
        .filter(|map| map.len() == 2)
        .and_then(|_| json["secs"].as_u64().zip(json["nanos"].as_u64()))?;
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

/// Every schema that may apply to one value.
#[derive(Clone)]
pub(super) struct Applicable<'a> {
    root: &'a Json,
    schemas: Vec<&'a Json>,
}

impl<'a> Applicable<'a> {
    pub(super) fn of_root(root: &'a Json) -> Self {
        Self::new(root, vec![root])
    }

    pub(super) fn new(root: &'a Json, mut pending: Vec<&'a Json>) -> Self {
        let mut schemas: Vec<&Json> = Vec::new();
        while let Some(schema) = pending.pop() {
            if !schemas.iter().any(|known| std::ptr::eq(*known, schema)) {
                schemas.push(schema);
                pending.extend(schema["$ref"].as_str().and_then(|target| root.pointer(target.strip_prefix('#')?)));
                pending.extend(
                    ["allOf", "anyOf", "oneOf"].iter().filter_map(|keyword| schema[keyword].as_array()).flatten(),
                );
                pending.extend(["then", "else"].iter().filter_map(|keyword| schema.get(keyword)));
            }
        }
        Self { root, schemas }
    }

    pub(super) fn values_of(&self, keyword: &'a str) -> impl Iterator<Item = &'a Json> + '_ {
        self.schemas.iter().filter_map(move |schema| schema.get(keyword))
    }

    fn constants(&self) -> impl Iterator<Item = &'a Json> + '_ {
        self.values_of("enum").filter_map(Json::as_array).flatten().chain(self.values_of("const"))
    }

    fn allows(&self, kind: &str) -> bool {
        let is_of_kind = |constant: &Json| match kind {
            "string" => constant.is_string(),
            "boolean" => constant.is_boolean(),
            "number" => constant.is_number(),
            _ => false,
        };
        self.values_of("type")
            .any(|types| types == kind || types.as_array().is_some_and(|types| types.iter().any(|one| one == kind)))
            || self.constants().any(is_of_kind)
    }

    pub(super) fn keys(&self) -> Vec<&'a str> {
        let mut keys = Vec::new();
        for (key, _) in self.values_of("properties").filter_map(Json::as_object).flatten() {
            if !keys.contains(&key.as_str()) {
                keys.push(key.as_str());
            }
        }
        keys
    }

    pub(super) fn takes_map(&self) -> bool {
        self.allows("object") || self.values_of("properties").next().is_some()
    }

    pub(super) fn other_keys(&self) -> impl Iterator<Item = &'a Json> + '_ {
        let by_pattern =
            self.values_of("patternProperties").filter_map(Json::as_object).flat_map(|patterns| patterns.values());
        self.values_of("additionalProperties")
            .chain(self.values_of("unevaluatedProperties"))
            .filter(|schema| **schema != false)
            .chain(by_pattern)
    }

    pub(super) fn child(&self, key: &str) -> Self {
        let named: Vec<&Json> = self.values_of("properties").filter_map(|properties| properties.get(key)).collect();
        Self::new(self.root, if named.is_empty() { self.other_keys().collect() } else { named })
    }

    /// Each serde alias, and the key that it stands for.
    pub(super) fn other_names(&self) -> Vec<(&'a str, &'a str)> {
        let properties = self.values_of("properties").filter_map(Json::as_object).flatten();
        let names = properties
            .flat_map(|(key, schema)| schema["x-names"].as_array().into_iter().flatten().map(move |name| (name, key)));
        names.filter_map(|(name, key)| Some((name.as_str()?, key.as_str()))).collect()
    }

    fn item(&self, index: usize) -> Self {
        let by_position: Vec<&Json> =
            self.values_of("prefixItems").chain(self.values_of("items")).filter_map(|items| items.get(index)).collect();
        Self::new(self.root, if by_position.is_empty() { self.values_of("items").collect() } else { by_position })
    }

    /// The declared keys as a tree, for variables to be matched against.
    pub(super) fn skeleton(&self, open: &mut Vec<&'a Json>) -> Value {
        if self.schemas.iter().any(|schema| open.iter().any(|outer| std::ptr::eq(*outer, *schema))) {
            return Value::null();
        }
        let outer = open.len();
        open.extend(&self.schemas);
        let tree = match (self.takes_map(), self.allows("array") && !self.allows("string")) {
            (true, _) => {
                self.keys().into_iter().map(|key| (key, self.child(key).skeleton(open))).collect::<Map>().into()
            }
            (false, true) => vec![self.item(0).skeleton(open)].into(),
            (false, false) => Value::null(),
        };
        open.truncate(outer);
        tree
    }
}

/// What typed reads made of the values that only a type can settle.
#[derive(Default)]
pub(super) struct Readings {
    pub(super) values: HashMap<KeyPath, Value>,
    /// Each section that did not read to its end, and the key at which it stopped.
    pub(super) stops: Vec<(KeyPath, KeyPath)>,
}

impl Readings {
    /// Whether a read stopped elsewhere in its section, so that nothing may have settled `path`.
    pub(super) fn may_have_missed(&self, path: &KeyPath) -> bool {
        self.stops
            .iter()
            .any(|(section, stop)| path.starts_with(section) && !stop.starts_with(path) && !path.starts_with(stop))
    }
}

pub(super) struct Conformer<'a> {
    pub(super) rules: &'a Rules,
    pub(super) leniency: Leniency,
    /// Keys that the schema has no place for.
    pub(super) unknown: Vec<Problem>,
    pub(super) readings: &'a Readings,
}

impl Conformer<'_> {
    /// What does not convert is left as it is, for the validator to report.
    pub(super) fn json(&mut self, value: &Value, schemas: &Applicable<'_>, path: &KeyPath) -> Result<Json> {
        let value = self.readings.values.get(path).unwrap_or(value);
        let value = self.converted(value, schemas).unwrap_or_else(|| value.clone());
        Ok(match value.view() {
            View::Null => Json::Null,
            View::Bool(flag) => flag.into(),
            View::Integer(number) => u64::try_from(number).map_or_else(|_| Json::from(number as i64), Json::from),
            View::Float(number) => number.clamp(f64::MIN, f64::MAX).into(),
            View::String(text) => {
                let ignores_case = self.leniency == Leniency::AsTypedReads && self.rules.case == Case::Insensitive;
                let named = || schemas.constants().filter_map(Json::as_str);
                named()
                    .find(|name| *name == text)
                    .or_else(|| named().find(|name| ignores_case && name.eq_ignore_ascii_case(text)))
                    .unwrap_or(text)
                    .into()
            }
            View::List(items) => items
                .iter()
                .enumerate()
                .map(|(index, item)| self.json(item, &schemas.item(index), &path.child(&index.to_string())))
                .collect::<Result<_>>()?,
            View::Map(_) => {
                let json = self.object(&value, schemas, path)?;
                duration_text(&json)
                    .filter(|_| schemas.values_of("format").any(|format| format == DURATION_FORMAT))
                    .map_or(json, Json::from)
            }
        })
    }

    fn object(&mut self, section: &Value, schemas: &Applicable<'_>, path: &KeyPath) -> Result<Json> {
        let (keys, other_names) = (schemas.keys(), schemas.other_names());
        let real_name = |name: &str| {
            other_names.iter().find(|(other, _)| *other == name && !keys.contains(other)).map(|(_, key)| *key)
        };
        let names: Vec<&str> = keys.iter().copied().chain(other_names.iter().map(|(name, _)| *name)).collect();
        let is_closed = schemas.values_of("properties").next().is_some() && schemas.other_keys().next().is_none();
        let mut object = serde_json::Map::new();
        let takes_no_map = |name: &str| !schemas.child(real_name(name).unwrap_or(name)).takes_map();
        for (name, child) in spread_loose(section, &names, self.rules, &takes_no_map)?.iter() {
            let key = real_name(name).unwrap_or(name);
            if is_closed && !keys.contains(&key) {
                self.unknown.push(unknown_key(path.child(key).to_string(), key, child, keys.iter().copied()));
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

    /// A hook that refuses is heard from when the section is read as its type.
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
        let target =
            targets.into_iter().find(|(kind, _)| schemas.allows(kind)).filter(|_| value.to_text().is_some())?.1;
        self.rules
            .hooks
            .iter()
            .find_map(|hook| hook(value, if is_duration { Target::Named("Duration") } else { target }).ok()?)
    }
}
