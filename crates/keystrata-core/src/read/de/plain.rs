//! The shortest way to read a scalar, or nothing, where no hook or rival has a say.

use std::any::type_name;

use serde::de::{Deserializer, Visitor};

use crate::value::Data;
use crate::value::convert::parse_bool;
use crate::{Value, View};

/// Whether reading a `T` from `value` runs only serde's own code, which can be run again unnoticed
/// if it is declined. The compiler works this out. A type that it misses merely takes the longer way.
#[inline(always)]
pub(super) fn is_plain<T>(value: Option<&Value>) -> bool {
    let name = type_name::<T>();
    let inner = name.strip_prefix("core::option::Option<").and_then(|rest| rest.strip_suffix('>'));
    let scalar = inner.unwrap_or(name);
    let is_primitive = scalar.len() <= "usize".len();
    is_primitive
        || matches!(scalar, "alloc::string::String" | "std::path::PathBuf")
        || (inner.is_some() && value.is_none_or(Value::is_null))
}

/// A deserializer that declines whatever needs more converting or an error message. The full reader then takes over.
#[derive(Clone, Copy)]
pub(super) struct Plain<'a> {
    pub(super) value: Option<&'a Value>,
}

#[derive(Debug)]
pub(super) struct Declined;

impl std::fmt::Display for Declined {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("declined")
    }
}

impl std::error::Error for Declined {}

impl serde::de::Error for Declined {
    fn custom<T>(_: T) -> Self {
        Self
    }
}

impl<'a> Plain<'a> {
    #[inline(always)]
    fn data(self) -> Result<&'a Data, Declined> {
        Ok(&self.value.ok_or(Declined)?.data)
    }
}

macro_rules! read_integers {
    ($($method:ident)*) => {$(
        #[inline(always)]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
            match self.data()? {
                Data::Unsigned(number) => visitor.visit_u64(*number),
                Data::Signed(number) => visitor.visit_i64(*number),
                Data::String(text) => visitor.visit_u64(text.parse().map_err(|_| Declined)?),
                _ => Err(Declined),
            }
        }
    )*};
}

impl<'de> Deserializer<'de> for Plain<'_> {
    type Error = Declined;

    #[inline(always)]
    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Declined> {
        Err(Declined)
    }

    read_integers! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
    }

    #[inline(always)]
    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        visitor.visit_bool(match self.data()? {
            Data::Bool(flag) => *flag,
            Data::String(text) => parse_bool(text).ok_or(Declined)?,
            _ => return Err(Declined),
        })
    }

    #[inline(always)]
    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        let Some(View::Float(number)) = self.value.map(Value::view) else { return Err(Declined) };
        visitor.visit_f64(number)
    }

    #[inline(always)]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        let Data::String(text) = self.data()? else { return Err(Declined) };
        visitor.visit_str(text)
    }

    #[inline(always)]
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        self.deserialize_str(visitor)
    }

    #[inline(always)]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        if self.value.is_none_or(Value::is_null) { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    serde::forward_to_deserialize_any! {
        i128 u128 f32 char bytes byte_buf unit unit_struct newtype_struct seq tuple tuple_struct map struct enum
        identifier ignored_any
    }
}
