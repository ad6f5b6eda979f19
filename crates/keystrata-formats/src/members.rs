//! Edits of a map or list whose members are spread over the document.

use keystrata_core::{KeyPath, Result, Value};

use crate::support::{Edit, Parse, known_document, no_such_place};

/// Sets a map or list one member at a time, since each has lines of its own.
pub(crate) fn edit_each_key(
    original: &str,
    path: &KeyPath,
    value: &Value,
    parse: Parse,
    edit: Edit,
) -> Result<Option<String>> {
    let members = |value: &Value| -> Vec<(String, Value)> {
        match value.as_map() {
            Some(map) => map.iter().map(|(key, child)| (key.to_owned(), child.clone())).collect(),
            None => value.children().enumerate().map(|(index, item)| (index.to_string(), item.clone())).collect(),
        }
    };
    let tree = parse(original.as_bytes(), &known_document())?;
    let new = members(value);
    let old = tree.get_path(path);
    let old_keys = old.and_then(Value::as_map);
    let mut changes = Vec::new();
    if old.is_some() && old_keys.is_none() {
        changes.push((path.clone(), None));
    }
    let differs = |(key, child): &&(String, Value)| {
        old_keys.and_then(|old| old.get(key)).is_none_or(|old| old != child || old.to_text() != child.to_text())
    };
    changes.extend(new.iter().filter(differs).map(|(key, child)| (path.child(key), Some(child))));
    // Removals go last, so that new keys still find their neighbours.
    let gone =
        old_keys.into_iter().flat_map(|old| old.iter()).filter(|(key, _)| new.iter().all(|(kept, _)| kept != key));
    changes.extend(gone.map(|(key, _)| (path.child(key), None)));
    let mut text = original.to_owned();
    for (path, value) in changes {
        text = edit(&text, &path, value)?.ok_or_else(|| no_such_place(&path))?;
    }
    Ok(Some(text))
}
