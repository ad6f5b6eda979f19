//! Gathers lines into entries, and entries into a tree.

use std::borrow::Cow;
use std::collections::HashMap;
use std::ops::Range;

use keystrata_core::format::ParseContext;
use keystrata_core::{Limits, Result, Value};

use super::line::{IniLine, in_quotes, is_blank_or_comment, lines_from, value};
use crate::decode;
use crate::flat::{self, Assignment};
use crate::support::{LineIndex, warn_of_lines};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    let document = read(&text, context.limits())?;
    warn_of_lines(context, &document.includes, "an include is not followed; add what it names as a source of its own");
    flat::nest(&pairs(document.entries), context.limits())
}

#[derive(Default)]
pub(super) struct IniDocument<'a> {
    pub(super) entries: Vec<IniEntry<'a>>,
    pub(super) headers: Vec<IniHeader<'a>>,
    includes: Vec<usize>,
}

impl<'a> IniDocument<'a> {
    /// Returns the indentation of the header after `header`. A new key that was indented less would take
    /// that header for a part of its value.
    pub(super) fn indent_after(&self, header: &IniHeader<'_>) -> &'a str {
        let next = self.headers.iter().find(|next| next.line.start > header.line.start);
        next.map_or("", |next| next.line.indent())
    }
}

/// A line that starts a section, or one of AWS's groups of settings.
pub(super) struct IniHeader<'a> {
    pub(super) name: String,
    pub(super) line: IniLine<'a>,
}

impl IniHeader<'_> {
    pub(super) fn is_group(&self) -> bool {
        self.line.header().is_none()
    }
}

pub(super) struct IniEntry<'a> {
    /// The name is the whole dotted path, with the section.
    pub(super) name: String,
    /// The key is as it is written on its line.
    pub(super) key: &'a str,
    pub(super) value: Value,
    pub(super) first: IniLine<'a>,
    /// This range covers the value. A bare key has none.
    pub(super) written: Option<Range<usize>>,
    /// The value's last line ends at this offset.
    pub(super) end: usize,
    /// This is set if the entry is a member of one of AWS's groups.
    pub(super) is_grouped: bool,
}

impl IniEntry<'_> {
    /// Returns the name of the entry's section or group.
    pub(super) fn section(&self) -> &str {
        let own = self.key.strip_suffix("[]").unwrap_or(self.key);
        self.name[..self.name.len() - own.len()].trim_end_matches('.')
    }

    pub(super) fn has_brackets(&self) -> bool {
        self.key.ends_with("[]")
    }

    /// Tells whether this entry takes the place of an `earlier` one of its name.
    /// An empty value starts a list anew, as in systemd and git.
    pub(super) fn replaces(&self, earlier: &Self) -> bool {
        let is_reset = |entry: &Self| !entry.has_brackets() && entry.value.as_str() == Some("");
        is_reset(self) || is_reset(earlier) || (self.written.is_none() && earlier.written.is_none())
    }
}

/// Makes one assignment for each name. A key that is repeated gives a list.
fn pairs(entries: Vec<IniEntry<'_>>) -> Vec<Assignment> {
    let mut pairs: Vec<Assignment> = Vec::new();
    let mut seen: HashMap<&str, (usize, &IniEntry<'_>)> = HashMap::new();
    for entry in &entries {
        let item = entry.value.clone();
        let line = item.line();
        let alone = || {
            if entry.has_brackets() {
                Value::from(vec![entry.value.clone()]).at_line(line)
            } else {
                entry.value.clone()
            }
        };
        let Some((place, earlier)) = seen.get_mut(entry.name.as_str()) else {
            seen.insert(&entry.name, (pairs.len(), entry));
            pairs.push(Assignment { name: entry.name.clone(), value: alone(), lines: 0..0, written: 0..0 });
            continue;
        };
        let known = &mut pairs[*place].value;
        match known.as_list_mut() {
            _ if entry.replaces(earlier) => *known = alone(),
            Some(items) => items.push(item),
            None => *known = Value::from(vec![known.clone(), item]).at_line(known.line()),
        }
        *earlier = entry;
    }
    pairs
}

fn statements(text: &str, start: usize) -> impl Iterator<Item = IniLine<'_>> {
    lines_from(text, start).filter(|line| !is_blank_or_comment(line.text))
}

/// Yields the statements after `end` that are indented beneath `first`.
fn beneath<'a>(text: &'a str, first: IniLine<'a>, end: usize) -> impl Iterator<Item = IniLine<'a>> {
    statements(text, end + 1).take_while(move |line| line.is_deeper_than(&first))
}

pub(super) fn read<'a>(text: &'a str, limits: &Limits) -> Result<IniDocument<'a>> {
    limits.check_values(statements(text, 0).count())?;
    let lines = LineIndex::new(text);
    let mut document = IniDocument::default();
    let mut section = String::new();
    let mut group = None::<(String, IniLine<'_>)>;
    let mut next = 0;
    let mut name_bytes = 0;
    while let Some(first) = statements(text, next).next() {
        let start = first.start + first.indent().len();
        next = first.end() + 1;
        if let Some((_, line)) = &group
            && !first.is_deeper_than(line)
        {
            group = None;
        }
        if first.text.trim_start().starts_with('[') {
            section = first.header().ok_or_else(|| lines.error(start, "a section header must be `[name]`"))?;
            document.headers.push(IniHeader { name: section.clone(), line: first });
            continue;
        } else if first.is_include() {
            document.includes.push(lines.line(start));
            continue;
        }
        let assignment = first.assignment();
        let key = assignment.map(|(key, _)| key).or_else(|| first.bare_key());
        let key = key.ok_or_else(|| lines.error(start, "expected `key = value`, or a key of one word"))?;
        let parent = group.as_ref().map_or(&section, |(name, _)| name);
        let own = key.strip_suffix("[]").unwrap_or(key);
        let name = if parent.is_empty() { own.to_owned() } else { format!("{parent}.{own}") };
        name_bytes += name.len();
        limits.check_bytes(name_bytes)?;
        if group.is_none() && is_aws(&section) && assignment.is_some_and(|(_, rest)| starts_group(text, first, rest)) {
            document.headers.push(IniHeader { name: name.clone(), line: first });
            group = Some((name, first));
            continue;
        }
        let assigned = assignment.map(|(_, rest)| whole_value(text, first, rest));
        let written = assigned.as_ref().map(|assigned| assigned.range.clone());
        let end = assigned.as_ref().map_or(first.end(), |assigned| assigned.end);
        let value = assigned.map_or_else(|| Value::text("true"), |assigned| assigned.value);
        let value = value.at_line(lines.line(start));
        document.entries.push(IniEntry { name, key, value, first, written, end, is_grouped: group.is_some() });
        next = end + 1;
    }
    Ok(document)
}

pub(super) fn is_aws(section: &str) -> bool {
    section == "default" || section.starts_with("profile ") || section.starts_with("services ")
}

fn starts_group(text: &str, first: IniLine<'_>, rest: &str) -> bool {
    let mut members = beneath(text, first, first.end()).peekable();
    value(rest).1 == 0 && members.peek().is_some() && members.all(|line| line.is_plain_assignment('='))
}

struct IniValue {
    value: Value,
    range: Range<usize>,
    /// The value's last line ends at this offset.
    end: usize,
}

/// Reads the value that starts at `rest`, with the lines that continue it.
fn whole_value<'a>(text: &'a str, first: IniLine<'a>, rest: &'a str) -> IniValue {
    let sign = first.sign(rest);
    let after_sign = first.end() - rest.len();
    let start = first.end() - rest.trim_start().len();
    if let Some(quoted) = quoted_lines(text, start, sign) {
        return quoted;
    }
    let (mut own, length) = value(rest);
    let mut range = if length == 0 { after_sign..after_sign } else { start..start + length };
    let mut whole = Cow::Borrowed(if length == 0 { "" } else { rest.trim() });
    let mut end = first.end();
    if own.ends_with('\\') && in_quotes(rest.trim_start()).is_none() && whole.ends_with('\\') {
        let (all_lines, last) = joined(text, first, &whole, sign);
        whole = all_lines;
        let (all, length) = value(&whole);
        let comment = (whole.len() - length).min(last.text.trim().len());
        range.end = last.start + last.text.trim_end().len() - comment;
        end = last.end();
        own = all.into_owned().into();
    }
    let last = if is_continued(text, first, end, &whole, sign) { beneath(text, first, end).last() } else { None };
    let Some(last) = last else {
        return IniValue { value: Value::text(&own), range, end };
    };
    // As in Python, blank lines stay in the value, and only a whole line can be a comment.
    let more = lines_from(text, end + 1).take_while(|line| line.start <= last.start).map(|line| line.text.trim());
    let more = more.filter(|line| line.is_empty() || !is_blank_or_comment(line));
    let all = std::iter::once(&*whole).chain(more).collect::<Vec<_>>().join("\n");
    let range = range.start..last.start + last.text.trim_end().len();
    IniValue { value: Value::text(all.trim_start_matches('\n')).listed_by_line(), range, end: last.end() }
}

/// Tells whether the deeper lines after `end` belong to the value, which so far is `own`.
///
/// Most dialects pay no heed to indentation. So after a whole value, lines that could all be keys are keys.
fn is_continued(text: &str, first: IniLine<'_>, end: usize, own: &str, sign: char) -> bool {
    let mut deeper = beneath(text, first, end).peekable();
    let Some(&second) = deeper.peek() else { return false };
    let is_assignment = IniLine { start: 0, text: own }.is_plain_assignment('=');
    let mut alike = deeper.take_while(|line| line.indent() == second.indent());
    own.is_empty() || is_assignment || !alike.all(|line| stands_alone(line, sign))
}

fn stands_alone(line: IniLine<'_>, sign: char) -> bool {
    line.is_plain_assignment(sign) || line.header().is_some() || line.is_include()
}

/// Joins the lines that end in a backslash, and gives the last. A backslash that ends a Windows path joins nothing.
fn joined<'a>(text: &'a str, first: IniLine<'a>, own: &str, sign: char) -> (Cow<'a, str>, IniLine<'a>) {
    let mut whole = own.to_owned();
    let mut last = first;
    while whole.ends_with('\\') {
        let is_comment = |line: &IniLine<'_>| !line.text.trim().is_empty() && is_blank_or_comment(line.text);
        let next = lines_from(text, last.end() + 1).find(|line| !is_comment(line));
        let Some(next) = next.filter(|next| !next.text.trim().is_empty()) else { break };
        let before = &whole[..whole.len() - 1];
        let is_spaced = before.ends_with([' ', '\t']);
        let joins = if is_spaced || last.start != first.start {
            true
        } else if next.is_deeper_than(&first) {
            is_continued(text, first, first.end(), before, sign)
        } else {
            next.assignment().is_none() && next.bare_key().is_none() && !stands_alone(next, sign)
        };
        if !joins {
            break;
        }
        whole.truncate(before.trim_end().len());
        if !whole.is_empty() && (is_spaced || !next.indent().is_empty()) {
            whole.push(' ');
        }
        whole += next.text.trim();
        last = next;
    }
    (whole.into(), last)
}

/// Reads a value that has PHP's double quotes around several lines, unless all of those could be keys.
fn quoted_lines(text: &str, start: usize, sign: char) -> Option<IniValue> {
    let (inner, after) = text[start..].strip_prefix('"')?.split_once('"')?;
    let (opening, others) = inner.split_once('\n')?;
    let after = after.split('\n').next().unwrap_or_default();
    let is_text = others.is_empty() || !statements(others, 0).all(|line| stands_alone(line, sign));
    let range = start..start + inner.len() + 2;
    if !is_text || !is_blank_or_comment(after) || opening.ends_with('\\') || inner.ends_with('\\') {
        return None;
    }
    Some(IniValue { value: Value::text(inner), end: range.end + after.len(), range })
}
