//! An atomic batch is one snapshot, wherever its last message goes and however it is read.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};

use keystrata::store::Store;
use keystrata_integration_tests::leaves::{Sites, create_stream, publish_batch};
use keystrata_integration_tests::{Kind, Server, reaches};
use serde_json::json;

use crate::traps::follow_in;

const KEYS: usize = 150;
const ROUNDS: usize = 24;

/// Writes batches to `server`, and reads them from `store` by a watch and by listing.
async fn no_batch_is_seen_in_part(server: &Server, store: Store) {
    let publisher = async_nats::connect(&server.endpoint).await.unwrap();
    let client = store.client().unwrap();
    let (config, _watch) = follow_in(store, "t.").await;
    let torn = Arc::new(Mutex::new(Vec::new()));
    let is_done = AtomicBool::new(false);
    let check = {
        let torn = torn.clone();
        move |values: Vec<String>| {
            let is_whole = [0, KEYS].contains(&values.len()) && values.iter().all(|value| *value == values[0]);
            if !is_whole {
                torn.lock().unwrap().push(values.join(" "));
            }
        }
    };
    let on_change = check.clone();
    let _subscription = config.on_change("", move |change| {
        on_change(change.new.keys().iter().map(|key| change.new.get(key).unwrap()).collect());
    });
    let write = async {
        for round in 1..=ROUNDS {
            let inside = (0..KEYS).map(|key| format!("t.k{key}"));
            // In turn, a batch lies within the tree, ends outside it, or begins outside it.
            let keys: Vec<String> = match round % 3 {
                0 => inside.collect(),
                1 => inside.chain(["other".into()]).collect(),
                _ => ["other".into()].into_iter().chain(inside).collect(),
            };
            publish_batch(&publisher, &Vec::from_iter(keys.into_iter().map(|key| (key, round.to_string())))).await;
            // The first batches come one at a time, and the rest without a pause.
            if round <= 6 || round == ROUNDS {
                reaches(&config, "k0", round).await;
            }
        }
        is_done.store(true, Ordering::Relaxed);
    };
    let list = async {
        while !is_done.load(Ordering::Relaxed) {
            let entries = client.list("t.").await.unwrap();
            check(entries.iter().map(|entry| String::from_utf8_lossy(&entry.value).into()).collect());
        }
    };
    tokio::join!(write, list);
    assert_eq!(*torn.lock().unwrap(), [""; 0]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_on_one_server_with_and_without_history() {
    for history in [1, 10] {
        let server = Server::start(Kind::Nats).await;
        create_stream(&server, "viper", json!({ "allow_atomic": true, "max_msgs_per_subject": history })).await;
        no_batch_is_seen_in_part(&server, server.store()).await;
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_on_a_cluster() {
    let members = Server::cluster(Kind::Nats).await;
    create_stream(&members[0], "viper", json!({ "allow_atomic": true, "num_replicas": 3 })).await;
    members[0].put("warm", "").await;
    no_batch_is_seen_in_part(&members[0], members[1].store()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_on_a_mirror_which_drops_the_marks_of_a_batch() {
    let sites = Sites::in_domains().await;
    create_stream(&sites.hub, "viper", json!({ "allow_atomic": true })).await;
    sites.mirror_as("viper").await;
    no_batch_is_seen_in_part(&sites.hub, sites.leaf.store()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_on_a_mirror_of_a_mirror() {
    let sites = Sites::in_domains().await;
    create_stream(&sites.hub, "viper", json!({ "allow_atomic": true })).await;
    sites.mirror_as("first").await;
    create_stream(&sites.leaf, "second", json!({ "mirror": { "name": "KV_first" } })).await;
    no_batch_is_seen_in_part(&sites.hub, sites.leaf.store().parameter("bucket", "second")).await;
}
