//! Every shape that serde has, inside every other, and the ways in which a value can be written.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::Duration;

use fastrand::Rng;
use keystrata::settings;
use keystrata::types::{ByteSize, Secret};
use serde::{Serialize, Serializer};
use serde_json::Value as Json;

use crate::pick;

#[settings(section = "zoo")]
#[derive(Serialize)]
pub(crate) struct Zoo {
    plain: Leaves,
    external: External,
    internal: Internal,
    adjacent: Adjacent,
    untagged: Untagged,
    #[serde(default)]
    list: Vec<Internal>,
    #[serde(default)]
    named: BTreeMap<String, Inner>,
    #[serde(default)]
    flat: Option<Flat>,
    #[serde(default)]
    open: Option<Open>,
}

/// Scalars, each of which looks like some other type when it is text.
#[settings]
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Leaves {
    version: String,
    retry_count: u16,
    #[serde(default)]
    use_tls: bool,
    #[serde(default)]
    max_idle_time: Option<Duration>,
    #[serde(default)]
    ratio: Option<f64>,
    #[serde(default)]
    size: Option<ByteSize>,
    #[serde(default)]
    address: Option<SocketAddr>,
    #[serde(default)]
    mode: Option<Mode>,
    #[serde(default)]
    weights: BTreeMap<u8, i32>,
    #[serde(default)]
    labels: Vec<String>,
    #[serde(default, alias = "passwd", serialize_with = "exposed_if_set")]
    pass_phrase: Option<Secret>,
    #[serde(default)]
    switch: Option<Switch>,
}

#[settings]
#[derive(Clone, Serialize)]
#[serde(rename_all = "kebab-case")]
enum Mode {
    ReadOnly,
    Fast,
}

#[settings]
#[derive(Serialize)]
#[serde(untagged)]
enum Switch {
    File(String),
    On(bool),
    Level(u8),
}

#[settings]
#[derive(Serialize)]
#[serde(rename_all = "kebab-case")]
struct Inner {
    #[serde(default)]
    verify_peer: bool,
    port: u16,
    #[serde(default, serialize_with = "exposed_if_set")]
    token: Option<Secret>,
}

#[settings]
#[derive(Serialize)]
#[serde(rename_all = "snake_case")]
enum External {
    Off,
    Wait(Duration),
    Pair(u8, String),
    RateLimit { burst_size: u32, inner: Option<Inner> },
    Nested(Box<Internal>),
}

#[settings]
#[derive(Serialize)]
#[serde(tag = "kind", rename_all = "lowercase")]
enum Internal {
    Null,
    Leaves(Box<Leaves>),
    Store {
        bucket: String,
        #[serde(default)]
        tls: Option<Inner>,
        #[serde(default)]
        by_name: BTreeMap<String, Inner>,
    },
    Chain {
        next: Box<Internal>,
        #[serde(default)]
        choice: Option<Untagged>,
        #[serde(default)]
        extra: Option<External>,
        #[serde(default)]
        pair: Option<Adjacent>,
    },
}

#[settings]
#[derive(Serialize)]
#[serde(tag = "t", content = "c")]
enum Adjacent {
    Idle,
    Count(u32),
    #[serde(rename_all = "camelCase")]
    Window {
        wait_time: Duration,
        #[serde(default)]
        is_sliding: bool,
    },
}

#[settings]
#[derive(Serialize)]
#[serde(untagged)]
enum Untagged {
    On(bool),
    Timeout(Duration),
    Name(String),
    Retry { wait: Duration, label: String },
    Limit { most: u32, label: u32, inner: Option<Inner> },
}

#[settings]
#[derive(Serialize)]
#[serde(rename_all = "camelCase")]
struct Flat {
    #[serde(default)]
    own_name: Option<String>,
    #[serde(flatten)]
    leaves: Leaves,
    #[serde(flatten)]
    auth: Auth,
}

#[settings]
#[derive(Serialize)]
#[serde(tag = "auth", rename_all = "lowercase")]
enum Auth {
    Anonymous,
    Key {
        #[serde(serialize_with = "exposed")]
        api_key: Secret,
    },
}

#[settings]
#[derive(Serialize)]
struct Open {
    limit: u32,
    #[serde(flatten, serialize_with = "all_exposed")]
    rest: BTreeMap<String, Secret>,
}

fn exposed<S: Serializer>(secret: &Secret, out: S) -> Result<S::Ok, S::Error> {
    secret.expose().serialize(out)
}

fn exposed_if_set<S: Serializer>(secret: &Option<Secret>, out: S) -> Result<S::Ok, S::Error> {
    secret.as_ref().map(Secret::expose).serialize(out)
}

fn all_exposed<S: Serializer>(secrets: &BTreeMap<String, Secret>, out: S) -> Result<S::Ok, S::Error> {
    out.collect_map(secrets.iter().map(|(key, secret)| (key, secret.expose())))
}

/// What each secret starts with, and nothing else holds.
pub(crate) const CANARY: &str = "canary";

fn secret(rng: &mut Rng) -> Secret {
    Secret::new(format!("{CANARY}{}", rng.u16(..)))
}

fn maybe<T>(rng: &mut Rng, make: impl FnOnce(&mut Rng) -> T) -> Option<T> {
    if rng.bool() { Some(make(rng)) } else { None }
}

fn some<T, C: FromIterator<T>>(rng: &mut Rng, mut make: impl FnMut(&mut Rng, usize) -> T) -> C {
    (0..rng.usize(..3)).map(|index| make(rng, index)).collect()
}

fn text(rng: &mut Rng) -> String {
    pick(rng, &["16", "1.10", "0071", "true", "no", "5s", "word", "a b"]).to_owned()
}

fn duration(rng: &mut Rng) -> Duration {
    Duration::from_secs(rng.u64(1..90))
}

fn inner(rng: &mut Rng) -> Inner {
    Inner { verify_peer: rng.bool(), port: rng.u16(..20), token: maybe(rng, secret) }
}

fn by_name(rng: &mut Rng) -> BTreeMap<String, Inner> {
    some(rng, |rng, index| (["east", "west"][index].to_owned(), inner(rng)))
}

fn leaves(rng: &mut Rng) -> Leaves {
    Leaves {
        version: text(rng),
        retry_count: rng.u16(..20),
        use_tls: rng.bool(),
        max_idle_time: maybe(rng, duration),
        ratio: maybe(rng, |rng| pick(rng, &[0.5, 16.0, -2.25])),
        size: maybe(rng, |rng| ByteSize(pick(rng, &[16, 1 << 20]))),
        address: maybe(rng, |rng| ([127, 0, 0, 1], rng.u16(..)).into()),
        mode: maybe(rng, |rng| pick(rng, &[Mode::ReadOnly, Mode::Fast])),
        weights: some(rng, |rng, _| (rng.u8(..20), rng.i32(-20..20))),
        labels: some(rng, |rng, _| text(rng)),
        pass_phrase: maybe(rng, secret),
        switch: maybe(rng, |rng| match rng.u8(..3) {
            0 => Switch::File("ca.pem".into()),
            1 => Switch::On(rng.bool()),
            _ => Switch::Level(rng.u8(..20)),
        }),
    }
}

fn external(rng: &mut Rng, depth: u8) -> External {
    match rng.u8(..if depth == 0 { 4 } else { 5 }) {
        0 => External::Off,
        1 => External::Wait(duration(rng)),
        2 => External::Pair(rng.u8(..20), text(rng)),
        3 => External::RateLimit { burst_size: rng.u32(..20), inner: maybe(rng, inner) },
        _ => External::Nested(internal(rng, depth - 1).into()),
    }
}

fn internal(rng: &mut Rng, depth: u8) -> Internal {
    match rng.u8(..if depth == 0 { 3 } else { 5 }) {
        0 => Internal::Null,
        1 => Internal::Leaves(leaves(rng).into()),
        2 => Internal::Store { bucket: text(rng), tls: maybe(rng, inner), by_name: by_name(rng) },
        _ => Internal::Chain {
            next: internal(rng, depth - 1).into(),
            choice: maybe(rng, untagged),
            extra: maybe(rng, |rng| external(rng, depth - 1)),
            pair: maybe(rng, adjacent),
        },
    }
}

fn adjacent(rng: &mut Rng) -> Adjacent {
    match rng.u8(..3) {
        0 => Adjacent::Idle,
        1 => Adjacent::Count(rng.u32(..20)),
        _ => Adjacent::Window { wait_time: duration(rng), is_sliding: rng.bool() },
    }
}

fn untagged(rng: &mut Rng) -> Untagged {
    match rng.u8(..5) {
        0 => Untagged::On(rng.bool()),
        1 => Untagged::Timeout(duration(rng)),
        2 => Untagged::Name("word".into()),
        3 => Untagged::Retry { wait: duration(rng), label: text(rng) },
        _ => Untagged::Limit { most: rng.u32(..20), label: rng.u32(..20), inner: maybe(rng, inner) },
    }
}

impl Zoo {
    pub(crate) fn random(rng: &mut Rng) -> Self {
        let auth = |rng: &mut Rng| if rng.bool() { Auth::Anonymous } else { Auth::Key { api_key: secret(rng) } };
        Self {
            plain: leaves(rng),
            external: external(rng, 2),
            internal: internal(rng, 2),
            adjacent: adjacent(rng),
            untagged: untagged(rng),
            list: some(rng, |rng, _| internal(rng, 1)),
            named: by_name(rng),
            flat: maybe(rng, |rng| Flat { own_name: maybe(rng, text), leaves: leaves(rng), auth: auth(rng) }),
            open: maybe(rng, |rng| Open {
                limit: rng.u32(..20),
                rest: some(rng, |rng, index| (["one", "two_words"][index].to_owned(), secret(rng))),
            }),
        }
    }

    /// As a person would write it, secrets included: what is unset or empty is left out.
    pub(crate) fn written(&self) -> Json {
        fn tidy(json: &mut Json) {
            if let Some(seconds) = json["secs"].as_u64() {
                *json = format!("{seconds}s").into();
            }
            match json {
                Json::Object(map) => {
                    map.values_mut().for_each(tidy);
                    map.retain(|_, value| {
                        !(value.is_null() || *value == Json::Array(Vec::new()) || *value == serde_json::json!({}))
                    });
                }
                Json::Array(items) => items.iter_mut().for_each(tidy),
                _ => {}
            }
        }
        let mut json = serde_json::to_value(self).unwrap();
        tidy(&mut json);
        json
    }
}
