//! Starting without the store, failing over, and the offline cache.

use std::time::Duration;

use keystrata::source::{FirstOf, Remote, Startup};
use keystrata::{ErrorKind, Status};
use keystrata_integration_tests::{
    Kind, Proxy, Server, Setup, Workspace, admin, becomes, builder, free_port, memory, reaches, refused, remote, until,
};

crate::for_stores! {
    [each_start_up_policy_catches_up, a_dead_or_hanging_endpoint_is_passed_over, the_cache_starts_a_service_and_says_so, resources_stay_flat]
    on etcd: Etcd, consul: Consul, nats: Nats
}

async fn each_start_up_policy_catches_up(kind: Kind) {
    let mut server = Server::stopped(kind, Setup::default());
    let store = server.store();
    let load = |startup| builder().add_source(Remote::new(store.clone(), "a.yaml").startup(startup)).load();
    refused(load(Startup::Required).await, ErrorKind::Unreachable, &["a.yaml"]);
    refused(load(Startup::Wait(Duration::from_millis(200))).await, ErrorKind::Unreachable, &["a.yaml"]);
    let optional = load(Startup::Optional).await.unwrap();
    assert_eq!((optional.health().sources[0].status, optional.health().sources[0].last_contact), (Status::Stale, None));
    let _watch = optional.watch();
    let waiting = tokio::spawn(load(Startup::Wait(keystrata_integration_tests::DEADLINE)));
    server.restart().await;
    becomes(&optional, Status::Fresh).await;
    server.put("a.yaml", "n: 1").await;
    reaches(&optional, "n", 1).await;
    assert_eq!(waiting.await.unwrap().unwrap().get("n"), Ok(1));
}

async fn a_dead_or_hanging_endpoint_is_passed_over(kind: Kind) {
    let server = Server::start(kind).await;
    let hanging = Proxy::to(&server.endpoint).await;
    let first = Proxy::to(&server.endpoint).await;
    let second = Proxy::to(&server.endpoint).await;
    hanging.cut();
    second.cut();
    refused(
        kind.at(&hanging.endpoint).timeout(Duration::from_millis(200)).client().unwrap().get("a").await,
        ErrorKind::Unreachable,
        &["no answer within 200ms"],
    );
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

async fn the_cache_starts_a_service_and_says_so(kind: Kind) {
    let mut server = Server::start(kind).await;
    let here = Workspace::on(&server);
    here.store("a.yaml", "n: 1");
    let source = Remote::new(server.store(), "a.yaml").keyring(here.path(".secring.gpg"));
    let load = || builder().cache_dir(here.path("cache")).add_source(source.clone()).load();
    let running = load().await.unwrap();
    let watch = running.watch();
    here.store("a.yaml", "n: 2");
    let ciphertext = here.keystrata("get --plaintext --raw a.yaml").ok();
    until("the cache", || here.shell("cat cache/*").stdout.ends_with(&ciphertext)).await;
    here.store("a.yaml --force", "n: [");
    becomes(&running, Status::Rejected).await;
    assert_eq!(here.shell("stat -c %a cache cache/*").ok(), "700\n600\n");
    drop(watch);
    server.kill();

    let shown = here.keystrata("show n --secure-remote a.yaml --cache-dir cache --reveal");
    assert!(shown.stdout == "2\n" && shown.stderr.contains("served from cache"), "{shown:?}");
    here.keystrata("show --secure-remote b.yaml --cache-dir cache").fails(1, "check the endpoint");
    let config = load().await.unwrap();
    assert_eq!((config.get("n"), config.health().sources[0].status), (Ok(2), Status::Cached));
    for damage in ["truncate -s -5 cache/*", "echo junk | tee cache/*"] {
        here.shell(damage).ok();
        here.keystrata("show --secure-remote a.yaml --cache-dir cache").fails(1, "the offline cache is ignored");
    }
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
