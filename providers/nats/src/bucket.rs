//! A KV bucket as the stream that it is.

use std::time::Duration;

use async_nats::Request;
use keystrata_core::provider::Selector;
use keystrata_core::{ErrorKind, Result};
use keystrata_io::{bad_key, unreachable};
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::{Value as Json, json};

use crate::batches::End;
use crate::info::{NO_MESSAGE, NO_STREAM, Refusal, StreamInfo, decode};
use crate::link::Link;
use crate::settings::Api;

/// How many times a leader that is a moment behind one of its followers is polled.
const LEADER_POLLS: usize = 100;
const POLL_INTERVAL: Duration = Duration::from_millis(10);

/// What the name of a fleet's bucket ends in. It is part of the stored format.
pub(crate) const RECORDS_SUFFIX: &str = "-fleet";

/// What a bucket is for.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum BucketKind {
    Values,
    Records,
}

/// The address of a bucket, which need not exist.
#[derive(Clone)]
pub(crate) struct Bucket<'a> {
    pub(crate) link: &'a Link,
    pub(crate) api: Api,
    pub(crate) name: String,
    pub(crate) kind: BucketKind,
}

/// A bucket that exists, as it was a moment ago.
#[derive(Clone)]
pub(crate) struct Stream<'a> {
    pub(crate) bucket: Bucket<'a>,
    pub(crate) info: StreamInfo,
}

pub(crate) fn check_key(key: &str) -> Result<()> {
    let is_token = |token: &str| {
        !token.is_empty() && token.bytes().all(|byte| byte.is_ascii_alphanumeric() || b"-/_=".contains(&byte))
    };
    if key.split('.').all(is_token) {
        Ok(())
    } else {
        Err(bad_key(key, "use letters, digits and `-/_=`, with single dots between them"))
    }
}

/// Wildcards match only whole dot-separated tokens, so a `/` prefix is filtered afterwards.
pub(crate) fn pattern(selector: &Selector) -> Result<String> {
    match selector {
        Selector::Key(key) => check_key(key).map(|()| key.clone()),
        Selector::Prefix(prefix) => {
            check_key(&format!("{prefix}x")).map_err(|error| bad_key(prefix, error.remedy().unwrap_or_default()))?;
            Ok(format!("{}>", &prefix[..prefix.rfind('.').map_or(0, |dot| dot + 1)]))
        }
    }
}

impl<'a> Bucket<'a> {
    /// Calls the JetStream API. `rest` follows the stream's name in the subject.
    pub(crate) async fn call<T: DeserializeOwned>(
        &self,
        operation: &str,
        rest: &str,
        body: Json,
    ) -> Result<Result<T, Refusal>> {
        let subject = format!("{operation}.KV_{}{rest}", self.name);
        let payload = if body.is_null() { String::new() } else { body.to_string() };
        let request = self.link.request(format!("{}.{subject}", self.api), Request::new().payload(payload.into()));
        decode(&self.link.unless_refused(&[subject], request).await?.ok_or_else(|| {
            unreachable(format!("JetStream does not answer at {}", self.api)).with_remedy(
                "check that it is enabled (`nats-server -js`) and has a leader; across a leaf node, check the link and \
                 the parameter `domain`; across accounts, the imports and `api_prefix`",
            )
        })?)
    }

    /// Asks the stream's leader for its state. Returns `None` if the bucket does not exist.
    pub(crate) async fn info(&self) -> Result<Option<StreamInfo>> {
        self.ask_for_info(Json::Null).await
    }

    /// Asks for the stream's state and the number of subjects that `filter` matches. An offset past their
    /// end keeps their names out of the reply.
    pub(crate) async fn info_with_total(&self, filter: &str) -> Result<Option<StreamInfo>> {
        self.ask_for_info(json!({ "subjects_filter": filter, "offset": i32::MAX / 2 })).await
    }

    async fn ask_for_info(&self, body: Json) -> Result<Option<StreamInfo>> {
        match self.call::<StreamInfo>("STREAM.INFO", "", body).await? {
            Ok(info) => info.cluster.check_leader().map(|()| Some(info)),
            Err(Refusal { err_code: NO_STREAM, .. }) => Ok(None),
            Err(refusal) => Err(refusal.into()),
        }
    }

    pub(crate) async fn open(&self) -> Result<Option<Stream<'a>>> {
        Ok(self.info().await?.map(|info| Stream { bucket: self.clone(), info }))
    }

    /// One key can be read and written without the right to ask about the bucket, if that is a plain one.
    pub(crate) async fn open_for_one_key(&self) -> Result<Option<Stream<'a>>> {
        match self.open().await {
            Err(error) if error.kind() == ErrorKind::Denied => {
                Ok(Some(Stream { bucket: self.clone(), info: StreamInfo::default() }))
            }
            outcome => outcome,
        }
    }

    /// Where the stream ends, once each atomic batch that had begun by `seen` is stored.
    ///
    /// A stream's state can show half a batch, whereas a request for a message waits until the batch is stored.
    pub(crate) async fn end_of_batches(&self, seen: u64) -> Result<End> {
        let last = async || -> Result<u64> { Ok(self.info().await?.map_or(0, |info| info.state.last_seq)) };
        for _ in 0..LEADER_POLLS {
            let before = last().await?;
            if before >= seen {
                return match self.call::<IgnoredAny>("STREAM.MSG.GET", "", json!({ "seq": i64::MAX })).await? {
                    Ok(_) | Err(Refusal { err_code: NO_MESSAGE, .. }) => {
                        last().await.map(|sequence| End { sequence, may_split_a_later_batch: sequence != before })
                    }
                    Err(refusal) => Err(refusal.into()),
                };
            }
            tokio::time::sleep(POLL_INTERVAL).await;
        }
        Err(unreachable("the bucket has lost messages that it had sent"))
    }
}

impl Stream<'_> {
    /// A mirror keeps the subjects of its origin, or of that one's origin, unless it is set up to rename them.
    pub(crate) fn filter(&self, selector: &Selector) -> Result<String> {
        let Bucket { name, .. } = &self.bucket;
        let is_renamed = self.info.config.mirror.as_ref().is_some_and(|origin| origin.name != format!("KV_{name}"));
        Ok(format!("$KV.{}.{}", if is_renamed { "*" } else { name }, pattern(selector)?))
    }

    /// Whether replies come from the server that we are connected to, or from its cluster.
    pub(crate) fn is_near(&self) -> bool {
        let server = self.bucket.link.client.server_info();
        let cluster = &self.info.cluster;
        cluster.leader.is_empty()
            || cluster.leader == server.server_name
            || Some(&cluster.name) == server.cluster.as_ref()
    }
}
