//! A source that rejects replays never goes back to an older signed value.

use keystrata::pgp::{Encryptor, Keyring, PgpDecryptor};
use keystrata::source::{FirstOf, Remote};
use keystrata::{ConfigBuilder, ErrorKind, Status};
use keystrata_test_support::{Workspace, builder, fixture, memory, refused, remote};

fn signed(key: &str, document: &str) -> Vec<u8> {
    let keys = Keyring::from_file(fixture("curve.sec")).unwrap();
    Encryptor::new(&keys).unwrap().signed_by(&keys).unwrap().encrypt(key, document.as_bytes()).unwrap()
}

fn guarded(source: Remote) -> Remote {
    source
        .decryptor(PgpDecryptor::from_file(fixture("curve.sec")).trusted_signers(fixture("curve.pub")))
        .reject_replays()
}

#[tokio::test]
async fn an_older_value_is_rejected_even_after_a_delete_or_a_restart() {
    let here = Workspace::default();
    let store = memory(&[]);
    let sources =
        || -> ConfigBuilder { builder().cache_dir(here.path("cache")).add_source(guarded(remote(&store, "app/"))) };
    // All within one second, which is as fine as OpenPGP's own time goes.
    let [first, second, invalid] = ["1", "2", "x"].map(|text| signed("app/n", text));
    store.set("app/other", signed("app/other", "0"));
    store.set("app/n", first.clone());
    let config = sources().validate_as("n", |_: &Option<u8>, _| {}).load().await.unwrap();
    for (value, kind) in
        [(&second, None), (&first, Some(ErrorKind::Untrusted)), (&invalid, Some(ErrorKind::Invalid)), (&second, None)]
    {
        store.set("app/n", value.clone());
        assert_eq!((config.reload().await.err().map(|error| error.kind()), config.get("n")), (kind, Ok(2)));
    }
    store.remove("app/n");
    config.reload().await.unwrap();
    store.set("app/n", first);
    refused(config.reload().await, ErrorKind::Untrusted, &["app/n", "replay", "rollback"]);
    assert_eq!(config.health().sources[0].status, Status::Rejected);

    drop(config);
    refused(sources().load().await, ErrorKind::Untrusted, &["replay"]);
    store.set("app/n", second);
    sources().load().await.unwrap();
    here.shell("for file in cache/*.newest; do echo damaged > $file; done").ok();
    refused(sources().load().await, ErrorKind::Parse, &["delete it"]);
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
