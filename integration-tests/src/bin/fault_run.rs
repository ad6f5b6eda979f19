//! Runs many seeded faults against watchers with the default settings, and prints the figures.

#![allow(clippy::unwrap_used, reason = "a harness that cannot do its job must fail")]

use std::collections::BTreeMap;
use std::process::ExitCode;
use std::time::Duration;

use clap::Parser;
use keystrata::Status;
use keystrata_integration_tests::faults::{Fault, Pace, Rig, Shape, enter_own_network};
use keystrata_integration_tests::{Kind, becomes, until};

const AIM: Duration = Duration::from_secs(10);
const LONGEST_FAULT: Duration = Duration::from_secs(12);
const VIOLATIONS_SHOWN: usize = 20;
const STORES: [Kind; 3] = [Kind::Etcd, Kind::Consul, Kind::Nats];
const FRONTED: [Shape; 3] = [Shape::GrpcProxy, Shape::Leaf, Shape::Mirror];

const VAULTS: [Shape; 3] = [Shape::Single(Kind::Vault), Shape::Cluster(Kind::Vault), Shape::Guarded(Kind::Vault)];

#[derive(Parser)]
struct Arguments {
    /// How many faults to inject in all
    #[arg(long, default_value_t = 1000)]
    faults: usize,
    /// What chooses the faults and their lengths
    #[arg(long, default_value_t = 1)]
    seed: u64,
    /// In place of that, inject each fault of the packet filter once into this store
    #[arg(long, value_name = "STORE")]
    packet_filter: Option<String>,
}

/// One set of servers, and how long each of its faults took to recover from.
type Lane = (Shape, Vec<(Fault, Duration)>, Rig);

/// Lanes run side by side. The shapes with the most kinds of fault have two each.
async fn seeded(faults: usize, seed: u64) -> Vec<Lane> {
    let by_store = [Shape::Single, Shape::Single, Shape::Cluster, Shape::MutualTls, Shape::Guarded];
    let shapes: Vec<Shape> =
        by_store.iter().flat_map(|shape| STORES.map(shape)).chain(FRONTED).chain(FRONTED).chain(VAULTS).collect();
    let lane = async |(index, &shape): (usize, &Shape)| {
        let mut rig = Rig::new(shape, Pace::Usual).await;
        let count = (faults + shapes.len() - 1 - index) / shapes.len();
        (shape, rig.run_seeded(&shape.faults(), count, seed * 1000 + index as u64, LONGEST_FAULT).await, rig)
    };
    futures_util::future::join_all(shapes.iter().enumerate().map(&lane)).await
}

async fn each_filter_once(store: &str) -> Vec<Lane> {
    let shapes = STORES
        .map(Shape::Single)
        .into_iter()
        .chain(FRONTED)
        .chain([Shape::Single(Kind::Vault)])
        .filter(|shape| shape.kind().name() == store);
    let lane = async |shape: Shape| {
        let mut rig = Rig::new(shape, Pace::Quick).await;
        let mut recoveries = Vec::new();
        for fault in shape.faults().into_iter().filter(|fault| fault.filters_packets()) {
            let config = rig.watcher().clone();
            let ahead = config.get::<u64>("a").unwrap() + 10;
            let noticed = async {
                match fault {
                    Fault::PacketsLost => until("updates", || config.get::<u64>("a").unwrap() > ahead).await,
                    _ => drop(becomes(&config, Status::Stale).await),
                }
            };
            recoveries.push((fault, rig.inject_and_heal(fault, noticed).await));
        }
        (shape, recoveries, rig)
    };
    futures_util::future::join_all(shapes.map(&lane)).await
}

/// Returns whether every promise was kept.
fn report(lanes: &[Lane]) -> bool {
    let mut rows = BTreeMap::<_, Vec<Duration>>::new();
    let mut furthest = BTreeMap::<_, Duration>::new();
    let mut snapshots = 0;
    let mut claims = 0;
    let mut violations = Vec::new();
    for (shape, recoveries, rig) in lanes {
        recoveries.iter().for_each(|(fault, recovery)| rows.entry((*shape, *fault)).or_default().push(*recovery));
        let history = rig.history.lock().unwrap();
        snapshots += history.snapshots;
        claims += history.claims;
        violations.extend(history.violations.iter().map(|violation| format!("{shape:?} {violation}")));
        for (bound, behind) in &history.furthest_behind {
            furthest.entry(*bound).and_modify(|most| *most = *behind.max(most)).or_insert(*behind);
        }
    }
    println!("| shape | fault | count | median | slowest |\n| --- | --- | --- | --- | --- |");
    for ((shape, fault), times) in &mut rows {
        times.sort();
        let [median, slowest] = [times.len() / 2, times.len() - 1].map(|index| times[index].as_secs_f64());
        println!("| {shape:?} | {fault:?} | {} | {median:.1} s | {slowest:.1} s |", times.len());
    }
    let faults = rows.values().flatten().count();
    let late = rows.values().flatten().filter(|time| **time > AIM).count();
    println!("\n{faults} faults, {late} recoveries over {AIM:?}, {snapshots} snapshots, {claims} claims to be fresh");
    furthest
        .iter()
        .for_each(|(bound, behind)| println!("fresh with a bound of {bound:?}: at most {behind:.1?} behind"));
    println!("{} snapshots or claims were false", violations.len());
    violations.iter().take(VIOLATIONS_SHOWN).for_each(|violation| println!("{violation}"));
    violations.is_empty() && snapshots > 0 && claims > 0
}

fn main() -> ExitCode {
    let Arguments { faults, seed, packet_filter } = Arguments::parse();
    enter_own_network();
    let run = async {
        report(&match packet_filter {
            Some(store) => each_filter_once(&store).await,
            None => seeded(faults, seed).await,
        })
    };
    if tokio::runtime::Runtime::new().unwrap().block_on(run) { ExitCode::SUCCESS } else { ExitCode::FAILURE }
}
