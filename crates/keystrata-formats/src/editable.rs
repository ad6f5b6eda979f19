//! A document as clean text, whose changes go back into its bytes with all else as it was saved.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use keystrata_core::Result;
use keystrata_core::internal::text::{BYTE_ORDER_MARK, Charset, Legacy, decode_as_saved, normalize};

/// A document that is to be changed.
pub struct Editable {
    charset: Charset,
    /// This is the text as it was saved, with its byte-order marks and line ends.
    saved: String,
    text: String,
    line_end: &'static str,
}

impl std::fmt::Debug for Editable {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Editable")
    }
}

/// Returns the charsets that the format of this name allows besides Unicode.
fn legacy_charsets(format: &str) -> Legacy {
    match format {
        #[cfg(feature = "properties")]
        "properties" => crate::properties::LEGACY_CHARSETS,
        #[cfg(feature = "xml")]
        "xml" => crate::xml::LEGACY_CHARSETS,
        _ => Legacy::Refused,
    }
}

/// Counts the bytes of the letters with which `old` and `new` both start.
fn common_length(old: impl Iterator<Item = char>, new: impl Iterator<Item = char>) -> usize {
    old.zip(new).take_while(|(old, new)| old == new).map(|(letter, _)| letter.len_utf8()).sum()
}

/// Returns the first line of `text` and its line end, if it has one.
fn first_line(text: &str) -> Option<(&str, &str)> {
    let (line, rest) = text.split_at(text.find(['\r', '\n'])?);
    Some((line, &rest[..if rest.starts_with("\r\n") { 2 } else { 1 }]))
}

impl Editable {
    /// Decodes `bytes`, which parse as the format of this name.
    ///
    /// # Errors
    /// The bytes are not text in a charset that the format allows.
    pub fn new(format: &str, bytes: &[u8]) -> Result<Self> {
        let (saved, charset) = decode_as_saved(bytes, legacy_charsets(format))?;
        let (text, encoding) = normalize(saved.clone(), charset)?;
        Ok(Self { charset, saved: saved.into_owned(), text: text.into_owned(), line_end: encoding.line_end() })
    }

    /// Returns the text without byte-order marks, and with `\n` for every line end.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// Returns the bytes to save once the document's text has become `edited`.
    pub fn with_text(&self, edited: &str) -> Vec<u8> {
        let start = common_length(self.text.chars(), edited.chars());
        let kept = common_length(self.text[start..].chars().rev(), edited[start..].chars().rev());
        let old = self.as_saved(start)..self.as_saved(self.text.len() - kept);
        let mut new = self.with_line_ends(&edited[start..edited.len() - kept], &old);
        if self.charset.is_declared() {
            new = self.with_character_references(&new);
        }
        self.charset.encode([&self.saved[..old.start], &new, &self.saved[old.end..]].concat())
    }

    /// Escapes each letter that the document does not hold yet. `US-ASCII` and `ISO-8859-1` are read as
    /// Windows-1252, which has more letters than they do.
    fn with_character_references(&self, new: &str) -> String {
        let mut escaped = String::new();
        for letter in new.chars() {
            if letter.is_ascii() || self.text.contains(letter) {
                escaped.push(letter);
            } else {
                escaped += &format!("&#{};", u32::from(letter));
            }
        }
        escaped
    }

    /// Gives the lines of `new` their line ends. A line that was in the `old` part too keeps its own,
    /// and the others end as the first line there does.
    fn with_line_ends(&self, new: &str, old: &Range<usize>) -> String {
        let usual = first_line(&self.saved[old.start..]).map_or(self.line_end, |(_, end)| end);
        let mut ends = HashMap::<&str, VecDeque<&str>>::new();
        let mut rest = &self.saved[old.clone()];
        while let Some((line, end)) = first_line(rest) {
            ends.entry(line).or_default().push_back(end);
            rest = &rest[line.len() + end.len()..];
        }
        let ended = |piece: &str| match piece.strip_suffix('\n') {
            Some(line) => line.to_owned() + ends.get_mut(line).and_then(VecDeque::pop_front).unwrap_or(usual),
            None => piece.to_owned(),
        };
        new.split_inclusive('\n').map(ended).collect()
    }

    /// Finds where an offset in the clean text lies in the saved one.
    fn as_saved(&self, offset: usize) -> usize {
        let mut rest = self.saved.trim_start_matches(BYTE_ORDER_MARK);
        for letter in self.text[..offset].chars() {
            if letter != BYTE_ORDER_MARK {
                rest = rest.trim_start_matches(BYTE_ORDER_MARK);
            }
            let length = if rest.starts_with("\r\n") { 2 } else { rest.chars().next().map_or(0, char::len_utf8) };
            rest = &rest[length..];
        }
        self.saved.len() - rest.len()
    }
}
