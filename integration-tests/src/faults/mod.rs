//! Injects faults between writers and watchers, and checks what the watchers saw and said.

mod deployment;
mod filter;
mod history;
mod kinds;

use std::sync::{Arc, Mutex};
use std::time::{Duration, Instant};

use keystrata::manage::{ApplyJob, Documents};
use keystrata::provider::Condition;
use keystrata::source::{Remote, Startup};
use keystrata::store::StoreClient;
use keystrata::{Config, WatchHandle};
use tokio::task::JoinSet;
use tokio::time::sleep;

use self::deployment::Deployment;
pub use self::filter::enter_own_network;
pub use self::history::History;
pub use self::kinds::{Fault, Shape};
use crate::{DEADLINE, Kind, builder, eventually};

const DOCUMENT: &str = "app/document.json";
const USUAL_BOUND: Duration = Duration::from_secs(30);
/// No fault outlasts the usual bound, so only this one puts a claim to be fresh to the test.
const SHORT_BOUND: Duration = Duration::from_secs(3);
const BETWEEN_SAMPLES: Duration = Duration::from_millis(50);

/// The watchers' settings.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Pace {
    /// The defaults, beside two more watchers with a short bound.
    Usual,
    /// A short bound and short pauses.
    Quick,
}

/// Writes ever larger numbers, past the watchers' link.
struct Writer {
    client: StoreClient,
    tree: &'static str,
    history: Arc<Mutex<History>>,
}

impl Writer {
    /// Returns whether the store acknowledged every write.
    async fn write_next(&self) -> bool {
        let number = self.history.lock().unwrap().next_number();
        let note = |path| self.history.lock().unwrap().acknowledged(path, number, Instant::now());
        let write = async {
            self.client.put(DOCUMENT, format!("{{\"a\": {number}, \"b\": {number}}}"), Condition::Always).await?;
            note(DOCUMENT);
            if self.client.provider().facts("").has_fields {
                return Ok(());
            }
            let documents = Documents::plain(self.client.clone());
            let leaves = ["a", "b"].map(|leaf| (leaf, number.to_string()));
            documents
                .apply(documents.plan_apply(ApplyJob::new(self.tree, leaves)).await?)
                .await
                .map(|()| note(self.tree))
        };
        write.await.is_ok()
    }

    async fn write_for(&self, length: Duration) {
        let started = Instant::now();
        while started.elapsed() < length {
            self.write_next().await;
            sleep(Duration::from_millis(100)).await;
        }
    }

    async fn write_last(&self) {
        eventually("the last write", async || if self.write_next().await { Some(()) } else { None }).await;
    }

    /// What the store holds at `path`, which a late write may have changed since the last.
    async fn stored(&self, path: &str) -> Option<u64> {
        let value = self.client.select(path).await.ok()?.remove(0).value;
        let json: serde_json::Value = serde_json::from_slice(&value).ok()?;
        json.as_u64().or(json["a"].as_u64())
    }
}

struct Watcher {
    path: &'static str,
    config: Config,
    _watch: WatchHandle,
}

/// A store, a writer, and watchers behind a link that can be cut.
pub struct Rig {
    watchers: Vec<Watcher>,
    _samplers: JoinSet<()>,
    writer: Writer,
    deployment: Deployment,
    /// What has been written and seen so far.
    pub history: Arc<Mutex<History>>,
}

impl std::fmt::Debug for Rig {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        self.watchers.iter().try_for_each(|Watcher { config, .. }| writeln!(out, "{config:?}\n{}", config.health()))
    }
}

async fn sample_claims(config: Config, path: &'static str, bound: Duration, history: Arc<Mutex<History>>) {
    loop {
        // In this order, a delay between the three can only be to the watcher's credit.
        let time = Instant::now();
        let is_fresh = config.health().is_fresh();
        if is_fresh {
            history.lock().unwrap().said_fresh(path, config.get("a").unwrap(), bound, time);
        }
        sleep(BETWEEN_SAMPLES).await;
    }
}

impl Rig {
    /// Watchers follow a document, natively and by polling, and a tree that is written in transactions.
    pub async fn new(shape: Shape, pace: Pace) -> Self {
        let mut deployment = Deployment::new(shape).await;
        let history = Arc::<Mutex<History>>::default();
        let tree = if shape.kind() == Kind::Nats { "app.tree." } else { "app/tree/" };
        let client = deployment.for_writer().timeout(Duration::from_secs(2)).client().unwrap();
        let writer = Writer { client, tree, history: history.clone() };
        writer.write_last().await;
        deployment.back_up().await;

        let second = Some(Duration::from_secs(1));
        let bound = if pace == Pace::Usual { USUAL_BOUND } else { SHORT_BOUND };
        let mut settings = vec![(DOCUMENT, None, bound), (DOCUMENT, second, bound), (tree, None, bound)];
        if pace == Pace::Usual {
            settings.extend([(DOCUMENT, None, SHORT_BOUND), (tree, None, SHORT_BOUND)]);
        }
        // Vault has no transactions.
        if shape.kind() == Kind::Vault {
            settings.retain(|(path, ..)| *path == DOCUMENT);
        }
        let mut watchers = Vec::new();
        let mut samplers = JoinSet::new();
        for (path, poll, bound) in settings {
            let mut source =
                Remote::new(deployment.for_watchers(), path).startup(Startup::Wait(DEADLINE)).stale_after(bound);
            if let Some(interval) = poll {
                source = source.poll(interval);
            }
            if pace == Pace::Quick {
                source = source.max_backoff(Duration::from_millis(200));
            }
            let config = builder().add_source(source).load().await.unwrap();
            let seen = history.clone();
            config.on_change("", move |change| seen.lock().unwrap().saw(&change.new)).detach();
            samplers.spawn(sample_claims(config.clone(), path, bound, history.clone()));
            watchers.push(Watcher { path, _watch: config.watch(), config });
        }
        Self { watchers, _samplers: samplers, writer, deployment, history }
    }

    /// The configuration that watches a document natively.
    pub fn watcher(&self) -> &Config {
        &self.watchers[0].config
    }

    /// Injects `fault` while writing, holds it until `hold` resolves, and heals it. Returns how
    /// long after healing every watcher was fresh and held the store's final value.
    pub async fn inject_and_heal(&mut self, fault: Fault, hold: impl Future<Output = ()>) -> Duration {
        let known = self.history.lock().unwrap().violations.len();
        if matches!(fault, Fault::Wipe | Fault::Restore | Fault::NewBucket) {
            self.history.lock().unwrap().forget_acknowledged();
        }
        self.deployment.inject(fault).await;
        tokio::select! {
            () = self.writer.write_for(Duration::MAX) => {}
            () = hold => {}
        }
        self.deployment.repair(fault).await;
        let healed = Instant::now();
        self.writer.write_last().await;
        let caught_up = eventually("every watcher", async || {
            for Watcher { path, config, .. } in &self.watchers {
                if !config.health().is_fresh() || config.get::<u64>("a").ok()? != self.writer.stored(path).await? {
                    return None;
                }
            }
            Some(healed.elapsed())
        });
        let outcome = tokio::time::timeout(DEADLINE.mul_f32(0.9), caught_up).await;
        for violation in &mut self.history.lock().unwrap().violations[known..] {
            *violation = format!("{fault:?}: {violation}");
        }
        outcome.unwrap_or_else(|_| panic!("the watchers never caught up after {fault:?}:\n{self:?}"))
    }

    /// Injects and heals `count` faults chosen from `faults` by `seed`, each held for up to `longest`.
    pub async fn run_seeded(
        &mut self,
        faults: &[Fault],
        count: usize,
        seed: u64,
        longest: Duration,
    ) -> Vec<(Fault, Duration)> {
        let mut random = fastrand::Rng::with_seed(seed);
        let mut recoveries = Vec::new();
        for _ in 0..count {
            self.writer.write_for(Duration::from_millis(random.u64(..400))).await;
            // Most faults are short, and a few outlast every timeout.
            let fault = faults[random.usize(..faults.len())];
            let length = longest.mul_f64(random.f64().powi(4));
            recoveries.push((fault, self.inject_and_heal(fault, sleep(length)).await));
        }
        recoveries
    }
}
