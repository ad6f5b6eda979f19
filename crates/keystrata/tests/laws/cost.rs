//! Ten times the work costs about ten times as much, counted in steps and not in time.

use std::collections::BTreeMap;
use std::time::Duration;

use keystrata::source::{Document, Env};
use keystrata_test_support::{builder, layered, memory, remote, yaml};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::json;

use crate::for_cases;

/// Looks at keys and listeners, allocations, and each 64 bytes that are allocated.
fn steps(work: impl FnOnce()) -> u64 {
    let before = keystrata_core::internal::steps_taken();
    let allocated = allocation_counter::measure(work);
    keystrata_core::internal::steps_taken() - before + allocated.count_total + allocated.bytes_total / 64
}

fn assert_linear(cost_of: impl Fn(usize) -> u64) {
    for_cases(1, |rng| {
        let size = rng.usize(80..120);
        let small = cost_of(size);
        let large = cost_of(size * 10);
        assert!(small >= size as u64 && large <= small * 16, "{size} took {small} steps, and ten times that {large}");
    });
}

fn joined(count: usize, item: impl Fn(usize) -> String) -> String {
    (0..count).map(item).collect::<Vec<_>>().join(", ")
}

fn reading<T: DeserializeOwned>(document: &str) -> u64 {
    let config = yaml(&[document]);
    steps(|| drop(config.get::<T>("").unwrap()))
}

#[derive(Deserialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
#[allow(dead_code)]
enum Step {
    Wait { time: Duration },
    Name { time: String },
}

#[derive(Deserialize)]
#[allow(dead_code)]
struct Steps {
    steps: Vec<Step>,
}

#[derive(Deserialize)]
#[allow(dead_code)]
struct Flattened<T> {
    #[serde(flatten)]
    inner: T,
}

fn tagged(count: usize) -> String {
    format!(
        "steps: [{}]",
        joined(count, |index| ["{kind: wait, time: 5s}", "{kind: name, time: 16}"][index % 2].into())
    )
}

#[test]
fn reading_tagged_enums() {
    assert_linear(|count| reading::<Steps>(&tagged(count)));
}

#[test]
fn reading_them_through_flatten() {
    assert_linear(|count| reading::<Flattened<Steps>>(&tagged(count)));
}

#[test]
fn reading_a_flattened_map() {
    assert_linear(|count| {
        reading::<Flattened<BTreeMap<String, Duration>>>(&format!(
            "{{{}}}",
            joined(count, |index| format!("k{index}: 5s"))
        ))
    });
}

#[test]
fn merging_keys_at_run_time() {
    assert_linear(|count| {
        let config = yaml(&[]);
        let keys = (0..count).map(|index| (format!("k{index}"), index)).collect::<BTreeMap<_, _>>();
        steps(|| config.merge(json!({ "a": keys })).unwrap())
    });
}

#[test]
fn layers_that_spell_their_keys_differently() {
    assert_linear(|count| {
        let dotted = format!(
            "{{{}}}",
            joined(count, |index| format!("a.k{index}.x: 1, l[{index}]: 1").replace("l[", "'l[").replace("]:", "]':"))
        );
        let nested = format!("{{l: [], a: {{{}}}}}", joined(count, |index| format!("k{index}: {{x: 2}}")));
        steps(|| {
            for documents in [[&*dotted, &nested], [&nested, &dotted]] {
                let config = layered(&documents).load_blocking().unwrap();
                assert_eq!(config.get::<BTreeMap<String, serde_json::Value>>("a").unwrap().len(), count);
            }
        })
    });
}

#[test]
fn placing_and_reading_variables() {
    #[derive(Deserialize)]
    struct Item {
        max_size: u8,
    }
    assert_linear(|count| {
        let names = |index| {
            [
                format!("APP_K{index}"),
                format!("APP_NEW_{index}_X"),
                format!("APP_A__B{index}"),
                format!("APP_ITEMS_{index}_MAX_SIZE"),
                format!("B{index}"),
            ]
        };
        let environment = (0..count).flat_map(names).map(|name| (name, "2")).collect();
        let known = Document::new("a.yaml", format!("{{{}}}", joined(count, |index| format!("k{index}: 1"))));
        let mut env = Env::prefixed("APP");
        for index in 0..count {
            env = env.bind(&format!("bound.b{index}"), [format!("B{index}")]);
        }
        // A blocking load runs on this thread, where the steps are counted.
        steps(|| {
            let config = builder().environment(environment).add_source(known).add_source(env).load_blocking().unwrap();
            assert!((0..count).all(|index| config.get(&format!("new.{index}.x")) == Ok(2)));
            assert_eq!(config.get::<Vec<Item>>("items").unwrap()[count - 1].max_size, 2);
        })
    });
}

#[test]
fn subscribing_and_dropping() {
    assert_linear(|count| {
        let config = yaml(&["n: 0"]);
        steps(|| {
            let held: Vec<_> = (0..count).map(|_| (config.subscribe("n"), config.live::<u8>("n").unwrap())).collect();
            config.set("n", 1).unwrap();
            drop(held);
        })
    });
}

#[test]
fn reporting_problems_beside_secrets() {
    assert_linear(|count| {
        let document = format!("{{a: {{{}}}}}", joined(count, |index| format!("k{index}: secret{index}")));
        let sources = layered(&[&document]).mark_secret("a").validate(move |_, report| {
            for index in 0..count {
                report.add(&format!("a.k{index}"), "expected something else");
            }
        });
        steps(|| assert_eq!(sources.load_blocking().unwrap_err().problems().len(), count))
    });
}

#[test]
fn deleting_the_leaves_of_a_tree() {
    // A small update from a store in memory is applied on the runtime's own thread.
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    assert_linear(|count| {
        let store = memory(&[]);
        let count = count / 5;
        for index in 0..=count {
            store.set(&format!("t/k{index}"), "1");
        }
        let config = runtime.block_on(builder().add_source(remote(&store, "t/")).load()).unwrap();
        let mut changes = config.subscribe("");
        for index in 0..count {
            store.remove(&format!("t/k{index}"));
        }
        steps(|| {
            runtime.block_on(async {
                let _watch = config.watch();
                assert_eq!(changes.recv().await.unwrap().paths.len(), count);
            })
        })
    });
}

/// Changing one key of `count * 10` costs the same however many there are.
fn assert_one_change_is_cheap(options: impl Fn(usize) -> keystrata::ConfigBuilder) {
    let cost_of = |count: usize| {
        let group = format!("{{{}}}", joined(10, |key| format!("k{key}: 1")));
        let document = format!("{{a: {{n: 0}}, rest: {{{}}}}}", joined(count, |index| format!("g{index}: {group}")));
        let config = options(count).add_source(Document::new("a.yaml", document)).load_blocking().unwrap();
        // The first adds a key to the overrides.
        (1..3).for_each(|number| config.set("a.n", number).unwrap());
        steps(|| config.set("a.n", 3).unwrap())
    };
    let small = cost_of(20);
    let large = cost_of(200);
    assert!(large <= small * 3 / 2, "one change took {small} steps, and {large} beside ten times the keys");
}

#[test]
fn one_change_beside_variables() {
    assert_one_change_is_cheap(|count| {
        builder().environment((0..count).map(|index| (format!("APP_REST_G{index}_K1"), "2")).collect()).add_env("APP")
    });
}

#[test]
fn one_change_under_a_schema() {
    let schema = "additionalProperties: {additionalProperties: {type: [integer, object], minimum: 0}}";
    let schema = keystrata::format::Formats::default().parse("yaml", schema.as_bytes()).unwrap();
    assert_one_change_is_cheap(|_| builder().schema(keystrata::schema::Schema::from_value(&schema).unwrap()));
}

#[test]
fn one_change_beside_a_declared_section() {
    use keystrata::schema::Section;
    assert_one_change_is_cheap(|_| {
        builder().add_section(Section::<BTreeMap<String, BTreeMap<String, u8>>>::new("rest"))
    });
}
