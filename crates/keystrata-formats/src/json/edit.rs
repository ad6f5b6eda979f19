//! Changes one path of a JSON or JSON5 document.

use keystrata_core::format::ParseContext;
use keystrata_core::{KeyPath, Map, Result, Value};

use super::JsonCursor;
use crate::splice::{self, Collection, CollectionStyle, Dialect, Member, WrittenValue, usual_separator};
use crate::support::{after_comments, nested, pretty_json, quoted, write_json};

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    edit_parsed(original, &super::parse(original.as_bytes(), &ParseContext::default())?, path, value)
}

#[cfg(feature = "json5")]
pub(crate) fn edit_json5(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    edit_parsed(original, &super::parse_json5(original.as_bytes(), &ParseContext::default())?, path, value)
}

fn edit_parsed(original: &str, tree: &Value, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let mut cursor = JsonCursor { text: original, offset: 0, line: 1 };
    cursor.skip_filler();
    if cursor.offset == original.len() {
        let document = value.map_or_else(|| Map::new().into(), |value| nested(path.segments(), value));
        return Ok(Some(after_comments(original, &write_json(&document)?)));
    }
    let root = locate(&mut cursor, tree);
    let is_one_line = !original[root.range.clone()].contains('\n');
    splice::edit(original, &root, path, value, &Json { is_one_line }).map(Some)
}

/// Follows the text through the `tree` that it was parsed to, which has the keys in the same order.
fn locate(cursor: &mut JsonCursor<'_>, tree: &Value) -> WrittenValue {
    let token = cursor.next_token();
    let start = cursor.offset - token.len();
    if !token.starts_with(['{', '[']) {
        return WrittenValue { range: start..start + token.trim_end().len(), inside: None };
    }
    let mut members = Vec::new();
    match tree.as_map() {
        Some(map) => {
            for (key, child) in map.iter() {
                let length = cursor.next_token().len();
                let written_key = cursor.offset - length..cursor.offset;
                let node = locate(cursor, child);
                members.push(Member { keys: vec![key.to_owned()], written_key, node, is_assignment: true });
            }
        }
        None => members.extend(tree.children().map(|item| Member::item(locate(cursor, item)))),
    }
    while let Some(letter) = cursor.text.get(cursor.offset..).and_then(|rest| rest.chars().next())
        && !"]}".contains(letter)
    {
        if !cursor.skip_json5_filler() {
            cursor.offset += letter.len_utf8();
        }
    }
    let close = cursor.offset.min(cursor.text.len() - 1);
    cursor.offset = close + 1;
    let style = if tree.as_map().is_some() { CollectionStyle::Object } else { CollectionStyle::List };
    WrittenValue { range: start..close + 1, inside: Some(Collection { style, range: start + 1..close, members }) }
}

struct Json {
    is_one_line: bool,
}

impl Dialect for Json {
    fn value(&self, value: &Value) -> Result<String> {
        let lines = pretty_json(value, "")?;
        Ok(if self.is_one_line { lines.lines().map(str::trim_start).collect() } else { lines })
    }

    fn member(&self, path: &[&str], value: &Value, others: &Collection, text: &str) -> Result<String> {
        let (key, rest) = path.split_first().unwrap_or((&"", &[]));
        let goes_bare =
            others.members.last().is_some_and(|last| !text[last.written_key.clone()].starts_with(['"', '\'']))
                && key.starts_with(|letter: char| letter.is_ascii_alphabetic())
                && key.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_');
        let key = if goes_bare { (*key).to_owned() } else { quoted(key) };
        let value = self.value(&nested(rest.iter().copied(), value))?;
        Ok(format!("{key}{}{value}", usual_separator(others, text).unwrap_or(": ")))
    }
}
