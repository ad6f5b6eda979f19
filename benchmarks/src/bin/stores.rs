//! Measures the time from a put to the subscriber, on real servers. `bench-stores [STORE]` measures each store, or one.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run must fail")]

use std::time::{Duration, Instant};

use futures_util::StreamExt;
use futures_util::future::join_all;
use keystrata::provider::Condition;
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata::{Subscription, WatchHandle};
use keystrata_benchmarks::{median, report, verdict};
use keystrata_integration_tests::{Kind, Server, admin, builder};
use keystrata_io::files::AtomicWrite;
use keystrata_io::http;
use keystrata_testkit::MemoryProvider;
use notify::Watcher;
use tokio::sync::mpsc;

/// Time for a blocking query to be in place again.
const PAUSE: Duration = Duration::from_millis(15);
const OUR_KEY: &str = "app.json";
const MIXED_KEY: &str = "mixed.json";
const FLOOR_KEY: &str = "floor.json";

fn document(number: usize) -> String {
    format!("{{\"rate\": {number}, \"db\": {{\"host\": \"db.internal\", \"port\": 5432}}}}")
}

async fn follow(source: Remote) -> (Subscription, WatchHandle) {
    let config = builder().add_source(source).load().await.unwrap();
    (config.subscribe("rate"), config.watch())
}

/// The clock stops when the change is in hand, and not once the subscriber has dropped the old snapshot.
async fn timed<T>(work: impl Future<Output = T>) -> f64 {
    tokio::time::sleep(PAUSE).await;
    let started = Instant::now();
    let _kept = work.await;
    started.elapsed().as_nanos() as f64
}

/// Times our put and subscriber in turn with the bare client's. That client's watch is a task of its
/// own, as ours is, and reports to `seen`. Its put to our subscriber shows which half costs what.
async fn beside_floor(server: &Server, mut put: impl AsyncFnMut(&str, String), mut seen: mpsc::Receiver<()>) {
    let mut followed = Vec::new();
    for key in [OUR_KEY, MIXED_KEY] {
        server.put(key, document(0)).await;
        followed.push(follow(Remote::new(server.store(), key)).await);
    }
    let client = server.client();
    let mut ours = Vec::new();
    let mut mixed = Vec::new();
    let mut floor = Vec::new();
    for number in 1..=300 {
        let our_put = client.put(OUR_KEY, document(number), Condition::Always);
        ours.push(timed(async { (our_put.await.unwrap(), followed[0].0.recv().await.unwrap()) }).await);
        mixed
            .push(timed(async { (put(MIXED_KEY, document(number)).await, followed[1].0.recv().await.unwrap()) }).await);
        floor.push(timed(async { (put(FLOOR_KEY, document(number)).await, seen.recv().await.unwrap()) }).await);
    }
    let work = format!("put on {}", server.kind.name());
    let ours = report(&work, "keystrata", median(ours));
    report(&work, "keystrata, after the bare client's put", median(mixed));
    verdict("of the floor", ours / report(&work, "floor", median(floor)), 1.1);
}

async fn etcd(server: &Server) {
    let mut client = etcd_client::Client::connect([&server.endpoint], None).await.unwrap();
    let mut events = client.watch(FLOOR_KEY, None).await.unwrap();
    let (report, seen) = mpsc::channel(8);
    events.message().await.unwrap();
    tokio::spawn(async move { while events.message().await.is_ok() && report.send(()).await.is_ok() {} });
    beside_floor(server, async |key, text| drop(client.put(key, text, None).await.unwrap()), seen).await;
}

async fn consul(server: &Server) {
    server.put(FLOOR_KEY, "").await;
    let client = http::client(None, |builder| builder).await.unwrap();
    let url = format!("http://{}/v1/kv", server.endpoint);
    let (report, seen) = mpsc::channel(8);
    let reader = client.clone();
    let address = format!("{url}/{FLOOR_KEY}");
    let read = async move |index: u64| {
        http::send(reader.get(format!("{address}?index={index}")), &Default::default())
            .await
            .ok()?
            .number("X-Consul-Index")
    };
    let mut index = read(0).await.unwrap();
    tokio::spawn(async move {
        while let Some(next) = read(index).await {
            index = next;
            report.send(()).await.unwrap();
        }
    });
    beside_floor(
        server,
        async |key, text| {
            drop(http::send(client.put(format!("{url}/{key}")).body(text), &Default::default()).await.unwrap())
        },
        seen,
    )
    .await;
}

async fn nats(server: &Server) {
    let bucket = admin::create_bucket(server, Default::default()).await;
    let mut events =
        admin::jetstream(server).await.get_key_value("viper").await.unwrap().watch(FLOOR_KEY).await.unwrap();
    let (report, seen) = mpsc::channel(8);
    tokio::spawn(async move { while events.next().await.is_some() && report.send(()).await.is_ok() {} });
    beside_floor(server, async |key, text| _ = bucket.put(key, text.into()).await.unwrap(), seen).await;
}

async fn dir(server: &Server) {
    let file = server.data().join("floor").join(FLOOR_KEY);
    let (report, seen) = mpsc::channel(8);
    std::fs::create_dir(file.parent().unwrap()).unwrap();
    let renamed = notify::EventKind::Modify(notify::event::ModifyKind::Name(notify::event::RenameMode::To));
    let on_event = move |event: notify::Result<notify::Event>| {
        if let Some(event) = event.ok().filter(|event| event.kind == renamed) {
            std::fs::read(&event.paths[0]).unwrap();
            report.blocking_send(()).unwrap();
        }
    };
    let mut watcher = notify::recommended_watcher(on_event).unwrap();
    watcher.watch(file.parent().unwrap(), notify::RecursiveMode::NonRecursive).unwrap();
    let put = async |key: &str, text: String| {
        let file = if key == FLOOR_KEY { file.clone() } else { server.data().join(key) };
        AtomicWrite::default().write(&file, text.as_bytes()).unwrap();
    };
    beside_floor(server, put, seen).await;
}

/// Each watcher has a connection of its own, as separate services would.
async fn many_watchers(server: &Server) {
    server.put("many.json", document(0)).await;
    let mut watchers = Vec::new();
    for _ in 0..150 {
        watchers.push(follow(Remote::new(server.store(), "many.json")).await);
    }
    let client = server.client();
    let mut samples = Vec::new();
    for number in 1..=30 {
        let all_told = async {
            client.put("many.json", document(number), Condition::Always).await.unwrap();
            join_all(watchers.iter_mut().map(|(changes, _)| changes.recv())).await
        };
        samples.push(timed(all_told).await);
    }
    report(&format!("150 watchers on {}", server.kind.name()), "keystrata, to the last", median(samples));
}

/// With no server and no client, what is left is the engine. After a pause, it is in no processor cache.
async fn engine_alone() {
    let store = MemoryProvider::new();
    store.set(OUR_KEY, document(0));
    let (mut changes, _watch) = follow(Remote::new(Store::from_provider(store.clone()), OUR_KEY)).await;
    let mut cold = Vec::new();
    let mut warm = Vec::new();
    let mut update = async |number| (store.set(OUR_KEY, document(number)), changes.recv().await.unwrap());
    for number in 1..=300 {
        cold.push(timed(update(number * 2)).await);
        let started = Instant::now();
        let _kept = update(number * 2 + 1).await;
        warm.push(started.elapsed().as_nanos() as f64);
    }
    report("put in memory", "keystrata", median(cold));
    report("put in memory", "keystrata, right after another", median(warm));
}

#[tokio::main]
async fn main() {
    engine_alone().await;
    let is_wanted = |kind: &Kind| std::env::args().nth(1).is_none_or(|name| name == kind.name());
    for kind in [Kind::Etcd, Kind::Consul, Kind::Nats, Kind::Dir].into_iter().filter(is_wanted) {
        let server = Server::start(kind).await;
        match kind {
            Kind::Etcd => etcd(&server).await,
            Kind::Consul => consul(&server).await,
            Kind::Nats => nats(&server).await,
            _ => dir(&server).await,
        }
        if kind != Kind::Dir {
            many_watchers(&server).await;
        }
    }
}
