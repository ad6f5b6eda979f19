//! What a type may want, going by the words with which serde's own types refuse a value.
//!
//! The words only suggest a conversion. Whether the type takes it is always the type's to say.

use serde::de::Unexpected;

use super::signals::{CONVERTIBLE, MISREAD};
use crate::value::convert::{RELATIVE_PATH_EXPECTED, parse_bool, parse_duration, parse_float, parse_integer};
use crate::value::time::parse_time;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum WantedKind {
    Bool,
    Integer,
    NarrowFloat,
    Float,
    Text,
    Duration,
    Time,
    Path,
    /// The name of a variant, or a map from it to its content.
    Enum,
    /// The field that names the variant of an internally tagged enum.
    Tag,
    List,
    Tuple,
    Map,
    Struct,
    /// An internally or adjacently tagged enum.
    Tagged,
    /// A type that takes whatever it is given, as `serde_json::Value` does.
    Anything,
    /// A type that says what it expects in words of its own.
    Other,
}

impl WantedKind {
    pub(super) fn of(words: &str) -> Self {
        let starts = |beginnings: &[&str]| beginnings.iter().any(|beginning| words.starts_with(beginning));
        let width = words.strip_prefix("a nonzero ").unwrap_or(words).strip_prefix(['u', 'i']);
        match words {
            "a boolean" => Self::Bool,
            _ if matches!(width, Some("8" | "16" | "32" | "64" | "128" | "size")) => Self::Integer,
            "f32" => Self::NarrowFloat,
            "f64" => Self::Float,
            "a string" | "a character" | "path string" => Self::Text,
            "struct Duration" => Self::Duration,
            "struct SystemTime" => Self::Time,
            RELATIVE_PATH_EXPECTED => Self::Path,
            "string or map" => Self::Enum,
            "variant identifier" => Self::Tag,
            "a sequence" => Self::List,
            "a map" => Self::Map,
            _ if starts(&["a tuple of size", "an array of length", "tuple struct", "tuple variant"]) => Self::Tuple,
            _ if starts(&["struct "]) => Self::Struct,
            _ if starts(&["internally tagged", "adjacently tagged"]) => Self::Tagged,
            _ if starts(&["any valid ", "any YAML ", "any value"]) => Self::Anything,
            _ => Self::Other,
        }
    }

    pub(super) fn takes_map(self) -> bool {
        matches!(
            self,
            Self::Map | Self::Struct | Self::Tagged | Self::Duration | Self::Time | Self::Anything | Self::Other
        )
    }

    pub(super) fn takes_list(self) -> bool {
        matches!(self, Self::List | Self::Tuple | Self::Other)
    }

    /// The signal for a type of this kind that has refused `found`, if our conversions would mend that.
    pub(super) fn signal_for(self, found: Unexpected<'_>) -> u8 {
        use Unexpected::{Bool, Float, Signed, Str, Unit, Unsigned};
        match (self, found) {
            (Self::Duration, Str(text)) if parse_duration(text).is_some() => MISREAD,
            (Self::Time, Str(text)) if parse_time(text.trim()).is_some() => MISREAD,
            (Self::Path, Str(_)) | (Self::Duration, Unsigned(0)) => MISREAD,
            (Self::Integer, Str(text)) if parse_integer(text).is_some() => CONVERTIBLE,
            (Self::Float | Self::NarrowFloat, Str(text)) if parse_float(text).is_some() => CONVERTIBLE,
            (Self::Bool, Str(text)) if parse_bool(text).is_some() => CONVERTIBLE,
            (Self::Integer, Float(number)) if number.fract() == 0.0 => CONVERTIBLE,
            (Self::Bool, Unsigned(0 | 1)) | (Self::Text, Bool(_) | Unsigned(_) | Signed(_) | Float(_)) => CONVERTIBLE,
            (Self::List | Self::Tuple, Str(text)) if text.contains([',', '[']) => CONVERTIBLE,
            (Self::Map | Self::Struct | Self::Tagged, Str(text)) if text.trim_start().starts_with('{') => MISREAD,
            (Self::List | Self::Map | Self::Struct, Unit) => CONVERTIBLE,
            _ => 0,
        }
    }
}
