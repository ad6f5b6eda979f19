//! A fleet on real servers: `bench-fleet STORE idle|times|kills INSTANCES`.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot do its job must fail")]

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use keystrata::fleet::Fleet;
use keystrata::manage::Documents;
use keystrata_benchmarks::{median, verdict};
use keystrata_integration_tests::fleet::{
    HARMFUL, Host, KEY, Observations, Reports, all_current, document, run_with_kills, server,
};
use keystrata_integration_tests::{Kind, Server};

/// The time allowed for the first renewals to pass and to spread out.
const SETTLING: Duration = Duration::from_secs(30);
/// The idle measurement spans eight renewals, and two of the heartbeats of NATS's quiet watch.
const IDLE: Duration = Duration::from_secs(240);
const ROUNDS: u32 = 5;

/// Measures two idle servers side by side, so that whatever else the machine does falls on both.
async fn idle(kind: Kind, count: usize) {
    let watched = server(kind).await;
    let reported = server(kind).await;
    let observations = Arc::default();
    let stores = [watched.store(), reported.store()];
    let _hosts = tokio::join!(
        Host::start(&stores[0], 0..count, Reports::Never, &observations),
        Host::start(&stores[1], 0..count, Reports::Usually, &observations)
    );
    all_current(&stores[1], count).await;
    tokio::time::sleep(SETTLING).await;
    let before = [&watched, &reported].map(Server::processor_time);
    tokio::time::sleep(IDLE).await;
    let share = |server: &Server, before: Duration| {
        100.0 * (server.processor_time() - before).as_secs_f64() / IDLE.as_secs_f64()
    };
    let watching = share(&watched, before[0]);
    let reporting = share(&reported, before[1]);
    println!("{kind:?}, {count} idle instances: {watching:.2}% of a core watching, {reporting:.2}% reporting too");
    verdict("beside watching alone", reporting / watching, 1.25);
}

async fn times(kind: Kind, count: usize) {
    let server = server(kind).await;
    let observations = Arc::<Mutex<Observations>>::default();
    let _host = Host::start(&server.store(), 0..count, Reports::Usually, &observations).await;
    let mut status = Vec::new();
    let mut asking = Vec::new();
    let mut going_back = Vec::new();
    for round in 1..=ROUNDS {
        all_current(&server.store(), count).await;
        // Each measurement opens a new connection, as the command would.
        let started = Instant::now();
        assert!(Fleet::new(server.client(), KEY).unwrap().status().await.unwrap().is_current());
        status.push(started.elapsed().as_secs_f64());

        let documents = Documents::plain(server.client());
        let started = Instant::now();
        assert_eq!(
            documents.rollout(KEY, document(round).as_bytes()).dry_run().run(|_| {}).await.unwrap().accepted,
            count
        );
        asking.push(started.elapsed().as_secs_f64());

        *observations.lock().unwrap() = Observations::default();
        let error = documents.rollout(KEY, document(HARMFUL).as_bytes()).run(|_| {}).await.unwrap_err();
        all_current(&server.store(), count).await;
        let observations = observations.lock().unwrap();
        assert!(error.message().contains("unhealthy") && observations.changes == 2, "{error}");
        going_back.push((observations.last_change.unwrap() - observations.first_unhealthy.unwrap()).as_secs_f64());
    }
    let slowest = going_back.iter().copied().fold(0.0, f64::max);
    let [status, asking, going_back] = [status, asking, going_back].map(median);
    println!("{kind:?}, {count} instances: status {status:.2} s, asking {asking:.2} s, going back {going_back:.2} s");
    verdict("the slowest going back, in seconds", slowest, 2.0);
}

#[tokio::main(worker_threads = 2)]
async fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [store, part, count] = &arguments[..] else { panic!("usage: bench-fleet STORE idle|times|kills INSTANCES") };
    let kind =
        [Kind::Etcd, Kind::Consul, Kind::Nats, Kind::Dir].into_iter().find(|kind| kind.name() == *store).unwrap();
    let count = count.parse().unwrap();
    match part.as_str() {
        "idle" => idle(kind, count).await,
        "times" => times(kind, count).await,
        _ => {
            println!("{kind:?}, {count} instances, 25 rounds of kills: {:?}", run_with_kills(kind, count, 25, 1).await)
        }
    }
}
