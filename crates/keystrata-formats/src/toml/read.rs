//! Builds a tree from the events of `toml_parser`.

use std::borrow::Cow;
use std::num::IntErrorKind;

use keystrata_core::format::ParseContext;
use keystrata_core::{Error, Limits, Position, Result, Value};
use toml_datetime::Datetime;
use toml_parser::decoder::ScalarKind;
use toml_parser::parser::{Event, EventKind};
use toml_parser::{Raw, Source};

use super::events::{describe, events};
use super::table::{KeyPart, Table};
use super::{MAX_NESTING, too_deep};
use crate::decode;
use crate::support::{LineIndex, syntax};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    let source = Source::new(&text);
    let limits = context.limits();
    TomlReader { source, events: &events(source, limits)?, lines: &LineIndex::new(&text), limits }.document()
}

/// The key `a.b.c` has the parents `a` and `b`, and the last part `c`.
struct DottedKey<'a> {
    parents: Vec<KeyPart<'a>>,
    last: KeyPart<'a>,
}

struct TomlReader<'a> {
    source: Source<'a>,
    /// These events have not been read yet.
    events: &'a [Event],
    lines: &'a LineIndex<'a>,
    limits: &'a Limits,
}

impl<'a> TomlReader<'a> {
    fn is_at(&self, kind: EventKind) -> bool {
        self.events.first().is_some_and(|event| event.kind() == kind)
    }

    fn next(&mut self) -> Result<&'a Event> {
        self.events
            .split_off_first()
            .ok_or_else(|| self.lines.error(self.lines.text.len(), "the document ends too soon"))
    }

    fn expect(&mut self, kind: EventKind) -> Result<&'a Event> {
        let event = self.next()?;
        if event.kind() == kind { Ok(event) } else { Err(self.unexpected(event)) }
    }

    fn locate(&self, event: &Event, error: Error) -> Error {
        error.at_position(Position::of_offset(self.lines.text, event.span().start()))
    }

    fn unexpected(&self, event: &Event) -> Error {
        self.locate(event, syntax("TOML does not allow this here"))
    }

    fn written(&self, event: &Event) -> Result<Raw<'a>> {
        self.source.get(event).ok_or_else(|| self.unexpected(event))
    }

    fn document(&mut self) -> Result<Value> {
        let mut root = Table::new(1, 1);
        self.assignments(&mut root)?;
        while !self.events.is_empty() {
            let table = self.header(&mut root)?;
            self.assignments(table)?;
        }
        Ok(root.finish())
    }

    /// Reads `[key]` or `[[key]]`, and returns the table that it starts.
    fn header<'t>(&mut self, root: &'t mut Table<'a>) -> Result<&'t mut Table<'a>> {
        let open = self.next()?;
        let key = self.key()?;
        let parent = root.follow_header(&key.parents, self.limits)?;
        match (open.kind(), self.next()?.kind()) {
            (EventKind::StdTableOpen, EventKind::StdTableClose) => parent.define_table(&key.last, self.limits),
            (EventKind::ArrayTableOpen, EventKind::ArrayTableClose) => parent.push_table(&key.last, self.limits),
            _ => Err(self.unexpected(open)),
        }
    }

    /// Reads each `key = value` up to the next header or closing brace.
    fn assignments(&mut self, table: &mut Table<'a>) -> Result<()> {
        while self.is_at(EventKind::SimpleKey) {
            let key = self.key()?;
            self.expect(EventKind::KeyValSep)?;
            let parent = table.follow_dotted(&key.parents, self.limits)?;
            let value = self.value(parent.depth() + 1)?;
            parent.insert(&key.last, value)?;
        }
        Ok(())
    }

    fn key(&mut self) -> Result<DottedKey<'a>> {
        let mut parents = Vec::new();
        let mut last = self.key_part()?;
        while self.is_at(EventKind::SimpleKey) {
            parents.push(last);
            last = self.key_part()?;
            if parents.len() >= MAX_NESTING {
                return Err(last.locate(too_deep()));
            }
        }
        Ok(DottedKey { parents, last })
    }

    fn key_part(&mut self) -> Result<KeyPart<'a>> {
        let event = self.expect(EventKind::SimpleKey)?;
        let mut name = Cow::Borrowed("");
        let mut first_error = None;
        self.written(event)?.decode_key(&mut name, &mut first_error);
        match first_error {
            Some(error) => Err(describe(self.source, &error)),
            None => Ok(KeyPart { name, offset: event.span().start(), lines: self.lines }),
        }
    }

    /// Reads a value, which is at `depth` levels of nesting if it is an array or a table.
    fn value(&mut self, depth: usize) -> Result<Value> {
        let event = self.next()?;
        let line = self.lines.line(event.span().start());
        if event.kind() == EventKind::Scalar {
            return Ok(self.scalar(event)?.at_line(line));
        }
        self.limits.check_depth(depth).map_err(|error| self.locate(event, error))?;
        match event.kind() {
            EventKind::ArrayOpen => {
                let mut items = Vec::new();
                while !self.is_at(EventKind::ArrayClose) {
                    items.push(self.value(depth + 1)?);
                }
                self.expect(EventKind::ArrayClose)?;
                Ok(Value::from(items).at_line(line))
            }
            EventKind::InlineTableOpen => {
                let mut table = Table::new(line, depth);
                self.assignments(&mut table)?;
                self.expect(EventKind::InlineTableClose)?;
                Ok(table.finish())
            }
            _ => Err(self.unexpected(event)),
        }
    }

    fn scalar(&self, event: &Event) -> Result<Value> {
        let written = self.written(event)?;
        let mut text = Cow::Borrowed("");
        let mut first_error = None;
        let kind = written.decode_scalar(&mut text, &mut first_error);
        if let Some(error) = first_error {
            return Err(describe(self.source, &error));
        }
        let value = match kind {
            ScalarKind::String => Ok(Value::from(&*text)),
            ScalarKind::Boolean(flag) => Ok(flag.into()),
            ScalarKind::DateTime => date_or_time(&text),
            ScalarKind::Float => float(&text).map(|number| Value::from(number).spelled(written.as_str())),
            ScalarKind::Integer(radix) => integer(&text, radix.value()),
        };
        value.map_err(|error| self.locate(event, error.with_remedy("correct it, or put it in quotes to make it text")))
    }
}

fn date_or_time(text: &str) -> Result<Value> {
    match text.parse::<Datetime>() {
        Ok(moment) => Ok(moment.to_string().into()),
        Err(error) => Err(syntax(error.to_string()).with_reason("a date or time is not valid")),
    }
}

fn float(digits: &str) -> Result<f64> {
    let number: f64 = digits.parse().map_err(|_| syntax("a number is not valid"))?;
    if number.is_infinite() && !digits.ends_with("inf") {
        return Err(syntax("a number is too large for a 64-bit float"));
    }
    Ok(number)
}

fn integer(digits: &str, radix: u32) -> Result<Value> {
    i64::from_str_radix(digits, radix).map(Value::from).map_err(|error| match error.kind() {
        IntErrorKind::PosOverflow | IntErrorKind::NegOverflow => {
            syntax("an integer does not fit in 64 bits with a sign")
        }
        _ => syntax("an integer is not valid"),
    })
}
