//! Turns declarations into what a plain builder has: defaults, aliases, bindings and validators.

use std::any::TypeId;
use std::sync::Arc;

use keystrata_core::internal::Layer;
use keystrata_core::{KeyPath, Level, Map, Result, Snapshot, Value};

use super::conform::Leniency;
use super::section::{ErasedHandler, Item};
use super::{Declaration, Field, Schema};
use crate::builder::Step;
use crate::executor::guarded;
use crate::source::{Env, Kind, Source};
use crate::subscription::Pump;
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

#[derive(Default)]
pub(crate) struct Installed {
    types: Vec<(TypeId, KeyPath)>,
    handlers: Vec<(Mount, ErasedHandler)>,
}

pub(crate) fn install(mut builder: ConfigBuilder) -> Result<(ConfigBuilder, Installed)> {
    let declaration = (!builder.declared.items.is_empty() || builder.declared.is_strict)
        .then(|| builder.declaration())
        .transpose()?;
    let declared = std::mem::take(&mut builder.declared);
    let mut installed = Installed::default();
    let mut skeletons: Vec<Value> = declared.schemas.iter().map(Schema::skeleton).collect();
    for schema in declared.schemas {
        builder = builder.validate(move |snapshot, report| drop(schema.report(snapshot, &[], report)));
    }
    if let Some(declaration) = declaration {
        let schema = Schema::compile(declaration.root.clone(), Leniency::AsTypedReads)?;
        skeletons.push(schema.skeleton());
        let mut checks = Vec::new();
        for item in declared.items {
            let path = builder.rules.parse_path(&item.path)?;
            installed.types.extend(item.type_id.map(|kind| (kind, path.clone())));
            let mount = Mount { switch: item.switch.map(|key| path.child(&key)), path };
            if !item.is_disabled {
                checks.extend(item.check.map(|check| (mount.clone(), check)));
                installed.handlers.extend(item.handler.map(|handler| (mount, handler)));
            }
        }
        let gate = move |snapshot: &Snapshot, report: &mut crate::Report<'_>| {
            let (on, off): (Vec<_>, Vec<_>) = checks.iter().partition(|(mount, _)| mount.is_on(snapshot));
            let unknown =
                schema.report(snapshot, &off.iter().map(|(mount, _)| &mount.path).collect::<Vec<_>>(), report);
            on.iter().for_each(|(mount, check)| check(snapshot, &mount.path, report));
            unknown.into_iter().filter(|_| declared.is_strict).for_each(|problem| report.push_problem(problem));
        };
        builder.gate.validators.insert(0, Arc::new(gate));
        builder = apply_fields(builder, &declaration, declared.has_flags);
    }
    builder.gate.validators.retain(|_| !declared.skips_checks);
    installed.handlers.retain(|_| !declared.skips_handlers);
    let layers = skeletons
        .into_iter()
        .filter(|tree| tree.as_map().is_some())
        .map(|tree| Layer::new("schema".into(), Level::DEFAULT, tree));
    builder.rules.declared = Snapshot::build(layers.collect(), Arc::default(), None)?.root().clone();
    Ok((builder, installed))
}

fn apply_fields(mut builder: ConfigBuilder, declaration: &Declaration, has_flags: bool) -> ConfigBuilder {
    let delimiter = builder.rules.delimiter.clone();
    let mut sections = declaration.sections.clone();
    sections.sort();
    let mut defaults: Vec<_> = sections.iter().map(|path| (path.to_text(&delimiter), Ok(Map::new().into()))).collect();
    for field in &declaration.fields {
        let path = field.path.to_text(&delimiter);
        defaults.extend(
            field
                .default
                .as_ref()
                .filter(|_| !field.is_dormant)
                .map(|default| (path.clone(), Value::from_serialize(default))),
        );
        builder.aliases.extend(field.aliases.iter().map(|old| (old.clone(), path.clone())));
        builder.statics.extend(field.is_static.then(|| path.clone()));
        builder.secrets.extend(field.is_secret.then(|| path.clone()));
        if !field.bound_variables.is_empty() {
            bind(&mut builder, &path, field);
        }
    }
    builder.steps.insert(0, Step::Defaults(defaults));
    let fields = declaration.fields.clone();
    builder.gate.advice = Some(Arc::new(move |path| advice(&fields, path, has_flags)));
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

impl Installed {
    pub(crate) fn mounts(&self) -> Vec<(TypeId, KeyPath)> {
        self.types.clone()
    }

    pub(crate) fn start_handlers(self, config: &Config) -> Result<()> {
        for (mount, mut handler) in self.handlers {
            let path = mount.path.to_text(config.delimiter());
            let (subscription, first) = config.0.engine.subscribers.subscribe(&path);
            let mut handle =
                move |snapshot: &Snapshot| if mount.is_on(snapshot) { handler(snapshot, &path) } else { Ok(()) };
            guarded("a section's handler", || handle(&first))?;
            let on_change = move |change: crate::Change| {
                if let Err(error) = handle(&change.new) {
                    tracing::error!(%error, "a section that was accepted no longer reads");
                }
            };
            Pump::start(subscription, on_change).detach();
        }
        Ok(())
    }
}
