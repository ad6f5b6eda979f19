//! Reads a section as its type for validation, unless it is as it was the last time.

use std::sync::{Arc, Mutex};

use keystrata_core::internal::Input;
use keystrata_core::{Error, ErrorKind, KeyPath, Result, Snapshot, Value};
use keystrata_io::lock;
use serde::de::DeserializeOwned;

use super::violations::UNKNOWN_KEY;

pub(super) struct TypedRead<T> {
    pub(super) outcome: Result<Arc<T>>,
    /// What the type was given, wherever only the type could settle that.
    pub(super) settled_values: Vec<(KeyPath, Value)>,
    /// The section's path and the key at which the read failed, if it did.
    pub(super) stop: Option<(KeyPath, KeyPath)>,
}

struct CachedRead<T> {
    input: Input,
    value: Arc<T>,
    settled_values: Vec<(KeyPath, Value)>,
}

pub(super) struct LastRead<T>(Mutex<Option<CachedRead<T>>>);

impl<T> Default for LastRead<T> {
    fn default() -> Self {
        Self(Mutex::default())
    }
}

impl<T: DeserializeOwned> LastRead<T> {
    pub(super) fn read(&self, snapshot: &Snapshot, path: &KeyPath, is_strict: bool) -> TypedRead<T> {
        let text = path.to_text(&snapshot.rules().delimiter);
        let within = |at: &str| within(path, &text, at);
        let stop_at = |error: &Error| Some((path.clone(), within(error.key()?)?));
        let failure = |error| TypedRead { stop: stop_at(&error), outcome: Err(error), settled_values: Vec::new() };
        let input = match snapshot.input(&text) {
            Ok(input) => input,
            Err(error) => return failure(error),
        };
        if let Some(cached) = lock(&self.0).as_mut().filter(|cached| cached.input.is_identical(&input)) {
            // The newer input is kept, since it is the one that the next snapshot will share.
            cached.input = input;
            return TypedRead {
                outcome: Ok(cached.value.clone()),
                settled_values: cached.settled_values.clone(),
                stop: None,
            };
        }
        let survey = match snapshot.survey::<T>(&text) {
            Ok(survey) => survey,
            Err(error) => return failure(error),
        };
        let settled_values: Vec<_> =
            survey.readings.into_iter().filter_map(|(at, value)| Some((within(&at)?, value))).collect();
        let mut outcome = survey.outcome.map(Arc::new);
        // Serde can drop a value only in a part that it buffers, and such a part depends on the order of keys.
        if is_strict
            && survey.depends_on_order
            && outcome.is_ok()
            && let Some(error) = dropped_value::<T>(snapshot, &text)
        {
            outcome = Err(error);
        }
        let stop = outcome.as_ref().err().and_then(stop_at);
        if let Ok(value) = &outcome
            && !survey.depends_on_sources
        {
            // The replaced value is dropped outside the lock, since dropping it runs the program's code.
            let _replaced = lock(&self.0).replace(CachedRead {
                input,
                value: value.clone(),
                settled_values: settled_values.clone(),
            });
        }
        TypedRead { outcome, settled_values, stop }
    }
}

/// Returns what a strict read refuses besides unknown keys. Those are left to the schema, which knows the other
/// sections.
fn dropped_value<T: DeserializeOwned>(snapshot: &Snapshot, path: &str) -> Option<Error> {
    let error = snapshot.get_strict::<T>(path).err()?;
    if error.problems().is_empty() {
        return Some(error);
    }
    let problem = error.problems().iter().find(|problem| problem.message != UNKNOWN_KEY)?;
    Some(Error::new(ErrorKind::Type, problem.message.clone()).at_key(&problem.key))
}

/// Returns the full path for `at`, a key in the report of a read. The read was given `text` for the section at `path`.
pub(super) fn within(path: &KeyPath, text: &str, at: &str) -> Option<KeyPath> {
    let rest = at.strip_prefix(text)?.trim_start_matches('.').parse().ok()?;
    Some(path.join(&rest))
}
