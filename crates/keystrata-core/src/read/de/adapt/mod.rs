//! Adapting a value to a type for which serde buffers: `flatten`, and tagged and untagged enums.
//!
//! Serde takes such a value whole before it looks at the type, so the type never says what it
//! wants. It does say what it refuses. So where a value cannot be given as it is written, the type
//! is shown a tree with something that no type takes at the place in question, and its error tells
//! what belongs there. From those answers comes a draft in which every key is spelled, and every
//! value typed, as it wants them. The answers are kept, so each question is asked once for a type.

mod ask;
mod choices;
mod defaults;
mod discover;
mod draft;
mod entries;
mod enums;
mod exact;
mod node;
mod room;
mod scalar;
mod strays;
mod structs;
mod type_info;
mod wording;

use std::cell::Cell;

use serde::de::{Deserialize, Deserializer, Visitor};

use self::ask::{Attempt, Frame, ProbeState, Thoroughness};
use self::draft::{Draft, DraftReader};
use self::node::{Adapted, Node};
use self::room::with_room_for;
pub(crate) use self::type_info::TypeInfo;
pub(super) use self::wording::{check_serde, is_adjacent_tag, is_buffering, is_derived_name};
use super::fault::{Fault, FaultCause, Read, announce, overhear};
use super::notes::{ReadContext, ReadMode};
use super::reader::Reader;

fn attempt<'de, T: Deserialize<'de>>(draft: &Draft, context: &ReadContext<'_>) -> Read<()> {
    T::deserialize(DraftReader(draft, context)).map(drop)
}

/// Returns a number that tells types apart. Two types that share it have the same code, and so give the same answers.
#[inline]
pub(super) fn identity<'de, T: Deserialize<'de>>() -> usize {
    attempt::<T> as Attempt as usize
}

/// Gives the value to serde's buffer just as it is written.
pub(super) fn give_as_written<'de, V: Visitor<'de>>(reader: Reader<'_>, visitor: V) -> Read<V::Value> {
    DraftReader(&Draft::of(reader.value), reader.context).deserialize_any(visitor)
}

/// Reads the value as a `T`, adapted where it needs that. `as_written` is the result of a run on
/// the value as it is written, if there was one, and it stands unless something is adapted.
pub(super) fn read<'de, T: Deserialize<'de>>(reader: Reader<'_>, mut as_written: Option<Read<T>>) -> Read<T> {
    let mode = reader.context.existing_notes().map_or(ReadMode::Value, |notes| notes.mode);
    let reported = reader.context.strict().map(|notes| notes.unknown_keys.len());
    let mut thoroughness = match mode {
        ReadMode::Value | ReadMode::SettledValues => Thoroughness::Hasty,
        ReadMode::UnknownKeys | ReadMode::Choices => Thoroughness::Usual,
        ReadMode::UnusedKeys => Thoroughness::Careful,
    };
    let (typed, adapted) = loop {
        // The parts that serde does not buffer report their unknown keys as they are read, and so must be read here.
        if let Some(reported) = reported {
            reader.context.notes().unknown_keys.truncate(reported);
            as_written = None;
        }
        let pass = adapt(reader, attempt::<T>, mode, thoroughness)?;
        let mut is_spotless = false;
        let outcome = pass.adapted.map(|adapted| {
            let read = || T::deserialize(DraftReader(&adapted.draft, reader.context));
            let mut earlier = as_written.take();
            if earlier.is_some() && !adapted.draft.is_as_written(reader.value) {
                earlier = None;
            }
            if !pass.has_strays && (!pass.meets_optional_part || thoroughness == Thoroughness::Careful) {
                return (earlier.unwrap_or_else(read), adapted);
            }
            let (typed, heard) = overhear(read);
            is_spotless = typed.is_ok() && heard.is_empty();
            (unless_a_value_is_dropped(typed, heard), adapted)
        });
        let is_final = |fault: &Fault| fault.0.is_final || matches!(fault.0.cause, FaultCause::NotImplied);
        thoroughness = match outcome {
            _ if pass.has_strays && !is_spotless => Thoroughness::Usual,
            // The answers are about shapes. If a value of a good shape is refused, it takes more to find it.
            Ok((Err(fault), _)) | Err(fault) if thoroughness != Thoroughness::Careful && !is_final(&fault) => {
                Thoroughness::Careful
            }
            outcome => break outcome?,
        };
    };
    reader.context.read_as(reader.trail, || adapted.draft.to_value());
    if let Some(mut notes) = reader.context.strict() {
        notes.unknown_keys.extend(adapted.unknown_keys);
    }
    for (variable, site) in adapted.variables {
        reader.context.claim(variable, &site.path).map_err(|error| Fault::from(error).at(site))?;
    }
    typed
}

/// Fails if the type has refused a value of a good shape, even if it went on without it.
fn unless_a_value_is_dropped<T>(typed: Read<T>, heard: Vec<FaultCause>) -> Read<T> {
    heard.iter().for_each(announce);
    match heard.into_iter().find(|cause| !cause.is_about_shape()) {
        Some(cause) if typed.is_ok() => Err(Fault::new(cause)),
        _ => typed,
    }
}

/// The result of one pass over a value.
struct PassResult {
    adapted: Read<Adapted>,
    meets_optional_part: bool,
    has_strays: bool,
}

fn adapt(reader: Reader<'_>, attempt: Attempt, mode: ReadMode, thoroughness: Thoroughness) -> Read<PassResult> {
    let Reader { value, trail, context } = reader;
    let snapshot = context.snapshot;
    let (pass, depends_on_sources, choices) = with_room_for(value, || {
        let context = &ReadContext::new(snapshot);
        if mode == ReadMode::Choices {
            context.notes().mode = mode;
        }
        let probe = &ProbeState {
            attempt,
            snapshot,
            finds_unknown_keys: matches!(mode, ReadMode::UnknownKeys | ReadMode::UnusedKeys),
            finds_dropped_values: mode == ReadMode::UnusedKeys,
            changes: Cell::new(0),
            meets_optional_part: Cell::new(false),
            has_strays: Cell::new(false),
            is_guessing: Cell::new(false),
        };
        let type_info = snapshot.type_info.within(attempt as usize);
        let frame = Frame { probe, outer: None, type_info, thoroughness, contests: 0, unanswered: None };
        let adapted = Node::new(Reader { value, trail, context }, &frame).adapt();
        let meets_optional_part = probe.meets_optional_part.get();
        let pass = PassResult { adapted, meets_optional_part, has_strays: probe.has_strays.get() };
        let choices = context.existing_notes().map(|mut notes| std::mem::take(&mut notes.choices));
        Ok((pass, context.depends_on_sources.get(), choices))
    })?;
    if let Some(choices) = choices {
        context.notes().choices.extend(choices);
    }
    context.depends_on_sources.update(|depends| depends || depends_on_sources);
    Ok(pass)
}
