//! Provides a valid token. Each use reads it, renews it or logs in again, as needed.

use std::time::Duration;

use keystrata_core::store_options::Credential;
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::denied;
use keystrata_io::files::read_credential;
use keystrata_io::http::{StatusCode, encode_path};
use serde_json::{Value as Json, json};
use tokio::sync::Mutex;
use tokio::time::Instant;

use crate::api::{Api, Request};
use crate::settings::{Login, Method, Role, RoleSecret};

const LOOK_UP: &str = "auth/token/lookup-self";
/// By default five failures lock an AppRole out for all its users, and are forgotten after 15 minutes.
const AFTER_REFUSED_APPROLE: Duration = Duration::from_secs(16 * 60);

#[derive(Debug)]
pub(crate) struct Identity {
    login: Login,
    state: Mutex<State>,
}

#[derive(Debug, Default)]
struct State {
    active: Option<ActiveToken>,
    refused: Option<RefusedLogin>,
}

#[derive(Debug)]
struct ActiveToken {
    token: Credential,
    /// How long the token lasted when it was new.
    lease: Duration,
    /// When to renew the token, or `None` if it needs no renewal, or can have none.
    renew_at: Option<Instant>,
}

#[derive(Debug)]
struct RefusedLogin {
    role_secret: Option<Credential>,
    until: Instant,
    error: Error,
}

fn seconds(number: &Json) -> Duration {
    Duration::from_secs(number.as_u64().unwrap_or_default().min(u32::MAX.into()))
}

fn halfway(left: Duration) -> Option<Instant> {
    if left.is_zero() { None } else { Some(Instant::now() + left / 2) }
}

impl Identity {
    pub(crate) fn new(login: Login) -> Self {
        Self { login, state: Mutex::default() }
    }

    pub(crate) async fn token(&self, api: Api<'_>) -> Result<Option<Credential>> {
        let given = match &self.login {
            Login::Nobody => return Ok(None),
            Login::TokenFile(path) => return read_credential(path).await.map(Some),
            Login::UsualFile(path) if !path.exists() => return Ok(None),
            Login::UsualFile(path) => read_credential(path).await?,
            Login::Token(token) => token.clone(),
            Login::Role(role) => return self.token_of_role(api, role).await.map(Some),
        };
        let mut state = self.state.lock().await;
        let active = match &mut state.active {
            Some(active) if active.token == given => active,
            other => other.insert(look_up(api, given).await?),
        };
        if active.renew_at.is_some_and(|at| at <= Instant::now()) && !active.renew(api).await? {
            tracing::warn!(
                "the Vault token is near the end of its life and cannot be renewed further; a role would log in again"
            );
        }
        Ok(Some(active.token.clone()))
    }

    async fn token_of_role(&self, api: Api<'_>, role: &Role) -> Result<Credential> {
        let mut state = self.state.lock().await;
        if let Some(active) = &mut state.active
            && (active.renew_at.is_none_or(|at| Instant::now() < at) || active.renew(api).await?)
        {
            return Ok(active.token.clone());
        }
        // A secret ID may be good for one use, so the old token serves while it lasts.
        match (log_in(api, role, &mut state.refused).await, &mut state.active) {
            (Ok(new), active) => Ok(active.insert(new).token.clone()),
            (Err(error), Some(old)) => {
                tracing::warn!(%error, "cannot log in to Vault again, and the token is near the end of its life");
                old.renew_at = None;
                Ok(old.token.clone())
            }
            (Err(error), None) => Err(error),
        }
    }

    /// Finds the cause of a 403, which is the same for a token that has expired as for one that lacks a right.
    /// It succeeds if another token is worth a try.
    pub(crate) async fn recover(&self, api: Api<'_>, used: Option<&Credential>) -> Result<Recovery> {
        let Some(used) = used else {
            return Err(
                denied("there is no token").with_remedy("set BAO_TOKEN or VAULT_TOKEN, or give a token file or a role")
            );
        };
        if api.send(&Request::get(LOOK_UP), Some(used)).await?.status() != StatusCode::FORBIDDEN {
            return Ok(Recovery::TokenIsGood);
        }
        if !matches!(self.login, Login::Role(_)) {
            let error = denied("the token has expired, is revoked, or is not this server's");
            return Err(error.with_remedy("get a new one; if it lacks the `default` policy, it may only lack a right"));
        }
        let mut state = self.state.lock().await;
        if state.active.as_ref().is_some_and(|active| active.token == *used) {
            state.active = None;
        }
        Ok(Recovery::LogInAgain)
    }
}

#[derive(PartialEq)]
pub(crate) enum Recovery {
    TokenIsGood,
    LogInAgain,
}

async fn look_up(api: Api<'_>, token: Credential) -> Result<ActiveToken> {
    let response = api.send(&Request::get(LOOK_UP), Some(&token)).await?;
    // A refused token may be bad, which its use will show, or only not be allowed to look.
    let found =
        if response.status() == StatusCode::FORBIDDEN { Json::Null } else { response.accepted()?["data"].take() };
    let renew_at = if found["renewable"] == true { halfway(seconds(&found["ttl"])) } else { None };
    Ok(ActiveToken { token, lease: seconds(&found["creation_ttl"]), renew_at })
}

impl ActiveToken {
    /// Renews the token, and returns whether it got at least two thirds of its first lease. Renewals end at a maximum.
    async fn renew(&mut self, api: Api<'_>) -> Result<bool> {
        let response = api.send(&Request::post("auth/token/renew-self", json!({})), Some(&self.token)).await?;
        let left = match response.accepted() {
            Ok(renewed) => seconds(&renewed["auth"]["lease_duration"]),
            Err(error) if error.kind() == ErrorKind::Unreachable => return Err(error),
            Err(_) => Duration::ZERO,
        };
        let is_good = !left.is_zero() && left * 3 >= self.lease * 2;
        self.renew_at = if is_good { halfway(left) } else { None };
        Ok(is_good)
    }
}

async fn log_in(api: Api<'_>, role: &Role, refused: &mut Option<RefusedLogin>) -> Result<ActiveToken> {
    let role_secret = match &role.role_secret {
        Some(RoleSecret::File(path)) => Some(read_credential(path).await?),
        Some(RoleSecret::Given(secret)) => Some(secret.clone()),
        None => None,
    };
    if let Some(refused) = refused
        && refused.role_secret == role_secret
        && Instant::now() < refused.until
    {
        return Err(refused.error.clone());
    }
    let name = role.name.expose();
    let secret = role_secret.as_ref().map(Credential::expose);
    let body = match role.method {
        Method::AppRole => json!({ "role_id": name, "secret_id": secret.unwrap_or_default() }),
        Method::Kubernetes => json!({ "role": name, "jwt": secret }),
    };
    let response = api.send(&Request::post(format!("auth/{}/login", encode_path(&role.mount)?), body), None).await?;
    if matches!(response.status().as_u16(), 400 | 401 | 403) {
        // The server's own words can quote the secret.
        let error = denied(format!("the login at `auth/{}` is refused", role.mount))
            .with_remedy("check the role, its `secret_id_file` or `jwt_file`, and `auth_mount`; the server's audit log has the cause");
        if role.method == Method::AppRole {
            *refused =
                Some(RefusedLogin { role_secret, until: Instant::now() + AFTER_REFUSED_APPROLE, error: error.clone() });
        }
        return Err(error);
    }
    let auth = &response.json["auth"];
    let token = auth["client_token"].as_str().ok_or_else(|| response.refusal())?;
    let lease = seconds(&auth["lease_duration"]);
    Ok(ActiveToken { token: token.into(), lease, renew_at: halfway(lease) })
}
