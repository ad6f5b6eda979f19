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
    a_record_lasts_as_long_as_its_instance,
    a_store_that_comes_back_empty_gets_the_record_again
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

/// A server whose three instances have been rolled out to version 1.
async fn after_a_roll_out(kind: Kind) -> (Server, Host) {
    let server = server(kind).await;
    let store = server.store();
    let host = Host::start(&store, 0..3, Reports::Usually, &Arc::default()).await;
    all_current(&store, 3).await;
    roll_out(&store, 1).await.unwrap();
    all_current(&store, 3).await;
    (server, host)
}

async fn records_are_not_among_the_keys_of_the_store(kind: Kind) {
    let (server, _host) = after_a_roll_out(kind).await;
    assert_eq!(server.client().list("").await.unwrap().len(), 1);
    assert_eq!(server.client().select("").await.unwrap().len(), 1);
}

/// In Consul alone, `/` is the whole store.
#[tokio::test(flavor = "multi_thread")]
async fn consul_keeps_the_records_when_the_whole_store_is_pruned() {
    let (server, _host) = after_a_roll_out(Kind::Consul).await;
    let documents = Documents::plain(server.client());
    let job = ApplyJob::new("/", [(KEY, document(1))]).prune();
    documents.apply(documents.plan_apply(job).await.unwrap()).await.unwrap();
    assert_eq!(Fleet::new(server.client(), KEY).unwrap().status().await.unwrap().instances.len(), 3);
}

async fn kills_at_random_leave_one_version(kind: Kind) {
    let tally = run_with_kills(kind, 10, 4, 1).await;
    assert!(tally.changes > 0, "{tally:?}");
}

const LIFETIME: Duration = Duration::from_secs(6);

/// A server with the instance `web-0`, whose record lasts for [`LIFETIME`] unless it is renewed.
async fn with_a_short_lived_record(kind: Kind) -> (Server, Host) {
    let server = server(kind).await;
    if kind == Kind::Nats {
        let settings =
            async_nats::jetstream::kv::Config { bucket: "viper-fleet".into(), max_age: LIFETIME, ..Default::default() };
        admin::jetstream(&server).await.create_key_value(settings).await.unwrap();
    }
    let host = Host::start(&server.store(), 0..1, Reports::Lasting(LIFETIME), &Arc::default()).await;
    all_current(&server.store(), 1).await;
    (server, host)
}

async fn a_record_lasts_as_long_as_its_instance(kind: Kind) {
    let (server, _living) = with_a_short_lived_record(kind).await;
    let store = server.store();
    let doomed = Host::start(&store, 1..2, Reports::Lasting(LIFETIME), &Arc::default()).await;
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
}

async fn a_store_that_comes_back_empty_gets_the_record_again(kind: Kind) {
    let (mut server, _living) = with_a_short_lived_record(kind).await;
    let store = server.store();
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

crate::for_stores! {
    [
        a_reader_that_may_not_report_still_follows,
        an_instance_cannot_offer_a_candidate,
        an_operator_rolls_out_to_the_instances,
        an_instance_may_withdraw_its_record
    ]
    on etcd_with_the_documented_rights: Etcd,
    consul_with_the_documented_rights: Consul,
    nats_with_the_documented_rights: Nats
}

/// A server with two instances that report, and the stores of its reader, its instances and its operator.
async fn with_documented_rights(kind: Kind) -> (Server, Host, [Store; 3]) {
    let (server, stores) = match kind {
        Kind::Etcd => etcd_with_users().await,
        Kind::Consul => consul_with_users().await,
        _ => nats_with_users().await,
    };
    let [_, instance, operator] = &stores;
    admin::put(&operator.client().unwrap(), KEY, document(0).as_bytes()).await;
    let host = Host::start(instance, 0..2, Reports::Usually, &Arc::default()).await;
    all_current(operator, 2).await;
    (server, host, stores)
}

async fn a_reader_that_may_not_report_still_follows(kind: Kind) {
    let (_server, _host, [reader, _, operator]) = with_documented_rights(kind).await;
    let source = Remote::new(reader, KEY);
    let config = builder().add_source(source).report(keystrata::fleet::Instance::new("reader")).load().await.unwrap();
    let _watch = config.watch();
    until("the denial", || config.health().report_error.is_some_and(|error| error.kind() == ErrorKind::Denied)).await;
    roll_out(&operator, 1).await.unwrap();
    until("the write", || config.get("a") == Ok(1)).await;
    assert!(config.health().is_fresh());
}

async fn an_instance_cannot_offer_a_candidate(kind: Kind) {
    let (_server, _host, [_, instance, _]) = with_documented_rights(kind).await;
    refused(roll_out(&instance, 2).await, ErrorKind::Denied, &[]);
}

async fn an_operator_rolls_out_to_the_instances(kind: Kind) {
    let (_server, host, [.., operator]) = with_documented_rights(kind).await;
    roll_out(&operator, 1).await.unwrap();
    until("the write", || host.runs(1)).await;
    assert!(host.instances[0].0.health().report_error.is_none());
}

async fn an_instance_may_withdraw_its_record(kind: Kind) {
    let (_server, host, [.., operator]) = with_documented_rights(kind).await;
    host.instances[0].0.stop_reporting().await;
    all_current(&operator, 1).await;
}

async fn etcd_with_users() -> (Server, [Store; 3]) {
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
    let stores = ["reader", "instance", "operator"].map(|user| server.store().auth(Auth::password(user, "pw")));
    (server, stores)
}

async fn consul_with_users() -> (Server, [Store; 3]) {
    let server = guarded_consul("master").await;
    let basic = documented("Consul");
    let more = documented("A fleet on Consul");
    let (instance, operator) = more.split_at(more.iter().position(String::is_empty).unwrap());
    let mut stores = Vec::new();
    for (basic, more) in [(&basic[0], &[][..]), (&basic[0], instance), (&basic[1], operator)] {
        let token = consul_token(&server, &format!("{basic}\n{}", more.join("\n"))).await;
        stores.push(server.store().auth(Auth::token(token["SecretID"].as_str().unwrap())));
    }
    (server, stores.try_into().unwrap())
}

async fn nats_with_users() -> (Server, [Store; 3]) {
    let user = |name| format!("{{ user: {name}, password: pw, permissions: ${name} }}");
    let users =
        format!("authorization {{ users: [{}] }}", ["reader", "writer", "instance", "rollout"].map(user).join(", "));
    let lines = [documented("NATS"), documented("A fleet on NATS"), vec![users]].concat();
    let server = Server::start_with(Kind::Nats, Setup::with(lines)).await;
    let stores = ["reader", "instance", "rollout"].map(|user| server.store().auth(Auth::password(user, "pw")));
    (server, stores)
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
