//! Brings two layers to one spelling where one has `a.b` or `a[0]` as a key and the other nests it.
//!
//! Such keys are never taken apart for their own sake, since `org.app` and `a.example` are often
//! names. A key moves only to where the other layer has the same path.

use super::trees::merge;
use crate::spelling::compare::parts;
use crate::spelling::search::{Fit, SearchScope, Spelling, Syntax};
use crate::value::convert::as_embedded;
use crate::value::map::Positions;
use crate::value::marks::Marks;
use crate::value::path::{Segment, list_index};
use crate::{Map, Result, Value, View};

/// The keys of a map that spell several segments, each with its position and those segments.
fn compound_keys<'a>(value: &'a Value, syntax: Syntax<'_>) -> Vec<(usize, &'a str, Vec<Segment<'a>>)> {
    let map = value.as_map().filter(|map| map.may_have_compound_keys(syntax.delimiter));
    let keys = map.into_iter().flat_map(Map::iter).enumerate();
    let split = keys.map(|(position, (key, _))| (position, key, parts(key, syntax.delimiter)));
    split
        .filter(|(.., parts)| parts.len() > 1)
        .map(|(position, key, parts)| (position, key, parts.into_iter().map(Segment::bare).collect()))
        .collect()
}

fn without(value: &Value, places: &[Positions]) -> Value {
    value.without(&places.iter().map(|place| &place[..]).collect::<Vec<_>>())
}

/// Respells two maps, so that a plain merge of their keys joins them rightly.
pub(super) fn reconcile(lower: &Value, higher: &Value, syntax: Syntax<'_>) -> Result<(Value, Value)> {
    // A document that has one section under two spellings has it under one from here on.
    let unified = |tree| nest_keys(tree, tree, syntax, |_, value| value.as_map().is_some());
    let lower = &unified(lower)?;
    let is_new = |key: &str, _: &Value| lower.as_map().is_some_and(|known| known.get(key).is_none());
    let higher = nest_keys(&adopt_keys(&unified(higher)?, lower, syntax)?, lower, syntax, is_new)?;
    let mut settled = lower.clone();
    let mut hidden = Vec::new();
    for (position, _, path) in compound_keys(lower, syntax) {
        match obstacle(&higher, &path, syntax)? {
            Some(other) if other.is_null() || other.is_container() || as_embedded(other).is_some() => {
                hidden.push([position].into_iter().collect())
            }
            // A name may have both a value and children, as a logger does.
            Some(_) => settled.at_positions_mut(&[position]).unmark(Marks::RIVAL),
            None => {}
        }
    }
    let mut marked = higher.clone();
    for (position, _, path) in compound_keys(&higher, syntax) {
        if obstacle(lower, &path, syntax)?.is_some() && obstacle(&higher, &path, syntax)?.is_none() {
            marked.at_positions_mut(&[position]).mark(Marks::RIVAL);
        }
    }
    Ok((without(&settled, &hidden), marked))
}

/// Returns the value that `tree` has on the way to `path`, if it is not a map.
fn obstacle<'a>(tree: &'a Value, path: &[Segment<'_>], syntax: Syntax<'_>) -> Result<Option<&'a Value>> {
    for length in 1..path.len() {
        let found = syntax.spellings(tree, &path[..length], SearchScope::Whole)?;
        if let Some(last) =
            found.iter().rfind(|found| found.fit == Fit::Whole).filter(|last| last.value.as_map().is_none())
        {
            return Ok(Some(last.value));
        }
    }
    Ok(None)
}

/// Whether `tree` has something at `path`, or a list that `path` leads into.
fn has_place_for(tree: &Value, path: &[Segment<'_>], syntax: Syntax<'_>) -> Result<bool> {
    for length in (0..path.len()).filter(|&length| list_index(&path[length].text).is_some()) {
        let found = syntax.spellings(tree, &path[..length], SearchScope::Whole)?;
        if found.iter().any(|found| found.fit == Fit::Whole && matches!(found.value.view(), View::List(_))) {
            return Ok(true);
        }
    }
    Ok(syntax
        .spellings(tree, path, SearchScope::Beneath)?
        .iter()
        .any(|found| matches!(found.fit, Fit::Whole | Fit::Continued(_))))
}

/// Returns `tree` with whatever it has for a compound key of `model` moved to that key.
fn adopt_keys(tree: &Value, model: &Value, syntax: Syntax<'_>) -> Result<Value> {
    let mut tree = tree.clone();
    let mut keys = compound_keys(model, syntax);
    // The longest keys go first, so that `a.b.c` is not carried off within `a.b`.
    keys.sort_by_key(|(.., path)| std::cmp::Reverse(path.len()));
    let is_models = |tree: &Value, at: &[usize]| {
        tree.as_map().zip(model.as_map()).is_some_and(|(map, model)| model.get(map.at(at[0]).0).is_some())
    };
    for same_length in keys.chunk_by(|(.., one), (.., other)| one.len() == other.len()) {
        let mut places = Vec::new();
        let mut moved = Vec::new();
        for (position, key, path) in same_length {
            let Some(own) = model.as_map().map(|map| map.at(*position).1) else { continue };
            let mut found = Vec::new();
            for spelling in syntax.spellings(
                &tree,
                path,
                if own.is_container() { SearchScope::Beneath } else { SearchScope::Whole },
            )? {
                let belongs = match &spelling.fit {
                    Fit::Whole => spelling.at.len() > 1 || !is_models(&tree, &spelling.at),
                    Fit::Continued(rest) => {
                        let is_settled = spelling.at.len() == 1 && is_models(&tree, &spelling.at);
                        !is_settled && has_place_for(own, &syntax.unfolded(rest.iter().copied()), syntax)?
                    }
                    _ => false,
                };
                if belongs && leads_through_maps(&tree, &spelling) {
                    found.push(spelling);
                }
            }
            if let Some(joined) = syntax.join(&found, path)? {
                let mut value = joined.value.into_owned();
                value.unmark(Marks::IMPLIED);

                // What the tree has under that very key beats its other spellings.
                let literal = tree.as_map().and_then(|map| map.get(key));
                moved.push((*key, merge(&[Some(&value), literal], None, syntax)?));
                places.extend(found.into_iter().map(|spelling| spelling.at));
            }
        }
        tree = without(&tree, &places);
        for (key, value) in moved {
            tree.as_map_mut().and_then(|map| map.insert(key, value));
        }
    }
    Ok(tree)
}

/// Whether only maps lie on the way to `spelling`. Taking an item out of a list would shift the others.
fn leads_through_maps(tree: &Value, spelling: &Spelling<'_>) -> bool {
    spelling.at.iter().try_fold(tree, |value, &position| Some(value.as_map()?.at(position).1)).is_some()
}

/// Returns `tree` with each compound key moved one level down, where `model` has its path there.
fn nest_keys(
    tree: &Value,
    model: &Value,
    syntax: Syntax<'_>,
    may_move: impl Fn(&str, &Value) -> bool,
) -> Result<Value> {
    let Some((map, known)) = tree.as_map().zip(model.as_map()) else { return Ok(tree.clone()) };
    let mut places = Vec::new();
    let mut moved = Vec::new();
    for (position, key, path) in compound_keys(tree, syntax) {
        let Some(parent) = known.resolve(&path[0].text, syntax.case)? else { continue };
        if !may_move(key, map.at(position).1) {
            continue;
        }
        let (name, inner) = known.at(parent);
        let own = map.resolve(&path[0].text, syntax.case)?.map(|own| map.at(own));
        if own.is_none_or(|(_, own)| own.as_map().is_some()) && has_place_for(inner, &path[1..], syntax)? {
            places.push([position].into_iter().collect());
            moved.push((own.map_or(name, |(name, _)| name), path, map.at(position).1));
        }
    }
    let mut nested = without(tree, &places);
    for (name, path, value) in moved {
        let Some(map) = nested.as_map_mut() else { break };
        if map.get(name).is_none() {
            map.insert(name, value.holding(Map::new(), Marks::PATCH));
        }
        if let Some(inner) = map.get_mut(name).and_then(Value::as_map_mut) {
            syntax.file(inner, &path[1..].iter().map(|segment| &*segment.text).collect::<Vec<_>>(), value.clone())?;
        }
    }
    Ok(nested)
}

/// Moves what was set by the path `a.b` onto a key `a.b` that `model` has, at any depth. A path
/// has no spelling of its own, so even a default takes that of a document above it.
pub(super) fn adopt_everywhere(patch: &Value, model: &Value, syntax: Syntax<'_>) -> Result<Value> {
    let Some(known) = model.as_map() else { return Ok(patch.clone()) };
    if !patch.is_patch() || patch.children().next().is_none() {
        return Ok(patch.clone());
    }
    let outer = adopt_keys(patch, model, syntax)?;
    let mut adopted = outer.clone();
    for (position, (key, child)) in outer.as_map().into_iter().flat_map(Map::iter).enumerate() {
        if !child.is_patch() {
            continue;
        }
        let Some((_, counterpart)) = known.entry_for(key, syntax.case) else { continue };
        let inner = adopt_everywhere(child, counterpart, syntax)?;
        if !inner.shares_content(child) {
            *adopted.at_positions_mut(&[position]) = inner;
        }
    }
    Ok(adopted)
}
