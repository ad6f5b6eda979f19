//! Reporting and roll-outs, on each store that has them.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata::ErrorKind;
use keystrata::fleet::Fleet;
use keystrata::manage::{ApplyJob, Documents, Progress};
use keystrata::source::Remote;
use keystrata::store::{Auth, Store};
use keystrata_integration_tests::fleet::{
    HARMFUL, Host, KEY, Observations, REFUSED, Reports, all_current, document, run_with_kills, server,
};
use keystrata_integration_tests::guards::{consul_token, guarded_consul};
use keystrata_integration_tests::{DEADLINE, Kind, Server, Setup, admin, builder, eventually, refused, until};

use crate::privileges::documented;

crate::for_stores!([
    a_refused_change_reaches_none_of_150_instances,
    a_harmful_change_is_taken_back_from_one_of_150_instances,
    a_good_change_reaches_each_of_150_instances_once,
    records_are_not_among_the_keys_of_the_store,
    kills_at_random_leave_one_version,
    a_record_lasts_as_long_as_its_instance
] on etcd: Etcd, consul: Consul, nats: Nats, dir: Dir);

async fn roll_out(store: &Store, version: u32) -> keystrata::Result<keystrata::manage::RolledOut> {
    let documents = Documents::plain(store.clone().timeout(DEADLINE / 6).client().unwrap());
    let rollout = documents.rollout(KEY, document(version).as_bytes()).patience(DEADLINE).deadline(DEADLINE);
    rollout.bake(Duration::from_millis(100)).run(|_| {}).await
}

/// A server with 150 instances that report, and one that only watches.
struct LargeFleet {
    reporting: Host,
    unreporting: Host,
    seen_by_reporting: Arc<Mutex<Observations>>,
    seen_by_unreporting: Arc<Mutex<Observations>>,
    server: Server,
    _turn: tokio::sync::MutexGuard<'static, ()>,
}

impl LargeFleet {
    async fn start(kind: Kind) -> Self {
        /// A large fleet takes hundreds of sockets or file watches, so only one runs at a time.
        static ONE_AT_A_TIME: tokio::sync::Mutex<()> = tokio::sync::Mutex::const_new(());
        let turn = ONE_AT_A_TIME.lock().await;
        let server = server(kind).await;
        let store = server.store();
        let seen_by_reporting = Arc::default();
        let seen_by_unreporting = Arc::default();
        let reporting = Host::start(&store, 0..150, Reports::Usually, &seen_by_reporting).await;
        let unreporting = Host::start(&store, 150..151, Reports::Never, &seen_by_unreporting).await;
        all_current(&store, 150).await;
        Self { reporting, unreporting, seen_by_reporting, seen_by_unreporting, server, _turn: turn }
    }

    /// How many changes the reporting instances have seen in all, and how many the other one has.
    fn changes(&self) -> (usize, usize) {
        (self.seen_by_reporting.lock().unwrap().changes, self.seen_by_unreporting.lock().unwrap().changes)
    }
}

async fn a_refused_change_reaches_none_of_150_instances(kind: Kind) {
    let fleet = LargeFleet::start(kind).await;
    refused(
        roll_out(&fleet.server.store(), REFUSED).await,
        ErrorKind::Invalid,
        &["refused by: web-7 (invalid at `a`);"],
    );
    assert_eq!(fleet.changes(), (0, 0));
}

async fn a_harmful_change_is_taken_back_from_one_of_150_instances(kind: Kind) {
    let fleet = LargeFleet::start(kind).await;
    let store = fleet.server.store();
    refused(roll_out(&store, HARMFUL).await, ErrorKind::Invalid, &["turned unhealthy"]);
    all_current(&store, 150).await;
    assert!(fleet.reporting.runs(0));
    assert_eq!(fleet.changes(), (2, 0));
}

async fn a_good_change_reaches_each_of_150_instances_once(kind: Kind) {
    let fleet = LargeFleet::start(kind).await;
    let store = fleet.server.store();
    assert_eq!(roll_out(&store, 1).await.unwrap().accepted, 150);
    all_current(&store, 150).await;
    until("the last write", || fleet.unreporting.runs(1)).await;
    assert_eq!(fleet.changes(), (150, 1));
    assert_eq!(fleet.server.client().get(KEY).await.unwrap().value, document(1));
}

async fn records_are_not_among_the_keys_of_the_store(kind: Kind) {
    let server = server(kind).await;
    let store = server.store();
    let _host = Host::start(&store, 0..3, Reports::Usually, &Arc::default()).await;
    all_current(&store, 3).await;
    roll_out(&store, 1).await.unwrap();
    all_current(&store, 3).await;
    assert_eq!(server.client().list("").await.unwrap().len(), 1);
    assert_eq!(server.client().select("").await.unwrap().len(), 1);
    if kind == Kind::Consul {
        // In Consul alone, `/` is the whole store.
        let documents = Documents::plain(server.client());
        let job = ApplyJob::new("/", [(KEY, document(1))]).prune();
        documents.apply(documents.plan_apply(job).await.unwrap()).await.unwrap();
        assert_eq!(Fleet::new(server.client(), KEY).unwrap().status().await.unwrap().instances.len(), 3);
    }
}

async fn kills_at_random_leave_one_version(kind: Kind) {
    let tally = run_with_kills(kind, 10, 4, 1).await;
    assert!(tally.changes > 0, "{tally:?}");
}

async fn a_record_lasts_as_long_as_its_instance(kind: Kind) {
    let mut server = server(kind).await;
    let observations = Arc::default();
    let store = server.store();
    let lifetime = Duration::from_secs(6);
    if kind == Kind::Nats {
        let settings =
            async_nats::jetstream::kv::Config { bucket: "viper-fleet".into(), max_age: lifetime, ..Default::default() };
        admin::jetstream(&server).await.create_key_value(settings).await.unwrap();
    }
    let _living = Host::start(&store, 0..1, Reports::Lasting(lifetime), &observations).await;
    all_current(&store, 1).await;
    let doomed = Host::start(&store, 1..2, Reports::Lasting(lifetime), &observations).await;
    all_current(&store, 2).await;

    // A record that outlives its instance is no answer, and so no step passes on the strength of it.
    let documents = Documents::plain(server.client());
    let doomed = Mutex::new(Some(doomed));
    let rollout = documents.rollout(KEY, document(1).as_bytes()).steps(["100%".parse().unwrap()]).bake(Duration::ZERO);
    let kill = |progress: &Progress| {
        if matches!(progress, Progress::Baking(_)) {
            *doomed.lock().unwrap() = None;
        }
    };
    refused(rollout.patience(Duration::from_secs(4)).run(kill).await, ErrorKind::Unreachable, &[": web-1;"]);
    if kind == Kind::Dir {
        let age = "find ..keystrata-fleet -name 'web-1-*' -exec touch -d '2 minutes ago' {} +";
        assert!(
            std::process::Command::new("sh").args(["-c", age]).current_dir(server.data()).status().unwrap().success()
        );
    }
    let fleet = Fleet::new(server.client(), KEY).unwrap();
    until_alone(&fleet).await;
    all_current(&store, 1).await;

    // A store that comes back empty gets the record again.
    server.restore(None);
    server.restart().await;
    server.put(KEY, document(2)).await;
    all_current(&store, 1).await;
}

async fn until_alone(fleet: &Fleet) {
    let mut changes = fleet.changes();
    eventually("the record to expire", async || {
        let ids: Vec<String> = changes.recv().await.unwrap().instances.into_iter().map(|one| one.id).collect();
        assert!(ids.contains(&"web-0".to_owned()), "the living instance's record has expired");
        if ids.len() == 1 { Some(()) } else { None }
    })
    .await;
}

/// Each user may do its own work. An instance cannot offer a candidate, and one that may not report still follows.
async fn rights_suffice(reader: Store, instance: Store, operator: Store) {
    admin::put(&operator.client().unwrap(), KEY, document(0).as_bytes()).await;
    let observations = Arc::default();
    let host = Host::start(&instance, 0..2, Reports::Usually, &observations).await;
    all_current(&operator, 2).await;
    let source = Remote::new(reader, KEY);
    let config = builder().add_source(source).report(keystrata::fleet::Instance::new("reader")).load().await.unwrap();
    let _watch = config.watch();
    until("the denial", || config.health().report_error.is_some_and(|error| error.kind() == ErrorKind::Denied)).await;

    refused(roll_out(&instance, 2).await, ErrorKind::Denied, &[]);
    roll_out(&operator, 1).await.unwrap();
    until("the write", || host.runs(1) && config.get("a") == Ok(1)).await;
    assert!(config.health().is_fresh() && host.instances[0].0.health().report_error.is_none());
    host.instances[0].0.stop_reporting().await;
    all_current(&operator, 1).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_with_the_documented_rights() {
    let server = Server::start_with(Kind::Etcd, Setup::with(["--bcrypt-cost=4"])).await;
    for line in [documented("etcd"), documented("A fleet on etcd")].concat() {
        admin::etcdctl(&server, line.strip_prefix("etcdctl ").unwrap());
    }
    for (user, roles) in
        [("reader", "reader"), ("instance", "reader instance"), ("operator", "writer operator"), ("root", "root")]
    {
        admin::etcdctl(&server, &format!("user add {user}:pw"));
        roles.split(' ').for_each(|role| drop(admin::etcdctl(&server, &format!("user grant-role {user} {role}"))));
    }
    admin::etcdctl(&server, "auth enable");
    let [reader, instance, operator] =
        ["reader", "instance", "operator"].map(|user| server.store().auth(Auth::password(user, "pw")));
    rights_suffice(reader, instance, operator).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_with_the_documented_rights() {
    let server = guarded_consul("master").await;
    let basic = documented("Consul");
    let more = documented("A fleet on Consul");
    let (instance, operator) = more.split_at(more.iter().position(String::is_empty).unwrap());
    let mut stores = Vec::new();
    for (basic, more) in [(&basic[0], &[][..]), (&basic[0], instance), (&basic[1], operator)] {
        let token = consul_token(&server, &format!("{basic}\n{}", more.join("\n"))).await;
        stores.push(server.store().auth(Auth::token(token["SecretID"].as_str().unwrap())));
    }
    rights_suffice(stores[0].clone(), stores[1].clone(), stores[2].clone()).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_with_the_documented_rights() {
    let user = |name| format!("{{ user: {name}, password: pw, permissions: ${name} }}");
    let users =
        format!("authorization {{ users: [{}] }}", ["reader", "writer", "instance", "rollout"].map(user).join(", "));
    let lines = [documented("NATS"), documented("A fleet on NATS"), vec![users]].concat();
    let server = Server::start_with(Kind::Nats, Setup::with(lines)).await;
    let [reader, instance, operator] =
        ["reader", "instance", "rollout"].map(|user| server.store().auth(Auth::password(user, "pw")));
    rights_suffice(reader, instance, operator).await;
}

async fn through_a_cluster(kind: Kind) {
    let mut members = Server::cluster(kind).await;
    let store = kind.at(&members.iter().map(|member| &*member.endpoint).collect::<Vec<_>>().join(","));
    if kind == Kind::Nats {
        admin::create_bucket(&members[0], async_nats::jetstream::kv::Config { num_replicas: 3, ..Default::default() })
            .await;
    }
    admin::put(&store.client().unwrap(), KEY, document(0).as_bytes()).await;
    let host = Host::start(&store, 0..3, Reports::Usually, &Arc::default()).await;
    all_current(&store, 3).await;
    members[0].kill();
    eventually("a roll-out", async || roll_out(&store, 1).await.ok()).await;
    until("the write", || host.runs(1)).await;
}

mod clusters {
    use super::through_a_cluster;

    crate::for_stores!([through_a_cluster] on etcd: Etcd, consul: Consul, nats: Nats);
}
