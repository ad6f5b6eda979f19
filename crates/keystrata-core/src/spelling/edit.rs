//! Sets and removes the value at a path, under the keys that a tree already has for it.

use crate::value::Data;
use crate::value::edit::item_to_patch;
use crate::value::marks::Marks;
use crate::value::path::list_index;
use crate::{Case, KeyPath, Map, Result, Value};

impl Value {
    /// Puts `value` at `path`. Maps are made on the way, and replace any scalar that stands there.
    ///
    /// # Errors
    /// The path has an index beyond the end of a list, or a segment that matches two keys.
    pub fn set_path(&mut self, path: &KeyPath, value: Value, case: Case) -> Result<()> {
        let segments: Vec<&str> = path.segments().collect();
        self.set_segments(&segments, value, case).map_err(|error| error.at_key(path))
    }

    fn set_segments(&mut self, segments: &[&str], value: Value, case: Case) -> Result<()> {
        let Some((&segment, rest)) = segments.split_first() else {
            *self = value;
            return Ok(());
        };
        if let Some(index) = list_index(segment)
            && let Some(items) = self.as_list_mut()
        {
            return item_to_patch(items, index)?.set_segments(rest, value, case);
        }
        if self.as_map().is_none() {
            *self = value.with_data(Data::Map(Map::new().into())).at_line(value.line as usize);
            self.marks = Marks::PATCH;
        }
        let Some(map) = self.as_map_mut() else { return Ok(()) };
        if let Some(position) = map.resolve(segment, case)? {
            return map.at_mut(position).set_segments(rest, value, case);
        }
        let mut child = Value::null();
        child.set_segments(rest, value, case)?;
        map.insert(segment, child);
        Ok(())
    }

    /// Takes out the value at `path`. Maps that only led to it go too.
    ///
    /// # Errors
    /// A segment of the path matches two keys.
    pub fn remove_path(&mut self, path: &KeyPath, case: Case) -> Result<Option<Value>> {
        self.remove_segments(&path.segments().collect::<Vec<_>>(), case)
    }

    fn remove_segments(&mut self, segments: &[&str], case: Case) -> Result<Option<Value>> {
        let Some((&segment, rest)) = segments.split_first() else { return Ok(None) };
        if let Some(items) = self.as_list_mut() {
            return match list_index(segment).filter(|&index| index < items.len()) {
                Some(index) if rest.is_empty() => Ok(Some(items.remove(index))),
                Some(index) => items[index].remove_segments(rest, case),
                None => Ok(None),
            };
        }
        let Some(map) = self.as_map_mut() else { return Ok(None) };
        let Some(position) = map.resolve(segment, case)? else { return Ok(None) };
        let key = map.at(position).0.to_owned();
        if rest.is_empty() {
            return Ok(map.remove(&key));
        }
        let child = map.at_mut(position);
        let removed = child.remove_segments(rest, case)?;
        if child.is_patch() && child.as_map().is_some_and(Map::is_empty) {
            map.remove(&key);
        }
        Ok(removed)
    }
}

/// Returns `keys` in the letter case that `tree` has for them, as far as it has them.
pub(crate) fn in_case_of(keys: &[&str], tree: &Value, case: Case) -> KeyPath {
    let mut parent = Some(tree);
    let respell = |&key: &&str| {
        let known = parent.and_then(Value::as_map).and_then(|map| map.entry_for(key, case));
        let key = known.map_or(key, |(known, _)| known).to_owned();
        parent = parent.and_then(|parent| parent.get_path(&KeyPath::root().child(&key)));
        key
    };
    keys.iter().map(respell).collect()
}
