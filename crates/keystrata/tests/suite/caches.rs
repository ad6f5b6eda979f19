//! The offline cache, which is written while a watch goes on.

use std::fs::File;
use std::time::{Duration, SystemTime};

use keystrata::Config;
use keystrata_test_support::{Workspace, builder, eventually, memory, reaches, remote, tree};
use keystrata_testkit::MemoryProvider;

async fn load(store: &MemoryProvider, here: &Workspace) -> Config {
    builder().cache_dir(here.path("cache")).add_source(remote(store, "t/")).load().await.unwrap()
}

/// What a service that starts now, with the store away, would have.
async fn offline(here: &Workspace) -> serde_json::Value {
    let away = memory(&[]);
    away.go_down();
    tree(&load(&away, here).await)
}

fn wide() -> MemoryProvider {
    let store = memory(&[]);
    (0..2000).for_each(|leaf| store.set(&format!("t/k{leaf}"), "0"));
    store
}

async fn burst(store: &MemoryProvider, config: &Config) {
    for leaf in 0..20 {
        store.remove(&format!("t/k{leaf}"));
        store.set(&format!("t/new{leaf}"), "1");
        reaches(config, &format!("new{leaf}"), 1).await;
    }
}

#[tokio::test]
async fn it_catches_up_after_a_burst() {
    let here = Workspace::default();
    let store = wide();
    let config = load(&store, &here).await;
    assert_eq!(offline(&here).await, tree(&config));
    let _watch = config.watch();
    burst(&store, &config).await;
    let has_caught_up = async || if offline(&here).await == tree(&config) { Some(()) } else { None };
    eventually("the cache has the burst", has_caught_up).await;
}

#[tokio::test]
async fn a_reload_writes_it_at_once() {
    let here = Workspace::default();
    let store = wide();
    let config = load(&store, &here).await;
    let _watch = config.watch();
    burst(&store, &config).await;
    config.reload().await.unwrap();
    assert_eq!(offline(&here).await, tree(&config));
}

#[tokio::test]
async fn a_drop_writes_it_at_once() {
    let here = Workspace::default();
    let store = wide();
    let config = load(&store, &here).await;
    let watch = config.watch();
    burst(&store, &config).await;
    let last = tree(&config);
    drop((watch, config));
    assert_eq!(offline(&here).await, last);
}

#[test]
fn a_runtime_that_ends_leaves_it_written() {
    let here = Workspace::default();
    let store = wide();
    let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let (config, _watch) = runtime().block_on(async {
        let config = load(&store, &here).await;
        let watch = config.watch();
        burst(&store, &config).await;
        (config, watch)
    });
    assert_eq!(runtime().block_on(offline(&here)), tree(&config));
}

#[tokio::test]
async fn it_never_has_what_was_refused() {
    let here = Workspace::default();
    let store = memory(&[("t/n", "1")]);
    let config = load(&store, &here).await;
    let _typed = config.live::<u8>("n").unwrap();
    let watch = config.watch();
    store.set("t/n", "2");
    reaches(&config, "n", 2).await;
    store.set("t/n", "two");
    keystrata_test_support::becomes(&config, keystrata::Status::Rejected).await;
    drop((watch, config));
    assert_eq!(offline(&here).await, serde_json::json!({ "n": "2" }));
}

#[tokio::test]
async fn a_reload_brings_back_a_file_that_was_removed() {
    let here = Workspace::default();
    let store = memory(&[("t/n", "1")]);
    let config = load(&store, &here).await;
    std::fs::remove_dir_all(here.path("cache")).unwrap();
    config.reload().await.unwrap();
    assert_eq!(offline(&here).await, tree(&config));
}

#[tokio::test]
async fn a_start_removes_what_killed_writers_left_and_nothing_else() {
    let here = Workspace::default();
    let ages = [
        ("..keystrata-killed", 600),
        ("..keystrata-active", 0),
        ("..keystrata-lock", 600),
        ("..keystrata-my.tmp", 600),
        ("notes", 600),
    ];
    let files = ages.map(|(name, seconds)| {
        let file = here.write(&format!("cache/{name}"), "old");
        File::open(&file).unwrap().set_modified(SystemTime::now() - Duration::from_secs(seconds)).unwrap();
        file
    });
    load(&memory(&[("t/n", "1")]), &here).await;
    assert_eq!(files.map(|file| file.exists()), [false, true, true, true, true]);
}
