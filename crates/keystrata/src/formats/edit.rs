//! Changing one path of a document, and nothing else.

use std::collections::BTreeMap;

use keystrata_core::decrypt::looks_encrypted;
use keystrata_core::format::{Format, ParseContext, Purpose};
use keystrata_core::internal::{Rules, text_as_list};
use keystrata_core::{Error, ErrorKind, KeyPath, Map, Result, Value, View};
use keystrata_formats::Editable;

use super::errors::{ciphertext_in_plain_source, writer};
use super::sops;

/// The context for parsing a document that is read only to be changed.
pub(crate) fn known_document(rules: &Rules) -> ParseContext<'_> {
    let mut purpose = Purpose::default();
    purpose.is_known = true;
    purpose.case = rules.case;
    purpose.delimiter = Some(&rules.delimiter);
    ParseContext::new(rules.limits).for_purpose(purpose)
}

/// Changes one path of a document, keeping its encoding, comments and order.
///
/// The result is read back, and refused unless exactly that path differs.
pub(crate) fn edit_document(
    format: &dyn Format,
    original: &[u8],
    path: &KeyPath,
    value: Option<&Value>,
    rules: &Rules,
) -> Result<Vec<u8>> {
    edit_in_context(format, original, path, value, rules, &known_document(rules))
}

/// Like [`edit_document`], for a file that may include others.
pub(crate) fn edit_in_context(
    format: &dyn Format,
    original: &[u8],
    path: &KeyPath,
    value: Option<&Value>,
    rules: &Rules,
    context: &ParseContext<'_>,
) -> Result<Vec<u8>> {
    if looks_encrypted(original) {
        return Err(ciphertext_in_plain_source());
    } else if format.refuses_sops() && sops::is_sops(original) {
        return Err(sops::not_written());
    }
    let mut wanted = format.parse(original, context)?;
    let path = rules.respell(&wanted, path)?;
    let is_whole = value.is_none_or(|value| value.to_text().is_none());
    let had_items = format.name() == "properties" && is_whole && remove_indexed_keys(&mut wanted, &path, rules)?;
    if value.is_none() && wanted.get_path(&path).is_none() && !had_items {
        return Ok(original.to_vec());
    }

    match value {
        // `0.50` and `0.5` are equal, but do not read alike as text.
        Some(value)
            if !had_items
                && wanted.get_path(&path).is_some_and(|old| old == value && old.to_text() == value.to_text()) =>
        {
            return Ok(original.to_vec());
        }
        Some(value) => wanted.set_path(&path, value.clone(), rules.case)?,
        None => drop(wanted.remove_path(&path, rules.case)?),
    }
    let document = Editable::new(format.name(), original)?;
    let edited = match writer(format)?.edit(document.text(), &path, value)? {
        Some(edited) => document.with_text(&edited),
        None => {
            let rewritten = writer(format)?.write(&wanted)?;
            std::str::from_utf8(&rewritten).map(|text| document.with_text(text)).unwrap_or(rewritten)
        }
    };
    if format.parse(&edited, context).is_ok_and(|read| reads_alike(&read, &wanted)) {
        return Ok(edited);
    }
    let suspects = match format.name() {
        "yaml" => ", and look for anchors or merge keys",
        "hocon" => ", and look for substitutions or `+=`",
        _ => "",
    };
    Err(Error::new(ErrorKind::Unsupported, "this change cannot be made without changing something else")
        .at_key(path)
        .with_remedy(format!("the document is as it was; edit it by hand{suspects}")))
}

/// Takes out `list[0]` and its like for the path `list`, and returns whether there were any.
fn remove_indexed_keys(tree: &mut Value, path: &KeyPath, rules: &Rules) -> Result<bool> {
    let Some(name) = path.segments().next_back() else { return Ok(false) };
    let parent = path.prefix(path.segments().len() - 1);
    let keys = tree.get_path(&parent).and_then(Value::as_map).into_iter().flat_map(Map::iter).map(|(key, _)| key);
    let is_item = |key: &&str| {
        key.strip_prefix(name)
            .and_then(|rest| rest.strip_prefix('['))
            .is_some_and(|index| index.starts_with(char::is_numeric))
    };
    let items: Vec<KeyPath> = keys.filter(is_item).map(|key| parent.child(key)).collect();
    for item in &items {
        tree.remove_path(item, rules.case)?;
    }
    Ok(!items.is_empty())
}

/// Whether `read` is what `wanted` reads back as. Formats without types give text back, and some have no way to write
/// an empty map, or a list of one.
fn reads_alike(read: &Value, wanted: &Value) -> bool {
    match wanted.view() {
        View::List(wanted) => {
            let list = text_as_list(read).ok();
            matches!(list.as_ref().map(Value::view), Some(View::List(read))
                if read.len() == wanted.len() && read.iter().zip(wanted).all(|(read, wanted)| reads_alike(read, wanted)))
        }
        View::Map(map) if map.is_empty() && read.is_text() => read.as_str() == Some(""),
        View::Map(_) => {
            let wanted = without_lists_of_one_map(wanted, read);
            let wanted = by_name(&wanted);
            let mut read = by_name(read);
            let is_empty = |leaf: &Value| leaf.as_map().is_some() || (leaf.is_text() && leaf.as_str() == Some(""));
            let all_are_there = wanted.iter().all(|(name, wanted)| match wanted.view() {
                View::Map(_) => read.remove(name).is_none_or(is_empty),
                // Properties give each item a key of its own.
                View::List(items) if !read.contains_key(name) && !items.is_empty() => {
                    by_index(name, wanted).iter().all(|(name, item)| {
                        read.remove(name).is_some_and(|read| read.is_text() && reads_alike(read, item))
                    })
                }
                _ => read.remove(name).is_some_and(|read| reads_alike(read, wanted)),
            });
            all_are_there && read.values().all(|leaf| leaf.as_map().is_some())
        }
        _ => read == wanted || (read.is_text() && read.to_text() == wanted.to_text()),
    }
}

/// Unwraps each list of one map in `wanted` where `read` has a map. An element or block that is no longer repeated
/// reads as a map, which also serves as a list of one.
fn without_lists_of_one_map(wanted: &Value, read: &Value) -> Value {
    match (wanted.view(), read.as_map()) {
        (View::List([only]), Some(_)) if text_as_list(read).is_ok_and(|list| list.as_map().is_none()) => {
            without_lists_of_one_map(only, read)
        }
        (View::Map(map), Some(read)) => {
            let child = |key, child: &Value| {
                read.get(key).map_or_else(|| child.clone(), |read| without_lists_of_one_map(child, read))
            };
            map.iter().map(|(key, value)| (key, child(key, value))).collect::<Map>().into()
        }
        _ => wanted.clone(),
    }
}

/// The leaves of `tree` by flat name. Whether `a.b` is nested may depend on there being an `a`, and XML's `#text` on
/// there being more, so the name ignores both. `a[0]` is named `a.0`.
fn by_name(tree: &Value) -> BTreeMap<(String, usize), &Value> {
    let mut leaves = BTreeMap::new();
    for (path, leaf) in tree.leaves() {
        let name = path
            .segments()
            .filter(|segment| *segment != "#text")
            .collect::<Vec<_>>()
            .join(".")
            .replace('[', ".")
            .replace(']', "");
        let twins = leaves.range((name.clone(), 0)..(name.clone(), usize::MAX)).count();
        leaves.insert((name, twins), leaf);
    }
    leaves
}

/// Each scalar within `value`, by the name that a flat format gives it.
fn by_index<'a>(name: &(String, usize), value: &'a Value) -> Vec<((String, usize), &'a Value)> {
    let within = |key: &str, child| by_index(&(format!("{}.{key}", name.0), 0), child);
    match value.view() {
        View::Map(map) => map.iter().flat_map(|(key, child)| within(key, child)).collect(),
        View::List(items) if !items.is_empty() => {
            items.iter().enumerate().flat_map(|(index, item)| within(&index.to_string(), item)).collect()
        }
        _ => vec![(name.clone(), value)],
    }
}
