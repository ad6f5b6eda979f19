//! Lists to which each layer adds its items, where the program has asked for that.

use super::layer::Layer;
use super::rules::Rules;
use super::trees::merge;
use crate::spelling::search::{Fit, SearchScope, Syntax};
use crate::value::Data;
use crate::value::convert::text_as_list;
use crate::value::marks::Marks;
use crate::{Error, ErrorKind, KeyPath, Map, Place, Result, Value, View};

/// Returns `layers` with the lower layers' items put in front of each appended list, so that they merge as usual.
pub(super) fn with_lower_items(layers: &[Layer], rules: &Rules) -> Result<Vec<Layer>> {
    let syntax = rules.syntax();
    let mut joined: Vec<Layer> = Vec::new();
    for layer in layers {
        let mut paths = Vec::new();
        for pattern in &rules.appended {
            paths.extend(rules.expand(&layer.tree, pattern)?);
        }
        paths.sort();
        paths.dedup();
        let mut tree = layer.tree.clone();
        let mut beneath = None;
        for path in &paths {
            let Some(own) = adding_list(&layer.tree, path, syntax)? else { continue };
            if beneath.is_none() {
                beneath = Some(merge(&Vec::from_iter(joined.iter().map(|layer| Some(&layer.tree))), None, syntax)?);
            }
            let lower = beneath.as_ref().map_or(Ok(None), |beneath| value_at(beneath, path, syntax))?;
            let Some(lower) = lower.filter(|lower| !lower.is_fallback()) else { continue };
            if let Some(list) = join(&lower, &own).map_err(|error| error.at_key(path))? {
                put(&mut tree, path, list, rules)?;
            }
        }
        joined.push(Layer { tree, ..layer.clone() });
    }
    Ok(joined)
}

fn value_at(tree: &Value, path: &KeyPath, syntax: Syntax<'_>) -> Result<Option<Value>> {
    Ok(syntax.find(tree, &syntax.unfolded(path.segments()))?.map(|found| found.value.into_owned()))
}

/// Returns what `tree` has at `path`, unless that replaces the lower layers' list in place of adding to it.
fn adding_list(tree: &Value, path: &KeyPath, syntax: Syntax<'_>) -> Result<Option<Value>> {
    let Some(own) = value_at(tree, path, syntax)? else { return Ok(None) };
    // A program that reads a list, changes it and sets it must not get its items twice.
    if matches!(own.place.as_deref(), Some(Place::Default | Place::Override)) {
        return Ok(None);
    }
    for length in 1..path.segments().len() {
        if value_at(tree, &path.prefix(length), syntax)?.is_some_and(|holder| matches!(holder.view(), View::List(_))) {
            return Ok(None);
        }
    }
    Ok(Some(own))
}

/// Joins the items of both values. It gives `None` unless both are lists, in any of the ways to write one.
fn join(lower: &Value, own: &Value) -> Result<Option<Value>> {
    let lower_items = items(lower)?;
    let Some((mut list, added)) = lower_items.zip(items(own)?) else { return Ok(None) };
    if let Some(reference) = [lower, own].into_iter().find(|value| matches!(value.data, Data::Template(_))) {
        let error = Error::new(ErrorKind::Interpolation, "a reference cannot stand for a list that is appended to");
        return Err(reference.blame(error.with_remedy("write the list here, with a reference for each item")));
    }
    list.extend(added);
    Ok(Some(own.with_data(Data::List(list.into())).unmarked(Marks::OF_UNTYPED_SCALAR.with(Marks::IMPLIED))))
}

fn items(value: &Value) -> Result<Option<Vec<Value>>> {
    let list = text_as_list(value).map_err(|error| value.blame(error))?;
    Ok(match list.view() {
        View::List(items) => Some(items.to_vec()),
        // Keys `0`, `1` and so on are a whole list, unless they patch one.
        View::Map(map) if !list.is_patch() && !map.is_empty() => Map::as_indexed(map),
        _ => None,
    })
}

fn put(tree: &mut Value, path: &KeyPath, list: Value, rules: &Rules) -> Result<()> {
    let syntax = rules.syntax();
    let spellings = syntax.spellings(tree, &syntax.unfolded(path.segments()), SearchScope::Whole)?;
    let place =
        spellings.into_iter().rfind(|found| matches!(found.fit, Fit::Whole | Fit::WholeVariable)).map(|found| found.at);
    match place {
        Some(place) => *tree.at_positions_mut(&place) = list,
        None => rules.assign(tree, &tree.clone(), path, list)?,
    }
    Ok(())
}
