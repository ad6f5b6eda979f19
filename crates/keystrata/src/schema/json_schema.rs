//! Validation against a JSON Schema.

use std::collections::HashSet;
use std::fmt;
use std::path::Path;
use std::sync::{Arc, Mutex};

use jsonschema::error::ValidationErrorKind as Kind;
use keystrata_core::internal::{Layer, Rules};
use keystrata_core::{Error, ErrorKind, KeyPath, Level, Limits, Problem, Result, Snapshot, Value};
use keystrata_io::lock;
use serde_json::Value as Json;

use super::applicable::Applicable;
use super::conform::{Conformer, Leniency, SettledValues};
use super::parts::{self, Subschemas};
use super::passed_over::{PassedOver, has_contested_constraint};
use super::recheck::Recheck;
use super::section_read::{SectionRead, owner};
use super::variant_resolver::VariantResolver;
use super::violation_filter::ViolationFilter;
use super::violations::{Finding, NO_FORM, UNKNOWN_KEY};
use crate::Report;
use crate::engine::occurrence::value_at;
use crate::engine::validation::{Validator, Validators};
use crate::formats::Formats;

/// A JSON Schema. References must stay within it: nothing is ever fetched.
///
/// Text from variables, flags and trees is converted to the type that the schema asks for.
///
/// ```
/// use keystrata::format::Formats;
/// use keystrata::schema::Schema;
///
/// let schema = Schema::from_value(&Formats::default().parse("yaml", b"required: [port]")?)?;
/// let error = keystrata::Config::builder().schema(schema).load_blocking().unwrap_err();
/// assert_eq!(error.problems()[0].key, "port");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct Schema(Arc<Compiled>);

struct Compiled {
    json: Json,
    validator: jsonschema::Validator,
    parts: Option<Subschemas>,
    leniency: Leniency,
    /// Whether this is the schema of declared types, and has a constraint that the validator may pass over.
    has_contested_constraint: bool,
}

impl Schema {
    /// Reads a schema from a file, in the format of its extension or else JSON.
    ///
    /// # Errors
    /// The file cannot be read, is not a valid schema, or refers to something outside itself.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let path = path.as_ref();
        let formats = Formats::default();
        let format =
            formats.implied_by(&path.to_string_lossy()).map_or("json".to_owned(), |format| format.name().to_owned());
        let tree = keystrata_io::files::read(path, &Limits::default()).and_then(|bytes| formats.parse(&format, &bytes));
        tree.and_then(|tree| Self::from_value(&tree)).map_err(|error| error.in_source(path.display()))
    }

    /// Takes a schema that is already parsed, and fails as [`from_file`](Self::from_file) does.
    pub fn from_value(schema: &Value) -> Result<Self> {
        // An empty schema accepts everything, which is never what an empty file was meant to do.
        if schema.as_map().is_some_and(|map| map.is_empty()) {
            return Err(
                Error::new(ErrorKind::Parse, "the schema is empty").with_remedy("give one that says what is valid")
            );
        }
        Self::compile(
            serde_json::to_value(schema.revealed()).map_err(|error| Error::from_cause(ErrorKind::Parse, &error))?,
            Leniency::TextOnly,
        )
    }

    pub(super) fn compile(json: Json, leniency: Leniency) -> Result<Self> {
        let validator = parts::options().build(&json).map_err(|error| {
            let is_reference = matches!(error.kind(), Kind::Referencing(_));
            let remedy = if is_reference {
                "a schema is never fetched; copy what it refers to into `$defs`"
            } else {
                "correct the schema"
            };
            Error::new(ErrorKind::Parse, format!("not a usable JSON Schema: {error}")).with_remedy(remedy)
        })?;
        let parts = Subschemas::of(&json, validator.draft());
        let has_contested_constraint = leniency == Leniency::AsTypedReads && has_contested_constraint(&json, &json);
        Ok(Self(Arc::new(Compiled { json, validator, parts, leniency, has_contested_constraint })))
    }

    /// Checks one tree by itself.
    ///
    /// # Errors
    /// An [`Invalid`](ErrorKind::Invalid) error lists every problem. No value is quoted.
    pub fn check(&self, tree: &Value) -> Result<()> {
        if tree.as_map().is_none() {
            return Err(Error::from_problems(vec![Problem::new(
                "",
                format!("expected a map, found {}", tree.view().kind_name()),
            )]));
        }
        let snapshot = Snapshot::build(
            vec![Layer::new("document".into(), Level::FILE, tree.clone())],
            Arc::new(Rules::default()),
            None,
        )?;
        Validators { checks: vec![self.clone().into_validator()], advice: None }.check(&snapshot, None)
    }

    pub(super) fn into_validator(self) -> Validator {
        let checker = Checker::new(self, UnknownKeyPolicy::Allowed);
        Arc::new(move |snapshot, report| drop(checker.report(snapshot, Vec::new(), Arc::default(), &[], report)))
    }

    pub(super) fn skeleton(&self) -> Value {
        Applicable::of_root(&self.0.json).skeleton(&mut Vec::new())
    }

    /// Returns the resolver that tells which variants the type of `section` has taken.
    pub(super) fn variant_resolver<'a, 's>(&'a self, section: &'a SectionRead<'s>) -> VariantResolver<'a, 's> {
        VariantResolver { root: &self.0.json, parts: self.0.parts.as_ref(), section }
    }

    /// The configuration as this schema judges it.
    pub(super) fn instance(&self, snapshot: &Snapshot, settled_values: &SettledValues) -> Result<Json> {
        self.conformer(snapshot, settled_values).json(
            snapshot.root(),
            &Applicable::of_root(&self.0.json),
            &KeyPath::root(),
        )
    }

    fn conformer<'a>(&self, snapshot: &'a Snapshot, settled_values: &'a SettledValues) -> Conformer<'a> {
        Conformer { rules: snapshot.rules(), leniency: self.0.leniency, unknown: Vec::new(), settled_values }
    }

    /// Returns the violations outside the `exempt` paths, and the keys that the schema does not know.
    fn examine(
        &self,
        snapshot: &Snapshot,
        exempt: &[KeyPath],
        settled_values: &SettledValues,
        sections: &[SectionRead<'_>],
    ) -> Result<(Vec<Finding>, Vec<Problem>)> {
        let mut conformer = self.conformer(snapshot, settled_values);
        let instance = conformer.json(snapshot.root(), &Applicable::of_root(&self.0.json), &KeyPath::root())?;
        let mut findings = Vec::new();
        let root = &self.0.json;
        let violation_filter =
            ViolationFilter { schema: root, parts: self.0.parts.as_ref(), snapshot, settled_values, sections };
        for error in self.0.validator.iter_errors(&instance) {
            violation_filter.report(&error, &mut findings);
        }
        if self.0.has_contested_constraint
            && let Some(parts) = &self.0.parts
        {
            findings.extend(PassedOver { root, parts, sections }.findings(root, &instance, &KeyPath::root(), false));
        }
        // If no variant accepts a value, the validator and the search above report the same constraint.
        let mut seen = HashSet::new();
        findings.retain(|finding| seen.insert(finding.clone()));
        findings.retain(|(path, message)| message != NO_FORM || !settled_values.may_have_missed(path));
        findings.retain(|(path, _)| !exempt.iter().any(|exempt| path.starts_with(exempt)));
        conformer.unknown.retain(|problem| !may_be_alias(&problem.key, sections));
        // What a type was given in place of the written value has no origin.
        for problem in conformer.unknown.iter_mut().filter(|problem| problem.origin.is_none()) {
            problem.origin = problem.key.parse().ok().and_then(|path| value_at(snapshot, &path).ok()??.origin());
        }
        Ok((findings, conformer.unknown))
    }
}

fn may_be_alias(key: &str, sections: &[SectionRead<'_>]) -> bool {
    let Ok(path) = key.parse::<KeyPath>() else { return false };
    owner(sections, &path).is_some_and(|section| section.may_be_alias(&path))
}

/// What becomes of a key that a schema neither names nor forbids.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum UnknownKeyPolicy {
    Allowed,
    Refused,
}

/// Holds the snapshots of one configuration to a schema.
pub(super) struct Checker {
    pub(super) schema: Schema,
    pub(super) unknown: UnknownKeyPolicy,
    last_valid: Mutex<Option<Arc<LastValid>>>,
}

/// The last tree in which nothing was wrong, and what it was judged with.
struct LastValid {
    root: Value,
    exempt: Vec<KeyPath>,
    settled_values: Arc<SettledValues>,
}

impl Checker {
    pub(super) fn new(schema: Schema, unknown: UnknownKeyPolicy) -> Self {
        Self { schema, unknown, last_valid: Mutex::default() }
    }

    /// Reports every violation outside the `exempt` paths, and returns the unknown keys that are refused.
    pub(super) fn report(
        &self,
        snapshot: &Snapshot,
        exempt: Vec<KeyPath>,
        settled_values: Arc<SettledValues>,
        sections: &[SectionRead<'_>],
        report: &mut Report<'_>,
    ) -> Vec<Problem> {
        let examined = if self.still_passes(snapshot, &exempt, &settled_values) {
            Ok(Default::default())
        } else {
            self.schema.examine(snapshot, &exempt, &settled_values, sections)
        };
        let Ok((findings, mut unknown)) = examined.inspect_err(|error| report.push_error(error)) else {
            return Vec::new();
        };
        let has_read = sections.iter().all(|section| section.has_read);
        if findings.is_empty() && has_read && (unknown.is_empty() || self.unknown == UnknownKeyPolicy::Allowed) {
            *lock(&self.last_valid) =
                Some(Arc::new(LastValid { root: snapshot.root().clone(), exempt, settled_values }));
        }
        for (path, message) in findings {
            match unknown.iter().position(|unknown| message == UNKNOWN_KEY && unknown.key == path.to_string()) {
                Some(position) => report.push_problem(unknown.remove(position)),
                None => report.push(&path, message),
            }
        }
        if self.unknown == UnknownKeyPolicy::Refused { unknown } else { Vec::new() }
    }

    fn still_passes(&self, snapshot: &Snapshot, exempt: &[KeyPath], settled_values: &SettledValues) -> bool {
        let Some(last_valid) = lock(&self.last_valid).clone() else { return false };
        let Some(parts) = &self.schema.0.parts else { return false };
        if last_valid.exempt != exempt || !settled_values.stops.is_empty() {
            return false;
        }
        let mut recheck = Recheck {
            root: &self.schema.0.json,
            parts,
            has_contested_constraint: self.schema.0.has_contested_constraint,
            old: self.schema.conformer(snapshot, &last_valid.settled_values),
            new: self.schema.conformer(snapshot, settled_values),
            reread: last_valid.settled_values.differences(settled_values),
        };
        recheck.passes(&last_valid.root, snapshot.root())
            && (recheck.new.unknown.is_empty() || self.unknown == UnknownKeyPolicy::Allowed)
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Schema")
    }
}
