//! The deserializer: each method converts one value to what its caller asks for.

use std::borrow::Cow;
use std::path::Path;
use std::time::Duration;

use serde::de::{DeserializeSeed, Deserializer, Expected, Visitor};

use super::access::{Entries, Items, Variant};
use super::fault::{Cause, Fault, Site};
use super::fields::{match_fields, spread_loose, unknown_key};
use super::notes::{Context, Shape, Trail};
use crate::value::convert::{
    CONFIG_PATH, parse_bool, parse_duration, parse_float, parse_integer, text_as_list, text_as_map,
};
use crate::value::key_match::{equal_ignoring_case, squash};
use crate::value::{Data, mark};
use crate::{Case, Error, ErrorKind, Map, Place, Target, Value, View};

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub(super) value: &'a Value,
    pub(super) trail: &'a Trail<'a>,
    pub(super) context: &'a Context<'a>,
}

type Read<T> = Result<T, Fault>;

impl<'a> Reader<'a> {
    fn site(&self) -> Site {
        Site { path: self.trail.to_string(), origin: self.value.origin(), secret: self.value.contains_secret() }
    }

    /// Ties a fault to this value, unless it belongs to one further in.
    #[cold]
    pub(super) fn locate(&self, mut fault: Fault) -> Fault {
        fault.0.site.get_or_insert_with(|| self.site());
        fault
    }

    pub(super) fn read_child<'de, S: DeserializeSeed<'de>>(
        &self,
        trail: &Trail<'_>,
        value: &Value,
        seed: S,
    ) -> Read<S::Value> {
        let child = Reader { value, trail, context: self.context };
        seed.deserialize(child).map_err(|fault| child.locate(fault))
    }

    fn with<'b>(&self, value: &'b Value) -> Reader<'b>
    where
        'a: 'b,
    {
        Reader { value, ..*self }
    }

    /// Whether this map exists only because some variables' names continue after its key.
    fn is_implied(&self) -> bool {
        self.value.has(mark::SPLITTABLE) && self.value.as_map().is_some()
    }

    #[cold]
    fn mismatch(&self, expected: &dyn Expected) -> Fault {
        match self.value.view() {
            _ if self.is_implied() => Fault::new(Cause::NotImplied),
            View::String(_) => Fault::mismatch(expected, "text that is not one"),
            other => Fault::mismatch(expected, other.kind_name()),
        }
    }

    /// The value to convert, after any hook has had its say.
    #[inline]
    fn prepared(&self, target: Target) -> Read<Cow<'a, Value>> {
        if self.context.rules.hooks.is_empty() && !self.value.has(mark::SPLITTABLE) {
            return Ok(Cow::Borrowed(self.value));
        }
        self.prepared_slowly(target)
    }

    #[inline(never)]
    fn prepared_slowly(&self, target: Target) -> Read<Cow<'a, Value>> {
        if matches!(self.value.view(), View::Map(_) | View::List(_)) {
            return Ok(Cow::Borrowed(self.value));
        }
        self.claim_variable()?;
        for hook in &self.context.rules.hooks {
            if let Some(converted) = hook(self.value, target).map_err(|message| Fault::new(Cause::Custom(message)))? {
                return Ok(Cow::Owned(self.value.pass_on(converted)));
            }
        }
        Ok(Cow::Borrowed(self.value))
    }

    /// One variable must not fill two fields, as `A_B_C` would `a.b_c` and `a_b.c`.
    fn claim_variable(&self) -> Read<()> {
        let (Trail::Key(..), true, Some(origin)) = (self.trail, self.value.has(mark::SPLITTABLE), self.value.origin())
        else {
            return Ok(());
        };
        let path = self.trail.to_string();
        match self.context.notes().variables_used.insert(origin.to_string(), path.clone()) {
            Some(other) if other != path => {
                Err(Error::new(ErrorKind::Ambiguous, format!("matches both `{other}` and `{path}`"))
                    .with_remedy("write `__` between levels, or bind the variable to one key")
                    .into())
            }
            _ => Ok(()),
        }
    }

    #[inline]
    fn integer<'de, V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if self.context.rules.hooks.is_empty() {
            match self.value.data {
                Data::Unsigned(number) => return visitor.visit_u64(number),
                Data::Signed(number) => return visitor.visit_i64(number),
                _ => {}
            }
        }
        self.converted_integer(visitor)
    }

    #[inline(never)]
    fn converted_integer<'de, V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        const LARGEST_EXACT_FLOAT: f64 = (1u64 << 53) as f64;
        let value = self.prepared(Target::Integer)?;
        let number = match value.view() {
            View::Integer(number) => Some(number),
            View::String(text) => parse_integer(text),
            View::Float(number) => (number.fract() == 0.0 && number.abs() < LARGEST_EXACT_FLOAT)
                .then_some(number as i128)
                .or_else(|| parse_integer(value.spelling()?)),
            _ => None,
        };
        visit_integer(number.ok_or_else(|| self.mismatch(&visitor))?, visitor)
    }

    fn float(&self, expected: &dyn Expected) -> Read<f64> {
        match self.prepared(Target::Float)?.view() {
            View::Float(number) => Some(number),
            View::Integer(number) => Some(number as f64),
            View::String(text) => parse_float(text),
            _ => None,
        }
        .ok_or_else(|| self.mismatch(expected))
    }

    fn visit_items<'de, V: Visitor<'de>>(&self, items: &[Value], visitor: V) -> Read<V::Value> {
        let mut access = Items { parent: *self, items: items.iter().enumerate() };
        let typed = visitor.visit_seq(&mut access)?;
        match access.items.len() {
            0 => Ok(typed),
            extra => Err(Fault::mismatch(format_args!("{} items", items.len() - extra), "more")),
        }
    }

    /// Gives the entries of `map`, with those that match `fields` spelled as the fields are.
    fn visit_fields<'de, V: Visitor<'de>>(
        &self,
        map: &Map,
        fields: &[&str],
        role: MapRole,
        visitor: V,
    ) -> Read<V::Value> {
        let not_implied = |field: &str| {
            self.context
                .existing_notes()
                .is_some_and(|notes| notes.not_implied.contains(&Trail::Key(self.trail, field).to_string()))
        };
        let matched = match_fields(map, fields, self.context.rules.case, &not_implied)?;
        let mut unclaimed: Vec<_> = matched.unclaimed.iter().map(|&position| map.at(position)).collect();
        if role == MapRole::Struct {
            if self.is_implied() && matched.claimed.is_empty() {
                return Err(Fault::new(Cause::NotImplied));
            }
            if let Some(report) = self.context.existing_notes().as_mut().and_then(|notes| notes.unknown_keys.as_mut()) {
                let describe = |(key, value)| {
                    unknown_key(Trail::Key(self.trail, key).to_string(), key, value, fields.iter().copied())
                };
                report.extend(unclaimed.drain(..).map(describe));
            }
            // Such a variable may be meant for a sibling of this struct.
            unclaimed.retain(|_| !self.is_implied());
        }
        let entries =
            matched.claimed.into_iter().chain(unclaimed.into_iter().map(|(key, value)| (key, Cow::Borrowed(value))));
        visitor.visit_map(Entries { parent: *self, entries, current: None })
    }

    fn visit_entries<'de, V: Visitor<'de>>(&self, map: &Map, visitor: V) -> Read<V::Value> {
        let missed: Vec<&str> =
            self.context.existing_notes().filter(|notes| !notes.fields.is_empty()).map_or_else(Vec::new, |notes| {
                let path = self.trail.to_string();
                notes.fields.iter().filter(|(within, _)| path.starts_with(within)).map(|(_, field)| *field).collect()
            });
        self.visit_fields(map, &missed, MapRole::Entries, visitor)
    }

    /// A string whose type serde has not said.
    fn visit_untyped<'de, V: Visitor<'de>>(self, text: &str, visitor: V) -> Read<V::Value> {
        let site = self.site();
        let shape = {
            let notes = self.context.notes();
            let guessing =
                self.value.has(mark::TEXT) && notes.guessed.iter().any(|within| site.path.starts_with(within));
            notes.shapes.get(&site.path).copied().or(guessing.then(|| guess_shape(text)).flatten())
        };
        match shape {
            Some(Shape::Bool) => self.deserialize_bool(visitor),
            Some(Shape::Number) => match (parse_integer(text), parse_float(text)) {
                (Some(number), _) => visit_integer(number, visitor),
                (None, Some(number)) => visitor.visit_f64(number),
                (None, None) => self.hand_over(text, site, visitor),
            },
            Some(Shape::List) => self.deserialize_seq(visitor),
            Some(Shape::Map) => self.deserialize_map(visitor),
            Some(Shape::Duration) => self.with(&self.duration()?).deserialize_any(visitor),
            Some(Shape::Time) => self.with(&self.time()?).deserialize_any(visitor),
            Some(Shape::Path) => self.visit_path(visitor),
            None => self.hand_over(text, site, visitor),
        }
    }

    fn hand_over<'de, V: Visitor<'de>>(&self, text: &str, site: Site, visitor: V) -> Read<V::Value> {
        // Spare room gives even an empty string an address of its own.
        let mut owned = String::with_capacity(text.len() + 1);
        owned.push_str(text);
        self.context.notes().untyped.insert(owned.as_ptr().addr(), site);
        visitor.visit_string(owned)
    }

    fn duration(&self) -> Read<Value> {
        let duration = self.value.to_text().as_deref().and_then(parse_duration);
        let duration = duration.ok_or_else(|| self.mismatch(&"a duration with a unit, such as `30s` or `1h30m`"))?;
        Ok(seconds_and_nanos(duration, ["secs", "nanos"]))
    }

    fn time(&self) -> Read<Value> {
        let time = self.value.as_str().and_then(|text| text.trim().parse::<jiff::Timestamp>().ok());
        let since_epoch = time.and_then(|time| Duration::try_from(time.as_duration()).ok());
        let since_epoch = since_epoch
            .ok_or_else(|| self.mismatch(&"a time since 1970 with an offset, such as `2030-01-02T03:04:05Z`"))?;
        Ok(seconds_and_nanos(since_epoch, ["secs_since_epoch", "nanos_since_epoch"]))
    }

    /// Bytes, unlike a string, tell the path type that resolving has been done.
    fn visit_path<'de, V: Visitor<'de>>(&self, visitor: V) -> Read<V::Value> {
        let written = self.value.as_str().ok_or_else(|| self.mismatch(&"a path"))?;
        let folder = match self.value.place.as_deref() {
            Some(Place::File(file)) => file.parent(),
            _ => None,
        };
        let resolved = folder.unwrap_or(Path::new("")).join(written);
        visitor.visit_bytes(resolved.as_os_str().as_encoded_bytes())
    }
}

#[derive(Clone, Copy, PartialEq)]
enum MapRole {
    Struct,
    Entries,
}

fn seconds_and_nanos(duration: Duration, names: [&str; 2]) -> Value {
    names.into_iter().zip([duration.as_secs(), duration.subsec_nanos().into()].map(Value::from)).collect::<Map>().into()
}

fn guess_shape(text: &str) -> Option<Shape> {
    if parse_integer(text).is_some() || parse_float(text).is_some_and(f64::is_finite) {
        Some(Shape::Number)
    } else {
        parse_bool(text).filter(|_| text.len() > 1).map(|_| Shape::Bool)
    }
}

fn visit_integer<'de, V: Visitor<'de>>(number: i128, visitor: V) -> Read<V::Value> {
    match (u64::try_from(number), i64::try_from(number)) {
        (Ok(unsigned), _) => visitor.visit_u64(unsigned),
        (_, Ok(signed)) => visitor.visit_i64(signed),
        _ => {
            let too_large = Fault::mismatch(&visitor as &dyn Expected, "a number outside its range");
            visitor.visit_i128::<Fault>(number).map_err(|_| too_large)
        }
    }
}

macro_rules! delegate {
    ($target:ident: $($method:ident($($kind:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $(_: $kind,)* visitor: V) -> Read<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Fault;

    delegate! { integer:
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
    }
    delegate! { deserialize_str: deserialize_string() deserialize_char() deserialize_identifier() }
    delegate! { deserialize_seq: deserialize_tuple(usize) deserialize_tuple_struct(&'static str, usize) }
    delegate! { deserialize_any: deserialize_unit() deserialize_unit_struct(&'static str) }
    delegate! { deserialize_bytes: deserialize_byte_buf() }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match self.value.view() {
            View::Null => visitor.visit_unit(),
            View::Bool(flag) => visitor.visit_bool(flag),
            View::Integer(number) => visit_integer(number, visitor),
            View::Float(number) => visitor.visit_f64(number),
            View::String(text) => self.visit_untyped(text, visitor),
            View::List(items) => self.visit_items(items, visitor),
            View::Map(map) => self.visit_entries(map, visitor),
        }
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let flag = match self.prepared(Target::Bool)?.view() {
            View::Bool(flag) => Some(flag),
            View::Integer(number @ 0..=1) => Some(number == 1),
            View::String(text) => parse_bool(text),
            _ => None,
        };
        visitor.visit_bool(flag.ok_or_else(|| self.mismatch(&"a boolean such as `true`, `no` or `on`"))?)
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let number = self.float(&visitor)?;
        if number.is_finite() && (number as f32).is_infinite() {
            return Err(Fault::mismatch("f32", "a number outside its range"));
        }
        visitor.visit_f64(number)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let number = self.float(&visitor)?;
        visitor.visit_f64(number)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let value = self.prepared(Target::String)?;
        match (value.spelling(), value.view()) {
            (Some(text), _) | (None, View::String(text)) => visitor.visit_str(text),
            (None, View::Bool(flag)) => visitor.visit_string(flag.to_string()),
            (None, View::Integer(number)) => visitor.visit_string(number.to_string()),
            (None, View::Float(number)) => visitor.visit_string(format!("{number:?}")),
            _ => Err(self.mismatch(&visitor)),
        }
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match self.value.as_str() {
            Some(text) => visitor.visit_bytes(text.as_bytes()),
            None => self.deserialize_seq(visitor),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let not_implied =
            || self.context.existing_notes().is_some_and(|notes| notes.not_implied.contains(&self.trail.to_string()));
        if matches!(self.value.data, Data::Null) || (self.is_implied() && not_implied()) {
            visitor.visit_none()
        } else {
            visitor.visit_some(self)
        }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Read<V::Value> {
        if name == CONFIG_PATH {
            return self.visit_path(visitor);
        }
        visitor.visit_newtype_struct(self.with(&*self.prepared(Target::Named(name))?))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let list = text_as_list(&*self.prepared(Target::List)?)?;
        match list.view() {
            View::List(items) => self.visit_items(items, visitor),
            View::Map(map) => {
                // `USERS_0_NAME` implies an item just as it implies a field.
                let indexes: Vec<String> = (0..map.len()).map(|index| index.to_string()).collect();
                let indexes: Vec<&str> = indexes.iter().map(String::as_str).collect();
                let items = spread_loose(map, &indexes, Case::Sensitive, &|_| false)?.as_indexed();
                self.visit_items(&items.ok_or_else(|| self.mismatch(&visitor))?, visitor)
            }
            _ => Err(self.mismatch(&visitor)),
        }
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let value = self.prepared(Target::Map)?;
        let value = as_section(&value)?;
        self.visit_entries(value.as_map().ok_or_else(|| self.mismatch(&visitor))?, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        let value = self.prepared(Target::Named(name))?;
        let value = match (value.as_map(), name, fields) {
            (None, "Duration", ["secs", "nanos"]) => Cow::Owned(self.with(&value).duration()?),
            (None, "SystemTime", ["secs_since_epoch", _]) => Cow::Owned(self.with(&value).time()?),
            _ => as_section(&value)?,
        };
        self.visit_fields(value.as_map().ok_or_else(|| self.mismatch(&visitor))?, fields, MapRole::Struct, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        let value = self.prepared(Target::Named(name))?;
        let (text, null) = (value.to_text(), Value::null());
        let (given, content) = match (&text, value.as_map().filter(|map| map.len() == 1)) {
            (Some(text), _) => (text.trim(), &null),
            (None, Some(map)) => map.at(0),
            (None, None) => return Err(self.mismatch(&visitor)),
        };
        let ignores_case = self.context.rules.case == Case::Insensitive;
        let mut similar = variants.iter().filter(|variant| {
            (ignores_case && equal_ignoring_case(variant, given))
                || (content.is_loose() && squash(variant).eq(squash(given)))
        });
        let name = match (similar.next(), similar.next()) {
            (Some(only), None) => only,
            (None, _) if self.is_implied() => return Err(Fault::new(Cause::NotImplied)),
            _ => given,
        };
        // A bare name is the value itself, perhaps a secret, so it stays out of the path.
        let nested = Trail::Key(self.trail, name);
        let trail = if text.is_some() { self.trail } else { &nested };
        visitor.visit_enum(Variant { name, content: Reader { value: content, trail, context: self.context } })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_unit()
    }
}

/// Text stands for a map when it holds a JSON object, or is an XML element with nothing in it.
fn as_section(value: &Value) -> Read<Cow<'_, Value>> {
    if value.has(mark::REPEATABLE) && value.as_str() == Some("") {
        return Ok(Cow::Owned(super::empty_map()));
    }
    Ok(text_as_map(value)?.map_or(Cow::Borrowed(value), Cow::Owned))
}
