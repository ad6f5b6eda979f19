//! Adapting a value to a type for which serde buffers: `flatten`, and tagged and untagged enums.
//!
//! Serde takes such a value whole before it looks at the type, so the type never says what it
//! wants. It does say what it refuses. So where a value cannot be given as it is written, the type
//! is shown a tree with something that no type takes at the place in question, and its error tells
//! what belongs there. From those answers comes a draft in which every key is spelled, and every
//! value typed, as it wants them. The answers are kept, so each question is asked once for a type.

mod answers;
mod ask;
mod defaults;
mod discover;
mod draft;
mod entries;
mod enums;
mod names;
mod node;
mod room;
mod scalar;
mod structs;
mod wording;

use std::cell::Cell;

use serde::de::{Deserialize, Deserializer, Visitor};

pub(crate) use self::answers::Answers;
use self::ask::{Attempt, Frame, Inquiry};
use self::draft::{Draft, Drafted};
use self::node::{Adapted, Node};
use self::room::with_room_for;
pub(super) use self::wording::{check_serde, is_adjacent_tag, is_buffering, is_derived_name};
use super::fault::{Cause, Fault, Read, announce, overhear};
use super::notes::{Context, Purpose};
use super::reader::Reader;

fn attempt<'de, T: Deserialize<'de>>(draft: &Draft, context: &Context<'_>) -> Read<()> {
    T::deserialize(Drafted(draft, context)).map(drop)
}

/// Tells types apart. Two that share it have the same code, and so the same answers.
#[inline]
pub(super) fn identity<'de, T: Deserialize<'de>>() -> usize {
    attempt::<T> as Attempt as usize
}

/// Gives the value to serde's buffer just as it is written.
pub(super) fn give_as_written<'de, V: Visitor<'de>>(reader: Reader<'_>, visitor: V) -> Read<V::Value> {
    Drafted(&Draft::of(reader.value), reader.context).deserialize_any(visitor)
}

/// Reads the value as a `T`, adapted where it needs that. `as_written` is the result of a run on
/// the value as it is written, if there was one, and it stands unless something is adapted.
pub(super) fn read<'de, T: Deserialize<'de>>(reader: Reader<'_>, mut as_written: Option<Read<T>>) -> Read<T> {
    let reported = reader.context.strict().map(|notes| notes.unknown_keys.len());
    let mut run = |is_careful: bool| {
        // The parts that serde does not buffer report their unknown keys as they are read, and so must be read here.
        if let Some(reported) = reported {
            reader.context.notes().unknown_keys.truncate(reported);
            as_written = None;
        }
        let (adapted, meets_optional_part) = adapt(reader, attempt::<T>, is_careful)?;
        let read = || T::deserialize(Drafted(&adapted.draft, reader.context));
        let earlier = as_written.take();
        let typed = if meets_optional_part && !is_careful {
            unless_a_value_is_dropped(read)
        } else if let Some(typed) = earlier
            && adapted.draft.is_as_written(reader.value)
        {
            typed
        } else {
            read()
        };
        Ok((typed, adapted))
    };
    let is_final = |fault: &Fault| fault.0.is_final || matches!(fault.0.cause, Cause::NotImplied);
    // The answers are about shapes. If a value of a good shape is refused, it takes more to find it.
    let (typed, adapted) = match run(false) {
        Ok((Err(fault), _)) | Err(fault) if !is_final(&fault) => run(true)?,
        outcome => outcome?,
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
fn unless_a_value_is_dropped<T>(read: impl FnOnce() -> Read<T>) -> Read<T> {
    let (typed, heard) = overhear(read);
    heard.iter().for_each(announce);
    match heard.into_iter().find(|cause| !cause.is_about_shape()) {
        Some(cause) if typed.is_ok() => Err(Fault::new(cause)),
        _ => typed,
    }
}

/// The draft of the value, and whether any of it lies in an optional part.
fn adapt(reader: Reader<'_>, attempt: Attempt, is_careful: bool) -> Read<(Adapted, bool)> {
    let Reader { value, trail, context } = reader;
    let scene = context.scene;
    let purpose = context.existing_notes().map_or(Purpose::Value, |notes| notes.purpose);
    let (adapted, depends_on_sources) = with_room_for(value, || {
        let context = &Context::new(scene);
        let inquiry = &Inquiry {
            attempt,
            scene,
            is_careful: is_careful || purpose == Purpose::UnusedKeys,
            finds_unknown_keys: matches!(purpose, Purpose::UnknownKeys | Purpose::UnusedKeys),
            finds_dropped_values: purpose == Purpose::UnusedKeys,
            changes: Cell::new(0),
            meets_optional_part: Cell::new(false),
            is_guessing: Cell::new(false),
        };
        let answers = scene.answers.within(attempt as usize);
        let frame = Frame { inquiry, outer: None, answers, contests: 0, unanswered: None };
        let adapted = Node::new(Reader { value, trail, context }, &frame).adapt()?;
        Ok(((adapted, inquiry.meets_optional_part.get()), context.depends_on_sources.get()))
    })?;
    context.depends_on_sources.update(|depends| depends || depends_on_sources);
    Ok(adapted)
}
