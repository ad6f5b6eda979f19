//! The one writer. Every change, from any source, becomes a snapshot here or is refused here.

mod journal;
mod slots;

use std::sync::{Arc, Mutex};

use arc_swap::ArcSwap;
use keystrata_core::internal::{AliasUse, Rules, diff};
use keystrata_core::{KeyPath, PathChange, Result, Snapshot, Value};
use keystrata_io::lock;
use serde::de::DeserializeOwned;

pub(crate) use self::journal::Journal;
pub(crate) use self::slots::{Content, Slot, SlotId};
use crate::executor::guarded;
use crate::health::Board;
use crate::subscription::{Live, Lives, Registry, Staged};
use crate::telemetry::{self, Counter};
use crate::validation::Gate;

/// What stays the same for the life of a configuration.
pub(crate) struct Policy {
    pub(crate) rules: Arc<Rules>,
    pub(crate) gate: Gate,
    /// Paths that keep the value that they had at the start.
    pub(crate) statics: Vec<KeyPath>,
}

pub(crate) struct Engine {
    pub(crate) current: ArcSwap<Snapshot>,
    pub(crate) board: Arc<Board>,
    pub(crate) subscribers: Arc<Registry>,
    pub(crate) policy: Policy,
    writer: Mutex<Writer>,
}

struct Writer {
    slots: Vec<Slot>,
    lives: Lives,
    pinned: Vec<(KeyPath, Option<Value>)>,
    /// Deprecated keys that have been warned about, and where they were used.
    warned: Vec<String>,
}

/// A snapshot that has passed every check, and what publishing it involves.
struct Prepared {
    snapshot: Snapshot,
    changes: Vec<PathChange>,
    staged: Vec<Staged>,
    needs_restart: Vec<KeyPath>,
}

impl Engine {
    pub(crate) fn start(slots: Vec<Slot>, board: Board, policy: Policy) -> Result<Self> {
        let snapshot = Arc::new(Snapshot::build(slots::stack(&slots, &[]), policy.rules.clone(), None)?);
        policy.gate.check(&snapshot)?;
        let pin = |path: &KeyPath| Ok((path.clone(), snapshot.value(&path.to_text(&policy.rules.delimiter))?));
        let pinned = policy.statics.iter().map(pin).collect::<Result<_>>()?;
        let mut writer = Writer { slots, lives: Lives::default(), pinned, warned: Vec::new() };
        for (index, slot) in writer.slots.iter_mut().enumerate() {
            slot.accepted.announce(SlotId(index), &board);
        }
        writer.warn_of_aliases(&snapshot);
        telemetry::generation(snapshot.generation());
        let subscribers = Arc::new(Registry::new(snapshot.clone()));
        Ok(Self {
            current: ArcSwap::new(snapshot),
            board: Arc::new(board),
            subscribers,
            policy,
            writer: Mutex::new(writer),
        })
    }

    /// Takes what sources now hold, or why they cannot be read, and publishes at most one
    /// snapshot. A source that is refused keeps its last good content; the first refusal is returned.
    pub(crate) fn offer(&self, updates: Vec<(SlotId, Result<Content>)>) -> Result<()> {
        let mut writer = lock(&self.writer);
        let offered: Vec<SlotId> = updates.iter().map(|(id, _)| *id).collect();
        let mut has_news = false;
        for (id, update) in updates {
            has_news |= writer.slots[id.0].take_offer(id, update, &self.board);
        }
        if has_news {
            self.settle(&mut writer);
        }
        offered.iter().find_map(|id| writer.slots[id.0].refusal.clone()).map_or(Ok(()), Err)
    }

    /// Changes values that the program itself sets. A refused change is forgotten.
    pub(crate) fn assign(
        &self,
        id: SlotId,
        change: impl FnOnce(&mut Value, &Snapshot) -> Result<()>,
        then: impl FnOnce(),
    ) -> Result<()> {
        let mut writer = lock(&self.writer);
        let mut layers = writer.slots[id.0].accepted.layers.clone();
        layers.first_mut().map_or(Ok(()), |layer| change(&mut layer.tree, &self.current.load()))?;
        writer.slots[id.0].candidate = Some(Content::of(layers));
        match self.prepare(&mut writer, &[id]) {
            Ok(prepared) => self.commit(&mut writer, &[id], prepared),
            Err(error) => {
                writer.slots[id.0].candidate = None;
                return Err(error);
            }
        }
        then();
        self.settle(&mut writer);
        Ok(())
    }

    /// Accepts as many waiting candidates as are valid together. What is refused stays waiting,
    /// since a change elsewhere may make it valid.
    fn settle(&self, writer: &mut Writer) {
        loop {
            let waiting: Vec<SlotId> =
                (0..writer.slots.len()).map(SlotId).filter(|id| writer.slots[id.0].candidate.is_some()).collect();
            let mut refusals = Vec::new();
            let accepted =
                slots::groups_to_try(&waiting).into_iter().find_map(|group| match self.prepare(writer, &group) {
                    Ok(prepared) => Some((group, prepared)),
                    Err(error) => {
                        refusals.extend(if let [only] = group[..] { Some((only, error)) } else { None });
                        None
                    }
                });
            let Some((group, prepared)) = accepted else {
                return refusals.into_iter().for_each(|(id, error)| writer.slots[id.0].refuse(id, error, &self.board));
            };
            self.commit(writer, &group, prepared);
        }
    }

    fn prepare(&self, writer: &mut Writer, group: &[SlotId]) -> Result<Prepared> {
        let (old, Policy { rules, gate, .. }) = (self.current.load_full(), &self.policy);
        let mut snapshot = Snapshot::build(slots::stack(&writer.slots, group), rules.clone(), Some(&old))?;
        let mut needs_restart = Vec::new();
        for (path, at_start) in &writer.pinned {
            let text = path.to_text(&rules.delimiter);
            if !reads_the_same(snapshot.value(&text)?.as_ref(), at_start.as_ref()) {
                // The next start would meet this very content, so it has to be valid as it is.
                if needs_restart.is_empty() {
                    gate.check(&snapshot)?;
                }
                snapshot.pin(&snapshot.spell(&text)?, at_start.clone())?;
                needs_restart.push(path.clone());
            }
        }
        let changes = diff(&KeyPath::root(), Some(old.root()), Some(snapshot.root()));
        if changes.is_empty() {
            return Ok(Prepared { snapshot, changes, staged: Vec::new(), needs_restart });
        }
        gate.check(&snapshot)?;
        let staged = guarded("reading a live value", || writer.lives.stage(&old, &snapshot, &changes))?;
        snapshot.advance();
        Ok(Prepared { snapshot, changes, staged, needs_restart })
    }

    fn commit(&self, writer: &mut Writer, group: &[SlotId], prepared: Prepared) {
        let Prepared { snapshot, changes, staged, needs_restart } = prepared;
        let snapshot = Arc::new(snapshot);
        self.current.store(snapshot.clone());
        staged.into_iter().for_each(|publish| publish());
        for &id in group {
            writer.slots[id.0].accept(id, &self.board);
            telemetry::count(Counter::Updates, &writer.slots[id.0].name);
        }
        self.board.set_needs_restart(needs_restart);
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
