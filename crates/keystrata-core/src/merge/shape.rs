//! Whether two trees differ only in what their leaves say.

use std::mem::discriminant;

use crate::value::key_hash::identical;
use crate::{Map, Value, View};

/// Whether every path leads to the same kind of value in both trees. Shared subtrees are not entered.
pub(super) fn is_same_shape(old: &Value, new: &Value) -> bool {
    if old.marks != new.marks || discriminant(&old.data) != discriminant(&new.data) {
        return false;
    }
    match (old.view(), new.view()) {
        _ if old.is_plainly_same(new) => true,
        (View::Map(old), View::Map(new)) => {
            let is_kept = |(position, (key, child)): (usize, (&str, &Value))| {
                let (old_key, old_child) = old.at(position);
                identical(old_key, key) && is_same_shape(old_child, child)
            };
            old.len() == new.len() && traits(old) == traits(new) && new.unshared(Some(old)).all(is_kept)
        }
        (View::List(old), View::List(new)) => {
            old.len() == new.len() && old.iter().zip(new).all(|(old, new)| is_same_shape(old, new))
        }
        (View::String(old), View::String(new)) => old == new || (is_one_item(old) && is_one_item(new)),
        _ => true,
    }
}

fn traits(map: &Map) -> [bool; 3] {
    [map.has_twins, map.has_compound_keys, map.has_loose_keys]
}

/// Whether `text` can only be one scalar. Other text may be read as a list or a map, and so has a shape of its own.
fn is_one_item(text: &str) -> bool {
    !text.trim().is_empty() && !text.trim_start().starts_with(['{', '[']) && !text.contains([',', '\n'])
}
