//! The one writer. Every change, from any source, becomes a snapshot here or is refused here.

mod gate;
pub(crate) mod health;
pub(crate) mod occurrence;
mod sink;
mod sources;
pub(crate) mod statics;
pub(crate) mod subscription;
mod telemetry;
mod turn;
pub(crate) mod validation;
mod writer;

use std::sync::{Arc, Mutex, OnceLock};

use arc_swap::ArcSwap;
use keystrata_core::internal::{Alias, Difference, Layer, Pin, Rules, difference};
use keystrata_core::{KeyPath, Result, Snapshot, Value};
use serde::de::DeserializeOwned;

use self::gate::{Gate, Requester};
use self::health::HealthRecords;
pub(crate) use self::sink::{Prerequisite, Sink};
pub(crate) use self::sources::{Content, Offer, SourceId, SourceState, Ticket};
use self::statics::{Static, StaticPart, Statics};
use self::subscription::{
    Callback, CallbackHandle, CallbackPool, Called, Live, Lives, Registry, Span, Staged, Subscription,
};
use self::telemetry::Counter;
use self::turn::Work;
use self::validation::Validators;
use self::writer::{Deferred, Writer};
use crate::executor::guarded;
use crate::store::Cache;

/// What stays the same for the life of a configuration.
pub(crate) struct Policy {
    pub(crate) rules: Arc<Rules>,
    pub(crate) validators: Validators,
    /// Paths that keep the value that they had at the start.
    pub(crate) statics: Vec<Static>,
    pub(crate) static_parts: Vec<StaticPart>,
    pub(crate) secret_finders: Vec<SecretFinder>,
    pub(crate) alias_finders: Vec<AliasFinder>,
}

/// Finds the aliases that a snapshot uses and its rules lack. It may be given an earlier snapshot that used none.
pub(crate) type AliasFinder = Arc<dyn Fn(&Snapshot, Option<&Snapshot>) -> Result<Vec<Alias>> + Send + Sync>;

/// Finds the secrets that can be known only from the keys of a snapshot.
pub(crate) type SecretFinder = Arc<dyn Fn(&Snapshot) -> Vec<KeyPath> + Send + Sync>;

impl Policy {
    /// Whether building or checking a snapshot calls a validator, a hook or a declared type.
    fn runs_programs_code(&self) -> bool {
        !self.validators.checks.is_empty()
            || !self.rules.hooks.is_empty()
            || !self.secret_finders.is_empty()
            || !self.alias_finders.is_empty()
            || !self.static_parts.is_empty()
            || self.statics.iter().any(|value| value.places_taken.is_some())
    }

    fn build(&self, layers: Vec<Layer>, earlier: Option<&Snapshot>) -> Result<Snapshot> {
        let mut snapshot = self.merged(layers, earlier)?;
        let secrets: Vec<KeyPath> =
            guarded("reading a section", || Ok(self.secret_finders.iter().flat_map(|find| find(&snapshot)).collect()))?;
        if !secrets.is_empty() {
            snapshot.conceal(&secrets)?;
        }
        Ok(snapshot)
    }

    /// Merges `layers`. Aliases are found anew for each snapshot, since what a key means may depend on a variant.
    fn merged(&self, layers: Vec<Layer>, earlier: Option<&Snapshot>) -> Result<Snapshot> {
        let mut rules = self.rules.clone();
        if self.alias_finders.is_empty() {
            return Snapshot::build(layers, rules, earlier);
        }
        let without_aliases = earlier.filter(|earlier| Arc::ptr_eq(earlier.rules(), &self.rules));
        // One alias may bring others to light beneath it.
        loop {
            let snapshot = Snapshot::build(layers.clone(), rules.clone(), earlier)?;
            let known = rules.aliases.len();
            for find in &self.alias_finders {
                for alias in guarded("reading a section", || find(&snapshot, without_aliases))? {
                    Arc::make_mut(&mut rules).add_outer_alias(alias);
                }
            }
            if rules.aliases.len() == known {
                return Ok(snapshot);
            }
        }
    }
}

pub(crate) struct Engine {
    pub(crate) current: ArcSwap<Snapshot>,
    pub(crate) health: Arc<HealthRecords>,
    pub(crate) subscribers: Arc<Registry>,
    pub(crate) policy: Policy,
    statics: Statics,
    /// The offline caches. One source's update can let in what another had waiting, so all are written together.
    caches: Vec<Arc<Cache>>,
    /// Sources that must be loaded before content that refers to them is judged.
    pub(crate) prerequisites: OnceLock<Vec<(SourceId, Arc<dyn Prerequisite>)>>,
    lives: Lives,
    callbacks: Arc<CallbackPool>,
    gate: Gate,
    writer: Mutex<Writer>,
}

/// A snapshot that has passed every check, and is not published.
pub(crate) struct Preview {
    pub(crate) snapshot: Arc<Snapshot>,
    pub(crate) needs_restart: Vec<KeyPath>,
}

/// A snapshot that has passed every check, and what publishing it involves.
struct Prepared {
    snapshot: Snapshot,
    difference: Difference,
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
        let snapshot = Arc::new(policy.build(sources::stack(&sources, |_| None), None)?);
        policy.validators.check(&snapshot, None)?;
        let statics = Statics::at_start(&policy.statics, &snapshot)?;
        let mut writer = Writer { sources, warned: Vec::new(), deferred: Vec::new() };
        for (index, source) in writer.sources.iter_mut().enumerate() {
            source.accepted.announce(SourceId(index), &health);
        }
        writer.warn_of_aliases(&snapshot);
        telemetry::generation(snapshot.generation());
        let subscribers = Arc::new(Registry::new(snapshot.clone()));
        let health = Arc::new(health);
        let callbacks = Arc::new(CallbackPool::new(health.handler("".into())));
        Ok(Self {
            current: ArcSwap::new(snapshot),
            health,
            subscribers,
            policy,
            statics,
            caches,
            prerequisites: OnceLock::new(),
            lives: Lives::default(),
            callbacks,
            gate: Gate::default(),
            writer: Mutex::new(writer),
        })
    }

    /// Takes what sources now hold, or why they cannot be read, and publishes at most one
    /// snapshot. A source that is refused keeps its last good content; the first refusal is returned.
    pub(crate) fn offer(&self, offers: Vec<Offer>) -> Result<()> {
        let mut writer = self.write(Requester::Source)?;
        let offered: Vec<SourceId> = offers.iter().map(|offer| offer.source).collect();
        let mut has_changes = false;
        for offer in offers {
            has_changes |= writer.sources[offer.source.0].take_offer(offer, &self.health);
        }
        if has_changes {
            self.settle(&mut writer);
        }
        for id in offered {
            if let Some(refusal) = &writer.sources[id.0].refusal {
                return Err(refusal.clone());
            }
        }
        Ok(())
    }

    /// What would be published if these sources gave these contents. Every check is run, and nothing changes.
    ///
    /// The checks run outside the writer's lock, so that a slow one holds up no update.
    fn try_out(&self, contents: &[(SourceId, Content)]) -> Result<Preview> {
        let writer = self.write(Requester::Source)?;
        let old = self.current.load_full();
        let layers = sources::stack(&writer.sources, |id| Some(&contents.iter().find(|(given, _)| *given == id)?.1));
        drop(writer);
        let _turn = self.begin(Work::TryingOut);
        let Prepared { snapshot, needs_restart, .. } = self.prepare_layers(&old, &layers)?;
        Ok(Preview { snapshot: Arc::new(snapshot), needs_restart })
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

    /// Like [`flush_caches`](Self::flush_caches), but it waits only for a cache that holds updates back.
    fn flush_caches_soon(&self) {
        for cache in &self.caches {
            cache.flush_soon();
        }
    }

    /// Changes values that the program itself sets. A refused change is forgotten.
    pub(crate) fn assign(
        &self,
        id: SourceId,
        change: impl FnOnce(&mut Value, &Snapshot) -> Result<()>,
        then: impl FnOnce(),
    ) -> Result<()> {
        let mut writer = self.write(Requester::Program)?;
        let mut layers = writer.sources[id.0].accepted.layers.clone();
        if let Some(layer) = layers.first_mut() {
            change(&mut layer.tree, &self.current.load())?;
        }
        writer.sources[id.0].waiting = Some(Content::of(layers));
        match self.prepare(&writer, &[id]) {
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

    /// Returns whether any group was valid. If none is, each source records why it is refused.
    fn accept_one_group(&self, writer: &mut Writer) -> bool {
        let waiting: Vec<SourceId> =
            (0..writer.sources.len()).map(SourceId).filter(|id| writer.sources[id.0].waiting.is_some()).collect();
        let mut refusals = Vec::new();
        for group in sources::groups_to_try(&waiting) {
            match self.prepare(writer, &group) {
                Ok(prepared) => {
                    self.commit(writer, &group, prepared);
                    return true;
                }
                Err(error) => {
                    if let [only] = group[..] {
                        refusals.push((only, error));
                    }
                }
            }
        }
        for (id, error) in refusals {
            writer.sources[id.0].refuse(id, error, &self.health);
        }
        false
    }

    /// Checks the snapshot in which each source of `group` gives its waiting content.
    fn prepare(&self, writer: &Writer, group: &[SourceId]) -> Result<Prepared> {
        let waiting = |id: SourceId| if group.contains(&id) { writer.sources[id.0].waiting.as_ref() } else { None };
        self.prepare_layers(&self.current.load_full(), &sources::stack(&writer.sources, waiting))
    }

    fn prepare_layers(&self, old: &Arc<Snapshot>, layers: &[Layer]) -> Result<Prepared> {
        let build = || self.policy.build(layers.to_vec(), Some(old));
        let snapshot = build()?;
        let pins = self.statics.to_hold(&self.policy.static_parts, old, &snapshot)?;
        if pins.is_empty() {
            return self.judge(old, snapshot, pins);
        }
        // The next start would meet this very content, so it has to be valid as it is.
        self.policy.validators.check(&snapshot, Some(old))?;
        let difference = difference(&KeyPath::root(), Some(old.root()), Some(snapshot.root()));
        self.stage_lives(old, &snapshot, &difference)?;
        let wider = statics::with_whole_sections(&pins, old, &snapshot)?;
        let is_wider = wider.iter().map(|pin| &pin.path).ne(pins.iter().map(|pin| &pin.path));
        match self.judge(old, snapshot, pins) {
            // A section may be unable to do without its static value, or to stay for that alone.
            Err(_) if is_wider => self.judge(old, build()?, wider),
            outcome => outcome,
        }
    }

    fn judge(&self, old: &Arc<Snapshot>, mut snapshot: Snapshot, pins: Vec<Pin>) -> Result<Prepared> {
        if !pins.is_empty() {
            snapshot.pin(&pins)?;
        }
        let needs_restart = pins.into_iter().map(|pin| pin.path).collect();
        let difference = difference(&KeyPath::root(), Some(old.root()), Some(snapshot.root()));
        if difference.is_empty() {
            return Ok(Prepared { snapshot, difference, staged: Vec::new(), needs_restart });
        }
        self.policy.validators.check(&snapshot, Some(old))?;
        let staged = self.stage_lives(old, &snapshot, &difference)?;
        if !difference.changes.is_empty() {
            snapshot.advance();
        }
        Ok(Prepared { snapshot, difference, staged, needs_restart })
    }

    fn stage_lives(&self, old: &Snapshot, new: &Snapshot, difference: &Difference) -> Result<Vec<Staged>> {
        guarded("reading a live value", || {
            // Outside the writer's lock, other threads may go on making live values for ever.
            if self.is_within(Work::TryingOut) {
                self.lives.stage_existing(old, new, difference)
            } else {
                self.lives.stage(old, new, difference)
            }
        })
    }

    fn commit(&self, writer: &mut Writer, group: &[SourceId], prepared: Prepared) {
        let Prepared { snapshot, difference, staged, needs_restart } = prepared;
        let snapshot = Arc::new(snapshot);
        let busy = self.health.busy();
        self.current.store(snapshot.clone());
        let replaced: Vec<Deferred> = staged.into_iter().map(|publish| publish()).collect();
        for &id in group {
            writer.sources[id.0].accept(id, &self.health);
            telemetry::count(Counter::Updates, &writer.sources[id.0].name);
        }
        self.health.set_needs_restart(needs_restart);
        writer.warn_of_aliases(&snapshot);
        if !difference.changes.is_empty() {
            telemetry::generation(snapshot.generation());
            tracing::debug!(
                generation = snapshot.generation(),
                changes = difference.changes.len(),
                "a new snapshot is published"
            );
        }
        let wakers = self.subscribers.publish(snapshot, &difference);
        writer.deferred.extend(wakers.into_iter().map(|waker| Box::new(|| waker.wake()) as Deferred).chain(replaced));
        // By the time the mark is dropped, each callback that was woken holds a mark of its own.
        writer.deferred.push(Box::new(move || drop(busy)));
    }

    pub(crate) fn live<T: DeserializeOwned + Send + Sync + 'static>(self: &Arc<Self>, path: &str) -> Result<Live<T>> {
        // No update may fall between the first read and registering. A validator has the lock already.
        let _writer = if self.is_within(Work::Writing) { None } else { Some(self.lock_writer(Requester::Program)?) };
        self.lives.register(path, &self.current.load_full(), Arc::downgrade(self))
    }

    /// Calls `function` for each change that `subscription` gets, and reports each outcome to health.
    pub(crate) fn call(
        &self,
        subscription: Subscription,
        function: impl FnMut(Span, &str) -> Result<Called> + Send + 'static,
    ) -> CallbackHandle {
        let health = self.health.handler(subscription.prefix());
        Callback::start(subscription, health, self.callbacks.clone(), function)
    }
}

impl Drop for Engine {
    fn drop(&mut self) {
        self.subscribers.close();
        self.callbacks.close();
    }
}
