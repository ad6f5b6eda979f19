//! Decides which of a schema's objections stand, for a value that the declared type has read all the same.
//!
//! The shape in a derived schema is only a guess at what serde takes, so the type has the last word
//! on that. The constraints that the program wrote, such as a range, hold for each value that it keeps.

use jsonschema::ValidationError;
use jsonschema::error::ValidationErrorKind as Kind;
use keystrata_core::internal::{covers, is_fallback};
use keystrata_core::{KeyPath, Snapshot};
use serde_json::Value as Json;

use super::conform::{DURATION_FORMAT, SettledValues};
use super::constraints::is_bound_of_width;
use super::parts::Subschemas;
use super::section_read::{SectionRead, owner};
use super::variant_resolver::VariantResolver;
use super::violations::{Finding, describe, is_other_tag, is_wrong_type, keyword_of, path_of};
use crate::engine::occurrence::value_at;

pub(super) struct ViolationFilter<'a, 's> {
    pub(super) schema: &'a Json,
    pub(super) parts: Option<&'a Subschemas>,
    pub(super) snapshot: &'a Snapshot,
    pub(super) settled_values: &'a SettledValues,
    pub(super) sections: &'a [SectionRead<'s>],
}

#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Verdict {
    Excused,
    /// The value is not the tag of this variant, though it may be an alias of that tag.
    OtherTag,
    Constraint,
    /// The error may be about the shape, but nothing shows that the type knows better.
    Shape,
}

/// A verdict on some errors, and the constraints among them, at any depth, that the value breaks.
struct Judgement<'e, 'i> {
    verdict: Verdict,
    broken: Vec<&'e ValidationError<'i>>,
}

impl ViolationFilter<'_, '_> {
    /// Adds what `error` comes down to, unless it is excused.
    pub(super) fn report(&self, error: &ValidationError<'_>, findings: &mut Vec<Finding>) {
        let Judgement { verdict, broken } = self.judge(error);
        if verdict == Verdict::Constraint {
            for constraint in broken {
                describe(constraint, findings);
            }
        } else if verdict != Verdict::Excused {
            describe(error, findings);
        }
    }

    fn judge<'e, 'i>(&self, error: &'e ValidationError<'i>) -> Judgement<'e, 'i> {
        if let Kind::AnyOf { context } | Kind::OneOfNotValid { context } = error.kind()
            && owner(self.sections, &path_of(error)).is_some_and(|section| section.has_read)
        {
            return self.judge_branches(error, context);
        }
        let verdict = self.verdict(error);
        Judgement { verdict, broken: if verdict == Verdict::Constraint { vec![error] } else { Vec::new() } }
    }

    fn verdict(&self, error: &ValidationError<'_>) -> Verdict {
        let path = path_of(error);
        let Some(section) = owner(self.sections, &path) else { return Verdict::Shape };
        let has_own_code = section.own_code.iter().any(|pattern| covers(pattern, &path));
        let (holder, _) = keyword_of(error, self.schema);
        let keys = error.instance().as_object().into_iter().flat_map(|map| map.keys());
        let mut undeclared = keys.filter(|key| holder["properties"].get(key).is_none());
        if !section.has_read {
            let is_guess = match error.kind() {
                Kind::Type { .. } => has_own_code,
                Kind::Required { .. } => undeclared.any(|key| section.may_be_alias(&path.child(key))),
                Kind::AdditionalProperties { unexpected } => {
                    unexpected.iter().all(|key| section.may_be_alias(&path.child(key)))
                }
                _ => false,
            };
            return if is_guess { Verdict::Excused } else { Verdict::Shape };
        }
        let is_undescribed = || has_own_code || self.is_serdes_default(&path);
        let shape = |is_excused: bool| if is_excused || is_undescribed() { Verdict::Excused } else { Verdict::Shape };
        let takes = |key: &str| !section.unused_keys.has_in_any_spelling(&path.child(key));
        match error.kind() {
            // A set accepts an item that is written twice.
            Kind::Type { .. } | Kind::UniqueItems => Verdict::Excused,
            Kind::Minimum { limit } | Kind::Maximum { limit } if is_bound_of_width(limit, holder) => Verdict::Excused,
            Kind::Format { format } if is_ours_to_read(format, error.instance()) => Verdict::Excused,
            Kind::Format { format } if format == "date-time" => shape(false),
            // A schema lists neither the aliases of a field, nor those of a variant, nor `serde(other)`.
            Kind::Required { property } => {
                let has_other_name = undeclared.any(|key| takes(key));
                shape(has_other_name || section.missed_fields.iter().any(|field| property == field))
            }
            Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
                shape(unexpected.iter().all(|key| takes(key)))
            }
            Kind::Enum { .. } if section.variants.names.get(&path).is_some() => Verdict::Excused,
            Kind::Enum { .. } | Kind::Constant { .. } => match shape(self.settled_values.values.contains_key(&path)) {
                Verdict::Excused => Verdict::Excused,
                _ => Verdict::OtherTag,
            },
            Kind::OneOfMultipleValid { .. } => shape(false),
            // The program wrote the range, unless it is the bound with which a type refuses zero.
            Kind::Minimum { .. } | Kind::Maximum { .. } if *error.instance().as_ref() != 0 => Verdict::Constraint,
            // Types bring formats and lengths of their own, and serde has dropped a value that breaks one.
            _ if section.unused_keys.cover(&path) => Verdict::Excused,
            _ => Verdict::Constraint,
        }
    }

    /// Judges the value by the variant that it was read as, or else by the likeliest one.
    fn judge_branches<'e, 'i>(
        &self,
        error: &ValidationError<'_>,
        branches: &'e [Vec<ValidationError<'i>>],
    ) -> Judgement<'e, 'i> {
        let mut verdicts = Vec::new();
        let mut breaking = Vec::new();
        for (position, errors) in branches.iter().enumerate() {
            if errors.iter().any(|inner| is_wrong_type(inner, error)) {
                continue;
            }
            let judgements: Vec<_> = errors.iter().map(|inner| self.judge(inner)).collect();
            match judgements.iter().map(|it| it.verdict).max() {
                Some(Verdict::Constraint) => breaking.push((position, judgements)),
                worst => verdicts.extend(worst),
            }
        }
        if !breaking.is_empty()
            && let Some(taken) = self.branches_taken(error, branches)
        {
            breaking.retain(|(position, _)| taken.contains(position));
            verdicts.push(Verdict::Excused);
        }
        let other_errors = |all: &[Judgement<'_, '_>]| all.iter().filter(|it| it.broken.is_empty()).count();
        if let Some((_, judgements)) = breaking.into_iter().min_by_key(|(_, all)| other_errors(all)) {
            let broken = judgements.into_iter().flat_map(|it| it.broken).collect();
            return Judgement { verdict: Verdict::Constraint, broken };
        }
        if is_derived_enum(keyword_of(error, self.schema).0) {
            verdicts.push(Verdict::Excused);
        }
        Judgement { verdict: verdicts.into_iter().min().unwrap_or(Verdict::Excused), broken: Vec::new() }
    }

    /// The branches that the value may have been read as, if they are variants among which serde has chosen.
    fn branches_taken(&self, error: &ValidationError<'_>, errors: &[Vec<ValidationError<'_>>]) -> Option<Vec<usize>> {
        let path = path_of(error);
        let section = owner(self.sections, &path)?;
        let (holder, keyword) = keyword_of(error, self.schema);
        let branches = holder[keyword].as_array()?;
        let variant_resolver = VariantResolver { root: self.schema, parts: self.parts, section };
        if keyword == "anyOf" {
            section.variants.contests.get(&path)?;
            return variant_resolver.untagged(branches, &path, error.instance()).map(|position| vec![position]);
        }
        let is_named = |position: &usize| !errors[*position].iter().any(|inner| is_other_tag(inner, error));
        let named: Vec<usize> = (0..errors.len()).filter(is_named).collect();
        Some(if named.is_empty() { variant_resolver.under_alias(branches, &path, error.instance()) } else { named })
    }

    fn is_serdes_default(&self, path: &KeyPath) -> bool {
        let mut values =
            (1..=path.segments().len()).filter_map(|length| value_at(self.snapshot, &path.prefix(length)).ok()?);
        values.any(|value| is_fallback(&value))
    }
}

/// Whether `schema` is that of a derived enum, whose branches each have a type. An `Option` is no enum in this sense.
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
