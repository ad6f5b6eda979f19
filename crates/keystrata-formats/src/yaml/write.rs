//! Writes YAML that versions 1.1 and 1.2 read alike.

use keystrata_core::internal::parse_bool;
use keystrata_core::{Result, Value, View};

use crate::support::quoted;

pub(crate) fn write(tree: &Value) -> Result<String> {
    Ok(block(tree, 0) + "\n")
}

/// Writes `value` in block style. Every line but the first is indented by `indent`.
pub(super) fn block(value: &Value, indent: usize) -> String {
    let lines: Vec<String> = match value.view() {
        View::Map(map) if !map.is_empty() => map.iter().map(|(key, child)| entry(key, child, indent)).collect(),
        View::List(items) if !items.is_empty() => {
            items.iter().map(|item| format!("- {}", block(item, indent + 2))).collect()
        }
        _ => return flow(value),
    };
    lines.join(&format!("\n{:indent$}", ""))
}

pub(super) fn entry(key: &str, value: &Value, indent: usize) -> String {
    format!("{}:{}", string(key), after_colon(value, indent))
}

pub(super) fn after_colon(value: &Value, indent: usize) -> String {
    let inner = indent + 2;
    if value.children().next().is_some() {
        format!("\n{:inner$}{}", "", block(value, inner))
    } else {
        format!(" {}", flow(value))
    }
}

/// Writes `value` on one line.
pub(super) fn flow(value: &Value) -> String {
    match value.view() {
        View::Null => "null".into(),
        View::Bool(flag) => flag.to_string(),
        View::Integer(number) => number.to_string(),
        View::Float(number) if number.is_nan() => ".nan".into(),
        View::Float(number) if number.is_infinite() => if number > 0.0 { ".inf" } else { "-.inf" }.into(),
        View::Float(number) => {
            let written = value.to_text().filter(|text| super::scalar::plain(text) == *value);
            // An integer this large would be read as text.
            let with_fraction = || {
                value.digits().filter(|digits| !digits.contains(['.', 'e', 'E'])).map(|digits| format!("{digits}.0"))
            };
            written.or_else(with_fraction).unwrap_or_else(|| format!("{number:?}"))
        }
        View::String(text) => string(text),
        View::List(items) => format!("[{}]", items.iter().map(flow).collect::<Vec<_>>().join(", ")),
        View::Map(map) => {
            let entries: Vec<String> =
                map.iter().map(|(key, child)| format!("{}: {}", string(key), flow(child))).collect();
            format!("{{{}}}", entries.join(", "))
        }
    }
}

/// Writes `value` as [`flow`] does, but with the quotes of `old`. A date stays one for the readers that have dates.
pub(super) fn in_place_of(old: &str, value: &Value) -> String {
    let is_date = |text: &str| {
        let is_day = text
            .bytes()
            .zip(*b"0000-00-00")
            .filter(|(byte, like)| byte == like || (*like == b'0' && byte.is_ascii_digit()))
            .count()
            == 10;
        is_day
            && text.bytes().all(|byte| b"0123456789-:.+TtZ ".contains(&byte))
            && !text.contains(": ")
            && text.ends_with(char::is_alphanumeric)
    };
    match value.as_str() {
        Some(text) if is_date(old) && is_date(text) => text.to_owned(),
        Some(text) if old.starts_with('\'') && !text.contains(is_unprintable) => {
            format!("'{}'", text.replace('\'', "''"))
        }
        Some(text) if old.starts_with('"') => in_double_quotes(text),
        _ => flow(value),
    }
}

/// Writes `text` as a `|` scalar that follows a colon, if such a scalar can hold it.
pub(super) fn literal(text: &str, indent: usize) -> Option<String> {
    let lines = text.strip_suffix('\n').unwrap_or(text);
    let header = if text.ends_with('\n') { " |" } else { " |-" };
    let fits = lines.trim() == lines
        && !lines.is_empty()
        && !lines.contains(|letter| letter != '\n' && is_unprintable(letter));
    if !fits || !text.contains('\n') {
        return None;
    }
    let indented =
        lines.split('\n').map(|line| if line.is_empty() { "\n".to_owned() } else { format!("\n{:indent$}{line}", "") });
    Some(header.to_owned() + &indented.collect::<String>())
}

fn is_unprintable(letter: char) -> bool {
    letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
}

fn string(text: &str) -> String {
    let is_safe = text.starts_with(|letter: char| letter.is_alphabetic() || matches!(letter, '_' | '/'))
        && text.chars().all(|letter| letter.is_alphanumeric() || "_-./@ ".contains(letter))
        && !text.ends_with(' ')
        && (parse_bool(text).is_none() || matches!(text, "t" | "f" | "T" | "F"))
        && super::scalar::plain(text).as_str().is_some();
    if is_safe { text.to_owned() } else { in_double_quotes(text) }
}

fn in_double_quotes(text: &str) -> String {
    quoted(text)
        .chars()
        .map(|letter| if is_unprintable(letter) { format!("\\u{:04x}", u32::from(letter)) } else { letter.into() })
        .collect()
}
