//! Builds a tree from the events of `granit-parser`.

use std::borrow::Cow;
use std::collections::HashMap;

use granit_parser::{Event, Marker, Parser, ScalarStyle, ScanError, Span, StrInput};
use keystrata_core::format::ParseContext;
use keystrata_core::{Error, ErrorKind, Limits, Map, Position, Result, Value, View};

use super::aliases::{AliasCopies, merge_sources, with_inherited};

use super::scalar::{scalar, unknown_tag};
use crate::lookalikes::{NO_BREAK_SPACES, no_break_space};
use crate::support::{Budget, duplicate, syntax, warn_of_lines};
use crate::{decode, profiles};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    layered(documents(&text, context)?, context)
}

/// Reads each document of a YAML text, with `<<` left as a key like any other.
///
/// # Errors
/// The text is not valid YAML, or is past a limit.
pub fn as_written(bytes: &[u8], context: &ParseContext<'_>) -> Result<Vec<Value>> {
    read(&decode(bytes)?.0, MergeKeys::Kept, context)
}

/// Turns the documents that [`as_written`] gave into the tree that a plain reading would have given.
///
/// # Errors
/// The documents cannot be laid over each other.
pub fn as_one(mut documents: Vec<Value>, context: &ParseContext<'_>) -> Result<Value> {
    documents.iter_mut().for_each(follow_merge_keys);
    layered(documents, context)
}

fn follow_merge_keys(value: &mut Value) {
    value.as_list_mut().into_iter().flatten().for_each(follow_merge_keys);
    let Some(map) = value.as_map_mut() else { return };
    let mut own = Map::with_capacity(map.len());
    let mut inherited = Vec::new();
    for (key, child) in map.iter() {
        let mut child = child.clone();
        follow_merge_keys(&mut child);
        if key == "<<"
            && let Some(sources) = merge_sources(&child)
        {
            inherited = sources;
        } else {
            own.insert(key, child);
        }
    }
    *map = with_inherited(own, &inherited);
}

#[derive(Clone, Copy, PartialEq)]
enum MergeKeys {
    Followed,
    Kept,
}

fn layered(mut documents: Vec<Value>, context: &ParseContext<'_>) -> Result<Value> {
    if documents.len() < 2 {
        return Ok(documents.pop().unwrap_or_else(|| Map::new().into()));
    }
    match documents.iter().find(|document| document.as_map().is_none()) {
        Some(odd) => Err(syntax("one of several documents is not a map, so they cannot be laid over each other")
            .at_position(Position { line: odd.line(), column: 1 })
            .with_remedy("put its values under keys, or give it a file of its own")),
        None => profiles::layered(documents, context),
    }
}

/// Reads the documents of `text` that are not empty.
pub(super) fn documents(text: &str, context: &ParseContext<'_>) -> Result<Vec<Value>> {
    read(text, MergeKeys::Followed, context)
}

fn read(text: &str, merge_keys: MergeKeys, context: &ParseContext<'_>) -> Result<Vec<Value>> {
    super::count::check_block_entries(text, context.limits())?;
    let limits = context.limits();
    let mut reader = YamlReader {
        events: YamlEvents::new(text, limits),
        budget: Budget::new(limits),
        anchors: HashMap::new(),
        copies: AliasCopies::default(),
        merge_keys,
        text,
        suspect_lines: Vec::new(),
        second_merges: Vec::new(),
        entries: Vec::new(),
    };
    let mut documents = Vec::new();
    loop {
        match reader.events.next().map_err(|error| reader.explain(error))? {
            (Event::StreamEnd { .. }, _) => break,
            (event, span) if event.is_node() => {
                let value = reader.node(event, span, 0).map_err(|error| reader.explain(error))?;
                if value.view() != View::Null {
                    documents.push(value);
                }
            }
            _ => {}
        }
    }
    if let [only] = &documents[..]
        && let Some(line) = reader.suspect_lines.first()
        && only.as_str().is_some()
    {
        return Err(
            reader.explain(syntax("the document is not a map").at_position(Position { line: *line, column: 1 }))
        );
    }
    let what = "a no-break space is read as part of a key or value, and not as the space that it looks like";
    warn_of_lines(context, &reader.suspect_lines, what);
    let what =
        "a map has `<<` again, and readers differ on which wins; here the first does, so write `<<: [*first, *second]`";
    warn_of_lines(context, &reader.second_merges, what);
    Ok(documents)
}

/// Finds a no-break space that stands in for indentation, or for the space after `:` or `-`.
fn misplaced_space(text: &str) -> Option<usize> {
    let is_misplaced =
        |at: &usize| text[..*at].ends_with(':') || text[..*at].bytes().all(|byte| matches!(byte, b' ' | b'-'));
    text.find(NO_BREAK_SPACES).filter(is_misplaced)
}

pub(super) struct YamlEvents<'a> {
    parser: Parser<'a, StrInput<'a>>,
    limits: Limits,
}

impl<'a> YamlEvents<'a> {
    pub(super) fn new(text: &'a str, limits: &Limits) -> Self {
        let nesting = limits.max_depth.saturating_add(1);
        let options = granit_parser::options! { flow_nesting_limit: nesting, block_nesting_limit: nesting };
        Self { parser: Parser::new_from_str_with_options(text, options), limits: *limits }
    }

    #[inline]
    pub(super) fn next(&mut self) -> Result<(Event<'a>, Span)> {
        let event = self.parser.next_event().ok_or_else(|| syntax("the document ends too soon"))?;
        event.map_err(|error| self.describe(&error).at_position(position(*error.marker())))
    }

    #[cold]
    fn describe(&self, error: &ScanError) -> Error {
        let too_deep = matches!(error.kind(), granit_parser::ErrorKind::RecursionLimitExceeded);
        if too_deep && let Err(limit) = self.limits.check_depth(usize::MAX) {
            return limit;
        }
        syntax(error.info())
    }
}

fn position(marker: Marker) -> Position {
    Position { line: marker.line(), column: marker.col() + 1 }
}

struct YamlReader<'a> {
    events: YamlEvents<'a>,
    budget: Budget,
    anchors: HashMap<usize, Value>,
    copies: AliasCopies,
    merge_keys: MergeKeys,
    text: &'a str,
    /// These lines have a [`misplaced_space`].
    suspect_lines: Vec<usize>,
    /// These lines have a `<<` that is not the first of its map.
    second_merges: Vec<usize>,
    /// The entries of every open map wait here, so that each map is allocated once, at its final size.
    entries: Vec<MapEntry<'a>>,
}

struct MapEntry<'a> {
    key: Cow<'a, str>,
    position: Position,
    value: Value,
}

impl<'a> YamlReader<'a> {
    /// Blames a misplaced no-break space for `error`, if one is on its line or the one before.
    /// The parser takes a line with such a space for text, and stops only on the next that has a key.
    fn explain(&self, error: Error) -> Error {
        let Some(Position { line, .. }) = error.position() else { return error };
        if error.kind() != ErrorKind::Parse {
            return error;
        }
        let before = self
            .text
            .lines()
            .zip(1..=line)
            .filter(|(text, _)| !text.trim().is_empty() && !text.trim_start().starts_with('#'));
        let last_two = before.fold([None, None], |[_, last], next| [last, Some(next)]);
        let found = last_two.into_iter().flatten().find_map(|(text, line)| {
            Some(Position { line, column: text[..misplaced_space(text)?].chars().count() + 1 })
        });
        found.map_or(error, no_break_space)
    }

    fn note_misplaced_space(&mut self, event: &Event<'_>, span: Span) {
        if let Some((text, ScalarStyle::Plain { .. })) = event.scalar()
            && !text.is_ascii()
            && misplaced_space(text).is_some()
        {
            self.suspect_lines.push(span.start.line());
        }
    }

    fn node(&mut self, event: Event<'a>, span: Span, depth: usize) -> Result<Value> {
        let here = |error: Error| error.at_position(position(span.start));
        self.budget.spend(1).map_err(here)?;
        if !matches!(event, Event::Scalar { .. } | Event::Alias { .. }) {
            self.budget.limits.check_depth(depth + 1).map_err(here)?;
        }
        if let Some(tag) = event.tag()
            && tag.original() != "!"
            && !tag.original().starts_with("!!")
            && tag.core_suffix().is_none()
        {
            return Err(here(unknown_tag(&tag.original())));
        }
        self.note_misplaced_space(&event, span);
        let anchor = event.anchor_id();
        let value = match event {
            Event::Alias { anchor_id, .. } => return self.alias(anchor_id, depth).map_err(here),
            Event::Scalar { value, style, tag, .. } => scalar(&value, style, tag.as_deref()).map_err(here)?,
            Event::SequenceStart { .. } => self.list(depth + 1)?,
            Event::MappingStart { .. } => self.map(depth + 1)?,
            _ => return Err(here(syntax("a value is missing"))),
        };
        let value = value.at_line(span.start.line());
        if let Some(anchor) = anchor {
            self.anchors.insert(anchor, value.clone());
        }
        Ok(value)
    }

    fn alias(&mut self, anchor: usize, depth: usize) -> Result<Value> {
        let value = self.anchors.get(&anchor).ok_or_else(|| syntax("an alias refers to the value that contains it"))?;
        self.copies.make(value, depth, &mut self.budget)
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
        let first = self.entries.len();
        let inherited = self.read_entries(depth);
        // A key that is given twice is reported before any mistake that follows it.
        let mut map = Map::with_capacity(self.entries.len() - first);
        for entry in self.entries.drain(first..) {
            if map.insert(&entry.key, entry.value).is_some() {
                return Err(duplicate(&entry.key).at_position(entry.position));
            }
        }
        Ok(with_inherited(map, &inherited?).into())
    }

    /// Adds a map's own keys to `entries`, and returns the maps that it inherits from through `<<`.
    fn read_entries(&mut self, depth: usize) -> Result<Vec<Value>> {
        let mut inherited = Vec::new();
        loop {
            let (event, span) = self.events.next()?;
            let here = |error: Error| error.at_position(position(span.start));
            let is_merge = matches!(event.scalar(), Some(("<<", ScalarStyle::Plain { .. })));
            self.note_misplaced_space(&event, span);
            let key = match event {
                Event::MappingEnd { .. } => return Ok(inherited),
                Event::Scalar { value, anchor_id: 0, .. } => value,
                other => self
                    .node(other, span, depth)?
                    .to_text()
                    .ok_or_else(|| here(syntax("a key must be a single value, not a list or map")))?
                    .into(),
            };
            let (event, value_span) = self.events.next()?;
            let value = self.node(event, value_span, depth)?;
            if is_merge && self.merge_keys == MergeKeys::Followed {
                if !inherited.is_empty() {
                    self.second_merges.push(span.start.line());
                }
                inherited
                    .extend(merge_sources(&value).ok_or_else(|| here(syntax("`<<` takes a map or a list of maps")))?);
            } else {
                self.entries.push(MapEntry { key, position: position(span.start), value });
            }
        }
    }
}
