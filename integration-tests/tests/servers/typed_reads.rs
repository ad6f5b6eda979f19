//! Typed reads of what real stores hold: a document, and above it a tree whose leaves are text.

use std::collections::BTreeMap;
use std::net::IpAddr;
use std::time::Duration;

use keystrata::Status;
use keystrata::source::{Document, Remote};
use keystrata_integration_tests::{Kind, Server, builder, reaches, soon, until};
use serde::Deserialize;

crate::for_stores! {
    [leaves_and_documents_read_as_one_type, patterns_and_appended_lists_follow_a_store]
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

async fn leaves_and_documents_read_as_one_type(kind: Kind) {
    let server = Server::any(kind).await;
    let document = r#"{"eu": {"auth": {"type": "basic", "user": "007"}, "proxy_ip": "::1"}}"#;
    server.put("typed/tenants.json", document).await;
    server.put("typed/leaves/eu/note", "none").await;
    let sources = builder()
        .add_source(Remote::new(server.store(), "typed/tenants.json"))
        .add_source(Remote::new(server.store(), "typed/leaves/"));
    let config = sources.load().await.unwrap();
    let tenants = config.live::<BTreeMap<String, Tenant>>("").unwrap();
    let mut port = tenants.map(|tenants| Some(tenants["eu"].proxy.as_ref()?.proxy_port));
    let _watch = config.watch();
    assert_eq!(*tenants.load(), serde_json::from_str(document).unwrap());
    assert_eq!(*port.load(), None);

    server.put("typed/leaves/eu/proxy_port", "3128").await;
    soon(port.changed()).await.unwrap();
    assert_eq!(*port.load(), Some(3128));

    // Serde would drop the proxy in silence.
    server.put("typed/leaves/eu/proxy_port", "70000").await;
    until("the leaf is rejected", || config.health().sources[1].status == Status::Rejected).await;
    let health = format!("{:?}", config.health());
    assert!(health.contains("eu.proxy_port"), "{health}");
    assert_eq!(*port.load(), Some(3128));

    server.put("typed/leaves/eu/proxy_port", "3129").await;
    server.put("typed/leaves/eu/auth/lifetime", "90s").await;
    server.put("typed/leaves/eu/auth/type", "token").await;
    reaches(&config, "eu.auth.type", "token").await;
    assert_eq!(tenants.load()["eu"].auth, Auth::Token { lifetime: Duration::from_secs(90) });
    assert_eq!(*port.load(), Some(3129));
}

async fn patterns_and_appended_lists_follow_a_store(kind: Kind) {
    let server = Server::any(kind).await;
    server.put("patterns/app.yaml", "{plugins: [auth], tenants: {eu: {pass: canary-1, port: 1}}}").await;
    let config = builder()
        .add_source(Remote::new(server.store(), "patterns/app.yaml"))
        .add_source(Document::new("site.yaml", "plugins: [log]"))
        .append_list("plugins")
        .alias("tenants.*.pass", "tenants.*.password")
        .mark_secret("tenants.*.password")
        .mark_static("tenants.*.port");
    let config = config.load().await.unwrap();
    let _watch = config.watch();
    assert_eq!(config.get::<Vec<String>>("plugins").unwrap(), ["auth", "log"]);

    let changed = "{plugins: [gzip, auth], tenants: {eu: {pass: canary-1, port: 2}, us: {pass: canary-2, port: 3}}}";
    server.put("patterns/app.yaml", changed).await;
    reaches(&config, "tenants.us.password", "canary-2").await;
    assert_eq!(config.get::<Vec<String>>("plugins").unwrap(), ["gzip", "auth", "log"]);
    assert_eq!((config.get("tenants.eu.port"), config.get("tenants.us.port")), (Ok(1), Ok(3)));
    assert_eq!(config.health().needs_restart.iter().map(ToString::to_string).collect::<Vec<_>>(), ["tenants.eu.port"]);
    let shown = format!("{} {config:?}", config.dump());
    assert!(shown.contains("password") && !shown.contains("canary"), "{shown}");
}
