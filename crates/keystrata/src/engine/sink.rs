//! All that a source can tell the engine.

use std::sync::Arc;

use keystrata_core::{Error, Result};

use super::{Content, Engine, Offer, SourceId};

/// One source's way into the engine. The errors that it returns are rejections, which health has too.
#[derive(Clone)]
pub(crate) struct Sink {
    engine: Arc<Engine>,
    source: SourceId,
}

impl Sink {
    pub(crate) fn new(engine: Arc<Engine>, source: SourceId) -> Self {
        Self { engine, source }
    }

    /// Offers content that was worked out anew, without asking the store.
    pub(crate) fn offer(&self, content: Result<Content>) -> Result<()> {
        let outcome = self.engine.offer(vec![Offer { source: self.source, content }]);
        self.engine.flush_caches();
        outcome
    }

    /// Offers what the store has just been seen to hold.
    pub(crate) fn deliver(&self, content: Result<Content>) -> Result<()> {
        Self::deliver_together(vec![(self, content)])
    }

    /// Like [`deliver`](Self::deliver), for sources of one engine that change in one snapshot.
    pub(crate) fn deliver_together(readings: Vec<(&Self, Result<Content>)>) -> Result<()> {
        let sinks: Vec<&Self> = readings.iter().map(|(sink, _)| *sink).collect();
        let Some(Self { engine, .. }) = sinks.first() else { return Ok(()) };
        let outcome =
            engine.offer(readings.into_iter().map(|(sink, content)| Offer { source: sink.source, content }).collect());
        // Only now, so that nobody sees "fresh" beside content that is still the old one.
        for sink in &sinks {
            sink.contacted();
        }
        engine.flush_caches();
        outcome
    }

    /// Whether an offer may write to the disk.
    pub(crate) fn may_block(&self) -> bool {
        self.engine.has_caches()
    }

    /// The store has just proved that what it last gave is current.
    pub(crate) fn contacted(&self) {
        self.engine.health.contacted(self.source);
    }

    /// A watch broke, and is about to be opened again.
    pub(crate) fn interrupted(&self, error: Error) {
        self.engine.health.interrupted(self.source, error);
    }

    /// The store cannot be reached or followed.
    pub(crate) fn failed(&self, error: Error) {
        self.engine.health.failed(self.source, error);
    }

    /// The store answered with more than may be read.
    pub(crate) fn overflowed(&self, error: Error) {
        self.engine.health.rejected(self.source, error);
        self.contacted();
    }
}
