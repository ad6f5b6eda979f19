//! Reads and writes JSON in which numbers keep the digits that they were written with.

use std::fmt;

use serde::de::{Deserializer, MapAccess, Visitor};
use serde::{Serialize, Serializer};
use serde_json::value::RawValue;

use crate::{Map, Value, View};

impl Value {
    /// How a fraction or a very large number was written, if JSON has that spelling too.
    #[doc(hidden)]
    pub fn digits(&self) -> Option<&str> {
        if !matches!(self.view(), View::Float(_)) {
            return None;
        }
        self.spelling().filter(|text| serde_json::from_str::<serde_json::Number>(text).is_ok())
    }

    /// Wraps this value so that `serde_json` writes its numbers as they were written.
    pub fn as_json(&self) -> impl Serialize {
        WithDigits(self)
    }
}

struct WithDigits<'a>(&'a Value);

impl Serialize for WithDigits<'_> {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let digits = if self.0.is_masked() { None } else { self.0.digits() };
        match (self.0.view(), digits.and_then(|digits| serde_json::from_str::<&RawValue>(digits).ok())) {
            (_, Some(raw)) => raw.serialize(out),
            (View::List(items), _) => out.collect_seq(items.iter().map(WithDigits)),
            (View::Map(map), _) => out.collect_map(map.iter().map(|(key, value)| (key, WithDigits(value)))),
            _ => self.0.serialize(out),
        }
    }
}

pub(crate) fn parse(text: &str) -> serde_json::Result<Value> {
    // Raw values are skipped without a limit on depth, so this pass applies it.
    serde_json::from_str::<serde_json::Value>(text)?;
    node(text.trim())
}

fn node(text: &str) -> serde_json::Result<Value> {
    Ok(match text.as_bytes().first() {
        Some(b'{') => {
            let entries = serde_json::Deserializer::from_str(text).deserialize_map(RawObjectVisitor)?;
            entries.into_iter().map(|(key, raw)| Ok((key, node(raw.get())?))).collect::<Result<Map, _>>()?.into()
        }
        Some(b'[') => {
            let items: Vec<&RawValue> = serde_json::from_str(text)?;
            items.into_iter().map(|raw| node(raw.get())).collect::<Result<Vec<_>, _>>()?.into()
        }
        Some(b'"') => serde_json::from_str::<String>(text)?.into(),
        Some(b'n') => Value::null(),
        Some(b't' | b'f') => serde_json::from_str::<bool>(text)?.into(),
        _ => match (text.parse::<u64>(), text.parse::<i64>()) {
            (Ok(number), _) => number.into(),
            (_, Ok(number)) => number.into(),
            _ => Value::from(serde_json::from_str::<f64>(text)?).spelled(text),
        },
    })
}

/// A visitor that collects the entries of a JSON object in order, without parsing their values.
struct RawObjectVisitor;

impl<'de> Visitor<'de> for RawObjectVisitor {
    type Value = Vec<(String, &'de RawValue)>;

    fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("an object")
    }

    fn visit_map<A: MapAccess<'de>>(self, mut map: A) -> Result<Self::Value, A::Error> {
        std::iter::from_fn(|| map.next_entry().transpose()).collect()
    }
}
