//! The higher layer wins, however each spells the key; and every way of reading agrees.

use std::collections::BTreeMap;

use fastrand::Rng;
use keystrata::source::{Document, Env, Flag, FlagState, Flags, Interpolation};
use keystrata::{Config, ConfigBuilder, Exports, Level, Value};
use keystrata_test_support::{builder, layered, memory, remote};
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::{for_cases, pick};

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
struct App {
    db: Db,
    log_level: Option<String>,
    users: Vec<User>,
}

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
struct Db {
    host: Option<String>,
    pool: Pool,
}

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default, deny_unknown_fields)]
struct Pool {
    max_size: Option<String>,
    idle: Option<String>,
}

#[derive(Debug, Deserialize, PartialEq)]
struct User {
    name: String,
}

const LEAVES: [&str; 6] = ["db.host", "db.pool.max_size", "db.pool.idle", "log_level", "users.0.name", "users.1.name"];

type Pairs = Vec<(Vec<String>, String)>;

/// The segments of `leaf`, perhaps through the alias and in another case.
fn segments(rng: &mut Rng, leaf: &str, case: fn(&str) -> String) -> Vec<String> {
    let leaf = if rng.u8(..4) == 0 { leaf.replace("db.", "database.") } else { leaf.to_owned() };
    leaf.split('.').map(case).collect()
}

fn indexed(segments: &[String]) -> String {
    segments.join(".").replace(".0", "[0]").replace(".1", "[1]")
}

/// Each path is cut into keys at random, so `a.b.c` may be `a: {b.c: …}`.
fn yaml_document(rng: &mut Rng, pairs: &Pairs) -> String {
    let mut document = json!({});
    for (path, value) in pairs {
        let mut keys = vec![path[0].clone()];
        for segment in &path[1..] {
            match keys.last_mut() {
                Some(last) if segment.parse::<u8>().is_ok() && rng.bool() => *last += &format!("[{segment}]"),
                Some(last) if segment.parse::<u8>().is_ok() || rng.bool() => *last += &format!(".{segment}"),
                _ => keys.push(segment.clone()),
            }
        }
        *keys.iter().fold(&mut document, |json, key| &mut json[key]) = value.as_str().into();
    }
    document.to_string()
}

fn variables(rng: &mut Rng, prefix: &str, pairs: &Pairs) -> Vec<(String, String)> {
    let spell = |(path, value): &(Vec<String>, String)| match (&path[..], rng.u8(..3)) {
        ([section, key], 0) => (section.clone(), json!({ key: value }).to_string()),
        (_, 1) => (path.join("__"), value.clone()),
        _ => (path.join("_"), value.clone()),
    };
    pairs.iter().map(spell).map(|(name, value)| (format!("{prefix}_{}", name.to_uppercase()), value)).collect()
}

struct Stack {
    builder: ConfigBuilder,
    /// What each layer gives each leaf, lowest first.
    given: BTreeMap<&'static str, Vec<String>>,
    described: String,
}

fn stack(rng: &mut Rng) -> Stack {
    let mut builder = layered(&["users: [{name: u0}, {name: u1}]"]).alias("database", "db");
    let mut given: BTreeMap<_, _> = LEAVES.iter().map(|leaf| (*leaf, Vec::new())).collect();
    given.extend([("users.0.name", vec!["u0".to_owned()]), ("users.1.name", vec!["u1".to_owned()])]);
    let mut environment = Vec::new();
    let mut described = String::new();
    for layer in 1..=rng.i32(1..5) {
        let level = Level::new(200 + layer);
        let kind = pick(rng, &["yaml", "yaml", "properties", "tree", "env", "env", "flags"]);
        let case = pick(rng, &[str::to_lowercase as fn(&str) -> String, str::to_lowercase, str::to_uppercase]);
        let mut pairs = Pairs::new();
        // In a tree, numbered keys are a whole list and not a change to one.
        for leaf in LEAVES.into_iter().filter(|leaf| kind != "tree" || !leaf.starts_with("users")) {
            if rng.bool() {
                let value = format!("{}{layer}", &leaf[leaf.len() - 2..]);
                given.get_mut(leaf).unwrap().push(value.clone());
                pairs.push((segments(rng, leaf, case), value));
            }
        }
        described += &format!("{kind}: ");
        builder = match kind {
            "yaml" => {
                let text = yaml_document(rng, &pairs);
                described += &text;
                builder.add_source(Document::new("a.yaml", text).level(level))
            }
            "properties" => {
                let text: String = pairs.iter().map(|(path, value)| format!("{}={value}\n", indexed(path))).collect();
                described += &text;
                builder.add_source(Document::new("a.properties", text).level(level))
            }
            "tree" => {
                let store = memory(&[]);
                for (path, value) in &pairs {
                    let key = format!("t/{}", path.join(pick(rng, &["/", "/", "."])));
                    described += &format!("{key} ");
                    store.set(&key, value.clone());
                }
                builder.add_source(remote(&store, "t/").optional().level(level))
            }
            "env" => {
                let own = variables(rng, &format!("L{layer}"), &pairs);
                described += &format!("{own:?}");
                environment.extend(own);
                builder.add_source(Env::prefixed(&format!("L{layer}")).level(level))
            }
            _ => {
                let name = |path: &Vec<String>| if rng.bool() { path.join("-") } else { indexed(path) };
                let names: Vec<String> = pairs.iter().map(|(path, _)| path).map(name).collect();
                described += &format!("{names:?}");
                let flags: Vec<Flag> = names
                    .iter()
                    .zip(&pairs)
                    .map(|(name, (_, value))| Flag::new(name, Value::text(value), FlagState::Given))
                    .collect();
                builder.add_source(Flags::new(&flags[..]).level(level))
            }
        };
        described += "\n";
    }
    Stack { builder: builder.environment(environment.into_iter().collect()), given, described }
}

fn model(given: &BTreeMap<&str, Vec<String>>) -> App {
    let top = |leaf: &str| given[leaf].last().cloned();
    App {
        db: Db { host: top("db.host"), pool: Pool { max_size: top("db.pool.max_size"), idle: top("db.pool.idle") } },
        log_level: top("log_level"),
        users: ["users.0.name", "users.1.name"].map(|leaf| User { name: top(leaf).unwrap() }).into(),
    }
}

#[test]
fn the_higher_layer_wins() {
    for_cases(1500, |rng| {
        let Stack { builder, given, described } = stack(rng);
        let config = builder.load_blocking().unwrap_or_else(|error| panic!("{error}\n{described}"));
        for (leaf, values) in &given {
            assert_eq!(config.get::<Option<String>>(leaf), Ok(values.last().cloned()), "{leaf}\n{described}{config:?}");
        }
    });
}

#[test]
fn explain_lists_every_layer() {
    for_cases(1500, |rng| {
        let Stack { builder, given, described } = stack(rng);
        let config = builder.load_blocking().unwrap_or_else(|error| panic!("{error}\n{described}"));
        for (leaf, values) in &given {
            let explained = config.explain(leaf).unwrap().candidates;
            let listed: Vec<String> = explained.iter().rev().map(|layer| layer.value.to_text().unwrap()).collect();
            assert_eq!(&listed, values, "{leaf}\n{described}");
        }
    });
}

fn assert_reads_agree(config: &Config, wanted: &App, described: &str) {
    assert_eq!(config.get_strict::<App>("").as_ref(), Ok(wanted), "{described}{config:?}");
    for section in ["db", "database", "DB"] {
        assert_eq!(config.get::<Db>(section).as_ref(), Ok(&wanted.db), "{section}\n{described}{config:?}");
        assert_eq!(config.sub(section).get::<Pool>("pool").as_ref(), Ok(&wanted.db.pool), "{described}{config:?}");
    }
    assert_eq!(config.get::<Vec<User>>("users").as_ref(), Ok(&wanted.users), "{described}");

    let shown = config.formats().write("json", config.snapshot().root()).unwrap();
    let read_back = builder().add_source(Document::new("shown.json", shown)).load_blocking().unwrap();
    assert_eq!(read_back.get::<Vec<User>>("users").as_ref(), Ok(&wanted.users), "{described}{config:?}");
    let exported = Exports::new()
        .prefix("X")
        .variables(config.snapshot().root())
        .unwrap_or_else(|error| panic!("{error}\n{described}"));
    let environment = exported.iter().map(|(name, value)| (name, value.expose())).collect();
    let program = builder().alias("database", "db").environment(environment).add_env("X").load_blocking().unwrap();
    assert_eq!(program.get::<App>("").as_ref(), Ok(wanted), "{described}{config:?}");
}

#[test]
fn every_way_of_reading_agrees_before_and_after_an_override() {
    for_cases(1000, |rng| {
        let Stack { builder, mut given, described } = stack(rng);
        let config = builder.load_blocking().unwrap_or_else(|error| panic!("{error}\n{described}"));
        let whole = config.live::<App>("").unwrap();
        let pool = config.live::<Pool>("db.pool").unwrap();
        assert_reads_agree(&config, &model(&given), &described);

        let leaf = pick(rng, &LEAVES);
        let path = indexed(&segments(rng, leaf, str::to_lowercase));
        let mut changes = config.subscribe(leaf);
        let described = format!("{described}set {path}\n");
        config.set(&path, "set").unwrap();
        given.get_mut(leaf).unwrap().push("set".into());
        assert_reads_agree(&config, &model(&given), &described);
        assert_eq!((&*whole.load(), &*pool.load()), (&model(&given), &model(&given).db.pool), "{described}");
        assert!(changes.try_recv().is_some(), "{described}");

        config.unset(&path).unwrap();
        given.get_mut(leaf).unwrap().pop();
        assert_eq!(*whole.load(), model(&given), "{described}");
    });
}

#[test]
fn a_reference_agrees_with_what_it_refers_to() {
    for_cases(500, |rng| {
        let Stack { builder, given, described } = stack(rng);
        let text = "copy: {host: '${db.host:-}', pool: '${database.pool:-}', name: 'is ${users[1].name}'}";
        let config = builder
            .add_source(Document::new("refers.yaml", text).interpolate(Interpolation::new()))
            .load_blocking()
            .unwrap();
        let wanted = model(&given);
        assert_eq!(config.get("copy.host"), Ok(wanted.db.host.unwrap_or_default()), "{described}");
        assert_eq!(config.get("copy.name"), Ok(format!("is {}", wanted.users[1].name)), "{described}");
        if wanted.db.pool == Pool::default() {
            assert_eq!(config.get::<Json>("copy.pool"), Ok(json!("")), "{described}");
        } else {
            assert_eq!(config.get("copy.pool"), Ok(wanted.db.pool), "{described}");
        }
    });
}
