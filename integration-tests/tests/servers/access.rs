//! TLS and credentials, on real servers.

use keystrata::source::Remote;
use keystrata::store::{Auth, Store, Tls};
use keystrata::{ErrorKind, Status};
use keystrata_integration_tests::certificates::{presenting, with_certificates, with_mutual_tls};
use keystrata_integration_tests::guards::{consul_token, guarded_consul, guarded_etcd, guarded_nats};
use keystrata_integration_tests::{
    Kind, Server, Setup, Workspace, admin, becomes, builder, eventually, reaches, refused, variables,
};
use keystrata_io::http::Method;
use serde_json::{Value as Json, json};

crate::for_stores! {
    [
        a_watch_works_over_mutual_tls,
        a_server_with_another_authority_or_name_is_refused,
        the_servers_name_may_be_given_or_left_unverified,
        a_client_without_a_certificate_is_refused,
        a_missing_authority_file_is_named,
        the_command_takes_tls_files_from_flags,
        the_command_takes_tls_files_from_variables,
        the_command_joins_tls_flags_to_variables,
        a_refused_certificate_is_a_denial,
        a_member_with_a_refused_certificate_is_passed_over
    ]
    on etcd: Etcd, consul: Consul, nats: Nats, etcd2: Etcd2
}

async fn put(store: &Store, key: &str, value: &str) {
    admin::put(&store.client().unwrap(), key, value.as_bytes()).await;
}

async fn load(store: Store, path: &str) -> keystrata::Result<keystrata::Config> {
    builder().add_source(Remote::new(store, path)).load().await
}

/// A server's certificate, and the authority of its clients. We refuse the first, and the second refuses us.
const REFUSALS: [(&str, &str); 2] = [("impostor", "ca"), ("server", "stranger")];

async fn a_refused_certificate_is_a_denial(kind: Kind) {
    let here = with_certificates();
    for (name, clients_of) in REFUSALS {
        let bad = with_mutual_tls(kind, &here, name, clients_of).await;
        // Under TLS 1.3 the server's refusal races our first request.
        for _ in 0..20 {
            let store = bad.store().tls(presenting(&here, "client"));
            let error = refused(load(store, "a.yaml").await, ErrorKind::Denied, &["certificate"]);
            assert!(std::error::Error::source(&error).is_some(), "{error}");
        }
    }
}

async fn a_member_with_a_refused_certificate_is_passed_over(kind: Kind) {
    let (here, good, _) = behind_mutual_tls(kind).await;
    for (name, clients_of) in REFUSALS {
        let bad = with_mutual_tls(kind, &here, name, clients_of).await;
        let both = kind.at(&format!("{},{}", bad.endpoint, good.endpoint)).tls(presenting(&here, "client"));
        assert_eq!(load(both.clone(), "a.yaml").await.unwrap().get("n"), Ok(1));
        put(&both, name, "written").await;
        assert_eq!(both.client().unwrap().get(name).await.unwrap().value, "written");
    }
}

/// A server that requires a client certificate and holds `a.yaml`, and a store that it accepts.
async fn behind_mutual_tls(kind: Kind) -> (Workspace, Server, Store) {
    let here = with_certificates();
    let server = with_mutual_tls(kind, &here, "server", "ca").await;
    let good = server.store().tls(presenting(&here, "client"));
    put(&good, "a.yaml", "n: 1").await;
    (here, server, good)
}

async fn a_watch_works_over_mutual_tls(kind: Kind) {
    let (_here, _server, good) = behind_mutual_tls(kind).await;
    let config = load(good.clone(), "a.yaml").await.unwrap();
    let _watch = config.watch();
    put(&good, "a.yaml", "n: 2").await;
    reaches(&config, "n", 2).await;
}

/// Loads `a.yaml` with `tls`, to which the certificate `client` is added.
async fn load_as_client(here: &Workspace, server: &Server, tls: Tls) -> keystrata::Result<keystrata::Config> {
    load(server.store().tls(tls.identity(here.path("client.pem"), here.path("client.key"))), "a.yaml").await
}

async fn a_server_with_another_authority_or_name_is_refused(kind: Kind) {
    let (here, server, _) = behind_mutual_tls(kind).await;
    let ca = here.path("ca.pem");
    let stranger = here.path("stranger.pem");
    for tls in [Tls::new(), Tls::new().ca(&stranger), Tls::new().ca(&ca).server_name("other.test")] {
        refused(load_as_client(&here, &server, tls).await, ErrorKind::Denied, &["certificate"]);
    }
}

async fn the_servers_name_may_be_given_or_left_unverified(kind: Kind) {
    let (here, server, _) = behind_mutual_tls(kind).await;
    for tls in
        [Tls::new().ca(here.path("ca.pem")).server_name("store.test"), Tls::new().dangerously_skip_verification()]
    {
        load_as_client(&here, &server, tls).await.unwrap();
    }
}

async fn a_client_without_a_certificate_is_refused(kind: Kind) {
    let (here, server, _) = behind_mutual_tls(kind).await;
    let store = server.store().tls(Tls::new().ca(here.path("ca.pem")));
    assert!(load(store, "a.yaml").await.is_err(), "a client certificate is required");
}

async fn a_missing_authority_file_is_named(kind: Kind) {
    let (here, server, _) = behind_mutual_tls(kind).await;
    let tls = Tls::new().ca(here.path("none"));
    refused(load_as_client(&here, &server, tls).await, ErrorKind::Usage, &["none", "PEM"]);
}

/// The paths of the authority, the client's certificate and its key.
fn tls_files(here: &Workspace) -> [String; 3] {
    ["ca.pem", "client.pem", "client.key"].map(|name| here.path(name).display().to_string())
}

/// The vendor's variables for the [`tls_files`].
fn tls_variables(kind: Kind) -> [&'static str; 3] {
    match kind {
        Kind::Consul => ["CONSUL_CACERT", "CONSUL_CLIENT_CERT", "CONSUL_CLIENT_KEY"],
        Kind::Nats => ["NATS_CA", "NATS_CERT", "NATS_KEY"],
        _ => ["ETCDCTL_CACERT", "ETCDCTL_CERT", "ETCDCTL_KEY"],
    }
}

async fn the_command_takes_tls_files_from_flags(kind: Kind) {
    let (mut here, server, _) = behind_mutual_tls(kind).await;
    here.point_at(&server);
    let [ca, client_cert, client_key] = tls_files(&here);
    let get = format!("get --plaintext a.yaml --tls-ca {ca} --tls-cert {client_cert} --tls-key {client_key}");
    assert_eq!(here.keystrata(&get).ok(), "n: 1\n");
}

async fn the_command_takes_tls_files_from_variables(kind: Kind) {
    let (mut here, server, _) = behind_mutual_tls(kind).await;
    here.point_at(&server);
    for (name, file) in tls_variables(kind).into_iter().zip(tls_files(&here)) {
        here.set(name, &file);
    }
    assert_eq!(here.keystrata("get --plaintext a.yaml").ok(), "n: 1\n");
}

async fn the_command_joins_tls_flags_to_variables(kind: Kind) {
    let (mut here, server, _) = behind_mutual_tls(kind).await;
    here.point_at(&server);
    let [ca, client_cert, client_key] = tls_files(&here);
    here.set(tls_variables(kind)[0], &ca);
    here.keystrata(&format!("get --plaintext a.yaml --tls-cert {client_cert} --tls-key {client_key}")).ok();
}

/// The flags for etcd's simple tokens and for its JWTs, both of which lapse within two seconds.
fn short_lived_tokens(here: &Workspace) -> [String; 2] {
    here.shell("openssl genrsa -traditional -out jwt.key 2048").ok();
    let jwt = format!("--auth-token=jwt,priv-key={},sign-method=RS256,ttl=2s", here.path("jwt.key").display());
    ["--auth-token-ttl=1".to_owned(), jwt]
}

/// An etcd that issues `tokens` and holds `app/a.yaml`, and a store that logs in to it.
async fn etcd_with_a_value(tokens: &str) -> (Server, Store) {
    let server = guarded_etcd(&[tokens], "p@ss").await;
    let store = server.store().auth(Auth::password("app", "p@ss"));
    put(&store, "app/a.yaml", "n: 1").await;
    (server, store)
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_logs_in_from_options_an_endpoint_or_variables() {
    let here = Workspace::default();
    for tokens in short_lived_tokens(&here) {
        let (server, from_options) = etcd_with_a_value(&tokens).await;
        let from_endpoint = Kind::Etcd.at(&format!("http://app:p%40ss@{}", server.endpoint));
        let environment = variables(&[("ETCDCTL_ENDPOINTS", &server.endpoint), ("ETCDCTL_USER", "app:p@ss")]);
        for store in [from_options, from_endpoint, Store::new("etcd3", "").environment(environment)] {
            load(store, "app/").await.unwrap();
        }
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_denies_a_missing_or_wrong_password() {
    let here = Workspace::default();
    for tokens in short_lived_tokens(&here) {
        let (server, _) = etcd_with_a_value(&tokens).await;
        refused(load(server.store(), "app/a.yaml").await, ErrorKind::Denied, &["etcd"]);
        let wrong = server.store().auth(Auth::password("app", "wrong"));
        refused(load(wrong, "app/a.yaml").await, ErrorKind::Denied, &["authentication failed"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_denies_a_tree_outside_the_users_role() {
    let here = Workspace::default();
    for tokens in short_lived_tokens(&here) {
        let (_server, store) = etcd_with_a_value(&tokens).await;
        refused(load(store, "other/").await, ErrorKind::Denied, &["permission denied"]);
    }
}

/// Watches `app/a.yaml` until the token that it was loaded with has lapsed.
async fn watch_past_the_first_token(store: Store) -> (keystrata::Config, keystrata::WatchHandle) {
    let source = Remote::new(store, "app/a.yaml").stale_after(std::time::Duration::from_secs(18));
    let config = builder().add_source(source).load().await.unwrap();
    let watch = config.watch();
    let since = std::time::SystemTime::now();
    // A heartbeat comes after 3 s, by when both kinds of token have lapsed.
    let has_renewed = || {
        config.health().sources[0].last_contact.unwrap().duration_since(since).is_ok_and(|passed| passed.as_secs() >= 2)
    };
    keystrata_integration_tests::until("a heartbeat", has_renewed).await;
    (config, watch)
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_renews_a_token_that_is_no_longer_good() {
    let here = Workspace::default();
    for tokens in short_lived_tokens(&here) {
        let (server, store) = etcd_with_a_value(&tokens).await;
        let client = store.client().unwrap();
        client.get("app/a.yaml").await.unwrap();
        let (config, _watch) = watch_past_the_first_token(store).await;
        client.get("app/a.yaml").await.unwrap();
        // Any change to roles makes every JWT old.
        admin::etcdctl(&server, "--user root:root role add other");
        client.put("app/a.yaml", "n: 2", keystrata::provider::Condition::Always).await.unwrap();
        reaches(&config, "n", 2).await;
        assert_eq!(config.health().sources[0].last_error, None);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn etcd_is_stale_while_the_users_role_is_revoked() {
    let here = Workspace::default();
    for tokens in short_lived_tokens(&here) {
        let (server, store) = etcd_with_a_value(&tokens).await;
        let (config, _watch) = watch_past_the_first_token(store).await;
        admin::etcdctl(&server, "--user root:root user revoke-role app app");
        assert_eq!(becomes(&config, Status::Stale).await.unwrap().kind(), ErrorKind::Denied);
        admin::etcdctl(&server, "--user root:root user grant-role app app");
        becomes(&config, Status::Fresh).await;
    }
}

const READ_APP: &str = "key_prefix \"app/\" { policy = \"read\" }";

/// A Consul that denies by default, and holds `app/a.yaml`.
async fn consul_with_a_value() -> Server {
    let server = guarded_consul("master").await;
    put(&server.store().auth(Auth::token("master")), "app/a.yaml", "n: 1").await;
    server
}

/// A store that has `token` in the file `token`, which must beat the wrong one in its variable.
fn with_token_file(server: &Server, here: &Workspace, token: &Json) -> Store {
    let file = here.write("token", format!("{}\n", token["SecretID"].as_str().unwrap()));
    server
        .store()
        .environment(variables(&[("CONSUL_HTTP_TOKEN", "wrong"), ("CONSUL_HTTP_TOKEN_FILE", file.to_str().unwrap())]))
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_denies_a_missing_or_wrong_token() {
    let server = consul_with_a_value().await;

    for (store, path) in
        [(server.store(), "app/a.yaml"), (server.store(), "app/"), (server.store().auth(Auth::token("wrong")), "app/")]
    {
        refused(builder().add_source(Remote::new(store, path).optional()).load().await, ErrorKind::Denied, &["consul"]);
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_lets_a_reader_from_a_token_file_read_and_not_write() {
    let server = consul_with_a_value().await;
    let here = Workspace::default();
    let reader = with_token_file(&server, &here, &consul_token(&server, READ_APP).await);
    refused(
        reader.client().unwrap().put("app/x", "", keystrata::provider::Condition::Absent).await,
        ErrorKind::Denied,
        &[],
    );
    load(reader.clone().parameter("datacenter", "dc1"), "/app/").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_refuses_an_unknown_datacenter() {
    let server = consul_with_a_value().await;
    let here = Workspace::default();
    let reader = with_token_file(&server, &here, &consul_token(&server, READ_APP).await);
    refused(load(reader.parameter("datacenter", "none"), "app/").await, ErrorKind::Store, &["datacenter"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_names_the_parameter_that_a_misspelt_one_meant() {
    let server = Server::start(Kind::Consul).await;
    refused(load(server.store().parameter("datacentre", "dc1"), "app/").await, ErrorKind::Usage, &["`datacenter`"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_names_a_variable_that_is_neither_true_nor_false() {
    let server = Server::start(Kind::Consul).await;
    let store = server.store().environment(variables(&[("CONSUL_HTTP_SSL_VERIFY", "flase")]));
    refused(load(store, "app/").await, ErrorKind::Usage, &["CONSUL_HTTP_SSL_VERIFY"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_passes_over_an_empty_token_file() {
    let server = consul_with_a_value().await;
    let here = Workspace::default();
    let empty = here.write("empty", "\n");
    let beside_empty =
        variables(&[("CONSUL_HTTP_TOKEN", "master"), ("CONSUL_HTTP_TOKEN_FILE", empty.to_str().unwrap())]);
    load(server.store().environment(beside_empty), "app/").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn consul_reads_a_renewed_token_file() {
    let server = consul_with_a_value().await;
    let here = Workspace::default();
    let master = server.store().auth(Auth::token("master"));
    let token = consul_token(&server, READ_APP).await;
    let config = load(with_token_file(&server, &here, &token), "app/a.yaml").await.unwrap();
    let _watch = config.watch();
    let path = format!("/v1/acl/token/{}", token["AccessorID"].as_str().unwrap());
    admin::call(&server.endpoint, Method::DELETE, &path, Some("master"), &Json::Null).await.unwrap();
    assert_eq!((becomes(&config, Status::Stale).await.unwrap().kind(), config.get("n")), (ErrorKind::Denied, Ok(1)));
    put(&master, "app/a.yaml", "n: 2").await;
    here.write("token", consul_token(&server, READ_APP).await["SecretID"].as_str().unwrap());
    reaches(&config, "n", 2).await;
}

/// Runs `check` on servers that take a user, a token and an nkey, each with the variables that log in to it.
async fn for_each_nats_login(check: impl AsyncFn(&Server, &[(&str, &str)])) {
    let here = Workspace::default();
    let user = nkeys::KeyPair::new_user();
    let seed = here.write("user.nk", user.seed().unwrap());
    let cases = [
        (
            "user: app, password: pw".to_owned(),
            Auth::password("app", "pw"),
            vec![("NATS_USER", "app"), ("NATS_PASSWORD", "pw")],
        ),
        ("token: tk".to_owned(), Auth::token("tk"), vec![("NATS_TOKEN", "tk")]),
        (
            format!("users: [{{ nkey: {} }}]", user.public_key()),
            Auth::NkeyFile(seed.clone()),
            vec![("NATS_NKEY", seed.to_str().unwrap())],
        ),
    ];
    for (authorization, auth, pairs) in cases {
        let server =
            Server::start_with(Kind::Nats, Setup::with([format!("authorization {{ {authorization} }}")])).await;
        put(&server.store().auth(auth), "a.yaml", "n: 1").await;
        check(&server, &[&pairs[..], &[("NATS_URL", &server.endpoint)]].concat()).await;
    }
}

#[tokio::test]
async fn nats_takes_a_user_a_token_or_an_nkey_from_variables() {
    for_each_nats_login(async |_, pairs| {
        load(Store::new("nats", "").environment(variables(pairs)), "a.yaml").await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn nats_takes_a_user_a_token_or_an_nkey_from_a_context() {
    let here = Workspace::default();
    for_each_nats_login(async |_, pairs| {
        let saved: serde_json::Map<_, _> =
            pairs.iter().map(|(name, value)| (name[5..].to_lowercase(), json!(value))).collect();
        let context = here.write("context.json", Json::from(saved).to_string());
        let environment = variables(&[("NATS_CONTEXT", context.to_str().unwrap())]);
        load(Store::new("nats", "").environment(environment), "a.yaml").await.unwrap();
    })
    .await;
}

#[tokio::test]
async fn nats_denies_a_wrong_token() {
    for_each_nats_login(async |server, _| {
        refused(load(server.store().auth(Auth::token("wrong")), "a.yaml").await, ErrorKind::Denied, &["nats"]);
    })
    .await;
}

#[tokio::test]
async fn nats_reports_a_subject_that_may_not_be_written() {
    let limited =
        "authorization { users: [{ user: app, password: pw, permissions: { publish: { deny: [\"$KV.viper.a\"] } } }] }";
    let server = Server::start_with(Kind::Nats, Setup::with([limited])).await;
    let client = server.store().auth(Auth::password("app", "pw")).client().unwrap();
    refused(
        client.put("a", "x", keystrata::provider::Condition::Always).await,
        ErrorKind::Denied,
        &["Permissions Violation"],
    );
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_takes_a_jwt_from_variables() {
    let (server, operator) = guarded_nats().await;
    let jwt = operator.user_jwt(0);
    let seed = operator.user.seed().unwrap();
    let writer = server.store().environment(variables(&[("NATS_JWT", &jwt), ("NATS_SEED", &seed)]));
    put(&writer, "a.yaml", "n: 1").await;
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_takes_a_jwt_from_a_context() {
    let here = Workspace::default();
    let (server, operator) = guarded_nats().await;
    let writer = server.store().auth(Auth::CredentialsFile(here.write("writer.creds", operator.credentials(0))));
    put(&writer, "a.yaml", "n: 1").await;
    let context = json!({ "url": server.endpoint, "user_jwt": operator.user_jwt(0), "nkey": "~/user.nk" });
    here.write("user.nk", operator.user.seed().unwrap());
    here.write(".config/nats/context/own.json", context.to_string());
    let home = variables(&[("NATS_CONTEXT", "own"), ("HOME", here.path("").to_str().unwrap())]);
    load(Store::new("nats", "").environment(home), "a.yaml").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn nats_creds_that_expire_are_reported_and_read_again() {
    let here = Workspace::default();
    let (server, operator) = guarded_nats().await;
    let creds = |expires| here.write("user.creds", operator.credentials(expires));
    let writer = server.store().auth(Auth::CredentialsFile(here.write("writer.creds", operator.credentials(0))));
    put(&writer, "a.yaml", "n: 1").await;
    let soon = std::time::SystemTime::UNIX_EPOCH.elapsed().unwrap().as_secs() + 5;
    let config = load(server.store().auth(Auth::CredentialsFile(creds(soon))), "a.yaml").await.unwrap();
    let _watch = config.watch();
    // The first error may be the dropped connection's.
    let is_denied = async || becomes(&config, Status::Stale).await.filter(|error| error.kind() == ErrorKind::Denied);
    eventually("a denial", is_denied).await;
    put(&writer, "a.yaml", "n: 2").await;
    creds(0);
    reaches(&config, "n", 2).await;
}

#[tokio::test]
async fn firestore_exchanges_a_service_account_key_for_a_token() {
    let emulator = Server::start(Kind::Firestore).await;
    let here = Workspace::default();
    emulator.put("config/a.yaml", "n: 1").await;
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let key = json!({
        "type": "service_account", "project_id": "keystrata-test", "client_email": "test@keystrata.invalid",
        "private_key": here.shell("openssl genpkey -algorithm RSA").ok(), "token_uri": format!("http://{}/token", listener.local_addr().unwrap()),
    });
    let (requests, received) = std::sync::mpsc::channel();
    let issue = async move |form: String| {
        requests.send(form).unwrap();
        json!({ "access_token": "owner", "expires_in": 3600 }).to_string()
    };
    tokio::spawn(axum::serve(listener, axum::Router::new().route("/token", axum::routing::post(issue))).into_future());
    // With a key named, the search for default credentials, and so any metadata server, is never reached.
    let environment =
        variables(&[("GOOGLE_APPLICATION_CREDENTIALS", here.write("key.json", key.to_string()).to_str().unwrap())]);
    let store = Store::new("firestore", "keystrata-test")
        .parameter("host", &format!("http://{}", emulator.endpoint))
        .environment(environment);
    assert_eq!(load(store, "config/a.yaml").await.unwrap().get("n"), Ok(1));
    assert!(received.try_recv().unwrap().contains("jwt-bearer"));
}

#[tokio::test]
async fn a_consul_token_may_come_through_a_pipe() {
    let server = guarded_consul("master").await;
    let here = Workspace::on(&server);
    here.keystrata("set app/a --value 1 --plaintext --token-file <(echo master)").ok();
}

#[tokio::test]
async fn a_consul_token_that_is_given_as_a_file_name_is_never_repeated() {
    let server = guarded_consul("master").await;
    let here = Workspace::on(&server);
    let said = here.shell("CONSUL_HTTP_TOKEN_FILE=canary-0000 keystrata get app/a --plaintext").fails(1, "credentials");
    assert!(!said.contains("canary"), "{said}");
}

#[tokio::test]
async fn a_consul_transaction_names_the_key_that_is_denied() {
    let server = guarded_consul("master").await;
    let here = Workspace::on(&server);
    put(&server.store().auth(Auth::token("master")), "app/a", "1").await;
    let rules = r#"key_prefix "app/" { policy = "write" } key "app/b" { policy = "read" }"#;
    let token = consul_token(&server, rules).await;
    here.write("token", token["SecretID"].as_str().unwrap());
    ["a", "b"].iter().for_each(|name| _ = here.write(&format!("folder/{name}"), "2"));
    here.keystrata("apply folder app/ --plaintext --token-file token").fails(1, "`app/b`: Permission denied");
}
