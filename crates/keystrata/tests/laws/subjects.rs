//! Fields as other crates and people's own code read them, each with values that it takes.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::collections::{BTreeMap, BTreeSet};
use std::fmt::{self, Debug};
use std::net::IpAddr;
use std::time::{Duration, SystemTime};

use fastrand::Rng;
use keystrata::schema::schemars::JsonSchema;
use keystrata::settings;
use secrecy::{ExposeSecret, SecretString};
use serde::de::value::MapAccessDeserializer;
use serde::de::{DeserializeOwned, Error, MapAccess, SeqAccess, Visitor};
use serde::{Deserialize, Deserializer};
use serde_aux::field_attributes as aux;
use serde_json::{Value as Json, json};
use serde_with::base64::Base64;
use serde_with::formats::{CommaSeparator, Flexible};
use serde_with::{
    BoolFromInt, DefaultOnError, DefaultOnNull, DisplayFromStr, DurationSeconds, Map, MapSkipError, NoneAsEmptyString,
    OneOrMany, PickFirst, StringWithSeparator, VecSkipError, serde_as,
};

/// A struct with one field, `value`.
pub(crate) trait Subject: DeserializeOwned + JsonSchema + Debug + Send + Sync + 'static {
    /// The values that mean the same as untyped text and in capitals, and then those that need a document.
    fn samples() -> [Vec<Json>; 2];
}

/// What must hold for every subject.
pub(crate) trait Law {
    fn check<S: Subject>(rng: &mut Rng);
}

macro_rules! subjects {
    ($($name:ident { $(#[$($attribute:tt)*])* value: $kind:ty } reads $samples:tt $(and $typed:tt)?;)*) => {
        $(
            #[settings]
            #[serde_as]
            #[derive(Debug)]
            pub(crate) struct $name {
                $(#[$($attribute)*])*
                value: $kind,
            }

            impl Subject for $name {
                fn samples() -> [Vec<Json>; 2] {
                    let typed = json!([$($typed)?]).get(0).cloned().unwrap_or(json!([]));
                    serde_json::from_value(json!([$samples, typed])).unwrap()
                }
            }
        )*

        pub(crate) fn for_each_subject<L: Law>(rng: &mut Rng) {
            $(L::check::<$name>(rng);)*
        }
    };
}

subjects! {
    Forgiven { #[serde_as(as = "DefaultOnError")] value: u8 } reads [7, 300] and ["7", [1]];
    ForgivenEnum { #[serde_as(as = "DefaultOnError")] value: Option<Auth> }
        reads [{ "type": "basic", "user": "ann" }, { "type": "none" }, { "type": "basic" }, { "type": "basic", "user": "a", "tries": 2 }];
    NullAsDefault { #[serde_as(as = "DefaultOnNull")] value: Vec<u8> } reads [[1, 2]] and [null];
    Displayed { #[serde_as(as = "DisplayFromStr")] value: u16 } reads ["80", "007"];
    Skipping { #[serde_as(as = "VecSkipError<_>")] value: Vec<Auth> }
        reads [[{ "type": "none" }, 3, { "type": "basic", "user": "a", "tries": 2 }, { "type": "other" }]];
    SkippingNumbers { #[serde_as(as = "VecSkipError<_>")] value: Vec<u8> } reads [[1, "x", 300, 4]] and [["2", true]];
    SkippingEntries { #[serde_as(as = "MapSkipError<_, _>")] value: BTreeMap<String, u8> }
        reads [{ "1": 1, "2": "x" }] and [{ "a": "3" }];
    OneOrSeveral { #[serde_as(as = "OneOrMany<_>")] value: Vec<String> } reads ["a", ["a", "b"]] and ["a,b", "[1]"];
    FirstThatFits { #[serde_as(as = "PickFirst<(_, DisplayFromStr)>")] value: u32 } reads [5, "6"];
    Separated { #[serde_as(as = "StringWithSeparator::<CommaSeparator, u8>")] value: Vec<u8> } reads ["1,2"] and [""];
    Blank { #[serde_as(as = "NoneAsEmptyString")] value: Option<String> } reads ["a", "null"] and [""];
    Seconds { #[serde_as(as = "DurationSeconds<u64, Flexible>")] value: Duration } reads [30, "30", 1.5];
    Encoded { #[serde_as(as = "Base64")] value: Vec<u8> } reads ["AQID", "1234"];
    ZeroOrOne { #[serde_as(as = "BoolFromInt")] value: bool } reads [0, 1];
    Pairs { #[serde_as(as = "Map<_, _>")] #[schemars(with = "BTreeMap<String, u8>")] value: Vec<(String, u8)> }
        reads [{ "1": 1 }] and [{ "b": 1, "a": 2 }];
    Variants { #[serde_as(as = "serde_with::EnumMap")] #[schemars(with = "BTreeMap<String, u8>")] value: Vec<Codec> }
        reads [{ "gzip": 1 }] and [{ "zstd": 2, "gzip": 1 }, {}];
    Embedded { #[serde_as(as = "serde_with::json::JsonString")] #[schemars(with = "String")] value: Vec<u8> }
        reads ["[1, 2]"];

    NumberFromText { #[serde(deserialize_with = "aux::deserialize_number_from_string")] value: u64 } reads [5, "5"];
    OptionalNumber { #[serde(default, deserialize_with = "aux::deserialize_option_number_from_string")] value: Option<f32> }
        reads ["1.5", 2] and [null, ""];
    BoolFromAnything { #[serde(deserialize_with = "aux::deserialize_bool_from_anything")] value: bool }
        reads [1, 0.0, "true", "0", false];
    TextFromNumber { #[serde(deserialize_with = "aux::deserialize_string_from_number")] value: String }
        reads [5, 1.5, "a", "1e3"];
    ListFromText { #[serde(deserialize_with = "aux::deserialize_vec_from_string_or_vec")] value: Vec<u8> }
        reads ["1,2", [3]];
    EmptyAsNone { #[serde(deserialize_with = "aux::deserialize_default_from_empty_object")] value: Option<Build> }
        reads [{}, { "context": "." }];

    Human { #[serde(with = "humantime_serde")] #[schemars(with = "String")] value: Duration }
        reads ["15 seconds", "1h 30m", "2weeks"];
    HumanTime { #[serde(default, with = "humantime_serde")] #[schemars(with = "Option<String>")] value: Option<SystemTime> }
        reads ["2018-05-11 18:28:30"] and [null];
    Address { value: url::Url } reads ["https://a.example/?b=1,2", "postgres://u:p@h/db"];
    Password { value: Exposed } reads ["hunter2", "007", "true"];

    Swallowed { #[serde(deserialize_with = "or_default")] value: Option<Auth> }
        reads [{ "type": "basic", "user": "ann", "tries": 2 }] and [{ "type": "basic", "user": 1 }];
    Reworded { #[serde(deserialize_with = "reworded")] value: Auth } reads [{ "user": "ann", "type": "basic" }];
    Scaled { #[serde(default = "page", deserialize_with = "kibibytes")] value: u64 } reads [2, 0];
    TextOrMap { #[serde(deserialize_with = "text_or_map")] value: Build }
        reads [".", { "context": ".", "jobs": 2 }, { "context": "a" }];
    Words { value: Command } reads ["cut -d, -f1", ["a", "b"]] and ["[x]"];
    NameOrOff { value: Toggle } reads ["false", "a"] and [false];
    Converted { value: FirstHost } reads [{ "hosts": ["10.0.0.1", "::1"] }];
    Checked { value: Range } reads [[1, 2], [0, 0]];
    Either { value: Id } reads [1, 1.5, "108204268033311374519", u64::MAX] and ["1"];
    Unique { value: BTreeSet<i8> } reads [[2, 1, 2]];
    Anything { value: Json } reads ["a", ["b"]] and [{ "a": [1, "2", null], "B": {} }, "{\"a\": 1}"];
}

#[settings]
#[derive(Debug)]
#[serde(tag = "type", rename_all = "lowercase")]
pub(crate) enum Auth {
    None,
    Basic { user: String, tries: Option<u8> },
}

#[settings]
#[derive(Debug)]
#[serde(rename_all = "lowercase")]
pub(crate) enum Codec {
    Gzip(u8),
    Zstd(u8),
}

#[settings]
#[derive(Debug)]
pub(crate) struct Build {
    context: String,
    jobs: Option<u8>,
}

#[settings]
#[derive(Debug)]
#[serde(untagged)]
pub(crate) enum Id {
    Text(String),
    Integer(u64),
    Float(f64),
}

#[settings]
pub(crate) struct Exposed(#[schemars(with = "String")] SecretString);

impl Debug for Exposed {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.expose_secret().fmt(out)
    }
}

fn or_default<'de, D: Deserializer<'de>>(input: D) -> Result<Option<Auth>, D::Error> {
    Ok(Option::deserialize(input).unwrap_or_default())
}

fn reworded<'de, D: Deserializer<'de>>(input: D) -> Result<Auth, D::Error> {
    Auth::deserialize(input).map_err(Error::custom)
}

fn page() -> u64 {
    4096
}

fn kibibytes<'de, D: Deserializer<'de>>(input: D) -> Result<u64, D::Error> {
    Ok(u64::from(u32::deserialize(input)?) * 1024)
}

fn text_or_map<'de, D: Deserializer<'de>>(input: D) -> Result<Build, D::Error> {
    struct Either;
    impl<'de> Visitor<'de> for Either {
        type Value = Build;

        fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
            out.write_str("string or map")
        }

        fn visit_str<E>(self, context: &str) -> Result<Build, E> {
            Ok(Build { context: context.to_owned(), jobs: None })
        }

        fn visit_map<A: MapAccess<'de>>(self, map: A) -> Result<Build, A::Error> {
            Build::deserialize(MapAccessDeserializer::new(map))
        }
    }
    input.deserialize_any(Either)
}

#[derive(Debug, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
pub(crate) struct Command(Vec<String>);

impl<'de> Deserialize<'de> for Command {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct Words;
        impl<'de> Visitor<'de> for Words {
            type Value = Command;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("an array of words, or one line")
            }

            fn visit_str<E>(self, line: &str) -> Result<Command, E> {
                Ok(Command(line.split(' ').map(str::to_owned).collect()))
            }

            fn visit_seq<A: SeqAccess<'de>>(self, mut words: A) -> Result<Command, A::Error> {
                std::iter::from_fn(|| words.next_element().transpose()).collect::<Result<_, _>>().map(Command)
            }
        }
        input.deserialize_any(Words)
    }
}

#[derive(Debug, JsonSchema)]
#[schemars(crate = "keystrata::schema::schemars")]
pub(crate) struct Toggle(Option<String>);

impl<'de> Deserialize<'de> for Toggle {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        struct NameOrFalse;
        impl Visitor<'_> for NameOrFalse {
            type Value = Toggle;

            fn expecting(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
                out.write_str("a string")
            }

            fn visit_str<E>(self, name: &str) -> Result<Toggle, E> {
                Ok(Toggle(Some(name.to_owned())))
            }

            fn visit_bool<E: Error>(self, is_on: bool) -> Result<Toggle, E> {
                if is_on { Err(E::custom("it takes a name to be on")) } else { Ok(Toggle(None)) }
            }
        }
        input.deserialize_any(NameOrFalse)
    }
}

#[settings]
pub(crate) struct Hosts {
    hosts: Vec<IpAddr>,
}

#[settings]
#[derive(Debug)]
#[serde(from = "Hosts")]
pub(crate) struct FirstHost(IpAddr);

impl From<Hosts> for FirstHost {
    fn from(raw: Hosts) -> Self {
        Self(raw.hosts[0])
    }
}

#[settings]
#[derive(Debug)]
#[serde(try_from = "(u8, u8)")]
pub(crate) struct Range {
    low: u8,
    high: u8,
}

impl TryFrom<(u8, u8)> for Range {
    type Error = &'static str;

    fn try_from((low, high): (u8, u8)) -> Result<Self, Self::Error> {
        if low <= high { Ok(Self { low, high }) } else { Err("expected the smaller number first") }
    }
}
