//! The shortest way to read a number or boolean that already has its type.

use std::cell::Cell;

use serde::de::{Deserializer, Visitor};

use crate::Value;
use crate::value::Data;

/// Declines whatever needs converting or explaining, which the full reader then does.
pub(super) struct Plain<'a> {
    pub(super) value: &'a Value,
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

macro_rules! read_typed {
    ($($method:ident)*) => {$(
        #[inline(always)]
        fn $method<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
            let typed = match self.value.data {
                Data::Unsigned(number) => visitor.visit_u64(number)?,
                Data::Signed(number) => visitor.visit_i64(number)?,
                _ => return Err(Declined),
            };
            self.was_taken.set(true);
            Ok(typed)
        }
    )*};
}

impl<'de> Deserializer<'de> for Plain<'_> {
    type Error = Declined;

    #[inline(always)]
    fn deserialize_any<V: Visitor<'de>>(self, _: V) -> Result<V::Value, Declined> {
        Err(Declined)
    }

    read_typed! {
        deserialize_i8 deserialize_i16 deserialize_i32 deserialize_i64
        deserialize_u8 deserialize_u16 deserialize_u32 deserialize_u64
    }

    #[inline(always)]
    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Result<V::Value, Declined> {
        let Data::Bool(flag) = self.value.data else { return Err(Declined) };
        let typed = visitor.visit_bool(flag)?;
        self.was_taken.set(true);
        Ok(typed)
    }

    serde::forward_to_deserialize_any! {
        i128 u128 f32 f64 char str string bytes byte_buf option unit unit_struct newtype_struct seq tuple
        tuple_struct map struct enum identifier ignored_any
    }
}
