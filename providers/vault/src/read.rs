//! Reads. The server has no watch, so these are polled.

use futures_util::{StreamExt, TryStreamExt, stream};
use keystrata_core::provider::{Entry, Listing, Query, Revision, Selector};
use keystrata_core::{Limits, Result};
use keystrata_io::bad_key;
use serde_json::Value as Json;

use crate::api::Request;
use crate::fields;
use crate::mount::{Mount, Version};
use crate::session::Session;

const READS_AT_ONCE: usize = 8;

/// A key, as of its newest version.
pub(crate) struct SecretVersion {
    /// The entry, or `None` if the secret does not exist, or it is deleted.
    pub(crate) entry: Option<Entry>,
    /// The number of the version, even if that is deleted. It is 0 if there is no version, and always on KV 1.
    pub(crate) version: u64,
}

pub(crate) async fn one(
    session: &Session<'_>,
    mount: &Mount,
    key: &str,
    version: Option<u64>,
    limits: Limits,
) -> Result<SecretVersion> {
    if key.ends_with('/') {
        return Err(bad_key(key, "leave out the final `/`"));
    }
    let path = mount.path("data", key)? + &version.map(|number| format!("?version={number}")).unwrap_or_default();
    let response = session.send(&Request::get(path).within(limits)).await?;
    let data = &response.json["data"];
    let fields = if mount.version == Version::One { data } else { &data["data"] };
    let version = if mount.version == Version::One { Some(0) } else { data["metadata"]["version"].as_u64() };
    if response.is_absent() {
        return Ok(SecretVersion { entry: None, version: version.unwrap_or_default() });
    }
    if !response.status().is_success() || !fields.is_object() {
        return Err(response.refusal());
    }
    let version = version.ok_or_else(|| response.refusal())?;
    Ok(SecretVersion { entry: Some(Entry::new(key, fields::to_bytes(fields), Revision(version)).secret()), version })
}

pub(crate) async fn listing(session: &Session<'_>, query: &Query) -> Result<Listing> {
    let doubt = session.api.doubt().await?;
    let mount = session.mount(query.selector.as_str()).await?;
    let keys = match &query.selector {
        Selector::Key(key) => vec![key.clone()],
        Selector::Prefix(prefix) => keys_beneath(session, &mount, prefix, query.limits).await?,
    };
    let mount = &mount;
    let mut listing = Listing::new(Revision(0));
    let mut reads = stream::iter(keys)
        .map(|key| async move { one(session, mount, &key, None, query.limits).await })
        .buffered(READS_AT_ONCE);
    while let Some(found) = reads.try_next().await? {
        if let Some(entry) = found.entry {
            listing.push(entry, &query.limits)?;
        }
    }
    Ok(match doubt {
        Some(doubt) => listing.with_doubt(doubt),
        None => listing,
    })
}

async fn keys_beneath(session: &Session<'_>, mount: &Mount, prefix: &str, limits: Limits) -> Result<Vec<String>> {
    let mut keys = Vec::new();
    let mut folders = vec![prefix.to_owned()];
    let mut names_seen = 0;
    while let Some(folder) = folders.pop() {
        limits.check_depth(folder[prefix.len()..].matches('/').count())?;
        let response =
            session.send(&Request::get(mount.path("metadata", &folder)? + "?list=true").within(limits)).await?;
        if response.is_absent() {
            continue;
        }
        for name in
            response.json["data"]["keys"].as_array().ok_or_else(|| response.refusal())?.iter().filter_map(Json::as_str)
        {
            names_seen += 1;
            limits.check_values(names_seen)?;
            let path = format!("{folder}{name}");
            if name.ends_with('/') {
                folders.push(path);
            } else {
                keys.push(path);
            }
        }
    }
    Ok(keys)
}

/// Reads earlier versions by their numbers, which needs no right to the metadata.
pub(crate) async fn versions(session: &Session<'_>, key: &str, limit: usize) -> Result<Vec<Entry>> {
    let mount = session.mount(key).await?;
    mount.require_versions("history")?;
    let newest = one(session, &mount, key, None, Limits::default()).await?.version;
    let mut entries = Vec::new();
    for version in (1..=newest).rev() {
        if entries.len() == limit {
            break;
        }
        match one(session, &mount, key, Some(version), Limits::default()).await? {
            SecretVersion { version: 0, .. } => break,
            SecretVersion { entry, .. } => entries.extend(entry),
        }
    }
    Ok(entries)
}
