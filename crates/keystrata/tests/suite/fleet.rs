//! Reporting, and what `Fleet` makes of the reports.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata::fleet::{Fleet, FleetStatus, Instance, InstanceState};
use keystrata::provider::{Listing, Query, RemoteProvider, Revision, async_trait};
use keystrata::source::{FirstOf, Remote};
use keystrata::store::{Store, StoreClient};
use keystrata::{Config, ConfigBuilder, ErrorKind, WatchHandle};
use keystrata_test_support::{DEADLINE, builder, eventually, fixture, memory, reaches, refused, remote, soon, until};
use keystrata_testkit::MemoryProvider;

pub(crate) const KEY: &str = "app.yaml";

pub(crate) fn client(store: &MemoryProvider) -> StoreClient {
    Store::from_provider(store.clone()).client().unwrap()
}

pub(crate) fn fleet(store: &MemoryProvider, path: &str) -> Fleet {
    Fleet::new(client(store), path).unwrap()
}

/// Builds an instance that refuses a port of 0.
pub(crate) fn instance(source: Remote, instance: Instance) -> ConfigBuilder {
    builder().add_source(source).report(instance).validate_as("port", |port: &u16, report| {
        if *port == 0 {
            report.add("", "expected a port, and not canary");
        }
    })
}

pub(crate) async fn start(builder: ConfigBuilder) -> (Config, WatchHandle) {
    let config = builder.load().await.unwrap();
    (config.clone(), config.watch())
}

/// Waits until the instances, by id, are in these states.
pub(crate) async fn stands(fleet: &Fleet, states: &[InstanceState]) -> FleetStatus {
    let mut changes = fleet.changes();
    let mut last = None;
    let wait = async {
        loop {
            match changes.recv().await {
                Ok(status) if status.instances.iter().map(|instance| &instance.state).eq(states) => return status,
                other => last = Some(other),
            }
        }
    };
    let outcome = tokio::time::timeout(DEADLINE, wait).await;
    outcome.unwrap_or_else(|_| panic!("expected {states:?}, found {last:?}"))
}

#[tokio::test]
async fn the_status_says_when_no_instance_reports() {
    let store = memory(&[(KEY, "port: 80")]);
    let status = fleet(&store, KEY).wait(Duration::from_millis(50)).await.unwrap();
    assert_eq!(status.to_string(), "app.yaml is at revision 1; no instance reports");
}

/// Three instances after a port of 0: the first has refused it, the second needs a restart and the third is behind.
async fn divided_fleet() -> (MemoryProvider, [(Config, WatchHandle); 3]) {
    use InstanceState::{Behind, Current, NeedsRestart, Rejected};
    let store = memory(&[(KEY, "{port: 80, password: canary}")]);
    let fleet = fleet(&store, KEY);
    let source = || remote(&store, KEY);
    let strict = start(instance(source(), Instance::new("a").label("zone", "eu"))).await;
    let pinned = start(builder().add_source(source()).mark_static("port").report(Instance::new("b"))).await;
    let slow = start(builder().add_source(source().poll(DEADLINE * 9)).report(Instance::new("c"))).await;
    assert!(stands(&fleet, &[Current; 3]).await.is_current());

    store.set(KEY, "{port: 0, password: canary}");
    strict.0.report_unhealthy();
    stands(&fleet, &[Rejected, NeedsRestart, Behind]).await;
    eventually("unhealthy", async || {
        Some(fleet.wait(DEADLINE).await.unwrap()).filter(|now| now.instances[0].unhealthy)
    })
    .await;
    (store, [strict, pinned, slow])
}

#[tokio::test]
async fn the_status_tells_the_state_of_each_instance() {
    let (store, _instances) = divided_fleet().await;
    let status = fleet(&store, KEY).wait(DEADLINE).await.unwrap();
    let expected = "3 instances: 1 behind, 1 needs a restart, 1 rejected, 1 unhealthy
a  rejected         unhealthy, invalid at `port`, runs revision 1, zone=eu
b  needs a restart  restart for `port`
c  behind           runs revision 1";
    assert_eq!(status.to_string().split_once("; ").unwrap().1, expected);
}

#[tokio::test]
async fn no_record_holds_a_value() {
    let (store, _instances) = divided_fleet().await;
    for record in client(&store).list("keystrata-fleet/").await.unwrap() {
        assert!(!String::from_utf8_lossy(&record.value).contains("canary"));
    }
}

#[tokio::test]
async fn the_refusal_of_an_earlier_document_says_nothing_of_a_later_one() {
    let (store, [_strict, _pinned, slow]) = divided_fleet().await;
    store.set(KEY, "{port: 80}");
    slow.0.reload().await.unwrap();
    assert!(fleet(&store, KEY).wait(DEADLINE).await.unwrap().is_current());
}

async fn two_current_instances(store: &MemoryProvider) -> [(Config, WatchHandle); 2] {
    let first = start(instance(remote(store, KEY), Instance::new("a"))).await;
    let second = start(instance(remote(store, KEY), Instance::new("b"))).await;
    stands(&fleet(store, KEY), &[InstanceState::Current; 2]).await;
    [first, second]
}

#[tokio::test]
async fn an_instance_leaves_when_it_stops_reporting() {
    let store = memory(&[(KEY, "port: 80")]);
    let [(stopping, _watch), _staying] = two_current_instances(&store).await;
    soon(stopping.stop_reporting()).await;
    assert_eq!(fleet(&store, KEY).status().await.unwrap().instances.len(), 1);
}

#[tokio::test]
async fn an_instance_leaves_when_it_is_dropped() {
    let store = memory(&[(KEY, "port: 80")]);
    let [dropped, _staying] = two_current_instances(&store).await;
    drop(dropped);
    stands(&fleet(&store, KEY), &[InstanceState::Current]).await;
}

#[tokio::test]
async fn a_tree_is_current_only_with_every_write_and_delete() {
    use InstanceState::{Behind, Current};
    let store = memory(&[("a", "1"), ("b", "2"), ("folder/", "")]);
    let source = remote(&store, "").poll(DEADLINE * 9);
    let (config, _watch) = start(builder().add_source(source).report(Instance::new("a"))).await;
    let fleet = fleet(&store, "");
    let changes: [&dyn Fn(); 3] =
        [&|| store.remove("a"), &|| store.set("b", "3"), &|| (store.remove("b"), store.set("c", "4")).0];
    for change in changes {
        stands(&fleet, &[Current]).await;
        change();
        assert_eq!(fleet.status().await.unwrap().instances[0].state, Behind);
        config.reload().await.unwrap();
    }
    // Even a source of the whole store leaves the records out.
    assert_eq!(config.keys(), ["c"]);
}

#[tokio::test]
async fn a_change_is_not_reported_before_its_handlers_have_had_their_say() {
    let store = memory(&[(KEY, "port: 80")]);
    let (config, _watch) = start(instance(remote(&store, KEY), Instance::new("a"))).await;
    let fleet = fleet(&store, KEY);
    let (verdicts, wait) = tokio::sync::mpsc::unbounded_channel::<Result<(), &str>>();
    let wait = Arc::new(tokio::sync::Mutex::new(wait));
    verdicts.send(Ok(())).unwrap();
    let build = move |_| {
        let wait = wait.clone();
        async move { wait.lock().await.recv().await.unwrap() }
    };
    let _pool = config.live::<u16>("port").unwrap().resource(build).await.unwrap();
    stands(&fleet, &[InstanceState::Current]).await;

    store.set(KEY, "port: 81");
    reaches(&config, "port", 81).await;
    // This is written while the handler is at work, and so shows what the record says meanwhile.
    config.report_unhealthy();
    let status =
        eventually("a record", async || Some(fleet.status().await.unwrap()).filter(|now| now.instances[0].unhealthy))
            .await;
    assert_eq!(status.instances[0].state, InstanceState::Behind);
    verdicts.send(Err("no connection")).unwrap();
    let status = fleet.wait(DEADLINE).await.unwrap();
    assert_eq!(status.instances[0].fault.as_ref().unwrap().to_string(), "invalid at `port`");
    verdicts.send(Ok(())).unwrap();
    stands(&fleet, &[InstanceState::Current]).await;
}

#[tokio::test]
async fn a_failure_to_report_shows_in_health_and_passes() {
    let store = memory(&[(KEY, "port: 80")]);
    let (config, _watch) = start(instance(remote(&store, KEY), Instance::new("a"))).await;
    let fleet = fleet(&store, KEY);
    stands(&fleet, &[InstanceState::Current]).await;
    assert!(!serde_json::to_string(&config.health()).unwrap().contains("report_error"));
    store.go_down();
    until("the failure", || config.health().to_string().contains("not reporting: memory keystrata-fleet/")).await;
    refused(fleet.wait(Duration::from_millis(100)).await, ErrorKind::Unreachable, &[]);
    store.set(KEY, "port: 81");
    store.come_up();
    stands(&fleet, &[InstanceState::Current]).await;
    until("the recovery", || config.health().report_error.is_none()).await;
}

#[tokio::test]
async fn a_restart_replaces_its_record_and_a_twin_does_not_hide_it() {
    use InstanceState::{Current, Rejected};
    let store = memory(&[(KEY, "port: 80")]);
    let fleet = fleet(&store, KEY);
    let _first = start(instance(remote(&store, KEY), Instance::new("a"))).await;
    stands(&fleet, &[Current]).await;
    let _second = start(builder().add_source(remote(&store, KEY)).report(Instance::new("a").label("run", "2"))).await;
    eventually("the second", async || {
        let status = fleet.status().await.unwrap();
        if status.instances.iter().all(|one| one.labels.len() == 1) { Some(()) } else { None }
    })
    .await;
    store.set(KEY, "port: 0");
    let both =
        async || Some(fleet.status().await.unwrap()).filter(|now| (now.count(Current), now.count(Rejected)) == (1, 1));
    eventually("both", both).await;
}

#[tokio::test]
async fn a_group_reports_on_the_key_that_it_follows() {
    let store = memory(&[(KEY, "port: 80")]);
    let group = FirstOf::new(["own.yaml", KEY].map(|key| remote(&store, key).stale_after(Duration::from_secs(1))));
    let _instance = start(builder().add_source(group).report(Instance::new("a"))).await;
    stands(&fleet(&store, KEY), &[InstanceState::Current]).await;
    store.set("own.yaml", "port: 81");
    stands(&fleet(&store, "own.yaml"), &[InstanceState::Current]).await;
    stands(&fleet(&store, KEY), &[]).await;
}

#[tokio::test]
async fn a_store_that_takes_no_reports_is_refused_at_the_load() {
    struct ReadOnly;
    #[async_trait]
    impl RemoteProvider for ReadOnly {
        fn describe(&self) -> String {
            "fixed".into()
        }
        async fn fetch(&self, _: &Query) -> keystrata::Result<Listing> {
            Ok(Listing::default())
        }
    }
    let read_only = Remote::new(Store::from_provider(ReadOnly), KEY).optional();
    refused(
        builder().add_source(read_only).report(Instance::new("a")).load().await,
        ErrorKind::Unsupported,
        &["fixed", "etcd"],
    );
}

#[tokio::test]
async fn reporting_without_a_store_is_refused_at_the_load() {
    refused(builder().report(Instance::new("a")).load().await, ErrorKind::Usage, &["no store"]);
}

#[tokio::test]
async fn an_unfit_id_or_label_is_refused_at_the_load() {
    for unfit in
        [Instance::new(""), Instance::new("a\n"), Instance::new(&"a".repeat(200)), Instance::new("a").label("", "b")]
    {
        refused(instance(remote(&memory(&[(KEY, "port: 1")]), KEY), unfit).load().await, ErrorKind::Usage, &["id"]);
    }
}

fn stored_record(name: &str) -> Vec<u8> {
    std::fs::read(fixture("../v2/fleet").join(name)).unwrap()
}

/// Instances and commands of different releases meet in one store, so this one has an earlier release's record.
fn with_stored_records() -> MemoryProvider {
    let store = memory(&[(KEY, "port: 80")]);
    store.set("keystrata-fleet/instances/app=2eyaml/old-00000001", stored_record("instance.json"));
    store.set("keystrata-fleet/instances/app=2eyaml/junk", "[");
    store
}

#[tokio::test]
async fn a_stored_record_of_an_instance_is_understood() {
    let store = with_stored_records();
    let status = fleet(&store, KEY).status().await.unwrap();
    assert_eq!(
        status.to_string().lines().nth(1),
        Some("old  rejected         unhealthy, type at `db.port`, runs revision 1, zone=eu")
    );
    assert_eq!((status.instances.len(), status.revision), (1, Some(Revision(1))));
}

#[tokio::test]
async fn a_stored_order_is_followed() {
    let store = with_stored_records();
    // The order reaches the rank of `web-2`, which is below that of `web-1`.
    let ports = Arc::new(Mutex::new(Vec::new()));
    let mut instances = Vec::new();
    for id in ["web-1", "web-2"] {
        let (config, watch) = start(instance(remote(&store, KEY), Instance::new(id))).await;
        let ports = ports.clone();
        config.on_change("port", move |_| ports.lock().unwrap().push(id)).detach();
        instances.push(watch);
    }
    store.set("keystrata-fleet/rollouts/app=2eyaml/candidate-00000000002a", "port: 81");
    let beat = async || {
        store.set("keystrata-fleet/rollouts/app=2eyaml/order", stored_record("order.json"));
        let records = client(&store).list("keystrata-fleet/instances/").await.unwrap();
        let answers =
            records.iter().filter(|record| String::from_utf8_lossy(&record.value).contains(r#""rollout":42"#));
        if answers.count() != 2 {
            return None;
        }
        let status = fleet(&store, KEY).status().await.unwrap();
        if status.count(InstanceState::Candidate) == 1 { Some(()) } else { None }
    };
    eventually("the candidate", beat).await;
    assert_eq!(*ports.lock().unwrap(), ["web-2"]);
}

#[tokio::test]
async fn an_instance_is_not_current_before_its_resource_has_begun_to_rebuild() {
    use InstanceState::{Behind, Current};
    let store = memory(&[(KEY, "port: 80")]);
    let fleet = fleet(&store, KEY);
    let (config, _watch) = start(instance(remote(&store, KEY), Instance::new("a"))).await;
    let port = config.live::<u16>("port").unwrap();
    let (built, is_built) = tokio::sync::oneshot::channel();
    let (resume, resumed) = std::sync::mpsc::channel();
    // The resource's runtime runs no task until it is resumed.
    std::thread::spawn(move || {
        let runtime = tokio::runtime::Builder::new_current_thread().enable_time().build().unwrap();
        let pool = runtime.block_on(port.resource(async |port| Ok::<_, String>(*port))).unwrap();
        built.send(pool).unwrap();
        let finished: tokio::sync::oneshot::Receiver<()> = resumed.recv().unwrap();
        runtime.block_on(finished)
    });
    let pool = soon(is_built).await.unwrap();
    stands(&fleet, &[Current]).await;

    store.set(KEY, "port: 81");
    reaches(&config, "port", 81).await;
    // A record that has this mark was written after the update.
    config.report_unhealthy();
    let record = eventually("a later record", async || {
        fleet.status().await.unwrap().instances.into_iter().find(|instance| instance.unhealthy)
    });
    assert_eq!((record.await.state, *pool.load()), (Behind, 80));

    let (_running, finished) = tokio::sync::oneshot::channel();
    resume.send(finished).unwrap();
    stands(&fleet, &[Current]).await;
    assert_eq!(*pool.load(), 81);
}
