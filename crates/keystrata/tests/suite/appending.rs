//! Lists to which each source adds its items.

use keystrata::source::{Document, Interpolation};
use keystrata::{ErrorKind, Role, Scope};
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

#[test]
fn null_and_overrides_replace_and_an_index_counts_all_items() {
    let list = |documents: &[&str]| tree(&layered(documents).append_list("*.l").load_blocking().unwrap())["t"].clone();
    assert_eq!(list(&["t: {l: [1]}", "t: {l: []}", "t: {l: [2]}"]), json!({ "l": [1, 2] }));
    assert_eq!(list(&["t: {l: [1]}", "t: {l: null}", "t: {l: [2]}"]), json!({ "l": [2] }));
    assert_eq!(list(&["t: {l: [1]}", "t: null", "t: {l: [2]}"]), json!({ "l": [2] }));
    assert_eq!(list(&["t: {l: [1]}", "t: {l: [2]}", "t.l[1]: 3"]), json!({ "l": [1, 3] }));
    let within_a_list = layered(&["t: [{l: [1]}]", "t: [{l: [2]}]"]).append_list("t.*.l").load_blocking().unwrap();
    assert_eq!(tree(&within_a_list), json!({ "t": [{ "l": [2] }] }));

    let config = layered(&["l: [1]", "l: [2]"]).append_list("l").load_blocking().unwrap();
    config.set("l.2", 3).unwrap();
    assert_eq!(config.get("l"), Ok(vec![1, 2, 3]));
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
fn a_source_is_written_with_only_its_own_items_and_a_reference_to_a_list_is_refused() {
    let here = Workspace::default();
    let config = layered(&["l: [1]", "l: [2]"]).append_list("l").load_blocking().unwrap();
    config.write(here.write("out.toml", ""), &Scope::Source("1.yaml".into())).unwrap();
    assert_eq!(here.read("out.toml"), "l = [2]\n");

    let load = |text| {
        let document = Document::new("b.yaml", text).interpolate(Interpolation::default());
        builder().set_default("l", [1]).add_source(document).append_list("l").load_blocking()
    };
    assert_eq!(load("{n: 2, l: ['${n}']}").unwrap().get("l"), Ok(vec![1, 2]));
    refused(load("{n: [2], l: '${n}'}"), ErrorKind::Interpolation, &["`l`", "b.yaml", "each item"]);
}

#[test]
fn a_file_is_saved_with_its_own_items_alone() {
    let here = Workspace::default();
    let changes = [
        ("app.l.1", json!("x"), true),
        ("app.l.2", json!("x"), true),
        ("app.l", json!(["a", "b", "c", "x", "d"]), true),
        ("app", json!({ "l": ["a", "x", "d"] }), true),
        ("app.l.0", json!("x"), false),
        ("app.l.3", json!("x"), false),
        ("app.l", json!(["x"]), false),
    ];
    for (path, value, is_own) in changes {
        let file = here.write("a.yaml", "base:\n  app:\n    l: [a]\nprod:\n  app:\n    l: [b, c]\n");
        let start = || {
            let sources = builder().add_source(keystrata::source::File::new(&file).select("base").select("prod"));
            sources.add_source(Document::new("b.yaml", "app: {l: [d]}")).append_list("app.l").load_blocking().unwrap()
        };
        let config = start();
        config.set(path, value).unwrap();
        if !is_own {
            refused(config.save(&file), ErrorKind::Unsupported, &["another source"]);
            assert!(here.read("a.yaml").contains("[b, c]"));
            continue;
        }
        config.save(&file).unwrap();
        assert_eq!(tree(&start()), tree(&config), "{path}");
    }
}
