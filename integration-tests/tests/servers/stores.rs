//! The main job, on each real store. `scripts/test compose` runs these against its containers too.

use std::time::Duration;

use keystrata::source::Remote;
use keystrata::{ErrorKind, Place, Status};
use keystrata_integration_tests::{Kind, Server, Workspace, becomes, builder, reaches, refused, soon, tree};
use keystrata_testkit::Conformance;
use serde_json::json;

crate::for_stores! {
    [
        conforms,
        an_encrypted_change_reaches_subscribers,
        an_updated_value_names_its_key_and_revision,
        trees_and_documents_merge,
        a_tree_follows_keys_that_come_and_go,
        each_kind_of_bad_input_has_its_own_error,
        a_bad_update_is_rejected_and_the_next_is_applied,
        get_prints_a_document,
        list_prints_each_document,
        a_deleted_key_is_gone,
        a_connection_does_not_depend_on_the_runtime_that_made_it
    ]
    on etcd: Etcd, consul: Consul, nats: Nats, dir: Dir, etcd2: Etcd2, firestore: Firestore
}

async fn conforms(kind: Kind) {
    let server = Server::any(kind).await;
    let client = server.client();
    let suite = Conformance::new(client.provider(), "conformance");
    match kind {
        Kind::Firestore => suite.without_nested_keys(),
        Kind::Etcd2 => suite.without_binary_values(),
        _ => suite,
    }
    .run()
    .await
    .unwrap();
}

async fn a_connection_does_not_depend_on_the_runtime_that_made_it(kind: Kind) {
    let server = Server::any(kind).await;
    let here = Workspace::on(&server);
    let source = Remote::new(server.store(), "runtimes/app.yaml");
    here.store("runtimes/app.yaml", "n: 1");
    let sources = builder().add_source(source.keyring(here.path(".secring.gpg")));
    let on_one_thread = move || {
        let runtime = || tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
        let (config, _first_watch) = runtime().block_on(async {
            let config = sources.load().await.unwrap();
            let watch = config.watch();
            here.store("runtimes/app.yaml", "n: 2");
            assert_eq!((config.reload_blocking(), config.get("n")), (Ok(()), Ok(2)));
            (config, watch)
        });
        assert_eq!(config.health().sources[0].status, Status::Stale);
        runtime().block_on(async {
            let _watch = config.watch();
            here.store("runtimes/app.yaml", "n: 3");
            reaches(&config, "n", 3).await;
        });
    };
    soon(tokio::task::spawn_blocking(on_one_thread)).await.unwrap();
}

async fn an_encrypted_change_reaches_subscribers(kind: Kind) {
    let server = Server::any(kind).await;
    let here = Workspace::on(&server);
    here.store("main/app.yaml", "rate: 5");
    let source = || Remote::new(server.store(), "main/app.yaml").keyring(here.path(".secring.gpg"));
    let by_name = match kind {
        Kind::Firestore => builder().add_source(source()),
        _ => builder().add_secure_remote_provider(
            &kind.name(),
            &server.endpoint,
            "main/app.yaml",
            here.path(".secring.gpg"),
        ),
    };
    let mut followers = Vec::new();
    for builder in [by_name, builder().add_source(source().poll(Duration::from_millis(50)))] {
        let config = builder.load().await.unwrap();
        followers.push((config.subscribe("rate"), config.live::<u32>("rate").unwrap(), config.watch(), config));
    }
    for rate in [6, 7] {
        here.store("main/app.yaml", &format!("rate: {rate}"));
        for (changes, live, ..) in &mut followers {
            let change = soon(changes.recv()).await.unwrap();
            assert_eq!((change.old.get("rate"), change.new.get("rate"), *live.load()), (Ok(rate - 1), Ok(rate), rate));
            assert_eq!(change.paths.iter().map(|change| change.path.to_string()).collect::<Vec<_>>(), ["rate"]);
        }
    }
}

async fn an_updated_value_names_its_key_and_revision(kind: Kind) {
    const KEY: &str = "origin/app.yaml";
    let server = Server::any(kind).await;
    let here = Workspace::on(&server);
    here.store(KEY, "rate: 5");
    let source = Remote::new(server.store(), KEY).keyring(here.path(".secring.gpg"));
    let config = builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();
    here.store(KEY, "rate: 6");
    reaches(&config, "rate", 6).await;
    let origin = config.value("rate").unwrap().unwrap().origin().unwrap();
    let stored = server.client().get(KEY).await.unwrap();
    assert!(
        matches!(origin.place(), Place::Store { key, revision, .. } if *key == stored.key && *revision == stored.revision),
        "{origin}"
    );
}

async fn trees_and_documents_merge(kind: Kind) {
    let server = Server::any(kind).await;
    for (key, value) in [
        ("both/common", "{\"a\": 1}"),
        ("both/svc", "{\"b\": 2}"),
        ("app/port", "5433"),
        ("app/log.yaml", "level: info"),
        ("apple/x", "1"),
    ] {
        server.put(key, value).await;
    }
    let config = ["both/common", "both/svc", "app/"]
        .into_iter()
        .fold(builder(), |builder, path| builder.add_source(Remote::new(server.store(), path)));
    let config = config.set_default("port", 1).load().await.unwrap();
    assert_eq!(tree(&config), json!({ "a": 1, "b": 2, "port": "5433", "log": { "level": "info" } }));
}

async fn a_tree_follows_keys_that_come_and_go(kind: Kind) {
    let server = Server::any(kind).await;
    server.put("followed/port", "5433").await;
    let source = Remote::new(server.store(), "followed/");
    let config = builder().add_source(source).set_default("port", 1).load().await.unwrap();
    let _watch = config.watch();
    server.put("followed/name", "x").await;
    reaches(&config, "name", "x").await;
    server.client().delete("followed/port", None).await.unwrap();
    reaches(&config, "port", 1).await;
}

async fn each_kind_of_bad_input_has_its_own_error(kind: Kind) {
    let server = Server::any(kind).await;
    let here = Workspace::on(&server);
    here.keygen("other");
    let mut altered = here.encrypt("password: canary");
    let middle = altered.len() - 40;
    altered[middle] = if altered[middle] == b'A' { b'B' } else { b'A' };
    server.put("bad/good.yaml", here.encrypt("password: canary")).await;
    server.put("bad/altered.yaml", altered).await;
    server.put("bad/broken.yaml", here.encrypt("password: [canary")).await;
    server.put("bad/plain.yaml", "password: canary").await;

    let closed = Server::stopped(kind, Default::default());
    let secure = |server: &Server, key, keyring| Remote::new(server.store(), key).keyring(here.path(keyring));
    let cases = [
        (secure(&closed, "bad/good.yaml", ".secring.gpg"), ErrorKind::Unreachable, "bad/good.yaml"),
        (secure(&server, "bad/none.yaml", ".secring.gpg"), ErrorKind::NotFound, "bad/none.yaml"),
        (secure(&server, "bad/good.yaml", "other.sec"), ErrorKind::WrongKey, "bad/good.yaml"),
        (secure(&server, "bad/altered.yaml", ".secring.gpg"), ErrorKind::Tampered, "bad/altered.yaml"),
        (secure(&server, "bad/broken.yaml", ".secring.gpg"), ErrorKind::Parse, "bad/broken.yaml:"),
        (secure(&server, "bad/plain.yaml", ".secring.gpg"), ErrorKind::EncryptionMismatch, "not encrypted"),
        (Remote::new(server.store(), "bad/good.yaml"), ErrorKind::EncryptionMismatch, "looks encrypted"),
    ];
    for (source, error_kind, words) in cases {
        let error = refused(builder().add_source(source).load().await, error_kind, &[&kind.name(), words]);
        assert!(error.remedy().is_some() && !format!("{error:?}").contains("canary"), "{error}");
    }
}

async fn a_bad_update_is_rejected_and_the_next_is_applied(kind: Kind) {
    const KEY: &str = "rejected/app.yaml";
    let server = Server::any(kind).await;
    let here = Workspace::on(&server);
    server.put(KEY, here.encrypt("password: canary")).await;
    let source = Remote::new(server.store(), KEY).keyring(here.path(".secring.gpg"));
    let config = builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();
    for (round, bad) in [here.encrypt(""), here.encrypt("a: ["), Vec::new()].into_iter().enumerate() {
        let before: String = config.get("password").unwrap();
        server.put(KEY, bad).await;
        becomes(&config, Status::Rejected).await;
        assert_eq!(config.get("password"), Ok(before));
        server.put(KEY, here.encrypt(format!("password: p{round}"))).await;
        reaches(&config, "password", format!("p{round}")).await;
        becomes(&config, Status::Fresh).await;
    }
}

/// Stores `a.json` and `b` in `folder`. Each test has its own, since the compose file's servers are shared.
async fn with_two_documents(kind: Kind, folder: &str) -> (Server, Workspace) {
    let server = Server::any(kind).await;
    let here = Workspace::on(&server);
    here.store(&format!("{folder}/a.json"), "{\"a\": 1}");
    here.store(&format!("{folder}/b"), "two\n");
    (server, here)
}

async fn get_prints_a_document(kind: Kind) {
    let (_server, here) = with_two_documents(kind, "read").await;
    assert_eq!(here.keystrata("get read/a.json").ok(), "{\"a\": 1}\n");
    assert_eq!(here.keystrata("get --raw read/b").ok(), "two\n");
}

async fn list_prints_each_document(kind: Kind) {
    let (_server, here) = with_two_documents(kind, "crypt").await;
    assert_eq!(here.keystrata("list crypt").ok(), "crypt/a.json: {\"a\": 1}\ncrypt/b: two\n\n");
}

async fn a_deleted_key_is_gone(kind: Kind) {
    let (_server, here) = with_two_documents(kind, "deleted").await;
    here.keystrata("delete deleted/b").ok();
    here.keystrata("get deleted/b").fails(1, "no such key");
    here.keystrata("delete deleted/b").fails(1, "no such key");
    assert_eq!(here.keystrata("list deleted/ --keys-only").ok(), "deleted/a.json\n");
}

#[tokio::test]
async fn the_suite_fails_a_store_that_cannot_do_what_is_claimed() {
    let server = Server::start(Kind::Etcd2).await;
    let error = Conformance::new(server.client().provider(), "claims").run().await.unwrap_err();
    assert_eq!(error.problems().iter().map(|problem| &problem.key).collect::<Vec<_>>(), ["binary_values"]);
}
