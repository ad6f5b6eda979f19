//! TOML 1.1, by `toml_edit`. Dates and times are read as text.

use std::ops::Range;

use keystrata_core::format::ParseContext;
use keystrata_core::{KeyPath, Map, Position, Result, Value, View};
use toml_edit::{Array, ArrayOfTables, Document, DocumentMut, InlineTable, Item, Table, TableLike};

use crate::decode;
use crate::support::{Budget, Lines, nested, no_such_place, root_map, syntax, too_deep_for_parser, unwritable};

pub(crate) fn parse(bytes: &[u8], context: &ParseContext<'_>) -> Result<Value> {
    let (text, _) = decode(bytes)?;
    count_values(&text, Budget::new(context.limits()))?;
    let document = Document::parse(&*text).map_err(|error| describe(&text, &error))?;
    Ok(read_item(document.as_item(), &Lines::new(&text)))
}

fn describe(text: &str, error: &toml_edit::TomlError) -> keystrata_core::Error {
    let failure = if error.message().contains("recurs") {
        too_deep_for_parser("TOML", 80)
    } else {
        syntax(error.message().trim())
    };
    failure.at_position(Position::of_offset(text, error.span().map_or(0, |span| span.start)))
}

/// The parser builds its whole tree before we see any of it, so the limits are checked first,
/// on a count of the marks that each stand for a value.
fn count_values(text: &str, mut budget: Budget) -> Result<()> {
    let mut open: Vec<u8> = Vec::new();
    let (mut in_key, mut dots) = (true, 0);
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

pub(crate) fn write(tree: &Value) -> Result<String> {
    Ok(DocumentMut::from(to_table(root_map(tree, "TOML")?)?).to_string())
}

fn to_table(map: &Map) -> Result<Table> {
    let mut table = Table::new();
    table.set_implicit(!map.is_empty());
    for (key, value) in map.iter() {
        table.insert(key, to_item(value).map_err(|error| error.at_key(key))?);
    }
    Ok(table)
}

fn to_item(value: &Value) -> Result<Item> {
    Ok(match value.view() {
        View::Map(map) => Item::Table(to_table(map)?),
        View::List(items) if !items.is_empty() && items.iter().all(|item| item.as_map().is_some()) => {
            Item::ArrayOfTables(
                items.iter().filter_map(Value::as_map).map(to_table).collect::<Result<ArrayOfTables>>()?,
            )
        }
        _ => Item::Value(to_inline(value)?),
    })
}

fn to_inline(value: &Value) -> Result<toml_edit::Value> {
    Ok(match value.view() {
        View::Null => return Err(unwritable("TOML", "null")),
        View::Bool(flag) => flag.into(),
        View::Integer(number) => i64::try_from(number).map_err(|_| unwritable("TOML", "an integer this large"))?.into(),
        View::Float(number) => {
            // TOML has no integers this large, so those get a fraction.
            let digits = value
                .digits()
                .map(|digits| if digits.contains(['.', 'e', 'E']) { digits.to_owned() } else { format!("{digits}.0") });
            digits.and_then(|digits| digits.parse().ok()).unwrap_or_else(|| number.into())
        }
        View::String(text) => text.into(),
        View::List(items) => items.iter().map(to_inline).collect::<Result<Array>>()?.into(),
        View::Map(map) => {
            map.iter().map(|(key, child)| Ok((key, to_inline(child)?))).collect::<Result<InlineTable>>()?.into()
        }
    })
}

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let mut document: DocumentMut = original.parse().map_err(|error| describe(original, &error))?;
    let was_empty = document.is_empty();
    let segments: Vec<&str> = path.segments().collect();
    edit_item(document.as_item_mut(), &segments, value)?.ok_or_else(|| no_such_place(path))?;
    if was_empty && !original.trim().is_empty() {
        // The comments of an otherwise empty file count as trailing, and would end up last.
        document.set_trailing("");
        return Ok(Some(format!("{}\n{document}", original.trim_end())));
    }
    Ok(Some(document.to_string()))
}

/// `None` when the path leads nowhere.
fn edit_item(item: &mut Item, segments: &[&str], value: Option<&Value>) -> Result<Option<()>> {
    let Some((&segment, rest)) = segments.split_first() else {
        return value.map(|value| replace(item, value)).transpose();
    };
    let is_inline = item.is_value();
    if let Some(table) = item.as_table_like_mut() {
        return match (table.get_mut(segment), value) {
            (Some(child), _) if value.is_some() || !rest.is_empty() => edit_item(child, rest, value),
            (_, None) => {
                table.remove(segment);
                Ok(Some(()))
            }
            (_, Some(value)) => {
                let value = nested(rest.iter().copied(), value);
                table.insert(segment, if is_inline { Item::Value(to_inline(&value)?) } else { to_item(&value)? });
                Ok(Some(()))
            }
        };
    }
    match (segment.parse::<usize>().ok().filter(|_| item.is_array() || item.is_array_of_tables()), value) {
        (Some(index), _) => edit_element(item, index, rest, value),
        (None, Some(value)) => replace(item, &nested(segments.iter().copied(), value)).map(Some),
        (None, None) => Ok(Some(())),
    }
}

fn edit_element(list: &mut Item, index: usize, rest: &[&str], value: Option<&Value>) -> Result<Option<()>> {
    let new = value.map(|value| nested(rest.iter().copied(), value));
    match list {
        Item::Value(toml_edit::Value::Array(items)) => match (items.get_mut(index), new) {
            (Some(_), None) if rest.is_empty() => {
                items.remove(index);
                Ok(Some(()))
            }
            (Some(element), _) => {
                let mut item = Item::Value(element.clone());
                let outcome = edit_item(&mut item, rest, value)?;
                Ok(item.into_value().ok().map(|edited| *element = edited).and(outcome))
            }
            (None, new) => Ok(new.as_ref().map(to_inline).transpose()?.map(|new| items.push(new))),
        },
        Item::ArrayOfTables(tables) => match (tables.get_mut(index), new) {
            (Some(_), None) if rest.is_empty() => {
                tables.remove(index);
                Ok(Some(()))
            }
            (Some(element), _) => {
                let mut item = Item::Table(element.clone());
                let outcome = edit_item(&mut item, rest, value)?;
                Ok(item.into_table().ok().map(|edited| *element = edited).and(outcome))
            }
            (None, new) => {
                Ok(new.as_ref().and_then(Value::as_map).map(to_table).transpose()?.map(|new| tables.push(new)))
            }
        },
        _ => Ok(None),
    }
}

/// Keeps the spacing and the comment around the old value.
fn replace(item: &mut Item, value: &Value) -> Result<()> {
    let Some(old) = item.as_value() else {
        let mut new = to_item(value)?;
        if let (Some(old), Some(new)) = (item.as_table(), new.as_table_mut()) {
            *new.decor_mut() = old.decor().clone();
            new.set_position(old.position());
            new.set_implicit(old.is_implicit());
        }
        *item = new;
        return Ok(());
    };
    let mut new = to_inline(value)?;
    *new.decor_mut() = old.decor().clone();
    *item = Item::Value(new);
    Ok(())
}
