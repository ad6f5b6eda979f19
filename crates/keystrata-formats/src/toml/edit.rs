//! Changes one path of a TOML document at the places that the parser gives.
//!
//! The editor of `toml_edit` regroups dotted keys, and drops the comments above a key with it.

use std::ops::Range;

use keystrata_core::{KeyPath, Position, Result, Value};
use toml_edit::{Datetime, Document, InlineTable, Item, Key, Table};

use super::parser_error;
use super::read::parse;
use super::write::{to_inline, write};
use crate::members::edit_each_key;
use crate::patch::Patch;
use crate::splice::{self, Collection, CollectionStyle, Dialect, Member, WrittenValue};
use crate::support::{after_comments, nested, no_such_place};

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let document = Document::parse(original).map_err(|error| {
        let offset = error.span().map_or(0, |span| span.start);
        parser_error(error.message().trim().to_owned()).at_position(Position::of_offset(original, offset))
    })?;
    let segments = Vec::from_iter(path.segments());
    let mut item = document.as_item();
    let mut depth = 0;
    // `keys` lead to `item`, and its nearest header holds the first `in_header` of them.
    let mut keys = Vec::new();
    let mut in_header = 0;
    while !item.is_value()
        && let Some(&segment) = segments.get(depth)
        && let Some(child) = child_of(item, segment)
    {
        if item.is_table() {
            keys.push(segment);
        }
        item = child;
        depth += 1;
        if item.as_table().is_some_and(|table| !table.is_dotted()) {
            in_header = keys.len();
        }
    }
    let rest = &segments[depth..];
    let mut patch = Patch::new(original);
    match (item, value) {
        (Item::Value(old), _) if value.is_some() || !rest.is_empty() => {
            let is_date = segments[depth..]
                .iter()
                .try_fold(item, |item, segment| child_of(item, segment))
                .is_some_and(Item::is_datetime);
            let rest = rest.iter().fold(KeyPath::root(), |path, segment| path.child(segment));
            splice::change(&mut patch, &outline(old, original), &rest, value, &InlineToml { is_date })?;
        }
        (_, None) if rest.is_empty() => {
            for lines in lines_of(item, &patch) {
                patch.replace(lines.start..(lines.end + 1).min(original.len()), "");
            }
        }
        (_, None) => {}
        (_, Some(value)) if rest.is_empty() => {
            if item.is_table() && value.as_map().is_some() {
                return edit_each_key(original, path, value, parse, edit);
            } else if keys.is_empty() || segments.last() != keys.last() {
                return Err(no_such_place(path));
            }
            return edit(&edit(original, path, None)?.unwrap_or_default(), path, Some(value));
        }
        (Item::Table(table), Some(value)) => add(&mut patch, item, table, &keys, in_header, rest, value)?,
        (_, Some(value)) => {
            let new = nested(rest[1..].iter().copied(), value);
            let count = item.as_array_of_tables().map_or(0, |tables| tables.len());
            if rest[0] != count.to_string() || new.as_map().is_none() {
                return Err(no_such_place(path));
            }
            add_section(&mut patch, item, &nested(keys.into_iter(), &vec![new].into()))?;
        }
    }
    Ok(Some(patch.apply()))
}

fn child_of<'a>(item: &'a Item, segment: &str) -> Option<&'a Item> {
    match item.as_table_like() {
        Some(table) => table.get(segment),
        None => item.get(segment.parse::<usize>().ok()?),
    }
}

/// Returns the lines of everything in `item`, headers too, each without its last line end.
fn lines_of(item: &Item, patch: &Patch<'_>) -> Vec<Range<usize>> {
    let of_table = |table: &Table| {
        let mut lines = Vec::new();
        if !table.is_implicit()
            && !table.is_dotted()
            && let Some(header) = table.span()
            && !header.is_empty()
            && patch.text[header.start..].starts_with('[')
        {
            lines.push(patch.line_start(header.start)..patch.line_end(header.start));
        }
        lines.extend(table.iter().flat_map(|(_, child)| lines_of(child, patch)));
        lines
    };
    match item {
        Item::Table(table) => of_table(table),
        Item::ArrayOfTables(tables) => tables.iter().flat_map(of_table).collect(),
        _ => Vec::from_iter(item.span().map(|span| patch.line_start(span.start)..patch.line_end(span.end))),
    }
}

fn add_section(patch: &mut Patch<'_>, after: &Item, tree: &Value) -> Result<()> {
    let end = lines_of(after, patch).iter().map(|lines| lines.end).max().unwrap_or_default();
    patch.insert(end, format!("\n\n{}", write(tree)?.trim_matches('\n')));
    Ok(())
}

/// Gives `value` to the `rest` of the path, none of which is in `table`.
fn add(
    patch: &mut Patch<'_>,
    item: &Item,
    table: &Table,
    keys: &[&str],
    in_header: usize,
    rest: &[&str],
    value: &Value,
) -> Result<()> {
    let new = nested(keys.iter().chain(rest).copied(), value);
    if keys.is_empty() && table.is_empty() {
        let whole = after_comments(patch.text, &write(&new)?);
        patch.insert(patch.text.len(), &whole[patch.text.len()..]);
        return Ok(());
    }
    let is_table = rest.len() > 1
        || value.as_map().is_some()
        || (value.children().next().is_some() && value.children().all(|item| item.as_map().is_some()));
    if !table.is_dotted() && (is_table || (table.is_implicit() && !keys.is_empty())) {
        return add_section(patch, item, &new);
    }
    let line = InlineToml { is_date: false }.assignment(&[&keys[in_header..], rest].concat(), value)?;
    let last = table.get_values().into_iter().filter_map(|(_, value)| value.span()).max_by_key(|span| span.end);
    let header = if keys.is_empty() { None } else { table.span().map(|span| span.start..span.start) };
    match last.or(header) {
        Some(last) => patch.insert(patch.line_end(last.end), format!("\n{}{line}", patch.indent(last.start))),
        None => {
            // The key goes above the first header, and above the comments that belong to that header.
            let mut start = lines_of(item, patch).iter().map(|lines| lines.start).min().unwrap_or_default();
            while start > 0 && patch.text[patch.line_start(start - 1)..].starts_with('#') {
                start = patch.line_start(start - 1);
            }
            patch.insert(start, line + "\n\n");
        }
    }
    Ok(())
}

fn outline(value: &toml_edit::Value, text: &str) -> WrittenValue {
    let range = value.span().unwrap_or_default();
    let inner = range.start + 1..range.end.saturating_sub(1);
    let inside = match value {
        toml_edit::Value::Array(items) => Some(Collection {
            style: CollectionStyle::List,
            range: inner,
            members: items.iter().map(|item| Member::item(outline(item, text))).collect(),
        }),
        toml_edit::Value::InlineTable(table) => Some(Collection {
            style: CollectionStyle::Object,
            members: members(table, inner.start, text),
            range: inner,
        }),
        _ => None,
    };
    WrittenValue { range, inside }
}

fn members(table: &InlineTable, mut done: usize, text: &str) -> Vec<Member> {
    let mut values = table.get_values();
    values.sort_by_key(|(_, value)| value.span().map(|span| span.start));
    let member = |(keys, value): (Vec<&Key>, &toml_edit::Value)| {
        let mut rest = text[done..].trim_start_matches([' ', '\t', '\n', ',']);
        while rest.starts_with('#') {
            rest = rest.split_once('\n').unwrap_or_default().1.trim_start_matches([' ', '\t', '\n', ',']);
        }
        let node = outline(value, text);
        done = node.range.end;
        let written_key = text.len() - rest.len()..text[..node.range.start].trim_end_matches([' ', '\t', '=']).len();
        Member { keys: keys.iter().map(|key| key.get().to_owned()).collect(), written_key, node, is_assignment: true }
    };
    values.into_iter().map(member).collect()
}

struct InlineToml {
    /// This is set if the value that is replaced is a date or a time.
    is_date: bool,
}

impl InlineToml {
    fn assignment(&self, keys: &[&str], value: &Value) -> Result<String> {
        let keys: Vec<String> = keys.iter().map(|key| Key::new(*key).to_string()).collect();
        Ok(format!("{} = {}", keys.join("."), self.value(value)?))
    }
}

impl Dialect for InlineToml {
    fn value(&self, value: &Value) -> Result<String> {
        match value.as_str() {
            Some(text) if self.is_date && text.parse::<Datetime>().is_ok() => Ok(text.to_owned()),
            _ => Ok(on_one_line(to_inline(value)?).to_string()),
        }
    }

    fn member(&self, path: &[&str], value: &Value, _: &Collection, _: &str) -> Result<String> {
        self.assignment(path, value)
    }
}

/// Puts each string within `value` on one line, since indenting a string of several lines would change it.
fn on_one_line(mut value: toml_edit::Value) -> toml_edit::Value {
    let in_place = |value: &mut toml_edit::Value| *value = on_one_line(value.clone());
    match &mut value {
        toml_edit::Value::String(text) if text.value().contains('\n') => {
            let mut line = crate::support::quoted(text.value())
                .replace('\x7f', "\\u007f")
                .parse()
                .unwrap_or_else(|_| text.value().into());
            *toml_edit::Value::decor_mut(&mut line) = text.decor().clone();
            return line;
        }
        toml_edit::Value::Array(items) => items.iter_mut().for_each(in_place),
        toml_edit::Value::InlineTable(table) => table.iter_mut().for_each(|(_, child)| in_place(child)),
        _ => {}
    }
    value
}
