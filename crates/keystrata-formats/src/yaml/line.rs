//! The pieces of one line, for the quick reader. Each gives `None` for what is not plainly such a piece.

/// The parser looks no further than 1,024 characters for the `:` of a key.
const LONGEST_KEY: usize = 1000;

pub(super) fn is_nothing(text: &str) -> bool {
    text.is_empty() || text.starts_with('#')
}

pub(super) fn after_dash(text: &str) -> Option<&str> {
    text.strip_prefix('-').filter(|after| after.is_empty() || after.starts_with(' ')).map(str::trim_ascii_start)
}

/// The key, and what follows its `:`.
pub(super) fn split_key(text: &str) -> Option<(&str, &str)> {
    let (key, after) = if text.starts_with(['"', '\'']) {
        quoted(text)?
    } else {
        let is_marker = text.starts_with("---") || text.starts_with("...");
        unquoted(text).filter(|(key, _)| !is_marker && !key.ends_with(' '))?
    };
    let after = after.strip_prefix(':').filter(|after| after.is_empty() || after.starts_with(' '))?;
    (key.len() <= LONGEST_KEY).then(|| (key, after.trim_ascii_start()))
}

/// Text in quotes that has no escape, and what follows it.
pub(super) fn quoted(text: &str) -> Option<(&str, &str)> {
    let quote = text.chars().next()?;
    text[1..].split_once(quote).filter(|(inner, _)| quote == '\'' || !inner.contains('\\'))
}

/// Text without quotes, and the `:` or comment that ends it.
pub(super) fn unquoted(text: &str) -> Option<(&str, &str)> {
    let bytes = text.as_bytes();
    match bytes {
        [] | [b'-'] | [b'-', b' ', ..] => return None,
        [b'?' | b':' | b',' | b'[' | b']' | b'{' | b'}' | b'#' | b'&' | b'*', ..] => return None,
        [b'!' | b'|' | b'>' | b'%' | b'@' | b'`', ..] => return None,
        _ => {}
    }
    let is_end = |&at: &usize| match bytes[at] {
        b':' => matches!(bytes.get(at + 1), None | Some(b' ')),
        b'#' => bytes[at - 1] == b' ',
        _ => false,
    };
    Some(text.split_at((1..bytes.len()).find(is_end).unwrap_or(bytes.len())))
}

/// Text without quotes within brackets, and the punctuation that ends it.
pub(super) fn unquoted_in_flow(text: &str) -> Option<(&str, &str)> {
    let (text, after) = text.split_at(text.find([',', ']', '[', '{', '}', ':', '#'])?);
    let text = text.trim_ascii_end();
    unquoted(text).filter(|_| !text.ends_with('-')).map(|_| (text, after))
}

/// A key within braces, and what follows its `:`.
pub(super) fn split_key_in_flow(text: &str) -> Option<(&str, &str)> {
    let (key, after) = if text.starts_with(['"', '\'']) { quoted(text)? } else { unquoted_in_flow(text)? };
    let after = after.strip_prefix(": ").filter(|_| key != "<<" && text.len() - after.len() <= LONGEST_KEY)?;
    Some((key, after.trim_ascii_start()))
}

/// The name that follows `&` or `*`, and the rest.
pub(super) fn split_name(text: &str) -> Option<(&str, &str)> {
    let length = text.bytes().take_while(|byte| byte.is_ascii_alphanumeric() || matches!(byte, b'_' | b'-')).count();
    (length > 0).then(|| text.split_at(length))
}

/// The anchor with which a value starts, if it has one, and the value.
pub(super) fn split_anchor(text: &str) -> Option<(Option<&str>, &str)> {
    let Some(marked) = text.strip_prefix('&') else { return Some((None, text)) };
    let (name, after) = split_name(marked).filter(|(_, after)| after.is_empty() || after.starts_with(' '))?;
    Some((Some(name), after.trim_ascii_start())).filter(|(_, value)| !value.starts_with('*'))
}

/// The next item after one that `text` follows, or else the `closing` bracket.
pub(super) fn next_in_flow(text: &str, closing: char) -> Option<&str> {
    let text = text.trim_ascii_start();
    if text.starts_with(closing) { Some(text) } else { text.strip_prefix(',').map(str::trim_ascii_start) }
}
