//! From the bytes that editors save to clean text, and back.

use std::borrow::Cow;

use keystrata_core::{Error, ErrorKind, Position, Result};

pub(crate) const BYTE_ORDER_MARK: char = '\u{feff}';

#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub(crate) enum Units {
    Utf8,
    Utf16Le,
    Utf16Be,
    Utf32Le,
    Utf32Be,
}

/// How a text file was saved, so that a change to it can be saved the same way.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Encoding {
    units: Units,
    marked: bool,
    pub(crate) line_end: &'static str,
}

/// Decodes UTF-8, UTF-16 or UTF-32, drops a byte-order mark, and turns every line end into `\n`.
///
/// # Errors
/// The bytes are none of those. A legacy code page is never guessed.
pub fn decode(bytes: &[u8]) -> Result<(Cow<'_, str>, Encoding)> {
    let (text, units) = decode_exactly(bytes)?;
    clean(text, units)
}

/// With every mark and line end as it is.
pub(crate) fn decode_exactly(bytes: &[u8]) -> Result<(Cow<'_, str>, Units)> {
    // Without a mark, the zero bytes around a first ASCII character give the encoding away.
    let units = match bytes {
        [0xff, 0xfe, 0, 0, ..] | [1..=0x7f, 0, 0, 0, ..] => Units::Utf32Le,
        [0, 0, 0xfe, 0xff, ..] | [0, 0, 0, 1..=0x7f, ..] => Units::Utf32Be,
        [0xff, 0xfe, ..] | [1..=0x7f, 0, ..] => Units::Utf16Le,
        [0xfe, 0xff, ..] | [0, 1..=0x7f, ..] => Units::Utf16Be,
        _ => Units::Utf8,
    };
    let text = match units {
        Units::Utf8 => Cow::Borrowed(utf8(bytes)?),
        Units::Utf16Le => wide(bytes, |pairs| {
            char::decode_utf16(pairs.iter().map(|pair| u16::from_le_bytes(*pair))).map(Result::ok).collect()
        })?,
        Units::Utf16Be => wide(bytes, |pairs| {
            char::decode_utf16(pairs.iter().map(|pair| u16::from_be_bytes(*pair))).map(Result::ok).collect()
        })?,
        Units::Utf32Le => {
            wide(bytes, |quads| quads.iter().map(|quad| char::from_u32(u32::from_le_bytes(*quad))).collect())?
        }
        Units::Utf32Be => {
            wide(bytes, |quads| quads.iter().map(|quad| char::from_u32(u32::from_be_bytes(*quad))).collect())?
        }
    };
    Ok((text, units))
}

fn clean(text: Cow<'_, str>, units: Units) -> Result<(Cow<'_, str>, Encoding)> {
    let marked = text.starts_with(BYTE_ORDER_MARK);
    // Joining files leaves each one's mark at the start of a line.
    let is_joined = !text.is_ascii() && text.contains("\n\u{feff}");
    let text = if is_joined { text.replace("\n\u{feff}", "\n").into() } else { text };
    let text = match text {
        Cow::Borrowed(text) => Cow::Borrowed(text.trim_start_matches(BYTE_ORDER_MARK)),
        Cow::Owned(text) => Cow::Owned(text.trim_start_matches(BYTE_ORDER_MARK).to_owned()),
    };
    if let Some(offset) = text.find('\0') {
        return Err(not_text("it holds a zero byte, so it is binary or damaged")
            .at_position(Position::of_offset(&text, offset)));
    }
    let line_end = match text.find('\r') {
        None => return Ok((text, Encoding { units, marked, line_end: "\n" })),
        Some(offset) if text[offset..].starts_with("\r\n") => "\r\n",
        Some(_) => "\r",
    };
    Ok((text.replace("\r\n", "\n").replace('\r', "\n").into(), Encoding { units, marked, line_end }))
}

fn utf8(bytes: &[u8]) -> Result<&str> {
    std::str::from_utf8(bytes).map_err(|error| {
        let valid = String::from_utf8_lossy(&bytes[..error.valid_up_to()]);
        not_text("it is not UTF-8 or UTF-16; it may be in a legacy code page")
            .at_position(Position::of_offset(&valid, valid.len()))
    })
}

fn wide<const WIDTH: usize>(
    bytes: &[u8],
    read: impl Fn(&[[u8; WIDTH]]) -> Option<String>,
) -> Result<Cow<'static, str>> {
    let (units, rest) = bytes.as_chunks();
    let text = read(units).filter(|_| rest.is_empty());
    text.map(Cow::Owned).ok_or_else(|| not_text(&format!("it starts as UTF-{} but is cut off or damaged", WIDTH * 8)))
}

fn not_text(why: &str) -> Error {
    Error::new(ErrorKind::Parse, why).with_reason("it is not UTF-8 or UTF-16 text").with_remedy("save it as UTF-8")
}

impl Encoding {
    /// The bytes of `text`, whose lines end in `\n`, in this encoding.
    pub fn encode(&self, text: &str) -> Vec<u8> {
        let mark = self.marked.then_some(BYTE_ORDER_MARK);
        let text: String = mark.into_iter().chain(text.replace('\n', self.line_end).chars()).collect();
        self.units.encode(text)
    }
}

impl Units {
    pub(crate) fn encode(self, text: String) -> Vec<u8> {
        match self {
            Units::Utf8 => text.into_bytes(),
            Units::Utf16Le => text.encode_utf16().flat_map(u16::to_le_bytes).collect(),
            Units::Utf16Be => text.encode_utf16().flat_map(u16::to_be_bytes).collect(),
            Units::Utf32Le => text.chars().flat_map(|letter| u32::from(letter).to_le_bytes()).collect(),
            Units::Utf32Be => text.chars().flat_map(|letter| u32::from(letter).to_be_bytes()).collect(),
        }
    }
}
