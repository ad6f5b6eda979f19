//! Requests with a token.

use keystrata_core::Result;
use keystrata_io::http::{StatusCode, encode_path};
use keystrata_io::{bad_key, denied};

use crate::api::{Api, Request, Response};
use crate::login::{Identity, Recovery};
use crate::mount::{Mount, Mounts, stored_key};

pub(crate) struct Session<'a> {
    pub(crate) api: Api<'a>,
    pub(crate) identity: &'a Identity,
    pub(crate) mounts: &'a Mounts,
}

impl Session<'_> {
    pub(crate) async fn send(&self, request: &Request) -> Result<Response> {
        let response = self.ask(request).await?;
        if response.status() == StatusCode::FORBIDDEN { Err(request.not_allowed()) } else { Ok(response) }
    }

    /// A request that is refused has done nothing, so it can be sent again with a new token.
    pub(crate) async fn ask(&self, request: &Request) -> Result<Response> {
        let token = self.identity.token(self.api).await?;
        let response = self.api.send(request, token.as_ref()).await?;
        if response.status() != StatusCode::FORBIDDEN
            || self.identity.recover(self.api, token.as_ref()).await? == Recovery::TokenIsGood
        {
            return Ok(response);
        }
        self.api.send(request, self.identity.token(self.api).await?.as_ref()).await
    }

    pub(crate) async fn mount(&self, key: &str) -> Result<Mount> {
        if stored_key(key).is_empty() {
            return Err(bad_key(key, "start it with a mount, such as `secret/`"));
        } else if let Some(mount) = self.mounts.known(key) {
            return Ok(mount);
        }
        let response =
            self.ask(&Request::get(format!("sys/internal/ui/mounts/{}", encode_path(stored_key(key))?))).await?;
        if response.status() == StatusCode::FORBIDDEN {
            let error = denied("there is no such mount, or the token has no right within it").at_key(key);
            return Err(error
                .with_remedy("check the first part of the key against `bao secrets list`, and the token's policies"));
        }
        self.mounts.learn(key, &response.accepted()?["data"])
    }
}
