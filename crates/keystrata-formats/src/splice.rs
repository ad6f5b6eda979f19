//! Changes one path of a document that is made of brackets, keys and commas, and no other byte.

use std::ops::Range;

use keystrata_core::{KeyPath, Result, Value};

use crate::patch::Patch;
use crate::support::{nested, no_such_place, pretty_json};

const COMMENT_MARKS: [&str; 2] = ["//", "#"];

/// Where a value stands in the text.
#[derive(Default)]
pub(crate) struct WrittenValue {
    pub(crate) range: Range<usize>,
    pub(crate) inside: Option<Collection>,
}

pub(crate) struct Collection {
    pub(crate) style: CollectionStyle,
    /// This range lies between the collection's brackets.
    pub(crate) range: Range<usize>,
    pub(crate) members: Vec<Member>,
}

#[derive(Clone, Copy, PartialEq)]
pub(crate) enum CollectionStyle {
    List,
    /// The members of an object need commas between them.
    Object,
    /// A line end or a comma parts the members.
    Lines,
    /// Each member ends with a semicolon.
    Statements,
    /// In an HCL body, only a line end parts the members, and a repeated block makes a list.
    Body,
}

pub(crate) struct Member {
    /// A dotted key or a block with labels has several keys, and an item of a list has none.
    pub(crate) keys: Vec<String>,
    pub(crate) written_key: Range<usize>,
    pub(crate) node: WrittenValue,
    /// An assignment's value can be replaced by one of any kind, which a block's cannot.
    pub(crate) is_assignment: bool,
}

impl Member {
    pub(crate) fn item(node: WrittenValue) -> Self {
        Self { keys: Vec::new(), written_key: node.range.start..node.range.start, node, is_assignment: true }
    }

    fn range(&self) -> Range<usize> {
        self.written_key.start..self.node.range.end
    }

    fn agrees_with(&self, path: &[&str]) -> bool {
        self.keys.iter().zip(path).all(|(key, segment)| key == segment)
    }
}

/// How a format spells what is new.
pub(crate) trait Dialect {
    /// Spells `value`. Lines after the first start at the margin.
    fn value(&self, value: &Value) -> Result<String> {
        pretty_json(value, "")
    }

    /// Spells a member that gives `value` to `path`, and that will stand among the `others`.
    fn member(&self, path: &[&str], value: &Value, others: &Collection, text: &str) -> Result<String>;

    /// Tells whether a later member adds to an earlier one of the same key.
    fn merges(&self) -> bool {
        false
    }
}

/// Returns what stands between the last assignment's key and its value, if that is only a sign and spaces.
pub(crate) fn usual_separator<'a>(others: &Collection, text: &'a str) -> Option<&'a str> {
    let between = |member: &Member| &text[member.written_key.end..member.node.range.start];
    others.members.iter().rev().map(between).find(|between| matches!(between.trim_matches(' '), ":" | "="))
}

pub(crate) fn edit(
    text: &str,
    root: &WrittenValue,
    path: &KeyPath,
    value: Option<&Value>,
    dialect: &dyn Dialect,
) -> Result<String> {
    let mut patch = Patch::new(text);
    change(&mut patch, root, path, value, dialect)?;
    Ok(patch.apply())
}

pub(crate) fn change(
    patch: &mut Patch<'_>,
    root: &WrittenValue,
    path: &KeyPath,
    value: Option<&Value>,
    dialect: &dyn Dialect,
) -> Result<()> {
    let mut splicer = Splicer { patch, dialect, path };
    let segments = Vec::from_iter(path.segments());
    match value {
        Some(value) => splicer.set(root, &segments, value)?,
        None => splicer.remove(root, &segments),
    }
    Ok(())
}

/// Finds the members that `path` leads to or through, each with its place and what is left of the path.
fn on_path<'a, 'p>(inside: &'a Collection, path: &'p [&'p str]) -> Vec<(usize, &'a Member, &'p [&'p str])> {
    let members = inside.members.iter().enumerate().filter(|(_, member)| member.agrees_with(path));
    let found: Vec<_> =
        members.map(|(place, member)| (place, member, path.get(member.keys.len()..).unwrap_or_default())).collect();
    match found.first().and_then(|(.., rest)| rest.split_first()) {
        Some((index, rest))
            if inside.style == CollectionStyle::List || (inside.style == CollectionStyle::Body && found.len() > 1) =>
        {
            let item = index.parse().ok().and_then(|index: usize| found.get(index));
            item.map(|(place, member, _)| (*place, *member, rest)).into_iter().collect()
        }
        _ => found,
    }
}

/// Counts the segments of `path` that are not written within `node`.
fn missing(node: &WrittenValue, path: &[&str]) -> usize {
    let Some(inside) = &node.inside else { return path.len() };
    if path.is_empty() {
        return 0;
    }
    on_path(inside, path).into_iter().map(|(_, member, rest)| missing(&member.node, rest)).min().unwrap_or(path.len())
}

struct Splicer<'a, 'text> {
    patch: &'a mut Patch<'text>,
    dialect: &'a dyn Dialect,
    path: &'a KeyPath,
}

impl Splicer<'_, '_> {
    /// Indents `new`, whose levels are two spaces each, by the document's own levels, beneath the line of `offset`.
    fn indented(&self, new: &str, offset: usize) -> String {
        let indents =
            self.patch.text.lines().map(|line| &line[..line.len() - line.trim_start_matches([' ', '\t']).len()]);
        let level = indents.take(100).find(|indent| ["\t", "  ", "    "].contains(indent)).unwrap_or("  ");
        let margin = self.patch.indent(offset);
        let mut lines = new.split('\n');
        let mut all = lines.next().unwrap_or_default().to_owned();
        for line in lines {
            let content = line.trim_start_matches(' ');
            all.extend(["\n", margin, &level.repeat((line.len() - content.len()) / 2), content]);
        }
        all
    }

    fn set(&mut self, node: &WrittenValue, path: &[&str], value: &Value) -> Result<()> {
        let inside = match &node.inside {
            Some(inside) if !path.is_empty() => inside,
            _ => {
                let new = self.dialect.value(&nested(path.iter().copied(), value))?;
                self.patch.replace(node.range.clone(), self.indented(&new, node.range.start));
                return Ok(());
            }
        };
        let mut found = on_path(inside, path);
        // `port = ${?PORT}` stays, to override the value before it.
        let is_override = |member: &Member| self.patch.text[member.node.range.clone()].starts_with("${?");
        while self.dialect.merges()
            && found.len() > 1
            && found.last().is_some_and(|(_, member, rest)| rest.is_empty() && is_override(member))
        {
            found.pop();
        }
        let Some(&(place, member, rest)) =
            found.iter().rev().min_by_key(|(_, member, rest)| missing(&member.node, rest))
        else {
            return self.add(inside, path, value);
        };
        // What a substitution gives has no place of its own, but can be added to.
        let is_hidden = |(later, member, rest): &(usize, &Member, &[&str])| {
            *later >= place && !rest.is_empty() && member.node.inside.is_none()
        };
        if self.dialect.merges() && inside.style != CollectionStyle::List && found.iter().any(is_hidden) {
            return self.add(inside, path, value);
        } else if !rest.is_empty() {
            return self.set(&member.node, rest, value);
        }
        if value.as_map().is_some() || !self.dialect.merges() {
            let others = found.iter().filter(|(other, _, rest)| *other != place && rest.is_empty());
            self.remove_members(inside, &Vec::from_iter(others.map(|(other, ..)| *other)));
        }
        if member.is_assignment && member.keys.len() <= path.len() {
            return self.set(&member.node, rest, value);
        }
        let new = self.dialect.member(path, value, inside, self.patch.text)?;
        self.patch.replace(member.range(), self.indented(&new, member.written_key.start));
        Ok(())
    }

    fn add(&mut self, inside: &Collection, path: &[&str], value: &Value) -> Result<()> {
        let text = self.patch.text;
        let new = match path {
            _ if inside.style != CollectionStyle::List => self.dialect.member(path, value, inside, text)?,
            [index, rest @ ..] if *index == inside.members.len().to_string() => {
                self.dialect.value(&nested(rest.iter().copied(), value))?
            }
            _ => return Err(no_such_place(self.path)),
        };
        let Range { start, end } = inside.range;
        let is_whole_text = end == text.len() && start == 0;
        let last = inside.members.last();
        let after = last.map_or(start, |last| {
            self.comma_after(inside, inside.members.len() - 1).map_or(last.node.range.end, |comma| comma + 1)
        });
        let has_comma = last.is_some_and(|last| after > last.node.range.end);
        let needs_comma =
            last.is_some() && !has_comma && matches!(inside.style, CollectionStyle::List | CollectionStyle::Object);
        // After a value that is left out, some readers of YAML take `:,` for part of the key.
        let comma = if text[..after].ends_with(':') { " ," } else { "," };
        let lead = if needs_comma { comma } else { "" };
        let trail = if has_comma && inside.style != CollectionStyle::Statements { "," } else { "" };
        let new = if inside.style == CollectionStyle::Statements { new + ";" } else { new };
        let line_end = self.patch.line_end(after);
        let close_indent = self.patch.indent(start);
        match last {
            _ if is_whole_text => {
                let gap = if text.is_empty() || text.ends_with('\n') { "" } else { "\n" };
                self.patch.insert(end, format!("{gap}{new}\n"));
            }
            Some(last) if line_end < end && !text[after..line_end].contains("/*") => {
                self.patch.insert(after, lead);
                self.patch.insert(line_end, self.indented(&format!("\n{new}{trail}"), last.written_key.start));
            }
            None if line_end < end => {
                let line = format!("\n{new}").replace('\n', &format!("\n{close_indent}  "));
                self.patch.insert(start + text[start..end].trim_end().len(), line);
            }
            // HCL 2 allows one member between braces on one line.
            _ if inside.style == CollectionStyle::Body && inside.members.len() < 2 => {
                let margin = format!("\n{close_indent}  ");
                if last.is_some_and(|last| !self.patch.starts_line(last.written_key.start)) {
                    self.patch.insert(start, margin.trim_end_matches(' ').to_owned() + close_indent + " ");
                }
                self.patch.replace(
                    after..if text[after..end].trim().is_empty() { end } else { after },
                    format!("{}\n{close_indent}", format!("\n{new}").replace('\n', &margin)),
                );
            }
            None => self.patch.insert(after, self.indented(&new, start)),
            Some(_) => {
                let new = self.indented(&new, start);
                let gap = if text.contains(' ') { " " } else { "" };
                self.patch
                    .insert(after, if has_comma { format!("{gap}{new}{trail}") } else { format!("{comma}{gap}{new}") });
            }
        }
        Ok(())
    }

    fn remove(&mut self, node: &WrittenValue, path: &[&str]) {
        let Some(inside) = &node.inside else { return };
        let (whole, through): (Vec<_>, Vec<_>) =
            on_path(inside, path).into_iter().partition(|(.., rest)| rest.is_empty());
        for (_, member, rest) in through {
            self.remove(&member.node, rest);
        }
        self.remove_members(inside, &Vec::from_iter(whole.into_iter().map(|(place, ..)| place)));
    }

    fn remove_members(&mut self, inside: &Collection, places: &[usize]) {
        for &place in places {
            let Range { start, end } = inside.members[place].range();
            let Some(comma) = self.comma_after(inside, place) else {
                self.patch.remove(start..end, &COMMENT_MARKS);
                continue;
            };
            let rest = &self.patch.text[comma + 1..];
            self.patch.remove(start..self.patch.text.len() - rest.trim_start_matches(' ').len(), &COMMENT_MARKS);
        }
        // A comma must not be left at the end where there was none.
        let ends_bare = places
            .last()
            .is_some_and(|last| last + 1 == inside.members.len() && self.comma_after(inside, *last).is_none());
        let last_kept = (0..inside.members.len()).rev().find(|place| places.binary_search(place).is_err());
        if ends_bare && let Some(comma) = last_kept.and_then(|place| self.comma_after(inside, place)) {
            let rest = &self.patch.text[comma + 1..];
            let next = self.patch.text.len() - rest.trim_start_matches(' ').len();
            let is_beside = inside.members.iter().any(|member| member.written_key.start == next);
            self.patch.replace(comma..if is_beside { next } else { comma + 1 }, "");
        }
    }

    fn comma_after(&self, inside: &Collection, place: usize) -> Option<usize> {
        let end = inside.members.get(place + 1).map_or(inside.range.end, |next| next.written_key.start);
        let mut rest = self.patch.text.get(inside.members[place].node.range.end..end)?.trim_start();
        while !rest.starts_with(if inside.style == CollectionStyle::Statements { ';' } else { ',' }) {
            if !rest.starts_with(['/', '#']) {
                return None;
            }
            let closer = if rest.starts_with("/*") { "*/" } else { "\n" };
            rest = rest.split_once(closer)?.1.trim_start();
        }
        Some(end - rest.len())
    }
}
