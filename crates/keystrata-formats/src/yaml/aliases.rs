//! What aliases cost, and what `<<` takes from them.

use keystrata_core::{Map, Result, Value, View};

use crate::support::Budget;

/// Counts the aliases of one text. Each costs what a copy would, which is what stops a document of nested ones.
#[derive(Default)]
pub(super) struct AliasCopies {
    bytes: usize,
}

impl AliasCopies {
    /// AliasCopies `value` for an alias within `depth` maps and lists. The alias itself has been counted as one value.
    pub(super) fn make(&mut self, value: &Value, depth: usize, budget: &mut Budget) -> Result<Value> {
        let limits = budget.limits;
        let size = value.check_limits(&limits.with_max_depth(limits.max_depth.saturating_sub(depth)));
        budget.spend(size.map_err(|error| limits.check_depth(usize::MAX).err().unwrap_or(error))? - 1)?;
        self.bytes += text_bytes(value);
        limits.check_bytes(self.bytes)?;
        Ok(value.clone())
    }
}

fn text_bytes(value: &Value) -> usize {
    let keys: usize = value.as_map().into_iter().flat_map(Map::iter).map(|(key, _)| key.len()).sum();
    keys + value.as_str().map_or(0, str::len) + value.children().map(text_bytes).sum::<usize>()
}

/// Returns the maps that `<<: value` inherits from, or `None` unless `value` is a map or a list of maps.
pub(super) fn merge_sources(value: &Value) -> Option<Vec<Value>> {
    let sources = if let View::List(items) = value.view() { items.to_vec() } else { vec![value.clone()] };
    if sources.iter().all(|source| source.as_map().is_some()) { Some(sources) } else { None }
}

pub(super) fn with_inherited(mut map: Map, inherited: &[Value]) -> Map {
    for (key, value) in inherited.iter().filter_map(Value::as_map).flat_map(Map::iter) {
        if map.get(key).is_none() {
            map.insert(key, value.clone());
        }
    }
    map
}
