//! An instance's record, as it is stored. It holds no value of the configuration, and no hash of one.

use std::collections::{BTreeMap, HashMap};
use std::fmt;

use keystrata_core::provider::{Entry, Revision, Selector};
use keystrata_core::{Error, ErrorKind};
use serde::{Deserialize, Serialize};

use super::order::RolloutId;
use crate::store::is_stray_record;

const LONGEST_PATH: usize = 200;

/// Tells one state of a key or tree from the next. A write raises the sum, and only a delete lowers the count.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, Serialize, Deserialize)]
pub(crate) struct Version {
    keys: usize,
    /// The sum of the keys' revisions.
    sum: u64,
}

impl Version {
    pub(crate) fn of(revisions: impl IntoIterator<Item = Revision>) -> Self {
        revisions.into_iter().fold(Self::default(), Self::with)
    }

    pub(crate) fn with(self, revision: Revision) -> Self {
        Self { keys: self.keys + 1, sum: self.sum.wrapping_add(revision.0) }
    }

    pub(crate) fn without(self, revision: Revision) -> Self {
        Self { keys: self.keys - 1, sum: self.sum.wrapping_sub(revision.0) }
    }

    /// The revision of the key, if the version covers exactly one key.
    pub(crate) fn revision(self) -> Option<Revision> {
        if self.keys == 1 { Some(Revision(self.sum)) } else { None }
    }
}

/// Whether a source that reads `selector` takes `entry`.
pub(crate) fn is_content(entry: &Entry, selector: &Selector) -> bool {
    let Selector::Prefix(prefix) = selector else { return selector.matches(&entry.key) };
    // Tools make folders as empty keys that end in the separator.
    let is_folder = entry.value.is_empty() && (entry.key.ends_with('/') || entry.key == *prefix);
    selector.matches(&entry.key) && !is_folder && !is_stray_record(entry, selector)
}

/// Why an instance refuses something. The error's own words stay in that instance's log.
#[derive(Clone, Debug, PartialEq, Eq, Serialize, Deserialize)]
#[non_exhaustive]
pub struct Fault {
    /// The kind of error.
    #[serde(with = "kind_by_name")]
    pub kind: ErrorKind,
    /// The path of the value at fault, if there is one.
    pub path: Option<String>,
}

impl Fault {
    pub(crate) fn of(error: &Error) -> Self {
        let path = error.problems().first().map(|problem| problem.key.as_str()).or(error.key());
        // Errors of these kinds name the stored key, and no path within it.
        let names_stored_key = matches!(error.kind(), ErrorKind::Untrusted | ErrorKind::NotFound);
        let path = if names_stored_key { None } else { path };
        Self { kind: error.kind(), path: path.filter(|path| !path.is_empty()).map(shortened) }
    }
}

pub(crate) fn shortened(path: &str) -> String {
    path[..path.floor_char_boundary(LONGEST_PATH)].to_owned()
}

/// Replaces control characters, since what another program wrote must not steer a terminal.
pub(crate) fn printable(text: &str) -> String {
    text.replace(char::is_control, "\u{fffd}")
}

impl fmt::Display for Fault {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str(kind_by_name::name(self.kind))?;
        if let Some(path) = &self.path {
            write!(out, " at `{}`", printable(path))?;
        }
        Ok(())
    }
}

mod kind_by_name {
    use keystrata_core::ErrorKind;
    use serde::{Deserialize, Deserializer, Serializer};

    const NAMES: [(ErrorKind, &str); 20] = [
        (ErrorKind::Unreachable, "unreachable"),
        (ErrorKind::Denied, "denied"),
        (ErrorKind::NotFound, "not_found"),
        (ErrorKind::Missing, "missing"),
        (ErrorKind::Keyring, "keyring"),
        (ErrorKind::WrongKey, "wrong_key"),
        (ErrorKind::Tampered, "tampered"),
        (ErrorKind::EncryptionMismatch, "encryption_mismatch"),
        (ErrorKind::Untrusted, "untrusted"),
        (ErrorKind::Parse, "parse"),
        (ErrorKind::Type, "type"),
        (ErrorKind::Ambiguous, "ambiguous"),
        (ErrorKind::Interpolation, "interpolation"),
        (ErrorKind::Invalid, "invalid"),
        (ErrorKind::Limit, "limit"),
        (ErrorKind::Conflict, "conflict"),
        (ErrorKind::Unsupported, "unsupported"),
        (ErrorKind::Usage, "usage"),
        (ErrorKind::Io, "io"),
        (ErrorKind::Store, "store"),
    ];

    pub(super) fn name(kind: ErrorKind) -> &'static str {
        NAMES.iter().find(|(known, _)| *known == kind).map_or("invalid", |(_, name)| name)
    }

    pub(super) fn serialize<S: Serializer>(kind: &ErrorKind, out: S) -> Result<S::Ok, S::Error> {
        out.serialize_str(name(*kind))
    }

    /// Reads an unknown name as `Invalid`, since a later release may know more kinds.
    pub(super) fn deserialize<'de, D: Deserializer<'de>>(input: D) -> Result<ErrorKind, D::Error> {
        let name = String::deserialize(input)?;
        Ok(NAMES.iter().find(|(_, known)| *known == name).map_or(ErrorKind::Invalid, |(kind, _)| *kind))
    }
}

/// What an instance has read and applied of the key.
#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct AppliedState {
    /// The newest version that the instance has read, and has finished acting on.
    pub(crate) seen: Version,
    pub(crate) accepted: Version,
    /// Why the instance does not run the version that it has seen, or its candidate.
    pub(crate) fault: Option<Fault>,
    pub(crate) needs_restart: Vec<String>,
    /// The roll-out whose candidate the instance has in place of the stored document.
    pub(crate) trying: Option<RolloutId>,
    /// Whether the instance still has the candidate of a roll-out that has ended, since nothing else passes.
    pub(crate) keeps_candidate: bool,
}

/// An instance's acceptance or refusal of a candidate.
#[derive(Clone, Debug, PartialEq, Serialize, Deserialize)]
pub(crate) struct Vote {
    pub(crate) rollout: RolloutId,
    pub(crate) refusal: Option<Fault>,
    #[serde(default)]
    pub(crate) needs_restart: Vec<String>,
    /// The last roll call that the instance has heard while on the candidate.
    pub(crate) call: u64,
}

#[derive(Clone, Debug, Default, PartialEq, Serialize, Deserialize)]
#[serde(default)]
pub(crate) struct InstanceRecord {
    pub(crate) id: String,
    pub(crate) labels: BTreeMap<String, String>,
    /// The revision of the record's first write, once that is no longer its current revision.
    pub(crate) born: Option<u64>,
    pub(crate) stale: bool,
    pub(crate) unhealthy: bool,
    #[serde(rename = "standing")]
    pub(crate) applied: AppliedState,
    #[serde(rename = "answer")]
    pub(crate) vote: Option<Vote>,
}

impl InstanceRecord {
    /// Parses a record. Returns `None`, with a warning, if the entry is no record.
    pub(crate) fn read(entry: &Entry) -> Option<Self> {
        let record = serde_json::from_slice::<Self>(&entry.value).ok().filter(|record| !record.id.is_empty());
        if record.is_none() {
            tracing::warn!("{} is not the record of an instance, and is left out", printable(&entry.key));
        }
        record.map(|record| Self { id: printable(&record.id), ..record })
    }
}

/// The records with their keys, without those that an instance left behind when it was killed and started again.
pub(crate) fn live_records<'a>(
    all: impl Iterator<Item = (&'a String, Revision, &'a InstanceRecord)> + Clone,
) -> Vec<(&'a String, &'a InstanceRecord)> {
    let birth = |Revision(written), record: &InstanceRecord| record.born.map_or(written, |born| born.min(written));
    let mut last_births = HashMap::<&str, u64>::new();
    for (_, written, record) in all.clone() {
        let last = last_births.entry(&record.id).or_default();
        *last = birth(written, record).max(*last);
    }
    let is_living = |written: Revision, record: &InstanceRecord| {
        let last_birth = last_births[&*record.id];
        // A store that is recovering can hold a killed run's last write until after its successor's first.
        birth(written, record) == last_birth || (written.0 > last_birth && !record.stale)
    };
    all.filter(|(_, written, record)| is_living(*written, record)).map(|(key, _, record)| (key, record)).collect()
}

#[cfg(test)]
mod tests {
    use super::*;

    #[test]
    fn an_older_run_lives_only_if_it_has_followed_the_store_since_the_newer_began() {
        let keys = ["old", "new"].map(str::to_owned);
        for (written, stale, expected) in [(4, false, 1), (6, false, 2), (6, true, 1)] {
            let old = InstanceRecord { id: "a".into(), born: Some(1), stale, ..InstanceRecord::default() };
            let new = InstanceRecord { id: "a".into(), stale: true, ..InstanceRecord::default() };
            let found = live_records([(&keys[1], Revision(5), &new), (&keys[0], Revision(written), &old)].into_iter());
            assert_eq!((found.len(), found[0].0), (expected, &keys[1]));
        }
    }
}
