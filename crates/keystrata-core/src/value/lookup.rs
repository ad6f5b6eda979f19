//! Finding the value that a dotted path means.

use std::borrow::Cow;

use crate::value::key_match::{squash, strip_words};
use crate::value::path::{Segment, list_index, split};
use crate::value::{Data, mark};
use crate::{Case, Error, ErrorKind, KeyPath, Map, Result, Value, View};

/// The common case: `.` between exactly spelled keys of plain maps. `None` decides nothing.
#[inline]
pub(crate) fn find_exact<'a>(root: &'a Value, path: &str) -> Option<&'a Value> {
    let mut value = root;
    let mut rest = path;
    loop {
        let map = value.as_map().filter(|map| !map.has_dotted_keys)?;
        let Some(dot) = find_dot(rest.as_bytes()) else {
            return if rest.is_empty() { None } else { map.get(rest) };
        };
        value = map.get(rest.get(..dot)?)?;
        rest = rest.get(dot + 1..)?;
    }
}

/// Looks at eight bytes at a time; `memchr` costs more than that to set up.
#[inline(always)]
fn find_dot(bytes: &[u8]) -> Option<usize> {
    const ONES: u64 = 0x0101_0101_0101_0101;
    let (words, tail) = bytes.as_chunks::<8>();
    for (count, word) in words.iter().enumerate() {
        let zeroed = u64::from_le_bytes(*word) ^ (ONES * u64::from(b'.'));
        let found = zeroed.wrapping_sub(ONES) & !zeroed & (ONES << 7);
        if found != 0 {
            return Some(count * 8 + found.trailing_zeros() as usize / 8);
        }
    }
    tail.iter().position(|&byte| byte == b'.').map(|at| words.len() * 8 + at)
}

/// Applies every rule. `spelled`, if given, receives the keys as the tree spells them, followed
/// by whatever part of the path the tree lacks.
pub(crate) fn find<'a>(
    root: &'a Value,
    path: &str,
    delimiter: &str,
    case: Case,
    mut spelled: Option<&mut Vec<String>>,
) -> Result<Option<Cow<'a, Value>>> {
    let segments = split(path, delimiter)?;
    let mut rest = segments.as_slice();
    let mut value = root;
    while let Some(first) = rest.first() {
        let step = match value.view() {
            View::Map(map) => enter(map, rest, path, delimiter, case).map_err(|error| error.at_key(path))?,
            View::List(items) => list_index(&first.text).and_then(|index| items.get(index)).map(|child| Step {
                key: &first.text,
                child,
                used: 1,
            }),
            _ => None,
        };
        let Some(Step { key, child, used }) = step else {
            if let Some(spelled) = spelled {
                spelled.extend(rest.iter().map(|segment| segment.text.to_string()));
            }
            return match value.as_map().filter(|map| map.has_loose_keys) {
                Some(map) => find_loose(map, rest).map_err(|error| error.at_key(path)),
                None => Ok(None),
            };
        };
        if let Some(spelled) = &mut spelled {
            spelled.push(key.to_owned());
        }
        value = child;
        rest = &rest[used..];
    }
    Ok(Some(Cow::Borrowed(value)))
}

/// One level of a look-up.
struct Step<'k, 'a> {
    key: &'k str,
    child: &'a Value,
    /// How many segments of the path the key stands for.
    used: usize,
}

/// The key of `map` that the leading segments mean.
fn enter<'a>(
    map: &'a Map,
    segments: &[Segment<'_>],
    path: &str,
    delimiter: &str,
    case: Case,
) -> Result<Option<Step<'a, 'a>>> {
    let entry = |position, used| Step { key: map.at(position).0, child: map.at(position).1, used };
    if let Some(first) = &segments[0].bare
        && (map.has_dotted_keys || delimiter != ".")
    {
        let joinable = segments.iter().take_while(|segment| segment.bare.is_some()).count();
        for used in (2..=joinable).rev() {
            let end = segments[used - 1].bare.as_ref().map_or(first.end, |last| last.end);
            if let Some(position) = map.resolve(&path[first.start..end], case)? {
                return Ok(Some(entry(position, used)));
            }
        }
    }
    if let Some(position) = map.resolve(&segments[0].text, case)? {
        return Ok(Some(entry(position, 1)));
    }
    Ok(loose_position(map, &segments[0].text)?.map(|position| entry(position, 1)))
}

/// The key from a variable's name that spells `key`, punctuation aside.
pub(crate) fn loose_position(map: &Map, key: &str) -> Result<Option<usize>> {
    if !map.has_loose_keys {
        return Ok(None);
    }
    let spells_key = |&position: &usize| map.at(position).1.is_loose() && squash(map.at(position).0).eq(squash(key));
    let mut found = (0..map.len()).filter(spells_key);
    let first = found.next();
    match first.zip(found.next()).map(|(one, other)| (map.at(one).1, map.at(other).1)) {
        Some((one, other)) if one != other => Err(set_twice(one, other)),
        _ => Ok(first),
    }
}

pub(crate) fn set_twice(one: &Value, other: &Value) -> Error {
    let name = |value: &Value| value.origin().map(|origin| origin.to_string()).unwrap_or_default();
    Error::new(ErrorKind::Ambiguous, format!("is set by both {} and {}", name(one), name(other)))
        .with_remedy("unset one of them")
}

/// Reads `pool.max_size`, or `pool`, from a variable that was filed as `pool_max_size`.
fn find_loose<'a>(map: &'a Map, segments: &[Segment<'_>]) -> Result<Option<Cow<'a, Value>>> {
    let mut whole: Option<&Value> = None;
    let mut group = Map::new();
    for (name, value) in map.iter().filter(|(_, value)| value.has(mark::SPLITTABLE)) {
        match segments.iter().try_fold(name, |rest, segment| strip_words(rest, &segment.text)) {
            Some("") => match whole.replace(value) {
                Some(other) if other != value => return Err(set_twice(other, value)),
                _ => {}
            },
            Some(rest) => drop(group.insert(rest, value.clone())),
            None => {}
        }
    }
    Ok(whole.map(Cow::Borrowed).or_else(|| loose_group(group).map(Cow::Owned)))
}

/// The variables filed in `map` whose names continue after `key`, as the map that they imply.
pub(crate) fn loose_children(map: &Map, key: &str) -> Option<Value> {
    let splittable = map.iter().filter(|(_, value)| value.has(mark::SPLITTABLE));
    let rests = splittable.filter_map(|(name, value)| Some((strip_words(name, key)?, value.clone())));
    loose_group(rests.filter(|(rest, _)| !rest.is_empty()).collect())
}

fn loose_group(group: Map) -> Option<Value> {
    let first = group.iter().next()?.1.clone();
    Some(first.with_data(Data::Map(group.into())))
}

/// The path that `text` means in `root`, spelled as the tree spells it.
pub(crate) fn spell(root: &Value, text: &str, delimiter: &str, case: Case) -> Result<KeyPath> {
    let mut spelled = Vec::new();
    find(root, text, delimiter, case, Some(&mut spelled))?;
    Ok(spelled.into_iter().collect())
}
