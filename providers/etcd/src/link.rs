//! One authenticated connection, and the requests made on it.

use std::sync::Mutex;

use etcd_client::{
    Channel, Client, ConnectOptions, GetOptions, GetResponse, KeyValue, ResponseHeader, Txn, TxnResponse, WatchOptions,
    WatchStream,
};
use keystrata_core::provider::{Entry, Listing, Query, Revision, Selector};
use keystrata_core::store_options::Credential;
use keystrata_core::{Limits, Result};
use keystrata_io::endpoint::Endpoint;
use keystrata_io::{bad_key, grpc, lock, unreachable};

use crate::refusal::{authentication_is_off, describe, needs_new_login, reply_was_oversized};

const PAGE_KEYS: i64 = 5000;
/// Room in a reply for keys and framing, beyond the values.
const REPLY_OVERHEAD: usize = 4 << 20;
/// A revision that even a store which was never compacted has lost.
pub(crate) const BEFORE_ALL: i64 = -2;

pub(crate) fn largest_reply(limits: &Limits) -> usize {
    limits.max_bytes.saturating_add(REPLY_OVERHEAD)
}

pub(crate) struct Link {
    channel: grpc::Channel,
    user: Option<(String, Credential)>,
    client: Mutex<Client>,
}

/// What answers watches, which decides how one is known to have caught up.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum WatchServer {
    /// A member that reports progress only once a watch has had every event.
    Recent,
    /// A member that may report progress ahead of events.
    Old,
    /// `etcd grpc-proxy`, which reports none.
    Proxy,
}

async fn log_in(channel: &grpc::Channel, user: Option<&(String, Credential)>) -> Result<Client, etcd_client::Error> {
    // Without a leader a member would serve a watch that never fires.
    let anonymous = ConnectOptions::new().with_require_leader(true);
    let connect = |options| Client::from_channel(Channel::Tonic(channel.clone()), Some(options));
    let Some((name, password)) = user else { return connect(anonymous).await };
    match connect(anonymous.clone().with_user(name, password.expose())).await {
        Err(error) if authentication_is_off(&error) => connect(anonymous).await,
        outcome => outcome,
    }
}

pub(crate) fn revision_of(header: Option<&ResponseHeader>) -> i64 {
    header.map_or(0, ResponseHeader::revision)
}

pub(crate) fn check_key(key: &str) -> Result<()> {
    if key.is_empty() { Err(bad_key(key, "give a key that is not empty")) } else { Ok(()) }
}

/// The first key that `selector` covers, and for a prefix the first that it does not.
pub(crate) fn range(selector: &Selector) -> Result<(Vec<u8>, Vec<u8>)> {
    let start = selector.as_str().as_bytes().to_vec();
    match (selector, start.split_last()) {
        (Selector::Key(key), _) => check_key(key).map(|()| (start, Vec::new())),
        // UTF-8 has no 0xff byte, so this cannot overflow.
        (Selector::Prefix(_), Some((last, before))) => Ok((start.clone(), [before, &[last + 1]].concat())),
        (Selector::Prefix(_), None) => Ok((vec![0], vec![0])),
    }
}

pub(crate) fn key_text(pair: &KeyValue) -> Result<&str> {
    pair.key_str().map_err(|_| keystrata_io::key_not_text(&String::from_utf8_lossy(pair.key())))
}

pub(crate) fn entry(pair: &KeyValue) -> Result<Entry> {
    Ok(Entry::new(key_text(pair)?, pair.value().to_vec(), Revision(pair.mod_revision().unsigned_abs())))
}

impl Link {
    pub(crate) async fn open(endpoint: &Endpoint, user: Option<&(String, Credential)>) -> Result<Self> {
        let channel = grpc::connect(endpoint).await?;
        let client = Mutex::new(log_in(&channel, user).await.map_err(describe)?);
        Ok(Self { channel, user: user.cloned(), client })
    }

    pub(crate) fn client(&self) -> Client {
        lock(&self.client).clone()
    }

    /// Logs in again if the token has lapsed, or authentication was turned on. Such a request was
    /// refused, so repeating it is safe.
    pub(crate) async fn authenticated<T, F>(&self, request: impl Fn() -> F) -> Result<T, etcd_client::Error>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        match request().await {
            Err(error) if self.user.is_some() && needs_new_login(&error) => {
                let client = log_in(&self.channel, self.user.as_ref()).await?;
                *lock(&self.client) = client;
                request().await
            }
            outcome => outcome,
        }
    }

    /// A linearizable read.
    pub(crate) async fn get(&self, key: &[u8], options: GetOptions, limits: &Limits) -> Result<GetResponse> {
        let request = || async {
            let mut client = self.client().kv_client().max_decoding_message_size(largest_reply(limits));
            client.get(key, Some(options.clone())).await
        };
        self.authenticated(request).await.map_err(|error| {
            if reply_was_oversized(&error)
                && let Err(too_large) = limits.check_bytes(usize::MAX)
            {
                return too_large;
            }
            describe(error)
        })
    }

    /// Lists the keys in pages. Every page is read at the revision of the first.
    pub(crate) async fn list(&self, query: &Query) -> Result<Listing> {
        let (mut start, end) = range(&query.selector)?;
        let options = GetOptions::new().with_range(end).with_limit(PAGE_KEYS);
        let mut page = self.get(&start, options.clone(), &query.limits).await?;
        let revision = revision_of(page.header());
        let mut listing = Listing::new(Revision(revision.unsigned_abs()));
        loop {
            page.kvs().iter().try_for_each(|pair| listing.push(entry(pair)?, &query.limits))?;
            if !page.more() {
                return Ok(listing);
            }
            let Some(last) = page.kvs().last() else { return Ok(listing) };
            start = [last.key(), &[0]].concat();
            page = self.get(&start, options.clone().with_revision(revision), &query.limits).await?;
        }
    }

    pub(crate) async fn put(&self, key: &str, value: &[u8]) -> Result<Revision> {
        let reply = self.authenticated(|| async { self.client().kv_client().put(key, value, None).await }).await;
        Ok(Revision(revision_of(reply.map_err(describe)?.header()).unsigned_abs()))
    }

    pub(crate) async fn transact(&self, transaction: Txn) -> Result<TxnResponse> {
        self.authenticated(|| async { self.client().kv_client().txn(transaction.clone()).await })
            .await
            .map_err(describe)
    }

    pub(crate) async fn watch(&self, key: Vec<u8>, options: WatchOptions, largest_reply: usize) -> Result<WatchStream> {
        let mut client = self.client().watch_client().max_decoding_message_size(largest_reply);
        client.watch(key, Some(options)).await.map_err(describe)
    }

    /// Asks for a watch that is wrong in two ways, which each kind of server refuses differently. No version
    /// number would tell of a proxy, and releases that mind the revision also have progress mended.
    pub(crate) async fn watch_server(&self, readable_key: &[u8]) -> Result<WatchServer> {
        let options = WatchOptions::new().with_range(readable_key).with_start_revision(BEFORE_ALL);
        let mut stream = self.watch(readable_key.to_vec(), options, REPLY_OVERHEAD).await?;
        let reply = stream.message().await.map_err(describe)?.ok_or_else(|| unreachable("etcd closed the watch"))?;
        Ok(if reply.header().is_none_or(|header| header.cluster_id() == 0) {
            WatchServer::Proxy
        } else if reply.cancel_reason().contains("compacted") {
            WatchServer::Recent
        } else {
            WatchServer::Old
        })
    }
}
