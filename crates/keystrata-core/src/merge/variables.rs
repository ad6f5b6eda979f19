//! Files the variables of every layer under the keys that their names spell.
//!
//! What no key accounts for is kept as a loose key, for typed reads to match against fields.

use std::borrow::Cow;

use super::alias::{Alias, AliasUse};
use super::env_names::Variable;
use super::layer::Layer;
use super::rules::Rules;
use super::trees::merge;
use crate::spelling::edit::in_case_of;
use crate::spelling::keys::set_twice;
use crate::spelling::pattern::{fixed_start, wildcards};
use crate::spelling::search::{Fit, SearchScope, Syntax};
use crate::spelling::variable::{VariableMatch, best_match, strip_path};
use crate::value::convert::{as_embedded, text_as_list, text_as_map};
use crate::value::marks::Marks;
use crate::value::path::{Segment, list_index};
use crate::{Case, KeyPath, Map, Result, Value, View};

/// Variables of one rank, which are either those that a layer gives by an old name or all its others.
struct Batch {
    layer: usize,
    variables: Vec<Variable>,
    placed: Value,
}

/// A round of placing variables. Each makes keys known to the next in every layer, so all layers file a name alike.
#[derive(Clone, Copy, PartialEq)]
enum Round {
    /// This round places the JSON objects that a name with `__` leads into.
    OuterObjects,
    Levels,
    Objects,
    Words,
}

pub(super) struct Placed {
    /// The trees of variables, lowest first, each with the position of the layer that it belongs to.
    pub(super) trees: Vec<(usize, Value)>,
    pub(super) aliases_used: Vec<AliasUse>,
}

/// Files the variables of `layers` under the keys of `documents` that their names spell.
pub(super) fn place_variables(layers: &[Layer], documents: &[Value], rules: &Rules) -> Result<Placed> {
    let syntax = rules.syntax();
    let mut aliases_used = Vec::new();
    let mut batches = Vec::new();
    for (layer, given) in
        layers.iter().enumerate().filter_map(|(index, layer)| Some((index, layer.variables.as_ref()?)))
    {
        let ranks = by_current_names(given, documents, rules, &mut aliases_used)?
            .into_iter()
            .filter(|variables| !variables.is_empty());
        batches.extend(ranks.map(|variables| Batch { layer, variables, placed: Layer::assignments() }));
    }
    let rounds = assign_rounds(&mut batches);
    let mut loose = Vec::new();
    for round in [Round::OuterObjects, Round::Levels, Round::Objects, Round::Words] {
        for (index, rounds) in rounds.iter().enumerate().filter(|(_, rounds)| rounds.contains(&round)) {
            let roots: Vec<Value> = batches.iter().map(|batch| &batch.placed).chain(documents).cloned().collect();
            let Batch { variables, placed, .. } = &mut batches[index];
            for (variable, _) in variables.iter().zip(rounds).filter(|(_, own)| **own == round) {
                let blame = |error| variable.value.blame(error);
                rules.limits.check_depth(variable.name.matches("__").count() + 1).map_err(blame)?;
                let matched = best_match(&variable.name, &roots, syntax).map_err(blame)?;
                let path = place(placed, variable, &matched, syntax).map_err(blame)?;
                if matches!(round, Round::OuterObjects | Round::Objects) {
                    open_if_continued(placed, &path, documents, syntax).map_err(blame)?;
                }
                if placed.get_path(&path).is_some_and(|value| value.is_unplaced()) {
                    loose.push((index, path));
                }
            }
        }
    }
    mark_rivals(&mut batches, &loose, layers, syntax)?;
    // An old name may also stand within a variable's JSON.
    for Batch { placed, .. } in &mut batches {
        for alias in &rules.aliases {
            aliases_used.extend(alias.apply(placed, syntax)?);
        }
    }
    Ok(Placed { trees: batches.into_iter().map(|batch| (batch.layer, batch.placed)).collect(), aliases_used })
}

/// The variables that an alias renames, and then the others.
fn by_current_names(
    given: &[Variable],
    documents: &[Value],
    rules: &Rules,
    used: &mut Vec<AliasUse>,
) -> Result<[Vec<Variable>; 2]> {
    let mut renamed = Vec::new();
    let mut kept = Vec::new();
    for variable in given {
        let variable = &variable.as_meant(documents, rules.syntax());
        let mut current = variable.clone();
        let mut is_certain = true;
        for alias in &rules.aliases {
            let Some(alias) = alias_for(&current.name, alias, documents, rules.syntax()) else { continue };
            let Some(rest) = strip_path(&current.name, &alias.old) else { continue };
            let is_exact = rest.is_empty() || current.name.contains("__");
            if !is_exact {
                // `THREADS_MAX` may be a key of its own beside the old name `threads`.
                let is_known = best_match(&current.name, documents, rules.syntax())
                    .is_ok_and(|known| known.rest.len() < rest.len());
                let path = rules.syntax().unfolded(alias.new.segments());
                let mut shapes = Vec::new();
                for tree in documents {
                    shapes.extend(
                        rules
                            .syntax()
                            .find(tree, &path)?
                            .filter(|new| !new.value.is_null())
                            .map(|new| new.value.is_container()),
                    );
                }
                if is_known || (!shapes.is_empty() && !shapes.contains(&true)) {
                    continue;
                }
                is_certain &= !shapes.is_empty();
            }
            if is_certain {
                used.extend(alias.used_at(&variable.value));
            }
            let segments = alias.new.segments().chain([rest]).filter(|segment| !segment.is_empty());
            current.name = segments.collect::<Vec<_>>().join(if is_exact { "__" } else { "_" });
        }
        let spare = |variable: Variable| Variable { value: variable.value.marked(Marks::SPARE), ..variable };
        if current.name == variable.name {
            kept.push(current);
        } else if is_certain {
            renamed.push(current);
        } else {
            renamed.push(spare(current));
            kept.push(spare(variable.clone()));
        }
    }
    Ok([renamed, kept])
}

/// Fills in `alias` for the item that the variable `name` lies in. That is a known item, or else the one that the next
/// words name.
fn alias_for<'a>(name: &str, alias: &'a Alias, documents: &[Value], syntax: Syntax<'_>) -> Option<Cow<'a, Alias>> {
    if wildcards(&alias.old) == 0 {
        return Some(Cow::Borrowed(alias));
    }
    // A name that cannot be read is reported when it is placed.
    let matched = best_match(name, documents, syntax).ok()?;
    let unknown = matched.rest.to_lowercase();
    let has_levels = name.contains("__");
    let words: Vec<&str> = unknown.split(if has_levels { "__" } else { "_" }).filter(|word| !word.is_empty()).collect();
    let before_item = fixed_start(&alias.old).segments().len().saturating_sub(matched.path.len());
    let (start, words) = words.split_at_checked(before_item)?;
    let with_item_of = |length: usize| {
        let (item, rest) = words.split_at(length.min(words.len()));
        let item = item.join("_");
        let path = [&matched.path[..], start, &[item.as_str()], rest].concat();
        alias.for_item(&path.into_iter().filter(|key| !key.is_empty()).collect(), Case::Insensitive)
    };
    let longest = if has_levels { 1 } else { words.len().max(1) };
    (1..=longest).filter_map(with_item_of).find(|alias| strip_path(name, &alias.old).is_some()).map(Cow::Owned)
}

/// Orders each batch, and opens the JSON objects that other variables add to.
fn assign_rounds(batches: &mut [Batch]) -> Vec<Vec<Round>> {
    let is_object =
        |variable: &Variable| variable.value.as_str().is_some_and(|text| text.trim_start().starts_with('{'));
    let mut names = Vec::new();
    if batches.iter().flat_map(|batch| &batch.variables).any(is_object) {
        for (index, batch) in batches.iter().enumerate() {
            names.extend(batch.variables.iter().map(|variable| (variable.name.to_lowercase(), index)));
        }
        names.sort();
    }
    let round_of = |variable: &mut Variable, own: usize| {
        let plain = if variable.name.contains("__") { Round::Levels } else { Round::Words };
        if !is_object(variable) {
            return plain;
        }
        let start = variable.name.to_lowercase() + "_";
        let within = names[names.partition_point(|(name, _)| *name < start)..]
            .iter()
            .take_while(|(name, _)| name.starts_with(&start));
        let has_levels = within.clone().any(|(name, _)| name[start.len()..].starts_with('_'));
        // Beside `KEY_FILE` alone, `KEY` may yet be read as the text that it is.
        if (has_levels || within.clone().any(|(_, batch)| *batch != own))
            && let Some(object) = opened(&variable.value)
        {
            variable.value = object;
        }
        if has_levels || plain == Round::Levels { Round::OuterObjects } else { Round::Objects }
    };
    let rounds = batches.iter_mut().enumerate().map(|(index, batch)| {
        // Shorter names go first, so that a list is placed before its items.
        batch.variables.sort_by(|one, other| (one.name.len(), &one.name).cmp(&(other.name.len(), &other.name)));
        batch.variables.iter_mut().map(|variable| round_of(variable, index)).collect()
    });
    rounds.collect()
}

/// Puts `variable` into `placed`, and returns the path at which it went.
fn place(placed: &mut Value, variable: &Variable, matched: &VariableMatch<'_>, syntax: Syntax<'_>) -> Result<KeyPath> {
    let mut keys = matched.path.clone();
    let mut value = variable.value.clone();
    let unknown = matched.rest.to_lowercase();
    if matched.rest.is_empty() {
        value = shaped_like(value, matched.known)?;
    } else {
        keys.extend(unknown.split("__").filter(|part| !part.is_empty()));
        value.mark(if variable.name.contains("__") { Marks::LOOSE } else { Marks::UNPLACED });
    }
    // Two layers may spell one key in two cases, and two variables must not make twins of it.
    let path = in_case_of(&keys, placed, if matched.has_twins { Case::Sensitive } else { syntax.case });
    let mut is_within_list = false;
    for length in 1..=keys.len() {
        // Another layer may have shown that JSON which was placed as text is a section.
        if length < keys.len()
            && let Some(object) = placed.get_path(&path.prefix(length)).and_then(opened)
            && object.as_map().is_some()
        {
            placed.set_path(&path.prefix(length), object, Case::Sensitive)?;
        }
        match placed.get_path(&path.prefix(length)) {
            Some(other) if length == keys.len() && *other == value => return Ok(path),
            // An item of a list that another variable gave may be patched.
            Some(other) if matches!(other.view(), View::List(_)) => is_within_list = true,
            // The name with more levels says more exactly what it means.
            Some(other) if length == keys.len() && other.as_map().is_some() && value.is_container() => {
                value = merge(&[Some(&value), Some(other)], None, syntax)?;
            }
            Some(other)
                if other.place != value.place
                    && !is_within_list
                    && (other.is_text() || other.is_patch() && length == keys.len() && value.as_str().is_some()) =>
            {
                return Err(set_twice(other, &value).at_key(path.prefix(length)));
            }
            Some(_) => {}
            None if length < keys.len() => {
                // Whoever reads a guessed key must know that it is one, whichever variable made it.
                let is_guess = length > matched.path.len() || matched.guessed.contains(&length);
                let marks = if is_guess { Marks::PATCH.with(Marks::LOOSE) } else { Marks::PATCH };
                placed.set_path(&path.prefix(length), value.holding(Map::new(), marks), Case::Sensitive)?;
            }
            None => {}
        }
    }
    placed.set_path(&path, value, Case::Sensitive).map(|()| path)
}

/// Parses the JSON that `text` holds, and keeps the marks of its key so that the result can stand in its place.
fn opened(text: &Value) -> Option<Value> {
    Some(as_embedded(text)?.marked(text.marks.among(Marks::OF_KEY)))
}

/// Parses the JSON text at `path` if a document continues that path. A key `db.host` makes `db` a section as a map
/// does.
fn open_if_continued(placed: &mut Value, path: &KeyPath, documents: &[Value], syntax: Syntax<'_>) -> Result<()> {
    let Some(object) = placed.get_path(path).and_then(opened) else { return Ok(()) };
    let segments = syntax.unfolded(path.segments());
    for tree in documents {
        if syntax
            .spellings(tree, &segments, SearchScope::Beneath)?
            .iter()
            .any(|found| matches!(found.fit, Fit::Continued(_)))
        {
            return placed.set_path(path, object, Case::Sensitive);
        }
    }
    Ok(())
}

/// Turns text into the list or map that it replaces, so that paths into it keep working.
fn shaped_like(text: Value, known: &Value) -> Result<Value> {
    let has_only_indexes = |map: &Map| !map.is_empty() && map.iter().all(|(key, _)| list_index(key).is_some());
    let mut shaped = match known.view() {
        View::List(_) => text_as_list(&text)?,
        View::Map(map) => match text_as_map(&text)? {
            Some(object) => object,
            None if known.is_patch() && has_only_indexes(map) => text_as_list(&text)?,
            None => text,
        },
        _ => text,
    };
    shaped.mark(known.marks.among(Marks::UNPLACED));
    Ok(shaped)
}

/// Whether `text` is JSON or a list, which a longer name in the same layer adds to.
fn holds_parts(text: &Value, name: &str) -> bool {
    let has_index = name.split('_').any(|word| list_index(word).is_some());
    as_embedded(text).is_some() || (has_index && text.as_str().is_some_and(|text| text.contains(',')))
}

/// Marks each loose variable as a rival, unless a scalar of its own rank or a higher one stands in its way.
fn mark_rivals(batches: &mut [Batch], loose: &[(usize, KeyPath)], layers: &[Layer], syntax: Syntax<'_>) -> Result<()> {
    let mut rivals = Vec::new();
    for (own, path) in loose {
        let Batch { layer, placed, .. } = &batches[*own];
        let mut keys = path.segments();
        let name = keys.next_back().unwrap_or_default();
        let above = batches[own + 1..]
            .iter()
            .map(|batch| &batch.placed)
            .chain(layers[*layer..].iter().map(|layer| &layer.tree));
        let parent: Vec<Segment<'_>> = syntax.unfolded(keys).into_vec();
        let mut is_outranked = false;
        for tree in above.chain([placed]) {
            let is_in_the_way =
                |other: &Value| other.as_map().is_none() && !(std::ptr::eq(tree, placed) && holds_parts(other, name));
            for found in
                syntax.spellings(tree, &parent, SearchScope::Whole)?.iter().filter(|found| found.fit == Fit::Whole)
            {
                let Some(map) = found.value.as_map() else { continue };

                is_outranked |= map.continued_by(name).any(|position| is_in_the_way(map.at(position).1));
            }
        }
        if !is_outranked {
            rivals.extend(placed.get_path(path).map(|value| (*own, path, value.clone().marked(Marks::RIVAL))));
        }
    }
    rivals.into_iter().try_for_each(|(batch, path, value)| batches[batch].placed.set_path(path, value, Case::Sensitive))
}
