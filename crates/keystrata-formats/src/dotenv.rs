//! dotenv: `NAME=value` lines with optional `export` and quotes. `$` is never expanded here.

use std::collections::HashMap;

use keystrata_core::format::ParseContext;
use keystrata_core::{KeyPath, Limits, Map, Result, Value};

use crate::decode;
use crate::flat::{self, Assignment, before_comment, dotted};
use crate::support::{Budget, LineIndex, unwritable, warn_of_lines};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let DotenvDocument { pairs, bare_names } = read(&decode(bytes)?.0, context.limits())?;
    warn_of_lines(context, &bare_names, "a name without `=` sets nothing");
    Ok(pairs.into_iter().map(|pair| (pair.name, pair.value)).collect::<Map>().into())
}

#[derive(Default)]
struct DotenvDocument {
    pairs: Vec<Assignment>,
    /// These are the numbers of the lines that hold a name and no `=`.
    bare_names: Vec<usize>,
}

fn is_name(name: &str) -> bool {
    !name.is_empty() && name.chars().all(|letter| letter.is_alphanumeric() || "_.-".contains(letter))
}

fn without_export(text: &str) -> &str {
    text.trim().strip_prefix("export").filter(|name| name.starts_with([' ', '\t'])).unwrap_or(text).trim()
}

/// Tells whether `rest` holds no more than a comment before its line ends.
fn ends_line(rest: &str) -> bool {
    matches!(rest.chars().find(|letter| *letter == '\n' || !letter.is_whitespace()), None | Some('\n' | '#'))
}

fn read(text: &str, limits: &Limits) -> Result<DotenvDocument> {
    let lines = LineIndex::new(text);
    let mut budget = Budget::new(limits);
    let mut document = DotenvDocument::default();
    let line_at = |offset: usize| text[offset..].split('\n').next().unwrap_or_default();
    let mut next = 0;
    while next < text.len() {
        let start = next;
        let line = line_at(next);
        let mut end = start + line.len();
        next = end + 1;
        if ends_line(line) {
            continue;
        }
        budget.spend(1)?;
        if is_name(without_export(before_comment(line, &['#']))) {
            document.bare_names.push(lines.line(start));
            continue;
        }
        let with_colon = line.split_once(": ").filter(|(left, _)| is_name(without_export(left)));
        let (left, right) =
            with_colon.or(line.split_once('=')).ok_or_else(|| lines.error(start, "expected `NAME=value`"))?;
        let name = without_export(left);
        if !is_name(name) {
            return Err(lines.error(start, "a name may hold only letters, digits, `_`, `.` and `-`"));
        }
        let mut from = end - right.trim_start().len();
        let (value, length) = match in_backticks(&text[from..]).or_else(|| with_escaped_quotes(&text[from..])) {
            Some(quoted) => quoted,
            None if text[from..].starts_with(['"', '\'']) => {
                let (value, length) =
                    unquote(&text[from..]).ok_or_else(|| lines.error(from, "a quote is not closed"))?;
                if !ends_line(&text[from + length..]) {
                    return Err(lines.error(from + length, "there is text after the closing quote"));
                }
                (value, length)
            }
            None => {
                let value = before_comment(right, &['#']).trim_start();
                if value.is_empty() {
                    from = end - right.len();
                }
                (value.to_owned(), value.len())
            }
        };
        end = from + length + line_at(from + length).len();
        next = end + 1;
        let value = Value::text(&value).at_line(lines.line(start));
        document.pairs.push(Assignment {
            name: name.to_owned(),
            value,
            lines: start..next.min(text.len()),
            written: from..from + length,
        });
    }
    Ok(document)
}

/// Reads a value in backticks, which Node takes for quotes without escapes, and gives its length as written.
fn in_backticks(text: &str) -> Option<(String, usize)> {
    let (inner, after) = text.strip_prefix('`')?.split_once('`')?;
    if ends_line(after) { Some((inner.to_owned(), inner.len() + 2)) } else { None }
}

/// Reads `'it\'s'` as python-dotenv does. To a shell, the quote would end at the backslash, as it does in `'C:\'`.
fn with_escaped_quotes(text: &str) -> Option<(String, usize)> {
    let open = text.strip_prefix('\'')?;
    let (inner, after) = open.split_once('\'')?;
    if !inner.ends_with('\\') || ends_line(after) {
        return None;
    }
    let mut letters = open.chars();
    let mut value = String::new();
    loop {
        match letters.next()? {
            '\'' if ends_line(letters.as_str()) => return Some((value, text.len() - letters.as_str().len())),
            '\'' => return None,
            '\\' if letters.as_str().starts_with(['\'', '\\']) => value.extend(letters.next()),
            letter => value.push(letter),
        }
    }
}

/// Reads the quoted value that `text` starts with, and gives its length as written. Pieces that touch are
/// joined, as in a shell, so that `'it'\''s'` is one value.
fn unquote(text: &str) -> Option<(String, usize)> {
    let mut value = String::new();
    let mut rest = text;
    loop {
        if let Some(after) = rest.strip_prefix("\\'") {
            value.push('\'');
            rest = after;
        } else if let Some(open) = rest.strip_prefix('\'') {
            let (inner, after) = open.split_once('\'')?;
            value.push_str(inner);
            rest = after;
        } else if let Some(open) = rest.strip_prefix('"') {
            rest = unescape(open, &mut value)?;
        } else {
            return Some((value, text.len() - rest.len()));
        }
    }
}

/// Reads up to the closing double quote, and returns what follows it.
fn unescape<'a>(open: &'a str, value: &mut String) -> Option<&'a str> {
    let mut letters = open.chars();
    loop {
        match letters.next()? {
            '"' => return Some(letters.as_str()),
            '\\' => match letters.next()? {
                'n' => value.push('\n'),
                'r' => value.push('\r'),
                't' => value.push('\t'),
                escaped @ ('"' | '\\' | '$' | '`') => value.push(escaped),
                other => value.extend(['\\', other]),
            },
            letter => value.push(letter),
        }
    }
}

/// Quotes `text` so that a shell that sources the file runs nothing and expands nothing.
fn quote(text: &str, name: &str) -> Result<String> {
    const ESCAPED: [char; 4] = ['"', '\\', '$', '`'];
    if text.contains(['\0', '\r']) {
        return Err(unwritable("dotenv", "a zero byte or a carriage return"));
    }
    if !text.contains('\'') {
        return Ok(format!("'{text}'"));
    }
    if text.contains(ESCAPED) {
        tracing::warn!(
            "the value of {name} holds `'` and one of `\"`, `\\`, `$` or a backtick: a shell and Keystrata read it \
             rightly, but other readers of dotenv may see a backslash too many"
        );
    }
    let mut quoted = String::from('"');
    for letter in text.chars() {
        if ESCAPED.contains(&letter) {
            quoted.push('\\');
        }
        quoted.push(letter);
    }
    Ok(quoted + "\"")
}

pub(crate) fn write(tree: &Value) -> Result<String> {
    let mut out = String::new();
    let mut written: HashMap<String, KeyPath> = HashMap::new();
    for (path, text) in flat::flatten(tree, "dotenv")? {
        let name = crate::variable_name(&path)?;
        out += &format!("{name}={}\n", quote(&text, &name).map_err(|error| error.at_key(&path))?);
        if let Some(other) = written.insert(name.clone(), path.clone()) {
            return Err(crate::name_clash(&name, &other, &path));
        }
    }
    Ok(out)
}

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let pairs = read(original, &Limits::default())?.pairs;
    flat::edit(
        original,
        &pairs,
        path,
        value,
        |text| quote(text, &dotted(path)),
        |spelled| match dotted(path) {
            name if is_name(&name) && path.segments().len() == 1 => Ok((original.len(), format!("{name}={spelled}"))),
            _ => Err(unwritable("dotenv", "a nested key")
                .at_key(path)
                .with_remedy("give the variable's name as the path")),
        },
    )
}
