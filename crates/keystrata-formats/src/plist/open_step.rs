//! Changes one path of a property list in the old style, `{ key = value; }`.

use keystrata_core::{KeyPath, Result, Value, View};

use super::tokens::OpenStepTokens;
use crate::splice::{self, Collection, CollectionStyle, Dialect, Member, WrittenValue};
use crate::support::nested;

/// Sets or removes one path, or gives `None` if only XML can hold the value.
pub(super) fn edit(original: &str, tree: &Value, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    if !value.is_none_or(fits) {
        return Ok(None);
    }
    let root = locate(&mut OpenStepTokens { text: original, at: 0 }, tree);
    root.map(|root| splice::edit(original, &root, path, value, &OpenStep)).transpose()
}

fn fits(value: &Value) -> bool {
    !matches!(value.view(), View::Null | View::Bool(_) | View::Float(_)) && value.children().all(fits)
}

/// Follows the text through the `tree` that it was parsed to.
fn locate(tokens: &mut OpenStepTokens<'_>, tree: &Value) -> Option<WrittenValue> {
    let open = tokens.next()?;
    let style = if tree.as_map().is_some() { CollectionStyle::Statements } else { CollectionStyle::List };
    let members: Option<Vec<Member>> = match tree.view() {
        View::List(items) => items.iter().map(|item| locate(tokens, item).map(Member::item)).collect(),
        View::Map(map) => {
            let member = |(key, child): (&str, _)| {
                Some(Member {
                    keys: vec![key.to_owned()],
                    written_key: tokens.next()?,
                    node: locate(tokens, child)?,
                    is_assignment: true,
                })
            };
            map.iter().map(member).collect()
        }
        _ => return Some(WrittenValue { range: open, inside: None }),
    };
    let members = members?;
    let close = tokens.next()?;
    Some(WrittenValue {
        range: open.start..close.end,
        inside: Some(Collection { style, range: open.end..close.start, members }),
    })
}

fn string(text: &str) -> String {
    if text.starts_with(|letter: char| letter.is_ascii_alphabetic())
        && text.chars().all(|letter| letter.is_ascii_alphanumeric() || letter == '_')
    {
        return text.to_owned();
    }
    let escape = |letter: char| match letter {
        '"' | '\\' => format!("\\{letter}"),
        _ if letter.is_control() || letter == '\u{feff}' => format!("\\U{:04x}", u32::from(letter)),
        _ => letter.into(),
    };
    format!("\"{}\"", text.chars().map(escape).collect::<String>())
}

fn spelled(value: &Value) -> String {
    match value.view() {
        View::String(text) => string(text),
        View::List(items) => format!("({})", items.iter().map(spelled).collect::<Vec<_>>().join(", ")),
        View::Map(map) => format!(
            "{{{} }}",
            map.iter().map(|(key, child)| format!(" {} = {};", string(key), spelled(child))).collect::<String>()
        ),
        _ => value.to_string(),
    }
}

struct OpenStep;

impl Dialect for OpenStep {
    fn value(&self, value: &Value) -> Result<String> {
        Ok(spelled(value))
    }

    fn member(&self, path: &[&str], value: &Value, _: &Collection, _: &str) -> Result<String> {
        let (key, rest) = path.split_first().unwrap_or((&"", &[]));
        Ok(format!("{} = {}", string(key), spelled(&nested(rest.iter().copied(), value))))
    }
}
