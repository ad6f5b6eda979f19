//! Filters that quote a value for the file that it goes into.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata::{Value, View};
use keystrata_core::internal::parse_bool;
use minijinja::{Environment, Error, ErrorKind, State, Value as Jinja};

use super::context::{invalid, unwrap};

pub(super) fn add_to(environment: &mut Environment<'_>) {
    // Each of these filters marks text as safe, which here means a number.
    for name in ["safe", "escape", "e"] {
        environment.remove_filter(name);
    }
    for name in ["json", "tojson", "yaml"] {
        environment.add_filter(name, |value: &Jinja| inline(&unwrap(value, 0)?, Syntax::Json));
    }
    environment.add_filter("toml", |value: &Jinja| inline(&unwrap(value, 0)?, Syntax::Toml));
    environment.add_filter("xml", xml);
    environment.add_filter("shell", shell);
    environment.add_filter("b64encode", |value: &Jinja| text(value).map(|text| STANDARD.encode(text)));
    environment.add_filter("b64decode", |value: &Jinja| {
        let bytes = STANDARD.decode(text(value)?.split_whitespace().collect::<String>()).ok();
        bytes.and_then(|bytes| String::from_utf8(bytes).ok()).ok_or_else(|| invalid("it is not text in base64"))
    });
    // Jinja's own filters take the text `false` for true, print `True`, and pass over what is missing.
    environment.add_filter("bool", as_bool);
    environment.add_filter("string", text);
    environment.add_filter("join", join);
}

/// A value as it is printed: a list or map as JSON.
pub(super) fn text(value: &Jinja) -> Result<String, Error> {
    if value.is_number() || value.as_str().is_some() {
        return Ok(value.to_string());
    }
    match unwrap(value, 0)? {
        own if own.view() == View::Null => Err(ErrorKind::UndefinedError.into()),
        own => own.to_text().map_or_else(|| inline(&own, Syntax::Json), Ok),
    }
}

fn as_bool(value: &Jinja) -> Result<bool, Error> {
    parse_bool(&text(value)?).ok_or_else(|| invalid("it is neither true nor false"))
}

fn join(state: &mut State<'_, '_>, items: &Jinja, between: Option<&str>) -> Result<String, Error> {
    if items.is_undefined() {
        return Err(ErrorKind::UndefinedError.into());
    } else if items.as_str().is_some() {
        return Err(invalid("it is text and not a list; `split` it first"));
    }
    let between = between.unwrap_or_default();
    let mut texts = Vec::new();
    for item in items.try_iter()? {
        let text = text(&item)?;
        state.consume_fuel(1 + (text.len() + between.len()) as u64 / 64)?;
        texts.push(text);
    }
    Ok(texts.join(between))
}

#[derive(Clone, Copy, PartialEq)]
enum Syntax {
    /// JSON is valid YAML too.
    Json,
    Toml,
}

/// Writes `value` on one line, so that it fits at any indentation.
fn inline(value: &Value, syntax: Syntax) -> Result<String, Error> {
    Ok(match value.view() {
        View::Null if syntax == Syntax::Toml => return Err(invalid("TOML cannot hold null")),
        View::Float(number) if !number.is_finite() => return Err(invalid("the number is infinite or undefined")),
        View::String(text) => quoted(text),
        View::List(items) => {
            format!("[{}]", items.iter().map(|item| inline(item, syntax)).collect::<Result<Vec<_>, _>>()?.join(", "))
        }
        View::Map(map) => {
            let sign = if syntax == Syntax::Toml { " = " } else { ": " };
            let members = map.iter().map(|(key, child)| Ok(quoted(key) + sign + &inline(child, syntax)?));
            format!("{{{}}}", members.collect::<Result<Vec<_>, Error>>()?.join(", "))
        }
        _ => value.to_string(),
    })
}

/// Quotes with JSON's escapes, and more of them for what YAML or TOML does not take as it is.
fn quoted(text: &str) -> String {
    let is_barred = |letter: char| {
        letter.is_control() || matches!(letter, '\u{2028}' | '\u{2029}' | '\u{feff}' | '\u{fffe}' | '\u{ffff}')
    };
    let escape = |letter: char| if is_barred(letter) { format!("\\u{:04x}", u32::from(letter)) } else { letter.into() };
    serde_json::Value::from(text).to_string().chars().map(escape).collect()
}

/// Escapes `value` for an element or an attribute.
fn xml(value: &Jinja) -> Result<String, Error> {
    let escape = |letter: char| match letter {
        '&' => Ok("&amp;".to_owned()),
        '<' => Ok("&lt;".to_owned()),
        '>' => Ok("&gt;".to_owned()),
        '"' => Ok("&quot;".to_owned()),
        '\'' => Ok("&apos;".to_owned()),
        '\t' | '\n' | '\r' => Ok(format!("&#{};", u32::from(letter))),
        '\0'..' ' | '\u{fffe}' | '\u{ffff}' => Err(invalid("XML cannot hold a control character")),
        _ => Ok(letter.into()),
    };
    text(value)?.chars().map(escape).collect()
}

fn shell(value: &Jinja) -> Result<String, Error> {
    let text = text(value)?;
    if text.contains('\0') {
        Err(invalid("a shell cannot take a zero byte"))
    } else {
        Ok(crate::shell::shell_word(&text))
    }
}
