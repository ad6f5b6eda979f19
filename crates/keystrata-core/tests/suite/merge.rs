//! The merge rules.

use keystrata_core::{Case, ErrorKind};
use keystrata_test_support::refused;
use serde_json::json;

use crate::stack::{Stack, layered, tree, yaml};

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
}

#[test]
fn a_scalar_between_two_maps_hides_the_lower_one() {
    let hidden = yaml(&["k: {x: 1}", "k: 5", "k: {y: 2}"]);
    assert_eq!(tree(&hidden), json!({ "k": { "y": 2 } }));
    assert_eq!(hidden.explain("k.x").unwrap().to_string(), "k.x is not set\n  hidden 1 from 0.yaml line 1 (file)");
}

#[test]
fn null_is_a_value_that_hides_a_lower_one() {
    let config = yaml(&["a: 1", "a: null"]);
    assert_eq!((config.get::<Option<u8>>("a"), config.is_set("a")), (Ok(None), true));
    refused(config.get::<u8>("a"), ErrorKind::Type, &["1.yaml line 1", "`a`", "found null"]);
}

#[test]
fn an_absent_key_is_not_set() {
    let config = yaml(&["a: 1", "a: null"]);
    assert_eq!((config.get::<Option<u8>>("b"), config.is_set("b")), (Ok(None), false));
    refused(config.get::<u8>("b"), ErrorKind::Missing, &["`b`"]);
}

#[test]
fn case_is_ignored_and_spelling_is_kept() {
    let config = yaml(&["Server: {Port: 1, Größe: 1}", "SERVER: {port: 2, GRÖßE: 2}"]);
    assert_eq!(tree(&config), json!({ "Server": { "Port": 2, "Größe": 2 } }));
    assert_eq!(config.get("server.PORT"), Ok(2));
}

#[test]
fn two_cases_of_a_key_in_one_document_need_their_exact_spelling() {
    let twins = yaml(&["http_proxy: z", "{http_proxy: a, HTTP_PROXY: b}"]);
    assert_eq!(tree(&twins), json!({ "http_proxy": "a", "HTTP_PROXY": "b" }));
    assert_eq!(twins.get::<String>("HTTP_PROXY").unwrap(), "b");
    refused(twins.get::<String>("Http_Proxy"), ErrorKind::Ambiguous, &["`http_proxy` and `HTTP_PROXY`"]);
}

#[test]
fn case_can_be_made_to_matter() {
    let sensitive = layered(&["a: 1", "A: 2"]).case(Case::Sensitive).load().unwrap();
    assert_eq!(tree(&sensitive), json!({ "a": 1, "A": 2 }));
}

const DOTTED: &str = "{a.b: literal, a: {b: nested}, hosts: {x.example: {port: 1}}}";

#[test]
fn a_literal_dotted_key_wins_unless_the_path_is_quoted() {
    let config = yaml(&[DOTTED]);
    let read = |path| config.get::<String>(path).unwrap();
    assert_eq!(
        [read("a.b"), read("\"a\".b"), read("hosts.x.example.port"), read("hosts.\"x.example\".port")],
        ["literal", "nested", "1", "1"]
    );
}

#[test]
fn a_dotted_key_is_listed_in_quotes() {
    assert!(yaml(&[DOTTED]).keys().contains(&"hosts.\"x.example\".port".to_owned()));
}

#[test]
fn a_path_with_an_empty_segment_is_refused() {
    refused(yaml(&[DOTTED]).get::<String>("a..b"), ErrorKind::Usage, &["empty segment"]);
}

#[test]
fn a_dotted_key_can_be_overridden() {
    assert_eq!(layered(&["a.b: 1"]).set_override("a.b", 2).load().unwrap().get("a.b"), Ok(2));
}

#[test]
fn another_delimiter_leaves_dots_in_keys() {
    assert_eq!(layered(&["a.b: {c: 1}"]).delimiter("::").load().unwrap().get("a.b::c"), Ok(1));
}

fn aliased(documents: &[&str]) -> Stack {
    layered(documents).set_default("db.host", "default").alias("database.server", "db.host")
}

#[test]
fn an_alias_works_in_documents() {
    let config = aliased(&["database: {server: old}"]).load().unwrap();
    assert_eq!(tree(&config), json!({ "db": { "host": "old" } }));
}

#[test]
fn an_alias_works_in_reads() {
    let config = aliased(&["database: {server: old}"]).load().unwrap();
    assert_eq!(config.get::<String>("database.server").unwrap(), "old");
}

#[test]
fn the_new_name_beats_its_alias_in_one_document() {
    assert_eq!(tree(&aliased(&["{database: {server: old}, db: {host: new}}"]).load().unwrap())["db"]["host"], "new");
}

#[test]
fn an_alias_works_in_variables() {
    let from_env = aliased(&[]).variables(&[("APP_DATABASE_SERVER", "env")]);
    assert_eq!(tree(&from_env.load().unwrap()), json!({ "db": { "host": "env" } }));
}

#[test]
fn aliases_that_form_a_cycle_are_refused() {
    refused(layered(&[]).alias("a", "b").alias("b", "a").load(), ErrorKind::Usage, &["itself"]);
}
