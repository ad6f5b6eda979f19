//! Reads the block style in which most configuration is written, a line at a time.
//!
//! Three quarters of a load's time would go to the parser, which must be ready for all of YAML.
//! This gives `None` for whatever else it meets, every mistake included, and the parser then reads
//! the whole document.

use std::collections::HashMap;

use keystrata_core::{Limits, Map, Value};

use super::aliases::{Copies, merge_sources, with_inherited};
use super::line::{
    after_dash, is_nothing, next_in_flow, quoted, split_anchor, split_key, split_key_in_flow, split_name, unquoted,
    unquoted_in_flow,
};
use super::scalar::plain;
use crate::lookalikes::NO_BREAK_SPACES;
use crate::support::Budget;

pub(super) fn document(text: &str, limits: &Limits) -> Option<Value> {
    if !has_only_ordinary_characters(text) {
        return None;
    }
    let mut reader = Reader {
        rest: text,
        number: 0,
        line: None,
        entries: Vec::new(),
        anchors: HashMap::new(),
        copies: Copies::default(),
        budget: Budget::new(limits),
    };
    reader.advance();
    if reader.line.is_some_and(|line| line.indent == 0 && line.text == "---") {
        reader.advance();
    }
    let root = reader.map(reader.line.filter(|line| line.indent == 0)?, 1)?;
    reader.line.is_none().then_some(root)
}

fn has_only_ordinary_characters(text: &str) -> bool {
    let is_odd = |letter: char| {
        let is_space = letter.is_whitespace() || NO_BREAK_SPACES.contains(&letter);
        !letter.is_ascii()
            && (is_space || letter.is_control() || matches!(letter, '\u{feff}' | '\u{fffe}' | '\u{ffff}'))
    };
    // With no early exit, the compiler checks many bytes at once.
    let has_controls = text.bytes().fold(false, |found, byte| found | (byte.is_ascii_control() & (byte != b'\n')));
    !has_controls && (text.is_ascii() || !text.contains(is_odd))
}

/// A line that is neither blank nor a comment, or what is left of one after a dash.
#[derive(Clone, Copy)]
struct Line<'a> {
    number: usize,
    indent: usize,
    text: &'a str,
}

struct Reader<'a> {
    rest: &'a str,
    number: usize,
    line: Option<Line<'a>>,
    /// The entries of every open map, so that each map is allocated once, at its final size.
    entries: Vec<(&'a str, Value)>,
    anchors: HashMap<&'a str, Value>,
    copies: Copies,
    budget: Budget,
}

impl<'a> Reader<'a> {
    fn advance(&mut self) {
        self.line = None;
        while self.line.is_none() && !self.rest.is_empty() {
            let end = memchr::memchr(b'\n', self.rest.as_bytes()).map_or(self.rest.len(), |at| at + 1);
            let (whole, rest) = self.rest.split_at(end);
            self.rest = rest;
            self.number = self.number + 1;
            let indented = whole.trim_ascii_end();
            let text = indented.trim_ascii_start();
            if !is_nothing(text) {
                self.line = Some(Line { number: self.number, indent: indented.len() - text.len(), text });
            }
        }
    }

    fn counted(&mut self, value: Value, line: usize) -> Option<Value> {
        self.budget.spend(1).ok().map(|()| value.at_line(line))
    }

    fn block(&mut self, first: Line<'a>, depth: usize) -> Option<Value> {
        if after_dash(first.text).is_some() { self.list(first, depth) } else { self.map(first, depth) }
    }

    fn map(&mut self, first: Line<'a>, depth: usize) -> Option<Value> {
        self.budget.limits.check_depth(depth).ok()?;
        let start = self.entries.len();
        let mut inherited = None;
        while let Some(line) = self.line.filter(|line| line.indent >= first.indent) {
            let (key, after) = split_key(line.text).filter(|_| line.indent == first.indent)?;
            let (anchor, after) = split_anchor(after)?;
            let value = self.value_of_key(after, line, depth + 1)?;
            self.define(anchor, &value)?;
            if line.text.starts_with("<<") && key == "<<" {
                // The full reader warns of a second one.
                if inherited.replace(merge_sources(&value)?).is_some() {
                    return None;
                }
            } else {
                self.entries.push((key, value));
            }
        }
        let map = self.close_map(start)?;
        self.counted(with_inherited(map, &inherited.unwrap_or_default()).into(), first.number)
    }

    /// The entries from `start` on, unless a key is among them twice.
    fn close_map(&mut self, start: usize) -> Option<Map> {
        let count = self.entries.len() - start;
        Some(self.entries.drain(start..).collect()).filter(|map: &Map| map.len() == count)
    }

    fn value_of_key(&mut self, text: &'a str, line: Line<'a>, depth: usize) -> Option<Value> {
        if text.starts_with(['|', '>']) {
            return self.block_text(text, line);
        }
        self.advance();
        let is_within = |next: &Line<'_>| {
            next.indent > line.indent || (next.indent == line.indent && after_dash(next.text).is_some())
        };
        match self.line.filter(|next| is_nothing(text) && is_within(next)) {
            Some(next) => self.block(next, depth),
            None => self.inline(text, line.number, depth),
        }
    }

    fn list(&mut self, first: Line<'a>, depth: usize) -> Option<Value> {
        self.budget.limits.check_depth(depth).ok()?;
        let mut items = Vec::new();
        while let Some(line) = self.line.filter(|line| line.indent == first.indent)
            && let Some(text) = after_dash(line.text)
        {
            let (anchor, text) = split_anchor(text)?;
            let item = if is_nothing(text) {
                self.advance();
                self.block(self.line.filter(|next| next.indent > line.indent)?, depth + 1)?
            } else if text.starts_with(['|', '>']) {
                self.block_text(text, line)?
            } else if anchor.is_none() && (after_dash(text).is_some() || split_key(text).is_some()) {
                let inner = Line { indent: line.indent + line.text.len() - text.len(), text, ..line };
                self.line = Some(inner);
                self.block(inner, depth + 1)?
            } else {
                self.advance();
                self.inline(text, line.number, depth + 1)?
            };
            self.define(anchor, &item)?;
            items.push(item);
        }
        self.counted(items.into(), first.number)
    }

    /// A name that is given twice is left to the parser.
    fn define(&mut self, anchor: Option<&'a str>, value: &Value) -> Option<()> {
        anchor.is_none_or(|name| self.anchors.insert(name, value.clone()).is_none()).then_some(())
    }

    /// The lines beneath a `header` such as `|` or `>-`, which ends the line `above`.
    fn block_text(&mut self, header: &str, above: Line<'_>) -> Option<Value> {
        let (is_folded, end) = match header {
            "|" | ">" => (header == ">", "\n"),
            "|-" | ">-" => (header == ">-", ""),
            _ => return None,
        };
        let indent_of = |line: &str| line.bytes().take_while(|&byte| byte == b' ').count();
        let indent = indent_of(self.rest);
        let mut text = String::new();
        let mut blanks = 0;
        while let Some((line, rest)) = self.rest.split_once('\n').filter(|_| indent > above.indent) {
            match indent_of(line) {
                _ if line.is_empty() => blanks += 1,
                own if own == line.len() || (is_folded && own > indent) => return None,
                own if own < indent => break,
                _ => {
                    match blanks {
                        _ if text.is_empty() => {}
                        0 if is_folded => text.push(' '),
                        _ => text.extend(std::iter::repeat_n('\n', blanks + usize::from(!is_folded))),
                    }
                    text.push_str(&line[indent..]);
                    blanks = 0;
                }
            }
            self.rest = rest;
            self.number = self.number + 1;
        }
        // A last line without its end is not taken above, and may belong to the text.
        if text.is_empty() || indent_of(self.rest) >= indent {
            return None;
        }
        self.advance();
        self.counted((text + end).into(), above.number + 1)
    }

    /// A value that ends on its line.
    fn inline(&mut self, text: &'a str, line: usize, depth: usize) -> Option<Value> {
        match text.as_bytes() {
            [] | [b'#', ..] => self.counted(Value::null(), line),
            [b'"' | b'\'' | b'[' | b'{' | b'*', ..] => {
                let (value, after) = self.flow(text, line, depth)?;
                (after.is_empty() || (after.starts_with(' ') && is_nothing(after.trim_ascii_start()))).then_some(value)
            }
            _ => {
                let (text, _) = unquoted(text).filter(|(_, after)| !after.starts_with(':'))?;
                self.counted(plain(text.trim_ascii_end()), line)
            }
        }
    }

    /// A value as it is written within brackets, and what follows it.
    fn flow(&mut self, text: &'a str, line: usize, depth: usize) -> Option<(Value, &'a str)> {
        let (value, after) = match text.as_bytes().first()? {
            b'*' => {
                let (name, after) = split_name(&text[1..])?;
                self.budget.spend(1).ok()?;
                return Some((self.copies.make(self.anchors.get(name)?, depth - 1, &mut self.budget).ok()?, after));
            }
            b'"' | b'\'' => quoted(text).map(|(text, after)| (text.into(), after))?,
            b'[' => self.flow_list(&text[1..], line, depth)?,
            b'{' => self.flow_map(&text[1..], line, depth)?,
            _ => unquoted_in_flow(text).map(|(text, after)| (plain(text), after))?,
        };
        Some((self.counted(value, line)?, after))
    }

    fn flow_list(&mut self, text: &'a str, line: usize, depth: usize) -> Option<(Value, &'a str)> {
        self.budget.limits.check_depth(depth).ok()?;
        let mut items = Vec::new();
        let mut rest = text.trim_ascii_start();
        while !rest.starts_with(']') {
            let (item, after) = self.flow(rest, line, depth + 1)?;
            items.push(item);
            rest = next_in_flow(after, ']')?;
        }
        Some((items.into(), &rest[1..]))
    }

    fn flow_map(&mut self, text: &'a str, line: usize, depth: usize) -> Option<(Value, &'a str)> {
        self.budget.limits.check_depth(depth).ok()?;
        let start = self.entries.len();
        let mut rest = text.trim_ascii_start();
        while !rest.starts_with('}') {
            let (key, after) = split_key_in_flow(rest)?;
            let (value, after) = self.flow(after, line, depth + 1)?;
            self.entries.push((key, value));
            rest = next_in_flow(after, '}')?;
        }
        Some((self.close_map(start)?.into(), &rest[1..]))
    }
}
