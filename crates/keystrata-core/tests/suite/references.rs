//! `${…}` between keys.

use keystrata_core::{ErrorKind, Result, Snapshot};
use keystrata_test_support::refused;
use serde_json::json;

use crate::stack::{interpolated, tree};

fn expand(text: &str) -> Result<Snapshot> {
    interpolated(text).load()
}

#[test]
fn a_cycle_is_an_error() {
    refused(expand("{a: '${b}', b: 'x${a}'}"), ErrorKind::Interpolation, &["a.yaml line 1", "b -> a -> b"]);
    refused(expand("a: {b: '${a}'}"), ErrorKind::Interpolation, &["cycle"]);
}

#[test]
fn a_missing_name_is_an_error() {
    refused(expand("\na: ${NONE}"), ErrorKind::Interpolation, &["a.yaml line 2", "${NONE}"]);
}

#[test]
fn an_unclosed_reference_is_an_error() {
    refused(expand("a: ${open"), ErrorKind::Interpolation, &["not closed"]);
}

#[test]
fn a_missing_name_is_no_error_if_a_higher_layer_hides_it() {
    assert_eq!(interpolated("a: ${NONE}").set_override("a", 1).load().unwrap().get("a"), Ok(1));
}

#[test]
fn what_is_made_from_a_secret_is_secret() {
    let config = interpolated("{pass: hunter2, url: 'db://u:${pass}@h', user: u}").mark_secret("pass").load().unwrap();
    assert_eq!(tree(&config), json!({ "pass": "<secret>", "url": "<secret>", "user": "u" }));
    assert_eq!(config.get::<String>("url").unwrap(), "db://u:hunter2@h");
}
