//! A workload in which every other leaf is text, in each of the default formats.

use crate::leaves;

/// A key that holds text.
pub const TEXT_KEY: &str = "section12.group7.key12";
/// A key that nothing sets.
pub const ABSENT_KEY: &str = "section12.group7.absent";

/// What the key with this number holds in `layer`: text if it is even, and else an integer.
pub fn leaf(key: usize, layer: usize) -> serde_json::Value {
    if key.is_multiple_of(2) { format!("host-{layer}-{key}.internal").into() } else { (layer * 1000 + key).into() }
}

/// `count` of the keys that hold integers, in an order that caches cannot follow.
pub fn integer_keys(widths: [usize; 3], count: usize) -> Vec<String> {
    let all: Vec<String> = leaves(widths).skip(1).step_by(2).map(|path| path.join(".")).collect();
    // A step with no common factor visits no key twice.
    (0..count).map(|step| all[step * 7919 % all.len()].clone()).collect()
}

/// An object with the keys `name0`, `name1` and so on.
pub fn object(name: &str, count: usize, value: impl Fn(usize) -> serde_json::Value) -> serde_json::Value {
    (0..count).map(|at| (format!("{name}{at}"), value(at))).collect()
}

/// One layer as JSON.
pub fn json([sections, groups, keys]: [usize; 3], layer: usize) -> String {
    object("section", sections, |_| object("group", groups, |_| object("key", keys, |key| leaf(key, layer))))
        .to_string()
}

/// One layer as block-style YAML, with no quotes.
pub fn yaml([sections, groups, keys]: [usize; 3], layer: usize) -> String {
    let entries: String =
        (0..keys).map(|key| format!("    key{key}: {}\n", leaf(key, layer)).replace('"', "")).collect();
    let section: String = (0..groups).map(|group| format!("  group{group}:\n{entries}")).collect();
    (0..sections).map(|number| format!("section{number}:\n{section}")).collect()
}

/// One layer as TOML, with a table for each group.
pub fn toml([sections, groups, keys]: [usize; 3], layer: usize) -> String {
    let entries: String = (0..keys).map(|key| format!("key{key} = {}\n", leaf(key, layer))).collect();
    (0..sections * groups).map(|at| format!("[section{}.group{}]\n{entries}\n", at / groups, at % groups)).collect()
}
