//! One key or tree in one store, ready to be read.

use std::sync::Arc;
use std::time::Duration;

use keystrata_core::provider::{Listing, Query, RemoteProvider};
use keystrata_core::{Error, Result};

use crate::source::decode::Decoder;
use crate::store::follow::WatchTarget;
use crate::store::{Cache, Ledger, missing_key, within};

/// A key or tree in one store. A source has several only if it is a group.
pub(super) struct Member {
    pub(super) name: Arc<str>,
    pub(super) store: Arc<str>,
    pub(super) provider: Arc<dyn RemoteProvider>,
    pub(super) query: Query,
    pub(super) timeout: Duration,
    pub(super) poll: Option<Duration>,
    pub(super) parses_leaves: bool,
    pub(super) decoder: Decoder,
    pub(super) cache: Option<Arc<Cache>>,
    /// The dates of accepted values, if the source rejects replays.
    pub(super) ledger: Option<Arc<Ledger>>,
}

impl Member {
    pub(super) async fn fetch(&self) -> Result<Listing> {
        within(self.timeout, self.provider.fetch(&self.query)).await.map_err(|error| error.in_source(&self.name))
    }

    /// The interval at which the member is read, or `None` if the store's own watch is used.
    pub(super) fn poll_interval(&self, heartbeat: Duration) -> Option<Duration> {
        if self.provider.watcher().is_some() { self.poll } else { Some(self.poll.unwrap_or(heartbeat)) }
    }

    pub(super) fn target(&self, heartbeat: Duration) -> WatchTarget {
        WatchTarget {
            provider: self.provider.clone(),
            query: self.query.clone(),
            timeout: self.timeout,
            poll: self.poll_interval(heartbeat),
            tolerance: 0.0,
        }
    }

    pub(super) fn missing(&self) -> Error {
        missing_key(&*self.provider, &self.query.selector).in_source(&self.name)
    }
}
