//! A valid document means what serde says. The judge is `serde_json`.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::any::type_name;
use std::collections::BTreeMap;

use fastrand::Rng;
use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::source::Document;
use keystrata::{ConfigBuilder, Map, Result, Value};
use keystrata_test_support::{builder, variables};
use serde::Deserialize;
use serde_json::value::Index;
use serde_json::{Value as Json, json};

use crate::shapes::leaves;
use crate::subjects::{Law, Subject, for_each_subject};
use crate::{for_cases, pick};

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Shapes<S> {
    plain: Option<Plain<S>>,
    flattened: Option<Flattened<S>>,
    optional: Option<Optional<S>>,
    labelled: Option<Labelled<S>>,
    tagged: Option<Tagged<S>>,
    adjacent: Option<Adjacent<S>>,
    untagged: Option<Untagged<S>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Plain<S> {
    port: u16,
    items: Vec<S>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(rename_all = "camelCase")]
struct Flattened<S> {
    port: u16,
    max_idle: Option<u8>,
    #[serde(flatten)]
    subject: S,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(rename_all = "camelCase")]
struct Optional<S> {
    port: u16,
    max_idle: Option<u8>,
    #[serde(flatten)]
    subject: Option<S>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(rename_all = "camelCase")]
struct Labelled<S> {
    port: u16,
    max_idle: Option<u8>,
    #[serde(flatten)]
    subject: Option<S>,
    #[serde(flatten)]
    labels: BTreeMap<String, String>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Tagged<S> {
    Off,
    Held { port: u16, subject: S },
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(tag = "kind", content = "with", rename_all = "lowercase")]
enum Adjacent<S> {
    Off,
    Held(S),
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(untagged)]
enum Untagged<S> {
    Switch(bool),
    Named { port: u16, named: BTreeMap<String, S> },
}

const SHAPES: [&str; 7] = ["plain", "flattened", "optional", "labelled", "tagged", "adjacent", "untagged"];

/// `extra` adds a key that nothing takes, and one that is not in lower case.
fn document(shape: &str, value: Option<&Json>, extra: bool) -> Json {
    let subject = value.map_or_else(|| json!({}), |value| json!({ "value": value }));
    let mut part = match shape {
        "plain" => json!({ "port": 80, "items": [subject, subject] }),
        "tagged" => json!({ "port": 80, "subject": subject, "kind": "held" }),
        "adjacent" => json!({ "with": subject, "kind": "held" }),
        "untagged" => json!({ "port": 80, "named": { "a": subject, "b": subject } }),
        _ => subject,
    };
    if matches!(shape, "flattened" | "optional" | "labelled") {
        part["port"] = 80.into();
    }
    if extra {
        part["maxIdle"] = 3.into();
        part["stray"] = "x".into();
    }
    json!({ shape: part })
}

/// What the table under "Reading" in `docs/merging.md` lets `value` stand for.
fn lenient_forms(value: &Json) -> Vec<Json> {
    match value {
        Json::Null => vec![json!([]), json!({})],
        Json::Bool(_) | Json::Number(_) => {
            let mut forms = vec![value.to_string().into(), json!([value]), json!([value.to_string()])];
            forms.extend(value.as_u64().filter(|number| *number < 2).map(|number| json!(number == 1)));
            forms
        }
        Json::String(text) => {
            let typed = |text: &str| serde_json::from_str(text).unwrap_or_else(|_| Json::from(text));
            let items = || text.split(',').filter(|item| !item.is_empty());
            vec![typed(text), items().map(typed).collect(), items().collect()]
        }
        Json::Object(map) if map.is_empty() => vec![json!([])],
        Json::Object(map) => map.keys().flat_map(|key| with_lenient_child(value, key)).collect(),
        Json::Array(items) => (0..items.len()).flat_map(|index| with_lenient_child(value, index)).collect(),
    }
}

fn with_lenient_child(value: &Json, index: impl Index + Copy) -> Vec<Json> {
    let with_form = |form| {
        let mut changed = value.clone();
        changed[index] = form;
        changed
    };
    lenient_forms(&value[index]).into_iter().map(with_form).collect()
}

fn read<S: Subject>(mut sources: ConfigBuilder, is_declared: bool) -> Result<String> {
    if is_declared {
        sources = sources.add_section(Section::<Shapes<S>>::new("app"));
    }
    Ok(format!("{:?}", sources.load_blocking()?.get::<Shapes<S>>("app")?))
}

fn judge<S: Subject>(document: &Json) -> Option<String> {
    serde_json::from_str::<Shapes<S>>(&document.to_string()).ok().map(|read| format!("{read:?}"))
}

/// Half of these values are not ones that the subject was made for.
fn any_value<S: Subject>(rng: &mut Rng) -> Json {
    let odd = json!([null, true, false, 0, 7, -1, 1.5, "", "x", "7", "1,2", [], [1], ["x"], {}, { "a": 1 }]);
    let values = if rng.bool() { S::samples().concat() } else { odd.as_array().unwrap().clone() };
    pick(rng, &values)
}

struct AsWritten;

impl Law for AsWritten {
    fn check<S: Subject>(rng: &mut Rng) {
        for shape in SHAPES {
            let value = any_value::<S>(rng);
            let value = if rng.u8(..10) > 0 { Some(&value) } else { None };
            let extra = rng.u8(..3) == 0;
            let mut written = document(shape, value, extra);
            let theirs = judge::<S>(&written);

            // A value means the same when something beside it needs adapting.
            let beside = pick(rng, &["nothing", "nothing", "a variable", "a layer"]);
            let mut sources = builder();
            if beside != "nothing" && written[shape].as_object_mut().unwrap().shift_remove("port").is_some() {
                let name = format!("APP_APP__{}__PORT", shape.to_uppercase());
                sources = match beside {
                    "a variable" => sources.environment(variables(&[(&name, "80")])).add_env("APP"),
                    _ => sources.set_default(&format!("app.{shape}.port"), 80),
                };
            }
            let name = pick(rng, &["a.json", "a.yaml"]);
            let is_declared = rng.bool();
            let ours =
                read::<S>(sources.add_source(Document::new(name, json!({ "app": written }).to_string())), is_declared);

            // A bad value that serde drops is refused beside another source, unless it converts.
            let is_dropped = value.is_some() && theirs.as_ref().is_some_and(|read| read.contains("subject: None"));
            if is_dropped && beside != "nothing" {
                assert_ne!(ours.as_ref().ok(), theirs.as_ref(), "{} from {written}", type_name::<S>());
                if ours.is_err() {
                    continue;
                }
            }
            let is_lenient = |ours: &String| {
                let mut forms = value.into_iter().flat_map(lenient_forms);
                forms.any(|form| judge::<S>(&document(shape, Some(&form), extra)).as_ref() == Some(ours))
            };
            // The fields of a struct convert even if the code around it would forgive their error.
            let is_optional = matches!(shape, "optional" | "labelled");
            let may_be_lenient = theirs.is_none() || is_optional || value.is_some_and(Json::is_object);
            assert!(
                ours.as_ref().ok() == theirs.as_ref() || (may_be_lenient && ours.as_ref().is_ok_and(is_lenient)),
                "{} from {written} in {name}, beside {beside}, declared: {is_declared}\n{ours:?}\n{theirs:?}",
                type_name::<S>()
            );
        }
    }
}

#[test]
fn a_document_reads_as_serde_json_reads_it() {
    for_cases(12, for_each_subject::<AsWritten>);
}

/// One leaf of a valid document is given by a variable, or has its key in capitals.
struct Adapted;

impl Law for Adapted {
    fn check<S: Subject>(rng: &mut Rng) {
        for shape in SHAPES {
            let whole = document(shape, Some(&pick(rng, &S::samples()[0])), false);
            let theirs = judge::<S>(&whole).unwrap();
            let mut written = json!({ "app": whole });
            let mut all = Vec::new();
            leaves(&written, &mut Vec::new(), &mut all);
            let (path, text) = pick(rng, &all);
            let (key, parent) = path.split_last().unwrap();
            let mut pairs = vec![(format!("APP_{}", path.join("__").to_uppercase()), text)];
            if let Some(Json::Object(map)) = written.pointer_mut(&format!("/{}", parent.join("/"))) {
                let leaf = map.shift_remove(key).unwrap();
                if rng.bool() {
                    map.insert(key.to_uppercase(), leaf);
                    pairs.clear();
                }
            }
            let sources = builder().add_source(Document::new("a.json", written.to_string()));
            let is_declared = rng.bool();
            let ours = read::<S>(sources.environment(pairs.iter().cloned().collect()).add_env("APP"), is_declared);
            assert_eq!(ours, Ok(theirs), "{} from {written} and {pairs:?}, declared: {is_declared}", type_name::<S>());
        }
    }
}

#[test]
fn a_variable_or_a_key_in_capitals_changes_no_meaning() {
    for_cases(8, for_each_subject::<Adapted>);
}

/// The same tree as a source without types would give it.
fn as_text(json: &Json) -> Value {
    match json {
        Json::Null => Value::null(),
        Json::String(text) => Value::text(text),
        Json::Bool(_) | Json::Number(_) => Value::text(&json.to_string()),
        Json::Array(items) => items.iter().map(as_text).collect::<Vec<_>>().into(),
        Json::Object(map) => map.iter().map(|(key, value)| (key.as_str(), as_text(value))).collect::<Map>().into(),
    }
}

/// A configuration keeps what a type has answered, from good values and from bad ones.
struct AfterOthers;

impl Law for AfterOthers {
    fn check<S: Subject>(rng: &mut Rng) {
        for shape in SHAPES {
            let load = || builder().set_default(&format!("app.{shape}.port"), 80).load_blocking().unwrap();
            let running = load();
            let mut history = Vec::new();
            for _ in 0..4 {
                let mut written = document(shape, Some(&any_value::<S>(rng)), false);
                written[shape].as_object_mut().unwrap().shift_remove("port");
                let is_text = rng.bool();
                history.push(format!("{written}, as text: {is_text}"));
                let [ours, fresh] = [&running, &load()].map(|config| {
                    config.unset("app").unwrap();
                    if is_text { config.set("app", as_text(&written)) } else { config.set("app", &written) }.unwrap();
                    config.get::<Shapes<S>>("app").map(|read| format!("{read:?}")).ok()
                });
                assert_eq!(ours, fresh, "{} after {history:#?}", type_name::<S>());
            }
        }
    }
}

#[test]
fn earlier_values_change_no_meaning() {
    for_cases(2, for_each_subject::<AfterOthers>);
}
