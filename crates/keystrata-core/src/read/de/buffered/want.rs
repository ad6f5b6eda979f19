//! What a type wants, which serde tells only in the words of its errors.

use crate::value::convert::RELATIVE_PATH_EXPECTED;

#[derive(Clone, Copy, PartialEq)]
pub(super) enum Kind {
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
    /// Whatever it is given, as `serde_json::Value` does.
    Anything,
    /// Words of the type's own, so only trying tells what it takes.
    Other,
}

pub(super) struct Want {
    pub(super) kind: Kind,
    pub(super) words: String,
}

impl Want {
    pub(super) fn of(words: &str) -> Self {
        let starts = |beginnings: &[&str]| beginnings.iter().any(|beginning| words.starts_with(beginning));
        let width = words.strip_prefix("a nonzero ").unwrap_or(words).strip_prefix(['u', 'i']);
        let kind = match words {
            "a boolean" => Kind::Bool,
            _ if matches!(width, Some("8" | "16" | "32" | "64" | "128" | "size")) => Kind::Integer,
            "f32" => Kind::NarrowFloat,
            "f64" => Kind::Float,
            "a string" | "a character" | "path string" => Kind::Text,
            "struct Duration" => Kind::Duration,
            "struct SystemTime" => Kind::Time,
            RELATIVE_PATH_EXPECTED => Kind::Path,
            "string or map" => Kind::Enum,
            "variant identifier" => Kind::Tag,
            "a sequence" => Kind::List,
            "a map" => Kind::Map,
            _ if starts(&["a tuple", "an array", "tuple "]) => Kind::Tuple,
            _ if starts(&["struct "]) => Kind::Struct,
            _ if starts(&["internally tagged", "adjacently tagged"]) => Kind::Tagged,
            _ if starts(&["any "]) => Kind::Anything,
            _ => Kind::Other,
        };
        Self { kind, words: words.to_owned() }
    }
}

impl Kind {
    pub(super) fn takes_map(self) -> bool {
        matches!(
            self,
            Self::Map | Self::Struct | Self::Tagged | Self::Duration | Self::Time | Self::Anything | Self::Other
        )
    }

    pub(super) fn takes_list(self) -> bool {
        matches!(self, Self::List | Self::Tuple | Self::Other)
    }
}
