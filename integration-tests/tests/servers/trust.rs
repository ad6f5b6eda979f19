//! Signing, rotation, history and copying.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use keystrata::manage::{Documents, RotationOutcome};
use keystrata::pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata::source::Remote;
use keystrata::{Config, ErrorKind, Status, WatchHandle};
use keystrata_integration_tests::{Kind, Output, Server, Workspace, admin, becomes, builder, reaches, until};
use serde_json::{Value as Json, json};

crate::for_stores! {
    [
        no_read_fails_while_a_service_changes_keys,
        a_forged_value_is_rejected_until_it_is_rolled_back,
        a_rotation_of_a_tree_asks_for_its_slash,
        history_lists_each_write_with_the_current_one_first,
        a_deleted_secret_comes_back_at_the_revision_that_is_named,
        a_rollback_to_an_unknown_revision_is_refused,
        a_rollback_to_before_a_rotation_warns_of_the_old_keys,
        a_rollback_that_adds_readers_may_be_refused,
        a_rollback_is_a_replay_unless_it_is_signed_anew,
        a_rotation_is_no_replay,
        a_rollback_that_is_signed_anew_tells_of_added_readers
    ]
    on etcd: Etcd, nats: Nats
}

/// A server that holds `app/db.yaml`, which is encrypted to `old` and signed by `ops`.
async fn with_a_signed_secret(kind: Kind) -> (Server, Workspace) {
    let server = Server::start(kind).await;
    let mut here = Workspace::default();
    here.point_at(&server);
    ["old", "new", "ops"].iter().for_each(|name| here.keygen(name));
    here.store("app/db.yaml --keyring old.pub --sign-with ops.sec", "password: one");
    (server, here)
}

/// The signed secret has been rotated to `new`, and then changed.
async fn with_a_rotated_secret(kind: Kind) -> (Server, Workspace) {
    let (server, here) = with_a_signed_secret(kind).await;
    here.keystrata("rotate app/ --secret-keyring old.sec --keyring new.pub").ok();
    here.store("app/db.yaml --keyring new.pub --sign-with ops.sec", "password: two");
    (server, here)
}

/// A service that follows `app/` with the keys in `keyring`, and trusts `ops`.
async fn service(server: &Server, here: &Workspace, keyring: &str) -> (Config, WatchHandle) {
    let decryptor = PgpDecryptor::from_file(here.path(keyring)).trusted_signers(here.path("ops.pub"));
    let config = builder().add_source(Remote::new(server.store(), "app/").decryptor(decryptor)).load().await.unwrap();
    let watch = config.watch();
    (config, watch)
}

fn history(here: &Workspace) -> Json {
    here.keystrata("history app/db.yaml --output json").json()
}

async fn no_read_fails_while_a_service_changes_keys(kind: Kind) {
    let (server, here) = with_a_signed_secret(kind).await;
    here.shell("cp old.sec service.sec").ok();
    let (config, _watch) = service(&server, &here, "service.sec").await;
    let revision = || config.health().sources[0].revision;

    // The service holds both keys while the store changes over, and then only the new one.
    let before = revision();
    here.shell("cat old.sec new.sec > both && mv both service.sec").ok();
    assert_eq!(here.keystrata("rotate app/ --secret-keyring old.sec --keyring new.pub").ok(), "rotated  app/db.yaml\n");
    until("the rotated value", || revision() != before).await;
    here.shell("cp new.sec only && mv only service.sec").ok();
    here.store("app/db.yaml --keyring new.pub --sign-with ops.sec", "password: two");
    reaches(&config, "db.password", "two").await;
    assert!(config.health().sources[0].last_error.is_none(), "no read ever failed: {}", config.health());
    here.keystrata("get app/db.yaml --secret-keyring old.sec").fails(1, "no such secret key");
}

async fn a_forged_value_is_rejected_until_it_is_rolled_back(kind: Kind) {
    let (server, here) = with_a_rotated_secret(kind).await;
    let (config, _watch) = service(&server, &here, "new.sec").await;
    here.keygen("mallory");
    here.store("app/db.yaml --keyring new.pub --sign-with mallory.sec", "password: forged");
    assert_eq!(becomes(&config, Status::Rejected).await.unwrap().kind(), ErrorKind::Untrusted);
    assert_eq!(config.get::<String>("db.password").unwrap(), "two");
    here.keystrata("rollback app/db.yaml").ok();
    becomes(&config, Status::Fresh).await;
}

async fn a_rotation_of_a_tree_asks_for_its_slash(kind: Kind) {
    let (_server, here) = with_a_signed_secret(kind).await;
    here.keystrata("rotate app --secret-keyring new.sec --keyring new.pub").fails(1, "end the path in `/`");
}

async fn history_lists_each_write_with_the_current_one_first(kind: Kind) {
    let (_server, here) = with_a_rotated_secret(kind).await;
    let history = history(&here);
    assert_eq!((history.as_array().unwrap().len(), &history[0]["current"]), (3, &json!(true)));
}

async fn a_deleted_secret_comes_back_at_the_revision_that_is_named(kind: Kind) {
    let (server, here) = with_a_rotated_secret(kind).await;
    let (config, _watch) = service(&server, &here, "new.sec").await;
    let history = history(&here);
    here.keystrata("delete app/db.yaml").ok();
    here.keystrata(&format!("rollback app/db.yaml --to {}", history[1]["revision"])).ok();
    reaches(&config, "db.password", "one").await;
}

async fn a_rollback_to_an_unknown_revision_is_refused(kind: Kind) {
    let (_server, here) = with_a_signed_secret(kind).await;
    here.keystrata("rollback app/db.yaml --to 999").fails(1, "keeps no such");
}

async fn a_rollback_to_before_a_rotation_warns_of_the_old_keys(kind: Kind) {
    let (_server, here) = with_a_rotated_secret(kind).await;
    here.keystrata(&format!("rollback app/db.yaml --to {}", history(&here)[2]["revision"]))
        .fails(0, "not encrypted to the same");
}

/// An etcd whose tree `t/` holds 150 encrypted numbers and then one plain value. The workspace has the key `new`.
async fn with_a_tree_to_rotate() -> (Server, Workspace) {
    let server = Server::start(Kind::Etcd).await;
    let here = Workspace::on(&server);
    here.keygen("new");
    for index in 0..150 {
        server.put(&format!("t/{index:03}"), here.encrypt(index.to_string())).await;
    }
    server.put("t/plain", "as it is").await;
    (server, here)
}

/// Documents that are read with the default key, and written to `new`.
fn to_the_new_key(server: &Server, here: &Workspace) -> Documents {
    let keyring = |name| Keyring::from_file(here.path(name)).unwrap();
    Documents::encrypted(server.client())
        .secret_keyring(keyring(".secring.gpg"))
        .encryptor(Encryptor::new(&keyring("new.pub")).unwrap())
}

/// What `list` prints for the first `count` numbers of the tree.
fn listed_numbers(count: usize) -> String {
    (0..count).map(|index| format!("t/{index:03}: {index}\n")).collect()
}

#[tokio::test(flavor = "multi_thread")]
async fn a_dry_run_of_a_rotation_writes_nothing() {
    let (server, here) = with_a_tree_to_rotate().await;
    let before = server.client().list("t/").await.unwrap();
    assert_eq!(here.keystrata("rotate t/ --keyring new.pub --dry-run").ok().matches("rotated").count(), 150);
    assert_eq!(server.client().list("t/").await.unwrap(), before);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_that_was_killed_is_finished_by_the_next() {
    let (server, here) = with_a_tree_to_rotate().await;
    let client = server.client();
    let before = client.list("t/").await.unwrap();
    let killed = here.start("keystrata rotate t/ --keyring new.pub");
    keystrata_integration_tests::eventually("it to begin", async || {
        if client.get("t/000").await.unwrap() == before[0] { None } else { Some(()) }
    })
    .await;
    drop(killed);

    let keys = to_the_new_key(&server, &here).rotate("t/").run(|_, _| {}).await.unwrap();
    assert_eq!([&keys[0].outcome, &keys[150].outcome], [&RotationOutcome::Current, &RotationOutcome::Plain]);
    assert_eq!(here.keystrata("list t/ --secret-keyring new.sec").stdout, listed_numbers(150));
    assert_eq!(client.get("t/plain").await.unwrap(), before[150]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_loses_nothing_to_another_writer() {
    let (server, here) = with_a_tree_to_rotate().await;
    // After the listing is taken, and before its turn comes, the last key is written again.
    let is_first = Arc::new(AtomicBool::new(true));
    let interfere = |_: &_, _| {
        if is_first.swap(false, Ordering::SeqCst) {
            here.store("t/149", "written meanwhile");
        }
    };
    to_the_new_key(&server, &here).rotate("t/").run(interfere).await.unwrap();
    let listed = here.keystrata("list t/ --secret-keyring new.sec").stdout;
    assert_eq!(listed, listed_numbers(149) + "t/149: written meanwhile\n");
}

async fn with_an_unsigned_value() -> (Server, Workspace) {
    let server = Server::start(Kind::Etcd).await;
    let here = Workspace::on(&server);
    here.keygen("new");
    here.store("u/unsigned", "x");
    (server, here)
}

#[tokio::test]
async fn a_rotation_with_trusted_signers_refuses_an_unsigned_value() {
    let (_server, here) = with_an_unsigned_value().await;
    here.keystrata("rotate u/unsigned --keyring new.pub --sign-with new.sec --trusted-signers new.pub")
        .fails(1, "not signed");
}

#[tokio::test]
async fn a_rotation_that_signs_goes_on_past_a_foreign_value() {
    let (_server, here) = with_an_unsigned_value().await;
    here.keygen("stranger");
    here.store("u/foreign --keyring stranger.pub", "x");
    let output = here.keystrata("rotate u/ --keyring new.pub --sign-with new.sec");
    assert!(
        output.stdout == "failed   u/foreign\nrotated  u/unsigned\n"
            && output.fails(1, "u/foreign").contains("not verified")
    );
    here.keystrata("get u/unsigned --secret-keyring new.sec --trusted-signers new.pub").ok();
}

/// A Consul that holds two encrypted values beneath `app/`, and an empty NATS.
struct Migration {
    from: Server,
    to: Server,
    here: Workspace,
}

impl Migration {
    async fn start() -> Self {
        let from = Server::start(Kind::Consul).await;
        let to = Server::start(Kind::Nats).await;
        let here = Workspace::on(&from);
        here.store("app/db/a.yaml --sign-with .secring.gpg", "a: 1");
        here.store("app/b", "b");
        Self { from, to, here }
    }

    fn copy(&self, flags: &str) -> Output {
        self.here.keystrata(&format!("copy app/ --to-backend nats --to-endpoint {} {flags}", self.to.endpoint))
    }
}

#[tokio::test]
async fn ciphertext_is_copied_unchanged_from_consul_to_nats() {
    let migration = Migration::start().await;
    migration.copy("").ok();
    let Migration { from, to, mut here } = migration;
    assert_eq!(to.client().get("app/b").await.unwrap().value, from.client().get("app/b").await.unwrap().value);
    here.point_at(&to);
    assert_eq!(here.keystrata("get app/db/a.yaml --trusted-signers .pubring.gpg").ok(), "a: 1\n");
}

#[tokio::test]
async fn a_dry_run_copies_nothing_from_consul_to_nats() {
    let migration = Migration::start().await;
    assert_eq!(
        migration.copy("--dry-run").ok(),
        "created     app/b -> app/b\ncreated     app/db/a.yaml -> app/db/a.yaml\n"
    );
    assert_eq!(migration.to.client().list("app").await.unwrap(), []);
}

#[tokio::test]
async fn a_copy_from_consul_to_nats_overwrites_only_when_told_to() {
    let migration = Migration::start().await;
    migration.to.put("app/db/a.yaml", "other").await;
    migration.copy("").fails(1, "--overwrite");
    assert_eq!(migration.to.client().find("app/b").await, Ok(None));
    assert_eq!(migration.copy("--overwrite --output json").json()["keys"][1]["outcome"], "overwritten");
    // Both keys now hold what their sources do.
    assert_eq!(migration.copy("").ok().matches("unchanged").count(), 2);
}

#[tokio::test]
async fn a_copy_from_consul_to_nats_may_turn_slashes_into_dots() {
    let migration = Migration::start().await;
    assert!(migration.copy("dots.").ok().contains("app/db/a.yaml -> dots.db.a.yaml"));
}

#[tokio::test]
async fn a_dotted_copy_from_consul_to_nats_refuses_a_name_with_its_own_dots() {
    let migration = Migration::start().await;
    migration.here.store("app/a.example --plaintext", "x");
    migration.copy("dots.").fails(2, "its own dots");
}

const REJECTING_REPLAYS: &str =
    "--secure-remote a.yaml --trusted-signers .pubring.gpg --reject-replays --cache-dir cache --reveal";

/// A server with two signed versions of `a.yaml`. Only the first is encrypted to `leaver` too, by `old.pub`.
async fn after_a_reader_has_left(kind: Kind) -> (Server, Workspace) {
    let server = Server::start(kind).await;
    let here = Workspace::on(&server);
    here.keygen("leaver");
    here.shell("cat .pubring.gpg leaver.pub > old.pub").ok();
    here.store("a.yaml --sign-with .secring.gpg --keyring old.pub", "n: 1");
    here.store("a.yaml --sign-with .secring.gpg", "n: 2");
    (server, here)
}

async fn a_rollback_that_adds_readers_may_be_refused(kind: Kind) {
    let (_server, here) = after_a_reader_has_left(kind).await;
    here.keystrata("rollback a.yaml --same-readers").fails(1, "readers added");
    // The refusal wrote nothing, so the same rollback is still to be made.
    here.keystrata("rollback a.yaml").fails(0, "readers added");
}

async fn a_rollback_is_a_replay_unless_it_is_signed_anew(kind: Kind) {
    let (_server, here) = after_a_reader_has_left(kind).await;
    let first = here.keystrata("history a.yaml -o json").json()[1]["revision"].clone();
    let watch = here.start(&format!("keystrata watch {REJECTING_REPLAYS}"));
    watch.says("2").await;
    here.keystrata("rollback a.yaml").ok();
    watch.says("is a replay").await;
    here.keystrata(&format!("show {REJECTING_REPLAYS}")).fails(1, "`keystrata rollback` with `--sign-with`");
    here.keystrata(&format!("rollback a.yaml --to {first} --sign-with .secring.gpg")).fails(0, "readers removed");
    watch.says("2 -> 1").await;
}

/// A rotation keeps the signature, and so its date.
async fn a_rotation_is_no_replay(kind: Kind) {
    let (_server, here) = after_a_reader_has_left(kind).await;
    here.keystrata("rollback a.yaml --sign-with .secring.gpg").ok();
    let show = format!("show n {REJECTING_REPLAYS}");
    // The cache notes the date of the signature.
    here.keystrata(&show).ok();
    assert!(!here.keystrata("rotate a.yaml --keyring old.pub").stderr.contains("--restore"));
    assert_eq!(here.keystrata(&show).ok(), "1\n");
}

async fn a_rollback_that_is_signed_anew_tells_of_added_readers(kind: Kind) {
    let (_server, here) = after_a_reader_has_left(kind).await;
    here.keystrata("rotate a.yaml --keyring old.pub").ok();
    // The earlier value had fewer readers than the current one.
    here.keystrata("rollback a.yaml --sign-with .secring.gpg --keyring old.pub")
        .fails(0, "of a.yaml changes: not encrypted to the same keys; readers added");
}

/// An etcd on which `app` may write beneath `drop/`, and may not read there.
async fn with_a_blind_writer() -> (Server, Workspace) {
    let server = keystrata_integration_tests::guards::guarded_etcd(&[], "secret").await;
    admin::etcdctl(&server, "--user root:root role grant-permission app --prefix write drop/");
    let mut here = Workspace::on(&server);
    here.set("KEYSTRATA_PASSWORD", "secret");
    (server, here)
}

#[tokio::test]
async fn a_writer_who_may_not_read_etcd_can_still_write() {
    let (_server, here) = with_a_blind_writer().await;
    here.keystrata("set drop/a --user app --value 1").fails(0, "may change");
    assert_eq!(here.shell("KEYSTRATA_PASSWORD=root keystrata get drop/a --user root").ok(), "1\n");
}

#[tokio::test]
async fn a_writer_who_may_not_read_etcd_cannot_promise_the_same_readers() {
    let (_server, here) = with_a_blind_writer().await;
    here.keystrata("set drop/a --user app --value 1").ok();
    here.keystrata("set drop/a --user app --value 2 --same-readers").fails(1, "nothing was written");
    assert_eq!(here.shell("KEYSTRATA_PASSWORD=root keystrata get drop/a --user root").ok(), "1\n");
}

#[tokio::test]
async fn consul_and_a_nats_bucket_of_one_value_get_a_backup() {
    for kind in [Kind::Consul, Kind::Nats] {
        let server = Server::start(kind).await;
        if kind == Kind::Nats {
            admin::create_bucket(&server, async_nats::jetstream::kv::Config { history: 1, ..Default::default() }).await;
        }
        let here = Workspace::on(&server);
        here.keygen("wrong");
        here.store("app/a", "x");
        here.keystrata("rotate app/ --keyring wrong.pub --backup-dir kept").fails(0, "--restore kept/");
        assert_eq!(here.shell("keystrata rotate --restore kept/*; keystrata get app/a").ok(), "restored app/a\nx\n");
    }
}
