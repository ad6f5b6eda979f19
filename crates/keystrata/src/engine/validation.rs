//! The checks that every snapshot passes before anyone sees it.

use std::fmt;
use std::sync::Arc;

use keystrata_core::internal::{MASK, Redactor, key_with_same_letters};
use keystrata_core::{Error, ErrorKind, KeyPath, Problem, Result, Snapshot, Value};

use crate::executor::guarded;

pub(crate) type Validator = Arc<dyn Fn(&Snapshot, &mut Report<'_>) + Send + Sync>;
/// Describes the ways in which a key can be set.
pub(crate) type Advice = Arc<dyn Fn(&KeyPath) -> String + Send + Sync>;

/// Collects what a validator finds wrong.
///
/// ```
/// let outcome = keystrata::Config::builder()
///     .set_default("pool", [9, 1])
///     .validate_as("pool", |(least, most): &(u8, u8), report| {
///         if least > most {
///             report.add("", "expected the smaller number first");
///         }
///     })
///     .load_blocking();
/// assert_eq!(outcome.unwrap_err().problems()[0].key, "pool");
/// ```
pub struct Report<'a> {
    snapshot: &'a Snapshot,
    prefix: KeyPath,
    findings: &'a mut Findings,
}

/// What the validators have found in one snapshot.
#[derive(Default)]
struct Findings {
    problems: Vec<Problem>,
    /// The tree that is being replaced, whose secrets a validator may still know.
    replaced: Option<Value>,
    /// The redactor for messages. It is built at the first problem, since that gathers every secret.
    redactor: Option<Redactor>,
    /// Where each declared type has had its own check called.
    #[cfg(feature = "schema")]
    checked: Vec<(std::any::TypeId, KeyPath)>,
}

impl Findings {
    fn redactor(&mut self, snapshot: &Snapshot) -> &Redactor {
        self.redactor.get_or_insert_with(|| Redactor::new(self.replaced.iter().chain([snapshot.root()])))
    }

    fn run(&mut self, validator: &Validator, snapshot: &Snapshot) -> Result<()> {
        guarded("a validator", || {
            validator(snapshot, &mut Report { snapshot, prefix: KeyPath::root(), findings: self });
            Ok(())
        })
    }
}

impl fmt::Debug for Report<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_list().entries(&self.findings.problems).finish()
    }
}

impl Report<'_> {
    /// Reports that the value at the dotted `path`, within whatever is being validated, is not as
    /// `expected`. The origin and the ways to set it are added, and secrets are masked.
    ///
    /// A secret that is a plain word or a small number may be the message's own word, and masking it
    /// would give it away. Such a message is withheld whole, unless it has the value at `path` in quotes.
    pub fn add(&mut self, path: &str, expected: impl Into<String>) {
        let path = self.prefix.join(&path.parse().unwrap_or_else(|_| KeyPath::root().child(path)));
        let path = self.respelled(&path);
        let subject = self.value(&path);
        let message = self.findings.redactor(self.snapshot).message(&expected.into(), subject.as_ref());
        self.push_without_secret_keys(&path, message);
    }

    /// Reports an error that one of this library's own functions has returned, at the key that it names.
    ///
    /// Secrets are masked, but one that may be the message's own word is left, since the library quotes no value.
    /// For a message of your own, use [`add`](Self::add).
    pub fn add_error(&mut self, error: &Error) {
        let path = error.key().and_then(|key| key.parse().ok()).unwrap_or_default();
        let subject = self.value(&path);
        let message = [Some(error.message()), error.remedy()].into_iter().flatten().collect::<Vec<_>>().join("; ");
        let message = self.findings.redactor(self.snapshot).worded_message(&message, subject.as_ref());
        self.push_without_secret_keys(&path, message);
    }

    /// A validator may make a path from a value. A key that the configuration has is no secret, and stays.
    fn push_without_secret_keys(&mut self, path: &KeyPath, message: String) {
        let mut shown = KeyPath::root();
        for segment in path.segments() {
            let is_secret = self.findings.redactor(self.snapshot).is_surely_secret(segment)
                && self.value(&shown.child(segment)).is_none();
            shown = shown.child(if is_secret { MASK } else { segment });
        }
        self.push(&shown, message);
    }

    /// A report whose paths start at `key`, for validating a part.
    pub fn within(&mut self, key: &str) -> Report<'_> {
        self.at(&KeyPath::root().child(key))
    }

    pub(crate) fn at(&mut self, path: &KeyPath) -> Report<'_> {
        Report { snapshot: self.snapshot, prefix: self.prefix.join(path), findings: self.findings }
    }

    /// Reports a message that is known to quote no value.
    pub(crate) fn push(&mut self, path: &KeyPath, message: String) {
        let mut problem = Problem::new(path.to_string(), message);
        problem.origin = self.value(path).filter(|value| value.as_map().is_none()).and_then(|value| value.origin());
        self.push_problem(problem);
    }

    pub(crate) fn push_problem(&mut self, problem: Problem) {
        self.findings.problems.push(problem);
    }

    /// Reports a failed typed read, unless that key is in the report already.
    pub(crate) fn push_error(&mut self, error: &Error) {
        let path = error.key().and_then(|key| key.parse().ok()).unwrap_or_default();
        let is_reported =
            |problem: &Problem| problem.key.parse::<KeyPath>().is_ok_and(|known| known.starts_with(&path));
        if !self.findings.problems.iter().any(is_reported) {
            let mut problem = Problem::new(path.to_string(), error.message());
            match self.value(&path) {
                Some(value) if value.as_map().is_none() => problem.origin = value.origin(),
                // A missing key has no source. A map that its type refuses has one, and no single key mends it.
                Some(map) if error.kind() == ErrorKind::Type => {
                    problem.origin = map.origin();
                    problem.remedy = error.remedy().map(str::to_owned);
                }
                _ => {}
            }
            self.push_problem(problem);
        }
    }

    fn value(&self, path: &KeyPath) -> Option<Value> {
        self.snapshot.value(&path.to_text(&self.snapshot.rules().delimiter)).ok().flatten()
    }

    /// Spells `path` as the configuration does. Validators name Rust fields, which serde may have renamed to another
    /// style.
    fn respelled(&self, path: &KeyPath) -> KeyPath {
        let mut trees = vec![&self.snapshot.rules().declared, self.snapshot.root()];
        let mut respelled = KeyPath::root();
        for segment in path.segments() {
            let maps: Vec<_> = trees.iter().filter_map(|tree| tree.as_map()).collect();
            let key = key_with_same_letters(&maps, segment).unwrap_or(segment);
            trees = trees.iter().filter_map(|tree| tree.get_path(&KeyPath::root().child(key))).collect();
            respelled = respelled.child(key);
        }
        respelled
    }
}

#[cfg(feature = "schema")]
impl Report<'_> {
    pub(crate) fn note_checked(&mut self, kind: std::any::TypeId) {
        self.findings.checked.push((kind, self.prefix.clone()));
    }

    /// Returns the checks that have been noted since the last call.
    pub(crate) fn take_checked(&mut self) -> Vec<(std::any::TypeId, KeyPath)> {
        std::mem::take(&mut self.findings.checked)
    }
}

#[derive(Clone, Default)]
pub(crate) struct Validators {
    pub(crate) checks: Vec<Validator>,
    pub(crate) advice: Option<Advice>,
}

impl Validators {
    /// Runs every validator, so that one report lists every problem.
    pub(crate) fn check(&self, snapshot: &Snapshot, replaced: Option<&Snapshot>) -> Result<()> {
        let mut findings = Findings { replaced: replaced.map(|old| old.root().clone()), ..Findings::default() };
        for validator in &self.checks {
            findings.run(validator, snapshot)?;
        }
        let mut problems = findings.problems;
        for problem in problems.iter_mut().filter(|problem| problem.remedy.is_none() && !problem.key.is_empty()) {
            problem.remedy = self.advice.as_ref().zip(problem.key.parse().ok()).map(|(advice, path)| advice(&path));
        }
        if problems.is_empty() { Ok(()) } else { Err(Error::from_problems(problems)) }
    }
}
