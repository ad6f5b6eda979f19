//! The connection, and the token that goes with each request.

use std::path::PathBuf;
use std::sync::Arc;

use gcp_auth::TokenProvider;
use keystrata_core::store_options::{Auth, Credential, StoreOptions};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::endpoint::{Endpoint, Schemes, refuse_variable, unsupported_auth};
use keystrata_io::files::read_credential;
use keystrata_io::{denied, grpc, transport_error};
use tonic::Request;
use tonic::metadata::AsciiMetadataValue;
use tonic::transport::Channel;

use crate::api::firestore_client::FirestoreClient;
use crate::credentials::{check_default_file, default_file, service_account};

const SERVICE: &str = "https://firestore.googleapis.com";
const UNIVERSE: &str = "GOOGLE_CLOUD_UNIVERSE_DOMAIN";
const SCOPE: &str = "https://www.googleapis.com/auth/datastore";
const SCHEMES: Schemes = Schemes { plain: "http", secure: "https", port: 8080 };

#[derive(Debug)]
pub(crate) struct Settings {
    endpoint: Endpoint,
    /// The credentials, or `None` to look for Google's default credentials.
    auth: Option<Auth>,
    default_file: Option<PathBuf>,
    pub(crate) is_emulator: bool,
}

impl Settings {
    pub(crate) fn new(options: &StoreOptions) -> Result<Self> {
        let parameter = |name: &str| options.parameters.get(name).map(String::as_str);
        if let Some(emulator) = parameter("emulator").or(options.environment.get("FIRESTORE_EMULATOR_HOST")?) {
            return Ok(Self {
                endpoint: Endpoint::parse(emulator, SCHEMES, None)?,
                auth: Some(Auth::token("owner")),
                default_file: None,
                is_emulator: true,
            });
        }
        if parameter("host").is_none() && options.environment.get(UNIVERSE)? != Some("googleapis.com") {
            refuse_variable(&options.environment, UNIVERSE, "give that universe's Firestore as the parameter `host`")?;
        }
        let host = parameter("host").unwrap_or(SERVICE);
        // Real credentials go without TLS only if the host says `http://` outright.
        let url = if host.contains("://") { host.to_owned() } else { format!("https://{host}") };
        let key_file =
            options.environment.get("GOOGLE_APPLICATION_CREDENTIALS")?.map(|path| Auth::CredentialsFile(path.into()));
        Ok(Self {
            endpoint: Endpoint::parse(&url, SCHEMES, options.tls.clone())?,
            auth: options.auth.clone().or(key_file),
            default_file: default_file(&options.environment)?,
            is_emulator: false,
        })
    }
}

enum Tokens {
    Fixed(Credential),
    File(PathBuf),
    Google(Arc<dyn TokenProvider>),
}

pub(crate) struct Link {
    channel: Channel,
    tokens: Tokens,
    database: String,
}

fn auth_error(error: gcp_auth::Error) -> Error {
    match error {
        gcp_auth::Error::Http(..) | gcp_auth::Error::Other(..) => transport_error(error),
        _ => Error::from_cause(ErrorKind::Denied, &error)
            .with_remedy("set GOOGLE_APPLICATION_CREDENTIALS to a service-account key, or log in with gcloud"),
    }
}

impl Link {
    pub(crate) async fn open(settings: &Settings, database: &str) -> Result<Self> {
        let tokens = match &settings.auth {
            Some(Auth::Token(token)) => Tokens::Fixed(token.clone()),
            Some(Auth::TokenFile(path)) => Tokens::File(path.clone()),
            Some(Auth::CredentialsFile(path)) => Tokens::Google(Arc::new(service_account(path).await?)),
            Some(_) => return Err(unsupported_auth("a service-account key or an access token")),
            None => {
                if let Some(file) = &settings.default_file {
                    check_default_file(file).await?;
                }
                Tokens::Google(gcp_auth::provider().await.map_err(auth_error)?)
            }
        };
        Ok(Self { channel: grpc::connect(&settings.endpoint).await?, tokens, database: database.to_owned() })
    }

    pub(crate) fn client(&self) -> FirestoreClient<Channel> {
        FirestoreClient::new(self.channel.clone())
    }

    pub(crate) async fn request<T>(&self, message: T) -> Result<Request<T>> {
        let token = match &self.tokens {
            Tokens::Fixed(token) => token.clone(),
            Tokens::File(path) => read_credential(path).await?,
            Tokens::Google(provider) => provider.token(&[SCOPE]).await.map_err(auth_error)?.as_str().into(),
        };
        let header = |text: String| {
            AsciiMetadataValue::try_from(text).map_err(|_| denied("the token holds characters that a header cannot"))
        };
        let mut authorization = header(format!("Bearer {}", token.expose()))?;
        authorization.set_sensitive(true);
        let mut request = Request::new(message);
        request.metadata_mut().insert("authorization", authorization);
        request.metadata_mut().insert("google-cloud-resource-prefix", header(self.database.clone())?);
        Ok(request)
    }
}
