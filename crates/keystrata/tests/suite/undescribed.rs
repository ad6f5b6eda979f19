//! Where a declared type meets code that has no `#[settings]`, or that drops what it cannot read.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::Ipv4Addr;
use std::num::NonZeroU8;

use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::{Config, ErrorKind, Report, Result, settings};
use keystrata_test_support::{layered, refused, variables};
use serde::de::DeserializeOwned;
use serde::{Deserialize, Deserializer};
use serde_json::json;
use serde_with::{DefaultOnError, VecSkipError, serde_as};
use url::Url;

fn load<T>(documents: &[&str], pairs: &[(&str, &str)]) -> Result<Config>
where
    T: DeserializeOwned + JsonSchema + Send + Sync + 'static,
{
    layered(documents).environment(variables(pairs)).add_env("APP").add_section(Section::<T>::new("")).load_blocking()
}

#[settings(validate = check_port)]
#[derive(Debug)]
struct Checked {
    port: u16,
}

fn check_port(checked: &Checked, report: &mut Report<'_>) {
    if checked.port == 0 {
        report.add("port", "expected a real port");
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Unchecked {
    port: u16,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(untagged)]
enum Listen {
    Off(bool),
    Local {
        #[serde(alias = "sock")]
        socket: String,
        admin: Option<Unchecked>,
    },
    Pinned {
        ip: Ipv4Addr,
        admin: Unchecked,
    },
    Named {
        ip: String,
        admin: Checked,
    },
    Tcp(Checked),
    Several(Vec<Checked>),
    Fallback {
        ip: u8,
        admin: Unchecked,
    },
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(rename_all = "lowercase")]
enum Route {
    Direct(Checked),
    Relayed(Unchecked),
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Site {
    #[serde(flatten)]
    listen: Listen,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Service {
    listen: Option<Listen>,
    sites: Option<BTreeMap<String, Site>>,
    route: Option<Route>,
}

#[test]
fn a_check_is_called_in_the_variant_that_serde_took_and_in_no_other() {
    let cases = [
        (json!(false), None),
        (json!({ "port": 1 }), None),
        (json!({ "port": 0 }), Some("port")),
        (json!([{ "port": 1 }, { "port": 0 }]), Some("1.port")),
        (json!({ "socket": "s", "port": 0 }), None),
        (json!({ "sock": "s", "port": 0 }), None),
        (json!({ "socket": "s", "ip": "a", "admin": { "port": 0 } }), None),
        (json!({ "sock": "s", "ip": "a", "admin": { "port": 0 } }), None),
        (json!({ "ip": "10.0.0.1", "admin": { "port": 0 } }), None),
        (json!({ "ip": "a", "admin": { "port": 0 } }), Some("admin.port")),
        (json!({ "ip": "a", "admin": { "port": 1 }, "port": 0 }), None),
        (json!({ "ip": 7, "admin": { "port": 0 } }), None),
    ];
    for (listen, bad_key) in cases {
        let taken = format!("{:?}", Listen::deserialize(&listen).unwrap());
        assert_eq!(taken.contains("Checked { port: 0 }"), bad_key.is_some(), "{taken}");
        let mut places = vec![(json!({ "listen": listen }), "listen")];
        if listen.is_object() {
            places.push((json!({ "sites": { "eu": listen } }), "sites.eu"));
        }
        for (document, path) in places {
            let problems = load::<Service>(&[&document.to_string()], &[]).err().map(|error| error.problems().to_vec());
            let keys: Vec<String> = problems.into_iter().flatten().map(|problem| problem.key).collect();
            assert_eq!(keys, Vec::from_iter(bad_key.map(|key| format!("{path}.{key}"))), "{document}");
        }
    }
}

#[test]
fn a_check_is_called_in_the_variant_that_a_higher_layer_chose() {
    let lower = "{listen: false, route: {relayed: {port: 0}}}";
    refused(load::<Service>(&[lower], &[("APP_LISTEN_PORT", "0")]), ErrorKind::Invalid, &["listen.port"]);
    refused(load::<Service>(&[lower, "route: {direct: {port: 0}}"], &[]), ErrorKind::Invalid, &["route.direct.port"]);
}

#[test]
fn a_check_is_not_called_in_a_variant_that_a_higher_layer_replaced() {
    load::<Service>(&["route: {direct: {port: 0}}", "route: {relayed: {port: 0}}"], &[]).unwrap();
}

#[test]
fn a_check_is_called_in_the_variant_that_a_set_leaves() {
    let config = load::<Service>(&["listen: {port: 1}"], &[]).unwrap();
    refused(config.set("listen.port", 0), ErrorKind::Invalid, &["listen.port"]);
    config.set("listen", json!({ "socket": "s", "port": 0 })).unwrap();
}

fn page() -> u64 {
    4096
}

fn kibibytes<'de, D: Deserializer<'de>>(input: D) -> std::result::Result<u64, D::Error> {
    Ok(u64::deserialize(input)? * 1024)
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Buffers {
    name: Option<String>,
    #[serde(default = "page", deserialize_with = "kibibytes")]
    size: u64,
    #[serde(default = "page", deserialize_with = "kibibytes")]
    spare: u64,
}

#[derive(Debug, Deserialize)]
struct Wrapper<T> {
    note: Option<String>,
    #[serde(flatten)]
    inner: T,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Nested {
    buffers: Buffers,
}

#[derive(Debug, Deserialize)]
#[serde(untagged)]
enum Either {
    Off(bool),
    On(Buffers),
}

/// `T` is read, and `Declared` is declared.
#[track_caller]
fn assert_reads_as_in_serde<Declared, T>(document: &serde_json::Value)
where
    Declared: DeserializeOwned + JsonSchema + Send + Sync + 'static,
    T: DeserializeOwned + Debug,
{
    let ours: T = load::<Declared>(&[&document.to_string()], &[]).and_then(|config| config.get("")).unwrap();
    assert_eq!(format!("{ours:?}"), format!("{:?}", T::deserialize(document).unwrap()), "{document}");
}

#[test]
fn a_declared_type_within_an_undeclared_one_supplies_its_own_defaults() {
    for document in [json!({}), json!({ "size": 2 }), json!({ "name": "a", "note": "b" })] {
        assert_reads_as_in_serde::<Buffers, Wrapper<Buffers>>(&document);
        assert_reads_as_in_serde::<Buffers, Wrapper<Option<Buffers>>>(&document);
        assert_reads_as_in_serde::<Buffers, Either>(&document);
        assert_reads_as_in_serde::<Nested, Wrapper<Nested>>(&json!({ "buffers": document }));
    }
}

#[test]
fn another_type_is_lent_the_declared_defaults() {
    #[derive(Deserialize)]
    struct Required {
        size: u64,
        spare: u64,
    }
    #[derive(Deserialize)]
    struct Optional {
        size: Option<u64>,
        spare: Option<u64>,
    }
    #[derive(Deserialize)]
    struct Part {
        #[serde(default)]
        size: u64,
    }
    let config = load::<Buffers>(&["spare: 1"], &[]).unwrap();
    assert_eq!(config.get::<Wrapper<Required>>("").unwrap().inner.size, 4096);
    assert_eq!(config.get::<Wrapper<Option<Required>>>("").unwrap().inner.unwrap().size, 4096);
    assert_eq!(config.get::<Wrapper<Optional>>("").unwrap().inner.size, Some(4096));
    assert_eq!(config.get::<Wrapper<Part>>("").unwrap().inner.size, 4096);
    assert_eq!(config.get::<Wrapper<BTreeMap<String, u64>>>("").unwrap().inner["size"], 4096);
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Proxy {
    url: Option<Url>,
    ip: Option<Ipv4Addr>,
    pair: Option<(u8, u8)>,
    sign: Option<char>,
    tries: Option<NonZeroU8>,
    #[schemars(range(max = 9))]
    weight: Option<u8>,
    #[schemars(url)]
    link: Option<String>,
}

fn or_none<'de, D: Deserializer<'de>>(input: D) -> std::result::Result<Option<Url>, D::Error> {
    Ok(Url::deserialize(input).ok())
}

#[settings]
#[serde_as]
#[derive(Debug)]
struct Forgiving {
    #[serde(flatten)]
    proxy: Option<Proxy>,
    #[serde(default)]
    #[serde_as(as = "VecSkipError<_>")]
    peers: Vec<Ipv4Addr>,
    #[serde(default)]
    #[serde_as(as = "DefaultOnError")]
    backup: Option<Proxy>,
    #[serde(default, deserialize_with = "or_none")]
    home: Option<Url>,
    more: Option<Vec<Forgiving>>,
}

#[test]
fn what_a_type_asks_of_a_value_is_left_to_the_type() {
    let documents = [
        json!({ "url": "x" }),
        json!({ "url": "x", "ip": "x", "pair": [1], "sign": "ab", "tries": 0 }),
        json!({ "peers": ["10.0.0.1", "x"] }),
        json!({ "backup": { "url": "x", "ip": "x" } }),
        json!({ "home": "x" }),
        json!({ "more": [{ "ip": "x" }, { "ip": "10.0.0.1" }, { "pair": [1, 2, 3] }] }),
    ];
    for document in documents {
        assert_reads_as_in_serde::<Forgiving, Forgiving>(&document);
    }
}

#[test]
fn what_the_program_asks_of_a_value_holds_beside_one_that_is_dropped() {
    let cases = [
        ("weight: 10", "`weight`"),
        ("weight: 300", "`weight`"),
        ("{link: x, home: x}", "`link`"),
        ("{link: x, li-nk: x}", "`link`"),
    ];
    for (document, key) in cases {
        refused(load::<Forgiving>(&[document], &[]), ErrorKind::Invalid, &[key]);
    }
}
