//! The layer of the declared defaults.
//!
//! A default that the program wrote with `#[setting(default)]` merges as a file does. A default of serde's applies only
//! where nothing is set, as it does in serde, unless what is set would not read without it.

use std::fmt;
use std::sync::Mutex;

use keystrata_core::internal::{Defaults, MASK, Rules, as_fallback};
use keystrata_core::{KeyPath, Map, Place, Result, Value};
use keystrata_io::lock;
use serde_json::Value as Json;

use super::applicable::{Applicable, is_required_in, properties};
use super::notes::WRITTEN;
use crate::builder::Assignment;
use crate::builder::load::assigned;

/// A section's schema, with our notes still in it.
#[derive(Clone)]
pub(super) struct AnnotatedSchema {
    pub(super) path: KeyPath,
    pub(super) schema: Json,
    pub(super) is_required: bool,
}

pub(super) struct DeclaredDefaults {
    sections: Vec<AnnotatedSchema>,
    /// The whole schema, which holds what the sections' schemas refer to.
    root: Json,
    rules: Rules,
    last: Mutex<Option<(SetPaths, Value)>>,
}

/// Whether each path that was asked about is set.
type SetPaths = Vec<(KeyPath, bool)>;

impl DeclaredDefaults {
    pub(super) fn new(sections: Vec<AnnotatedSchema>, root: Json, rules: Rules) -> Self {
        Self { sections, root, rules, last: Mutex::default() }
    }
}

impl fmt::Debug for DeclaredDefaults {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("DeclaredDefaults")
    }
}

impl Defaults for DeclaredDefaults {
    fn tree(&self, is_set: &dyn Fn(&KeyPath) -> bool) -> Result<Value> {
        let mut last = lock(&self.last);
        if let Some((set_paths, tree)) = &*last
            && set_paths.iter().all(|(path, answer)| is_set(path) == *answer)
        {
            return Ok(tree.clone());
        }
        let mut collector =
            DefaultsCollector { root: &self.root, is_set, set_paths: Vec::new(), maps: Vec::new(), values: Vec::new() };
        for AnnotatedSchema { path, schema, is_required } in &self.sections {
            if *is_required {
                collector
                    .maps
                    .extend((1..path.segments().len()).map(|length| (path.prefix(length), Map::new().into())));
            }
            collector.value(schema, path, None, *is_required)?;
        }
        collector.maps.sort_by(|(one, _), (other, _)| one.cmp(other));
        let assignment = |(path, value): (KeyPath, Value)| Assignment {
            path: path.to_text(&self.rules.delimiter),
            value: Ok(value),
        };
        let assignments = collector.maps.into_iter().chain(collector.values).map(assignment).collect();
        let tree = assigned(assignments, &Place::Default, &self.rules)?;
        *last = Some((collector.set_paths, tree.clone()));
        Ok(tree)
    }
}

#[derive(Clone, Copy, PartialEq)]
struct DefaultValue<'a> {
    json: &'a Json,
    is_serdes: bool,
}

struct DefaultsCollector<'a> {
    root: &'a Json,
    is_set: &'a dyn Fn(&KeyPath) -> bool,
    set_paths: SetPaths,
    /// The structs, which must exist even when nothing is set in them.
    maps: Vec<(KeyPath, Value)>,
    values: Vec<(KeyPath, Value)>,
}

impl<'a> DefaultsCollector<'a> {
    fn is_set(&mut self, path: &KeyPath) -> bool {
        let answer = (self.is_set)(path);
        self.set_paths.push((path.clone(), answer));
        answer
    }

    /// Collects the defaults at `path`. `inherited` is this value's part in the default of a struct around it.
    fn value(
        &mut self,
        schema: &'a Json,
        path: &KeyPath,
        inherited: Option<DefaultValue<'a>>,
        is_required: bool,
    ) -> Result<()> {
        let own = schema.get("default").map(|json| DefaultValue { json, is_serdes: schema[WRITTEN] != true });
        let default = inherited.or(own).filter(|default| !default.json.is_null());
        let is_serdes = default.is_some_and(|default| default.is_serdes);
        let applicable = Applicable::new(self.root, vec![schema]);
        let is_overlaid = is_serdes && default.is_some_and(|default| default.json.is_object()) && self.is_set(path);
        let marked = |value| if is_serdes && default == own && !is_overlaid { as_fallback(value) } else { value };
        let Some(fields) = properties(schema) else {
            let Some(default) = default.filter(|default| !default.json.to_string().contains(MASK)) else {
                return Ok(());
            };
            let json =
                if is_overlaid { self.still_needed(default.json, &applicable, path) } else { default.json.clone() };
            if !(is_overlaid && json.as_object().is_some_and(|map| map.is_empty())) {
                self.values
                    .push((path.clone(), marked(Value::from_serialize(&json).map_err(|error| error.at_key(path))?)));
            }
            return Ok(());
        };
        // The defaults within a struct that may be absent must not bring it into being.
        if !is_required && default.is_none() {
            return Ok(());
        }
        if !path.is_root() {
            self.maps.push((path.clone(), marked(Map::new().into())));
        }
        let is_replaced =
            is_overlaid && default.is_some_and(|default| self.is_complete(default.json, &applicable, path));
        for (key, field) in fields {
            let path = path.child(key);
            let mut inherited =
                default.and_then(|default| Some(DefaultValue { json: default.json.get(key)?, ..default }));
            if is_replaced && !self.is_set(&path) {
                inherited = None;
            }
            self.value(field, &path, inherited, is_required_in(schema, key))?;
        }
        Ok(())
    }

    /// Whether the map that is set at `path` has all the required keys that `default` could lend it.
    fn is_complete(&mut self, default: &Json, schemas: &Applicable<'_>, path: &KeyPath) -> bool {
        schemas.required().filter(|key| default.get(key).is_some()).all(|key| self.is_set(&path.child(key)))
    }

    /// The part of serde's default for a map or an enum that stays beneath what is set at `path`.
    fn still_needed(&mut self, default: &Json, schemas: &Applicable<'_>, path: &KeyPath) -> Json {
        let Json::Object(entries) = default else { return default.clone() };
        let is_complete = self.is_complete(default, schemas, path);
        let mut needed = serde_json::Map::new();
        for (key, entry) in entries {
            let path = path.child(key);
            if entry.is_object() && self.is_set(&path) {
                needed.insert(key.clone(), self.still_needed(entry, &schemas.child(key), &path));
            } else if !is_complete {
                needed.insert(key.clone(), entry.clone());
            }
        }
        needed.into()
    }
}
