//! What the v2 API answers.

use keystrata_core::provider::{Condition, Entry, Listing, Query, Revision, Selector};
use keystrata_core::{Error, Result};
use keystrata_io::http::{Reply, StatusCode};
use keystrata_io::{bad_key, odd_reply};
use serde::Deserialize;

const KEY_NOT_FOUND: u32 = 100;
const COMPARE_FAILED: u32 = 101;
const NOT_A_FILE: u32 = 102;
const NOT_A_FOLDER: u32 = 104;
const KEY_EXISTS: u32 = 105;
const INDEX_CLEARED: u32 = 401;

#[derive(Deserialize)]
#[serde(rename_all = "camelCase")]
struct Body {
    error_code: Option<u32>,
    node: Option<Node>,
}

#[derive(Default, Deserialize)]
#[serde(default, rename_all = "camelCase")]
struct Node {
    key: String,
    value: Option<String>,
    modified_index: u64,
    nodes: Vec<Node>,
}

fn body(reply: &Reply) -> Result<Body> {
    serde_json::from_slice(&reply.body).map_err(|_| not_understood(reply))
}

fn not_understood(reply: &Reply) -> Error {
    if reply.status == StatusCode::NOT_FOUND {
        return odd_reply("the server does not offer the v2 API")
            .with_remedy("start etcd with `--enable-v2`, or use the `etcd` provider");
    }
    reply.failure()
}

pub(crate) fn listing(reply: &Reply, query: &Query) -> Result<Listing> {
    let body = body(reply)?;
    let mut listing = Listing::new(Revision(reply.number("X-Etcd-Index").ok_or_else(|| not_understood(reply))?));
    let mut pending = match (body.error_code, body.node, &query.selector) {
        (Some(KEY_NOT_FOUND | NOT_A_FOLDER), ..) => Vec::new(),
        (None, Some(node), Selector::Key(_)) => vec![Node { nodes: Vec::new(), ..node }],
        (None, Some(node), Selector::Prefix(_)) => node.nodes,
        _ => return Err(reply.failure()),
    };
    let added_slash = usize::from(!query.selector.as_str().starts_with('/'));
    while let Some(node) = pending.pop() {
        if let Some(key) = node.key.get(added_slash..)
            && let Some(value) = node.value
        {
            listing.push(Entry::new(key, value, Revision(node.modified_index)), &query.limits)?;
        }
        pending.extend(node.nodes);
    }
    Ok(listing)
}

pub(crate) fn woken(reply: &Reply) -> Result<()> {
    let body = body(reply).map_err(|error| {
        if reply.status.is_success() { keystrata_io::unreachable("etcd closed the watch") } else { error }
    })?;
    if matches!(body.error_code, None | Some(INDEX_CLEARED)) { Ok(()) } else { Err(reply.failure()) }
}

pub(crate) fn written(reply: &Reply, key: &str, condition: Condition) -> Result<Revision> {
    let body = body(reply)?;
    match (body.error_code, body.node) {
        (None, Some(node)) => Ok(Revision(node.modified_index)),
        // Only a delete can miss its key without having a condition.
        (Some(KEY_NOT_FOUND), _) if condition == Condition::Always => Ok(Revision(0)),
        (Some(KEY_NOT_FOUND | COMPARE_FAILED | KEY_EXISTS), _) => Err(condition.conflict(key)),
        (Some(NOT_A_FILE | NOT_A_FOLDER), _) => {
            Err(bad_key(key, "a key cannot be both a value and the prefix of others"))
        }
        _ => Err(reply.failure()),
    }
}

pub(crate) fn may_be_folder(reply: &Reply) -> bool {
    body(reply).is_ok_and(|body| matches!(body.error_code, Some(KEY_EXISTS | NOT_A_FILE)))
}

/// The folders of a recursive read, innermost first. The list is empty if any of them holds a value.
pub(crate) fn empty_folders(reply: &Reply) -> Vec<String> {
    let mut pending = Vec::from_iter(body(reply).ok().and_then(|body| body.node));
    let mut folders = Vec::new();
    while let Some(node) = pending.pop() {
        if node.value.is_some() {
            return Vec::new();
        }
        folders.push(node.key);
        pending.extend(node.nodes);
    }
    folders.into_iter().rev().collect()
}
