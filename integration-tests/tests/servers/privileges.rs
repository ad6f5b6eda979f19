//! The permissions that `docs/permissions.md` gives are enough, and each of them is needed.

use keystrata::ErrorKind;
use keystrata::provider::{
    Condition, Listing, Query, RemoteHistory, RemoteProvider, RemoteWatcher, RemoteWriter, async_trait,
};
use keystrata::source::Remote;
use keystrata::store::{Auth, Store, StoreClient};
use keystrata_integration_tests::guards::{consul_token, guarded_consul};
use keystrata_integration_tests::leaves::create_stream;
use keystrata_integration_tests::{DEADLINE, Kind, Server, Setup, Workspace, admin, builder, refused, repository};
use keystrata_testkit::Conformance;
use serde_json::json;

use crate::traps::stays_fresh;

const LARGE: usize = 12_000;

/// The lines of the first block of code beneath a heading.
pub(crate) fn documented(heading: &str) -> Vec<String> {
    let page = std::fs::read_to_string(repository().join("docs/permissions.md")).unwrap();
    let section = page.split_once(&format!("# {heading}\n")).unwrap().1;
    section.split("```").nth(1).unwrap().lines().skip(1).map(str::to_owned).collect()
}

/// Reads as one user, and writes as another.
struct Pair {
    reader: StoreClient,
    writer: StoreClient,
}

#[async_trait]
impl RemoteProvider for Pair {
    fn describe(&self) -> String {
        self.reader.to_string()
    }

    async fn fetch(&self, query: &Query) -> keystrata::Result<Listing> {
        self.reader.provider().fetch(query).await
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        self.reader.provider().watcher()
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        self.writer.provider().writer()
    }

    fn history(&self) -> Option<&dyn RemoteHistory> {
        self.reader.provider().history()
    }
}

/// `app/large/` holds many keys by now. `login` makes the command the writer.
async fn both_can_do_their_work(server: &Server, [reader, writer]: [Store; 2], login: &str) {
    let [reader, writer] = [reader, writer].map(|store| store.timeout(DEADLINE).client().unwrap());
    let pair = Pair { reader: reader.clone(), writer: writer.clone() };
    for (provider, namespace) in [(&pair as &dyn RemoteProvider, "app/pair"), (writer.provider(), "app/writer")] {
        let suite = Conformance::new(provider, namespace);
        if server.kind == Kind::Etcd2 { suite.without_binary_values() } else { suite }.run().await.unwrap();
    }
    refused(reader.put("app/a", "", Condition::Always).await, ErrorKind::Denied, &[]);
    refused(reader.delete("app/large/0", None).await, ErrorKind::Denied, &[]);

    let source = Remote::new(reader, "app/large/").stale_after(std::time::Duration::from_secs(18));
    let config = builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();
    let here = Workspace::on(server);
    here.write("folder/a", "1");
    here.write("folder/b", "2");
    here.shell(&format!("{login} keystrata apply folder app/applied/ --prune --allow-partial --timeout 60s")).ok();
    stays_fresh(&config, 3).await;
    assert_eq!(config.keys().len(), LARGE);
}

async fn fill(server: &Server) {
    for batch in 0..LARGE / 60 {
        let pairs: Vec<_> = (0..60).map(|key| (format!("app/large/{}", batch * 60 + key), "x".repeat(100))).collect();
        admin::transact(server.kind, &server.endpoint, &pairs).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_reader_and_writer() {
    let server = Server::start_with(Kind::Etcd, Setup::with(["--bcrypt-cost=4"])).await;
    fill(&server).await;
    for line in documented("etcd") {
        admin::etcdctl(&server, line.strip_prefix("etcdctl ").unwrap());
    }
    for user in ["reader", "writer", "root"] {
        admin::etcdctl(&server, &format!("user add {user}:pw"));
        admin::etcdctl(&server, &format!("user grant-role {user} {user}"));
    }
    admin::etcdctl(&server, "auth enable");
    let stores = ["reader", "writer"].map(|user| server.store().auth(Auth::password(user, "pw")));
    both_can_do_their_work(&server, stores, "ETCDCTL_USER=writer:pw").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd2_reader_and_writer() {
    let server = Server::start(Kind::Etcd2).await;
    let client = server.client();
    for batch in 0..LARGE / 60 {
        let keys: Vec<String> = (0..60).map(|key| format!("app/large/{}", batch * 60 + key)).collect();
        let puts = keys.iter().map(|key| client.put(key, "x", Condition::Always));
        futures_util::future::try_join_all(puts).await.unwrap();
    }
    let manage = async |path: &str, body| {
        let path = format!("/v2/auth/{path}");
        admin::call(&server.endpoint, keystrata_io::http::Method::PUT, &path, None, &body).await.unwrap();
    };
    for line in documented("etcd2") {
        let role: serde_json::Value = serde_json::from_str(&line).unwrap();
        manage(&format!("roles/{}", role["role"].as_str().unwrap()), role.clone()).await;
    }
    for user in ["reader", "writer", "root"] {
        manage(&format!("users/{user}"), json!({ "user": user, "password": "pw", "roles": [user] })).await;
    }
    manage("enable", json!(null)).await;
    let stores = ["reader", "writer"].map(|user| server.store().auth(Auth::password(user, "pw")));
    both_can_do_their_work(&server, stores, "ETCDCTL_USER=writer:pw").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_reader_and_writer() {
    let server = guarded_consul("master").await;
    let grant = json!({ "Name": "fill", "Rules": "key_prefix \"\" { policy = \"write\" }" });
    let manage = async |path, body| {
        admin::call(&server.endpoint, keystrata_io::http::Method::PUT, path, Some("master"), &body).await.unwrap()
    };
    let anonymous = "/v1/acl/token/00000000-0000-0000-0000-000000000002";
    manage("/v1/acl/policy", grant).await;
    manage(anonymous, json!({ "Policies": [{ "Name": "fill" }] })).await;
    fill(&server).await;
    manage(anonymous, json!({ "Policies": [] })).await;
    let mut tokens = Vec::new();
    for rules in documented("Consul") {
        tokens.push(consul_token(&server, &rules).await["SecretID"].as_str().unwrap().to_owned());
    }
    let stores = [0, 1].map(|index| server.store().auth(Auth::token(tokens[index].as_str())));
    both_can_do_their_work(&server, stores, &format!("CONSUL_HTTP_TOKEN={}", tokens[1])).await;
}

/// The configuration in which the users `reader` and `writer` have the `permissions`.
fn nats_users(permissions: &str, other_users: &str) -> String {
    format!(
        "{permissions}\nauthorization {{ users: [{other_users}
            {{ user: reader, password: pw, permissions: $reader }}, {{ user: writer, password: pw, permissions: $writer }}
        ] }}"
    )
}

/// A server with a large bucket, whose users `reader` and `writer` have the `permissions`.
async fn guarded_nats(permissions: &str, other_users: &str) -> Server {
    let mut server = Server::start(Kind::Nats).await;
    create_stream(&server, "viper", json!({ "allow_atomic": true })).await;
    admin::fill_bucket(&server, "app/large/", LARGE).await;
    server.setup.extra = vec![nats_users(permissions, other_users)];
    server.restart().await;
    server
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_reader_and_writer() {
    let server = guarded_nats(&documented("NATS").join("\n"), "").await;
    let stores = ["reader", "writer"].map(|user| server.store().auth(Auth::password(user, "pw")));
    both_can_do_their_work(&server, stores, "NATS_USER=writer NATS_PASSWORD=pw").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_writer_may_create_the_bucket() {
    let users = nats_users(&documented("NATS").join("\n"), "");
    let empty = Server::start_with(Kind::Nats, Setup::with([users])).await;
    admin::put(&empty.store().auth(Auth::password("writer", "pw")).client().unwrap(), "first", b"1").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_names_each_permission_that_is_missing() {
    let permissions = documented("NATS").join("\n");
    let needed = ["STREAM.INFO", "STREAM.MSG.GET", "CONSUMER.CREATE", "$JS.FC", "_INBOX"];
    let reader = permissions.split_once("writer").unwrap().0.split_once('=').unwrap().1;
    let user = |(index, subject): (usize, &&str)| {
        format!("{{ user: u{index}, password: pw, permissions: {} }},\n", reader.replace(subject, "none"))
    };
    let server = guarded_nats(&permissions, &needed.iter().enumerate().map(user).collect::<String>()).await;
    for (index, subject) in needed.iter().enumerate() {
        let store = server.store().auth(Auth::password(format!("u{index}"), "pw")).timeout(DEADLINE);
        let sources = ["app/large/", "none.yaml"].map(|path| Remote::new(store.clone(), path).optional());
        let load = sources.into_iter().fold(builder(), |builder, source| builder.add_source(source)).load();
        refused(load.await, ErrorKind::Denied, &[subject]);
    }
}
