//! Values that the program itself sets.

use keystrata_core::internal::{Layer, Rules};
use keystrata_core::{Error, ErrorKind, KeyPath, Place, Result, Snapshot, Value};
use serde::Serialize;

use super::Config;
use super::journal::Edit;

impl Config {
    /// Overrides the value at `path`, above every source.
    ///
    /// # Errors
    /// The value cannot be serialized, or the result does not validate; then nothing changes.
    pub fn set(&self, path: &str, value: impl Serialize) -> Result<()> {
        self.override_with(vec![Edit { path: self.parse(path)?, value: Some(serialized(path, &value)?) }])
    }

    /// Overrides each leaf of `map`, as one change.
    ///
    /// # Errors
    /// As for [`set`](Self::set), or `map` is not a map or struct.
    pub fn merge(&self, map: impl Serialize) -> Result<()> {
        let tree = serialized("", &map)?;
        if tree.as_map().is_none() {
            return Err(Error::new(ErrorKind::Usage, format!("cannot merge {}", tree.view().kind_name()))
                .with_remedy("give a map or a struct"));
        }
        let leaves = tree
            .leaves()
            .into_iter()
            .filter(|(path, leaf)| leaf.as_map().is_none() || !self.is_set(&path.to_text(self.delimiter())));
        self.override_with(leaves.map(|(path, leaf)| Edit { path, value: Some(leaf.clone()) }).collect())
    }

    /// Removes the override at `path`, so that the layers beneath show again.
    ///
    /// # Errors
    /// The result does not validate; then nothing changes.
    pub fn unset(&self, path: &str) -> Result<()> {
        self.override_with(vec![Edit { path: self.parse(path)?, value: None }])
    }

    /// Sets the default at `path`, beneath every source.
    ///
    /// # Errors
    /// As for [`set`](Self::set).
    pub fn set_default(&self, path: &str, value: impl Serialize) -> Result<()> {
        let text = path;
        let path = self.parse(text)?;
        let value = serialized(text, &value)?.placed(Place::Default);
        tracing::debug!(target: "keystrata::write", %path, "a default is set");
        self.0.engine.assign(
            self.0.defaults,
            |tree, snapshot| assign(tree, &tree.clone(), &path, value, snapshot.rules()),
            || {},
        )
    }

    fn override_with(&self, mut edits: Vec<Edit>) -> Result<()> {
        for Edit { path, value } in &mut edits {
            tracing::debug!(target: "keystrata::write", %path, "an override is {}", if value.is_some() { "set" } else { "removed" });
            // What takes the place of a secret is as secret as it was.
            let text = path.to_text(self.delimiter());
            // A lazy source that cannot be read now may have a secret at this path.
            let is_unknown = value.is_some() && self.reach(&text).is_err();
            let old = self.0.engine.current.load().value(&text)?;
            let replaces_secret = is_unknown || old.is_some_and(|old| old.contains_secret());
            *value = value
                .take()
                .map(|value| if replaces_secret { value.into_secret() } else { value }.placed(Place::Override));
        }
        let change = |tree: &mut Value, snapshot: &Snapshot| {
            let before = tree.clone();
            for Edit { path, value } in &edits {
                match value {
                    Some(value) => assign(tree, &before, path, value.clone(), snapshot.rules())?,
                    None if path.is_root() => *tree = Layer::assignments(),
                    None => snapshot.rules().remove(tree, path)?,
                }
            }
            Ok(())
        };
        let record = || {
            for edit in &edits {
                self.0.journal.record(edit.clone());
            }
        };
        self.0.engine.assign(self.0.overrides, change, record)
    }

    /// The path with aliases resolved, spelled as the configuration spells it.
    fn parse(&self, path: &str) -> Result<KeyPath> {
        // An alias that only this snapshot has found must not decide where a value stays, or is saved.
        self.0.engine.policy.rules.spell(self.0.engine.current.load().root(), path)
    }
}

pub(crate) fn serialized(path: &str, value: &impl Serialize) -> Result<Value> {
    Value::from_serialize(value).map_err(|error| if path.is_empty() { error } else { error.beneath(path) })
}

/// Like [`Rules::assign`], but the root must stay a map.
pub(crate) fn assign(tree: &mut Value, before: &Value, path: &KeyPath, value: Value, rules: &Rules) -> Result<()> {
    if !path.is_root() {
        return rules.assign(tree, before, path, value);
    }
    let Some(map) = value.as_map() else {
        return Err(Error::new(ErrorKind::Usage, "the whole configuration must be a map")
            .with_remedy("give a path, or a map or struct"));
    };
    for (key, child) in map.iter() {
        rules.assign(tree, before, &path.child(key), child.clone())?;
    }
    Ok(())
}
