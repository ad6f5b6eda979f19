//! One key of 10,000 changes in a store, with each option that a service turns on.
//!
//! `bench-options [NAME]` measures every option, or those with NAME in their names.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run must fail")]

use std::collections::BTreeMap;
use std::path::Path;

use keystrata::format::Formats;
use keystrata::schema::{Schema, Section};
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata::{Config, ConfigBuilder};
use keystrata_benchmarks::mixed::{integer_keys, leaf, object};
use keystrata_benchmarks::{KEY, SMALL, compare, leaves, time, verdict};
use keystrata_testkit::MemoryProvider;
use serde_json::json;

/// Adds `count` variables. Half of them spell keys of the store, and half keys that nothing else sets.
fn with_variables(builder: ConfigBuilder, count: usize) -> ConfigBuilder {
    let known = integer_keys(SMALL, count / 2).into_iter().map(|key| key.replace('.', "_").to_uppercase());
    let names = known.chain((0..count / 2).map(|number| format!("EXTRA_OPTION{number}")));
    builder.environment(names.map(|name| (format!("APP_{name}"), "1")).collect()).add_env("APP")
}

/// Adds a schema that names and requires every key, and bounds every value.
fn with_schema(builder: ConfigBuilder) -> ConfigBuilder {
    let requiring = |properties: serde_json::Value| {
        let required: Vec<&String> = properties.as_object().unwrap().keys().collect();
        json!({"type": "object", "required": required, "properties": properties})
    };
    let of_leaf = |key| {
        if leaf(key, 1).is_string() {
            json!({"type": "string", "minLength": 1})
        } else {
            json!({"type": "integer", "minimum": 0})
        }
    };
    let [sections, groups, keys] = SMALL;
    let group = requiring(object("key", keys, of_leaf));
    let section = requiring(object("group", groups, |_| group.clone()));
    let root = requiring(object("section", sections, |_| section.clone()));
    builder.schema(Schema::from_value(&Formats::default().parse("json", root.to_string().as_bytes()).unwrap()).unwrap())
}

macro_rules! group {
    ($($text:ident $integer:ident)*) => {
        #[derive(serde::Deserialize, schemars::JsonSchema)]
        #[expect(dead_code, reason = "it is only checked")]
        struct Group { $($text: String, $integer: u64,)* }
    };
}
group!(key0 key1 key2 key3 key4 key5 key6 key7 key8 key9 key10 key11 key12 key13 key14 key15 key16 key17 key18 key19);

/// Each of the 25 sections is declared with a type.
fn with_sections(builder: ConfigBuilder) -> ConfigBuilder {
    let section = |number| Section::<BTreeMap<String, Group>>::new(&format!("section{number}"));
    (0..SMALL[0]).map(section).fold(builder, ConfigBuilder::add_section)
}

/// Gives the time from one put to the subscriber, over puts that follow each other at once.
fn updates(builder: ConfigBuilder) -> impl FnMut() -> f64 {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let store = MemoryProvider::new();
    for (number, path) in leaves(SMALL).enumerate() {
        store.set(&format!("app/{}", path.join("/")), leaf(number % SMALL[2], 1).to_string().replace('"', ""));
    }
    let source = Remote::new(Store::from_provider(store.clone()), "app/");
    let config = runtime.block_on(builder.add_source(source).load()).unwrap();
    let mut changes = config.subscribe("");
    let watch = runtime.block_on(async { config.watch() });
    let key = format!("app/{}", KEY.replace('.', "/"));
    let mut count = 0;
    move || {
        let _following = &watch;
        let nanos = time(200, || {
            count += 1;
            store.set(&key, count.to_string());
            runtime.block_on(changes.recv()).unwrap()
        });
        assert_eq!(config.get(KEY), Ok(count));
        nanos
    }
}

fn options(cache: &Path) -> [(&'static str, ConfigBuilder); 6] {
    [
        ("20 variables", with_variables(Config::builder(), 20)),
        ("200 variables", with_variables(Config::builder(), 200)),
        ("a JSON Schema", with_schema(Config::builder())),
        ("declared sections", with_sections(Config::builder())),
        ("the cache", Config::builder().cache_dir(cache.join("alone"))),
        (
            "variables, schema and cache",
            with_schema(with_variables(Config::builder(), 20)).cache_dir(cache.join("all")),
        ),
    ]
}

fn main() {
    let wanted = std::env::args().nth(1).unwrap_or_default();
    let cache = tempfile::tempdir().unwrap();
    let mut plain = updates(Config::builder());
    for (name, builder) in options(cache.path()).into_iter().filter(|(name, _)| name.contains(&wanted)) {
        let [with, without] = compare(
            "one key changes",
            [(&format!("keystrata, {name}"), &mut updates(builder)), ("keystrata, no options", &mut plain)],
        );
        verdict("of no options", with / without, 10.0);
    }
}
