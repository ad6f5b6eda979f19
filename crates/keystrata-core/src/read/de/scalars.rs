//! Converting one value to the kind that is wanted of it.

use std::borrow::Cow;

use std::path::{Path, PathBuf};
use std::time::Duration;

use serde::de::Expected;

use super::fault::{Fault, FaultCause, Read};
use super::fields::spread_loose;
use super::notes::Trail;
use super::reader::Reader;
use crate::spelling::compare::starts_with_index;
use crate::value::convert::{parse_bool, parse_duration, parse_float, parse_integer, text_as_list, text_as_map};
use crate::value::time::parse_time;
use crate::{Map, Place, Target, Value, View};

impl<'a> Reader<'a> {
    #[cold]
    pub(super) fn mismatch(&self, expected: &dyn Expected) -> Fault {
        if self.value.is_implied() { self.not_implied() } else { self.misfit(expected) }
    }

    /// Returns the fault that [`mismatch`](Self::mismatch) gives, but raises no signal.
    #[cold]
    pub(super) fn misfit(&self, expected: &dyn Expected) -> Fault {
        match self.value.view() {
            _ if self.value.is_implied() => Fault::new(FaultCause::NotImplied),
            View::String(_) => Fault::mismatch(expected, "text that is not one"),
            other => Fault::mismatch(expected, other.kind_name()),
        }
    }

    /// The value to convert, after any hook has had its say.
    #[inline]
    pub(super) fn prepared(&self, target: Target) -> Read<Cow<'a, Value>> {
        if self.context.snapshot.rules.hooks.is_empty() && !self.value.is_unplaced() {
            return Ok(Cow::Borrowed(self.value));
        }
        self.prepared_slowly(target)
    }

    #[inline(never)]
    fn prepared_slowly(&self, target: Target) -> Read<Cow<'a, Value>> {
        if self.value.is_container() {
            return Ok(Cow::Borrowed(self.value));
        }
        self.claim_variable()?;
        for hook in &self.context.snapshot.rules.hooks {
            if let Some(converted) =
                hook(self.value, target).map_err(|message| Fault::new(FaultCause::Custom(message)))?
            {
                return Ok(Cow::Owned(self.value.pass_on(converted)));
            }
        }
        Ok(Cow::Borrowed(self.value))
    }

    /// The variable that this value is, if more than one field could take it.
    pub(super) fn loose_variable(&self) -> Option<String> {
        let is_loose = !matches!(self.trail, Trail::Root(_)) && self.value.is_unplaced() && !self.value.is_container();
        if is_loose { self.value.origin().map(|origin| origin.to_string()) } else { None }
    }

    pub(super) fn claim_variable(&self) -> Read<()> {
        Ok(self.loose_variable().map_or(Ok(()), |variable| self.context.claim(variable, &self.trail.to_string()))?)
    }

    /// The text of the variable that became this list or map, because a lower layer has one there.
    #[cold]
    pub(super) fn as_it_was_set(&self) -> Option<Value> {
        if !self.value.is_container() || self.value.is_implied() {
            return None;
        }
        let origin = self.value.origin()?;
        let mut variables = self
            .context
            .snapshot
            .layers
            .iter()
            .flat_map(|layer| layer.variables.iter().flat_map(|variables| variables.iter()));
        let text = &variables.find(|variable| variable.value.origin().as_ref() == Some(&origin))?.value;
        // A map may also be on the way to a variable, and a list may have been patched since.
        let is_source = match self.value.as_map() {
            Some(_) => !self.value.is_patch() && text_as_map(text).is_ok_and(|map| map.is_some()),
            None => text.as_str().is_some() && text_as_list(text).is_ok_and(|list| list.reads_as(self.value)),
        };
        if is_source { Some(self.value.pass_on(text.clone())) } else { None }
    }

    /// The text of the variable that became this list. A hand-written visitor may want the text instead.
    pub(super) fn text_of_list(&self) -> Option<Value> {
        let View::List([first, ..]) = self.value.view() else { return None };
        if first.is_text() { self.as_it_was_set() } else { None }
    }

    /// The untyped text `true` or `false` as a boolean. A map's key has no place, and so stays text.
    pub(super) fn spelled_boolean(&self) -> Option<bool> {
        if self.value.is_text() && self.value.place.is_some() { self.value.as_str()?.parse().ok() } else { None }
    }

    pub(super) fn boolean(&self) -> Read<bool> {
        match self.prepared(Target::Bool)?.view() {
            View::Bool(flag) => Some(flag),
            View::Integer(number @ 0..=1) => Some(number == 1),
            View::String(text) => parse_bool(text),
            _ => None,
        }
        .ok_or_else(|| self.mismatch(&"a boolean such as `true`, `no` or `on`"))
    }

    pub(super) fn integer(&self, expected: &dyn Expected) -> Read<i128> {
        const LARGEST_EXACT_FLOAT: f64 = (1u64 << 53) as f64;
        let value = self.prepared(Target::Integer)?;
        match value.view() {
            View::Integer(number) => Some(number),
            View::String(text) => parse_integer(text),
            View::Float(number) if number.fract() == 0.0 && number.abs() < LARGEST_EXACT_FLOAT => Some(number as i128),
            View::Float(_) => value.spelling().and_then(parse_integer),
            _ => None,
        }
        .ok_or_else(|| self.mismatch(expected))
    }

    pub(super) fn float(&self, expected: &dyn Expected) -> Read<f64> {
        match self.prepared(Target::Float)?.view() {
            View::Float(number) => Some(number),
            View::Integer(number) => Some(number as f64),
            View::String(text) => parse_float(text),
            _ => None,
        }
        .ok_or_else(|| self.mismatch(expected))
    }

    pub(super) fn narrow_float(&self, expected: &dyn Expected) -> Read<f64> {
        let number = self.float(expected)?;
        if number.is_finite() && (number as f32).is_infinite() {
            return Err(Fault::mismatch("f32", "a number outside its range"));
        }
        Ok(number)
    }

    /// The fields that serde has for a `Duration`.
    pub(super) fn duration(&self) -> Read<Value> {
        let value = self.prepared(Target::Named("Duration"))?;
        if value.as_map().is_some() {
            return Ok(value.into_owned());
        }
        let in_millis = |text: &str| if value.has_hocon_units() { parse_duration(&format!("{text}ms")) } else { None };
        let duration = value.to_text().and_then(|text| parse_duration(&text).or_else(|| in_millis(&text)));
        let duration = duration.ok_or_else(|| self.mismatch(&"a duration with a unit, such as `30s` or `1h30m`"))?;
        Ok(seconds_and_nanos(duration, ["secs", "nanos"]))
    }

    /// The fields that serde has for a `SystemTime`.
    pub(super) fn time(&self) -> Read<Value> {
        let value = self.prepared(Target::Named("SystemTime"))?;
        if value.as_map().is_some() {
            return Ok(value.into_owned());
        }
        let since_epoch = value
            .as_str()
            .and_then(|text| parse_time(text.trim()))
            .ok_or_else(|| self.mismatch(&"a time since 1970 with an offset, such as `2030-01-02T03:04:05Z`"))?;
        Ok(seconds_and_nanos(since_epoch, ["secs_since_epoch", "nanos_since_epoch"]))
    }

    /// A path as it is written, and the file that named it.
    fn path_and_file(&self) -> Read<(String, Option<&'a Path>)> {
        let written = self.value.to_text().ok_or_else(|| self.mismatch(&"a path"))?;
        self.claim_variable()?;
        self.context.depends_on_sources.set(true);
        match self.value.place.as_deref() {
            Some(Place::File(file)) => Ok((written, Some(file))),
            _ => Ok((written, None)),
        }
    }

    /// Reads a path. A relative one starts at the folder of the file that named it.
    pub(super) fn path(&self) -> Read<PathBuf> {
        let (written, file) = self.path_and_file()?;
        Ok(file.and_then(Path::parent).unwrap_or(Path::new("")).join(written))
    }

    /// The fields of figment's `RelativePathBuf`, which users cannot replace in a struct of another crate.
    pub(super) fn figment_path(&self, fields: [&str; 2]) -> Read<Value> {
        let (written, file) = self.path_and_file()?;
        let file = file.map_or_else(Value::null, |file| Value::from(&*file.to_string_lossy()));
        Ok(fields.into_iter().zip([file, written.into()]).collect::<Map>().into())
    }

    /// Reads a list from text, from null or from a map whose keys are indexes.
    pub(super) fn list(&self, expected: &dyn Expected) -> Read<Value> {
        let list = text_as_list(&*self.prepared(Target::List)?)?;
        match list.view() {
            View::List(_) => Ok(list),
            View::Null => Ok(self.stand_in(Vec::new().into())),
            View::Map(map) => {
                // `USERS_0_NAME` implies an item just as it implies a field.
                let indexes: Vec<String> = (0..map.len()).map(|index| index.to_string()).collect();
                let indexes: Vec<&str> = indexes.iter().map(String::as_str).collect();
                let items = spread_loose(&list, &indexes, self.context.snapshot.rules, &|_| false)?.as_indexed();
                let items = items.filter(|items| !items.is_empty() || map.is_empty());
                Ok(items.ok_or_else(|| self.not_a_list(map, expected))?.into())
            }
            _ => Err(self.mismatch(expected)),
        }
    }

    /// Returns the fault for a map that is no list. A numbered key is meant for this list, so the fault is placed
    /// there.
    fn not_a_list(&self, map: &Map, expected: &dyn Expected) -> Fault {
        let Some((_, item)) = map.iter().find(|(key, item)| starts_with_index(key) && !item.may_belong_elsewhere())
        else {
            return self.mismatch(expected);
        };
        self.with(item).locate(Fault::mismatch(expected, "keys that do not count 0, 1, 2 and so on without a gap"))
    }

    /// Reads a map from JSON text, from an XML element with nothing in it, or from null.
    pub(super) fn section(&self, target: Target, expected: &dyn Expected) -> Read<Cow<'a, Value>> {
        if self.value.as_map().is_some() {
            return Ok(Cow::Borrowed(self.value));
        }
        let value = self.prepared(target)?;
        match value.view() {
            View::Map(_) => Ok(value),
            View::Null if expected.to_string().starts_with("struct ") => {
                Ok(Cow::Owned(self.stand_in(self.context.defaults(self.trail)?)))
            }
            View::Null => Ok(Cow::Owned(self.stand_in(super::empty_map()))),
            View::String("") if value.is_repeatable() => Ok(Cow::Owned(super::empty_map())),
            _ => text_as_map(&value)?.map(Cow::Owned).ok_or_else(|| self.mismatch(expected)),
        }
    }

    fn stand_in(&self, value: Value) -> Value {
        self.context.read_as(self.trail, || value.clone());
        value
    }
}

fn seconds_and_nanos(duration: Duration, names: [&str; 2]) -> Value {
    names.into_iter().zip([duration.as_secs(), duration.subsec_nanos().into()].map(Value::from)).collect::<Map>().into()
}
