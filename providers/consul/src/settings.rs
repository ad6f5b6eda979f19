//! Where the agent is and how to authenticate, from options and `CONSUL_*` variables.

use std::path::PathBuf;

use keystrata_core::Result;
use keystrata_core::store_options::{Auth, Credential, Environment, StoreOptions, Tls};
use keystrata_io::denied;
use keystrata_io::endpoint::{Endpoint, Schemes, complete_tls, tls_from_variables, unsupported_auth};
use keystrata_io::files::read_credential;
use keystrata_io::http::header::HeaderValue;
use keystrata_io::http::{self, Client, Method, RequestBuilder, encode};

/// The parameter, the variable and the query name of each way to scope a request.
const SCOPES: [(&str, &str, &str); 3] = [
    ("datacenter", "CONSUL_DATACENTER", "dc"),
    ("namespace", "CONSUL_NAMESPACE", "ns"),
    ("partition", "CONSUL_PARTITION", "partition"),
];

#[derive(Debug)]
pub(crate) struct Settings {
    endpoint: Endpoint,
    socket: Option<PathBuf>,
    /// The sources of the token. The first that is not empty is used.
    tokens: Vec<Auth>,
    basic: Option<(String, Credential)>,
    /// Query pairs such as `dc=east`.
    scope: Vec<String>,
}

impl Settings {
    pub(crate) fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        options.check_parameters(&SCOPES.map(|(parameter, ..)| parameter))?;
        let environment = &options.environment;
        let socket = if cfg!(unix) { endpoint.strip_prefix("unix://").map(PathBuf::from) } else { None };
        let tls = tls_for(endpoint, options)?;
        let endpoint = Endpoint::parse(
            if socket.is_some() { "localhost" } else { endpoint },
            Schemes { plain: "http", secure: "https", port: 8500 },
            tls,
        )?;

        let token_file = environment.get("CONSUL_HTTP_TOKEN_FILE")?.map(|path| Auth::TokenFile(path.into()));
        let mut tokens =
            Vec::from_iter(token_file.into_iter().chain(environment.get("CONSUL_HTTP_TOKEN")?.map(Auth::token)));
        let basic = environment.get("CONSUL_HTTP_AUTH")?.map(|both| both.split_once(':').unwrap_or((both, "")));
        let mut basic = basic.map(|(user, password)| (user.to_owned(), password.into()));
        for auth in endpoint.auth.iter().chain(&options.auth).cloned() {
            match auth {
                Auth::Password(user, password) => basic = Some((user, password)),
                Auth::Token(_) | Auth::TokenFile(_) => tokens = vec![auth],
                _ => return Err(unsupported_auth("a token, a token file, or a user and password")),
            }
        }

        let mut scope = Vec::new();
        for (parameter, variable, name) in SCOPES {
            let value = options.parameters.get(parameter).map(String::as_str).or(environment.get(variable)?);
            scope.extend(value.map(|value| format!("{name}={}", encode(value))));
        }
        Ok(Self { endpoint, socket, tokens, basic, scope })
    }

    pub(crate) fn is_relative(&self) -> bool {
        self.socket.as_ref().is_some_and(|socket| socket.is_relative())
    }

    pub(crate) fn describe(&self) -> String {
        let place = self
            .socket
            .as_ref()
            .map_or_else(|| self.endpoint.to_string(), |socket| format!("unix://{}", socket.display()));
        if self.scope.is_empty() {
            format!("consul {place}")
        } else {
            format!("consul {place}?{}", self.scope.join("&"))
        }
    }

    pub(crate) async fn client(&self) -> Result<Client> {
        http::client(self.endpoint.tls.as_ref(), |builder| match &self.socket {
            #[cfg(unix)]
            Some(socket) => builder.unix_socket(socket.clone()),
            _ => builder,
        })
        .await
    }

    pub(crate) async fn request(
        &self,
        client: &Client,
        method: Method,
        path: &str,
        pairs: &[String],
    ) -> Result<RequestBuilder> {
        let query = [pairs, &self.scope].concat().join("&");
        let mut request = client.request(method, format!("{}/v1/{path}?{query}", self.endpoint));
        if let Some((user, password)) = &self.basic {
            request = request.basic_auth(user, Some(password.expose()));
        }
        let Some(token) = self.token().await? else { return Ok(request) };
        let mut header = HeaderValue::from_str(token.expose()).map_err(|_| {
            denied("the token has several lines, or characters that a header cannot")
                .with_remedy("check the token or its file")
        })?;
        header.set_sensitive(true);
        Ok(request.header("X-Consul-Token", header))
    }

    async fn token(&self) -> Result<Option<Credential>> {
        for source in &self.tokens {
            let token = match source {
                // The file is read each time, so that a token which an agent renews keeps working.
                Auth::TokenFile(path) => read_credential(path).await?,
                Auth::Token(token) => token.clone(),
                _ => continue,
            };
            if !token.expose().is_empty() {
                return Ok(Some(token));
            }
        }
        Ok(None)
    }
}

/// As with Consul's own command, the variables do not turn an `http://` address into TLS, unless
/// `CONSUL_HTTP_SSL` says so.
fn tls_for(endpoint: &str, options: &StoreOptions) -> Result<Option<Tls>> {
    let tls = complete_tls(options, tls_from(&options.environment)?).unwrap_or_default();
    let is_wanted = match endpoint.split_once("://") {
        Some((scheme, _)) => scheme.eq_ignore_ascii_case("https"),
        None => tls.ca.is_some() || tls.identity.is_some(),
    };
    let is_demanded = options.environment.get_bool("CONSUL_HTTP_SSL")? == Some(true) || options.tls.is_some();
    if is_wanted || is_demanded { Ok(Some(tls)) } else { Ok(None) }
}

fn tls_from(environment: &Environment) -> Result<Option<Tls>> {
    let mut tls = tls_from_variables(environment, ["CONSUL_CACERT", "CONSUL_CLIENT_CERT", "CONSUL_CLIENT_KEY"])?;
    if let Some(folder) = environment.get("CONSUL_CAPATH")? {
        tls.get_or_insert_default().ca.get_or_insert(folder.into());
    }
    if let Some(name) = environment.get("CONSUL_TLS_SERVER_NAME")? {
        tls = Some(tls.unwrap_or_default().server_name(name));
    }
    if environment.get_bool("CONSUL_HTTP_SSL_VERIFY")? == Some(false) {
        tls = Some(tls.unwrap_or_default().dangerously_skip_verification());
    }
    Ok(tls)
}
