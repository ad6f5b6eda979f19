//! A tree as it is handed to serde: typed, with the keys that the type has.

use std::any::type_name;
use std::hash::{Hash, Hasher};
use std::mem::discriminant;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use ecow::EcoString;
use serde::de::value::{MapAccessDeserializer, SeqDeserializer, StrDeserializer};
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, IntoDeserializer, Unexpected, Visitor};

use super::type_info::digest;
use super::wording::{is_buffer, is_derived_name};
use crate::read::de::fault::{Fault, FaultCause, POISON, Read, announce, marker, overhear};
use crate::read::de::notes::{ReadContext, Trail};
use crate::read::de::reader::Reader;
use crate::{KeyPath, Map, Value, View};

pub(super) type DraftEntry = (Draft, Draft);

#[derive(Clone)]
pub(super) enum Draft {
    Null,
    Bool(bool),
    Integer(i128),
    Float(f64),
    Text(EcoString),
    /// Text that names a variant.
    Name(EcoString),
    Bytes(Arc<[u8]>),
    List(Arc<[Draft]>),
    Map(Arc<[DraftEntry]>),
    /// A value that no type takes, which is a number within this many newtypes.
    Poison(u8),
    /// A draft, and the value to show for it, such as the fields of a duration and `5s`.
    Translated(Arc<(Draft, Value)>),
    /// The forms that the variants of an untagged enum want, likeliest first, and the position of the chosen one.
    Choice(Arc<(Vec<Draft>, AtomicUsize)>),
    /// A value that serde does not buffer, with its path. Its type asks for it in the usual way.
    Unread(Arc<(Value, String, KeyPath)>),
    /// The value of a key that the type is not shown.
    Withheld(Value),
}

impl Draft {
    /// Poison with more newtypes than any type has around one value.
    pub(super) const POISON: Self = Self::Poison(6);

    pub(super) fn marker(number: usize) -> Self {
        Self::Bytes(marker(number).into())
    }

    pub(super) fn text(text: &str) -> Self {
        Self::Text(text.into())
    }

    /// Returns the draft of `value` as it is written.
    pub(super) fn of(value: &Value) -> Self {
        match value.view() {
            View::Null => Self::Null,
            View::Bool(flag) => Self::Bool(flag),
            View::Integer(number) => Self::Integer(number),
            View::Float(number) => Self::Float(number),
            View::String(text) => Self::text(text),
            View::List(items) => Self::List(items.iter().map(Self::of).collect()),
            View::Map(map) => Self::Map(map.iter().map(|(key, value)| (Self::text(key), Self::of(value))).collect()),
        }
    }

    pub(super) fn translating(self, written: &Value) -> Self {
        Self::Translated(Arc::new((self, written.clone())))
    }

    pub(super) fn chosen(&self) -> &Self {
        match self {
            Self::Choice(choice) => choice.0[choice.1.load(Ordering::Relaxed)].chosen(),
            Self::Translated(translated) => &translated.0,
            other => other,
        }
    }

    pub(super) fn as_str(&self) -> Option<&str> {
        match self.chosen() {
            Self::Text(text) | Self::Name(text) => Some(text),
            _ => None,
        }
    }

    /// Whether nothing of `value` has been converted, renamed or left out.
    pub(super) fn is_as_written(&self, value: &Value) -> bool {
        match (self.chosen(), value.view()) {
            (Self::Unread(unread), _) => unread.0.is_identical(value),
            (Self::Null, View::Null) | (Self::Bool(_), View::Bool(_)) | (Self::Float(_), View::Float(_)) => true,
            (Self::Integer(ours), View::Integer(theirs)) => *ours == theirs,
            (Self::List(ours), View::List(theirs)) => {
                ours.len() == theirs.len() && ours.iter().zip(theirs).all(|(ours, theirs)| ours.is_as_written(theirs))
            }
            (Self::Map(entries), View::Map(map)) => {
                let written = |key: &Self| map.get(key.as_str()?);
                entries.len() == map.len()
                    && entries.iter().all(|(key, ours)| written(key).is_some_and(|theirs| ours.is_as_written(theirs)))
            }
            (ours, theirs) => matches!(theirs, View::String(text) if ours.as_str() == Some(text)),
        }
    }

    pub(super) fn to_value(&self) -> Value {
        match self {
            Self::Choice(choice) => choice.0[choice.1.load(Ordering::Relaxed)].to_value(),
            Self::Translated(translated) => translated.1.clone(),
            Self::Null | Self::Poison(_) => Value::null(),
            Self::Bool(flag) => (*flag).into(),
            Self::Integer(number) => u64::try_from(*number).map_or(Value::from(*number as i64), Value::from),
            Self::Float(number) => (*number).into(),
            Self::Text(text) | Self::Name(text) => text.as_str().into(),
            Self::Bytes(bytes) => Value::from(&*String::from_utf8_lossy(bytes)),
            Self::List(items) => items.iter().map(Self::to_value).collect::<Vec<_>>().into(),
            Self::Map(entries) => {
                let key = |key: &Self| key.to_value().to_text().unwrap_or_default();
                entries.iter().map(|entry| (key(&entry.0), entry.1.to_value())).collect::<Map>().into()
            }
            Self::Unread(unread) => unread.0.clone(),
            Self::Withheld(value) => value.clone(),
        }
    }
}

/// Hashes only the shape: the keys, variants and kinds, and which types can hold each integer.
impl Hash for Draft {
    fn hash<H: Hasher>(&self, state: &mut H) {
        discriminant(self.chosen()).hash(state);
        match self.chosen() {
            Self::Name(name) => name.hash(state),
            Self::Integer(number) => {
                let fits = [0, 7, 8, 15, 16, 31, 32, 63].map(|bits| number.unsigned_abs() >> bits == 0);
                (*number < 0, fits).hash(state);
            }
            Self::List(items) => items.hash(state),
            Self::Map(entries) => entries.iter().for_each(|(key, value)| (key.as_str(), value).hash(state)),
            Self::Unread(unread) => Self::of(&unread.0).hash(state),
            _ => {}
        }
    }
}

/// A deserializer that answers as serde's own buffer does, so that a draft means the same inside a buffer and outside.
#[derive(Clone, Copy)]
pub(super) struct DraftReader<'a>(pub(super) &'a Draft, pub(super) &'a ReadContext<'a>);

impl<'a> DraftReader<'a> {
    fn entries(self, entries: &'a [DraftEntry]) -> DraftMapAccess<'a> {
        DraftMapAccess { entries: entries.iter(), value: self }
    }

    /// Notes which variant was read. A derived name is a bare enum with one case for each variant, whichever alias gave
    /// it.
    fn note_case<T>(self, read: &T) {
        if let Some(mut notes) = self.1.existing_notes()
            && let Some(cases) = &mut notes.cases
            && is_derived_name(type_name::<T>())
        {
            cases.push(digest(discriminant(read)));
        }
    }
}

impl<'de> IntoDeserializer<'de, Fault> for DraftReader<'_> {
    type Deserializer = Self;

    fn into_deserializer(self) -> Self {
        self
    }
}

impl<'de> Deserializer<'de> for DraftReader<'_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match self.0.chosen() {
            Draft::Null | Draft::Choice(_) | Draft::Translated(_) | Draft::Withheld(_) => visitor.visit_unit(),
            Draft::Bool(flag) => visitor.visit_bool(*flag),
            Draft::Integer(number) => crate::read::de::reader::give_integer(*number, visitor),
            Draft::Float(number) => visitor.visit_f64(*number),
            Draft::Text(text) | Draft::Name(text) => visitor.visit_str(text),
            Draft::Bytes(bytes) => visitor.visit_bytes(bytes),
            Draft::Poison(0) => visitor.visit_f64(POISON),
            Draft::Poison(wrappings) => {
                announce(&FaultCause::PoisonGiven { to: type_name::<V>(), is_direct: false });
                visitor.visit_newtype_struct(DraftReader(&Draft::Poison(wrappings - 1), self.1))
            }
            Draft::Unread(unread) => DraftReader(&Draft::of(&unread.0), self.1).deserialize_any(visitor),
            Draft::List(items) => {
                SeqDeserializer::new(items.iter().map(|item| DraftReader(item, self.1))).deserialize_any(visitor)
            }
            Draft::Map(entries) => visitor.visit_map(self.entries(entries)),
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if matches!(self.0.chosen(), Draft::Null) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Read<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(self, _: &str, _: &[&str], visitor: V) -> Read<V::Value> {
        match (self.0.as_str(), self.0.chosen()) {
            (Some(name), _) => visitor.visit_enum(UnitVariantAccess(name, self)),
            (_, Draft::Map(entries)) if entries.len() == 1 => {
                visitor.visit_enum(MapAccessDeserializer::new(self.entries(entries)))
            }
            (_, Draft::Poison(_)) => Err(de::Error::invalid_type(Unexpected::NewtypeStruct, &"string or map")),
            (_, Draft::Bytes(bytes)) => Err(de::Error::invalid_type(Unexpected::Bytes(bytes), &"string or map")),
            _ => Err(de::Error::invalid_type(Unexpected::Other("something else"), &"the name of a variant")),
        }
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_unit()
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct seq tuple tuple_struct map struct identifier
    }
}

/// A variant that is given by its name alone.
struct UnitVariantAccess<'a>(&'a str, DraftReader<'a>);

impl<'a, 'de> de::EnumAccess<'de> for UnitVariantAccess<'a> {
    type Error = Fault;
    type Variant = <StrDeserializer<'a, Fault> as de::EnumAccess<'de>>::Variant;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<(S::Value, Self::Variant)> {
        StrDeserializer::new(self.0).variant_seed(seed).inspect(|(case, _)| self.1.note_case(case))
    }
}

struct DraftMapAccess<'a> {
    entries: std::slice::Iter<'a, DraftEntry>,
    value: DraftReader<'a>,
}

impl<'de> de::MapAccess<'de> for DraftMapAccess<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<Option<S::Value>> {
        let Some((key, value)) = self.entries.find(|(_, value)| !matches!(value, Draft::Withheld(_))) else {
            return Ok(None);
        };
        self.value.0 = value;
        seed.deserialize(DraftReader(key, self.value.1)).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<S::Value> {
        if matches!(self.value.0, Draft::Poison(_)) {
            announce(&FaultCause::PoisonGiven { to: type_name::<S>(), is_direct: false });
        }
        seed.deserialize(self.value)
    }

    /// Reads a value that serde wants as a type, and not for its buffer.
    fn next_value<T: Deserialize<'de>>(&mut self) -> Read<T> {
        match self.value {
            DraftReader(Draft::Unread(unread), context) => {
                let reader = Reader { value: &unread.0, trail: &Trail::Resumed(&unread.1, &unread.2), context };
                // The errors of an unbuffered value say nothing of the place that is asked about.
                return if context.is_question { overhear(|| reader.read()).0 } else { reader.read() };
            }
            DraftReader(Draft::Poison(_), _) => {
                announce(&FaultCause::PoisonGiven { to: type_name::<T>(), is_direct: !is_buffer(type_name::<T>()) });
            }
            _ => {}
        }
        T::deserialize(self.value).inspect(|read| self.value.note_case(read))
    }

    fn next_entry<K: Deserialize<'de>, V: Deserialize<'de>>(&mut self) -> Read<Option<(K, V)>> {
        self.next_key()?.map(|key| Ok((key, self.next_value()?))).transpose()
    }
}
