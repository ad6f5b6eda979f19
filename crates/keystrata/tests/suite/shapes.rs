//! Enums, flatten and aliases, where serde does not say what it wants.

use std::collections::BTreeMap;
use std::time::Duration;

use keystrata::schema::{Section, Settings};
use keystrata::source::{Document, Interpolation};
use keystrata::types::Secret;
use keystrata::{Config, ErrorKind, Report, Scope, settings};
use keystrata_test_support::{Workspace, builder, layered, refused, tree, variables, yaml};
use serde::{Deserialize, Serialize};
use serde_json::{Value as Json, json};

pub(crate) fn app(documents: &[&str], pairs: &[(&str, &str)]) -> Config {
    layered(documents).environment(variables(pairs)).add_env("APP").load_blocking().unwrap()
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(untagged)]
enum Tls {
    On(bool),
    CaFile(String),
    Mutual { cert: String },
}

#[test]
fn an_untagged_enum_takes_text_as_the_variant_that_it_spells() {
    for (text, wanted) in [("false", Tls::On(false)), ("off", Tls::On(false)), ("ca.pem", Tls::CaFile("ca.pem".into()))]
    {
        assert_eq!(app(&["tls: true"], &[("APP_TLS", text)]).get("tls"), Ok(wanted));
    }
}

#[test]
fn an_untagged_enum_takes_a_quoted_word_as_text() {
    assert_eq!(yaml(&["tls: 'false'"]).get("tls"), Ok(Tls::CaFile("false".into())));
}

#[test]
fn a_live_untagged_enum_follows_the_variant_of_the_highest_layer() {
    let config = app(&["tls: true"], &[("APP_TLS_CERT", "c")]);
    let live = config.live::<Tls>("tls").unwrap();
    assert_eq!(*live.load(), Tls::Mutual { cert: "c".into() });
    config.set("tls", true).unwrap();
    assert_eq!((config.get("tls"), &*live.load()), (Ok(Tls::On(true)), &Tls::On(true)));
}

#[test]
fn a_variable_stays_text_for_a_type_that_takes_anything() {
    assert_eq!(app(&[], &[("APP_PIN", "12")]).get("pin"), Ok(json!("12")));
}

#[derive(Debug, Default, Deserialize, PartialEq, Serialize)]
struct Verify {
    #[serde(default)]
    verify: bool,
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
#[serde(tag = "type", rename_all = "lowercase", deny_unknown_fields)]
enum Storage {
    Disk {
        path: String,
        sync: bool,
    },
    S3 {
        version: String,
        #[serde(default)]
        path: String,
        #[serde(default)]
        tls: Verify,
    },
}

fn s3(verify: bool) -> Storage {
    Storage::S3 { version: "16".into(), path: String::new(), tls: Verify { verify } }
}

#[test]
fn a_tagged_enum_converts_its_fields_as_a_struct_does() {
    assert_eq!(
        app(&["storage: {type: S3, version: 16}"], &[("APP_STORAGE_TLS_VERIFY", "true")]).get_strict("storage"),
        Ok(s3(true))
    );
}

#[test]
fn a_bad_variable_in_a_tagged_enum_is_named() {
    let error =
        app(&["storage: {type: S3, version: 16}"], &[("APP_STORAGE_TLS_VERIFY", "maybe")]).get::<Storage>("storage");
    refused(error, ErrorKind::Type, &["APP_STORAGE_TLS_VERIFY", "storage.tls.verify", "boolean"]);
}

#[test]
fn a_missing_field_of_a_tagged_enum_is_named() {
    refused(yaml(&["storage: {type: s3}"]).get::<Storage>("storage"), ErrorKind::Missing, &["storage.version"]);
}

#[test]
fn an_unknown_tag_is_refused_with_the_known_ones() {
    refused(
        yaml(&["storage: {type: s4}"]).get::<Storage>("storage"),
        ErrorKind::Type,
        &["storage.type", "`disk`, `s3`"],
    );
}

#[derive(Debug, Deserialize, PartialEq, Serialize)]
#[serde(rename_all = "lowercase")]
enum External {
    Disk { path: String },
    Memory { size: u8 },
}

#[test]
fn a_higher_layers_variant_replaces_the_default_one() {
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(untagged)]
    enum Untagged {
        Disk { path: String },
        Memory { size: u8 },
    }
    #[derive(Debug, Deserialize, PartialEq, Serialize)]
    #[serde(tag = "t", content = "c", deny_unknown_fields)]
    enum Adjacent {
        Disk { path: String },
        Memory,
    }
    fn over<T: Serialize + serde::de::DeserializeOwned>(default: T, document: &str) -> T {
        layered(&[document]).set_default("k", default).load_blocking().unwrap().get_strict("k").unwrap()
    }
    let path = || "/var".to_owned();
    assert_eq!(over(External::Disk { path: path() }, "k: {memory: {size: 1}}"), External::Memory { size: 1 });
    assert_eq!(over(Untagged::Disk { path: path() }, "k: {size: 1}"), Untagged::Memory { size: 1 });
    assert_eq!(over(Adjacent::Disk { path: path() }, "k: {t: Memory}"), Adjacent::Memory);
    let disk = |sync| Storage::Disk { path: path(), sync };
    assert_eq!(over(disk(true), "k: {type: s3, version: 16}"), s3(false));
    assert_eq!(over(disk(true), "k: {type: disk, sync: false}"), disk(false));
}

#[test]
fn the_highest_of_three_layers_chooses_the_variant() {
    let three = yaml(&["k: {disk: {path: a}}", "k: {memory: {size: 1}}", "k: {disk: {path: b}}"]);
    assert_eq!(three.get("k"), Ok(External::Disk { path: "b".into() }));
}

#[test]
fn two_variants_in_one_layer_are_refused() {
    refused(yaml(&["k: {disk: {path: a}, memory: {size: 1}}"]).get::<External>("k"), ErrorKind::Type, &["`k`"]);
}

#[test]
fn a_higher_layers_variant_replaces_a_declared_default() {
    #[settings]
    #[derive(Debug, PartialEq)]
    enum Cache {
        Disk { path: String },
        Memory { size: u8 },
    }
    #[settings(section = "app")]
    struct App {
        #[setting(default = { "Disk": { "path": "/var" } })]
        cache: Cache,
    }
    let declared = layered(&["app: {cache: {Memory: {size: 1}}}"]).section::<App>().strict().load_blocking().unwrap();
    assert_eq!(declared.section::<App>().unwrap().load().cache, Cache::Memory { size: 1 });
}

#[derive(Debug, Deserialize, PartialEq)]
struct Host {
    #[serde(alias = "hostname", alias = "addr")]
    host: String,
}

#[test]
fn a_serde_alias_is_one_more_spelling_of_its_field() {
    #[derive(Deserialize)]
    struct Flat {
        #[serde(flatten)]
        db: Host,
    }
    for documents in [&["hostname: h"][..], &["addr: a", "hostname: h"], &["hostname: a", "addr: b", "host: h"]] {
        let config = layered(documents).set_default("host", "default").load_blocking().unwrap();
        assert_eq!(
            [config.get_strict::<Host>("").unwrap().host, config.get::<Flat>("").unwrap().db.host],
            ["h", "h"],
            "{documents:?}"
        );
    }
}

#[test]
fn a_field_and_its_alias_in_one_layer_are_refused() {
    refused(yaml(&["{host: a, hostname: b}"]).get::<Host>(""), ErrorKind::Type, &["`host`", "`hostname`"]);
}

#[test]
fn a_value_under_an_alias_replaces_a_declared_default() {
    #[settings(section = "db")]
    struct Declared {
        #[serde(alias = "hostname")]
        #[setting(default = "default")]
        host: String,
    }
    let declared = layered(&["db: {hostname: h}"]).section::<Declared>().strict().load_blocking().unwrap();
    assert_eq!((declared.section::<Declared>().unwrap().load().host.as_str(), declared.get("db.host")), ("h", Ok('h')));
}

#[test]
fn variables_fill_a_map_of_structs() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct Tenant {
        #[serde(default)]
        max_size: u8,
    }
    let config = app(&[], &[("APP_TENANTS_A_MAX_SIZE", "1"), ("APP_TENANTS_EU_WEST_MAX_SIZE", "2")]);
    let wanted =
        BTreeMap::from([("a".to_owned(), Tenant { max_size: 1 }), ("eu_west".to_owned(), Tenant { max_size: 2 })]);
    assert_eq!(config.get("tenants"), Ok(wanted));
}

#[test]
fn a_default_may_hold_a_secret() {
    #[derive(Deserialize, Serialize)]
    struct App {
        port: u16,
        password: Secret,
        pin: Option<Secret<u32>>,
    }
    let default = App { port: 1, password: Secret::new("canary".into()), pin: Some(Secret::new(7)) };
    let config = builder().set_default("", default).load_blocking().unwrap();
    let read: App = config.get("").unwrap();
    assert_eq!((read.password.expose().as_str(), *read.pin.unwrap().expose()), ("canary", 7));
    assert_eq!(tree(&config), json!({ "port": 1, "password": "<secret>", "pin": "<secret>" }));
}

#[test]
fn a_number_too_large_to_set_is_refused_by_its_path() {
    let config = builder().load_blocking().unwrap();
    refused(config.set("a", json!({ "b": [1] }).get("b").map(|_| [u128::MAX])), ErrorKind::Type, &["`a.0`"]);
}

#[test]
fn a_nested_type_is_validated_wherever_it_occurs() {
    #[settings(validate = check)]
    struct Port {
        number: u16,
    }
    fn check(port: &Port, report: &mut Report<'_>) {
        if port.number == 0 {
            report.add("number", "expected a port");
        }
    }
    #[settings]
    #[serde(rename_all = "snake_case")]
    enum External {
        PlainTcp { port: Port },
        Pair(u8, Port),
    }
    #[settings]
    #[serde(tag = "kind")]
    enum Internal {
        Wrapped(Wrapper),
        Timed {
            #[setting(default = "5s")]
            wait: Duration,
        },
    }
    #[settings]
    struct Wrapper(Port);
    #[settings(section = "")]
    struct App {
        a: Vec<External>,
        b: std::collections::VecDeque<Internal>,
    }
    let document = "{a: [{plain_tcp: {port: {number: 0}}}, {pair: [1, {number: 0}]}], b: [{kind: Wrapped, number: 0}, {kind: Timed}]}";
    let error = refused(layered(&[document]).section::<App>().load_blocking(), ErrorKind::Invalid, &[]);
    let keys: Vec<&str> = error.problems().iter().map(|problem| problem.key.as_str()).collect();
    assert_eq!(keys, ["a.0.plain_tcp.port.number", "a.1.pair.1.number", "b.0.number"]);
}

/// All that `config` shows of itself: its `Debug`, its dump and the file that it writes.
fn shown(config: &Config) -> String {
    let here = Workspace::default();
    config.write(here.path("out.yaml"), &Scope::Merged).unwrap();
    format!("{config:?} {} {}", config.dump(), here.read("out.yaml"))
}

#[test]
fn a_secret_field_is_masked_under_any_name() {
    #[derive(Deserialize, schemars::JsonSchema)]
    #[allow(dead_code)]
    struct Derived {
        #[serde(alias = "pw")]
        password: Option<Secret>,
        user: String,
    }
    #[derive(Deserialize, schemars::JsonSchema)]
    #[allow(dead_code)]
    struct Outer {
        #[serde(flatten)]
        inner: Derived,
    }
    let config = layered(&["{a: {pw: canary}}", "{a: {pw: canary, user: u}, b: {pw: canary, user: u}}"])
        .add_section(Section::<Derived>::new("a"))
        .add_section(Section::<Outer>::new("b"))
        .load_blocking()
        .unwrap();
    let said = shown(&config);
    assert!(!said.contains("canary") && tree(&config)["b"]["user"] == "u", "{said}");
}

#[test]
fn a_secret_field_is_masked_in_a_disabled_section() {
    #[settings(section = "off")]
    struct Off {
        _token: Secret,
    }
    let config = layered(&["{off: {_token: canary}}"]).add_section(Off::section().disabled()).load_blocking().unwrap();
    let said = shown(&config);
    assert!(!said.contains("canary"), "{said}");
}

#[test]
fn a_marked_path_is_masked_however_it_is_spelled() {
    let cases: [(&str, &[(&str, &str)]); 6] = [
        ("{}", &[("APP_TOKENS_GITHUB", "canary")]),
        ("tokens.github: canary", &[]),
        ("{'Tokens[0]': canary}", &[]),
        ("{tokens: canary, TOKENS: canary}", &[]),
        ("db: '{\"pass\": \"canary\"}'", &[]),
        ("old: {pass: canary}", &[("APP_OLD_PASS", "canary")]),
    ];
    for (document, pairs) in cases {
        let marked = layered(&[document]).mark_secret("tokens").mark_secret("db.pass").alias("old", "db");
        let config = marked.environment(variables(pairs)).add_env("APP").load_blocking().unwrap();
        assert!(!format!("{config:?} {}", config.dump()).contains("canary"), "{config:?}");
        assert!(config.get::<Json>("").unwrap().to_string().contains("canary"));
    }
}

#[test]
fn a_section_under_two_names_merges_leaf_by_leaf() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct Db {
        host: char,
        port: u8,
    }
    #[derive(Deserialize)]
    struct App {
        #[serde(alias = "database")]
        db: Db,
    }
    let complete = ["db: {host: a, port: 1}", "database: {host: b, port: 2}", "db: {host: h}"];
    for documents in [
        &complete[..],
        &["db: {host: h}", "database: {port: 2}"],
        &["db: {port: 1}", "database: {port: 2}", "db: {host: h}"],
    ] {
        assert_eq!(yaml(documents).get_strict::<App>("").unwrap().db, Db { host: 'h', port: 2 }, "{documents:?}");
    }
    refused(yaml(&["db: {port: 1}", "database: {port: 2}"]).get::<App>("").map(drop), ErrorKind::Missing, &["host"]);
}

#[test]
fn a_leading_zero_makes_a_name() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(untagged)]
    enum Id {
        Number(u8),
        Name(String),
    }
    let config = app(&[], &[("APP_A", "007"), ("APP_B", "7")]);
    assert_eq!((config.get("a"), config.get("b")), (Ok(Id::Name("007".into())), Ok(Id::Number(7))));
}

#[test]
fn a_bare_variant_says_what_it_lacks() {
    #[derive(Debug, Deserialize)]
    #[allow(dead_code)]
    enum Cache {
        Memory { size: u8 },
    }
    let config = app(&[], &[("APP_CACHE", "memory")]);
    refused(config.get::<Cache>("cache"), ErrorKind::Missing, &["`cache.Memory.size`"]);
}

#[test]
fn a_secret_is_masked_at_both_ends_of_a_reference() {
    let cases = [
        ("url: 'x:${env:APP_DB_PASS}'", "APP_DB_PASS"),
        ("url: 'x:${APP_DB_PASS}'", "APP_DB_PASS"),
        ("{db: {pass: '${pw}'}, pw: '${first}', first: canary, url: 'x:${first}'}", "OTHER"),
        ("{db: {pass: '${APP_PW}'}, url: 'x:${pw}'}", "APP_PW"),
    ];
    for (text, variable) in cases {
        let document = Document::new("a.yaml", text).interpolate(Interpolation::new());
        let sources = builder().add_source(document).mark_secret("db.pass").add_env("APP");
        let config = sources.environment(variables(&[(variable, "canary")])).load_blocking().unwrap();
        assert_eq!(config.get::<String>("url").unwrap(), "x:canary");
        assert!(!format!("{config:?} {}", config.dump()).contains("canary"), "{text}: {config:?}");
    }
}

#[test]
fn a_variable_is_still_text_above_a_list_or_a_map() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Job {
        Shell { line: String },
    }
    for (lower, text) in [("[ls]", "echo a,b"), ("{user: u}", r#"{"a": 1}"#)] {
        let config = app(&[&format!("job: {{kind: Shell, line: {lower}}}")], &[("APP_JOB_LINE", text)]);
        assert_eq!(
            (config.get("job.line"), config.get("job")),
            (Ok(text.to_owned()), Ok(Job::Shell { line: text.into() }))
        );
    }
}

#[test]
fn a_map_that_variables_make_is_not_text() {
    refused(app(&[], &[("APP_JOB__LINE", "{}")]).get::<String>("job"), ErrorKind::Type, &["a map"]);
}

#[test]
fn one_bad_field_does_not_get_a_sound_enum_reported() {
    #[settings]
    #[allow(dead_code)]
    enum Backoff {
        Fixed(u8),
        Growing { base: u8 },
    }
    #[settings(section = "")]
    #[allow(dead_code)]
    struct App {
        port: u16,
        backoff: Backoff,
    }
    let sources = layered(&["backoff: {Fixed: 1}", "{port: x, backoff: {Growing: {base: 2}}}"]).section::<App>();
    let error = refused(sources.load_blocking(), ErrorKind::Invalid, &["`port`"]);
    assert_eq!(error.problems().len(), 1, "{error}");
}

#[test]
fn a_list_in_a_lower_layer_does_not_choose_the_variant_of_one_word() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(untagged)]
    enum Hosts {
        Many(Vec<String>),
        One(String),
        All(bool),
    }
    let many = |hosts: &[&str]| Hosts::Many(hosts.iter().map(|host| (*host).to_owned()).collect());
    for (text, wanted) in [
        ("a", Hosts::One("a".into())),
        ("false", Hosts::All(false)),
        (r#"["a"]"#, many(&["a"])),
        ("a,b", many(&["a", "b"])),
    ] {
        assert_eq!(app(&["hosts: [x, y]"], &[("APP_HOSTS", text)]).get("hosts"), Ok(wanted), "{text}");
    }
}

#[test]
fn two_names_of_one_variant_merge() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(rename_all = "lowercase")]
    enum Cache {
        #[serde(alias = "mem")]
        Memory {
            size: Option<u8>,
            ttl: Option<u8>,
        },
        Disk {
            size: Option<u8>,
            ttl: Option<u8>,
        },
        #[serde(alias = "net")]
        Remote(BTreeMap<String, u8>),
    }
    #[derive(Debug, Deserialize, PartialEq)]
    struct Inner {
        cache: Cache,
    }
    #[derive(Debug, Deserialize, PartialEq)]
    struct Flattened {
        #[serde(flatten)]
        inner: Inner,
    }
    for (higher, wanted) in [
        ("APP_CACHE_MEM_TTL", Cache::Memory { size: Some(8), ttl: Some(5) }),
        ("APP_CACHE_DISK_TTL", Cache::Disk { size: None, ttl: Some(5) }),
    ] {
        let config = app(&["cache: {memory: {size: 8, ttl: 1}}"], &[(higher, "5")]);
        assert_eq!(config.get::<Flattened>("").unwrap().inner.cache, wanted);
        assert_eq!(config.get("cache"), Ok(wanted));
    }
    let both = Cache::Remote([("a".into(), 1), ("b".into(), 2)].into());
    assert_eq!(yaml(&["c: {remote: {a: 1}}", "c: {net: {b: 2}}"]).get("c"), Ok(both));
}

#[test]
fn an_optional_field_is_found_under_a_name_in_no_style_of_serde() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Client {
        Http {
            #[serde(rename = "baseURL")]
            base: Option<u8>,
            #[serde(rename = "TLSVerify")]
            verify: Option<u8>,
            #[serde(rename = "X-API-Key")]
            key: Option<u8>,
            #[serde(rename = "$schema")]
            schema: Option<u8>,
        },
    }
    let wanted = Ok(Client::Http { base: Some(1), verify: Some(2), key: Some(3), schema: Some(4) });
    let pairs = [("APP_C_BASE_URL", "1"), ("APP_C_TLSVERIFY", "2"), ("APP_C_X_API_KEY", "3"), ("APP_C_SCHEMA", "4")];
    assert_eq!(app(&["c: {kind: Http}"], &pairs).get_strict("c"), wanted);
    assert_eq!(yaml(&["c: {kind: Http, baseurl: 1, tlsverify: 2, x-api-key: 3, $schema: 4}"]).get_strict("c"), wanted);
}
