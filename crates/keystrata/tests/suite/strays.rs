//! Structs that have ever new keys, beside values that need adapting.

use std::cell::Cell;
use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;
use std::time::Duration;

use keystrata::{Config, ErrorKind};
use keystrata_test_support::{layered, refused};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::{Value as Json, json};

thread_local!(static RUNS: Cell<usize> = const { Cell::new(0) });

/// Counts the runs of a `T`, finished or not.
#[derive(Debug, PartialEq)]
struct Counted<T>(T);

impl<'de, T: Deserialize<'de>> Deserialize<'de> for Counted<T> {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        RUNS.set(RUNS.get() + 1);
        T::deserialize(input).map(Self)
    }
}

#[derive(Debug, PartialEq, Deserialize)]
struct Limits {
    burst: u32,
    #[serde(alias = "wait")]
    timeout: Option<Duration>,
    note: Option<Json>,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Tenant<Part> {
    #[serde(flatten)]
    limits: Limits,
    #[serde(flatten)]
    part: Part,
    #[serde(flatten)]
    labels: serde_json::Map<String, Json>,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Nothing {}

/// Each tenant has a label of its own and a variable. The last has `lower` and `higher` too.
fn tenants(count: usize, lower: &Json, higher: &Json) -> Config {
    let mut list: Vec<Json> = (0..count).map(|index| json!({ format!("label{index}"): "x", "burst": 1 })).collect();
    list[count - 1].as_object_mut().unwrap().extend(lower.as_object().unwrap().clone());
    let named: BTreeMap<String, Json> =
        list.into_iter().enumerate().map(|(at, it)| (format!("t{at:04}"), it)).collect();
    let documents = [json!(named), json!({ format!("t{:04}", count - 1): higher })].map(|json| json.to_string());
    let pairs = (0..count).map(|index| (format!("APP_T{index:04}_BURST"), "40"));
    layered(&[&documents[0], &documents[1]]).environment(pairs.collect()).add_env("APP").load_blocking().unwrap()
}

fn last<Part: DeserializeOwned>(count: usize, lower: &Json, higher: &Json) -> keystrata::Result<Tenant<Part>> {
    let mut all: BTreeMap<String, Tenant<Part>> = tenants(count, lower, higher).get("")?;
    let mut last = all.pop_last().unwrap().1;
    assert_eq!((last.labels.keys().next(), last.limits.burst), (Some(&format!("label{}", count - 1)), 40));
    last.labels.shift_remove(&format!("label{}", count - 1));
    Ok(last)
}

#[test]
fn a_type_is_not_asked_about_the_label_of_each_item() {
    let questions = [100, 400].map(|count| {
        let config = tenants(count, &json!({}), &json!({}));
        RUNS.set(0);
        assert_eq!(config.get::<BTreeMap<String, Counted<Tenant<Nothing>>>>("").unwrap().len(), count);
        RUNS.get() - count
    });
    assert_eq!(questions[0], questions[1]);
}

#[track_caller]
fn assert_reads_as_alone<Part: DeserializeOwned + PartialEq + Debug>(lower: Json, higher: Json) -> Tenant<Part> {
    let alone = last::<Part>(1, &lower, &higher).unwrap();
    assert_eq!(last::<Part>(100, &lower, &higher).as_ref(), Ok(&alone));
    alone
}

#[test]
fn a_field_that_first_shows_after_many_labels_reads_as_it_would_alone() {
    let converted = assert_reads_as_alone::<Nothing>(json!({ "timeout": "5s", "note": 7, "more": 8 }), json!({}));
    assert_eq!((converted.limits.timeout, converted.limits.note), (Some(Duration::from_secs(5)), Some(json!(7))));
}

#[test]
fn an_alias_that_first_shows_after_many_labels_joins_its_field() {
    let seconds = |seconds: u8| json!({ "secs": seconds, "nanos": 0 });
    let joined = assert_reads_as_alone::<Nothing>(json!({ "timeout": seconds(1) }), json!({ "wait": seconds(2) }));
    assert_eq!(joined.limits.timeout, Some(Duration::from_secs(2)));
}

#[test]
fn a_field_in_another_case_that_first_shows_after_many_labels_is_found() {
    assert!(assert_reads_as_alone::<Nothing>(json!({ "TIMEOUT": "5s" }), json!({})).limits.timeout.is_some());
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged)]
enum Peer {
    Address(IpAddr),
    Name(String),
}

#[derive(Debug, PartialEq, Deserialize)]
struct Upstream {
    peer: Peer,
    via: Option<IpAddr>,
}

#[test]
fn an_optional_part_that_first_shows_after_many_labels_is_not_dropped() {
    let read = assert_reads_as_alone::<Option<Upstream>>(json!({ "peer": "a", "via": "::1" }), json!({}));
    assert_eq!(read.part.unwrap().peer, Peer::Name("a".into()));
    let bad = json!({ "peer": "a", "via": "b" });
    refused(last::<Option<Upstream>>(100, &bad, &json!({})), ErrorKind::Type, &["t0099.via"]);
}

#[test]
fn a_variants_refusal_is_told_from_one_that_drops_its_optional_part() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Site {
        burst: u32,
        #[serde(flatten)]
        upstream: Option<Upstream>,
    }
    // Each item makes the same error, and only the last loses its part by it.
    let read = |via: &str| {
        let document = json!({
            "a": { "burst": 1, "peer": "a", "via": "::1" },
            "b": { "burst": 1, "peer": "b", "via": "::1" },
            "c": { "burst": 1, "peer": "::2", "via": via },
        });
        let config = layered(&[&document.to_string(), "{a: {burst: 2}, b: {burst: 2}, c: {burst: 2}}"]);
        config.load_blocking().unwrap().get::<BTreeMap<String, Site>>("")
    };
    assert!(read("::1").unwrap().values().all(|site| site.upstream.is_some()));
    refused(read("c"), ErrorKind::Type, &["c.via"]);
}
