//! Serde errors, kept in parts so that no value is ever quoted.

use std::cell::RefCell;
use std::fmt;

use serde::de::{self, Expected, Unexpected};

use super::fields::suggest;
use crate::{Error, ErrorKind, Origin};

/// A name that no field or variant has.
pub(super) const CANARY: &str = "\0";
/// What is at the heart of the value that no type takes.
pub(super) const POISON: f64 = -7.345_123_987_654_321e-301;

pub(super) type Read<T> = Result<T, Fault>;

#[derive(Clone, Debug)]
pub(super) struct Fault(pub(super) Box<Details>);

#[derive(Clone, Debug)]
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

/// What a type refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum Subject {
    Poison,
    Canary,
    /// Something of the configuration, in words.
    Real(&'static str),
}

#[derive(Clone, Debug)]
pub(super) enum Cause {
    Mismatch {
        expected: String,
        found: Subject,
    },
    UnknownVariant {
        variants: &'static [&'static str],
        found: Subject,
    },
    UnknownField {
        key: String,
        fields: &'static [&'static str],
    },
    MissingField(&'static str),
    DuplicateField(&'static str),
    /// Longer names seemed to imply a map here, but the type has no use for them.
    NotImplied,
    /// The type does not say what it wants of this value.
    Buffered,
    /// No error, but word that the type asked for the poison itself, and so can read that place.
    Unbuffered,
    /// Written by the type being read, so it may quote the value.
    Custom(String),
    Ours(Error),
}

thread_local!(static HEARD: RefCell<Option<Vec<Cause>>> = const { RefCell::new(None) });

/// Runs `work`, and also returns each error that a type made meanwhile: serde swallows those of
/// an untagged enum's variants.
pub(super) fn overhear<T>(work: impl FnOnce() -> T) -> (T, Vec<Cause>) {
    struct Restore(Option<Vec<Cause>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            HEARD.set(self.0.take());
        }
    }
    let _outer = Restore(HEARD.replace(Some(Vec::new())));
    (work(), HEARD.take().unwrap_or_default())
}

pub(super) fn announce(cause: &Cause) {
    // During a thread's teardown nobody is listening.
    let _ = HEARD.try_with(|heard| heard.borrow_mut().iter_mut().for_each(|heard| heard.push(cause.clone())));
}

impl Fault {
    #[cold]
    pub(super) fn new(cause: Cause) -> Self {
        Self(Box::new(Details { cause, site: None }))
    }

    pub(super) fn at(mut self, site: Site) -> Self {
        self.0.site = Some(site);
        self
    }

    fn announced(cause: Cause) -> Self {
        announce(&cause);
        Self::new(cause)
    }

    #[cold]
    pub(super) fn mismatch(expected: impl fmt::Display, found: &'static str) -> Self {
        Self::new(Cause::Mismatch { expected: expected.to_string(), found: Subject::Real(found) })
    }

    pub(super) fn into_error(self) -> Error {
        let message = self.to_string();
        let Details { cause, site } = *self.0;
        let Site { mut path, mut origin, secret } =
            site.unwrap_or(Site { path: String::new(), origin: None, secret: true });
        let wrong = |message: String| Error::new(ErrorKind::Type, message).with_remedy("correct the value there");
        let error =
            match cause {
                Cause::Custom(_) if secret => wrong("<secret> is not valid for its type".into()),
                Cause::Custom(message) => wrong(message),
                Cause::Ours(error) => error,
                Cause::NotImplied => super::no_value(),
                Cause::UnknownField { key, fields } => {
                    let similar = suggest(&key, fields.iter().copied());
                    wrong(message).with_remedy(similar.map_or_else(
                        || format!("use {}", one_of(fields)),
                        |similar| format!("did you mean `{similar}`?"),
                    ))
                }
                Cause::MissingField(field) => {
                    path = if path.is_empty() { field.to_owned() } else { format!("{path}.{field}") };
                    origin = None;
                    super::no_value().with_message("a value is required")
                }
                _ => wrong(message),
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
            Cause::Mismatch { expected, found: Subject::Real(found) } => {
                write!(out, "expected {expected}, found {found}")
            }
            Cause::Mismatch { expected, .. } => write!(out, "expected {expected}"),
            Cause::UnknownVariant { variants, .. } => write!(out, "expected {}, found another name", one_of(variants)),
            Cause::UnknownField { key, .. } => write!(out, "has the unknown key `{key}`"),
            Cause::MissingField(field) => write!(out, "missing field `{field}`"),
            Cause::DuplicateField(field) => write!(out, "duplicate field `{field}`"),
            Cause::Ours(error) => error.fmt(out),
            Cause::NotImplied | Cause::Buffered | Cause::Unbuffered | Cause::Custom(_) => {
                out.write_str("the value is not valid")
            }
        }
    }
}

impl std::error::Error for Fault {}

fn subject(found: Unexpected<'_>) -> Subject {
    Subject::Real(match found {
        Unexpected::NewtypeStruct | Unexpected::Float(POISON) => return Subject::Poison,
        Unexpected::Str(CANARY) => return Subject::Canary,
        Unexpected::Bool(_) => "a boolean",
        Unexpected::Unsigned(_) | Unexpected::Signed(_) => "an integer",
        Unexpected::Float(_) => "a floating-point number",
        Unexpected::Char(_) | Unexpected::Str(_) => "text",
        Unexpected::Unit => "null",
        Unexpected::Seq => "a list",
        Unexpected::Map => "a map",
        _ => "something else",
    })
}

fn one_of(names: &[&str]) -> String {
    format!("one of `{}`", names.join("`, `"))
}

impl de::Error for Fault {
    fn custom<T: fmt::Display>(message: T) -> Self {
        Self::announced(Cause::Custom(message.to_string()))
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        Self::announced(Cause::Mismatch { expected: expected.to_string(), found: subject(found) })
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let is_number = matches!(found, Unexpected::Unsigned(_) | Unexpected::Signed(_) | Unexpected::Float(_));
        let found = match subject(found) {
            Subject::Real(_) if is_number => Subject::Real("a number outside its range"),
            Subject::Real(_) => Subject::Real("a value that is not one"),
            probe => probe,
        };
        Self::announced(Cause::Mismatch { expected: expected.to_string(), found })
    }

    fn unknown_variant(name: &str, variants: &'static [&'static str]) -> Self {
        Self::announced(Cause::UnknownVariant { variants, found: subject(Unexpected::Str(name)) })
    }

    fn unknown_field(key: &str, fields: &'static [&'static str]) -> Self {
        Self::announced(Cause::UnknownField { key: key.to_owned(), fields })
    }

    fn missing_field(field: &'static str) -> Self {
        Self::announced(Cause::MissingField(field))
    }

    fn duplicate_field(field: &'static str) -> Self {
        Self::announced(Cause::DuplicateField(field))
    }
}
