//! Reads the plain block style in which most configuration is written, a line at a time.
//!
//! Three quarters of a load's time would go to the parser, which must be ready for all of YAML.
//! This gives `None` for whatever else it meets, every mistake included, and the parser then reads
//! the whole document.

use keystrata_core::{Limits, Map, Value};

use super::scalar::plain;
use crate::lookalikes::NO_BREAK_SPACES;
use crate::support::Budget;

/// The parser looks no further than 1,024 characters for the `:` of a key.
const LONGEST_KEY: usize = 1000;

pub(super) fn document(text: &str, limits: &Limits) -> Option<Value> {
    if !has_only_ordinary_characters(text) || has_anchor(text) {
        return None;
    }
    let mut reader = Reader { rest: text, number: 0, line: None, entries: Vec::new(), budget: Budget::new(limits) };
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

/// The usual reason to give up, found before any work is done.
fn has_anchor(text: &str) -> bool {
    memchr::memchr_iter(b'&', text.as_bytes()).any(|at| text[..at].ends_with(": ") || text[..at].ends_with("- "))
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
    budget: Budget,
}

impl Reader<'_> {
    fn advance(&mut self) {
        self.line = None;
        while self.line.is_none() && !self.rest.is_empty() {
            let end = memchr::memchr(b'\n', self.rest.as_bytes()).map_or(self.rest.len(), |at| at + 1);
            let (whole, rest) = self.rest.split_at(end);
            (self.rest, self.number) = (rest, self.number + 1);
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

    fn block(&mut self, first: Line<'_>, depth: usize) -> Option<Value> {
        if after_dash(first.text).is_some() { self.list(first, depth) } else { self.map(first, depth) }
    }

    fn map(&mut self, first: Line<'_>, depth: usize) -> Option<Value> {
        self.budget.limits.check_depth(depth).ok()?;
        let start = self.entries.len();
        while let Some(line) = self.line.filter(|line| line.indent >= first.indent) {
            let (key, after) = split_key(line.text).filter(|_| line.indent == first.indent)?;
            if after.starts_with(['|', '>']) {
                let value = self.block_text(after, line)?;
                self.entries.push((key, value));
                continue;
            }
            self.advance();
            let is_within = |next: &Line<'_>| {
                next.indent > line.indent || (next.indent == line.indent && after_dash(next.text).is_some())
            };
            let value = match self.line.filter(|next| is_nothing(after) && is_within(next)) {
                Some(next) => self.block(next, depth + 1)?,
                None => self.inline(after, line.number, depth + 1)?,
            };
            self.entries.push((key, value));
        }
        let count = self.entries.len() - start;
        let map: Map = self.entries.drain(start..).collect();
        (map.len() == count).then(|| self.counted(map.into(), first.number))?
    }

    fn list(&mut self, first: Line<'_>, depth: usize) -> Option<Value> {
        self.budget.limits.check_depth(depth).ok()?;
        let mut items = Vec::new();
        while let Some(line) = self.line.filter(|line| line.indent == first.indent)
            && let Some(text) = after_dash(line.text)
        {
            if is_nothing(text) {
                self.advance();
                items.push(self.block(self.line.filter(|next| next.indent > line.indent)?, depth + 1)?);
            } else if text.starts_with(['|', '>']) {
                items.push(self.block_text(text, line)?);
            } else if after_dash(text).is_some() || split_key(text).is_some() {
                let inner = Line { indent: line.indent + line.text.len() - text.len(), text, ..line };
                self.line = Some(inner);
                items.push(self.block(inner, depth + 1)?);
            } else {
                self.advance();
                items.push(self.inline(text, line.number, depth + 1)?);
            }
        }
        self.counted(items.into(), first.number)
    }

    /// The lines beneath a `header` such as `|` or `>-`, which ends the line `above`.
    fn block_text(&mut self, header: &str, above: Line<'_>) -> Option<Value> {
        let (is_folded, end) = match header {
            "|" | ">" => (header == ">", "\n"),
            "|-" | ">-" => (header == ">-", ""),
            _ => return None,
        };
        let indent_of = |line: &str| line.bytes().take_while(|&byte| byte == b' ').count();
        let (indent, mut text, mut blanks) = (indent_of(self.rest), String::new(), 0);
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
            (self.rest, self.number) = (rest, self.number + 1);
        }
        // A last line without its end is not taken above, and may belong to the text.
        if text.is_empty() || indent_of(self.rest) >= indent {
            return None;
        }
        self.advance();
        self.counted((text + end).into(), above.number + 1)
    }

    /// A value that ends on its line.
    fn inline(&mut self, text: &str, line: usize, depth: usize) -> Option<Value> {
        let (value, after) = match text.as_bytes() {
            [] | [b'#', ..] => (Value::null(), ""),
            [b'"' | b'\'', ..] => quoted(text).map(|(text, after)| (text.into(), after))?,
            [b'[' | b'{', ..] => {
                self.budget.limits.check_depth(depth).ok()?;
                text.strip_prefix("{}")
                    .map(|after| (Map::new().into(), after))
                    .or_else(|| self.flow_list(text, line))?
            }
            _ => match unquoted(text)? {
                (_, after) if after.starts_with(':') => return None,
                (text, _) => (plain(text.trim_ascii_end()), ""),
            },
        };
        let is_all = after.is_empty() || (after.starts_with(' ') && is_nothing(after.trim_ascii_start()));
        is_all.then(|| self.counted(value, line))?
    }

    /// `[a, "b"]`, and what follows it.
    fn flow_list<'t>(&mut self, text: &'t str, line: usize) -> Option<(Value, &'t str)> {
        let (mut items, mut rest) = (Vec::new(), text.strip_prefix('[')?.trim_ascii_start());
        while !rest.starts_with(']') {
            let (item, after) = if rest.starts_with(['"', '\'']) {
                quoted(rest).map(|(text, after)| (text.into(), after.trim_ascii_start()))?
            } else {
                let (text, after) = rest.split_at(rest.find([',', ']', '[', '{', '}', ':', '#'])?);
                let text = text.trim_ascii_end();
                (unquoted(text).filter(|_| !text.ends_with('-')).map(|_| plain(text))?, after)
            };
            items.push(self.counted(item, line)?);
            rest = if after.starts_with(']') { after } else { after.strip_prefix(',')?.trim_ascii_start() };
        }
        Some((items.into(), &rest[1..]))
    }
}

fn is_nothing(text: &str) -> bool {
    text.is_empty() || text.starts_with('#')
}

fn after_dash(text: &str) -> Option<&str> {
    text.strip_prefix('-').filter(|after| after.is_empty() || after.starts_with(' ')).map(str::trim_ascii_start)
}

/// The key, and what follows its `:`.
fn split_key(text: &str) -> Option<(&str, &str)> {
    let (key, after) = if text.starts_with(['"', '\'']) {
        quoted(text)?
    } else {
        let is_marker = text.starts_with("---") || text.starts_with("...");
        unquoted(text).filter(|(key, _)| !is_marker && *key != "<<" && !key.ends_with(' '))?
    };
    let after = after.strip_prefix(':').filter(|after| after.is_empty() || after.starts_with(' '))?;
    (key.len() <= LONGEST_KEY).then(|| (key, after.trim_ascii_start()))
}

/// Text in quotes that has no escape, and what follows it.
fn quoted(text: &str) -> Option<(&str, &str)> {
    let quote = text.chars().next()?;
    text[1..].split_once(quote).filter(|(inner, _)| quote == '\'' || !inner.contains('\\'))
}

/// Text without quotes, and the `:` or comment that ends it.
fn unquoted(text: &str) -> Option<(&str, &str)> {
    let bytes = text.as_bytes();
    match bytes {
        [] | [b'-'] | [b'-', b' ', ..] => return None,
        [b'?' | b':' | b',' | b'[' | b']' | b'{' | b'}' | b'#' | b'&' | b'*', ..] => return None,
        [b'!' | b'|' | b'>' | b'%' | b'@' | b'`', ..] => return None,
        _ => {}
    }
    let is_end = |&at: &usize| match bytes[at] {
        b':' => matches!(bytes.get(at + 1), None | Some(b' ')),
        b'#' => bytes[at - 1] == b' ',
        _ => false,
    };
    Some(text.split_at((1..bytes.len()).find(is_end).unwrap_or(bytes.len())))
}
