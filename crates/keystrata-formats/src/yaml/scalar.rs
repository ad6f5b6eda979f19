//! What a scalar means, by the core schema.

use granit_parser::{ScalarStyle, Tag};
use keystrata_core::{Result, Value, View};

use crate::support::{integer, syntax};

pub(super) fn scalar(text: &str, style: ScalarStyle, tag: Option<&Tag>) -> Result<Value> {
    let Some(tag) = tag else {
        return Ok(if matches!(style, ScalarStyle::Plain { .. }) { plain(text) } else { text.into() });
    };
    let typed = plain(text);
    match (tag.core_suffix(), typed.view()) {
        (Some("null"), View::Null)
        | (Some("bool"), View::Bool(_))
        | (Some("int"), View::Integer(_))
        | (Some("float"), View::Float(_)) => Ok(typed),
        (Some("float"), View::Integer(number)) => Ok(Value::from(number as f64).spelled(text)),
        (Some("null" | "bool" | "int" | "float"), _) => {
            Err(syntax(format!("the value does not fit its tag `{}`", tag.original()))
                .with_reason("a value does not fit its tag"))
        }
        _ => Ok(text.into()),
    }
}

/// Makes the error for a tag. An unquoted password may start with `!`, so only well-known tools' tags are named.
pub(super) fn unknown_tag(tag: &str) -> keystrata_core::Error {
    const WELL_KNOWN: [&str; 10] =
        ["!Ref", "!Sub", "!GetAtt", "!Join", "!If", "!include", "!secret", "!vault", "!ENV", "!reference"];
    let subject =
        if WELL_KNOWN.contains(&tag) { format!("the tag `{tag}`") } else { "a tag, which starts with `!`,".into() };
    syntax(format!("{subject} has no meaning here"))
        .with_reason("a tag, which starts with `!`, has no meaning here")
        .with_remedy("remove it, or quote the value")
}

/// Reads an unquoted scalar. `no` and `on` are strings, which still read as booleans.
pub(super) fn plain(text: &str) -> Value {
    // The usual integer is written as it would print, so there is no spelling to keep.
    if text.starts_with(|first| matches!(first, '1'..='9'))
        && let Ok(number) = text.parse::<u64>()
    {
        return number.into();
    }
    let typed = match text {
        "" | "~" | "null" | "Null" | "NULL" => return Value::null(),
        "true" | "True" | "TRUE" => Some(true.into()),
        "false" | "False" | "FALSE" => Some(false.into()),
        ".inf" | ".Inf" | ".INF" | "+.inf" | "+.Inf" | "+.INF" => Some(f64::INFINITY.into()),
        "-.inf" | "-.Inf" | "-.INF" => Some(f64::NEG_INFINITY.into()),
        ".nan" | ".NaN" | ".NAN" => Some(f64::NAN.into()),
        _ => number(text),
    };
    typed.map_or_else(|| text.into(), |value: Value| value.spelled(text))
}

fn number(text: &str) -> Option<Value> {
    for (prefix, radix) in [("0x", 16), ("0o", 8)] {
        if let Some(digits) = text.strip_prefix(prefix) {
            if digits.starts_with('+') {
                return None;
            }
            return u64::from_str_radix(digits, radix).ok().map(Value::from);
        }
    }
    let unsigned = text.strip_prefix(['+', '-']).unwrap_or(text);
    if !unsigned.starts_with(|letter: char| letter.is_ascii_digit() || letter == '.') {
        return None;
    }
    if unsigned.bytes().all(|byte| byte.is_ascii_digit()) {
        // `0071` is 57 in YAML 1.1 and 71 in 1.2, and is most often a code: it stays text.
        let has_leading_zero = unsigned.len() > 1 && unsigned.starts_with('0');
        return if has_leading_zero { None } else { text.parse().ok().and_then(integer) };
    }
    text.parse::<f64>().ok().filter(|number| number.is_finite()).map(Value::from)
}
