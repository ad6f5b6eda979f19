//! Matching the keys of a map to the fields of a struct.

use std::borrow::Cow;
use std::collections::BTreeSet;

use crate::merge::rules::Rules;
use crate::spelling::fields::{is_irregular, mark_claimed_variables, misspellings_of, spellings_of};
use crate::spelling::search::{Fit, Syntax};
use crate::value::marks::Marks;
use crate::{Map, Place, Problem, Result, Value};

#[derive(Default)]
pub(crate) struct MatchedFields<'a> {
    /// Each field that has a value.
    pub(crate) claimed: Vec<(&'a str, Cow<'a, Value>)>,
    /// The positions of the keys that no field claims.
    pub(crate) unclaimed: Vec<usize>,
}

/// Matches the keys of `section` to `fields`. `not_implied` names the fields that take no map made of longer names.
pub(crate) fn match_fields<'a>(
    section: &'a Value,
    fields: &[&'a str],
    syntax: Syntax<'_>,
    not_implied: &dyn Fn(&str) -> bool,
) -> Result<MatchedFields<'a>> {
    let Some(map) = section.as_map() else { return Ok(MatchedFields::default()) };
    let is_irregular = is_irregular(map, syntax);
    let mut taken = vec![false; map.len()];
    let mut implied = BTreeSet::new();
    let mut claimed = Vec::with_capacity(fields.len());
    let marked = if is_irregular { mark_claimed_variables(section, fields, syntax)? } else { None };
    for &field in fields {
        // Serde lists aliases as fields, and refuses a value that is given under two of them.
        let is_free = |position: usize, taken: &[bool]| {
            let key = map.at(position).0;
            key == field || !(taken[position] || fields.contains(&key))
        };
        let plain = map.resolve(field, syntax.case)?;
        if !is_irregular && (plain.is_some() || !field.contains('.')) {
            if let Some(position) = plain.filter(|&position| is_free(position, &taken)) {
                taken[position] = true;
                claimed.push((field, Cow::Borrowed(map.at(position).1)));
            }
            continue;
        }
        let (mut found, path) = spellings_of(marked.as_ref().unwrap_or(section), field, syntax)?;
        let whole =
            found.iter().rfind(|found| matches!(found.fit, Fit::Whole | Fit::WholeVariable)).map(|found| found.value);
        let takes_longer_names = !not_implied(field);
        found.retain(|found| match found.fit {
            Fit::Whole | Fit::WholeVariable => found.at.len() > 1 || is_free(found.at[0], &taken),
            Fit::Within(_) => true,
            Fit::Continued(_) | Fit::ContinuedVariable(_) => {
                let is_own_field = matches!(found.fit, Fit::Continued(_)) && fields.contains(&map.at(found.at[0]).0);
                takes_longer_names && !is_own_field && (whole.is_none_or(Value::is_container) || found.value.is_rival())
            }
        });
        let Some(joined) = syntax.join(&found, &path)? else { continue };
        for found in found.iter().filter(|found| found.at.len() == 1 || path.len() > 1) {
            if matches!(found.fit, Fit::Whole | Fit::WholeVariable) && path.len() == 1 {
                taken[found.at[0]] = true;
            } else {
                implied.insert(found.at[0]);
            }
        }
        let mut value = joined.rival.unwrap_or_else(|| joined.value.into_owned());
        value.unmark(Marks::CLAIMED);
        claimed.push((field, Cow::Owned(value)));
    }
    let unclaimed: Vec<_> =
        (0..map.len()).filter(|&position| !taken[position] && !implied.contains(&position)).collect();
    if unclaimed.is_empty() {
        return Ok(MatchedFields { claimed, unclaimed });
    }
    // A variable takes the spelling of a document's key, which may be a slip: `max-body` for `max_body`.
    for &field in fields {
        if claimed.iter().all(|(name, _)| *name != field) {
            let misspelled = misspellings_of(map, field).filter(|position| unclaimed.binary_search(position).is_ok());
            let mut values = misspelled.filter_map(|position| from_variables(map.at(position).1));
            claimed.extend(values.next().map(|value| (field, Cow::Owned(value))));
        }
    }
    Ok(MatchedFields { claimed, unclaimed })
}

/// Returns the part of `value` that variables have set.
fn from_variables(value: &Value) -> Option<Value> {
    let Some(map) = value.as_map() else {
        let is_variable = matches!(value.place.as_deref(), Some(Place::Variable(_)));
        return if is_variable { Some(value.clone()) } else { None };
    };
    let set: Map = map.iter().filter_map(|(key, child)| Some((key, from_variables(child)?))).collect();
    if set.is_empty() { None } else { Some(value.holding(set, value.marks)) }
}

/// The name among `known` that `given` is most likely a slip for.
pub fn suggest<'a>(given: &str, known: impl Iterator<Item = &'a str>) -> Option<&'a str> {
    let given = given.to_lowercase();
    known
        .map(|name| (strsim::jaro_winkler(&given, &name.to_lowercase()), name))
        .filter(|(likeness, _)| *likeness > 0.8)
        .max_by(|left, right| left.0.total_cmp(&right.0))
        .map(|(_, name)| name)
}

/// The report of a `key`, at the full `path`, that is not among `known`.
pub fn unknown_key<'a>(path: String, key: &str, value: &Value, known: impl Iterator<Item = &'a str>) -> Problem {
    let remedy =
        suggest(key, known).map_or_else(|| "remove it".to_owned(), |similar| format!("did you mean `{similar}`?"));
    Problem { origin: value.origin(), remedy: Some(remedy), ..Problem::new(path, "unknown key") }
}

/// Files the longer names in `section` under the `keys` that they continue, as a read of a struct
/// with those fields would, unless such a key `takes_no_map`. Other entries are respelled to match.
pub fn spread_loose(section: &Value, keys: &[&str], rules: &Rules, takes_no_map: &dyn Fn(&str) -> bool) -> Result<Map> {
    let fields = match_fields(section, keys, rules.syntax(), takes_no_map)?;
    let unclaimed = fields.unclaimed.iter().filter_map(|&position| Some(section.as_map()?.at(position)));
    let claimed = fields.claimed.iter().map(|(key, value)| (*key, &**value));
    let others = unclaimed.filter(|(_, value)| !value.may_belong_elsewhere());
    Ok(claimed.chain(others).map(|(key, value)| (key, value.clone())).collect())
}
