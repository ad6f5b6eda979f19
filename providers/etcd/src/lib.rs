//! The etcd v3 provider of Keystrata. Building it needs `protoc`.

mod audit;
mod history;
mod lease;
mod link;
mod refusal;
mod watch;
mod write;

use std::sync::Arc;

use keystrata_core::Result;
use keystrata_core::provider::{
    Bytes, Condition, Descriptor, Entry, ExpiringRecord, Listing, Query, RemoteHistory, RemoteProvider, RemoteRecords,
    RemoteTransactions, RemoteWatcher, RemoteWriter, Renewal, Revision, Selector, Transaction, WatchStream,
    async_trait,
};
use keystrata_core::store_options::{Credential, StoreOptions};
use keystrata_etcdctl::etcd_access;
use keystrata_io::connection::{Connection, Lease};
use keystrata_io::endpoint::Endpoint;

use crate::link::{Link, check_key};

/// The default of `--max-txn-ops`.
const USUAL_TRANSACTION: usize = 128;

/// The names, variables and defaults of etcd's v3 API.
pub fn descriptor() -> Descriptor {
    let mut descriptor =
        Descriptor::new("etcd", |endpoint, options| Ok(Arc::new(EtcdProvider::new(endpoint, options)?)));
    descriptor.aliases = &["etcd3"];
    keystrata_etcdctl::with_variables(descriptor)
}

/// One member of an etcd cluster. Keys are taken byte for byte: `/a` and `a` differ.
#[derive(Debug)]
pub struct EtcdProvider {
    endpoint: Endpoint,
    user: Option<(String, Credential)>,
    connection: Connection<Link>,
}

impl EtcdProvider {
    /// A provider for one endpoint. It connects on first use. `ETCDCTL_*` variables in the
    /// options' environment supply what the options leave out.
    ///
    /// # Errors
    /// The endpoint, a variable or the kind of credential is not valid.
    pub fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        let (endpoint, user) = etcd_access(endpoint, options)?;
        Ok(Self { endpoint, user, connection: Connection::default() })
    }

    async fn link(&self) -> Result<Lease<'_, Link>> {
        self.connection.lease(Link::open(&self.endpoint, self.user.as_ref())).await
    }

    async fn write(&self, key: &str, value: Option<Bytes>, condition: Condition) -> Result<Revision> {
        check_key(key)?;
        let link = self.link().await?;
        let outcome = link.write(key, value, condition).await;
        link.settle(outcome)
    }
}

#[async_trait]
impl RemoteProvider for EtcdProvider {
    fn describe(&self) -> String {
        format!("etcd {}", self.endpoint)
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let link = self.link().await?;
        let outcome = link.list(query).await;
        link.settle(outcome)
    }

    fn missing_key_hint(&self) -> Option<&str> {
        Some(
            "what Viper's `etcd` provider and Go's crypt store is in the separate v2 keyspace, which the `etcd2` provider reads",
        )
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

impl RemoteWatcher for EtcdProvider {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        Box::pin(async_stream::try_stream! {
            let link = self.link().await?;
            for await event in watch::events(&link, &query) {
                yield event?;
            }
        })
    }
}

#[async_trait]
impl RemoteWriter for EtcdProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.write(key, Some(value), condition).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.write(key, None, expected.map_or(Condition::Always, Condition::Revision)).await.map(drop)
    }
}

#[async_trait]
impl RemoteRecords for EtcdProvider {
    async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord> {
        let link = self.link().await?;
        let outcome = link.hold(record).await;
        link.settle(outcome)
    }

    async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        let link = self.link().await?;
        let outcome = link.renew(record).await;
        link.settle(outcome)
    }
}

#[async_trait]
impl RemoteTransactions for EtcdProvider {
    async fn usual_size(&self, _: &Selector) -> Result<usize> {
        Ok(USUAL_TRANSACTION)
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        let link = self.link().await?;
        let outcome = link.write_all(transaction).await;
        link.settle(outcome)
    }
}

#[async_trait]
impl RemoteHistory for EtcdProvider {
    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        check_key(key)?;
        let link = self.link().await?;
        let outcome = link.versions(key, limit).await;
        link.settle(outcome)
    }
}
