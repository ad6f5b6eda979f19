//! Variables and flags.

use clap::{Arg, ArgAction, Command};
use keystrata::source::{Env, Flags};
use keystrata::{Config, ErrorKind};
use keystrata_test_support::{Workspace, builder, layered, refused, tree, variables};
use serde_json::json;

fn with_env(documents: &[&str], env: Env, pairs: &[(&str, &str)]) -> keystrata::Result<Config> {
    layered(documents).environment(variables(pairs)).add_source(env).load_blocking()
}

fn app(documents: &[&str], pairs: &[(&str, &str)]) -> Config {
    with_env(documents, Env::prefixed("APP"), pairs).unwrap()
}

/// The tree that these variables make of a document with a string, a list and a map.
fn overlaid(env: Env, pairs: &[(&str, &str)]) -> serde_json::Value {
    tree(&with_env(&["{suffix: x, list: [1], a: {b: 0}}"], env, pairs).unwrap())
}

fn usual() -> Env {
    Env::prefixed("app_")
}

#[test]
fn a_prefix_matches_only_a_whole_word() {
    assert_eq!(overlaid(usual(), &[("APPLE_SUFFIX", "no")]), overlaid(usual(), &[]));
}

#[test]
fn an_empty_variable_counts_only_if_that_is_allowed() {
    assert_eq!(overlaid(usual(), &[("APP_SUFFIX", "")])["suffix"], "x");
    assert_eq!(overlaid(usual().allow_empty(), &[("APP_SUFFIX", "")])["suffix"], "");
}

#[test]
fn a_variable_above_a_list_is_read_as_a_list() {
    assert_eq!(overlaid(usual(), &[("APP_LIST", "a, b")])["list"], json!(["a", "b"]));
    assert_eq!(overlaid(usual(), &[("APP_LIST", "[2, \"a,b\"]")])["list"], json!([2, "a,b"]));
}

#[test]
fn json_in_a_variable_merges_with_the_map_beneath() {
    assert_eq!(overlaid(usual(), &[("APP_A", "{\"c\": 1}")])["a"], json!({ "b": 0, "c": 1 }));
}

#[test]
fn a_key_replacer_says_how_a_dot_is_spelled() {
    assert_eq!(overlaid(usual().key_replacer(".", "_DOT_"), &[("APP_A_DOT_B", "1")])["a"]["b"], "1");
}

#[test]
fn a_source_can_be_kept_to_the_variables_that_it_lists() {
    assert_eq!(
        overlaid(usual().only(["APP_A_B"]), &[("APP_A_B", "1"), ("APP_SUFFIX", "y")]),
        json!({ "suffix": "x", "list": [1], "a": { "b": "1" } })
    );
}

#[test]
fn a_bound_key_takes_the_first_of_its_variables_that_is_set() {
    let bound = || Env::bound_only().bind("suffix", ["FIRST", "SECOND"]);
    assert_eq!(overlaid(bound(), &[("SECOND", "2"), ("APP_SUFFIX", "no")])["suffix"], "2");
    assert_eq!(overlaid(bound(), &[("SECOND", "2"), ("FIRST", "1")])["suffix"], "1");
}

#[test]
fn a_dotenv_file_fills_in_beneath_real_variables() {
    let here = Workspace::default();
    let dotenv = here.write(".env", "export APP_A=file\nAPP_B=file\nOTHER=1\n");
    let env = Env::prefixed("APP").dotenv(&dotenv).dotenv(here.path("absent"));
    let config = with_env(&[], env, &[("APP_B", "real")]).unwrap();
    assert_eq!(tree(&config), json!({ "a": "file", "b": "real" }));
    assert!(config.explain("a").unwrap().to_string().contains(".env:1"));
}

#[test]
fn a_secret_file_gives_its_key_a_secret_value() {
    let here = Workspace::default();
    let secret = here.write("secret", "hunter2\n");
    let pairs = [("APP_PASS_FILE", secret.to_str().unwrap())];
    let config = with_env(&[], Env::prefixed("APP").secret_files(), &pairs).unwrap();
    assert_eq!(tree(&config), json!({ "pass": "<secret>" }));
    assert_eq!(config.get::<String>("pass").unwrap(), "hunter2");
}

#[test]
fn a_secret_file_is_not_read_unless_that_is_asked_for() {
    let here = Workspace::default();
    let secret = here.write("secret", "hunter2\n");
    let path = secret.to_str().unwrap();
    assert_eq!(tree(&app(&[], &[("APP_PASS_FILE", path)]))["pass_file"], path);
}

#[test]
fn a_secret_file_beside_its_own_variable_is_ambiguous() {
    let here = Workspace::default();
    let secret = here.write("secret", "hunter2\n");
    let pairs = [("APP_PASS_FILE", secret.to_str().unwrap()), ("APP_PASS", "x")];
    let loaded = with_env(&[], Env::prefixed("APP").secret_files(), &pairs);
    refused(loaded, ErrorKind::Ambiguous, &["APP_PASS_FILE", "APP_PASS is set too"]);
}

#[test]
fn a_missing_secret_file_is_named() {
    let loaded = with_env(&[], Env::prefixed("APP").secret_files(), &[("APP_PASS_FILE", "/no/such/file")]);
    refused(loaded, ErrorKind::NotFound, &["APP_PASS_FILE", "/no/such/file"]);
}

#[test]
fn only_flags_that_were_given_override() {
    let command = Command::new("app")
        .arg(Arg::new("port").long("db-port").default_value("1"))
        .arg(Arg::new("host").long("db-host").default_value("clap"))
        .arg(Arg::new("user").long("db-user").default_value("clap"))
        .arg(Arg::new("verbose").long("verbose").action(ArgAction::SetTrue))
        .arg(Arg::new("tag").long("tag").action(ArgAction::Append))
        .arg(Arg::new("config").long("config"));
    let matches = command.clone().get_matches_from(["app", "--db-port", "9", "--tag", "a", "--config", "x"]);
    let flags = Flags::from_clap(&command, &matches).bind("tags", "tag").ignore("config");
    let config =
        layered(&["db: {port: 2, host: file}"]).set_default("verbose", true).add_source(flags).load_blocking().unwrap();
    assert_eq!(
        tree(&config),
        json!({ "db": { "port": "9", "host": "file", "user": "clap" }, "verbose": true, "tags": ["a"] })
    );
    assert!(config.explain("db.port").unwrap().to_string().contains("flag --db-port"));
}

#[test]
fn the_process_environment_is_the_default() {
    let config =
        Config::builder().add_source(Env::bound_only().bind("name", ["CARGO_PKG_NAME"])).load_blocking().unwrap();
    assert_eq!(config.get::<String>("name").ok(), std::env::var("CARGO_PKG_NAME").ok());
}

#[test]
fn a_given_environment_hides_that_of_the_process() {
    assert!(!builder().add_env("CARGO").load_blocking().unwrap().is_set("pkg.name"));
}

#[test]
fn a_key_that_ends_in_file_keeps_its_variable() {
    let file = Workspace::default();
    let path = file.write("pem", "content").display().to_string();
    let names = ["APP_TLS_CERT_FILE", "APP_LOG_FILE", "APP_AUDIT__FILE", "APP_KEY_FILE"];
    let document = "{tls: {certFile: a}, log: {file: a}, audit: {file: a}, key: a, key_file: a}";
    let config = with_env(&[document], Env::prefixed("APP").secret_files(), &names.map(|name| (name, &*path))).unwrap();
    let wanted = json!({
        "tls": { "certFile": path }, "log": { "file": path }, "audit": { "file": path }, "key": "<secret>", "key_file": "a",
    });
    assert_eq!(tree(&config), wanted);
}

#[test]
fn numbered_variables_with_a_gap_are_an_error_and_not_an_empty_list() {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Plain {
        #[serde(default)]
        hosts: Vec<String>,
        ports: Option<Vec<u16>>,
    }
    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Flat {
        #[serde(flatten)]
        inner: Plain,
    }
    for pairs in [&[("APP_HOSTS_0", "a"), ("APP_HOSTS_2", "b")][..], &[("APP_HOSTS_1", "a")], &[("APP_PORTS_1", "1")]] {
        let config = app(&[], pairs);
        refused(config.get::<Plain>(""), ErrorKind::Type, &["gap", "variable APP_"]);
        refused(config.get::<Flat>(""), ErrorKind::Type, &["gap"]);
    }
    assert_eq!(app(&[], &[("APP_HOSTS_OTHER", "a")]).get(""), Ok(Plain { hosts: Vec::new(), ports: None }));
}

#[test]
fn an_alias_may_be_the_first_word_of_its_field() {
    #[derive(Debug, PartialEq, serde::Deserialize)]
    struct Pool {
        #[serde(alias = "idle")]
        idle_timeout: u8,
    }
    assert_eq!(app(&["p: {idle: 1}"], &[("APP_P_IDLE_TIMEOUT", "2")]).get("p"), Ok(Pool { idle_timeout: 2 }));
    assert_eq!(app(&["p: {idle_timeout: 1}"], &[("APP_P_IDLE", "2")]).get("p"), Ok(Pool { idle_timeout: 2 }));
}
