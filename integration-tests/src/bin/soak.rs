//! Measures what a watching process uses, as one line of JSON. It is a program of its own so
//! that nothing else shares its memory, tasks and sockets.

#![allow(clippy::unwrap_used, reason = "a harness that cannot do its job must fail")]

use std::time::Duration;

use clap::Parser;
use keystrata::provider::Condition;
use keystrata::source::Remote;
use keystrata_integration_tests::{Kind, Server, Usage, builder, soon};
use serde_json::{Value, json};

#[derive(Parser)]
struct Arguments {
    /// etcd, consul or nats
    store: String,
    /// Writes, each of which is awaited at a subscriber
    #[arg(long, default_value_t = 0)]
    updates: u64,
    /// Calls to `reload`, each after a write
    #[arg(long, default_value_t = 0)]
    reloads: u64,
    /// Seconds to measure the processor for, with the store idle and then with it down
    #[arg(long, default_value_t = 0)]
    rest: u64,
}

fn usage() -> Value {
    let Usage { memory, sockets, .. } = Usage::now();
    json!({ "memory_kib": memory, "sockets": sockets, "tasks": tokio::runtime::Handle::current().metrics().num_alive_tasks() })
}

async fn percent_of_core(seconds: u64) -> f64 {
    let before = Usage::now().processor;
    tokio::time::sleep(Duration::from_secs(seconds)).await;
    100.0 * (Usage::now().processor - before).as_secs_f64() / seconds.max(1) as f64
}

#[tokio::main]
async fn main() {
    let Arguments { store, updates, reloads, rest } = Arguments::parse();
    let kind =
        [Kind::Etcd, Kind::Consul, Kind::Nats].into_iter().find(|kind| kind.name() == store).expect("a known store");
    let mut server = Server::start(kind).await;
    server.put("soak.json", "{\"n\": 0}").await;
    let client = server.client();
    let config = builder().add_source(Remote::new(server.store(), "soak.json")).load().await.unwrap();
    let live = config.live::<u64>("n").unwrap();
    let mut changes = config.subscribe("n");
    let _never_read = config.subscribe("");
    let _watch = config.watch();

    let mut report = json!({ "store": store, "updates": updates, "reloads": reloads });
    for number in 1..=updates + reloads {
        client.put("soak.json", format!("{{\"n\": {number}}}"), Condition::Always).await.unwrap();
        if number > updates {
            config.reload().await.unwrap();
        }
        assert_eq!(soon(changes.recv()).await.unwrap().new.get::<u64>("n").unwrap(), *live.load());
        if number == (updates + reloads) / 10 {
            report["after_a_tenth"] = usage();
        }
    }
    report["at_the_end"] = usage();
    if rest > 0 {
        report["idle_percent"] = percent_of_core(rest).await.into();
        server.kill();
        report["down_percent"] = percent_of_core(rest).await.into();
    }
    println!("{report}");
}
