//! Serde's access traits for lists, maps and absent values.

use std::any::type_name;
use std::marker::PhantomData;

use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, Visitor};

use super::adapt;
use super::fault::Fault;
use super::notes::Trail;
use super::reader::Reader;
use crate::Value;

pub(super) struct ListReader<'a> {
    pub(super) parent: Reader<'a>,
    pub(super) items: std::iter::Enumerate<std::slice::Iter<'a, Value>>,
}

impl<'de> de::SeqAccess<'de> for ListReader<'_> {
    type Error = Fault;

    fn next_element_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        let next = self.items.next();
        next.map(|(index, item)| self.parent.at(&Trail::Index(self.parent.trail, index), item).read_seed(seed))
            .transpose()
    }

    fn next_element<T: Deserialize<'de>>(&mut self) -> Result<Option<T>, Fault> {
        let next = self.items.next();
        next.map(|(index, item)| self.parent.at(&Trail::Index(self.parent.trail, index), item).read()).transpose()
    }

    fn size_hint(&self) -> Option<usize> {
        Some(self.items.len())
    }
}

/// Whether the type has said which fields it has.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum FieldListing {
    Listed,
    Unlisted,
}

impl<'a, I> MapReader<'a, I> {
    #[inline]
    fn take_current(&mut self) -> Result<(&'a str, &'a Value), Fault> {
        self.current.take().ok_or_else(|| de::Error::custom("a value was read before its key"))
    }
}

pub(super) struct MapReader<'a, I> {
    pub(super) parent: Reader<'a>,
    pub(super) entries: I,
    pub(super) listing: FieldListing,
    pub(super) fields: &'a [&'a str],
    pub(super) current: Option<(&'a str, &'a Value)>,
    pub(super) is_first: bool,
}

impl<'a, 'de, I: Iterator<Item = (&'a str, &'a Value)>> de::MapAccess<'de> for MapReader<'a, I> {
    type Error = Fault;

    #[inline]
    fn next_key_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<Option<S::Value>, Fault> {
        self.current = self.entries.next();
        let Some((key, value)) = self.current else { return Ok(None) };
        let may_start_buffer = self.listing == FieldListing::Unlisted && std::mem::take(&mut self.is_first);
        match seed.deserialize(KeyReader { key, may_start_buffer, parent: self.parent }) {
            Err(_) if self.listing == FieldListing::Unlisted && is_long_variable(key, value) => Err(Fault::cut_short()),
            outcome => outcome.map(Some),
        }
    }

    #[inline]
    fn next_key<K: Deserialize<'de>>(&mut self) -> Result<Option<K>, Fault> {
        let read = self.next_key_seed(PhantomData);
        if self.parent.context.wants_choices()
            && let Some((key, _)) = self.current
        {
            self.parent.note_synonyms::<K>(key, self.fields);
        }
        read
    }

    fn next_value_seed<S: DeserializeSeed<'de>>(&mut self, seed: S) -> Result<S::Value, Fault> {
        if self.listing == FieldListing::Listed && adapt::is_adjacent_tag(type_name::<S>()) {
            adapt::check_serde(self.parent.context.snapshot)?;
            self.parent.before_buffering()?;
        }
        let (key, value) = self.take_current()?;
        self.parent.at(&Trail::Key(self.parent.trail, key), value).read_seed(seed)
    }

    #[inline]
    fn next_value<T: Deserialize<'de>>(&mut self) -> Result<T, Fault> {
        let (key, value) = self.take_current()?;
        if let Some(typed) = self.parent.with(value).read_plain() {
            return Ok(typed);
        }
        let may_split = self.listing == FieldListing::Unlisted && is_long_variable(key, value);
        if may_split && value.is_rival() {
            return Err(Fault::cut_short());
        }
        let trail = Trail::Key(self.parent.trail, key);
        let entry = self.parent.at(&trail, value);
        match entry.read() {
            Err(_) if may_split => {
                entry.loose_variable().and_then(|variable| entry.context.notes().variables_used.remove(&variable));
                Err(Fault::cut_short())
            }
            _ if self.listing == FieldListing::Unlisted && entry.has_untaken_long_variable() => Err(Fault::cut_short()),
            outcome => outcome,
        }
    }

    fn next_entry<K: Deserialize<'de>, V: Deserialize<'de>>(&mut self) -> Result<Option<(K, V)>, Fault> {
        self.next_key()?.map(|key| Ok((key, self.next_value()?))).transpose()
    }
}

/// Whether this is a variable of several words. In a map, `EAST_PORT` may be the field `port` of the entry `east`.
pub(super) fn is_long_variable(key: &str, value: &Value) -> bool {
    value.is_unplaced() && key.contains('_')
}

impl Reader<'_> {
    /// Whether no field has taken some variable here. `EU_WEST_URL` is filed within a known `eu`, but may mean a new
    /// entry.
    fn has_untaken_long_variable(&self) -> bool {
        let Some(map) = self.value.as_map().filter(|map| map.has_loose_keys) else { return false };
        let mut origins =
            map.iter().filter(|(key, value)| is_long_variable(key, value)).filter_map(|(_, value)| value.origin());
        origins.any(|origin| !self.context.notes().variables_used.contains_key(&origin.to_string()))
    }
}

/// A map key: a name for fields, or text that converts for maps keyed by numbers and enums.
struct KeyReader<'a> {
    key: &'a str,
    /// Whether this is the first key of a map for which the type has listed no fields.
    may_start_buffer: bool,
    parent: Reader<'a>,
}

macro_rules! convert_key {
    ($($method:ident($($name:ident: $kind:ty),*))*) => {$(
        fn $method<V: Visitor<'de>>(self, $($name: $kind,)* visitor: V) -> Result<V::Value, Fault> {
            Reader { value: &Value::text(self.key), ..self.parent }.$method($($name,)* visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for KeyReader<'_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_str(self.key)
    }

    #[inline]
    fn deserialize_identifier<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        // A struct with `flatten` asks for a map, and then for its keys as names.
        if self.may_start_buffer {
            adapt::check_serde(self.parent.context.snapshot)?;
            self.parent.before_buffering()?;
        }
        visitor.visit_str(self.key)
    }

    convert_key! {
        deserialize_bool() deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64()
        deserialize_i128() deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64()
        deserialize_u128() deserialize_f32() deserialize_f64() deserialize_option()
        deserialize_newtype_struct(name: &'static str)
        deserialize_enum(name: &'static str, variants: &'static [&'static str])
    }

    serde::forward_to_deserialize_any! {
        char str string bytes byte_buf unit unit_struct seq tuple tuple_struct map struct ignored_any
    }
}

/// A deserializer for a path that has no value.
pub(super) struct Absent<'a> {
    pub(super) reader: Reader<'a>,
}

impl<'de> Deserializer<'de> for Absent<'_> {
    type Error = Fault;

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        Err(Fault::mismatch(&visitor as &dyn de::Expected, "nothing"))
    }

    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Fault> {
        visitor.visit_none()
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Result<V::Value, Fault> {
        Reader { value: &super::empty_map(), ..self.reader }.deserialize_struct(name, fields, visitor)
    }

    serde::forward_to_deserialize_any! {
        bool i8 i16 i32 i64 i128 u8 u16 u32 u64 u128 f32 f64 char str string bytes byte_buf unit
        unit_struct newtype_struct seq tuple tuple_struct map enum identifier ignored_any
    }
}
