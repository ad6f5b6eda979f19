//! Writes TOML.

use keystrata_core::{Map, Result, Value, View};
use toml_edit::{Array, ArrayOfTables, DocumentMut, InlineTable, Item, Table};

use crate::support::{root_map, unwritable};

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

pub(super) fn to_inline(value: &Value) -> Result<toml_edit::Value> {
    Ok(match value.view() {
        View::Null => return Err(unwritable("TOML", "null")),
        View::Bool(flag) => flag.into(),
        View::Integer(number) => i64::try_from(number).map_err(|_| unwritable("TOML", "an integer this large"))?.into(),
        View::Float(number) => {
            // Digits without a fraction are too large for TOML's integers, so they get one.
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
