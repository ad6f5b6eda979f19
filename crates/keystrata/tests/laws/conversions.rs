//! A type's own code is run to its end only on what was written, however that has to be adapted.
//!
//! A conversion may panic on any other value, and a program built with `panic = "abort"` would end there.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::cell::RefCell;
use std::collections::{BTreeMap, BTreeSet};
use std::fmt::Debug;

use fastrand::Rng;
use keystrata::ConfigBuilder;
use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::source::Document;
use keystrata_test_support::builder;
use serde::{Deserialize, Deserializer};
use serde_json::{Value as Json, json};

use crate::shapes::leaves;
use crate::{for_cases, pick};

thread_local!(static CONVERTED: RefCell<BTreeSet<String>> = const { RefCell::new(BTreeSet::new()) });

/// Stands for any conversion from a `T`, and notes what it is given.
#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars", with = "T", bound = "T: JsonSchema")]
#[serde(from = "Raw<T>", bound = "T: Debug + Deserialize<'de>")]
struct Converted<T>(T);

#[derive(Deserialize)]
#[serde(transparent)]
struct Raw<T>(T);

impl<T: Debug> From<Raw<T>> for Converted<T> {
    fn from(Raw(raw): Raw<T>) -> Self {
        CONVERTED.with_borrow_mut(|converted| converted.insert(format!("{raw:?}")));
        Self(raw)
    }
}

/// Each field may be left out, so nothing stops a conversion that is given too little.
#[derive(Debug, Default, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(default, rename_all = "camelCase")]
struct Pool {
    hosts: Vec<String>,
    max_idle_time: u32,
    shard_count: u8,
}

#[derive(Debug, Default, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(default)]
struct Retry {
    tries: u8,
    #[serde(alias = "jitter")]
    jitter_ratio: f64,
    #[serde(rename = "statusURL")]
    status_url: String,
    #[serde(deserialize_with = "or_default")]
    budget: u8,
}

fn or_default<'de, D: Deserializer<'de>>(input: D) -> Result<u8, D::Error> {
    Ok(u8::deserialize(input).unwrap_or_default())
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Parts {
    port: Option<u16>,
    #[serde(flatten)]
    pool: Converted<Pool>,
    #[serde(flatten)]
    retry: Converted<Retry>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Extras {
    #[serde(flatten)]
    pool: Converted<Pool>,
    #[serde(flatten)]
    rest: Converted<BTreeMap<String, u8>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Tagged {
    Off,
    Pooled(Converted<Pool>),
    Nested { pool: Converted<Pool>, weights: Converted<Vec<u8>>, route: Converted<Route> },
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(rename_all = "lowercase")]
enum Route {
    #[serde(alias = "via")]
    Hops(Converted<Vec<u8>>),
    #[serde(alias = "again")]
    Retry(Converted<Retry>),
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(untagged)]
enum Untagged {
    Switch(bool),
    Pooled { port: u16, pool: Converted<Pool> },
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Shapes {
    parts: Option<Converted<Parts>>,
    extras: Option<Converted<Extras>>,
    tagged: Option<Converted<Tagged>>,
    untagged: Option<Converted<Untagged>>,
    named: Option<BTreeMap<String, Converted<Parts>>>,
}

fn document(rng: &mut Rng) -> Json {
    let pool = json!({ "hosts": ["a", "b"], "maxIdleTime": 30, "shardCount": 4 });
    let retry = json!({ "tries": 3, "jitter_ratio": 0.5, "statusURL": "u", "budget": 9 });
    let with_pool = |more: Json| {
        let mut joined = pool.clone();
        joined.as_object_mut().unwrap().extend(more.as_object().unwrap().clone());
        joined
    };
    let mut parts = with_pool(retry.clone());
    parts["port"] = 80.into();
    let route = pick(rng, &[json!({ "hops": [1, 2] }), json!({ "retry": retry })]);
    let shapes = [
        json!({ "parts": parts }),
        json!({ "extras": with_pool(json!({ "red": 1, "green": 2 })) }),
        json!({ "tagged": with_pool(json!({ "kind": "pooled" })) }),
        json!({ "tagged": { "kind": "nested", "pool": pool, "weights": [1, 2], "route": route } }),
        json!({ "untagged": { "port": 80, "pool": pool } }),
        json!({ "named": { "east": parts } }),
    ];
    json!({ "app": pick(rng, &shapes) })
}

/// Spreads the leaves of `whole` over two documents and variables, some under another spelling.
fn spread(rng: &mut Rng, whole: &Json, told: &mut String) -> ConfigBuilder {
    let mut all = Vec::new();
    leaves(whole, &mut Vec::new(), &mut all);
    let mut lower = whole.clone();
    let mut higher = json!({});
    let mut pairs = Vec::new();
    for (path, text) in all {
        let (key, parent) = path.split_last().unwrap();
        let Some(Json::Object(map)) = lower.pointer_mut(&format!("/{}", parent.join("/"))) else { continue };
        let leaf = map.shift_remove(key).unwrap();
        let is_data = matches!(key.as_str(), "red" | "green");
        match rng.u8(..7) {
            0 => pairs.push((format!("APP_{}", path.join("__").to_uppercase()), text)),
            1 => {
                let words = key.replace("IdleTime", "_idle_time").replace("Count", "_count").replace("URL", "_url");
                pairs.push((format!("APP_{}_{words}", parent.join("_")).to_uppercase(), text));
            }
            2 if key == "jitter_ratio" => {
                map.insert(key.clone(), 0.1.into());
                parent.iter().fold(&mut higher, |json, key| &mut json[key])["jitter"] = leaf;
            }
            2 => *path.iter().fold(&mut higher, |json, key| &mut json[key]) = leaf,
            3 if !is_data => drop(map.insert(key.to_uppercase(), leaf)),
            4 => drop(map.insert(key.to_lowercase(), leaf)),
            _ => drop(map.insert(key.clone(), leaf)),
        }
    }
    // A higher layer may use another name for a variant.
    if let Some(Json::Object(route)) = higher.pointer_mut("/app/tagged/route")
        && let Some(retry) = route.get("retry")
        && retry.as_object().unwrap().len() == 4
    {
        *route = [("again".to_owned(), retry.clone())].into_iter().collect();
    }
    *told = format!("{lower}, {higher} and {pairs:?}");
    builder()
        .add_source(Document::new("lower.json", lower.to_string()))
        .add_source(Document::new("higher.json", higher.to_string()))
        .environment(pairs.into_iter().collect())
        .add_env("APP")
}

#[test]
fn a_conversion_is_given_nothing_but_what_was_written() {
    for_cases(200, |rng| {
        let whole = document(rng);
        CONVERTED.take();
        let theirs: Shapes = serde_json::from_value(whole["app"].clone()).unwrap();
        let written = CONVERTED.take();

        let mut told = String::new();
        let mut sources = spread(rng, &whole, &mut told);
        let is_declared = rng.bool();
        if is_declared {
            sources = sources.add_section(Section::<Shapes>::new("app"));
        }
        let config = sources.load_blocking().unwrap();
        let ours: Shapes = if rng.bool() { config.get("app") } else { config.get_strict("app") }.unwrap();
        assert_eq!(format!("{ours:?}"), format!("{theirs:?}"), "{told}");
        let made_up: Vec<String> = CONVERTED.take().difference(&written).cloned().collect();
        assert!(made_up.is_empty(), "{made_up:?} from {told}, declared: {is_declared}");
    });
}
