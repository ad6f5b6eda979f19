//! What each source has had accepted, and what it has waiting.

use std::path::PathBuf;
use std::sync::Arc;

use keystrata_core::internal::{Layer, keys_referred_to};
use keystrata_core::provider::Revision;
use keystrata_core::{Error, Result};

use crate::engine::health::HealthRecords;
use crate::store::{CacheWrite, LedgerWrite};

/// A source's place in the order in which they were added.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) struct SourceId(pub(crate) usize);

/// What a source holds now, or why it cannot be read.
pub(crate) struct Offer {
    pub(crate) source: SourceId,
    pub(crate) content: Result<Content>,
    /// The position of the reading, for a source whose readings can overtake each other on the way to the engine.
    pub(crate) ticket: Option<Ticket>,
}

/// A reading's place among those of its source.
#[derive(Clone, Copy, Default, PartialEq, PartialOrd)]
pub(crate) struct Ticket(u64);

impl Ticket {
    pub(crate) fn advance(&mut self) -> Self {
        self.0 += 1;
        *self
    }
}

/// One reading of a source.
#[derive(Default)]
pub(crate) struct Content {
    pub(crate) layers: Vec<Layer>,
    pub(crate) revision: Option<Revision>,
    pub(crate) files: Vec<PathBuf>,
    /// What to keep for an offline start, if this content is accepted.
    pub(crate) cache: Option<CacheWrite>,
    /// When the values were signed, for a source that rejects replays.
    pub(crate) dates: Option<LedgerWrite>,
    /// Whether the content comes from a lazy source that nobody has asked for, and so is to be ignored.
    pub(crate) is_unread: bool,
}

impl Content {
    pub(crate) fn of(layers: Vec<Layer>) -> Self {
        Self { layers, ..Self::default() }
    }

    /// The keys that the content's references name.
    pub(crate) fn keys_referred_to(&self) -> impl Iterator<Item = String> {
        self.layers.iter().filter(|layer| layer.interpolated).flat_map(|layer| keys_referred_to(&layer.tree))
    }

    /// Compares the trees by identity, since sources hand back the very same trees when nothing has changed.
    fn is_same_reading(&self, other: &Self) -> bool {
        let is_same = |(ours, theirs): (&Layer, &Layer)| {
            ours.tree.shares_content(&theirs.tree)
                && ours.variables.as_ref().map(Arc::as_ptr) == theirs.variables.as_ref().map(Arc::as_ptr)
        };
        self.layers.len() == other.layers.len() && self.layers.iter().zip(&other.layers).all(is_same)
    }

    pub(super) fn announce(&mut self, id: SourceId, health: &HealthRecords) {
        health.accepted(id, self.revision, &self.files);
        if let Some(dates) = self.dates.take() {
            dates.record();
        }
        if let Some(write) = self.cache.take() {
            write.queue();
        }
    }
}

pub(crate) struct SourceState {
    pub(super) name: Arc<str>,
    pub(super) accepted: Content,
    pub(super) waiting: Option<Content>,
    pub(super) refusal: Option<Error>,
    newest: Ticket,
}

impl SourceState {
    pub(crate) fn new(name: Arc<str>, accepted: Content) -> Self {
        Self { name, accepted, waiting: None, refusal: None, newest: Ticket::default() }
    }

    pub(crate) fn keys_referred_to(&self) -> impl Iterator<Item = String> {
        self.accepted.keys_referred_to()
    }

    /// Returns whether there is content to try. What was refused is tried again, since a validator
    /// may look at more than the configuration.
    pub(super) fn take_offer(&mut self, offer: Offer, health: &HealthRecords) -> bool {
        let Offer { source: id, content, ticket } = offer;
        if ticket.is_some_and(|ticket| ticket < self.newest) {
            return false;
        }
        self.newest = ticket.unwrap_or(self.newest);
        match content {
            Ok(content) if content.is_unread => false,

            Ok(content) => {
                let is_changed = !self.accepted.is_same_reading(&content);
                self.waiting = Some(content);
                if !is_changed {
                    self.accept(id, health);
                }
                is_changed
            }
            Err(error) => {
                self.waiting = None;
                self.refuse(id, error, health);
                false
            }
        }
    }

    pub(super) fn accept(&mut self, id: SourceId, health: &HealthRecords) {
        if let Some(content) = self.waiting.take() {
            self.accepted = content;
            self.refusal = None;
            self.accepted.announce(id, health);
        }
    }

    pub(super) fn refuse(&mut self, id: SourceId, error: Error, health: &HealthRecords) {
        let error = error.in_source(&self.name);
        health.rejected(id, error.clone());
        self.refusal = Some(error);
    }
}

/// The layers to merge, lowest first. Each source gives its `replacement`, or else what it has had accepted.
pub(super) fn stack<'a>(
    sources: &'a [SourceState],
    replacement: impl Fn(SourceId) -> Option<&'a Content>,
) -> Vec<Layer> {
    let chosen =
        sources.iter().enumerate().map(|(index, source)| replacement(SourceId(index)).unwrap_or(&source.accepted));
    let mut layers: Vec<Layer> = chosen.flat_map(|content| content.layers.iter().cloned()).collect();
    layers.sort_by_key(|layer| layer.level);
    layers
}

/// Lists the groups to try: all the sources together, then all but one, then each alone. That way sources that need
/// each other get in, and one bad source holds back no other.
pub(super) fn groups_to_try(waiting: &[SourceId]) -> Vec<Vec<SourceId>> {
    let mut groups = Vec::new();
    if waiting.len() > 1 {
        groups.push(waiting.to_vec());
    }
    if waiting.len() > 2 {
        groups.extend(waiting.iter().map(|left_out| waiting.iter().copied().filter(|id| id != left_out).collect()));
    }
    groups.extend(waiting.iter().map(|&only| vec![only]));
    groups
}
