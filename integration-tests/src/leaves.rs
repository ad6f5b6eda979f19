//! NATS as it is run across sites: a hub, leaf nodes and mirrors.

use serde_json::{Value as Json, json};

use crate::{Kind, Proxy, Role, Server, Setup, admin, eventually};

/// A dead link between servers is found in seconds, and not in minutes.
const QUICK_PINGS: &str = "ping_interval: 1s\nping_max: 2";
/// Lets JetStream's plain API cross a leaf's link.
const SHARED_API: &str = "default_js_domain: { \"$G\": \"\" }";

/// A hub and one leaf node.
#[derive(Debug)]
pub struct Sites {
    /// The hub, which holds the bucket.
    pub hub: Server,
    /// What the leaf reaches the hub through.
    pub uplink: Proxy,
    /// The leaf.
    pub leaf: Server,
}

impl Sites {
    /// A leaf without JetStream, which passes every request on.
    pub async fn relayed() -> Self {
        Self::start(Role::Store, Role::Relay, SHARED_API).await
    }

    /// The JetStream domains `hub` and `leaf`.
    pub async fn in_domains() -> Self {
        Self::start(Role::Domain("hub"), Role::Domain("leaf"), "").await
    }

    async fn start(hub: Role, leaf: Role, both: &str) -> Self {
        let mut hub = Server::stopped(Kind::Nats, Setup { role: hub, ..Setup::with([QUICK_PINGS, both]) });
        let address = accept_leaves(&mut hub);
        hub.restart().await;
        let uplink = Proxy::to(&address).await;
        let leaf = leaf_of(&uplink.endpoint, leaf, both).await;
        Self { hub, uplink, leaf }
    }

    /// Makes `name` on the leaf a mirror of the hub's bucket `viper`.
    pub async fn mirror_as(&self, name: &str) {
        let mirror = json!({ "name": "KV_viper", "external": { "api": "$JS.hub.API" } });
        create_stream(&self.leaf, name, json!({ "mirror": mirror })).await;
    }
}

/// Has `hub` listen for leaves from its next start, and returns where.
pub fn accept_leaves(hub: &mut Server) -> String {
    let address = format!("127.0.0.1:{}", hub.ports[2]);
    // A leaf that is told the hub's own address would go round the link that a test cuts.
    hub.setup.extra.push(format!("leafnodes {{ listen: {address}, no_advertise: true }}"));
    address
}

/// A leaf that has joined the hub at `address`.
pub async fn leaf_of(address: &str, role: Role, extra: &str) -> Server {
    let remote = format!("leafnodes {{ remotes: [{{ url: \"nats://{address}\" }}] }}");
    let setup = Setup { role: role.clone(), ..Setup::with([QUICK_PINGS, extra, &remote]) };
    let leaf = Server::start_with(Kind::Nats, setup).await;
    let client = async_nats::connect(&leaf.endpoint).await.unwrap();
    let question = if extra == SHARED_API { "$JS.API.INFO" } else { "$JS.hub.API.INFO" };
    eventually("the leaf's link", async || client.request(question, "".into()).await.ok()).await;
    leaf
}

/// Makes the stream of `bucket`, with `settings` on top of those of any bucket.
pub async fn create_stream(server: &Server, bucket: &str, mut settings: Json) {
    let usual = json!({
        "name": format!("KV_{bucket}"), "max_msgs_per_subject": 10, "discard": "new",
        "allow_rollup_hdrs": true, "deny_delete": true,
    });
    if settings["mirror"].is_null() {
        settings["subjects"] = json!([format!("$KV.{bucket}.>")]);
    }
    for (name, value) in usual.as_object().unwrap() {
        settings.as_object_mut().unwrap().entry(name).or_insert(value.clone());
    }
    let context = admin::jetstream(server).await;
    eventually("the stream", async || {
        let reply: Json = context.request(format!("STREAM.CREATE.KV_{bucket}"), &settings).await.ok()?;
        // A cluster that has just started may have no leader, or too few members.
        assert!(reply["error"].is_null() || settings["num_replicas"] == 3, "{reply}");
        if reply["error"].is_null() { Some(()) } else { None }
    })
    .await;
}

/// Publishes one atomic batch to the bucket `viper`, as another client would.
pub async fn publish_batch(client: &async_nats::Client, pairs: &[(String, String)]) {
    let id = client.new_inbox().replace('.', "");
    for (index, (key, value)) in pairs.iter().enumerate() {
        let subject = format!("$KV.viper.{key}");
        let mut headers = async_nats::HeaderMap::new();
        headers.insert("Nats-Batch-Id", id.as_str());
        headers.insert("Nats-Batch-Sequence", (index + 1).to_string());
        if index + 1 < pairs.len() {
            client.publish_with_headers(subject, headers, value.clone().into()).await.unwrap();
            continue;
        }
        headers.insert("Nats-Batch-Commit", "1");
        let reply = client.request_with_headers(subject, headers, value.clone().into()).await.unwrap();
        assert!(serde_json::from_slice::<Json>(&reply.payload).unwrap()["error"].is_null(), "{reply:?}");
    }
}
