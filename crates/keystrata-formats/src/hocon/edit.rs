//! Changes one path of a HOCON document.

use keystrata_core::{KeyPath, Result, Value};

use crate::splice::{self, Collection, Dialect, usual_separator};
use crate::support::quoted;

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    splice::edit(original, &super::syntax::outline(original)?, path, value, &Hocon).map(Some)
}

struct Hocon;

impl Dialect for Hocon {
    fn member(&self, path: &[&str], value: &Value, others: &Collection, text: &str) -> Result<String> {
        let is_plain = |key: &str| {
            !matches!(key, "" | "include")
                && key.chars().all(|letter| letter.is_alphanumeric() || "-_".contains(letter))
        };
        let keys: Vec<String> =
            path.iter().map(|key| if is_plain(key) { (*key).to_owned() } else { quoted(key) }).collect();
        Ok(format!("{}{}{}", keys.join("."), usual_separator(others, text).unwrap_or(" = "), self.value(value)?))
    }

    fn merges(&self) -> bool {
        true
    }
}
