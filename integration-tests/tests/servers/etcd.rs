//! etcd with long histories, behind its proxy, and as authentication is turned on.

use futures_util::StreamExt;
use keystrata::provider::{Condition, Revision};
use keystrata::store::{Auth, StoreClient};
use keystrata::{ErrorKind, Status};
use keystrata_integration_tests::{
    Kind, Proxy, Role, Server, Setup, Workspace, admin, becomes, guards, reaches, refused, tree, until,
};
use nix::sys::signal::Signal;
use serde_json::json;

use crate::traps::{follow_in, stays_fresh};

async fn grpc_proxy(server: &Server) -> Server {
    Server::start_with(Kind::Etcd, Setup { role: Role::ProxyFor(server.endpoint.clone()), ..Setup::default() }).await
}

async fn put_versions(client: &StoreClient, key: &str, count: usize, size: usize) -> Revision {
    let mut revision = Revision(0);
    for version in 1..=count {
        revision = client.put(key, format!("{version:0size$}"), Condition::Always).await.unwrap();
    }
    revision
}

#[tokio::test(flavor = "multi_thread")]
async fn a_pause_in_a_replay_is_not_its_end() {
    let server = Server::start(Kind::Etcd).await;
    let client = server.client();
    let proxy = grpc_proxy(&server).await;
    put_versions(&client, "a", 3, 1).await;
    admin::compact(&server).await;
    // etcd replays a thousand revisions at a time.
    let newest = put_versions(&client, "a", 2100, 1).await;
    client.delete("a", None).await.unwrap();
    for endpoint in [&server.endpoint, &proxy.endpoint] {
        let slow = Proxy::to(endpoint).await;
        slow.pause_after(20_000, std::time::Duration::from_millis(1500));
        let distant = Kind::Etcd.at(&slow.endpoint).timeout(keystrata_integration_tests::DEADLINE).client().unwrap();
        assert_eq!(distant.history("a", 1).await.unwrap()[0].revision, newest);
    }
    assert_eq!(client.rollback("a", None).await.unwrap().restored, newest);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_history_may_be_larger_than_any_reply() {
    let server = Server::start(Kind::Etcd).await;
    let client = server.store().timeout(keystrata_integration_tests::DEADLINE).client().unwrap();
    let proxy = grpc_proxy(&server).await;
    let proxied = proxy.store().timeout(keystrata_integration_tests::DEADLINE).client().unwrap();
    for _ in 0..400 {
        client.put("big", vec![b'x'; 100_000], Condition::Always).await.unwrap();
    }
    for is_deleted in [false, true] {
        if is_deleted {
            client.delete("big", None).await.unwrap();
        }
        for (client, limit, count) in [(&client, 2, 2), (&client, 1000, 400), (&proxied, 1000, 400)] {
            assert_eq!(client.history("big", limit).await.unwrap().len(), count);
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_key_that_never_was_has_no_history() {
    let server = Server::start(Kind::Etcd).await;
    let proxy = grpc_proxy(&server).await;
    let [client, proxied] =
        [&server, &proxy].map(|server| server.store().timeout(keystrata_integration_tests::DEADLINE).client().unwrap());
    put_versions(&client, "other", 3, 1).await;
    refused(client.history("never", 5).await, ErrorKind::NotFound, &["no such key"]);
    refused(proxied.history("never", 5).await, ErrorKind::NotFound, &["proxy"]);
}

/// An etcd that holds `t/a`, and its proxy.
async fn with_a_proxied_tree() -> (Server, Server) {
    let server = Server::start(Kind::Etcd).await;
    let proxy = grpc_proxy(&server).await;
    server.put("t/a", "1").await;
    (server, proxy)
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_through_the_proxy_stays_fresh_beside_writes_elsewhere() {
    let (server, proxy) = with_a_proxied_tree().await;
    let (config, _watch) = follow_in(proxy.store(), "t/").await;
    // The proxy answers no request for progress, which a write elsewhere would call for.
    server.put("elsewhere", "1").await;
    stays_fresh(&config, 10).await;
    server.put("t/b", "2").await;
    server.client().delete("t/a", None).await.unwrap();
    server.put("elsewhere", "2").await;
    until("the changes", || tree(&config) == json!({ "b": "2" })).await;
    stays_fresh(&config, 4).await;
}

/// Listing again would keep a watch fresh too, at a far higher cost.
#[tokio::test(flavor = "multi_thread")]
async fn a_watch_proves_that_it_is_alive_without_listing_again() {
    let (server, proxy) = with_a_proxied_tree().await;
    for client in [proxy.client(), server.client()] {
        let mut query = keystrata::provider::Query::new(client.provider().selector("t/"));
        query.heartbeat = std::time::Duration::from_secs(1);
        let mut events = client.provider().watcher().unwrap().watch(query);
        events.next().await.unwrap().unwrap();
        server.put("t/c", "3").await;
        server.client().delete("t/c", None).await.unwrap();
        server.put("elsewhere", "3").await;
        while events.next().await.unwrap().unwrap() != keystrata::provider::WatchEvent::Alive {}
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn a_watch_through_the_proxy_is_fresh_only_while_etcd_answers() {
    let (server, proxy) = with_a_proxied_tree().await;
    let (config, _watch) = follow_in(proxy.store(), "t/").await;
    stays_fresh(&config, 2).await;
    server.signal(Signal::SIGSTOP);
    becomes(&config, Status::Stale).await;
    server.signal(Signal::SIGCONT);
    becomes(&config, Status::Fresh).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_user_may_be_given_before_authentication_is_on() {
    let server = Server::start_with(Kind::Etcd, Setup::with(["--bcrypt-cost=4"])).await;
    let store = server.store().auth(Auth::password("root", "root"));
    let client = store.client().unwrap();
    client.put("a.yaml", "n: 1", Condition::Always).await.unwrap();
    let (config, _watch) = follow_in(store, "a.yaml").await;
    let changes =
        [&["user add root:root", "user grant-role root root", "auth enable"][..], &["--user root:root auth disable"]];
    for (number, commands) in changes.into_iter().enumerate() {
        commands.iter().for_each(|command| drop(admin::etcdctl(&server, command)));
        client.put("a.yaml", format!("m: {number}"), Condition::Always).await.unwrap();
        reaches(&config, "m", number).await;
        stays_fresh(&config, 2).await;
    }
}

#[tokio::test]
async fn list_gives_what_a_narrow_user_may_read() {
    let server = guards::guarded_etcd(&[], "pw").await;
    admin::etcdctl(&server, "--user root:root role grant-permission app readwrite one");
    let mut here = Workspace::on(&server);
    here.set("ETCDCTL_USER", "app:pw");
    assert_eq!(here.keystrata("list app --plaintext").ok(), "");
    for key in ["app/a", "one"] {
        here.keystrata(&format!("set {key} --plaintext --value 1")).ok();
    }
    let beneath = here.keystrata("list app --keys-only");
    assert_eq!((&*beneath.stdout, &*beneath.stderr), ("app/a\n", ""));
    let itself = here.keystrata("list one --keys-only");
    assert!(itself.stdout == "one\n" && itself.stderr.contains("one/"), "{itself:?}");
    here.keystrata("list other --keys-only").fails(1, "permission denied");
}

#[tokio::test]
async fn etcd2_warns_of_a_write_to_a_key_that_it_hides() {
    let server = Server::start(Kind::Etcd2).await;
    let here = Workspace::on(&server);
    assert_eq!(here.keystrata("set app/a --plaintext --value 1").stderr, "");
    assert!(here.keystrata("set app/_b/c --plaintext --value 1").stderr.contains("app/_b/c"));
}

async fn with_a_hidden_key() -> (Server, Workspace) {
    let server = Server::start(Kind::Etcd2).await;
    let here = Workspace::on(&server);
    for key in ["app/a", "app/_b/c"] {
        here.keystrata(&format!("set {key} --plaintext --value 1")).ok();
    }
    (server, here)
}

#[tokio::test]
async fn etcd2_says_that_it_hides_keys_from_a_tree() {
    let (_server, here) = with_a_hidden_key().await;
    for command in ["list app/ --plaintext", "show --remote app/", "copy app/ --to-backend etcd"] {
        let output = here.keystrata(command);
        assert!(output.code == 0 && output.stderr.matches("start with `_`").count() == 1, "{output:?}");
    }
}

#[tokio::test]
async fn etcd2_gives_a_hidden_key_by_its_name() {
    let (_server, here) = with_a_hidden_key().await;
    assert_eq!(here.keystrata("get app/_b/c --plaintext").ok(), "1\n");
}

#[tokio::test(flavor = "multi_thread")]
async fn the_proxy_merges_no_replays() {
    let server = Server::start(Kind::Etcd).await;
    let proxy = grpc_proxy(&server).await;
    let client = proxy.client();
    for is_deleted in [true, false] {
        put_versions(&client, "a", 3, 1).await;
        if is_deleted {
            client.delete("a", None).await.unwrap();
        }
        for history in
            futures_util::future::join_all((0..6).map(|_| async { proxy.client().history("a", 9).await })).await
        {
            assert_eq!(history.unwrap().len(), if is_deleted { 3 } else { 6 });
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn the_proxy_does_not_blur_a_compaction() {
    let server = Server::start(Kind::Etcd).await;
    let proxy = grpc_proxy(&server).await;
    let client = proxy.client();
    put_versions(&client, "a", 3, 1).await;
    admin::compact(&server).await;
    assert_eq!(client.history("a", 2).await.unwrap().len(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn the_proxy_does_not_blur_the_limit_on_a_transaction() {
    let server = Server::start(Kind::Etcd).await;
    let proxy = grpc_proxy(&server).await;
    let here = Workspace::on(&proxy);
    (0..129).for_each(|key| _ = here.write(&format!("folder/{key}"), "1"));
    here.keystrata("apply folder t/ --plaintext").fails(1, "--allow-partial");
    here.keystrata("apply folder t/ --plaintext --allow-partial").ok();
    here.write("folder/0", "2");
    here.keystrata("apply folder t/ --plaintext").ok();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_restore_that_the_proxy_hides_is_noticed() {
    let mut server = Server::start(Kind::Etcd).await;
    let here = Workspace::default();
    server.put("t/a", "1").await;
    server.back_up(&here.path("backup"));
    server.restart().await;
    server.put("t/a", "2").await;
    let proxy = grpc_proxy(&server).await;
    // The watch's first heartbeat comes when the store is back, at the very revision that it had.
    let source = keystrata::source::Remote::new(proxy.store().timeout(keystrata_integration_tests::DEADLINE), "t/");
    let config = keystrata_integration_tests::builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();
    stays_fresh(&config, 1).await;
    server.restore(Some(&here.path("backup")));
    server.restart().await;
    server.put("t/a", "3").await;
    reaches(&config, "a", 3).await;
}
