//! I/O that Keystrata's own crates share. It is released with them and is not a stable API.

pub mod connection;
#[cfg(feature = "tls")]
pub mod endpoint;
pub mod files;
#[cfg(feature = "grpc")]
mod first_reply;
#[cfg(feature = "grpc")]
pub mod grpc;
#[cfg(feature = "http")]
pub mod http;
pub mod retry;
#[cfg(feature = "tls")]
pub mod tls;
#[cfg(feature = "tls")]
mod verifier;
pub mod watch;

use std::any::Any;
use std::pin::Pin;
use std::sync::{Mutex, MutexGuard, PoisonError};

use keystrata_core::{Error, ErrorKind, Result};

type Untyped = Box<dyn Any + Send>;

/// Locks a mutex whose data stays whole even if a holder panics.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs blocking work off the async runtime's threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    match blocking_untyped(Box::new(|| Box::new(work()))).await.map(|outcome| outcome.downcast()) {
        Some(Ok(outcome)) => *outcome,
        _ => Err(Error::new(ErrorKind::Io, "a background task panicked or was cancelled")),
    }
}

/// Tokio's machinery is compiled anew for each type of task, so all blocking work has one type.
fn blocking_untyped(
    work: Box<dyn FnOnce() -> Untyped + Send>,
) -> Pin<Box<dyn Future<Output = Option<Untyped>> + Send>> {
    // A join error quotes the panic's message, which could hold a secret.
    Box::pin(async { tokio::task::spawn_blocking(work).await.ok() })
}

/// The store could not be reached.
pub fn unreachable(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Unreachable, message).with_remedy("check the endpoint, and that the store is running")
}

/// The store refused the request.
pub fn denied(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Denied, message).with_remedy("check the credentials and what they are allowed to do")
}

/// The store's reply makes no sense.
pub fn odd_reply(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Store, message).with_remedy("check that the endpoint is this kind of store, and see its log")
}

/// The store will not take a value this large.
pub fn too_large(message: impl Into<String>) -> Error {
    Error::new(ErrorKind::Limit, message).with_remedy("store less, or raise the store's own limit")
}

/// The store cannot have such a key.
pub fn bad_key(key: &str, rule: &str) -> Error {
    Error::new(ErrorKind::Usage, "this store cannot have such a key").at_key(key.escape_debug()).with_remedy(rule)
}

/// A key that the store holds, and that is not text.
pub fn key_not_text(lossy_key: &str) -> Error {
    Error::new(ErrorKind::Store, "a stored key is not UTF-8")
        .at_key(lossy_key.escape_debug())
        .with_remedy("rename or delete it")
}

/// A failed connection. A refused certificate, on either side, is a denial and not an outage.
pub fn transport_error(cause: impl std::error::Error + Send + Sync + 'static) -> Error {
    let message = Error::from_cause(ErrorKind::Unreachable, &cause).message().to_owned();
    let error = match certificate_refusal(&cause) {
        Some(Refused::Server) => denied(message).with_remedy(
            "check the CA file and the server's name; its certificate must be current and list that name in a \
             subjectAltName, or else be issued again (`openssl req -addext subjectAltName=DNS:HOST`)",
        ),
        Some(Refused::Client) => {
            denied(message).with_remedy("give a client certificate that is current, from a CA that the server trusts")
        }
        None => unreachable(message),
    };
    error.with_cause(cause)
}

/// Whose certificate the other side of a link has refused.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Refused {
    /// We have refused the server's certificate.
    Server,
    /// The server has refused our certificate.
    Client,
}

/// Whether `error`, or anything that caused it, is the refusal of a certificate.
pub fn certificate_refusal(error: &(dyn std::error::Error + 'static)) -> Option<Refused> {
    #[cfg(feature = "tls")]
    if let Some(refused) = error.downcast_ref().and_then(tls::whose_certificate) {
        return Some(refused);
    }
    // The `source` of an I/O error passes over the error that it wraps.
    let wrapped = error.downcast_ref().and_then(std::io::Error::get_ref).map(|inner| inner as _);
    wrapped.or(error.source()).and_then(certificate_refusal)
}
