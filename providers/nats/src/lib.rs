//! The NATS JetStream KV provider of Keystrata. It needs server 2.10.23 or later.
//!
//! It speaks the JetStream API over an `async-nats` connection rather than through that crate's
//! KV watcher, which resumes by itself and cannot tell a recreated bucket from the old one.

mod batches;
mod bucket;
mod consumer;
mod context;
mod feed;
mod info;
mod link;
mod login;
mod mirror;
mod read;
mod records;
mod settings;
mod watch;
mod write;

use std::sync::Arc;
use std::time::Duration;

use keystrata_core::Result;
use keystrata_core::provider::{
    Bytes, Condition, Descriptor, Entry, ExpiringRecord, Listing, Query, RecordName, RemoteHistory, RemoteProvider,
    RemoteRecords, RemoteTransactions, RemoteWatcher, RemoteWriter, Revision, Selector, Transaction, WatchStream,
    async_trait,
};
use keystrata_core::store_options::StoreOptions;
use keystrata_io::connection::{Connection, Lease};

use crate::bucket::{Bucket, BucketKind, RECORDS_SUFFIX};
use crate::link::Link;
use crate::settings::Settings;

/// The name, variables and defaults of NATS.
pub fn descriptor() -> Descriptor {
    let mut descriptor =
        Descriptor::new("nats", |endpoint, options| Ok(Arc::new(NatsProvider::new(endpoint, options)?)));
    descriptor.prepare = context::apply_saved;
    descriptor.endpoint_variables = &["NATS_URL"];
    descriptor.context_variables = &["NATS_CONTEXT"];
    descriptor.default_endpoint = Some("127.0.0.1:4222");
    descriptor.timeout_variables = &["NATS_TIMEOUT"];
    descriptor
}

/// One bucket on one NATS server. A path that ends in `.` or `/` is a tree.
#[derive(Debug)]
pub struct NatsProvider {
    settings: Arc<Settings>,
    connection: Arc<Connection<Link>>,
    kind: BucketKind,
}

impl NatsProvider {
    /// A provider for one endpoint, with the parameters `bucket` (`viper` unless set), `domain`,
    /// `api_prefix`, `inbox_prefix` and `tls_first`. `NATS_*` variables in the options' environment
    /// supply what the options leave out.
    ///
    /// # Errors
    /// The endpoint, a parameter or a variable is not valid.
    pub fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        Ok(Self {
            settings: Settings::new(endpoint, options)?.into(),
            connection: Arc::default(),
            kind: BucketKind::Values,
        })
    }

    async fn link(&self) -> Result<Lease<'_, Link>> {
        let link = self.connection.lease(Link::open(&self.settings)).await?;
        if link.is_connected() {
            return Ok(link);
        }
        // It broke while idle, which says nothing about the server now.
        drop(link);
        self.connection.lease(Link::open(&self.settings)).await
    }

    /// A tree under `/` is sent the whole bucket, so records have a bucket of their own.
    fn for_records(&self) -> Self {
        Self { settings: self.settings.clone(), connection: self.connection.clone(), kind: BucketKind::Records }
    }

    fn bucket<'a>(&self, link: &'a Link) -> Bucket<'a> {
        let suffix = if self.kind == BucketKind::Records { RECORDS_SUFFIX } else { "" };
        Bucket {
            link,
            api: self.settings.api.clone(),
            name: format!("{}{suffix}", self.settings.bucket),
            kind: self.kind,
        }
    }

    async fn write(&self, key: &str, value: Option<Bytes>, condition: Condition) -> Result<Revision> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).write(key, value, condition).await;
        link.settle(outcome)
    }
}

#[async_trait]
impl RemoteProvider for NatsProvider {
    fn describe(&self) -> String {
        self.settings.describe()
    }

    fn selector(&self, path: &str) -> Selector {
        if path.is_empty() || path.ends_with(['/', '.']) {
            Selector::Prefix(path.into())
        } else {
            Selector::Key(path.into())
        }
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).fetch(query).await;
        link.settle(outcome)
    }

    fn missing_key_hint(&self) -> Option<&str> {
        Some("a missing bucket looks the same, so check its name and, on a leaf node, the parameter `domain`")
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        Some(self)
    }

    fn transactions(&self) -> Option<&dyn RemoteTransactions> {
        Some(self)
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }

    fn history(&self) -> Option<&dyn RemoteHistory> {
        Some(self)
    }
}

impl RemoteWatcher for NatsProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let link = self.link().await?;
            for await event in watch::events(self.bucket(&link), &query) {
                yield event?;
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for NatsProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.write(key, Some(value), condition).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.write(key, None, expected.map_or(Condition::Always, Condition::Revision)).await.map(drop)
    }

    fn check_key(&self, key: &str) -> Result<()> {
        bucket::check_key(key)
    }

    async fn fetch_for_writing(&self, query: &Query) -> Result<Option<Listing>> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).fetch_for_writing(query).await;
        link.settle(outcome).map(Some)
    }
}

#[async_trait]
impl RemoteTransactions for NatsProvider {
    async fn usual_size(&self, _: &Selector) -> Result<usize> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).usual_batch_size().await;
        link.settle(outcome)
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).transact(transaction).await;
        link.settle(outcome)
    }
}

#[async_trait]
impl RemoteRecords for NatsProvider {
    async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord> {
        let link = self.link().await?;
        let outcome = self.for_records().bucket(&link).hold(record).await;
        link.settle(outcome)
    }

    fn key(&self, name: &RecordName<'_>) -> String {
        name.joined_by('.')
    }

    fn apart(&self) -> Option<Arc<dyn RemoteProvider>> {
        Some(Arc::new(self.for_records()))
    }

    fn quiet_heartbeat(&self) -> Duration {
        Duration::from_secs(120)
    }
}

#[async_trait]
impl RemoteHistory for NatsProvider {
    async fn keeps_replaced_values(&self) -> Result<bool> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).info().await;
        Ok(link.settle(outcome)?.is_some_and(|info| info.config.keeps_history()))
    }

    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).versions(key).await;
        Ok(link.settle(outcome)?.into_iter().rev().take(limit).collect())
    }
}
