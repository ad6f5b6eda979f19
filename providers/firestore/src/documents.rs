//! Converts keys and values to and from Firestore's names and documents.

use keystrata_core::provider::{Condition, Entry, Revision, Selector};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::bad_key;
use prost_types::Timestamp;

use crate::api;
use crate::api::precondition::ConditionType;
use crate::api::value::ValueType;

pub(crate) const DATA_FIELD: &str = "data";
const MICROS: u64 = 1_000_000;

#[derive(Debug)]
pub(crate) struct Database {
    name: String,
}

/// The segments of a path, if each is a valid ID.
fn segments(path: &str) -> Option<Vec<&str>> {
    let segments: Vec<&str> = path.strip_prefix('/').unwrap_or(path).split('/').collect();
    let is_valid = |id: &&str| {
        !matches!(*id, "" | "." | "..") && id.len() <= 1500 && !(id.starts_with("__") && id.ends_with("__"))
    };
    if segments.iter().all(is_valid) { Some(segments) } else { None }
}

impl Database {
    pub(crate) fn new(project: &str, database: &str) -> Result<Self> {
        let is_id = |id: &str| {
            !id.is_empty() && id.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-_.:()".contains(&byte))
        };
        if !is_id(project) || !is_id(database) {
            return Err(Error::new(ErrorKind::Usage, "the project or database ID is not valid")
                .with_remedy("give the Google Cloud project's ID as the endpoint"));
        }
        Ok(Self { name: format!("projects/{project}/databases/{database}") })
    }

    pub(crate) fn name(&self) -> &str {
        &self.name
    }

    fn resource(&self, segments: &[&str]) -> String {
        [&[self.name.as_str(), "documents"], segments].concat().join("/")
    }

    pub(crate) fn document(&self, key: &str) -> Result<String> {
        let segments = segments(key).filter(|segments| segments.len() % 2 == 0);
        Ok(self.resource(&segments.ok_or_else(|| bad_key(key, "write it as `collection/document`"))?))
    }

    /// The parent of the collection that `prefix` names, and the query for all its documents.
    pub(crate) fn collection(&self, prefix: &str) -> Result<(String, api::StructuredQuery)> {
        let segments =
            prefix.strip_suffix('/').and_then(segments).filter(|segments| segments.len() % 2 == 1).unwrap_or_default();
        let (collection, parent) = segments
            .split_last()
            .ok_or_else(|| bad_key(prefix, "a tree is one collection: write it as `collection/`"))?;
        let from = vec![api::structured_query::CollectionSelector {
            collection_id: (*collection).to_owned(),
            all_descendants: false,
        }];
        Ok((self.resource(parent), api::StructuredQuery { from, ..Default::default() }))
    }

    /// The key of a document, spelled as `selector` spells it.
    pub(crate) fn key(&self, name: &str, selector: &Selector) -> String {
        let path = name.strip_prefix(&self.resource(&[])).unwrap_or(name);
        if selector.as_str().starts_with('/') { path } else { path.trim_start_matches('/') }.to_owned()
    }

    pub(crate) fn entry(&self, mut document: api::Document, selector: &Selector) -> Result<Entry> {
        let key = self.key(&document.name, selector);
        let value = match document.fields.remove(DATA_FIELD).and_then(|field| field.value_type) {
            Some(ValueType::BytesValue(bytes)) => bytes,
            // The console makes a string when someone types a value in.
            Some(ValueType::StringValue(text)) => text.into_bytes(),
            _ => {
                return Err(Error::new(ErrorKind::Store, "the document has no `data` field of bytes or text")
                    .at_key(key)
                    .with_remedy("store it with `StoreClient::put`"));
            }
        };
        Ok(Entry::new(key, value, revision(document.update_time)))
    }
}

/// A revision is the update time in microseconds, which is all the precision that it has.
pub(crate) fn revision(time: Option<Timestamp>) -> Revision {
    Revision(time.map_or(0, |time| {
        time.seconds.unsigned_abs().saturating_mul(MICROS).saturating_add(u64::from(time.nanos.unsigned_abs()) / 1000)
    }))
}

pub(crate) fn precondition(key: &str, condition: Condition) -> Result<Option<api::Precondition>> {
    let condition_type = match condition {
        Condition::Always => return Ok(None),
        Condition::Absent => ConditionType::Exists(false),
        // Time zero stands for a document that does not exist.
        Condition::Revision(Revision(0)) => return Err(condition.conflict(key)),
        Condition::Revision(Revision(micros)) => ConditionType::UpdateTime(Timestamp {
            seconds: (micros / MICROS).cast_signed(),
            nanos: (micros % MICROS * 1000) as i32,
        }),
    };
    Ok(Some(api::Precondition { condition_type: Some(condition_type) }))
}
