//! Matching variable names such as `POOL_MAX_SIZE` to keys.

use crate::value::convert::{text_as_list, text_as_map};
use crate::value::key_match::{equal_ignoring_case, squash, strip_words};
use crate::value::lookup::set_twice;
use crate::value::path::list_index;
use crate::value::{Data, mark};
use crate::{Case, Error, ErrorKind, KeyPath, Limits, Map, Result, Value, View};

/// An environment variable whose key is not decided yet.
#[derive(Clone, Debug, PartialEq)]
pub struct Variable {
    /// The name without its prefix.
    pub name: String,
    /// The text, with the variable as its origin.
    pub value: Value,
}

/// A way to read a name: known keys, then whatever of the name is left.
struct Reading<'a> {
    path: Vec<String>,
    rest: &'a str,
    known: &'a Value,
}

/// Files each variable in `tree` under the key of `known` that its name spells.
///
/// What no key accounts for is kept as a loose key, for typed reads to match against fields.
pub(crate) fn place_variables(
    tree: &mut Value,
    variables: &[Variable],
    known: &[&Value],
    limits: &Limits,
) -> Result<()> {
    let mut placed = Value::from(Map::new()).marked(mark::PATCH);
    let mut ordered: Vec<&Variable> = variables.iter().collect();
    // Explicit names first, since they make keys known; then a list before its items.
    ordered.sort_by_key(|variable| (!variable.name.contains("__"), variable.name.len(), &variable.name));
    for variable in ordered {
        let blame = |error| variable.value.blame(error);
        limits.check_depth(variable.name.matches("__").count() + 1).map_err(blame)?;
        let so_far = placed.clone();
        let roots: Vec<&Value> = known.iter().copied().chain([&so_far]).collect();
        let best = best_reading(&variable.name, &roots).map_err(blame)?;
        place(&mut placed, variable, &best).map_err(blame)?;
    }
    // Explicit bindings are already in `tree`, and beat a name that merely matches.
    *tree = crate::merge::trees::merge(&[Some(&placed), Some(tree)], None, Case::Insensitive)?;
    Ok(())
}

fn best_reading<'a>(name: &'a str, roots: &[&'a Value]) -> Result<Reading<'a>> {
    let mut readings = Vec::new();
    for root in roots.iter().rev() {
        collect_readings(Reading { path: Vec::new(), rest: name, known: root }, name.contains("__"), &mut readings);
    }
    let mut whole = readings.iter().filter(|reading| reading.rest.is_empty());
    if let Some(first) = whole.next() {
        let same_key = |other: &&Reading<'_>| {
            other.path.len() == first.path.len()
                && other.path.iter().zip(&first.path).all(|(a, b)| equal_ignoring_case(a, b))
        };
        if let Some(second) = whole.find(|other| !same_key(other)) {
            let show = |reading: &Reading<'_>| reading.path.iter().collect::<KeyPath>();
            return Err(Error::new(
                ErrorKind::Ambiguous,
                format!("matches both `{}` and `{}`", show(first), show(second)),
            )
            .with_remedy("write `__` between levels, or bind the variable to one key"));
        }
    }
    let best = readings.into_iter().min_by_key(|reading| reading.rest.len());
    best.ok_or_else(|| Error::new(ErrorKind::Usage, "the name has no letters after its prefix"))
}

fn collect_readings<'a>(here: Reading<'a>, explicit: bool, found: &mut Vec<Reading<'a>>) {
    let mut descend = |key: &str, rest: &'a str, known: &'a Value| {
        let path = here.path.iter().map(String::as_str).chain([key]).map(str::to_owned).collect();
        collect_readings(Reading { path, rest, known }, explicit, found);
    };
    let (word, after_word) = here.rest.split_once(if explicit { "__" } else { "_" }).unwrap_or((here.rest, ""));
    match here.known.view() {
        _ if here.rest.is_empty() => {}
        View::Map(map) => {
            for (key, child) in map.iter() {
                let rest = if explicit {
                    squash(word).eq(squash(key)).then_some(after_word)
                } else {
                    strip_words(here.rest, key)
                };
                if let Some(rest) = rest.filter(|_| !is_outspelled(map, key, here.rest)) {
                    descend(key, rest, child);
                }
            }
        }
        View::List(items) => {
            let Some(index) = list_index(word) else { return };
            // A new item is likely shaped like the first.
            match items.get(index).or(items.first()) {
                Some(item) => descend(word, after_word, item),
                None => found.push(Reading {
                    path: here.path.iter().cloned().chain([word.to_owned()]).collect(),
                    rest: after_word,
                    known: &NULL,
                }),
            }
            return;
        }
        _ => return,
    }
    found.push(here);
}

static NULL: Value = Value { data: Data::Null, place: None, line: 0, marks: 0 };

/// Of `http_proxy` and `HTTP_PROXY` in one map, the one that the name spells exactly wins.
fn is_outspelled(map: &Map, key: &str, name: &str) -> bool {
    map.has_twins && map.iter().any(|(twin, _)| twin != key && equal_ignoring_case(twin, key) && name.starts_with(twin))
}

fn place(placed: &mut Value, variable: &Variable, reading: &Reading<'_>) -> Result<()> {
    let mut path: KeyPath = reading.path.iter().collect();
    let mut value = variable.value.clone();
    if reading.rest.is_empty() {
        value = shaped_like(value, reading.known)?;
    } else {
        let unknown = reading.rest.to_lowercase();
        let mut parts = unknown.split("__").filter(|part| !part.is_empty());
        let Some(first) = parts.next() else { return Ok(()) };
        path = path.child(first);
        value.marks |= if variable.name.contains("__") { mark::LOOSE } else { mark::LOOSE | mark::SPLITTABLE };
        for part in parts.collect::<Vec<_>>().into_iter().rev() {
            let parent = value.with_data(Data::Null);
            value = parent.with_data(Data::Map(Map::from_iter([(part, value)]).into())).marked(mark::PATCH);
        }
    }
    for length in 1..=path.segments().len() {
        let is_target = length == path.segments().len();
        match placed.get_path(&path.prefix(length)) {
            Some(other) if is_target && other == &value => return Ok(()),
            Some(other)
                if other.as_str().is_some()
                    && !other.place.eq(&value.place)
                    && (is_target || other.has(mark::TEXT)) =>
            {
                // An item of a list that another variable gave may be patched.
                let within_list = (1..length)
                    .any(|at| matches!(placed.get_path(&path.prefix(at)).map(Value::view), Some(View::List(_))));
                if !within_list {
                    return Err(set_twice(other, &value).at_key(path.prefix(length)));
                }
            }
            _ => {}
        }
    }
    placed.set_path(&path, value, Case::Sensitive)
}

/// Text that replaces a list or map becomes one at once, so that paths into it keep working.
fn shaped_like(text: Value, known: &Value) -> Result<Value> {
    let mut shaped = match known.view() {
        View::List(_) => text_as_list(&text)?,
        View::Map(_) => text_as_map(&text)?.unwrap_or(text),
        _ => text,
    };
    shaped.marks |= known.marks & (mark::LOOSE | mark::SPLITTABLE);
    Ok(shaped)
}
