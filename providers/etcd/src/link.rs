//! One authenticated connection, and the requests made on it.

use etcd_client::{
    Client, ConnectOptions, GetOptions, GetResponse, KeyValue, ResponseHeader, Txn, TxnResponse, WatchOptions,
    WatchStream,
};
use keystrata_core::provider::{Entry, Listing, Query, Revision, Selector};
use keystrata_core::store_options::Credential;
use keystrata_core::{Limits, Result};
use keystrata_io::endpoint::Endpoint;
use keystrata_io::{bad_key, grpc};

use crate::refusal::{describe, reply_was_oversized};

const PAGE_KEYS: i64 = 5000;
/// Room in a reply for keys and framing, beyond the values.
const REPLY_OVERHEAD: usize = 4 << 20;

pub(crate) struct Link {
    client: Client,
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
        // Without a leader a member would serve a watch that never fires.
        let mut options = ConnectOptions::new().with_require_leader(true);
        if let Some((name, password)) = user {
            options = options.with_user(name, password.expose());
        }
        let channel = etcd_client::Channel::Tonic(grpc::connect(endpoint).await?);
        Ok(Self { client: Client::from_channel(channel, Some(options)).await.map_err(describe)? })
    }

    /// Logs in again if the token has lapsed. Such a request was refused, so repeating it is safe.
    async fn authenticated<T, F>(&self, request: impl Fn() -> F) -> Result<T, etcd_client::Error>
    where
        F: Future<Output = Result<T, etcd_client::Error>>,
    {
        match request().await {
            Err(etcd_client::Error::GRpcStatus(status))
                if ["invalid auth token", "auth store is old"].iter().any(|words| status.message().contains(words)) =>
            {
                self.client.refresh_token().await?;
                request().await
            }
            outcome => outcome,
        }
    }

    /// A linearizable read.
    pub(crate) async fn get(&self, key: &[u8], options: GetOptions, limits: &Limits) -> Result<GetResponse> {
        let request = || async {
            let mut client =
                self.client.kv_client().max_decoding_message_size(limits.max_bytes.saturating_add(REPLY_OVERHEAD));
            client.get(key, Some(options.clone())).await
        };
        self.authenticated(request).await.map_err(|error| {
            let too_large = reply_was_oversized(&error).then(|| limits.check_bytes(usize::MAX).err()).flatten();
            too_large.unwrap_or_else(|| describe(error))
        })
    }

    /// Every page is read at the revision of the first.
    pub(crate) async fn list(&self, query: &Query) -> Result<Listing> {
        let (mut start, end) = range(&query.selector)?;
        let options = GetOptions::new().with_range(end).with_limit(PAGE_KEYS);
        let mut page = self.get(&start, options.clone(), &query.limits).await?;
        let revision = revision_of(page.header());
        let mut listing = Listing::new(Revision(revision.unsigned_abs()));
        loop {
            page.kvs().iter().try_for_each(|pair| listing.push(entry(pair)?, &query.limits))?;
            let Some(last) = page.kvs().last().filter(|_| page.more()) else { return Ok(listing) };
            start = [last.key(), &[0]].concat();
            page = self.get(&start, options.clone().with_revision(revision), &query.limits).await?;
        }
    }

    pub(crate) async fn transact(&self, transaction: Txn) -> Result<TxnResponse> {
        self.authenticated(|| async { self.client.kv_client().txn(transaction.clone()).await }).await.map_err(describe)
    }

    pub(crate) async fn watch(&self, query: &Query, from: i64) -> Result<WatchStream> {
        let (start, end) = range(&query.selector)?;
        let mut client =
            self.client.watch_client().max_decoding_message_size(query.limits.max_bytes.saturating_add(REPLY_OVERHEAD));
        client.watch(start, Some(WatchOptions::new().with_range(end).with_start_revision(from))).await.map_err(describe)
    }
}
