//! Finds that a tree satisfies a schema, by looking only where it differs from one that did.
//!
//! This check can say only yes or "perhaps not". The whole tree is then checked, so every report is a full one.

use keystrata_core::{KeyPath, Value};
use serde_json::Value as Json;

use super::applicable::Applicable;
use super::conform::Conformer;
use super::parts::{Separable, Subschemas};
use super::passed_over::has_contested_constraint;

pub(super) struct Recheck<'a> {
    pub(super) root: &'a Json,
    pub(super) parts: &'a Subschemas,
    /// Whether some part may accept a value that the variant which serde takes does not.
    pub(super) has_contested_constraint: bool,
    pub(super) old: Conformer<'a>,
    pub(super) new: Conformer<'a>,
    /// The paths at which a typed read has made something else of a value than it did before.
    pub(super) reread: Vec<&'a KeyPath>,
}

impl<'a> Recheck<'a> {
    pub(super) fn passes(&mut self, old: &Value, new: &Value) -> bool {
        let root = KeyPath::root();
        let applicable = Applicable::of_root(self.root);
        self.values_pass(old, new, &[self.root], &applicable, &root) == Some(true)
    }

    /// Whether `new` still passes. `required` are the schemas that it must satisfy, and `applicable` those that shape
    /// it.
    fn value_passes(
        &mut self,
        old: &Value,
        new: &Value,
        required: &[&'a Json],
        applicable: &Applicable<'a>,
        path: &KeyPath,
    ) -> bool {
        self.values_pass(old, new, required, applicable, path).unwrap_or_else(|| {
            if self.has_contested_constraint && required.iter().any(|part| has_contested_constraint(part, self.root)) {
                return false;
            }
            let instance = self.new.json(new, applicable, path);
            instance.is_ok_and(|instance| required.iter().all(|part| self.parts.accepts(self.root, part, &instance)))
        })
    }

    /// Judges the values of two maps one by one. It gives `None` unless both have the same keys and can be judged so.
    fn values_pass(
        &mut self,
        old: &Value,
        new: &Value,
        required: &[&'a Json],
        applicable: &Applicable<'a>,
        path: &KeyPath,
    ) -> Option<bool> {
        let old = self.old.settled(old, applicable, path);
        let new = self.new.settled(new, applicable, path);
        if old.as_map().is_none() || new.as_map().is_none() {
            return None;
        }
        let separable = Separable::of(self.root, required)?;
        let names = applicable.names();
        let old = self.old.members(&old, applicable, &names).ok()?;
        let new = self.new.members(&new, applicable, &names).ok()?;
        if !old.iter().map(|(name, _)| name).eq(new.iter().map(|(name, _)| name)) {
            return None;
        }
        Some(old.iter().zip(new.iter()).all(|((name, old), (_, new))| {
            let key = names.real(name);
            let is_reread = !self.reread.is_empty() && self.reread.iter().any(|at| at.starts_with(&path.child(key)));
            (!is_reread && old.is_identical(new))
                || self.value_passes(old, new, &separable.of_child(key), &applicable.child(key), &path.child(key))
        }))
    }
}
