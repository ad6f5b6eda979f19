//! Serde errors, kept in parts so that no value is ever quoted.

use std::cell::RefCell;
use std::fmt;

use serde::de::{self, Expected, Unexpected};

use super::fields::suggest;
use super::signals::{BUFFERED, CUT_SHORT, MISREAD, raise};
use super::want::WantedKind;
use crate::spelling::compare::equal_ignoring_case;
use crate::{Error, ErrorKind, Origin};

/// A name that no field or variant has.
pub(super) const CANARY: &str = "\0";
/// The number within the newtypes of the poison, which is the value that no type takes.
pub(super) const POISON: f64 = -7.345_123_987_654_321e-301;

const NOT_VALID: &str = "the value is not valid";
/// What is left of a marker's first two bytes when it is taken for text.
const MARKER_START: &str = "\u{fffd}\0";

/// Returns bytes that are no text, and that carry `number` into the error which refuses them.
pub(super) fn marker(number: usize) -> Vec<u8> {
    [b"\xff\0", number.to_string().as_bytes()].concat()
}

pub(super) type Read<T> = Result<T, Fault>;

#[derive(Clone, Debug)]
pub(super) struct Fault(pub(super) Box<FaultDetails>);

#[derive(Clone, Debug)]
pub(super) struct FaultDetails {
    pub(super) cause: FaultCause,
    pub(super) site: Option<FaultSite>,
    /// Whether everything that could mend the fault has been tried.
    pub(super) is_final: bool,
}

#[derive(Clone, Debug)]
pub(super) struct FaultSite {
    pub(super) path: String,
    pub(super) origin: Option<Origin>,
    pub(super) secret: bool,
}

/// What a type refused.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(super) enum RefusedValue {
    Poison,
    Canary,
    Marker(usize),
    /// The type refused a value of the configuration, which these words describe.
    Real(&'static str),
}

#[derive(Clone, Debug)]
pub(super) enum FaultCause {
    Mismatch {
        expected: String,
        found: RefusedValue,
        /// Whether the type would refuse every value of the kind that it found.
        is_of_kind: bool,
    },
    UnknownVariant {
        variants: &'static [&'static str],
        found: RefusedValue,
    },
    UnknownField {
        key: String,
        fields: &'static [&'static str],
    },
    MissingField(&'static str),
    DuplicateField(&'static str),
    /// Longer names seemed to imply a map here, but the type has no use for them.
    NotImplied,
    /// The run is abandoned, as a signal says.
    CutShort,
    /// This is no error. It reports which type the poison goes to, and whether it bypasses serde's buffer.
    PoisonGiven {
        to: &'static str,
        is_direct: bool,
    },
    /// A message that the type being read has written, and that may therefore quote the value.
    Custom(String),
    Ours(Error),
}

impl FaultCause {
    /// Whether serde has found no variant of an untagged enum to take the value.
    pub(super) fn is_of_untagged_enum(&self) -> bool {
        matches!(self, Self::Custom(words) if words.contains("untagged enum"))
    }

    /// Whether the program has worded the error itself, and has not made it out of one of ours or of serde's.
    pub(super) fn is_in_own_words(&self) -> bool {
        matches!(self, Self::Custom(words) if !Fault::is_quoted_in(words)) && !self.is_of_untagged_enum()
    }

    /// Whether other values with the same keys and kinds would be refused too.
    pub(super) fn is_about_shape(&self) -> bool {
        matches!(self, Self::Mismatch { is_of_kind: true, .. } | Self::MissingField(_) | Self::UnknownField { .. })
    }
}

thread_local!(static HEARD: RefCell<Option<Vec<FaultCause>>> = const { RefCell::new(None) });

/// Runs `work`, and also returns each error that a type made meanwhile: serde swallows those of
/// an untagged enum's variants.
pub(super) fn overhear<T>(work: impl FnOnce() -> T) -> (T, Vec<FaultCause>) {
    struct Restore(Option<Vec<FaultCause>>);
    impl Drop for Restore {
        fn drop(&mut self) {
            HEARD.set(self.0.take());
        }
    }
    let _outer = Restore(HEARD.replace(Some(Vec::new())));
    (work(), HEARD.take().unwrap_or_default())
}

pub(super) fn announce(cause: &FaultCause) {
    // During a thread's teardown nobody is listening.
    let _ = HEARD.try_with(|heard| heard.borrow_mut().iter_mut().for_each(|heard| heard.push(cause.clone())));
}

impl Fault {
    #[cold]
    pub(super) fn new(cause: FaultCause) -> Self {
        Self(Box::new(FaultDetails { cause, site: None, is_final: false }))
    }

    #[cold]
    pub(super) fn cut_short() -> Self {
        raise(CUT_SHORT);
        Self::new(FaultCause::CutShort)
    }

    /// Whether a type has made `words` out of one of our errors.
    fn is_quoted_in(words: &str) -> bool {
        ["expected ", "missing field `", "has the unknown key `", NOT_VALID]
            .iter()
            .any(|start| words.starts_with(start))
    }

    /// Whether a type has refused a list for having `length` items.
    pub(super) fn is_about_length(&self, length: usize) -> bool {
        matches!(&self.0.cause, FaultCause::Custom(words) if words.starts_with(&format!("invalid length {length},")))
    }

    pub(super) fn at(mut self, site: FaultSite) -> Self {
        self.0.site = Some(site);
        self
    }

    fn announced(cause: FaultCause) -> Self {
        announce(&cause);
        Self::new(cause)
    }

    #[cold]
    pub(super) fn mismatch(expected: impl fmt::Display, found: &'static str) -> Self {
        Self::new(FaultCause::Mismatch {
            expected: expected.to_string(),
            found: RefusedValue::Real(found),
            is_of_kind: true,
        })
    }

    pub(super) fn into_error(self) -> Error {
        let message = self.to_string();
        let FaultDetails { cause, site, .. } = *self.0;
        let FaultSite { mut path, mut origin, secret } =
            site.unwrap_or(FaultSite { path: String::new(), origin: None, secret: true });
        let wrong = |message: String| Error::new(ErrorKind::Type, message).with_remedy("correct the value there");
        let error =
            match cause {
                FaultCause::Custom(_) if secret => wrong("<secret> is not valid for its type".into()),
                FaultCause::Custom(message) => wrong(message),
                FaultCause::Ours(error) => error,
                FaultCause::NotImplied => super::no_value(),
                FaultCause::UnknownField { fields: [], .. } => wrong(message).with_remedy("remove it"),
                FaultCause::UnknownField { key, fields } => {
                    let similar = suggest(&key, fields.iter().copied());
                    wrong(message).with_remedy(similar.map_or_else(
                        || format!("use {}", one_of(fields)),
                        |similar| format!("did you mean `{similar}`?"),
                    ))
                }
                FaultCause::MissingField(field) => {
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
        Self::new(FaultCause::Ours(error))
    }
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match &self.0.cause {
            FaultCause::Mismatch { expected, found: RefusedValue::Real(found), .. } => {
                write!(out, "expected {expected}, found {found}")
            }
            FaultCause::Mismatch { expected, .. } => write!(out, "expected {expected}"),
            FaultCause::UnknownVariant { variants, .. } => {
                write!(out, "expected {}, found another name", one_of(variants))
            }
            FaultCause::UnknownField { key, .. } => write!(out, "has the unknown key `{key}`"),
            FaultCause::MissingField(field) => write!(out, "missing field `{field}`"),
            FaultCause::DuplicateField(field) => write!(out, "duplicate field `{field}`"),
            FaultCause::Ours(error) => error.fmt(out),
            // Some types pass a signal to themselves in an error's text, so the text is kept.
            FaultCause::Custom(words) if self.0.site.as_ref().is_none_or(|site| !site.secret) => out.write_str(words),
            FaultCause::NotImplied | FaultCause::CutShort | FaultCause::PoisonGiven { .. } | FaultCause::Custom(_) => {
                out.write_str(NOT_VALID)
            }
        }
    }
}

impl std::error::Error for Fault {}

fn subject(found: Unexpected<'_>) -> RefusedValue {
    let number = |text: &str| text.strip_prefix(MARKER_START)?.parse().ok();
    let marker = match found {
        Unexpected::Str(text) => number(text),
        Unexpected::Bytes(bytes) => number(&String::from_utf8_lossy(bytes)),
        _ => None,
    };
    if let Some(number) = marker {
        return RefusedValue::Marker(number);
    }
    RefusedValue::Real(match found {
        Unexpected::NewtypeStruct | Unexpected::Float(POISON) => return RefusedValue::Poison,
        Unexpected::Str(CANARY) => return RefusedValue::Canary,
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
        let message = message.to_string();
        // With `flatten`, serde words this error itself.
        match message.strip_prefix("unknown field `").and_then(|rest| rest.strip_suffix('`')) {
            Some(key) if !key.contains('`') => Self::unknown_field(key, &[]),
            _ => Self::announced(FaultCause::Custom(message)),
        }
    }

    fn invalid_type(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let expected = expected.to_string();
        raise(WantedKind::of(&expected).signal_for(found));
        Self::announced(FaultCause::Mismatch { expected, found: subject(found), is_of_kind: true })
    }

    fn invalid_value(found: Unexpected<'_>, expected: &dyn Expected) -> Self {
        let is_number = matches!(found, Unexpected::Unsigned(_) | Unexpected::Signed(_) | Unexpected::Float(_));
        let found = match subject(found) {
            RefusedValue::Real(_) if is_number => RefusedValue::Real("a number outside its range"),
            RefusedValue::Real(_) => RefusedValue::Real("a value that is not one"),
            probe => probe,
        };
        Self::announced(FaultCause::Mismatch { expected: expected.to_string(), found, is_of_kind: false })
    }

    fn unknown_variant(name: &str, variants: &'static [&'static str]) -> Self {
        if variants.iter().any(|variant| equal_ignoring_case(variant, name.trim())) {
            raise(MISREAD);
        }
        Self::announced(FaultCause::UnknownVariant { variants, found: subject(Unexpected::Str(name)) })
    }

    fn unknown_field(key: &str, fields: &'static [&'static str]) -> Self {
        if fields.iter().any(|field| equal_ignoring_case(field, key)) {
            raise(MISREAD);
        }
        Self::announced(FaultCause::UnknownField { key: key.to_owned(), fields })
    }

    fn missing_field(field: &'static str) -> Self {
        // The document may have the field's name in lower case.
        if field.contains(char::is_uppercase) {
            raise(MISREAD);
        }
        Self::announced(FaultCause::MissingField(field))
    }

    fn duplicate_field(field: &'static str) -> Self {
        // Serde does not say which of a struct's names are aliases, and layers may each use another.
        raise(BUFFERED | MISREAD);
        Self::announced(FaultCause::DuplicateField(field))
    }
}
