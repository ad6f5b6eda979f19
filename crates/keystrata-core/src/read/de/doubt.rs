//! Whether a value can go to serde's buffer as it is written.
//!
//! Serde ignores a key that no field has, and takes the first variant that does not fail. So a run
//! that succeeds does not show that nothing was missed, and what may be missed is known beforehand.

use std::sync::Arc;

use super::notes::ReadContext;
use crate::spelling::guess::may_be_respelled;
use crate::{Case, Map, Value};

pub(super) fn any_within(value: &Value, test: &impl Fn(&Value) -> bool) -> bool {
    test(value) || (value.is_container() && value.children().any(|child| any_within(child, test)))
}

/// Whether both values are from one layer. Two layers can have one name, but they never share its allocation.
pub(super) fn is_from_one_source(one: &Value, other: &Value) -> bool {
    one.place.as_ref().map(Arc::as_ptr) == other.place.as_ref().map(Arc::as_ptr)
}

pub(super) fn has_text(value: &Value) -> bool {
    any_within(value, &Value::is_text)
}

/// Whether layers may disagree within `value`, on a variant or on the name of a field.
pub fn has_several_sources(value: &Value) -> bool {
    any_within(value, &|within| !is_from_one_source(within, value))
}

/// Whether there is more to `value` than a document of JSON can say.
pub(super) fn needs_adapting(value: &Value, context: &ReadContext<'_>) -> bool {
    !context.snapshot.rules.hooks.is_empty()
        || any_within(value, &|within| within.has_marks_that_affect_reading() || !is_from_one_source(within, value))
}

/// Whether `value` needs adapting, or has a key that may be a field's name spelled in another way.
pub(super) fn is_doubtful(value: &Value, context: &ReadContext<'_>) -> bool {
    let rules = context.snapshot.rules;
    let has_doubtful_key = |map: &Map| {
        map.may_have_compound_keys(&rules.delimiter)
            || (rules.case == Case::Insensitive && map.iter().any(|(key, _)| may_be_respelled(key, &rules.field_names)))
    };
    needs_adapting(value, context) || any_within(value, &|within| within.as_map().is_some_and(has_doubtful_key))
}
