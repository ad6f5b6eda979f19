//! Old names for keys.

use crate::value::key_match::equal_ignoring_case;
use crate::value::lookup::find;
use crate::{Case, KeyPath, Origin, Result, Value};

/// A path that stands for another, in layers and in reads.
#[derive(Clone, Debug)]
pub struct Alias {
    /// The deprecated path.
    pub old: KeyPath,
    /// The path that replaces it.
    pub new: KeyPath,
}

/// A place that still sets a value by its old name.
#[derive(Clone, Debug)]
pub struct AliasUse {
    /// The old name and the new.
    pub alias: Alias,
    /// Where the old one stands.
    pub origin: Origin,
}

impl Alias {
    /// `path` with the old prefix replaced, if it has that prefix.
    pub(crate) fn redirect(&self, path: &KeyPath, case: Case) -> Option<KeyPath> {
        let mut rest = path.segments();
        let same =
            |old: &str, given: &str| old == given || (case == Case::Insensitive && equal_ignoring_case(old, given));
        let matches = self.old.segments().all(|old| rest.next().is_some_and(|given| same(old, given)));
        matches.then(|| self.new.segments().chain(rest).collect())
    }

    /// Moves the old key of one layer beneath its new one, and says where the old one was used.
    pub(crate) fn apply(&self, tree: &mut Value, case: Case) -> Result<Option<Origin>> {
        if find(tree, &self.old.to_string(), ".", case, None)?.is_none() {
            return Ok(None);
        }
        let Some(old) = tree.remove_path(&self.old, case)? else { return Ok(None) };
        // A section that held only the old key must not linger as an empty, unknown one.
        for length in (1..self.old.segments().len()).rev() {
            let parent = self.old.prefix(length);
            let found = find(tree, &parent.to_string(), ".", case, None)?;
            if found.is_some_and(|value| value.as_map().is_some_and(|map| map.is_empty())) {
                tree.remove_path(&parent, case)?;
            }
        }
        let new = find(tree, &self.new.to_string(), ".", case, None)?;
        let merged = crate::merge::trees::merge(&[Some(&old), new.as_deref()], None, case)?;
        tree.set_path(&self.new, merged, case)?;
        Ok(old.origin())
    }
}
