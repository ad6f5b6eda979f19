//! Declaring a type does not change what it means, and what it asks for holds wherever it occurs.

use std::collections::BTreeMap;
use std::fmt::Debug;

use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::{Config, ConfigBuilder, ErrorKind, Report, settings};
use keystrata_test_support::{layered, refused, tree, variables};
use serde::de::{DeserializeOwned, Error};
use serde::{Deserialize, Deserializer, Serialize};
use serde_json::json;
use serde_with::{DisplayFromStr, serde_as};

trait Declarable: DeserializeOwned + JsonSchema + Debug + Send + Sync + 'static {}
impl<T: DeserializeOwned + JsonSchema + Debug + Send + Sync + 'static> Declarable for T {}

fn declared<T: Declarable>(document: &str) -> ConfigBuilder {
    layered(&[&format!("app: {document}")]).add_section(Section::<T>::new("app"))
}

fn load<T: Declarable>(document: &str) -> Config {
    declared::<T>(document).load_blocking().unwrap()
}

#[track_caller]
fn assert_reads_as_in_serde<T: Declarable + PartialEq>(document: serde_json::Value) {
    let expected = T::deserialize(&document).unwrap();
    let config = load::<T>(&document.to_string());
    assert_eq!(config.get::<T>("app").unwrap(), expected);
    assert_eq!(config.get_strict::<T>("app").unwrap(), expected);
    assert_eq!(*config.section::<T>().unwrap().load(), expected);
}

fn held(config: &Config) -> Vec<String> {
    config.health().needs_restart.iter().map(ToString::to_string).collect()
}

fn page() -> u64 {
    4096
}

fn kibibytes<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    Ok(u64::deserialize(input)? * 1024)
}

fn with_unit<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    let text = String::deserialize(input)?;
    Ok(text.trim_end_matches('k').parse::<u64>().map_err(Error::custom)? * 1024)
}

#[derive(Debug, PartialEq, Deserialize, Serialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Pages(#[serde(deserialize_with = "kibibytes")] u64);

impl Default for Pages {
    fn default() -> Self {
        Self(4096)
    }
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct ByHand {
    #[serde(default = "page", deserialize_with = "kibibytes")]
    size: u64,
    #[serde(default)]
    pages: Pages,
}

#[settings]
#[derive(Debug, PartialEq)]
struct Buffers {
    #[serde(default = "page", deserialize_with = "kibibytes")]
    size: u64,
    #[serde(default = "page", deserialize_with = "with_unit")]
    spare: u64,
    inner: Option<ByHand>,
}

#[test]
fn a_default_of_serdes_is_not_read_a_second_time() {
    for document in [json!({}), json!({ "size": 2 }), json!({ "spare": "1k", "inner": {} })] {
        assert_reads_as_in_serde::<Buffers>(document);
    }
    for document in [json!({}), json!({ "size": 4096 }), json!({ "pages": 1 })] {
        assert_reads_as_in_serde::<ByHand>(document);
    }
}

#[test]
fn an_override_that_equals_a_default_of_serdes_is_read_like_any_other() {
    let config = load::<Buffers>("{}");
    let live = config.section::<Buffers>().unwrap();
    assert_eq!(config.get::<u64>("app.size").unwrap(), 4096);
    config.set("app.size", 4096).unwrap();
    assert_eq!(live.load().size, 4096 * 1024);
    config.unset("app.size").unwrap();
    assert_eq!(live.load().size, 4096);
}

fn administrators() -> BTreeMap<String, String> {
    BTreeMap::from([("admin".into(), "admin".into())])
}

#[settings]
#[derive(Debug, PartialEq, Serialize)]
struct Limits {
    #[serde(default)]
    soft: u8,
    hard: Option<u8>,
}

fn generous() -> Limits {
    Limits { soft: 5, hard: Some(9) }
}

#[settings]
#[derive(Debug, PartialEq)]
struct Access {
    #[serde(default = "administrators")]
    users: BTreeMap<String, String>,
    #[serde(default = "generous")]
    limits: Limits,
}

#[test]
fn a_default_of_serdes_gives_way_whole() {
    let documents =
        [json!({}), json!({ "users": { "ann": "x" } }), json!({ "users": {} }), json!({ "limits": { "soft": 1 } })];
    for document in documents {
        assert_reads_as_in_serde::<Access>(document);
    }
}

#[test]
fn a_default_of_serdes_gives_way_whole_to_a_variable() {
    let sources = declared::<Access>("{}").environment(variables(&[("APP_APP_USERS_ANN", "x")])).add_env("APP");
    let config = sources.load_blocking().unwrap();
    assert_eq!(config.get::<Access>("app").unwrap().users.into_keys().collect::<Vec<_>>(), ["ann"]);
    assert_eq!(tree(&config)["app"]["users"], json!({ "ann": "x" }));
}

#[test]
fn a_default_of_serdes_gives_way_whole_to_an_override_until_that_is_unset() {
    let config = load::<Access>("{}");
    config.set("app.users.ann", "x").unwrap();
    assert_eq!(tree(&config)["app"]["users"], json!({ "ann": "x" }));
    config.unset("app.users.ann").unwrap();
    assert_eq!(config.get::<Access>("app").unwrap().users, administrators());
}

#[settings]
#[serde_as]
#[derive(Debug, PartialEq)]
struct Written {
    #[setting(default = "4k")]
    #[serde(deserialize_with = "with_unit")]
    size: u64,
    #[setting(default = "80")]
    #[serde_as(as = "DisplayFromStr")]
    port: u16,
}

#[test]
fn a_written_default_reads_as_from_a_file() {
    let expected = Written { size: 4096, port: 80 };
    assert_eq!(load::<Written>("{}").get::<Written>("app").unwrap(), expected);
    assert_eq!(load::<Vec<Written>>("[{}]").get::<Vec<Written>>("app").unwrap(), [expected]);
}

#[test]
fn a_value_over_a_written_default_is_read_by_the_fields_own_function() {
    assert_eq!(load::<Written>("{size: 1k}").get::<Written>("app").unwrap().size, 1024);
    refused(declared::<Written>("{size: many}").load_blocking(), ErrorKind::Invalid, &["app.size"]);
}

#[settings(validate = check_listener)]
#[derive(Debug, PartialEq)]
struct Listener {
    #[setting(static, alias = "number")]
    #[serde(alias = "p")]
    port: u16,
    #[schemars(range(max = 9))]
    weight: Option<u8>,
    #[setting(secret)]
    token: Option<String>,
}

fn check_listener(listener: &Listener, report: &mut Report<'_>) {
    if listener.port == 0 {
        report.add("port", "expected a real port");
    }
}

#[settings]
#[derive(Debug)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Internal {
    Tcp(Listener),
    Other { port: u16 },
}

#[settings]
#[derive(Debug)]
#[serde(rename_all = "lowercase")]
enum External {
    Tcp { listener: Listener },
}

#[settings]
#[derive(Debug)]
#[serde(untagged)]
enum Untagged {
    Off(bool),
    On(Listener),
}

#[settings]
#[derive(Debug)]
struct Flattened {
    #[serde(flatten)]
    listener: Listener,
}

#[settings]
#[derive(Debug)]
struct Chain {
    own: Option<Listener>,
    next: Option<Box<Chain>>,
}

#[derive(Debug, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Undecorated {
    #[expect(dead_code, reason = "it is read by its path")]
    inner: Listener,
}

#[settings]
#[serde_as]
#[derive(Debug)]
struct Everywhere {
    #[serde_as(as = "Option<serde_with::OneOrMany<_>>")]
    single: Option<Vec<Listener>>,
    list: Option<Vec<Listener>>,
    map: Option<BTreeMap<String, Listener>>,
    pair: Option<(u8, Listener)>,
    internal: Option<Internal>,
    external: Option<External>,
    untagged: Option<Untagged>,
    flattened: Option<Vec<Flattened>>,
    chain: Option<Chain>,
    undecorated: Option<Undecorated>,
}

/// A document with a listener's fields in place of `@`, and the path of that listener.
const PLACES: [(&str, &str); 10] = [
    ("{single: {@}}", "app.single"),
    ("{list: [{port: 9}, {@}]}", "app.list.1"),
    ("{map: {a: {@}}}", "app.map.a"),
    ("{pair: [1, {@}]}", "app.pair.1"),
    ("{internal: {kind: tcp, @}}", "app.internal"),
    ("{external: {tcp: {listener: {@}}}}", "app.external.tcp.listener"),
    ("{untagged: {@}}", "app.untagged"),
    ("{flattened: [{@}]}", "app.flattened.0"),
    ("{chain: {next: {next: {next: {own: {@}}}}}}", "app.chain.next.next.next.own"),
    ("{undecorated: {inner: {@}}}", "app.undecorated.inner"),
];

#[test]
fn a_static_field_is_held_wherever_it_occurs() {
    for (document, path) in PLACES {
        let config = load::<Everywhere>(&document.replace('@', "port: 1, weight: 1"));
        config.set(&format!("{path}.port"), 2).unwrap();
        config.set(&format!("{path}.weight"), 2).unwrap();
        assert_eq!(config.get::<Listener>(path).unwrap(), Listener { port: 1, weight: Some(2), token: None }, "{path}");
        assert_eq!(held(&config), [format!("{path}.port")]);
    }
}

#[test]
fn a_static_field_is_held_under_its_alias_wherever_it_occurs() {
    for (document, path) in PLACES {
        let config = load::<Everywhere>(&document.replace('@', "port: 1, weight: 1"));
        config.set(&format!("{path}.p"), 3).unwrap();
        assert_eq!(config.get::<Listener>(path).unwrap().port, 1, "{path}");
    }
}

#[test]
fn a_field_of_the_same_name_in_another_variant_is_not_held() {
    let config = load::<Everywhere>("{internal: {kind: other, port: 1}}");
    config.set("app.internal.port", 2).unwrap();
    assert_eq!((config.get::<u16>("app.internal.port").unwrap(), held(&config)), (2, vec![]));
}

#[test]
fn a_check_is_called_once_wherever_the_type_occurs() {
    for (document, path) in PLACES {
        let outcome = declared::<Everywhere>(&document.replace('@', "port: 0")).load_blocking();
        let error = outcome.err().unwrap_or_else(|| panic!("{path} is not checked"));
        assert!(error.to_string().replace("single.0", "single").contains(&format!("{path}.port")), "{error}");
        assert_eq!(error.problems().len(), 1, "{error}");
    }
    refused(declared::<Vec<Listener>>("[{port: 0}]").load_blocking(), ErrorKind::Invalid, &["app.0.port"]);
}

#[test]
fn a_constraint_holds_wherever_the_type_occurs() {
    for (document, path) in PLACES {
        let outcome = declared::<Everywhere>(&document.replace('@', "port: 1, weight: 10")).load_blocking();
        // The schema describes only the list.
        assert!(outcome.is_err_and(|error| error.kind() == ErrorKind::Invalid) || path == "app.single", "{path}");
    }
}

#[test]
fn an_alias_works_wherever_the_type_occurs() {
    for (document, path) in PLACES {
        let config = load::<Everywhere>(&document.replace('@', "number: 7"));
        assert_eq!(config.get::<Listener>(path).unwrap().port, 7, "{path}");
    }
}

#[test]
fn a_secret_is_masked_wherever_the_type_occurs() {
    for (document, path) in PLACES {
        let config = load::<Everywhere>(&document.replace('@', "number: 7, token: canary"));
        assert!(!config.dump().contains("canary"), "{path}");
    }
}

#[settings]
#[derive(Debug, PartialEq)]
struct Tls {
    cert: String,
    #[setting(default = true)]
    verify: bool,
}

#[settings(section = "db")]
#[derive(Debug, PartialEq)]
struct Database {
    #[setting(alias = "db.ssl")]
    tls: Tls,
}

#[test]
fn the_keys_of_a_struct_are_found_under_its_old_name() {
    let cases: [(&str, &[(&str, &str)]); 3] = [
        ("db: {ssl: {cert: a, verify: false}}", &[]),
        ("db: {ssl: {cert: a}}", &[("APP_DB_TLS_VERIFY", "false")]),
        ("db: {tls: {cert: a}}", &[("APP_DB_SSL_VERIFY", "false")]),
    ];
    for (document, pairs) in cases {
        let sources = layered(&[document]).environment(variables(pairs)).add_env("APP");
        let config = sources.section::<Database>().strict().load_blocking().unwrap();
        assert_eq!(config.get::<Database>("db").unwrap().tls, Tls { cert: "a".into(), verify: false }, "{document}");
    }
}

#[test]
fn a_section_that_is_read_but_not_declared_is_warned_of_once() {
    let warnings = |sources: ConfigBuilder| {
        let config = sources.load_blocking().unwrap();
        let log = crate::leaks::logged(|| {
            config.get::<Database>("db").unwrap();
            config.live::<Option<Database>>("db").unwrap();
        });
        log.matches("add `.section::<Database>()`").count()
    };
    let sources = || layered(&["db: {tls: {cert: a}}"]);
    assert_eq!((warnings(sources()), warnings(sources().section::<Database>())), (1, 0));
}

#[settings]
#[derive(Debug, PartialEq)]
struct Job {
    #[serde(default, deserialize_with = "serde_aux::field_attributes::deserialize_vec_from_string_or_vec")]
    ports: Vec<u16>,
    #[serde(default)]
    hosts: Vec<String>,
}

#[test]
fn a_variable_for_a_declared_list_is_a_list_to_whoever_reads_it() {
    let pairs = [("APP_APP_PORTS", "1,2"), ("APP_APP_HOSTS", "a,b")];
    let config = declared::<Job>("{}").environment(variables(&pairs)).add_env("APP").load_blocking().unwrap();
    assert_eq!(config.get::<Job>("app").unwrap(), Job { ports: vec![1, 2], hosts: vec!["a".into(), "b".into()] });
    assert_eq!(config.get::<serde_json::Value>("app.hosts").unwrap(), json!(["a", "b"]));
}

#[derive(Debug, PartialEq, Deserialize, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
struct Lenient {
    #[serde(deserialize_with = "serde_aux::field_attributes::deserialize_default_from_empty_object")]
    tls: Option<Tls>,
    #[schemars(required)]
    name: Option<String>,
}

#[test]
fn a_field_is_required_only_if_the_type_or_the_program_insists() {
    assert_reads_as_in_serde::<Lenient>(json!({ "tls": {}, "name": "a" }));
    refused(declared::<Lenient>("{tls: {}}").load_blocking(), ErrorKind::Invalid, &["app.name"]);
}

#[test]
fn a_section_that_needs_its_static_value_comes_at_a_restart() {
    let config = load::<Chain>("{}");
    config.set("app.own", json!({ "port": 1, "weight": 2 })).unwrap();
    assert_eq!((config.get::<Chain>("app").unwrap().own, held(&config)), (None, vec!["app.own".into()]));
}

#[test]
fn a_section_that_needs_its_static_value_goes_at_a_restart() {
    #[settings]
    #[derive(Debug)]
    struct Admin {
        #[setting(static)]
        port: u16,
        rate: u8,
    }
    #[settings]
    #[derive(Debug)]
    struct Service {
        admin: Option<Admin>,
    }
    let config = load::<Service>("{admin: {port: 1, rate: 2}}");
    config.set("app.admin", ()).unwrap();
    let admin = config.get::<Service>("app").unwrap().admin.unwrap();
    assert_eq!((admin.port, admin.rate, held(&config)), (1, 2, vec!["app.admin".into()]));
}

#[settings]
#[derive(Debug)]
struct Login {
    user: String,
    #[schemars(with = "String")]
    password: keystrata::types::Secret,
    #[schemars(with = "Option<String>")]
    key: Option<secrecy::SecretString>,
}

#[test]
fn a_secret_is_masked_however_its_field_is_described_or_written() {
    for document in ["{user: u, password: canary, key: canary}", "[u, canary, canary]"] {
        assert!(!load::<Login>(document).dump().contains("canary"), "{document}");
    }
}

#[test]
fn a_secret_that_is_described_as_a_string_has_a_flag() {
    let declaration = declared::<Login>("{}").declaration().unwrap();
    assert_eq!(declaration.fields()[1].flag.as_deref(), Some("app-password"));
}
