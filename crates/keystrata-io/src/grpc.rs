//! gRPC channels over our own TLS settings.

use std::io;
use std::sync::Arc;
use std::time::Duration;

use hyper_util::rt::TokioIo;
use keystrata_core::{Error, ErrorKind, Result};
use rustls::pki_types::ServerName;
use tokio::io::{AsyncRead, AsyncWrite};
use tokio::net::TcpStream;
use tokio::sync::mpsc;
use tokio_rustls::TlsConnector;
pub use tonic::transport::Channel;
pub use tonic::{Code, Status};

use crate::endpoint::Endpoint;
use crate::first_reply::FirstReply;
use crate::{denied, odd_reply, too_large, transport_error};

/// etcd drops clients that ping more often than every 5 s, or with no stream open.
const PING_INTERVAL: Duration = Duration::from_secs(20);

trait Link: AsyncRead + AsyncWrite + Send + Unpin {}

impl<T: AsyncRead + AsyncWrite + Send + Unpin> Link for T {}

/// Connects to `endpoint`.
pub async fn connect(endpoint: &Endpoint) -> Result<Channel> {
    let invalid =
        |error: &dyn std::error::Error| Error::from_cause(ErrorKind::Usage, error).with_remedy("check the endpoint");
    let host = endpoint.host.trim_matches(['[', ']']).to_owned();
    let mut secure = None;
    let (report, mut first_reply) = mpsc::channel(1);
    if let Some(tls) = &endpoint.tls {
        let mut config = crate::tls::load(Some(tls)).await?;
        config.alpn_protocols = vec![b"h2".to_vec()];
        let name = ServerName::try_from(tls.server_name.clone().unwrap_or_else(|| host.clone()))
            .map_err(|error| invalid(&error))?;
        secure = Some(TlsSetup { connector: TlsConnector::from(Arc::new(config)), name, report });
    }
    let port = endpoint.port;
    let connector = tower::service_fn(move |_| open(host.clone(), port, secure.clone()));
    // Tonic is told `http` because TLS is already done by the time it gets the link.
    let channel = tonic::transport::Endpoint::from_shared(format!("http://{}:{port}", endpoint.host))
        .map_err(|error| invalid(&error))?
        .origin(endpoint.to_string().parse().map_err(|error| invalid(&error))?)
        .http2_keep_alive_interval(PING_INTERVAL)
        .keep_alive_while_idle(false)
        .connect_with_connector(connector)
        .await
        .map_err(transport_error)?;
    if endpoint.tls.is_some()
        && let Some(Some(refusal)) = first_reply.recv().await
    {
        return Err(transport_error(refusal));
    }
    Ok(channel)
}

/// What it takes to put TLS on a connection.
#[derive(Clone)]
struct TlsSetup {
    connector: TlsConnector,
    name: ServerName<'static>,
    report: mpsc::Sender<Option<rustls::Error>>,
}

async fn open(host: String, port: u16, secure: Option<TlsSetup>) -> io::Result<TokioIo<Box<dyn Link>>> {
    let tcp = TcpStream::connect((host, port)).await?;
    tcp.set_nodelay(true)?;
    Ok(TokioIo::new(match secure {
        Some(TlsSetup { connector, name, report }) => {
            Box::new(FirstReply::new(connector.connect(name, tcp).await?, report))
        }
        None => Box::new(tcp),
    }))
}

/// What gRPC itself means by a status.
pub fn status_error(status: &Status) -> Error {
    let message = status.message();
    match (status.code(), std::error::Error::source(status)) {
        // Such a status was made here, from a broken link, and holds nothing that the server sent.
        (_, Some(cause)) => {
            transport_error(status.clone()).with_message(Error::from_cause(ErrorKind::Unreachable, cause).message())
        }
        (Code::Unauthenticated | Code::PermissionDenied, _) => denied(message),
        (
            Code::Unavailable
            | Code::DeadlineExceeded
            | Code::Cancelled
            | Code::Aborted
            | Code::Unknown
            | Code::Internal,
            _,
        ) => crate::unreachable(message),
        (Code::ResourceExhausted, _) => too_large(message),
        (code, _) => odd_reply(format!("{message} ({code:?})")),
    }
}
