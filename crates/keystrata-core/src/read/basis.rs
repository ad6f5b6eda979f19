//! What a typed value was read from, which tells whether reading it again could give another.

use serde::de::DeserializeOwned;

use super::de;
use crate::{Result, Snapshot, Value};

/// The input of a typed read, and which of its properties the type took notice of.
#[derive(Clone, Debug)]
pub struct Basis {
    /// The value and its rival, each of which may be absent.
    given: [Option<Value>; 2],
    depends_on_sources: bool,
    depends_on_order: bool,
}

impl Basis {
    /// Reads the value at `path` as [`Snapshot::get`] does.
    pub fn read<T: DeserializeOwned>(snapshot: &Snapshot, path: &str) -> Result<(T, Self)> {
        let found = snapshot.look_up(path)?;
        let survey = de::survey(found.as_ref(), path, snapshot.borrowed(), de::ReadMode::Value);
        let typed = survey.outcome.map_err(|error| snapshot.suggest_key(error, path))?;
        let given = found.map_or([None, None], |found| [Some(found.value.into_owned()), found.rival]);
        let de::Survey { depends_on_sources, depends_on_order, .. } = survey;
        Ok((typed, Self { given, depends_on_sources, depends_on_order }))
    }

    /// Whether one type is sure to have made the same value from both inputs.
    pub fn gives_the_same_as(&self, other: &Self) -> bool {
        let depends_on_sources = self.depends_on_sources || other.depends_on_sources;
        let depends_on_order = self.depends_on_order || other.depends_on_order;
        self.given.iter().zip(&other.given).all(|pair| match pair {
            (Some(ours), Some(theirs)) if depends_on_sources => ours.is_identical(theirs),
            (Some(ours), Some(theirs)) => ours.reads_as(theirs) && is_arranged_alike(ours, theirs, depends_on_order),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        })
    }
}

/// Whether two values with the same content also agree in their fallbacks and, if `in_order`, in their order of keys.
fn is_arranged_alike(ours: &Value, theirs: &Value, in_order: bool) -> bool {
    if ours.is_fallback() != theirs.is_fallback() {
        return false;
    }
    if ours.shares_content(theirs) {
        return true;
    }
    let Some((our_map, their_map)) = ours.as_map().zip(theirs.as_map()) else {
        return ours.children().zip(theirs.children()).all(|(ours, theirs)| is_arranged_alike(ours, theirs, in_order));
    };
    if in_order && !our_map.has_order_of(their_map) {
        return false;
    }
    our_map.iter().all(|(key, ours)| their_map.get(key).is_some_and(|theirs| is_arranged_alike(ours, theirs, in_order)))
}
