//! Typed reads of 5,000 tenants, in the shapes for which serde buffers.

use std::collections::{BTreeMap, HashMap};
use std::fmt::Debug;
use std::net::IpAddr;

use keystrata::Config;
use keystrata::source::Document;
use keystrata_benchmarks::{compare, mixed, time, verdict};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};

const TENANTS: usize = 5000;

#[derive(Debug, Deserialize, PartialEq)]
struct Limits {
    rate: u32,
    burst: u32,
    max_conns: Option<u32>,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Tenant {
    name: String,
    port: u16,
    enabled: bool,
    #[serde(flatten)]
    limits: Limits,
}

#[derive(Debug, Deserialize, PartialEq)]
struct WithExtras {
    name: String,
    port: u16,
    enabled: bool,
    #[serde(flatten)]
    limits: Limits,
    #[serde(flatten)]
    extras: BTreeMap<String, String>,
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(untagged)]
enum Peer {
    Address(IpAddr),
    Name(String),
}

#[derive(Debug, Deserialize, PartialEq)]
struct Upstream {
    peer: Peer,
    rate: u32,
    burst: u32,
    max_conns: Option<u32>,
}

/// An error within the optional part may have dropped it, and the enum makes one for each name.
#[derive(Debug, Deserialize, PartialEq)]
struct WithUpstream {
    name: String,
    port: u16,
    enabled: bool,
    #[serde(flatten)]
    upstream: Option<Upstream>,
}

fn document(more: impl Fn(usize) -> Json) -> String {
    let tenant = |index: usize| {
        let mut tenant = json!({
            "name": format!("tenant {index}"), "port": 8000 + index, "enabled": true,
            "rate": index, "burst": 20, "max_conns": 64,
        });
        tenant.as_object_mut().unwrap().extend(more(index).as_object().unwrap().clone());
        tenant
    };
    json!({ "tenants": mixed::object("t", TENANTS, tenant) }).to_string()
}

/// Prints the time of the first read of a configuration, and that of the later ones.
fn row<T: DeserializeOwned + PartialEq + Debug>(work: &str, text: &str, variables: &HashMap<String, String>) {
    // Our names have one `_` between levels, which is the harder case.
    let load = || {
        let sources = Config::builder().add_source(Document::new("app.json", text)).add_env("APP");
        sources
            .environment(variables.iter().map(|(name, text)| (name.replace("__", "_"), text)).collect())
            .load_blocking()
            .unwrap()
    };
    // Within `flatten`, config-rs reads a number from a variable only if it is told to guess.
    let environment = config::Environment::with_prefix("APP").prefix_separator("_").separator("__").try_parsing(true);
    let theirs = config::Config::builder()
        .add_source(config::File::from_str(text, config::FileFormat::Json))
        .add_source(environment.source(Some(variables.clone().into_iter().collect())));
    let theirs = theirs.build().unwrap();
    let ours = load();
    let read = |ours: &Config| ours.get::<HashMap<String, T>>("tenants").unwrap();
    assert_eq!(read(&ours), theirs.get::<HashMap<String, T>>("tenants").unwrap());
    let [later, first, theirs] = compare(
        work,
        [
            ("keystrata", &mut || time(3, || read(&ours))),
            ("keystrata, first read", &mut || {
                let fresh = load();
                keystrata_benchmarks::time_once(|| read(&fresh))
            }),
            ("config-rs", &mut || time(3, || theirs.get::<HashMap<String, T>>("tenants").unwrap())),
        ],
    );
    verdict("of config-rs", later.max(first) / theirs, 1.0);
}

pub(crate) fn tenants() {
    let none = HashMap::new();
    let plain = document(|_| json!({}));
    let labelled = document(|index| json!({ "region": "eu", format!("label{index}"): "x" }));
    let setting = |every: usize| {
        let variable = |index| (format!("APP_TENANTS__T{index}__BURST"), "40".to_owned());
        (0..TENANTS).step_by(every).map(variable).collect::<HashMap<_, _>>()
    };
    row::<Tenant>("tenants, flatten", &plain, &none);
    row::<Tenant>("tenants, unknown keys", &labelled, &none);
    row::<WithExtras>("tenants, map of extras", &labelled, &none);
    row::<Tenant>("tenants, 50 variables", &plain, &setting(100));
    row::<WithExtras>("tenants, extras, 50 variables", &labelled, &setting(100));
    row::<Tenant>("tenants, 5,000 variables", &plain, &setting(1));
    row::<Tenant>("tenants, unknown keys, 5,000 variables", &labelled, &setting(1));
    row::<WithExtras>("tenants, extras, 5,000 variables", &labelled, &setting(1));
    let addressed = document(|_| json!({ "peer": "10.0.0.1" }));
    row::<WithUpstream>("tenants, optional part, 5,000 variables", &addressed, &setting(1));
    let named = document(|index| json!({ "peer": format!("host-{index}") }));
    row::<WithUpstream>("tenants, refusals in it, 5,000 variables", &named, &setting(1));
}
