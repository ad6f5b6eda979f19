//! Updating equals loading, where a schema looks only at what an update changed.

use std::cell::Cell;
use std::sync::{Arc, Mutex};

use fastrand::Rng;
use keystrata::schema::{Schema, Section};
use keystrata::source::Custom;
use keystrata::{ConfigBuilder, Value};
use keystrata_test_support::{builder, variables};
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::{for_cases, pick};

fn value(json: &Json) -> Value {
    keystrata::format::Formats::default().parse("json", json.to_string().as_bytes()).unwrap()
}

fn leaf_schema(rng: &mut Rng) -> Json {
    pick(
        rng,
        &[
            json!({"type": "integer", "maximum": 2}),
            json!({"enum": [0, 1, "x"]}),
            json!({"$ref": "#/$defs/small"}),
            json!(true),
        ],
    )
}

fn schema(rng: &mut Rng, depth: usize) -> Json {
    if depth == 0 {
        return leaf_schema(rng);
    }
    let mut child = || schema(rng, depth - 1);
    let [one, other] = [child(), child()];
    let is = |number: u8| json!({"properties": {"a": {"const": number}}, "required": ["a"]});
    let forms = [
        json!({"properties": {"a": one, "b": other}, "required": ["a"]}),
        json!({"properties": {"a": one, "b": other}, "additionalProperties": false}),
        json!({"properties": {"a": one}, "additionalProperties": other, "maxProperties": 2}),
        json!({"patternProperties": {"^a": one, "b$": other}, "additionalProperties": false}),
        json!({"allOf": [{"properties": {"a": one}}, {"additionalProperties": other}]}),
        json!({"anyOf": [{"properties": {"a": one}}, {"properties": {"b": other}}]}),
        json!({"if": is(1), "then": {"properties": {"b": one}}, "else": {"properties": {"b": other}}}),
        json!({"dependentSchemas": {"a": {"properties": {"b": one}}}, "not": is(2)}),
        json!({"properties": {"a": one}, "unevaluatedProperties": other}),
        json!({"$ref": "#/$defs/nested", "properties": {"b": one}}),
        json!({"properties": {"a": one, "b": {"$ref": "#/properties/a"}}}),
    ];
    // The last can refer only to what the root has.
    pick(rng, &forms[..forms.len() - usize::from(depth < 3)])
}

fn change(rng: &mut Rng, document: &Json, leaves: &[Json], paths: &[&str]) -> Json {
    let mut changed = document.clone();
    let (parent, key) = pick(rng, paths).rsplit_once('/').unwrap();
    if let Some(map) = changed.pointer_mut(parent).and_then(Json::as_object_mut) {
        if rng.u8(..12) == 0 {
            map.remove(key)
        } else {
            map.insert(key.to_owned(), pick(rng, leaves))
        };
    }
    changed
}

/// Counts the updates that were accepted and refused.
fn follow(
    start: Json,
    configure: impl Fn() -> ConfigBuilder,
    mut next: impl FnMut(&Json) -> Json,
    counts: &[Cell<u32>; 2],
) {
    let current = Arc::new(Mutex::new(start.clone()));
    let load = || {
        let current = current.clone();
        configure().add_source(Custom::new("document", move || Ok(value(&current.lock().unwrap())))).load_blocking()
    };
    let (Ok(config), mut accepted) = (load(), start) else { return };
    for _ in 0..25 {
        let candidate = next(&accepted);
        current.lock().unwrap().clone_from(&candidate);
        let [updated, loaded] = [config.reload_blocking(), load().map(drop)]
            .map(|outcome| outcome.map_err(|error| error.problems().to_vec()));
        assert_eq!(updated, loaded, "from {accepted} to {candidate}");
        counts[usize::from(updated.is_err())].update(|count| count + 1);
        if updated.is_ok() {
            accepted = candidate;
        }
    }
}

#[test]
fn a_json_schema_judges_an_update_as_it_would_a_load() {
    let counts = Default::default();
    for_cases(60, |rng| {
        let mut root = schema(rng, 3);
        let nested = json!({"maximum": 1, "additionalProperties": {"$ref": "#/$defs/nested"}});
        root["$defs"] = json!({"small": {"maximum": 1}, "nested": nested});
        let schema = Schema::from_value(&value(&root)).unwrap();
        let environment = pick(rng, &[&[][..], &[], &[("APP_A_A_B", "1")], &[("APP_B_C_D", "1")]]);
        let configure = || builder().schema(schema.clone()).environment(variables(environment)).add_env("APP");
        let start = (0..3).fold(json!(0), |inner, _| json!({"a": inner, "b": inner}));
        let leaves =
            [json!(0), json!(1), json!(2), json!(3), json!("x"), json!(null), json!({"a": 1, "b": 3}), json!([0])];
        let paths =
            ["/a/a/a", "/a/a/b", "/a/b/a", "/a/b/b", "/b/a/a", "/b/a/b", "/b/b/a", "/b/b/b", "/a/a/c", "/a/B", "/c"];
        follow(start, configure, |document| change(rng, document, &leaves, &paths), &counts);
    });
    assert!(counts.iter().all(|count| count.get() > 200), "{counts:?}");
}

#[derive(Deserialize, schemars::JsonSchema)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[allow(dead_code)]
enum Store {
    Disk {
        size: String,
    },
    Memory {
        #[schemars(range(max = 2))]
        size: u8,
    },
}

#[derive(Deserialize, schemars::JsonSchema)]
#[allow(dead_code)]
struct Pool {
    on: bool,
    #[schemars(range(max = 2))]
    least: u8,
    #[serde(alias = "limit")]
    most: Option<u8>,
    store: Option<Store>,
}

#[test]
fn declared_sections_judge_an_update_as_they_would_a_load() {
    let counts = Default::default();
    for_cases(20, |rng| {
        let is_strict = rng.bool();
        let pool = |path| {
            Section::<Pool>::new(path).enabled_by("on").validate(|pool, report| {
                if pool.most.is_some_and(|most| most < pool.least) {
                    report.add("most", "expected at least `least`");
                }
            })
        };
        let configure = || {
            let sections = builder().add_section(pool("a")).add_section(pool("b"));
            if is_strict { sections.strict() } else { sections }
        };
        let valid = json!({"on": true, "least": 1, "most": 2, "store": {"kind": "disk", "size": 3}});
        let leaves = [json!(0), json!(1), json!(2), json!(3), json!("1"), json!("memory"), json!(null), json!(false)];
        let paths = [
            "/a/on",
            "/a/least",
            "/a/most",
            "/a/limit",
            "/a/store/kind",
            "/a/store/size",
            "/a/other",
            "/b/least",
            "/b/on",
            "/c",
        ];
        follow(json!({"a": valid, "b": valid}), configure, |document| change(rng, document, &leaves, &paths), &counts);
    });
    assert!(counts.iter().all(|count| count.get() > 80), "{counts:?}");
}
