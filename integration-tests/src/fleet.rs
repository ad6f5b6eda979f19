//! Many instances in one process, each with connections of its own, and a seeded run of kills among them.

use std::collections::BTreeSet;
use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use keystrata::fleet::{Fleet, Instance};
use keystrata::manage::{Documents, Step};
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata::{Config, WatchHandle};
use tokio::runtime::Runtime;

use crate::{DEADLINE, Kind, Server, Setup, builder, eventually, until};

/// The key that the instances follow.
pub const KEY: &str = "app/fleet.yaml";
/// A version that the instance `web-7` refuses.
pub const REFUSED: u32 = 1_000_001;
/// A version that makes every instance that applies it unhealthy.
pub const HARMFUL: u32 = 1_000_002;

/// The document of one version. Its two values are the same in a snapshot that is whole.
pub fn document(version: u32) -> String {
    format!("a: {version}\nb: {version}\n")
}

/// A server that keeps its data, and takes any number of watchers from this host.
pub async fn server(kind: Kind) -> Server {
    let extra = match kind {
        Kind::Consul => Some("limits { http_max_conns_per_client = 0 }"),
        // The limit is set on an account, since servers before 2.15 do not know `default_max_consumers`.
        Kind::Nats => Some(
            "accounts { fleet { jetstream { max_consumers: 100000 }, users: [{ user: any }] } }\nno_auth_user: any",
        ),
        _ => None,
    };
    let server = Server::start_with(kind, Setup { is_durable: true, ..Setup::with(extra) }).await;
    server.put(KEY, document(0)).await;
    server
}

/// What the instances have been through.
#[derive(Debug, Default)]
pub struct Observations {
    /// Each version that an instance has changed to, and its number.
    pub applied: BTreeSet<(u32, usize)>,
    /// How many changes there were in all.
    pub changes: usize,
    /// When an instance first said that it was unhealthy.
    pub first_unhealthy: Option<Instant>,
    /// When an instance last changed.
    pub last_change: Option<Instant>,
    /// How many snapshots had two versions in them.
    pub torn: usize,
}

/// Whether instances report.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Reports {
    /// Instances report with records that last this long.
    Lasting(Duration),
    /// Instances report with the usual records.
    Usually,
    /// Instances only watch.
    Never,
}

/// Instances that share a thread. Dropping it ends them as `kill -9` would, with their records left behind.
#[derive(Debug)]
pub struct Host {
    runtime: Option<Runtime>,
    /// The instances on this host.
    pub instances: Vec<(Config, WatchHandle)>,
}

impl Drop for Host {
    fn drop(&mut self) {
        let runtime = self.runtime.take().unwrap();
        std::thread::spawn(move || runtime.shutdown_timeout(DEADLINE)).join().unwrap();
    }
}

async fn start_instance(
    store: Store,
    number: usize,
    reports: Reports,
    observations: Arc<Mutex<Observations>>,
) -> (Config, WatchHandle) {
    let source = Remote::new(store.timeout(DEADLINE / 6), KEY).startup(keystrata::source::Startup::Wait(DEADLINE));
    let mut builder = builder().add_source(source).validate_as("a", move |version: &u32, report| {
        if number == 7 && *version == REFUSED {
            report.add("", "expected another");
        }
    });
    let instance = Instance::new(&format!("web-{number}"));
    builder = match reports {
        Reports::Lasting(lifetime) => builder.report(instance.lifetime(lifetime)),
        Reports::Usually => builder.report(instance),
        Reports::Never => builder,
    };
    let config = builder.load().await.unwrap();
    let mut changes = config.subscribe("");
    let reporter = config.clone();
    tokio::spawn(async move {
        while let Some(change) = changes.recv().await {
            let [a, b] = ["a", "b"].map(|key| change.new.get::<u32>(key).unwrap());
            let mut observations = observations.lock().unwrap();
            observations.applied.insert((a, number));
            observations.changes += 1;
            observations.torn += usize::from(a != b);
            observations.last_change = Some(Instant::now());
            if a == HARMFUL {
                observations.first_unhealthy.get_or_insert_with(Instant::now);
                reporter.report_unhealthy();
            } else {
                reporter.report_healthy();
            }
        }
    });
    (config.clone(), config.watch())
}

impl Host {
    /// Starts `web-N` for each of `numbers`.
    pub async fn start(
        store: &Store,
        numbers: std::ops::Range<usize>,
        reports: Reports,
        observations: &Arc<Mutex<Observations>>,
    ) -> Self {
        let runtime = tokio::runtime::Builder::new_multi_thread().worker_threads(1).enable_all().build().unwrap();
        let handle = runtime.handle().clone();
        let mut host = Self { runtime: Some(runtime), instances: Vec::new() };
        for number in numbers {
            host.instances.push(
                handle.spawn(start_instance(store.clone(), number, reports, observations.clone())).await.unwrap(),
            );
        }
        host
    }

    /// Whether every instance has this version now.
    pub fn runs(&self, version: u32) -> bool {
        self.instances.iter().all(|(config, _)| config.get("a") == Ok(version))
    }
}

/// Waits until `count` instances report, and all are current and healthy.
pub async fn all_current(store: &Store, count: usize) {
    let mut changes = Fleet::new(store.client().unwrap(), KEY).unwrap().changes();
    let mut last = None;
    let wait = async {
        loop {
            match changes.recv().await {
                Ok(now) if now.is_current() && now.instances.iter().filter(|one| !one.unhealthy).count() == count => {
                    return;
                }
                other => {
                    last = Some(other.map(|status| status.to_string().lines().take(4).collect::<Vec<_>>().join("\n")))
                }
            }
        }
    };
    let outcome = tokio::time::timeout(DEADLINE, wait).await;
    assert!(outcome.is_ok(), "expected {count} current instances, found {last:?}");
}

/// How a seeded run went.
#[derive(Debug, Default)]
pub struct Tally {
    /// Roll-outs whose document was stored.
    pub stored: usize,
    /// Roll-outs that had reached some instance, and were taken back.
    pub taken_back: usize,
    /// Roll-outs that reached nobody.
    pub never_applied: usize,
    /// Changes that instances saw, none of them torn.
    pub changes: usize,
}

/// In each round a roll-out starts, and at random moments its command, a fifth of the instances or the
/// store is killed, or several of them. Each time the whole fleet must end on what is stored.
pub async fn run_with_kills(kind: Kind, instances: usize, rounds: u32, seed: u64) -> Tally {
    const HOSTS: usize = 5;
    let mut server = server(kind).await;
    let mut random = fastrand::Rng::with_seed(seed);
    let mut tally = Tally::default();
    let store = server.store();
    let observations = Arc::default();
    let each = instances / HOSTS;
    let start =
        async |host: usize| Host::start(&store, host * each..(host + 1) * each, Reports::Usually, &observations).await;
    let mut hosts = Vec::new();
    for host in 0..HOSTS {
        hosts.push(start(host).await);
    }
    all_current(&store, instances).await;
    for version in 1..=rounds {
        let documents = Documents::plain(store.client().unwrap());
        let (tell, mut progress) = tokio::sync::mpsc::unbounded_channel();
        let command = tokio::spawn(async move {
            let rollout = documents.rollout(KEY, document(version).as_bytes()).steps([
                Step::Count(1),
                Step::Percent(50.0),
                Step::Percent(100.0),
            ]);
            let rollout = rollout
                .bake(Duration::from_millis(50))
                .deadline(Duration::from_secs(3))
                .patience(Duration::from_secs(5));
            rollout
                .run(|progress| {
                    if !matches!(progress, keystrata::manage::Progress::Waiting { .. }) {
                        _ = tell.send(())
                    }
                })
                .await
        });
        // A whole roll-out tells of seven events, and stores about 400 ms after the last.
        for _ in 0..[0, 1, 2, 3, 4, 5, 6, 7, 7, 7][random.usize(..10)] {
            progress.recv().await;
        }
        for victim in (0..random.usize(1..3)).map(|_| random.u8(..3)).collect::<Vec<_>>() {
            tokio::time::sleep(Duration::from_millis(random.u64(..400))).await;
            match victim {
                0 => command.abort(),
                1 => {
                    let host = random.usize(..HOSTS);
                    drop(hosts.remove(host));
                    hosts.insert(host, start(host).await);
                }
                _ => server.restart().await,
            }
        }
        let outcome = command.await;
        // A write that was on its way when its command was killed may still land.
        let stored = eventually("one version", async || {
            let stored = server.client().get(KEY).await.ok()?.value;
            let stored = (0..=version).find(|version| stored == document(*version)).unwrap();
            if hosts.iter().all(|host| host.runs(stored)) { Some(stored) } else { None }
        });
        let stored = stored.await;
        all_current(&store, instances).await;
        assert!(stored == version || !matches!(outcome, Ok(Ok(_))), "seed {seed}, round {version}: {outcome:?}");
        let was_applied = observations.lock().unwrap().applied.iter().any(|(applied, _)| *applied == version);
        if stored == version {
            tally.stored += 1;
        } else if was_applied {
            tally.taken_back += 1;
        } else {
            tally.never_applied += 1;
        }
    }
    until("one version", || (0..=rounds).any(|version| hosts.iter().all(|host| host.runs(version)))).await;
    let observations = observations.lock().unwrap();
    assert_eq!(observations.torn, 0, "seed {seed}");
    Tally { changes: observations.changes, ..tally }
}
