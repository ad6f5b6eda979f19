//! What Firestore means by its errors.

use keystrata_core::Error;
use keystrata_io::grpc::{Code, Status, status_error};
use keystrata_io::{odd_reply, too_large, unreachable};

/// A missing database has the same code as a missing document, so the message decides.
pub(crate) fn is_missing_database(status: &Status) -> bool {
    status.code() == Code::NotFound && status.message().contains("does not exist for project")
}

pub(crate) fn refusal(status: &Status) -> Error {
    let message = status.message();
    let is_about_size = ["too large", "too big", "longer than", "exceeds the", "maximum 500 writes"];
    match status.code() {
        // A value that is too large has no code of its own.
        Code::InvalidArgument if is_about_size.iter().any(|words| message.contains(words)) => too_large(message),
        Code::ResourceExhausted if !message.contains("larger than max") => {
            unreachable(message).with_remedy("wait, or raise the project's quota")
        }
        _ if is_missing_database(status) => {
            odd_reply(message).with_remedy("create the database, or check the project and the parameter `database`")
        }
        _ => status_error(status),
    }
}

/// Whether a commit that had preconditions failed for one of them.
pub(crate) fn is_conflict(status: &Status) -> bool {
    match status.code() {
        Code::AlreadyExists | Code::Aborted => true,
        Code::NotFound => !is_missing_database(status),
        // This code is also given for a database in Datastore mode, or one that is being deleted.
        Code::FailedPrecondition => status.message().contains("version"),
        _ => false,
    }
}

/// The emulator has no quota, and has every database that is asked for.
#[cfg(test)]
mod tests {
    use keystrata_core::ErrorKind;

    use super::*;

    #[test]
    fn a_spent_quota_is_an_outage() {
        for message in ["Quota exceeded.", "This database has exceeded their maximum bandwidth for writes"] {
            assert_eq!(refusal(&Status::resource_exhausted(message)).kind(), ErrorKind::Unreachable);
        }
    }

    #[test]
    fn an_oversized_message_is_over_a_limit() {
        let oversized = Status::resource_exhausted("Received message larger than max (12000000 vs. 11534336)");
        assert_eq!(refusal(&oversized).kind(), ErrorKind::Limit);
    }

    #[test]
    fn a_fault_of_the_database_is_no_conflict() {
        let missing = Status::not_found("The database other does not exist for project shop");
        let datastore = Status::failed_precondition("The Cloud Firestore API is not available in Datastore Mode");
        for status in [missing, datastore] {
            assert!(!is_conflict(&status) && refusal(&status).message().contains(status.message()));
        }
    }

    #[test]
    fn a_missing_document_is_a_conflict() {
        assert!(is_conflict(&Status::not_found("No document to update")));
    }
}
