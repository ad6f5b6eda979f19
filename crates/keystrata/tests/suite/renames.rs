//! Layers that use the old and the new names of fields and variants read as if all used one.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;

use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::source::File;
use keystrata::{Config, ConfigBuilder, ErrorKind, settings};
use keystrata_test_support::{Workspace, layered, refused, variables};
use serde::Deserialize;
use serde::de::DeserializeOwned;
use serde_json::{Value as Json, json};

use crate::other_names::plain;

plain! {
    struct Renamed<T> {
        #[serde(alias = "old")]
        new: T,
    }

    struct Flat<T> {
        #[serde(flatten)]
        inner: T,
    }

    struct Server {
        #[serde(alias = "p")]
        port: Option<u16>,
        workers: Option<u8>,
    }

    enum Cache {
        #[serde(alias = "mem")]
        Memory {
            #[serde(alias = "sz")]
            size: u32,
            age: Option<u32>,
        },
    }
}

fn declared<T>(documents: &[&str]) -> ConfigBuilder
where
    T: DeserializeOwned + JsonSchema + Send + Sync + 'static,
{
    layered(documents).add_section(Section::<T>::new(""))
}

/// Declared or not, the layers must read as `serde_json` reads `merged`.
fn reads_as<T>(documents: &[&str], pairs: &[(&str, &str)], merged: &Json)
where
    T: Debug + DeserializeOwned + JsonSchema + Send + Sync + 'static,
{
    let theirs = format!("{:?}", T::deserialize(merged).unwrap());
    for builder in [layered(documents), declared::<T>(documents)] {
        let config = builder.environment(variables(pairs)).add_env("APP").load_blocking().unwrap();
        assert_eq!(format!("{:?}", config.get::<T>("").unwrap()), theirs, "{documents:?} {pairs:?}");
    }
}

#[test]
fn the_higher_layer_wins_however_the_names_alternate() {
    let merged = json!({ "new": { "port": 7, "workers": 1 } });
    reads_as::<Renamed<Server>>(&["old: {p: 1}", "new: {port: 7}", "old: {workers: 1}"], &[], &merged);
    reads_as::<Renamed<Server>>(&["old: {p: 1}", "new: {port: 7}"], &[("APP_OLD__WORKERS", "1")], &merged);
    reads_as::<Renamed<Server>>(
        &["old: {port: 2}", "old: {p: 1}", "new: {port: 7}", "old: {workers: 1}"],
        &[],
        &merged,
    );
    let merged = json!({ "new": { "workers": 1 } });
    reads_as::<Renamed<Option<Server>>>(&["old: {p: 1}", "new: null", "old: {workers: 1}"], &[], &merged);
}

#[test]
fn a_variant_and_its_field_may_both_be_renamed() {
    let merged = json!({ "Memory": { "size": 2, "age": 3 } });
    reads_as::<Flat<Cache>>(&["Memory: {size: 1, age: 3}", "mem: {sz: 2}"], &[], &merged);
    let documents = ["new: {Memory: {size: 1, age: 3}}", "new: {mem: {sz: 2}}"];
    reads_as::<Renamed<Cache>>(&documents, &[], &json!({ "new": merged }));
}

#[test]
fn an_index_patches_the_list_under_the_other_name() {
    reads_as::<Renamed<Vec<u8>>>(&["old: [1, 2, 3]"], &[("APP_NEW_0", "9")], &json!({ "new": [9, 2, 3] }));
    reads_as::<Renamed<Vec<u8>>>(&["new: [1, 2, 3]"], &[("APP_OLD__1", "9")], &json!({ "new": [1, 9, 3] }));
    let merged = json!({ "new": [{ "port": 1, "workers": 9 }, { "port": 2 }] });
    reads_as::<Renamed<Vec<Server>>>(&["old: [{p: 1}, {p: 2}]"], &[("APP_NEW_0_WORKERS", "9")], &merged);
}

#[test]
fn a_whole_list_replaces_the_one_under_the_other_name() {
    reads_as::<Renamed<Vec<u8>>>(&["old: [1, 2, 3]", "new: [9]"], &[], &json!({ "new": [9] }));
}

#[test]
fn a_path_reaches_a_declared_value_by_either_name() {
    plain! {
        struct Listener {
            #[serde(default)]
            port: u16,
        }
    }
    let config = declared::<Renamed<Listener>>(&["old: {port: 1}"]).load_blocking().unwrap();
    assert_eq!((config.get("new.port"), config.get("old.port")), (Ok(1), Ok(1)));
}

#[test]
fn a_list_that_appends_takes_the_items_under_its_alias() {
    let appended = declared::<Renamed<Vec<u8>>>(&["old: [1]", "new: [2]"]).append_list("new");
    assert_eq!(appended.load_blocking().unwrap().get::<Vec<u8>>("new").unwrap(), [1, 2]);
}

#[test]
fn a_marked_secret_is_masked_under_its_alias() {
    let masked = declared::<Renamed<String>>(&["old: hunter2"]).mark_secret("new").load_blocking().unwrap();
    assert!(!masked.dump().contains("hunter2"));
}

#[test]
fn listeners_follow_a_path_while_the_layers_change_its_name() {
    let workspace = Workspace::default();
    let sources = Config::builder().add_source(File::new(workspace.write("app.yaml", "old: {port: 1}")));
    let config = sources.add_section(Section::<Renamed<Server>>::new("")).load_blocking().unwrap();
    let _others: Vec<_> = (0..20).map(|number| config.subscribe(&format!("other{number}"))).collect();
    let port = config.live::<u16>("old.port").unwrap();
    let mut changes = config.subscribe("old.port");
    config.set("new.workers", 1).unwrap();
    for number in [2, 3] {
        config.set("new.port", number).unwrap();
        assert_eq!(*port.load(), number);
        assert!(changes.try_recv().is_some());
    }
}

#[test]
fn a_value_is_saved_by_the_name_that_the_file_has() {
    let workspace = Workspace::default();
    let file = workspace.write("app.yaml", "old: {p: 1}");
    let sources = Config::builder().add_source(File::new(&file));
    let config = sources.add_section(Section::<Renamed<Server>>::new("")).load_blocking().unwrap();
    config.set("new.port", 2).unwrap();
    config.save(&file).unwrap();
    assert_eq!(workspace.read("app.yaml"), "old: {p: 2}");
}

#[test]
fn a_value_in_an_item_is_saved_by_the_name_that_the_file_has() {
    #[settings]
    struct Route {
        #[serde(alias = "upstream")]
        to: String,
        #[serde(alias = "listen")]
        #[setting(static)]
        port: Option<u16>,
    }
    #[settings]
    #[serde(tag = "kind")]
    enum Action {
        Proxy(Route),
    }
    fn saves<T: DeserializeOwned + JsonSchema + Send + Sync + 'static>(outline: &str, item: &str) {
        let names = [["upstream", "to"], ["to", "upstream"], ["listen", "port"], ["port", "listen"]];
        for [written, set] in names {
            let workspace = Workspace::default();
            let others = if written.contains("to") || set.contains("to") { "" } else { ", to: a" };
            let text = |value: u8| format!("app: {}", outline.replace('@', &format!("{written}: {value}{others}")));
            let file = workspace.write("app.yaml", text(1));
            let sources = Config::builder().add_source(File::new(&file));
            let config = sources.add_section(Section::<T>::new("app")).load_blocking().unwrap();
            config.set(&format!("app.{item}{set}"), 2).unwrap();
            config.save(&file).unwrap();
            assert_eq!(workspace.read("app.yaml"), text(2));
        }
    }
    saves::<Route>("{@}", "");
    saves::<Vec<Route>>("[{@}]", "0.");
    saves::<BTreeMap<String, Route>>("{eu: {@}}", "eu.");
    saves::<Vec<Action>>("[{kind: Proxy, @}]", "0.");
}

#[settings]
#[derive(Debug)]
#[serde(tag = "kind")]
enum Socket {
    Tcp {
        #[serde(alias = "listen")]
        #[setting(static)]
        port: Option<u16>,
    },
    Unix {
        port: Option<u16>,
    },
}

fn sockets() -> Json {
    json!({ "new": [{ "kind": "Unix", "listen": 80 }, { "kind": "Tcp", "listen": 81 }] })
}

#[test]
fn the_alias_that_one_declared_variant_has_is_no_name_in_another() {
    reads_as::<Renamed<Vec<Socket>>>(&[&sockets().to_string()], &[], &sockets());
}

#[test]
fn a_static_field_of_a_variant_keeps_its_value_when_it_is_set_by_its_alias() {
    let config = declared::<Renamed<Vec<Socket>>>(&[&sockets().to_string()]).load_blocking().unwrap();
    config.set("new.1.listen", 82).unwrap();
    assert_eq!(config.get("new.1.port"), Ok(81));
}

plain! {
    enum Rule {
        #[serde(alias = "and")]
        All(Vec<Rule>),
        Not(Box<Rule>),
        Share {
            #[serde(alias = "pct")]
            #[schemars(range(max = 100))]
            percent: u32,
        },
    }
}

#[test]
fn a_range_holds_under_an_alias_at_any_depth_of_a_type_that_holds_itself() {
    let rule = |percent: u32| json!({ "new": { "Not": { "and": [{ "Not": { "Share": { "pct": percent } } }] } } });
    reads_as::<Renamed<Rule>>(&[&rule(100).to_string()], &[], &rule(100));
    declared::<Renamed<Rule>>(&[&rule(100).to_string()]).strict().load_blocking().unwrap();
    let outcome = declared::<Renamed<Rule>>(&[&rule(101).to_string()]).load_blocking();
    refused(outcome, ErrorKind::Invalid, &["percent`", "maximum of 100"]);
}

#[test]
fn each_level_of_a_type_that_holds_itself_is_judged_once() {
    // This would never end if each level were judged more than once.
    let deep = (0..40).fold(json!({ "Share": { "percent": 101 } }), |inner, _| json!({ "Not": inner }));
    refused(declared::<Rule>(&[&deep.to_string()]).load_blocking(), ErrorKind::Invalid, &["maximum of 100"]);
}

#[test]
fn both_names_in_one_layer_stay_an_error() {
    let both = ["one field", "0.yaml", "keep one of them"];
    refused(declared::<Server>(&["{p: 1, port: 2}"]).strict().load_blocking(), ErrorKind::Invalid, &both);
    refused(declared::<Flat<Server>>(&["{p: 1, port: 2}"]).strict().load_blocking(), ErrorKind::Invalid, &both);
    refused(declared::<Renamed<Server>>(&["old: {p: 1, port: 2}"]).load_blocking(), ErrorKind::Invalid, &["one field"]);
}

#[test]
fn declaring_refuses_no_alias_within_a_flattened_part() {
    plain! {
        enum Level {
            #[serde(alias = "err")]
            Error,
            Warning,
        }

        #[serde(untagged)]
        enum Size {
            Exact {
                #[serde(alias = "sz")]
                size: u32,
            },
            Named(String),
        }
    }
    fn as_written<T: Debug + DeserializeOwned + JsonSchema + Send + Sync + 'static>(document: &Json) {
        reads_as::<T>(&[&document.to_string()], &[], document);
    }
    as_written::<Flat<Renamed<Level>>>(&json!({ "new": "err" }));
    as_written::<Flat<Renamed<Vec<Level>>>>(&json!({ "old": ["Warning", "err"] }));
    as_written::<Flat<Renamed<BTreeMap<String, Option<Size>>>>>(&json!({ "new": { "eu": { "sz": 1 } } }));
}

#[test]
fn only_the_range_of_the_variant_that_serde_took_applies() {
    plain! {
        #[serde(untagged)]
        enum Peer {
            Address {
                host: IpAddr,
                #[schemars(range(max = 10))]
                weight: u8,
            },
            Name { host: String, weight: u32 },
        }

        #[serde(untagged)]
        enum Member {
            Named {
                #[serde(alias = "id")]
                name: String,
                weight: u32,
            },
            Nameless {
                #[schemars(range(max = 10))]
                weight: u32,
            },
        }

        #[serde(tag = "kind")]
        enum Open {
            Known {
                #[schemars(range(max = 10))]
                weight: u32,
            },
            #[serde(other)]
            Other,
        }
    }
    #[settings]
    #[derive(Debug)]
    #[serde(tag = "kind")]
    enum Alike {
        #[serde(alias = "a")]
        Limited {
            #[schemars(range(max = 10))]
            weight: u32,
        },
        #[serde(alias = "b")]
        Free { weight: u32 },
    }
    for peer in [json!({ "host": "a", "weight": 50 }), json!({ "host": "::1", "weight": 500 })] {
        reads_as::<Peer>(&[&peer.to_string()], &[], &peer);
    }
    let named = json!({ "id": "a", "weight": 50 });
    reads_as::<Member>(&[&named.to_string()], &[], &named);
    let other = json!({ "kind": "b", "weight": 500 });
    reads_as::<Open>(&[&other.to_string()], &[], &other);
    reads_as::<Alike>(&[&other.to_string()], &[], &other);
    refused(declared::<Alike>(&["{kind: a, weight: 500}"]).load_blocking(), ErrorKind::Invalid, &["maximum of 10"]);
}
