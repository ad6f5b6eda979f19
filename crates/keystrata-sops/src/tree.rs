//! This module opens the values of a YAML or JSON document.

use std::borrow::Cow;

use keystrata_core::decrypt::Plaintext;
use keystrata_core::{Map, Result, Value, View};

use crate::errors::{altered, start_of};
use crate::metadata::{MetadataFields, flattened};
use crate::opener::{DecryptedValue, KeyPath, Opener, as_text};

const METADATA: &str = "sops";
const WHOLE_FILE: &str = "data";

/// Each document of a YAML text has a copy of the metadata, and the first counts.
pub(crate) fn take_metadata(documents: &mut [Value]) -> Result<MetadataFields> {
    let mut copies = Vec::new();
    for document in documents {
        copies.extend(document.as_map_mut().ok_or_else(|| altered("it is not a map"))?.remove(METADATA));
    }
    Ok(copies.first().map(flattened).unwrap_or_default())
}

/// Returns the one value in which sops keeps a file of any other format.
pub(crate) fn whole_file(document: &Value) -> Option<&str> {
    let map = document.as_map()?;
    if map.len() == 1 { map.get(WHOLE_FILE)?.as_str() } else { None }
}

pub(crate) fn open_whole_file(opener: &mut Opener<'_>, text: &str) -> Result<Plaintext> {
    let scope = opener.enter(opener.root(), WHOLE_FILE);
    Ok(match opener.open(scope, text)? {
        DecryptedValue::Secret { content, .. } => content,
        DecryptedValue::Clear => text.as_bytes().to_vec().into(),
        DecryptedValue::Comment => Vec::new().into(),
    })
}

/// Returns `value` decrypted, or `None` if it is a comment.
pub(crate) fn open(opener: &mut Opener<'_>, scope: KeyPath, value: &Value) -> Result<Option<Value>> {
    let opened = match value.view() {
        View::Null => value.clone(),
        View::List(items) => {
            let mut opened = Vec::with_capacity(items.len());
            for item in items {
                opened.extend(open(opener, scope, item).map_err(|error| error.beneath(&opened.len().to_string()))?);
            }
            opened.into()
        }
        View::Map(map) => {
            let mut opened = Map::with_capacity(map.len());
            for (key, child) in map.iter() {
                let scope = opener.enter(scope, key);
                let child =
                    open(opener, scope, child).and_then(|child| child.ok_or_else(|| altered("a value is a comment")));
                opened.insert(key, child.map_err(|error| error.beneath(key))?);
            }
            opened.into()
        }
        scalar => {
            let text = for_the_mac(scalar);
            let here = start_of(value.line());
            match opener.open(scope, &text).map_err(|error| error.at_position(here))? {
                DecryptedValue::Clear => value.clone(),
                DecryptedValue::Comment => return Ok(None),
                DecryptedValue::Secret { content, type_name } => {
                    typed(&content, type_name).map_err(|error| error.at_position(here))?.into_secret()
                }
            }
        }
    };
    Ok(Some(opened.at_line(value.line())))
}

fn for_the_mac(scalar: View<'_>) -> Cow<'_, str> {
    match scalar {
        View::String(text) => text.into(),
        View::Bool(true) => "True".into(),
        View::Bool(false) => "False".into(),
        View::Integer(number) => number.to_string().into(),
        View::Float(number) if number.is_infinite() => if number > 0.0 { "+Inf" } else { "-Inf" }.into(),
        View::Float(number) => number.to_string().into(),
        View::Null | View::List(_) | View::Map(_) => "".into(),
    }
}

fn typed(content: &[u8], type_name: &str) -> Result<Value> {
    let text = as_text(content)?;
    // JSON's integers are floats to sops, which prints them as integers again.
    let integer = || text.parse::<i64>().map(Value::from).or_else(|_| text.parse::<u64>().map(Value::from)).ok();
    let value = match (type_name, text) {
        ("str" | "bytes" | "time", _) => Some(text.into()),
        ("int", _) => integer(),
        ("float", _) => integer().or_else(|| text.parse::<f64>().ok().map(Value::from)),
        ("bool", "True" | "true") => Some(true.into()),
        ("bool", "False" | "false") => Some(false.into()),
        _ => None,
    };
    value.ok_or_else(|| altered("a value does not fit its type"))
}
