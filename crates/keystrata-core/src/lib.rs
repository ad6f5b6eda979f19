//! The pure half of Keystrata: values with origins, merging, snapshots, typed reads and the
//! traits that stores, formats and decryptors implement. It does no I/O and reads no clock.
//!
//! Applications depend on the `keystrata` crate, which re-exports what they need. Depend on this
//! one to write a [provider](provider::RemoteProvider) or a [format](format::Format).

// Each of these modules uses only the modules above it.
mod steps;

mod origin;

mod error;

mod text;

mod value;

mod redact;

mod spelling;

mod plugin;

mod merge;

mod read;

pub use error::{Error, ErrorKind, Position, Problem, Result};
pub use merge::diff::{ChangeKind, PathChange};
pub use merge::layer::Level;
pub use origin::{Origin, Place};
pub use plugin::{decrypt, format, provider, store_options};
pub use read::explain::{Candidate, Explanation, Role};
pub use read::snapshot::Snapshot;
pub use spelling::compare::Case;
pub use value::convert::Target;
pub use value::limits::Limits;
pub use value::map::Map;
pub use value::path::KeyPath;
pub use value::{Value, View};

/// What the other Keystrata crates build on. It is not part of the stable API: those crates are
/// released together with this one.
#[doc(hidden)]
pub mod internal {
    pub use crate::error::quotable;
    pub use crate::merge::Pin;
    pub use crate::merge::alias::{Alias, AliasKind, AliasUse};
    pub use crate::merge::diff::{Difference, diff, difference};
    pub use crate::merge::env_names::Variable;
    pub use crate::merge::fallbacks::{as_fallback, is_fallback};
    pub use crate::merge::layer::{Defaults, Layer, set_apart};
    pub use crate::merge::references::{External, compile_templates, keys_referred_to};
    pub use crate::merge::rules::{Rules, TypeTest};
    pub use crate::plugin::ciphertext::{Ciphertext, is_age};
    pub use crate::plugin::prefixes::{by_longest_prefix, lies_beneath};
    pub use crate::plugin::records::{RECORDS_PREFIX, key_word};
    pub use crate::read::basis::Basis;
    pub use crate::read::de::{
        Choices, Contest, Survey, fields_missed, has_several_sources, spread_loose, suggest, unknown_key,
    };
    pub use crate::read::snapshot::{Input, Likeness, choices, unused_keys};
    pub use crate::redact::{OutputRedactor, Redactor};
    pub use crate::spelling::compare::{equal_ignoring_ascii_case, have_same_letters, squash};
    pub use crate::spelling::keys::key_with_same_letters;
    pub use crate::spelling::pattern::{ANY_DEPTH, ANY_KEY, covers, fixed_start, wildcards};
    pub use crate::steps::step;
    #[cfg(feature = "_count-steps")]
    pub use crate::steps::steps_taken;
    pub use crate::value::convert::{
        BYTE_SIZE_EXPECTED, CONFIG_PATH, Hook, RELATIVE_PATH_EXPECTED, parse_bool, parse_duration, parse_float,
        parse_integer, text_as_list, text_as_map,
    };
    pub use crate::value::ser::{EXPOSED_TOKEN, MASK, SECRET_TOKEN, is_value_serializer};
    pub use crate::value::time::format_time;

    /// The one place where bytes become text.
    pub mod text {
        pub use crate::text::*;
    }
}
