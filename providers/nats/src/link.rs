//! One connection that is never resumed: after any break, everything is read again on a new one.

use std::sync::Arc;
use std::sync::atomic::AtomicBool;

use async_nats::{Client, ConnectError, ConnectErrorKind, Event, Message, Request, RequestErrorKind, ServerError};
use keystrata_core::{Error, Result};
use keystrata_io::{denied, too_large, transport_error, unreachable};
use tokio::sync::{broadcast, watch};

use crate::settings::Settings;

/// Room for all that flow control lets the server send ahead, even in the smallest messages.
const UNREAD_MESSAGES: usize = 1 << 20;

pub(crate) struct Link {
    pub(crate) client: Client,
    /// The bucket has been seen to exist and to be no mirror, so a write may go straight to it.
    pub(crate) has_plain_bucket: AtomicBool,
    /// The bucket of a fleet's records has been seen to exist and to be no mirror.
    pub(crate) has_records_bucket: AtomicBool,
    broken: watch::Receiver<Option<Error>>,
    /// A refused subject is reported on the connection, while the request itself just hangs.
    violations: broadcast::Sender<Arc<str>>,
}

/// A refusal that no request waits for, and after which messages would just stop coming.
fn lasting_denial(violation: &str) -> Option<Error> {
    let words = violation.to_lowercase();
    let remedy = if words.contains("subscription to") {
        "allow it, or give the parameter `inbox_prefix`"
    } else if words.contains("\"$js.fc.") {
        "allow publishing to `$JS.FC.>`, which is how a large listing is paced"
    } else {
        return None;
    };
    Some(denied(violation).with_remedy(remedy))
}

fn failure_to_connect(error: ConnectError) -> Error {
    match error.kind() {
        ConnectErrorKind::Authentication | ConnectErrorKind::AuthorizationViolation => denied(error.to_string()),
        _ if error.to_string().contains("expected INFO") => transport_error(error)
            .with_remedy("check the endpoint; a server with `handshake_first` needs the parameter `tls_first=true`"),
        _ if error.to_string().contains("InvalidContentType") => {
            transport_error(error).with_remedy("give `tls_first` only for a server that has `handshake_first`")
        }
        _ => transport_error(error),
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
            .subscription_capacity(UNREAD_MESSAGES)
            .request_timeout(None);
        let options = options.event_callback(move |event| {
            let failure = match event {
                Event::ServerError(ServerError::Other(text))
                    if text.to_lowercase().contains("permissions violation") =>
                {
                    // Nobody listens when no request is waiting, and then there is nobody to tell.
                    announce.send(text.as_str().into()).ok();
                    lasting_denial(&text)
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
                if first.is_some() {
                    return false;
                }
                *first = failure;
                first.is_some()
            });
            std::future::ready(())
        });
        let client = options.connect(settings.endpoint.to_string()).await.map_err(failure_to_connect)?;
        Ok(Self { client, has_plain_bucket: false.into(), has_records_bucket: false.into(), broken, violations })
    }

    pub(crate) fn is_connected(&self) -> bool {
        self.broken.borrow().is_none()
    }

    /// Resolves when the connection breaks.
    pub(crate) async fn failure(&self) -> Error {
        let mut broken = self.broken.clone();
        let failure = broken.wait_for(Option::is_some).await.ok().and_then(|failure| failure.clone());
        failure.unwrap_or_else(|| unreachable("the connection to NATS was closed"))
    }

    /// Gives up `work` if the connection breaks, or a publication to one of `subjects` is refused.
    /// The server names a subject as it is after mapping, which takes a domain's prefix off.
    pub(crate) async fn unless_refused<T>(
        &self,
        subjects: &[String],
        work: impl Future<Output = Result<T>>,
    ) -> Result<T> {
        let mut violations = self.violations.subscribe();
        let is_ours = |text: &str| subjects.iter().any(|subject| text.contains(&format!("{subject}\"")));
        let refused = async {
            loop {
                match violations.recv().await {
                    Ok(text) if is_ours(&text) => return denied(text.to_string()),
                    _ => {}
                }
            }
        };
        tokio::select! {
            biased;
            error = refused => Err(error),
            outcome = work => outcome,
            error = self.failure() => Err(error),
        }
    }

    /// Returns the reply, or `None` if nothing listens on `subject`.
    pub(crate) async fn request(&self, subject: String, request: Request) -> Result<Option<Message>> {
        match self.client.send_request(subject, request).await {
            Ok(message) => Ok(Some(message)),
            Err(error) if error.kind() == RequestErrorKind::NoResponders => Ok(None),
            Err(error) if error.kind() == RequestErrorKind::MaxPayloadExceeded => Err(too_large(error.to_string())),
            Err(error) => Err(transport_error(error)),
        }
    }
}
