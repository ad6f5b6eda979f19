//! The serialized form of health, for a readiness route.

use keystrata_core::internal::format_time;
use serde::ser::SerializeStruct;
use serde::{Serialize, Serializer};

use super::{Health, SourceHealth, Status};

/// Health serializes as `fresh`, `sources`, and `needs_restart` with each path as text. `report_error` is there only if
/// there is one.
impl Serialize for Health {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut fields = out.serialize_struct("Health", 3 + usize::from(self.report_error.is_some()))?;
        fields.serialize_field("fresh", &self.is_fresh())?;
        fields.serialize_field("sources", &self.sources)?;
        fields.serialize_field(
            "needs_restart",
            &self.needs_restart.iter().map(ToString::to_string).collect::<Vec<_>>(),
        )?;
        if let Some(error) = &self.report_error {
            fields.serialize_field("report_error", &error.to_string())?;
        }
        fields.end()
    }
}

/// A source's health serializes as its fields, with the time in RFC 3339 and the error as text.
impl Serialize for SourceHealth {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        let mut fields = out.serialize_struct("SourceHealth", 6)?;
        fields.serialize_field("name", &self.name)?;
        fields.serialize_field("status", &self.status)?;
        fields.serialize_field("revision", &self.revision.map(|revision| revision.0))?;
        fields.serialize_field("last_contact", &self.last_contact.map(format_time))?;
        fields.serialize_field("last_error", &self.last_error.as_ref().map(ToString::to_string))?;
        fields.serialize_field("files", &self.files.iter().map(|file| file.to_string_lossy()).collect::<Vec<_>>())?;
        fields.end()
    }
}

/// A status serializes as it displays: `fresh`, `stale` and so on.
impl Serialize for Status {
    fn serialize<S: Serializer>(&self, out: S) -> Result<S::Ok, S::Error> {
        out.collect_str(self)
    }
}
