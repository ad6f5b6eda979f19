//! What the formats of `key=value` lines share: nesting by dots, flattening, and line edits.

// Each helper is used by only some of the three formats.
#![cfg_attr(not(all(feature = "dotenv", feature = "ini", feature = "properties")), allow(dead_code))]

use std::collections::HashSet;
use std::ops::Range;

use keystrata_core::{KeyPath, Limits, Map, Result, Value, View};

use crate::patch::Patch;
use crate::support::{no_such_place, root_map, unwritable};

/// One assignment and where it stands.
pub(crate) struct Assignment {
    /// The name is the whole dotted path.
    pub(crate) name: String,
    pub(crate) value: Value,
    /// This range covers the assignment's whole lines, with the last line end.
    pub(crate) lines: Range<usize>,
    /// This range covers just the value, as it is written.
    pub(crate) written: Range<usize>,
}

/// Nests names at their dots; a later pair replaces an earlier one.
///
/// When `a` has a value of its own, `a.b` stays one literal key, so that both can be read.
pub(crate) fn nest(pairs: &[Assignment], limits: &Limits) -> Result<Value> {
    let names: HashSet<&str> = pairs.iter().map(|pair| pair.name.as_str()).collect();
    let mut root = Map::new();
    let mut values = pairs.len();
    for Assignment { name, value, .. } in pairs {
        limits.check_depth(name.matches('.').count() + 1)?;
        let mut map = Some(&mut root);
        let mut start = 0;
        for (dot, _) in name.match_indices('.') {
            let key = &name[start..dot];
            if key.is_empty() || dot + 1 == name.len() || names.contains(&name[..dot]) {
                break;
            }
            map = map.and_then(|parent| {
                if parent.get(key).is_none() {
                    values += 1;
                    parent.insert(key, Value::from(Map::new()));
                }
                parent.get_mut(key)?.as_map_mut()
            });
            start = dot + 1;
        }
        limits.check_values(values)?;
        map.ok_or_else(|| crate::support::duplicate(name))?.insert(&name[start..], value.clone());
    }
    Ok(root.into())
}

/// Lists every scalar of `tree` as text, by its path. List items go by their indexes.
pub(crate) fn flatten(tree: &Value, format: &str) -> Result<Vec<(KeyPath, String)>> {
    root_map(tree, format)?;
    let mut scalars = Vec::new();
    collect(tree, KeyPath::root(), &mut scalars, format)?;
    let mut names = HashSet::new();
    if let Some((path, _)) = scalars.iter().find(|(path, _)| !names.insert(dotted(path))) {
        return Err(unwritable(format, "both a key with a dot in it and the nested key of that name").at_key(path));
    }
    Ok(scalars)
}

fn collect(value: &Value, path: KeyPath, scalars: &mut Vec<(KeyPath, String)>, format: &str) -> Result<()> {
    match value.view() {
        View::Map(map) => map.iter().try_for_each(|(key, child)| collect(child, path.child(key), scalars, format))?,
        View::List([]) => scalars.push((path, String::new())),
        View::List(items) => items
            .iter()
            .enumerate()
            .try_for_each(|(index, item)| collect(item, path.child(&index.to_string()), scalars, format))?,
        _ => {
            let text = value.to_text().ok_or_else(|| unwritable(format, "null").at_key(&path))?;
            scalars.push((path, text));
        }
    }
    Ok(())
}

pub(crate) fn dotted(path: &KeyPath) -> String {
    path.segments().collect::<Vec<_>>().join(".")
}

pub(crate) fn is_beneath(name: &str, parent: &str) -> bool {
    name.strip_prefix(parent).is_some_and(|rest| rest.starts_with('.'))
}

/// Sets or removes one name. `quote` spells a value, and `add` gives the offset and the line for
/// a name that is new.
pub(crate) fn edit(
    original: &str,
    pairs: &[Assignment],
    path: &KeyPath,
    value: Option<&Value>,
    quote: impl Fn(&str) -> Result<String>,
    add: impl Fn(&str) -> Result<(usize, String)>,
) -> Result<Option<String>> {
    let name = dotted(path);
    let mut patch = Patch::new(original);
    let old = pairs.iter().rfind(|pair| pair.name == name);
    // Beside a value for `a`, `a.b` is a key of its own.
    let is_removed = |pair: &&Assignment| {
        if old.is_some() { value.is_none() && pair.name == name } else { is_beneath(&pair.name, &name) }
    };
    for pair in pairs.iter().filter(is_removed) {
        patch.replace(pair.lines.clone(), "");
    }
    if let Some(value) = value {
        let text = if value.view() == View::List(&[]) { Some(String::new()) } else { value.to_text() };
        let spelled =
            quote(&text.ok_or_else(|| no_such_place(path).with_remedy("this format takes one scalar at a time"))?)?;
        match old {
            Some(pair) => patch.replace(pair.written.clone(), spelled),
            None => {
                let (offset, line) = add(&spelled)?;
                let gap = if offset == 0 || original[..offset].ends_with('\n') { "" } else { "\n" };
                patch.insert(offset, format!("{gap}{line}\n"));
            }
        }
    }
    Ok(Some(patch.apply()))
}

/// Returns an unquoted value without its comment, which white space and one of `marks` start.
pub(crate) fn before_comment<'a>(value: &'a str, marks: &[char]) -> &'a str {
    let comment = value.match_indices(marks).find(|(at, _)| value[..*at].ends_with([' ', '\t']));
    value[..comment.map_or(value.len(), |(at, _)| at)].trim_end()
}
