//! What each store does that a careless client gets wrong.

use std::time::Duration;

use async_nats::jetstream::kv;
use axum::http::{HeaderMap, StatusCode, Uri};
use keystrata::provider::Condition;
use keystrata::source::Remote;
use keystrata::store::{Auth, Store};
use keystrata::{Config, ErrorKind, Status, WatchHandle};
use keystrata_integration_tests::{
    Kind, Server, Setup, admin, becomes, builder, eventually, reaches, refused, soon, tree, until, variables,
};
use keystrata_io::http::Method;
use serde_json::{Value as Json, json};

crate::for_stores!([a_transaction_is_one_snapshot] on etcd: Etcd, consul: Consul);

/// An optional source with heartbeats every second, already watching.
async fn follow(server: &Server, path: &str) -> (Config, WatchHandle) {
    follow_in(server.store(), path).await
}

pub(crate) async fn follow_in(store: Store, path: &str) -> (Config, WatchHandle) {
    let config = builder()
        .add_source(Remote::new(store, path).optional().stale_after(Duration::from_secs(6)))
        .load()
        .await
        .unwrap();
    let loaded = config.health().sources[0].last_contact;
    let watch = config.watch();
    until("the watch", || config.health().sources[0].last_contact != loaded).await;
    (config, watch)
}

async fn a_transaction_is_one_snapshot(kind: Kind) {
    let server = Server::start(kind).await;
    let (config, _watch) = follow(&server, "t/").await;
    let mut changes = config.subscribe("");
    for round in 1..=10u64 {
        admin::transact(
            kind,
            &server.endpoint,
            &(0..50).map(|key| (format!("t/{key}"), round.to_string())).collect::<Vec<_>>(),
        )
        .await
        .unwrap();
        let change = soon(changes.recv()).await.unwrap();
        assert_eq!((change.paths.len(), change.new.generation()), (50, round + 1));
    }
}

#[tokio::test]
async fn etcd_lists_in_pages_past_the_usual_reply_size() {
    let server = Server::start(Kind::Etcd).await;
    for batch in 0..43 {
        let pairs: Vec<_> = (0..120).map(|key| (format!("t/{batch}/{key}"), "x".repeat(1000))).collect();
        admin::transact(Kind::Etcd, &server.endpoint, &pairs).await.unwrap();
    }
    assert_eq!(server.client().list("t/").await.unwrap().len(), 5160);
}

#[tokio::test]
async fn etcd_keeps_keys_with_and_without_a_leading_slash_apart() {
    let server = Server::start(Kind::Etcd).await;
    server.put("t/0/0", "x".repeat(1000)).await;
    server.put("/t/0/0", "other").await;
    assert_eq!(server.client().get("t/0/0").await.unwrap().value.len(), 1000);
}

#[tokio::test]
async fn etcd_fails_a_list_with_a_key_that_is_not_text() {
    let server = Server::start(Kind::Etcd).await;
    admin::call(&server.endpoint, Method::POST, "/v3/kv/put", None, &json!({ "key": "dS//", "value": "" }))
        .await
        .unwrap();
    refused(server.client().list("u/").await, ErrorKind::Store, &["UTF-8"]);
}

async fn etcd_with_two_versions() -> Server {
    let server = Server::start(Kind::Etcd).await;
    server.put("a.yaml", "n: 0").await;
    server.put("a.yaml", "n: 1").await;
    server
}

#[tokio::test]
async fn etcd_proves_freshness_when_idle() {
    let server = etcd_with_two_versions().await;
    let (config, _watch) = follow(&server, "a.yaml").await;
    stays_fresh(&config, 2).await;
}

#[tokio::test]
async fn etcd_proves_freshness_across_compactions() {
    let server = etcd_with_two_versions().await;
    let (config, _watch) = follow(&server, "a.yaml").await;
    for _ in 0..2 {
        admin::compact(&server).await;
        stays_fresh(&config, 1).await;
    }
}

#[tokio::test]
async fn etcd_history_ends_at_a_compaction() {
    let server = etcd_with_two_versions().await;
    admin::compact(&server).await;
    server.put("a.yaml", "n: 2").await;
    assert_eq!(
        server.client().history("a.yaml", 9).await.unwrap().iter().map(|entry| &entry.value[..]).collect::<Vec<_>>(),
        [b"n: 2", b"n: 1"]
    );
}

#[tokio::test]
async fn etcd_shows_a_delete_that_is_compacted_at_once() {
    let server = etcd_with_two_versions().await;
    let (config, _watch) = follow(&server, "a.yaml").await;
    server.client().delete("a.yaml", None).await.unwrap();
    admin::compact(&server).await;
    until("the delete", || !config.is_set("n")).await;
}

#[tokio::test]
async fn etcd_without_a_quorum_is_stale() {
    let mut members = Server::cluster(Kind::Etcd).await;
    members[0].put("a.yaml", "n: 1").await;
    let (config, _watch) = follow(&members[0], "a.yaml").await;
    members[1..].iter_mut().for_each(Server::kill);
    assert_eq!(becomes(&config, Status::Stale).await.unwrap().kind(), ErrorKind::Unreachable);
}

#[tokio::test]
async fn etcd_that_is_full_says_so() {
    let full = Server::start_with(Kind::Etcd, Setup::with(["--quota-backend-bytes=100000"])).await;
    refused(full.client().put("big", vec![0; 500_000], Condition::Always).await, ErrorKind::Limit, &["space exceeded"]);
}

#[tokio::test]
async fn etcd_without_the_v2_api_says_how_to_turn_it_on() {
    let server = Server::start(Kind::Etcd).await;
    refused(Kind::Etcd2.at(&server.endpoint).client().unwrap().get("a").await, ErrorKind::Store, &["--enable-v2"]);
}

#[tokio::test]
async fn consul_folders_are_no_keys_of_a_tree() {
    let server = Server::start(Kind::Consul).await;
    admin::call(&server.endpoint, Method::PUT, "/v1/kv/top/app/folder/", None, &Json::Null).await.unwrap();
    server.put("/top/app/n", "1").await;
    let (config, _watch) = follow(&server, "/top/app/").await;
    assert_eq!(tree(&config), json!({ "n": "1" }));
}

#[tokio::test]
async fn consul_takes_keys_that_need_escaping_in_a_url() {
    let server = Server::start(Kind::Consul).await;
    server.put("/top/app/a b?#%2F", "1").await;
    let (config, _watch) = follow(&server, "/top/app/").await;
    assert_eq!(tree(&config), json!({ "a b?#%2F": "1" }));
}

/// The tombstone of a recursive delete is at the deleted prefix, so the index of the deeper one may fall.
#[tokio::test]
async fn consul_follows_a_tree_past_a_delete_from_above() {
    let server = Server::start(Kind::Consul).await;
    server.put("/top/app/a", "1").await;
    let (config, _watch) = follow(&server, "/top/app/").await;
    admin::call(&server.endpoint, Method::DELETE, "/v1/kv/top?recurse", None, &Json::Null).await.unwrap();
    until("the delete", || tree(&config) == json!({})).await;
    server.put("top/app/n", "2").await;
    reaches(&config, "n", 2).await;
}

#[tokio::test]
async fn consul_refuses_keys_that_would_reach_another() {
    let server = Server::start(Kind::Consul).await;
    for key in ["a//b", "a/../b", "//a", "a\nb", "/"] {
        refused(server.client().delete(key, None).await, ErrorKind::Usage, &["such a key"]);
    }
}

/// A server that has just become leader answers an ordinary read from the part of its log that it has replayed.
#[tokio::test]
async fn consul_is_not_read_while_it_replays_its_log() {
    const LAST: usize = 1500;
    let mut server = Server::start_with(Kind::Consul, Setup { is_durable: true, ..Setup::default() }).await;
    let client = server.client();
    for number in 0..=LAST {
        client.put("counter", number.to_string(), Condition::Always).await.unwrap();
    }
    server.kill();
    server.spawn();
    let first_answer = async || {
        let answer = async || match client.get("counter").await {
            Ok(entry) => Some(Some(entry.value)),
            Err(error) if error.kind() == ErrorKind::NotFound => Some(None),
            Err(_) => None,
        };
        eventually("an answer", answer).await
    };
    for answer in futures_util::future::join_all((0..8).map(|_| first_answer())).await {
        assert_eq!(answer, Some(LAST.to_string().into()));
    }
}

/// A stand-in that gives the replies which the Consul we can run does not: a proxy's, a newer release's, and
/// Enterprise's.
struct ScriptedConsul {
    endpoint: String,
    /// The listener that the stand-in redirects to.
    elsewhere: std::net::TcpListener,
    received: std::sync::mpsc::Receiver<(String, HeaderMap)>,
}

impl ScriptedConsul {
    async fn start() -> Self {
        let elsewhere = std::net::TcpListener::bind("127.0.0.1:0").unwrap();
        let target = format!("http://{}/v1/kv/a", elsewhere.local_addr().unwrap());
        let (requests, received) = std::sync::mpsc::channel();
        let reply = async move |uri: Uri, headers: HeaderMap| {
            requests.send((uri.to_string(), headers)).unwrap();
            let (status, name, value) = match uri.path() {
                "/v1/kv/moved" => (StatusCode::TEMPORARY_REDIRECT, "location", target.as_str()),
                "/v1/kv/filtered/" => (StatusCode::OK, "x-consul-results-filtered-by-acls", "true"),
                "/v1/kv/busy" => (StatusCode::TOO_MANY_REQUESTS, "x-other", ""),
                "/v1/kv/proxy" => (StatusCode::NOT_FOUND, "x-other", ""),
                _ => (StatusCode::OK, "x-other", ""),
            };
            let index = if status == StatusCode::OK { "x-consul-index" } else { "x-none" };
            (status, [(name, value.to_owned()), (index, "0".to_owned())], "[]")
        };
        let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
        let endpoint = listener.local_addr().unwrap().to_string();
        tokio::spawn(axum::serve(listener, axum::Router::new().fallback(reply)).into_future());
        Self { endpoint, elsewhere, received }
    }

    async fn load(&self, path: &str) -> keystrata::Result<Config> {
        let store = Kind::Consul.at(&self.endpoint).auth(Auth::token("t"));
        let store = store.environment(variables(&[("CONSUL_NAMESPACE", "team a"), ("CONSUL_HTTP_AUTH", "u:p")]));
        builder().add_source(Remote::new(store, path).optional()).load().await
    }
}

#[tokio::test]
async fn consul_follows_no_redirect() {
    let consul = ScriptedConsul::start().await;
    refused(consul.load("moved").await, ErrorKind::Store, &["never followed"]);
    assert!(consul.elsewhere.set_nonblocking(true).is_ok() && consul.elsewhere.accept().is_err());
}

#[tokio::test]
async fn consul_sends_its_credentials() {
    let consul = ScriptedConsul::start().await;
    consul.load("moved").await.unwrap_err();
    let (uri, headers) = consul.received.try_recv().unwrap();
    assert!(
        uri == "/v1/kv/moved?consistent&ns=team%20a"
            && headers["x-consul-token"] == "t"
            && headers["authorization"] == "Basic dTpw",
        "{uri}"
    );
}

#[tokio::test]
async fn consul_replies_that_must_not_be_believed() {
    let consul = ScriptedConsul::start().await;
    refused(consul.load("filtered/").await, ErrorKind::Denied, &["only some"]);
    refused(consul.load("proxy").await, ErrorKind::Store, &["404"]);
    assert_eq!(consul.load("busy").await.unwrap().health().sources[0].status, Status::Stale);
}

#[tokio::test]
async fn consul_fails_over_from_a_proxys_404() {
    let consul = ScriptedConsul::start().await;
    let scripted = &consul.endpoint;
    let real = Server::start(Kind::Consul).await;
    real.put("proxy", "behind it").await;
    let unused_tls = variables(&[("CONSUL_HTTP_SSL_VERIFY", "false"), ("CONSUL_CACERT", "absent.pem")]);
    let both = Kind::Consul.at(&format!("http://{scripted},http://{}", real.endpoint)).environment(unused_tls);
    assert_eq!(both.client().unwrap().get("proxy").await.unwrap().value, "behind it");
}

/// A server that never blocks, with index 0, is asked with index 1 and at a bounded rate.
#[tokio::test]
async fn consul_that_never_blocks_is_asked_at_a_bounded_rate() {
    let consul = ScriptedConsul::start().await;
    let _watch = consul.load("eager").await.unwrap().watch();
    let started = std::time::Instant::now();
    let mut blocking = 0;
    until("blocking reads", || {
        blocking += consul.received.try_iter().filter(|(uri, _)| uri.contains("index=1&")).count();
        blocking >= 6
    })
    .await;
    assert!(blocking as f64 <= 4.0 + started.elapsed().as_secs_f64() * 4.0);
}

#[tokio::test]
async fn nats_buckets_are_shared_with_its_own_client() {
    let server = Server::start(Kind::Nats).await;
    let (config, _watch) = follow(&server, "t.").await;
    server.put("t.a", "1").await;
    let bucket = admin::jetstream(&server).await.get_key_value("viper").await.unwrap();
    assert_eq!(bucket.get("t.a").await.unwrap().unwrap(), "1");
    bucket.put("t.d", "".into()).await.unwrap();
    reaches(&config, "d", "").await;
}

#[tokio::test]
async fn nats_removals_are_seen_even_when_silent() {
    let server = Server::start(Kind::Nats).await;
    let (config, _watch) = follow(&server, "t.").await;
    server.put("t.a", "1").await;
    let bucket = admin::jetstream(&server).await.get_key_value("viper").await.unwrap();
    for key in ["t.b", "t.c", "t.d"] {
        bucket.put(key, "".into()).await.unwrap();
    }
    reaches(&config, "d", "").await;
    bucket.delete("t.b").await.unwrap();
    bucket.purge("t.c").await.unwrap();
    // Purging the stream, unlike purging a key, leaves no marker.
    bucket.stream.purge().filter("$KV.viper.t.d").await.unwrap();
    until("the removals", || tree(&config) == json!({ "a": "1" })).await;
}

#[tokio::test]
async fn nats_refuses_keys_that_are_no_subjects() {
    let server = Server::start(Kind::Nats).await;
    server.put("t.a", "1").await;
    for key in ["a..b", "a.*", "a.>", ".a", "a b"] {
        refused(server.client().find(key).await, ErrorKind::Usage, &["such a key"]);
    }
}

#[tokio::test]
async fn nats_follows_a_bucket_that_is_made_again_with_an_age_limit() {
    let server = Server::start(Kind::Nats).await;
    let (config, _watch) = follow(&server, "t.").await;
    server.put("t.a", "1").await;
    reaches(&config, "a", 1).await;
    let context = admin::jetstream(&server).await;
    for limit_markers in [None, Some(Duration::from_secs(1))] {
        context.delete_key_value("viper").await.unwrap();
        let expiring = admin::create_bucket(
            &server,
            kv::Config { max_age: Duration::from_secs(2), limit_markers, ..Default::default() },
        )
        .await;

        keystrata_integration_tests::eventually("a value", async || {
            expiring.put("t.short", "1".into()).await.unwrap();
            if config.is_set("short") { Some(()) } else { None }
        })
        .await;
        until("its expiry", || tree(&config) == json!({})).await;
    }
}

#[tokio::test]
async fn nats_refuses_a_value_past_the_size_limit_of_its_bucket() {
    let server = Server::start(Kind::Nats).await;
    admin::create_bucket(&server, kv::Config { max_value_size: 100, ..Default::default() }).await;
    refused(server.client().put("t.big", vec![0; 200], Condition::Always).await, ErrorKind::Limit, &["10054"]);
}

#[tokio::test]
async fn nats_lists_past_flow_control_and_leaves_no_consumer() {
    let server = Server::start(Kind::Nats).await;
    let client = server.client();
    for key in 0..40 {
        client.put(&format!("t/{key}"), vec![b'x'; 300_000], Condition::Always).await.unwrap();
    }
    assert_eq!(client.list("t/").await.unwrap().len(), 40);
    assert_eq!(
        admin::jetstream(&server).await.get_stream("KV_viper").await.unwrap().cached_info().state.consumer_count,
        0
    );
}

#[tokio::test]
async fn nats_past_its_limit_on_consumers_names_the_setting_and_recovers() {
    let server = Server::start(Kind::Nats).await;
    let bucket = admin::create_bucket(&server, kv::Config::default()).await;
    let mut settings = bucket.status().await.unwrap().info.config;
    settings.max_consumers = 1;
    admin::jetstream(&server).await.update_stream(settings).await.unwrap();
    server.put("app.json", r#"{"a": 1}"#).await;
    let first = follow(&server, "app.json").await;

    let source = Remote::new(server.store(), "app.json").stale_after(Duration::from_secs(2));
    let second = builder().add_source(source).load().await.unwrap();
    let _watch = second.watch();
    let error = becomes(&second, Status::Stale).await.unwrap();
    assert!(error.to_string().contains("`default_max_consumers`"), "{error}");

    server.put("app.json", r#"{"a": 2}"#).await;
    drop(first);
    reaches(&second, "a", 2).await;
}

#[tokio::test]
async fn nats_racers_on_a_replicated_bucket_get_conflicts() {
    let members = Server::cluster(Kind::Nats).await;
    admin::create_bucket(&members[0], kv::Config { num_replicas: 3, history: 5, ..Default::default() }).await;
    members[1].put("warm", "").await;
    keystrata_testkit::Conformance::new(members[1].client().provider(), "replicated")
        .without_records()
        .run()
        .await
        .unwrap();
}

#[tokio::test]
async fn a_nats_tree_may_be_separated_by_dots() {
    let server = Server::start(Kind::Nats).await;
    let store = server.store().parameter("bucket", "other");
    for (key, value) in
        [("app.db.port", "1"), ("app.deploy.env", "prod"), ("app.log.yaml", "level: info"), ("apple.x", "1")]
    {
        keystrata_integration_tests::admin::put(&store.client().unwrap(), key, value.as_bytes()).await;
    }
    let config = builder().add_source(Remote::new(store, "app.")).load().await.unwrap();
    assert_eq!(
        tree(&config),
        json!({ "db": { "port": "1" }, "deploy": { "env": "prod" }, "log": { "level": "info" } })
    );
}

#[tokio::test]
async fn a_nats_key_is_not_found_in_another_bucket() {
    let server = Server::start(Kind::Nats).await;
    admin::put(&server.store().parameter("bucket", "other").client().unwrap(), "app.db.port", b"1").await;
    refused(server.client().get("app.db.port").await, ErrorKind::NotFound, &["/viper"]);
}

#[tokio::test]
async fn etcd_is_the_release_that_was_asked_for() {
    let server = Server::start(Kind::Etcd).await;
    let versions = admin::call(&server.endpoint, Method::GET, "/version", None, &json!(null)).await.unwrap();
    let release = keystrata_integration_tests::etcd_release().unwrap_or("3".into());
    assert!(versions.contains(&format!("\"etcdserver\":\"{release}.")), "{versions}");
}

/// Waits until the source has been confirmed `count` more times, none of them after a break.
pub(crate) async fn stays_fresh(config: &Config, count: usize) {
    for _ in 0..count {
        let before = config.health().sources[0].last_contact;
        until("a proof", || config.health().sources[0].last_contact != before).await;
    }
    assert_eq!(config.health().sources[0].last_error, None);
}

#[tokio::test]
async fn consul_keeps_the_flags_that_another_program_set() {
    let server = Server::start(Kind::Consul).await;
    let call =
        async |method, path: String| admin::call(&server.endpoint, method, &path, None, &Json::Null).await.unwrap();
    let client = server.client();
    let here = keystrata_integration_tests::Workspace::on(&server);
    here.write("folder/a", "applied");
    for (flags, size) in [(1, 1), (2, 1), (u64::MAX, 400_000), (4, 0)] {
        call(Method::PUT, format!("/v1/kv/t/a?flags={flags}")).await;
        for _ in 0..2 {
            match size {
                0 => drop(here.keystrata("apply folder t/ --plaintext").ok()),
                _ => drop(client.put("t/a", vec![b'x'; size], Condition::Always).await.unwrap()),
            }
            let stored: Json = serde_json::from_str(&call(Method::GET, "/v1/kv/t/a".into()).await).unwrap();
            assert!(stored[0]["Flags"] == flags && stored[0]["Value"].is_string());
        }
    }
}
