//! The source does not matter to a typed read; a secret stays secret; and no key is dropped unnamed.

use fastrand::Rng;
use keystrata::schema::Settings;
use keystrata::source::Document;
use keystrata::{ConfigBuilder, ErrorKind, Scope};
use keystrata_test_support::{Workspace, builder, memory, remote};
use serde_json::{Value as Json, json};

use crate::zoo::{CANARY, Zoo};
use crate::{for_cases, pick};

/// How a value is given.
#[derive(Clone, Copy, Debug)]
enum Way {
    /// YAML without quotes, so `16` is a number even where a string is meant.
    Yaml,
    YamlInAnotherCase,
    Leaves,
    Variables,
    VariablesWithLevels,
    /// YAML, with some of its values left to variables.
    Both,
}

const WAYS: [Way; 6] =
    [Way::Yaml, Way::YamlInAnotherCase, Way::Leaves, Way::Variables, Way::VariablesWithLevels, Way::Both];
/// Maps whose keys are data, so that their case is kept.
const OPEN_MAPS: [&str; 3] = ["named", "by_name", "open"];

fn text(scalar: &Json) -> String {
    scalar.as_str().map_or_else(|| scalar.to_string(), str::to_owned)
}

fn flow(json: &Json, case: fn(&str) -> String, keeps_case: bool) -> String {
    match json {
        Json::Object(map) => {
            let pair = |(key, value): (&String, _)| {
                let spelled = if keeps_case { key.clone() } else { case(key) };
                format!("{spelled}: {}", flow(value, case, OPEN_MAPS.contains(&key.as_str())))
            };
            format!("{{{}}}", map.iter().map(pair).collect::<Vec<_>>().join(", "))
        }
        Json::Array(items) => {
            format!("[{}]", items.iter().map(|item| flow(item, case, false)).collect::<Vec<_>>().join(", "))
        }
        Json::String(text) if text == "null" || text.contains(':') => format!("'{text}'"),
        scalar => self::text(scalar),
    }
}

pub(crate) fn leaves(json: &Json, path: &mut Vec<String>, found: &mut Vec<(Vec<String>, String)>) {
    let children: Vec<(String, &Json)> = match json {
        Json::Object(map) => map.iter().map(|(key, child)| (key.clone(), child)).collect(),
        Json::Array(items) => items.iter().enumerate().map(|(index, item)| (index.to_string(), item)).collect(),
        scalar => return found.push((path.clone(), text(scalar))),
    };
    for (key, child) in children {
        path.push(key);
        leaves(child, path, found);
        path.pop();
    }
}

fn variable(path: &[String], between: &str) -> String {
    let words = |key: &String| {
        let spaced =
            key.chars().map(|letter| if letter.is_uppercase() { format!("_{letter}") } else { letter.to_string() });
        spaced.collect::<String>().replace('-', "_").to_uppercase()
    };
    format!("APP_{}", path.iter().map(words).collect::<Vec<_>>().join(between))
}

/// Gives some fields by their serde alias.
fn with_aliases(rng: &mut Rng, written: &Json) -> Json {
    let text = json!({ "zoo": written }).to_string();
    serde_json::from_str(&if rng.bool() { text.replace("passPhrase", "passwd") } else { text }).unwrap()
}

fn given(rng: &mut Rng, way: Way, document: &Json) -> (ConfigBuilder, String) {
    let mut all = Vec::new();
    leaves(document, &mut Vec::new(), &mut all);
    let mut yaml = String::new();
    let mut variables = Vec::new();
    let store = memory(&[]);
    match way {
        Way::Yaml => yaml = flow(document, str::to_owned, false),
        Way::YamlInAnotherCase => {
            yaml = flow(document, pick(rng, &[str::to_lowercase as fn(&str) -> String, str::to_uppercase]), false)
        }
        Way::Leaves => {
            for (path, value) in all {
                store.set(&format!("t/{}", path.join("/")), value);
            }
        }
        Way::Variables => variables.extend(all.into_iter().map(|(path, value)| (variable(&path, "_"), value))),
        Way::VariablesWithLevels => {
            variables.extend(all.into_iter().map(|(path, value)| (variable(&path, "__"), value)))
        }
        Way::Both => {
            let mut rest = document.clone();
            for (path, value) in all {
                if rng.u8(..3) != 0 {
                    continue;
                }
                let (key, parent) = path.split_last().unwrap();
                if let Some(Json::Object(map)) = rest.pointer_mut(&format!("/{}", parent.join("/"))) {
                    map.remove(key);
                }
                variables.push((variable(&path, "_"), value));
            }
            yaml = flow(&rest, str::to_owned, false);
        }
    }
    let described = format!("{way:?} of {document}\n{yaml}\n{variables:?}");
    let sources = builder().add_source(remote(&store, "t/").optional()).add_source(Document::new("a.yaml", yaml));
    (sources.environment(variables.into_iter().collect()).add_env("APP"), described)
}

#[test]
fn a_value_reads_back_the_same_from_every_source() {
    for_cases(60, |rng| {
        let written = Zoo::random(rng).written();
        for way in WAYS {
            let document = with_aliases(rng, &written);
            let (sources, described) = given(rng, way, &document);
            let is_declared = rng.u8(..3) == 0;
            let sources = if is_declared { sources.section::<Zoo>().strict() } else { sources };
            let read = sources
                .load_blocking()
                .and_then(|config| if rng.bool() { config.get::<Zoo>("zoo") } else { config.get_strict("zoo") });
            match read {
                Ok(read) => {
                    assert!(read.written() == written, "read {}\ndeclared: {is_declared}, {described}", read.written())
                }
                Err(error) => panic!("{error}\ndeclared: {is_declared}, {described}"),
            }
        }
    });
}

#[test]
fn a_secret_stays_secret_in_every_output() {
    let here = Workspace::default();
    for_cases(100, |rng| {
        let written = Zoo::random(rng).written();
        let way = pick(rng, &WAYS);
        let document = with_aliases(rng, &written);
        let (sources, described) = given(rng, way, &document);
        let section = if rng.u8(..3) == 0 { Zoo::section().disabled() } else { Zoo::section() };
        let config =
            sources.add_section(section).load_blocking().unwrap_or_else(|error| panic!("{error}\n{described}"));
        let mut changes = config.subscribe("");
        config.set("zoo.open", json!({ "limit": 1, "later": CANARY })).unwrap();
        config.write(here.path("out.json"), &Scope::Merged).unwrap();
        let explained: Vec<String> = config.keys().iter().map(|key| config.explain(key).unwrap().to_string()).collect();
        let shown = config.formats().write("yaml", config.snapshot().root()).unwrap();
        let outputs = [
            format!("{config:?} {:?} {explained:?}", changes.try_recv()),
            config.dump(),
            here.read("out.json"),
            String::from_utf8(shown).unwrap(),
        ];
        for output in outputs {
            assert!(!output.contains(CANARY), "{output}\n{described}");
        }
    });
}

/// The pointers of the maps in `json` that are read as structs.
fn structs(json: &Json, pointer: &str, found: &mut Vec<String>) {
    let name = pointer.rsplit('/').next().unwrap();
    match json {
        Json::Object(map) => {
            if !["", "weights", "external", "extra"].contains(&name) && !OPEN_MAPS.contains(&name) {
                found.push(pointer.to_owned());
            }
            for (key, child) in map {
                structs(child, &format!("{pointer}/{key}"), found);
            }
        }
        Json::Array(items) => {
            for (index, item) in items.iter().enumerate() {
                structs(item, &format!("{pointer}/{index}"), found);
            }
        }
        _ => {}
    }
}

#[test]
fn a_strict_read_names_each_key_that_nothing_takes() {
    for_cases(150, |rng| {
        let mut document = json!({ "zoo": Zoo::random(rng).written() });
        let mut places = Vec::new();
        structs(&document, "", &mut places);
        document.pointer_mut(&pick(rng, &places)).unwrap()["stray"] = 1.into();
        let way = pick(rng, &WAYS);
        let (sources, described) = given(rng, way, &document);
        let error = sources
            .load_blocking()
            .unwrap()
            .get_strict::<Zoo>("zoo")
            .err()
            .unwrap_or_else(|| panic!("it was dropped\n{described}"));
        let is_named = error.to_string().to_lowercase().contains("stray");
        assert!(is_named && error.problems().len() <= 2 && error.kind() != ErrorKind::Missing, "{error}\n{described}");
    });
}
