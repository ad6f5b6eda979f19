//! Who we are to the server, from options and `NATS_*` variables.

use std::path::PathBuf;

use async_nats::ConnectOptions;
use keystrata_core::Result;
use keystrata_core::store_options::{Auth, Credential, Environment};
use keystrata_io::denied;
use keystrata_io::endpoint::unsupported_auth;
use keystrata_io::files::read_credential;

/// A server with an auth callout may want a key and a password or token together.
#[derive(Debug, Default)]
pub(crate) struct Login {
    parts: Vec<Auth>,
    jwt: Option<Credential>,
    seed: Option<Seed>,
}

#[derive(Debug)]
enum Seed {
    Text(Credential),
    File(PathBuf),
}

impl Login {
    /// A credential that is `given` is used alone, and the variables are then ignored.
    pub(crate) fn new(given: Option<Auth>, environment: &Environment) -> Result<Self> {
        match given {
            Some(Auth::NkeyFile(path)) => return Ok(Self { seed: Some(Seed::File(path)), ..Self::default() }),
            Some(auth) => return Ok(Self { parts: vec![auth], ..Self::default() }),
            None => {}
        }
        let by_user = match (environment.get("NATS_USER")?, environment.get("NATS_PASSWORD")?) {
            (Some(user), Some(password)) => Some(Auth::password(user, password)),
            // The `nats` command takes a user without a password for a token.
            (token, _) => token.or(environment.get("NATS_TOKEN")?).map(Auth::token),
        };
        let mut parts = Vec::from_iter(by_user);
        let seed = environment.get("NATS_SEED")?;
        if let Some(path) = environment.get("NATS_CREDS")?
            && seed.is_none()
        {
            parts.push(Auth::CredentialsFile(path.into()));
            return Ok(Self { parts, ..Self::default() });
        }
        let file = environment.get("NATS_NKEY")?.map(|path| Seed::File(path.into()));
        let jwt = environment.get("NATS_JWT")?.map(Credential::from);
        Ok(Self { parts, jwt, seed: seed.map(|seed| Seed::Text(seed.into())).or(file) })
    }

    /// Files are read for each connection, so that renewed credentials are picked up.
    pub(crate) async fn connect_options(&self) -> Result<ConnectOptions> {
        let text = |credential: &Credential| credential.expose().to_owned();
        let with_creds = |options: ConnectOptions, creds: &str| {
            options.credentials(creds).map_err(|_| denied("the credentials hold no valid JWT and seed"))
        };
        let mut options = ConnectOptions::new();
        for part in &self.parts {
            options = match part {
                Auth::Password(user, password) => options.user_and_password(user.clone(), text(password)),
                Auth::Token(token) => options.token(text(token)),
                Auth::TokenFile(path) => options.token(text(&read_credential(path).await?)),
                Auth::CredentialsFile(path) => with_creds(options, &(text(&read_credential(path).await?) + "\n"))?,
                _ => return Err(unsupported_auth("a user and password, a token, an NKey or a creds file")),
            };
        }
        let block = |name, content| format!("-----BEGIN {name}-----\n{}\n------END {name}------\n\n", text(content));
        match (&self.jwt, &self.read_seed().await?) {
            (Some(jwt), Some(seed)) => {
                with_creds(options, &(block("NATS USER JWT", jwt) + &block("USER NKEY SEED", seed)))
            }
            // A bearer token is taken without a signature.
            (Some(jwt), None) => Ok(options.jwt(text(jwt), async |_| Ok(Vec::new()))),
            (None, Some(seed)) => Ok(options.nkey(text(seed))),
            (None, None) => Ok(options),
        }
    }

    async fn read_seed(&self) -> Result<Option<Credential>> {
        let path = match &self.seed {
            None => return Ok(None),
            Some(Seed::Text(seed)) => return Ok(Some(seed.clone())),
            Some(Seed::File(path)) => path,
        };
        let file = read_credential(path).await?;
        let seed = file.expose().lines().map(str::trim).find(|line| line.starts_with("SU"));
        Ok(Some(seed.ok_or_else(|| denied(format!("{} holds no user seed", path.display())))?.into()))
    }
}
