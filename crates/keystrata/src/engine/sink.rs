//! The interface through which a source reports to the engine.

use std::sync::Arc;
use std::time::Duration;

use keystrata_core::{Error, Result};
use tokio::time::Instant;

use super::gate::Requester;
use super::health::Busy;
use super::turn::{Turn, Work};
use super::writer::Reservation;
use super::{Content, Engine, Offer, Preview, SourceId, Ticket};

/// A source that is not loaded until something needs it.
pub(crate) trait Prerequisite: Send + Sync {
    fn is_loaded(&self) -> bool;

    /// Loads the source if `path` touches it. After a failure, the next such call tries again.
    fn load_for(&self, path: &str, sink: &Sink) -> Result<()>;

    fn is_touched_by(&self, path: &str) -> bool;

    /// Reads what the source would give, and leaves it unloaded.
    fn peek(&self) -> Result<Content>;
}

/// One source's way into the engine. The errors that it returns are rejections, which health has too.
#[derive(Clone)]
pub(crate) struct Sink {
    engine: Arc<Engine>,
    source: SourceId,
    as_of: Option<Instant>,
}

impl Sink {
    pub(crate) fn new(engine: Arc<Engine>, source: SourceId) -> Self {
        Self { engine, source, as_of: None }
    }

    /// A sink for an answer that may have been on its way since `instant`.
    pub(crate) fn as_of(&self, instant: Instant) -> Self {
        Self { as_of: Some(instant), ..self.clone() }
    }

    /// Marks this thread as busy with the source, whose reading may run the program's own code.
    pub(crate) fn begin_reading(&self) -> Turn {
        self.engine.begin(Work::Reading)
    }

    /// Keeps the fleet from being told of a change that the source has only begun to make.
    pub(crate) fn busy(&self) -> Busy {
        self.engine.health.busy()
    }

    /// While the result is held, an event that this thread delivers waits for nothing. With `None` it might.
    pub(crate) fn try_reserve(&self) -> Option<Reservation<'_>> {
        self.engine.try_reserve()
    }

    /// Waits until the engine takes offers. It fails on a thread on which an offer would wait for itself.
    pub(crate) fn wait_until_free_to_offer(&self) -> Result<()> {
        self.engine.wait_until_free_to_write()
    }

    /// Offers content that was worked out anew, without asking the store.
    pub(crate) fn offer(&self, content: Result<Content>) -> Result<()> {
        let outcome = self.offer_all(vec![self.offer_of(content, None)]);
        self.engine.flush_caches();
        outcome
    }

    /// Offers what the store has just been seen to hold.
    pub(crate) fn deliver(&self, content: Result<Content>) -> Result<()> {
        self.deliver_together(vec![self.offer_of(content, None)])
    }

    pub(crate) fn offer_of(&self, content: Result<Content>, ticket: Option<Ticket>) -> Offer {
        Offer { source: self.source, content, ticket }
    }

    /// Like [`deliver`](Self::deliver), for sources of this engine that change in one snapshot.
    pub(crate) fn deliver_together(&self, readings: Vec<Offer>) -> Result<()> {
        let outcome = self.publish(readings);
        self.engine.flush_caches();
        outcome
    }

    /// Like [`deliver`](Self::deliver), for a watch, whose next event need not wait for the disk.
    pub(crate) fn deliver_event(&self, content: Result<Content>) -> Result<()> {
        let outcome = self.publish(vec![self.offer_of(content, None)]);
        self.engine.flush_caches_soon();
        outcome
    }

    fn publish(&self, readings: Vec<Offer>) -> Result<()> {
        let sources: Vec<SourceId> = readings.iter().map(|offer| offer.source).collect();
        let outcome = self.offer_all(readings);
        // Contact is recorded only now, so that nobody sees "fresh" beside content that is still the old one.
        for source in sources {
            self.engine.health.contacted(source, self.as_of);
        }
        outcome
    }

    /// Judges `content` as an offer would be judged, and changes nothing.
    pub(crate) fn try_out(&self, content: Content) -> Result<Preview> {
        let mut contents = Vec::new();
        for (id, source) in self.unloaded_prerequisites() {
            if content.keys_referred_to().any(|key| source.is_touched_by(&key)) {
                match source.peek() {
                    Ok(peeked) => contents.push((*id, peeked)),
                    Err(error) => tracing::warn!(%error, "a lazy source that a candidate names could not be read"),
                }
            }
        }
        contents.push((self.source, content));
        self.engine.try_out(&contents)
    }

    /// What the source has in the current snapshot.
    pub(crate) fn accepted(&self) -> Result<Content> {
        let writer = self.engine.write(Requester::Source)?;
        let accepted = &writer.sources[self.source.0].accepted;
        Ok(Content { revision: accepted.revision, ..Content::of(accepted.layers.clone()) })
    }

    pub(crate) fn source(&self) -> SourceId {
        self.source
    }

    fn offer_all(&self, offers: Vec<Offer>) -> Result<()> {
        self.load_prerequisites(&offers);
        self.engine.offer(offers)
    }

    fn unloaded_prerequisites(&self) -> impl Iterator<Item = &(SourceId, Arc<dyn Prerequisite>)> {
        self.engine.prerequisites.get().into_iter().flatten().filter(|(_, source)| !source.is_loaded())
    }

    fn load_prerequisites(&self, offers: &[Offer]) {
        for (id, source) in self.unloaded_prerequisites() {
            let mut keys = offers.iter().flat_map(|offer| &offer.content).flat_map(Content::keys_referred_to);
            if let Err(error) = keys.try_for_each(|key| source.load_for(&key, &Self::new(self.engine.clone(), *id))) {
                tracing::warn!(%error, "a lazy source that a reference names could not be loaded");
            }
        }
    }

    /// Records that the source is stale from now on unless it is heard from within each `bound`.
    pub(crate) fn followed(&self, bound: Duration) {
        self.engine.health.followed(self.source, bound);
    }

    pub(crate) fn no_longer_followed(&self) {
        self.engine.health.no_longer_followed(self.source);
    }

    /// Records that the store has just proved its last content to be current.
    pub(crate) fn contacted(&self) {
        self.engine.health.contacted(self.source, self.as_of);
    }

    /// Records that a watch broke, and is about to be opened again.
    pub(crate) fn interrupted(&self, error: Error) {
        self.engine.health.interrupted(self.source, error);
    }

    /// Records that the store cannot be reached or followed.
    pub(crate) fn failed(&self, error: Error) {
        self.engine.health.failed(self.source, error);
    }

    /// Records that the watch has died.
    pub(crate) fn abandoned(&self, error: Error) {
        self.engine.health.abandoned(self.source, error);
    }

    /// Records that the store answered with more than may be read.
    pub(crate) fn overflowed(&self, error: Error) {
        self.engine.health.rejected(self.source, error);
        self.contacted();
    }
}
