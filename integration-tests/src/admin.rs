//! What an operator does to a store with the vendor's own tools.

use base64::Engine;
use base64::engine::general_purpose::STANDARD;
use keystrata::provider::Condition;
use keystrata::store::StoreClient;
use keystrata::{Limits, Result};
use keystrata_io::http::{self, Method};
use serde_json::{Value, json};

use crate::{Kind, Server, eventually, tool};

/// Stores a value, trying again while the store has no leader.
pub async fn put(client: &StoreClient, key: &str, value: &[u8]) {
    eventually("a write", async || match client.put(key, value.to_vec(), Condition::Always).await {
        Err(error) if error.kind() == keystrata::ErrorKind::Unreachable => None,
        outcome => Some(outcome.unwrap()),
    })
    .await;
}

/// Calls a store's HTTP API, with a Consul token if one is given.
pub async fn call(endpoint: &str, method: Method, path: &str, token: Option<&str>, body: &Value) -> Result<String> {
    let client = http::client(None, |builder| builder.timeout(std::time::Duration::from_secs(3))).await?;
    let body = if body.is_null() { String::new() } else { body.to_string() };
    let mut request = client.request(method, format!("http://{endpoint}{path}")).body(body);
    if let Some(token) = token {
        request = request.header("X-Consul-Token", token);
    }
    let reply = http::send(request, &Limits::default()).await?;
    if reply.status.is_success() { Ok(String::from_utf8_lossy(&reply.body).into_owned()) } else { Err(reply.failure()) }
}

/// Writes several keys in one transaction of etcd or Consul.
pub async fn transact(kind: Kind, endpoint: &str, pairs: &[(String, String)]) -> Result<()> {
    let pairs = pairs.iter().map(|(key, value)| (key, STANDARD.encode(value)));
    if kind == Kind::Etcd {
        let puts: Value = pairs
            .map(|(key, value)| json!({ "requestPut": { "key": STANDARD.encode(key), "value": value } }))
            .collect();
        call(endpoint, Method::POST, "/v3/kv/txn", None, &json!({ "success": puts })).await?;
    } else {
        let sets: Value =
            pairs.map(|(key, value)| json!({ "KV": { "Verb": "set", "Key": key, "Value": value } })).collect();
        call(endpoint, Method::PUT, "/v1/txn", None, &sets).await?;
    }
    Ok(())
}

/// Runs `etcdctl`, which must succeed.
pub fn etcdctl(server: &Server, arguments: &str) -> String {
    let output = tool("etcdctl").args(["--endpoints", &server.endpoint]).args(arguments.split(' ')).output().unwrap();
    assert!(output.status.success(), "etcdctl {arguments}: {}", String::from_utf8_lossy(&output.stderr));
    String::from_utf8(output.stdout).unwrap()
}

/// Discards all of etcd's history.
pub async fn compact(server: &Server) {
    let revision =
        eventually("a write", async || server.client().put("compacted", "", Condition::Always).await.ok()).await;
    call(
        &server.endpoint,
        Method::POST,
        "/v3/kv/compaction",
        None,
        &json!({ "revision": revision.0, "physical": true }),
    )
    .await
    .unwrap();
}

/// NATS's own client library.
pub async fn jetstream(server: &Server) -> async_nats::jetstream::Context {
    async_nats::jetstream::new(async_nats::connect(&server.endpoint).await.unwrap())
}

/// Makes the bucket `viper` with NATS's own client library.
pub async fn create_bucket(
    server: &Server,
    config: async_nats::jetstream::kv::Config,
) -> async_nats::jetstream::kv::Store {
    let context = jetstream(server).await;
    let config = async_nats::jetstream::kv::Config { bucket: "viper".into(), ..config };
    eventually("the bucket", async || context.create_key_value(config.clone()).await.ok()).await
}

/// Whether etcd says that it leads its cluster.
pub async fn is_etcd_leader(endpoint: &str) -> bool {
    call(endpoint, Method::GET, "/metrics", None, &Value::Null)
        .await
        .is_ok_and(|metrics| metrics.contains("\netcd_server_is_leader 1"))
}

/// Which member leads the cluster; for NATS, the bucket `viper`.
pub async fn leader(members: &[Server]) -> usize {
    let leads = async |member: &Server| match member.kind {
        Kind::Consul => call(&member.endpoint, Method::GET, "/v1/status/leader", None, &Value::Null)
            .await
            .is_ok_and(|leader| leader.contains(&format!(":{}\"", member.ports[1]))),
        Kind::Nats => {
            let stream = jetstream(member).await.get_stream("KV_viper").await;
            stream.is_ok_and(|stream| {
                stream.cached_info().cluster.as_ref().is_some_and(|cluster| cluster.leader == Some(member.name()))
            })
        }
        Kind::Vault => crate::bao::health(&member.endpoint).await.is_some_and(|health| health["standby"] == false),
        _ => is_etcd_leader(&member.endpoint).await,
    };
    eventually("a leader", async || {
        for (index, member) in members.iter().enumerate() {
            if leads(member).await {
                return Some(index);
            }
        }
        None
    })
    .await
}

/// Puts `count` numbered keys of 300 bytes into the bucket `viper`, which must exist.
pub async fn fill_bucket(server: &Server, prefix: &str, count: usize) {
    let context = jetstream(server).await;
    let numbers: Vec<usize> = (0..count).collect();
    for some in numbers.chunks(1000) {
        let mut acknowledgements = Vec::new();
        for number in some {
            let sent = context.publish(format!("$KV.viper.{prefix}{number}"), vec![b'x'; 300].into()).await;
            acknowledgements.push(sent.unwrap().into_future());
        }
        futures_util::future::try_join_all(acknowledgements).await.unwrap();
    }
}
