//! Typed reads: a serde deserializer over [`Value`].
//!
//! `flatten` and tagged enums make serde buffer values before it knows their types, and an
//! `Option` must be answered before its content is known. Where such a guess turns out wrong,
//! the error says what was wanted, and the read is tried again with that as a hint.

mod access;
mod fault;
mod fields;
mod notes;
mod plain;
mod reader;

use serde::de::DeserializeOwned;

use self::fault::Fault;
pub use self::fields::{spread_loose, suggest, unknown_key};
use self::notes::{Context, Trail};
use self::reader::Reader;
use crate::merge::rules::Rules;
use crate::{Error, ErrorKind, Map, Result, Value};

#[inline]
pub(crate) fn read<T: DeserializeOwned>(value: Option<&Value>, path: &str, rules: &Rules) -> Result<T> {
    if let Some(value) = value.filter(|_| rules.hooks.is_empty())
        && let Ok(typed) = T::deserialize(plain::Plain(value))
    {
        return Ok(typed);
    }
    read_by_every_rule(value, path, rules)
}

#[inline(never)]
fn read_by_every_rule<T: DeserializeOwned>(value: Option<&Value>, path: &str, rules: &Rules) -> Result<T> {
    read_in(&Context::new(rules), value, path)
}

pub(crate) fn read_strictly<T: DeserializeOwned>(value: Option<&Value>, path: &str, rules: &Rules) -> Result<T> {
    let context = Context::new(rules);
    context.notes().unknown_keys = Some(Vec::new());
    let outcome = read_in(&context, value, path);
    let mut problems = context.notes().unknown_keys.take().unwrap_or_default();
    if problems.is_empty() {
        return outcome;
    }
    // A misspelled key usually leaves a field missing too; both belong in the report.
    if let Err(error) = outcome {
        problems.push(crate::Problem::new(error.key().unwrap_or(path), error.message()));
    }
    Err(Error::from_problems(problems))
}

#[inline]
fn read_in<T: DeserializeOwned>(context: &Context<'_>, value: Option<&Value>, path: &str) -> Result<T> {
    let Some(value) = value else { return read_absent(context, path) };
    let reader = Reader { value, trail: &Trail::Root(path), context };
    match T::deserialize(reader) {
        Ok(typed) => Ok(typed),
        Err(fault) => retry(reader, fault),
    }
}

#[cold]
fn retry<T: DeserializeOwned>(reader: Reader<'_>, mut fault: Fault) -> Result<T> {
    loop {
        fault = reader.locate(fault);
        if !reader.context.learn(&mut fault) {
            return Err(fault.into_error());
        }
        match T::deserialize(reader) {
            Ok(typed) => return Ok(typed),
            Err(next) => fault = next,
        }
    }
}

/// An `Option` takes null, and a struct that needs no field takes an empty map.
#[inline(never)]
fn read_absent<T: DeserializeOwned>(context: &Context<'_>, path: &str) -> Result<T> {
    let reader = access::Absent { reader: Reader { value: &Value::null(), trail: &Trail::Root(path), context } };
    T::deserialize(reader).map_err(|_| no_value().at_key(path))
}

pub(crate) fn no_value() -> Error {
    Error::new(ErrorKind::Missing, "no value is set").with_remedy("set it in a source, or give it a default")
}

fn empty_map() -> Value {
    Map::new().into()
}
