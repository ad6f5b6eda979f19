//! What etcd means by its errors. Its codes are shared by unlike failures, so its wording counts too.

use keystrata_core::Error;
use keystrata_io::grpc::{Code, Status, status_error};
use keystrata_io::{denied, odd_reply, too_large, transport_error, unreachable};

/// etcd reports several failures to authenticate as invalid arguments.
fn is_about_access(message: &str) -> bool {
    ["authentication", "auth store", "auth token", "user name is empty", "permission denied"]
        .iter()
        .any(|words| message.contains(words))
}

pub(crate) fn describe(error: etcd_client::Error) -> Error {
    match error {
        etcd_client::Error::GRpcStatus(status) => describe_status(&status),
        etcd_client::Error::TransportError(cause) => transport_error(cause),
        etcd_client::Error::IoError(cause) => transport_error(cause),
        other => transport_error(other),
    }
}

fn describe_status(status: &Status) -> Error {
    let message = status.message();
    // `grpc-proxy` passes the words on under another code.
    let says = |words| message.contains(words) && std::error::Error::source(status).is_none();
    match status.code() {
        _ if is_about_access(message) => denied(message),
        _ if says("too many requests") => unreachable(message),
        _ if says("request is too large") || says("too many operations") || says("space exceeded") => {
            too_large(message)
        }
        Code::Unknown if says("revision has been compacted") => odd_reply(message),
        _ => status_error(status),
    }
}

pub(crate) fn cancellation(reason: &str) -> Error {
    let message = format!("etcd cancelled the watch: {reason}");
    if is_about_access(reason) { denied(message) } else { unreachable(message) }
}

/// Whether a reply was dropped for being larger than the client allows.
pub(crate) fn reply_was_oversized(error: &etcd_client::Error) -> bool {
    matches!(error, etcd_client::Error::GRpcStatus(status)
        if status.code() == Code::OutOfRange && status.message().contains("message length too large"))
}

fn says(error: &etcd_client::Error, phrases: &[&str]) -> bool {
    matches!(error, etcd_client::Error::GRpcStatus(status) if phrases.iter().any(|words| status.message().contains(words)))
}

pub(crate) fn authentication_is_off(error: &etcd_client::Error) -> bool {
    says(error, &["authentication is not enabled"])
}

pub(crate) fn needs_new_login(error: &etcd_client::Error) -> bool {
    says(error, &["invalid auth token", "auth store is old", "user name is empty"])
}

pub(crate) fn lease_is_gone(error: &etcd_client::Error) -> bool {
    says(error, &["lease not found"]) || matches!(error, etcd_client::Error::LeaseKeepAliveError(_))
}
