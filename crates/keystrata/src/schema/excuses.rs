//! What a declared type's schema objects to in a value that the type has read all the same.
//!
//! The shape in a derived schema is only a guess at what serde takes, so the type has the last word
//! on that. The constraints that the program wrote, such as a range, hold for each value that it keeps.

use std::cell::LazyCell;
use std::collections::HashSet;

use jsonschema::ValidationError;
use jsonschema::error::ValidationErrorKind as Kind;
use keystrata_core::internal::{covers, is_fallback, squash};
use keystrata_core::{KeyPath, Snapshot};
use serde_json::Value as Json;

use super::applicable::Applicable;
use super::conform::{DURATION_FORMAT, Readings};
use super::constraints::{binding_keys, is_bound_of_width};
use super::violations::{is_other_tag, is_wrong_type, path_of};
use crate::engine::occurrence::value_at;

/// A section, and what its type made of it.
pub(super) struct SectionRead<'a> {
    pub(super) path: &'a KeyPath,
    pub(super) has_read: bool,
    pub(super) own_code: &'a [KeyPath],
    pub(super) unused_keys: OnDemand<'a, Unused>,
    pub(super) missed_fields: OnDemand<'a, Vec<&'static str>>,
    /// The [`letters`] of the paths at which a buffered type takes text for the name of a variant.
    pub(super) variant_names: OnDemand<'a, HashSet<String>>,
}

impl SectionRead<'_> {
    fn is_read_as_variant(&self, path: &KeyPath) -> bool {
        self.variant_names.contains(&letters(&path.to_string()))
    }
}

/// The keys that a section's type has no use for.
pub(super) struct Unused {
    paths: HashSet<KeyPath>,
    letters: HashSet<String>,
}

impl Unused {
    pub(super) fn new(paths: HashSet<KeyPath>) -> Self {
        Self { letters: paths.iter().map(|path| letters(&path.to_string())).collect(), paths }
    }

    /// It goes by the exact spelling, since an unknown `max-size` says nothing of the field `max_size`.
    pub(super) fn has(&self, path: &KeyPath) -> bool {
        self.paths.contains(path)
    }
}

type OnDemand<'a, T> = LazyCell<T, Box<dyn FnOnce() -> T + 'a>>;

pub(super) fn letters(path: &str) -> String {
    squash(path).collect()
}

pub(super) struct Excuses<'a, 's> {
    pub(super) schema: &'a Json,
    pub(super) snapshot: &'a Snapshot,
    pub(super) readings: &'a Readings,
    pub(super) sections: &'a [SectionRead<'s>],
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Excused,
    /// It is not the tag of this variant, though it may be an alias of it.
    OtherTag,
    Constraint,
    /// It may be about the shape, but nothing shows that the type knows better.
    Shape,
}

impl Excuses<'_, '_> {
    pub(super) fn cover(&self, error: &ValidationError<'_>) -> bool {
        self.verdict(error) == Verdict::Excused
    }

    /// Whether the type has read a value that breaks this constraint of the program's.
    pub(super) fn is_constraint(&self, error: &ValidationError<'_>) -> bool {
        self.verdict(error) == Verdict::Constraint
    }

    fn verdict(&self, error: &ValidationError<'_>) -> Verdict {
        let verdict = self.verdict_by_kind(error);
        let keys = binding_keys(self.schema, error.schema_path().as_str());
        if keys.is_empty() {
            return verdict;
        }
        // Serde has taken the variant only if it has had a use for the key that shows it.
        let path = path_of(error);
        let is_unused = |key: &String| {
            let places = (0..=path.segments().len()).map(|length| path.prefix(length).child(key));
            places.into_iter().any(|place| self.sections.iter().any(|section| section.unused_keys.has(&place)))
        };
        if verdict == Verdict::Constraint && !keys.iter().any(is_unused) { verdict } else { Verdict::Excused }
    }

    fn verdict_by_kind(&self, error: &ValidationError<'_>) -> Verdict {
        let path = path_of(error);
        // Another section may lie within one that has read well.
        let owners = self.sections.iter().filter(|section| path.starts_with(section.path));
        let innermost = owners.max_by_key(|section| section.path.segments().len());
        let Some(section) = innermost else { return Verdict::Shape };
        let has_own_code = section.own_code.iter().any(|pattern| covers(pattern, &path));
        if !section.has_read {
            let is_guess = has_own_code && matches!(error.kind(), Kind::Type { .. });
            return if is_guess { Verdict::Excused } else { Verdict::Shape };
        }
        let is_undescribed = || has_own_code || self.is_serdes_default(&path);
        let shape = |is_excused: bool| if is_excused || is_undescribed() { Verdict::Excused } else { Verdict::Shape };
        let takes = |key: &str| !section.unused_keys.letters.contains(&letters(&path.child(key).to_string()));
        let holder = error.schema_path().as_str().rsplit_once('/').and_then(|(holder, _)| self.schema.pointer(holder));
        let holder = holder.unwrap_or(&Json::Null);
        match error.kind() {
            // A set takes an item twice.
            Kind::Type { .. } | Kind::UniqueItems => Verdict::Excused,
            Kind::Minimum { limit } | Kind::Maximum { limit } if is_bound_of_width(limit, holder) => Verdict::Excused,
            Kind::Format { format } if is_ours_to_read(format, error.instance()) => Verdict::Excused,
            Kind::Format { format } if format == "date-time" => shape(false),
            // A schema lists neither the aliases of a field, nor those of a variant, nor `serde(other)`.
            Kind::Required { property } => {
                let mut keys = error.instance().as_object().into_iter().flat_map(|map| map.keys());
                let has_other_name = keys.any(|key| holder["properties"].get(key).is_none() && takes(key));
                shape(has_other_name || section.missed_fields.iter().any(|field| property == field))
            }
            Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
                shape(unexpected.iter().all(|key| takes(key)))
            }
            Kind::Enum { .. } if section.is_read_as_variant(&path) => Verdict::Excused,
            Kind::Enum { .. } | Kind::Constant { .. } => match shape(self.readings.values.contains_key(&path)) {
                Verdict::Excused => Verdict::Excused,
                _ => Verdict::OtherTag,
            },
            Kind::OneOfMultipleValid { .. } => shape(false),
            Kind::OneOfNotValid { context } if self.may_have_alias_for_tag(error, context, holder, section) => {
                Verdict::Excused
            }
            Kind::AnyOf { context } | Kind::OneOfNotValid { context } => {
                self.verdict_on_branches(error, context, is_derived_enum(holder))
            }
            // A range is the program's, but for the one with which a type refuses zero.
            Kind::Minimum { .. } | Kind::Maximum { .. } if *error.instance().as_ref() != 0 => Verdict::Constraint,
            // Types bring formats and lengths of their own, and serde has dropped a value that breaks one.
            _ if (0..=path.segments().len()).any(|length| section.unused_keys.has(&path.prefix(length))) => {
                Verdict::Excused
            }
            _ => Verdict::Constraint,
        }
    }

    /// Whether the tag names no variant, and the variant that knows most of the keys objects to nothing else.
    fn may_have_alias_for_tag(
        &self,
        error: &ValidationError<'_>,
        branches: &[Vec<ValidationError<'_>>],
        holder: &Json,
        section: &SectionRead<'_>,
    ) -> bool {
        let has_other_tag = |errors: &Vec<_>| errors.iter().any(|inner| is_other_tag(inner, error));
        if !branches.iter().all(has_other_tag) {
            return false;
        }
        let merit = |(errors, schema): (&Vec<_>, &Json)| {
            let variant = Applicable::new(self.schema, vec![schema]);
            let is_possible = !variant.keys().iter().any(|key| section.unused_keys.has(&path_of(error).child(key)));
            (is_possible, variant.count_known(error.instance()), errors.len() == 1)
        };
        let best = branches.iter().zip(holder["oneOf"].as_array().into_iter().flatten()).map(merit).max();
        best.is_some_and(|(.., fits)| fits)
    }

    fn verdict_on_branches(
        &self,
        error: &ValidationError<'_>,
        branches: &[Vec<ValidationError<'_>>],
        is_enum: bool,
    ) -> Verdict {
        let plausible = branches.iter().filter(|errors| !errors.iter().any(|inner| is_wrong_type(inner, error)));
        let verdicts: Vec<Verdict> =
            plausible.filter_map(|errors| errors.iter().map(|inner| self.verdict(inner)).max()).collect();
        match verdicts[..] {
            _ if verdicts.contains(&Verdict::Constraint) => Verdict::Constraint,
            _ if is_enum => Verdict::Excused,
            [] => Verdict::Excused,
            _ => verdicts.into_iter().min().unwrap_or(Verdict::Shape),
        }
    }

    fn is_serdes_default(&self, path: &KeyPath) -> bool {
        let mut values =
            (1..=path.segments().len()).filter_map(|length| value_at(self.snapshot, &path.prefix(length)).ok()?);
        values.any(|value| is_fallback(&value))
    }
}

/// The branches of an enum each have a type, and an `Option` is no enum in this sense.
fn is_derived_enum(schema: &Json) -> bool {
    let branches = schema["oneOf"].as_array().map(Vec::as_slice).unwrap_or_default();
    !branches.is_empty() && branches.iter().all(|branch| branch.get("type").is_some())
}

fn is_ours_to_read(format: &str, _instance: &Json) -> bool {
    // `Url` takes more than the format does, such as a space in a path.
    #[cfg(feature = "url")]
    if format == "uri" {
        return _instance.as_str().is_some_and(|text| url::Url::parse(text).is_ok());
    }
    format == DURATION_FORMAT || format == "byte-size"
}
