//! Validation against a JSON Schema.

use std::fmt;
use std::path::Path;
use std::sync::Arc;

use jsonschema::ValidationError;
use jsonschema::error::ValidationErrorKind as Kind;
use keystrata_core::internal::{Layer, Rules, parse_duration};
use keystrata_core::{Error, ErrorKind, KeyPath, Level, Limits, Problem, Result, Snapshot, Value};
use serde_json::Value as Json;

use super::conform::{Applicable, Conformer, DURATION_FORMAT, Leniency, Readings};
use crate::Report;
use crate::engine::validation::Validators;
use crate::formats::Formats;
use crate::types::ByteSize;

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
    leniency: Leniency,
}

impl Schema {
    /// Reads a schema from a file, in the format of its extension or else JSON.
    ///
    /// # Errors
    /// It cannot be read, is not a valid schema, or refers to something outside itself.
    pub fn from_file(path: impl AsRef<Path>) -> Result<Self> {
        let (path, formats) = (path.as_ref(), Formats::default());
        let format =
            formats.implied_by(&path.to_string_lossy()).map_or("json".to_owned(), |format| format.name().to_owned());
        let tree = keystrata_io::files::read(path, &Limits::default()).and_then(|bytes| formats.parse(&format, &bytes));
        tree.and_then(|tree| Self::from_value(&tree)).map_err(|error| error.in_source(path.display()))
    }

    /// Like [`from_file`](Self::from_file), for a schema that is already parsed.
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
        let options = jsonschema::options()
            .offline()
            .should_validate_formats(true)
            .with_format(DURATION_FORMAT, |text| parse_duration(text).is_some())
            .with_format("byte-size", |text| text.parse::<ByteSize>().is_ok());
        let validator = options.build(&json).map_err(|error| {
            let is_reference = matches!(error.kind(), Kind::Referencing(_));
            let remedy = if is_reference {
                "a schema is never fetched; copy what it refers to into `$defs`"
            } else {
                "correct the schema"
            };
            Error::new(ErrorKind::Parse, format!("not a usable JSON Schema: {error}")).with_remedy(remedy)
        })?;
        Ok(Self(Arc::new(Compiled { json, validator, leniency })))
    }

    /// Checks one tree by itself.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid), listing every problem. No value is quoted.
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
        let schema = self.clone();
        Validators {
            checks: vec![Arc::new(move |snapshot, report| {
                drop(schema.report(snapshot, &[], &Readings::default(), report))
            })],
            advice: None,
        }
        .check(&snapshot)
    }

    pub(super) fn skeleton(&self) -> Value {
        Applicable::of_root(&self.0.json).skeleton(&mut Vec::new())
    }

    /// Reports every violation outside the `exempt` paths, and returns the keys that it does not know.
    pub(super) fn report(
        &self,
        snapshot: &Snapshot,
        exempt: &[&KeyPath],
        readings: &Readings,
        report: &mut Report<'_>,
    ) -> Vec<Problem> {
        let mut conformer =
            Conformer { rules: snapshot.rules(), leniency: self.0.leniency, unknown: Vec::new(), readings };
        let instance = match conformer.json(snapshot.root(), &Applicable::of_root(&self.0.json), &KeyPath::root()) {
            Ok(instance) => instance,
            Err(error) => {
                report.push_error(&error);
                return Vec::new();
            }
        };
        let mut findings = Vec::new();
        for error in self.0.validator.iter_errors(&instance) {
            describe(&error, &mut findings);
        }
        findings.retain(|(path, message)| message != NO_FORM || !readings.may_have_missed(path));
        for (path, message) in
            findings.into_iter().filter(|(path, _)| !exempt.iter().any(|exempt| path.starts_with(exempt)))
        {
            match conformer.unknown.iter().position(|unknown| message == UNKNOWN_KEY && unknown.key == path.to_string())
            {
                Some(position) => report.push_problem(conformer.unknown.remove(position)),
                None => report.push(&path, message),
            }
        }
        conformer.unknown
    }
}

const UNKNOWN_KEY: &str = "unknown key";
const NO_FORM: &str = "the value has none of the forms that are allowed";

fn describe(error: &ValidationError<'_>, findings: &mut Vec<(KeyPath, String)>) {
    let path: KeyPath = error
        .instance_path()
        .as_str()
        .split('/')
        .skip(1)
        .map(|segment| segment.replace("~1", "/").replace("~0", "~"))
        .collect();
    match error.kind() {
        Kind::Required { property } => {
            findings.push((path.child(property.as_str().unwrap_or_default()), "a value is required".into()))
        }
        Kind::AdditionalProperties { unexpected } | Kind::UnevaluatedProperties { unexpected } => {
            findings.extend(unexpected.iter().map(|key| (path.child(key), UNKNOWN_KEY.to_owned())));
        }
        Kind::Format { format } if format == DURATION_FORMAT => {
            findings.push((path, "expected a duration with a unit, such as `30s` or `1h30m`".into()))
        }
        Kind::AnyOf { context } | Kind::OneOfNotValid { context } => {
            // Where only one alternative is even of the right type, its errors are the useful ones.
            let is_wrong_type = |inner: &ValidationError<'_>| {
                matches!(inner.kind(), Kind::Type { .. }) && inner.instance_path() == error.instance_path()
            };
            let plausible: Vec<_> = context.iter().filter(|errors| !errors.iter().any(is_wrong_type)).collect();
            let names: Vec<String> = context
                .iter()
                .flatten()
                .filter_map(|inner| {
                    if let Kind::Constant { expected_value } = inner.kind() {
                        Some(expected_value.to_string())
                    } else {
                        None
                    }
                })
                .collect();
            match plausible[..] {
                [only] => {
                    for inner in only {
                        describe(inner, findings);
                    }
                }
                _ if names.len() == context.len() => {
                    findings.push((path, format!("the value is not one of {}", names.join(", "))))
                }
                _ => findings.push((path, NO_FORM.into())),
            }
        }
        _ => findings.push((path, error.masked_with("the value").to_string())),
    }
}

impl fmt::Debug for Schema {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Schema")
    }
}
