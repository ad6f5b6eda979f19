//! Turns declarations into what a plain builder has: defaults, aliases, bindings and validators.

use std::any::Any;
use std::collections::HashSet;
use std::sync::Arc;

use keystrata_core::internal::{AliasKind, Layer};
use keystrata_core::{KeyPath, Level, Map, Result, Snapshot, Value};
use schemars::SchemaGenerator;
use serde_json::Value as Json;

use super::checks::{Mount, SectionCheck, check_sections};
use super::conform::Leniency;
use super::defaults::DeclaredDefaults;
use super::json_schema::{Checker, UnknownKeyPolicy};
use super::section::{ErasedHandler, Item};
use super::variant_resolver::tag_of;
use super::{Declaration, Field, Schema, synonyms};
use crate::builder::type_names::short_name;
use crate::builder::{AfterLoad, Extension, Step};
use crate::engine::statics::{PlacesTaken, Static, StaticPart};
use crate::engine::subscription::{Called, Interest};
use crate::executor::guarded;
use crate::source::{Env, Kind, Source};
use crate::{Config, ConfigBuilder};

#[derive(Default)]
pub(crate) struct Declared {
    pub(crate) items: Vec<Item>,
    pub(super) schemas: Vec<Schema>,
    pub(super) is_strict: bool,
    /// Whether the generated flags are on the command line, and so worth advising.
    pub(crate) has_flags: bool,
    /// This flag and the next are for the `config` subcommand, which only inspects the configuration.
    pub(crate) skips_checks: bool,
    pub(crate) skips_handlers: bool,
}

impl ConfigBuilder {
    /// Changes what is declared.
    pub(crate) fn declare(mut self, change: impl FnOnce(&mut Declared)) -> Self {
        let earlier = self.extension.take().and_then(|extension| (extension as Box<dyn Any>).downcast().ok());
        let mut declared: Box<Declared> = earlier.unwrap_or_default();
        change(&mut declared);
        self.extension = Some(declared);
        self
    }

    pub(super) fn declared_items(&self) -> &[Item] {
        let declared =
            self.extension.as_deref().and_then(|extension| (extension as &dyn Any).downcast_ref::<Declared>());
        declared.map_or(&[], |declared| &declared.items)
    }
}

impl Extension for Declared {
    fn install(self: Box<Self>, mut builder: ConfigBuilder) -> Result<(ConfigBuilder, AfterLoad)> {
        let mut handlers = Vec::new();
        let mut skeletons: Vec<Value> = self.schemas.iter().map(Schema::skeleton).collect();
        for schema in self.schemas {
            builder.validators.checks.push(schema.into_validator());
        }
        if !self.items.is_empty() || self.is_strict {
            let declaration = Declaration::of(&self.items, &builder, self.is_strict)?;
            let schema = Schema::compile(declaration.root.clone(), Leniency::AsTypedReads)?;
            skeletons.push(schema.skeleton());
            let unknown = if self.is_strict { UnknownKeyPolicy::Refused } else { UnknownKeyPolicy::Allowed };
            let checker = Arc::new(Checker::new(schema, unknown));
            let mut checks = Vec::new();
            builder.declared_types = guarded("a default", || Ok(type_names(&self.items)))?;
            add_field_names(&declaration.root, &mut builder.rules.field_names);
            let found = declaration.secrets.clone().into_iter().zip(declaration.occurrences.clone());
            for (item, (secrets, occurrences)) in self.items.into_iter().zip(found) {
                let path = builder.rules.parse_path(&item.path)?;
                builder.secrets.extend(secrets.paths.iter().map(|path| path.to_text(&builder.rules.delimiter)));
                builder.secret_finders.extend(secrets.finder(item.path.clone(), item.unknown_keys, item.choices));
                if let Some(type_id) = item.type_id {
                    builder.sections.push((type_id, path.clone()));
                }
                if item.is_disabled {
                    continue;
                }
                let mount = Mount { switch: item.switch.map(|key| path.child(&key)), path };
                if !occurrences.alias_sites.is_empty() {
                    builder.alias_finders.push(synonyms::finder(
                        occurrences.alias_sites.clone(),
                        item.path,
                        item.choices,
                    ));
                }
                for (old, new, kind) in &occurrences.aliases {
                    let delimiter = &builder.rules.delimiter;
                    builder.aliases.push((old.to_text(delimiter), new.to_text(delimiter), *kind));
                }
                if let Some(read) = item.check {
                    let section = Arc::new(SectionCheck {
                        mount: mount.clone(),
                        read,
                        unused_keys: item.unused_keys,
                        missed_fields: item.missed_fields,
                        choices: item.choices,
                        occurrences,
                    });
                    builder.static_fields.extend(statics(&section, &checker));
                    builder.static_parts.extend(static_parts(&section));
                    checks.push(section);
                }
                if let Some(handler) = item.handler {
                    handlers.push((mount, handler));
                }
            }
            builder
                .validators
                .checks
                .insert(0, Arc::new(move |snapshot, report| check_sections(&checks, &checker, snapshot, report)));
            builder = apply_fields(builder, &declaration, self.has_flags);
        }
        if self.skips_checks {
            builder.validators.checks.clear();
        }
        if self.skips_handlers {
            handlers.clear();
        }
        let layers = skeletons
            .into_iter()
            .filter(|tree| tree.as_map().is_some())
            .map(|tree| Layer::new("schema".into(), Level::DEFAULT, tree));
        builder.rules.declared = Snapshot::build(layers.collect(), Arc::default(), None)?.root().clone();
        Ok((builder, Box::new(move |config| start_handlers(handlers, config))))
    }
}

/// The static values within the items and variants of `section`.
fn statics(section: &Arc<SectionCheck>, checker: &Arc<Checker>) -> Vec<Static> {
    let own = section.clone();
    let checker = checker.clone();
    let places_taken: PlacesTaken =
        Arc::new(move |snapshot, places| guarded("reading a section", || own.places_taken(&checker, snapshot, places)));
    let occurrences = section.occurrences.statics.iter().cloned();
    occurrences.map(|occurrence| Static { occurrence, places_taken: Some(places_taken.clone()) }).collect()
}

fn static_parts(section: &Arc<SectionCheck>) -> Vec<StaticPart> {
    let mut parts = Vec::new();
    for part in section.occurrences.optional_parts.iter().cloned() {
        let section = section.clone();
        let fields = part.fields.clone();
        let is_taken =
            move |snapshot: &Snapshot| guarded("reading a section", || Ok(section.takes_part(&part, snapshot)));
        parts.push(StaticPart { fields, is_taken: Arc::new(is_taken) });
    }
    parts
}

/// The short names of the types of `items`, and of the types within them.
fn type_names(items: &[Item]) -> HashSet<String> {
    let mut generator = SchemaGenerator::default();
    for item in items {
        (item.schema)(&mut generator);
    }
    // A standard map has a schema but no definition, and is read with all that is in the tree.
    let own = items
        .iter()
        .filter(|item| !["std::", "alloc::", "core::"].iter().any(|start| item.type_name.starts_with(start)));
    generator.definitions().keys().cloned().chain(own.map(|item| short_name(item.type_name).to_owned())).collect()
}

/// Lets a read know the fields and variants of the types for which serde lists none.
fn add_field_names(schema: &Json, names: &mut Map) {
    for name in schema["properties"].as_object().into_iter().flat_map(|fields| fields.keys()) {
        names.insert(name, Value::null());
    }
    if let Some((_, variant)) = tag_of(schema) {
        names.insert(variant, Value::null());
    }
    let within = schema.as_object().into_iter().flat_map(|keywords| keywords.values());
    within.chain(schema.as_array().into_iter().flatten()).for_each(|part| add_field_names(part, names));
}

fn apply_fields(mut builder: ConfigBuilder, declaration: &Declaration, has_flags: bool) -> ConfigBuilder {
    let delimiter = builder.rules.delimiter.clone();
    for field in &declaration.fields {
        let path = field.path.to_text(&delimiter);
        if field.is_static {
            builder.static_fields.push(Static::at(field.path.clone()));
        }
        if !field.bound_variables.is_empty() {
            bind(&mut builder, &path, field);
        }
    }
    let other_names = declaration
        .other_names
        .iter()
        .map(|(name, path)| (name.to_text(&delimiter), path.to_text(&delimiter), AliasKind::Equal));
    builder.aliases.extend(other_names);
    builder.rules.sections.clone_from(&declaration.solid_sections);
    let defaults = DeclaredDefaults::new(declaration.noted.clone(), declaration.root.clone(), builder.rules.clone());
    builder.steps.insert(0, Step::DeclaredDefaults(Arc::new(defaults)));
    let fields = declaration.fields.clone();
    builder.validators.advice = Some(Arc::new(move |path| advice(&fields, path, has_flags)));
    builder
}

/// Binds a field's variables in the source that has the prefix, so that a bound name is not matched as a key too.
fn bind(builder: &mut ConfigBuilder, path: &str, field: &Field) {
    let existing = builder
        .steps
        .iter_mut()
        .rev()
        .find_map(|step| if let Step::Source(Source(Kind::Env(env))) = step { Some(env) } else { None });
    match existing {
        Some(env) => *env = std::mem::take(env).bind(path, &field.bound_variables),
        None => builder.steps.push(Step::Source(Env::bound_only().bind(path, &field.bound_variables).into())),
    }
}

fn advice(fields: &[Field], path: &KeyPath, has_flags: bool) -> String {
    let field = fields.iter().find(|field| field.path == *path);
    let mut ways = vec![format!("the key `{path}`")];
    if let Some(name) = field.and_then(|field| field.variables.first()) {
        ways.push(format!("the variable {name}"));
    }
    if has_flags && let Some(flag) = field.and_then(|field| field.flag.as_ref()) {
        ways.push(format!("the flag --{flag}"));
    }
    format!("set {}", ways.join(", or "))
}

fn start_handlers(handlers: Vec<(Mount, ErasedHandler)>, config: &Config) -> Result<()> {
    for (mount, mut handler) in handlers {
        let path = mount.path.to_text(config.delimiter());
        let (subscription, first) = config.0.engine.subscribers.subscribe(&path, Interest::Typed);
        // A section that is switched off has nothing left to apply.
        let mut handle = move |old: Option<&Snapshot>, new: &Snapshot, path: &str| {
            if mount.is_on(new) { handler(old, new, path) } else { Ok(Called::Yes) }
        };
        guarded("a section's handler", || handle(None, &first, &path))?;
        config.0.engine.call(subscription, move |span, path| handle(Some(&span.old), &span.new, path)).detach();
    }
    Ok(())
}
