//! Keeps one local source following its files.

use std::sync::Arc;
use std::time::Duration;

use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::blocking;
use keystrata_io::watch::FileWatch;
use tokio::sync::Mutex;

use super::{LocalSource, Trigger};
use crate::engine::Sink;

/// How long a writer may put off the reading of a file before that is reported.
const BUSY_WRITER: Duration = Duration::from_secs(12);

/// Reads `source` at each change and at least once per `interval`, holding `turn` meanwhile.
pub(crate) async fn follow_local(source: Arc<dyn LocalSource>, sink: Sink, turn: Arc<Mutex<()>>, interval: Duration) {
    if let Err(error) = follow(source, &sink, turn, interval).await {
        sink.failed(error);
    }
}

/// Returns only if a blocking task is lost.
async fn follow(source: Arc<dyn LocalSource>, sink: &Sink, turn: Arc<Mutex<()>>, interval: Duration) -> Result<()> {
    let mut watch = FileWatch::default();
    let mut ticket = watch.ticket();
    loop {
        let turn = turn.clone().lock_owned().await;
        let reader = source.clone();
        let content;
        (watch, content) = blocking(move || {
            watch.follow(&reader.interests());
            Ok((watch, reader.read(Trigger::Watch)))
        })
        .await?;
        if watch.confirm(ticket).await {
            let sink = sink.clone();
            blocking(move || {
                let _turn = turn;
                if let Err(error) = sink.deliver(content) {
                    tracing::debug!(%error, "an update was rejected");
                }
                Ok(())
            })
            .await?;
        } else {
            drop(turn);
        }
        let waiting_since = tokio::time::Instant::now();
        ticket = loop {
            if let Some(ticket) = watch.wait(interval.max(Duration::from_millis(1))).await {
                break ticket;
            }
            if waiting_since.elapsed() > BUSY_WRITER {
                let error = Error::new(ErrorKind::Io, "a writer has not finished with it, so it cannot be read whole")
                    .with_remedy("write the file in one go, or write another and rename it");
                sink.failed(error);
            }
        };
    }
}
