//! Runs each example.

#![allow(clippy::unwrap_used, reason = "tests")]

use keystrata_integration_tests::{Kind, Running, Server, Workspace, admin, eventually, free_port, repository};
use keystrata_io::http::Method;

/// Compares with a file in `tests/golden`. `UPDATE_GOLDEN=1` writes it instead.
fn assert_golden(name: &str, found: &str) {
    let path = repository().join("examples/tests/golden").join(name);
    if std::env::var_os("UPDATE_GOLDEN").is_some() {
        std::fs::write(&path, found).unwrap();
    }
    assert_eq!(found, std::fs::read_to_string(path).unwrap(), "{name}");
}

async fn on_etcd() -> (Server, Workspace) {
    let server = Server::start(Kind::Etcd).await;
    let mut here = Workspace::default();
    here.point_at(&server);
    here.set("ETCDCTL_ENDPOINTS", &server.endpoint);
    (server, here)
}

async fn on_etcd_with_keys() -> (Server, Workspace) {
    let (server, here) = on_etcd().await;
    here.keystrata("keygen --user-id test").ok();
    (server, here)
}

#[tokio::test]
async fn quickstart_follows_an_encrypted_change() {
    let (_server, here) = on_etcd_with_keys().await;
    here.store("/config/app.yaml", "db: {password: x}");
    let program = here.start("quickstart");
    program.says("port 5432").await;
    here.store("/config/app.yaml", "db: {port: 6000}");
    program.says("port 6000").await;
}

#[test]
fn quickstart_is_the_readmes_program() {
    let source = include_str!("../quickstart.rs").split_once("\n\n").unwrap().1;
    assert!(std::fs::read_to_string(repository().join("README.md")).unwrap().contains(source));
}

/// Waits until the service at `address` answers a request for `path` with `words`.
async fn answers(address: &str, path: &str, words: &str) {
    let reply = async || {
        admin::call(address, Method::GET, path, None, &serde_json::Value::Null)
            .await
            .unwrap_or_else(|error| error.to_string())
    };
    eventually(words, async || if reply().await.contains(words) { Some(()) } else { None }).await;
}

/// Starts `service`, waits for its first greeting, and returns it with its address.
async fn start_service(server: &Server, here: &Workspace) -> (Running, String) {
    let address = format!("127.0.0.1:{}", free_port());
    here.store("app.yaml", "{greeting: Hi, db: {password: abc}}");
    let service = here.start(&format!("service etcd {} app.yaml .secring.gpg {address}", server.endpoint));
    answers(&address, "/", "Hi! The database password has 3").await;
    (service, address)
}

#[tokio::test]
async fn service_follows_its_secret() {
    let (server, here) = on_etcd_with_keys().await;
    let (_service, address) = start_service(&server, &here).await;
    here.store("app.yaml", "{greeting: Ho, db: {password: abcde}}");
    answers(&address, "/", "Ho! The database password has 5").await;
}

#[tokio::test]
async fn service_stops_being_ready_without_the_store_even_after_a_rejected_update() {
    let (mut server, here) = on_etcd_with_keys().await;
    let (_service, address) = start_service(&server, &here).await;
    here.store("app.yaml", "{greeting: No}");
    answers(&address, "/ready", "rejected").await;
    server.kill();
    answers(&address, "/ready", "503 Service Unavailable: stale").await;
    answers(&address, "/", "Hi!").await;
}

/// Starts `modules` with settings in etcd, a file, variables and flags, and waits until each section is handled.
async fn start_modules(server: &Server, here: &mut Workspace) -> Running {
    server.put("/config/modules.yaml", "db: {host: from-etcd, pool: {max_size: 20}}").await;
    here.write("modules.toml", "[log]\nlevel = \"warn\"\n");
    here.set("APP_DB_POOL_MIN_SIZE", "3");
    here.set("APP_DB_PASSWORD", "hunter2");
    let program = here.start("modules --http-timeout 1m --log-outputs a,b");
    for section in ["http: ", "db: ", "log: "] {
        program.says(section).await;
    }
    program
}

#[tokio::test]
async fn modules_take_every_layer() {
    let (server, mut here) = on_etcd().await;
    let program = start_modules(&server, &mut here).await;
    program.says("http: port 8080, timeout 60s").await;
    program.says("db: from-etcd, password Some(<secret>), 3 to 20 connections").await;
    program.says("log: Warn to a and b").await;
}

#[tokio::test]
async fn modules_survive_an_invalid_push() {
    let (server, mut here) = on_etcd().await;
    let program = start_modules(&server, &mut here).await;
    server.put("/config/modules.yaml", "db: {host: bad, pool: {max_size: 2}}").await;
    program.says("`db.pool.min_size`: expected no more than max_size (from variable APP_DB_POOL_MIN_SIZE)").await;
    assert!(program.stderr().contains("rejected: etcd"));
    server.put("/config/modules.yaml", "db: {host: good}").await;
    program.says("db: good, password Some(<secret>), 3 to 8").await;
    assert_eq!(program.stdout().lines().count(), 4, "no section is handled with a bad value");
}

#[tokio::test]
async fn modules_hold_back_a_static_setting_until_a_restart() {
    let (server, mut here) = on_etcd().await;
    let program = start_modules(&server, &mut here).await;
    server.put("/config/modules.yaml", "{db: {host: good}, http: {port: 9}}").await;
    program.says("db: good, password Some(<secret>), 3 to 8").await;
    program.says("needs a restart: `http.port`").await;
    assert_eq!(program.stdout().lines().count(), 4, "only the changed section is handled again");
}

#[tokio::test]
async fn modules_generate_their_docs() {
    let (_server, here) = on_etcd().await;
    for (name, arguments) in [("help.txt", "--help"), ("reference.md", "config docs"), ("schema.json", "config schema")]
    {
        assert_golden(name, &here.shell(&format!("modules {arguments}")).ok());
    }
}

#[tokio::test]
async fn modules_say_where_they_look_for_settings() {
    let (_server, here) = on_etcd().await;
    let discovered = here.shell("modules config discover").ok();
    assert!(discovered.starts_with("file: none\ntried: "), "{discovered}");
    assert_golden("variables.txt", discovered.split_once("\n\n").unwrap().1);
}

const SAMPLE_FILES: [&str; 2] = ["sample.yaml", "sample.toml"];

#[tokio::test]
async fn modules_write_samples_that_hold_their_defaults() {
    let (_server, here) = on_etcd().await;
    let defaults = here.shell("modules config show --as json").json();
    for name in SAMPLE_FILES {
        here.shell(&format!("modules config init {name}")).ok();
        assert_golden(name, &here.read(name));
        assert_eq!(here.shell(&format!("modules --config-file {name} config show --as json")).json(), defaults);
    }
}

#[tokio::test]
async fn modules_read_the_file_that_a_variable_names() {
    let (_server, here) = on_etcd().await;
    for name in SAMPLE_FILES {
        here.shell(&format!("modules config init {name}")).ok();
        assert!(
            here.shell(&format!("MODULES_CONFIG_FILE={name} modules config explain http.port")).ok().contains(name)
        );
    }
}

#[tokio::test]
async fn modules_write_no_sample_over_a_file() {
    let (_server, here) = on_etcd().await;
    for name in SAMPLE_FILES {
        here.shell(&format!("modules config init {name}")).ok();
        here.shell(&format!("modules config init {name}")).fails(1, "--add-missing");
    }
}

#[tokio::test]
async fn modules_report_every_problem_in_their_variables_and_flags() {
    let (_server, here) = on_etcd().await;
    let report = here
        .shell("APP_LOG_LEVLE=x PORT=70000 modules config validate --http-timeout 5 --db-pool-max-size 0")
        .fails(1, "problems");
    assert_golden("problems.txt", &report);
}

#[tokio::test]
async fn modules_say_that_a_valid_configuration_is_valid() {
    let (_server, here) = on_etcd().await;
    assert_eq!(here.shell("modules config validate --db-host h").ok(), "the configuration is valid\n");
}

#[tokio::test]
async fn modules_refuse_an_unknown_flag() {
    let (_server, here) = on_etcd().await;
    here.shell("modules --no-such-flag").fails(2, "--no-such-flag");
}

#[test]
fn layers_explain_a_value() {
    let here = Workspace::default();
    here.write("app.toml", "[server]\nport = 81\n");
    let explained = here.shell("APP_SERVER_PORT=82 layers").ok().replace(here.path("").to_str().unwrap(), "");
    assert_eq!(
        explained,
        "server.port = \"82\"\n  wins   \"82\" from variable APP_SERVER_PORT (env)\n  hidden 81 from app.toml:2 (file)\n  hidden 80 from default (default)\n"
    );
}

#[test]
fn provider_is_polled_by_name() {
    assert!(Workspace::default().shell("provider").ok().contains("from clock time/seconds revision"));
}

/// Starts `secrets` on etcd, Vault and a SOPS file, and waits for its first line.
/// A test that calls this needs `vault` and `sops` in its name, for `scripts/test` to select it by.
async fn start_secrets() -> ([Server; 2], Workspace, Running) {
    let (etcd, mut here) = on_etcd().await;
    let vault = Server::start(Kind::Vault).await;
    here.set("BAO_ADDR", &format!("http://{}", vault.endpoint));
    here.set("BAO_TOKEN", keystrata_integration_tests::bao::ROOT);
    here.set("SOPS_DISABLE_VERSION_CHECK", "1");
    here.set("SOPS_AGE_KEY_FILE", "age.key");
    here.store("/config/app.yaml --plaintext", "port: 80");
    here.shell("bao kv put app/billing db_password=abc; echo 'api_token: x' > app.yaml").ok();
    here.shell("age-keygen -o age.key; sops -e -i --age $(age-keygen -y age.key) app.yaml").ok();
    let program = here.start(&format!("secrets {} app/billing app.yaml", etcd.endpoint));
    program.says("port 80, a password of 3 characters, a token of 1").await;
    ([etcd, vault], here, program)
}

#[tokio::test]
async fn secrets_follows_a_change_in_etcd_beside_vault_and_a_sops_file() {
    let (_servers, here, program) = start_secrets().await;
    here.store("/config/app.yaml --plaintext", "port: 81");
    program.says("port 81, a password of 3 characters, a token of 1").await;
}

#[tokio::test]
async fn secrets_follows_a_change_in_vault_beside_etcd_and_a_sops_file() {
    let (_servers, here, program) = start_secrets().await;
    here.shell("bao kv put app/billing db_password=abcde").ok();
    program.says("port 80, a password of 5 characters, a token of 1").await;
}

#[tokio::test]
async fn secrets_follows_a_change_in_a_sops_file_beside_etcd_and_vault() {
    let (_servers, here, program) = start_secrets().await;
    here.shell(r#"sops set app.yaml '["api_token"]' '"xy"'"#).ok();
    program.says("port 80, a password of 3 characters, a token of 2").await;
}

#[tokio::test]
async fn store_has_transactions_and_a_fleet_and_conforms() {
    let mut here = Workspace::default();
    here.set("JSON_FILE_STORE", "chosen.json");
    let program = here.start("store");
    program.says("port: none is stopped").await;
    program.says("port: 81 is rolled out").await;
    program.says("2 instances: 2 current").await;
    program.says("the store conforms").await;
    assert!(here.path("chosen.json").exists() && !here.path("store.json").exists());
}

#[test]
fn store_uses_nothing_internal() {
    assert!(!include_str!("../store.rs").contains("internal"));
}

#[tokio::test]
async fn the_agent_restarts_a_program_and_gives_its_exit_code() {
    let here = Workspace::default();
    here.write("app.yaml", "port: 80");
    let mut program = here.start("agent sh -c 'echo port $PORT; [ $PORT = 80 ] || exit 7; exec sleep 600'");
    program.says("port 80").await;
    here.shell("echo 'port: 81' > new; mv new app.yaml").ok();
    assert_eq!(program.ends().await, 7);
    assert_eq!(program.stdout(), "port 80\nrestarting\nport 81\n");
}
