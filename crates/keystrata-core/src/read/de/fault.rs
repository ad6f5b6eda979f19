//! Serde errors, kept in parts so that no value is ever quoted.

use std::fmt;

use serde::de::{self, Expected, Unexpected};

use super::fields::suggest;
use crate::{Error, ErrorKind, Origin};

#[derive(Debug)]
pub(super) struct Fault(pub(super) Box<Details>);

#[derive(Debug)]
pub(super) struct Details {
    pub(super) cause: Cause,
    pub(super) site: Option<Site>,
}

#[derive(Clone, Debug)]
pub(super) struct Site {
    pub(super) path: String,
    pub(super) origin: Option<Origin>,
    pub(super) secret: bool,
}

#[derive(Debug)]
pub(super) enum Cause {
    Mismatch {
        expected: String,
        found: &'static str,
        /// The address of the offending string, which tells which value serde had buffered.
        address: Option<usize>,
    },
    MissingField(&'static str),
    /// Variables seemed to imply a map here, but the type has no use for them.
    NotImplied,
    /// Written by the type being read, so it may quote the value.
    Custom(String),
    Ours(Error),
}

impl Fault {
    #[cold]
    pub(super) fn new(cause: Cause) -> Self {
        Self(Box::new(Details { cause, site: None }))
    }

    #[cold]
    pub(super) fn mismatch(expected: impl fmt::Display, found: &'static str) -> Self {
        Self::new(Cause::Mismatch { expected: expected.to_string(), found, address: None })
    }

    pub(super) fn into_error(self) -> Error {
        let Details { cause, site } = *self.0;
        let Site { mut path, mut origin, secret } =
            site.unwrap_or(Site { path: String::new(), origin: None, secret: true });
        let wrong = |message: String| Error::new(ErrorKind::Type, message).with_remedy("correct the value there");
        let error = match cause {
            Cause::Mismatch { expected, found, .. } => wrong(format!("expected {expected}, found {found}")),
            Cause::Custom(_) if secret => wrong("<secret> is not valid for its type".into()),
            Cause::Custom(message) => wrong(message),
            Cause::Ours(error) => error,
            Cause::NotImplied => super::no_value(),
            Cause::MissingField(field) => {
                path = if path.is_empty() { field.to_owned() } else { format!("{path}.{field}") };
                origin = None;
                super::no_value().with_message("a value is required")
            }
        };
        match origin {
            Some(origin) => error.at_key(path).in_source(origin),
            None => error.at_key(path),
        }
    }
}

impl From<Error> for Fault {
    fn from(error: Error) -> Self {
        Self::new(Cause::Ours(error))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.cause {
            Cause::Mismatch { expected, found, .. } => write!(out, "expected {expected}, found {found}"),
            Cause::MissingField(field) => write!(out, "missing field `{field}`"),
            Cause::Ours(error) => error.fmt(out),
            Cause::NotImplied | Cause::Custom(_) => out.write_str("the value is not valid"),
        }
    }
}

impl std::error::Error for Fault {}

fn kind_name(found: Unexpected<'_>) -> &'static str {
    match found {
        Unexpected::Bool(_) => "a boolean",
        Unexpected::Unsigned(_) | Unexpected::Signed(_) => "an integer",
        Unexpected::Float(_) => "a floating-point number",
        Unexpected::Char(_) | Unexpected::Str(_) => "text",
        Unexpected::Unit => "null",
        Unexpected::Seq => "a list",
        Unexpected::Map => "a map",
        _ => "something else",
    }
}

fn one_of(names: &[&str]) -> String {
    format!("one of `{}`", names.join("`, `"))
}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::new(Cause::Custom(message.to_string()))
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let address = if let Unexpected::Str(text) = found { Some(text.as_ptr().addr()) } else { None };
        Self::new(Cause::Mismatch { expected: expected.to_string(), found: kind_name(found), address })
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let is_number = matches!(found, Unexpected::Unsigned(_) | Unexpected::Signed(_) | Unexpected::Float(_));
        Self::mismatch(expected, if is_number { "a number outside its range" } else { "a value that is not one" })
    }

    fn unknown_variant(_: &str, expected: &'static [&'static str]) -> Self {
        Self::mismatch(one_of(expected), "another name")
    }

    fn unknown_field(field: &str, expected: &'static [&'static str]) -> Self {
        let remedy = suggest(field, expected.iter().copied())
            .map_or_else(|| format!("use {}", one_of(expected)), |similar| format!("did you mean `{similar}`?"));
        Error::new(ErrorKind::Type, format!("has the unknown key `{field}`")).with_remedy(remedy).into()
    }

    fn missing_field(field: &'static str) -> Self {
        Self::new(Cause::MissingField(field))
    }
}
