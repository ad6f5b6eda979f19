//! The flags that name a store.

use std::path::PathBuf;
use std::sync::Once;
use std::time::Duration;

use clap::{ArgMatches, Args};
use keystrata::store::{Auth, Store, StoreClient, Tls};
use keystrata::types::ByteSize;
use keystrata::{Limits, Result};

use crate::backends::{address_variables, backend_help, is_folder};
use crate::input::{PASSWORD_VARIABLE, credential, duration, is_given, variable};
use crate::output::{note, usage};
use crate::project::ProjectContext;
use crate::quoting::{backend_name, parameter};

const DEFAULT_BACKEND: &str = "etcd";

#[derive(Args)]
#[command(next_help_heading = "Store")]
pub(crate) struct StoreFlags {
    #[arg(long, global = true, value_name = "NAME", default_value = DEFAULT_BACKEND, help = backend_help(), env = "KEYSTRATA_BACKEND", value_parser = backend_name)]
    pub(crate) backend: String,
    /// Addresses separated by `,` or `;`, a folder for dir, or a project for firestore [default: the vendor's variable, then its usual local address]
    #[arg(long, global = true, value_name = "URL", env = "KEYSTRATA_ENDPOINT", hide_env_values = true)]
    pub(crate) endpoint: Option<String>,
    /// The deadline of each request [default: 5s]
    #[arg(long, global = true, value_name = "DURATION", value_parser = duration)]
    pub(crate) timeout: Option<Duration>,
    /// The NATS bucket [default: viper]
    #[arg(long, global = true, value_name = "NAME")]
    bucket: Option<String>,
    /// Another setting of the store, such as datacenter=east for Consul or domain=hub for NATS
    #[arg(long = "param", global = true, value_name = "NAME=VALUE", value_parser = parameter)]
    parameters: Vec<(String, String)>,
    /// Log in as this user, with the password from --password-file or KEYSTRATA_PASSWORD
    #[arg(long, global = true, value_name = "NAME", hide_short_help = true, conflicts_with_all = ["token_file", "creds", "nkey"])]
    user: Option<String>,
    /// A file that holds the user's password
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true)]
    password_file: Option<PathBuf>,
    /// A file that holds a Consul, NATS, Firestore or Vault token
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true, conflicts_with_all = ["creds", "nkey"])]
    token_file: Option<PathBuf>,
    /// A NATS creds file, or a Google service-account key
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true, conflicts_with = "nkey")]
    creds: Option<PathBuf>,
    /// A file that holds a NATS NKey seed
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true)]
    nkey: Option<PathBuf>,
    /// Use TLS, trusting the root certificates in this file or folder
    #[arg(long, global = true, value_name = "PATH", hide_short_help = true)]
    tls_ca: Option<PathBuf>,
    /// Use TLS, presenting this client certificate
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true, requires = "tls_key")]
    tls_cert: Option<PathBuf>,
    /// The client certificate's private key
    #[arg(long, global = true, value_name = "FILE", hide_short_help = true, requires = "tls_cert")]
    tls_key: Option<PathBuf>,
    /// Use TLS, expecting this name in the server's certificate
    #[arg(long, global = true, value_name = "NAME", hide_short_help = true)]
    tls_server_name: Option<String>,
    /// Use TLS, accepting any certificate
    #[arg(long, global = true, hide_short_help = true)]
    insecure_skip_tls_verify: bool,
    /// The largest document or tree, after decompression [default: 32MiB]
    #[arg(long, global = true, value_name = "SIZE", hide_short_help = true, value_parser = size)]
    max_bytes: Option<ByteSize>,
    /// The deepest nesting [default: 128]
    #[arg(long, global = true, value_name = "N", hide_short_help = true, value_parser = clap::value_parser!(u16).range(1..=512))]
    max_depth: Option<u16>,
    /// The most values in a document or tree [default: 1000000]
    #[arg(long, global = true, value_name = "N", hide_short_help = true)]
    max_values: Option<usize>,
    /// The variable that names another store than the project file does.
    #[arg(skip)]
    overruled_by: Option<&'static str>,
}

fn size(text: &str) -> Result<ByteSize, &'static str> {
    text.parse().map_err(|_| "expected a size such as 512, 10MB or 1.5GiB")
}

fn is_same_folder(one: &str, other: &str) -> bool {
    let resolved = |path: &str| std::fs::canonicalize(path).or_else(|_| std::path::absolute(path)).ok();
    resolved(one).is_some_and(|one| Some(one) == resolved(other))
}

impl StoreFlags {
    /// Takes from `context` what no flag or variable has said.
    pub(crate) fn fill_in(&mut self, context: &ProjectContext, matches: &ArgMatches) {
        let backend = context.backend.clone().unwrap_or_else(|| DEFAULT_BACKEND.to_owned());
        let is_typed = |id| matches.value_source(id) == Some(clap::parser::ValueSource::CommandLine);
        if is_given(matches, "backend") && self.backend != backend {
            // The rest of the context is about another kind of store.
            if context.backend.is_some() && !is_typed("backend") {
                self.overruled_by = Some("KEYSTRATA_BACKEND");
            }
            return;
        }
        self.backend = backend;
        let vendors = address_variables(&self.backend);
        let set = ["KEYSTRATA_ENDPOINT"].into_iter().chain(vendors).find_map(|name| Some((name, variable(name)?)));
        if !is_typed("endpoint")
            && let Some(own) = &context.endpoint
        {
            if let Some((name, address)) = set {
                let is_same_folder = is_folder(&self.backend) && is_same_folder(&address, own);
                if address != *own && !is_same_folder {
                    self.overruled_by = Some(name);
                }
            } else {
                self.endpoint = Some(own.clone());
            }
        }
        let has_other_login = self.token_file.is_some() || self.creds.is_some() || self.nkey.is_some();
        if self.user.is_none() && !has_other_login {
            self.user.clone_from(&context.user);
        }
        self.bucket = self.bucket.take().or(context.bucket.clone());
        self.tls_ca = self.tls_ca.take().or(context.tls_ca.clone());
        self.tls_cert = self.tls_cert.take().or(context.tls_cert.clone());
        self.tls_key = self.tls_key.take().or(context.tls_key.clone());
        self.tls_server_name = self.tls_server_name.take().or(context.tls_server_name.clone());
        self.parameters.splice(..0, context.params.clone());
    }

    /// Returns those of these flags that a project file can hold.
    pub(crate) fn as_context(&self) -> Result<ProjectContext> {
        // A mistyped kind of store is found now, and is not written down.
        Store::new(&self.backend, self.endpoint.as_deref().unwrap_or("localhost")).client()?;
        Ok(ProjectContext {
            backend: Some(self.backend.clone()),
            endpoint: self.endpoint.clone(),
            bucket: self.bucket.clone(),
            user: self.user.clone(),
            tls_ca: self.tls_ca.clone(),
            tls_cert: self.tls_cert.clone(),
            tls_key: self.tls_key.clone(),
            tls_server_name: self.tls_server_name.clone(),
            params: self.parameters.iter().cloned().collect(),
            ..ProjectContext::default()
        })
    }

    pub(crate) fn flag_that_no_project_holds(&self) -> Option<&'static str> {
        let flags = [
            ("--password-file", self.password_file.is_some()),
            ("--token-file", self.token_file.is_some()),
            ("--creds", self.creds.is_some()),
            ("--nkey", self.nkey.is_some()),
            ("--insecure-skip-tls-verify", self.insecure_skip_tls_verify),
            ("--timeout", self.timeout.is_some()),
        ];
        flags.into_iter().find(|(_, is_given)| *is_given).map(|(flag, _)| flag)
    }

    pub(crate) fn limits(&self) -> Limits {
        let mut limits = Limits::default();
        limits.max_bytes = self.max_bytes.map_or(limits.max_bytes, |size| size.0.try_into().unwrap_or(usize::MAX));
        limits.max_depth = self.max_depth.map_or(limits.max_depth, usize::from);
        limits.max_values = self.max_values.unwrap_or(limits.max_values);
        limits
    }

    pub(crate) fn client(&self) -> Result<StoreClient> {
        static NOTICE: Once = Once::new();
        if let Some(variable) = self.overruled_by {
            NOTICE.call_once(|| {
                note(format_args!("notice: {variable} names another store than the project file does, and is followed"))
            });
        }
        self.client_of(&self.backend, &[])
    }

    /// Makes a client with the same server and credentials, through `backend` and with more parameters.
    pub(crate) fn client_of(&self, backend: &str, parameters: &[(String, String)]) -> Result<StoreClient> {
        let mut store = Store::new(backend, self.endpoint.as_deref().unwrap_or_default());
        if let Some(auth) = self.auth()? {
            store = store.auth(auth);
        }
        if let Some(tls) = self.tls() {
            store = store.tls(tls);
        }
        if let Some(bucket) = &self.bucket {
            store = store.parameter("bucket", bucket);
        }
        self.finish(store, &[&self.parameters, parameters].concat())
    }

    /// Gives any store the parameters, and the deadline and limits of these flags.
    pub(crate) fn finish(&self, mut store: Store, parameters: &[(String, String)]) -> Result<StoreClient> {
        for (name, value) in parameters {
            store = store.parameter(name, value);
        }
        if let Some(timeout) = self.timeout {
            store = store.timeout(timeout);
        }
        Ok(store.client()?.with_limits(self.limits()))
    }

    fn auth(&self) -> Result<Option<Auth>> {
        let Some(user) = &self.user else {
            let token = self.token_file.clone().map(Auth::TokenFile);
            return Ok(token
                .or(self.creds.clone().map(Auth::CredentialsFile))
                .or(self.nkey.clone().map(Auth::NkeyFile)));
        };
        let password = credential(self.password_file.as_deref(), PASSWORD_VARIABLE)?;
        let password = password
            .ok_or_else(|| usage("--user has no password", "give --password-file, or set KEYSTRATA_PASSWORD"))?;
        Ok(Some(Auth::password(user, password)))
    }

    fn tls(&self) -> Option<Tls> {
        let mut tls =
            if self.insecure_skip_tls_verify { Tls::new().dangerously_skip_verification() } else { Tls::new() };
        tls.ca = self.tls_ca.clone();
        tls.server_name = self.tls_server_name.clone();
        tls.identity = self.tls_cert.clone().zip(self.tls_key.clone());
        if tls == Tls::new() { None } else { Some(tls) }
    }
}
