//! A document as clean text, whose changes go back into its bytes with all else as it was saved.

use std::collections::{HashMap, VecDeque};
use std::ops::Range;

use keystrata_core::Result;

use crate::encoding::{BYTE_ORDER_MARK, Units, decode, decode_exactly};

enum Charset {
    Unicode(Units),
    #[cfg(feature = "properties")]
    Latin1,
    #[cfg(feature = "xml")]
    Declared(&'static encoding_rs::Encoding),
}

/// A document that is to be changed.
pub struct Editable {
    charset: Charset,
    /// With its marks and line ends.
    saved: String,
    text: String,
    line_end: &'static str,
}

impl std::fmt::Debug for Editable {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Editable")
    }
}

fn open(format: &str, bytes: &[u8]) -> Result<(String, Charset)> {
    #[cfg(feature = "xml")]
    if let Some((text, encoding)) = crate::xml::in_declared_encoding(bytes).filter(|_| format == "xml") {
        return Ok((text.into_owned(), Charset::Declared(encoding)));
    }
    match (decode_exactly(bytes), format) {
        #[cfg(feature = "properties")]
        (Err(_), "properties") => Ok((bytes.iter().copied().map(char::from).collect(), Charset::Latin1)),
        (decoded, _) => decoded.map(|(text, units)| (text.into_owned(), Charset::Unicode(units))),
    }
}

/// The first line that has an end, and that end.
fn first_line(text: &str) -> Option<(&str, &str)> {
    let (line, rest) = text.split_at(text.find(['\r', '\n'])?);
    Some((line, &rest[..if rest.starts_with("\r\n") { 2 } else { 1 }]))
}

impl Editable {
    /// Decodes `bytes`, which parse as the format of this name.
    ///
    /// # Errors
    /// They are not text.
    pub fn new(format: &str, bytes: &[u8]) -> Result<Self> {
        let (saved, charset) = open(format, bytes)?;
        let (text, encoding) = decode(saved.as_bytes())?;
        Ok(Self { charset, text: text.into_owned(), line_end: encoding.line_end, saved })
    }

    /// Without a byte-order mark, and with `\n` for every line end.
    pub fn text(&self) -> &str {
        &self.text
    }

    /// The document's bytes once its text is `edited`.
    pub fn with_text(&self, edited: &str) -> Vec<u8> {
        let alike = |(old, new): (char, char)| (old == new).then_some(old.len_utf8());
        let start: usize = self.text.chars().zip(edited.chars()).map_while(alike).sum();
        let kept: usize = self.text[start..].chars().rev().zip(edited[start..].chars().rev()).map_while(alike).sum();
        let old = self.as_saved(start)..self.as_saved(self.text.len() - kept);
        let new = self.with_line_ends(&edited[start..edited.len() - kept], &old);
        // `US-ASCII` and `ISO-8859-1` are read as Windows-1252, which has more letters than they do.
        #[cfg(feature = "xml")]
        let new = match self.charset {
            Charset::Declared(_) => {
                let is_safe = |letter: char| letter.is_ascii() || self.text.contains(letter);
                new.chars()
                    .map(|letter| if is_safe(letter) { letter.into() } else { format!("&#{};", u32::from(letter)) })
                    .collect()
            }
            _ => new,
        };
        let text = [&self.saved[..old.start], &new, &self.saved[old.end..]].concat();
        match self.charset {
            Charset::Unicode(units) => units.encode(text),
            // What is new is written in ASCII, with escapes.
            #[cfg(feature = "properties")]
            Charset::Latin1 => text.chars().map(|letter| u8::try_from(letter).unwrap_or(b'?')).collect(),
            #[cfg(feature = "xml")]
            Charset::Declared(encoding) => encoding.encode(&text).0.into_owned(),
        }
    }

    /// A line that was in the `old` part too keeps its own end. The others end as the first there does.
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

    /// Where an offset in the clean text lies in the saved one.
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
