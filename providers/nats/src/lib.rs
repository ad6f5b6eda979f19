//! The NATS JetStream KV provider of Keystrata. It needs server 2.10.23 or later.
//!
//! It speaks the JetStream API over an `async-nats` connection rather than through that crate's
//! KV watcher, which resumes by itself and cannot tell a recreated bucket from the old one.

mod bucket;
mod consumer;
mod link;
mod read;
mod settings;
mod watch;

use keystrata_core::Result;
use keystrata_core::provider::{
    Bytes, Condition, Entry, Listing, Query, RemoteHistory, RemoteProvider, RemoteWatcher, RemoteWriter, Revision,
    Selector, async_trait,
};
use keystrata_core::store_options::StoreOptions;
use keystrata_io::connection::{Connection, Lease};

use crate::bucket::{Bucket, Write};
use crate::link::Link;
use crate::settings::Settings;

/// One bucket on one NATS server. A path that ends in `.` or `/` is a tree.
#[derive(Debug)]
pub struct NatsProvider {
    settings: Settings,
    connection: Connection<Link>,
}

impl NatsProvider {
    /// A provider for one endpoint, with the parameter `bucket` (`viper` unless set). `NATS_*`
    /// variables in the options' environment supply what the options leave out.
    ///
    /// # Errors
    /// The endpoint, the bucket's name or a variable is not valid.
    pub fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        Ok(Self { settings: Settings::new(endpoint, options)?, connection: Connection::default() })
    }

    async fn link(&self) -> Result<Lease<'_, Link>> {
        let link = self.connection.lease(Link::open(&self.settings)).await?;
        if link.is_whole() {
            return Ok(link);
        }
        // It broke while idle, which says nothing about the server now.
        drop(link);
        self.connection.lease(Link::open(&self.settings)).await
    }

    fn bucket<'a>(&'a self, link: &'a Link) -> Bucket<'a> {
        Bucket { link, name: &self.settings.bucket }
    }

    async fn write(&self, key: &str, write: Write, condition: Condition) -> Result<Revision> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).write(key, write, condition).await;
        link.settle(outcome)
    }
}

#[async_trait]
impl RemoteProvider for NatsProvider {
    fn describe(&self) -> String {
        format!("nats {}/{}", self.settings.endpoint, self.settings.bucket)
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

#[async_trait]
impl RemoteWriter for NatsProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.write(key, Write::Put(value), condition).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.write(key, Write::Delete, expected.map_or(Condition::Always, Condition::Revision)).await.map(drop)
    }
}

#[async_trait]
impl RemoteHistory for NatsProvider {
    async fn keeps_replaced_values(&self) -> Result<bool> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).info(None).await;
        Ok(link.settle(outcome)?.is_some_and(|info| info.config.max_msgs_per_subject != 1))
    }

    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        let link = self.link().await?;
        let outcome = self.bucket(&link).versions(key).await;
        Ok(link.settle(outcome)?.into_iter().rev().take(limit).collect())
    }
}
