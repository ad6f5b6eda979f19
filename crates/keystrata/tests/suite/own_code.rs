//! Types whose own code takes part in a read: it forgives, rewords, converts, or counts its runs.

use std::cell::RefCell;
use std::collections::BTreeMap;
use std::fmt;
use std::path::Path;

use figment::Figment;
use figment::providers::{Format, Json};
use figment::value::magic::{Either, RelativePathBuf};
use keystrata::source::{Document, File};
use keystrata::{Config, ErrorKind};
use keystrata_test_support::{Workspace, builder, layered, refused, variables, yaml};
use serde::de::value::SeqAccessDeserializer;
use serde::de::{DeserializeOwned, Error, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_with::{DefaultOnError, VecSkipError, serde_as};

fn with_variables(documents: &[&str], pairs: &[(&str, &str)]) -> Config {
    layered(documents).environment(variables(pairs)).add_env("APP").load_blocking().unwrap()
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(tag = "type", rename_all = "lowercase")]
enum Auth {
    Basic { user: String, tries: Option<u8> },
}

fn basic(user: &str, tries: Option<u8>) -> Auth {
    Auth::Basic { user: user.into(), tries }
}

fn reworded<'de, D: Deserializer<'de>>(input: D) -> Result<Auth, D::Error> {
    Auth::deserialize(input).map_err(Error::custom)
}

#[serde_as]
#[derive(Debug, PartialEq, Deserialize)]
struct Forgiving {
    #[serde_as(as = "DefaultOnError")]
    auth: Option<Auth>,
    #[serde(deserialize_with = "reworded")]
    proxy: Auth,
    #[serde_as(as = "DefaultOnError")]
    retries: u8,
    #[serde_as(as = "VecSkipError<_>")]
    ports: Vec<u16>,
}

const FORGIVING: &str =
    "{auth: {type: basic, user: ann}, proxy: {type: basic, user: bo}, retries: 7, ports: [1, x, 3]}";

fn as_written() -> Forgiving {
    Forgiving { auth: Some(basic("ann", None)), proxy: basic("bo", None), retries: 7, ports: vec![1, 3] }
}

#[test]
fn code_that_forgives_or_rewords_errors_gets_the_valid_value_of_a_document() {
    assert_eq!(yaml(&[FORGIVING]).get::<Forgiving>("").unwrap(), as_written());
}

#[test]
fn code_that_forgives_or_rewords_errors_gets_the_valid_value_of_a_variable() {
    let pairs = [("APP_AUTH_TRIES", "2"), ("APP_PROXY_TRIES", "3"), ("APP_RETRIES", "8"), ("APP_PORTS_1", "2")];
    let overlaid =
        Forgiving { auth: Some(basic("ann", Some(2))), proxy: basic("bo", Some(3)), retries: 8, ports: vec![1, 2, 3] };
    assert_eq!(with_variables(&[FORGIVING], &pairs).get::<Forgiving>("").unwrap(), overlaid);
}

#[test]
fn code_that_forgives_errors_forgives_a_bad_variable() {
    let pairs = [("APP_AUTH_TRIES", "x"), ("APP_RETRIES", "x")];
    let forgiven = Forgiving { auth: None, retries: 0, ..as_written() };
    assert_eq!(with_variables(&[FORGIVING], &pairs).get::<Forgiving>("").unwrap(), forgiven);
}

#[derive(Debug, PartialEq)]
struct NameOrOff(Option<String>);

impl<'de> Deserialize<'de> for NameOrOff {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Either;
        impl Visitor<'_> for Either {
            type Value = NameOrOff;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a name or false")
            }

            fn visit_str<E>(self, name: &str) -> Result<NameOrOff, E> {
                Ok(NameOrOff(Some(name.into())))
            }

            fn visit_bool<E>(self, _: bool) -> Result<NameOrOff, E> {
                Ok(NameOrOff(None))
            }
        }
        input.deserialize_string(Either)
    }
}

#[test]
fn a_visitor_that_asks_for_a_string_is_offered_the_boolean_that_was_written() {
    let config =
        builder().add_source(Document::new("a.toml", "a = false\nb = 'false'\nc = 7")).load_blocking().unwrap();
    assert_eq!(config.get::<NameOrOff>("a").unwrap(), NameOrOff(None));
    assert_eq!(config.get::<NameOrOff>("b").unwrap(), NameOrOff(Some("false".into())));
    assert_eq!(config.get::<NameOrOff>("c").unwrap(), NameOrOff(Some("7".into())));
    assert_eq!(config.get::<String>("a").unwrap(), "false");
}

thread_local!(static SEEN: RefCell<Vec<Vec<String>>> = const { RefCell::new(Vec::new()) });

#[derive(Deserialize)]
struct Hosts {
    hosts: Vec<String>,
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(from = "Hosts")]
struct FirstHost(String);

impl From<Hosts> for FirstHost {
    fn from(raw: Hosts) -> Self {
        SEEN.with_borrow_mut(|seen| seen.push(raw.hosts.clone()));
        Self(raw.hosts[0].clone())
    }
}

#[derive(Debug, PartialEq, Deserialize)]
struct Upstream {
    port: u16,
    #[serde(flatten)]
    first: FirstHost,
}

#[test]
fn a_conversion_runs_once_and_on_what_was_written() {
    let expected = Upstream { port: 1, first: FirstHost("a".into()) };
    for document in ["{port: 1, hosts: [a, b]}", "{port: 1, hosts: [a, b], stray: 2}"] {
        assert_eq!(yaml(&[document]).get::<Upstream>("").unwrap(), expected);
        assert_eq!(SEEN.take(), [["a", "b"]]);
    }
    for pairs in [[("APP_PORT", "1")], [("APP_HOSTS", "a,b")], [("APP_HOSTS_1", "b")]] {
        assert_eq!(with_variables(&["{port: 1, hosts: [a, b]}"], &pairs).get::<Upstream>("").unwrap(), expected);
        assert!(SEEN.take().iter().all(|hosts| hosts == &["a", "b"]));
    }
}

#[test]
fn a_type_is_asked_once_however_many_items_it_has() {
    let runs = |count: usize| {
        let tenants: String = (0..count).map(|index| format!("t{index}: {{PORT: '1', Hosts: [a]}}\n")).collect();
        assert_eq!(yaml(&[&tenants]).get::<BTreeMap<String, Upstream>>("").unwrap().len(), count);
        SEEN.take().len()
    };
    assert_eq!(runs(200) - runs(100), 100);
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged)]
enum Id {
    Text(String),
    Integer(u64),
    Float(f64),
}

#[test]
fn text_is_a_number_only_if_no_digit_is_lost() {
    let read = |text: &str| with_variables(&[], &[("APP_ID", text)]).get::<Id>("id").unwrap();
    for text in ["108204268033311374519", "12e45678", "1e3", "0.12345678901234567890123", "007"] {
        assert_eq!(read(text), Id::Text(text.into()));
    }
    assert_eq!([read("0.50"), read("18446744073709551615")], [Id::Float(0.5), Id::Integer(u64::MAX)]);
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged)]
enum Flag {
    On(bool),
    Share { percent: u8 },
}

#[test]
fn a_variable_chooses_the_variant_of_an_entry() {
    let config = with_variables(&["flags: {checkout: false, search: true}"], &[("APP_FLAGS_CHECKOUT_PERCENT", "10")]);
    let expected =
        BTreeMap::from([("checkout".into(), Flag::Share { percent: 10 }), ("search".into(), Flag::On(true))]);
    assert_eq!(config.get::<BTreeMap<String, Flag>>("flags").unwrap(), expected);
    assert_eq!(config.get_strict::<BTreeMap<String, Flag>>("flags").unwrap(), expected);
}

#[derive(Debug, Deserialize)]
#[serde(deny_unknown_fields)]
#[expect(dead_code, reason = "only its errors are of use")]
struct Closed {
    port: u16,
}

#[derive(Debug, Deserialize)]
#[serde(tag = "kind", deny_unknown_fields)]
#[expect(dead_code, reason = "only its errors are of use")]
enum ClosedVariant {
    Tcp { port: u16 },
}

#[test]
fn a_refused_unknown_key_names_its_variable() {
    let config = with_variables(&["port: 1"], &[("APP_ENV", "prod")]);
    refused(config.get::<Closed>(""), ErrorKind::Type, &["APP_ENV"]);
    let config = with_variables(&["{kind: Tcp, port: 1}"], &[("APP_ENV", "prod")]);
    refused(config.get::<ClosedVariant>(""), ErrorKind::Type, &["APP_ENV"]);
}

#[derive(Debug, Deserialize)]
#[expect(dead_code, reason = "only its errors are of use")]
struct Database {
    url: url::Url,
}

#[derive(Debug, Deserialize)]
#[expect(dead_code, reason = "only its errors are of use")]
struct Flattened {
    #[serde(flatten)]
    database: Database,
}

#[test]
fn an_error_does_not_repeat_a_value_that_its_type_quotes() {
    for address in ["postgres://ann:canary@db:port/app", "ann \"x\"\\canary@db"] {
        let document = serde_json::json!({ "url": address }).to_string();
        for config in [yaml(&[&document]), with_variables(&[], &[("APP_URL", address)])] {
            let errors = [
                config.get::<url::Url>("url").unwrap_err(),
                config.get::<Database>("").unwrap_err(),
                config.get::<Flattened>("").unwrap_err(),
            ];
            for error in errors {
                assert!(
                    !format!("{error} {error:?}").contains("canary") && error.to_string().contains("url"),
                    "{error}"
                );
            }
        }
    }
}

#[derive(Debug, PartialEq, Deserialize)]
struct Endpoint {
    host: String,
    port: u16,
}

serde_with::with_prefix!(primary "primary_");
serde_with::with_prefix!(replica "replica_");

#[derive(Debug, PartialEq, Deserialize)]
struct Pair {
    #[serde(flatten, with = "primary")]
    primary: Endpoint,
    #[serde(flatten, with = "replica")]
    replica: Endpoint,
}

#[test]
fn two_copies_of_a_struct_under_prefixes_keep_their_own_fields() {
    let document = "{primary_host: a, primary_port: 1, replica_host: b, replica_port: 2}";
    let pair = |host: &str, port| Pair {
        primary: Endpoint { host: "a".into(), port: 1 },
        replica: Endpoint { host: host.into(), port },
    };
    assert_eq!(yaml(&[document]).get_strict(""), Ok(pair("b", 2)));
    assert_eq!(with_variables(&[document], &[("APP_REPLICA_PORT", "3")]).get(""), Ok(pair("b", 3)));
    assert_eq!(yaml(&[document, "replica_host: c"]).get(""), Ok(pair("c", 2)));
}

#[derive(Debug, PartialEq, Deserialize)]
struct Holder<T> {
    value: T,
}

#[derive(Debug, PartialEq, Deserialize)]
struct FlatHolder<T> {
    #[serde(flatten)]
    holder: Holder<T>,
}

/// The field `value`, which reads alike in a plain struct and in a flattened one.
fn value_of<T: DeserializeOwned + PartialEq + fmt::Debug>(config: &Config) -> keystrata::Result<T> {
    let plain = config.get::<Holder<T>>("");
    let flattened = config.get::<FlatHolder<T>>("").map(|flat| flat.holder);
    assert_eq!(plain.as_ref().ok(), flattened.as_ref().ok());
    plain.map(|holder| holder.value)
}

/// A key as text or as its bytes, or `false` for none.
#[derive(Debug, PartialEq)]
struct Key(Vec<u8>);

impl<'de> Deserialize<'de> for Key {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Any;
        impl<'de> Visitor<'de> for Any {
            type Value = Key;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a key")
            }

            fn visit_str<E>(self, text: &str) -> Result<Key, E> {
                Ok(Key(text.into()))
            }

            fn visit_bool<E: Error>(self, is_on: bool) -> Result<Key, E> {
                if is_on { Err(E::custom("say which key")) } else { Ok(Key(Vec::new())) }
            }

            fn visit_seq<A: SeqAccess<'de>>(self, items: A) -> Result<Key, A::Error> {
                Vec::deserialize(SeqAccessDeserializer::new(items)).map(Key)
            }
        }
        input.deserialize_any(Any)
    }
}

#[test]
fn a_variable_that_says_false_is_a_boolean_to_a_visitor_that_takes_one() {
    let set = |text| with_variables(&[], &[("APP_VALUE", text)]);
    // Serde's buffer offers no boolean to a visitor that asks for a string, so this one is not flattened.
    assert_eq!(set("false").get("value"), Ok(NameOrOff(None)));
    assert_eq!(value_of(&set("off")), Ok(NameOrOff(Some("off".into()))));
    assert_eq!(value_of(&set("false")), Ok(Key(Vec::new())));
    assert_eq!(value_of(&set("true")), Ok(Key("true".into())));
    assert_eq!(value_of(&set("false")), Ok(String::from("false")));
    assert_eq!(value_of(&set("false")), Ok(serde_json::Value::from("false")));
    assert_eq!(value_of(&yaml(&["value: 'false'"])), Ok(Key("false".into())));
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged)]
enum Delays {
    Each(Vec<u64>),
    Named(String),
}

#[test]
fn a_variable_above_a_list_is_text_to_a_type_that_takes_it_only_so() {
    let set = |text| with_variables(&["value: [0, 0]"], &[("APP_VALUE", text)]);
    assert_eq!(value_of(&set("1,2")), Ok(Key(vec![1, 2])));
    assert_eq!(value_of(&set("a2V5")), Ok(Key("a2V5".into())));
    assert_eq!(value_of(&set("1111")), Ok(Key("1111".into())));
    assert_eq!(value_of(&set("1,2")), Ok(Delays::Each(vec![1, 2])));
    assert_eq!(value_of(&set("fast, slow")), Ok(Delays::Named("fast, slow".into())));
    refused(value_of::<Vec<u8>>(&set("1,x")), ErrorKind::Type, &["APP_VALUE", "value.1"]);
}

fn quoting_its_last<'de, D: Deserializer<'de>>(input: D) -> Result<(), D::Error> {
    let items = Vec::<String>::deserialize(input)?;
    Err(Error::custom(format!("cannot use {}", items.last().unwrap())))
}

#[derive(Debug, PartialEq, Deserialize)]
struct Quoting(#[serde(deserialize_with = "quoting_its_last")] ());

#[test]
fn an_error_does_not_repeat_an_item_of_text_that_was_read_as_a_list() {
    for text in ["one, canary{1", r#"["one", "canary\u0021"]"#] {
        let document = serde_json::json!({ "value": text }).to_string();
        for config in [yaml(&[&document]), with_variables(&[], &[("APP_VALUE", text)])] {
            for error in
                [config.get::<Quoting>("value").unwrap_err(), config.get::<FlatHolder<Quoting>>("").unwrap_err()]
            {
                assert!(!error.to_string().contains("canary"), "{error}");
            }
        }
    }
}

/// Loads `etc/app.json`, with one more path from a variable and one from a default.
fn with_relative_paths(here: &Workspace) -> Config {
    let file = here.write("etc/app.json", r#"{"cert": "a.pem", "bytes": [1, 2, 3], "port": {}}"#);
    let sources = builder().add_source(File::new(file)).environment(variables(&[("APP_KEY", "b.pem")]));
    sources.add_env("APP").set_default("temp", RelativePathBuf::from("t")).load_blocking().unwrap()
}

#[test]
fn figments_relative_path_reads_as_it_does_there() {
    type Certificate = Either<RelativePathBuf, Vec<u8>>;
    let here = Workspace::default();
    let config = with_relative_paths(&here);
    let theirs = Figment::from(Json::file(here.path("etc/app.json")));

    let cert: RelativePathBuf = config.get("cert").unwrap();
    assert_eq!(format!("{cert:?}"), format!("{:?}", theirs.extract_inner::<RelativePathBuf>("cert").unwrap()));
    for key in ["cert", "bytes"] {
        assert_eq!(config.get::<Certificate>(key).unwrap(), theirs.extract_inner(key).unwrap());
    }
}

#[test]
fn figments_relative_path_stays_as_written_if_no_file_gave_it() {
    let here = Workspace::default();
    let config = with_relative_paths(&here);
    assert_eq!(config.get::<RelativePathBuf>("key").unwrap().relative(), Path::new("b.pem"));
    assert_eq!(config.get::<RelativePathBuf>("temp").unwrap().relative(), Path::new("t"));
}

#[test]
fn an_empty_map_is_not_figments_relative_path() {
    let here = Workspace::default();
    assert!(with_relative_paths(&here).get::<RelativePathBuf>("port").is_err());
}

#[derive(Debug, PartialEq, Deserialize)]
#[serde(untagged)]
enum Peer {
    Address(std::net::IpAddr),
    Names(Vec<String>),
}

#[test]
fn text_that_one_variant_refused_does_not_keep_other_text_from_it() {
    let config = with_variables(&[], &[("APP_A", "x"), ("APP_B", "::1")]);
    assert_eq!(config.get("a"), Ok(Peer::Names(vec!["x".into()])));
    assert_eq!(config.get("b"), Ok(Peer::Address("::1".parse().unwrap())));
}

#[test]
fn a_map_that_is_not_json_gets_advice_for_a_map() {
    let config = with_variables(&[], &[("APP_DB", "{host=a,port=1}")]);
    refused(config.get::<Endpoint>("db"), ErrorKind::Type, &["APP_DB", r#"{"port":1}"#]);
}

#[test]
fn a_strict_read_finds_an_unknown_key_in_a_field_beside_a_flatten() {
    #[derive(Debug, Deserialize)]
    #[expect(dead_code, reason = "only the error is of use")]
    struct Beside {
        endpoint: Endpoint,
        #[serde(flatten)]
        first: FirstHost,
    }
    let configs = [
        yaml(&["{endpoint: {host: a, port: 1, prot: 2}, hosts: [a]}"]),
        yaml(&["{endpoint: {host: a, prot: 2}, hosts: [a]}"]),
        with_variables(&["endpoint: {host: a, port: 1, prot: 2}"], &[("APP_HOSTS", "b")]),
    ];
    for config in configs {
        let error = refused(config.get_strict::<Beside>(""), ErrorKind::Invalid, &["did you mean `port`?"]);
        assert_eq!(error.problems().iter().filter(|problem| problem.key == "endpoint.prot").count(), 1, "{error}");
    }
}
