//! Builds a tree from the events of `plist`.

use std::borrow::Cow;
use std::io::Cursor;

use base64::Engine;
use keystrata_core::format::ParseContext;
use keystrata_core::{Error, Map, Position, Result, Value};
use plist::stream::{Event, OwnedEvent, Reader};

use super::tokens::OpenStepTokens;
use crate::decode;
use crate::support::{Budget, duplicate, syntax};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let text: Option<Cow<'_, str>> = if bytes.starts_with(b"bplist") { None } else { Some(decode(bytes)?.0) };
    if text.as_deref().is_some_and(holds_only_comments) {
        return Ok(Map::new().into());
    }
    let events = Reader::new(Cursor::new(text.as_deref().map_or(bytes, str::as_bytes)));
    let open_step =
        text.as_deref().filter(|text| !text.trim_start().starts_with('<')).map(|text| OpenStepTokens { text, at: 0 });
    let mut reader =
        PlistReader { events, open_step, text: text.as_deref(), budget: Budget::new(context.limits()), bytes: 0 };
    let Some(first) = reader.next()? else { return Ok(Map::new().into()) };
    let root = reader.value(first, 0)?;
    if reader.next()?.is_some() {
        return Err(syntax("there is a second value after the first"));
    }
    Ok(root)
}

fn holds_only_comments(text: &str) -> bool {
    let mut rest = text.trim();
    while let Some((_, after)) = rest.strip_prefix("<!--").and_then(|comment| comment.split_once("-->")) {
        rest = after.trim_start();
    }
    rest.is_empty()
}

struct PlistReader<'a> {
    events: Reader<Cursor<&'a [u8]>>,
    /// A list in the OpenStep style has one of these tokens for each event.
    open_step: Option<OpenStepTokens<'a>>,
    text: Option<&'a str>,
    budget: Budget,
    /// The bytes of strings are counted, since a binary list can name one string many times over.
    bytes: usize,
}

impl PlistReader<'_> {
    fn next(&mut self) -> Result<Option<OwnedEvent>> {
        let event = self.events.next().transpose().map_err(|error| self.describe(&error.to_string()))?;
        let written = self.open_step.as_mut().and_then(|tokens| Some(&tokens.text[tokens.next()?]));
        Ok(match (event, written) {
            // The OpenStep style has only strings, and `007` is not `7`.
            (Some(Event::Integer(number)), Some(written)) if number.to_string() != written => {
                Some(Event::String(written.to_owned().into()))
            }
            (event, _) => event,
        })
    }

    /// Makes an error of the `message` of `plist`, which tells where it stopped only in words.
    fn describe(&self, message: &str) -> Error {
        let (what, offset) = message.rsplit_once(" (offset ").unwrap_or((message, ""));
        let error = syntax(format!("not a valid property list: {what}"));
        match self.text.zip(offset.trim_end_matches(')').parse().ok()) {
            Some((text, offset)) => error.at_position(Position::of_offset(text, offset)),
            None => error,
        }
    }

    /// Reads the next value of a collection, or gives `None` at its end.
    fn member(&mut self, depth: usize) -> Result<Option<Value>> {
        match self.next()? {
            Some(Event::EndCollection) => Ok(None),
            Some(event) => self.value(event, depth).map(Some),
            None => Err(self.describe(&format!("it is cut off (offset {})", usize::MAX))),
        }
    }

    fn value(&mut self, event: OwnedEvent, depth: usize) -> Result<Value> {
        if matches!(event, Event::StartArray(_) | Event::StartDictionary(_)) {
            self.budget.limits.check_depth(depth + 1)?;
        }
        let value: Value = match event {
            Event::StartArray(_) => {
                let mut items = Vec::new();
                while let Some(item) = self.member(depth + 1)? {
                    self.budget.spend(1)?;
                    items.push(item);
                }
                items.into()
            }
            Event::StartDictionary(_) => {
                let mut map = Map::new();
                while let Some(key) = self.member(depth + 1)? {
                    self.budget.spend(1)?;
                    let unpaired = || syntax("a dictionary needs a key and a value in turn");
                    let value = self.member(depth + 1)?.ok_or_else(unpaired)?;
                    let key = key.as_str().ok_or_else(unpaired)?;
                    if map.insert(key, value).is_some() {
                        return Err(duplicate(key));
                    }
                }
                map.into()
            }
            Event::Boolean(flag) => flag.into(),
            Event::Integer(number) => {
                number.as_unsigned().map(Value::from).or(number.as_signed().map(Value::from)).unwrap_or_default()
            }
            Event::Real(number) => number.into(),
            Event::String(text) => (&*text).into(),
            Event::Data(data) => base64::engine::general_purpose::STANDARD.encode(data).into(),
            // Formatting panics on a date that a binary list can hold and RFC 3339 cannot.
            Event::Date(date) if is_four_digit_year(date.into()) => date.to_xml_format().into(),
            _ => return Err(syntax("the property list holds something that is not a configuration value")),
        };
        self.bytes += value.as_str().map_or(0, str::len);
        self.budget.limits.check_bytes(self.bytes)?;
        Ok(value)
    }
}

fn is_four_digit_year(time: std::time::SystemTime) -> bool {
    const YEAR_0_TO_1970: u64 = 62_167_219_200;
    const YEAR_1970_TO_10000: u64 = 253_402_300_800;
    match time.duration_since(std::time::UNIX_EPOCH) {
        Ok(after) => after.as_secs() < YEAR_1970_TO_10000,
        Err(before) => before.duration().as_secs() < YEAR_0_TO_1970,
    }
}
