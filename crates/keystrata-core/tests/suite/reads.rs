//! Typed reads.

use keystrata_core::{ErrorKind, Snapshot, Target, Value};
use keystrata_test_support::refused;
use serde::Deserialize;
use serde::de::DeserializeOwned;

use crate::stack::{layered, yaml};

fn read<T: DeserializeOwned>(written: &str) -> keystrata_core::Result<T> {
    yaml(&[&format!("k: {written}")]).get("k")
}

#[test]
fn integers_are_exact() {
    assert_eq!(
        (read("18446744073709551615"), read("-9223372036854775808"), read("'0x1f'"), read("1e3")),
        (Ok(u64::MAX), Ok(i64::MIN), Ok(31), Ok(1000))
    );
}

#[test]
fn a_value_that_is_no_such_integer_is_an_error() {
    for written in ["256", "-1", "1.5", "abc", "''", "true", "[1]", "18446744073709551616"] {
        refused(read::<u8>(written), ErrorKind::Type, &["0.yaml line 1", "`k`", "u8"]);
    }
}

#[test]
fn a_number_too_large_for_f32_is_an_error() {
    refused(read::<f32>("1e39"), ErrorKind::Type, &["range"]);
}

#[test]
fn a_string_keeps_the_spelling_of_what_looked_like_a_number() {
    for written in ["0071", "1.10", "0x1F", "1e3", "True", "no", "+5"] {
        assert_eq!(read::<String>(written).unwrap(), written);
    }
}

#[derive(Debug, Deserialize, PartialEq)]
enum Mode {
    Fast,
    Limited { rate: u8 },
}

#[test]
fn enums_and_fields_ignore_case() {
    assert_eq!((read("fast"), read("{limited: {RATE: 2}}")), (Ok(Mode::Fast), Ok(Mode::Limited { rate: 2 })));
}

#[test]
fn an_unknown_variant_is_told_the_known_ones() {
    refused(read::<Mode>("slow"), ErrorKind::Type, &["`Fast`, `Limited`"]);
}

#[test]
fn a_missing_field_is_named_under_its_variant() {
    refused(read::<Mode>("{limited: {}}"), ErrorKind::Missing, &["k.Limited.rate"]);
}

#[test]
fn a_strict_read_lists_unknown_keys() {
    #[derive(Debug, Deserialize)]
    #[allow(dead_code)]
    struct Server {
        host: String,
        #[serde(default)]
        timeout: u8,
    }
    let config = yaml(&["server:\n  host: h\n  timeuot: 1\n  zzz: 2"]);
    config.get::<Server>("server").unwrap();
    assert_eq!(
        config.get_strict::<Server>("server").unwrap_err().to_string(),
        "the configuration has 2 problems\n  - `server.timeuot`: unknown key (from 0.yaml line 3); did you mean `timeout`?\n  - `server.zzz`: unknown key (from 0.yaml line 4); remove it"
    );
}

fn with_hook() -> Snapshot {
    let hook = |value: &Value, target| match (value.as_str(), target) {
        (Some("many"), Target::Integer) => Ok(Some(Value::from(100))),
        (Some("few"), _) => Err("say how many".to_owned()),
        _ => Ok(None),
    };
    layered(&["{a: many, b: few}"]).convert(hook).load().unwrap()
}

#[test]
fn a_hook_converts_only_for_its_target() {
    let config = with_hook();
    assert_eq!(config.get("a"), Ok(100));
    assert_eq!(config.get::<String>("a").unwrap(), "many");
}

#[test]
fn a_default_stands_in_for_an_absent_value() {
    assert_eq!(with_hook().get_or("c", 3), Ok(3));
}

#[test]
fn a_default_hides_no_error_of_a_hook() {
    refused(with_hook().get_or("b", 3), ErrorKind::Type, &["`b`", "say how many"]);
}

/// Reads deep chains that end in `size` as a tagged enum, an untagged enum and a flattened struct.
fn read_deep_chains(size: &str) -> [keystrata_core::Result<()>; 3] {
    #[derive(Deserialize)]
    #[serde(tag = "kind")]
    #[allow(dead_code)]
    enum Tagged {
        Link { next: Option<Box<Tagged>>, size: Option<u8> },
    }
    #[derive(Deserialize)]
    #[serde(untagged)]
    #[allow(dead_code)]
    enum Untagged {
        Link { next: Box<Untagged> },
        End { size: u8 },
    }
    #[derive(Deserialize)]
    #[allow(dead_code)]
    struct Flat {
        next: Option<Box<Flat>>,
        #[serde(flatten)]
        sized: Sized,
    }
    #[derive(Deserialize)]
    #[allow(dead_code)]
    struct Sized {
        size: Option<u8>,
    }
    let chain = |depth, size| {
        format!("{}{{kind: Link, size: {size}}}{}", "{kind: Link, next: ".repeat(depth), "}".repeat(depth))
    };
    // Serde copies an untagged enum at each level, which makes the deepest too slow for a test.
    [
        read::<Tagged>(&chain(125, size)).map(drop),
        read::<Untagged>(&chain(40, size)).map(drop),
        read::<Flat>(&chain(125, size)).map(drop),
    ]
}

#[test]
fn recursive_types_read_to_the_limit_on_depth() {
    assert_eq!(read_deep_chains("'1'"), [Ok(()), Ok(()), Ok(())]);
}

#[test]
fn a_bad_value_deep_in_a_recursive_type_is_named() {
    for outcome in read_deep_chains("many") {
        refused(outcome, ErrorKind::Type, &["next.size"]);
    }
}

#[test]
fn a_type_that_forgives_errors_reads_the_same_every_time() {
    #[derive(Debug, PartialEq)]
    struct Lenient<T>(Option<T>);

    impl<'de, T: Deserialize<'de>> Deserialize<'de> for Lenient<T> {
        fn deserialize<D: serde::Deserializer<'de>>(from: D) -> Result<Self, D::Error> {
            Ok(Self(T::deserialize(from).ok()))
        }
    }

    let config = yaml(&["{name: web, port: '80', tls: 'true', workers: 4, retries: 256}"]);
    for _ in 0..2 {
        assert_eq!(config.get("name"), Ok(Lenient(Some("web".to_owned()))));
        assert_eq!(config.get("port"), Ok(Lenient(Some(80_u16))));
        assert_eq!(config.get("tls"), Ok(Lenient(Some(true))));
        assert_eq!(config.get("workers"), Ok(Lenient(Some(4_u8))));
        assert_eq!(config.get("retries"), Ok(Lenient(None::<u8>)));
    }
}
