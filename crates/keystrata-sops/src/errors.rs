//! These errors describe a document that is not as sops left it.

use keystrata_core::{Error, ErrorKind, Position};

pub(crate) fn altered(how: &str) -> Error {
    Error::new(ErrorKind::Tampered, format!("the sops document was altered or is damaged: {how}"))
        .with_remedy("restore it from its history, and change it only with `sops edit` or `sops set`")
}

/// sops never writes a document that does not parse.
pub(crate) fn unparsed(error: Error) -> Error {
    match (error.kind(), error.position()) {
        (ErrorKind::Parse, Some(position)) => altered("it does not parse").at_position(position),
        (ErrorKind::Parse, None) => altered("it does not parse"),
        _ => error,
    }
}

pub(crate) fn start_of(line: usize) -> Position {
    Position { line, column: 1 }
}
