//! Characters that come with text pasted from a page or a chat, and look like a format's own.

use keystrata_core::{Error, ErrorKind, Position};

use crate::decode;

pub(crate) const NO_BREAK_SPACES: [char; 3] = ['\u{a0}', '\u{2007}', '\u{202f}'];

pub(crate) fn no_break_space(position: Position) -> Error {
    let error = crate::support::syntax("here is a no-break space, which looks like a space but is not one");
    error.at_position(position).with_remedy("type an ordinary space in its place")
}

/// Names the look-alike that a parser stopped at, if it did.
pub(crate) fn explain(error: Error, bytes: &[u8]) -> Error {
    let Some(position) = error.position() else { return error };
    if error.kind() != ErrorKind::Parse || error.source_name().is_some() {
        return error;
    }
    let found = decode(bytes).ok().and_then(|(text, _)| {
        text.lines().nth(position.line.checked_sub(1)?)?.chars().nth(position.column.checked_sub(1)?)
    });
    let cause = match found {
        Some(letter) if NO_BREAK_SPACES.contains(&letter) => return no_break_space(position),
        Some('\u{200b}'..='\u{200d}' | '\u{2060}') => "here is an invisible character",
        Some('\u{2018}' | '\u{2019}' | '\u{201c}' | '\u{201d}') => {
            "here is a curly quote, which is not the straight one"
        }
        _ => return error,
    };
    crate::support::syntax(cause).at_position(position).with_remedy("type this part again")
}
