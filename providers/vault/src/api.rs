//! One request, and what the server means by its reply.

use keystrata_core::store_options::Credential;
use keystrata_core::{Error, Limits, Result};
use keystrata_io::http::header::HeaderValue;
use keystrata_io::http::{self, Client, Method, Reply, StatusCode};
use keystrata_io::{denied, odd_reply, unreachable};
use serde_json::Value as Json;

use crate::settings::Settings;

#[derive(Clone, Copy)]
pub(crate) struct Api<'a> {
    pub(crate) client: &'a Client,
    pub(crate) settings: &'a Settings,
}

pub(crate) struct Request {
    method: Method,
    /// The part of the URL after `/v1/`, percent-encoded.
    path: String,
    body: Option<Json>,
    limits: Limits,
}

impl Request {
    pub(crate) fn get(path: impl Into<String>) -> Self {
        Self { method: Method::GET, path: path.into(), body: None, limits: Limits::default() }
    }

    pub(crate) fn post(path: impl Into<String>, body: Json) -> Self {
        Self { method: Method::POST, body: Some(body), ..Self::get(path) }
    }

    pub(crate) fn delete(path: String) -> Self {
        Self { method: Method::DELETE, ..Self::get(path) }
    }

    /// The error for a good token that may not make this request.
    pub(crate) fn not_allowed(&self) -> Error {
        let right = match self.method {
            Method::GET if self.path.ends_with("?list=true") => "list",
            Method::GET => "read",
            Method::DELETE => "delete",
            _ => "create` or `update",
        };
        lacking(right, self.path.split('?').next().unwrap_or_default())
    }

    pub(crate) fn within(self, limits: Limits) -> Self {
        Self { limits, ..self }
    }
}

pub(crate) struct Response {
    reply: Reply,
    /// The parsed body, or null if it is not JSON.
    pub(crate) json: Json,
}

impl From<Reply> for Response {
    fn from(reply: Reply) -> Self {
        Self { json: serde_json::from_slice(&reply.body).unwrap_or_default(), reply }
    }
}

impl Api<'_> {
    pub(crate) async fn send(&self, request: &Request, token: Option<&Credential>) -> Result<Response> {
        let url = format!("{}/v1/{}", self.settings.endpoint, request.path);
        let mut built = self.client.request(request.method.clone(), url).header("X-Vault-Request", "true");
        if let Some(namespace) = &self.settings.namespace {
            built = built.header("X-Vault-Namespace", namespace);
        }
        if let Some(token) = token {
            let odd = |_| {
                denied("the token has several lines, or characters that a header cannot")
                    .with_remedy("check the token or its file")
            };
            let mut header = HeaderValue::from_str(token.expose()).map_err(odd)?;
            header.set_sensitive(true);
            built = built.header("X-Vault-Token", header);
        }
        if let Some(body) = &request.body {
            built = built.header("Content-Type", "application/json").body(body.to_string());
        }
        http::send(built, &request.limits).await.map(Response::from)
    }

    /// Why what this server says from now on may be out of date. A standby answers from its own
    /// copy, also when the active node is dead.
    pub(crate) async fn doubt(&self) -> Result<Option<String>> {
        let request =
            self.client.get(format!("{}/v1/sys/health", self.settings.endpoint)).header("X-Vault-Request", "true");
        let health = Response::from(http::send(request, &Limits::default()).await?);
        match (health.json["sealed"].as_bool(), health.json["standby"].as_bool()) {
            (Some(true), _) => Err(sealed()),
            (Some(false), Some(false)) => Ok(None),
            (Some(false), Some(true)) => {
                Ok(Some("it is a standby, whose answers may be old; give every member as an endpoint".into()))
            }
            _ => Err(health.refusal()),
        }
    }
}

pub(crate) fn lacking(right: &str, path: &str) -> Error {
    denied(format!("permission denied: the token lacks `{right}` on `{path}`"))
        .with_remedy("add that to one of its policies")
}

fn sealed() -> Error {
    unreachable("the server is sealed").with_remedy("unseal it")
}

impl Response {
    pub(crate) fn status(&self) -> StatusCode {
        self.reply.status
    }

    /// The server tells its errors apart only in words.
    pub(crate) fn says(&self, words: &str) -> bool {
        self.json["errors"].as_array().into_iter().flatten().filter_map(Json::as_str).any(|error| error.contains(words))
    }

    /// A 404 also means no mount, no namespace, a path of the other KV version, or a proxy that is lost.
    pub(crate) fn is_absent(&self) -> bool {
        let is_deleted = self.json["data"]["metadata"]["version"].is_u64();
        self.status() == StatusCode::NOT_FOUND
            && (is_deleted || self.json["errors"].as_array().is_some_and(Vec::is_empty))
    }

    pub(crate) fn accepted(self) -> Result<Json> {
        if self.status().is_success() { Ok(self.json) } else { Err(self.refusal()) }
    }

    pub(crate) fn refusal(&self) -> Error {
        match self.status().as_u16() {
            503 if self.says("sealed") => sealed(),
            307 => unreachable("it is a standby, and its redirect is not followed")
                .with_remedy("give every member as an endpoint"),
            404 if self.says("namespace") => odd_reply("there is no such namespace")
                .with_remedy("check `namespace`, BAO_NAMESPACE and VAULT_NAMESPACE"),
            404 if self.says("no handler") => odd_reply("nothing is mounted there")
                .with_remedy("check the first part of the key against `bao secrets list`"),
            400 if self.says("pgrading") => {
                unreachable("the mount is being set up or upgraded").with_remedy("try again shortly")
            }
            _ => self.reply.failure(),
        }
    }
}
