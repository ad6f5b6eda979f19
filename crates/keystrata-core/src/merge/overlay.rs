//! Keys that a higher layer sets within a map or list which a lower one only refers to.

use super::layer::Layer;
use super::references::expand;
use super::rules::Rules;
use super::trees::merge;
use crate::value::Data;
use crate::value::template::Part;
use crate::{Case, KeyPath, Map, Result, Value};

/// A value with references in it.
struct Reference<'a> {
    layer: usize,
    path: KeyPath,
    template: &'a Value,
}

fn references(layers: &[Layer]) -> Vec<Reference<'_>> {
    let mut found = Vec::new();
    for (layer, Layer { tree, .. }) in layers.iter().enumerate().filter(|(_, layer)| layer.interpolated) {
        collect(tree, &mut Vec::new(), &mut |path, template| found.push(Reference { layer, path, template }));
    }
    found
}

fn collect<'a>(value: &'a Value, path: &mut Vec<&'a str>, found: &mut impl FnMut(KeyPath, &'a Value)) {
    if matches!(value.data, Data::Template(_)) {
        found(path.iter().copied().collect(), value);
    }
    for (key, child) in value.as_map().into_iter().flat_map(Map::iter) {
        path.push(key);
        collect(child, path, found);
        path.pop();
    }
}

/// Returns a tree of the maps and lists that references stand for, so that variables can be matched against them.
pub(super) fn shapes(layers: &[Layer], rules: &Rules) -> Result<Option<Value>> {
    let mut shapes = None;
    for Reference { path, template, .. } in references(layers) {
        let Data::Template(template) = &template.data else { continue };
        let [Part::Reference { name, may_be_key: true, .. }] = &template.parts[..] else { continue };
        let target = layers.iter().rev().find_map(|layer| rules.find(&layer.tree, name).ok().flatten());
        if let Some(target) = target.filter(|target| target.is_container()) {
            shapes.get_or_insert_with(|| Value::from(Map::new())).set_path(
                &path,
                target.into_owned(),
                Case::Sensitive,
            )?;
        }
    }
    Ok(shapes)
}

/// Puts what each reference stands for beneath the keys that higher layers have in its place.
pub(super) fn fill_in(tree: &mut Value, layers: &[Layer], rules: &Rules) -> Result<()> {
    let mut overlaid = Vec::new();
    for reference in references(layers) {
        let is_hidden_by = |layer: &Layer| {
            (1..=reference.path.segments().len()).any(|length| {
                let found = rules.find(&layer.tree, &reference.path.prefix(length).to_text(&rules.delimiter));
                found.is_ok_and(|found| found.is_some_and(|value| value.as_map().is_none()))
            })
        };
        // Most references are in the tree as they were written, with no keys above them.
        if tree.get_path(&reference.path).is_some_and(|value| value.as_map().is_none()) {
            continue;
        }
        let place = rules.respell(tree, &reference.path)?;
        if let Some(above) = tree.get_path(&place).filter(|above| above.as_map().is_some())
            && !layers[reference.layer + 1..].iter().any(is_hidden_by)
        {
            overlaid.push((place, reference.template, above.clone()));
        }
    }
    // One reference may lead to another, so each round takes them one step further.
    for _ in 0..overlaid.len() {
        let mut has_changed = false;
        for (place, template, above) in &overlaid {
            // A reference that leads nowhere is hidden by the keys above it, as any scalar is.
            let Ok(target) = expand(template, tree, layers, rules) else { continue };
            let merged =
                merge(&[Some(&target), Some(above)], None, rules.syntax()).map_err(|error| error.at_key(place))?;
            has_changed |= tree.get_path(place) != Some(&merged);
            tree.set_path(place, merged, Case::Sensitive)?;
        }
        if !has_changed {
            break;
        }
    }
    Ok(())
}
