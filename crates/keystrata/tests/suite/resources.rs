//! Awaiting a live value, and building things from one.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use keystrata::types::Secret;
use keystrata::{Config, ErrorKind, Live, Status};
use keystrata_test_support::{becomes, builder, layered, memory, reaches, refused, remote, soon, until, yaml};
use serde_json::json;

#[tokio::test]
async fn each_handle_gets_the_newest_value_once_and_then_the_end() {
    let config = yaml(&["{n: 0, other: 0}"]);
    let mut first = config.live::<u8>("n").unwrap();
    config.set("n", 1).unwrap();
    config.set("n", 2).unwrap();
    let mut later = first.clone();
    assert_eq!(soon(first.changed()).await.as_deref(), Some(&2));
    config.set("other", 1).unwrap();
    config.set("n", 2).unwrap();
    drop(config);
    assert_eq!((soon(first.changed()).await, soon(later.changed()).await, *first.load()), (None, None, 2));
}

#[tokio::test]
async fn a_fixed_value_never_changes() {
    assert_eq!(soon(Live::fixed(1).changed()).await, None);
}

async fn failures(config: &Config, count: usize) -> String {
    until("health to follow", || {
        config.health().sources.iter().filter(|entry| entry.name == "handler").count() == count
    })
    .await;
    assert_eq!(config.health().is_fresh(), count == 0);
    config.health().to_string()
}

#[tokio::test]
async fn a_resource_outlives_a_failed_build_which_is_tried_again() {
    let config = layered(&["password: first"]).mark_secret("password").load().await.unwrap();
    let is_up = Arc::new(AtomicBool::new(true));
    let server = is_up.clone();
    let connect = move |password: Arc<String>| {
        let is_up = server.load(Ordering::SeqCst);
        async move { if is_up { Ok(password.len()) } else { Err(format!("no answer from user:{password}@db")) } }
    };
    let settings = config.live::<String>("password").unwrap();
    let mut pool = settings.resource(connect).await.unwrap();

    is_up.store(false, Ordering::SeqCst);
    config.set("password", "canary").unwrap();
    assert!(
        failures(&config, 1).await.ends_with("`password`: building a resource failed: no answer from user:<secret>@db")
    );
    assert_eq!(*pool.load(), 5);

    is_up.store(true, Ordering::SeqCst);
    assert_eq!(soon(pool.changed()).await.as_deref(), Some(&6));
    failures(&config, 0).await;
}

#[tokio::test]
async fn a_first_build_that_fails_is_an_error_without_the_secret() {
    let config = layered(&["password: canary"]).mark_secret("password").load().await.unwrap();
    let connect = |password: Arc<String>| async move { Err::<(), _>(format!("no answer from user:{password}@db")) };
    let settings = config.live::<String>("password").unwrap();
    refused(settings.resource(connect).await, ErrorKind::Invalid, &["`password`", "user:<secret>@db"]);
}

#[tokio::test]
async fn a_build_that_panics_is_reported_until_the_resource_is_dropped() {
    let config = layered(&["password: first"]).mark_secret("password").load().await.unwrap();
    let connect = |password: Arc<String>| async move {
        assert!(*password != "panic");
        Ok::<_, String>(password.len())
    };
    let pool = config.live::<String>("password").unwrap().resource(connect).await.unwrap();
    config.set("password", "panic").unwrap();
    assert!(failures(&config, 1).await.contains("panicked"));
    drop(pool);
    failures(&config, 0).await;
}

#[tokio::test(start_paused = true)]
async fn a_build_that_hangs_is_reported_and_gives_way_to_a_newer_value() {
    let config = yaml(&["n: 0"]);
    let build = |number: Arc<u8>| async move {
        if *number == 1 {
            std::future::pending::<()>().await;
        }
        Ok::<_, String>(*number)
    };
    let mut built = config.live::<u8>("n").unwrap().resource(build).await.unwrap();
    config.set("n", 1).unwrap();
    assert!(failures(&config, 1).await.contains("more than 30s"));
    config.set("n", 2).unwrap();
    assert_eq!(soon(built.changed()).await.as_deref(), Some(&2));
    failures(&config, 0).await;
}

#[test]
fn a_resource_needs_a_runtime() {
    let config = yaml(&["n: 0"]);
    let number = config.live::<u8>("n").unwrap();
    let build = |_| async { Ok::<_, String>(()) };
    refused(pollster::block_on(number.resource(build)), ErrorKind::Usage, &["runtime"]);
}

#[test]
fn a_resource_whose_runtime_has_ended_is_not_fresh() {
    let config = yaml(&["n: 0"]);
    let runtime = tokio::runtime::Runtime::new().unwrap();
    let number = config.live::<u8>("n").unwrap();
    let build = |_| async { Ok::<_, String>(()) };
    let _built = runtime.block_on(number.resource(build)).unwrap();
    drop(runtime);
    assert!(config.health().to_string().contains("has ended"), "{}", config.health());
}

#[tokio::test]
async fn health_serializes_through_an_outage() {
    let store = memory(&[("a.yaml", "{n: 0, port: 1}")]);
    let config = builder().add_source(remote(&store, "a.yaml")).mark_static("port").load().await.unwrap();
    let _watch = config.watch();
    store.go_down();
    store.set("a.yaml", "{n: 1, port: 2}");
    becomes(&config, Status::Stale).await;
    let mut json = serde_json::to_value(config.health()).unwrap();
    assert!(json["sources"][0]["last_contact"].take().as_str().unwrap().parse::<jiff::Timestamp>().is_ok());
    let error = "memory a.yaml: the store is down";
    let source = json!({ "name": "memory a.yaml", "status": "stale", "revision": 1, "last_contact": null, "last_error": error, "files": [] });
    assert_eq!(json, json!({ "fresh": false, "sources": [source], "needs_restart": [] }));

    store.come_up();
    reaches(&config, "n", 1).await;
    becomes(&config, Status::Fresh).await;
    assert_eq!(serde_json::to_value(config.health()).unwrap()["needs_restart"], json!(["port"]));
}

#[test]
fn secrets_compare_by_content() {
    let secret = |text: &str| Secret::new(text.to_owned());
    assert!(secret("a") == secret("a") && secret("a") != secret("b") && secret("a") != secret("ab"));
    assert!(Secret::new(1u8) == Secret::new(1) && Secret::new(1u8) != Secret::new(2));
}

#[test]
fn a_secret_serializes_as_the_mask() {
    assert_eq!(serde_json::to_string(&Secret::new("a".to_owned())).unwrap(), "\"<secret>\"");
}

#[tokio::test]
async fn failed_handlers_are_listed_in_the_order_in_which_they_were_added() {
    let config = yaml(&["{}"]);
    let keys = ["h", "g", "f", "e", "d", "c", "b", "a"];
    let _handlers = keys.map(|key| config.on_change(key, |_| panic!("on purpose")));
    for key in keys.iter().rev() {
        config.set(key, 1).unwrap();
    }
    failures(&config, keys.len()).await;
    let health = config.health();
    let listed: Vec<&str> = health.sources.iter().filter_map(|entry| entry.last_error.as_ref()?.key()).collect();
    assert_eq!(listed, keys);
}
