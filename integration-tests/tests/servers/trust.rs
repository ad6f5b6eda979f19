//! Signing, rotation, history and copying.

use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};

use keystrata::manage::{Documents, RotationOutcome};
use keystrata::pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata::source::Remote;
use keystrata::{ErrorKind, Status};
use keystrata_integration_tests::{Kind, Server, Workspace, admin, becomes, builder, reaches, until};
use serde_json::json;

crate::for_stores!([the_whole_life_of_a_secret, a_rollback_is_a_replay_unless_it_is_signed_anew] on etcd: Etcd, nats: Nats);

async fn the_whole_life_of_a_secret(kind: Kind) {
    let server = Server::start(kind).await;
    let mut here = Workspace::default();
    here.point_at(&server);
    ["old", "new", "ops", "mallory"].iter().for_each(|name| here.keygen(name));
    here.store("app/db.yaml --keyring old.pub --sign-with ops.sec", "password: one");

    here.shell("cp old.sec service.sec").ok();
    let decryptor = PgpDecryptor::from_file(here.path("service.sec")).trusted_signers(here.path("ops.pub"));
    let config = builder().add_source(Remote::new(server.store(), "app/").decryptor(decryptor)).load().await.unwrap();
    let _watch = config.watch();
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

    here.store("app/db.yaml --keyring new.pub --sign-with mallory.sec", "password: forged");
    assert_eq!(becomes(&config, Status::Rejected).await.unwrap().kind(), ErrorKind::Untrusted);
    assert_eq!(config.get::<String>("db.password").unwrap(), "two");

    here.keystrata("rotate app --secret-keyring new.sec --keyring new.pub").fails(1, "end the path in `/`");
    let history = here.keystrata("history app/db.yaml --output json").json();
    assert_eq!((history.as_array().unwrap().len(), &history[0]["current"]), (4, &json!(true)));
    here.keystrata("rollback app/db.yaml").ok();
    becomes(&config, Status::Fresh).await;
    here.keystrata("delete app/db.yaml").ok();
    here.keystrata(&format!("rollback app/db.yaml --to {}", history[2]["revision"])).ok();
    reaches(&config, "db.password", "one").await;
    here.keystrata("rollback app/db.yaml --to 999").fails(1, "keeps no such");
    here.keystrata(&format!("rollback app/db.yaml --to {}", history[3]["revision"]))
        .fails(0, "not encrypted to the same");
}

#[tokio::test(flavor = "multi_thread")]
async fn a_rotation_can_be_killed_and_loses_nothing_to_another_writer() {
    let server = Server::start(Kind::Etcd).await;
    let here = Workspace::on(&server);
    here.keygen("new");
    for index in 0..150 {
        server.put(&format!("t/{index:03}"), here.encrypt(index.to_string())).await;
    }
    server.put("t/plain", "as it is").await;
    let client = server.client();
    let before = server.client().list("t/").await.unwrap();
    assert_eq!(here.keystrata("rotate t/ --keyring new.pub --dry-run").ok().matches("rotated").count(), 150);
    assert_eq!(client.list("t/").await.unwrap(), before);

    let killed = here.start("keystrata rotate t/ --keyring new.pub");
    keystrata_integration_tests::eventually("it to begin", async || {
        if client.get("t/000").await.unwrap() == before[0] { None } else { Some(()) }
    })
    .await;
    drop(killed);

    // After the listing is taken, and before its turn comes, the last key is written again.
    let keyring = |name| Keyring::from_file(here.path(name)).unwrap();
    let documents = Documents::encrypted(client.clone())
        .secret_keyring(keyring(".secring.gpg"))
        .encryptor(Encryptor::new(&keyring("new.pub")).unwrap());
    let is_first = Arc::new(AtomicBool::new(true));
    let interfere = |_: &_, _| {
        if is_first.swap(false, Ordering::SeqCst) {
            here.store("t/149", "written meanwhile");
        }
    };
    let keys = documents.rotate("t/").run(interfere).await.unwrap();
    assert_eq!([&keys[0].outcome, &keys[150].outcome], [&RotationOutcome::Current, &RotationOutcome::Plain]);
    let listed = here.keystrata("list t/ --secret-keyring new.sec").stdout;
    assert_eq!(
        listed,
        (0..149).map(|index| format!("t/{index:03}: {index}\n")).collect::<String>() + "t/149: written meanwhile\n"
    );
    assert_eq!(client.get("t/plain").await.unwrap(), before[150]);
}

#[tokio::test]
async fn a_rotation_reports_foreign_and_unsigned_values() {
    let server = Server::start(Kind::Etcd).await;
    let here = Workspace::on(&server);
    here.keygen("new");
    here.keygen("stranger");
    here.store("u/foreign --keyring stranger.pub", "x");
    here.store("u/unsigned", "x");
    here.keystrata("rotate u/unsigned --keyring new.pub --sign-with new.sec --trusted-signers new.pub")
        .fails(1, "not signed");
    let output = here.keystrata("rotate u/ --keyring new.pub --sign-with new.sec");
    assert!(
        output.stdout == "failed   u/foreign\nrotated  u/unsigned\n"
            && output.fails(1, "u/foreign").contains("not verified")
    );
    here.keystrata("get u/unsigned --secret-keyring new.sec --trusted-signers new.pub").ok();
}

#[tokio::test]
async fn ciphertext_is_copied_unchanged_from_consul_to_nats() {
    let from = Server::start(Kind::Consul).await;
    let to = Server::start(Kind::Nats).await;
    let mut here = Workspace::on(&from);
    here.store("app/db/a.yaml --sign-with .secring.gpg", "a: 1");
    here.store("app/b", "b");
    let copy =
        |flags: &str| here.keystrata(&format!("copy app/ --to-backend nats --to-endpoint {} {flags}", to.endpoint));
    assert_eq!(copy("--dry-run").ok(), "created     app/b -> app/b\ncreated     app/db/a.yaml -> app/db/a.yaml\n");
    assert_eq!(to.client().list("app").await.unwrap(), []);
    to.put("app/db/a.yaml", "other").await;
    copy("").fails(1, "--overwrite");
    assert_eq!(to.client().find("app/b").await, Ok(None));
    assert_eq!(copy("--overwrite --output json").json()["keys"][1]["outcome"], "overwritten");
    assert_eq!(copy("").ok().matches("unchanged").count(), 2);
    assert!(copy("dots.").ok().contains("app/db/a.yaml -> dots.db.a.yaml"));
    here.store("app/a.example --plaintext", "x");
    copy("dots.").fails(2, "its own dots");
    assert_eq!(to.client().get("app/b").await.unwrap().value, from.client().get("app/b").await.unwrap().value);
    here.point_at(&to);
    assert_eq!(here.keystrata("get app/db/a.yaml --trusted-signers .pubring.gpg").ok(), "a: 1\n");
}

async fn a_rollback_is_a_replay_unless_it_is_signed_anew(kind: Kind) {
    let server = Server::start(kind).await;
    let here = Workspace::on(&server);
    here.keygen("leaver");
    here.shell("cat .pubring.gpg leaver.pub > old.pub").ok();
    here.store("a.yaml --sign-with .secring.gpg --keyring old.pub", "n: 1");
    here.store("a.yaml --sign-with .secring.gpg", "n: 2");
    let first = here.keystrata("history a.yaml -o json").json()[1]["revision"].clone();
    let layers = "--secure-remote a.yaml --trusted-signers .pubring.gpg --reject-replays --cache-dir cache --reveal";
    let watch = here.start(&format!("keystrata watch {layers}"));
    watch.says("2").await;
    here.keystrata("rollback a.yaml --same-readers").fails(1, "readers added");
    here.keystrata("rollback a.yaml").fails(0, "readers added");
    watch.says("is a replay").await;
    here.keystrata(&format!("show {layers}")).fails(1, "`keystrata rollback` with `--sign-with`");
    here.keystrata(&format!("rollback a.yaml --to {first} --sign-with .secring.gpg")).fails(0, "readers removed");
    watch.says("2 -> 1").await;
    // A rotation keeps the signature, and so its date.
    assert!(!here.keystrata("rotate a.yaml --keyring old.pub").stderr.contains("--restore"));
    assert_eq!(here.keystrata(&format!("show n {layers}")).ok(), "1\n");
    // The earlier value had fewer readers than the current one.
    here.keystrata("rollback a.yaml --sign-with .secring.gpg --keyring old.pub")
        .fails(0, "of a.yaml changes: not encrypted to the same keys; readers added");
}

#[tokio::test]
async fn a_writer_who_may_not_read_etcd_can_still_write() {
    let server = keystrata_integration_tests::guards::guarded_etcd(&[], "secret").await;
    admin::etcdctl(&server, "--user root:root role grant-permission app --prefix write drop/");
    let mut here = Workspace::on(&server);
    here.set("KEYSTRATA_PASSWORD", "secret");
    here.keystrata("set drop/a --user app --value 1").fails(0, "may change");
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
