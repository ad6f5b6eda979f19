//! Declared sections.

use std::collections::BTreeMap;
use std::sync::mpsc;
use std::time::Duration;

use keystrata::cli::{CommandLine, Outcome, WhenMissing};
use keystrata::schema::{Section, Setting, Settings};
use keystrata::source::Search;
use keystrata::types::{ByteSize, Secret};
use keystrata::{ConfigBuilder, ErrorKind, Report, settings};
use keystrata_test_support::{DEADLINE, Workspace, builder, layered, refused, tree, variables};
use serde::Serialize;
use serde_json::json;

/// The server.
#[settings(section = "net.server")]
#[serde(rename_all = "camelCase")]
struct Server {
    #[setting(default = 80, static)]
    port: u16,
    #[setting(default = "1MiB")]
    max_body: ByteSize,
    token: Option<Secret>,
    #[setting(default = [{ "name": "first" }])]
    backends: Vec<Backend>,
    tls: Option<Tls>,
}

#[settings(validate = check_backend)]
struct Backend {
    name: String,
    #[setting(default = "5s")]
    timeout: Duration,
}

fn check_backend(backend: &Backend, report: &mut Report<'_>) {
    if backend.name.contains(' ') {
        report.add("name", format!("expected no space in {:?}", backend.name));
    }
}

#[settings]
struct Tls {
    cert: String,
    #[setting(default = true)]
    verify: bool,
}

#[settings(section = "net")]
#[derive(Serialize)]
#[serde(default)]
struct Net {
    retry: Duration,
    labels: BTreeMap<String, u8>,
}

impl Default for Net {
    fn default() -> Self {
        Self { retry: Duration::from_secs(90), labels: BTreeMap::new() }
    }
}

#[settings(section = "cache", enabled_by = "enabled")]
struct Cache {
    url: String,
}

fn declared(documents: &[&str]) -> ConfigBuilder {
    layered(documents).section::<Server>().section::<Net>()
}

#[test]
fn defaults_come_from_the_types() {
    let config = declared(&[])
        .environment(variables(&[("APP_NET_LABELS_A", "1"), ("APP_NET_SERVER_TOKEN", "t")]))
        .add_env("APP")
        .strict()
        .load_blocking()
        .unwrap();
    let server = json!({ "port": 80, "maxBody": "1MiB", "backends": [{ "name": "first" }], "token": "<secret>" });
    assert_eq!(tree(&config), json!({ "net": { "retry": "1m30s", "labels": { "a": "1" }, "server": server } }));
    let server = config.section::<Server>().unwrap();
    let net = config.section::<Net>().unwrap();
    assert_eq!(
        (server.load().max_body.0, server.load().backends[0].timeout.as_secs(), net.load().labels["a"]),
        (1 << 20, 5, 1)
    );
    assert!(server.load().tls.is_none() && server.load().token.is_some());
}

#[test]
fn a_default_returns_when_the_value_over_it_goes() {
    let config = declared(&[]).strict().load_blocking().unwrap();
    let server = config.section::<Server>().unwrap();
    config.merge(json!({ "net": { "server": { "backends": [], "tls": { "cert": "c" } } } })).unwrap();
    assert!(
        server.load().backends.is_empty()
            && server.load().tls.as_ref().is_some_and(|tls| tls.verify && tls.cert == "c")
    );
    config.unset("net.server").unwrap();
    assert_eq!(server.load().backends[0].name, "first");
}

#[test]
fn a_section_that_was_not_declared_cannot_be_read() {
    let config = declared(&[]).load_blocking().unwrap();
    refused(config.section::<Cache>(), ErrorKind::Usage, &["Cache"]);
}

#[test]
fn a_clash_of_keys_fails_the_start() {
    refused(
        declared(&[]).setting(&Setting::<u8>::new("NET.retry.count")).load_blocking(),
        ErrorKind::Conflict,
        &["NET.retry.count", "Net"],
    );
    refused(declared(&[]).section::<Net>().load_blocking(), ErrorKind::Conflict, &["net.retry"]);
}

#[test]
fn a_bad_default_fails_the_start() {
    #[settings(section = "bad")]
    struct Bad {
        #[setting(default = "soon")]
        _wait: Duration,
    }
    refused(builder().section::<Bad>().load_blocking(), ErrorKind::Invalid, &["`bad`", "default"]);
}

#[test]
fn one_report_lists_every_problem() {
    let document = "net:\n  retry: 5\n  server:\n    port: 70000\n    tls: {verify: maybe}\n    prot: 1\nstray: 1";
    let error = refused(declared(&[document]).add_env("APP").strict().load_blocking(), ErrorKind::Invalid, &[]);
    let mut keys: Vec<&str> = error.problems().iter().map(|problem| problem.key.as_str()).collect();
    keys.sort_unstable();
    assert_eq!(
        keys,
        ["net.retry", "net.server.port", "net.server.prot", "net.server.tls.cert", "net.server.tls.verify", "stray"]
    );
    let port = error.problems().iter().find(|problem| problem.key == "net.server.port").unwrap();
    assert_eq!(
        port.to_string(),
        "`net.server.port`: the value is greater than the maximum of 65535 (from 0.yaml line 4); set the key `net.server.port`, or the variable APP_NET_SERVER_PORT"
    );
}

#[test]
fn a_report_masks_a_secret_that_a_check_quotes() {
    let nested =
        declared(&["net: {server: {backends: [{name: ok}, {name: the canary}]}}"]).mark_secret("net.server.backends");
    refused(
        nested.load_blocking(),
        ErrorKind::Invalid,
        &["`net.server.backends.1.name`: expected no space in \"<secret>\""],
    );
}

#[test]
fn a_stray_key_passes_unless_the_load_is_strict() {
    declared(&["stray: 1"]).load_blocking().unwrap();
}

#[test]
fn a_handler_runs_at_once_and_then_only_for_accepted_changes() {
    let (values, seen) = mpsc::channel();
    let section = Net::section().on_change(move |net| values.send(net.retry.as_secs()).unwrap());
    let config = builder().add_section(section).section::<Server>().load_blocking().unwrap();
    assert_eq!(seen.try_recv(), Ok(90));
    refused(
        config.merge(json!({ "net": { "retry": "1s", "server": { "maxBody": "lots" } } })),
        ErrorKind::Invalid,
        &["net.server.maxBody"],
    );
    config.set("net.retry", "2s").unwrap();
    assert_eq!(seen.recv_timeout(DEADLINE), Ok(2));
}

#[test]
fn a_disabled_section_is_claimed_but_not_checked() {
    layered(&["cache: {url: [1]}"]).add_section(Cache::section().disabled()).strict().load_blocking().unwrap();
}

#[test]
fn a_section_is_checked_once_its_switch_is_on() {
    let config = layered(&["cache: {enabled: no}"]).section::<Cache>().strict().load_blocking().unwrap();
    refused(config.set("cache.enabled", true), ErrorKind::Invalid, &["`cache.url`: a value is required"]);
    config.merge(json!({ "cache": { "enabled": true, "url": "u" } })).unwrap();
    assert_eq!(config.section::<Cache>().unwrap().load().url, "u");
}

#[test]
fn a_static_value_waits_for_a_restart() {
    let config = declared(&[]).load_blocking().unwrap();
    config.merge(json!({ "net": { "retry": "1s", "server": { "port": 81 } } })).unwrap();
    assert_eq!(
        (config.section::<Server>().unwrap().load().port, config.get("net.retry")),
        (80, Ok(Duration::from_secs(1)))
    );
    assert_eq!(config.health().needs_restart, ["net.server.port".parse().unwrap()]);
    refused(config.set("net.server.port", 70000), ErrorKind::Invalid, &["65535"]);
    config.unset("net.server.port").unwrap();
    assert_eq!(config.health().needs_restart, []);
}

fn workers() -> Setting<u8> {
    Setting::new("pool.workers").default(4).alias("threads").env("WORKERS").long("jobs").short('j').help("How many.")
}

fn command_line() -> CommandLine {
    CommandLine::new(clap::Command::new("keystrata-test").arg(clap::arg!(--own))).search(Search::new("keystrata-none"))
}

/// Starts a program that declares the setting `workers`, and finds no file of its own.
async fn start(
    documents: &[&str],
    pairs: &[(&str, &str)],
    arguments: &[&str],
    when_missing: WhenMissing,
) -> keystrata::Result<Outcome> {
    let builder = layered(documents).environment(variables(pairs)).setting(&workers());
    builder.try_load_cli(command_line().when_missing(when_missing), [&["app"], arguments].concat()).await
}

#[tokio::test]
async fn a_single_setting_takes_the_highest_of_its_default_alias_variable_and_flag() {
    let cases = [
        (&[][..], &[][..], &["--own"][..], 4),
        (&["threads: 5"], &[], &[], 5),
        (&["threads: 5"], &[("WORKERS", "6")], &[], 6),
        (&[], &[("WORKERS", "6")], &["-j", "7"], 7),
    ];
    for (documents, pairs, arguments, wanted) in cases {
        let Outcome::Run { config, matches, warnings, .. } =
            start(documents, pairs, arguments, WhenMissing::Warn).await.unwrap()
        else {
            panic!("it must run")
        };
        assert_eq!((workers().get(&config), matches.get_flag("own"), warnings.len()), (Ok(wanted), wanted == 4, 1));
    }
}

#[tokio::test]
async fn a_bad_flag_is_refused_with_the_other_ways_to_set_its_value() {
    let outcome = start(&[], &[], &["--jobs", "many"], WhenMissing::Ignore).await;
    refused(outcome, ErrorKind::Invalid, &["flag --jobs", "variable WORKERS"]);
}

#[tokio::test]
async fn a_program_may_require_that_its_search_finds_a_file() {
    refused(start(&[], &[], &[], WhenMissing::Fail).await, ErrorKind::NotFound, &["keystrata-none.*"]);
}

#[tokio::test]
async fn a_file_that_a_variable_names_must_exist() {
    let outcome = start(&[], &[("KEYSTRATA_TEST_CONFIG_FILE", "none.yaml")], &[], WhenMissing::Ignore).await;
    refused(outcome, ErrorKind::NotFound, &["none.yaml"]);
}

#[tokio::test]
async fn a_section_may_not_take_a_flag_of_the_program() {
    let clashing = builder().add_section(Section::<bool>::new("own").defaults(false));
    refused(clashing.try_load_cli(command_line(), ["app"]).await, ErrorKind::Conflict, &["--own"]);
}

#[test]
fn missing_sections_are_added_without_disturbing_a_file() {
    let here = Workspace::default();
    let everything = || {
        declared(&[])
            .setting(&Setting::<u8>::new("top").default(1))
            .add_section(Section::<Tls>::new("other").defaults(json!({ "cert": "c" })))
    };
    let declaration = everything().declaration().unwrap();
    for (name, original) in [
        ("a.yaml", "# mine\nnet:\n  retry: 1s # keep\n"),
        ("a.toml", "# mine\n[net]\nretry = '1s' # keep\n"),
        ("b.yaml", ""),
        ("b.toml", ""),
    ] {
        let file = here.write(name, original);
        let before = tree(&everything().add_file(&file).load_blocking().unwrap());
        assert!(!declaration.add_missing_to(&file).unwrap().is_empty());
        let completed = here.read(name);
        assert!(
            original.lines().all(|line| completed.contains(line)) && completed.contains("# String."),
            "{completed}"
        );
        assert_eq!(tree(&builder().add_file(&file).load_blocking().unwrap()), before, "{completed}");
        assert_eq!((declaration.add_missing_to(&file), here.read(name)), (Ok(Vec::new()), completed));
    }
}
