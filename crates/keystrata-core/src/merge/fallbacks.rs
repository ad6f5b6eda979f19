//! Serde's own defaults of the declared types.
//!
//! They are in the tree, so that paths, references and listings find them. But serde uses one only
//! where nothing is written, and takes it as it is, so the declared type is never given them.

use super::layer::{Defaults, Layer};
use super::rules::Rules;
use crate::value::marks::Marks;
use crate::{Result, Value};

/// Marks `value` as one that serde supplies if its key is absent.
pub fn as_fallback(value: Value) -> Value {
    value.marked(Marks::FALLBACK)
}

/// Whether `value` is one that serde supplies if its key is absent.
pub fn is_fallback(value: &Value) -> bool {
    value.is_fallback()
}

/// Returns the tree of `defaults`, given what the `higher` layers set.
pub(super) fn beneath(defaults: &dyn Defaults, higher: &[Layer], rules: &Rules) -> Result<Value> {
    let syntax = rules.syntax();
    defaults.tree(&|path| {
        // A path that a layer spells in two ways is set, and its read says what is wrong.
        let path = syntax.unfolded(path.segments());
        higher.iter().any(|layer| !matches!(syntax.find(&layer.tree, &path), Ok(None)))
    })
}

/// Returns `value` without the fallbacks within it, or `None` if it has none. A list never holds one.
pub(crate) fn without_fallbacks(value: &Value) -> Option<Value> {
    let mut rest: Option<Value> = None;
    for (key, child) in value.entries() {
        if is_fallback(child) {
            rest.get_or_insert_with(|| value.clone()).as_map_mut()?.remove(key);
        } else if let Some(child) = without_fallbacks(child) {
            rest.get_or_insert_with(|| value.clone()).as_map_mut()?.insert(key, child);
        }
    }
    rest
}

/// Clears the fallback marks of a copy, since it stands at a path where serde would supply no default.
pub(super) fn as_plain(mut value: Value) -> Value {
    if without_fallbacks(&value).is_some() {
        value.visit_mut(&mut |within| within.unmark(Marks::FALLBACK));
    }
    value.unmarked(Marks::FALLBACK)
}
