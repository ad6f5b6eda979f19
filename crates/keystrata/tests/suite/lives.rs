//! Live values agree with `get`, hold updates to their types, and have values that follow from them.

use std::collections::HashMap;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use futures_util::FutureExt;
use keystrata::source::Custom;
use keystrata::{Config, Error, ErrorKind, Live, Scope, Status, Value};
use keystrata_test_support::{Workspace, becomes, builder, layered, memory, refused, remote, soon, until, yaml};
use serde::Deserialize;
use serde_json::json;
use tokio::net::TcpListener;

type Ordered = serde_json::Map<String, serde_json::Value>;

#[derive(Debug, Deserialize, PartialEq)]
struct Http {
    port: u16,
    #[serde(default)]
    workers: u8,
}

fn keys(map: &Ordered) -> String {
    map.keys().map(String::as_str).collect()
}

#[test]
fn a_change_of_order_reaches_the_types_that_keep_it() {
    #[derive(Deserialize)]
    struct Flattened {
        #[serde(flatten)]
        rest: Ordered,
    }
    let here = Workspace::default();
    let file = here.write("a.yaml", "{routes: {a: 1, b: 2}, list: [{a: 1, b: 2}], http: {port: 1, workers: 2}}");
    let config = builder().add_file(file).load_blocking().unwrap();
    let ordered = config.live::<Ordered>("routes").unwrap();
    let flattened = config.live::<Flattened>("routes").unwrap();
    let listed = config.live::<Vec<Ordered>>("list").unwrap();
    let whole = config.live::<Ordered>("").unwrap();
    let mut unordered = config.live::<HashMap<String, u8>>("routes").unwrap();
    let mut http = config.live::<Http>("http").unwrap();
    let mut changes = config.subscribe("");

    here.write("a.yaml", "{routes: {b: 2, a: 1}, list: [{b: 2, a: 1}], http: {workers: 2, port: 1}}");
    config.reload_blocking().unwrap();
    assert_eq!(keys(&config.get("routes").unwrap()), "ba");
    assert_eq!([keys(&ordered.load()), keys(&flattened.load().rest), keys(&listed.load()[0])], ["ba"; 3]);
    assert_eq!(keys(whole.load()["routes"].as_object().unwrap()), "ba");
    assert!(unordered.changed().now_or_never().is_none() && http.changed().now_or_never().is_none());
    assert!(changes.try_recv().is_none());
}

#[test]
fn a_hash_map_that_is_made_anew_is_no_change() {
    let numbers = || Value::from_serialize(&(0..20).map(|number| (number, number)).collect::<HashMap<_, _>>());
    let config = builder().add_source(Custom::new("numbers", numbers)).load_blocking().unwrap();
    let mut live = config.live::<Ordered>("").unwrap();
    config.reload_blocking().unwrap();
    assert!(live.changed().now_or_never().is_none());
}

#[test]
fn a_static_value_that_is_set_must_still_read_as_its_live_type() {
    let config = layered(&["http: {port: 80}"]).mark_static("http.port").load_blocking().unwrap();
    let _http = config.live::<Http>("http").unwrap();
    refused(config.set("http.port", 70000), ErrorKind::Type, &["http.port"]);
}

#[tokio::test]
async fn a_static_value_from_a_store_must_still_read_as_its_live_type() {
    let store = memory(&[("a.yaml", "http: {port: 80}")]);
    let config = builder().add_source(remote(&store, "a.yaml")).mark_static("http.port").load().await.unwrap();
    let http = config.live::<Http>("http").unwrap();
    let _watch = config.watch();
    for bad in ["http: {port: eighty, workers: 1}", "http: {workers: 1}"] {
        store.set("a.yaml", bad);
        becomes(&config, Status::Rejected).await;
        assert_eq!((&*http.load(), config.health().needs_restart), (&Http { port: 80, workers: 0 }, Vec::new()));
        store.set("a.yaml", "http: {port: 81}");
        becomes(&config, Status::Fresh).await;
        assert_eq!((http.load().port, config.health().needs_restart.len()), (80, 1));
        store.set("a.yaml", "http: {port: 80}");
        until("the change to be taken back", || config.health().needs_restart.is_empty()).await;
    }
}

#[test]
fn what_is_set_over_an_unread_lazy_secret_is_secret() {
    let here = Workspace::default();
    for answers in [true, false] {
        let load = move || {
            if !answers {
                return Err(Error::new(ErrorKind::Io, "it is down"));
            }
            Ok(Value::from_serialize(&json!({ "token": "old" }))?.into_secret())
        };
        for merges in [true, false] {
            let config = builder().add_source(Custom::new("vault", load).at("vault").lazy()).load_blocking().unwrap();
            if merges {
                config.merge(json!({ "vault": { "token": "canary" } })).unwrap();
            } else {
                config.set("vault.token", "canary").unwrap();
            }
            config.set("plain", "shown").unwrap();
            let debug = format!("{config:?}");
            config.write(here.write("out.yaml", ""), &Scope::Merged).unwrap();
            for text in [debug, here.read("out.yaml"), config.dump()] {
                assert!(text.contains("shown") && !text.contains("canary"), "{text}");
            }
        }
    }
}

#[tokio::test]
async fn a_resource_is_kept_when_a_bad_change_is_taken_back() {
    let taken = TcpListener::bind("127.0.0.1:0").await.unwrap();
    let config = yaml(&["listen: 127.0.0.1:0"]);
    let builds = Arc::new(AtomicUsize::new(0));
    let count = builds.clone();
    let bind = move |address: Arc<String>| {
        count.fetch_add(usize::from(address.ends_with(":0")), Ordering::SeqCst);
        async move { TcpListener::bind(&**address).await }
    };
    let address = config.live::<String>("listen").unwrap();
    let direct = address.resource(bind.clone()).await.unwrap();
    let mapped = address.map(String::clone).resource(bind).await.unwrap();
    let first = [direct.get(), mapped.get()];
    let failures = || config.health().sources.iter().filter(|entry| entry.name == "handler").count();
    for by_unset in [true, false] {
        config.set("listen", taken.local_addr().unwrap().to_string()).unwrap();
        until("both builds to fail", || failures() == 2).await;
        if by_unset { config.unset("listen") } else { config.set("listen", "127.0.0.1:0") }.unwrap();
        until("health to be fresh", || config.health().is_fresh()).await;
        assert!(Arc::ptr_eq(&first[0], &direct.get()) && Arc::ptr_eq(&first[1], &mapped.get()));
    }
    assert_eq!(builds.load(Ordering::SeqCst), 2);
}

/// A configuration, the share of each of its workers, and that share as text.
fn mapped_twice() -> (Config, Live<u8>, Live<String>) {
    let config = yaml(&["http: {port: 80, workers: 2}"]);
    let share = config.live::<Http>("http").unwrap().map(|http| 100 / http.workers);
    let text = share.map(u8::to_string);
    (config, share, text)
}

#[tokio::test]
async fn a_mapped_value_follows_with_the_update() {
    let (config, share, mut text) = mapped_twice();
    config.set("http.workers", 4).unwrap();
    assert_eq!((*share.load(), text.load().as_str()), (25, "25"));
    assert_eq!(*soon(text.changed()).await.unwrap(), "25");
}

#[test]
fn a_mapping_that_panics_refuses_the_update() {
    let (config, _share, _text) = mapped_twice();
    refused(config.set("http.workers", 0), ErrorKind::Invalid, &["panicked"]);
}

#[test]
fn a_mapped_value_holds_updates_to_the_type_that_it_came_from() {
    let (config, _share, _text) = mapped_twice();
    refused(config.set("http.port", "eighty"), ErrorKind::Type, &["http.port"]);
}

#[tokio::test]
async fn a_mapped_value_outlives_the_value_that_it_came_from() {
    let (config, share, mut text) = mapped_twice();
    drop(share);
    config.set("http.workers", 5).unwrap();
    assert_eq!(*soon(text.changed()).await.unwrap(), "20");
}

#[test]
fn a_mapped_value_that_is_dropped_has_no_more_say() {
    let (config, share, text) = mapped_twice();
    drop((share, text));
    config.merge(json!({ "http": { "workers": 0, "port": "eighty" } })).unwrap();
}

#[tokio::test]
async fn a_mapped_value_ends_after_the_last_change_of_a_dropped_configuration() {
    let config = yaml(&["http: {workers: 2}"]);
    let mut last = config.live::<u8>("http.workers").unwrap().map(|workers| *workers);
    config.set("http.workers", 0).unwrap();
    drop(config);
    assert_eq!((soon(last.changed()).await.as_deref(), soon(last.changed()).await), (Some(&0), None));
}

#[tokio::test]
async fn a_value_that_is_mapped_from_a_fixed_one_never_changes() {
    assert_eq!(soon(Live::fixed(1).map(|one| one + 1).changed()).await, None);
}

#[test]
fn a_value_that_is_mapped_during_updates_ends_on_the_last() {
    let (number, set) = Live::controlled(0);
    let mapped: Vec<_> = std::thread::scope(|scope| {
        scope.spawn(|| (1..=500).for_each(&set));
        (0..200).map(|_| number.map(|number| number * 2)).collect()
    });
    assert!(mapped.iter().all(|double| *double.load() == 1000));
}
