//! Every declared section as one JSON Schema, and the flat list of fields in it.

use std::collections::{BTreeMap, HashMap};

use keystrata_core::internal::{MASK, equal_ignoring_ascii_case, squash};
use keystrata_core::{Error, ErrorKind, KeyPath, Result};
use schemars::generate::SchemaSettings;
use serde_json::{Value as Json, json};

use super::applicable::{is_nullable, is_required_in, mentions, mentions_secret, properties, texts};
use super::conform::{DURATION_FORMAT, duration_text};
use super::defaults::AnnotatedSchema;
use super::notes::{self, ONE_WAY, WRITTEN};
use super::occurrences::{OccurrenceCollector, Occurrences};
use super::secrecy::Secrets;
use super::section::Item;
use crate::ConfigBuilder;
use crate::builder::Step;
use crate::executor::guarded;
use crate::source::{Kind, Source};

/// Everything that a program has declared.
///
/// ```
/// use keystrata::schema::Setting;
///
/// let workers = Setting::<u8>::new("workers").default(4).help("How many threads to run.");
/// let declaration = keystrata::Config::builder().setting(&workers).declaration()?;
/// assert!(declaration.sample("toml")?.ends_with("workers = 4\n"));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct Declaration {
    /// The whole schema, with secret defaults still in it.
    pub(super) root: Json,
    pub(super) fields: Vec<Field>,
    /// The schema of each item that is not disabled.
    pub(super) noted: Vec<AnnotatedSchema>,
    /// Maps that must exist and cannot be null.
    pub(super) solid_sections: Vec<KeyPath>,
    /// Each serde alias that has a path of its own, and the path that it stands for.
    pub(super) other_names: Vec<(KeyPath, KeyPath)>,
    /// The secrets of each item, disabled or not.
    pub(super) secrets: Vec<Secrets>,
    /// The occurrences of each item, disabled or not.
    pub(super) occurrences: Vec<Occurrences>,
}

/// One declared value. A list, or a map with keys of the user's choosing, is one field.
#[derive(Clone)]
#[non_exhaustive]
pub struct Field {
    /// The field's path.
    pub path: KeyPath,
    /// The field's doc comment.
    pub help: String,
    /// The field's type, in words.
    pub kind: String,
    /// The variables that set the field, the strongest first.
    pub variables: Vec<String>,
    /// The long name of the field's flag.
    pub flag: Option<String>,
    /// The letter of the field's flag.
    pub short: Option<char>,
    /// The field's deprecated paths.
    pub aliases: Vec<String>,
    /// Whether some source must set the field.
    pub is_required: bool,
    /// Whether a change needs a restart.
    pub is_static: bool,
    /// Whether the field is secret whichever source sets it.
    pub is_secret: bool,
    pub(super) default: Option<Json>,
    /// Whether the default would mean the same if a file had it.
    pub(super) does_default_read_back: bool,
    /// Whether the field lies in a struct that may be absent, which its default must not bring into being.
    pub(super) is_dormant: bool,
    pub(super) bound_variables: Vec<String>,
}

impl Field {
    /// The field's default as JSON, unless it has none or is secret.
    pub fn default_text(&self) -> Option<String> {
        if self.is_secret { None } else { self.default.as_ref().map(Json::to_string) }
    }
}

impl std::fmt::Debug for Field {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "{}: {}", self.path, self.kind)
    }
}

impl std::fmt::Debug for Declaration {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.debug_list().entries(&self.fields).finish()
    }
}

/// What a field takes over from the structs around it.
#[derive(Clone, Default)]
struct Inherited<'a> {
    default: Option<&'a Json>,
    is_default_written: bool,
    is_one_way: bool,
    /// The old names that the field has because the structs around it have old names.
    aliases: Vec<String>,
    is_required: bool,
    is_dormant: bool,
    is_static: bool,
    is_secret: bool,
    has_no_flag: bool,
}

impl Declaration {
    /// Each field, in the order of declaration.
    pub fn fields(&self) -> &[Field] {
        &self.fields
    }

    pub(super) fn of(items: &[Item], builder: &ConfigBuilder, is_strict: bool) -> Result<Self> {
        let root =
            json!({ "$schema": "https://json-schema.org/draft/2020-12/schema", "type": "object", "properties": {} });
        let mut declaration = Self {
            root,
            fields: Vec::new(),
            noted: Vec::new(),
            occurrences: Vec::new(),
            solid_sections: Vec::new(),
            other_names: Vec::new(),
            secrets: Vec::new(),
        };
        let mut generator =
            SchemaSettings::draft2020_12().with(|settings| settings.inline_subschemas = true).into_generator();
        let mut checks = Vec::new();
        let mut claims: BTreeMap<KeyPath, &Item> = BTreeMap::new();
        for item in items {
            if let Some(failure) = &item.failure {
                return Err(failure.clone());
            }
            let path = builder.rules.parse_path(&item.path)?;
            let schema = notes::while_noting(&mut checks, || {
                guarded("a default", || Ok((item.schema)(&mut generator).to_value()))
            });
            let mut schema = schema.map_err(|error| error.at_key(&path))?;
            extend(&mut schema, item.keywords.clone());
            if item.keywords.contains_key("default") {
                schema[WRITTEN] = true.into();
            }
            if let Some(switch) = &item.switch {
                extend(&mut schema, [("properties".to_owned(), json!({ switch: {} }))]);
                if schema["properties"][switch] == json!({}) {
                    schema["properties"][switch] =
                        json!({ "type": "boolean", "default": true, "description": "Whether this section is in use." });
                }
            }
            spell_durations(&mut schema);
            let first_field = declaration.fields.len();
            let referred_to = json!({ "$defs": generator.definitions() });
            declaration.secrets.push(Secrets::of(&schema, &path, &referred_to));
            let collector = OccurrenceCollector::new(&referred_to, &checks, builder, is_strict);
            declaration.occurrences.push(collector.section(&schema, &path)?);
            let first_solid = declaration.solid_sections.len();
            let first_name = declaration.other_names.len();
            let is_required = !is_nullable(&schema) && schema.get("default").is_none();
            declaration.collect(
                &schema,
                &path,
                &builder.rules.delimiter,
                Inherited { is_required, ..Inherited::default() },
            );
            for field in &declaration.fields[first_field..] {
                check_claim(&claims, &field.path, item)?;
            }
            claims.extend(declaration.fields[first_field..].iter().map(|field| (lowered(&field.path), item)));
            if item.is_disabled {
                declaration.fields.truncate(first_field);
                declaration.solid_sections.truncate(first_solid);
                declaration.other_names.truncate(first_name);
                let open = properties(&schema).into_iter().flatten().map(|(key, _)| (key.clone(), json!({})));
                schema = if properties(&schema).is_some() {
                    json!({ "properties": open.collect::<serde_json::Map<_, _>>() })
                } else {
                    json!({})
                };
            } else {
                declaration.noted.push(AnnotatedSchema { path: path.clone(), schema: schema.clone(), is_required });
            }
            mount(&mut declaration.root, &path, schema, is_required && !item.is_disabled);
        }
        let mut definitions = Json::from(generator.take_definitions(true));
        spell_durations(&mut definitions);
        if definitions != json!({}) {
            declaration.root["$defs"] = definitions;
        }
        notes::erase(&mut declaration.root);
        declaration.name_variables(builder);
        Ok(declaration)
    }

    fn collect(&mut self, schema: &Json, path: &KeyPath, delimiter: &str, inherited: Inherited<'_>) {
        let is_marked = |keyword: &str| schema[keyword] == true;
        let default = inherited.default.or(schema.get("default")).filter(|default| !default.is_null());
        let is_static = inherited.is_static || is_marked("x-static");
        let is_secret = inherited.is_secret || is_marked("x-secret");
        let has_no_flag = inherited.has_no_flag || schema["x-flag"] == false;
        let is_default_written =
            if inherited.default.is_some() { inherited.is_default_written } else { is_marked(WRITTEN) };
        let is_one_way = inherited.is_one_way || is_marked(ONE_WAY);
        let names = |keyword: &str| -> Vec<String> { texts(schema, keyword).map(str::to_owned).collect() };
        let aliases = [names("x-aliases"), inherited.aliases].concat();
        if let Some(children) = properties(schema) {
            let is_dormant = inherited.is_dormant || (!inherited.is_required && default.is_none());
            if !is_dormant && !path.is_root() && !is_nullable(schema) {
                self.solid_sections.push(path.clone());
            }
            for (key, child) in children {
                let is_required = is_required_in(schema, key);
                let spelled = KeyPath::root().child(key).to_text(delimiter);
                let aliases = aliases.iter().map(|old| format!("{old}{delimiter}{spelled}")).collect();
                let default = default.and_then(|default| default.get(key));
                let names = texts(child, "x-names");
                self.other_names.extend(
                    names
                        .filter(|name| !equal_ignoring_ascii_case(name, key))
                        .map(|name| (path.child(name), path.child(key))),
                );
                self.collect(
                    child,
                    &path.child(key),
                    delimiter,
                    Inherited {
                        default,
                        is_default_written,
                        is_one_way,
                        aliases,
                        is_required,
                        is_dormant,
                        is_static,
                        is_secret,
                        has_no_flag,
                    },
                );
            }
            return;
        }
        // A secret within a list or map has no path of its own, so the whole of it is secret.
        let is_secret = is_secret || mentions_secret(schema, &Json::Null);
        let is_one_way = is_one_way || mentions(schema, &Json::Null, &|keyword, _| keyword == ONE_WAY);
        let default = default.filter(|default| !default.to_string().contains(MASK)).cloned();
        // A secret gets no flag by default, since other users of the machine can read a command line.
        let may_have_flag = !is_secret || (schema["x-flag"] == true && !inherited.is_secret);
        let usual_flag = if !has_no_flag && may_have_flag && !path.is_root() { Some(words(path, "-")) } else { None };
        self.fields.push(Field {
            path: path.clone(),
            help: schema["description"].as_str().unwrap_or_default().to_owned(),
            kind: super::reference::kind_of(schema),
            variables: Vec::new(),
            flag: schema["x-flag"].as_str().map(str::to_owned).or(usual_flag),
            short: schema["x-short"].as_str().and_then(|letter| letter.chars().next()),
            aliases,
            is_required: inherited.is_required && default.is_none() && !inherited.is_dormant,
            is_static,
            is_secret,
            default,
            does_default_read_back: is_default_written || !is_one_way,
            is_dormant: inherited.is_dormant,
            bound_variables: names("x-env"),
        });
    }

    fn name_variables(&mut self, builder: &ConfigBuilder) {
        let prefix = builder.steps.iter().rev().find_map(|step| match step {
            Step::Source(Source(Kind::Env(env))) => env.prefix.as_deref(),
            _ => None,
        });
        let letters = |path: &KeyPath| path.segments().flat_map(squash).collect::<String>();
        let mut uses: HashMap<String, usize> = HashMap::new();
        for field in &self.fields {
            *uses.entry(letters(&field.path)).or_default() += 1;
        }
        for field in &mut self.fields {
            let separator = if uses[&letters(&field.path)] > 1 { "__" } else { "_" };
            let name = field
                .path
                .segments()
                .map(|segment| words(&KeyPath::root().child(segment), "_"))
                .collect::<Vec<_>>()
                .join(separator)
                .to_uppercase();
            let prefixed =
                prefix.map(|prefix| if prefix.is_empty() { name.clone() } else { format!("{prefix}_{name}") });
            field.variables = field
                .bound_variables
                .iter()
                .cloned()
                .chain(prefixed.filter(|name| !field.bound_variables.contains(name)))
                .collect();
        }
    }
}

fn lowered(path: &KeyPath) -> KeyPath {
    path.segments().map(str::to_lowercase).collect()
}

fn check_claim(claims: &BTreeMap<KeyPath, &Item>, path: &KeyPath, item: &Item) -> Result<()> {
    let wanted = lowered(path);
    let within = claims.range(&wanted..).next().filter(|(other, _)| other.starts_with(&wanted)).map(|(_, owner)| owner);
    let around = || (0..wanted.segments().len()).find_map(|length| claims.get(&wanted.prefix(length)));
    within.or_else(around).map_or(Ok(()), |owner| {
        let message = format!(
            "it is declared both by `{}` at `{}` and by `{}` at `{}`",
            owner.type_name, owner.path, item.type_name, item.path
        );
        Err(Error::new(ErrorKind::Conflict, message).at_key(path).with_remedy("move one of them"))
    })
}

/// Joins the words of `path` in lower case with `separator`, so that `db.maxSize` gives `db-max-size`.
fn words(path: &KeyPath, separator: &str) -> String {
    let mut spaced = String::new();
    for letter in path.segments().flat_map(|segment| segment.chars().chain([' '])) {
        if letter.is_uppercase() && spaced.ends_with(char::is_lowercase) {
            spaced.push(' ');
        }
        spaced.push(if letter.is_alphanumeric() { letter } else { ' ' });
    }
    spaced.to_lowercase().split_whitespace().collect::<Vec<_>>().join(separator)
}

/// Adds keywords to a schema, joining `properties` and `required` with those that it has.
fn extend(schema: &mut Json, keywords: impl IntoIterator<Item = (String, Json)>) {
    if !schema.is_object() {
        *schema = json!({});
    }
    for (keyword, value) in keywords {
        match (keyword.as_str(), value) {
            ("properties", Json::Object(children)) => {
                for (key, child) in children {
                    extend(&mut schema["properties"][key], child.as_object().cloned().unwrap_or_default());
                }
            }
            ("required", Json::Array(keys)) => {
                let known = schema["required"].as_array().cloned().unwrap_or_default();
                schema["required"] =
                    known.iter().chain(keys.iter().filter(|key| !known.contains(key))).cloned().collect();
            }
            (_, value) => schema[keyword] = value,
        }
    }
}

fn mount(root: &mut Json, path: &KeyPath, schema: Json, is_required: bool) {
    // A section is required in a file only if something in it is.
    let is_required = is_required && (properties(&schema).is_none() || schema.get("required").is_some());
    let nested = path.segments().rev().fold(schema, |inner, key| {
        let mut outer = json!({ "type": "object", "properties": { key: inner } });
        if is_required {
            outer["required"] = json!([key]);
        }
        outer
    });
    extend(root, nested.as_object().cloned().unwrap_or_default());
}

/// Describes each `Duration` and `SystemTime` as text. Serde describes them as structs, but people write them as text.
fn spell_durations(json: &mut Json) {
    if let Some(text) = duration_text(json) {
        *json = text.into();
    }
    let keys: Vec<&str> = json["properties"].as_object().into_iter().flatten().map(|(key, _)| key.as_str()).collect();
    let format = match keys[..] {
        ["secs", "nanos"] => Some(DURATION_FORMAT),
        ["secs_since_epoch", "nanos_since_epoch"] => Some("date-time"),
        _ => None,
    };
    let kind = if is_nullable(json) { json!(["string", "null"]) } else { json!("string") };
    match json {
        Json::Object(map) => {
            if let Some(format) = format {
                map.retain(|keyword, _| keyword != "properties" && keyword != "required");
                map.extend([("type".to_owned(), kind), ("format".to_owned(), format.into())]);
            }
            for child in map.values_mut() {
                spell_durations(child);
            }
        }
        Json::Array(items) => {
            for item in items {
                spell_durations(item);
            }
        }
        _ => {}
    }
}
