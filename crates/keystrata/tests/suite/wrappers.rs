//! What survives when a provider is wrapped, or fails without a sign.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata::Result;
use keystrata::fleet::{Fleet, Instance, InstanceState};
use keystrata::provider::{Entry, Listing, Query, RemoteProvider, RemoteRecords, RemoteWriter, Revision, async_trait};
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata_test_support::{Workspace, builder, memory, remote};
use keystrata_testkit::{Fault, Faulty, MemoryProvider};

use crate::fleet::{KEY, client, fleet, stands, start};

/// It passes on the entries of a store of secrets, and forgets the store's facts.
struct Forgetful;

#[async_trait]
impl RemoteProvider for Forgetful {
    fn describe(&self) -> String {
        "forgetful".into()
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        let mut listing = Listing::new(Revision(1));
        listing.push(Entry::new("app/password", "canary-1", Revision(1)).secret(), &query.limits)?;
        Ok(listing)
    }
}

#[tokio::test]
async fn a_secret_entry_is_masked_although_a_wrapper_drops_the_facts() {
    let config = builder().add_source(Remote::new(Store::from_provider(Forgetful), "app/")).load().await.unwrap();
    assert_eq!(config.get::<String>("password").unwrap(), "canary-1");
    assert!(!format!("{config:?}{}", config.dump()).contains("canary"));
}

#[tokio::test]
async fn a_secret_entry_is_not_cached_as_plain_text_although_a_wrapper_drops_the_facts() {
    let here = Workspace::default();
    let sources = builder().cache_dir(here.path("cache")).add_source(remote(&memory(&[(KEY, "note: plain-1")]), KEY));
    drop(sources.add_source(Remote::new(Store::from_provider(Forgetful), "app/")).load().await.unwrap());
    let cached = here.shell("cat cache/*").ok();
    assert!(cached.contains("plain-1") && !cached.contains("canary"), "{cached}");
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
