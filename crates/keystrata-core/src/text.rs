//! Turns the bytes that editors save into text, and text back into such bytes.
//!
//! This is the only place that chooses a charset or drops a byte-order mark.

use std::borrow::Cow;
use std::str::Utf8Error;

use crate::{Error, ErrorKind, Position, Result};

/// The character that some editors put at the start of a file.
pub const BYTE_ORDER_MARK: char = '\u{feff}';

/// Returns `bytes` without the UTF-8 byte-order marks that they start with.
pub fn without_mark(mut bytes: &[u8]) -> &[u8] {
    while let Some(rest) = bytes.strip_prefix("\u{feff}".as_bytes()) {
        bytes = rest;
    }
    bytes
}

/// Reads `bytes` as UTF-8, without the byte-order marks that they start with.
///
/// # Errors
/// The bytes are not UTF-8. The error's offsets count from after the marks.
pub fn utf8(bytes: &[u8]) -> Result<&str, Utf8Error> {
    std::str::from_utf8(without_mark(bytes))
}

/// The charsets that a format allows besides Unicode. A code page is never guessed.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Legacy {
    /// The format allows only Unicode.
    Refused,
    /// Text that is not Unicode is Latin-1, as in Java's properties.
    Latin1,
    /// The text may name its charset in an XML declaration.
    #[cfg(feature = "_xml-charsets")]
    XmlDeclaration,
}

/// The way in which a file's characters are stored as bytes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Charset {
    /// UTF-8.
    Utf8,
    /// UTF-16, little-endian.
    Utf16Le,
    /// UTF-16, big-endian.
    Utf16Be,
    /// UTF-32, little-endian.
    Utf32Le,
    /// UTF-32, big-endian.
    Utf32Be,
    /// ISO 8859-1.
    Latin1,
    /// The legacy charset that an XML declaration names.
    #[cfg(feature = "_xml-charsets")]
    Declared(&'static encoding_rs::Encoding),
}

impl Charset {
    /// Whether an XML declaration named this charset.
    pub fn is_declared(self) -> bool {
        match self {
            #[cfg(feature = "_xml-charsets")]
            Self::Declared(_) => true,
            _ => false,
        }
    }

    /// Returns the bytes of `text`. The caller escapes what a legacy charset lacks; any such character
    /// that is left becomes `?` in Latin-1, and a character reference in a declared charset.
    pub fn encode(self, text: String) -> Vec<u8> {
        match self {
            Self::Utf8 => text.into_bytes(),
            Self::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Self::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Self::Utf32Le => text.chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect(),
            Self::Utf32Be => text.chars().flat_map(|letter| u32::from(letter).to_be_bytes()).collect(),
            Self::Latin1 => text.chars().map(|letter| u8::try_from(letter).unwrap_or(b'?')).collect(),
            #[cfg(feature = "_xml-charsets")]
            Self::Declared(encoding) => encoding.encode(&text).0.into_owned(),
        }
    }
}

/// How a text file was saved, so that a change to it can be saved in the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding {
    charset: Charset,
    has_mark: bool,
    line_end: &'static str,
}

impl Encoding {
    /// Returns the file's line end: CRLF or CR if it has any, and otherwise LF.
    pub fn line_end(&self) -> &'static str {
        self.line_end
    }

    /// Returns the bytes of `text`, whose lines end in `\n`, in this encoding.
    pub fn encode(&self, text: &str) -> Vec<u8> {
        let mut saved = text.replace('\n', self.line_end);
        if self.has_mark {
            saved.insert(0, BYTE_ORDER_MARK);
        }
        self.charset.encode(saved)
    }
}

/// Decodes UTF-8, UTF-16 or UTF-32, drops byte-order marks, and turns every line end into `\n`.
///
/// # Errors
/// The bytes are none of those, or they hold a zero character.
pub fn decode(bytes: &[u8]) -> Result<(Cow<'_, str>, Encoding)> {
    decode_allowing(bytes, Legacy::Refused)
}

/// Decodes as [`decode`] does, for a format that also allows a `legacy` charset.
///
/// # Errors
/// The bytes are in no charset that is allowed, or they hold a zero character.
pub fn decode_allowing(bytes: &[u8], legacy: Legacy) -> Result<(Cow<'_, str>, Encoding)> {
    let (text, charset) = decode_as_saved(bytes, legacy)?;
    normalize(text, charset)
}

/// Chooses the charset of `bytes` and decodes them, leaving every mark and line end as it is.
///
/// # Errors
/// The bytes are in no charset that is allowed.
pub fn decode_as_saved(bytes: &[u8], legacy: Legacy) -> Result<(Cow<'_, str>, Charset)> {
    #[cfg(feature = "_xml-charsets")]
    if legacy == Legacy::XmlDeclaration
        && let Some(declared) = declared_charset(bytes)
        && let Some(text) = declared.decode_without_bom_handling_and_without_replacement(bytes)
    {
        return Ok((text, Charset::Declared(declared)));
    }
    let unicode = decode_unicode(bytes);
    if unicode.is_err() && legacy == Legacy::Latin1 && may_be_latin1(bytes) {
        return Ok((bytes.iter().copied().map(char::from).collect(), Charset::Latin1));
    }
    unicode
}

/// Drops the byte-order marks of text that [`decode_as_saved`] gave, and turns every line end into `\n`.
///
/// # Errors
/// The text holds a zero character.
pub fn normalize(mut text: Cow<'_, str>, charset: Charset) -> Result<(Cow<'_, str>, Encoding)> {
    let has_mark = text.starts_with(BYTE_ORDER_MARK);
    // Joining files leaves each one's mark at the start of a line.
    if !text.is_ascii() && text.contains("\n\u{feff}") {
        text = text.replace("\n\u{feff}", "\n").into();
    }
    if has_mark {
        text = match text {
            Cow::Borrowed(text) => text.trim_start_matches(BYTE_ORDER_MARK).into(),
            Cow::Owned(text) => text.trim_start_matches(BYTE_ORDER_MARK).to_owned().into(),
        };
    }
    if let Some(offset) = text.find('\0') {
        let error = not_text("it holds a zero byte, so it is binary or damaged");
        return Err(error.at_position(Position::of_offset(&text, offset)));
    }
    let line_end = match text.find('\r') {
        None => return Ok((text, Encoding { charset, has_mark, line_end: "\n" })),
        Some(offset) if text[offset..].starts_with("\r\n") => "\r\n",
        Some(_) => "\r",
    };
    Ok((text.replace("\r\n", "\n").replace('\r', "\n").into(), Encoding { charset, has_mark, line_end }))
}

fn decode_unicode(bytes: &[u8]) -> Result<(Cow<'_, str>, Charset)> {
    // Without a mark, the zero bytes around a first ASCII character give the charset away.
    Ok(match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => (utf32(bytes, u32::from_le_bytes)?, Charset::Utf32Le),
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => (utf32(bytes, u32::from_be_bytes)?, Charset::Utf32Be),
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => (utf16(bytes, u16::from_le_bytes)?, Charset::Utf16Le),
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => (utf16(bytes, u16::from_be_bytes)?, Charset::Utf16Be),
        _ => (std::str::from_utf8(bytes).map_err(|error| not_utf8(bytes, error))?.into(), Charset::Utf8),
    })
}

fn utf16(bytes: &[u8], unit: fn([u8; 2]) -> u16) -> Result<Cow<'static, str>> {
    let (pairs, []) = bytes.as_chunks() else { return Err(damaged("UTF-16")) };
    char::decode_utf16(pairs.iter().copied().map(unit)).collect::<Result<_, _>>().map_err(|_| damaged("UTF-16"))
}

fn utf32(bytes: &[u8], unit: fn([u8; 4]) -> u32) -> Result<Cow<'static, str>> {
    let (quads, []) = bytes.as_chunks() else { return Err(damaged("UTF-32")) };
    quads.iter().copied().map(unit).map(char::from_u32).collect::<Option<_>>().ok_or_else(|| damaged("UTF-32"))
}

/// Latin-1's control codes are a sign of another code page, and a valid sequence is one of damaged UTF-8.
fn may_be_latin1(bytes: &[u8]) -> bool {
    let has_utf8 = bytes.utf8_chunks().any(|chunk| !chunk.valid().is_ascii());
    let has_controls = bytes.iter().any(|byte| matches!(byte, 0 | 0x80..=0x9f));
    !has_utf8 && !has_controls
}

/// Returns the charset that an XML declaration names, unless that is a form of Unicode.
#[cfg(feature = "_xml-charsets")]
fn declared_charset(bytes: &[u8]) -> Option<&'static encoding_rs::Encoding> {
    let head = String::from_utf8_lossy(&bytes[..bytes.len().min(200)]);
    let declaration = head.strip_prefix("<?xml")?.split("?>").next()?;
    let label = declaration.split_once("encoding")?.1.split(['"', '\'']).nth(1)?;
    encoding_rs::Encoding::for_label(label.as_bytes()).filter(|named| named.output_encoding() != encoding_rs::UTF_8)
}

fn not_utf8(bytes: &[u8], error: Utf8Error) -> Error {
    let valid = String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
    not_text("it is not UTF-8 or UTF-16; it may be in a legacy code page")
        .at_position(Position::of_offset(&valid, valid.len()))
}

fn damaged(charset: &str) -> Error {
    not_text(&format!("it starts as {charset} but is cut off or damaged"))
}

fn not_text(why: &str) -> Error {
    Error::new(ErrorKind::Parse, why).with_reason("it is not UTF-8 or UTF-16 text").with_remedy("save it as UTF-8")
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn only_leading_marks_are_dropped_from_bytes() {
        assert_eq!(without_mark("\u{feff}\u{feff}a\u{feff}".as_bytes()), "a\u{feff}".as_bytes());
        assert_eq!(without_mark(b"\xef\xbb"), b"\xef\xbb");
    }

    #[test]
    fn utf8_keeps_line_ends() {
        assert_eq!(utf8("\u{feff}é\r\n".as_bytes()), Ok("é\r\n"));
    }

    #[test]
    fn utf8_takes_no_other_charset() {
        assert!(utf8(b"\xff\xfea\0").is_err());
    }
}
