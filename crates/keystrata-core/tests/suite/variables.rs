//! How the names of variables find their keys.

use std::collections::BTreeMap;
use std::time::Duration;

use keystrata_core::{ErrorKind, Snapshot};
use keystrata_test_support::refused;
use serde::Deserialize;
use serde_json::json;

use crate::stack::{layered, tree};

fn app(documents: &[&str], pairs: &[(&str, &str)]) -> Snapshot {
    layered(documents).variables(pairs).load().unwrap()
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(deny_unknown_fields)]
struct Pool {
    max_size: u32,
}

#[test]
fn variables_alone_fill_a_struct_and_agree_with_reads_by_path() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct App {
        token: String,
        pin: String,
        pool: Pool,
        pool_name: String,
        db: Option<String>,
        db_host: String,
        labels: BTreeMap<String, u8>,
        users: Vec<Pool>,
    }
    let pairs = [
        ("APP_TOKEN", "t1"),
        ("APP_PIN", "0071"),
        ("APP_POOL_MAX_SIZE", "4"),
        ("APP_POOL_NAME", "p"),
        ("APP_DB_HOST", "h"),
        ("APP_LABELS_TEAM", "1"),
        ("APP_USERS_0_MAX_SIZE", "9"),
    ];
    let config = app(&[], &pairs);
    let read: App = config.get("").unwrap();
    assert_eq!(
        (read.token.as_str(), read.pin.as_str(), read.db, read.db_host.as_str(), read.pool_name.as_str()),
        ("t1", "0071", None, "h", "p")
    );
    assert_eq!((read.labels["team"], read.users[0].max_size, read.pool.max_size), (1, 9, 4));
    assert_eq!((config.get("pool.max_size"), config.get("pool")), (Ok(4), Ok(read.pool)));
}

#[derive(Debug, Deserialize, PartialEq)]
struct Inner {
    wait: u64,
    code: String,
    verbose: bool,
    limit: Duration,
    hosts: Vec<u8>,
    pool: Pool,
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Cache {
    Memory { size: u16 },
}

#[derive(Deserialize)]
struct Outer {
    cache: Cache,
    #[serde(flatten)]
    inner: Inner,
}

const FOR_OUTER: [(&str, &str); 7] = [
    ("APP_WAIT", "9"),
    ("APP_CODE", "9"),
    ("APP_VERBOSE", "on"),
    ("APP_LIMIT", "2s"),
    ("APP_HOSTS", "1,2"),
    ("APP_POOL_MAX_SIZE", "3"),
    ("APP_CACHE_SIZE", "5"),
];

#[test]
fn text_takes_its_type_inside_flatten_and_tagged_enums() {
    let read: Outer = app(&["cache: {kind: memory}"], &FOR_OUTER).get("").unwrap();
    assert_eq!(
        read.inner,
        Inner {
            wait: 9,
            code: "9".into(),
            verbose: true,
            limit: Duration::from_secs(2),
            hosts: vec![1, 2],
            pool: Pool { max_size: 3 }
        }
    );
    assert_eq!(read.cache, Cache::Memory { size: 5 });
}

#[test]
fn bad_text_inside_flatten_names_its_variable() {
    let bad = app(&["cache: {kind: memory}"], &[&FOR_OUTER[1..], &[("APP_WAIT", "soon")]].concat());
    refused(bad.get::<Outer>(""), ErrorKind::Type, &["variable APP_WAIT", "`wait`", "u64"]);
}

#[test]
fn either_spelling_overrides_a_camel_case_key() {
    #[derive(Deserialize)]
    #[serde(rename_all = "camelCase")]
    struct Retry {
        retry_count: u8,
    }
    assert_eq!(app(&["retryCount: 3"], &[]).get::<Retry>("").unwrap().retry_count, 3);
    for (documents, name) in
        [(&["retryCount: 3"][..], "APP_RETRYCOUNT"), (&["retryCount: 3"], "APP_RETRY_COUNT"), (&[], "APP_RETRY_COUNT")]
    {
        assert_eq!(app(documents, &[(name, "4")]).get::<Retry>("").unwrap().retry_count, 4, "{name}");
    }
}

#[test]
fn two_spellings_of_one_key_that_disagree_are_refused() {
    refused(
        layered(&["retryCount: 3"]).variables(&[("APP_RETRYCOUNT", "4"), ("APP_RETRY_COUNT", "5")]).load(),
        ErrorKind::Ambiguous,
        &["APP_RETRYCOUNT", "APP_RETRY_COUNT"],
    );
}

const ALIKE_KEYS: [&str; 1] = ["{a: {b_c: 1}, a_b: {c: 2}}"];

#[test]
fn a_name_that_matches_two_keys_names_both() {
    refused(
        layered(&ALIKE_KEYS).variables(&[("APP_A_B_C", "3")]).load(),
        ErrorKind::Ambiguous,
        &["APP_A_B_C", "`a.b_c`", "`a_b.c`"],
    );
}

#[test]
fn double_underscores_say_where_the_levels_are() {
    assert_eq!(
        tree(&app(&ALIKE_KEYS, &[("APP_A__B_C", "3"), ("APP_NEW__DEEP_KEY", "4")])),
        json!({ "a": { "b_c": "3" }, "a_b": { "c": 2 }, "new": { "deep_key": "4" } })
    );
}

#[test]
fn a_name_that_matches_two_fields_names_both() {
    #[derive(Deserialize)]
    #[allow(dead_code)]
    struct Clash {
        pool: Pool,
        pool_max_size: u8,
    }
    refused(
        app(&[], &[("APP_POOL_MAX_SIZE", "1")]).get::<Clash>(""),
        ErrorKind::Ambiguous,
        &["`pool.max_size`", "`pool_max_size`"],
    );
}
