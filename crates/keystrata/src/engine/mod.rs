//! The one writer. Every change, from any source, becomes a snapshot here or is refused here.

pub(crate) mod health;
mod sink;
mod sources;
pub(crate) mod subscription;
mod telemetry;
pub(crate) mod validation;

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use keystrata_core::internal::{AliasUse, Rules, diff};
use keystrata_core::{KeyPath, PathChange, Result, Snapshot, Value};
use keystrata_io::lock;
use serde::de::DeserializeOwned;

use self::health::HealthRecords;
pub(crate) use self::sink::Sink;
pub(crate) use self::sources::{Content, Offer, SourceId, SourceState};
use self::subscription::{Live, Lives, Registry, Staged};
use self::telemetry::Counter;
use self::validation::Validators;
use crate::executor::guarded;
use crate::store::Cache;

/// What stays the same for the life of a configuration.
pub(crate) struct Policy {
    pub(crate) rules: Arc<Rules>,
    pub(crate) validators: Validators,
    /// Paths that keep the value that they had at the start.
    pub(crate) statics: Vec<KeyPath>,
}

pub(crate) struct Engine {
    pub(crate) current: ArcSwap<Snapshot>,
    pub(crate) health: Arc<HealthRecords>,
    pub(crate) subscribers: Arc<Registry>,
    pub(crate) policy: Policy,
    /// One source's update can let in what another had waiting, so all are written together.
    caches: Vec<Arc<Cache>>,
    writer: Mutex<Writer>,
}

struct Writer {
    sources: Vec<SourceState>,
    lives: Lives,
    pinned: Vec<Pinned>,
    /// Deprecated keys that have been warned about, and where they were used.
    warned: Vec<String>,
}

/// A static path, and what it held at the start.
struct Pinned {
    path: KeyPath,
    at_start: Option<Value>,
}

/// A snapshot that has passed every check, and what publishing it involves.
struct Prepared {
    snapshot: Snapshot,
    changes: Vec<PathChange>,
    staged: Vec<Staged>,
    needs_restart: Vec<KeyPath>,
}

impl Engine {
    pub(crate) fn start(
        sources: Vec<SourceState>,
        health: HealthRecords,
        policy: Policy,
        caches: Vec<Arc<Cache>>,
    ) -> Result<Self> {
        let snapshot = Arc::new(Snapshot::build(sources::stack(&sources, &[]), policy.rules.clone(), None)?);
        policy.validators.check(&snapshot)?;
        let pin = |path: &KeyPath| {
            Ok(Pinned { path: path.clone(), at_start: snapshot.value(&path.to_text(&policy.rules.delimiter))? })
        };
        let pinned = policy.statics.iter().map(pin).collect::<Result<_>>()?;
        let mut writer = Writer { sources, lives: Lives::default(), pinned, warned: Vec::new() };
        for (index, source) in writer.sources.iter_mut().enumerate() {
            source.accepted.announce(SourceId(index), &health);
        }
        writer.warn_of_aliases(&snapshot);
        telemetry::generation(snapshot.generation());
        let subscribers = Arc::new(Registry::new(snapshot.clone()));
        Ok(Self {
            current: ArcSwap::new(snapshot),
            health: Arc::new(health),
            subscribers,
            policy,
            caches,
            writer: Mutex::new(writer),
        })
    }

    /// Takes what sources now hold, or why they cannot be read, and publishes at most one
    /// snapshot. A source that is refused keeps its last good content; the first refusal is returned.
    pub(crate) fn offer(&self, offers: Vec<Offer>) -> Result<()> {
        let mut writer = lock(&self.writer);
        let offered: Vec<SourceId> = offers.iter().map(|offer| offer.source).collect();
        let mut has_news = false;
        for Offer { source, content } in offers {
            has_news |= writer.sources[source.0].take_offer(source, content, &self.health);
        }
        if has_news {
            self.settle(&mut writer);
        }
        offered.iter().find_map(|id| writer.sources[id.0].refusal.clone()).map_or(Ok(()), Err)
    }

    pub(crate) fn has_caches(&self) -> bool {
        !self.caches.is_empty()
    }

    /// Writes whatever accepted content is waiting for the offline cache. It blocks.
    pub(crate) fn flush_caches(&self) {
        for cache in &self.caches {
            cache.flush();
        }
    }

    /// Changes values that the program itself sets. A refused change is forgotten.
    pub(crate) fn assign(
        &self,
        id: SourceId,
        change: impl FnOnce(&mut Value, &Snapshot) -> Result<()>,
        then: impl FnOnce(),
    ) -> Result<()> {
        let mut writer = lock(&self.writer);
        let mut layers = writer.sources[id.0].accepted.layers.clone();
        if let Some(layer) = layers.first_mut() {
            change(&mut layer.tree, &self.current.load())?;
        }
        writer.sources[id.0].waiting = Some(Content::of(layers));
        match self.prepare(&mut writer, &[id]) {
            Ok(prepared) => self.commit(&mut writer, &[id], prepared),
            Err(error) => {
                writer.sources[id.0].waiting = None;
                return Err(error);
            }
        }
        then();
        self.settle(&mut writer);
        Ok(())
    }

    /// Accepts as many waiting readings as are valid together. What is refused stays waiting,
    /// since a change elsewhere may make it valid.
    fn settle(&self, writer: &mut Writer) {
        while self.accept_one_group(writer) {}
    }

    /// Returns whether any group was valid. If none is, each source is told why.
    fn accept_one_group(&self, writer: &mut Writer) -> bool {
        let waiting: Vec<SourceId> =
            (0..writer.sources.len()).map(SourceId).filter(|id| writer.sources[id.0].waiting.is_some()).collect();
        let mut refusals = Vec::new();
        for group in sources::groups_to_try(&waiting) {
            match (self.prepare(writer, &group), &group[..]) {
                (Ok(prepared), _) => {
                    self.commit(writer, &group, prepared);
                    return true;
                }
                (Err(error), [only]) => refusals.push((*only, error)),
                (Err(_), _) => {}
            }
        }
        for (id, error) in refusals {
            writer.sources[id.0].refuse(id, error, &self.health);
        }
        false
    }

    fn prepare(&self, writer: &mut Writer, group: &[SourceId]) -> Result<Prepared> {
        let (old, Policy { rules, validators, .. }) = (self.current.load_full(), &self.policy);
        let mut snapshot = Snapshot::build(sources::stack(&writer.sources, group), rules.clone(), Some(&old))?;
        let mut needs_restart = Vec::new();
        for Pinned { path, at_start } in &writer.pinned {
            let text = path.to_text(&rules.delimiter);
            if !reads_the_same(snapshot.value(&text)?.as_ref(), at_start.as_ref()) {
                // The next start would meet this very content, so it has to be valid as it is.
                if needs_restart.is_empty() {
                    validators.check(&snapshot)?;
                }
                snapshot.pin(&snapshot.spell(&text)?, at_start.clone())?;
                needs_restart.push(path.clone());
            }
        }
        let changes = diff(&KeyPath::root(), Some(old.root()), Some(snapshot.root()));
        if changes.is_empty() {
            return Ok(Prepared { snapshot, changes, staged: Vec::new(), needs_restart });
        }
        validators.check(&snapshot)?;
        let staged = guarded("reading a live value", || writer.lives.stage(&old, &snapshot, &changes))?;
        snapshot.advance();
        Ok(Prepared { snapshot, changes, staged, needs_restart })
    }

    fn commit(&self, writer: &mut Writer, group: &[SourceId], prepared: Prepared) {
        let Prepared { snapshot, changes, staged, needs_restart } = prepared;
        let snapshot = Arc::new(snapshot);
        self.current.store(snapshot.clone());
        for publish in staged {
            publish();
        }
        for &id in group {
            writer.sources[id.0].accept(id, &self.health);
            telemetry::count(Counter::Updates, &writer.sources[id.0].name);
        }
        self.health.set_needs_restart(needs_restart);
        writer.warn_of_aliases(&snapshot);
        if !changes.is_empty() {
            telemetry::generation(snapshot.generation());
            tracing::debug!(generation = snapshot.generation(), changes = changes.len(), "a new snapshot is published");
        }
        self.subscribers.publish(snapshot, &changes);
    }

    /// Under the writer's lock, so that no update falls between the first read and registering.
    pub(crate) fn live<T: DeserializeOwned + Send + Sync + 'static>(&self, path: &str) -> Result<Live<T>> {
        lock(&self.writer).lives.register(path, &self.current.load())
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.subscribers.close();
    }
}

/// A port that moves from a default of `80` to a variable of `"80"` needs no restart.
fn reads_the_same(now: Option<&Value>, before: Option<&Value>) -> bool {
    now == before || now.and_then(Value::to_text).is_some_and(|text| before.and_then(Value::to_text) == Some(text))
}

impl Writer {
    fn warn_of_aliases(&mut self, snapshot: &Snapshot) {
        for AliasUse { alias, origin } in snapshot.aliases_used() {
            let place = match origin.place() {
                keystrata_core::Place::Store { key, .. } => key.clone(),
                place => place.to_string(),
            };
            let usage = format!("{} {place}", alias.old);
            if !self.warned.contains(&usage) {
                tracing::warn!("`{}` in {origin} is deprecated; use `{}`", alias.old, alias.new);
                self.warned.push(usage);
            }
        }
    }
}
