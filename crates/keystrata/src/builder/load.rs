//! The first load: from a builder to a running configuration.

use std::sync::Arc;

use futures_util::future::join_all;
use keystrata_core::internal::{Layer, Rules};
use keystrata_core::{Error, ErrorKind, Level, Place, Result, Value};

use super::{ConfigBuilder, Step};
use crate::Config;
use crate::config::{Shared, assign};
use crate::engine::{Content, Engine, Policy, Slot, SlotId};
use crate::executor::{Caller, Executor, unblock};
use crate::health::{Board, Link, Record};
use crate::source::{Context, Feed, Occasion};

/// A slot before its first reading.
enum Planned {
    Fixed(Box<Slot>),
    Fed(Feed),
}

impl Planned {
    /// A slot for values that the program sets by path.
    fn fixed(name: &str, level: Level, tree: Value) -> Self {
        Self::Fixed(Box::new(Slot::new(name.into(), Content::of(vec![Layer::new(name.into(), level, tree)]))))
    }
}

pub(crate) async fn load(builder: ConfigBuilder, caller: Caller) -> Result<Config> {
    if builder.rules.delimiter.is_empty() {
        return Err(Error::new(ErrorKind::Usage, "the delimiter is empty").with_remedy("give one such as `.` or `::`"));
    }
    #[cfg(feature = "schema")]
    let (builder, sections) = crate::schema::install(builder)?;
    let ConfigBuilder {
        steps,
        overrides,
        mut rules,
        aliases,
        secrets,
        statics,
        gate,
        formats,
        providers,
        environment,
        cache_dir,
        ..
    } = builder;
    for (old, new) in &aliases {
        rules.add_alias(old, new)?;
    }
    for path in &secrets {
        rules.add_secret(path)?;
    }
    let rules = Arc::new(rules);
    let statics = statics.iter().map(|path| rules.parse_path(path)).collect::<Result<_>>()?;
    let context = Arc::new(Context::new(rules.clone(), formats.clone(), providers, environment, cache_dir));

    let mut planned = Vec::new();
    for step in steps {
        planned.push(match step {
            Step::Source(source) => Planned::Fed(source.open(SlotId(planned.len()), &context)?),
            Step::Defaults(values) => {
                Planned::fixed("defaults", Level::DEFAULT, assigned(values, &Place::Default, &rules)?)
            }
        });
    }
    let (defaults, override_slot) = (SlotId(planned.len()), SlotId(planned.len() + 1));
    planned.push(Planned::fixed("defaults", Level::DEFAULT, Layer::assignments()));
    planned.push(Planned::fixed("overrides", Level::OVERRIDE, assigned(overrides, &Place::Override, &rules)?));

    let (mut local, mut remote, mut lazy) = (Vec::new(), Vec::new(), Vec::new());
    for (index, entry) in planned.iter().enumerate() {
        match entry {
            Planned::Fed(Feed::Local(feed)) => local.push((SlotId(index), feed.clone())),
            Planned::Fed(Feed::Remote(feed)) => remote.push(feed.clone()),
            Planned::Fed(Feed::Lazy(feed)) => {
                local.push((SlotId(index), feed.clone()));
                lazy.push((SlotId(index), feed.clone()));
            }
            Planned::Fixed(_) => {}
        }
    }
    let executor = Executor::default();
    let readings = join_all(planned.into_iter().map(|entry| first_reading(entry, &executor, caller))).await;
    readings
        .iter()
        .filter_map(|reading| reading.as_ref().err())
        .skip(1)
        .for_each(|error| tracing::warn!(%error, "another source failed to load too"));
    let (slots, records): (Vec<_>, Vec<_>) = readings.into_iter().collect::<Result<_>>()?;
    let shared = Arc::new(Shared {
        engine: Engine::start(slots, Board::new(records), Policy { rules, gate, statics })?,
        caches: remote.iter().flat_map(|feed| feed.caches()).collect(),
        lazy,
        local,
        remote,
        local_turn: Arc::default(),
        defaults,
        overrides: override_slot,
        journal: Arc::default(),
        formats,
        watch: std::sync::Mutex::default(),
        executor,
        #[cfg(feature = "schema")]
        sections: sections.mounts(),
    });
    let config = Config(shared.clone());
    if !shared.caches.is_empty() {
        unblock(caller, move || {
            shared.flush_caches();
            Ok(())
        })
        .await?;
    }
    #[cfg(feature = "schema")]
    sections.start_handlers(&config)?;
    Ok(config)
}

async fn first_reading(entry: Planned, executor: &Executor, caller: Caller) -> Result<(Slot, Option<Record>)> {
    let feed = match entry {
        Planned::Fixed(slot) => return Ok((*slot, None)),
        Planned::Fed(feed) => feed,
    };
    let name = feed.name();
    let (reading, stale_after) = match feed {
        Feed::Local(feed) => (unblock(caller, move || Ok((feed.read(Occasion::Reload)?, Link::Up))).await, None),
        Feed::Lazy(_) => (Ok((Content::default(), Link::Up)), None),
        Feed::Remote(feed) => (executor.run(caller, feed.clone().start()).await, Some(feed.timing.stale_after)),
    };
    let (content, link) = reading.map_err(|error| error.in_source(&name))?;
    tracing::debug!(source = &*name, "a source is loaded");
    Ok((Slot::new(name.clone(), content), Some(Record::new(name, stale_after, link))))
}

fn assigned(values: Vec<(String, Result<Value>)>, place: &Place, rules: &Rules) -> Result<Value> {
    let mut tree = Layer::assignments();
    for (path, value) in values {
        let set = value
            .and_then(|value| assign(&mut tree, &rules.parse_path(&path)?, value.placed(place.clone()), rules.case));
        set.map_err(|error| error.in_source(place))?;
    }
    Ok(tree)
}
