//! The `vault` provider, against OpenBao.

use std::time::{Duration, Instant};

use keystrata::provider::Condition;
use keystrata::source::Remote;
use keystrata::store::{Auth, Store, StoreClient};
use keystrata::{ErrorKind, Status};
use keystrata_integration_tests::bao::{self, ROOT, post};
use keystrata_integration_tests::{
    Kind, Output, Server, Workspace, admin, becomes, builder, eventually, fixture, reaches, refused, until, variables,
};
use keystrata_io::http::Method;
use keystrata_testkit::Conformance;
use nix::sys::signal::Signal;
use serde_json::{Value as Json, json};

use crate::traps::follow_in;

const DOCS: &str = include_str!("../../../docs/vault.md");

/// The reader's policy from the docs, or with `1` the writer's addition too.
fn policy(last: usize) -> String {
    DOCS.split("```hcl\n")
        .skip(1)
        .take(last + 1)
        .map(|block| block.split("```").next().unwrap())
        .collect::<String>()
        .replace("secret/", "app/")
}

/// The server's store, with no credentials.
fn bare(server: &Server) -> Store {
    Store::new("vault", &format!("http://{}", server.endpoint)).environment(variables(&[]))
}

async fn with_secret() -> Server {
    let server = Server::start(Kind::Vault).await;
    post(&server.endpoint, "app/data/billing/db", json!({ "data": { "password": "canary", "port": 1 } })).await;
    server
}

async fn mount(server: &Server, path: &str, version: &str) {
    post(&server.endpoint, &format!("sys/mounts/{path}"), json!({ "type": "kv", "options": { "version": version } }))
        .await;
    post(
        &server.endpoint,
        &format!("{path}/{}first", if version == "2" { "data/" } else { "" }),
        json!({ "data": { "k": 1 } }),
    )
    .await;
}

async fn documented_writer(server: &Server) -> StoreClient {
    let token = bao::token(&server.endpoint, "writer", &policy(1), json!({})).await;
    bare(server).auth(Auth::token(token)).client().unwrap()
}

/// Makes the mount require a version with each write, and writes `app/billing/strict` twice.
async fn write_twice_with_required_versions(server: &Server, client: &StoreClient) {
    post(&server.endpoint, "app/config", json!({ "cas_required": true })).await;
    for value in ["1", "2"] {
        client.put("app/billing/strict", value, Condition::Always).await.unwrap();
    }
}

#[tokio::test(flavor = "multi_thread")]
async fn conforms_with_the_documented_rights() {
    let server = Server::start(Kind::Vault).await;
    let client = documented_writer(&server).await;
    Conformance::new(client.provider(), "app/billing/suite").run().await.unwrap();
}

async fn documented_reader(server: &Server) -> StoreClient {
    with_token(server, json!({})).await.client().unwrap()
}

#[tokio::test(flavor = "multi_thread")]
async fn the_documented_reader_lists_all() {
    let server = Server::start(Kind::Vault).await;
    let client = documented_writer(&server).await;
    for key in ["app/billing/deep/kept", "app/billing/deep/deleted"] {
        client.put(key, "1", Condition::Always).await.unwrap();
    }
    client.delete("app/billing/deep/deleted", None).await.unwrap();
    write_twice_with_required_versions(&server, &client).await;
    let reader = documented_reader(&server).await;
    assert_eq!(reader.list("app/billing/").await.unwrap(), client.list("app/billing/").await.unwrap());
}

#[tokio::test(flavor = "multi_thread")]
async fn the_documented_reader_writes_nothing() {
    let server = Server::start(Kind::Vault).await;
    let reader = documented_reader(&server).await;
    let error =
        refused(reader.put("app/billing/x", "1", Condition::Always).await, ErrorKind::Denied, &["permission denied"]);
    assert!(error.message().contains("`app/data/billing/x`") && !error.message().contains("expired"));
}

#[tokio::test(flavor = "multi_thread")]
async fn a_delete_that_is_denied_adds_no_version() {
    let server = Server::start(Kind::Vault).await;
    let client = documented_writer(&server).await;
    write_twice_with_required_versions(&server, &client).await;
    let rules = "path \"app/data/*\" { capabilities = [\"read\", \"update\"] }";
    let no_delete = bare(&server).auth(Auth::token(bao::token(&server.endpoint, "no_delete", rules, json!({})).await));
    refused(no_delete.client().unwrap().delete("app/billing/strict", None).await, ErrorKind::Denied, &["`delete`"]);
    assert_eq!(client.history("app/billing/strict", 9).await.unwrap().len(), 2);
}

#[tokio::test]
async fn a_secret_is_a_document_whose_values_are_all_secret() {
    let server = with_secret().await;
    mount(&server, "team/old", "1").await;
    post(&server.endpoint, "team/old/deep/api.env", json!({ "key": "canary" })).await;
    post(&server.endpoint, "app/data/billing/gone", json!({ "data": { "k": 1 } })).await;
    server.client().delete("app/billing/gone", None).await.unwrap();
    for (path, secret) in [
        ("app/billing/db", "password"),
        ("/app/billing/", "db.password"),
        ("team/old/deep/api.env", "key"),
        ("team/old/", "deep.api.key"),
    ] {
        let config = builder().add_source(Remote::new(server.store(), path)).load().await.unwrap();
        assert_eq!(config.get::<String>(secret).unwrap(), "canary");
        let said = format!("{config:?} {} {:?}", config.dump(), config.get::<u8>(secret));
        assert!(!said.contains("canary") && !config.is_set("gone"), "{said}");
    }
}

#[tokio::test]
async fn a_new_version_is_followed() {
    let server = with_secret().await;
    let (config, _watch) = follow_in(server.store(), "app/billing/db").await;
    post(&server.endpoint, "app/data/billing/db", json!({ "data": { "port": 2 } })).await;
    reaches(&config, "port", 2).await;
}

#[tokio::test]
async fn a_soft_delete_is_followed() {
    let server = with_secret().await;
    let (config, _watch) = follow_in(server.store(), "app/billing/db").await;
    reaches(&config, "port", 1).await;
    server.client().delete("app/billing/db", None).await.unwrap();
    until("the soft delete", || !config.is_set("port")).await;
}

#[tokio::test]
async fn no_slip_looks_like_a_deleted_key() {
    let server = with_secret().await;
    let load = |store: Store, path| builder().add_source(Remote::new(store, path).optional()).load();
    refused(load(server.store(), "ap/billing/db").await, ErrorKind::Denied, &["no such mount", "secrets list"]);
    refused(load(server.store(), "app").await, ErrorKind::Usage, &["within the mount"]);
    refused(load(server.store(), "sys/policy").await, ErrorKind::Unsupported, &["only KV"]);
    refused(
        load(server.store().parameter("namespace", "nope"), "app/billing/db").await,
        ErrorKind::Store,
        &["no such namespace"],
    );
    refused(load(bare(&server), "app/billing/db").await, ErrorKind::Denied, &["no token"]);
    refused(server.client().get("app/data/billing/db").await, ErrorKind::NotFound, &["without `data/`"]);
    let proxied = bare(&server).environment(variables(&[("VAULT_HTTP_PROXY", "x")]));
    refused(load(proxied, "app/a").await, ErrorKind::Usage, &["VAULT_HTTP_PROXY"]);
    refused(load(server.store().parameter("role_id", "x"), "app/a").await, ErrorKind::Usage, &["two ways"]);
}

#[tokio::test]
async fn a_mount_may_be_upgraded_under_a_watch() {
    let server = Server::start(Kind::Vault).await;
    mount(&server, "old", "1").await;
    let (config, _watch) = follow_in(server.store(), "old/first").await;
    let mut changes = config.subscribe("");
    post(&server.endpoint, "sys/mounts/old/tune", json!({ "options": { "version": "2" } })).await;
    post(&server.endpoint, "old/data/first", json!({ "data": { "data": { "k": 2 } } })).await;
    reaches(&config, "data.k", 2).await;
    assert!(changes.recv().await.unwrap().new.is_set("data.k"));
}

#[tokio::test]
async fn a_mount_that_is_removed_under_a_watch_leaves_its_values_stale() {
    let server = Server::start(Kind::Vault).await;
    mount(&server, "old", "2").await;
    let (config, _watch) = follow_in(server.store(), "old/first").await;
    bao::ask(&server.endpoint, ROOT, Method::DELETE, "sys/mounts/old", &Json::Null).await.unwrap();
    becomes(&config, Status::Stale).await;
    assert!(config.is_set("k"));
}

#[tokio::test]
async fn namespaces_and_the_vendors_variables() {
    let server = with_secret().await;
    post(&server.endpoint, "sys/namespaces/team", json!({})).await;
    post(&server.endpoint, "team/sys/mounts/app", json!({ "type": "kv", "options": { "version": "2" } })).await;
    post(&server.endpoint, "team/app/data/billing/db", json!({ "data": { "port": 7 } })).await;
    let home = Workspace::default();
    let address = format!("http://{}", server.endpoint);
    let folder = home.write(".vault-token", "root\n").with_file_name("").display().to_string();
    for (pairs, key, port) in [
        (&[("VAULT_ADDR", &*address), ("VAULT_TOKEN", ROOT), ("VAULT_SKIP_VERIFY", "")][..], "app/billing/db", 1),
        (
            &[
                ("VAULT_ADDR", "x"),
                ("BAO_ADDR", &*address),
                ("VAULT_TOKEN", "x"),
                ("BAO_TOKEN", ROOT),
                ("VAULT_NAMESPACE", "team/"),
            ],
            "app/billing/db",
            7,
        ),
        (&[("BAO_ADDR", &*address), ("HOME", &*folder)], "team/app/billing/db", 7),
    ] {
        let source = Remote::new(Store::new("vault", "").environment(variables(pairs)), key);
        assert_eq!(builder().add_source(source).load().await.unwrap().get::<u8>("port").unwrap(), port, "{pairs:?}");
    }
}

/// Reads for `span`, and every read must work.
async fn keeps_reading(store: Store, span: Duration) {
    let client = store.client().unwrap();
    let started = Instant::now();
    let is_over = async || {
        client.get("app/billing/db").await.unwrap();
        if started.elapsed() > span { Some(()) } else { None }
    };
    eventually("the span to pass", is_over).await;
}

async fn with_approle(server: &Server, here: &Workspace) -> Store {
    post(&server.endpoint, "sys/policies/acl/reader", json!({ "policy": policy(0) })).await;
    post(&server.endpoint, "sys/auth/roles", json!({ "type": "approle" })).await;
    post(
        &server.endpoint,
        "auth/roles/role/r",
        json!({ "token_policies": ["reader"], "token_ttl": "4s", "token_max_ttl": "7s" }),
    )
    .await;
    post(&server.endpoint, "auth/roles/role/r/role-id", json!({ "role_id": "billing" })).await;
    post(&server.endpoint, "auth/roles/role/r/custom-secret-id", json!({ "secret_id": "good" })).await;
    let file = here.write("secret-id", "good\n").display().to_string();
    bare(server).parameter("auth_mount", "roles").parameter("role_id", "billing").parameter("secret_id_file", &file)
}

/// The server's store, with a token that has the reader's policy and these `settings`.
async fn with_token(server: &Server, settings: Json) -> Store {
    bare(server).auth(Auth::token(bao::token(&server.endpoint, "reader", &policy(0), settings).await))
}

#[tokio::test(flavor = "multi_thread")]
async fn a_token_is_renewed() {
    let server = with_secret().await;
    keeps_reading(with_token(&server, json!({ "ttl": "4s" })).await, Duration::from_secs(9)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_logs_in_again_when_its_token_can_live_no_longer() {
    let server = with_secret().await;
    let here = Workspace::default();
    keeps_reading(with_approle(&server, &here).await, Duration::from_secs(9)).await;
}

#[tokio::test(flavor = "multi_thread")]
async fn an_expired_token_is_reported() {
    let server = with_secret().await;
    let fixed = with_token(&server, json!({ "ttl": "1s", "renewable": false })).await;
    let read = async || fixed.client().unwrap().get("app/billing/db").await;
    eventually("the token to expire", async || read().await.err()).await;
    refused(read().await, ErrorKind::Denied, &["expired", "get a new one"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_whose_token_is_revoked_logs_in_again() {
    let server = with_secret().await;
    let here = Workspace::default();
    let client = with_approle(&server, &here).await.client().unwrap();
    client.get("app/billing/db").await.unwrap();
    post(&server.endpoint, "sys/leases/revoke-prefix/auth/roles", json!({ "sync": true })).await;
    client.get("app/billing/db").await.unwrap();
}

#[tokio::test(flavor = "multi_thread")]
async fn a_role_may_be_given_as_a_user_and_password() {
    let server = with_secret().await;
    let here = Workspace::default();
    let _from_a_file = with_approle(&server, &here).await;
    let as_password = bare(&server).parameter("auth_mount", "roles").auth(Auth::password("billing", "good"));
    as_password.client().unwrap().get("app/billing/db").await.unwrap();
}

#[tokio::test]
async fn a_wrong_secret_id_does_not_lock_the_role_out() {
    let server = with_secret().await;
    let here = Workspace::default();
    let client = with_approle(&server, &here).await.client().unwrap();
    here.write("secret-id", "canary");
    for _ in 0..8 {
        let error = refused(client.get("app/billing/db").await, ErrorKind::Denied, &["auth/roles", "refused"]);
        assert!(!error.to_string().contains("canary"));
    }
    here.write("secret-id", "good");
    client.get("app/billing/db").await.unwrap();
}

/// The server's own Kubernetes method, which asks a stand-in for the API server whose token it is.
#[tokio::test(flavor = "multi_thread")]
async fn kubernetes_login() {
    let server = with_secret().await;
    let here = Workspace::default();
    let user = json!({ "username": "system:serviceaccount:shop:billing", "uid": "1" });
    let review = json!({ "apiVersion": "authentication.k8s.io/v1", "kind": "TokenReview", "status": { "authenticated": true, "user": user } });
    let listener = tokio::net::TcpListener::bind("127.0.0.1:0").await.unwrap();
    let host = format!("http://{}", listener.local_addr().unwrap());
    tokio::spawn(axum::serve(listener, axum::Router::new().fallback(async move || axum::Json(review))).into_future());
    let sign = r#"b64() { base64 -w0 | tr '+/' '-_' | tr -d =; }
        openssl req -x509 -newkey rsa:2048 -nodes -keyout key -out ca -subj /CN=test 2>/dev/null
        claims='{"sub":"system:serviceaccount:shop:billing","kubernetes.io":{"namespace":"shop","serviceaccount":{"name":"billing","uid":"1"}}}'
        signed=$(printf '{"alg":"RS256"}' | b64).$(printf %s "$claims" | b64)
        echo $signed.$(printf %s $signed | openssl dgst -sha256 -sign key | b64) > jwt"#;
    here.shell(sign).ok();
    post(&server.endpoint, "sys/policies/acl/reader", json!({ "policy": policy(0) })).await;
    post(&server.endpoint, "sys/auth/kubernetes", json!({ "type": "kubernetes" })).await;
    let config =
        json!({ "kubernetes_host": host, "kubernetes_ca_cert": here.read("ca"), "disable_local_ca_jwt": true });
    post(&server.endpoint, "auth/kubernetes/config", config).await;
    let role = json!({ "bound_service_account_names": "billing", "bound_service_account_namespaces": "shop", "token_policies": "reader" });
    post(&server.endpoint, "auth/kubernetes/role/billing", role).await;
    let as_role = |name| {
        bare(&server)
            .parameter("kubernetes_role", name)
            .parameter("jwt_file", here.path("jwt").to_str().unwrap())
            .client()
            .unwrap()
    };
    as_role("billing").get("app/billing/db").await.unwrap();
    refused(as_role("other").get("app/billing/db").await, ErrorKind::Denied, &["auth/kubernetes"]);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_standby_is_never_fresh() {
    let members = Server::cluster(Kind::Vault).await;
    let active = &members[admin::leader(&members).await];
    let standby = members.iter().find(|member| member.endpoint != active.endpoint).unwrap();
    post(&active.endpoint, "app/data/db", json!({ "data": { "port": 1 } })).await;
    eventually("the copy", async || standby.client().find("app/db").await.ok()?).await;
    let alone = builder().add_source(Remote::new(standby.store(), "app/db").optional()).load().await.unwrap();
    let _watch = alone.watch();
    reaches(&alone, "port", 1).await;
    assert!(becomes(&alone, Status::Stale).await.unwrap().message().contains("standby"));

    let (both, _watch) =
        follow_in(Kind::Vault.at(&format!("{},{}", standby.endpoint, active.endpoint)), "app/db").await;
    becomes(&both, Status::Fresh).await;
    members
        .iter()
        .filter(|member| member.endpoint != standby.endpoint)
        .for_each(|member| member.signal(Signal::SIGSTOP));
    becomes(&both, Status::Stale).await;
    assert_eq!(both.get::<u8>("port").unwrap(), 1);
}

#[tokio::test(flavor = "multi_thread")]
async fn a_sealed_server_is_an_outage() {
    let server = with_secret().await;
    post(&server.endpoint, "sys/seal", json!({})).await;
    refused(server.client().get("app/billing/db").await, ErrorKind::Unreachable, &["sealed", "unseal it"]);
}

fn show_with_cache(here: &Workspace, flags: &str) -> Output {
    here.keystrata(&format!("show password --reveal --remote app/billing/db --cache-dir cache {flags}"))
}

/// A server that has been killed, and a cache of its secret that is encrypted to the workspace's key.
async fn with_only_the_cache() -> (Server, Workspace) {
    let mut server = with_secret().await;
    let here = Workspace::on(&server);
    show_with_cache(&here, "--cache-keyring .secring.gpg").ok();
    server.kill();
    (server, here)
}

#[tokio::test]
async fn nothing_is_cached_without_a_keyring() {
    let server = with_secret().await;
    let here = Workspace::on(&server);
    assert!(show_with_cache(&here, "").stderr.contains("--cache-keyring") && !here.path("cache").exists());
}

#[tokio::test]
async fn the_cache_refuses_a_keyring_without_a_secret_key() {
    let server = with_secret().await;
    show_with_cache(&Workspace::on(&server), "--cache-keyring .pubring.gpg").fails(1, "secret");
}

#[tokio::test]
async fn the_cache_holds_secrets_only_encrypted() {
    let (_server, here) = with_only_the_cache().await;
    assert_eq!(here.shell("base64 -d cache/*.sealed | grep -ac canary || true").ok(), "0\n");
}

#[tokio::test]
async fn the_cache_opens_only_with_its_own_key() {
    let (_server, here) = with_only_the_cache().await;
    let cached = show_with_cache(&here, "--cache-keyring .secring.gpg");
    assert!(cached.stderr.contains("served from cache") && cached.ok() == "canary\n");
    here.keygen("other");
    show_with_cache(&here, "--cache-keyring other.sec").fails(1, "the offline cache is ignored");
}

#[tokio::test]
async fn a_cached_secret_is_still_masked() {
    let (_server, here) = with_only_the_cache().await;
    here.keystrata(
        "show --remote app/billing/db --cache-dir cache --cache-keyring .secring.gpg | grep 'password: .<secret>'",
    )
    .ok();
}

#[tokio::test]
async fn a_released_sealed_cache_opens() {
    let here = Workspace::default();
    here.shell(&format!("cp -r {} cache", fixture("../v2/sealed-cache").display())).ok();
    let source = Remote::new(Kind::Vault.at("127.0.0.1:1"), "app/db").cache_keyring(fixture("curve.sec"));
    let config = builder().cache_dir(here.path("cache")).add_source(source).load().await.unwrap();
    assert_eq!(config.get::<String>("password").unwrap(), "fixture");
}

/// The command has stored the file `tree/db` as `app/db`, and then changed its port from 1 to 2.
async fn with_two_versions() -> (Server, Workspace) {
    let server = Server::start(Kind::Vault).await;
    let here = Workspace::on(&server);
    here.write("tree/db", "# why\nport: 1\npassword: canary\n");
    here.keystrata("set app/db tree/db --plaintext").ok();
    here.keystrata("set app/db --path port --value 2 --plaintext").ok();
    (server, here)
}

#[tokio::test]
async fn the_command_writes_fields_that_other_tools_read() {
    let (_server, here) = with_two_versions().await;
    assert_eq!(here.shell("bao kv get -field=port app/db; bao kv get -field=password app/db").ok(), "2canary");
}

#[tokio::test]
async fn a_diff_shows_no_value() {
    let (_server, here) = with_two_versions().await;
    here.write("new.yaml", "{port: 2, password: sparrow}");
    let said = here.keystrata("diff app/db new.yaml --format yaml --plaintext");
    assert!(
        said.stdout.contains("password") && !said.stdout.contains("canary") && !said.stdout.contains("sparrow"),
        "{said:?}"
    );
}

#[tokio::test]
async fn a_rollback_after_a_delete_needs_a_revision() {
    let (_server, here) = with_two_versions().await;
    here.keystrata("rollback app/db --plaintext").ok();
    here.shell("keystrata delete app/db --plaintext; keystrata rollback app/db --plaintext")
        .fails(1, "name a revision");
    here.keystrata("rollback app/db --plaintext --to 3").ok();
    assert_eq!(here.keystrata("show port --remote app/db --reveal").ok(), "1\n");
}

#[tokio::test]
async fn a_number_that_the_server_would_round_is_refused() {
    let server = Server::start(Kind::Vault).await;
    let here = Workspace::on(&server);
    here.keystrata("set app/big --value '{\"id\": 9007199254740993}' --plaintext").fails(1, "in quotes");
}

#[tokio::test]
async fn applying_a_folder_again_adds_no_version() {
    let (server, here) = with_two_versions().await;

    here.keystrata("apply tree app/t/ --plaintext --allow-partial").ok();
    here.keystrata("apply tree app/t/ --plaintext --allow-partial").ok();
    assert_eq!(server.client().history("app/t/db", 9).await.unwrap().len(), 1);
}

#[tokio::test]
async fn an_encrypted_document_keeps_its_comments() {
    let server = Server::start(Kind::Vault).await;
    let here = Workspace::on(&server);
    here.store("app/sealed.yaml", "# kept\nk: 1\n");
    assert_eq!(here.keystrata("get app/sealed.yaml --raw").ok(), "# kept\nk: 1\n");
}

#[tokio::test]
async fn a_copy_to_another_store_warns_of_plain_text() {
    let (_server, here) = with_two_versions().await;
    let copied = here.keystrata("copy app/db db.json --to-backend dir --to-endpoint .");
    assert!(copied.stderr.contains("plain text"), "{copied:?}");
}

/// The command has written `old/db` twice, on a mount of KV 1.
async fn with_two_writes_to_kv_1() -> (Server, Workspace) {
    let server = Server::start(Kind::Vault).await;
    let here = Workspace::on(&server);
    mount(&server, "old", "1").await;
    for port in [1, 2] {
        here.keystrata(&format!("set old/db --value 'port: {port}' --plaintext")).ok();
    }
    (server, here)
}

#[tokio::test]
async fn kv_1_takes_writes() {
    let (_server, here) = with_two_writes_to_kv_1().await;
    assert_eq!(here.shell("bao kv get -field=port old/db").ok(), "2");
}

#[tokio::test]
async fn kv_1_has_no_swaps() {
    let (_server, here) = with_two_writes_to_kv_1().await;
    here.keystrata("set old/db --path port --value 3 --plaintext").fails(1, "no compare-and-swap");
}

#[tokio::test]
async fn kv_1_has_no_history() {
    let (_server, here) = with_two_writes_to_kv_1().await;
    here.keystrata("history old/db").fails(1, "no history");
}

const SOPS_LAYERS: &str = "--remote app/billing/db --secure-remote app/billing/sops --secret-keyring age.key";

/// Beside the usual secret is a document that sops has encrypted to `age.key`. Its fields are not sorted.
async fn with_a_sops_document() -> (Server, Workspace) {
    let server = with_secret().await;
    let mut here = Workspace::default();
    here.point_at(&server);
    here.set("SOPS_DISABLE_VERSION_CHECK", "1");
    here.write("db.json", r#"{"z": "canary", "a": 1}"#);
    here.shell("age-keygen -o age.key; sops -e -i --age $(age-keygen -y age.key) db.json").ok();
    here.keystrata("set app/billing/sops db.json --plaintext").ok();
    (server, here)
}

#[tokio::test]
async fn a_sops_document_keeps_its_order() {
    let (_server, here) = with_a_sops_document().await;
    assert_eq!(here.keystrata(&format!("exec {SOPS_LAYERS} -- printenv Z PASSWORD")).ok(), "canary\ncanary\n");
}

#[tokio::test]
async fn a_sops_documents_age_key_may_seal_the_cache() {
    let (mut server, here) = with_a_sops_document().await;
    let exec = format!("exec {SOPS_LAYERS} --cache-dir cache --cache-keyring age.key -- printenv Z PASSWORD");
    assert_eq!(here.keystrata(&exec).ok(), "canary\ncanary\n");
    here.shell("! grep -r canary cache; grep -rq 'BEGIN AGE' cache").ok();
    server.kill();
    assert_eq!(here.keystrata(&exec).ok(), "canary\ncanary\n");
}
