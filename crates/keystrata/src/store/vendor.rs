//! What the vendors' own variables say before a provider is made.

use std::time::Duration;

use keystrata_core::internal::parse_duration;
use keystrata_core::store_options::{Environment, StoreOptions};
use keystrata_core::{Error, ErrorKind, Result};

use super::nats_context;

/// The names that `etcdctl` has for the v2 API, each with the one that it has for v3.
const ETCD2_NAMES: [(&str, &str); 6] = [
    ("ETCDCTL_ENDPOINT", "ETCDCTL_ENDPOINTS"),
    ("ETCDCTL_PEERS", "ETCDCTL_ENDPOINTS"),
    ("ETCDCTL_USERNAME", "ETCDCTL_USER"),
    ("ETCDCTL_CA_FILE", "ETCDCTL_CACERT"),
    ("ETCDCTL_CERT_FILE", "ETCDCTL_CERT"),
    ("ETCDCTL_KEY_FILE", "ETCDCTL_KEY"),
];

/// Adds to `options` what the vendor's tool would take from elsewhere.
pub(super) fn complete(name: &str, endpoints: &str, options: &mut StoreOptions) -> Result<()> {
    let (prefix, mut variables) = match name {
        "etcd2" => ("ETCDCTL_", by_v3_names(&options.environment)?),
        "nats" => match nats_context::find(endpoints, &options.environment)? {
            Some(context) => ("NATS_", context.apply(options)?),
            None => return Ok(()),
        },
        _ => return Ok(()),
    };
    for variable in options.environment.names().filter(|variable| variable.starts_with(prefix)) {
        variables.extend(options.environment.get(variable)?.map(|value| (variable.to_owned(), value.to_owned())));
    }
    options.environment = variables.into_iter().collect();
    Ok(())
}

fn by_v3_names(environment: &Environment) -> Result<Vec<(String, String)>> {
    let mut renamed = Vec::new();
    for (old, new) in ETCD2_NAMES {
        renamed.extend(environment.get(old)?.map(|value| (new.to_owned(), value.to_owned())));
    }
    Ok(renamed)
}

pub(super) fn usual_endpoint<'a>(name: &str, environment: &'a Environment) -> Result<&'a str> {
    let none = |remedy| Error::new(ErrorKind::Usage, "no endpoint is given").with_remedy(remedy);
    match name {
        "consul" => Ok(environment.get("CONSUL_HTTP_ADDR")?.unwrap_or("127.0.0.1:8500")),
        "nats" => Ok(environment.get("NATS_URL")?.unwrap_or("127.0.0.1:4222")),
        "firestore" => {
            environment.get("GOOGLE_CLOUD_PROJECT")?.ok_or_else(|| none("give the project's ID as the endpoint"))
        }
        "vault" => {
            let names = ["BAO_AGENT_ADDR", "VAULT_AGENT_ADDR", "BAO_ADDR", "VAULT_ADDR"];
            let set = names.into_iter().find_map(|name| environment.get(name).transpose());
            set.unwrap_or(Ok("https://127.0.0.1:8200"))
        }
        "dir" => Err(none("give a folder as the endpoint")),
        _ if environment.get("ETCDCTL_DISCOVERY_SRV")?.is_some() => {
            Err(Error::new(ErrorKind::Usage, "ETCDCTL_DISCOVERY_SRV is set, and discovery by DNS is not supported")
                .with_remedy("give the members as the endpoint, or unset it"))
        }
        _ => Ok(environment.get("ETCDCTL_ENDPOINTS")?.unwrap_or("127.0.0.1:2379")),
    }
}

/// Ours is one deadline for connecting and asking, so it is the longest that the variables give.
pub(super) fn vendor_timeout(name: &str, environment: &Environment) -> Result<Option<Duration>> {
    let variables: &[&str] = match name {
        "etcd" | "etcd3" | "etcd2" => &["ETCDCTL_COMMAND_TIMEOUT", "ETCDCTL_DIAL_TIMEOUT"],
        "nats" => &["NATS_TIMEOUT"],
        "vault" => &["BAO_CLIENT_TIMEOUT", "VAULT_CLIENT_TIMEOUT"],
        _ => &[],
    };
    variables.iter().try_fold(None, |longest, variable| {
        let invalid =
            || Error::new(ErrorKind::Usage, format!("{variable} is not a duration")).with_remedy("write it as `5s`");
        let in_seconds = |text: &str| text.parse().ok().filter(|_| name == "vault").map(Duration::from_secs);
        Ok(longest.max(
            environment
                .get(variable)?
                .map(|text| parse_duration(text).or_else(|| in_seconds(text)).ok_or_else(invalid))
                .transpose()?,
        ))
    })
}
