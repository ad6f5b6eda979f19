//! The etcd v3 provider of Keystrata. Building it needs `protoc`.

mod history;
mod link;
mod refusal;
mod watch;

use etcd_client::{Compare, CompareOp, Txn, TxnOp};
use keystrata_core::Result;
use keystrata_core::provider::{
    Bytes, Condition, Listing, Query, RemoteHistory, RemoteProvider, RemoteWatcher, RemoteWriter, Revision, async_trait,
};
use keystrata_core::store_options::{Credential, StoreOptions};
use keystrata_io::connection::{Connection, Lease};
use keystrata_io::endpoint::{Endpoint, etcd_access};

use crate::link::{Link, check_key, revision_of};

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

    async fn write(&self, key: &str, operation: TxnOp, condition: Condition) -> Result<Revision> {
        check_key(key)?;
        let guard = match condition {
            Condition::Always => None,
            Condition::Absent => Some(Compare::create_revision(key, CompareOp::Equal, 0)),
            // A missing key compares as revision 0, which must not pass for a match.
            Condition::Revision(Revision(expected)) => Some(Compare::mod_revision(
                key,
                CompareOp::Equal,
                i64::try_from(expected).ok().filter(|_| expected > 0).unwrap_or(-1),
            )),
        };
        let transaction = Txn::new().when(Vec::from_iter(guard)).and_then([operation]);
        let link = self.link().await?;
        let outcome = link.transact(transaction).await;
        let reply = link.settle(outcome)?;
        if reply.succeeded() {
            Ok(Revision(revision_of(reply.header()).unsigned_abs()))
        } else {
            Err(condition.conflict(key))
        }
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
impl RemoteWriter for EtcdProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        self.write(key, TxnOp::put(key, value, None), condition).await
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        self.write(key, TxnOp::delete(key, None), expected.map_or(Condition::Always, Condition::Revision))
            .await
            .map(drop)
    }
}
