//! Typed reads of what real stores hold: a document, and above it a tree whose leaves are text.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use keystrata::source::{Document, Remote};
use keystrata::{Config, Live, Status, WatchHandle};
use keystrata_integration_tests::{Kind, Server, builder, reaches, soon, until};
use serde::Deserialize;

crate::for_stores! {
    [
        leaves_and_documents_read_as_one_type,
        a_leaf_that_would_drop_a_flattened_option_is_rejected,
        leaves_may_choose_another_variant,
        an_appended_list_follows_a_store,
        an_alias_pattern_covers_a_new_key,
        a_static_pattern_holds_only_the_keys_that_were_there,
        a_secret_pattern_masks_old_and_new_keys
    ]
    on etcd: Etcd, consul: Consul, nats: Nats
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Auth {
    Basic { user: String },
    Token { lifetime: Duration },
}

#[derive(Debug, PartialEq, Deserialize)]
struct Proxy {
    proxy_ip: IpAddr,
    proxy_port: u16,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Tenant {
    auth: Auth,
    #[serde(flatten)]
    proxy: Option<Proxy>,
}

const TENANTS: &str = r#"{"eu": {"auth": {"type": "basic", "user": "007"}, "proxy_ip": "::1"}}"#;

/// Follows the document [`TENANTS`], and above it the tree `typed/leaves/`.
async fn follow_tenants(server: &Server) -> (Config, Live<BTreeMap<String, Tenant>>, WatchHandle) {
    server.put("typed/tenants.json", TENANTS).await;
    server.put("typed/leaves/eu/note", "none").await;
    let sources = builder()
        .add_source(Remote::new(server.store(), "typed/tenants.json"))
        .add_source(Remote::new(server.store(), "typed/leaves/"));
    let config = sources.load().await.unwrap();
    let tenants = config.live("").unwrap();
    let watch = config.watch();
    (config, tenants, watch)
}

fn proxy_port(tenants: &BTreeMap<String, Tenant>) -> Option<u16> {
    Some(tenants["eu"].proxy.as_ref()?.proxy_port)
}

async fn leaves_and_documents_read_as_one_type(kind: Kind) {
    let server = Server::start(kind).await;
    let (_config, tenants, _watch) = follow_tenants(&server).await;
    let mut port = tenants.map(proxy_port);
    assert_eq!(*tenants.load(), serde_json::from_str(TENANTS).unwrap());
    assert_eq!(*port.load(), None);

    server.put("typed/leaves/eu/proxy_port", "3128").await;
    soon(port.changed()).await.unwrap();
    assert_eq!(*port.load(), Some(3128));
}

async fn a_leaf_that_would_drop_a_flattened_option_is_rejected(kind: Kind) {
    let server = Server::start(kind).await;
    server.put("typed/leaves/eu/proxy_port", "3128").await;
    let (config, tenants, _watch) = follow_tenants(&server).await;
    let mut port = tenants.map(proxy_port);

    // Serde would drop the proxy in silence.
    server.put("typed/leaves/eu/proxy_port", "70000").await;
    until("the leaf is rejected", || config.health().sources[1].status == Status::Rejected).await;
    let health = format!("{:?}", config.health());
    assert!(health.contains("eu.proxy_port"), "{health}");
    assert_eq!(*port.load(), Some(3128));

    server.put("typed/leaves/eu/proxy_port", "3129").await;
    soon(port.changed()).await.unwrap();
    assert_eq!(*port.load(), Some(3129));
}

async fn leaves_may_choose_another_variant(kind: Kind) {
    let server = Server::start(kind).await;
    let (config, tenants, _watch) = follow_tenants(&server).await;
    server.put("typed/leaves/eu/auth/lifetime", "90s").await;
    server.put("typed/leaves/eu/auth/type", "token").await;
    reaches(&config, "eu.auth.type", "token").await;
    assert_eq!(tenants.load()["eu"].auth, Auth::Token { lifetime: Duration::from_secs(90) });
}

/// Follows a document with one plugin and the tenant `eu`, under an appended list and patterns.
async fn follow_with_patterns(kind: Kind) -> (Server, Config, WatchHandle) {
    let server = Server::start(kind).await;
    server.put("patterns/app.yaml", "{plugins: [auth], tenants: {eu: {pass: canary-1, port: 1}}}").await;
    let config = builder()
        .add_source(Remote::new(server.store(), "patterns/app.yaml"))
        .add_source(Document::new("site.yaml", "plugins: [log]"))
        .append_list("plugins")
        .alias("tenants.*.pass", "tenants.*.password")
        .mark_secret("tenants.*.password")
        .mark_static("tenants.*.port");
    let config = config.load().await.unwrap();
    let watch = config.watch();
    (server, config, watch)
}

/// Adds a plugin and the tenant `us`, changes the port of `eu`, and waits until `config` has the update.
async fn update(server: &Server, config: &Config) {
    let changed = "{plugins: [gzip, auth], tenants: {eu: {pass: canary-1, port: 2}, us: {pass: canary-2, port: 3}}}";
    server.put("patterns/app.yaml", changed).await;
    until("the update", || config.is_set("tenants.us")).await;
}

async fn an_appended_list_follows_a_store(kind: Kind) {
    let (server, config, _watch) = follow_with_patterns(kind).await;
    assert_eq!(config.get::<Vec<String>>("plugins").unwrap(), ["auth", "log"]);
    update(&server, &config).await;
    assert_eq!(config.get::<Vec<String>>("plugins").unwrap(), ["gzip", "auth", "log"]);
}

async fn an_alias_pattern_covers_a_new_key(kind: Kind) {
    let (server, config, _watch) = follow_with_patterns(kind).await;
    update(&server, &config).await;
    reaches(&config, "tenants.us.password", "canary-2").await;
}

async fn a_static_pattern_holds_only_the_keys_that_were_there(kind: Kind) {
    let (server, config, _watch) = follow_with_patterns(kind).await;
    update(&server, &config).await;
    assert_eq!((config.get("tenants.eu.port"), config.get("tenants.us.port")), (Ok(1), Ok(3)));
    assert_eq!(config.health().needs_restart.iter().map(ToString::to_string).collect::<Vec<_>>(), ["tenants.eu.port"]);
}

async fn a_secret_pattern_masks_old_and_new_keys(kind: Kind) {
    let (server, config, _watch) = follow_with_patterns(kind).await;
    update(&server, &config).await;
    let shown = format!("{} {config:?}", config.dump());
    assert!(shown.contains("password") && !shown.contains("canary"), "{shown}");
}
