//! `apply` on each store: one snapshot, or a refusal.

use keystrata::ErrorKind;
use keystrata::manage::{ApplyJob, ApplyOutcome, Documents};
use keystrata::provider::Transaction;
use keystrata::store::Store;
use keystrata_integration_tests::leaves::{Sites, create_stream};
use keystrata_integration_tests::{Kind, Server, Workspace, reaches, refused, soon, tree};
use serde_json::json;

use crate::traps::follow_in;

crate::for_stores! {
    [
        a_folder_becomes_one_snapshot,
        applying_a_folder_again_writes_nothing,
        a_pruned_key_may_come_back,
        a_tree_that_changed_after_the_plan_is_left_alone,
        the_store_itself_holds_the_guards,
        of_writers_who_change_different_keys_after_one_read_one_wins,
        as_many_keys_as_the_store_takes_are_applied
    ]
    on etcd: Etcd, consul: Consul, nats: Nats, firestore: Firestore
}

/// Firestore's limit is on the size of a commit, and not on its keys.
mod past_the_limit {
    use super::{the_limit_is_on_what_changes_and_not_on_the_tree, too_many_keys_are_refused_unless_a_part_will_do};

    crate::for_stores! {
        [too_many_keys_are_refused_unless_a_part_will_do, the_limit_is_on_what_changes_and_not_on_the_tree]
        on etcd: Etcd, consul: Consul, nats: Nats
    }
}

fn numbered(count: usize, value: &str) -> ApplyJob {
    ApplyJob::new("t/", (0..count).map(|key| (format!("k{key}"), value)))
}

async fn apply(server: &Server, job: ApplyJob) -> keystrata::Result<()> {
    let documents = Documents::plain(server.store().timeout(keystrata_integration_tests::DEADLINE).client()?);
    documents.apply(documents.plan_apply(job).await?).await
}

/// Writes 40 files that hold `round`, and applies their folder with `--prune`.
fn apply_folder(here: &Workspace, round: usize) {
    (0..40).for_each(|key| _ = here.write(&format!("folder/k{key}"), format!("{round}\n")));
    here.keystrata("apply folder t --prune --plaintext").ok();
}

async fn a_folder_becomes_one_snapshot(kind: Kind) {
    let server = Server::start(kind).await;
    let here = Workspace::on(&server);
    server.put("t/old", "1").await;
    server.put("tall/other", "1").await;
    let (config, _watch) = follow_in(server.store(), "t/").await;
    let mut changes = config.subscribe("");
    for round in 1..=3 {
        apply_folder(&here, round);
        assert_eq!(soon(changes.recv()).await.unwrap().paths.len(), if round == 1 { 41 } else { 40 });
    }
    assert_eq!(server.client().get("tall/other").await.unwrap().value, "1");
}

async fn applying_a_folder_again_writes_nothing(kind: Kind) {
    let server = Server::start(kind).await;
    let here = Workspace::on(&server);
    server.put("t/old", "1").await;
    apply_folder(&here, 1);
    let before = server.client().list("t/").await.unwrap();
    assert!(
        here.keystrata("apply folder t/ --prune --plaintext").ok().lines().all(|line| line.starts_with("unchanged"))
    );
    assert_eq!((server.client().list("t/").await.unwrap(), before.len()), (before, 40));
}

async fn a_pruned_key_may_come_back(kind: Kind) {
    let server = Server::start(kind).await;
    let here = Workspace::on(&server);
    server.put("t/old", "1").await;
    let (config, _watch) = follow_in(server.store(), "t/").await;
    apply_folder(&here, 1);
    here.write("folder/old", "back");
    here.keystrata("apply folder t/ --plaintext").ok();
    reaches(&config, "old", "back").await;
}

async fn a_tree_that_changed_after_the_plan_is_left_alone(kind: Kind) {
    let server = Server::start(kind).await;
    let documents = Documents::plain(server.client());
    for (key, value) in [
        ("t/changed", Some("x")),
        ("t/same", Some("x")),
        ("t/same", None),
        ("t/new", Some("x")),
        ("t/extra", Some("x")),
    ] {
        apply(&server, ApplyJob::new("t/", [("changed", "1"), ("same", "1")]).prune()).await.unwrap();
        let plan =
            documents.plan_apply(ApplyJob::new("t/", [("changed", "2"), ("same", "1"), ("new", "2")])).await.unwrap();
        match value {
            Some(value) => server.put(key, value).await,
            None => server.client().delete(key, None).await.unwrap(),
        }
        let before = server.client().list("t/").await.unwrap();
        refused(documents.apply(plan).await, ErrorKind::Conflict, &[key, "nothing was written"]);
        assert_eq!(server.client().list("t/").await.unwrap(), before);
    }
}

/// The test commits directly, without the check that `apply` takes just before it writes.
async fn the_store_itself_holds_the_guards(kind: Kind) {
    let server = Server::start(kind).await;
    let client = server.client();
    let provider = client.provider();
    let query = keystrata::provider::Query::new(client.provider().selector("t/"));
    // Firestore can guard only what it writes.
    for key in ["t/k0", "t/k1", "t/new", "t/k2"].iter().take(if kind == Kind::Firestore { 3 } else { 4 }) {
        apply(&server, numbered(3, "1").prune()).await.unwrap();
        let mut transaction = Transaction::after(query.clone(), &provider.fetch(&query).await.unwrap());
        transaction.writes.extend([
            ("t/k0".into(), Some("2".into())),
            ("t/k1".into(), None),
            ("t/new".into(), Some("2".into())),
        ]);
        server.put(key, "other").await;
        let before = client.list("t/").await.unwrap();
        refused(provider.transactions().unwrap().commit(&transaction).await, ErrorKind::Conflict, &[]);
        assert_eq!(client.list("t/").await.unwrap(), before);
    }
}

/// Firestore guards only what it writes, so there they all win.
async fn of_writers_who_change_different_keys_after_one_read_one_wins(kind: Kind) {
    let server = Server::start(kind).await;
    let client = server.client();
    let provider = client.provider();
    let query = keystrata::provider::Query::new(provider.selector("t/"));
    apply(&server, numbered(8, "1").prune()).await.unwrap();
    let read = Transaction::after(query.clone(), &provider.fetch(&query).await.unwrap());
    let race = async |key| {
        let mut transaction = read.clone();
        transaction.writes.insert(format!("t/k{key}"), Some("2".into()));
        provider.transactions().unwrap().commit(&transaction).await.is_ok()
    };
    let winners = futures_util::future::join_all((0..8).map(race)).await.into_iter().filter(|won| *won).count();
    assert_eq!(winners, if kind == Kind::Firestore { 8 } else { 1 });
}

fn most_keys(kind: Kind) -> usize {
    match kind {
        Kind::Etcd => 128,
        Kind::Consul => 64,
        Kind::Nats => 1000,
        // Firestore's limit is on the size of a commit.
        _ => 500,
    }
}

fn too_many_keys(kind: Kind) -> usize {
    most_keys(kind) + if kind == Kind::Consul { 65 } else { 1 }
}

async fn as_many_keys_as_the_store_takes_are_applied(kind: Kind) {
    let server = Server::start(kind).await;
    for value in ["1", "2"] {
        apply(&server, numbered(most_keys(kind), value)).await.unwrap();
    }
}

async fn too_many_keys_are_refused_unless_a_part_will_do(kind: Kind) {
    let server = Server::start(kind).await;
    apply(&server, numbered(most_keys(kind), "2")).await.unwrap();
    let before = server.client().list("t/").await.unwrap();
    let count = too_many_keys(kind);
    refused(apply(&server, numbered(count, "3")).await, ErrorKind::Limit, &["nothing was written", "allow_partial"]);
    assert_eq!(server.client().list("t/").await.unwrap(), before);
    apply(&server, numbered(count, "3").allow_partial()).await.unwrap();
}

async fn the_limit_is_on_what_changes_and_not_on_the_tree(kind: Kind) {
    let server = Server::start(kind).await;
    let count = too_many_keys(kind);
    apply(&server, numbered(count, "3").allow_partial()).await.unwrap();
    apply(&server, numbered(2, "4")).await.unwrap();
    let values = server.client().list("t/").await.unwrap();
    assert_eq!(values.iter().filter(|entry| entry.value == "3").count(), count - 2);
}

/// The servers that have no transactions, each with the cause that a refusal gives.
async fn without_transactions() -> [(Server, &'static str); 2] {
    let etcd2 = Server::start(Kind::Etcd2).await;
    let nats = Server::start(Kind::Nats).await;
    create_stream(&nats, "viper", json!({})).await;
    [(etcd2, "no transactions"), (nats, "allow_atomic")]
}

#[tokio::test]
async fn without_transactions_several_writes_are_refused() {
    for (server, cause) in without_transactions().await {
        for job in [numbered(2, "1").dry_run(), numbered(2, "1")] {
            refused(apply(&server, job).await, ErrorKind::Unsupported, &[cause, "allow_partial"]);
        }
        assert_eq!(server.client().list("t/").await.unwrap(), []);
    }
}

#[tokio::test]
async fn without_transactions_one_write_needs_no_leave() {
    for (server, _) in without_transactions().await {
        apply(&server, numbered(1, "1")).await.unwrap();
    }
}

#[tokio::test]
async fn without_transactions_several_writes_are_made_if_a_part_will_do() {
    for (server, _) in without_transactions().await {
        server.put("t/k0", "1").await;
        apply(&server, numbered(3, "2").allow_partial()).await.unwrap();
        assert_eq!(server.client().list("t/").await.unwrap().len(), 3);
    }
}

#[tokio::test]
async fn without_transactions_a_key_and_a_folder_may_replace_each_other() {
    for (server, _) in without_transactions().await {
        for name in ["log/a/b", "log", "log/a"] {
            apply(&server, ApplyJob::new("t/", [(name, "1")]).prune().allow_partial()).await.unwrap();
        }
    }
}

#[tokio::test]
async fn only_etcd2_refuses_a_key_that_it_would_hide() {
    for (server, _) in without_transactions().await {
        let hidden = apply(&server, ApplyJob::new("t/", [("_u", "1")])).await;
        assert_eq!(hidden.is_err_and(|error| error.to_string().contains("hides")), server.kind == Kind::Etcd2);
    }
}

/// Two sites, and the store and the documents of the leaf's mirror.
async fn through_a_mirror() -> (Sites, Store, Documents) {
    let sites = Sites::in_domains().await;
    sites.hub.put("first", "").await;
    sites.mirror_as("copy").await;
    let store = sites.leaf.store().parameter("bucket", "copy");
    let documents = Documents::plain(store.client().unwrap());
    (sites, store, documents)
}

const DOTTED_FILES: [(&str, &str); 2] = [("db/port", "1"), ("log.yaml", "level: info")];

fn dotted(files: [(&str, &str); 2]) -> ApplyJob {
    ApplyJob::new("app.", files).allow_partial()
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_takes_a_dotted_tree_through_a_mirror() {
    let (_sites, store, documents) = through_a_mirror().await;
    let (config, _watch) = follow_in(store, "app.").await;
    documents.apply(documents.plan_apply(dotted(DOTTED_FILES)).await.unwrap()).await.unwrap();
    reaches(&config, "db.port", 1).await;
    assert_eq!(tree(&config), json!({ "db": { "port": "1" }, "log": { "level": "info" } }));
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_refuses_a_plan_with_a_key_that_it_cannot_have() {
    let (_sites, _, documents) = through_a_mirror().await;
    refused(documents.plan_apply(dotted([("a", "1"), ("b c", "1")])).await, ErrorKind::Usage, &["app.b c"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_refuses_two_files_for_one_dotted_key() {
    let (_sites, _, documents) = through_a_mirror().await;
    refused(documents.plan_apply(dotted([("a/b", "1"), ("a.b", "1")])).await, ErrorKind::Usage, &["two files"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_plans_against_the_origin_of_a_mirror() {
    let (sites, store, documents) = through_a_mirror().await;
    let (config, _watch) = follow_in(store, "app.").await;
    let plan = async || documents.plan_apply(dotted(DOTTED_FILES)).await.unwrap();
    documents.apply(plan().await).await.unwrap();
    reaches(&config, "db.port", 1).await;
    // A purge never reaches the mirror.
    let origin = keystrata_integration_tests::admin::jetstream(&sites.hub).await.get_stream("KV_viper").await.unwrap();
    origin.purge().filter("$KV.viper.app.db.port").await.unwrap();
    assert_eq!(plan().await.keys().next(), Some(("app.db.port", ApplyOutcome::Create)));
}
