//! Converts a value's bytes to and from a secret's fields.
//!
//! A JSON object is the fields themselves. Any other value, such as ciphertext, is kept in one
//! field of a name of our own, as text or else as base64.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata_core::{Error, ErrorKind, Result};
use serde_json::{Map, Value as Json, json};

const TEXT: &str = "keystrata.text";
const BASE64: &str = "keystrata.base64";
const MOST_EXACT: f64 = (1_u64 << 53) as f64;

pub(crate) fn from_bytes(bytes: &[u8]) -> Result<Json> {
    let fields = serde_json::from_slice::<Map<String, Json>>(bytes).ok();
    match fields.filter(can_be_fields) {
        Some(fields) => match fields.iter().find(|(_, value)| would_be_rounded(value)) {
            Some((name, _)) => {
                let error =
                    Error::new(ErrorKind::Unsupported, "the server would round a number of 2^53 or more").at_key(name);
                Err(error.with_remedy("nothing was stored; put the number in quotes"))
            }
            None => Ok(fields.into()),
        },
        None => Ok(std::str::from_utf8(bytes)
            .map_or_else(|_| json!({ BASE64: STANDARD.encode(bytes) }), |text| json!({ TEXT: text }))),
    }
}

/// The server sorts fields, and the MAC of a sops document depends on their order.
fn can_be_fields(object: &Map<String, Json>) -> bool {
    let is_sops = object.get("sops").is_some_and(|metadata| metadata["mac"].is_string());
    !(object.is_empty() || object.contains_key(TEXT) || object.contains_key(BASE64) || is_sops)
}

fn would_be_rounded(value: &Json) -> bool {
    match value {
        Json::Number(number) => number.as_f64().is_none_or(|number| number.abs() >= MOST_EXACT),
        Json::Array(items) => items.iter().any(would_be_rounded),
        Json::Object(fields) => fields.values().any(would_be_rounded),
        _ => false,
    }
}

pub(crate) fn to_bytes(fields: &Json) -> Vec<u8> {
    let has_one_field = fields.as_object().is_some_and(|all| all.len() == 1);
    let only = |name| if has_one_field { fields[name].as_str() } else { None };
    let decoded = only(BASE64).and_then(|text| STANDARD.decode(text).ok());
    decoded.or(only(TEXT).map(Vec::from)).unwrap_or_else(|| fields.to_string().into())
}
