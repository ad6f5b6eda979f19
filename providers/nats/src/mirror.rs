//! Buckets that copy from others, and whether they are keeping up.

use std::time::Duration;

use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::unreachable;
use tokio::time::{Instant, sleep, timeout};

use crate::bucket::{Bucket, Stream};
use crate::info::{Origin, StreamInfo, Upstream};
use crate::settings::Api;

/// An origin sends a heartbeat each second, so the limit on its silence is kept within these bounds.
const SILENCE_BOUNDS: [Duration; 2] = [Duration::from_millis(1500), Duration::from_secs(3)];
/// A link that is down in silence must not keep the mirror from being read.
const ORIGIN_TIMEOUT: Duration = Duration::from_secs(2);
/// How many times a mirror is polled for the messages that are on their way.
const LAG_POLLS: usize = 20;
const POLL_INTERVAL: Duration = Duration::from_millis(25);
const LONGEST_CHAIN: usize = 4;

/// What is known of a bucket's place in a chain of mirrors.
#[derive(Default)]
pub(crate) struct MirrorStatus<'a> {
    /// The furthest bucket that the mirror is a whole copy of, as far as we may ask.
    pub(crate) origin: Option<Stream<'a>>,
    /// Why the mirror may not be current.
    pub(crate) doubt: Option<String>,
}

/// What a mirror's origin says.
enum OriginReply<'a> {
    Found(Box<Stream<'a>>),
    Doubt(String),
    /// There is no origin, or it may not be asked, so the mirror's own word is all there is.
    None,
}

fn silence_of(info: &StreamInfo, limit: Duration) -> Option<String> {
    info.upstreams().find_map(|upstream| match upstream.silence() {
        Some(silence) if silence <= limit => None,
        Some(silence) => {
            Some(format!("the bucket mirrors {}, and has not heard from it for {} s", upstream.name, silence.as_secs()))
        }
        None => Some(format!("the bucket mirrors {}, and has no contact with it", upstream.name)),
    })
}

fn lag_of(info: &StreamInfo) -> u64 {
    info.upstreams().map(|Upstream { lag, .. }| *lag).fold(0, u64::saturating_add)
}

impl<'a> Stream<'a> {
    fn origin(&self) -> Option<Bucket<'a>> {
        let origin = self.info.config.mirror.as_ref()?;
        let api = if origin.external.api.is_empty() { self.bucket.api.clone() } else { Api::at(&origin.external.api) };
        Some(Bucket {
            link: self.bucket.link,
            api,
            name: origin.name.strip_prefix("KV_")?.to_owned(),
            kind: self.bucket.kind,
        })
    }

    /// The bucket that takes this one's writes.
    pub(crate) async fn written_at(mut self) -> Result<Self> {
        for _ in 0..LONGEST_CHAIN {
            let Some(origin) = self.origin() else { return Ok(self) };
            let context = |error: Error| {
                let message = format!("the bucket is a mirror, and is written at its origin: {}", error.message());
                error.with_message(message)
            };
            let found = origin.open().await.and_then(|found| found.ok_or_else(|| unreachable("that does not exist")));
            self = found.map_err(context)?;
        }
        Err(unreachable("the bucket is at the end of too long a chain of mirrors").with_remedy("write to the first"))
    }

    /// Checks whether a mirror is current. It waits briefly for the messages that are on their way, so
    /// that `info` covers them afterwards.
    pub(crate) async fn mirror_status(&mut self, heartbeat: Duration, asking: AskOrigin) -> Result<MirrorStatus<'a>> {
        let limit = heartbeat.saturating_mul(2).clamp(SILENCE_BOUNDS[0], SILENCE_BOUNDS[1]);
        let mut status = MirrorStatus { origin: None, doubt: silence_of(&self.info, limit) };
        let mut is_whole = true;
        let mut nearest = if asking == AskOrigin::Yes && self.origin().is_some() { Some(self.clone()) } else { None };
        for _ in 0..LONGEST_CHAIN {
            if status.doubt.is_some() {
                break;
            }
            let Some(mut mirror) = nearest.take() else { break };
            match mirror.ask_origin(limit).await? {
                OriginReply::Found(origin) => {
                    is_whole &= mirror.info.config.mirror.as_ref().is_some_and(Origin::is_copied_whole);
                    status.doubt = silence_of(&origin.info, limit);
                    if is_whole {
                        status.origin = Some((*origin).clone());
                    }
                    nearest = Some(*origin);
                }
                OriginReply::Doubt(doubt) => status.doubt = Some(doubt),
                OriginReply::None => {}
            }
        }
        if status.doubt.is_none() {
            status.doubt = self.lag_behind(status.origin.as_ref()).await?;
        }
        Ok(status)
    }

    async fn ask_origin(&mut self, limit: Duration) -> Result<OriginReply<'a>> {
        let Some(origin) = self.origin() else { return Ok(OriginReply::None) };
        let doubt = |what| OriginReply::Doubt(format!("the bucket mirrors KV_{}, which {what}", origin.name));
        let mut is_linked = false;
        loop {
            return Ok(match timeout(ORIGIN_TIMEOUT, origin.open()).await {
                Err(_) => doubt("does not answer in time"),
                Ok(Ok(Some(found))) if found.info.state.last_seq >= self.info.state.last_seq => {
                    OriginReply::Found(found.into())
                }
                // A mirror waits for the old numbers to come round, and hears heartbeats all the while.
                Ok(Ok(_)) => doubt("was deleted or made again; the mirror must be made again too"),
                // Nobody listens if the link has just dropped, and also if the origin's API is not shared.
                Ok(Err(error)) if error.kind() == ErrorKind::Unreachable && !is_linked => {
                    is_linked = self.hears_again(limit).await?;
                    if is_linked { continue } else { doubt("cannot be reached") }
                }
                Ok(Err(error)) if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Unreachable) => {
                    OriginReply::None
                }
                Ok(Err(error)) => return Err(error),
            });
        }
    }

    /// Whether the mirror hears from its origin once more, before its silence passes `limit`.
    async fn hears_again(&mut self, limit: Duration) -> Result<bool> {
        let since = Instant::now();
        while silence_of(&self.info, limit).is_none() {
            sleep(POLL_INTERVAL * 4).await;
            let waited = since.elapsed();
            self.refresh().await?;
            if silence_of(&self.info, waited).is_none() {
                return Ok(true);
            }
        }
        Ok(false)
    }

    async fn lag_behind(&mut self, origin: Option<&Stream<'_>>) -> Result<Option<String>> {
        let at_origin = origin.map(|origin| origin.info.state.last_seq);
        let wanted = at_origin.unwrap_or(self.info.state.last_seq.saturating_add(lag_of(&self.info)));
        for _ in 0..LAG_POLLS {
            if self.info.state.last_seq >= wanted || (at_origin.is_none() && lag_of(&self.info) == 0) {
                return Ok(None);
            }
            sleep(POLL_INTERVAL).await;
            self.refresh().await?;
        }
        let behind = wanted.saturating_sub(self.info.state.last_seq);
        if behind == 0 {
            return Ok(None);
        }
        Ok(Some(format!("the bucket mirrors another, and is {behind} messages behind")))
    }

    async fn refresh(&mut self) -> Result<()> {
        self.info = self.bucket.info().await?.ok_or_else(|| unreachable("the bucket was just deleted"))?;
        Ok(())
    }
}

/// Whether to ask a mirror's origin. Each request that is refused fills the server's log, so a watch does
/// not keep trying.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum AskOrigin {
    Yes,
    No,
}
