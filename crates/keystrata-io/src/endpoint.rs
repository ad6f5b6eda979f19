//! Network endpoints, with credentials taken out of them.

use std::fmt;

use keystrata_core::store_options::{Auth, Environment, StoreOptions, Tls};
use keystrata_core::{Error, ErrorKind, Result};
use percent_encoding::percent_decode_str;
use url::Url;

/// How one kind of store spells its endpoints.
#[derive(Clone, Copy, Debug)]
pub struct Schemes {
    /// The scheme without TLS.
    pub plain: &'static str,
    /// The scheme with TLS.
    pub secure: &'static str,
    /// The port of an endpoint that gives none.
    pub port: u16,
}

/// Where to connect, and how. It displays without credentials.
#[derive(Clone, Debug)]
pub struct Endpoint {
    scheme: &'static str,
    /// The host name or address; an IPv6 address is in brackets.
    pub host: String,
    /// The port.
    pub port: u16,
    /// A path in front of the API, as behind a proxy, without a final `/`.
    pub base_path: String,
    /// The TLS settings, if the link is to use TLS.
    pub tls: Option<Tls>,
    /// Credentials that were written into the URL.
    pub auth: Option<Auth>,
}

impl Endpoint {
    /// Parses a URL or a bare `host:port`. Any TLS settings make the link use TLS.
    pub fn parse(text: &str, schemes: Schemes, tls: Option<Tls>) -> Result<Self> {
        // The text is never quoted, since a password that breaks the syntax cannot be masked.
        let invalid = |why: &dyn fmt::Display| {
            Error::new(ErrorKind::Usage, format!("the endpoint is not valid: {why}")).with_remedy(format!(
                "write `host:{port}`, `{}://host:{port}` or `{}://host:{port}`, with any password percent-encoded",
                schemes.plain,
                schemes.secure,
                port = schemes.port
            ))
        };
        let (scheme, rest) = text.split_once("://").unwrap_or(("", text));
        let is_secure = scheme.eq_ignore_ascii_case(schemes.secure);
        if !(is_secure || scheme.is_empty() || scheme.eq_ignore_ascii_case(schemes.plain)) {
            return Err(invalid(&"this store does not use that scheme"));
        }
        // A scheme of our own keeps the parser from hiding ports 80 and 443.
        let url = Url::parse(&format!("store://{rest}")).map_err(|error| invalid(&error))?;
        if url.path().contains('@') || url.query().is_some() || url.fragment().is_some() {
            return Err(invalid(&"it has more than a host, a port and a path"));
        }
        let decode = |part| percent_decode_str(part).decode_utf8_lossy().into_owned();
        let auth = match (url.username(), url.password()) {
            ("", None) => None,
            (token, None) => Some(Auth::token(decode(token))),
            (user, Some(password)) => Some(Auth::password(decode(user), decode(password))),
        };
        let tls = if is_secure { Some(tls.unwrap_or_default()) } else { tls };
        let usual_port = match scheme {
            "http" => 80,
            "https" => 443,
            _ => schemes.port,
        };
        Ok(Self {
            scheme: if tls.is_some() { schemes.secure } else { schemes.plain },
            host: url.host_str().filter(|host| !host.is_empty()).ok_or_else(|| invalid(&"it has no host"))?.to_owned(),
            port: url.port().unwrap_or(usual_port),
            base_path: url.path().trim_end_matches('/').to_owned(),
            tls,
            auth,
        })
    }
}

impl fmt::Display for Endpoint {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "{}://{}:{}{}", self.scheme, self.host, self.port, self.base_path)
    }
}

/// TLS settings from a vendor's variables for the CA, the certificate and its key.
pub fn tls_from_variables(environment: &Environment, [ca, certificate, key]: [&str; 3]) -> Result<Option<Tls>> {
    let tls = environment.get(ca)?.map(|path| Tls::new().ca(path));
    match (environment.get(certificate)?, environment.get(key)?) {
        (Some(certificate), Some(key)) => Ok(Some(tls.unwrap_or_default().identity(certificate, key))),
        (None, None) => Ok(tls),
        _ => Err(Error::new(ErrorKind::Usage, format!("only one of {certificate} and {key} is set"))
            .with_remedy("set both, or neither")),
    }
}

/// The TLS options, with what they leave out taken from the variables. No variable turns off the
/// verification that the options ask for.
pub fn complete_tls(options: &StoreOptions, from_variables: Option<Tls>) -> Option<Tls> {
    let Some(mut tls) = options.tls.clone() else { return from_variables };
    let Tls { ca, identity, server_name, .. } = from_variables.unwrap_or_default();
    tls.ca = tls.ca.or(ca);
    tls.identity = tls.identity.or(identity);
    tls.server_name = tls.server_name.or(server_name);
    Some(tls)
}

/// A variable that chooses the store or the identity must not be passed over.
pub fn refuse_variable(environment: &Environment, name: &str, remedy: &str) -> Result<()> {
    if environment.get(name)?.is_some() {
        return Err(Error::new(ErrorKind::Usage, format!("{name} is set, and is not supported")).with_remedy(remedy));
    }
    Ok(())
}

/// The error for a kind of credential that a store does not take.
pub fn unsupported_auth(accepted: &str) -> Error {
    Error::new(ErrorKind::Usage, "this store does not take that kind of credential")
        .with_remedy(format!("give {accepted}"))
}
