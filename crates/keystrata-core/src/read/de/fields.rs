//! Matching the keys of a map to the fields of a struct.

use std::borrow::Cow;

use crate::value::key_match::strip_words;
use crate::value::lookup::{loose_children, loose_position};
use crate::value::mark;
use crate::{Case, Map, Problem, Result, Value};

pub(crate) struct Fields<'a> {
    /// Each field that has a value.
    pub(crate) claimed: Vec<(&'a str, Cow<'a, Value>)>,
    /// The positions of the keys that no field claims.
    pub(crate) unclaimed: Vec<usize>,
}

/// `not_implied` names the fields that are known not to take a map made of variables.
pub(crate) fn match_fields<'a>(
    map: &'a Map,
    fields: &[&'a str],
    case: Case,
    not_implied: &dyn Fn(&str) -> bool,
) -> Result<Fields<'a>> {
    let mut taken = vec![false; map.len()];
    let mut claimed = Vec::with_capacity(fields.len());
    for &field in fields {
        let by_key = map.resolve(field, case)?.filter(|&position| {
            let key = map.at(position).0;
            key == field || !fields.contains(&key)
        });
        if let Some(position) = by_key.map_or_else(|| loose_position(map, field), |found| Ok(Some(found)))? {
            // Serde lists aliases as fields, and refuses a value that is given under two of them.
            if !std::mem::replace(&mut taken[position], true) {
                claimed.push((field, Cow::Borrowed(map.at(position).1)));
            }
        } else if map.has_loose_keys
            && !not_implied(field)
            && let Some(implied) = loose_children(map, field)
        {
            claimed.push((field, Cow::Owned(implied)));
        }
    }
    let implies_field = |position: usize| {
        let (key, value) = map.at(position);
        let mut implied = claimed.iter().filter(|(_, value)| matches!(value, Cow::Owned(_)));
        value.has(mark::SPLITTABLE) && implied.any(|(field, _)| strip_words(key, field).is_some())
    };
    let unclaimed = (0..map.len()).filter(|&position| !taken[position] && !implies_field(position)).collect();
    Ok(Fields { claimed, unclaimed })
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

/// Files the variables in `map` under the `keys` that they continue, as a read of a struct with
/// those fields would, unless such a key `takes_no_map`. Other entries are respelled to match.
pub fn spread_loose(map: &Map, keys: &[&str], case: Case, takes_no_map: &dyn Fn(&str) -> bool) -> Result<Map> {
    let fields = match_fields(map, keys, case, takes_no_map)?;
    let unclaimed = fields.unclaimed.iter().map(|&position| map.at(position));
    let claimed = fields.claimed.iter().map(|(key, value)| (*key, &**value));
    Ok(claimed.chain(unclaimed).map(|(key, value)| (key, value.clone())).collect())
}
