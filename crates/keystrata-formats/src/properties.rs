//! Java properties, in UTF-8 or Latin-1. Dots in names nest.

use std::collections::HashSet;

use keystrata_core::format::ParseContext;
use keystrata_core::internal::text::{Legacy, decode_allowing};
use keystrata_core::{KeyPath, Limits, Map, Result, Value};

use crate::flat::{self, Assignment, dotted, is_beneath};
use crate::patch::Patch;
use crate::profiles;
use crate::support::{Budget, LineIndex, known_document, lines_with_offsets, nested};

/// Latin-1 is the format's own default.
pub(crate) const LEGACY_CHARSETS: Legacy = Legacy::Latin1;
const BLANKS: [char; 3] = [' ', '\t', '\x0c'];

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode_allowing(bytes, LEGACY_CHARSETS)?;
    flat::nest(&in_force(&text, context)?.pairs, context.limits())
}

/// One document of a file. It ends at a line of `#---`, which is how Spring parts documents, or with the file.
#[derive(Default)]
struct PropertiesDocument {
    pairs: Vec<Assignment>,
    end: usize,
}

/// Gathers the assignments of each document that applies. The result ends where the first of them does.
fn in_force(text: &str, context: &ParseContext<'_>) -> Result<PropertiesDocument> {
    let mut parts = read(text, context.limits())?;
    if parts.len() < 2 {
        return Ok(PropertiesDocument { pairs: parts.pop().unwrap_or_default().pairs, end: text.len() });
    }
    let as_document = |part: &PropertiesDocument| {
        let pairs = part.pairs.iter().filter(|pair| pair.name.starts_with("spring."));
        Value::from(pairs.map(|pair| (&pair.name, pair.value.clone())).collect::<Map>())
            .at_line(part.pairs.first().map_or(0, |pair| pair.value.line()))
    };
    let applying = profiles::applying(&Vec::from_iter(parts.iter().map(as_document)), context)?;
    let mut parts = parts.into_iter().zip(applying).filter(|(_, applies)| *applies).map(|(part, _)| part);
    let mut first = parts.next().unwrap_or_default();
    first.pairs.extend(parts.flat_map(|part| part.pairs));
    first.pairs.retain(|pair| !profiles::is_selector(&pair.name));
    Ok(first)
}

fn ends_in_escape(text: &str) -> bool {
    text.bytes().rev().take_while(|&byte| byte == b'\\').count() % 2 == 1
}

fn read(text: &str, limits: &Limits) -> Result<Vec<PropertiesDocument>> {
    let lines = LineIndex::new(text);
    let mut budget = Budget::new(limits);
    let mut parts = Vec::new();
    let mut pairs = Vec::new();
    let mut physical = lines_with_offsets(text);
    while let Some((start, mut line)) = physical.next() {
        let content = line.trim_start_matches(BLANKS);
        if matches!(line.trim_end(), "#---" | "!---") {
            budget.spend(1)?;
            parts.push(PropertiesDocument { pairs: std::mem::take(&mut pairs), end: start });
        }
        if content.is_empty() || content.starts_with(['#', '!']) {
            continue;
        }
        budget.spend(1)?;
        let from = start + line.len() - content.len();
        let mut end = start + line.len();
        // An editor's trailing spaces must not hide a continuation; `\ ` alone stays an escaped space.
        while ends_in_escape(line) || (line.ends_with("  ") && ends_in_escape(line.trim_end_matches(BLANKS))) {
            let Some((offset, next)) = physical.next() else { break };
            line = next;
            end = offset + next.len();
        }
        let (key, value) = split(&text[from..end]);
        let invalid = || lines.error(from, "`\\u` needs four hexadecimal digits that make a whole character");
        let name = unescape(key).ok_or_else(invalid)?;
        let content = unescape(trim_unescaped(value)).ok_or_else(invalid)?;
        let value_text = Value::text(&content).at_line(lines.line(start));
        pairs.push(Assignment {
            name,
            value: value_text,
            lines: start..(end + 1).min(text.len()),
            written: from + key.len()..end,
        });
    }
    parts.push(PropertiesDocument { pairs, end: text.len() });
    Ok(parts)
}

fn split(entry: &str) -> (&str, &str) {
    let mut letters = entry.char_indices();
    while let Some((at, letter)) = letters.next() {
        if letter == '\\' {
            if letters.next().is_some_and(|(_, escaped)| escaped == '\n') {
                while letters.as_str().starts_with(BLANKS) {
                    letters.next();
                }
            }
        } else if matches!(letter, '=' | ':') || BLANKS.contains(&letter) {
            let rest = entry[at..].trim_start_matches(BLANKS);
            return (&entry[..at], rest.strip_prefix(['=', ':']).unwrap_or(rest).trim_start_matches(BLANKS));
        }
    }
    (entry, "")
}

/// Drops trailing white space that is not escaped. Java keeps it, but it is nearly always a slip.
fn trim_unescaped(value: &str) -> &str {
    let trimmed = value.trim_end_matches(BLANKS);
    &value[..trimmed.len() + usize::from(trimmed.len() < value.len() && ends_in_escape(trimmed))]
}

fn unescape(text: &str) -> Option<String> {
    let mut units: Vec<u16> = Vec::with_capacity(text.len());
    let mut letters = text.chars();
    while let Some(mut letter) = letters.next() {
        if letter == '\\' {
            let rest = letters.as_str();
            if let Some(next_line) = rest.trim_start_matches(BLANKS).strip_prefix('\n') {
                letters = next_line.trim_start_matches(BLANKS).chars();
                continue;
            }
            letter = match letters.next() {
                None => break,
                Some('u') => {
                    let digits = rest.get(1..5).filter(|digits| digits.bytes().all(|byte| byte.is_ascii_hexdigit()))?;
                    units.push(u16::from_str_radix(digits, 16).ok()?);
                    letters = rest[5..].chars();
                    continue;
                }
                Some('n') => '\n',
                Some('r') => '\r',
                Some('t') => '\t',
                Some('f') => '\x0c',
                Some(other) => other,
            };
        }
        units.extend_from_slice(letter.encode_utf16(&mut [0; 2]));
    }
    String::from_utf16(&units).ok()
}

/// Escapes `text` to pure ASCII, which reads the same as Latin-1 and as UTF-8.
fn escape(text: &str, special: &str) -> String {
    let mut out = String::new();
    for (at, letter) in text.char_indices() {
        let is_edge_space = letter == ' ' && (at == 0 || at + 1 == text.len());
        match letter {
            '\n' => out += "\\n",
            _ if letter == '\\' || is_edge_space || special.contains(letter) => out.extend(['\\', letter]),
            ' '..='~' => out.push(letter),
            _ => {
                for unit in letter.encode_utf16(&mut [0; 2]) {
                    out += &format!("\\u{unit:04x}");
                }
            }
        }
    }
    out
}

fn name(path: &KeyPath) -> String {
    escape(&dotted(path), " =:#!")
}

pub(crate) fn write(tree: &Value) -> Result<String> {
    Ok(flat::flatten(tree, "properties")?
        .iter()
        .map(|(path, text)| format!("{}={}\n", name(path), escape(text, "")))
        .collect())
}

/// Turns `a[0].b` into `a.0.b`.
fn with_plain_indexes(name: &str) -> String {
    let mut pieces = name.split('[');
    let mut plain = pieces.next().unwrap_or_default().to_owned();
    for piece in pieces {
        match piece.split_once(']').filter(|(index, _)| index.parse::<usize>().is_ok()) {
            Some((index, rest)) => plain.extend([".", index, rest]),
            None => plain.extend(["[", piece]),
        }
    }
    plain
}

fn with_brackets(path: &KeyPath) -> String {
    let part = |(depth, key): (usize, &str)| match key.parse::<usize>() {
        _ if depth == 0 => key.to_owned(),
        Ok(_) => format!("[{key}]"),
        Err(_) => format!(".{key}"),
    };
    escape(&path.segments().enumerate().map(part).collect::<String>(), " =:#!")
}

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let whole = match value {
        Some(value) if value.as_map().is_some() || value.children().next().is_some() => value,
        _ => return edit_one(original, path, value).map(Some),
    };
    let scalars = flat::flatten(&nested(path.segments(), whole), "properties")?;
    let mut text = original.to_owned();
    for (path, scalar) in &scalars {
        text = edit_one(&text, path, Some(&Value::text(scalar)))?;
    }
    let own = with_plain_indexes(&dotted(path));
    let kept = HashSet::<_>::from_iter(scalars.iter().map(|(path, _)| with_plain_indexes(&dotted(path))));
    let mut patch = Patch::new(&text);
    for pair in in_force(&text, &known_document())?.pairs {
        let name = with_plain_indexes(&pair.name);
        if (name == own || is_beneath(&name, &own)) && !kept.contains(&name) {
            patch.replace(pair.lines, "");
        }
    }
    Ok(Some(patch.apply()))
}

fn edit_one(original: &str, written_path: &KeyPath, value: Option<&Value>) -> Result<String> {
    let PropertiesDocument { mut pairs, end } = in_force(original, &known_document())?;
    let mut has_brackets = false;
    for pair in &mut pairs {
        let plain = with_plain_indexes(&pair.name);
        has_brackets |= plain != pair.name;
        pair.name = plain;
    }
    let path = &KeyPath::root().child(&with_plain_indexes(&dotted(written_path)));
    if let Some(old) = pairs.iter().rfind(|pair| pair.name == dotted(path))
        && value.is_some_and(|value| *value == old.value)
    {
        return Ok(original.to_owned());
    }
    let model =
        pairs.iter().rfind(|pair| pair.name == dotted(path)).or(pairs.iter().rfind(|pair| pair.lines.end <= end));
    let old = model.map_or("", |pair| &original[pair.written.clone()]);
    let usual = &old[..old.len() - split(old).1.len()];
    // After white space alone, a value that starts with a sign would lose it.
    let separator = |text: &str| {
        if usual.contains(['=', ':']) || !(usual.is_empty() || text.starts_with(['=', ':'])) { usual } else { "=" }
    };
    let quote = |text: &str| Ok(format!("{}{}", separator(text), escape(text, "")));
    // A last line that ends in a backslash would take the new one in.
    let gap = if ends_in_escape(original[..end].strip_suffix('\n').unwrap_or(&original[..end])) { "\n" } else { "" };
    let name = if has_brackets { with_brackets(written_path) } else { name(written_path) };
    flat::edit(original, &pairs, path, value, quote, |spelled| Ok((end, format!("{gap}{name}{spelled}"))))
        .map(Option::unwrap_or_default)
}
