//! Writes. On KV 2 a delete is the soft one, so the history stays.

use keystrata_core::provider::{Condition, Revision};
use keystrata_core::{ErrorKind, Limits, Result};
use keystrata_io::bad_key;
use serde_json::json;

use crate::api::{Request, lacking};
use crate::mount::{Mount, Version};
use crate::session::Session;
use crate::{fields, read};

const SWAPS: &str = "compare-and-swap";

async fn mount_of_secret(session: &Session<'_>, key: &str) -> Result<Mount> {
    if key.ends_with('/') { Err(bad_key(key, "leave out the final `/`")) } else { session.mount(key).await }
}

/// The version that the server has to find, if the key meets `condition` now. The server's own check would take
/// a deleted version for one that is there.
async fn version_if(session: &Session<'_>, mount: &Mount, key: &str, condition: Condition) -> Result<u64> {
    mount.require_versions(SWAPS)?;
    let found = read::one(session, mount, key, None, Limits::default()).await?;
    if condition.admits(found.entry.map(|entry| entry.revision)) {
        Ok(found.version)
    } else {
        Err(condition.conflict(key))
    }
}

pub(crate) async fn put(session: &Session<'_>, key: &str, value: &[u8], condition: Condition) -> Result<Revision> {
    let fields = fields::from_bytes(value)?;
    let mount = mount_of_secret(session, key).await?;
    let path = mount.path("data", key)?;
    if mount.version == Version::One && condition == Condition::Always {
        return session.send(&Request::post(path, fields)).await?.accepted().map(|_| Revision(0));
    }
    mount.require_versions(SWAPS)?;
    // A first try needs no right to read.
    let mut expected = match condition {
        Condition::Always => None,
        Condition::Absent => Some(0),
        Condition::Revision(_) => Some(version_if(session, &mount, key, condition).await?),
    };
    let mut is_first_try = !matches!(condition, Condition::Revision(_));
    loop {
        let options = expected.map_or_else(|| json!({}), |version| json!({ "cas": version }));
        let response = session.send(&Request::post(&path, json!({ "data": fields, "options": options }))).await?;
        if !response.says("check-and-set") {
            return match response.json["data"]["version"].as_u64() {
                Some(version) if response.status().is_success() => Ok(Revision(version)),
                _ => Err(response.refusal()),
            };
        }
        if !is_first_try {
            return Err(condition.conflict(key));
        }
        is_first_try = false;
        // The key's last version is deleted, or the mount requires a version with each write.
        expected = Some(version_if(session, &mount, key, condition).await?);
    }
}

/// A version that is deleted cannot be read, so a copy is written and deleted in its place. That
/// keeps the value in the history, and makes the delete a compare-and-swap.
pub(crate) async fn delete(session: &Session<'_>, key: &str, expected: Option<Revision>) -> Result<()> {
    let mount = mount_of_secret(session, key).await?;
    let condition = expected.map_or(Condition::Always, Condition::Revision);
    if expected.is_some() || mount.version == Version::Two {
        mount.require_versions(SWAPS)?;
        if expected.is_some() {
            check_right(session, &mount.plain_path("delete", key), "update").await?;
        } else {
            check_right(session, &mount.plain_path("data", key), "delete").await?;
        }
        match (copy_newest(session, &mount, key, condition).await, expected) {
            (Ok(Some(copy)), Some(_)) => {
                let request = Request::post(mount.path("delete", key)?, json!({ "versions": [copy.0] }));
                return session.send(&request).await?.accepted().map(drop);
            }
            (Ok(_), _) => {}
            // To delete takes no right to read or write, and whatever is there goes.
            (Err(error), None)
                if matches!(error.kind(), ErrorKind::Denied | ErrorKind::Conflict | ErrorKind::Unsupported) => {}
            (Err(error), _) => return Err(error),
        }
    }
    session.send(&Request::delete(mount.path("data", key)?)).await?.accepted().map(drop)
}

/// A copy pushes the oldest version out, so none is made for a delete that will be refused.
async fn check_right(session: &Session<'_>, path: &str, right: &str) -> Result<()> {
    let response = session.ask(&Request::post("sys/capabilities-self", json!({ "paths": [path] }))).await?;
    match response.json["data"]["capabilities"].as_array() {
        Some(rights) if !rights.iter().any(|granted| granted == right || granted == "root") => {
            Err(lacking(right, path))
        }
        _ => Ok(()),
    }
}

/// Writes the newest version again, and returns the copy's revision, or `None` if there is nothing to copy.
async fn copy_newest(
    session: &Session<'_>,
    mount: &Mount,
    key: &str,
    condition: Condition,
) -> Result<Option<Revision>> {
    let entry = read::one(session, mount, key, None, Limits::default()).await?.entry;
    if !condition.admits(entry.as_ref().map(|entry| entry.revision)) {
        return Err(condition.conflict(key));
    }
    match entry {
        Some(entry) => put(session, key, &entry.value, Condition::Revision(entry.revision)).await.map(Some),
        None => Ok(None),
    }
}
