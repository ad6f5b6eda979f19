//! Reads HCL into a tree and, for an edit, into the places of its values.

use std::collections::HashSet;

use keystrata_core::format::ParseContext;
use keystrata_core::{Error, Map, Position, Result, Value};

use super::strings::{StringScanner, is_name_letter, not_literal, starts_name};
use crate::decode;
use crate::splice::{Collection, CollectionStyle, Member, WrittenValue};
use crate::support::{Budget, LineIndex, duplicate, integer, push_repeated};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    HclParser::new(&LineIndex::new(&text), context, HclOutput::Tree).document().map(|(tree, _)| tree)
}

pub(super) fn outline(text: &str) -> Result<WrittenValue> {
    HclParser::new(&LineIndex::new(text), &ParseContext::default(), HclOutput::Outline).document().map(|(_, node)| node)
}

#[derive(Clone, Copy, PartialEq)]
enum HclOutput {
    Tree,
    Outline,
}

struct HclParser<'a> {
    strings: StringScanner<'a>,
    lines: &'a LineIndex<'a>,
    at: usize,
    depth: usize,
    budget: Budget,
    output: HclOutput,
}

/// A map that is being read.
#[derive(Default)]
struct Body {
    map: Map,
    /// These keys of the map are the names of blocks.
    blocks: HashSet<String>,
}

impl<'a> HclParser<'a> {
    fn new(lines: &'a LineIndex<'a>, context: &ParseContext<'_>, output: HclOutput) -> Self {
        let strings = StringScanner { lines, is_interpolated: context.purpose().is_interpolated };
        Self { strings, lines, at: 0, depth: 0, budget: Budget::new(context.limits()), output }
    }

    fn rest(&self) -> &'a str {
        &self.lines.text[self.at..]
    }

    fn eat(&mut self, signs: &[char]) -> bool {
        let is_there = self.rest().starts_with(signs);
        self.at += usize::from(is_there);
        is_there
    }

    fn skip_filler(&mut self) -> Result<()> {
        loop {
            let rest = self.rest().trim_start_matches([' ', '\t', '\n']);
            self.at = self.lines.text.len() - rest.len();
            self.at += if rest.starts_with('#') || rest.starts_with("//") {
                rest.find('\n').unwrap_or(rest.len())
            } else if let Some(comment) = rest.strip_prefix("/*") {
                comment.find("*/").ok_or_else(|| self.lines.error(self.at, "a comment is not closed"))? + 4
            } else {
                return Ok(());
            };
        }
    }

    fn document(&mut self) -> Result<(Value, WrittenValue)> {
        self.skip_filler()?;
        // HCL 1 takes JSON too.
        if !self.rest().starts_with('{') {
            self.at = 0;
            return self.map(CollectionStyle::Body, None);
        }
        let document = self.value()?;
        self.skip_filler()?;
        if self.rest().is_empty() {
            Ok(document)
        } else {
            Err(self.lines.error(self.at, "there is text after the end of the document"))
        }
    }

    /// Reads members up to `closer`, or to the end of the text. The opening bracket has been read.
    fn members(
        &mut self,
        style: CollectionStyle,
        closer: Option<char>,
        mut read: impl FnMut(&mut Self) -> Result<Member>,
    ) -> Result<WrittenValue> {
        let start = self.at;
        let mut members = Vec::new();
        let bracket = usize::from(closer.is_some());
        self.depth += 1;
        self.budget.limits.check_depth(self.depth)?;
        self.skip_filler()?;
        while self.rest().chars().next() != closer {
            if self.rest().is_empty() {
                return Err(self.lines.error(start - bracket, "this bracket is not closed"));
            }
            let member = read(self)?;
            if self.output == HclOutput::Outline {
                members.push(member);
            }
            self.skip_filler()?;
            if self.eat(&[',']) {
                self.skip_filler()?;
            } else if style == CollectionStyle::List && !self.rest().is_empty() && !self.rest().starts_with(']') {
                return Err(self.unexpected("expected `,` or `]`"));
            }
        }
        self.depth -= 1;
        self.at += bracket;
        Ok(WrittenValue {
            range: start - bracket..self.at,
            inside: Some(Collection { style, range: start..self.at - bracket, members }),
        })
    }

    fn unexpected(&self, expected: &'static str) -> Error {
        let is_operator = self.rest().starts_with(|letter| "+-*/%()[.?<>!&|=".contains(letter));
        if is_operator { not_literal(self.lines, self.at) } else { self.lines.error(self.at, expected) }
    }

    fn map(&mut self, style: CollectionStyle, closer: Option<char>) -> Result<(Value, WrittenValue)> {
        let mut body = Body::default();
        let node = self.members(style, closer, |parser| parser.member(&mut body, style))?;
        Ok((body.map.into(), node))
    }

    fn member(&mut self, body: &mut Body, style: CollectionStyle) -> Result<Member> {
        let start = self.at;
        let line = self.lines.line(self.at);
        let mut keys = Vec::new();
        let mut key_end = start;
        while keys.is_empty() || !self.rest().starts_with(['=', ':', '{']) {
            keys.push(self.key(if keys.is_empty() { "expected a key" } else { "expected `=` or `{`" })?);
            self.budget.limits.check_depth(self.depth + keys.len() - 1)?;
            key_end = self.at;
            self.skip_filler()?;
        }
        let text = self.lines.text;
        let twice = |key: &str| duplicate(key).at_position(Position::of_offset(text, start));
        if !self.eat(&['{']) {
            if keys.len() > 1 {
                return Err(if keys[0] == "for" {
                    not_literal(self.lines, start)
                } else {
                    self.lines.error(
                        start,
                        "expected `=` or `{`; a key with spaces needs quotes, and a quote within a string a backslash",
                    )
                });
            }
            self.eat(&['=', ':']);
            self.skip_filler()?;
            let (value, node) = self.value()?;
            if body.map.insert(&keys[0], value).is_some()
                && (style == CollectionStyle::Body || body.blocks.contains(&keys[0]))
            {
                return Err(twice(&keys[0]));
            }
            return Ok(Member { keys, written_key: start..key_end, node, is_assignment: true });
        }
        if body.blocks.insert(keys[0].clone()) && body.map.get(&keys[0]).is_some() {
            return Err(twice(&keys[0]));
        }
        self.budget.spend(1)?;
        self.depth += keys.len() - 1;
        let (block, node) = self.map(CollectionStyle::Body, Some('}'))?;
        self.depth -= keys.len() - 1;
        let mut parent = &mut body.map;
        for key in &keys[..keys.len() - 1] {
            if parent.get(key).is_none() {
                self.budget.spend(1)?;
                parent.insert(key, Value::from(Map::new()).at_line(line));
            }
            parent = parent.get_mut(key).and_then(Value::as_map_mut).ok_or_else(|| twice(key))?;
        }
        push_repeated(parent, &keys[keys.len() - 1], block.at_line(line));
        Ok(Member { keys, written_key: start..key_end, node, is_assignment: false })
    }

    fn word(&mut self) -> &'a str {
        let rest = self.rest();
        let is_exponent = |at: usize| rest[..at].ends_with(['e', 'E']) && !rest.starts_with(starts_name);
        let stops = |(at, letter): &(usize, char)| {
            !(is_name_letter(*letter) || *letter == '.' || (*letter == '+' && is_exponent(*at)))
        };
        let length = rest.char_indices().find(stops).map_or(rest.len(), |(at, _)| at);
        self.at += length;
        &rest[..length]
    }

    fn key(&mut self, expected: &'static str) -> Result<String> {
        if self.rest().starts_with('"') {
            let (key, end) = self.strings.quoted(self.at)?;
            self.at = end;
            return Ok(key);
        }
        if self.rest().starts_with(|letter: char| letter.is_alphanumeric() || letter == '_') {
            Ok(self.word().to_owned())
        } else {
            Err(self.unexpected(expected))
        }
    }

    fn value(&mut self) -> Result<(Value, WrittenValue)> {
        self.budget.spend(1)?;
        let start = self.at;
        let line = self.lines.line(self.at);
        let (value, node) = if self.eat(&['{']) {
            self.map(CollectionStyle::Lines, Some('}'))?
        } else if self.eat(&['[']) {
            let mut items = Vec::new();
            let item = |parser: &mut Self| {
                let (value, node) = parser.value()?;
                items.push(value);
                Ok(Member::item(node))
            };
            let node = self.members(CollectionStyle::List, Some(']'), item)?;
            (items.into(), node)
        } else {
            (self.scalar()?, WrittenValue { range: start..self.at, inside: None })
        };
        Ok((value.at_line(line), node))
    }

    fn scalar(&mut self) -> Result<Value> {
        let start = self.at;
        let rest = self.rest();
        if rest.starts_with('"') || rest.starts_with("<<") {
            let (text, end) =
                if rest.starts_with('"') { self.strings.quoted(start)? } else { self.strings.heredoc(start)? };
            self.at = end;
            return Ok(text.into());
        }
        let word = self.word();
        let number = || match word.strip_prefix("0x").or(word.strip_prefix("0X")) {
            Some(digits) => u64::from_str_radix(digits, 16).ok().map(Value::from),
            None => word
                .parse()
                .ok()
                .and_then(integer)
                .or_else(|| word.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from)),
        };
        match word {
            "" => Err(self.unexpected("expected a value")),
            "null" => Ok(Value::null()),
            "true" | "false" => Ok((word == "true").into()),
            _ => number().map(|number| number.spelled(word)).ok_or_else(|| not_literal(self.lines, start)),
        }
    }
}
