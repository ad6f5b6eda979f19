//! Starting and following remote sources, on stores in memory and in a folder.

use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};
use std::time::Duration;

use keystrata::provider::{Listing, Query, RemoteProvider, async_trait};
use keystrata::source::{Remote, Startup};
use keystrata::{Config, ErrorKind, Status};
use keystrata_test_support::{DEADLINE, Workspace, becomes, builder, memory, reaches, refused, remote};

#[tokio::test]
async fn sources_load_concurrently() {
    // Each waits for the other, so one after another would never finish.
    let (to_second, from_first) = std::sync::mpsc::sync_channel(0);
    let from_first = std::sync::Mutex::new(from_first);
    let store = memory(&[]);
    let writer = store.clone();
    let local = keystrata::source::Custom::new("local", move || {
        from_first.lock().unwrap().recv_timeout(DEADLINE).unwrap();
        writer.set("a.yaml", "n: 1");
        Ok(keystrata::Map::new().into())
    });
    let sender = keystrata::source::Custom::new("sender", move || {
        Ok(to_second.send(()).map(|()| keystrata::Map::new().into()).unwrap())
    });
    let waiting = remote(&store, "a.yaml").startup(Startup::Wait(DEADLINE));
    assert_eq!(
        builder().add_source(waiting).add_source(local).add_source(sender).load().await.unwrap().get("n"),
        Ok(1)
    );
}

/// Answers once, then fails at once or never answers.
struct Failing(Arc<AtomicUsize>, bool);

#[async_trait]
impl RemoteProvider for Failing {
    fn describe(&self) -> String {
        "failing".into()
    }
    async fn fetch(&self, _: &Query) -> keystrata::Result<Listing> {
        match self.0.fetch_add(1, Ordering::SeqCst) {
            0 => Ok(Listing::default()),
            _ if self.1 => std::future::pending().await,
            _ => Err(keystrata::Error::new(ErrorKind::Unreachable, "down")),
        }
    }
}

/// A configuration that is loaded from a [`Failing`] store, and the number of calls to that store.
async fn before_an_outage(hangs: bool) -> (Config, Arc<AtomicUsize>) {
    let calls = Arc::new(AtomicUsize::new(0));
    let source = Remote::new(keystrata::store::Store::from_provider(Failing(calls.clone(), hangs)), "k").optional();
    (builder().add_source(source).load().await.unwrap(), calls)
}

#[tokio::test(start_paused = true)]
async fn a_store_that_fails_or_is_silent_is_stale_within_the_bound() {
    for hangs in [false, true] {
        let (config, _) = before_an_outage(hangs).await;
        let _watch = config.watch();
        tokio::time::sleep(Duration::from_secs(30)).await;
        assert_eq!(config.health().sources[0].status, Status::Stale);
    }
}

#[tokio::test(start_paused = true)]
async fn an_outage_is_retried_with_backoff() {
    for hangs in [false, true] {
        let (config, calls) = before_an_outage(hangs).await;
        let _watch = config.watch();
        tokio::time::sleep(Duration::from_secs(600)).await;
        assert!((60..=310).contains(&calls.load(Ordering::SeqCst)), "{calls:?} attempts in ten minutes");
    }
}

#[tokio::test]
async fn a_client_takes_a_programs_own_provider() {
    let store = memory(&[("app.json", "{\"a\": 1}")]);
    let client = keystrata::store::Store::new("mine", "one").client_with(move |_, _| Ok(store.clone())).unwrap();
    assert_eq!(client.get("app.json").await.unwrap().value, "{\"a\": 1}");
}

#[tokio::test]
async fn a_provider_is_registered_by_name() {
    let store = memory(&[("app.json", "{\"a\": 1}")]);
    let registered = builder().register_provider("mine", move |_, _| Ok(store.clone()));
    assert_eq!(registered.add_remote_provider("mine", "one,two", "app.json").load().await.unwrap().get("a"), Ok(1));
}

#[tokio::test]
async fn an_unknown_provider_is_refused() {
    refused(
        builder().add_remote_provider("zookeeper", "x", "y").load().await,
        ErrorKind::Usage,
        &["zookeeper", "consul"],
    );
}

#[tokio::test]
async fn a_new_key_opens_what_a_running_watch_had_refused() {
    let here = Workspace::with_keys();
    let new = Workspace::with_keys();
    let store = memory(&[]);
    store.set("a.yaml", here.encrypt("n: 1"));
    let config =
        builder().add_source(remote(&store, "a.yaml").keyring(here.path(".secring.gpg"))).load().await.unwrap();
    let _watch = config.watch();
    store.set("a.yaml", new.encrypt("n: 2"));
    assert_eq!(becomes(&config, Status::Rejected).await.unwrap().kind(), ErrorKind::WrongKey);
    here.shell(&format!("cat {} >> .secring.gpg", new.path(".secring.gpg").display())).ok();
    reaches(&config, "n", 2).await;
}
