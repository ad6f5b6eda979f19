//! Handles a declared type that serde buffers within a type that is not declared.
//!
//! The declared type must not be given serde's defaults from the tree, and serde does not name it here. So it is known
//! by its fields: it has one for each declared key, and has defaults of its own. Any other type gets the tree's.

use super::draft::Draft;
use super::node::{Adapted, Node};
use super::structs::Struct;
use crate::Value;
use crate::read::de::fault::{FaultCause, RefusedValue};

impl Node<'_> {
    /// The draft of `section` without its fallbacks, if the type is the one that they came from.
    pub(super) fn with_own_defaults(&self, section: &Value) -> Option<Adapted> {
        if !section.children().any(Value::is_fallback) {
            return None;
        }
        let rules = self.reader.context.snapshot.rules;
        let declared = rules.declared.get_path(&self.reader.trail.path(rules))?.as_map()?;
        let mut fields = Struct::new(self, section);
        fields.find_fields().ok()?;
        let is_buffered_field = |key: &str| fields.given().any(|(name, given)| name == key && !given.is_direct);
        if !section.entries().all(|(key, _)| declared.get(key).is_none() || is_buffered_field(key)) {
            return None;
        }
        let written = section.entries().filter(|(_, value)| !value.is_fallback());
        let written = section.holding(written.map(|(key, value)| (key, value.clone())).collect(), section.marks);
        let adapted = self.container(&written).ok()?;
        if !section.entries().all(|(key, value)| !value.is_fallback() || self.has_default(&adapted.draft, key)) {
            return None;
        }
        self.note_change();
        Some(adapted)
    }

    /// Whether the type does without the field `name`, which `draft` lacks, and not because it is an `Option`.
    fn has_default(&self, draft: &Draft, name: &str) -> bool {
        let Draft::Map(entries) = draft else { return false };
        self.fact(("has default", draft, name), || {
            let with_null = entries.iter().cloned().chain([(Draft::text(name), Draft::Null)]).collect();
            let without = self.frame.ask(draft.clone());
            let with_null = self.frame.ask(Draft::Map(with_null));
            let is_missed =
                without.heard.iter().any(|cause| matches!(cause, FaultCause::MissingField(it) if *it == name));
            let is_about_null =
                |cause: &FaultCause| matches!(cause, FaultCause::Mismatch { found: RefusedValue::Real("null"), .. });
            (!is_missed && with_null.heard.iter().any(is_about_null), without.is_taken)
        })
    }
}
