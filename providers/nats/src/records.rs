//! The bucket of a fleet's records, which forgets each one that is not written again in time.

use std::time::Duration;

use keystrata_core::provider::ExpiringRecord;
use keystrata_core::{Error, ErrorKind, Result};
use serde_json::Value as Json;

use crate::bucket::{Bucket, BucketKind, RECORDS_SUFFIX};

impl Bucket<'_> {
    /// Turns the `settings` for a new bucket of values into those for this one.
    pub(crate) async fn adapt_for_records(&self, settings: &mut Json) -> Result<()> {
        let name = self.name.strip_suffix(RECORDS_SUFFIX).unwrap_or_default().to_owned();
        let values = Self { name, kind: BucketKind::Values, ..self.clone() }.info().await?.unwrap_or_default().config;
        if values.mirror.is_some() {
            let error = Error::new(
                ErrorKind::Unsupported,
                "the bucket is a mirror, and records beside it would not reach its origin",
            );
            return Err(error.with_remedy("use the origin's bucket, with the parameter `domain`"));
        }
        settings["max_msgs_per_subject"] = 1.into();
        settings["max_age"] = (ExpiringRecord::USUAL_LIFETIME.as_nanos() as u64).into();
        settings["num_replicas"] = values.num_replicas.max(1).into();
        Ok(())
    }

    /// The lifetime that the bucket gives to `record`. The server is asked only before the first write.
    pub(crate) async fn lifetime_of(&self, record: &ExpiringRecord) -> Result<Duration> {
        if record.revision.0 != 0 {
            return Ok(record.lifetime);
        }
        match self.info().await?.map(|info| info.config.max_age) {
            Some(0) => {
                let message =
                    format!("the bucket `{}` has no `max_age`, so records would outlive their instances", self.name);
                Err(Error::new(ErrorKind::Unsupported, message).with_remedy("give it one of 75 s, or delete it"))
            }
            age => Ok(age.map_or(ExpiringRecord::USUAL_LIFETIME, Duration::from_nanos)),
        }
    }
}
