//! `*` in the paths of secrets, static values and aliases.

use std::collections::BTreeMap;

use keystrata::source::{Document, Interpolation};
use keystrata::{Config, ConfigBuilder, ErrorKind};
use keystrata_test_support::{builder, layered, refused, tree, variables};
use serde::Deserialize;
use serde_json::json;

fn with_variables(documents: &[&str], pairs: &[(&str, &str)]) -> ConfigBuilder {
    layered(documents).environment(variables(pairs)).add_env("APP")
}

fn held(config: &Config) -> Vec<String> {
    config.health().needs_restart.iter().map(ToString::to_string).collect()
}

fn assert_masked(builder: ConfigBuilder) {
    let config = builder.set_default("user", "shown").load_blocking().unwrap();
    for text in [config.dump(), format!("{config:?}"), config.explain("").unwrap().to_string()] {
        assert!(text.contains("<secret>") && text.contains("shown") && !text.contains("canary"), "{text}");
    }
}

fn marked(builder: ConfigBuilder) -> ConfigBuilder {
    builder.mark_secret("tenants.*.password").alias("tenants.*.pass", "tenants.*.password")
}

#[test]
fn a_secret_is_masked_in_every_item_however_it_is_spelled() {
    let documents = [
        "tenants: {a: {password: canary}, b: {password: canary}}",
        "tenants: [{password: canary}, {password: canary}]",
        "Tenants: {A: {PASSWORD: canary}}",
        "tenants.a.password: canary",
        "tenants: {a.example: {password: canary}, b.example.password: canary}",
        "tenants[0].password: canary",
        "tenants: {a: {password: {old: canary}}}",
        r#"tenants: '{"a": {"password": "canary"}}'"#,
        r#"tenants: {a: '{"password": "canary"}'}"#,
        r#"tenants: '{"a": {"password": "canary"'"#,
        "tenants: {a: {pass: canary}}",
    ];
    for document in documents {
        assert_masked(marked(layered(&[document])));
    }
}

#[test]
fn a_secret_is_masked_in_an_item_that_a_variable_names() {
    let names = ["EU_PASSWORD", "NEW_PASSWORD", "EU_WEST_PASSWORD", "A_B_C_PASSWORD", "_NEW__PASSWORD", "NEW_PASS"];
    for name in names {
        let name = format!("APP_TENANTS_{name}");
        assert_masked(marked(with_variables(&["tenants: {eu: {user: u}}"], &[(&name, "canary")])));
        let alone = marked(with_variables(&[], &[(&name, "canary")])).load_blocking().unwrap();
        assert!(!alone.dump().contains("canary"), "{}", alone.dump());
    }
}

#[test]
fn a_secret_is_masked_beneath_several_stars() {
    assert_masked(layered(&["tenants: {a: {dbs: [{key: canary}]}}"]).mark_secret("*.*.dbs.*.key"));
}

#[test]
fn a_variable_is_masked_if_all_of_its_items_are_secret() {
    assert_masked(with_variables(&[], &[("APP_TOKENS", "canary")]).mark_secret("tokens.*"));
}

#[test]
fn the_source_of_a_reference_in_a_secret_item_is_masked() {
    for document in
        ["{base: canary, tenants: {a: {password: '${base}'}}}", "{base: {a: {password: canary}}, tenants: '${base}'}"]
    {
        let document = Document::new("a.yaml", document).interpolate(Interpolation::default());
        assert_masked(marked(builder().add_source(document)));
    }
}

#[test]
fn an_item_that_comes_later_is_masked() {
    let config = builder().mark_secret("tenants.*.password").load_blocking().unwrap();
    config.set("tenants.new", json!({ "password": "canary", "user": "u" })).unwrap();
    assert_eq!(tree(&config), json!({ "tenants": { "new": { "password": "<secret>", "user": "u" } } }));
    assert_eq!(config.get::<String>("tenants.new.password").unwrap(), "canary");
}

#[test]
fn a_quoted_star_is_a_key() {
    let config = layered(&["{cors: {'*': a, b: b}}"]).mark_secret(r#"cors."*""#).load_blocking().unwrap();
    assert_eq!(tree(&config), json!({ "cors": { "*": "<secret>", "b": "b" } }));
}

#[test]
fn each_entry_of_a_map_keeps_the_static_value_that_it_came_with() {
    let config =
        builder().set_override("dbs", json!({ "a": { "port": 1, "size": 1 }, "b": {} })).mark_static("dbs.*.port");
    let config = config.load_blocking().unwrap();
    config.set("dbs", json!({ "a": { "port": 2, "size": 2 }, "b": { "port": 2 }, "c": { "port": 3 } })).unwrap();
    assert_eq!(config.get::<u8>("dbs.a.size"), Ok(2));
    let ports = || ["a", "b", "c"].map(|name| config.get::<Option<u8>>(&format!("dbs.{name}.port")).unwrap());
    assert_eq!((ports(), held(&config)), ([Some(1), None, Some(3)], vec!["dbs.a.port".into(), "dbs.b.port".into()]));
    config.set("other", 1).unwrap();
    assert_eq!((ports(), held(&config).len()), ([Some(1), None, Some(3)], 2));
    assert!(config.is_set("dbs.b"));

    config.set("dbs", json!({ "c": { "port": 4 } })).unwrap();
    assert_eq!(
        (tree(&config)["dbs"].clone(), held(&config)),
        (json!({ "c": { "port": 3 } }), vec!["dbs.c.port".into()])
    );
    config.set("dbs.c.port", "3").unwrap();
    assert_eq!(held(&config), [""; 0]);
}

#[test]
fn an_item_of_a_list_never_gets_the_static_value_of_another() {
    let list = |items: &[(&str, u8)]| {
        json!(Vec::from_iter(items.iter().map(|(name, port)| json!({ "name": name, "port": port }))))
    };
    let start = [("a", 1), ("b", 2)];
    type Items<'a> = &'a [(&'a str, u8)];
    let cases: [(Items<'_>, Items<'_>, &[&str]); 8] = [
        (&[("x", 9), ("b", 2)], &[("x", 1), ("b", 2)], &["l.0.port"]),
        (&[("a", 2), ("b", 1)], &start, &["l.0.port", "l.1.port"]),
        (&[("b", 2), ("a", 1)], &[("b", 2), ("a", 1)], &[]),
        (&[("b", 2)], &[("b", 2)], &[]),
        (&[("c", 3), ("a", 1), ("b", 2)], &[("c", 3), ("a", 1), ("b", 2)], &[]),
        (&[("a", 1), ("b", 2), ("c", 3)], &[("a", 1), ("b", 2), ("c", 3)], &[]),
        (&[("b", 9)], &start, &["l"]),
        (&[("b", 2), ("a", 9)], &start, &["l"]),
    ];
    for (given, served, restart) in cases {
        let config = builder().set_default("l", list(&start)).mark_static("l.*.port").load_blocking().unwrap();
        config.set("l", list(given)).unwrap();
        assert_eq!(tree(&config)["l"], list(served), "{given:?}");
        assert_eq!(held(&config), restart, "{given:?}");
    }
}

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
struct Tenant {
    host: String,
    tls: BTreeMap<String, String>,
}

fn aliased(builder: ConfigBuilder) -> Config {
    builder.alias("t.*.server", "t.*.host").alias("t.*.ssl", "t.*.tls").load_blocking().unwrap()
}

fn tenant() -> Tenant {
    Tenant { host: "h".into(), tls: [("cert".into(), "c".into())].into() }
}

#[test]
fn an_old_name_is_found_in_every_item() {
    type Pairs<'a> = &'a [(&'a str, &'a str)];
    let cases: [(&[&str], Pairs<'_>); 7] = [
        (&["t: {a: {server: h, ssl: {cert: c}}}"], &[]),
        (&["t: {a: {server: old, host: h, tls: {cert: c}}}"], &[]),
        (&["t: {a: {host: low}}", "{t.a.server: h, t.a.ssl.cert: c}"], &[]),
        (&["t: {a: {host: low, tls: {cert: low}}}"], &[("APP_T_A_SERVER", "h"), ("APP_T_A_SSL_CERT", "c")]),
        (&["t: {}"], &[("APP_T_A_SERVER", "h"), ("APP_T__A__SSL__CERT", "c")]),
        (&[], &[("APP_T_A_SERVER", "h"), ("APP_T_A_SSL", r#"{"cert": "c"}"#)]),
        (&["t: {}"], &[("APP_T", r#"{"a": {"server": "h", "ssl": {"cert": "c"}}}"#)]),
    ];
    for (documents, pairs) in cases {
        let config = aliased(with_variables(documents, pairs));
        assert_eq!(config.get("t"), Ok(BTreeMap::from([("a".to_owned(), tenant())])), "{documents:?} {pairs:?}");
        assert_eq!(config.get::<String>("t.a.server").unwrap(), "h");
    }
}

#[test]
fn an_old_name_is_found_in_the_items_of_a_list() {
    let config = aliased(layered(&["t: [{server: a}, {host: b}, {server: c}]"]));
    config.set("t.1.server", "set").unwrap();
    assert_eq!(tree(&config), json!({ "t": [{ "host": "a" }, { "host": "set" }, { "host": "c" }] }));
}

#[test]
fn an_old_name_in_a_variable_tells_where_the_name_of_its_item_ends() {
    let config = aliased(with_variables(&[], &[("APP_T_EU_WEST_SERVER", "h"), ("APP_T_EU_WEST_TLS_CERT", "c")]));
    assert_eq!(config.get("t"), Ok(BTreeMap::from([("eu_west".to_owned(), tenant())])));
    let config = aliased(with_variables(&[], &[("APP_T_EU_WEST_SERVER", "h"), ("APP_T_EU_WEST_PORT", "1")]));
    assert_eq!(tree(&config), json!({ "t": { "eu_west": { "host": "h", "port": "1" } } }));
}

#[test]
fn an_old_name_is_found_in_an_item_that_is_json_text() {
    let config = aliased(layered(&[r#"t: {a: '{"server": "h", "ssl": {"cert": "c"}}', b: '{"host": "h"}'}"#]));
    assert_eq!((config.get("t.a"), config.get::<String>("t.b").is_ok()), (Ok(tenant()), true));
}

#[test]
fn an_old_name_moves_each_item_to_another_map() {
    let moved = layered(&["ports: {a: 1, b: 2}"]).alias("ports.*", "t.*.port").load_blocking().unwrap();
    assert_eq!(tree(&moved), json!({ "t": { "a": { "port": 1 }, "b": { "port": 2 } } }));
}

#[test]
fn an_alias_with_a_star_on_one_side_is_refused() {
    refused(builder().alias("t.*.server", "host").load_blocking(), ErrorKind::Usage, &["t.*.server", "`*`"]);
}
