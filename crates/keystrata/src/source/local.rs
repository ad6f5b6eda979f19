//! Reading local sources again: all of them at a reload, and each by itself while it is watched.

use std::sync::mpsc::{self, RecvTimeoutError};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::watch::FileWatch;
use keystrata_io::{blocking, lock};

use super::{LocalSource, Trigger};
use crate::engine::{Offer, Sink, Ticket};

/// How long a writer may put off the reading of a file before that is reported.
const BUSY_WRITER: Duration = Duration::from_secs(12);

/// A local source, and where its content goes.
pub(crate) struct Local {
    pub(crate) source: Arc<dyn LocalSource>,
    pub(crate) sink: Sink,
    /// This lock is held during a reading, so that a later ticket always belongs to a later reading.
    tickets: Mutex<Ticket>,
}

impl Local {
    pub(crate) fn new(source: Arc<dyn LocalSource>, sink: Sink) -> Arc<Self> {
        Arc::new(Self { source, sink, tickets: Mutex::default() })
    }

    fn read(&self, trigger: Trigger) -> Offer {
        let _turn = self.sink.begin_reading();
        let mut tickets = lock(&self.tickets);
        self.sink.offer_of(self.source.read(trigger), Some(tickets.advance()))
    }

    /// Reads the source at each change, and at least once per `interval`.
    pub(crate) async fn follow(self: Arc<Self>, interval: Duration) {
        if let Err(error) = self.follow_until_lost(interval).await {
            self.sink.failed(error);
        }
    }

    /// Follows the source, and returns only if a blocking task is lost.
    async fn follow_until_lost(self: &Arc<Self>, interval: Duration) -> Result<()> {
        let mut watch = FileWatch::default();
        let mut ticket = watch.ticket();
        loop {
            let reader = self.clone();
            let deliverer = self.clone();
            let offer;
            (watch, offer) = blocking(move || {
                let _turn = reader.sink.begin_reading();
                watch.follow(&reader.source.interests());
                Ok((watch, reader.read(Trigger::Watch)))
            })
            .await?;
            if watch.confirm(ticket).await
                && let Err(error) = blocking(move || Ok(deliverer.sink.deliver_together(vec![offer]))).await?
            {
                tracing::debug!(%error, "an update was rejected");
            }
            let waiting_since = tokio::time::Instant::now();
            ticket = loop {
                if let Some(ticket) = watch.wait(interval.max(Duration::from_millis(1))).await {
                    break ticket;
                }
                if waiting_since.elapsed() > BUSY_WRITER {
                    let error =
                        Error::new(ErrorKind::Io, "a writer has not finished with it, so it cannot be read whole")
                            .with_remedy("write the file in one go, or write another and rename it");
                    self.sink.failed(error);
                }
            };
        }
    }
}

/// Reads all the sources, and offers them as one change. Sources that may block are read last, and if one does block,
/// the others go ahead without it.
pub(crate) fn reload_local(sources: &[Arc<Local>]) -> Result<()> {
    let Some(Local { sink, .. }) = sources.first().map(|first| &**first) else { return Ok(()) };
    let (prompt, slow): (Vec<_>, Vec<_>) = sources.iter().partition(|local| local.source.patience().is_none());
    let readings = Mutex::new(prompt.iter().map(|local| local.read(Trigger::Reload)).collect::<Vec<_>>());
    let deliver = || {
        let mut offers = std::mem::take(&mut *lock(&readings));
        offers.sort_by_key(|offer| offer.source.0);
        sink.deliver_together(offers)
    };
    let mut early = Ok(());
    for local in slow {
        let (finished, is_finished) = mpsc::channel::<()>();
        let patience = local.source.patience().unwrap_or_default();
        let deliver = &deliver;
        let early = &mut early;
        let reading = std::thread::scope(|scope| {
            let go_ahead = move || {
                if is_finished.recv_timeout(patience) == Err(RecvTimeoutError::Timeout) {
                    let error = Error::new(ErrorKind::Unreachable, format!("it has not answered for {patience:?}"));
                    local.sink.failed(error.in_source(local.source.name()).with_remedy("give its function a timeout"));
                    *early = early.clone().and(deliver());
                }
            };
            if let Err(error) =
                std::thread::Builder::new().name("keystrata-reload".into()).spawn_scoped(scope, go_ahead)
            {
                tracing::warn!(%error, "a reload waits for a custom source however long it takes");
            }
            let _until_read = finished;
            local.read(Trigger::Reload)
        });
        lock(&readings).push(reading);
    }
    early.and(deliver())
}
