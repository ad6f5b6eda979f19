//! Where the server is and how to log in, from options and `BAO_*` or `VAULT_*` variables.

use std::path::{Path, PathBuf};

use keystrata_core::store_options::{Auth, Credential, Environment, StoreOptions, Tls};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::endpoint::{Endpoint, Schemes, complete_tls, refuse_variable, tls_from_variables, unsupported_auth};

const PARAMETERS: [&str; 6] = ["namespace", "role_id", "secret_id_file", "kubernetes_role", "jwt_file", "auth_mount"];
const SERVICE_ACCOUNT_TOKEN: &str = "/var/run/secrets/kubernetes.io/serviceaccount/token";

#[derive(Debug)]
pub(crate) struct Settings {
    pub(crate) endpoint: Endpoint,
    pub(crate) namespace: Option<String>,
    pub(crate) login: Login,
}

#[derive(Clone, Debug)]
pub(crate) enum Login {
    /// No token is sent, for an agent that adds the token itself.
    Nobody,
    Token(Credential),
    /// A file with a token that is renewed by whoever writes the file.
    TokenFile(PathBuf),
    /// Where the vendor's command keeps its token, if it has one.
    UsualFile(PathBuf),
    Role(Role),
}

#[derive(Clone, Debug)]
pub(crate) struct Role {
    pub(crate) method: Method,
    pub(crate) mount: String,
    pub(crate) name: Credential,
    pub(crate) role_secret: Option<RoleSecret>,
}

#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Method {
    AppRole,
    Kubernetes,
}

/// A secret ID, or a service account's token.
#[derive(Clone, Debug)]
pub(crate) enum RoleSecret {
    Given(Credential),
    File(PathBuf),
}

/// The name of the variable in force for this setting.
fn variable(environment: &Environment, setting: &str) -> String {
    let bao_name = format!("BAO_{setting}");
    if matches!(environment.get(&bao_name), Ok(None)) { format!("VAULT_{setting}") } else { bao_name }
}

fn usage(message: &str, remedy: &str) -> Error {
    Error::new(ErrorKind::Usage, message).with_remedy(remedy)
}

impl Settings {
    pub(crate) fn new(endpoint: &str, options: &StoreOptions) -> Result<Self> {
        options.check_parameters(&PARAMETERS)?;
        let environment = &options.environment;
        for setting in ["HTTP_PROXY", "PROXY_ADDR", "SRV_LOOKUP", "MFA", "CACERT_BYTES"] {
            refuse_variable(environment, &variable(environment, setting), "unset it; a CA is given as a file")?;
        }
        let is_plain = endpoint.get(..7).is_some_and(|scheme| scheme.eq_ignore_ascii_case("http://"));
        let from_variables = tls_from(environment)?;
        // As with the vendor's command, a bare host means TLS, and the variables leave `http://` as it is.
        let tls = complete_tls(options, if is_plain { None } else { Some(from_variables) });
        let endpoint = Endpoint::parse(endpoint, Schemes { plain: "http", secure: "https", port: 8200 }, tls)?;
        if endpoint.base_path.ends_with("/v1") {
            return Err(usage("the endpoint ends in `/v1`", "leave that out"));
        }
        let namespace = options.parameters.get("namespace").map(String::as_str);
        let namespace =
            namespace.or(environment.get(&variable(environment, "NAMESPACE"))?).map(|name| name.trim_matches('/'));
        if namespace.is_some_and(|name| name.contains(|letter: char| !letter.is_ascii_graphic())) {
            return Err(usage("the namespace holds a space or a letter that is not ASCII", "check its spelling"));
        }
        let login = login(options, options.auth.as_ref().or(endpoint.auth.as_ref()))?;
        Ok(Self { endpoint, namespace: namespace.filter(|name| !name.is_empty()).map(str::to_owned), login })
    }
}

fn tls_from(environment: &Environment) -> Result<Tls> {
    let names = ["CACERT", "CLIENT_CERT", "CLIENT_KEY"].map(|setting| variable(environment, setting));
    let mut tls = tls_from_variables(environment, names.each_ref().map(String::as_str))?.unwrap_or_default();
    tls.ca = tls.ca.or(environment.get(&variable(environment, "CAPATH"))?.map(PathBuf::from));
    tls.server_name = environment.get(&variable(environment, "TLS_SERVER_NAME"))?.map(str::to_owned);
    let skips = environment.get_bool(&variable(environment, "SKIP_VERIFY"))? == Some(true);
    Ok(if skips { tls.dangerously_skip_verification() } else { tls })
}

fn login(options: &StoreOptions, auth: Option<&Auth>) -> Result<Login> {
    let environment = &options.environment;
    let parameter = |name: &str| options.parameters.get(name).map(String::as_str);
    let role = |method, usual_mount: &str, name: &str, role_secret| {
        let mount = parameter("auth_mount").unwrap_or(usual_mount).trim_matches('/').trim_start_matches("auth/");
        Login::Role(Role { method, mount: mount.to_owned(), name: name.into(), role_secret })
    };
    let file = |name| parameter(name).map(|path| RoleSecret::File(path.into()));
    let login = match (auth, parameter("role_id"), parameter("kubernetes_role")) {
        (Some(Auth::Token(token)), None, None) => Login::Token(token.clone()),
        (Some(Auth::TokenFile(path)), None, None) => Login::TokenFile(path.clone()),
        (Some(Auth::Password(id, secret)), None, None) => {
            role(Method::AppRole, "approle", id, Some(RoleSecret::Given(secret.clone())))
        }
        (Some(_), None, None) => {
            return Err(unsupported_auth("a token, a token file, or a role ID and secret ID as user and password"));
        }
        (None, Some(id), None) => role(Method::AppRole, "approle", id, file("secret_id_file")),
        (None, None, Some(name)) => role(
            Method::Kubernetes,
            "kubernetes",
            name,
            file("jwt_file").or(Some(RoleSecret::File(SERVICE_ACCOUNT_TOKEN.into()))),
        ),
        (None, None, None) => match (
            environment.get(&variable(environment, "TOKEN"))?,
            environment.get(&variable(environment, "TOKEN_PATH"))?,
        ) {
            (Some(token), _) => Login::Token(token.trim().into()),
            (None, Some(path)) => Login::TokenFile(path.into()),
            (None, None) => environment
                .get("HOME")?
                .map_or(Login::Nobody, |home| Login::UsualFile(Path::new(home).join(".vault-token"))),
        },
        _ => {
            return Err(usage(
                "there are two ways to log in",
                "give only one of a token, `role_id` and `kubernetes_role`",
            ));
        }
    };
    let needs = [
        ("secret_id_file", parameter("role_id").is_some()),
        ("jwt_file", parameter("kubernetes_role").is_some()),
        ("auth_mount", matches!(login, Login::Role(_))),
    ];
    match needs.into_iter().find(|(name, is_used)| parameter(name).is_some() && !is_used) {
        Some((name, _)) => Err(usage(
            &format!("`{name}` is given without its role"),
            "give `role_id` for AppRole, or `kubernetes_role`",
        )),
        None => Ok(login),
    }
}
