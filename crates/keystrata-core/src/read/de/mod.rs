//! Typed reads: a serde deserializer over [`Value`].
//!
//! The type says what it wants at each step, and the value is converted to that. Where serde keeps
//! it from saying so, and the value cannot be given as it is written, [`adapt`] finds out.

mod access;
mod adapt;
mod choices;
mod doubt;
mod fault;
mod fields;
mod notes;
mod plain;
mod ranks;
mod reader;
mod run;
mod scalars;
mod signals;
mod unquote;
mod variants;
mod want;

use serde::de::{Deserialize, DeserializeOwned};

pub(crate) use self::adapt::TypeInfo;
pub use self::choices::{Choices, Contest};
pub use self::doubt::has_several_sources;
use self::fault::FaultCause;
pub use self::fields::{spread_loose, suggest, unknown_key};
use self::notes::{ReadContext, Trail};
pub(crate) use self::notes::{ReadMode, SnapshotRef};
use self::reader::Reader;
use crate::merge::find::Found;
use crate::{Error, ErrorKind, Map, Problem, Result, Value};

/// A typed read, and what was seen on the way.
#[derive(Debug)]
pub struct Survey<T> {
    /// The value, or why there is none.
    pub outcome: Result<T>,
    /// The keys that no field claims.
    pub unknown_keys: Vec<Problem>,
    /// What the type was given, by dotted path, wherever only the type could settle that.
    pub readings: Vec<(String, Value)>,
    /// Whether the result depends on where values come from, and not only on what they are.
    pub depends_on_sources: bool,
    /// Whether the type may have kept the order of some map's keys.
    pub depends_on_order: bool,
}

/// Reads a scalar that needs next to no converting, or the `None` of an `Option`. Anything else is declined.
#[inline(always)]
pub(crate) fn read_plain<'de, T: Deserialize<'de>>(value: Option<&Value>) -> Option<T> {
    if plain::is_plain::<T>(value) { T::deserialize(plain::Plain { value }).ok() } else { None }
}

#[inline]
pub(crate) fn read<T: DeserializeOwned>(
    value: Option<&Value>,
    rival: Option<&Value>,
    path: &str,
    snapshot: SnapshotRef<'_>,
) -> Result<T> {
    read_in(&ReadContext::new(snapshot), value, rival, path)
}

pub(crate) fn survey<T: DeserializeOwned>(
    found: Option<&Found<'_>>,
    path: &str,
    snapshot: SnapshotRef<'_>,
    mode: ReadMode,
) -> Survey<T> {
    let context = ReadContext::new(snapshot);
    context.notes().mode = mode;
    let outcome =
        read_in(&context, found.map(|found| &*found.value), found.and_then(|found| found.rival.as_ref()), path);
    let notes = std::mem::take(&mut *context.notes());
    // A variable is offered to each field that it may be meant for, and one taker is enough.
    let is_used = |problem: &Problem| {
        problem.origin.as_ref().is_some_and(|origin| notes.variables_used.contains_key(&origin.to_string()))
    };
    let unknown_keys = notes.unknown_keys.iter().filter(|problem| !is_used(problem)).cloned().collect();
    Survey {
        outcome,
        unknown_keys,
        readings: notes.readings,
        depends_on_sources: context.depends_on_sources.get(),
        depends_on_order: context.depends_on_order.get(),
    }
}

pub(crate) fn choices<T: DeserializeOwned>(value: Option<&Value>, path: &str, snapshot: SnapshotRef<'_>) -> Choices {
    let context = ReadContext::new(snapshot);
    context.notes().mode = ReadMode::Choices;
    // The value may not read until its names are known, and if it does not then, validation says so.
    drop(read_in::<T>(&context, value, None, path));
    std::mem::take(&mut context.notes().choices)
}

/// The fields that were found missing during `read`. If it succeeded, some code has done without them.
pub fn fields_missed(read: impl FnOnce()) -> Vec<&'static str> {
    let missed = |cause| if let FaultCause::MissingField(field) = cause { Some(field) } else { None };
    fault::overhear(read).1.into_iter().filter_map(missed).collect()
}

impl<T> Survey<T> {
    pub(crate) fn strictly(self, path: &str) -> Result<T> {
        let mut problems = self.unknown_keys;
        if problems.is_empty() {
            return self.outcome;
        }
        // A misspelled key usually leaves a field missing too; both belong in the report.
        if let Err(error) = self.outcome {
            problems.push(Problem::new(error.key().unwrap_or(path), error.message()));
        }
        Err(Error::from_problems(problems))
    }
}

#[inline]
fn read_in<T: DeserializeOwned>(
    context: &ReadContext<'_>,
    value: Option<&Value>,
    rival: Option<&Value>,
    path: &str,
) -> Result<T> {
    let Some(value) = value else { return read_absent(context, path) };
    let trail = &Trail::Root(path);
    for value in rival.into_iter().chain([value]) {
        match signals::listen(&mut 0, || Reader { value, trail, context }.read()) {
            Ok(typed) => return Ok(typed),
            Err(fault) if matches!(fault.0.cause, FaultCause::NotImplied) => {}
            Err(fault) => return Err(fault.into_error()),
        }
    }
    read_absent(context, path)
}

/// Reads a path that has no value. An `Option` is then `None`, and a struct that needs no field takes an empty map.
#[inline(never)]
fn read_absent<T: DeserializeOwned>(context: &ReadContext<'_>, path: &str) -> Result<T> {
    if let Some(is_declared) = &context.snapshot.rules.is_declared {
        is_declared(std::any::type_name::<T>());
    }
    let reader = access::Absent { reader: Reader { value: &Value::null(), trail: &Trail::Root(path), context } };
    signals::listen(&mut 0, || T::deserialize(reader)).map_err(|_| no_value().at_key(path))
}

pub(crate) fn no_value() -> Error {
    Error::new(ErrorKind::Missing, "no value is set").with_remedy("set it in a source, or give it a default")
}

fn empty_map() -> Value {
    Map::new().into()
}
