//! Lists to which each source adds its items.

use keystrata::source::{Document, Interpolation};
use keystrata::{Config, ErrorKind, Role, Scope};
use keystrata_test_support::{Workspace, builder, layered, memory, reaches, refused, remote, tree, variables};
use serde::Deserialize;
use serde_json::json;

#[test]
fn each_way_to_write_a_list_adds_to_the_lower_ones() {
    let higher = [
        ("b.yaml", "app: {l: [c, d]}"),
        ("b.yaml", "APP.L: [c, d]"),
        ("b.yaml", "app: {old: [c, d]}"),
        ("b.ini", "[app]\nl = c, d"),
        ("b.properties", "app.l.0=c\napp.l.1=d"),
        ("b.xml", "<x><app><l>c</l><l>d</l></app></x>"),
    ];
    for (name, text) in higher {
        let config = layered(&["app: {l: [b], other: [b]}"])
            .set_default("app", json!({ "l": ["a"], "other": ["a"] }))
            .add_source(Document::new(name, text))
            .environment(variables(&[("X_APP_L", "e,f")]))
            .add_env("X")
            .alias("app.old", "app.l")
            .append_list("app.l")
            .load_blocking()
            .unwrap();
        assert_eq!(config.get::<Vec<String>>("app.l").unwrap().concat(), "abcdef", "{text}");
        assert_eq!(config.get::<Vec<String>>("app.other").unwrap(), ["b"]);
    }
}

/// The table `t`, whose list `l` is appended to.
fn appended_table(documents: &[&str]) -> serde_json::Value {
    tree(&layered(documents).append_list("*.l").load_blocking().unwrap())["t"].clone()
}

fn one_item_from_each_of_two_sources() -> Config {
    layered(&["l: [1]", "l: [2]"]).append_list("l").load_blocking().unwrap()
}

#[test]
fn an_empty_list_keeps_the_lower_items() {
    assert_eq!(appended_table(&["t: {l: [1]}", "t: {l: []}", "t: {l: [2]}"]), json!({ "l": [1, 2] }));
}

#[test]
fn null_drops_the_lower_items() {
    assert_eq!(appended_table(&["t: {l: [1]}", "t: {l: null}", "t: {l: [2]}"]), json!({ "l": [2] }));
    assert_eq!(appended_table(&["t: {l: [1]}", "t: null", "t: {l: [2]}"]), json!({ "l": [2] }));
}

#[test]
fn an_index_in_a_document_counts_all_items() {
    assert_eq!(appended_table(&["t: {l: [1]}", "t: {l: [2]}", "t.l[1]: 3"]), json!({ "l": [1, 3] }));
}

#[test]
fn a_list_within_a_replaced_list_is_replaced_with_it() {
    let config = layered(&["t: [{l: [1]}]", "t: [{l: [2]}]"]).append_list("t.*.l").load_blocking().unwrap();
    assert_eq!(tree(&config), json!({ "t": [{ "l": [2] }] }));
}

#[test]
fn an_index_in_an_override_counts_all_items() {
    let config = one_item_from_each_of_two_sources();
    config.set("l.2", 3).unwrap();
    assert_eq!(config.get("l"), Ok(vec![1, 2, 3]));
}

#[test]
fn an_override_of_the_list_replaces_all_items() {
    let config = one_item_from_each_of_two_sources();
    config.set("l.2", 3).unwrap();
    config.set("l", [9]).unwrap();
    assert_eq!(config.get("l"), Ok(vec![9]));
}

#[tokio::test]
async fn items_keep_their_variants_origins_and_secrecy_through_updates() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Sink {
        File { path: String },
        Http { port: u16, token: String },
    }
    let store = memory(&[("a.yaml", "l: [{kind: File, path: a}]")]);
    let builder = layered(&["l: [{kind: Http, port: '1', token: canary}]"]).add_source(remote(&store, "a.yaml"));
    let config = builder.append_list("l").mark_secret("l.*.token").load().await.unwrap();
    let sinks = config.live::<Vec<Sink>>("l").unwrap();
    let _watch = config.watch();
    store.set("a.yaml", "l: [{kind: File, path: b}]");
    reaches(&config, "l.0.path", "b").await;
    let wanted = vec![Sink::File { path: "b".into() }, Sink::Http { port: 1, token: "canary".into() }];
    assert_eq!(config.get::<Vec<Sink>>("l").unwrap(), wanted);
    assert_eq!(sinks.load().len(), 2);
    assert!(!format!("{config:?}").contains("canary"));

    let candidates = config.explain("l").unwrap().candidates;
    assert_eq!(
        Vec::from_iter(candidates.iter().map(|one| (one.role, one.value.children().count()))),
        [(Role::Merged, 1); 2]
    );
    assert!(config.explain("l.1.port").unwrap().to_string().contains("0.yaml"));
}

#[test]
fn a_source_is_written_with_only_its_own_items() {
    let here = Workspace::default();
    let config = one_item_from_each_of_two_sources();
    config.write(here.write("out.toml", ""), &Scope::Source("1.yaml".into())).unwrap();
    assert_eq!(here.read("out.toml"), "l = [2]\n");
}

fn interpolated_over_a_default(text: &str) -> keystrata::Result<Config> {
    let document = Document::new("b.yaml", text).interpolate(Interpolation::default());
    builder().set_default("l", [1]).add_source(document).append_list("l").load_blocking()
}

#[test]
fn an_item_may_be_a_reference() {
    assert_eq!(interpolated_over_a_default("{n: 2, l: ['${n}']}").unwrap().get("l"), Ok(vec![1, 2]));
}

#[test]
fn a_reference_to_a_list_is_refused() {
    refused(
        interpolated_over_a_default("{n: [2], l: '${n}'}"),
        ErrorKind::Interpolation,
        &["`l`", "b.yaml", "each item"],
    );
}

const PROFILES: &str = "base:\n  app:\n    l: [a]\nprod:\n  app:\n    l: [b, c]\n";

/// Loads both parts of `file`, beneath a document that adds one more item.
fn load_profiles(file: &std::path::Path) -> Config {
    let sources = builder().add_source(keystrata::source::File::new(file).select("base").select("prod"));
    sources.add_source(Document::new("b.yaml", "app: {l: [d]}")).append_list("app.l").load_blocking().unwrap()
}

#[test]
fn a_file_is_saved_with_its_own_items_alone() {
    let here = Workspace::default();
    let changes = [
        ("app.l.1", json!("x")),
        ("app.l.2", json!("x")),
        ("app.l", json!(["a", "b", "c", "x", "d"])),
        ("app", json!({ "l": ["a", "x", "d"] })),
    ];
    for (path, value) in changes {
        let file = here.write("a.yaml", PROFILES);
        let config = load_profiles(&file);
        config.set(path, value).unwrap();
        config.save(&file).unwrap();
        assert_eq!(tree(&load_profiles(&file)), tree(&config), "{path}");
    }
}

#[test]
fn a_change_to_an_item_of_another_source_is_not_saved() {
    let here = Workspace::default();
    for (path, value) in [("app.l.0", json!("x")), ("app.l.3", json!("x")), ("app.l", json!(["x"]))] {
        let file = here.write("a.yaml", PROFILES);
        let config = load_profiles(&file);
        config.set(path, value).unwrap();
        refused(config.save(&file), ErrorKind::Unsupported, &["another source"]);
        assert!(here.read("a.yaml").contains("[b, c]"));
    }
}
