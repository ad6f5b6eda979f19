//! The first load: from a builder to a running configuration.

use std::sync::Arc;

use futures_util::future::join_all;
use keystrata_core::internal::{Layer, Rules, fixed_start};
use keystrata_core::{Error, ErrorKind, Level, Place, Result, Value};

use super::{Assignment, ConfigBuilder, Step};
use crate::Config;
use crate::config::{Attached, Reporting, Shared, assign};
use crate::engine::health::{Contact, HealthRecords, SourceRecord};
use crate::engine::statics::Static;
use crate::engine::{Content, Engine, Policy, Prerequisite, Sink, SourceId, SourceState};
use crate::executor::{Caller, Executor, unblock};
use crate::source::{Context, FirstReading, Local, LocalSource, Opened, Trigger};

/// A source before its first reading.
enum Planned {
    /// Values that the program sets by path.
    Assigned(Layer),
    Opened(Opened),
}

impl Planned {
    fn defaults(values: Vec<Assignment>, rules: &Rules) -> Result<Self> {
        Ok(Self::Assigned(Layer::new("defaults".into(), Level::DEFAULT, assigned(values, &Place::Default, rules)?)))
    }

    fn overrides(values: Vec<Assignment>, rules: &Rules) -> Result<Self> {
        Ok(Self::Assigned(Layer::new("overrides".into(), Level::OVERRIDE, assigned(values, &Place::Override, rules)?)))
    }
}

pub(crate) async fn load(mut builder: ConfigBuilder, caller: Caller) -> Result<Config> {
    if builder.rules.delimiter.is_empty() {
        return Err(Error::new(ErrorKind::Usage, "the delimiter is empty").with_remedy("give one such as `.` or `::`"));
    }
    let Some(extension) = builder.extension.take() else { return load_plain(builder, caller).await };
    let (builder, after_load) = extension.install(builder)?;
    let config = load_plain(builder, caller).await?;
    after_load(&config)?;
    Ok(config)
}

async fn load_plain(builder: ConfigBuilder, caller: Caller) -> Result<Config> {
    let mut rules = builder.rules;
    for (old, new, kind) in &builder.aliases {
        rules.add_alias(old, new, *kind)?;
    }
    for path in &builder.secrets {
        rules.add_secret(path)?;
    }
    for path in &builder.appended {
        rules.add_appended(path)?;
    }
    #[cfg(feature = "schema")]
    {
        rules.is_declared = super::type_names::type_test(builder.declared_types, &builder.sections);
    }
    let rules = Arc::new(rules);
    let mut statics = builder.static_fields;
    for path in &builder.statics {
        statics.push(Static::at(rules.parse_pattern(path)?));
    }
    let context = Arc::new(Context::new(
        rules.clone(),
        builder.formats.clone(),
        builder.providers,
        builder.environment,
        builder.cache_dir,
    ));

    let mut planned = Vec::new();
    for step in builder.steps {
        planned.push(match step {
            Step::Source(source) => Planned::Opened(source.open(&context)?),
            Step::Defaults(values) => Planned::defaults(values, &rules)?,
            #[cfg(feature = "schema")]
            Step::DeclaredDefaults(defaults) => {
                // Variables find their keys among all the defaults, before it is known which of them apply.
                let layer = Layer::new("defaults".into(), Level::DEFAULT, defaults.tree(&|_| false)?);
                Planned::Assigned(Layer { defaults: Some(defaults), ..layer })
            }
        });
    }
    let defaults = SourceId(planned.len());
    let overrides = SourceId(planned.len() + 1);
    planned.push(Planned::defaults(Vec::new(), &rules)?);
    planned.push(Planned::overrides(builder.overrides, &rules)?);

    let executor = Executor::default();
    let policy = Policy {
        rules,
        validators: builder.validators,
        statics,
        secret_finders: builder.secret_finders,
        static_parts: builder.static_parts,
        alias_finders: builder.alias_finders,
    };
    let mut shared = Shared {
        engine: Arc::new(start_engine(&planned, policy, &executor, caller).await?),
        lazy: Vec::new(),
        local: Vec::new(),
        remote: Vec::new(),

        defaults,
        overrides,
        journal: Arc::default(),
        context: context.clone(),
        watch: std::sync::Mutex::default(),
        executor,
        reporting: None,
        #[cfg(feature = "schema")]
        sections: builder.sections,
    };
    attach(planned, &mut shared);
    if let Some(instance) = builder.instance {
        shared.reporting = Some(Arc::new(Reporting::new(instance, &shared.remote)?));
    }
    if shared.engine.has_caches() {
        let engine = shared.engine.clone();
        unblock(caller, move || {
            engine.flush_caches();
            Ok(())
        })
        .await?;
    }
    Ok(Config(Arc::new(shared)))
}

/// Reads all sources at once, and publishes the first snapshot.
async fn start_engine(planned: &[Planned], policy: Policy, executor: &Executor, caller: Caller) -> Result<Engine> {
    let readings = join_all(planned.iter().map(|source| first_reading(source, executor, caller))).await;
    for error in readings.iter().filter_map(|reading| reading.as_ref().err()).skip(1) {
        tracing::warn!(%error, "another source failed to load too");
    }
    let (mut sources, records): (Vec<_>, Vec<_>) = readings.into_iter().collect::<Result<_>>()?;
    load_needed_lazy_sources(planned, &mut sources, &policy, caller).await;
    let mut caches = Vec::new();
    for source in planned {
        if let Planned::Opened(Opened::Remote(remote)) = source {
            caches.extend(remote.caches());
        }
    }
    Engine::start(sources, HealthRecords::new(records), policy, caches)
}

/// Loads the lazy sources that a reference or a static path names, since those need their values from the start.
async fn load_needed_lazy_sources(planned: &[Planned], sources: &mut [SourceState], policy: &Policy, caller: Caller) {
    for (position, source) in planned.iter().enumerate() {
        let Planned::Opened(Opened::Lazy(lazy)) = source else { continue };
        let statics =
            policy.statics.iter().map(|field| fixed_start(&field.occurrence.pattern).to_text(&policy.rules.delimiter));
        let is_needed =
            statics.chain(sources.iter().flat_map(SourceState::keys_referred_to)).any(|path| lazy.is_touched_by(&path));
        if is_needed {
            let source = lazy.clone();
            match unblock(caller, move || source.load_at_start()).await {
                Ok(content) => sources[position] = SourceState::new(lazy.name(), content),
                Err(error) => {
                    tracing::warn!(%error, "a lazy source could not be loaded, and is tried again when it is read")
                }
            }
        }
    }
}

async fn first_reading(
    planned: &Planned,
    executor: &Executor,
    caller: Caller,
) -> Result<(SourceState, Option<SourceRecord>)> {
    let opened = match planned {
        Planned::Assigned(layer) => {
            return Ok((SourceState::new(layer.name.clone(), Content::of(vec![layer.clone()])), None));
        }
        Planned::Opened(opened) => opened,
    };
    let name = opened.name();
    let in_contact = |content| FirstReading { content, contact: Contact::Up, as_of: None };
    let (reading, stale_after) = match opened {
        Opened::Local(source) => {
            let source = source.clone();
            (unblock(caller, move || source.read(Trigger::Reload)).await.map(in_contact), None)
        }
        Opened::Lazy(_) => (Ok(in_contact(Content::default())), None),
        Opened::Remote(source) => (executor.run(caller, source.clone().start()).await, Some(source.timing.stale_after)),
    };
    let FirstReading { content, contact, as_of } = reading.map_err(|error| error.in_source(&name))?;
    tracing::debug!(source = &*name, "a source is loaded");
    Ok((SourceState::new(name.clone(), content), Some(SourceRecord::new(name, stale_after, contact, as_of))))
}

/// Gives each source its sink.
fn attach(planned: Vec<Planned>, shared: &mut Shared) {
    let mut prerequisites = Vec::new();
    for (position, source) in planned.into_iter().enumerate() {
        let sink = Sink::new(shared.engine.clone(), SourceId(position));
        match source {
            Planned::Assigned(_) => {}
            Planned::Opened(Opened::Local(source)) => shared.local.push(Local::new(source, sink)),
            Planned::Opened(Opened::Remote(source)) => shared.remote.push(Attached { source, sink }),
            Planned::Opened(Opened::Lazy(source)) => {
                shared.local.push(Local::new(source.clone(), sink.clone()));
                prerequisites.push((SourceId(position), source.clone() as Arc<dyn Prerequisite>));
                shared.lazy.push(Attached { source, sink });
            }
        }
    }
    shared.engine.prerequisites.get_or_init(|| prerequisites);
}

pub(crate) fn assigned(values: Vec<Assignment>, place: &Place, rules: &Rules) -> Result<Value> {
    let mut tree = Layer::assignments();
    let before = Layer::assignments();
    for Assignment { path, value } in values {
        let set = value.and_then(|value| {
            assign(&mut tree, &before, &rules.parse_path(&path)?, value.placed(place.clone()), rules)
        });
        set.map_err(|error| error.in_source(place))?;
    }
    Ok(tree)
}
