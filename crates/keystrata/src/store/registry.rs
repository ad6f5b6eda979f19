//! Kinds of store by name, and how a descriptor and the user's endpoints make a provider.

use std::collections::BTreeMap;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::internal::parse_duration;
use keystrata_core::provider::{Descriptor, RemoteProvider};
use keystrata_core::store_options::{Environment, StoreOptions};
use keystrata_core::{Error, ErrorKind, Result};

use super::failover::Failover;

/// Each store's feature, and its descriptor if that feature is on.
macro_rules! built_in {
    ($($feature:literal => $provider:ident,)*) => {
        const FEATURES: &[&str] = &[$($feature),*];

        /// The kinds of store that are compiled in.
        ///
        /// ```
        /// let stores = keystrata::store::descriptors();
        /// assert!(stores.iter().any(|store| store.name == "dir" && store.is_folder));
        /// ```
        pub fn descriptors() -> Vec<Descriptor> {
            vec![$(#[cfg(feature = $feature)] $provider::descriptor()),*]
        }
    };
}

built_in! {
    "etcd" => keystrata_etcd,
    "etcd2" => keystrata_etcd2,
    "consul" => keystrata_consul,
    "nats" => keystrata_nats,
    "firestore" => keystrata_firestore,
    "vault" => keystrata_vault,
    "dir" => keystrata_dir,
}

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

    /// Finds a kind of store by name. A provider that is registered under a built-in name still gets that vendor's
    /// variables.
    pub(super) fn find(&self, name: &str) -> Result<StoreKind> {
        let built_in = descriptors().into_iter().find(|known| known.name == name || known.aliases.contains(&name));
        let registered = self.0.get(name).cloned();
        let descriptor = match built_in {
            Some(descriptor) => descriptor,
            None if registered.is_some() => Descriptor::new("", |_, _| Err(no_such_provider(&[]))),
            None => return Err(self.why_unknown(name)),
        };
        Ok(StoreKind { descriptor, registered })
    }

    fn why_unknown(&self, name: &str) -> Error {
        // A store that is not compiled in cannot tell its aliases, which are its name and a version.
        let unversioned = name.trim_end_matches(|letter: char| letter.is_ascii_digit());
        let is_missing = |feature: &&str| descriptors().iter().all(|known| known.name != *feature);
        match [name, unversioned].into_iter().find(|name| FEATURES.contains(name)).filter(is_missing) {
            Some(feature) => Error::new(ErrorKind::Unsupported, "this provider is not compiled in")
                .with_remedy(format!("turn on the `{feature}` feature of keystrata")),
            None => {
                no_such_provider(&FEATURES.iter().copied().chain(self.0.keys().map(String::as_str)).collect::<Vec<_>>())
            }
        }
    }
}

fn no_such_provider(known: &[&str]) -> Error {
    Error::new(ErrorKind::Usage, "there is no such provider")
        .with_remedy(format!("use one of {}, or register it", known.join(", ")))
}

/// A kind of store that can be opened.
pub(super) struct StoreKind {
    pub(super) descriptor: Descriptor,
    /// The user's own function, which takes the place of the descriptor's and is given the endpoints as written.
    pub(super) registered: Option<Factory>,
}

impl StoreKind {
    /// The longest timeout that the vendor's variables give, since one deadline covers both connecting and asking.
    pub(super) fn timeout(&self, environment: &Environment) -> Result<Duration> {
        let mut longest = None;
        for variable in self.descriptor.timeout_variables {
            let Some(text) = environment.get(variable)? else { continue };
            let invalid = || {
                Error::new(ErrorKind::Usage, format!("{variable} is not a duration")).with_remedy("write it as `5s`")
            };
            longest = longest.max(Some(parse_duration(text).ok_or_else(invalid)?));
        }
        Ok(longest.unwrap_or(self.descriptor.default_timeout))
    }

    fn usual_endpoints<'a>(&self, environment: &'a Environment) -> Result<&'a str> {
        for variable in self.descriptor.endpoint_variables {
            if let Some(endpoints) = environment.get(variable)? {
                return Ok(endpoints);
            }
        }
        self.descriptor.default_endpoint.ok_or_else(|| {
            Error::new(ErrorKind::Usage, "no endpoint is given")
                .with_remedy(format!("give {} as the endpoint", self.descriptor.endpoint_hint))
        })
    }

    pub(super) fn open(
        &self,
        endpoints: &str,
        options: &StoreOptions,
        timeout: Duration,
    ) -> Result<Arc<dyn RemoteProvider>> {
        let open = |endpoint: &str| match &self.registered {
            Some(factory) => factory(endpoint, options),
            None => (self.descriptor.open)(endpoint, options),
        };
        let is_left_out = endpoints.trim().is_empty() && self.registered.is_none();
        let endpoints = if is_left_out { self.usual_endpoints(&options.environment)? } else { endpoints };
        // A folder's name may hold any punctuation.
        if self.descriptor.is_folder {
            return open(endpoints);
        }
        if !endpoints.contains([',', ';']) {
            return open(endpoints.trim());
        }
        let each: Vec<&str> =
            endpoints.split([',', ';']).map(str::trim).filter(|endpoint| !endpoint.is_empty()).collect();
        // Without this check, half of a password would be taken for a host, and be shown in errors.
        if each.iter().skip(1).any(|later| later.contains('@') && !later.contains("://")) {
            return Err(Error::new(ErrorKind::Usage, "a password in the endpoints seems to hold `,` or `;`")
                .with_remedy("percent-encode it, or start each endpoint with its scheme"));
        }
        Ok(Arc::new(Failover::new(each.into_iter().map(open).collect::<Result<_>>()?, timeout)?))
    }
}
