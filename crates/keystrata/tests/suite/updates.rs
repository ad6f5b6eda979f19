//! Subscriptions, rejection and health, on the store in memory.

use std::sync::atomic::{AtomicBool, AtomicUsize, Ordering};
use std::sync::{Arc, mpsc};
use std::time::Duration;

use keystrata::source::{Document, Startup};
use keystrata::{Config, ErrorKind, Role, Status};
use keystrata_test_support::{
    DEADLINE, becomes, builder, layered, memory, reaches, refused, remote, soon, tree, until, yaml,
};
use keystrata_testkit::MemoryProvider;
use serde::Deserialize;
use serde_json::json;

/// A store, and a configuration in which a higher layer hides that store's `name`.
async fn with_hidden_name() -> (MemoryProvider, Config) {
    let store = memory(&[("k.yaml", "{name: a, n: 0}")]);
    let config = builder()
        .add_source(remote(&store, "k.yaml"))
        .add_source(Document::new("f.yaml", "name: a"))
        .load()
        .await
        .unwrap();
    (store, config)
}

#[tokio::test]
async fn no_event_for_a_hidden_or_an_idle_write() {
    let (store, config) = with_hidden_name().await;
    let mut changes = config.subscribe("");
    let _watch = config.watch();
    store.set("k.yaml", "{name: b, n: 0} # the same but for a hidden value");
    until("the hidden value", || config.explain("name").unwrap().candidates[1].value.as_str() == Some("b")).await;
    assert_eq!((config.explain("name").unwrap().candidates[1].role, config.snapshot().generation()), (Role::Hidden, 1));
    assert!(changes.try_recv().is_none());
}

#[tokio::test]
async fn an_event_has_only_the_paths_that_are_not_hidden() {
    let (store, config) = with_hidden_name().await;
    let mut changes = config.subscribe("");
    let _watch = config.watch();
    store.set("k.yaml", "name: b");
    let change = soon(changes.recv()).await.unwrap();
    assert_eq!(
        (change.paths.len(), change.paths[0].kind, tree(&config)),
        (1, keystrata::ChangeKind::Removed, json!({ "name": "a" }))
    );
}

/// Changes `db.a` 500 times, changes `db.b` and takes that back, and changes `dbx`.
fn change_often(config: &Config) {
    (1..=500).for_each(|number| config.set("db.a", number).unwrap());
    [1, 0].into_iter().for_each(|number| config.set("db.b", number).unwrap());
    config.set("dbx", 1).unwrap();
}

fn zeros() -> Config {
    yaml(&["{db: {a: 0, b: 0}, dbx: 0}"])
}

#[test]
fn a_slow_subscriber_gets_one_combined_change() {
    let config = zeros();
    let mut db = config.subscribe("db");
    change_often(&config);
    let change = db.try_recv().unwrap();
    assert_eq!(
        (change.old.get("db.a"), change.new.get("db.a"), change.new.get("dbx"), change.paths.len()),
        (Ok(0), Ok(500), Ok(1), 1)
    );
    assert!(db.try_recv().is_none());
}

#[test]
fn a_slow_subscriber_hears_nothing_of_a_change_that_was_undone() {
    let config = zeros();
    let mut undone = config.subscribe("db.b");
    change_often(&config);
    assert!(undone.try_recv().is_none());
}

#[test]
fn a_subscriber_hears_nothing_of_keys_that_only_start_like_its_own() {
    let config = zeros();
    let mut other = config.subscribe("d");
    change_often(&config);
    assert!(other.try_recv().is_none());
}

#[test]
fn a_subscription_ends_with_its_configuration() {
    let config = zeros();
    let mut db = config.subscribe("db");
    config.set("db.a", 1).unwrap();
    // The change is still held when the configuration is dropped.
    let _change = db.try_recv().unwrap();
    drop(config);
    assert!(db.recv_blocking().is_none());
}

#[test]
fn only_affected_subscribers_wake() {
    struct Flag(AtomicBool);
    impl std::task::Wake for Flag {
        fn wake(self: Arc<Self>) {
            self.0.store(true, Ordering::SeqCst);
        }
    }
    let config = yaml(&["{s1: {x: 0}, s10: {x: 0}}"]);
    let mut waiting = ["s1", "s10", "S10.x", "s10.y", "s", ""]
        .map(|prefix| (config.subscribe(prefix), Arc::new(Flag(AtomicBool::new(false)))));
    for (subscription, flag) in &mut waiting {
        assert!(
            futures_util::StreamExt::poll_next_unpin(
                subscription,
                &mut std::task::Context::from_waker(&flag.clone().into())
            )
            .is_pending()
        );
    }
    config.set("s10.x", 1).unwrap();
    assert_eq!(
        waiting.each_ref().map(|(_, flag)| flag.0.load(Ordering::SeqCst)),
        [false, true, true, false, false, true]
    );
}

#[test]
fn eight_readers_never_see_a_torn_snapshot() {
    #[derive(Deserialize)]
    struct Pair {
        a: u32,
        b: u32,
    }
    let store = memory(&[("k.yaml", "{a: 0, b: 0}")]);
    let config = builder().add_source(remote(&store, "k.yaml")).load_blocking().unwrap();
    let live = config.live::<Pair>("").unwrap();
    let started = std::time::Instant::now();
    std::thread::scope(|scope| {
        for _ in 0..8 {
            scope.spawn(|| {
                while live.load().a < 1000 && started.elapsed() < DEADLINE {
                    let snapshot = config.snapshot();
                    let pair = config.get::<Pair>("").unwrap();
                    let typed = live.load();
                    assert!(snapshot.get::<u32>("a") == snapshot.get("b") && pair.a == pair.b && typed.a == typed.b);
                    std::thread::yield_now();
                }
            });
        }
        for number in 1..=1000 {
            store.set("k.yaml", format!("{{a: {number}, b: {number}}}"));
            config.reload_blocking().unwrap();
        }
    });
    assert_eq!(config.snapshot().generation(), 1001);
}

#[test]
fn a_panicking_or_stuck_callback_harms_nobody_else() {
    let config = yaml(&["n: 0"]);
    let (calls, called) = mpsc::channel();
    let (_release, stuck) = mpsc::channel::<()>();
    let _stuck = config.on_change("", move |_| _ = stuck.recv());
    let _panicking = config.on_change("n", move |change| {
        calls.send(change.new.get::<u8>("n").unwrap()).unwrap();
        panic!("on purpose");
    });
    let (values, seen) = mpsc::channel();
    let _handle = config.on_value("n", move |number: u8| values.send(number).unwrap()).unwrap();
    assert_eq!(seen.try_recv(), Ok(0));
    for number in 1..=3 {
        config.set("n", number).unwrap();
        assert_eq!((called.recv_timeout(DEADLINE), seen.recv_timeout(DEADLINE)), (Ok(number), Ok(number)));
    }
}

#[test]
fn dropping_its_handle_drops_a_callback() {
    let config = yaml(&["n: 0"]);
    let (values, seen) = mpsc::channel();
    let handle = config.on_value("n", move |number: u8| values.send(number).unwrap()).unwrap();
    config.set("n", 1).unwrap();
    assert_eq!([seen.recv_timeout(DEADLINE), seen.recv_timeout(DEADLINE)], [Ok(0), Ok(1)]);
    drop(handle);
    assert_eq!(seen.recv_timeout(DEADLINE), Err(mpsc::RecvTimeoutError::Disconnected));
}

#[tokio::test]
async fn a_live_value_rejects_what_would_not_read_until_it_is_dropped() {
    let store = memory(&[("k.yaml", "port: 1")]);
    let config = builder().add_source(remote(&store, "k.yaml")).load().await.unwrap();
    let live = config.live::<u16>("port").unwrap();
    let _watch = config.watch();
    store.set("k.yaml", "{port: 70000, other: 1}");
    let error = becomes(&config, Status::Rejected).await.unwrap();
    assert_eq!((error.kind(), *live.load(), config.is_set("other")), (ErrorKind::Type, 1, false));
    drop(live);
    config.set("nudge", 1).unwrap();
    assert_eq!((config.get("port"), config.health().is_fresh()), (Ok(70000), true));
}

/// A store, and a configuration of two of its keys in which `low` may not exceed `high`.
async fn low_and_high() -> (MemoryProvider, Config) {
    let store = memory(&[("low.yaml", "low: 1"), ("high.yaml", "{high: 5, note: a}")]);
    let ordered = |snapshot: &keystrata::Snapshot, report: &mut keystrata::Report<'_>| {
        if snapshot.get::<u8>("low").unwrap() > snapshot.get("high").unwrap() {
            report.add("low", "expected no more than high");
        }
    };
    let config = builder()
        .add_source(remote(&store, "low.yaml"))
        .add_source(remote(&store, "high.yaml"))
        .validate(ordered)
        .load()
        .await
        .unwrap();
    (store, config)
}

#[tokio::test]
async fn rejection_is_per_source() {
    let (store, config) = low_and_high().await;
    let mut health = config.health_changes();
    let _watch = config.watch();
    assert!(soon(health.recv()).await.unwrap().is_fresh());
    store.set("low.yaml", "low: 9");
    let rejected = soon(health.recv()).await.unwrap();
    assert_eq!(
        rejected.sources.iter().map(|source| source.status).collect::<Vec<_>>(),
        [Status::Rejected, Status::Fresh]
    );
    assert_eq!(rejected.sources[0].revision, Some(keystrata::provider::Revision(2)));

    store.set("high.yaml", "{high: 5, note: b}");
    reaches(&config, "note", "b").await;
    assert_eq!(config.get("low"), Ok(1));
}

#[tokio::test]
async fn a_rejected_update_is_tried_again_when_another_source_changes() {
    let (store, config) = low_and_high().await;
    let mut health = config.health_changes();
    let _watch = config.watch();
    store.set("low.yaml", "low: 9");
    while soon(health.recv()).await.unwrap().is_fresh() {}

    store.set("high.yaml", "high: 9");
    reaches(&config, "low", 9).await;
    while !soon(health.recv()).await.unwrap().is_fresh() {}
    assert_eq!(config.health().sources[0].last_error.as_ref().map(keystrata::Error::kind), Some(ErrorKind::Invalid));
}

/// A store, and a configuration of its required `a.yaml` and its optional `b.yaml`.
async fn required_and_optional() -> (MemoryProvider, Config) {
    let store = memory(&[("a.yaml", "a: 1"), ("b.yaml", "b: 1")]);
    let optional = remote(&store, "b.yaml").startup(Startup::Optional);
    let config = builder().add_source(remote(&store, "a.yaml")).add_source(optional).load().await.unwrap();
    (store, config)
}

#[tokio::test]
async fn a_deleted_key_is_kept_if_required() {
    let (store, config) = required_and_optional().await;
    let _watch = config.watch();
    store.remove("a.yaml");
    assert_eq!(becomes(&config, Status::Rejected).await.unwrap().kind(), ErrorKind::NotFound);
    assert_eq!(tree(&config), json!({ "a": 1, "b": 1 }));
    store.set("a.yaml", "a: 1");
    becomes(&config, Status::Fresh).await;
}

#[tokio::test]
async fn a_deleted_key_falls_away_if_optional() {
    let (store, config) = required_and_optional().await;
    let _watch = config.watch();
    store.remove("b.yaml");
    until("b to go", || !config.is_set("b")).await;
    assert_eq!((tree(&config), config.health().sources[1].status), (json!({ "a": 1 }), Status::Fresh));
}

/// A store with `n: 1`, and a configuration of it that soon goes stale without news.
async fn soon_stale() -> (MemoryProvider, Config) {
    let store = memory(&[("k.yaml", "n: 1")]);
    let source = remote(&store, "k.yaml").stale_after(Duration::from_millis(300));
    let config = builder().add_source(source).load().await.unwrap();
    (store, config)
}

#[tokio::test]
async fn a_watch_goes_on_while_one_of_its_handles_is_left() {
    let (store, config) = soon_stale().await;
    let first = config.watch();
    let _second = config.watch();
    drop(first);
    store.set("k.yaml", "n: 2");
    reaches(&config, "n", 2).await;
}

#[tokio::test]
async fn dropping_the_last_handle_leaves_the_source_stale_until_a_reload() {
    let (store, config) = soon_stale().await;
    let tasks = || tokio::runtime::Handle::current().metrics().num_alive_tasks();
    let handles = [config.watch(), config.watch()];
    store.set("k.yaml", "n: 2");
    reaches(&config, "n", 2).await;
    drop(handles);
    until("the tasks to end", || tasks() == 0).await;
    store.set("k.yaml", "n: 3");
    let mut health = config.health_changes();
    while soon(health.recv()).await.unwrap().sources[0].status != Status::Stale {}
    assert_eq!(config.get("n"), Ok(2));
    config.reload().await.unwrap();
    assert_eq!(config.get("n"), Ok(3));
}

#[test]
fn a_panicking_validator_rejects_the_update() {
    let config = layered(&["n: 0"]).validate_as("n", |number: &u8, _| assert!(*number < 5)).load_blocking().unwrap();
    refused(config.set("n", 5), ErrorKind::Invalid, &["panicked"]);
    refused(config.set("n", "x"), ErrorKind::Invalid, &["`n`", "u8"]);
    config.set("n", 4).unwrap();
}

#[test]
fn metrics_count_updates() {
    struct Recorder(Arc<std::sync::atomic::AtomicU64>, AtomicUsize);
    impl metrics::Recorder for Recorder {
        fn describe_counter(&self, _: metrics::KeyName, _: Option<metrics::Unit>, _: metrics::SharedString) {}
        fn describe_gauge(&self, _: metrics::KeyName, _: Option<metrics::Unit>, _: metrics::SharedString) {}
        fn describe_histogram(&self, _: metrics::KeyName, _: Option<metrics::Unit>, _: metrics::SharedString) {}
        fn register_counter(&self, key: &metrics::Key, _: &metrics::Metadata<'_>) -> metrics::Counter {
            if key.name() == "keystrata_updates_total" {
                metrics::Counter::from_arc(self.0.clone())
            } else {
                metrics::Counter::noop()
            }
        }
        fn register_gauge(&self, key: &metrics::Key, _: &metrics::Metadata<'_>) -> metrics::Gauge {
            self.1.fetch_add(usize::from(key.name() == "keystrata_generation"), Ordering::SeqCst);
            metrics::Gauge::noop()
        }
        fn register_histogram(&self, _: &metrics::Key, _: &metrics::Metadata<'_>) -> metrics::Histogram {
            metrics::Histogram::noop()
        }
    }
    let recorder = Recorder(Arc::default(), AtomicUsize::new(0));
    metrics::with_local_recorder(&recorder, || yaml(&["n: 0"]).set("n", 1)).unwrap();
    assert_eq!((recorder.0.load(Ordering::SeqCst), recorder.1.load(Ordering::SeqCst)), (1, 2));
}
