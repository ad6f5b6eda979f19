//! Each injected fault does what it says, and ends when it is healed.

#![allow(clippy::unwrap_used, reason = "tests")]

use std::time::Duration;

use futures_util::StreamExt;
use keystrata_core::ErrorKind;
use keystrata_core::provider::{Condition, Query, RemoteProvider, RemoteWatcher, RemoteWriter, Selector, WatchEvent};
use keystrata_testkit::{Fault, Faulty, MemoryProvider};
use tokio::time::{Instant, timeout};

fn query() -> Query {
    Query::new(Selector::Key("key".into()))
}

#[tokio::test(start_paused = true)]
async fn an_outage_or_a_denial_breaks_watches_and_refuses_writes() {
    for (fault, kind) in [(Fault::Outage, ErrorKind::Unreachable), (Fault::Denial, ErrorKind::Denied)] {
        let store = Faulty::new(MemoryProvider::new());
        let mut watch = store.watch(query());
        watch.next().await.unwrap().unwrap();
        store.inject(fault);
        assert_eq!(watch.next().await.unwrap().unwrap_err().kind(), kind);
        assert_eq!(store.put("key", "1".into(), Condition::Always).await.unwrap_err().kind(), kind);
        store.heal();
        assert_eq!(store.fetch(&query()).await.unwrap().entries(), []);
    }
}

#[tokio::test(start_paused = true)]
async fn a_hang_lasts_until_it_is_healed() {
    let store = Faulty::new(MemoryProvider::new());
    let query = query();
    store.inject(Fault::Hang);
    let mut request = store.fetch(&query);
    assert!(timeout(Duration::from_secs(3600), &mut request).await.is_err());
    store.heal();
    request.await.unwrap();
}

#[tokio::test(start_paused = true)]
async fn a_delay_makes_a_request_late() {
    let store = Faulty::new(MemoryProvider::new());
    store.inject(Fault::Delay(Duration::from_secs(3)));
    let started = Instant::now();
    store.fetch(&query()).await.unwrap();
    assert_eq!(started.elapsed(), Duration::from_secs(3));
}

#[tokio::test(start_paused = true)]
async fn a_write_whose_reply_is_lost_is_made() {
    let store = Faulty::new(MemoryProvider::new());
    store.inject(Fault::LostReplies);
    assert_eq!(store.put("key", "1".into(), Condition::Always).await.unwrap_err().kind(), ErrorKind::Unreachable);
    assert_eq!(store.fetch(&query()).await.unwrap().entries()[0].value, "1");
}

#[tokio::test(start_paused = true)]
async fn a_lost_event_never_comes() {
    let store = Faulty::new(MemoryProvider::new());
    let mut watch = store.watch(query());
    watch.next().await.unwrap().unwrap();
    store.inject(Fault::LostEvents);
    store.put("key", "1".into(), Condition::Always).await.unwrap();
    assert_eq!(watch.next().await.unwrap().unwrap(), WatchEvent::Alive);
    store.heal();
    assert_eq!(watch.next().await.unwrap().unwrap(), WatchEvent::Alive);
}
