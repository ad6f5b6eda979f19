//! What Firestore means by its errors.

use keystrata_core::Error;
use keystrata_io::grpc::{Code, Status, status_error};
use keystrata_io::too_large;

/// A value that is too large has no code of its own.
pub(crate) fn refusal(status: &Status) -> Error {
    let message = status.message();
    if status.code() == Code::InvalidArgument && (message.contains("too large") || message.contains("longer than")) {
        too_large(message)
    } else {
        status_error(status)
    }
}
