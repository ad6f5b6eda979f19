//! Turning text into the type that a reader asks for.

use std::sync::Arc;
use std::time::Duration;

use crate::{Error, ErrorKind, Result, Value};

/// The newtype name by which a path asks to be resolved against the file that named it.
pub const CONFIG_PATH: &str = "$keystrata::path";
/// The words with which a `ConfigPath` says what it expects. They identify it where serde's buffer hides its name.
pub const RELATIVE_PATH_EXPECTED: &str = "a path read through Keystrata";

/// The kind of value that a reader asks for, as told to conversion hooks.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Target {
    /// A `bool`.
    Bool,
    /// Any integer type.
    Integer,
    /// `f32` or `f64`.
    Float,
    /// A string, or a type that parses itself from one.
    String,
    /// A sequence or tuple.
    List,
    /// A map.
    Map,
    /// A struct or enum, by its type name.
    Named(&'static str),
}

/// A function that may offer a replacement for a scalar that is about to be read as a [`Target`].
pub type Hook = Arc<dyn Fn(&Value, Target) -> Result<Option<Value>, String> + Send + Sync>;

/// Reads the usual spellings of a boolean, in any case.
pub fn parse_bool(text: &str) -> Option<bool> {
    let is_any = |words: &[&str]| words.iter().any(|word| text.trim().eq_ignore_ascii_case(word));
    if is_any(&["true", "yes", "on", "1", "t", "y"]) {
        Some(true)
    } else if is_any(&["false", "no", "off", "0", "f", "n"]) {
        Some(false)
    } else {
        None
    }
}

/// Reads a decimal integer, or one that starts with `0x`, `0o` or `0b`. A leading zero does not mean octal.
pub fn parse_integer(text: &str) -> Option<i128> {
    let text = text.trim();
    let prefixed = [("0x", 16), ("0o", 8), ("0b", 2)]
        .into_iter()
        .find_map(|(prefix, radix)| Some((text.strip_prefix(prefix)?, radix)));
    match prefixed {
        Some((digits, _)) if digits.starts_with(['+', '-']) => None,
        Some((digits, radix)) => i128::from_str_radix(digits, radix).ok(),
        None => text.parse().ok(),
    }
}

/// Reads a floating-point number. It refuses one that is too large, which `parse` would turn into infinity.
pub fn parse_float(text: &str) -> Option<f64> {
    let number: f64 = text.trim().parse().ok()?;
    let has_overflowed = !number.is_finite() && text.contains(|letter: char| letter.is_ascii_digit());
    if has_overflowed { None } else { Some(number) }
}

/// Reads Go's durations (`1h30m`, `1.5s`, `300µs`, `0`), with spaces, days and weeks allowed.
pub fn parse_duration(text: &str) -> Option<Duration> {
    const SECOND: u128 = 1_000_000_000;
    let text = text.trim();
    let mut rest = text.strip_prefix('+').unwrap_or(text);
    if rest == "0" {
        return Some(Duration::ZERO);
    }
    let mut nanos: u128 = 0;
    loop {
        let (number, after) = rest.split_at(rest.find(|letter: char| !letter.is_ascii_digit() && letter != '.')?);
        let after = after.trim_start();
        let (unit, after) = after.split_at(after.find(|letter: char| !letter.is_alphabetic()).unwrap_or(after.len()));
        let unit = match unit {
            "ns" | "nano" | "nanos" | "nanosecond" | "nanoseconds" => 1,
            "us" | "\u{b5}s" | "\u{3bc}s" | "micro" | "micros" | "microsecond" | "microseconds" => 1_000,
            "ms" | "milli" | "millis" | "millisecond" | "milliseconds" => 1_000_000,
            "s" | "sec" | "secs" | "second" | "seconds" => SECOND,
            "m" | "min" | "mins" | "minute" | "minutes" => 60 * SECOND,
            "h" | "hour" | "hours" => 3_600 * SECOND,
            "d" | "day" | "days" => 86_400 * SECOND,
            "w" | "week" | "weeks" => 604_800 * SECOND,
            _ => return None,
        };
        let (whole, fraction) = number.split_once('.').unwrap_or((number, ""));
        if fraction.contains('.') {
            return None;
        }
        let fraction = &fraction[..fraction.len().min(18)];
        let digits: u128 = format!("{whole}{fraction}").parse().ok()?;
        nanos = nanos.checked_add(digits.checked_mul(unit)? / 10u128.pow(fraction.len() as u32))?;
        rest = after.trim_start();
        if rest.is_empty() {
            return Some(Duration::new((nanos / SECOND).try_into().ok()?, (nanos % SECOND) as u32));
        }
    }
}

/// The words with which `ByteSize` says what it expects. They identify that type to the reader.
pub const BYTE_SIZE_EXPECTED: &str = "a size such as `512`, `10 MB` or `1.5GiB`";

/// Rewrites a size from HOCON with the unit that `ByteSize` has for it, such as `8kiB` for `8k`.
pub(crate) fn hocon_size(value: &Value) -> Option<String> {
    const UNITS: [(char, &str, &str); 6] = [
        ('k', "kilo", "kibi"),
        ('m', "mega", "mebi"),
        ('g', "giga", "gibi"),
        ('t', "tera", "tebi"),
        ('p', "peta", "pebi"),
        ('e', "exa", "exbi"),
    ];
    if !value.has_hocon_units() {
        return None;
    }
    let text = value.as_str()?.trim();
    let (number, unit) = text.split_at(text.find(char::is_alphabetic).filter(|at| *at > 0)?);
    let unit = match unit.strip_suffix("bytes").or(unit.strip_suffix("byte")) {
        Some("") => "B".to_owned(),
        long => UNITS.iter().find_map(|(letter, decimal, binary)| match long {
            Some(name) if name == *decimal => Some(format!("{letter}B")),
            Some(name) if name == *binary => Some(format!("{letter}iB")),
            None if unit.eq_ignore_ascii_case(&letter.to_string()) => Some(format!("{letter}iB")),
            _ => None,
        })?,
    };
    Some(format!("{number}{unit}"))
}

/// Reads a value as a list: one item if it is repeatable, and otherwise a JSON array or text split at commas.
pub fn text_as_list(value: &Value) -> Result<Value> {
    let text = match value.as_str().map(str::trim) {
        Some("") => return Ok(value.pass_on(Vec::new().into())),
        Some(text) if value.is_listed_by_line() && !text.starts_with('[') => {
            let lines = text.lines().map(|line| line.trim().trim_end_matches(',')).filter(|line| !line.is_empty());
            return Ok(value.pass_on(lines.map(Value::text).collect::<Vec<_>>().into()));
        }
        Some(text) if !value.is_repeatable() => text,
        _ if value.is_repeatable() => return Ok(value.pass_on(vec![value.clone()].into())),
        _ => return Ok(value.clone()),
    };
    // `[::1]:80,[::2]:80` starts like an array and is not one.
    if text.strip_prefix('[').is_some_and(|rest| rest.ends_with(']') || rest.trim_start().starts_with(['"', '{'])) {
        return embedded_json(value, text);
    }
    Ok(value.pass_on(text.split(',').map(|item| Value::text(item.trim())).collect::<Vec<_>>().into()))
}

/// Reads text that holds a JSON object as a map.
pub fn text_as_map(value: &Value) -> Result<Option<Value>> {
    let text = value.as_str().map(str::trim).filter(|text| text.starts_with('{'));
    text.map(|text| embedded_json(value, text)).transpose()
}

/// Parses text that holds a JSON object or array. Text that only starts like JSON gives `None`.
pub(crate) fn as_embedded(value: &Value) -> Option<Value> {
    let text = value.as_str().map(str::trim).filter(|text| text.starts_with(['{', '[']))?;
    super::json::parse(text).ok().map(|parsed| value.pass_on(parsed))
}

fn embedded_json(value: &Value, text: &str) -> Result<Value> {
    let parsed = super::json::parse(text).map_err(|error| {
        let remedy = if text.starts_with('{') {
            "write valid JSON, with its keys in quotes, such as `{\"port\":1}`"
        } else {
            "write `a,b` or valid JSON such as `[\"a\",\"b\"]`"
        };
        Error::new(ErrorKind::Type, format!("the text looks like JSON but breaks at column {}", error.column()))
            .with_remedy(remedy)
    })?;
    Ok(value.pass_on(parsed))
}
