//! Builds a tree from the events of `granit-parser`.

use std::collections::HashMap;

use granit_parser::{Event, Marker, Parser, ScalarStyle, ScanError, Span, StrInput, Tag};
use keystrata_core::format::ParseContext;
use keystrata_core::{Error, Limits, Map, Position, Result, Value, View};

use crate::decode;
use crate::support::{Budget, duplicate, integer, syntax};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    let limits = context.limits();
    let mut reader = Reader {
        events: Events::new(&text, limits),
        budget: Budget::new(limits),
        anchors: HashMap::new(),
        copied_bytes: 0,
    };
    let mut document: Option<Value> = None;
    loop {
        match reader.events.next()? {
            (Event::StreamEnd { .. }, _) => return Ok(document.unwrap_or_else(|| Map::new().into())),
            (event, span) if event.is_node() => {
                let value = reader.node(event, span, 0)?;
                if value.view() != View::Null && document.replace(value).is_some() {
                    let error =
                        syntax("a second document starts here").with_remedy("keep one document per file or key");
                    return Err(error.at_position(position(span.start)));
                }
            }
            _ => {}
        }
    }
}

pub(super) struct Events<'a> {
    parser: Parser<'a, StrInput<'a>>,
    limits: Limits,
}

impl<'a> Events<'a> {
    pub(super) fn new(text: &'a str, limits: &Limits) -> Self {
        let nesting = limits.max_depth.saturating_add(1);
        let options = granit_parser::options! { flow_nesting_limit: nesting, block_nesting_limit: nesting };
        Self { parser: Parser::new_from_str_with_options(text, options), limits: *limits }
    }

    pub(super) fn next(&mut self) -> Result<(Event<'a>, Span)> {
        let event = self.parser.next_event().ok_or_else(|| syntax("the document ends too soon"))?;
        event.map_err(|error| self.describe(&error).at_position(position(*error.marker())))
    }

    fn describe(&self, error: &ScanError) -> Error {
        let too_deep = matches!(error.kind(), granit_parser::ErrorKind::RecursionLimitExceeded);
        let limit = too_deep.then(|| self.limits.check_depth(usize::MAX).err()).flatten();
        limit.unwrap_or_else(|| syntax(error.info()))
    }
}

fn position(marker: Marker) -> Position {
    Position { line: marker.line(), column: marker.col() + 1 }
}

struct Reader<'a> {
    events: Events<'a>,
    budget: Budget,
    anchors: HashMap<usize, Value>,
    copied_bytes: usize,
}

impl<'a> Reader<'a> {
    fn node(&mut self, event: Event<'a>, span: Span, depth: usize) -> Result<Value> {
        let here = |error: Error| error.at_position(position(span.start));
        self.budget.spend(1).map_err(here)?;
        if !matches!(event, Event::Scalar { .. } | Event::Alias { .. }) {
            self.budget.limits.check_depth(depth + 1).map_err(here)?;
        }
        if let Some(tag) = event
            .tag()
            .filter(|tag| tag.original() != "!" && !tag.original().starts_with("!!") && tag.core_suffix().is_none())
        {
            return Err(here(unknown_tag(&tag.original())));
        }
        let anchor = event.anchor_id();
        let value = match event {
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id, depth).map_err(here),
            Event::Scalar { value, style, tag, .. } => scalar(&value, style, tag.as_deref()).map_err(here)?,
            Event::SequenceStart { .. } => self.list(depth + 1)?,
            Event::MappingStart { .. } => self.map(depth + 1)?,
            _ => return Err(here(syntax("a value is missing"))),
        };
        let value = value.at_line(span.start.line());
        self.anchors.extend(anchor.map(|anchor| (anchor, value.clone())));
        Ok(value)
    }

    /// An alias costs what a copy would, which is what stops a document of nested aliases.
    fn alias(&mut self, anchor: usize, depth: usize) -> Result<Value> {
        fn text_bytes(value: &Value) -> usize {
            let keys: usize = value.as_map().into_iter().flat_map(Map::iter).map(|(key, _)| key.len()).sum();
            keys + value.as_str().map_or(0, str::len) + value.children().map(text_bytes).sum::<usize>()
        }
        let value = self.anchors.get(&anchor).ok_or_else(|| syntax("an alias refers to the value that contains it"))?;
        let limits = self.budget.limits;
        let size = value.check_limits(&limits.with_max_depth(limits.max_depth.saturating_sub(depth)));
        self.budget.spend(size.map_err(|error| limits.check_depth(usize::MAX).err().unwrap_or(error))? - 1)?;
        self.copied_bytes += text_bytes(value);
        limits.check_bytes(self.copied_bytes)?;
        Ok(value.clone())
    }

    fn list(&mut self, depth: usize) -> Result<Value> {
        let mut items = Vec::new();
        loop {
            match self.events.next()? {
                (Event::SequenceEnd { .. }, _) => return Ok(items.into()),
                (event, span) => items.push(self.node(event, span, depth)?),
            }
        }
    }

    fn map(&mut self, depth: usize) -> Result<Value> {
        let mut map = Map::new();
        let mut inherited = Vec::new();
        loop {
            let (event, span) = self.events.next()?;
            let here = |error: Error| error.at_position(position(span.start));
            let is_merge = matches!(event.scalar(), Some(("<<", ScalarStyle::Plain { .. })));
            let key = match event {
                Event::MappingEnd { .. } => break,
                Event::Scalar { value, anchor_id: 0, .. } => value.into_owned(),
                other => self
                    .node(other, span, depth)?
                    .to_text()
                    .ok_or_else(|| here(syntax("a key must be a single value, not a list or map")))?,
            };
            let (event, value_span) = self.events.next()?;
            let value = self.node(event, value_span, depth)?;
            if is_merge {
                let sources = if let View::List(items) = value.view() { items.to_vec() } else { vec![value] };
                if sources.iter().any(|source| source.as_map().is_none()) {
                    return Err(here(syntax("`<<` takes a map or a list of maps")));
                }
                inherited.extend(sources);
            } else if map.insert(&key, value).is_some() {
                return Err(here(duplicate(&key)));
            }
        }
        for (key, value) in inherited.iter().filter_map(Value::as_map).flat_map(Map::iter) {
            if map.get(key).is_none() {
                map.insert(key, value.clone());
            }
        }
        Ok(map.into())
    }
}

fn scalar(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Result<Value> {
    let Some(tag) = tag else {
        return Ok(if matches!(style, ScalarStyle::Plain { .. }) { plain(text) } else { text.into() });
    };
    let typed = plain(text);
    match (tag.core_suffix(), typed.view()) {
        (Some("null"), View::Null)
        | (Some("bool"), View::Bool(_))
        | (Some("int"), View::Integer(_))
        | (Some("float"), View::Float(_)) => Ok(typed),
        (Some("float"), View::Integer(number)) => Ok(Value::from(number as f64).spelled(text)),
        (Some("null" | "bool" | "int" | "float"), _) => {
            Err(syntax(format!("the value does not fit its tag `{}`", tag.original())))
        }
        _ => Ok(text.into()),
    }
}

/// An unquoted password may start with `!`, so only the tags of well-known tools are named.
fn unknown_tag(tag: &str) -> keystrata_core::Error {
    const WELL_KNOWN: [&str; 10] =
        ["!Ref", "!Sub", "!GetAtt", "!Join", "!If", "!include", "!secret", "!vault", "!ENV", "!reference"];
    let subject =
        if WELL_KNOWN.contains(&tag) { format!("the tag `{tag}`") } else { "a tag, which starts with `!`,".into() };
    syntax(format!("{subject} has no meaning here")).with_remedy("remove it, or quote the value")
}

/// What an unquoted scalar means. `no` and `on` are strings, which still read as booleans.
pub(super) fn plain(text: &str) -> Value {
    let typed = match text {
        "" | "~" | "null" | "Null" | "NULL" => return Value::null(),
        "true" | "True" | "TRUE" => Some(true.into()),
        "false" | "False" | "FALSE" => Some(false.into()),
        ".inf" | ".Inf" | ".INF" | "+.inf" | "+.Inf" | "+.INF" => Some(f64::INFINITY.into()),
        "-.inf" | "-.Inf" | "-.INF" => Some(f64::NEG_INFINITY.into()),
        ".nan" | ".NaN" | ".NAN" => Some(f64::NAN.into()),
        _ => number(text),
    };
    typed.map_or_else(|| text.into(), |value: Value| value.spelled(text))
}

fn number(text: &str) -> Option<Value> {
    for (prefix, radix) in [("0x", 16), ("0o", 8)] {
        if let Some(digits) = text.strip_prefix(prefix) {
            return u64::from_str_radix(digits, radix).ok().filter(|_| !digits.starts_with('+')).map(Value::from);
        }
    }
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    if !unsigned.starts_with(|letter: char| letter.is_ascii_digit() || letter == '.') {
        return None;
    }
    if unsigned.bytes().all(|byte| byte.is_ascii_digit()) {
        // `0071` is 57 in YAML 1.1 and 71 in 1.2, and is most often a code: it stays text.
        let has_leading_zero = unsigned.len() > 1 && unsigned.starts_with('0');
        return text.parse().ok().filter(|_| !has_leading_zero).and_then(integer);
    }
    text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from)
}
