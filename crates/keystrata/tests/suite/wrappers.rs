//! What survives when a provider is wrapped, or fails without a sign.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata::fleet::{Fleet, Instance, InstanceState};
use keystrata::manage::Documents;
use keystrata::provider::{Entry, Listing, Query, RemoteProvider, RemoteRecords, RemoteWriter, async_trait};
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata::{Config, ErrorKind, Result};
use keystrata_test_support::{DEADLINE, Workspace, builder, fixture, memory, refused, remote};
use keystrata_testkit::{Fault, Faulty, MemoryProvider};

use crate::fleet::{KEY, client, fleet, stands, start};

/// It marks the entries beneath `secrets/`, and has no facts, as behind a wrapper that forgets to pass them on.
#[derive(Clone)]
struct Marking(MemoryProvider);

#[async_trait]
impl RemoteProvider for Marking {
    fn describe(&self) -> String {
        "marking".into()
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let stored = self.0.fetch(query).await?;
        let mut listing = Listing::new(stored.revision());
        for entry in stored.into_entries() {
            listing.push(if entry.key.starts_with("secrets/") { entry.secret() } else { entry }, &query.limits)?;
        }
        Ok(listing)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        self.0.writer()
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        self.0.records()
    }
}

const SECRET_KEY: &str = "secrets/db.yaml";

fn marking(store: &MemoryProvider) -> Store {
    Store::from_provider(Marking(store.clone()))
}

#[tokio::test]
async fn a_marked_entry_is_masked() {
    let store = memory(&[(SECRET_KEY, "password: canary-1")]);
    let config = builder().add_source(Remote::new(marking(&store), SECRET_KEY)).load().await.unwrap();
    assert_eq!(config.get::<String>("password").unwrap(), "canary-1");
    assert!(!format!("{config:?}{}", config.dump()).contains("canary"));
}

#[tokio::test]
async fn the_candidate_for_a_marked_entry_is_masked() {
    let store = memory(&[(SECRET_KEY, "password: canary-1")]);
    let source = Remote::new(marking(&store), SECRET_KEY).poll(Duration::from_millis(20));
    let (config, _watch) = start(builder().add_source(source).report(Instance::new("a"))).await;
    stands(&fleet(&store, SECRET_KEY), &[InstanceState::Current]).await;
    let documents = Documents::plain(client(&store));
    let seen = Mutex::new(None);

    let rollout = documents.rollout(SECRET_KEY, b"password: canary-2").bake(Duration::ZERO).patience(DEADLINE);
    let rollout = rollout.check(|_| {
        *seen.lock().unwrap() = Some((config.get::<String>("password").unwrap(), config.dump()));
        async { Ok(()) }
    });
    rollout.run(|_| {}).await.unwrap();
    let (password, dump) = seen.into_inner().unwrap().unwrap();
    assert_eq!(password, "canary-2");
    assert!(!dump.contains("canary"), "{dump}");
}

#[tokio::test]
async fn the_diff_of_a_marked_entry_is_masked() {
    let documents = Documents::plain(marking(&memory(&[(SECRET_KEY, "password: canary-1")])).client().unwrap());
    let changes = documents.diff(&documents.read(SECRET_KEY).await.unwrap(), b"password: canary-2").unwrap();
    assert_eq!(changes.len(), 1);
    assert!(!format!("{changes:?}").contains("canary"));
}

/// Caches a tree that is plain at first and then gains a secret, and restarts during an outage.
async fn restarted_offline(here: &Workspace, with_options: fn(Remote) -> Remote) -> Result<Config> {
    let store = memory(&[("n", "1")]);
    let sources = || builder().cache_dir(here.path("cache")).add_source(with_options(Remote::new(marking(&store), "")));
    let config = sources().load().await.unwrap();
    assert_eq!(here.shell("ls cache | grep -c '\\.cache$'").ok(), "1\n");
    store.set("secrets/password", "canary-1");
    store.set("n", "2");
    config.reload().await.unwrap();
    drop(config);
    assert_eq!(here.shell("grep -rl canary cache || true").ok(), "");
    store.go_down();
    sources().load().await
}

#[tokio::test]
async fn a_tree_that_gains_a_secret_does_not_start_from_its_old_cache() {
    refused(restarted_offline(&Workspace::default(), |source| source).await, ErrorKind::Unreachable, &["marking"]);
}

#[tokio::test]
async fn a_tree_that_gains_a_secret_is_cached_encrypted_if_it_has_a_keyring() {
    let here = Workspace::default();
    let config = restarted_offline(&here, |source| source.cache_keyring(fixture("curve.sec"))).await.unwrap();
    assert_eq!(config.get("n"), Ok(2));
    assert_eq!(config.get::<String>("secrets.password").unwrap(), "canary-1");
    assert!(!config.dump().contains("canary"));
}

#[tokio::test(start_paused = true)]
async fn a_view_of_the_fleet_makes_up_for_events_that_were_lost_without_a_sign() {
    let store = memory(&[(KEY, "port: 80")]);
    let lossy = Faulty::new(store.clone());
    let mut changes = Fleet::new(Store::from_provider(lossy.clone()).client().unwrap(), KEY).unwrap().changes();
    assert_eq!(changes.recv().await.unwrap().instances.len(), 0);

    lossy.inject(Fault::LostEvents);
    let _instance = start(builder().add_source(remote(&store, KEY)).report(Instance::new("a"))).await;
    let seen = async { while changes.recv().await.unwrap().instances.is_empty() {} };
    let outcome = tokio::time::timeout(Duration::from_secs(3600), seen).await;
    assert!(outcome.is_ok(), "the view was never listed again");
}

/// A store that has been restored: it gives other bytes under the revisions that it gave before.
#[derive(Clone)]
struct Restored {
    store: MemoryProvider,
    is_restored: Arc<Mutex<bool>>,
}

#[async_trait]
impl RemoteProvider for Restored {
    fn describe(&self) -> String {
        "restored".into()
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let stored = self.store.fetch(query).await?;
        let mut listing = Listing::new(stored.revision());
        for entry in stored.into_entries() {
            let mut text = String::from_utf8_lossy(&entry.value).into_owned();
            if *self.is_restored.lock().unwrap() {
                text = text.replace("\"eu\"", "\"us\"");
            }
            listing.push(Entry::new(&entry.key, text, entry.revision), &query.limits)?;
        }
        Ok(listing)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        self.store.writer()
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        self.store.records()
    }
}

#[tokio::test]
async fn a_view_of_the_fleet_takes_new_content_under_an_old_revision() {
    let running = memory(&[(KEY, "port: 80")]);
    let instance = Instance::new("a").label("zone", "eu");
    let _instance = start(builder().add_source(remote(&running, KEY)).report(instance)).await;
    stands(&fleet(&running, KEY), &[InstanceState::Current]).await;
    // No instance writes to the copy, so its revisions never move.
    let restored = Restored { store: memory(&[(KEY, "port: 80")]), is_restored: Arc::default() };
    for record in client(&running).list("keystrata-fleet/").await.unwrap() {
        restored.store.set(&record.key, record.value);
    }
    let mut changes = Fleet::new(Store::from_provider(restored.clone()).client().unwrap(), KEY).unwrap().changes();
    assert_eq!(changes.recv().await.unwrap().instances[0].labels["zone"], "eu");

    *restored.is_restored.lock().unwrap() = true;
    assert_eq!(keystrata_test_support::soon(changes.recv()).await.unwrap().instances[0].labels["zone"], "us");
}
