//! How to reach a store: credentials, TLS and the environment to read them from.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use zeroize::Zeroizing;

use crate::{Error, ErrorKind, Result};

/// A password, token or passphrase. It is wiped when dropped, and `Debug` does not show it.
#[derive(Clone, PartialEq, Eq)]
pub struct Credential(Zeroizing<String>);

impl Credential {
    /// The text itself.
    pub fn expose(&self) -> &str {
        &self.0
    }
}

impl From<String> for Credential {
    fn from(text: String) -> Self {
        Self(Zeroizing::new(text))
    }
}

impl From<&str> for Credential {
    fn from(text: &str) -> Self {
        text.to_owned().into()
    }
}

impl fmt::Debug for Credential {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(crate::value::ser::MASK)
    }
}

/// A fixed set of environment variables. Collect one from pairs to stand in for the process's.
#[derive(Clone, Default, PartialEq, Eq)]
pub struct Environment(Arc<BTreeMap<OsString, OsString>>);

impl Environment {
    /// The value of `name`, unless it is unset or empty.
    ///
    /// # Errors
    /// The value is not UTF-8.
    pub fn get(&self, name: &str) -> Result<Option<&str>> {
        Ok(self.get_even_empty(name)?.filter(|text| !text.is_empty()))
    }

    /// The value of `name`, unless it is unset.
    ///
    /// # Errors
    /// The value is not UTF-8.
    pub fn get_even_empty(&self, name: &str) -> Result<Option<&str>> {
        let not_text = || variable_error(name, "the value is not UTF-8").with_remedy("set it again as UTF-8");
        self.0.get(OsStr::new(name)).map(|value| value.to_str().ok_or_else(not_text)).transpose()
    }

    /// The value of `name` as a boolean.
    ///
    /// # Errors
    /// The variable is set to something else; a typo must not turn a check off.
    pub fn get_bool(&self, name: &str) -> Result<Option<bool>> {
        let not_bool = || variable_error(name, "the value is not a boolean").with_remedy("set it to `true` or `false`");
        self.get(name)?.map(|text| crate::value::convert::parse_bool(text).ok_or_else(not_bool)).transpose()
    }

    /// These variables, with `name` set to `value`.
    #[must_use]
    pub fn with(mut self, name: &str, value: &str) -> Self {
        Arc::make_mut(&mut self.0).insert(name.into(), value.into());
        self
    }

    /// The names that are UTF-8, in order.
    pub fn names(&self) -> impl Iterator<Item = &str> {
        self.0.keys().filter_map(|name| name.to_str())
    }
}

fn variable_error(name: &str, message: &str) -> Error {
    Error::new(ErrorKind::Usage, message).in_source(format_args!("variable {name}"))
}

impl<K: Into<OsString>, V: Into<OsString>> FromIterator<(K, V)> for Environment {
    fn from_iter<I: IntoIterator<Item = (K, V)>>(pairs: I) -> Self {
        Self(Arc::new(pairs.into_iter().map(|(name, value)| (name.into(), value.into())).collect()))
    }
}

impl fmt::Debug for Environment {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Environment({} variables)", self.0.len())
    }
}

/// How a client proves who it is.
///
/// ```
/// # use keystrata_core::store_options::Auth;
/// let auth = Auth::password("app", "hunter2"); // for `Store::auth`
/// assert!(!format!("{auth:?}").contains("hunter2"));
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Auth {
    /// A user and password: etcd, NATS, HTTP basic authentication in front of Consul, or the role ID
    /// and secret ID of a Vault AppRole.
    Password(String, Credential),
    /// A token: a Consul ACL token, a NATS or Vault token, or a Firestore access token.
    Token(Credential),
    /// A file that holds such a token. It is read again for each request or connection.
    TokenFile(PathBuf),
    /// A file that holds a NATS NKey seed.
    NkeyFile(PathBuf),
    /// A NATS `.creds` file, or a Google service-account key.
    CredentialsFile(PathBuf),
}

impl Auth {
    /// A user and password.
    pub fn password(user: impl Into<String>, password: impl Into<Credential>) -> Self {
        Self::Password(user.into(), password.into())
    }

    /// A token.
    pub fn token(token: impl Into<Credential>) -> Self {
        Self::Token(token.into())
    }
}

/// Whether the server's certificate is checked.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Verification {
    /// The certificate must chain to a trusted root and name the server.
    #[default]
    Full,
    /// Any certificate is accepted, so anyone on the path can read and change the traffic.
    DangerouslyDisabled,
}

/// TLS settings. Giving any of them makes TLS mandatory. Files are PEM, and are read again for
/// each new connection.
///
/// ```
/// # use keystrata_core::store_options::{Tls, Verification};
/// let tls = Tls::new().ca("ca.pem").identity("client.pem", "client.key"); // for `Store::tls`
/// assert_eq!(tls.verification, Verification::Full);
/// ```
#[derive(Clone, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub struct Tls {
    /// A file or folder of root certificates, used in place of the system's.
    pub ca: Option<PathBuf>,
    /// The client's certificate chain and private key, for mutual TLS.
    pub identity: Option<(PathBuf, PathBuf)>,
    /// The name to expect in the server's certificate, if not the endpoint's host.
    pub server_name: Option<String>,
    /// Whether the server's certificate is checked.
    pub verification: Verification,
}

impl Tls {
    /// TLS with the system's root certificates.
    pub fn new() -> Self {
        Self::default()
    }

    /// Trusts the roots in this file or folder, and no others.
    #[must_use]
    pub fn ca(self, path: impl Into<PathBuf>) -> Self {
        Self { ca: Some(path.into()), ..self }
    }

    /// Presents this certificate to the server.
    #[must_use]
    pub fn identity(self, certificate: impl Into<PathBuf>, key: impl Into<PathBuf>) -> Self {
        Self { identity: Some((certificate.into(), key.into())), ..self }
    }

    /// Expects this name in the server's certificate.
    #[must_use]
    pub fn server_name(self, name: impl Into<String>) -> Self {
        Self { server_name: Some(name.into()), ..self }
    }

    /// Accepts any certificate.
    #[must_use]
    pub fn dangerously_skip_verification(self) -> Self {
        Self { verification: Verification::DangerouslyDisabled, ..self }
    }
}

/// Everything but the endpoint that a provider is made from. What is set here beats the
/// vendor's variables in [`environment`](Self::environment).
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct StoreOptions {
    /// The client's credentials.
    pub auth: Option<Auth>,
    /// TLS settings.
    pub tls: Option<Tls>,
    /// Settings of one kind of store, such as NATS's `bucket` or Consul's `datacenter`.
    pub parameters: BTreeMap<String, String>,
    /// Where the vendor's own variables are read.
    pub environment: Environment,
}

impl StoreOptions {
    /// Refuses a parameter that is not among `known`, so that a typo is not ignored.
    pub fn check_parameters(&self, known: &[&str]) -> Result<()> {
        let Some(unknown) = self.parameters.keys().find(|name| !known.contains(&name.as_str())) else { return Ok(()) };
        let remedy =
            if known.is_empty() { "remove it".to_owned() } else { format!("it takes `{}`", known.join("`, `")) };
        Err(Error::new(ErrorKind::Usage, format!("this store has no setting `{unknown}`")).with_remedy(remedy))
    }
}
