//! Reads HOCON text into unresolved nodes.

use std::borrow::Cow;

use keystrata_core::format::ParseContext;
use keystrata_core::{Error, ErrorKind, Place, Position, Result, Value};

use super::include::{IncludedFile, find};
use super::{HoconNode, Object, Substitution};
use crate::decode;
use crate::splice::{self, Collection, CollectionStyle, Member};
use crate::support::{Budget, LineIndex, integer};

const FORBIDDEN: &str = "$\"{}[]:=,+#`^?!@*&\\";
const MAX_INCLUDE_DEPTH: usize = 16;

pub(super) fn read(text: &str, context: &ParseContext<'_>, budget: &mut Budget) -> Result<HoconNode> {
    HoconParser::new(text, context, budget, Nesting::default()).document()
}

pub(super) fn outline(text: &str) -> Result<splice::WrittenValue> {
    let context = ParseContext::default();
    let mut budget = Budget::new(context.limits());
    let mut parser = HoconParser {
        outline: Some(Outline::default()),
        ..HoconParser::new(text, &context, &mut budget, Nesting::default())
    };
    parser.document()?;
    Ok(splice::WrittenValue { range: 0..text.len(), inside: parser.outline.and_then(|outline| outline.closed) })
}

/// The places of the values, for an edit.
#[derive(Default)]
struct Outline {
    /// These are the members so far of each list and object that is being read.
    open: Vec<Vec<Member>>,
    /// This is the list or object that was read last.
    closed: Option<Collection>,
}

#[derive(Clone, Default)]
struct Nesting {
    /// This is the path of the key being set.
    path: Vec<String>,
    /// This file was included at this path.
    scope: Vec<String>,
    depth: usize,
    includes: usize,
    /// This file is in this folder, which is relative to the folder of the first file.
    folder: String,
}

struct HoconParser<'a, 'b> {
    lines: LineIndex<'a>,
    rest: &'a str,
    context: &'a ParseContext<'a>,
    budget: &'b mut Budget,
    nesting: Nesting,
    /// This is the included file being read, which its values name as their origin.
    place: Option<Place>,
    outline: Option<Outline>,
}

fn node_of(value: &Value) -> HoconNode {
    let Some(map) = value.as_map() else { return HoconNode::Scalar(value.clone().with_hocon_units()) };
    let mut object = Object::default();
    for (key, child) in map.iter() {
        object.assign(key.to_owned(), node_of(child));
    }
    HoconNode::Object(object)
}

fn is_space(letter: char) -> bool {
    letter != '\n' && (letter.is_whitespace() || letter == '\u{feff}')
}

impl<'a, 'b> HoconParser<'a, 'b> {
    fn new(text: &'a str, context: &'a ParseContext<'a>, budget: &'b mut Budget, nesting: Nesting) -> Self {
        Self { lines: LineIndex::new(text), rest: text, context, budget, nesting, place: None, outline: None }
    }

    fn note(&mut self, member: impl FnOnce() -> Member) {
        if let Some(members) = self.outline.as_mut().and_then(|outline| outline.open.last_mut()) {
            members.push(member());
        }
    }

    fn offset(&self) -> usize {
        self.lines.text.len() - self.rest.len()
    }

    /// Returns the current position. The column counts at most the last 1000 bytes, which keeps one long line linear.
    fn position(&self) -> Position {
        let before = &self.lines.text[..self.offset()];
        let recent = &before[before.ceil_char_boundary(before.len().saturating_sub(1000))..];
        Position {
            line: self.lines.line(self.offset()),
            column: recent.chars().rev().take_while(|&letter| letter != '\n').count() + 1,
        }
    }

    fn error(&self, message: impl Into<Cow<'static, str>>) -> Error {
        self.lines.error(self.offset(), message)
    }

    fn take(&mut self, length: usize) -> &'a str {
        let (taken, rest) = self.rest.split_at(length);
        self.rest = rest;
        taken
    }

    fn eat(&mut self, token: &str) -> bool {
        let Some(rest) = self.rest.strip_prefix(token) else { return false };
        self.rest = rest;
        true
    }

    fn spaces(&mut self) -> &'a str {
        self.take(self.rest.find(|letter| !is_space(letter)).unwrap_or(self.rest.len()))
    }

    fn at_comment(&self) -> bool {
        self.rest.starts_with('#') || self.rest.starts_with("//")
    }

    fn skip_blank_lines(&mut self) {
        loop {
            self.spaces();
            if self.at_comment() {
                self.take(self.rest.find('\n').unwrap_or(self.rest.len()));
            } else if !self.eat("\n") {
                return;
            }
        }
    }

    fn document(&mut self) -> Result<HoconNode> {
        self.skip_blank_lines();
        let root = if self.rest.starts_with(['{', '[']) { self.piece()? } else { HoconNode::Object(self.object("")?) };
        self.skip_blank_lines();
        if self.rest.is_empty() { Ok(root) } else { Err(self.error("there is text after the end of the document")) }
    }

    /// Reads members up to `closer`, which is empty for the end of the text.
    fn members(&mut self, closer: &str, mut member: impl FnMut(&mut Self) -> Result<()>) -> Result<()> {
        self.nesting.depth += 1;
        self.budget.limits.check_depth(self.nesting.depth)?;
        let start = if closer.is_empty() { 0 } else { self.offset() };
        if let Some(outline) = &mut self.outline {
            outline.open.push(Vec::new());
        }
        loop {
            self.skip_blank_lines();
            let range = start..self.offset();
            let is_closed = if closer.is_empty() { self.rest.is_empty() } else { self.eat(closer) };
            if is_closed {
                self.nesting.depth -= 1;
                if let Some(outline) = &mut self.outline {
                    let style = if closer == "]" { CollectionStyle::List } else { CollectionStyle::Lines };
                    outline.closed = outline.open.pop().map(|members| Collection { style, range, members });
                }
                return Ok(());
            }
            if self.rest.is_empty() {
                return Err(self.error(if closer == "]" { "expected `]`" } else { "expected `}`" }));
            }
            member(self)?;
            self.skip_blank_lines();
            self.eat(",");
        }
    }

    fn object(&mut self, closer: &str) -> Result<Object> {
        let mut object = Object { line: self.lines.line(self.offset()), ..Object::default() };
        self.members(closer, |parser| parser.field(&mut object))?;
        Ok(object)
    }

    fn field(&mut self, object: &mut Object) -> Result<()> {
        if let Some(rest) = self.rest.strip_prefix("include")
            && rest.starts_with(is_space)
            && !rest.trim_start_matches(is_space).starts_with(['=', ':', '{', '+'])
        {
            self.rest = rest;
            return self.include(object);
        }
        let start = self.offset();
        let position = self.position();
        let mut keys = self.path()?;
        let written_key = start..self.lines.text[..self.offset()].trim_end().len();
        self.budget.spend(keys.len() - 1)?;
        self.skip_blank_lines();
        let appends = self.eat("+=");
        let is_assignment = !appends && (self.eat("=") || self.eat(":"));
        if !(appends || is_assignment || self.rest.starts_with('{')) {
            return Err(self.error("expected `=`, `:` or `{` after the key"));
        }
        self.skip_blank_lines();
        let outer_segments = self.nesting.path.len();
        let outer_depth = self.nesting.depth;
        self.nesting.path.extend(keys.iter().cloned());
        self.nesting.depth += keys.len() - 1;
        self.budget.limits.check_depth(self.nesting.depth)?;
        let (mut node, mut written) = self.value()?;
        if appends {
            written.inside = None;
        }
        self.note(|| Member { keys: keys.clone(), written_key, node: written, is_assignment });
        if appends {
            let own_segments = Some(0);
            let earlier = HoconNode::Substitution(Substitution {
                path: Vec::new(),
                scope: Vec::new(),
                optional: true,
                own_segments,
                position,
            });
            node = HoconNode::Concatenation(vec![earlier, HoconNode::Array(vec![node], position.line)], position);
        }
        self.nesting.path.truncate(outer_segments);
        self.nesting.depth = outer_depth;
        for key in keys.split_off(1).into_iter().rev() {
            let mut parent = Object { line: position.line, ..Object::default() };
            parent.assign(key, node);
            node = HoconNode::Object(parent);
        }
        object.assign(keys.concat(), node);
        Ok(())
    }

    fn include(&mut self, object: &mut Object) -> Result<()> {
        self.spaces();
        let position = self.position();
        let required = self.eat("required(");
        let wrappers = usize::from(required) + usize::from(self.eat("file("));
        if !self.rest.starts_with('"') {
            return Err(self.error("only `include \"name\"`, `file(…)` and `required(…)` are read"));
        }
        let name = self.quoted()?;
        if !self.eat(&")".repeat(wrappers)) {
            return Err(self.error("expected `)`"));
        }
        if self.outline.is_some() {
            return Ok(());
        }
        if self.nesting.includes == MAX_INCLUDE_DEPTH {
            return Err(self.error("includes form a cycle, or nest more than 16 deep"));
        }
        self.budget.spend(1)?;
        let files = find(self.context, &self.nesting.folder, &name).map_err(|error| error.at_position(position))?;
        if required && files.is_empty() {
            return Err(Error::new(ErrorKind::Parse, format!("the included file `{name}` does not exist"))
                .with_remedy("create it, or drop `required`")
                .at_position(position));
        }
        for file in files {
            match self.read_included(&file).map_err(|error| error.in_source(&file.place))? {
                HoconNode::Object(included) => object.absorb(included),
                _ => return Err(self.error("an included file must hold an object")),
            }
        }
        Ok(())
    }

    fn read_included(&mut self, file: &IncludedFile) -> Result<HoconNode> {
        if let Some(properties) = file.as_properties(self.context) {
            let tree = properties?;
            self.budget.spend(tree.check_limits(&self.budget.limits)?)?;
            return Ok(node_of(&tree.placed(file.place.clone())));
        }
        let text = decode(&file.bytes)?.0;
        let includes = self.nesting.includes + 1;
        let nesting =
            Nesting { scope: self.nesting.path.clone(), includes, folder: file.folder(), ..self.nesting.clone() };
        HoconParser { place: Some(file.place.clone()), ..HoconParser::new(&text, self.context, self.budget, nesting) }
            .document()
    }

    /// Reads a dotted key, which has at least one segment.
    fn path(&mut self) -> Result<Vec<String>> {
        let mut segments = Vec::new();
        let mut current: Option<String> = None;
        loop {
            let space = self.spaces();
            if self.eat(".") {
                segments.push(current.take().ok_or_else(|| self.error("a key has an empty part"))?);
                self.budget.limits.check_depth(segments.len())?;
                continue;
            }
            let part = match self.unquoted(".") {
                "" if self.rest.starts_with('"') => self.quoted()?,
                "" => break,
                word => word.to_owned(),
            };
            current = Some(current.map_or(String::new(), |start| start + space) + &part);
        }
        segments.push(current.ok_or_else(|| self.error("expected a key"))?);
        Ok(segments)
    }

    fn unquoted(&mut self, also_stops: &str) -> &'a str {
        let rest = self.rest;
        let stops = |&(at, letter): &(usize, char)| {
            letter == '\n'
                || is_space(letter)
                || FORBIDDEN.contains(letter)
                || also_stops.contains(letter)
                || rest[at..].starts_with("//")
        };
        self.take(rest.char_indices().find(stops).map_or(rest.len(), |(at, _)| at))
    }

    fn quoted(&mut self) -> Result<String> {
        if let Some(open) = self.rest.strip_prefix("\"\"\"") {
            let close = open.find("\"\"\"").ok_or_else(|| self.error("a string is not closed"))?;
            let length = close + open[close + 3..].bytes().take_while(|&byte| byte == b'"').count();
            self.take(length + 6);
            return Ok(open[..length].to_owned());
        }
        let mut strings = serde_json::Deserializer::from_str(self.rest).into_iter::<String>();
        let text = strings
            .next()
            .and_then(Result::ok)
            .ok_or_else(|| self.error("a string is not closed on its line, or has a bad escape"))?;
        self.take(strings.byte_offset());
        Ok(text)
    }

    fn value(&mut self) -> Result<(HoconNode, splice::WrittenValue)> {
        let start = self.offset();
        let position = self.position();
        let mut pieces = vec![self.piece()?];
        loop {
            let range = start..self.offset();
            let space = self.spaces();
            if self.rest.is_empty() || self.rest.starts_with(['\n', ',', '}', ']']) || self.at_comment() {
                let node =
                    if pieces.len() == 1 { pieces.remove(0) } else { HoconNode::Concatenation(pieces, position) };
                let closed = self.outline.as_mut().and_then(|outline| outline.closed.take());
                let inside = if matches!(node, HoconNode::Object(_) | HoconNode::Array(..)) { closed } else { None };
                return Ok((node, splice::WrittenValue { range, inside }));
            }
            pieces.extend([HoconNode::Space(space.to_owned()), self.piece()?]);
        }
    }

    fn piece(&mut self) -> Result<HoconNode> {
        self.budget.spend(1)?;
        let line = self.lines.line(self.offset());
        if self.eat("{") {
            return self.object("}").map(HoconNode::Object);
        }
        if self.eat("[") {
            let mut items = Vec::new();
            self.members("]", |parser| {
                let (item, written) = parser.value()?;
                parser.note(|| Member::item(written));
                items.push(item);
                Ok(())
            })?;
            return Ok(HoconNode::Array(items, line));
        }
        if self.rest.starts_with("${") {
            return self.reference();
        }
        let scalar = if self.rest.starts_with('"') { self.quoted()?.into() } else { self.word()? };
        let scalar = scalar.with_hocon_units().at_line(line);
        Ok(HoconNode::Scalar(match &self.place {
            Some(place) => scalar.placed(place.clone()),
            None => scalar,
        }))
    }

    fn word(&mut self) -> Result<Value> {
        let start = self.rest;
        let mut word = self.unquoted("");
        if word.starts_with(|letter: char| letter.is_ascii_digit() || letter == '-')
            && word.ends_with(['e', 'E'])
            && self.eat("+")
        {
            word = &start[..word.len() + 1 + self.unquoted("").len()];
        }
        Ok(match (word, serde_json::from_str::<f64>(word)) {
            ("", _) => {
                return Err(self
                    .error("expected a value")
                    .with_remedy("quote text that holds `:`, `=`, `$` or the like"));
            }
            ("null", _) => Value::null(),
            ("true" | "false", _) => (word == "true").into(),
            (_, Ok(number)) => word.parse().ok().and_then(integer).unwrap_or(number.into()).spelled(word),
            _ => word.into(),
        })
    }

    fn reference(&mut self) -> Result<HoconNode> {
        let position = self.position();
        self.eat("${");
        let optional = self.eat("?");
        let path = self.path()?;
        if !self.eat("}") {
            return Err(self.error("expected `}`"));
        }
        let Nesting { path: own, scope, .. } = &self.nesting;
        let own_segments = [own.as_slice(), &own[scope.len()..]]
            .into_iter()
            .find(|own| !own.is_empty() && path.starts_with(own))
            .map(<[_]>::len);
        Ok(HoconNode::Substitution(Substitution { path, scope: scope.clone(), optional, own_segments, position }))
    }
}
