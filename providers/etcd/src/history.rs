//! Earlier values of a key, by replaying what compaction has left.

use std::collections::VecDeque;
use std::time::Duration;

use etcd_client::{EventType, GetOptions};
use keystrata_core::Result;
use keystrata_core::provider::{Entry, Query, RemoteHistory, Selector, async_trait};
use keystrata_io::unreachable;

use crate::EtcdProvider;
use crate::link::{Link, check_key, entry};
use crate::refusal::{cancellation, describe};

/// Nothing marks the end of a deleted key's replay but silence; etcd sends a batch every 100 ms.
const END_OF_REPLAY: Duration = Duration::from_millis(700);

#[async_trait]
impl RemoteHistory for EtcdProvider {
    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        check_key(key)?;
        let link = self.link().await?;
        let outcome = replay(&link, key, limit).await;
        link.settle(outcome)
    }
}

async fn replay(link: &Link, key: &str, limit: usize) -> Result<Vec<Entry>> {
    let query = Query::new(Selector::Key(key.to_owned()));
    let newest = link.list(&query).await?.into_entries().pop().map(|entry| entry.revision);
    let mut versions: VecDeque<Entry> = VecDeque::new();
    let mut stream = link.watch(&query, 1).await?;
    while newest.is_none_or(|newest| versions.front().is_none_or(|seen| seen.revision < newest)) {
        let message = match newest {
            Some(_) => stream.message().await,
            None => match tokio::time::timeout(END_OF_REPLAY, stream.message()).await {
                Ok(message) => message,
                Err(_) => break,
            },
        };
        let response = message.map_err(describe)?.ok_or_else(|| unreachable("etcd closed the watch"))?;
        if response.compact_revision() != 0 {
            let oldest = link
                .get(key.as_bytes(), GetOptions::new().with_revision(response.compact_revision()), &query.limits)
                .await?;
            versions = oldest.kvs().iter().map(entry).collect::<Result<_>>()?;
            stream = link.watch(&query, response.compact_revision() + 1).await?;
        } else if response.canceled() {
            return Err(cancellation(response.cancel_reason()));
        }
        for pair in
            response.events().iter().filter(|event| event.event_type() == EventType::Put).filter_map(|event| event.kv())
        {
            versions.push_front(entry(pair)?);
            versions.truncate(limit.max(1));
        }
    }
    Ok(versions.into_iter().take(limit).collect())
}
