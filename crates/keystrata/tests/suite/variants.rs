//! Which variant an enum reads as, when it is flattened or when layers and variables each give a part.

use std::collections::BTreeMap;
use std::time::Duration;

use keystrata::{Config, ErrorKind};
use keystrata_test_support::{layered, refused, variables, yaml};
use serde::Deserialize;

use crate::shapes::app;

#[derive(Debug, Deserialize, PartialEq)]
#[serde(rename_all = "snake_case")]
enum Retry {
    Fixed(Duration),
    Range(u8, u8),
    #[serde(alias = "exp")]
    ExpBackoff {
        base: u8,
        max_tries: Option<u8>,
    },
}

const FIXED: Retry = Retry::Fixed(Duration::from_secs(5));

#[derive(Debug, Deserialize, PartialEq)]
struct Rest {
    port: u16,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Step {
    name: String,
    #[serde(flatten)]
    retry: Retry,
    #[serde(flatten)]
    rest: Rest,
}

#[test]
fn an_externally_tagged_enum_can_be_flattened() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Plan {
        One { step: Step, last: bool },
    }
    let lower = "a: {kind: One, last: true, step: {name: 1, port: '2', fixed: 5s}}";
    for (pairs, retry) in [
        (&[][..], FIXED),
        (&[("APP_A_STEP_RANGE", "1,2")], Retry::Range(1, 2)),
        (&[("APP_A_STEP_EXP_BACKOFF_BASE", "3")], Retry::ExpBackoff { base: 3, max_tries: None }),
    ] {
        let config = app(&[lower], pairs);
        let step = Step { name: "1".into(), retry, rest: Rest { port: 2 } };
        assert_eq!(config.get_strict::<Step>("a.step").as_ref(), Ok(&step));
        assert_eq!(config.get_strict("a"), Ok(Plan::One { step, last: true }));
    }
}

#[test]
fn a_flattened_variant_that_does_not_read_is_refused_for_its_own_fault() {
    let read = |fields: &str| yaml(&[&format!("{{name: n, port: 1, {fields}}}")]).get::<Step>("");
    refused(read("fixed: 5s, range: [1, 2]"), ErrorKind::Type, &["takes one variant"]);
    refused(read("fixed: 5"), ErrorKind::Type, &["`fixed`", "a duration"]);
    refused(read("exp: {}"), ErrorKind::Missing, &["base"]);
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(untagged)]
enum When {
    Cron { cron: String },
    Every { every: Duration, jitter: Option<Duration> },
}

const EVERY: When = When::Every { every: Duration::from_secs(5), jitter: None };

#[test]
fn a_bad_value_is_no_reason_to_drop_its_layer() {
    refused(yaml(&["cron: x", "every: 5"]).get::<When>(""), ErrorKind::Type, &["`every`"]);
    refused(yaml(&["{every: 1s, jitter: 1}", "every: 5s"]).get::<When>(""), ErrorKind::Type, &["`jitter`"]);
}

#[test]
fn a_bad_value_is_no_reason_to_drop_an_optional_variant() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct Job {
        #[serde(flatten)]
        when: Option<When>,
    }
    refused(yaml(&["{every: 5s, jitter: 1}"]).get::<Job>(""), ErrorKind::Type, &["`jitter`"]);
}

#[test]
fn a_bad_value_in_a_variant_that_was_replaced_does_no_harm() {
    assert_eq!(yaml(&["every: 5", "cron: x"]).get(""), Ok(When::Cron { cron: "x".into() }));
}

#[test]
fn the_highest_layer_chooses_the_variant_of_a_flattened_untagged_enum() {
    #[derive(Debug, Deserialize, PartialEq)]
    struct Job {
        name: String,
        next: Option<When>,
        #[serde(flatten)]
        when: When,
    }
    let lower = "{name: n, cron: x, next: {every: 5s}}";
    for config in [app(&[lower], &[("APP_EVERY", "5s")]), yaml(&[lower, "every: 5s"])] {
        assert_eq!(config.get_strict(""), Ok(Job { name: "n".into(), next: Some(EVERY), when: EVERY }));
    }
}

#[test]
fn a_variable_may_continue_a_variant_and_its_alias() {
    let config = app(&["a: {exp: {base: 1}}"], &[("APP_A_EXP_BACKOFF_MAX_TRIES", "3")]);
    assert_eq!(config.get("a"), Ok(Retry::ExpBackoff { base: 1, max_tries: Some(3) }));
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(tag = "kind")]
enum Auth {
    Basic { user: String },
    Bearer { token: String },
}

#[derive(Debug, Deserialize, PartialEq)]
struct Guarded {
    auth: Option<Auth>,
    auth_user: Option<String>,
}

#[test]
fn variables_for_a_variant_without_its_tag_are_an_error() {
    refused(app(&[], &[("APP_AUTH_TOKEN", "t")]).get::<Guarded>(""), ErrorKind::Missing, &["`auth.kind`"]);
}

#[test]
fn variables_that_are_not_for_a_variant_need_no_tag() {
    let others = app(&[], &[("APP_AUTH_USER", "u"), ("APP_AUTH_OTHER", "x")]);
    assert_eq!(others.get(""), Ok(Guarded { auth: None, auth_user: Some("u".into()) }));
}

#[derive(Debug, Deserialize, PartialEq)]
struct Route {
    url: String,
    max_body: Option<u8>,
}

fn route(url: &str, max_body: Option<u8>) -> Route {
    Route { url: url.into(), max_body }
}

#[test]
fn variables_make_new_entries_of_a_map() {
    let config = app(&["r: {eu: {url: a}}"], &[("APP_R_EU_WEST_URL", "b"), ("APP_R_EU_MAX_BODY", "1")]);
    let wanted = BTreeMap::from([("eu".to_owned(), route("a", Some(1))), ("eu_west".to_owned(), route("b", None))]);
    assert_eq!(config.get_strict("r"), Ok(wanted));
}

#[test]
fn a_variable_makes_an_entry_whose_key_is_a_number() {
    assert_eq!(app(&[], &[("APP_R_503_FIXED", "5s")]).get("r"), Ok(BTreeMap::from([(503_u16, FIXED)])));
}

#[test]
fn a_variable_replaces_a_field_that_is_written_with_a_dash() {
    assert_eq!(app(&["{url: a, max-body: 1}"], &[("APP_MAX_BODY", "2")]).get(""), Ok(route("a", Some(2))));
}

#[derive(Debug, Deserialize, PartialEq)]
#[serde(untagged)]
enum Login {
    Key { key_file: String },
    Pass { user: String, password: String },
    Token(String),
    Wait(Duration),
}

#[test]
fn half_of_another_variant_is_an_error() {
    let lower = "a: {key_file: k}";
    refused(yaml(&[lower, "a: {user: u, pasword: p}"]).get::<Login>("a"), ErrorKind::Missing, &["password"]);
    refused(app(&[lower], &[("APP_A_PASSWORD", "p")]).get::<Login>("a"), ErrorKind::Missing, &["`a."]);
}

#[test]
fn null_takes_back_the_key_of_a_lower_variant() {
    let switched = yaml(&["a: {key_file: k}", "a: {key_file: null, user: u, password: p}"]);
    assert_eq!(switched.get_strict("a"), Ok(Login::Pass { user: "u".into(), password: "p".into() }));
    assert_eq!(yaml(&["range: [1, 2]", "{range: null, fixed: 5s}"]).get(""), Ok(FIXED));
}

#[test]
fn a_list_that_no_variant_takes_is_refused_as_a_list() {
    refused(yaml(&["a: [1, 2]"]).get::<Login>("a"), ErrorKind::Type, &["found a list"]);
}

#[derive(Debug, Deserialize, PartialEq)]
struct Lists<T> {
    all: Vec<T>,
}

/// A list of two words, with variables that would make maps of its second item and of a third.
fn words_and_key_files() -> Config {
    app(&["all: [a, b]"], &[("APP_ALL_1_KEY_FILE", "k"), ("APP_ALL_2_KEY_FILE", "l")])
}

#[test]
fn a_variable_makes_a_map_of_an_item_if_its_type_takes_one() {
    let config = words_and_key_files();
    let key = |file: &str| Login::Key { key_file: file.into() };
    let all = vec![Login::Token("a".into()), key("k"), key("l")];
    assert_eq!(config.get::<Vec<Login>>("all").as_ref(), Ok(&all));
    assert_eq!(config.get_strict(""), Ok(Lists { all }));
}

#[test]
fn a_variable_is_left_unused_if_the_type_of_its_item_takes_no_map() {
    let config = words_and_key_files();
    assert_eq!(config.get(""), Ok(Lists { all: vec!['a', 'b'] }));
    assert_eq!(config.get("all"), Ok(vec!['a', 'b']));
    refused(config.get_strict::<Lists<char>>(""), ErrorKind::Invalid, &["APP_ALL_1_KEY_FILE"]);
}

#[test]
fn an_enum_that_takes_any_name_has_its_variants_adapted_too() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind", content = "with", rename_all = "lowercase")]
    enum Adjacent {
        Sized {
            size: u32,
        },
        Named {
            size: String,
        },
        #[serde(other)]
        Other,
    }
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(rename_all = "lowercase")]
    enum External {
        Sized {
            size: u32,
        },
        Named {
            size: String,
        },
        #[serde(other)]
        Other,
    }
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Holder {
        Only { parts: Vec<External> },
    }
    let documents = [
        "adjacent: [{kind: sized, with: {size: 1}}, {kind: named, with: {size: a}}, {kind: new}]",
        "holder: {kind: Only, parts: [{sized: {size: 1}}, {named: {size: a}}, new]}",
    ];
    let pairs = [
        ("APP_ADJACENT_0_WITH_SIZE", "7"),
        ("APP_ADJACENT_1_WITH_SIZE", "8"),
        ("APP_HOLDER_PARTS_0_SIZED_SIZE", "7"),
        ("APP_HOLDER_PARTS_1_NAMED_SIZE", "8"),
    ];
    let config = layered(&documents).environment(variables(&pairs)).add_env("APP").load_blocking().unwrap();
    let adjacent = vec![Adjacent::Sized { size: 7 }, Adjacent::Named { size: "8".into() }, Adjacent::Other];
    assert_eq!(config.get_strict("adjacent"), Ok(adjacent));
    let parts = vec![External::Sized { size: 7 }, External::Named { size: "8".into() }, External::Other];
    assert_eq!(config.get_strict("holder"), Ok(Holder::Only { parts }));
}

#[test]
fn a_bad_tag_within_an_untagged_enum_is_blamed_for_itself() {
    #[derive(Debug, Deserialize)]
    #[serde(tag = "algorithm", content = "secret")]
    enum Signing {
        Hs256(#[expect(dead_code, reason = "only the error is of use")] String),
    }
    #[derive(Debug, Deserialize)]
    #[serde(untagged)]
    #[expect(dead_code, reason = "only the error is of use")]
    enum Token {
        Chosen(Signing),
        Usual { secret: String },
    }
    #[derive(Debug, Deserialize)]
    #[expect(dead_code, reason = "only the error is of use")]
    struct Server {
        port: u16,
        #[serde(flatten)]
        token: Token,
    }
    let outcome = yaml(&["port: 1", "{algorithm: Hs999, secret: x}"]).get::<Server>("");
    refused(outcome, ErrorKind::Type, &["`algorithm`", "one of `Hs256`", "1.yaml"]);
}

#[test]
fn code_after_an_untagged_enum_refuses_text_in_its_own_words() {
    #[derive(Deserialize)]
    #[serde(untagged)]
    enum Written {
        List(Vec<String>),
        Text(String),
    }
    #[derive(Debug, Deserialize)]
    #[serde(try_from = "Written")]
    struct Proxies;
    impl TryFrom<Written> for Proxies {
        type Error = String;

        fn try_from(written: Written) -> Result<Self, String> {
            let first = match written {
                Written::List(items) => items.concat(),
                Written::Text(text) => text,
            };
            Err(format!("not a network: {first}"))
        }
    }
    for document in ["proxies: 10.0.0.0/33", "proxies: abc", "proxies: [abc]"] {
        refused(yaml(&[document]).get::<Proxies>("proxies"), ErrorKind::Type, &["not a network: <value>"]);
    }
}

#[test]
fn a_tag_that_is_an_index_selects_the_fields_of_its_variant() {
    #[derive(Debug, Deserialize, PartialEq)]
    #[serde(tag = "kind")]
    enum Store {
        Disk { size: String },
        Memory { size: u8 },
    }
    let config = yaml(&["stores: [{kind: Disk, size: 1}, {kind: 0, size: 2}, {kind: 1, size: '3'}]"]);
    let stores = vec![Store::Disk { size: "1".into() }, Store::Disk { size: "2".into() }, Store::Memory { size: 3 }];
    assert_eq!(config.get("stores"), Ok(stores));
}
