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
#[cfg(feature = "tls")]
pub mod tls;
pub mod watch;

use std::sync::{Mutex, MutexGuard, PoisonError};

use keystrata_core::{Error, ErrorKind, Result};

/// Locks a mutex whose data stays whole even if a holder panics.
pub fn lock<T>(mutex: &Mutex<T>) -> MutexGuard<'_, T> {
    mutex.lock().unwrap_or_else(PoisonError::into_inner)
}

/// Runs blocking work off the async runtime's threads.
pub async fn blocking<T: Send + 'static>(work: impl FnOnce() -> Result<T> + Send + 'static) -> Result<T> {
    // A join error quotes the panic's message, which could hold a secret.
    tokio::task::spawn_blocking(work)
        .await
        .map_err(|_| Error::new(ErrorKind::Io, "a background task panicked or was cancelled"))?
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
    let error = if is_certificate_refusal(&cause) {
        denied(message).with_remedy("check the CA file, the client certificate and the server's name")
    } else {
        unreachable(message)
    };
    error.with_cause(cause)
}

/// Whether `error`, or anything that caused it, is one side of a link refusing the other's certificate.
pub fn is_certificate_refusal(error: &(dyn std::error::Error + 'static)) -> bool {
    #[cfg(feature = "tls")]
    if error.downcast_ref().is_some_and(tls::is_about_a_certificate) {
        return true;
    }
    // The `source` of an I/O error passes over the error that it wraps.
    let wrapped = error.downcast_ref().and_then(std::io::Error::get_ref).map(|inner| inner as _);
    wrapped.or(error.source()).is_some_and(is_certificate_refusal)
}
