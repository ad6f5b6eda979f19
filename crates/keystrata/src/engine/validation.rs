//! The checks that every snapshot passes before anyone sees it.

use std::collections::BTreeMap;
use std::fmt;
use std::sync::Arc;

use keystrata_core::internal::{Layer, squash};
use keystrata_core::{Error, ErrorKind, KeyPath, Level, Problem, Result, Snapshot, Value};

use super::masking::{Masked, Secrets, decoy, with_decoys};
use crate::executor::guarded;

pub(crate) type Validator = Arc<dyn Fn(&Snapshot, &mut Report<'_>) + Send + Sync>;
/// Says in which ways a key can be set.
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
    /// Gathered at the first problem.
    secrets: Option<Secrets>,
    /// The problems, by position, whose messages have these secrets, perhaps only as their own words.
    doubts: BTreeMap<usize, Vec<String>>,
    /// What stands for those in this snapshot.
    decoys: Vec<String>,
    /// Where each declared type has had its own check called.
    #[cfg(feature = "schema")]
    checked: Vec<(std::any::TypeId, KeyPath)>,
}

impl Findings {
    fn run(&mut self, validator: &Validator, snapshot: &Snapshot) -> Result<()> {
        guarded("a validator", || {
            validator(snapshot, &mut Report { snapshot, prefix: KeyPath::root(), findings: self });
            Ok(())
        })
    }

    /// Asks again with decoys for the secrets in doubt. What it says then has no secret for its origin.
    fn settle_doubts(&mut self, validator: &Validator, snapshot: &Snapshot, first: usize) -> Result<()> {
        let doubts = std::mem::take(&mut self.doubts);
        let secrets: Vec<String> = doubts.values().flatten().cloned().collect();
        let layer = Layer::new("decoys".into(), Level::DEFAULT, with_decoys(snapshot.root(), &secrets));
        let mut again = Self { decoys: secrets.iter().map(|secret| decoy(secret)).collect(), ..Self::default() };
        again.run(validator, &Snapshot::build(vec![layer], snapshot.rules().clone(), None)?)?;
        let keys = |problems: &[Problem]| problems.iter().map(|problem| problem.key.clone()).collect::<Vec<_>>();
        if keys(&self.problems[first..]) == keys(&again.problems) {
            for position in doubts.into_keys() {
                self.problems[position].message = std::mem::take(&mut again.problems[position - first].message);
            }
        }
        Ok(())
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
    /// If the message has a secret that is a plain word, the validator is called once more with a
    /// decoy in its place, to tell whether the word is the message's own.
    pub fn add(&mut self, path: &str, expected: impl Into<String>) {
        let path = self.prefix.join(&path.parse().unwrap_or_else(|_| KeyPath::root().child(path)));
        let path = self.respelled(&path);
        let subject = self.value(&path);
        let Findings { problems, secrets, doubts, decoys, .. } = &mut *self.findings;
        let secrets = secrets.get_or_insert_with(|| Secrets::telling(self.snapshot.root()));
        let Masked { message, doubtful } = secrets.masked(&expected.into(), subject.as_ref(), decoys);
        doubts.extend((!doubtful.is_empty()).then_some((problems.len(), doubtful)));
        self.push(&path, message);
    }

    /// Reports an error of the library's own, which quotes no value and so needs no masking.
    #[doc(hidden)]
    pub fn add_error(&mut self, error: &Error) {
        let message = [Some(error.message()), error.remedy()].into_iter().flatten().collect::<Vec<_>>().join("; ");
        self.push(&error.key().and_then(|key| key.parse().ok()).unwrap_or_default(), message);
    }

    /// A report whose paths start at `key`, for validating a part.
    pub fn within(&mut self, key: &str) -> Report<'_> {
        self.at(&KeyPath::root().child(key))
    }

    pub(crate) fn at(&mut self, path: &KeyPath) -> Report<'_> {
        Report { snapshot: self.snapshot, prefix: self.prefix.join(path), findings: self.findings }
    }

    /// For a message that is known to quote no value.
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

    /// Validators name Rust fields, which serde may have renamed to another style.
    fn respelled(&self, path: &KeyPath) -> KeyPath {
        let mut trees = [Some(&self.snapshot.rules().declared), Some(self.snapshot.root())];
        let respell = |segment| {
            let maps = trees.iter().flatten().filter_map(|tree| tree.as_map());
            let is_exact = maps.clone().any(|map| map.get(segment).is_some());
            let mut keys = maps.filter(|_| !is_exact).flat_map(|map| map.iter().map(|(key, _)| key));
            let key = keys.find(|key| squash(key).eq(squash(segment))).unwrap_or(segment);
            trees = trees.map(|tree| tree?.get_path(&KeyPath::root().child(key)));
            key
        };
        path.segments().map(respell).collect()
    }
}

#[cfg(feature = "schema")]
impl Report<'_> {
    pub(crate) fn note_checked(&mut self, kind: std::any::TypeId) {
        self.findings.checked.push((kind, self.prefix.clone()));
    }

    /// What has been noted since this was last called.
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
    pub(crate) fn check(&self, snapshot: &Snapshot) -> Result<()> {
        let mut findings = Findings::default();
        for validator in &self.checks {
            let first = findings.problems.len();
            findings.run(validator, snapshot)?;
            if !findings.doubts.is_empty()
                && let Err(error) = findings.settle_doubts(validator, snapshot, first)
            {
                tracing::debug!(%error, "a validator's message stays withheld");
            }
        }
        let mut problems = findings.problems;
        for problem in problems.iter_mut().filter(|problem| problem.remedy.is_none() && !problem.key.is_empty()) {
            problem.remedy = self.advice.as_ref().zip(problem.key.parse().ok()).map(|(advice, path)| advice(&path));
        }
        if problems.is_empty() { Ok(()) } else { Err(Error::from_problems(problems)) }
    }
}
