//! Builds a tree straight from the events of `toml_parser`, at a third of the cost of a document
//! that can be edited.
//!
//! It gives `None` for every mistake, and for a table that is opened again after a table within
//! it. `toml_edit` then reads the whole text.

use std::borrow::Cow;
use std::collections::HashSet;

use keystrata_core::{Map, Value};
use toml_parser::decoder::ScalarKind;
use toml_parser::parser::{Event, EventKind, RecursionGuard, ValidateWhitespace, parse_document};
use toml_parser::{ParseError, Source};

use crate::support::Lines;

/// Well within the depth at which `toml_edit` stops.
const DEEPEST: usize = 32;

pub(super) fn document(text: &str) -> Option<Value> {
    let source = Source::new(text);
    let mut events = Vec::new();
    let mut error = None::<ParseError>;
    let mut keep = |event: Event| {
        let is_layout = matches!(event.kind(), EventKind::Whitespace | EventKind::Newline | EventKind::Comment);
        if !is_layout && !matches!(event.kind(), EventKind::KeySep | EventKind::ValueSep) {
            events.push(event);
        }
    };
    let mut checked = ValidateWhitespace::new(&mut keep, source);
    parse_document(&source.lex().into_vec(), &mut RecursionGuard::new(&mut checked, DEEPEST as u32), &mut error);
    let mut reader = Reader { source, events: &events, lines: Lines::new(text) };
    error.is_none().then(|| reader.tables())?
}

/// A header's keys, each with the length of the list of tables that it leads through, or 0.
type Route<'a> = Vec<(Cow<'a, str>, usize)>;

struct Reader<'a> {
    source: Source<'a>,
    events: &'a [Event],
    lines: Lines<'a>,
}

impl<'a> Reader<'a> {
    fn next(&mut self) -> Option<&'a Event> {
        self.events.split_off_first()
    }

    fn take(&mut self, kind: EventKind) -> Option<&'a Event> {
        self.events.first().filter(|event| event.kind() == kind).and_then(|_| self.next())
    }

    fn line(&self, event: &Event) -> usize {
        self.lines.line(event.span().start())
    }

    fn tables(&mut self) -> Option<Value> {
        let mut root = Value::from(self.entries()?).at_line(1);
        // What headers have made. Any other value is closed to them.
        let mut open: HashSet<Route<'a>> = HashSet::new();
        while let Some(header) = self.next() {
            let line = self.line(header);
            let mut route = Route::new();
            let mut parent = root.as_map_mut()?;
            let (outer, name) = self.keys()?;
            for key in outer {
                route.push((key.clone(), 0));
                if parent.get(&key).is_none() {
                    parent.insert(&key, Value::from(Map::new()).at_line(line));
                    open.insert(route.clone());
                }
                let value = parent.get_mut(&key).filter(|_| open.contains(&route))?;
                route.last_mut()?.1 = value.as_list_mut().map_or(0, |tables| tables.len());
                parent =
                    if value.as_map().is_some() { value } else { value.as_list_mut()?.last_mut()? }.as_map_mut()?;
            }
            let is_item = match (header.kind(), self.next()?.kind()) {
                (EventKind::StdTableOpen, EventKind::StdTableClose) => false,
                (EventKind::ArrayTableOpen, EventKind::ArrayTableClose) => true,
                _ => return None,
            };
            let table = Value::from(self.entries()?).at_line(line);
            route.push((name.clone(), 0));
            let is_new = open.insert(route);
            match parent.get_mut(&name) {
                Some(known) => known.as_list_mut().filter(|_| is_item && !is_new)?.push(table),
                None => {
                    drop(parent.insert(&name, if is_item { Value::from(vec![table]).at_line(line) } else { table }))
                }
            }
        }
        Some(root)
    }

    /// The keys before the last dot, and the one after it.
    fn keys(&mut self) -> Option<(Vec<Cow<'a, str>>, Cow<'a, str>)> {
        let mut outer = Vec::new();
        let mut last = None;
        let mut error = None::<ParseError>;
        while let Some(event) = self.take(EventKind::SimpleKey) {
            let mut key = Cow::Borrowed("");
            self.source.get(event)?.decode_key(&mut key, &mut error);
            outer.extend(last.replace(key));
        }
        (error.is_none() && outer.len() < DEEPEST).then_some((outer, last?))
    }

    fn entries(&mut self) -> Option<Map> {
        let mut map = Map::new();
        let mut dotted = HashSet::new();
        while let Some(first) = self.events.first().filter(|event| event.kind() == EventKind::SimpleKey) {
            let (outer, name) = self.keys()?;
            let mut parent = &mut map;
            for (depth, key) in outer.iter().enumerate() {
                if parent.get(key).is_none() {
                    parent.insert(key, Value::from(Map::new()).at_line(self.line(first)));
                    dotted.insert(outer[..=depth].to_vec());
                }
                parent = parent.get_mut(key).filter(|_| dotted.contains(&outer[..=depth]))?.as_map_mut()?;
            }
            self.take(EventKind::KeyValSep)?;
            if parent.insert(&name, self.value()?).is_some() {
                return None;
            }
        }
        Some(map)
    }

    fn value(&mut self) -> Option<Value> {
        let event = self.next()?;
        let line = self.line(event);
        let value = match event.kind() {
            EventKind::Scalar => self.scalar(event)?,
            EventKind::ArrayOpen => {
                let mut items = Vec::new();
                while self.take(EventKind::ArrayClose).is_none() {
                    items.push(self.value()?);
                }
                items.into()
            }
            EventKind::InlineTableOpen => {
                let map = self.entries()?;
                self.take(EventKind::InlineTableClose).map(|_| map.into())?
            }
            _ => return None,
        };
        Some(value.at_line(line))
    }

    fn scalar(&self, event: &Event) -> Option<Value> {
        let written = self.source.get(event)?;
        let mut text = Cow::Borrowed("");
        let mut error = None::<ParseError>;
        let value = match written.decode_scalar(&mut text, &mut error) {
            ScalarKind::String => Value::from(&*text),
            ScalarKind::Boolean(flag) => flag.into(),
            ScalarKind::DateTime => text.parse::<toml_edit::Datetime>().ok()?.to_string().into(),
            ScalarKind::Float => {
                let number =
                    text.parse::<f64>().ok().filter(|number| !number.is_infinite() || text.ends_with("inf"))?;
                Value::from(number).spelled(written.as_str())
            }
            ScalarKind::Integer(radix) => i64::from_str_radix(&text, radix.value()).ok()?.into(),
        };
        error.is_none().then_some(value)
    }
}
