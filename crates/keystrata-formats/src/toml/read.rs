//! Builds a tree from the document of `toml_edit`.

use std::ops::Range;

use keystrata_core::format::ParseContext;
use keystrata_core::{Map, Position, Result, Value};
use toml_edit::{Document, Item, TableLike};

use super::quick;
use crate::decode;
use crate::support::{Budget, Lines, syntax, too_deep_for_parser};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    count_values(&text, Budget::new(context.limits()))?;
    quick::document(&text).map_or_else(|| read_document(&text), Ok)
}

fn read_document(text: &str) -> Result<Value> {
    let document = Document::parse(text).map_err(|error| describe(text, &error))?;
    Ok(read_item(document.as_item(), &Lines::new(text)))
}

pub(super) fn describe(text: &str, error: &toml_edit::TomlError) -> keystrata_core::Error {
    let failure = if error.message().contains("recurs") {
        too_deep_for_parser("TOML", 80)
    } else {
        syntax(error.message().trim().to_owned())
    };
    failure.at_position(Position::of_offset(text, error.span().map_or(0, |span| span.start)))
}

/// The parser builds its whole tree before we see any of it, so the limits are checked first,
/// on a count of the marks that each stand for a value.
fn count_values(text: &str, mut budget: Budget) -> Result<()> {
    let mut open: Vec<u8> = Vec::new();
    let mut in_key = true;
    let mut dots = 0;
    let mut rest = text.as_bytes();
    while let Some((&byte, after)) = rest.split_first() {
        rest = after;
        match byte {
            b'#' => rest = &rest[rest.iter().position(|&next| next == b'\n').unwrap_or(rest.len())..],
            b'"' | b'\'' => rest = after_string(rest, byte),
            b'[' | b'{' => {
                budget.spend(usize::from(in_key && open.is_empty()))?;
                in_key |= byte == b'{';
                open.push(byte);
                budget.limits.check_depth(open.len())?;
            }
            b']' | b'}' => drop(open.pop()),
            b'=' => {
                in_key = false;
                budget.spend(1)?;
            }
            b',' if open.last() == Some(&b'[') => budget.spend(1)?,
            b',' => in_key = true,
            // Dotted keys may share their tables, so they are counted apart.
            b'.' if in_key => {
                dots += 1;
                budget.limits.check_values(dots / 2)?;
            }
            b'\n' if open.is_empty() => in_key = true,
            _ => {}
        }
    }
    Ok(())
}

fn after_string(mut rest: &[u8], quote: u8) -> &[u8] {
    let closer = &[quote; 3][..if rest.starts_with(&[quote; 2]) { 3 } else { 1 }];
    rest = &rest[closer.len() - 1..];
    while !rest.is_empty() && !rest.starts_with(closer) {
        rest = &rest[if quote == b'"' && rest[0] == b'\\' { rest.len().min(2) } else { 1 }..];
    }
    let quotes = rest.iter().take(if closer.len() == 3 { 5 } else { 1 }).take_while(|&&byte| byte == quote).count();
    &rest[quotes..]
}

fn located(value: Value, span: Option<Range<usize>>, lines: &Lines<'_>) -> Value {
    value.at_line(span.map_or(0, |span| lines.line(span.start)))
}

fn read_table(table: &dyn TableLike, lines: &Lines<'_>) -> Value {
    table.iter().map(|(key, item)| (key, read_item(item, lines))).collect::<Map>().into()
}

fn read_item(item: &Item, lines: &Lines<'_>) -> Value {
    let value = match item {
        Item::None => Value::null(),
        Item::Value(value) => return read_value(value, lines),
        Item::Table(table) => read_table(table, lines),
        Item::ArrayOfTables(tables) => {
            tables.iter().map(|table| located(read_table(table, lines), table.span(), lines)).collect::<Vec<_>>().into()
        }
    };
    located(value, item.span(), lines)
}

fn read_value(value: &toml_edit::Value, lines: &Lines<'_>) -> Value {
    use toml_edit::Value as Toml;
    let written = value.span().and_then(|span| lines.text.get(span)).unwrap_or_default();
    let read = match value {
        Toml::String(text) => text.value().as_str().into(),
        Toml::Integer(number) => (*number.value()).into(),
        Toml::Float(number) => Value::from(*number.value()).spelled(written),
        Toml::Boolean(flag) => (*flag.value()).into(),
        Toml::Datetime(moment) => moment.value().to_string().into(),
        Toml::Array(items) => items.iter().map(|item| read_value(item, lines)).collect::<Vec<_>>().into(),
        Toml::InlineTable(table) => read_table(table, lines),
    };
    located(read, value.span(), lines)
}

#[cfg(test)]
mod tests {
    use fastrand::Rng;

    use super::{quick, read_document};
    use crate::agreement::{check, pick};

    const VALUES: &[&str] = &[
        "1",
        "-2_000",
        "0xff",
        "0o7",
        "1.10",
        "1e3",
        "-inf",
        "nan",
        "true",
        "'a'",
        "\"b\\n\"",
        "\"\"\"\nc\n\"\"\"",
        "1979-05-27",
        "1979-05-27 07:32:00z",
        "07:32",
        "[]",
        "{}",
    ];
    const ODD_VALUES: &[&str] =
        &["", "01", "1e999", "9223372036854775808", "1979-13-01", "\"\\q\"", "word", "1 2", "[1 2]", "{a}"];

    fn key(rng: &mut Rng) -> String {
        let word =
            |rng: &mut Rng| pick(rng, &["a", "b", "c", "'a'", "\"d.e\"", "1"], &["", "''", "f g", "\"\\u0061\"", "ü"]);
        (0..[1, 1, 2, 3][rng.usize(..4)]).map(|_| word(rng)).collect::<Vec<_>>().join(".")
    }

    fn value(rng: &mut Rng, depth: usize) -> String {
        let count = rng.usize(1..3);
        let between = pick(rng, &[", ", ",\n"], &[",,", " # x\n,"]);
        match rng.u8(..if depth < 2 { 7 } else { 5 }) {
            5 => format!("[{}]", (0..count).map(|_| value(rng, depth + 1)).collect::<Vec<_>>().join(between)),
            6 => format!("{{{}}}", (0..count).map(|_| entry(rng, depth + 1)).collect::<Vec<_>>().join(between)),
            _ => pick(rng, VALUES, ODD_VALUES).to_owned(),
        }
    }

    fn entry(rng: &mut Rng, depth: usize) -> String {
        format!("{} = {}", key(rng), value(rng, depth))
    }

    #[test]
    fn the_quick_reader_agrees_with_toml_edit() {
        let line = |rng: &mut Rng| {
            let text = match rng.u8(..4) {
                0 => format!("[{}]", key(rng)),
                1 => format!("[[{}]]", key(rng)),
                _ => entry(rng, 0),
            };
            text + pick(rng, &["\n", " # y\n", "\n\n"], &[" ", "#\u{1}\n"])
        };
        check(|rng| (0..rng.usize(..7)).map(|_| line(rng)).collect(), quick::document, read_document);
    }
}
