//! Serializes a [`Value`], and makes one from anything that serde can serialize.

use serde::ser::{self, Serialize, Serializer};

use crate::{Error, ErrorKind, KeyPath, Map, Result, Value, View};

/// What is shown in place of a secret.
pub const MASK: &str = "<secret>";
/// The newtype name under which the mask is serialized, so that it is never taken for a value.
pub const SECRET_TOKEN: &str = "$keystrata::secret";

/// The newtype name under which a secret gives its real content to [`Value::from_serialize`].
pub const EXPOSED_TOKEN: &str = "$keystrata::exposed";

/// Whether `S` is the serializer of [`Value::from_serialize`], which keeps a secret secret.
pub fn is_value_serializer<S>() -> bool {
    std::any::type_name::<S>() == std::any::type_name::<ToValue>()
}

/// Whether the type of this name is one of the standard maps, which forget the order of their keys.
#[inline]
pub(crate) fn is_unordered_map(type_name: &str) -> bool {
    type_name.starts_with("std::collections::hash::map::") || type_name.starts_with("alloc::collections::btree::map::")
}

impl Serialize for Value {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        match self.view() {
            _ if self.is_masked() => out.serialize_newtype_struct(SECRET_TOKEN, MASK),
            View::Null => out.serialize_unit(),
            View::Bool(flag) => out.serialize_bool(flag),
            View::Integer(number) => match i64::try_from(number) {
                Ok(signed) => out.serialize_i64(signed),
                Err(_) => out.serialize_u64(number as u64),
            },
            View::Float(number) => out.serialize_f64(number),
            View::String(text) => out.serialize_str(text),
            View::List(items) => out.collect_seq(items),
            View::Map(map) => out.collect_map(map.iter()),
        }
    }
}

impl Value {
    /// Converts anything that serde can serialize.
    ///
    /// # Errors
    /// The value has an integer outside `i64` and `u64`, a map key that is not a scalar, or a masked secret. A `Secret`
    /// that holds text, bytes or a number is taken, and stays secret.
    pub fn from_serialize<T: Serialize + ?Sized>(value: &T) -> Result<Self> {
        value.serialize(ToValue).map_err(|SerializeError(error)| error)
    }
}

#[derive(Debug)]
struct SerializeError(Error);

fn serialize_error(message: impl Into<String>) -> SerializeError {
    SerializeError(Error::new(ErrorKind::Type, message))
}

impl std::fmt::Display for SerializeError {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.0.fmt(out)
    }
}

impl std::error::Error for SerializeError {}

impl ser::Error for SerializeError {
    fn custom<T: std::fmt::Display>(message: T) -> Self {
        serialize_error(message.to_string())
    }
}

type Serialized<T = Value> = Result<T, SerializeError>;

struct ToValue;

macro_rules! serialize_scalars {
    ($($method:ident: $source:ty => $wide:ty),* $(,)?) => {$(
        fn $method(self, scalar: $source) -> Serialized {
            Ok(<$wide>::from(scalar).into())
        }
    )*};
}

impl Serializer for ToValue {
    type Ok = Value;
    type Error = SerializeError;
    type SerializeSeq = Collector;
    type SerializeTuple = Collector;
    type SerializeTupleStruct = Collector;
    type SerializeTupleVariant = Collector;
    type SerializeMap = Collector;
    type SerializeStruct = Collector;
    type SerializeStructVariant = Collector;

    serialize_scalars! {
        serialize_bool: bool => bool, serialize_i8: i8 => i64, serialize_i16: i16 => i64,
        serialize_i32: i32 => i64, serialize_i64: i64 => i64, serialize_u8: u8 => u64,
        serialize_u16: u16 => u64, serialize_u32: u32 => u64, serialize_u64: u64 => u64,
        serialize_f64: f64 => f64, serialize_char: char => String, serialize_str: &str => Value,
    }

    fn serialize_i128(self, number: i128) -> Serialized {
        let narrowed = i64::try_from(number).map(Value::from).or(u64::try_from(number).map(Value::from));
        narrowed.map_err(|_| serialize_error("an integer must fit i64 or u64"))
    }

    fn serialize_u128(self, number: u128) -> Serialized {
        self.serialize_i128(number.try_into().unwrap_or(i128::MAX))
    }

    // The number is widened through its shortest spelling, so that 0.1 stays 0.1.
    fn serialize_f32(self, number: f32) -> Serialized {
        Ok(number.to_string().parse().unwrap_or(f64::from(number)).into())
    }

    fn serialize_bytes(self, bytes: &[u8]) -> Serialized {
        self.collect_seq(bytes)
    }

    fn serialize_none(self) -> Serialized {
        Ok(Value::null())
    }

    fn serialize_some<T: Serialize + ?Sized>(self, value: &T) -> Serialized {
        value.serialize(self)
    }

    fn serialize_unit(self) -> Serialized {
        Ok(Value::null())
    }

    fn serialize_unit_struct(self, _: &'static str) -> Serialized {
        Ok(Value::null())
    }

    fn serialize_unit_variant(self, _: &'static str, _: u32, variant: &'static str) -> Serialized {
        Ok(variant.into())
    }

    fn serialize_newtype_struct<T: Serialize + ?Sized>(self, name: &'static str, value: &T) -> Serialized {
        if name == SECRET_TOKEN {
            return Err(serialize_error("a secret would be stored as its mask; expose it first"));
        }
        value.serialize(self).map(|value| if name == EXPOSED_TOKEN { value.into_secret() } else { value })
    }

    fn serialize_newtype_variant<T: Serialize + ?Sized>(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        value: &T,
    ) -> Serialized {
        Collector::new(Some(variant)).finish(value.serialize(self)?)
    }

    fn serialize_seq(self, _: Option<usize>) -> Serialized<Collector> {
        Ok(Collector::new(None))
    }

    fn serialize_tuple(self, _: usize) -> Serialized<Collector> {
        Ok(Collector::new(None))
    }

    fn serialize_tuple_struct(self, _: &'static str, _: usize) -> Serialized<Collector> {
        Ok(Collector::new(None))
    }

    fn serialize_tuple_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Serialized<Collector> {
        Ok(Collector::new(Some(variant)))
    }

    fn serialize_map(self, _: Option<usize>) -> Serialized<Collector> {
        Ok(Collector::new(None))
    }

    /// Sorts the keys of a `HashMap`. They come in another order each time, which must not pass for a change.
    fn collect_map<K: Serialize, V: Serialize, I: IntoIterator<Item = (K, V)>>(self, entries: I) -> Serialized {
        let mut collector = Collector::new(None);
        for (key, value) in entries {
            ser::SerializeMap::serialize_entry(&mut collector, &key, &value)?;
        }
        let map = ser::SerializeMap::end(collector)?;
        if !std::any::type_name::<I>().starts_with("&std::collections::hash::map::") {
            return Ok(map);
        }
        let mut sorted: Vec<_> = map.entries().map(|(key, value)| (key, value.clone())).collect();
        sorted.sort_by_key(|(key, _)| *key);
        Ok(Map::from_iter(sorted).into())
    }

    fn serialize_struct(self, _: &'static str, _: usize) -> Serialized<Collector> {
        Ok(Collector::new(None))
    }

    fn serialize_struct_variant(
        self,
        _: &'static str,
        _: u32,
        variant: &'static str,
        _: usize,
    ) -> Serialized<Collector> {
        Ok(Collector::new(Some(variant)))
    }
}

/// Gathers the parts of any compound value.
struct Collector {
    variant: Option<&'static str>,
    keys: Vec<String>,
    values: Vec<Value>,
}

impl Collector {
    fn new(variant: Option<&'static str>) -> Self {
        Self { variant, keys: Vec::new(), values: Vec::new() }
    }

    fn push<T: Serialize + ?Sized>(&mut self, value: &T) -> Serialized<()> {
        let place = || {
            self.keys.last().map_or_else(|| self.values.len().to_string(), |key| KeyPath::root().child(key).to_string())
        };
        let converted =
            value.serialize(ToValue).map_err(|SerializeError(error)| SerializeError(error.beneath(&place())))?;
        self.values.push(converted);
        Ok(())
    }

    fn finish(&self, value: Value) -> Serialized {
        Ok(match self.variant {
            Some(variant) => Map::from_iter([(variant, value)]).into(),
            None => value,
        })
    }

    fn finish_map(mut self) -> Serialized {
        let map: Map = self.keys.iter().zip(self.values.drain(..)).collect();
        self.finish(map.into())
    }
}

macro_rules! collect_items {
    ($($kind:ident::$method:ident),*) => {$(
        impl ser::$kind for Collector {
            type Ok = Value;
            type Error = SerializeError;

            fn $method<T: Serialize + ?Sized>(&mut self, value: &T) -> Serialized<()> {
                self.push(value)
            }

            fn end(mut self) -> Serialized {
                let items = std::mem::take(&mut self.values);
                self.finish(items.into())
            }
        }
    )*};
}

collect_items!(
    SerializeSeq::serialize_element,
    SerializeTuple::serialize_element,
    SerializeTupleStruct::serialize_field,
    SerializeTupleVariant::serialize_field
);

macro_rules! collect_fields {
    ($($kind:ident),*) => {$(
        impl ser::$kind for Collector {
            type Ok = Value;
            type Error = SerializeError;

            fn serialize_field<T: Serialize + ?Sized>(&mut self, key: &'static str, value: &T) -> Serialized<()> {
                self.keys.push(key.to_owned());
                self.push(value)
            }

            fn end(self) -> Serialized {
                self.finish_map()
            }
        }
    )*};
}

collect_fields!(SerializeStruct, SerializeStructVariant);

impl ser::SerializeMap for Collector {
    type Ok = Value;
    type Error = SerializeError;

    fn serialize_key<T: Serialize + ?Sized>(&mut self, key: &T) -> Serialized<()> {
        let key = key.serialize(ToValue)?.to_text();
        self.keys.push(key.ok_or_else(|| serialize_error("a map key must be text, a number or a boolean"))?);
        Ok(())
    }

    fn serialize_value<T: Serialize + ?Sized>(&mut self, value: &T) -> Serialized<()> {
        self.push(value)
    }

    fn end(self) -> Serialized {
        self.finish_map()
    }
}
