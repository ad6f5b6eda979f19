//! The errors for a document that cannot be read or written.

use keystrata_core::format::{Format, FormatWriter};
use keystrata_core::internal::MASK;
use keystrata_core::{Error, ErrorKind, Result};

pub(super) fn writer(format: &dyn Format) -> Result<&dyn FormatWriter> {
    let read_only = || {
        Error::new(ErrorKind::Unsupported, format!("the {} format cannot be written", format.name()))
            .with_remedy("choose another format")
    };
    format.writer().ok_or_else(read_only)
}

pub(crate) fn ciphertext_in_plain_source() -> Error {
    Error::new(ErrorKind::EncryptionMismatch, "the value looks encrypted")
        .with_remedy("read it as a secure source, through `Remote::keyring` or `File::keyring`")
}

/// A parser's message can quote the document, so for a secret one only the position is kept, and
/// a reason that is known to quote nothing.
pub(crate) fn withhold_detail(error: Error, format: &str) -> Error {
    if matches!(error.kind(), ErrorKind::Limit | ErrorKind::Unsupported) {
        return error;
    }
    let reason = error.reason().map(|reason| format!(": {reason}")).unwrap_or_default();
    error
        .with_message(format!("the decrypted document, {MASK}, is not valid {format}{reason}"))
        .with_remedy("correct the document, for instance with `Documents::replace`")
}
