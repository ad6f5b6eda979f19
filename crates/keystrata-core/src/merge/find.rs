//! Puts together the value at a path from all the places that spell it.

use std::borrow::Cow;

use smallvec::SmallVec;

use super::trees::merge;
use crate::spelling::compare::{parts, starts_with_index};
use crate::spelling::keys::set_twice;
use crate::spelling::search::{Fit, SearchScope, Spelling, Syntax};
use crate::value::convert::{as_embedded, text_as_list};
use crate::value::marks::Marks;
use crate::value::path::{Segment, list_index};
use crate::{Map, Result, Value, View};

/// What a tree holds at one path.
#[derive(Clone)]
pub(crate) struct Found<'a> {
    pub(crate) value: Cow<'a, Value>,
    /// The map that higher layers imply where `value` is not one: `tls.cert` above `tls: true`.
    /// Only the type being read can say which of the two is meant.
    pub(crate) rival: Option<Value>,
}

impl<'a> Found<'a> {
    pub(crate) fn plain(value: &'a Value) -> Self {
        Self { value: Cow::Borrowed(value), rival: None }
    }
}

impl Syntax<'_> {
    pub(crate) fn find<'a>(self, root: &'a Value, path: &[Segment<'_>]) -> Result<Option<Found<'a>>> {
        let spellings = self.spellings(root, path, SearchScope::Beneath)?;
        // A key that was written with dots may have been merged into one that is nested.
        if spellings.is_empty() && path.iter().any(|segment| parts(&segment.text, self.delimiter).len() > 1) {
            return self.find(root, &self.unfolded(path.iter().map(|segment| &*segment.text)));
        }
        // `hosts.a.example` may be a neighbour of `hosts.a`, and no part of it.
        self.join_marking(&spellings, path, Marks::SPARE)
    }

    pub(crate) fn join<'a>(self, spellings: &[Spelling<'a>], path: &[Segment<'_>]) -> Result<Option<Found<'a>>> {
        self.join_marking(spellings, path, Marks::NONE)
    }

    /// Joins the spellings into one value, and puts `marks` on the keys that continue after the path.
    fn join_marking<'a>(
        self,
        spellings: &[Spelling<'a>],
        path: &[Segment<'_>],
        marks: Marks,
    ) -> Result<Option<Found<'a>>> {
        if let [Spelling { value, fit: Fit::Whole | Fit::WholeVariable, .. }] = spellings {
            return Ok(Some(Found::plain(value)));
        }
        let Some(base) = self.whole(spellings, path)? else {
            return Ok(self
                .continued(None, spellings.iter(), marks)?
                .map(|implied| Found { value: Cow::Owned(implied), rival: None }));
        };
        let joined = if base.is_container() { self.continued(Some(&base), spellings.iter(), marks)? } else { None };
        let base = joined.map_or(base, Cow::Owned);
        // A variable may also make a map of a list's item: `SOURCES_1_PATH` above `[a, b]`.
        let may_rival = |spelling: &&Spelling<'_>| match &spelling.fit {
            fit if base.is_container() => base.as_map().is_none() && names_an_item(fit),
            fit => matches!(fit, Fit::Continued(_) | Fit::ContinuedVariable(_)),
        };
        let longer = spellings.iter().filter(may_rival);
        let rivals = longer.filter(|spelling| spelling.value.is_rival() && !spelling.value.is_claimed());
        let embedded = rivals.clone().next().and_then(|first| opened(&base, &first.fit));
        let rival = self
            .continued(embedded.as_ref(), rivals, marks)?
            .map(|rival| rival.marked(Marks::IMPLIED.with(Marks::RIVAL)));
        Ok(Some(Found { value: base, rival }))
    }

    /// Returns the value of the spellings that spell all of the path and no more.
    fn whole<'a>(self, spellings: &[Spelling<'a>], path: &[Segment<'_>]) -> Result<Option<Cow<'a, Value>>> {
        let mut values: SmallVec<[Cow<'a, Value>; 2]> = SmallVec::new();
        let mut variable: Option<&Value> = None;
        for Spelling { value, fit, .. } in spellings {
            match fit {
                Fit::Whole => values.push(Cow::Borrowed(value)),
                Fit::WholeVariable => match variable.replace(value) {
                    Some(other) if other != *value => return Err(set_twice(other, value)),
                    _ => values.push(Cow::Borrowed(value)),
                },
                Fit::Within(length) => {
                    let Some(parsed) = as_embedded(value).or_else(|| text_as_list(value).ok()) else { continue };
                    let inner = self.find(&parsed, &path[path.len() - length..])?;
                    values.extend(inner.map(|found| Cow::Owned(found.value.into_owned())));
                }
                Fit::Continued(_) | Fit::ContinuedVariable(_) => {}
            }
        }
        if values.last().is_none_or(|top| top.as_map().is_none()) || values.len() == 1 {
            return Ok(values.pop());
        }
        Ok(Some(Cow::Owned(merge(&values.iter().map(|value| Some(&**value)).collect::<Vec<_>>(), None, self)?)))
    }

    /// Returns `base` with the keys and variables that continue after the path, if there are any.
    fn continued<'a, 'v: 'a>(
        self,
        base: Option<&Value>,
        spellings: impl Iterator<Item = &'a Spelling<'v>>,
        marks: Marks,
    ) -> Result<Option<Value>> {
        let mut keys = Map::new();
        let mut variables = Vec::new();
        let mut first = None;
        for Spelling { value, fit, .. } in spellings {
            match fit {
                Fit::Continued(rest) => self.file(&mut keys, rest, (*value).clone().marked(marks))?,
                Fit::ContinuedVariable(rest) => variables.push((*rest, *value)),
                _ => continue,
            }
            first.get_or_insert(*value);
        }
        let Some(first) = first else { return Ok(None) };
        if base.is_some_and(|base| base.as_map().is_none()) {
            keys = keys
                .iter()
                .filter(|(key, _)| list_index(key).is_some())
                .map(|(key, item)| (key, item.clone()))
                .collect();
        }
        let keys = first.holding(keys, if base.is_none() { Marks::PATCH.with(Marks::IMPLIED) } else { Marks::PATCH });
        let mut joined = if base.is_some() { merge(&[base, Some(&keys)], None, self)? } else { keys };
        // All the keys are looked up before any is added, so that the map's index is made once.
        let replaced =
            |map: &Map, name| map.with_letters_of(name).first().map(|&position| map.at(position).0.to_owned());
        let names: Vec<_> =
            variables.iter().map(|(name, _)| joined.as_map().and_then(|map| replaced(map, name))).collect();
        if let Some(map) = joined.as_map_mut() {
            for ((name, value), known) in variables.into_iter().zip(names) {
                map.insert(known.as_deref().unwrap_or(name), value.clone());
            }
        }
        Ok(Some(joined))
    }

    /// Adds `value` under the `rest` of a key, above whatever is there. The rest stays one key, unless it starts with a
    /// list's index.
    pub(super) fn file(self, map: &mut Map, rest: &[&str], value: Value) -> Result<()> {
        if let [index, further @ ..] = rest
            && !further.is_empty()
            && list_index(index).is_some()
        {
            if map.get(index).is_none() {
                map.insert(index, value.holding(Map::new(), Marks::PATCH));
            }
            if let Some(item) = map.get_mut(index).and_then(Value::as_map_mut) {
                return self.file(item, further, value);
            }
        }
        let key = rest.join(self.delimiter);
        match map.resolve(&key, self.case)? {
            Some(position) if value.as_map().is_some() => {
                *map.at_mut(position) = merge(&[Some(map.at(position).1), Some(&value)], None, self)?;
            }
            _ => drop(map.insert(&key, value)),
        }
        Ok(())
    }
}

fn names_an_item(fit: &Fit<'_>) -> bool {
    matches!(fit, Fit::ContinuedVariable(rest) if starts_with_index(rest))
}

/// Returns the JSON or list in `text` as a map, which a rival with this `fit` changes in place of hiding it.
fn opened(text: &Value, fit: &Fit<'_>) -> Option<Value> {
    let items = || {
        let list = text_as_list(text).ok().filter(|list| names_an_item(fit) && matches!(list.view(), View::List(_)))?;
        Some(text.holding(
            list.children().enumerate().map(|(index, item)| (index.to_string(), item.clone())).collect(),
            Marks::NONE,
        ))
    };
    as_embedded(text).filter(|parsed| parsed.as_map().is_some()).or_else(items)
}
