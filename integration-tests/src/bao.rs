//! Starting and setting up OpenBao. It unseals itself with a key that is in its configuration.

use std::path::Path;
use std::process::Command;
use std::time::Duration;

use keystrata::Limits;
use keystrata_io::http::{self, Method};
use serde_json::{Value as Json, json};

use crate::{eventually, tool};

/// A token that may do anything.
pub const ROOT: &str = "root";

pub(crate) fn command(folder: &Path, ports: [u16; 3], peers: &[[u16; 3]]) -> Command {
    let [client, cluster] = [ports[0], ports[1]].map(|port| format!("127.0.0.1:{port}"));
    let joins = peers
        .iter()
        .filter(|peer| **peer != ports)
        .map(|peer| json!({ "leader_api_addr": format!("http://127.0.0.1:{}", peer[0]) }));
    let mut raft = json!({ "path": "data", "node_id": format!("n{}", ports[0]), "performance_multiplier": "1", "autopilot_reconcile_interval": "1s", "autopilot_update_interval": "500ms" });
    if peers.len() > 1 {
        raft["retry_join"] = joins.collect();
    }
    let config = json!({
        "storage": { "raft": raft },
        "listener": { "tcp": { "address": client, "cluster_address": cluster, "tls_disable": true } },
        "seal": { "static": { "current_key_id": "test", "current_key": "0123456789abcdef".repeat(4) } },
        "api_addr": format!("http://{client}"),
        "cluster_addr": format!("https://{cluster}"),
    });
    std::fs::create_dir_all(folder.join("data")).unwrap();
    std::fs::write(folder.join("bao.json"), config.to_string()).unwrap();
    let mut bao = tool("bao");
    bao.args(["server", "-config", "bao.json"]);
    bao
}

/// A request's status and body, or `None` if there is no answer.
pub async fn ask(endpoint: &str, token: &str, method: Method, path: &str, body: &Json) -> Option<(u16, Json)> {
    let client = http::client(None, |builder| builder.timeout(Duration::from_secs(30))).await.unwrap();
    let request = client.request(method, format!("http://{endpoint}/v1/{path}")).header("X-Vault-Token", token);
    let reply = http::send(if body.is_null() { request } else { request.body(body.to_string()) }, &Limits::default())
        .await
        .ok()?;
    Some((reply.status.as_u16(), serde_json::from_slice(&reply.body).unwrap_or_default()))
}

/// Posts as root, until the server takes it.
pub async fn post(endpoint: &str, path: &str, body: Json) -> Json {
    let accepted = async || ask(endpoint, ROOT, Method::POST, path, &body).await.filter(|(status, _)| *status < 300);
    eventually(path, accepted).await.1
}

/// What `sys/health` says.
pub async fn health(endpoint: &str) -> Option<Json> {
    Some(ask(endpoint, "", Method::GET, "sys/health", &Json::Null).await?.1)
}

/// A token with a policy of these rules, and these further settings.
pub async fn token(endpoint: &str, name: &str, rules: &str, mut settings: Json) -> String {
    post(endpoint, &format!("sys/policies/acl/{name}"), json!({ "policy": rules })).await;
    settings["policies"] = json!([name]);
    post(endpoint, "auth/token/create-orphan", settings).await["auth"]["client_token"].as_str().unwrap().to_owned()
}

/// Waits until the member serves, and has a vote. The first member of a new store sets that up.
pub(crate) async fn prepare(ports: [u16; 3], peers: &[[u16; 3]]) {
    let endpoint = &format!("127.0.0.1:{}", ports[0]);
    let get = async |path| ask(endpoint, ROOT, Method::GET, path, &Json::Null).await;
    if eventually("OpenBao", async || health(endpoint).await).await["initialized"] == false && peers[0] == ports {
        let keys = post(endpoint, "sys/init", json!({ "recovery_shares": 1, "recovery_threshold": 1 })).await;
        let first = keys["root_token"].as_str().unwrap();
        let ours = json!({ "id": ROOT, "policies": ["root"] });
        eventually("a token", async || {
            ask(endpoint, first, Method::POST, "auth/token/create", &ours).await.filter(|(status, _)| *status == 200)
        })
        .await;
        post(endpoint, "sys/storage/raft/autopilot/configuration", json!({ "server_stabilization_time": "1s" })).await;
        post(endpoint, "sys/mounts/app", json!({ "type": "kv", "options": { "version": "2" } })).await;
    }
    eventually("its mount", async || {
        get("app/data/ready").await.filter(|(status, body)| *status == 404 && body["errors"] == json!([]))
    })
    .await;
    let votes = |member: &Json| member["node_id"] == format!("n{}", ports[0]) && member["voter"] == true;
    let has_vote = async || {
        let (_, reply) = get("sys/storage/raft/configuration").await?;
        let servers = reply["data"]["config"]["servers"].as_array()?;
        if servers.iter().any(votes) { Some(()) } else { None }
    };
    eventually("its vote", has_vote).await;
}
