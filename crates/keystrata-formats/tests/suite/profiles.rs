//! Several documents in one text.

use keystrata_core::ErrorKind;
use keystrata_core::format::{ParseContext, Purpose};
use keystrata_test_support::refused;
use serde_json::{Value as Json, json};

use crate::document::{load, parse_in};

fn under(profiles: &[&str], format: &str, text: &str) -> Json {
    let profiles: Vec<String> = profiles.iter().map(|name| (*name).to_owned()).collect();
    let mut purpose = Purpose::default();
    purpose.profiles = &profiles;
    parse_in(format, text, &ParseContext::default().for_purpose(purpose)).unwrap()
}

#[test]
fn documents_layer_in_order_however_they_spell_a_key() {
    let text = "---\ndb: {host: a, port: 1}\nl: [1, 2]\n---\n---\ndb.host: b\nl: [3]\n...\n---\nDB: {user: u}\n";
    let snapshot = load("a.yaml", text).unwrap();
    assert_eq!(snapshot.get::<Json>("db").unwrap(), json!({ "host": "b", "port": 1, "user": "u" }));
    assert_eq!(snapshot.get::<Vec<u8>>("l").unwrap(), [3]);
    assert_eq!(snapshot.value("db.host").unwrap().unwrap().origin().unwrap().line(), Some(6));
}

#[test]
fn more_than_a_hundred_documents_are_refused() {
    refused(load("a.yaml", "a: 1\n---\n".repeat(101)), ErrorKind::Limit, &["100 documents"]);
}

#[test]
fn a_document_that_names_a_profile_applies_only_under_it() {
    let base = json!({ "spring": { "profiles": { "active": "x" } }, "port": 1 });
    for selector in [
        "spring: {profiles: prod}",
        "spring.profiles: [eu, prod]",
        "spring: {config: {activate: {on-profile: prod}}}",
        "spring.config: {activate.on-profile: 'eu, prod'}",
        "spring.config.activate.onProfile: prod & !(dev | test)",
    ] {
        let text = format!("spring: {{profiles: {{active: x}}}}\nport: 1\n---\n{selector}\nport: 2\n");
        assert_eq!(under(&[], "yaml", &text), base, "{selector}");
        assert_eq!(under(&["dev"], "yaml", &text), base, "{selector}");
        assert_eq!(under(&["x", "prod"], "yaml", &text), json!({ "spring": base["spring"], "port": 2 }), "{selector}");
    }
}

#[test]
fn default_and_negated_profiles_apply_when_none_is_chosen() {
    let fallback = "a: 1\n---\nspring.profiles: default\na: 2\n---\nspring.profiles: '!prod'\nb: 1";
    assert_eq!(under(&[], "yaml", fallback), json!({ "a": 2, "b": 1 }));
    assert_eq!(under(&["prod"], "yaml", fallback), json!({ "a": 1 }));
}

#[test]
fn a_text_of_one_document_always_applies() {
    assert_eq!(under(&[], "yaml", "spring.profiles: prod"), json!({ "spring.profiles": "prod" }));
}

#[test]
fn a_malformed_profile_expression_is_refused() {
    refused(load("a.yaml", "a: 1\n---\nspring.profiles: a & (b"), ErrorKind::Parse, &["`spring.profiles`", "brackets"]);
}

#[test]
fn properties_have_documents_for_profiles_too() {
    let properties = "a=1\n#---\nspring.config.activate.on-profile=prod\na=2\n#---\nb=3";
    assert_eq!(under(&[], "properties", properties), json!({ "a": "1", "b": "3" }));
    assert_eq!(under(&["prod"], "properties", properties), json!({ "a": "2", "b": "3" }));
}
