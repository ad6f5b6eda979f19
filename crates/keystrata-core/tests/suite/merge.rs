//! The merge rules.

use keystrata_core::{Case, ErrorKind};
use keystrata_test_support::refused;
use serde_json::json;

use crate::stack::{layered, tree, yaml};

#[test]
fn each_pair_of_kinds_merges_as_documented() {
    let cases = [
        ("{x: 1}", "{y: 2}", json!({ "x": 1, "y": 2 })),
        ("{x: 1}", "{}", json!({ "x": 1 })),
        ("{}", "{}", json!({})),
        ("[1, 2]", "[3]", json!([3])),
        ("{x: 1}", "5", json!(5)),
        ("5", "{x: 1}", json!({ "x": 1 })),
        ("[1]", "{'0': 2}", json!({ "0": 2 })),
        ("{x: 1}", "null", json!(null)),
    ];
    for (lower, higher, wanted) in cases {
        assert_eq!(
            tree(&yaml(&[&format!("k: {lower}"), &format!("k: {higher}")]))["k"],
            wanted,
            "{lower} beneath {higher}"
        );
    }
    let hidden = yaml(&["k: {x: 1}", "k: 5", "k: {y: 2}"]);
    assert_eq!(tree(&hidden), json!({ "k": { "y": 2 } }));
    assert_eq!(hidden.explain("k.x").unwrap().to_string(), "k.x is not set\n  hidden 1 from 0.yaml line 1 (file)");
}

#[test]
fn null_is_a_value_and_differs_from_absent() {
    let config = yaml(&["a: 1", "a: null"]);
    assert_eq!((config.get::<Option<u8>>("a"), config.is_set("a")), (Ok(None), true));
    assert_eq!((config.get::<Option<u8>>("b"), config.is_set("b")), (Ok(None), false));
    refused(config.get::<u8>("a"), ErrorKind::Type, &["1.yaml line 1", "`a`", "found null"]);
    refused(config.get::<u8>("b"), ErrorKind::Missing, &["`b`"]);
}

#[test]
fn case_is_ignored_and_spelling_is_kept() {
    let config = yaml(&["Server: {Port: 1, Größe: 1}", "SERVER: {port: 2, GRÖßE: 2}"]);
    assert_eq!(tree(&config), json!({ "Server": { "Port": 2, "Größe": 2 } }));
    assert_eq!(config.get("server.PORT"), Ok(2));

    let twins = yaml(&["http_proxy: z", "{http_proxy: a, HTTP_PROXY: b}"]);
    assert_eq!(tree(&twins), json!({ "http_proxy": "a", "HTTP_PROXY": "b" }));
    assert_eq!(twins.get::<String>("HTTP_PROXY").unwrap(), "b");
    refused(twins.get::<String>("Http_Proxy"), ErrorKind::Ambiguous, &["`http_proxy` and `HTTP_PROXY`"]);

    let sensitive = layered(&["a: 1", "A: 2"]).case(Case::Sensitive).load().unwrap();
    assert_eq!(tree(&sensitive), json!({ "a": 1, "A": 2 }));
}

#[test]
fn a_literal_dotted_key_wins_and_can_be_overridden() {
    let config = yaml(&["{a.b: literal, a: {b: nested}, hosts: {x.example: {port: 1}}}"]);
    let read = |path| config.get::<String>(path).unwrap();
    assert_eq!(
        [read("a.b"), read("\"a\".b"), read("hosts.x.example.port"), read("hosts.\"x.example\".port")],
        ["literal", "nested", "1", "1"]
    );
    assert!(config.keys().contains(&"hosts.\"x.example\".port".to_owned()));
    refused(config.get::<String>("a..b"), ErrorKind::Usage, &["empty segment"]);
    assert_eq!(layered(&["a.b: 1"]).set_override("a.b", 2).load().unwrap().get("a.b"), Ok(2));
    assert_eq!(layered(&["a.b: {c: 1}"]).delimiter("::").load().unwrap().get("a.b::c"), Ok(1));
}

#[test]
fn an_alias_works_in_sources_and_reads() {
    let aliased = |documents| layered(documents).set_default("db.host", "default").alias("database.server", "db.host");
    let config = aliased(&["database: {server: old}"]).load().unwrap();
    assert_eq!(tree(&config), json!({ "db": { "host": "old" } }));
    assert_eq!(config.get::<String>("database.server").unwrap(), "old");
    assert_eq!(tree(&aliased(&["{database: {server: old}, db: {host: new}}"]).load().unwrap())["db"]["host"], "new");
    let from_env = aliased(&[]).variables(&[("APP_DATABASE_SERVER", "env")]);
    assert_eq!(tree(&from_env.load().unwrap()), json!({ "db": { "host": "env" } }));
    refused(layered(&[]).alias("a", "b").alias("b", "a").load(), ErrorKind::Usage, &["itself"]);
}
