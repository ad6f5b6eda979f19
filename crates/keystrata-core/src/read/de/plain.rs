//! The shortest way to read a scalar, or nothing, where no hook or rival has a say.

use std::cell::Cell;

use serde::de::{Deserializer, Visitor};

use crate::value::Data;
use crate::value::convert::parse_bool;
use crate::{Value, View};

/// Declines whatever needs more converting, or explaining, which the full reader then does.
#[derive(Clone, Copy)]
pub(super) struct Plain<'a> {
    pub(super) value: Option<&'a Value>,
    /// A type may forgive errors, so its success does not show that it was given the value.
    pub(super) was_taken: &'a Cell<bool>,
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

    #[inline(always)]
    fn taken<T>(self, typed: T) -> Result<T, Declined> {
        self.was_taken.set(true);
        Ok(typed)
    }
}

macro_rules! read_integers {
    ($($method:ident)*) => {$(
        #[inline(always)]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
            self.taken(match self.data()? {
                Data::Unsigned(number) => visitor.visit_u64(*number)?,
                Data::Signed(number) => visitor.visit_i64(*number)?,
                Data::String(text) => visitor.visit_u64(text.parse().map_err(|_| Declined)?)?,
                _ => return Err(Declined),
            })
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
        self.taken(visitor.visit_bool(match self.data()? {
            Data::Bool(flag) => *flag,
            Data::String(text) => parse_bool(text).ok_or(Declined)?,
            _ => return Err(Declined),
        })?)
    }

    #[inline(always)]
    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        let Some(View::Float(number)) = self.value.map(Value::view) else { return Err(Declined) };
        self.taken(visitor.visit_f64(number)?)
    }

    #[inline(always)]
    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        let Data::String(text) = self.data()? else { return Err(Declined) };
        self.taken(visitor.visit_str(text)?)
    }

    #[inline(always)]
    fn deserialize_string<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        self.deserialize_str(visitor)
    }

    #[inline(always)]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        if self.value.is_none_or(Value::is_null) { self.taken(visitor.visit_none()?) } else { visitor.visit_some(self) }
    }

    serde::forward_to_deserialize_any! {
        i128 u128 f32 char bytes byte_buf unit unit_struct newtype_struct seq tuple tuple_struct map struct enum
        identifier ignored_any
    }
}
