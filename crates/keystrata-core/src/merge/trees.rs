//! Merging layers into one tree.
//!
//! | lower     | higher                | result                    |
//! | --------- | --------------------- | ------------------------- |
//! | map       | map                   | merged key by key         |
//! | list      | indexed patch         | those items are patched   |
//! | JSON text | map                   | as the map or list in it  |
//! | anything  | absent                | the lower one             |
//! | otherwise | list, scalar or null  | the higher one            |

use smallvec::SmallVec;

use super::respell::reconcile;
use crate::spelling::search::Syntax;
use crate::value::Data;
use crate::value::convert::{as_embedded, text_as_list};
use crate::value::edit::item_to_patch;
use crate::value::key_hash::identical;
use crate::value::marks::Marks;
use crate::value::path::list_index;
use crate::{Map, Result, Value};

/// What each layer holds at one path, lowest first.
type Column<'a> = SmallVec<[Option<&'a Value>; 8]>;

/// An earlier merge at the same path. Where its inputs are unchanged, its result is reused.
#[derive(Clone, Copy)]
pub(crate) struct EarlierMerge<'a> {
    pub(crate) column: &'a [Option<&'a Value>],
    pub(crate) result: &'a Value,
}

pub(crate) fn merge(column: &[Option<&Value>], earlier: Option<EarlierMerge<'_>>, syntax: Syntax<'_>) -> Result<Value> {
    let Some(top) = column.iter().rev().find_map(|value| *value) else {
        return Ok(Map::new().into());
    };
    if top.as_map().is_none() {
        return Ok(top.clone());
    }
    if let Some(earlier) = earlier.filter(|earlier| unchanged(column, earlier.column)) {
        return Ok(top.with_data(earlier.result.data.clone()));
    }
    let floor = column.iter().rposition(|value| value.is_some_and(|value| value.as_map().is_none()));
    let above = &column[floor.map_or(0, |floor| floor + 1)..];
    match floor.and_then(|floor| opened(column[floor]?, above)) {
        Some(opened) => above.iter().flatten().try_fold(opened, |lower, higher| patch_list(lower, higher, syntax)),
        _ if above.iter().flatten().count() == 1 || hides_all_beneath(top, above) => Ok(top.clone()),
        _ if above
            .iter()
            .flatten()
            .filter_map(|value| value.as_map())
            .any(|map| map.spells_paths(syntax.delimiter)) =>
        {
            let mut maps = above.iter().flatten().copied();
            let lowest = maps.next().unwrap_or(top).clone();
            maps.try_fold(lowest, |lower, higher| {
                let (lower, higher) = reconcile(&lower, higher, syntax)?;
                Ok(top.with_data(Data::Map(merge_maps(&[Some(&lower), Some(&higher)], None, syntax)?.into())))
            })
        }
        _ => {
            let merged = merge_maps(above, if floor.is_none() { earlier } else { None }, syntax)?;
            Ok(top.with_data(Data::Map(merged.into())))
        }
    }
}

/// The list or map in `floor`, which the maps `above` it change in place of hiding it.
fn opened(floor: &Value, above: &[Option<&Value>]) -> Option<Value> {
    if floor.is_container() {
        return Some(floor.clone());
    }
    // What a template stands for is known only later, and is put beneath them then.
    if matches!(floor.data, Data::Template(_)) {
        return None;
    }
    let next = above.iter().flatten().next()?;
    if let Some(parsed) = as_embedded(floor) {
        return Some(parsed);
    }
    if floor.as_str().is_some() && item_patches(next).is_some() { text_as_list(floor).ok() } else { None }
}

/// The items that `higher` changes, if it names some and is not a map or a whole list itself.
fn item_patches(higher: &Value) -> Option<Vec<(usize, &Value)>> {
    let map = higher.as_map()?;
    let patches: Vec<_> = map.iter().map(|(key, value)| Some((list_index(key)?, value))).collect::<Option<_>>()?;
    // A source without types has no other way to write a list, but a list has no gaps.
    let is_partial = || {
        patches.iter().any(|(index, _)| *index >= map.len()) && higher.leaves().iter().all(|(_, leaf)| leaf.is_text())
    };
    if higher.is_patch() || is_partial() { Some(patches) } else { None }
}

/// Whether merging would only make a copy of `top`, which can then be shared instead.
fn hides_all_beneath(top: &Value, column: &[Option<&Value>]) -> bool {
    let Some(top) = top.as_map() else { return false };
    let is_covered = |lower: &Map| {
        lower.len() <= top.len() && lower.iter().zip(top.iter()).all(|((lower, _), (top, _))| identical(lower, top))
    };
    top.iter().all(|(_, value)| value.as_map().is_none())
        && column.iter().flatten().filter_map(|value| value.as_map()).all(is_covered)
}

fn unchanged(now: &[Option<&Value>], before: &[Option<&Value>]) -> bool {
    now.len() == before.len()
        && now.iter().zip(before).all(|pair| match pair {
            (Some(now), Some(before)) => now.shares_content(before) && now.marks == before.marks,
            (now, before) => now.is_none() && before.is_none(),
        })
}

fn merge_maps(column: &[Option<&Value>], earlier: Option<EarlierMerge<'_>>, syntax: Syntax<'_>) -> Result<Map> {
    let height = column.len();
    let mut maps = column.iter().enumerate().filter_map(|(layer, value)| Some((layer, (*value)?.as_map()?)));
    let Some((lowest_layer, lowest)) = maps.next() else { return Ok(Map::new()) };
    let mut merged = lowest.clone();
    // The cells are one column for each key of `merged`, laid end to end.
    let mut cells: Vec<Option<&Value>> = vec![None; merged.len() * height];
    for (position, (_, value)) in lowest.iter().enumerate() {
        cells[position * height + lowest_layer] = Some(value);
    }
    for (layer, map) in maps {
        for (order, (key, value)) in map.iter().enumerate() {
            let position = match merged.overridden_by(map, order, syntax.case).map_err(|error| value.blame(error))? {
                Some(position) => position,
                None => {
                    merged.insert(key, value.clone());
                    cells.resize(merged.len() * height, None);
                    merged.len() - 1
                }
            };
            cells[position * height + layer] = Some(value);
        }
    }
    let earlier = earlier.filter(|earlier| is_plain_merge(earlier, syntax));
    for (position, column) in cells.chunks(height).enumerate() {
        if column.iter().flatten().count() > 1 {
            let key = merged.at(position).0;
            let value = merge_child(key, position, column, earlier, syntax).map_err(|error| error.beneath(key))?;
            merged.has_loose_keys |= value.is_loose();
            *merged.at_mut(position) = value;
        }
    }
    Ok(merged)
}

/// Whether each key of the earlier result can be traced to its inputs by a simple look-up.
fn is_plain_merge(earlier: &EarlierMerge<'_>, syntax: Syntax<'_>) -> bool {
    earlier
        .column
        .iter()
        .flatten()
        .chain([&earlier.result])
        .all(|value| value.as_map().is_some_and(|map| !map.has_twins && !map.spells_paths(syntax.delimiter)))
}

fn merge_child<'a>(
    key: &str,
    position: usize,
    column: &[Option<&Value>],
    earlier: Option<EarlierMerge<'a>>,
    syntax: Syntax<'_>,
) -> Result<Value> {
    let is_map = column.iter().rev().find_map(|value| *value).is_some_and(|top| top.as_map().is_some());
    if !is_map {
        return merge(column, None, syntax);
    }
    let child = |parent: &'a Value| parent.as_map()?.value_likely_at(position, key, syntax.case);
    let before = earlier.and_then(|earlier| {
        let inputs: Column<'_> = earlier.column.iter().map(|parent| child((*parent)?)).collect();
        Some((inputs, child(earlier.result)?))
    });
    merge(column, before.as_ref().map(|(column, result)| EarlierMerge { column, result }), syntax)
}

fn patch_list(mut lower: Value, higher: &Value, syntax: Syntax<'_>) -> Result<Value> {
    let Some((mut patches, items)) = item_patches(higher).zip(lower.as_list_mut()) else {
        return if lower.as_map().is_some() {
            merge(&[Some(&lower), Some(higher)], None, syntax)
        } else {
            Ok(higher.clone())
        };
    };
    patches.sort_by_key(|(index, _)| *index);
    for (index, patch) in patches {
        let item = item_to_patch(items, index).map_err(|error| patch.blame(error))?;
        *item = merge(&[Some(item), Some(patch)], None, syntax).map_err(|error| error.beneath(&index.to_string()))?;
    }
    Ok(lower.unmarked(Marks::FALLBACK))
}
