//! A declared type refuses a document just when the value that `serde_json` reads from it breaks a check or a range.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::collections::BTreeMap;
use std::net::IpAddr;

use fastrand::Rng;
use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::source::Document;
use keystrata::{Report, settings};
use keystrata_test_support::builder;
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::shapes::leaves;
use crate::{for_cases, pick};

#[settings(validate = check_size)]
#[derive(Debug)]
struct Strict {
    #[schemars(range(max = 20))]
    size: u32,
}

fn check_size(strict: &Strict, report: &mut Report<'_>) {
    if strict.size == 13 {
        report.add("size", "expected a lucky number");
    }
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Lax {
    size: u32,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(tag = "kind")]
enum Internal {
    #[serde(alias = "first")]
    One { pool: Lax },
    #[serde(alias = "second")]
    Two {
        #[serde(alias = "pool")]
        workers: Strict,
    },
    #[serde(alias = "third")]
    Three { pool: Strict },
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(untagged)]
enum Untagged {
    Versioned {
        version: u8,
        #[serde(alias = "pool")]
        workers: Lax,
    },
    Near {
        host: IpAddr,
        pool: Strict,
    },
    Far {
        host: String,
        pool: Lax,
    },
    Local {
        #[serde(alias = "pool")]
        threads: Strict,
    },
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
enum External {
    #[serde(alias = "checked")]
    Held(Strict),
    #[serde(alias = "unchecked")]
    Free(Lax),
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Parts {
    internal: Option<Internal>,
    untagged: Option<Untagged>,
    external: Option<External>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Flat<T> {
    name: String,
    #[serde(flatten)]
    inner: T,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(tag = "node")]
enum Node {
    #[serde(alias = "leaf")]
    Leaf(Box<Parts>),
    #[serde(alias = "list")]
    List { items: Vec<Node> },
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct App {
    #[serde(default)]
    plain: BTreeMap<String, Parts>,
    internal: Option<Flat<Internal>>,
    untagged: Option<Flat<Untagged>>,
    external: Option<Flat<External>>,
    optional: Option<Flat<Option<Internal>>>,
    tree: Option<Node>,
}

fn pool(rng: &mut Rng) -> Json {
    json!({ "size": pick(rng, &[1, 1, 1, 20, 13, 21]) })
}

fn internal(rng: &mut Rng) -> Json {
    json!({ "kind": pick(rng, &["One", "first", "Two", "second", "Three", "third"]), "pool": pool(rng) })
}

fn untagged(rng: &mut Rng) -> Json {
    let mut value = pick(rng, &[json!({ "version": 2 }), json!({ "host": "::1" }), json!({ "host": "a" }), json!({})]);
    value["pool"] = pool(rng);
    value
}

fn external(rng: &mut Rng) -> Json {
    json!({ pick(rng, &["Held", "checked", "Free", "unchecked"]): pool(rng) })
}

fn part(rng: &mut Rng) -> (&'static str, Json) {
    match rng.u8(..3) {
        0 => ("internal", internal(rng)),
        1 => ("untagged", untagged(rng)),
        _ => ("external", external(rng)),
    }
}

fn node(rng: &mut Rng, depth: u8) -> Json {
    if depth == 0 {
        let (key, value) = part(rng);
        return json!({ "node": pick(rng, &["Leaf", "leaf"]), key: value });
    }
    json!({ "node": pick(rng, &["List", "list"]), "items": [node(rng, depth - 1), node(rng, 0)] })
}

fn app(rng: &mut Rng) -> Json {
    let (key, mut value) = part(rng);
    let depth = rng.u8(..3);
    match rng.u8(..4) {
        0 => {
            let (other_key, other) = part(rng);
            json!({ "plain": { "eu": { key: value }, "us": { other_key: other } } })
        }
        1 => json!({ "tree": node(rng, depth) }),
        kind => {
            value["name"] = "a".into();
            json!({ if kind == 2 && key == "internal" { "optional" } else { key }: value })
        }
    }
}

#[test]
fn only_the_variant_that_serde_json_takes_is_checked() {
    for_cases(150, |rng| {
        let mut written = json!({ "app": app(rng) });
        let theirs = format!("{:?}", App::deserialize(&written["app"]).unwrap());
        let is_valid = !theirs.contains("Strict { size: 13 }") && !theirs.contains("Strict { size: 21 }");

        // Half of the documents have one of their sizes overridden by a variable.
        let mut pairs = Vec::new();
        if rng.bool() {
            let mut all = Vec::new();
            leaves(&written, &mut Vec::new(), &mut all);
            all.retain(|(path, _)| path.last().is_some_and(|key| key == "size"));
            let (path, text) = pick(rng, &all);
            *written.pointer_mut(&format!("/{}", path.join("/"))).unwrap() = 2.into();
            pairs.push((format!("APP_{}", path.join(pick(rng, &["_", "__"])).to_uppercase()), text));
        }
        let sources = builder().add_source(Document::new("a.json", written.to_string()));
        let sources = sources.environment(pairs.iter().cloned().collect()).add_env("APP");
        let outcome = sources.add_section(Section::<App>::new("app")).load_blocking();
        match outcome.and_then(|config| config.get::<App>("app")) {
            Ok(ours) => assert_eq!((format!("{ours:?}"), true), (theirs, is_valid), "{written} and {pairs:?}"),
            Err(error) => {
                let is_about_size = error.problems().iter().any(|problem| problem.key.ends_with("size"));
                assert!(!is_valid && is_about_size, "{written} and {pairs:?} are {theirs}, but: {error}");
            }
        }
    });
}
