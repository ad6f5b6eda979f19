//! A cipher of the program's own, whose key a server holds, in sources and in an operator's work.

use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata::decrypt::Plaintext;
use keystrata::keys::{Bounds, Cipher, Encryptor, Holder, KeyName, Keyring, KeyringDecryptor, Opened, SecretPart};
use keystrata::manage::{Documents, RotationOutcome};
use keystrata::provider::Condition;
use keystrata::source::{Remote, Startup};
use keystrata::{Error, ErrorKind, Result, Status};
use keystrata_test_support::{DEADLINE, Workspace, becomes, builder, fixture, memory, reaches, refused, remote, until};
use keystrata_testkit::MemoryProvider;

use crate::fleet::client;

/// It protects nothing: a value is `keystrata-cipher:`, the key's name, `:` and the document.
#[derive(Clone)]
struct Server {
    key: &'static str,
    failure: Arc<Mutex<Option<ErrorKind>>>,
    batch_lengths: Arc<Mutex<Vec<usize>>>,
}

fn parts(stored: &[u8]) -> Option<(&str, &str)> {
    std::str::from_utf8(stored).ok()?.strip_prefix("keystrata-cipher:")?.split_once(':')
}

impl Server {
    fn new(key: &'static str) -> Self {
        Self { key, failure: Arc::default(), batch_lengths: Arc::default() }
    }

    fn keyring(&self) -> Keyring {
        Keyring::from_cipher("the key server", self.clone())
    }

    fn source(&self, store: &MemoryProvider, path: &str) -> Remote {
        remote(store, path).decryptor(KeyringDecryptor::from_keyring(self.keyring()))
    }

    fn fail_with(&self, kind: Option<ErrorKind>) {
        *self.failure.lock().unwrap() = kind;
    }

    fn open_one(&self, stored: &[u8]) -> Result<Opened> {
        if let Some(kind) = *self.failure.lock().unwrap() {
            return Err(Error::new(kind, "the key server is down"));
        }
        match parts(stored) {
            Some((key, document)) if key == self.key => Ok(Plaintext::from(document.as_bytes().to_vec()).into()),
            _ => Err(Error::new(ErrorKind::WrongKey, "the value is for another key")),
        }
    }
}

impl Cipher for Server {
    fn name(&self) -> &'static str {
        "server"
    }

    fn holders(&self) -> Vec<Holder> {
        vec![Holder::new("server", KeyName::new(self.key), SecretPart::Unlocked)]
    }

    fn readers(&self, stored: &[u8]) -> Option<Vec<KeyName>> {
        parts(stored).map(|(key, _)| vec![KeyName::new(key)])
    }

    fn batch_size(&self) -> usize {
        100
    }

    fn open(&self, batch: &[&[u8]], _: &Bounds) -> Vec<Result<Opened>> {
        self.batch_lengths.lock().unwrap().push(batch.len());
        batch.iter().map(|stored| self.open_one(stored)).collect()
    }

    fn seal(&self, _: &str, document: &[u8], _: &Bounds) -> Result<Vec<u8>> {
        Ok([format!("keystrata-cipher:{}:", self.key).as_bytes(), document].concat())
    }
}

#[tokio::test]
async fn the_leaves_of_a_tree_are_opened_in_batches() {
    let server = Server::new("ops");
    let store = memory(&[]);
    for number in 0..250 {
        store.set(&format!("app/k{number}"), format!("keystrata-cipher:ops:{number}"));
    }
    let config = builder().add_source(server.source(&store, "app/")).load().await.unwrap();

    assert_eq!(config.get("k249"), Ok(249));
    assert!(config.value("k249").unwrap().unwrap().contains_secret());
    let mut lengths = server.batch_lengths.lock().unwrap().clone();
    lengths.sort_unstable();
    assert_eq!(lengths, [50, 100, 100]);
}

#[tokio::test]
async fn an_outage_of_the_server_makes_a_source_stale_until_it_is_back() {
    let server = Server::new("ops");
    let store = memory(&[("app/n", "keystrata-cipher:ops:1")]);
    let source = server.source(&store, "app/").stale_after(Duration::from_secs(6));
    let config = builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();

    server.fail_with(Some(ErrorKind::Unreachable));
    store.set("app/n", "keystrata-cipher:ops:2");
    assert!(becomes(&config, Status::Stale).await.unwrap().to_string().contains("the key server is down"));
    assert_eq!(config.get("n"), Ok(1));

    // The store says nothing more, so the source has to try again by itself.
    server.fail_with(None);
    reaches(&config, "n", 2).await;
    becomes(&config, Status::Fresh).await;
}

#[tokio::test]
async fn a_value_for_another_key_is_rejected_and_is_no_outage() {
    let server = Server::new("ops");
    let store = memory(&[("app/n", "keystrata-cipher:ops:1")]);
    let config = builder().add_source(server.source(&store, "app/")).load().await.unwrap();

    store.set("app/n", "keystrata-cipher:billing:2");
    refused(config.reload().await, ErrorKind::WrongKey, &["app/n"]);
    assert_eq!(config.health().sources[0].status, Status::Rejected);
    assert_eq!(config.get("n"), Ok(1));
}

#[tokio::test]
async fn an_operator_writes_and_reads_with_it() {
    let keyring = Server::new("ops").keyring();
    let store = memory(&[]);
    let documents = Documents::encrypted(client(&store)).encryptor(Encryptor::new(&keyring).unwrap());

    documents.write("app.yaml", b"n: 1", Condition::Absent).await.unwrap();
    assert_eq!(client(&store).get("app.yaml").await.unwrap().value, "keystrata-cipher:ops:n: 1");
    assert_eq!(&documents.secret_keyring(keyring).read("app.yaml").await.unwrap().content[..], b"n: 1");
}

#[tokio::test]
async fn a_rotation_moves_a_value_from_openpgp_to_it() {
    let server = Server::new("ops");
    let pgp = Keyring::from_file(fixture("curve.sec")).unwrap();
    let store = memory(&[]);
    store.set("app.yaml", Encryptor::new(&pgp).unwrap().encrypt("app.yaml", b"n: 1").unwrap());
    let both = Keyring::joined(&[pgp, server.keyring()]).unwrap();
    let encryptor = Encryptor::new(&server.keyring()).unwrap();
    let documents = Documents::encrypted(client(&store)).secret_keyring(both).encryptor(encryptor);

    let rotated = documents.rotate("app.yaml").run(|_, _| {}).await.unwrap();
    assert_eq!(rotated[0].outcome.to_string(), "rotated");
    assert_eq!(client(&store).get("app.yaml").await.unwrap().value, "keystrata-cipher:ops:n: 1");
    let again = documents.rotate("app.yaml").run(|_, _| {}).await.unwrap();
    assert!(matches!(again[0].outcome, RotationOutcome::Current));
}

#[tokio::test]
async fn a_value_that_the_server_refused_is_tried_again() {
    let server = Server::new("ops");
    let store = memory(&[("app/n", "keystrata-cipher:ops:1")]);
    let source = server.source(&store, "app/").stale_after(Duration::from_secs(6));
    let config = builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();

    server.fail_with(Some(ErrorKind::Denied));
    store.set("app/n", "keystrata-cipher:ops:2");
    assert_eq!(becomes(&config, Status::Rejected).await.unwrap().kind(), ErrorKind::Denied);
    server.fail_with(None);
    reaches(&config, "n", 2).await;
}

#[tokio::test]
async fn a_start_that_waits_does_so_for_the_server_too() {
    let server = Server::new("ops");
    server.fail_with(Some(ErrorKind::Unreachable));
    let source =
        server.source(&memory(&[("app/n", "keystrata-cipher:ops:1")]), "app/").startup(Startup::Wait(DEADLINE));
    let recover = async {
        until("a second try", || server.batch_lengths.lock().unwrap().len() > 1).await;
        server.fail_with(None);
    };
    let (config, ()) = tokio::join!(builder().add_source(source).load(), recover);
    assert_eq!(config.unwrap().get("n"), Ok(1));
}

#[tokio::test]
async fn an_optional_source_starts_without_the_server_and_catches_up() {
    let server = Server::new("ops");
    server.fail_with(Some(ErrorKind::Unreachable));
    let source =
        server.source(&memory(&[("app/n", "keystrata-cipher:ops:1")]), "app/").stale_after(Duration::from_secs(6));
    let config = builder().add_source(source.optional()).load().await.unwrap();
    assert_eq!(config.health().sources[0].status, Status::Stale);

    let _watch = config.watch();
    server.fail_with(None);
    reaches(&config, "n", 1).await;
}

#[tokio::test]
async fn a_start_without_the_store_and_the_server_tells_of_both() {
    let here = Workspace::default();
    let server = Server::new("ops");
    let store = memory(&[("app/n", "keystrata-cipher:ops:1")]);
    let sources = || builder().cache_dir(here.path("cache")).add_source(server.source(&store, "app/"));
    sources().load().await.unwrap();

    store.go_down();
    server.fail_with(Some(ErrorKind::Unreachable));
    refused(sources().load().await, ErrorKind::Unreachable, &["memory", "offline cache", "the key server is down"]);
}

#[tokio::test]
async fn a_plain_source_does_not_serve_its_values() {
    let source = remote(&memory(&[("app/n", "keystrata-cipher:ops:1")]), "app/");
    refused(builder().add_source(source).load().await, ErrorKind::EncryptionMismatch, &["app/n"]);
}

#[tokio::test]
async fn a_keyring_that_lacks_it_says_so() {
    let source = remote(&memory(&[("app/n", "keystrata-cipher:ops:1")]), "app/").keyring(fixture("curve.sec"));
    refused(builder().add_source(source).load().await, ErrorKind::WrongKey, &["a kind of key"]);
}

#[tokio::test]
async fn the_guard_keeps_plain_text_from_replacing_its_value() {
    let store = memory(&[("app.yaml", "keystrata-cipher:ops:n: 1")]);
    let written = Documents::plain(client(&store)).same_readers().write("app.yaml", b"n: 2", Condition::Always).await;
    assert!(written.unwrap_err().to_string().contains("protection"));
    assert_eq!(client(&store).get("app.yaml").await.unwrap().value, "keystrata-cipher:ops:n: 1");
}

#[tokio::test]
async fn a_rotation_that_lacks_it_fails_on_its_value() {
    let pgp = Keyring::from_file(fixture("curve.sec")).unwrap();
    let store = memory(&[("app.yaml", "keystrata-cipher:ops:n: 1")]);
    let documents = Documents::encrypted(client(&store)).encryptor(Encryptor::new(&pgp).unwrap()).secret_keyring(pgp);
    let rotated = documents.rotate("app.yaml").run(|_, _| {}).await.unwrap();
    assert!(matches!(rotated[0].outcome, RotationOutcome::Failed(_)));
}

#[tokio::test]
async fn a_start_that_waits_for_the_server_serves_what_the_store_holds_by_then() {
    let server = Server::new("ops");
    server.fail_with(Some(ErrorKind::Unreachable));
    let store = memory(&[("app/n", "keystrata-cipher:ops:1")]);
    let source = server.source(&store, "app/").startup(Startup::Wait(DEADLINE));
    let tries = || server.batch_lengths.lock().unwrap().len();
    let recover = async {
        until("a first try", || tries() > 0).await;
        store.set("app/n", "keystrata-cipher:ops:2");
        let tries_before = tries();
        until("a try that began after the change", || tries() > tries_before + 1).await;
        server.fail_with(None);
    };
    let (config, ()) = tokio::join!(builder().add_source(source).load(), recover);
    assert_eq!(config.unwrap().get("n"), Ok(2));
}
