//! Providers by name.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::provider::RemoteProvider;
use keystrata_core::store_options::StoreOptions;
use keystrata_core::{Error, ErrorKind, Result};

use super::failover::Failover;
use super::vendor::usual_endpoint;

const BUILT_IN: [&str; 8] = ["etcd", "etcd3", "etcd2", "consul", "nats", "firestore", "vault", "dir"];

type Factory = Arc<dyn Fn(&str, &StoreOptions) -> Result<Arc<dyn RemoteProvider>> + Send + Sync>;

/// The providers that the user has registered, in front of the built-in ones.
#[derive(Clone, Default)]
pub(crate) struct Providers(BTreeMap<String, Factory>);

impl Providers {
    pub(crate) fn register<P: RemoteProvider>(
        &mut self,
        name: &str,
        factory: impl Fn(&str, &StoreOptions) -> Result<P> + Send + Sync + 'static,
    ) {
        self.0.insert(name.to_owned(), Arc::new(move |endpoint, options| Ok(Arc::new(factory(endpoint, options)?))));
    }

    pub(super) fn open(
        &self,
        name: &str,
        endpoints: &str,
        options: &StoreOptions,
        timeout: Duration,
    ) -> Result<Arc<dyn RemoteProvider>> {
        let registered = self.0.get(name);
        if registered.is_none() && !BUILT_IN.contains(&name) {
            let known: Vec<&str> = BUILT_IN.into_iter().chain(self.0.keys().map(String::as_str)).collect();
            return Err(Error::new(ErrorKind::Usage, "there is no such provider")
                .with_remedy(format!("use one of {}, or register it", known.join(", "))));
        }
        let open = |endpoint: &str| {
            registered.map_or_else(|| built_in(name, endpoint, options), |factory| factory(endpoint, options))
        };
        let endpoints = if endpoints.trim().is_empty() && registered.is_none() {
            usual_endpoint(name, &options.environment)?
        } else {
            endpoints
        };
        // A folder's name may hold any punctuation.
        if name == "dir" || !endpoints.contains([',', ';']) {
            return open(if name == "dir" { endpoints } else { endpoints.trim() });
        }
        let each: Vec<&str> =
            endpoints.split([',', ';']).map(str::trim).filter(|endpoint| !endpoint.is_empty()).collect();
        // Otherwise half of a password would be taken for a host, and be shown in errors.
        if each.iter().skip(1).any(|later| later.contains('@') && !later.contains("://")) {
            return Err(Error::new(ErrorKind::Usage, "a password in the endpoints seems to hold `,` or `;`")
                .with_remedy("percent-encode it, or start each endpoint with its scheme"));
        }
        Ok(Arc::new(Failover::new(each.into_iter().map(open).collect::<Result<_>>()?, timeout)?))
    }
}

#[allow(unused_variables, reason = "with no store compiled in, nothing is made from them")]
fn built_in(name: &str, endpoint: &str, options: &StoreOptions) -> Result<Arc<dyn RemoteProvider>> {
    match name {
        #[cfg(feature = "etcd")]
        "etcd" | "etcd3" => Ok(Arc::new(keystrata_etcd::EtcdProvider::new(endpoint, options)?)),
        #[cfg(feature = "etcd2")]
        "etcd2" => Ok(Arc::new(keystrata_etcd2::Etcd2Provider::new(endpoint, options)?)),
        #[cfg(feature = "consul")]
        "consul" => Ok(Arc::new(keystrata_consul::ConsulProvider::new(endpoint, options)?)),
        #[cfg(feature = "nats")]
        "nats" => Ok(Arc::new(keystrata_nats::NatsProvider::new(endpoint, options)?)),
        #[cfg(feature = "firestore")]
        "firestore" => Ok(Arc::new(keystrata_firestore::FirestoreProvider::new(endpoint, options)?)),
        #[cfg(feature = "vault")]
        "vault" => Ok(Arc::new(keystrata_vault::VaultProvider::new(endpoint, options)?)),
        #[cfg(feature = "dir")]
        "dir" => options.check_parameters(&[]).map(|()| Arc::new(keystrata_dir::DirProvider::new(endpoint)) as _),
        _ => Err(Error::new(ErrorKind::Unsupported, "this provider is not compiled in")
            .with_remedy(format!("turn on the `{}` feature of keystrata", name.trim_end_matches('3')))),
    }
}
