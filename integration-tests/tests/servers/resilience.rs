//! Starting without the store, failing over, and the offline cache.

use std::time::Duration;

use keystrata::source::{FirstOf, Remote, Startup};
use keystrata::store::Store;
use keystrata::{Config, ErrorKind, Status};
use keystrata_integration_tests::{
    Kind, Proxy, Server, Setup, Workspace, admin, becomes, builder, free_port, memory, reaches, refused, remote, until,
};

crate::for_stores! {
    [
        a_source_that_must_load_fails_without_its_store,
        an_optional_source_catches_up,
        a_source_that_waits_catches_up,
        a_hanging_endpoint_times_out,
        a_dead_or_hanging_endpoint_is_passed_over,
        the_cache_is_private,
        the_cache_starts_the_command_and_says_so,
        the_cache_does_not_stand_in_for_another_key,
        a_damaged_cache_is_ignored,
        a_service_that_starts_from_the_cache_catches_up,
        resources_stay_flat
    ]
    on etcd: Etcd, consul: Consul, nats: Nats
}

async fn load(store: Store, startup: Startup) -> keystrata::Result<Config> {
    builder().add_source(Remote::new(store, "a.yaml").startup(startup)).load().await
}

async fn a_source_that_must_load_fails_without_its_store(kind: Kind) {
    let server = Server::stopped(kind, Setup::default());
    for startup in [Startup::Required, Startup::Wait(Duration::from_millis(200))] {
        refused(load(server.store(), startup).await, ErrorKind::Unreachable, &["a.yaml"]);
    }
}

async fn an_optional_source_catches_up(kind: Kind) {
    let mut server = Server::stopped(kind, Setup::default());
    let optional = load(server.store(), Startup::Optional).await.unwrap();
    assert_eq!((optional.health().sources[0].status, optional.health().sources[0].last_contact), (Status::Stale, None));
    let _watch = optional.watch();
    server.restart().await;
    becomes(&optional, Status::Fresh).await;
    server.put("a.yaml", "n: 1").await;
    reaches(&optional, "n", 1).await;
}

async fn a_source_that_waits_catches_up(kind: Kind) {
    let mut server = Server::stopped(kind, Setup::default());
    let waiting = tokio::spawn(load(server.store(), Startup::Wait(keystrata_integration_tests::DEADLINE)));
    server.restart().await;
    server.put("a.yaml", "n: 1").await;
    assert_eq!(waiting.await.unwrap().unwrap().get("n"), Ok(1));
}

async fn a_hanging_endpoint_times_out(kind: Kind) {
    let server = Server::start(kind).await;
    let hanging = Proxy::to(&server.endpoint).await;
    hanging.cut();
    refused(
        kind.at(&hanging.endpoint).timeout(Duration::from_millis(200)).client().unwrap().get("a").await,
        ErrorKind::Unreachable,
        &["no answer within 200ms"],
    );
}

async fn a_dead_or_hanging_endpoint_is_passed_over(kind: Kind) {
    let server = Server::start(kind).await;
    let hanging = Proxy::to(&server.endpoint).await;
    let first = Proxy::to(&server.endpoint).await;
    let second = Proxy::to(&server.endpoint).await;
    hanging.cut();
    second.cut();
    let store =
        kind.at(&format!("127.0.0.1:{};{}, {},{}", free_port(), hanging.endpoint, first.endpoint, second.endpoint));
    store.client().unwrap().put("a.yaml", "n: 1", keystrata::provider::Condition::Absent).await.unwrap();
    let config =
        builder().add_source(Remote::new(store, "a.yaml").stale_after(Duration::from_secs(3))).load().await.unwrap();
    let _watch = config.watch();
    server.put("a.yaml", "n: 2").await;
    reaches(&config, "n", 2).await;
    first.cut();
    second.heal();
    server.put("a.yaml", "n: 3").await;
    reaches(&config, "n", 3).await;
}

async fn load_with_cache(server: &Server, here: &Workspace) -> Config {
    let source = Remote::new(server.store(), "a.yaml").keyring(here.path(".secring.gpg"));
    builder().cache_dir(here.path("cache")).add_source(source).load().await.unwrap()
}

/// A server that has been killed, and the cache of a service that took `n: 2` from it and rejected the next update.
async fn with_only_the_cache(kind: Kind) -> (Server, Workspace) {
    let mut server = Server::start(kind).await;
    let here = Workspace::on(&server);
    here.store("a.yaml", "n: 1");
    let running = load_with_cache(&server, &here).await;
    let watch = running.watch();
    here.store("a.yaml", "n: 2");
    let ciphertext = here.keystrata("get --plaintext --raw a.yaml").ok();
    until("the cache", || here.shell("cat cache/*").stdout.ends_with(&ciphertext)).await;
    here.store("a.yaml --force", "n: [");
    becomes(&running, Status::Rejected).await;
    drop(watch);
    server.kill();
    (server, here)
}

async fn the_cache_is_private(kind: Kind) {
    let (_server, here) = with_only_the_cache(kind).await;
    assert_eq!(here.shell("stat -c %a cache cache/*").ok(), "700\n600\n");
}

async fn the_cache_starts_the_command_and_says_so(kind: Kind) {
    let (_server, here) = with_only_the_cache(kind).await;
    let shown = here.keystrata("show n --secure-remote a.yaml --cache-dir cache --reveal");
    assert!(shown.stdout == "2\n" && shown.stderr.contains("served from cache"), "{shown:?}");
}

async fn the_cache_does_not_stand_in_for_another_key(kind: Kind) {
    let (_server, here) = with_only_the_cache(kind).await;
    here.keystrata("show --secure-remote b.yaml --cache-dir cache").fails(1, "check the endpoint");
}

async fn a_damaged_cache_is_ignored(kind: Kind) {
    let (_server, here) = with_only_the_cache(kind).await;
    for damage in ["truncate -s -5 cache/*", "echo junk | tee cache/*"] {
        here.shell(damage).ok();
        here.keystrata("show --secure-remote a.yaml --cache-dir cache").fails(1, "the offline cache is ignored");
    }
}

async fn a_service_that_starts_from_the_cache_catches_up(kind: Kind) {
    let (mut server, here) = with_only_the_cache(kind).await;
    let config = load_with_cache(&server, &here).await;
    assert_eq!((config.get("n"), config.health().sources[0].status), (Ok(2), Status::Cached));
    let _watch = config.watch();
    server.restart().await;
    here.store("a.yaml", "n: 3");
    reaches(&config, "n", 3).await;
    becomes(&config, Status::Fresh).await;
}

async fn resources_stay_flat(kind: Kind) {
    let report = Workspace::default().shell(&format!("soak {} --updates 200 --reloads 1000", kind.name())).json();
    let growth =
        |name: &str| report["at_the_end"][name].as_i64().unwrap() - report["after_a_tenth"][name].as_i64().unwrap();
    assert!(growth("tasks") <= 12 && growth("sockets") <= 6 && growth("memory_kib") <= 8192, "{report}");
}

#[tokio::test]
async fn the_cache_does_not_stand_in_for_a_denial() {
    let server = Server::start(Kind::Etcd).await;
    let here = Workspace::default();
    server.put("a.yaml", "n: 1").await;
    let load = || builder().cache_dir(here.path("cache")).add_source(Remote::new(server.store(), "a.yaml")).load();
    load().await.unwrap();
    ["user add root:root", "user grant-role root root", "auth enable"]
        .iter()
        .for_each(|command| drop(admin::etcdctl(&server, command)));
    refused(load().await, ErrorKind::Denied, &[]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_group_follows_the_first_that_answers() {
    let mut best = Server::start(Kind::Etcd).await;
    let fallback = memory(&[("a.yaml", "{from: fallback, extra: 1}")]);
    let group = FirstOf::new([
        Remote::new(best.store(), "a.yaml").stale_after(Duration::from_secs(3)),
        remote(&fallback, "a.yaml"),
    ]);
    let config = builder().add_source(group).load().await.unwrap();
    assert_eq!(config.get::<String>("from").unwrap(), "fallback");
    let _watch = config.watch();
    best.put("a.yaml", "from: best").await;
    reaches(&config, "from", "best").await;
    assert!(!config.is_set("extra"));
    best.kill();
    reaches(&config, "from", "fallback").await;
    best.restart().await;
    reaches(&config, "from", "best").await;
    best.client().delete("a.yaml", None).await.unwrap();
    reaches(&config, "from", "fallback").await;
}
