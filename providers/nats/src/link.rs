//! One connection that is never resumed: after any break, everything is read again on a new one.

use std::sync::Arc;

use async_nats::{Client, ConnectErrorKind, Event, Message, Request, RequestErrorKind, ServerError};
use keystrata_core::{Error, Result};
use keystrata_io::{denied, odd_reply, too_large, transport_error, unreachable};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use tokio::sync::{broadcast, watch};

use crate::settings::Settings;

pub(crate) struct Link {
    pub(crate) client: Client,
    broken: watch::Receiver<Option<Error>>,
    /// A refused subject is reported on the connection, while the request itself just hangs.
    violations: broadcast::Sender<Arc<str>>,
}

/// A refusal from JetStream.
#[derive(Deserialize)]
pub(crate) struct Refusal {
    #[serde(default)]
    code: u16,
    #[serde(default)]
    pub(crate) err_code: u32,
    #[serde(default)]
    description: String,
}

impl From<Refusal> for Error {
    fn from(refusal: Refusal) -> Self {
        let message = format!("{} (JetStream error {})", refusal.description, refusal.err_code);
        match refusal {
            Refusal { err_code: 10054 | 10077 | 10002, .. } => too_large(message),
            Refusal { code: 503, .. } => unreachable(message),
            _ => odd_reply(message),
        }
    }
}

pub(crate) fn decode<T: DeserializeOwned>(reply: &Message) -> Result<Result<T, Refusal>> {
    #[derive(Deserialize)]
    struct Envelope {
        error: Option<Refusal>,
    }
    let garbled = |_| odd_reply("JetStream's reply is not the JSON that was expected");
    match serde_json::from_slice::<Envelope>(&reply.payload).map_err(garbled)?.error {
        Some(refusal) => Ok(Err(refusal)),
        None => serde_json::from_slice(&reply.payload).map(Ok).map_err(garbled),
    }
}

impl Link {
    pub(crate) async fn open(settings: &Settings) -> Result<Self> {
        let (report, broken) = watch::channel(None);
        let violations = broadcast::Sender::new(16);
        let announce = violations.clone();
        let options = settings
            .connect_options()
            .await?
            .name("keystrata")
            .ignore_discovered_servers()
            .max_reconnects(1)
            .request_timeout(None);
        let options = options.event_callback(move |event| {
            let failure = match event {
                Event::ServerError(ServerError::Other(text))
                    if text.to_lowercase().contains("permissions violation") =>
                {
                    // Nobody listens when no request is waiting, and then there is nobody to tell.
                    announce.send(text.into()).ok();
                    None
                }
                Event::ServerError(error) if error.to_string().to_lowercase().contains("auth") => {
                    Some(denied(error.to_string()))
                }
                Event::Disconnected | Event::Closed | Event::LameDuckMode => {
                    Some(unreachable("the connection to NATS was lost"))
                }
                _ => None,
            };
            report.send_if_modified(|first: &mut Option<Error>| {
                first.is_none() && {
                    *first = failure;
                    first.is_some()
                }
            });
            std::future::ready(())
        });
        let client = options.connect(settings.endpoint.to_string()).await.map_err(|error| match error.kind() {
            ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => denied(error.to_string()),
            _ => transport_error(error),
        })?;
        Ok(Self { client, broken, violations })
    }

    pub(crate) fn is_whole(&self) -> bool {
        self.broken.borrow().is_none()
    }

    /// Resolves when the connection breaks.
    pub(crate) async fn failure(&self) -> Error {
        let mut broken = self.broken.clone();
        let failure = broken.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone());
        failure.unwrap_or_else(|| unreachable("the connection to NATS was closed"))
    }

    /// `None` if nothing listens on `subject`.
    pub(crate) async fn request(&self, subject: String, request: Request) -> Result<Option<Message>> {
        let mut violations = self.violations.subscribe();
        let quoted = format!("{}\"", subject.to_lowercase());
        let refused = async {
            loop {
                if let Ok(text) = violations.recv().await
                    && [quoted.as_str(), "subscription to"].iter().any(|ours| text.to_lowercase().contains(ours))
                {
                    return denied(text.to_string());
                }
            }
        };
        tokio::select! {
            reply = self.client.send_request(subject, request) => match reply {
                Ok(message) => Ok(Some(message)),
                Err(error) if error.kind() == RequestErrorKind::NoResponders => Ok(None),
                Err(error) if error.kind() == RequestErrorKind::MaxPayloadExceeded => Err(too_large(error.to_string())),
                Err(error) => Err(transport_error(error)),
            },
            error = refused => Err(error),
            error = self.failure() => Err(error),
        }
    }

    /// Calls the JetStream API.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        operation: &str,
        body: serde_json::Value,
    ) -> Result<Result<T, Refusal>> {
        let payload = if body.is_null() { String::new() } else { body.to_string() };
        let reply = self.request(format!("$JS.API.{operation}"), Request::new().payload(payload.into())).await?;
        decode(&reply.ok_or_else(|| {
            unreachable("JetStream does not answer")
                .with_remedy("check that it is enabled (`nats-server -js`) and has a leader")
        })?)
    }
}
