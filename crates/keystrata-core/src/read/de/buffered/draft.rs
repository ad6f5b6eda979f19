//! A tree as it is handed to serde: typed, with the keys that the type has.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, Unexpected, Visitor};

use crate::read::de::fault::{Cause, Fault, POISON, Read, announce, overhear};
use crate::read::de::notes::{Context, Trail};
use crate::read::de::reader::Reader;
use crate::{KeyPath, Map, Value, View};

/// More newtypes than any type has around one value.
const WRAPPINGS: u8 = 6;

pub(super) type Entry = (Draft, Draft);

#[derive(Clone)]
pub(super) enum Draft {
    Null,
    Bool(bool),
    Unsigned(u64),
    Signed(i64),
    Float(f64),
    Text(Arc<str>),
    Bytes(Arc<[u8]>),
    List(Arc<[Draft]>),
    Map(Arc<[Entry]>),
    /// What no type takes: a number within this many newtypes.
    Poison(u8),
    /// The form that serde has for something that people write as text, and what they wrote.
    Translated(Arc<(Draft, Value)>),
    Choice(Arc<Choice>),
    Unread(Arc<Unread>),
    /// The value of a key that nothing takes.
    Stray(Value),
    /// The same, for a key that the type is not even shown.
    Withheld(Value),
}

/// A value that the variants of an untagged enum want in different forms, likeliest first.
pub(super) struct Choice {
    pub(super) options: Vec<Draft>,
    pub(super) chosen: AtomicUsize,
}

/// A value that serde does not buffer, so that its type can ask for it in the usual way.
pub(super) struct Unread {
    pub(super) value: Value,
    pub(super) trail: String,
    pub(super) path: KeyPath,
}

impl Draft {
    pub(super) const POISON: Self = Self::Poison(WRAPPINGS);

    pub(super) fn text(text: &str) -> Self {
        Self::Text(text.into())
    }

    pub(super) fn integer(number: i128) -> Option<Self> {
        u64::try_from(number).map(Self::Unsigned).or(i64::try_from(number).map(Self::Signed)).ok()
    }

    /// `value` as it is.
    pub(super) fn of(value: &Value) -> Self {
        match value.view() {
            View::Null => Self::Null,
            View::Bool(flag) => Self::Bool(flag),
            View::Integer(number) => Self::integer(number).unwrap_or(Self::Null),
            View::Float(number) => Self::Float(number),
            View::String(text) => Self::text(text),
            View::List(items) => Self::List(items.iter().map(Self::of).collect()),
            View::Map(map) => Self::Map(map.iter().map(|(key, value)| (Self::text(key), Self::of(value))).collect()),
        }
    }

    pub(super) fn is_text(&self, other: &str) -> bool {
        matches!(self, Self::Text(text) if **text == *other)
    }

    pub(super) fn translating(self, written: &Value) -> Self {
        Self::Translated(Arc::new((self, written.clone())))
    }

    fn chosen(&self) -> &Self {
        match self {
            Self::Choice(choice) => choice.options[choice.chosen.load(Ordering::Relaxed)].chosen(),
            Self::Translated(translated) => &translated.0,
            other => other,
        }
    }

    pub(super) fn to_value(&self) -> Value {
        match self {
            Self::Choice(choice) => choice.options[choice.chosen.load(Ordering::Relaxed)].to_value(),
            Self::Translated(translated) => translated.1.clone(),
            Self::Null | Self::Poison(_) => Value::null(),
            Self::Bool(flag) => (*flag).into(),
            Self::Unsigned(number) => (*number).into(),
            Self::Signed(number) => (*number).into(),
            Self::Float(number) => (*number).into(),
            Self::Text(text) => Value::from(&**text),
            Self::Bytes(bytes) => Value::from(&*String::from_utf8_lossy(bytes)),
            Self::List(items) => items.iter().map(Self::to_value).collect::<Vec<_>>().into(),
            Self::Map(entries) => entries
                .iter()
                .map(|(key, value)| (key.to_value().to_text().unwrap_or_default(), value.to_value()))
                .collect::<Map>()
                .into(),
            Self::Unread(unread) => unread.value.clone(),
            Self::Stray(value) | Self::Withheld(value) => value.clone(),
        }
    }
}

/// Answers as serde's own buffer does, so that a probe means the same inside one and outside.
#[derive(Clone, Copy)]
pub(super) struct Drafted<'a> {
    pub(super) draft: &'a Draft,
    pub(super) context: &'a Context<'a>,
}

impl<'a> Drafted<'a> {
    fn of(&self, draft: &'a Draft) -> Self {
        Self { draft: draft.chosen(), ..*self }
    }

    /// Serde is asking for this value as a type, and not for its buffer.
    fn read<'de, T: Deserialize<'de>>(self) -> Read<T> {
        match self.draft {
            Draft::Unread(unread) => {
                let reader = Reader {
                    value: &unread.value,
                    trail: &Trail::Resumed(&unread.trail, &unread.path),
                    context: self.context,
                };
                // What goes on in there says nothing of the place being probed.
                return overhear(|| reader.read()).0;
            }
            Draft::Poison(_) => announce(&Cause::Unbuffered),
            _ => {}
        }
        T::deserialize(self)
    }

    fn refuse<T>(&self, expected: &dyn de::Expected) -> Read<T> {
        let found = match self.draft.chosen() {
            Draft::Poison(_) => Unexpected::NewtypeStruct,
            Draft::Null => Unexpected::Unit,
            Draft::Bool(flag) => Unexpected::Bool(*flag),
            Draft::List(_) => Unexpected::Seq,
            Draft::Map(_) => Unexpected::Map,
            _ => Unexpected::Other("something else"),
        };
        Err(de::Error::invalid_type(found, expected))
    }
}

impl<'de> Deserializer<'de> for Drafted<'_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match self.draft.chosen() {
            Draft::Null | Draft::Choice(_) | Draft::Translated(_) => visitor.visit_unit(),
            Draft::Bool(flag) => visitor.visit_bool(*flag),
            Draft::Unsigned(number) => visitor.visit_u64(*number),
            Draft::Signed(number) => visitor.visit_i64(*number),
            Draft::Float(number) => visitor.visit_f64(*number),
            Draft::Text(text) => visitor.visit_str(text),
            Draft::Bytes(bytes) => visitor.visit_bytes(bytes),
            Draft::Poison(0) => visitor.visit_f64(POISON),
            Draft::Poison(wrappings) => {
                visitor.visit_newtype_struct(Drafted { draft: &Draft::Poison(wrappings - 1), ..self })
            }
            Draft::Unread(unread) => Drafted { draft: &Draft::of(&unread.value), ..self }.deserialize_any(visitor),
            Draft::Stray(value) | Draft::Withheld(value) => {
                Drafted { draft: &Draft::of(value), ..self }.deserialize_any(visitor)
            }
            Draft::List(items) => {
                let mut access = Items { parent: self, items: items.iter() };
                let typed = visitor.visit_seq(&mut access)?;
                match access.items.len() {
                    0 => Ok(typed),
                    extra => Err(de::Error::invalid_length(items.len(), &&*format!("{} items", items.len() - extra))),
                }
            }
            Draft::Map(entries) => {
                visitor.visit_map(Entries { parent: self, entries: entries.iter(), value: &Draft::Null })
            }
        }
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if matches!(self.draft.chosen(), Draft::Null) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, _: &'static str, visitor: V) -> Read<V::Value> {
        visitor.visit_newtype_struct(self)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        _: &'static str,
        _: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        match self.draft.chosen() {
            name @ Draft::Text(_) => {
                visitor.visit_enum(Variant { name: self.of(name), content: self.of(&Draft::Null) })
            }
            Draft::Map(entries) if entries.len() == 1 => {
                visitor.visit_enum(Variant { name: self.of(&entries[0].0), content: self.of(&entries[0].1) })
            }
            _ => self.refuse(&"string or map"),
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

struct Items<'a> {
    parent: Drafted<'a>,
    items: std::slice::Iter<'a, Draft>,
}

impl<'de> de::SeqAccess<'de> for Items<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<Option<S::Value>> {
        self.items.next().map(|item| seed.deserialize(self.parent.of(item))).transpose()
    }

    fn next_element<T: Deserialize<'de>>(&mut self) -> Read<Option<T>> {
        self.items.next().map(|item| self.parent.of(item).read()).transpose()
    }
}

struct Entries<'a> {
    parent: Drafted<'a>,
    entries: std::slice::Iter<'a, Entry>,
    value: &'a Draft,
}

impl<'de> de::MapAccess<'de> for Entries<'_> {
    type Error = Fault;

    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<Option<S::Value>> {
        let Some((key, value)) = self.entries.find(|(_, value)| !matches!(value, Draft::Withheld(_))) else {
            return Ok(None);
        };
        self.value = value;
        seed.deserialize(self.parent.of(key)).map(Some)
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Read<S::Value> {
        seed.deserialize(self.parent.of(self.value))
    }

    fn next_value<T: Deserialize<'de>>(&mut self) -> Read<T> {
        self.parent.of(self.value).read()
    }

    fn next_entry<K: Deserialize<'de>, V: Deserialize<'de>>(&mut self) -> Read<Option<(K, V)>> {
        self.next_key()?.map(|key| Ok((key, self.next_value()?))).transpose()
    }
}

struct Variant<'a> {
    name: Drafted<'a>,
    content: Drafted<'a>,
}

impl<'de> de::EnumAccess<'de> for Variant<'_> {
    type Error = Fault;
    type Variant = Self;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<(S::Value, Self)> {
        Ok((seed.deserialize(self.name)?, self))
    }
}

impl<'de> de::VariantAccess<'de> for Variant<'_> {
    type Error = Fault;

    fn unit_variant(self) -> Read<()> {
        Deserialize::deserialize(self.content)
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<S::Value> {
        seed.deserialize(self.content)
    }

    fn newtype_variant<T: Deserialize<'de>>(self) -> Read<T> {
        self.content.read()
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Read<V::Value> {
        self.content.deserialize_any(visitor)
    }

    fn struct_variant<V: Visitor<'de>>(self, _: &'static [&'static str], visitor: V) -> Read<V::Value> {
        self.content.deserialize_any(visitor)
    }
}
