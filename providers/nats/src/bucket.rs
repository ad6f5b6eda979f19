//! A KV bucket as the stream that it is.

use std::collections::HashMap;

use async_nats::{HeaderMap, Request};
use base64::Engine;
use keystrata_core::Result;
use keystrata_core::provider::{Bytes, Condition, Entry, KeyChange, Revision, Selector};
use keystrata_io::{bad_key, odd_reply, unreachable};
use serde::Deserialize;
use serde::de::IgnoredAny;
use serde_json::json;

use crate::link::{Link, Refusal, decode};

const NO_MESSAGE: u32 = 10037;
const NAME_IN_USE: u32 = 10058;
pub(crate) const NO_STREAM: u32 = 10059;
/// The second is how a replicated stream reports a lost race.
const WRONG_SEQUENCE: [u32; 2] = [10071, 10164];
/// Values kept per key in a bucket that we create, so that `history` and `rollback` work.
const HISTORY: u32 = 10;

#[derive(Clone, Copy)]
pub(crate) struct Bucket<'a> {
    pub(crate) link: &'a Link,
    pub(crate) name: &'a str,
}

pub(crate) enum Write {
    Put(Bytes),
    Delete,
}

#[derive(Deserialize)]
pub(crate) struct StreamInfo {
    pub(crate) created: String,
    #[serde(default)]
    pub(crate) config: StreamConfig,
    pub(crate) state: StreamState,
    cluster: Option<Cluster>,
    /// How many subjects match a filter; the reply may list fewer.
    #[serde(default)]
    pub(crate) total: usize,
}

#[derive(Default, Deserialize)]
pub(crate) struct StreamConfig {
    #[serde(default)]
    pub(crate) max_msgs_per_subject: i64,
}

#[derive(Deserialize)]
pub(crate) struct StreamState {
    pub(crate) messages: u64,
    pub(crate) last_seq: u64,
    #[serde(default)]
    pub(crate) subjects: HashMap<String, u64>,
}

#[derive(Deserialize)]
struct Cluster {
    #[serde(default)]
    leader: String,
    #[serde(default)]
    replicas: Vec<IgnoredAny>,
}

#[derive(Deserialize)]
pub(crate) struct Stored {
    pub(crate) seq: u64,
    #[serde(default)]
    data: String,
    #[serde(default)]
    hdrs: String,
}

fn check_key(key: &str) -> Result<()> {
    let is_token = |token: &str| {
        !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-/_=".contains(&byte))
    };
    if key.split('.').all(is_token) {
        Ok(())
    } else {
        Err(bad_key(key, "use letters, digits and `-/_=`, with single dots between them"))
    }
}

/// Removal is told by these headers, never by an empty body.
pub(crate) fn is_removal(header: impl Fn(&str) -> Option<String>) -> bool {
    header("KV-Operation").is_some_and(|operation| operation != "PUT") || header("Nats-Marker-Reason").is_some()
}

impl Bucket<'_> {
    pub(crate) fn subject(&self, key: &str) -> String {
        format!("$KV.{}.{key}", self.name)
    }

    /// Wildcards match only whole dot-separated tokens, so a `/` prefix is filtered afterwards.
    pub(crate) fn filter(&self, selector: &Selector) -> Result<String> {
        match selector {
            Selector::Key(key) => check_key(key).map(|()| self.subject(key)),
            Selector::Prefix(prefix) => {
                check_key(&format!("{prefix}x"))
                    .map_err(|error| bad_key(prefix, error.remedy().unwrap_or_default()))?;
                Ok(self.subject(&format!("{}>", &prefix[..prefix.rfind('.').map_or(0, |dot| dot + 1)])))
            }
        }
    }

    /// Fresh from the stream's leader. `None` if the bucket does not exist.
    pub(crate) async fn info(&self, subjects: Option<&str>) -> Result<Option<StreamInfo>> {
        let body = subjects.map_or(json!(null), |filter| json!({ "subjects_filter": filter }));
        match self.link.call::<StreamInfo>(&format!("STREAM.INFO.KV_{}", self.name), body).await? {
            Ok(StreamInfo { cluster: Some(cluster), .. })
                if cluster.leader.is_empty() && !cluster.replicas.is_empty() =>
            {
                Err(unreachable("the bucket has no leader"))
            }
            Ok(info) => Ok(Some(info)),
            Err(Refusal { err_code: NO_STREAM, .. }) => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    /// The newest message that `filter` matches, by the API that the leader answers: a direct
    /// get may come from a replica that lags.
    pub(crate) async fn newest(&self, filter: &str) -> Result<Option<Stored>> {
        #[derive(Deserialize)]
        struct Reply {
            message: Stored,
        }
        match self
            .link
            .call::<Reply>(&format!("STREAM.MSG.GET.KV_{}", self.name), json!({ "last_by_subj": filter }))
            .await?
        {
            Ok(reply) => Ok(Some(reply.message)),
            Err(Refusal { err_code: NO_MESSAGE | NO_STREAM, .. }) => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    pub(crate) async fn last(&self, key: &str) -> Result<Option<(KeyChange, Revision)>> {
        check_key(key)?;
        let Some(stored) = self.newest(&self.subject(key)).await? else { return Ok(None) };
        let unpack = |text: &str| {
            base64::engine::general_purpose::STANDARD
                .decode(text)
                .map_err(|_| odd_reply("a stored message is not base64"))
        };
        let headers = String::from_utf8_lossy(&unpack(&stored.hdrs)?).into_owned();
        let header = |name: &str| {
            headers.lines().find_map(|line| Some(line.strip_prefix(name)?.strip_prefix(':')?.trim().to_owned()))
        };
        let revision = Revision(stored.seq);
        let change = if is_removal(header) {
            KeyChange::Delete(key.to_owned())
        } else {
            KeyChange::Put(Entry::new(key, unpack(&stored.data)?, revision))
        };
        Ok(Some((change, revision)))
    }

    pub(crate) async fn write(&self, key: &str, write: Write, condition: Condition) -> Result<Revision> {
        #[derive(Deserialize)]
        struct Acknowledgement {
            seq: u64,
        }
        check_key(key)?;
        let mut headers = HeaderMap::new();
        if condition != Condition::Always {
            // To the stream a delete marker is a message like any other, so it is looked at first.
            let last = self.last(key).await?;
            let current =
                last.as_ref().and_then(|(change, revision)| matches!(change, KeyChange::Put(_)).then_some(*revision));
            if !condition.admits(current) {
                return Err(condition.conflict(key));
            }
            headers
                .insert("Nats-Expected-Last-Subject-Sequence", last.map_or(0, |(_, revision)| revision.0).to_string());
        }
        let payload = match &write {
            Write::Put(value) => value.clone(),
            Write::Delete => {
                headers.insert("KV-Operation", "DEL");
                Bytes::new()
            }
        };
        let publish =
            || self.link.request(self.subject(key), Request::new().headers(headers.clone()).payload(payload.clone()));
        let mut reply = publish().await?;
        if reply.is_none() && self.info(None).await?.is_none() {
            if matches!(write, Write::Delete) {
                return Ok(Revision(0));
            }
            self.create().await?;
            reply = publish().await?;
        }
        match decode::<Acknowledgement>(&reply.ok_or_else(|| unreachable("the bucket takes no writes just now"))?)? {
            Ok(acknowledgement) => Ok(Revision(acknowledgement.seq)),
            Err(refusal) if WRONG_SEQUENCE.contains(&refusal.err_code) => Err(condition.conflict(key)),
            Err(refusal) => Err(refusal.into()),
        }
    }

    /// The stream settings that make a KV bucket for every NATS client.
    async fn create(&self) -> Result<()> {
        let stream = json!({
            "name": format!("KV_{}", self.name), "subjects": [self.subject(">")], "max_msgs_per_subject": HISTORY,
            "retention": "limits", "storage": "file", "discard": "new", "num_replicas": 1,
            "allow_rollup_hdrs": true, "deny_delete": true, "allow_direct": true,
        });
        match self.link.call::<IgnoredAny>(&format!("STREAM.CREATE.KV_{}", self.name), stream).await? {
            Ok(_) | Err(Refusal { err_code: NAME_IN_USE, .. }) => Ok(()),
            Err(refusal) => Err(refusal.into()),
        }
    }
}
