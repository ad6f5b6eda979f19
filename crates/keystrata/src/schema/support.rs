//! What generated code calls, and the schemas of our own types.

use std::borrow::Cow;
use std::collections::{BTreeMap, BTreeSet, HashMap, HashSet, VecDeque};
use std::fmt::Display;
use std::sync::Arc;

use keystrata_core::internal::{Layer, Rules};
use keystrata_core::{Level, Map, Snapshot, Value};
use schemars::{JsonSchema, Schema, SchemaGenerator, json_schema};
use secrecy::zeroize::Zeroize;
use serde::de::DeserializeOwned;

use super::Validate;
use crate::Report;
use crate::types::{ByteSize, ConfigPath, Secret};

/// A field's default, read as a value in a file would be.
///
/// # Panics
/// The default does not fit the field's type. Loading reports that as an error.
pub fn default_of<T: DeserializeOwned>(field: &str, written: serde_json::Value) -> T {
    let read = Value::from_serialize(&written).and_then(|value| {
        let layer = Layer::new("defaults".into(), Level::DEFAULT, Map::from_iter([("default", value)]).into());
        Snapshot::build(vec![layer], Arc::new(Rules::default()), None)?.get("default")
    });
    read.unwrap_or_else(|error| panic!("the default of `{field}` does not fit its type: {}", error.message()))
}

/// Stands in for `JsonSchema`, to give a type that lacks it a message that says what to do.
#[diagnostic::on_unimplemented(
    message = "`{Self}` cannot be a setting, because it does not implement `JsonSchema`",
    label = "this type has no schema",
    note = "if the type is yours, put `#[keystrata::settings]` on it",
    note = "otherwise say how it is written, as in `#[schemars(with = \"String\")]` on this field"
)]
pub trait Described {}

#[diagnostic::do_not_recommend]
impl<T: JsonSchema + ?Sized> Described for T {}

/// Compiles only for a type that has a schema.
pub const fn require_described<T: Described + ?Sized>() {}

/// A field to validate. Method look-up picks [`Visit`] if its type has validation, and [`Skip`] otherwise.
#[derive(Debug)]
pub struct Probe<'a, T>(pub &'a T);

/// Validates a field.
pub trait Visit {
    /// Validates the field.
    fn visit(&self, report: &mut Report<'_>);
}

impl<T: Validate> Visit for Probe<'_, T> {
    fn visit(&self, report: &mut Report<'_>) {
        self.0.validate(report);
    }
}

/// Passes over a field.
pub trait Skip {
    /// Does nothing.
    fn visit(&self, _: &mut Report<'_>) {}
}

impl<T> Skip for &Probe<'_, T> {}

fn validate_each<'a, T: Validate + 'a>(entries: impl Iterator<Item = (impl Display, &'a T)>, report: &mut Report<'_>) {
    for (key, value) in entries {
        value.validate(&mut report.within(&key.to_string()));
    }
}

impl<T: Validate> Validate for Option<T> {
    fn validate(&self, report: &mut Report<'_>) {
        if let Some(value) = self {
            value.validate(report);
        }
    }
}

impl<T: Validate> Validate for Box<T> {
    fn validate(&self, report: &mut Report<'_>) {
        T::validate(self, report);
    }
}

impl<T: Validate> Validate for Arc<T> {
    fn validate(&self, report: &mut Report<'_>) {
        T::validate(self, report);
    }
}

macro_rules! validate_items {
    ($([$($generics:tt)*] $list:ty),*) => {$(
        impl<T: Validate, $($generics)*> Validate for $list {
            fn validate(&self, report: &mut Report<'_>) {
                validate_each(self.iter().enumerate(), report);
            }
        }
    )*};
}

validate_items!([] Vec<T>, [] VecDeque<T>, [] BTreeSet<T>, [S] HashSet<T, S>, [const N: usize] [T; N]);

impl<K: Display, T: Validate> Validate for BTreeMap<K, T> {
    fn validate(&self, report: &mut Report<'_>) {
        validate_each(self.iter(), report);
    }
}

impl<K: Display, T: Validate, S> Validate for HashMap<K, T, S> {
    fn validate(&self, report: &mut Report<'_>) {
        validate_each(self.iter(), report);
    }
}

impl<T: Zeroize + JsonSchema> JsonSchema for Secret<T> {
    fn schema_name() -> Cow<'static, str> {
        format!("Secret_{}", T::schema_name()).into()
    }

    fn json_schema(generator: &mut SchemaGenerator) -> Schema {
        let mut schema = generator.subschema_for::<T>();
        schema.insert("x-secret".into(), true.into());
        schema
    }
}

macro_rules! simple_schema {
    ($kind:ty, $name:literal, $schema:tt) => {
        impl JsonSchema for $kind {
            fn schema_name() -> Cow<'static, str> {
                $name.into()
            }

            fn json_schema(_: &mut SchemaGenerator) -> Schema {
                json_schema!($schema)
            }
        }
    };
}

simple_schema!(ByteSize, "ByteSize", { "type": ["string", "integer"], "format": "byte-size", "minimum": 0 });
simple_schema!(ConfigPath, "ConfigPath", { "type": "string", "format": "path" });
#[cfg(feature = "regex")]
simple_schema!(crate::types::Regex, "Regex", { "type": "string", "format": "rust-regex" });
