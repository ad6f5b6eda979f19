//! The OpenBao and Vault provider of Keystrata, for KV 1 and KV 2. Only OpenBao has been run.

mod api;
mod fields;
mod login;
mod mount;
mod read;
mod session;
mod settings;
mod write;

use std::sync::Arc;

use keystrata_core::Result;
use keystrata_core::provider::{
    Bytes, Condition, Descriptor, Entry, Facts, Listing, Query, RemoteHistory, RemoteProvider, RemoteWriter, Revision,
    async_trait,
};
use keystrata_core::store_options::StoreOptions;
use keystrata_io::connection::{Connection, Lease};
use keystrata_io::http::{self, Client};

use crate::api::Api;
use crate::login::Identity;
use crate::mount::Mounts;
use crate::session::Session;
use crate::settings::Settings;

const TIMEOUT_VARIABLES: [&str; 2] = ["BAO_CLIENT_TIMEOUT", "VAULT_CLIENT_TIMEOUT"];

/// The name, variables and defaults of OpenBao and Vault.
pub fn descriptor() -> Descriptor {
    let mut descriptor =
        Descriptor::new("vault", |endpoint, options| Ok(Arc::new(VaultProvider::new(endpoint, options)?)));
    descriptor.prepare = give_timeouts_a_unit;
    descriptor.endpoint_variables = &["BAO_AGENT_ADDR", "VAULT_AGENT_ADDR", "BAO_ADDR", "VAULT_ADDR"];
    descriptor.default_endpoint = Some("https://127.0.0.1:8200");
    descriptor.timeout_variables = &TIMEOUT_VARIABLES;
    descriptor
}

/// The vendor's command reads a bare number as seconds.
fn give_timeouts_a_unit(_: &str, options: &mut StoreOptions) -> Result<()> {
    for name in TIMEOUT_VARIABLES {
        if let Some(Ok(seconds)) = options.environment.get(name)?.map(str::parse::<u64>) {
            options.environment = options.environment.clone().with(name, &format!("{seconds}s"));
        }
    }
    Ok(())
}

/// One server. A key is spelled as `bao kv` spells it, with its mount: `secret/app`.
#[derive(Debug)]
pub struct VaultProvider {
    settings: Settings,
    identity: Identity,
    mounts: Mounts,
    connection: Connection<Client>,
}

impl VaultProvider {
    /// A provider for one endpoint, with the parameters `namespace`, `role_id`, `secret_id_file`,
    /// `kubernetes_role`, `jwt_file` and `auth_mount`. `BAO_*` and then `VAULT_*` variables in the
    /// options' environment supply what the options leave out.
    ///
    /// # Errors
    /// The endpoint, a variable or the kind of credential is not valid.
    pub fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        let settings = Settings::new(endpoint, options)?;
        let identity = Identity::new(settings.login.clone());
        Ok(Self { settings, identity, mounts: Mounts::default(), connection: Connection::default() })
    }

    async fn client(&self) -> Result<Lease<'_, Client>> {
        self.connection.lease(http::client(self.settings.endpoint.tls.as_ref(), |builder| builder)).await
    }

    fn session<'a>(&'a self, client: &'a Client) -> Session<'a> {
        Session { api: Api { client, settings: &self.settings }, identity: &self.identity, mounts: &self.mounts }
    }

    /// After a failure the mount is looked up again, since it may be gone or of another version.
    fn settle<T>(&self, client: Lease<'_, Client>, outcome: Result<T>) -> Result<T> {
        client.settle(outcome.inspect_err(|_| self.mounts.forget()))
    }
}

#[async_trait]
impl RemoteProvider for VaultProvider {
    fn describe(&self) -> String {
        let namespace = self.settings.namespace.as_ref().map(|name| format!("?namespace={name}"));
        format!("vault {}{}", self.settings.endpoint, namespace.unwrap_or_default())
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let client = self.client().await?;
        let outcome = read::listing(&self.session(&client), query).await;
        self.settle(client, outcome)
    }

    fn missing_key_hint(&self) -> Option<&str> {
        Some(
            "spell it as `bao kv get` does, without `data/`, and end a tree with `/`; a version that is deleted counts as missing",
        )
    }

    fn facts(&self, _: &str) -> Facts {
        let mut facts = Facts::default();
        facts.is_secret = true;
        facts.has_fields = true;
        facts
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        Some(self)
    }

    fn history(&self) -> Option<&dyn RemoteHistory> {
        Some(self)
    }
}

#[async_trait]
impl RemoteWriter for VaultProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        let client = self.client().await?;
        let outcome = write::put(&self.session(&client), key, &value, condition).await;
        self.settle(client, outcome)
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let client = self.client().await?;
        let outcome = write::delete(&self.session(&client), key, expected).await;
        self.settle(client, outcome)
    }
}

#[async_trait]
impl RemoteHistory for VaultProvider {
    async fn versions(&self, key: &str, limit: usize) -> Result<Vec<Entry>> {
        let client = self.client().await?;
        let outcome = read::versions(&self.session(&client), key, limit).await;
        self.settle(client, outcome)
    }
}
