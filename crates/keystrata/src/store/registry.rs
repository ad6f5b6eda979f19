//! Providers by name, and what their vendors' variables say.

use std::collections::BTreeMap;
use std::path::PathBuf;
use std::sync::Arc;
use std::time::Duration;

use keystrata_core::internal::parse_duration;
use keystrata_core::provider::RemoteProvider;
use keystrata_core::store_options::{Environment, StoreOptions};
use keystrata_core::{Error, ErrorKind, Limits, Result};

use super::failover::Failover;

const BUILT_IN: [&str; 7] = ["etcd", "etcd3", "etcd2", "consul", "nats", "firestore", "dir"];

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

    pub(super) fn open(&self, name: &str, endpoints: &str, options: &StoreOptions) -> Result<Arc<dyn RemoteProvider>> {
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
        Ok(Arc::new(Failover::new(each.into_iter().map(open).collect::<Result<_>>()?)?))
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
        #[cfg(feature = "dir")]
        "dir" => options.check_parameters(&[]).map(|()| Arc::new(keystrata_dir::DirProvider::new(endpoint)) as _),
        _ => Err(Error::new(ErrorKind::Unsupported, "this provider is not compiled in")
            .with_remedy(format!("turn on the `{}` feature of keystrata", name.trim_end_matches('3')))),
    }
}

fn usual_endpoint<'a>(name: &str, environment: &'a Environment) -> Result<&'a str> {
    let none = |remedy| Error::new(ErrorKind::Usage, "no endpoint is given").with_remedy(remedy);
    match name {
        "consul" => Ok(environment.get("CONSUL_HTTP_ADDR")?.unwrap_or("127.0.0.1:8500")),
        "nats" => Ok(environment.get("NATS_URL")?.unwrap_or("127.0.0.1:4222")),
        "firestore" => {
            environment.get("GOOGLE_CLOUD_PROJECT")?.ok_or_else(|| none("give the project's ID as the endpoint"))
        }
        "dir" => Err(none("give a folder as the endpoint")),
        _ => Ok(environment.get("ETCDCTL_ENDPOINTS")?.unwrap_or("127.0.0.1:2379")),
    }
}

/// Ours is one deadline for connecting and asking, so it is the longest that the variables give.
pub(super) fn vendor_timeout(name: &str, environment: &Environment) -> Result<Option<Duration>> {
    let variables: &[&str] = match name {
        "etcd" | "etcd3" | "etcd2" => &["ETCDCTL_COMMAND_TIMEOUT", "ETCDCTL_DIAL_TIMEOUT"],
        "nats" => &["NATS_TIMEOUT"],
        _ => &[],
    };
    variables.iter().try_fold(None, |longest, variable| {
        let invalid =
            || Error::new(ErrorKind::Usage, format!("{variable} is not a duration")).with_remedy("write it as `5s`");
        Ok(longest.max(environment.get(variable)?.map(|text| parse_duration(text).ok_or_else(invalid)).transpose()?))
    })
}

/// `environment`, with what the saved context named by `NATS_CONTEXT` adds to it.
pub(super) fn vendor_environment(name: &str, environment: &Environment) -> Result<Environment> {
    let Some(context) = environment.get("NATS_CONTEXT")?.filter(|_| name == "nats") else {
        return Ok(environment.clone());
    };
    let home = environment.get("HOME")?.map(|home| PathBuf::from(home).join(".config"));
    let folder = environment.get("XDG_CONFIG_HOME")?.map(PathBuf::from).or(home).unwrap_or_default();
    let file =
        if context.ends_with(".json") { context.into() } else { folder.join(format!("nats/context/{context}.json")) };
    let unusable = || {
        Error::new(
            ErrorKind::Usage,
            format!("NATS_CONTEXT names {}, which cannot be read as a context", file.display()),
        )
        .with_remedy("correct or unset it")
    };
    let bytes = keystrata_io::files::read(&file, &Limits::default()).map_err(|_| unusable())?;
    let saved: BTreeMap<String, serde_json::Value> = serde_json::from_slice(&bytes).map_err(|_| unusable())?;
    let mut variables = Vec::new();
    for field in ["url", "user", "password", "token", "creds", "nkey", "cert", "key", "ca"] {
        let variable = format!("NATS_{}", field.to_uppercase());
        if let Some(value) = saved.get(field).and_then(|value| value.as_str()) {
            variables.push((variable, value));
        }
    }
    for variable in environment.names().filter(|variable| variable.starts_with("NATS_")) {
        variables.extend(environment.get(variable)?.map(|value| (variable.to_owned(), value)));
    }
    Ok(variables.into_iter().collect())
}
