//! Prefixes read as trees.

use std::sync::atomic::{AtomicUsize, Ordering};
use std::sync::{Arc, Mutex};
use std::thread::ThreadId;

use keystrata::decrypt::{Decryptor, Plaintext};
use keystrata::source::Remote;
use keystrata::{Config, ErrorKind, Limits};
use keystrata_test_support::{Workspace, builder, memory, reaches, refused, remote, tree};
use keystrata_testkit::MemoryProvider;
use serde_json::json;

fn leaves_and_a_document() -> MemoryProvider {
    memory(&[
        ("app/db.yaml", "{port: 1, host: h}"),
        ("app/db/port", "5433\n"),
        ("app/tls.crt", "a\nb\n"),
        ("app/ui/", ""),
        ("app/hosts/0", "a"),
        ("app/hosts/1", "b"),
        ("apple/x", "1"),
    ])
}

#[tokio::test]
async fn leaves_are_text_and_documents_are_mounted() {
    let store = leaves_and_a_document();
    let config = builder().add_source(remote(&store, "app/")).load().await.unwrap();
    assert_eq!(
        tree(&config),
        json!({ "db": { "port": "5433", "host": "h" }, "tls.crt": "a\nb\n", "hosts": { "0": "a", "1": "b" } })
    );
    assert_eq!((config.get("db.port"), config.get("hosts")), (Ok(5433), Ok(vec!['a', 'b'])));
}

#[tokio::test]
async fn a_document_stays_text_if_that_is_asked() {
    let store = leaves_and_a_document();
    let as_text = builder().add_source(remote(&store, "app/").leaves_as_text()).load().await.unwrap();
    assert_eq!(tree(&as_text)["db.yaml"], "{port: 1, host: h}");
}

#[tokio::test]
async fn a_key_that_is_both_a_leaf_and_a_folder_is_refused() {
    let store = leaves_and_a_document();
    let config = builder().add_source(remote(&store, "app/")).load().await.unwrap();
    store.set("app/hosts", "c");
    refused(config.reload().await, ErrorKind::Ambiguous, &["app/hosts/0", "`app/hosts`"]);
}

#[tokio::test]
async fn a_document_needs_a_format_or_is_json() {
    let store = memory(&[("json", "{\"a\": 1}"), ("yaml", "a: 1")]);
    let load = async |source| builder().add_source(source).load().await;
    assert_eq!(load(remote(&store, "json")).await.unwrap().get("a"), Ok(1));
    assert_eq!(load(remote(&store, "yaml").format("yml")).await.unwrap().get("a"), Ok(1));
    refused(load(remote(&store, "yaml")).await, ErrorKind::Parse, &["memory yaml", "`.format(\"yaml\")`"]);
}

#[tokio::test]
async fn a_document_that_is_not_a_map_is_refused() {
    let store = memory(&[("list.yaml", "[1]")]);
    refused(builder().add_source(remote(&store, "list.yaml")).load().await, ErrorKind::Parse, &["not a map"]);
}

#[tokio::test]
async fn plain_and_encrypted_leaves_mix_only_by_choice() {
    let here = Workspace::with_keys();
    let store = memory(&[("app/db/host", "h")]);
    store.set("app/db/pass", here.encrypt("hunter2"));
    let secure = || remote(&store, "app/").keyring(here.path(".secring.gpg"));
    refused(builder().add_source(secure()).load().await, ErrorKind::EncryptionMismatch, &["app/db/host"]);
    let config = builder().add_source(secure().allow_plaintext()).load().await.unwrap();
    assert_eq!(
        (tree(&config), config.get::<String>("db.pass").unwrap().as_str()),
        (json!({ "db": { "host": "h", "pass": "<secret>" } }), "hunter2")
    );
}

/// The thread of each call to a decryptor, which leaves values as they are.
#[derive(Clone, Default)]
struct Calls(Arc<Mutex<Vec<ThreadId>>>);

impl Calls {
    fn threads(&self) -> Vec<ThreadId> {
        self.0.lock().unwrap().clone()
    }
}

impl Decryptor for Calls {
    fn decrypt(&self, _: &str, stored: &[u8], _: &Limits) -> keystrata::Result<Plaintext> {
        self.0.lock().unwrap().push(std::thread::current().id());
        Ok(stored.to_vec().into())
    }
}

/// Watches a tree of 100 leaves while `1.1` is written as it was and `3.3` changes, and then reloads it.
async fn after_two_writes(calls: &Calls) -> Config {
    let store = memory(&[]);
    (0..100).for_each(|index| store.set(&format!("t/{}/{index}", index % 7), "0"));
    let config = builder().add_source(remote(&store, "t/").decryptor(calls.clone())).load().await.unwrap();
    let _watch = config.watch();
    store.set("t/1/1", "0");
    store.set("t/3/3", "1");
    reaches(&config, "3.3", 1).await;
    config.reload().await.unwrap();
    config
}

#[tokio::test]
async fn only_the_changed_key_is_decrypted() {
    let calls = Calls::default();
    let config = after_two_writes(&calls).await;
    assert_eq!(calls.threads().len(), 101);
    assert!(config.explain("1.1").unwrap().to_string().contains("revision 101"));
}

#[tokio::test]
async fn nothing_is_decrypted_on_the_runtimes_thread() {
    let calls = Calls::default();
    after_two_writes(&calls).await;
    assert!(!calls.threads().contains(&std::thread::current().id()));
}

/// It fails at one call, which is counted from 0.
struct Flaky {
    calls: Arc<AtomicUsize>,
    fails_at: usize,
}

impl Decryptor for Flaky {
    fn decrypt(&self, _: &str, stored: &[u8], _: &Limits) -> keystrata::Result<Plaintext> {
        if self.calls.fetch_add(1, Ordering::SeqCst) == self.fails_at {
            return Err(keystrata::Error::new(ErrorKind::WrongKey, "the key service is down"));
        }
        Ok(stored.to_vec().into())
    }
}

#[tokio::test]
async fn decoding_stops_at_a_bad_leaf() {
    let store = memory(&[("t/a", "1"), ("t/b", "1"), ("t/c", "1")]);
    let calls = Arc::new(AtomicUsize::new(0));
    let source = remote(&store, "t/").decryptor(Flaky { calls: calls.clone(), fails_at: 0 });
    refused(builder().add_source(source).load().await, ErrorKind::WrongKey, &["t/a"]);
    assert_eq!(calls.load(Ordering::SeqCst), 1);
}

#[tokio::test]
async fn a_reload_tries_a_bad_leaf_again() {
    let store = memory(&[("t/a", "1"), ("t/b", "1"), ("t/c", "1")]);
    let source = remote(&store, "t/").decryptor(Flaky { calls: Arc::default(), fails_at: 3 });
    let config = builder().add_source(source).load().await.unwrap();
    store.set("t/b", "2");
    refused(config.reload().await, ErrorKind::WrongKey, &["t/b"]);
    config.reload().await.unwrap();
    assert_eq!(config.get("b"), Ok(2));
}

#[tokio::test]
async fn a_wide_tree_reports_exactly_what_changed() {
    let store = memory(&[]);
    (0..1000).for_each(|leaf| store.set(&format!("t/k{leaf}"), "0"));
    let config = builder().add_source(remote(&store, "t/")).load().await.unwrap();
    let mut changes = config.subscribe("");
    for (key, value, kind) in [("k700", Some("1"), "changed"), ("k300", None, "removed"), ("new", Some("2"), "added")] {
        match value {
            Some(value) => store.set(&format!("t/{key}"), value),
            None => store.remove(&format!("t/{key}")),
        }
        config.reload().await.unwrap();
        let change = changes.try_recv().unwrap();
        let paths: Vec<String> = change.paths.iter().map(|path| format!("{} {}", path.path, path.kind)).collect();
        assert_eq!(
            (paths, change.new.get::<Option<String>>(key).unwrap().as_deref()),
            (vec![format!("{key} {kind}")], value)
        );
    }
    assert_eq!(config.keys().len(), 1000);
}

/// A tree of one plain leaf, and the encrypted leaves `k10` to `k49`, which hold the `text` of their numbers.
fn many_leaves(here: &Workspace, text: impl Fn(i32) -> String) -> (MemoryProvider, Remote) {
    let store = memory(&[("t/plain", "p")]);
    (10..50).for_each(|leaf| store.set(&format!("t/k{leaf}"), here.encrypt(text(leaf))));
    let source = remote(&store, "t/").keyring(here.path(".secring.gpg")).allow_plaintext();
    (store, source)
}

#[tokio::test]
async fn many_leaves_are_decrypted_together() {
    let here = Workspace::with_keys();
    let (_, source) = many_leaves(&here, |leaf| leaf.to_string());
    let config = builder().add_source(source).load().await.unwrap();
    assert!((10..50).all(|leaf| config.get(&format!("k{leaf}")) == Ok(leaf)));
    assert_eq!((&tree(&config)["k49"], &tree(&config)["plain"]), (&json!("<secret>"), &json!("p")));
}

#[tokio::test]
async fn the_first_bad_leaf_among_many_is_named() {
    let here = Workspace::with_keys();
    let (store, source) = many_leaves(&here, |leaf| leaf.to_string());
    let stranger = Workspace::with_keys();
    for leaf in ["t/k31", "t/k30", "t/k45"] {
        store.set(leaf, stranger.encrypt("1"));
    }
    refused(builder().add_source(source).load().await, ErrorKind::WrongKey, &["t/k30"]);
}

#[tokio::test]
async fn many_leaves_count_together_against_the_limit() {
    let here = Workspace::with_keys();
    // Each is small as it is stored, and within the limit by itself.
    let (_, source) = many_leaves(&here, |_| "0".repeat(40_000));
    let bounded = builder().limits(Limits::default().with_max_bytes(100_000));
    refused(bounded.add_source(source).load().await, ErrorKind::Limit, &["max_bytes"]);
}

#[test]
fn a_programs_own_decryptor_stays_on_the_thread_that_reads() {
    struct Noting(Arc<Mutex<std::collections::HashSet<ThreadId>>>);
    impl Decryptor for Noting {
        fn decrypt(&self, _: &str, stored: &[u8], _: &Limits) -> keystrata::Result<Plaintext> {
            self.0.lock().unwrap().insert(std::thread::current().id());
            std::thread::yield_now();
            Ok(stored.to_vec().into())
        }
    }
    let store = memory(&[]);
    let threads = Arc::default();
    (0..2000).for_each(|leaf| store.set(&format!("t/k{leaf}"), "0"));
    builder().add_source(remote(&store, "t/").decryptor(Noting(Arc::clone(&threads)))).load_blocking().unwrap();
    assert_eq!(threads.lock().unwrap().len(), 1);
}

#[tokio::test]
async fn keys_that_are_added_stand_where_a_fresh_load_has_them() {
    let store = memory(&[("t/m", "0"), ("t/d/m", "0")]);
    let load = async || builder().add_source(remote(&store, "t/")).load().await.unwrap();
    let config = load().await;
    let many: Vec<String> = (0..30).map(|number| format!("k{number}")).collect();
    for keys in [vec!["a"], vec!["z"], vec!["d/a", "d-e"], vec!["c/x/y"], many.iter().map(String::as_str).collect()] {
        keys.iter().for_each(|key| store.set(&format!("t/{key}"), "1"));
        config.reload().await.unwrap();
        assert_eq!(config.keys(), load().await.keys());
    }
}
