//! JSON by `serde_json` and JSON5 by `json5`, through one visitor.

mod edit;

use std::borrow::Cow;
use std::fmt;

use keystrata_core::format::ParseContext;
use keystrata_core::{Error, Map, Position, Result, Value};
use serde::de::{self, DeserializeSeed, Deserializer, MapAccess, SeqAccess, Visitor};

pub(crate) use self::edit::edit;
#[cfg(feature = "json5")]
pub(crate) use self::edit::edit_json5;
use crate::decode;
use crate::support::{Budget, duplicate, integer, syntax};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    if text.trim().is_empty() {
        return Ok(Map::new().into());
    }
    let mut visitor = JsonVisitor::new(&text, context);
    let mut parser = serde_json::Deserializer::from_str(&text);
    // The visitor enforces the configured depth in place of the parser's own.
    parser.disable_recursion_limit();
    let parsed = (&mut visitor).deserialize(&mut parser).and_then(|value| parser.end().map(|()| value));
    parsed.map_err(|error| {
        let line_start: usize = text.split_inclusive('\n').take(error.line().saturating_sub(1)).map(str::len).sum();
        let offset = line_start + error.column().saturating_sub(1);
        let mut failure = visitor.refusal.take().unwrap_or_else(|| syntax(without_position(&error)));
        if text.get(offset..).is_some_and(|rest| rest.starts_with(['/', '\'']))
            || failure.message().contains("trailing comma")
        {
            failure =
                failure.with_remedy("for comments, single quotes or trailing commas, name it `.json5` or `.jsonc`");
        }
        failure.at_position(failure_position(&visitor, &text, offset))
    })
}

#[cfg(feature = "json5")]
pub(crate) fn parse_json5(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    let mut visitor = JsonVisitor::new(&text, context);
    visitor.cursor.skip_filler();
    if text.get(visitor.cursor.offset..).is_some_and(str::is_empty)
        && json5::from_str::<u8>(&format!("{text}\n0")).is_ok()
    {
        return Ok(Map::new().into());
    }
    let parsed = (&mut visitor).deserialize(&mut json5::Deserializer::from_str(&text));
    // Only `from_str` checks for text after the value.
    let checked = parsed.and_then(|value| json5::from_str::<de::IgnoredAny>(&text).map(|_| value));
    checked.map_err(|error| match (visitor.refusal.take(), error.position()) {
        (None, Some(at)) => {
            syntax(without_position(&error)).at_position(Position { line: at.line + 1, column: at.column + 1 })
        }
        (refusal, _) => refusal.unwrap_or_else(|| syntax(without_position(&error))).at_position(failure_position(
            &visitor,
            &text,
            text.len(),
        )),
    })
}

fn failure_position(visitor: &JsonVisitor<'_>, text: &str, otherwise: usize) -> Position {
    Position::of_offset(text, visitor.refused_at.unwrap_or(otherwise))
}

fn without_position(error: &impl fmt::Display) -> String {
    let message = error.to_string();
    message.rsplit_once(" at line ").map_or(message.as_str(), |(start, _)| start).to_owned()
}

/// Follows the parser token by token to learn lines, which serde does not pass on. It only ever
/// crosses text that the parser has accepted.
struct JsonCursor<'de> {
    text: &'de str,
    offset: usize,
    line: usize,
}

impl<'de> JsonCursor<'de> {
    #[inline]
    fn skip_filler(&mut self) {
        let bytes = self.text.as_bytes();
        while let Some(&byte) = bytes.get(self.offset) {
            match byte {
                b' ' | b',' | b':' | b'}' | b']' | b'\t' | 0x0b | 0x0c => {}
                b'\n' => self.line += 1,
                b'/' | 0x80..=0xff if self.skip_json5_filler() => continue,
                _ => return,
            }
            self.offset += 1;
        }
    }

    #[cold]
    fn skip_json5_filler(&mut self) -> bool {
        let rest = self.text.get(self.offset..).unwrap_or_default();
        let length = if rest.starts_with("//") {
            rest.find(['\n', '\u{2028}', '\u{2029}']).unwrap_or(rest.len())
        } else if let Some(comment) = rest.strip_prefix("/*") {
            comment.find("*/").map_or(rest.len(), |end| end + 4)
        } else {
            rest.chars()
                .next()
                .filter(|letter| letter.is_whitespace() || *letter == '\u{feff}')
                .map_or(0, char::len_utf8)
        };
        self.line += rest[..length].matches('\n').count();
        self.offset += length;
        length > 0
    }

    /// Crosses the next token, or just the bracket of a list or map, and returns it.
    #[inline]
    fn next_token(&mut self) -> &'de str {
        self.skip_filler();
        let bytes = self.text.as_bytes();
        let start = self.offset;
        let mut end = start + 1;
        match bytes.get(start) {
            None | Some(b'{' | b'[') => {}
            Some(&quote @ (b'"' | b'\'')) => {
                while let Some(&byte) = bytes.get(end) {
                    end += 1;
                    if byte == quote {
                        break;
                    } else if byte == b'\\' {
                        self.line += usize::from(bytes.get(end) == Some(&b'\n'));
                        end += 1;
                    }
                }
            }
            Some(_) => {
                while bytes.get(end).is_some_and(|byte| !matches!(byte, 0..=b' ' | b',' | b':' | b'}' | b']' | b'/')) {
                    end += 1;
                }
            }
        }
        self.offset = end;
        self.text.get(start..end).unwrap_or_default()
    }

    /// Crosses a string that is known to have no escapes, without looking inside it.
    #[inline]
    fn skip_plain_string(&mut self, content: &str) {
        self.skip_filler();
        let is_quoted = matches!(self.text.as_bytes().get(self.offset), Some(b'"' | b'\''));
        self.offset += content.len() + 2 * usize::from(is_quoted);
    }
}

struct JsonVisitor<'de> {
    cursor: JsonCursor<'de>,
    budget: Budget,
    depth: usize,
    /// The entries of every open map wait here, so that each map is allocated once, at its final size.
    entries: Vec<(Cow<'de, str>, usize, Value)>,
    /// This is our own reason for stopping, which serde's error type cannot carry.
    refusal: Option<Error>,
    refused_at: Option<usize>,
}

impl<'de> JsonVisitor<'de> {
    fn new(text: &'de str, context: &ParseContext<'_>) -> Self {
        let cursor = JsonCursor { text, offset: 0, line: 1 };
        Self {
            cursor,
            budget: Budget::new(context.limits()),
            depth: 0,
            entries: Vec::new(),
            refusal: None,
            refused_at: None,
        }
    }

    #[cold]
    fn refuse<E: de::Error>(&mut self, error: Error, offset: usize) -> E {
        self.refusal = Some(error);
        self.refused_at = Some(offset);
        E::custom("refused")
    }

    #[inline]
    fn finish<E: de::Error>(&mut self, value: Value, line: usize) -> Result<Value, E> {
        match self.budget.spend(1) {
            Ok(()) => Ok(value.at_line(line)),
            Err(error) => Err(self.refuse(error, self.cursor.offset)),
        }
    }

    #[inline]
    fn scalar<E: de::Error>(&mut self, value: Value) -> Result<Value, E> {
        self.cursor.next_token();
        self.finish(value, self.cursor.line)
    }

    fn open<E: de::Error>(&mut self) -> Result<usize, E> {
        self.cursor.next_token();
        self.depth += 1;
        self.budget.limits.check_depth(self.depth).map_err(|error| self.refuse(error, self.cursor.offset - 1))?;
        Ok(self.cursor.line)
    }

    /// Keeps the digits of a number that a float would not give back.
    fn number<E: de::Error>(&mut self, number: f64) -> Result<Value, E> {
        let written = self.cursor.next_token();
        let is_shortest = written.len() <= 15
            && written.contains('.')
            && !written.ends_with('0')
            && !written.contains(['e', 'E'])
            && number.abs() >= 1e-4;
        let value = if is_shortest { Value::from(number) } else { Value::from(number).spelled(written) };
        self.finish(value, self.cursor.line)
    }
}

impl<'de> DeserializeSeed<'de> for &mut JsonVisitor<'de> {
    type Value = Value;

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Value, D::Error> {
        parser.deserialize_any(self)
    }
}

impl<'de> Visitor<'de> for &mut JsonVisitor<'de> {
    type Value = Value;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a value")
    }

    fn visit_unit<E: de::Error>(self) -> Result<Value, E> {
        self.scalar(Value::null())
    }

    fn visit_bool<E: de::Error>(self, flag: bool) -> Result<Value, E> {
        self.scalar(flag.into())
    }

    fn visit_i64<E: de::Error>(self, number: i64) -> Result<Value, E> {
        self.scalar(number.into())
    }

    fn visit_u64<E: de::Error>(self, number: u64) -> Result<Value, E> {
        self.scalar(number.into())
    }

    fn visit_i128<E: de::Error>(self, number: i128) -> Result<Value, E> {
        match integer(number) {
            Some(value) => self.scalar(value),
            None => self.number(number as f64),
        }
    }

    fn visit_u128<E: de::Error>(self, number: u128) -> Result<Value, E> {
        self.number(number as f64)
    }

    fn visit_f64<E: de::Error>(self, number: f64) -> Result<Value, E> {
        self.number(number)
    }

    fn visit_str<E: de::Error>(self, text: &str) -> Result<Value, E> {
        self.scalar(text.into())
    }

    fn visit_borrowed_str<E: de::Error>(self, text: &'de str) -> Result<Value, E> {
        self.cursor.skip_plain_string(text);
        self.finish(text.into(), self.cursor.line)
    }

    fn visit_seq<A: SeqAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let line = self.open()?;
        let mut items = Vec::new();
        while let Some(item) = access.next_element_seed(&mut *self)? {
            items.push(item);
        }
        self.depth -= 1;
        self.finish(items.into(), line)
    }

    fn visit_map<A: MapAccess<'de>>(self, mut access: A) -> Result<Value, A::Error> {
        let line = self.open()?;
        let first = self.entries.len();
        while let Some((key, offset)) = access.next_key_seed(KeyVisitor(&mut self.cursor))? {
            let value = access.next_value_seed(&mut *self)?;
            self.entries.push((key, offset, value));
        }
        let mut map = Map::with_capacity(self.entries.len() - first);
        let mut repeated = None;
        for (key, offset, value) in self.entries.drain(first..) {
            if map.insert(&key, value).is_some() {
                repeated = Some((key, offset));
                break;
            }
        }
        if let Some((key, offset)) = repeated {
            return Err(self.refuse(duplicate(&key), offset));
        }
        self.depth -= 1;
        self.finish(map.into(), line)
    }
}

/// Reads a key and its offset.
struct KeyVisitor<'a, 'de>(&'a mut JsonCursor<'de>);

impl<'de> DeserializeSeed<'de> for KeyVisitor<'_, 'de> {
    type Value = (Cow<'de, str>, usize);

    #[inline]
    fn deserialize<D: Deserializer<'de>>(self, parser: D) -> Result<Self::Value, D::Error> {
        self.0.skip_filler();
        parser.deserialize_str(self)
    }
}

impl<'de> Visitor<'de> for KeyVisitor<'_, 'de> {
    type Value = (Cow<'de, str>, usize);

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("a key")
    }

    fn visit_str<E: de::Error>(self, key: &str) -> Result<Self::Value, E> {
        let offset = self.0.offset;
        self.0.next_token();
        Ok((key.to_owned().into(), offset))
    }

    #[inline]
    fn visit_borrowed_str<E: de::Error>(self, key: &'de str) -> Result<Self::Value, E> {
        let offset = self.0.offset;
        self.0.skip_plain_string(key);
        Ok((key.into(), offset))
    }
}
