//! Records that go with a session. Renewing one writes nothing.

use std::time::Duration;

use base64::Engine;
use keystrata_core::provider::{Condition, ExpiringRecord, RemoteRecords, Renewal, async_trait};
use keystrata_core::{ErrorKind, Limits, Result};
use keystrata_io::http::{self, Client, Method, Reply, StatusCode, encode_path};
use serde::Deserialize;
use serde_json::json;

use crate::ConsulProvider;
use crate::refusal::refusal;
use crate::write::LARGEST_IN_TRANSACTION;

/// Consul takes no session that is shorter.
const LEAST_SECONDS: u64 = 10;

#[derive(Deserialize)]
struct Session {
    #[serde(rename = "ID")]
    id: String,
}

#[async_trait]
impl RemoteRecords for ConsulProvider {
    async fn hold(&self, record: ExpiringRecord) -> Result<ExpiringRecord> {
        let client = self.client().await?;
        let outcome = self.hold_in_session(&client, record).await;
        client.settle(outcome)
    }

    async fn renew(&self, record: &ExpiringRecord) -> Result<Renewal> {
        let client = self.client().await?;
        let outcome = self.renew_session(&client, record).await;
        client.settle(outcome)
    }

    fn quiet_heartbeat(&self) -> Duration {
        // Proxies commonly end a request after a minute.
        Duration::from_secs(50)
    }
}

impl ConsulProvider {
    async fn send(&self, client: &Client, path: &str, pairs: &[String], body: Vec<u8>) -> Result<Reply> {
        http::send(self.settings.request(client, Method::PUT, path, pairs).await?.body(body), &Limits::default()).await
    }

    async fn hold_in_session(&self, client: &Client, record: ExpiringRecord) -> Result<ExpiringRecord> {
        if let Some(session) = &record.lease {
            match self.acquire(client, &record, session).await {
                // The session has ended.
                Err(error) if matches!(error.kind(), ErrorKind::Store | ErrorKind::Conflict) => {}
                outcome => return outcome,
            }
        }
        // Consul waits twice this long. With no checks, the session does not depend on its agent's gossip.
        let seconds = (record.lifetime.as_secs() / 2).max(LEAST_SECONDS);
        let settings = json!({ "Name": "keystrata", "TTL": format!("{seconds}s"), "Behavior": "delete", "LockDelay": "0s", "NodeChecks": [] });
        let reply = self.send(client, "session/create", &[], settings.to_string().into()).await?;
        let session: Session = serde_json::from_slice(&reply.body).map_err(|_| refusal(&reply))?;
        self.acquire(client, &record, &session.id).await
    }

    async fn acquire(&self, client: &Client, record: &ExpiringRecord, session: &str) -> Result<ExpiringRecord> {
        let key = &record.key;
        let mut written = record.clone();
        written.lease = Some(session.to_owned());
        if record.value.len() > LARGEST_IN_TRANSACTION {
            let path = format!("kv/{}", encode_path(key)?);
            let reply = self.send(client, &path, &[format!("acquire={session}")], record.value.to_vec()).await?;
            return if reply.body.trim_ascii() == b"true" { Ok(written) } else { Err(refusal(&reply)) };
        }
        let value = base64::engine::general_purpose::STANDARD.encode(&record.value);
        let mut operations = Vec::new();
        if written.lease != record.lease {
            // An earlier session may still have the key, if the answer to its write was lost.
            operations.push(json!({ "Verb": "delete", "Key": key }));
        }
        operations.push(json!({ "Verb": "lock", "Key": key, "Value": value, "Session": session }));
        written.revision = self.put_small(client, key, operations, Condition::Always).await?;
        Ok(written)
    }

    async fn renew_session(&self, client: &Client, record: &ExpiringRecord) -> Result<Renewal> {
        let Some(session) = &record.lease else { return Ok(Renewal::Lost) };
        let reply = self.send(client, &format!("session/renew/{}", encode_path(session)?), &[], Vec::new()).await?;
        match reply.status {
            StatusCode::OK => Ok(Renewal::Kept),
            StatusCode::NOT_FOUND => Ok(Renewal::Lost),
            _ => Err(refusal(&reply)),
        }
    }
}
