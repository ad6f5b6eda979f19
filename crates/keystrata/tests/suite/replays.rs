//! A source that rejects replays never goes back to an older signed value.

use keystrata::pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata::source::{FirstOf, Remote};
use keystrata::{Config, ConfigBuilder, ErrorKind, Status};
use keystrata_test_support::{Workspace, builder, fixture, memory, refused, remote};
use keystrata_testkit::MemoryProvider;

fn signed(key: &str, document: &str) -> Vec<u8> {
    let keys = Keyring::from_file(fixture("curve.sec")).unwrap();
    Encryptor::new(&keys).unwrap().signed_by(&keys).unwrap().encrypt(key, document.as_bytes()).unwrap()
}

fn guarded(source: Remote) -> Remote {
    source
        .decryptor(PgpDecryptor::from_file(fixture("curve.sec")).trusted_signers(fixture("curve.pub")))
        .reject_replays()
}

/// A guarded tree with a cache, in which `n` has gone from the signed value `older` to `newer`.
struct Updated {
    here: Workspace,
    store: MemoryProvider,
    older: Vec<u8>,
    newer: Vec<u8>,
}

impl Updated {
    async fn start() -> (Self, Config) {
        // Both are signed within one second, which is as fine as OpenPGP's own time goes.
        let older = signed("app/n", "1");
        let newer = signed("app/n", "2");
        let tree = Self { here: Workspace::default(), store: memory(&[]), older, newer };
        tree.store.set("app/other", signed("app/other", "0"));
        tree.store.set("app/n", tree.older.clone());
        let config = tree.sources().validate_as("n", |_: &Option<u8>, _| {}).load().await.unwrap();
        tree.store.set("app/n", tree.newer.clone());
        assert_eq!((config.reload().await, config.get("n")), (Ok(()), Ok(2)));
        (tree, config)
    }

    fn sources(&self) -> ConfigBuilder {
        builder().cache_dir(self.here.path("cache")).add_source(guarded(remote(&self.store, "app/")))
    }
}

#[tokio::test]
async fn only_a_value_older_than_the_last_accepted_one_is_a_replay() {
    let (tree, config) = Updated::start().await;
    let invalid = signed("app/n", "x");
    for (value, kind) in
        [(&tree.older, Some(ErrorKind::Untrusted)), (&invalid, Some(ErrorKind::Invalid)), (&tree.newer, None)]
    {
        tree.store.set("app/n", value.clone());
        assert_eq!((config.reload().await.err().map(|error| error.kind()), config.get("n")), (kind, Ok(2)));
    }
}

#[tokio::test]
async fn an_older_value_is_rejected_after_a_delete_and_a_restart() {
    let (tree, config) = Updated::start().await;
    tree.store.remove("app/n");
    config.reload().await.unwrap();
    tree.store.set("app/n", tree.older.clone());
    refused(config.reload().await, ErrorKind::Untrusted, &["app/n", "replay", "rollback"]);
    assert_eq!(config.health().sources[0].status, Status::Rejected);

    drop(config);
    refused(tree.sources().load().await, ErrorKind::Untrusted, &["replay"]);
    tree.store.set("app/n", tree.newer.clone());
    tree.sources().load().await.unwrap();
}

#[tokio::test]
async fn a_damaged_record_of_the_newest_values_is_refused() {
    let (tree, config) = Updated::start().await;
    drop(config);
    tree.here.shell("for file in cache/*.newest; do echo damaged > $file; done").ok();
    refused(tree.sources().load().await, ErrorKind::Parse, &["delete it"]);
}

#[tokio::test]
async fn a_member_that_lags_does_not_take_a_group_back() {
    let main = memory(&[]);
    let spare = memory(&[]);
    spare.set("a.yaml", signed("a.yaml", "n: 1"));
    main.set("a.yaml", signed("a.yaml", "n: 2"));
    let group = FirstOf::new([&main, &spare].map(|store| guarded(remote(store, "a.yaml"))));
    let config = builder().add_source(group).load().await.unwrap();
    main.go_down();
    refused(config.reload().await, ErrorKind::Untrusted, &["replay"]);
}

#[tokio::test]
async fn it_needs_trusted_signers() {
    let source = remote(&memory(&[]), "a.yaml").keyring(fixture("curve.sec")).reject_replays();
    refused(builder().add_source(source).load().await, ErrorKind::Usage, &["trusted_signers"]);
}

#[tokio::test]
async fn signatures_and_the_record_in_their_stored_forms_are_put_in_order() {
    let here = Workspace::default();
    let store = memory(&[]);
    here.shell(&format!("cp -r {} cache", fixture("../v2/cache").display())).ok();
    let decryptor = || PgpDecryptor::from_file(fixture("curve.sec")).trusted_signers(fixture("rsa.pub"));
    let load = || {
        builder()
            .cache_dir(here.path("cache"))
            .add_source(remote(&store, "store/signed.yaml").decryptor(decryptor()).reject_replays())
            .load()
    };
    store.set("store/signed.yaml", std::fs::read(fixture("store/signed.yaml")).unwrap());
    refused(load().await, ErrorKind::Untrusted, &["replay"]);
    store.set("store/signed.yaml", std::fs::read(fixture("../v2/signed.yaml")).unwrap());
    assert_eq!(load().await.unwrap().get::<String>("db.password").unwrap(), "fixture");
}
