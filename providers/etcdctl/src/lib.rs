//! The variables of `etcdctl`, which the providers for both of etcd's APIs follow. This crate is
//! released with them and is not a stable API.

use keystrata_core::provider::Descriptor;
use keystrata_core::store_options::{Auth, Credential, Environment, StoreOptions, Tls};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::endpoint::{Endpoint, Schemes, complete_tls, refuse_variable, tls_from_variables, unsupported_auth};

/// `descriptor` with the variables and defaults that both APIs have.
pub fn with_variables(mut descriptor: Descriptor) -> Descriptor {
    descriptor.prepare = refuse_discovery;
    descriptor.endpoint_variables = &["ETCDCTL_ENDPOINTS"];
    descriptor.default_endpoint = Some("127.0.0.1:2379");
    descriptor.timeout_variables = &["ETCDCTL_COMMAND_TIMEOUT", "ETCDCTL_DIAL_TIMEOUT"];
    descriptor
}

/// Fails if `etcdctl` would find the members by DNS, since we would then reach another store.
pub fn refuse_discovery(endpoints: &str, options: &mut StoreOptions) -> Result<()> {
    if endpoints.trim().is_empty() && options.environment.get("ETCDCTL_DISCOVERY_SRV")?.is_some() {
        let error = Error::new(ErrorKind::Usage, "ETCDCTL_DISCOVERY_SRV is set, and discovery by DNS is not supported");
        return Err(error.with_remedy("give the members as the endpoint, or unset it"));
    }
    Ok(())
}

/// The endpoint, user and password for either of etcd's APIs.
pub fn etcd_access(endpoint: &str, options: &StoreOptions) -> Result<(Endpoint, Option<(String, Credential)>)> {
    options.check_parameters(&[])?;
    let (variable_auth, variable_tls) = etcdctl_access(&options.environment)?;
    let schemes = Schemes { plain: "http", secure: "https", port: 2379 };
    let endpoint = Endpoint::parse(endpoint, schemes, complete_tls(options, variable_tls))?;
    match options.auth.clone().or(endpoint.auth.clone()).or(variable_auth) {
        Some(Auth::Password(user, password)) => Ok((endpoint, Some((user, password)))),
        Some(_) => Err(unsupported_auth("a user and password, or a client certificate")),
        None => {
            let remedy = "give a user and password, or unset it";
            refuse_variable(&options.environment, "ETCDCTL_AUTH_JWT_TOKEN", remedy).map(|()| (endpoint, None))
        }
    }
}

/// The credentials and TLS settings that `etcdctl` would use.
fn etcdctl_access(environment: &Environment) -> Result<(Option<Auth>, Option<Tls>)> {
    let mut tls = tls_from_variables(environment, ["ETCDCTL_CACERT", "ETCDCTL_CERT", "ETCDCTL_KEY"])?;
    if environment.get_bool("ETCDCTL_INSECURE_SKIP_TLS_VERIFY")? == Some(true) {
        tls = Some(tls.unwrap_or_default().dangerously_skip_verification());
    }
    if environment.get_bool("ETCDCTL_INSECURE_TRANSPORT")? == Some(false) {
        tls.get_or_insert_default();
    }
    let auth = match (environment.get("ETCDCTL_USER")?, environment.get("ETCDCTL_PASSWORD")?) {
        (None, _) => None,
        (Some(user), Some(password)) => Some(Auth::password(user, password)),
        (Some(both), None) => {
            let no_password = || {
                Error::new(ErrorKind::Usage, "ETCDCTL_USER has no password")
                    .with_remedy("write `name:password`, or set ETCDCTL_PASSWORD")
            };
            Some(both.split_once(':').map(|(user, password)| Auth::password(user, password)).ok_or_else(no_password)?)
        }
    };
    Ok((auth, tls))
}
