//! What a program calls itself in its reports.

use std::collections::BTreeMap;
use std::time::Duration;

use keystrata_core::provider::ExpiringRecord;
use keystrata_core::{Error, ErrorKind, Result};

const LONGEST_TEXT: usize = 128;
const MOST_LABELS: usize = 32;

/// One running program of a fleet.
///
/// ```
/// use keystrata::fleet::Instance;
///
/// let builder = keystrata::Config::builder().report(Instance::new("billing-2").label("zone", "eu-1"));
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Instance {
    pub(crate) id: String,
    pub(crate) labels: BTreeMap<String, String>,
    pub(crate) lifetime: Duration,
}

impl Instance {
    /// Makes an instance. The `id` decides how early a roll-out reaches it, so give one that is unique and outlasts a
    /// restart.
    pub fn new(id: &str) -> Self {
        Self { id: id.to_owned(), labels: BTreeMap::new(), lifetime: ExpiringRecord::USUAL_LIFETIME }
    }

    /// Adds a label, within which a roll-out can choose its instances.
    pub fn label(mut self, name: &str, value: &str) -> Self {
        self.labels.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Sets how long the instance's record outlives it after a crash, from 1 s to a day. The default is 75 s.
    /// Consul takes at least 20 s, and NATS and `dir` keep to their own 75 s.
    pub fn lifetime(self, lifetime: Duration) -> Self {
        Self { lifetime, ..self }
    }

    pub(crate) fn check(&self) -> Result<()> {
        if !(Duration::from_secs(1)..=Duration::from_secs(86_400)).contains(&self.lifetime) {
            let error = Error::new(ErrorKind::Usage, "the lifetime of the instance's record is out of range");
            return Err(error.with_remedy("give one between 1 s and a day"));
        }
        let is_fit = |text: &String| text.len() <= LONGEST_TEXT && !text.contains(char::is_control);
        let mut names = self.labels.keys().chain([&self.id]);
        if names.all(|name| !name.trim().is_empty() && is_fit(name))
            && self.labels.values().all(is_fit)
            && self.labels.len() <= MOST_LABELS
        {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Usage, "the instance's id or a label is empty, too long or not one line")
            .with_remedy(format!("give an id and up to {MOST_LABELS} labels, each of at most {LONGEST_TEXT} bytes")))
    }
}
