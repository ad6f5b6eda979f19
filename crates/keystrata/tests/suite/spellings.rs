//! Keys that layers spell in different ways.

use std::collections::BTreeMap;

use keystrata::source::{Document, Env, Interpolation};
use keystrata::types::ByteSize;
use keystrata::{Config, ErrorKind, Exports};
use keystrata_test_support::{Workspace, builder, layered, refused, tree, variables, yaml};
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::shapes::app;

fn with_properties(lower: &str, text: &str) -> Config {
    layered(&[lower]).add_source(Document::new("a.properties", text)).load_blocking().unwrap()
}

#[derive(Debug, Default, Deserialize, PartialEq)]
#[serde(default)]
struct Db {
    host: String,
    user: String,
}

#[test]
fn a_dotted_key_and_a_nested_one_are_the_same_key() {
    for documents in [["db.host: low", "db: {host: h}"], ["db: {host: low}", "db.host: h"]] {
        let config = yaml(&documents);
        assert_eq!(
            (config.get("db.host"), config.get("\"db.host\""), config.get("db")),
            (Ok('h'), Ok('h'), Ok(json!({ "host": "h" })))
        );
        assert_eq!(config.explain("db.host").unwrap().to_string().lines().count(), 3);
    }
}

#[test]
fn null_takes_back_a_dotted_key_beneath_it() {
    assert!(!yaml(&["db.host: low", "db: null"]).is_set("db.host"));
}

#[test]
fn keys_with_dots_of_their_own_stay_whole() {
    let levels = with_properties("level: {org.app: info, org: warn}", "level.org.app=debug");
    assert_eq!(levels.get::<Json>("level"), Ok(json!({ "org.app": "debug", "org": "warn" })));
    let hosts = yaml(&["hosts: {a: {port: 1}}", "hosts: {a.example: {port: 2}}"]);
    assert_eq!(hosts.get::<BTreeMap<String, Json>>("hosts").unwrap().keys().collect::<Vec<_>>(), ["a", "a.example"]);
}

#[test]
fn a_property_keeps_its_value_beside_a_longer_one() {
    let lower = Document::new("low.properties", "log.a=console\nlog.a.layout=plain");
    let both = builder()
        .add_source(lower)
        .add_source(Document::new("a.properties", "log.a.layout=json"))
        .load_blocking()
        .unwrap();
    assert_eq!(["log.a", "log.a.layout"].map(|path| both.get::<String>(path).unwrap()), ["console", "json"]);
}

#[test]
fn an_indexed_key_is_an_item_of_its_list() {
    let config = with_properties("hosts: [a, b]", "hosts[0]=x");
    assert_eq!(
        (config.get("hosts"), config.get("hosts[0]"), config.get("\"hosts[0]\"")),
        (Ok(vec!['x', 'b']), Ok('x'), Ok('x'))
    );
    assert_eq!(with_properties("hosts: [a, b]", "hosts.1=x").get("hosts"), Ok(vec!['a', 'x']));
}

#[test]
fn indexed_keys_alone_make_a_list() {
    let alone = with_properties("{}", "hosts[0]=x\nhosts[1]=y");
    assert_eq!(
        (alone.get("hosts"), alone.get("hosts.1"), alone.get("\"hosts[0]\"")),
        (Ok(vec!['x', 'y']), Ok('y'), Ok('x'))
    );
}

#[test]
fn a_whole_list_replaces_indexed_keys() {
    let replaced = yaml(&["{'hosts[0]': x, 'hosts[1]': y}", "hosts: [z]"]);
    assert_eq!(tree(&replaced), json!({ "hosts": ["z"] }));
}

#[test]
fn an_item_is_saved_under_its_indexed_key() {
    let here = Workspace::default();
    let file = here.write("a.properties", "hosts[0]=x\n");
    let saved = layered(&["hosts: [a]"]).add_file(&file).load_blocking().unwrap();
    saved.set("hosts[0]", "y").unwrap();
    saved.save(&file).unwrap();
    assert_eq!(here.read("a.properties"), "hosts[0]=y\n");
}

#[test]
fn a_variable_of_json_and_one_for_a_key_within_it_both_apply() {
    for (documents, name) in [(&[][..], "APP_DB__USER"), (&[], "APP_DB_USER"), (&["db: {host: a}"], "APP_DB__USER")] {
        let config = app(documents, &[("APP_DB", r#"{"host": "z", "user": "json"}"#), (name, "w")]);
        assert_eq!(config.get("db"), Ok(Db { host: "z".into(), user: "w".into() }), "{name}");
        assert_eq!((config.get("db.host"), config.get("db.user")), (Ok('z'), Ok('w')), "{name}");
    }
}

#[test]
fn a_variable_of_a_list_and_one_for_an_item_both_apply() {
    assert_eq!(app(&[], &[("APP_HOSTS", "a,b"), ("APP_HOSTS__1", "x")]).get("hosts"), Ok(vec!['a', 'x']));
}

#[test]
fn a_variable_adds_to_json_also_beneath_a_higher_layers_json() {
    let given = [("LOW_DB", r#"{"host": "low"}"#), ("LOW_DB_USER", "w"), ("HIGH_DB", r#"{"host": "z"}"#)];
    let layers =
        builder().environment(variables(&given)).add_source(Env::prefixed("LOW")).add_source(Env::prefixed("HIGH"));
    let config = layers.load_blocking().unwrap();
    assert_eq!(config.get("db"), Ok(Db { host: "z".into(), user: "w".into() }));
    assert_eq!((config.get("db.host"), config.get("db.user")), (Ok('z'), Ok('w')));
}

#[test]
fn the_environment_beats_a_dotenv_file_however_each_spells_the_name() {
    let here = Workspace::default();
    for (in_file, real) in
        [("APP_DB__HOST", "APP_DB_HOST"), ("APP_DB_HOST", "APP_DB__HOST"), ("APP_DB_HOST_FILE", "APP_DB_HOST")]
    {
        let env = Env::prefixed("APP").secret_files().dotenv(here.write(".env", format!("{in_file}=f")));
        let config = builder().environment(variables(&[(real, "r")])).add_source(env).load_blocking().unwrap();
        assert_eq!((config.get("db.host"), config.get::<Db>("db").unwrap().host), (Ok('r'), "r".into()), "{in_file}");
    }
}

#[test]
fn numbers_keep_their_digits_in_every_output() {
    let list = "[1.10,123456789012345678901234567890]";
    let from_file =
        builder().add_source(Document::new("a.json", format!("{{\"v\": {list}}}"))).load_blocking().unwrap();
    for config in [from_file, app(&["v: []"], &[("APP_V", list)])] {
        let root = config.snapshot().root().clone();
        assert_eq!(Exports::new().variables(&root).unwrap()["V"].expose(), list);
        assert!(config.dump().contains(list) && config.explain("v").unwrap().to_string().contains(list));
        for format in config.formats().names() {
            let written = String::from_utf8(config.formats().write(format, &root).unwrap()).unwrap();
            assert!(
                written.contains("1.10") && written.contains("123456789012345678901234567890"),
                "{format}: {written}"
            );
        }
    }
}

/// The variables that Kubernetes sets for the service `name`.
fn links(name: &str) -> [(String, &'static str); 8] {
    let family = [
        ("PORT", "tcp://10.0.0.1:80"),
        ("SERVICE_HOST", "10.0.0.1"),
        ("SERVICE_PORT", "80"),
        ("SERVICE_PORT_HTTP", "80"),
        ("PORT_80_TCP", "tcp://10.0.0.1:80"),
        ("PORT_80_TCP_PROTO", "tcp"),
        ("PORT_80_TCP_PORT", "80"),
        ("PORT_80_TCP_ADDR", "10.0.0.1"),
    ];
    family.map(|(suffix, value)| (format!("{name}_{suffix}"), value))
}

/// The tree that `env` makes of the links of two services and the variables in `own`.
fn among_links(env: Env, own: &[(&str, &'static str)]) -> Json {
    let own = own.iter().map(|(name, value)| ((*name).to_owned(), *value));
    let environment = links("APP").into_iter().chain(links("APP_DB")).chain(own).collect();
    tree(&layered(&["{port: 1, db: {port: 2}}"]).environment(environment).add_source(env).load_blocking().unwrap())
}

#[test]
fn the_links_of_a_kubernetes_service_are_left_out() {
    assert_eq!(among_links(Env::prefixed("APP"), &[]), json!({ "port": 1, "db": { "port": 2 } }));
}

#[test]
fn a_variable_that_is_set_in_place_of_a_link_applies() {
    assert_eq!(among_links(Env::prefixed("APP"), &[("APP_PORT", "3")]), json!({ "port": "3", "db": { "port": 2 } }));
}

#[test]
fn a_link_can_be_bound_by_name() {
    assert_eq!(
        among_links(Env::prefixed("APP").bind("db.host", ["APP_DB_SERVICE_HOST"]), &[])["db"]["host"],
        "10.0.0.1"
    );
}

#[test]
fn a_variable_that_only_has_the_name_of_a_link_applies() {
    let no_family = app(&[], &[("APP_SERVICE_HOST", "h"), ("APP_PORT", "8")]);
    assert_eq!((no_family.get("service.host"), no_family.get("port")), (Ok('h'), Ok(8)));
}

#[test]
fn the_field_that_a_variable_spells_exactly_takes_it() {
    #[derive(Debug, Default, Deserialize, PartialEq)]
    #[serde(default)]
    struct App {
        cache: Option<ByteSize>,
        cache_dir: String,
        labels: BTreeMap<String, String>,
        labels_file: String,
    }
    let pairs = [("APP_CACHE_DIR", "d"), ("APP_LABELS_FILE", "f"), ("APP_LABELS_TEAM", "t")];
    for documents in [&[][..], &["{labels: {team: x}}"]] {
        let wanted = App {
            cache: None,
            cache_dir: "d".into(),
            labels: [("team".into(), "t".into())].into(),
            labels_file: "f".into(),
        };
        let config = app(documents, &pairs);
        assert_eq!((config.get_strict(""), config.get("labels_file")), (Ok(wanted), Ok('f')), "{documents:?}");
    }
}

#[derive(Deserialize)]
struct Sections {
    db: Db,
    labels: BTreeMap<String, u8>,
}

const COMMENTED_OUT: &str = "db:\n  # host: h\nlabels:\n";

#[test]
fn a_section_with_every_key_commented_out_has_its_defaults() {
    let read: Sections = yaml(&[COMMENTED_OUT]).get("").unwrap();
    assert!(read.db == Db::default() && read.labels.is_empty());
}

#[test]
fn an_empty_section_that_is_optional_is_none() {
    assert_eq!(yaml(&[COMMENTED_OUT]).get::<Option<Db>>("db"), Ok(None));
}

#[test]
fn an_empty_section_keeps_a_default_that_was_set() {
    assert_eq!(
        layered(&[COMMENTED_OUT]).set_default("db.host", "d").load_blocking().unwrap().get::<Db>("db").unwrap().host,
        "d"
    );
}

#[test]
fn a_variable_fills_an_empty_section() {
    assert_eq!(app(&[COMMENTED_OUT], &[("APP_DB_HOST", "e")]).get::<Sections>("").unwrap().db.host, "e");
}

#[test]
fn an_empty_section_has_its_declared_defaults() {
    #[keystrata::settings(section = "db")]
    struct Declared {
        #[setting(default = 1)]
        port: u16,
    }
    let declared = layered(&[COMMENTED_OUT]).section::<Declared>().load_blocking().unwrap();
    assert_eq!((declared.section::<Declared>().unwrap().load().port, declared.get("db.port")), (1, Ok(1)));
}

#[test]
fn an_empty_section_is_no_tuple() {
    refused(yaml(&[COMMENTED_OUT]).get::<(u8, u8)>("db"), ErrorKind::Type, &["`db`"]);
}

#[test]
fn an_indexed_variable_changes_one_item_of_a_list_that_is_text() {
    #[derive(Deserialize)]
    struct App {
        tags: Option<Vec<char>>,
    }
    for (name, wanted) in [("APP_TAGS_0", "qyz"), ("APP_TAGS_1", "xqz"), ("APP_TAGS_3", "xyzq")] {
        let same_layer = app(&[], &[("APP_TAGS", "x,y,z"), (name, "q")]);
        for config in
            [app(&["tags: x,y,z"], &[(name, "q")]), app(&[r#"tags: '["x", "y", "z"]'"#], &[(name, "q")]), same_layer]
        {
            let wanted: Vec<char> = wanted.chars().collect();
            assert_eq!(
                (config.get_strict::<App>("").unwrap().tags, config.get("tags")),
                (Some(wanted.clone()), Ok(wanted)),
                "{name}"
            );
        }
    }
}

#[test]
fn a_list_in_broken_json_is_refused() {
    refused(
        app(&[], &[("APP_TAGS", r#"["x","y""#)]).get::<Vec<String>>("tags"),
        ErrorKind::Type,
        &["APP_TAGS", "JSON"],
    );
}

#[test]
fn an_old_name_works_within_a_variables_json() {
    let sources = builder().set_default("db.timeout", 30).alias("db.wait", "db.timeout").add_env("APP");
    let config = sources.environment(variables(&[("APP_DB", r#"{"wait": 7}"#)])).load_blocking().unwrap();
    assert_eq!(tree(&config), json!({ "db": { "timeout": 7 } }));
}

#[test]
fn higher_layers_change_parts_of_what_a_reference_stands_for() {
    let lower = "{d: {max: 1, name: n, l: [x, y]}, a: '${d}', b: '${a}', l: '${d.l}', c: '${a.name}', e: '${none}'}";
    let config = builder()
        .add_source(Document::new("0.yaml", lower).interpolate(Interpolation::new()))
        .add_source(Document::new("1.yaml", "{b: {new: 1}, a: {max: 2}, e: {k: 1}}"))
        .environment(variables(&[("APP_L_0", "z")]))
        .add_env("APP")
        .load_blocking()
        .unwrap();
    let read = |path| config.get::<Json>(path).unwrap();
    assert_eq!(read("b"), json!({ "max": 2, "name": "n", "l": ["x", "y"], "new": 1 }));
    assert_eq!([read("l"), read("c"), read("e.k")], [json!(["z", "y"]), "n".into(), 1.into()]);
    config.set("d.name", "m").unwrap();
    assert_eq!(read("b.name"), "m");
}
