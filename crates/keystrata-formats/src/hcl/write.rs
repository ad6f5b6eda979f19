//! Writes what both versions of HCL read, and changes one path of a document.

use keystrata_core::{KeyPath, Result, Value, View};

use super::read::outline;
use super::strings::{is_name_letter, starts_name};
use crate::splice::{self, Collection, CollectionStyle, Dialect};
use crate::support::{nested, quoted, root_map, unwritable};

pub(crate) fn write(tree: &Value) -> Result<String> {
    let mut out = String::new();
    for (key, value) in root_map(tree, "HCL")?.iter() {
        if !is_identifier(key) {
            return Err(unwritable("HCL", "a top-level key that is not an identifier").at_key(key));
        }
        out += &format!("{key} = {}\n", literal(value, 0).map_err(|error| error.at_key(key))?);
    }
    Ok(out)
}

fn is_identifier(key: &str) -> bool {
    key.starts_with(starts_name) && key.chars().all(is_name_letter)
}

/// Quotes `text` as JSON does, except that HCL lacks `\b` and `\f`, and has templates.
fn string(text: &str) -> String {
    let pieces: Vec<String> =
        quoted(text).split("\\\\").map(|piece| piece.replace("\\b", "\\u0008").replace("\\f", "\\u000c")).collect();
    pieces.join("\\\\").replace("${", "$${").replace("%{", "%%{")
}

fn literal(value: &Value, indent: usize) -> Result<String> {
    Ok(match value.view() {
        View::Float(number) if !number.is_finite() => return Err(unwritable("HCL", "an infinite or undefined number")),
        View::String(text) => string(text),
        View::List(items) => {
            format!("[{}]", items.iter().map(|item| literal(item, indent)).collect::<Result<Vec<_>>>()?.join(", "))
        }
        View::Map(map) if !map.is_empty() => {
            let mut out = "{\n".to_owned();
            for (key, child) in map.iter() {
                let key = name(key);
                out += &format!("{:indent$}  {key} = {}\n", "", literal(child, indent + 2)?);
            }
            format!("{out}{:indent$}}}", "")
        }
        _ => value.to_string(),
    })
}

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    splice::edit(original, &outline(original)?, path, value, &Hcl).map(Some)
}

struct Hcl;

fn name(key: &str) -> String {
    if is_identifier(key) && !matches!(key, "for" | "null" | "true" | "false") { key.to_owned() } else { string(key) }
}

impl Dialect for Hcl {
    fn value(&self, value: &Value) -> Result<String> {
        literal(value, 0)
    }

    fn member(&self, path: &[&str], value: &Value, others: &Collection, _: &str) -> Result<String> {
        let (key, rest) = path.split_first().unwrap_or((&"", &[]));
        // A member that stands beside blocks of its name must be a block too.
        let blocks = others
            .members
            .iter()
            .filter(|member| others.style == CollectionStyle::Body && !member.is_assignment && member.keys[0] == *key);
        let labels = blocks.clone().next().and_then(|block| rest.get(..block.keys.len() - 1));
        let is_repeated = labels.is_some_and(|labels| blocks.filter(|block| block.keys[1..] == *labels).count() > 1);
        let within = labels.map_or(rest, |labels| &rest[(labels.len() + usize::from(is_repeated)).min(rest.len())..]);
        match (labels, nested(within.iter().copied(), value)) {
            (Some(labels), body) if body.as_map().is_some() => {
                let labels: String = labels.iter().map(|label| string(label) + " ").collect();
                Ok(format!("{} {labels}{}", name(key), literal(&body, 0)?))
            }
            _ => Ok(format!("{} = {}", name(key), literal(&nested(rest.iter().copied(), value), 0)?)),
        }
    }
}
