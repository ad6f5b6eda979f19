//! What a JSON Schema says of one value, whichever of its branches is taken.

use std::collections::HashSet;

use keystrata_core::{Map, Value};
use serde_json::Value as Json;

/// The keyword that lists the aliases of a variant's tag.
pub(super) const OTHER_TAGS: &str = "x-other-tags";

/// The names by which a schema knows the keys of a map.
pub(super) struct KeyNames<'a> {
    /// The declared keys, and then their aliases.
    pub(super) all: Vec<&'a str>,
    declared: usize,
    aliases: Vec<(&'a str, &'a str)>,
}

impl<'a> KeyNames<'a> {
    pub(super) fn declared(&self) -> &[&'a str] {
        &self.all[..self.declared]
    }

    /// The key that `name` stands for, which is itself unless it is an alias.
    pub(super) fn real(&self, name: &'a str) -> &'a str {
        let alias = self.aliases.iter().find(|(alias, _)| *alias == name && !self.declared().contains(alias));
        alias.map_or(name, |(_, key)| key)
    }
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
                pending.extend(schema["$ref"].as_str().and_then(|target| referred_to(target, root)));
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

    pub(super) fn constants(&self) -> impl Iterator<Item = &'a Json> + '_ {
        self.values_of("enum").filter_map(Json::as_array).flatten().chain(self.values_of("const"))
    }

    /// Each alias of a tag, and the constant that it stands for.
    pub(super) fn other_tags(&self) -> impl Iterator<Item = (&'a str, &'a str)> + '_ {
        self.schemas
            .iter()
            .flat_map(|schema| texts(schema, OTHER_TAGS).filter_map(|alias| Some((alias, schema["const"].as_str()?))))
    }

    pub(super) fn allows(&self, kind: &str) -> bool {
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
        let properties = self.values_of("properties").filter_map(Json::as_object).flatten();
        let mut keys: Vec<&str> = properties.map(|(key, _)| key.as_str()).collect();
        if self.values_of("properties").count() > 1 {
            let mut seen = HashSet::new();
            keys.retain(|key| seen.insert(*key));
        }
        keys
    }

    pub(super) fn names(&self) -> KeyNames<'a> {
        let mut all = self.keys();
        let aliases = self.other_names();
        let declared = all.len();
        all.extend(aliases.iter().map(|(alias, _)| alias));
        KeyNames { all, declared, aliases }
    }

    pub(super) fn required(&self) -> impl Iterator<Item = &'a str> + '_ {
        self.schemas.iter().flat_map(|schema| texts(schema, "required"))
    }

    pub(super) fn declares(&self, key: &str) -> bool {
        self.values_of("properties").any(|properties| properties.get(key).is_some())
    }

    pub(super) fn has_untagged_enum(&self) -> bool {
        self.schemas.iter().any(|schema| schema.get("anyOf").is_some() && !is_or_null(schema))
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
        properties.flat_map(|(key, schema)| texts(schema, "x-names").map(move |name| (name, key.as_str()))).collect()
    }

    pub(super) fn item(&self, index: usize) -> Self {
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
        let tree = if self.takes_map() {
            self.keys().into_iter().map(|key| (key, self.child(key).skeleton(open))).collect::<Map>().into()
        } else if self.allows("array") && !self.allows("string") {
            vec![self.item(0).skeleton(open)].into()
        } else {
            Value::null()
        };
        open.truncate(outer);
        tree
    }
}

/// Whether some keyword anywhere in `schema`, or in what it refers to within `root`, passes `test`.
pub(super) fn mentions(schema: &Json, root: &Json, test: &dyn Fn(&str, &Json) -> bool) -> bool {
    any_within(schema, root, &|json| {
        json.as_object().into_iter().flatten().any(|(keyword, value)| test(keyword, value))
    })
}

/// Whether some part of `schema`, or of what it refers to within `root`, passes `test`.
pub(super) fn any_within(schema: &Json, root: &Json, test: &dyn Fn(&Json) -> bool) -> bool {
    let mut pending = vec![schema];
    let mut followed = HashSet::new();
    while let Some(json) = pending.pop() {
        if test(json) {
            return true;
        }
        pending.extend(json.as_object().into_iter().flat_map(|keywords| keywords.values()));
        pending.extend(json.as_array().into_iter().flatten());
        let target = json["$ref"].as_str().filter(|target| followed.insert(*target));
        pending.extend(target.and_then(|target| referred_to(target, root)));
    }
    false
}

pub(super) fn mentions_secret(schema: &Json, root: &Json) -> bool {
    mentions(schema, root, &|keyword, value| keyword == "x-secret" && *value == true)
}

pub(super) fn is_nullable(schema: &Json) -> bool {
    schema["type"].as_array().is_some_and(|types| types.contains(&"null".into())) || is_or_null(schema)
}

/// Whether `schema` has just two alternatives, some other schema and null, as that of an `Option` may.
pub(super) fn is_or_null(schema: &Json) -> bool {
    !std::ptr::eq(without_null(schema), schema)
}

/// The part of `root` that the `target` of a `$ref` names.
pub(super) fn referred_to<'a>(target: &str, root: &'a Json) -> Option<&'a Json> {
    root.pointer(target.strip_prefix('#')?)
}

/// Returns the schema of `T` from that of `Option<T>`. Any other schema is returned as it is.
pub(super) fn without_null(schema: &Json) -> &Json {
    match schema["anyOf"].as_array().map(Vec::as_slice) {
        Some([inner, null]) if null["type"] == "null" => inner,
        _ => schema,
    }
}

pub(super) fn properties(schema: &Json) -> Option<&serde_json::Map<String, Json>> {
    without_null(schema)["properties"].as_object()
}

pub(super) fn is_required_in(schema: &Json, key: &str) -> bool {
    without_null(schema)["required"].as_array().is_some_and(|keys| keys.iter().any(|required| required == key))
}

/// The texts in the list that `schema` has under `keyword`.
pub(super) fn texts<'a>(schema: &'a Json, keyword: &str) -> impl Iterator<Item = &'a str> + use<'a> {
    schema[keyword].as_array().into_iter().flatten().filter_map(Json::as_str)
}
