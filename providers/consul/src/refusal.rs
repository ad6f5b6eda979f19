//! What Consul means by a reply that is not the one asked for.

use keystrata_core::Error;
use keystrata_io::http::Reply;
use keystrata_io::{denied, odd_reply};

/// Consul passes on what its servers say as text, under a status that says little.
pub(crate) fn refusal(reply: &Reply) -> Error {
    let by_status = reply.failure();
    let words = reply.words();
    if !(reply.status.is_client_error() || reply.status.is_server_error()) {
        by_status
    } else if words.contains("ACL not found") || words.contains("Permission denied") {
        denied(by_status.message())
    } else if words.contains("No path to datacenter") {
        odd_reply(by_status.message())
    } else {
        by_status
    }
}
