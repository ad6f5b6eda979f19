//! Walks and changes a tree by exact keys or by positions.

use std::collections::HashMap;
use std::sync::Arc;

use crate::value::Data;
use crate::value::path::list_index;
use crate::{Error, ErrorKind, KeyPath, Map, Result, Value, View};

impl Value {
    /// The value at `path`, with keys spelled exactly.
    pub fn get_path(&self, path: &KeyPath) -> Option<&Value> {
        path.segments().try_fold(self, |value, segment| match value.view() {
            View::Map(map) => map.get(segment),
            View::List(items) => items.get(list_index(segment)?),
            _ => None,
        })
    }

    /// Returns the value that these positions in maps and lists lead to, so that it can be changed.
    pub(crate) fn at_positions_mut(&mut self, positions: &[usize]) -> &mut Value {
        let Some((&first, rest)) = positions.split_first() else { return self };
        if !self.is_container() {
            return self;
        }
        match &mut self.data {
            Data::Map(map) => Arc::make_mut(map).at_mut(first).at_positions_mut(rest),
            Data::List(items) => Arc::make_mut(items)[first].at_positions_mut(rest),
            _ => unreachable!("it is a container"),
        }
    }

    /// A copy without the values at these positions, and without the maps that held only them.
    pub(crate) fn without(&self, places: &[&[usize]]) -> Value {
        let mut within: HashMap<usize, Vec<&[usize]>> = HashMap::new();
        for (first, rest) in places.iter().filter_map(|place| place.split_first()) {
            within.entry(*first).or_default().push(rest);
        }
        let kept = |position, child: &Value| match within.get(&position) {
            None => Some(child.clone()),
            Some(places) if places.iter().any(|place| place.is_empty()) => None,
            Some(places) => Some(child.without(places))
                .filter(|rest| self.as_map().is_none() || !rest.as_map().is_some_and(Map::is_empty)),
        };
        match self.view() {
            _ if within.is_empty() => self.clone(),
            View::Map(map) => {
                let entries =
                    map.iter().enumerate().filter_map(|(position, (key, child))| Some((key, kept(position, child)?)));
                self.holding(entries.collect(), self.marks)
            }
            View::List(items) => {
                let items = items.iter().enumerate().filter_map(|(position, item)| kept(position, item));
                self.with_data(Data::List(Arc::new(items.collect())))
            }
            _ => self.clone(),
        }
    }

    /// Every value that is not a map with keys, and its path. Lists count as one value.
    pub fn leaves(&self) -> Vec<(KeyPath, &Value)> {
        fn collect<'a>(value: &'a Value, path: KeyPath, found: &mut Vec<(KeyPath, &'a Value)>) {
            match value.as_map().filter(|map| !map.is_empty() || path.is_root()) {
                Some(map) => {
                    for (key, child) in map.iter() {
                        collect(child, path.child(key), found);
                    }
                }
                None => found.push((path, value)),
            }
        }
        let mut found = Vec::new();
        collect(self, KeyPath::root(), &mut found);
        found
    }
}

/// Returns the item at `index`. The index just past the end adds a new item.
pub(crate) fn item_to_patch(items: &mut Vec<Value>, index: usize) -> Result<&mut Value> {
    let length = items.len();
    if index == length {
        items.push(Value::null());
    }
    items.get_mut(index).ok_or_else(|| {
        Error::new(ErrorKind::Type, format!("index {index} is beyond the end of a list of {length}"))
            .with_remedy(format!("use an index up to {length}"))
    })
}
