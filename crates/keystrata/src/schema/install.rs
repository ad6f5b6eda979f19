//! Turns declarations into what a plain builder has: defaults, aliases, bindings and validators.

use std::any::Any;
use std::sync::Arc;

use keystrata_core::internal::{Layer, Standing};
use keystrata_core::{KeyPath, Level, Map, Result, Snapshot, Value};

use super::conform::{Leniency, Readings};
use super::json_schema::{Checker, Unknown};
use super::section::{ErasedHandler, Item};
use super::{Declaration, Field, Schema};
use crate::builder::{AfterLoad, Assignment, Extension, Step};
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
    /// These two are for the `config` subcommand, which only looks.
    pub(crate) skips_checks: bool,
    pub(crate) skips_handlers: bool,
}

/// Where a section is, and what switches it off.
#[derive(Clone)]
struct Mount {
    path: KeyPath,
    switch: Option<KeyPath>,
}

impl Mount {
    /// A switch that is not a boolean leaves it on, so that validation reports the switch.
    fn is_on(&self, snapshot: &Snapshot) -> bool {
        self.switch
            .as_ref()
            .is_none_or(|switch| snapshot.get::<bool>(&switch.to_text(&snapshot.rules().delimiter)) != Ok(false))
    }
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
            let declaration = Declaration::of(&self.items, &builder)?;
            let schema = Schema::compile(declaration.root.clone(), Leniency::AsTypedReads)?;
            skeletons.push(schema.skeleton());
            let mut checks = Vec::new();
            for (item, secrets) in self.items.into_iter().zip(declaration.secrets.clone()) {
                let path = builder.rules.parse_path(&item.path)?;
                builder.secrets.extend(secrets.paths.iter().map(|path| path.to_text(&builder.rules.delimiter)));
                builder.secret_finders.extend(secrets.finder(item.path, item.unknown_keys));
                if let Some(type_id) = item.type_id {
                    builder.sections.push((type_id, path.clone()));
                }
                if item.is_disabled {
                    continue;
                }
                let mount = Mount { switch: item.switch.map(|key| path.child(&key)), path };
                if let Some(check) = item.check {
                    checks.push((mount.clone(), check));
                }
                if let Some(handler) = item.handler {
                    handlers.push((mount, handler));
                }
            }
            let checker = Checker::new(schema, if self.is_strict { Unknown::Refused } else { Unknown::Allowed });
            let check_sections = move |snapshot: &Snapshot, report: &mut crate::Report<'_>| {
                let (on, off): (Vec<_>, Vec<_>) = checks.iter().partition(|(mount, _)| mount.is_on(snapshot));
                let mut sections: Vec<_> = on.iter().map(|(mount, check)| check(snapshot, &mount.path)).collect();
                let readings = Readings {
                    values: sections.iter_mut().flat_map(|section| section.readings.drain(..)).collect(),
                    stops: sections.iter_mut().filter_map(|section| section.stop.take()).collect(),
                };
                let exempt = off.iter().map(|(mount, _)| mount.path.clone()).collect();
                let unknown = checker.report(snapshot, exempt, readings, report);
                for section in sections {
                    (section.validate)(report);
                }
                for problem in unknown {
                    report.push_problem(problem);
                }
            };
            builder.validators.checks.insert(0, Arc::new(check_sections));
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

fn apply_fields(mut builder: ConfigBuilder, declaration: &Declaration, has_flags: bool) -> ConfigBuilder {
    let delimiter = builder.rules.delimiter.clone();
    let mut sections = declaration.sections.clone();
    sections.sort();
    let mut defaults: Vec<_> = sections
        .iter()
        .map(|path| Assignment { path: path.to_text(&delimiter), value: Ok(Map::new().into()) })
        .collect();
    for field in &declaration.fields {
        let path = field.path.to_text(&delimiter);
        if let Some(default) = field.default.as_ref().filter(|_| !field.is_dormant) {
            defaults.push(Assignment::new(&path, default));
        }
        builder.aliases.extend(field.aliases.iter().map(|old| (old.clone(), path.clone(), Standing::Deprecated)));
        if field.is_static {
            builder.statics.push(path.clone());
        }

        if !field.bound_variables.is_empty() {
            bind(&mut builder, &path, field);
        }
    }
    let other_names = declaration
        .other_names
        .iter()
        .map(|(name, path)| (name.to_text(&delimiter), path.to_text(&delimiter), Standing::Equal));
    builder.aliases.extend(other_names);
    builder.rules.sections.clone_from(&declaration.solid_sections);
    builder.steps.insert(0, Step::Defaults(defaults));
    let fields = declaration.fields.clone();
    builder.validators.advice = Some(Arc::new(move |path| advice(&fields, path, has_flags)));
    builder
}

/// In the source that has the prefix, so that a bound name is not matched as a key too.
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
    let variable = field.and_then(|field| field.variables.first()).map(|name| format!("the variable {name}"));
    let flag =
        field.and_then(|field| field.flag.as_ref()).filter(|_| has_flags).map(|flag| format!("the flag --{flag}"));
    format!(
        "set {}",
        [format!("the key `{path}`")].into_iter().chain(variable).chain(flag).collect::<Vec<_>>().join(", or ")
    )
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
