//! Looks past escaping. JSON, HTML, SQL, shells and URLs each write a sign in their own way, but all of them leave
//! ASCII's letters and digits alone.

/// The most letters that an escape has between its signs, as `\u{10ffff}` and `&#x1f600;` do.
const LONGEST_ESCAPE: usize = 8;

/// The offsets of the ASCII letters and digits in `text` that are no part of an escape.
pub(super) fn bare_letters(text: &[u8]) -> Vec<usize> {
    let mut offsets = Vec::new();
    let mut offset = 0;
    while offset < text.len() {
        if text[offset].is_ascii_alphanumeric() {
            offsets.push(offset);
        }
        offset += escape_length(&text[offset..]).unwrap_or(1);
    }
    offsets
}

/// The length of the escape that `text` starts with.
fn escape_length(text: &[u8]) -> Option<usize> {
    let with_digits = |start: usize, count: usize| {
        let digits = text.get(start..start + count)?;
        if digits.iter().all(u8::is_ascii_hexdigit) { Some(start + count) } else { None }
    };
    let closed_by = |start: usize, last: u8| {
        let length = text[start..].iter().take(LONGEST_ESCAPE).take_while(|byte| byte.is_ascii_alphanumeric()).count();
        if text.get(start + length) == Some(&last) { Some(start + length + 1) } else { None }
    };
    match text {
        [b'\\', b'u', b'{', ..] => closed_by(3, b'}'),
        [b'\\', b'u', ..] => with_digits(2, 4),
        [b'\\', b'x', ..] => with_digits(2, 2),
        [b'\\', b'n' | b'r' | b't', ..] => Some(2),
        [b'%', ..] => with_digits(1, 2),
        [b'&', b'#', ..] => closed_by(2, b';'),
        [b'&', ..] => closed_by(1, b';'),
        _ => None,
    }
}
