//! The Consul KV provider of Keystrata: a small HTTP client with blocking queries.

mod read;
mod refusal;
mod session;
mod settings;
mod write;

use std::sync::{Arc, Mutex};

use keystrata_core::Result;
use keystrata_core::provider::{
    Descriptor, Facts, Listing, Query, RemoteProvider, RemoteRecords, RemoteTransactions, RemoteWatcher, RemoteWriter,
    async_trait,
};
use keystrata_core::store_options::StoreOptions;
use keystrata_io::connection::{Connection, Lease};
use keystrata_io::http::Client;

use crate::settings::Settings;
use crate::write::LastWrite;

/// The name, variables and defaults of Consul.
pub fn descriptor() -> Descriptor {
    let mut descriptor =
        Descriptor::new("consul", |endpoint, options| Ok(Arc::new(ConsulProvider::new(endpoint, options)?)));
    descriptor.endpoint_variables = &["CONSUL_HTTP_ADDR"];
    descriptor.default_endpoint = Some("127.0.0.1:8500");
    descriptor
}

/// One Consul agent. A leading `/` on a key is dropped, as Viper drops it.
#[derive(Debug)]
pub struct ConsulProvider {
    settings: Settings,
    connection: Connection<Client>,
    last_write: Mutex<Option<LastWrite>>,
}

impl ConsulProvider {
    /// A provider for one endpoint, with the parameters `datacenter`, `namespace` and
    /// `partition`. `CONSUL_*` variables in the options' environment supply what the options
    /// leave out.
    ///
    /// # Errors
    /// The endpoint, a variable or the kind of credential is not valid.
    pub fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        Ok(Self {
            settings: Settings::new(endpoint, options)?,
            connection: Connection::default(),
            last_write: Mutex::default(),
        })
    }

    async fn client(&self) -> Result<Lease<'_, Client>> {
        self.connection.lease(self.settings.client()).await
    }
}

#[async_trait]
impl RemoteProvider for ConsulProvider {
    fn describe(&self) -> String {
        self.settings.describe()
    }

    fn facts(&self, _: &str) -> Facts {
        let mut facts = Facts::default();
        facts.is_relative = self.settings.is_relative();
        facts.ignores_leading_slash = true;
        facts
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let client = self.client().await?;
        let outcome = self.read(&client, query, None).await;
        Ok(client.settle(outcome)?.listing)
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
}

fn stored_key(key: &str) -> &str {
    key.strip_prefix('/').unwrap_or(key)
}
