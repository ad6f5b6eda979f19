//! Taking values out of a message that a type has worded itself.

use crate::Value;
use crate::value::convert::as_embedded;

const STAND_IN: &str = "<value>";

/// Replaces each text within `value` that `message` quotes, since text that is not marked secret may
/// still hold a password.
pub(super) fn unquote(message: &mut String, value: &Value) {
    value.children().for_each(|child| unquote(message, child));
    let Some(text) = value.as_str().map(str::trim) else { return };
    // A type may quote only the part of an address that it did not like.
    let login = text.rsplit_once('@').map(|(start, _)| start.split_once("://").map_or(start, |(_, login)| login));
    let password = login.and_then(|login| Some(login.split_once(':')?.1));
    // A type that reads the text as a list may quote one item of it.
    let items = text.split([',', '\n']).map(str::trim);
    for part in [text].into_iter().chain(password).chain(items) {
        let escaped = format!("{part:?}");
        for form in [&escaped[1..escaped.len() - 1], part] {
            replace_whole_words(message, form);
        }
    }
    if let Some(parsed) = as_embedded(value) {
        unquote(message, &parsed);
    }
}

fn replace_whole_words(message: &mut String, text: &str) {
    if !text.contains(char::is_alphanumeric) {
        return;
    }
    let is_whole = |start: &usize| {
        !message[..*start].ends_with(char::is_alphanumeric)
            && !message[start + text.len()..].starts_with(char::is_alphanumeric)
    };
    // `a` and `or` are words of the message too, unless it puts them in quotes or after a colon.
    let is_quoted = |start: &usize| {
        let before = &message[..*start];
        let is_last = start + text.len() == message.len();
        text.len() > 3 || before.ends_with(['"', '\'', '`', ':']) || (before.ends_with(": ") && is_last)
    };
    let starts: Vec<usize> =
        message.match_indices(text).map(|(start, _)| start).filter(is_whole).filter(is_quoted).collect();
    for start in starts.into_iter().rev() {
        message.replace_range(start..start + text.len(), STAND_IN);
    }
}
