//! A flattened `Option`, of which serde makes `None` at any error.

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::IpAddr;

use fastrand::Rng;
use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::source::File;
use keystrata::{Config, ErrorKind};
use keystrata_test_support::{Workspace, layered, refused, variables, yaml};
use serde::Deserialize;
use serde::de::{DeserializeOwned, IgnoredAny};
use serde_json::json;

use crate::other_names::Subject;

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(untagged)]
enum Signing {
    Chosen { algorithm: String, key: String },
    Usual { key: String },
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Proxy {
    port: u16,
    ip: Option<IpAddr>,
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Mirror {
    mirror: String,
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Tracing {
    collector: String,
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Server {
    workers: u8,
    #[serde(flatten)]
    signing: Signing,
    #[serde(flatten)]
    proxy: Option<Proxy>,
    #[serde(flatten)]
    mirror: Option<Mirror>,
    #[serde(flatten)]
    tracing: Option<Tracing>,
}

fn load(documents: &[&str], pairs: &[(&str, &str)], is_declared: bool) -> keystrata::Result<Config> {
    let mut sources = layered(documents).environment(variables(pairs)).add_env("APP");
    if is_declared {
        sources = sources.add_section(Section::<Server>::new(""));
    }
    sources.load_blocking()
}

#[test]
fn whichever_parts_are_whole_the_layers_read_as_one_document_would() {
    let optional = json!({ "algorithm": "hs512", "port": 8, "ip": "::1", "mirror": "m", "collector": "c" });
    let mut rng = Rng::with_seed(1);
    for _ in 0..60 {
        let mut whole = json!({ "workers": 1, "key": "k" });
        for (key, value) in optional.as_object().unwrap() {
            if rng.bool() {
                whole[key] = value.clone();
            }
        }
        let mut documents = [json!({}), json!({})];
        let mut texts = Vec::new();
        for (key, value) in whole.as_object().unwrap() {
            match documents.get_mut(rng.usize(..3)) {
                Some(document) => document[key] = value.clone(),
                None => texts.push((format!("APP_{}", key.to_uppercase()), value.to_string().replace('"', ""))),
            }
        }
        let pairs: Vec<(&str, &str)> = texts.iter().map(|(name, text)| (name.as_str(), text.as_str())).collect();
        let [lower, upper] = documents.map(|document| document.to_string());
        let expected = Server::deserialize(&whole).unwrap();
        let is_declared = rng.bool();
        let case = format!("{lower} {upper} {pairs:?}, declared: {is_declared}");
        let config = load(&[&lower, &upper], &pairs, is_declared).expect(&case);
        assert_eq!(config.get::<Server>("").as_ref(), Ok(&expected), "{case}");
        let has_unused_key = whole.get("ip").is_some() && expected.proxy.is_none();
        assert_eq!(config.get_strict::<Server>("").is_err(), has_unused_key, "{case}");
    }
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged)]
enum Listen {
    Socket { path: String },
    Named { service: String },
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged)]
enum Log {
    File { file: String },
    Host { host: String },
    Nowhere {},
}

#[derive(Debug, PartialEq, Deserialize)]
struct Beside<T> {
    #[serde(flatten)]
    choice: T,
    #[serde(flatten)]
    mirror: Option<Mirror>,
}

#[test]
fn a_higher_layer_chooses_a_variant_and_leaves_an_optional_part_alone() {
    let read: Beside<Listen> = yaml(&["{path: a, mirror: m}", "service: s"]).get("").unwrap();
    assert_eq!(
        read,
        Beside { choice: Listen::Named { service: "s".into() }, mirror: Some(Mirror { mirror: "m".into() }) }
    );
    let read: Beside<Log> = yaml(&["{file: a, mirror: m}", "host: h"]).get("").unwrap();
    assert_eq!(read, Beside { choice: Log::Host { host: "h".into() }, mirror: Some(Mirror { mirror: "m".into() }) });
}

/// Fields that no `Proxy` takes, and the key at fault.
const BAD_PROXIES: [(&str, &str); 3] = [("port: x", "`port`"), ("port: 70000", "`port`"), ("port: 1, ip: x", "`ip`")];

#[test]
fn a_bad_value_drops_its_part_where_serde_json_would_be_given_the_same() {
    for (bad, key) in BAD_PROXIES {
        for stray in ["", "Stray: 1"] {
            let config = yaml(&[&format!("{{workers: 1, key: k, {bad}, {stray}}}")]);
            assert_eq!(config.get::<Server>("").unwrap().proxy, None, "{bad}");
            let error = config.get_strict::<Server>("").unwrap_err();
            assert!(error.to_string().contains(key), "{bad}, {stray}: {error}");
        }
    }
}

#[test]
fn a_bad_value_is_an_error_beside_another_layer() {
    for (bad, key) in BAD_PROXIES {
        let configs = [
            yaml(&["{workers: 1, key: k}", &format!("{{{bad}}}")]),
            load(&[&format!("{{key: k, {bad}}}")], &[("APP_WORKERS", "1")], false).unwrap(),
        ];
        for config in configs {
            refused(config.get::<Server>(""), ErrorKind::Type, &[key, ".yaml"]);
        }
    }
}

#[test]
fn a_bad_variable_is_an_error_even_after_a_good_one() {
    for pairs in [[("APP_PORT", "x"), ("APP_IP", "::1")], [("APP_IP", "x"), ("APP_PORT", "1")]] {
        for is_declared in [false, true] {
            let read = load(&["{workers: 1, key: k}"], &pairs, is_declared).and_then(|it| it.get::<Server>(""));
            let error = read.unwrap_err();
            assert!(error.to_string().contains(pairs[0].0), "{error}");
        }
    }
}

#[test]
fn a_bad_variable_is_an_error_even_after_a_good_one_for_an_earlier_item() {
    let pairs = [("APP_SERVERS_0_IP", "::1"), ("APP_SERVERS_1_IP", "x")];
    let config = load(&["servers: [&one {workers: 1, key: k, port: 1}, *one]"], &pairs, false).unwrap();
    refused(config.get::<Vec<Server>>("servers"), ErrorKind::Type, &["APP_SERVERS_1_IP"]);
}

#[derive(Debug, PartialEq, Deserialize)]
struct Relay {
    workers: u8,
    #[serde(flatten)]
    upstream: Option<Upstream>,
}

#[derive(Debug, PartialEq, Deserialize)]
struct Upstream {
    upstream: IpAddr,
}

#[test]
fn a_refused_value_does_not_change_how_later_ones_read() {
    let config = load(&["workers: 1"], &[("APP_UPSTREAM", "x")], false).unwrap();
    for _ in 0..2 {
        refused(config.get::<Relay>(""), ErrorKind::Type, &["APP_UPSTREAM", "invalid IP address"]);
    }
    config.set("upstream", "::1").unwrap();
    assert_eq!(config.get::<Relay>("").unwrap().upstream, Some(Upstream { upstream: "::1".parse().unwrap() }));
    config.set("upstream", keystrata::Value::text("::2")).unwrap();
    assert_eq!(config.get::<Relay>("").unwrap().upstream, Some(Upstream { upstream: "::2".parse().unwrap() }));
}

#[test]
fn a_bad_variable_is_an_error_even_if_a_map_takes_the_other_keys() {
    #[derive(Debug, PartialEq, Deserialize)]
    struct Labelled<Label> {
        #[serde(flatten)]
        proxy: Option<Proxy>,
        #[serde(flatten)]
        labels: BTreeMap<String, Label>,
    }
    fn check<Label: DeserializeOwned + Debug>() {
        let read = |pairs| load(&["{port: 1, zone: a}"], pairs, false).unwrap().get::<Labelled<Label>>("");
        let good = read(&[("APP_PORT", "2"), ("APP_IP", "::1")]).unwrap();
        assert_eq!((good.proxy, good.labels.len()), (Some(Proxy { port: 2, ip: "::1".parse().ok() }), 1));
        refused(read(&[("APP_PORT", "x")]), ErrorKind::Type, &["APP_PORT"]);
        refused(read(&[("APP_PORT", "70000")]), ErrorKind::Type, &["APP_PORT"]);
        refused(read(&[("APP_IP", "x")]), ErrorKind::Type, &["APP_IP"]);
    }
    check::<String>();
    check::<serde_json::Value>();
    check::<IgnoredAny>();
}

#[test]
fn a_bad_list_or_map_in_an_optional_part_is_an_error_beside_another_layer() {
    #[derive(Debug, Deserialize)]
    #[expect(dead_code, reason = "only the error is of use")]
    struct Part {
        url: Option<url::Url>,
        proxy: Option<Proxy>,
        pair: Option<(u8, u8)>,
        proxies: Option<Vec<Proxy>>,
    }
    #[derive(Debug, Deserialize)]
    #[expect(dead_code, reason = "only the error is of use")]
    struct Holder {
        workers: u8,
        #[serde(flatten)]
        part: Option<Part>,
    }
    let cases = [
        ("url: [x]", "`url`"),
        ("url: {}", "`url`"),
        ("proxy: {ip: '::1'}", "`proxy.port`"),
        ("pair: [1]", "`pair`"),
        ("proxies: [{}]", "`proxies.0.port`"),
    ];
    for (bad, key) in cases {
        let error = yaml(&["workers: 1", bad]).get::<Holder>("").unwrap_err();
        assert!(error.to_string().contains(key), "{bad}: {error}");
    }
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Storage {
    Disk { path: String },
    Memory { size: u32 },
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Stored {
    #[serde(flatten)]
    storage: Option<Storage>,
}

#[test]
fn a_strict_read_refuses_the_keys_of_an_incomplete_part() {
    for documents in [&["kind: disk"][..], &["{kind: memory, size: 1}", "kind: disk"]] {
        let config = yaml(documents);
        assert_eq!(config.get::<Stored>("").unwrap(), Stored { storage: None });
        refused(config.get_strict::<Stored>(""), ErrorKind::Invalid, &["`kind`", "optional part is incomplete"]);
    }
    yaml(&["{kind: memory, size: 1}", "{kind: disk, path: a}"]).get_strict::<Stored>("").unwrap();
}

#[test]
fn a_strict_configuration_refuses_a_bad_value_that_serde_would_drop() {
    let declared = |document: &str| layered(&[document]).add_section(Section::<Stored>::new(""));
    for (document, key) in [("{kind: memory, size: lots}", "`size`"), ("kind: memroy", "`kind`")] {
        assert_eq!(declared(document).load_blocking().unwrap().get::<Stored>("").unwrap(), Stored { storage: None });
        refused(declared(document).strict().load_blocking(), ErrorKind::Invalid, &[key, "0.yaml"]);
    }
    declared("{kind: memory, size: 1}").strict().load_blocking().unwrap();
}

#[test]
fn the_fields_of_a_struct_within_an_optional_part_are_known_keys() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct Pool {
        size: u32,
    }
    #[derive(Debug, Deserialize, PartialEq)]
    struct Part {
        pool: Pool,
    }
    #[derive(Debug, Deserialize, PartialEq)]
    struct Whole {
        #[serde(flatten)]
        part: Option<Part>,
    }
    let read = |document: &str| yaml(&[document]).get_strict::<Whole>("");
    assert_eq!(read("pool: {size: 1}"), Ok(Whole { part: Some(Part { pool: Pool { size: 1 } }) }));
    assert_eq!(refused(read("pool: {size: 1, sise: 2}"), ErrorKind::Invalid, &["`pool.sise`"]).problems().len(), 1);
}

#[test]
fn an_optional_part_with_a_static_field_comes_and_goes_at_a_restart() {
    #[keystrata::settings]
    #[derive(Debug, PartialEq)]
    struct Admin {
        host: String,
        #[setting(static)]
        port: u16,
        idle: Option<u8>,
    }
    #[keystrata::settings]
    #[derive(Debug)]
    struct Declared {
        name: String,
        #[serde(flatten)]
        admin: Option<Admin>,
    }
    #[derive(Debug, Deserialize, JsonSchema)]
    #[schemars(crate = "keystrata::schema::schemars")]
    struct Plain {
        name: String,
        #[serde(flatten)]
        admin: Option<Admin>,
    }
    /// `held` is the host and the port after each of `later`, and `waits` says whether a restart is then needed.
    fn follows<T: Subject>(start: &str, later: &[&str], held: Option<(&str, u16)>, waits: bool) {
        let workspace = Workspace::default();
        let file = workspace.write("app.yaml", format!("app: {{name: first, {start}}}"));
        let sources = Config::builder().add_source(File::new(file));
        let config = sources.add_section(Section::<T>::new("app")).load_blocking().unwrap();
        for (number, fields) in later.iter().enumerate() {
            workspace.write("app.yaml", format!("app: {{name: n{number}, {fields}}}"));
            config.reload_blocking().unwrap();
            let Plain { name, admin } = config.get("app").unwrap();
            assert_eq!(name, format!("n{number}"));
            assert_eq!(admin.as_ref().map(|admin| (admin.host.as_str(), admin.port)), held, "{start} to {fields}");
            assert_eq!(!config.health().needs_restart.is_empty(), waits, "{start} to {fields}");
        }
    }
    fn follows_all<T: Subject>() {
        let whole = "host: a, port: 1";
        follows::<T>(whole, &["", "port: 1", "host: a, port: 1, idle: x", "host: a, port: 2"], Some(("a", 1)), true);
        follows::<T>(whole, &["host: b, port: 1"], Some(("b", 1)), false);
        for start in ["", "host: a", "host: a, port: 8o8o"] {
            follows::<T>(start, &[whole, whole], None, true);
            follows::<T>(start, &["", "host: b"], None, false);
        }
    }
    follows_all::<Declared>();
    follows_all::<Plain>();
}
