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

crate::for_stores! {
    [
        the_writer_conforms_alone_or_with_the_reader,
        the_reader_may_not_write,
        the_writer_may_apply_a_folder,
        the_reader_keeps_a_large_tree_fresh
    ]
    on etcd_reader_and_writer: Etcd,
    etcd2_reader_and_writer: Etcd2,
    consul_reader_and_writer: Consul,
    nats_reader_and_writer: Nats
}

const LARGE: usize = 12_000;
/// Keys are written this many at a time.
const BATCH: usize = 60;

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

/// A server whose two users have the documented permissions.
struct Guarded {
    server: Server,
    reader: StoreClient,
    writer: StoreClient,
    /// The variables that make the command the writer.
    login: String,
}

impl Guarded {
    /// Starts a server that holds `count` keys beneath `app/large/`.
    async fn start(kind: Kind, count: usize) -> Self {
        let (server, stores, login) = match kind {
            Kind::Etcd => etcd_with_users(count).await,
            Kind::Etcd2 => etcd2_with_users(count).await,
            Kind::Consul => consul_with_users(count).await,
            _ => nats_with_users(count).await,
        };
        let [reader, writer] = stores.map(|store| store.timeout(DEADLINE).client().unwrap());
        Self { server, reader, writer, login }
    }

    fn apply_a_folder(&self) {
        let here = Workspace::on(&self.server);
        here.write("folder/a", "1");
        here.write("folder/b", "2");
        let login = &self.login;
        here.shell(&format!("{login} keystrata apply folder app/applied/ --prune --allow-partial --timeout 60s")).ok();
    }
}

async fn the_writer_conforms_alone_or_with_the_reader(kind: Kind) {
    let guarded = Guarded::start(kind, BATCH).await;
    let pair = Pair { reader: guarded.reader.clone(), writer: guarded.writer.clone() };
    for (provider, namespace) in [(&pair as &dyn RemoteProvider, "app/pair"), (guarded.writer.provider(), "app/writer")]
    {
        let suite = Conformance::new(provider, namespace);
        if kind == Kind::Etcd2 { suite.without_binary_values() } else { suite }.run().await.unwrap();
    }
}

async fn the_reader_may_not_write(kind: Kind) {
    let guarded = Guarded::start(kind, BATCH).await;
    refused(guarded.reader.put("app/a", "", Condition::Always).await, ErrorKind::Denied, &[]);
    refused(guarded.reader.delete("app/large/0", None).await, ErrorKind::Denied, &[]);
}

async fn the_writer_may_apply_a_folder(kind: Kind) {
    Guarded::start(kind, BATCH).await.apply_a_folder();
}

async fn the_reader_keeps_a_large_tree_fresh(kind: Kind) {
    let guarded = Guarded::start(kind, LARGE).await;
    let source = Remote::new(guarded.reader.clone(), "app/large/").stale_after(std::time::Duration::from_secs(18));
    let config = builder().add_source(source).load().await.unwrap();
    let _watch = config.watch();
    // The reader has to prove that a write elsewhere left its tree alone.
    guarded.apply_a_folder();
    stays_fresh(&config, 3).await;
    assert_eq!(config.keys().len(), LARGE);
}

async fn fill(server: &Server, count: usize) {
    for batch in 0..count / BATCH {
        let pairs: Vec<_> =
            (0..BATCH).map(|key| (format!("app/large/{}", batch * BATCH + key), "x".repeat(100))).collect();
        admin::transact(server.kind, &server.endpoint, &pairs).await.unwrap();
    }
}

async fn etcd_with_users(count: usize) -> (Server, [Store; 2], String) {
    let server = Server::start_with(Kind::Etcd, Setup::with(["--bcrypt-cost=4"])).await;
    fill(&server, count).await;
    for line in documented("etcd") {
        admin::etcdctl(&server, line.strip_prefix("etcdctl ").unwrap());
    }
    for user in ["reader", "writer", "root"] {
        admin::etcdctl(&server, &format!("user add {user}:pw"));
        admin::etcdctl(&server, &format!("user grant-role {user} {user}"));
    }
    admin::etcdctl(&server, "auth enable");
    let stores = ["reader", "writer"].map(|user| server.store().auth(Auth::password(user, "pw")));
    (server, stores, "ETCDCTL_USER=writer:pw".to_owned())
}

async fn etcd2_with_users(count: usize) -> (Server, [Store; 2], String) {
    let server = Server::start(Kind::Etcd2).await;
    let client = server.client();
    for batch in 0..count / BATCH {
        let keys: Vec<String> = (0..BATCH).map(|key| format!("app/large/{}", batch * BATCH + key)).collect();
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
    (server, stores, "ETCDCTL_USER=writer:pw".to_owned())
}

async fn consul_with_users(count: usize) -> (Server, [Store; 2], String) {
    let server = guarded_consul("master").await;
    let grant = json!({ "Name": "fill", "Rules": "key_prefix \"\" { policy = \"write\" }" });
    let manage = async |path, body| {
        admin::call(&server.endpoint, keystrata_io::http::Method::PUT, path, Some("master"), &body).await.unwrap()
    };
    let anonymous = "/v1/acl/token/00000000-0000-0000-0000-000000000002";
    manage("/v1/acl/policy", grant).await;
    manage(anonymous, json!({ "Policies": [{ "Name": "fill" }] })).await;
    fill(&server, count).await;
    manage(anonymous, json!({ "Policies": [] })).await;
    let mut tokens = Vec::new();
    for rules in documented("Consul") {
        tokens.push(consul_token(&server, &rules).await["SecretID"].as_str().unwrap().to_owned());
    }
    let stores = [0, 1].map(|index| server.store().auth(Auth::token(tokens[index].as_str())));
    (server, stores, format!("CONSUL_HTTP_TOKEN={}", tokens[1]))
}

/// The configuration in which the users `reader` and `writer` have the `permissions`.
fn nats_users(permissions: &str, other_users: &str) -> String {
    format!(
        "{permissions}\nauthorization {{ users: [{other_users}
            {{ user: reader, password: pw, permissions: $reader }}, {{ user: writer, password: pw, permissions: $writer }}
        ] }}"
    )
}

/// A server with `count` keys beneath `app/large/`, whose users `reader` and `writer` have the `permissions`.
async fn guarded_nats(permissions: &str, other_users: &str, count: usize) -> Server {
    let mut server = Server::start(Kind::Nats).await;
    create_stream(&server, "viper", json!({ "allow_atomic": true })).await;
    admin::fill_bucket(&server, "app/large/", count).await;
    server.setup.extra = vec![nats_users(permissions, other_users)];
    server.restart().await;
    server
}

async fn nats_with_users(count: usize) -> (Server, [Store; 2], String) {
    let server = guarded_nats(&documented("NATS").join("\n"), "", count).await;
    let stores = ["reader", "writer"].map(|user| server.store().auth(Auth::password(user, "pw")));
    (server, stores, "NATS_USER=writer NATS_PASSWORD=pw".to_owned())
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
    let server = guarded_nats(&permissions, &needed.iter().enumerate().map(user).collect::<String>(), LARGE).await;
    for (index, subject) in needed.iter().enumerate() {
        let store = server.store().auth(Auth::password(format!("u{index}"), "pw")).timeout(DEADLINE);
        let sources = ["app/large/", "none.yaml"].map(|path| Remote::new(store.clone(), path).optional());
        let load = sources.into_iter().fold(builder(), |builder, source| builder.add_source(source)).load();
        refused(load.await, ErrorKind::Denied, &[subject]);
    }
}
