//! Changes one path of a property list that is XML.

use base64::Engine;
use keystrata_core::{KeyPath, Result, Value, View};

use crate::elements::{WrittenElement, check_letters, escaped, root};
use crate::patch::Patch;
use crate::support::{known_document, nested, no_such_place, unwritable};

pub(crate) fn edit(original: &str, path: &KeyPath, value: Option<&Value>) -> Result<Option<String>> {
    let tree = super::parse(original.as_bytes(), &known_document())?;
    if !original.trim_start().starts_with('<') {
        return super::open_step::edit(original, &tree, path, value);
    }
    let Some(root) = root(original)? else { return Ok(None) };
    let Some(top) = (if root.name == "plist" { root.children.first() } else { Some(&root) }) else { return Ok(None) };
    let mut patch = Patch::new(original);
    change(&mut patch, top, &tree, &Vec::from_iter(path.segments()), value)?.ok_or_else(|| no_such_place(path))?;
    Ok(Some(patch.apply()))
}

/// Makes the change within `element`, which reads as `tree`. It gives `None` for a path that leads nowhere.
fn change(
    patch: &mut Patch<'_>,
    element: &WrittenElement<'_>,
    tree: &Value,
    path: &[&str],
    value: Option<&Value>,
) -> Result<Option<()>> {
    let (key, rest) = match path.split_first() {
        Some(split) if matches!(element.name, "dict" | "array") => split,
        _ => return value.map(|value| replace(patch, element, &nested(path.iter().copied(), value))).transpose(),
    };
    let place = match tree.as_map() {
        Some(map) => map.iter().position(|(name, _)| name == *key),
        None => key.parse().ok(),
    };
    // A member of a dictionary is two elements: its key and its value.
    let width = if tree.as_map().is_some() { 2 } else { 1 };
    let member = place.and_then(|place| element.children.chunks_exact(width).zip(tree.children()).nth(place));
    match (member, value) {
        (Some((written, _)), None) if rest.is_empty() => {
            patch.remove(written[0].range.start..written[width - 1].range.end, &[])
        }
        (Some((written, child)), _) => return change(patch, &written[width - 1], child, rest, value),
        (None, Some(value)) if tree.as_map().is_some() || place == Some(element.children.len()) => {
            let name = if tree.as_map().is_some() { format!("{}\n", tagged("key", key)?) } else { String::new() };
            element.add(patch, element.children.last(), &(name + &lines(&nested(rest.iter().copied(), value))?));
        }
        (None, _) => return Ok(None),
    }
    Ok(Some(()))
}

fn replace(patch: &mut Patch<'_>, element: &WrittenElement<'_>, value: &Value) -> Result<()> {
    let keeps_type = |text: &&str| match element.name {
        "date" => plist::Date::from_xml_format(text).is_ok() && text.len() == "2000-01-01T00:00:00Z".len(),
        "data" => base64::engine::general_purpose::STANDARD.decode(text).is_ok(),
        _ => false,
    };
    let new = value.as_str().filter(keeps_type).map_or_else(|| lines(value), |text| tagged(element.name, text))?;
    patch.replace(element.range.clone(), new.replace('\n', &format!("\n{}", patch.indent(element.range.start))));
    Ok(())
}

fn tagged(tag: &str, text: &str) -> Result<String> {
    check_letters(text, "a property list")?;
    Ok(format!("<{tag}>{}</{tag}>", escaped(text)))
}

fn lines(value: &Value) -> Result<String> {
    let tag = if value.as_map().is_some() { "dict" } else { "array" };
    let members: Result<Vec<String>> = match value.view() {
        View::Null => return Err(unwritable("a property list", "null")),
        View::Bool(flag) => return Ok(format!("<{flag}/>")),
        View::Integer(number) => return tagged("integer", &number.to_string()),
        View::Float(number) => {
            return tagged("real", &value.digits().map_or_else(|| number.to_string(), str::to_owned));
        }
        View::String(text) => return tagged("string", text),
        View::List(items) => items.iter().map(lines).collect(),
        View::Map(map) => map.iter().map(|(key, child)| Ok(tagged("key", key)? + "\n" + &lines(child)?)).collect(),
    };
    let inner: String = members?.iter().map(|member| format!("\n{member}").replace('\n', "\n\t")).collect();
    Ok(if inner.is_empty() { format!("<{tag}/>") } else { format!("<{tag}>{inner}\n</{tag}>") })
}
