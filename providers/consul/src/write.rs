//! Writes. They go through transactions, which unlike a plain `PUT` return the new index.

use base64::Engine;
use keystrata_core::provider::{
    Bytes, Condition, Query, RemoteTransactions, RemoteWriter, Revision, Selector, Transaction, async_trait,
};
use keystrata_core::{Error, ErrorKind, Limits, Result};
use keystrata_io::http::{self, Client, Method, Reply, StatusCode, encode_path};
use keystrata_io::{bad_key, denied, lock, odd_reply};
use serde::Deserialize;
use serde_json::{Value, json};

use crate::read::Pair;
use crate::refusal::refusal;
use crate::{ConsulProvider, stored_key};

/// What fits a transaction's 512 KiB once it is base64.
pub(crate) const LARGEST_IN_TRANSACTION: usize = 380 << 10;
/// Newer releases take twice as many operations.
const USUAL_TRANSACTION: usize = 64;

/// A write sets a key's flags too, so they are read first. A key that was just written needs no such read.
#[derive(Debug)]
pub(crate) struct LastWrite {
    key: String,
    revision: Revision,
    flags: u64,
}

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

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Rollback {
    errors: Vec<Failure>,
}

#[derive(Deserialize)]
#[serde(rename_all = "PascalCase")]
struct Failure {
    op_index: usize,
    what: String,
}

fn checked_key(key: &str) -> Result<&str> {
    let stored = stored_key(key);
    encode_path(stored)?;
    if stored.is_empty() { Err(bad_key(key, "give a key that is not empty")) } else { Ok(stored) }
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

fn set_operation(key: &str, value: &[u8], flags: u64, condition: Condition) -> Result<Value> {
    let index = index(key, condition)?;
    Ok(json!({
        "Verb": if index.is_some() { "cas" } else { "set" },
        "Key": checked_key(key)?,
        "Value": base64::engine::general_purpose::STANDARD.encode(value),
        "Flags": flags,
        "Index": index.unwrap_or(0),
    }))
}

fn check_operation(key: &str, Revision(index): Revision) -> Value {
    json!({ "Verb": "check-index", "Key": stored_key(key), "Index": index })
}

impl ConsulProvider {
    async fn send_operations(&self, client: &Client, operations: Vec<Value>, conflict: Error) -> Result<Reply> {
        let body: Value = operations.iter().map(|operation| json!({ "KV": operation })).collect();
        let request = self.settings.request(client, Method::PUT, "txn", &[]).await?.body(body.to_string());
        let reply = http::send(request, &Limits::default()).await?;
        if reply.status == StatusCode::OK {
            return Ok(reply);
        }
        let rollback = serde_json::from_slice::<Rollback>(&reply.body).ok();
        let Some(Failure { op_index, what }) = rollback.and_then(|rollback| rollback.errors.into_iter().next()) else {
            return Err(refusal(&reply));
        };
        let error = if what.contains("Permission denied") {
            denied(what)
        } else if what.contains("index") || what.contains("doesn't exist") {
            conflict
        } else {
            odd_reply(what)
        };
        Err(error.at_key(operations.get(op_index).and_then(|operation| operation["Key"].as_str()).unwrap_or_default()))
    }

    async fn put_keeping_flags(
        &self,
        client: &Client,
        key: &str,
        value: Bytes,
        condition: Condition,
    ) -> Result<Revision> {
        let put = async |flags, condition| {
            let revision = if value.len() <= LARGEST_IN_TRANSACTION {
                self.put_small(client, key, vec![set_operation(key, &value, flags, condition)?], condition).await?
            } else {
                self.put_large(client, key, value.clone(), flags, condition).await?
            };
            *lock(&self.last_write) = Some(LastWrite { key: key.to_owned(), revision, flags });
            Ok::<_, Error>(revision)
        };
        let last = lock(&self.last_write).take();
        if let Some(last) = last
            && last.key == key
            && condition.admits(Some(last.revision))
        {
            match put(last.flags, Condition::Revision(last.revision)).await {
                Err(error) if error.kind() == ErrorKind::Conflict => {}
                outcome => return outcome,
            }
        }
        let query = Query::new(Selector::Key(key.to_owned()));
        let old = if condition == Condition::Absent { None } else { Some(self.read(client, &query, None).await?) };
        put(old.and_then(|old| old.flags.get(key).copied()).unwrap_or(0), condition).await
    }

    pub(crate) async fn put_small(
        &self,
        client: &Client,
        key: &str,
        mut operations: Vec<Value>,
        condition: Condition,
    ) -> Result<Revision> {
        // Some releases answer a write of identical content with index 0, hence the read.
        operations.push(json!({ "Verb": "get", "Key": checked_key(key)? }));
        let reply = self.send_operations(client, operations, condition.conflict(key)).await?;
        let written = serde_json::from_slice::<Outcome>(&reply.body).ok().and_then(|mut outcome| outcome.results.pop());
        written.map(|written| Revision(written.pair.modify_index)).ok_or_else(|| refusal(&reply))
    }

    async fn write_all(&self, client: &Client, transaction: &Transaction) -> Result<()> {
        let now = self.read(client, &transaction.query, None).await?;
        transaction.check(now.listing.entries())?;
        let write = |(key, value): (&String, &Option<Bytes>)| match value {
            Some(value) => {
                set_operation(key, value, now.flags.get(key).copied().unwrap_or(0), transaction.condition(key))
            }
            None => Ok(
                json!({ "Verb": "delete-cas", "Key": checked_key(key)?, "Index": index(key, transaction.condition(key))? }),
            ),
        };
        let writes = transaction.writes.iter().map(write).collect::<Result<Vec<_>>>()?;
        // Guards count toward the limit, and those that fit are better than none.
        let guards = transaction.untouched().map(|(key, revision)| check_operation(key, *revision));
        let guarded = guards.take(USUAL_TRANSACTION.saturating_sub(writes.len())).chain(writes).collect();
        self.send_operations(client, guarded, Transaction::conflict()).await.map(drop)
    }

    async fn put_large(
        &self,
        client: &Client,
        key: &str,
        value: Bytes,
        flags: u64,
        condition: Condition,
    ) -> Result<Revision> {
        let guard = index(key, condition)?.map(|index| format!("cas={index}"));
        let pairs = Vec::from_iter(guard.into_iter().chain([format!("flags={flags}")]));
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
        let outcome = self.put_keeping_flags(&client, key, value, condition).await;
        client.settle(outcome)
    }

    async fn delete(&self, key: &str, expected: Option<Revision>) -> Result<()> {
        let stored = checked_key(key)?;
        let condition = expected.map_or(Condition::Always, Condition::Revision);
        // A plain conditional delete of an absent key reports success.
        let check = index(key, condition)?.map(|index| check_operation(key, Revision(index)));
        let operations = check.into_iter().chain([json!({ "Verb": "delete", "Key": stored })]).collect();
        let client = self.client().await?;
        let outcome = self.send_operations(&client, operations, condition.conflict(key)).await;
        client.settle(outcome).map(drop)
    }

    fn check_key(&self, key: &str) -> Result<()> {
        checked_key(key).map(drop)
    }
}

#[async_trait]
impl RemoteTransactions for ConsulProvider {
    async fn usual_size(&self, _: &Selector) -> Result<usize> {
        Ok(USUAL_TRANSACTION)
    }

    async fn commit(&self, transaction: &Transaction) -> Result<()> {
        let client = self.client().await?;
        let outcome = self.write_all(&client, transaction).await;
        client.settle(outcome)
    }
}
