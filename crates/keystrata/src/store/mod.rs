//! Stores: how to reach one, and a client for its raw keys.

mod client;
mod copy;
mod failover;
pub(crate) mod follow;
mod offline;
mod registry;
mod transact;

use std::collections::HashMap;
use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata_core::provider::{Descriptor, RemoteProvider, Selector};
pub use keystrata_core::store_options::{Auth, Tls, Verification};
use keystrata_core::store_options::{Environment, StoreOptions};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::lock;

pub(crate) use self::client::condition_for;
pub(crate) use self::client::is_stray_record;
pub use self::client::{RolledBack, StoreClient};
pub use self::copy::{Copied, CopyJob, CopyOutcome};
pub(crate) use self::offline::{Cache, CacheWrite, Contents, Ledger, LedgerWrite, Seal};
pub(crate) use self::registry::Providers;
use self::registry::StoreKind;
pub use self::registry::descriptors;
pub(crate) use self::transact::Partial;

pub(crate) const DEFAULT_TIMEOUT: Duration = Duration::from_secs(5);

/// A store and the way to reach it.
///
/// The vendor's own variables (`ETCDCTL_*`, `CONSUL_*`, `NATS_*`) supply whatever is not set here.
///
/// ```
/// use std::time::Duration;
///
/// use keystrata::store::Store;
///
/// let store = Store::new("dir", "/srv/config").timeout(Duration::from_secs(2));
/// assert_eq!(store.client()?.to_string(), "dir /srv/config");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
#[must_use]
pub struct Store {
    target: StoreTarget,
    options: StoreOptions,
    environment: Option<Environment>,
    timeout: Option<Duration>,
}

#[derive(Clone)]
enum StoreTarget {
    Named { provider: String, endpoints: String },
    Described { descriptor: Descriptor, endpoints: String },
    Ready(Arc<dyn RemoteProvider>),
}

impl Store {
    fn with(target: StoreTarget) -> Self {
        Self { target, options: StoreOptions::default(), environment: None, timeout: None }
    }

    /// A store by its provider's name. Separate several `endpoints` by `,` or `;` to fail over
    /// between them. With none, the vendor's variable or its usual local address is used.
    pub fn new(provider: &str, endpoints: &str) -> Self {
        Self::with(StoreTarget::Named { provider: provider.to_owned(), endpoints: endpoints.to_owned() })
    }

    /// A store of a kind that is not built in. It gets what a built-in one does: its vendor's
    /// variables, a default endpoint, and failover between several `endpoints`.
    pub fn from_descriptor(descriptor: Descriptor, endpoints: &str) -> Self {
        Self::with(StoreTarget::Described { descriptor, endpoints: endpoints.to_owned() })
    }

    /// A store that is reached through this very provider.
    pub fn from_provider(provider: impl RemoteProvider) -> Self {
        Self::with(StoreTarget::Ready(Arc::new(provider)))
    }

    /// Sets the credentials.
    pub fn auth(mut self, auth: Auth) -> Self {
        self.options.auth = Some(auth);
        self
    }

    /// Requires TLS, with these settings.
    pub fn tls(mut self, tls: Tls) -> Self {
        self.options.tls = Some(tls);
        self
    }

    /// Sets something that only this kind of store has: `bucket`, `domain`, `api_prefix`,
    /// `inbox_prefix` or `tls_first` for NATS; `datacenter`,
    /// `namespace` or `partition` for Consul; `database`, `host` or `emulator` for Firestore.
    pub fn parameter(mut self, name: &str, value: &str) -> Self {
        self.options.parameters.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Sets the deadline of each request. The default is 5 s.
    pub fn timeout(mut self, timeout: Duration) -> Self {
        self.timeout = Some(timeout);
        self
    }

    /// Reads the vendor's variables from here, in place of the builder's or the process's.
    pub fn environment(mut self, environment: Environment) -> Self {
        self.environment = Some(environment);
        self
    }

    /// A client for the store's raw keys. It connects on first use, and its methods need a tokio runtime.
    ///
    /// # Errors
    /// The provider is not built in, or an option is not valid.
    pub fn client(&self) -> Result<StoreClient> {
        self.client_among(&Providers::default())
    }

    /// As [`client`](Self::client), for a provider of your own. `factory` is what
    /// [`register_provider`](crate::ConfigBuilder::register_provider) takes.
    pub fn client_with<P: RemoteProvider>(
        &self,
        factory: impl Fn(&str, &StoreOptions) -> Result<P> + Send + Sync + 'static,
    ) -> Result<StoreClient> {
        let mut providers = Providers::default();
        if let StoreTarget::Named { provider, .. } = &self.target {
            providers.register(provider, factory);
        }
        self.client_among(&providers)
    }

    fn client_among(&self, providers: &Providers) -> Result<StoreClient> {
        let (provider, timeout) = self.open_shared(providers, &process_environment(), &Mutex::default())?;
        Ok(StoreClient::new(provider, timeout))
    }

    pub(crate) fn open_shared(
        &self,
        providers: &Providers,
        ambient: &Environment,
        shared: &SharedStores,
    ) -> Result<(Arc<dyn RemoteProvider>, Duration)> {
        let has_options =
            self.options.auth.is_some() || self.options.tls.is_some() || !self.options.parameters.is_empty();
        let (name, endpoints, kind) = match &self.target {
            StoreTarget::Named { provider, endpoints } => (provider.as_str(), endpoints, providers.find(provider)),
            StoreTarget::Described { descriptor, endpoints } => {
                (descriptor.name, endpoints, Ok(StoreKind { descriptor: *descriptor, registered: None }))
            }
            StoreTarget::Ready(provider) if has_options => {
                let error = Error::new(ErrorKind::Usage, "a provider that is already made takes no options")
                    .in_source(provider.describe());
                return Err(error.with_remedy("give them to the provider's own constructor"));
            }
            StoreTarget::Ready(provider) => return Ok((provider.clone(), self.timeout.unwrap_or(DEFAULT_TIMEOUT))),
        };
        // Two descriptors may have one name, so only a name that was looked up tells that two stores are one.
        let is_shared = !has_options && self.environment.is_none() && matches!(self.target, StoreTarget::Named { .. });
        let open = || {
            let kind = kind?;
            let mut options = self.options.clone();
            options.environment = self.environment.as_ref().unwrap_or(ambient).clone();
            (kind.descriptor.prepare)(endpoints, &mut options)?;
            let timeout = self.timeout.unwrap_or(kind.timeout(&options.environment)?);
            if !is_shared {
                return Ok((kind.open(endpoints, &options, timeout)?, timeout));
            }
            let identity = (name.to_owned(), endpoints.clone(), timeout);
            let known = lock(shared).get(&identity).cloned();
            let provider = match known {
                Some(provider) => provider,
                None => kind.open(endpoints, &options, timeout)?,
            };
            lock(shared).insert(identity, provider.clone());
            Ok((provider, timeout))
        };
        open().map_err(|error: Error| error.in_source(name))
    }
}

pub(crate) type SharedStores = Mutex<HashMap<(String, String, Duration), Arc<dyn RemoteProvider>>>;

/// Sources made from one client share its connection.
impl From<StoreClient> for Store {
    fn from(client: StoreClient) -> Self {
        Self::with(StoreTarget::Ready(client.provider)).timeout(client.timeout)
    }
}

/// Leaves out the endpoint as written, which may hold credentials.
impl fmt::Debug for Store {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.target {
            StoreTarget::Named { provider, .. } => write!(out, "Store({provider})"),
            StoreTarget::Described { descriptor, .. } => write!(out, "Store({})", descriptor.name),
            StoreTarget::Ready(provider) => write!(out, "Store({})", provider.describe()),
        }
    }
}

/// Gives a request its deadline.
pub(crate) async fn within<T>(timeout: Duration, request: impl Future<Output = Result<T>>) -> Result<T> {
    tokio::time::timeout(timeout, request)
        .await
        .unwrap_or_else(|_| Err(keystrata_io::unreachable(format!("no answer within {timeout:?}"))))
}

pub(crate) fn missing_key(provider: &dyn RemoteProvider, selector: &Selector) -> Error {
    let message =
        if matches!(selector, Selector::Key(_)) { "there is no such key" } else { "there is no key with this prefix" };
    let remedy = match selector {
        Selector::Key(key) if key.ends_with('/') => "name one key; `StoreClient::list` gives those beneath a prefix",
        Selector::Key(_) => "check the path, which for a tree ends in `/`, or store it with `StoreClient::put`",
        Selector::Prefix(_) => "check the path, or store it with `StoreClient::put`",
    };
    let remedy = provider.missing_key_hint().map_or_else(|| remedy.to_owned(), |hint| format!("{remedy}; {hint}"));
    Error::new(ErrorKind::NotFound, message).at_key(selector.as_str()).with_remedy(remedy)
}

pub(crate) fn process_environment() -> Environment {
    std::env::vars_os().collect()
}
