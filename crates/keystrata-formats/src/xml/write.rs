//! Writes XML.

use keystrata_core::{Result, Value, View};
use quick_xml::escape::escape;

use super::read::TEXT_KEY;
use crate::elements::{check_letters, escaped};
use crate::support::{root_map, unwritable};

pub(crate) fn write(tree: &Value) -> Result<String> {
    root_map(tree, "XML")?;
    let mut out = "<?xml version=\"1.0\" encoding=\"UTF-8\"?>\n".to_owned();
    write_element("config", tree, 0, with_line_breaks, &mut out)?;
    Ok(out)
}

fn with_line_breaks(text: &str) -> String {
    let is_padded = text.trim() != text;
    let protect = |letter: char| {
        let is_at_risk = matches!(letter, '\r' | '\u{feff}') || (is_padded && letter.is_ascii_whitespace());
        if is_at_risk { format!("&#{};", u32::from(letter)) } else { letter.into() }
    };
    escape(text).chars().map(protect).collect()
}

pub(super) fn is_name(name: &str) -> bool {
    name.starts_with(|letter: char| letter.is_alphabetic() || letter == '_')
        && name.chars().all(|letter| letter.is_alphanumeric() || "_-.".contains(letter))
}

pub(super) fn text_of(value: &Value) -> Result<String> {
    let text = value.to_text().ok_or_else(|| unwritable("XML", "null"))?;
    check_letters(&text, "XML")?;
    Ok(text)
}

/// Writes the lines that give `value` to `name`.
pub(super) fn elements(name: &str, value: &Value) -> Result<String> {
    let mut out = String::new();
    write_element(name, value, 0, escaped, &mut out)?;
    out.pop();
    Ok(out)
}

fn write_element(name: &str, value: &Value, indent: usize, spell: fn(&str) -> String, out: &mut String) -> Result<()> {
    let is_name = is_name(name);
    match value.view() {
        _ if !is_name && name != TEXT_KEY => {
            return Err(unwritable("XML", "a key that is not an element name").at_key(name));
        }
        View::List(items) if items.iter().any(|item| matches!(item.view(), View::List(_))) => {
            return Err(unwritable("XML", "a list of lists").at_key(name));
        }
        View::List([]) => *out += &format!("{:indent$}<{name}/>\n", ""),
        View::List(items) => items.iter().try_for_each(|item| write_element(name, item, indent, spell, out))?,
        View::Map(map) if is_name => {
            *out += &format!("{:indent$}<{name}>\n", "");
            map.iter().try_for_each(|(key, child)| write_element(key, child, indent + 2, spell, out))?;
            *out += &format!("{:indent$}</{name}>\n", "");
        }
        _ => {
            let text = text_of(value).map_err(|error| error.at_key(name))?;
            let content = spell(&text);
            *out += &if is_name {
                format!("{:indent$}<{name}>{content}</{name}>\n", "")
            } else {
                format!("{:indent$}{content}\n", "")
            };
        }
    }
    Ok(())
}
