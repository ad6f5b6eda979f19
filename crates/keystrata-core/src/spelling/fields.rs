//! Finds where a map spells the fields of a struct.

use smallvec::SmallVec;

use super::compare::equal_ignoring_case;
use super::search::{Fit, SearchScope, Spellings, Syntax};
use crate::value::key_hash::identical;
use crate::value::map::Positions;
use crate::value::marks::Marks;
use crate::value::path::Segment;
use crate::{Map, Result, Value};

/// Values, each under the name of its field.
pub(crate) type FieldEntries<'a> = SmallVec<[(&'a str, &'a Value); 16]>;

/// Whether some field may have to be put together from variables, or from keys that spell paths.
pub(crate) fn is_irregular(map: &Map, syntax: Syntax<'_>) -> bool {
    map.has_loose_keys
        || map.may_have_compound_keys(syntax.delimiter)
        || map.iter().any(|(_, child)| child.as_map().is_some_and(|child| child.has_loose_keys))
}

/// The usual case of matching, in which each key is spelled as a field is. Returns whether
/// this is such a case.
pub(crate) fn match_exactly<'a>(
    map: &'a Map,
    fields: &[&'a str],
    syntax: Syntax<'_>,
    named: &mut FieldEntries<'a>,
) -> bool {
    if map.len() > fields.len() || map.has_twins || is_irregular(map, syntax) {
        return false;
    }
    for &field in fields {
        // Documents often list their keys as the struct does.
        let next = if named.len() < map.len() { Some(map.at(named.len())) } else { None };
        match next.filter(|(key, _)| identical(key, field)).map(|(_, value)| value).or_else(|| map.get(field)) {
            Some(value) => named.push((field, value)),
            None if field.contains('.') => return false,
            None => {}
        }
    }
    named.len() == map.len()
}

pub(crate) fn spellings_of<'a, 'f>(
    section: &'a Value,
    field: &'f str,
    syntax: Syntax<'_>,
) -> Result<(Spellings<'a>, Vec<Segment<'f>>)> {
    let path = vec![Segment::bare(field)];
    let found = syntax.spellings(section, &path, SearchScope::Beneath)?;
    let unfolded = syntax.unfolded([field].into_iter());
    if found.is_empty() && unfolded.len() > 1 {
        return Ok((syntax.spellings(section, &unfolded, SearchScope::Beneath)?, unfolded.into_vec()));
    }
    Ok((found, path))
}

/// Marks the variables that a field spells. `LABELS_FILE` belongs to a field `labels_file`, and not in a map `labels`.
pub(crate) fn mark_claimed_variables(section: &Value, fields: &[&str], syntax: Syntax<'_>) -> Result<Option<Value>> {
    let mut marks: Vec<(Positions, Marks)> = Vec::new();
    for field in fields {
        for found in spellings_of(section, field, syntax)?.0.into_iter().filter(|found| found.value.is_unplaced()) {
            match found.fit {
                Fit::Whole | Fit::WholeVariable => marks.push((found.at, Marks::CLAIMED)),
                _ if found.at.len() > 1 => marks.push((found.at, Marks::SPARE)),
                _ => {}
            }
        }
    }
    if marks.is_empty() {
        return Ok(None);
    }
    let mut marked = section.clone();
    for (at, mark) in marks {
        marked.at_positions_mut(&at).mark(mark);
    }
    Ok(Some(marked))
}

/// Returns the positions of the keys that differ from `field` in punctuation, as `max-body` does from `max_body`.
pub(crate) fn misspellings_of(map: &Map, field: &str) -> impl Iterator<Item = usize> {
    map.with_letters_of(field).into_iter().filter(|&position| !equal_ignoring_case(field, map.at(position).0))
}
