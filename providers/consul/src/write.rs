//! Writes. They go through transactions, which unlike a plain `PUT` return the new index.

use base64::Engine;
use keystrata_core::provider::{Bytes, Condition, Query, RemoteWriter, Revision, Selector, async_trait};
use keystrata_core::{Limits, Result};
use keystrata_io::bad_key;
use keystrata_io::http::{self, Client, Method, Reply, StatusCode, encode_path};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::read::Pair;
use crate::refusal::refusal;
use crate::{ConsulProvider, stored_key};

/// What fits a transaction's 512 KiB once it is base64.
const LARGEST_IN_TRANSACTION: usize = 380 << 10;

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Outcome {
    results: Vec<Written>,
}

#[derive(Deserialize)]
struct Written {
    #[serde(rename = "KV")]
    pair: Pair,
}

fn checked_key(key: &str) -> Result<&str> {
    encode_path(stored_key(key))?;
    Some(stored_key(key)).filter(|key| !key.is_empty()).ok_or_else(|| bad_key(key, "give a key that is not empty"))
}

/// The index to compare with. 0 means "absent" to Consul, so as a revision it never matches.
fn index(key: &str, condition: Condition) -> Result<Option<u64>> {
    match condition {
        Condition::Always => Ok(None),
        Condition::Absent => Ok(Some(0)),
        Condition::Revision(Revision(0)) => Err(condition.conflict(key)),
        Condition::Revision(Revision(index)) => Ok(Some(index)),
    }
}

impl ConsulProvider {
    async fn transact(
        &self,
        client: &Client,
        key: &str,
        operations: Vec<Value>,
        condition: Condition,
    ) -> Result<Reply> {
        let body: Value = operations.into_iter().map(|operation| json!({ "KV": operation })).collect();
        let request = self.settings.request(client, Method::PUT, "txn", &[]).await?.body(body.to_string());
        let reply = http::send(request, &Limits::default()).await?;
        let words = String::from_utf8_lossy(&reply.body);
        match reply.status {
            StatusCode::OK => Ok(reply),
            StatusCode::CONFLICT if words.contains("index") || words.contains("doesn't exist") => {
                Err(condition.conflict(key))
            }
            _ => Err(refusal(&reply)),
        }
    }

    async fn put_small(&self, client: &Client, key: &str, value: &[u8], condition: Condition) -> Result<Revision> {
        let index = index(key, condition)?;
        let operation = json!({
            "Verb": if index.is_some() { "cas" } else { "set" },
            "Key": checked_key(key)?,
            "Value": base64::engine::general_purpose::STANDARD.encode(value),
            "Index": index.unwrap_or(0),
        });
        // Some releases answer a write of identical content with index 0, hence the read.
        let reply = self
            .transact(client, key, vec![operation, json!({ "Verb": "get", "Key": checked_key(key)? })], condition)
            .await?;
        let written = serde_json::from_slice::<Outcome>(&reply.body).ok().and_then(|mut outcome| outcome.results.pop());
        written.map(|written| Revision(written.pair.modify_index)).ok_or_else(|| refusal(&reply))
    }

    async fn put_large(&self, client: &Client, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        let pairs = Vec::from_iter(index(key, condition)?.map(|index| format!("cas={index}")));
        let request = self
            .settings
            .request(client, Method::PUT, &format!("kv/{}", encode_path(checked_key(key)?)?), &pairs)
            .await?;
        let reply = http::send(request.body(value.clone()), &Limits::default()).await?;
        match (reply.status, reply.body.trim_ascii()) {
            (StatusCode::OK, b"true") => {}
            (StatusCode::OK, b"false") => return Err(condition.conflict(key)),
            _ => return Err(refusal(&reply)),
        }
        // If another writer came between, our revision is gone; 0 makes the next swap fail.
        let stored =
            self.read(client, &Query::new(Selector::Key(key.to_owned())), None).await?.listing.into_entries().pop();
        Ok(stored.filter(|entry| entry.value == value).map_or(Revision(0), |entry| entry.revision))
    }
}

#[async_trait]
impl RemoteWriter for ConsulProvider {
    async fn put(&self, key: &str, value: Bytes, condition: Condition) -> Result<Revision> {
        let client = self.client().await?;
        let outcome = if value.len() <= LARGEST_IN_TRANSACTION {
            self.put_small(&client, key, &value, condition).await
        } else {
            self.put_large(&client, key, value, condition).await
        };
        client.settle(outcome)
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let (stored, condition) = (checked_key(key)?, expected.map_or(Condition::Always, Condition::Revision));
        // A plain conditional delete of an absent key reports success.
        let check = index(key, condition)?.map(|index| json!({ "Verb": "check-index", "Key": stored, "Index": index }));
        let operations = check.into_iter().chain([json!({ "Verb": "delete", "Key": stored })]).collect();
        let client = self.client().await?;
        let outcome = self.transact(&client, key, operations, condition).await;
        client.settle(outcome).map(drop)
    }
}
