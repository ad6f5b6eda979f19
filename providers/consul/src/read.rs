//! Reads, and the watch made of blocking reads.

use std::collections::HashMap;
use std::time::Duration;

use base64::Engine;
use keystrata_core::provider::{Entry, Listing, Query, RemoteWatcher, Revision, Selector, WatchEvent, WatchStream};
use keystrata_core::{Limits, Result};
use keystrata_io::http::{self, Client, Method, StatusCode, encode_path};
use keystrata_io::{bad_key, denied};
use serde::Deserialize;
use tokio::time::{Instant, sleep_until};

use crate::refusal::refusal;
use crate::{ConsulProvider, stored_key};

/// Blocking reads are paced by a token bucket. A reply with a change is cheap and one without is dear, since
/// an absent key can wake on every write in the store.
const COST_OF_CHANGE: Duration = Duration::from_millis(10);
const COST_OF_NO_CHANGE: Duration = Duration::from_millis(250);
const BURST: Duration = Duration::from_millis(500);

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
pub(crate) struct Pair {
    key: String,
    value: Option<String>,
    pub(crate) modify_index: u64,
    #[serde(default)]
    flags: u64,
}

pub(crate) struct Read {
    pub(crate) listing: Listing,
    index: u64,
    /// The number that other programs keep beside a value, for each key that has one.
    pub(crate) flags: HashMap<String, u64>,
}

impl ConsulProvider {
    /// Reads what the query selects. With `after`, it waits up to a heartbeat for something newer than that read.
    pub(crate) async fn read(&self, client: &Client, query: &Query, after: Option<&Read>) -> Result<Read> {
        let given = query.selector.as_str();
        let is_tree = matches!(query.selector, Selector::Prefix(_));
        if !is_tree && stored_key(given).is_empty() {
            return Err(bad_key(given, "give a key that is not empty"));
        }
        let path = format!("kv/{}", encode_path(stored_key(given))?);
        // Without `consistent`, a new leader answers while it still replays its log, with old values or none.
        let mut pairs = vec!["consistent".to_owned()];
        if is_tree {
            pairs.push("recurse".to_owned());
        }
        if let Some(after) = after {
            // Index 0 would return at once, for ever. The agent adds up to a sixteenth to the wait.
            pairs.push(format!(
                "index={}&wait={}ms",
                after.index.max(1),
                (query.heartbeat * 15 / 16).as_millis().max(1)
            ));
        }
        let reply = http::send(self.settings.request(client, Method::GET, &path, &pairs).await?, &query.limits).await?;
        if !matches!(reply.status, StatusCode::OK | StatusCode::NOT_FOUND) {
            return Err(refusal(&reply));
        }
        // A proxy's 404 has no index, and must not be taken for a deleted key.
        let index = reply.number("X-Consul-Index").ok_or_else(|| refusal(&reply))?;
        if reply.headers.get("X-Consul-Results-Filtered-By-ACLs").is_some_and(|filtered| filtered == "true") {
            return Err(denied("the token may read only some of the keys under this prefix"));
        }
        let pairs: Vec<Pair> = if reply.status == StatusCode::OK {
            serde_json::from_slice(&reply.body).map_err(|_| refusal(&reply))?
        } else {
            Vec::new()
        };
        let dropped = &given[..given.len() - stored_key(given).len()];
        let mut listing = Listing::new(Revision(index));
        let mut flags = HashMap::new();
        // The UI makes folders as keys that end in `/`.
        for pair in pairs.into_iter().filter(|pair| !(is_tree && pair.key.ends_with('/') && pair.value.is_none())) {
            let value = base64::engine::general_purpose::STANDARD
                .decode(pair.value.unwrap_or_default())
                .map_err(|_| refusal(&reply))?;
            let key = format!("{dropped}{}", pair.key);
            if pair.flags != 0 {
                flags.insert(key.clone(), pair.flags);
            }
            listing.push(Entry::new(key, value, Revision(pair.modify_index)), &query.limits)?;
        }
        if is_tree && listing.entries().is_empty() {
            self.confirm_readable(client, &path).await?;
        }
        Ok(Read { listing, index, flags })
    }

    /// A list leaves out what the token may not read, whereas reading one key is refused outright.
    async fn confirm_readable(&self, client: &Client, prefix: &str) -> Result<()> {
        let request = self.settings.request(client, Method::GET, &format!("{prefix}keystrata-probe"), &[]).await?;
        let reply = http::send(request, &Limits::default()).await?;
        if matches!(reply.status, StatusCode::OK | StatusCode::NOT_FOUND) { Ok(()) } else { Err(refusal(&reply)) }
    }
}

impl RemoteWatcher for ConsulProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let client = self.client().await?;
            let mut known = self.read(&client, &query, None).await?;
            yield WatchEvent::Listing(known.listing.clone());
            let mut paid_until = Instant::now();
            loop {
                // A reply that timed out, or whose index fell, still holds the current data.
                let read = self.read(&client, &query, Some(&known)).await?;
                let has_changed = read.listing.entries() != known.listing.entries();
                known = read;
                yield if has_changed { WatchEvent::Listing(known.listing.clone()) } else { WatchEvent::Alive };
                let cost = if has_changed { COST_OF_CHANGE } else { COST_OF_NO_CHANGE.min(query.heartbeat / 2) };
                paid_until = paid_until.max(Instant::now()) + cost;
                if paid_until > Instant::now() + BURST {
                    sleep_until(paid_until - BURST).await;
                }
            }
        })
    }
}
