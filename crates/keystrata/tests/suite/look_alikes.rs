//! Of variants that look alike, only the one that serde takes is checked, held and kept in range.

#![allow(dead_code, reason = "values are compared by their `Debug`")]

use std::collections::BTreeMap;
use std::fmt::Debug;
use std::net::{IpAddr, SocketAddr};
use std::num::NonZeroU32;

use keystrata::schema::Section;
use keystrata::schema::schemars::JsonSchema;
use keystrata::{Config, ErrorKind, Report, Result, settings};
use keystrata_test_support::{layered, refused};
use serde::Deserialize;
use serde_json::{Value as Json, json};

use crate::other_names::{Subject, plain};

#[settings(validate = check_size)]
#[derive(Debug)]
struct Strict {
    #[setting(static)]
    port: Option<u16>,
    #[schemars(range(max = 20))]
    size: u32,
}

fn check_size(strict: &Strict, report: &mut Report<'_>) {
    if strict.size == 13 {
        report.add("size", "expected a lucky number");
    }
}

plain! {
    struct Lax {
        port: Option<u16>,
        size: u32,
    }

    #[serde(untagged)]
    enum Host {
        Address(IpAddr),
        Name(String),
    }

    struct App<T> {
        app: T,
    }

    struct Flat<T> {
        #[serde(flatten)]
        inner: T,
    }

    #[serde(tag = "outer")]
    enum Buffered<T> {
        Only { within: T },
    }
}

fn load<T: Subject>(value: &Json) -> Result<Config> {
    let document = json!({ "app": value }).to_string();
    layered(&[&document]).add_section(Section::<App<T>>::new("")).load_blocking()
}

fn agrees<T: Subject>(value: &Json) -> Config {
    let config = load::<T>(value).unwrap_or_else(|error| panic!("{value}: {error}"));
    let ours: App<T> = config.get("").unwrap();
    assert_eq!(format!("{:?}", ours.app), format!("{:?}", T::deserialize(value).unwrap()));
    config
}

/// Serde must read `holding(fields)` as having a `Strict` or a `Lax` with those fields, which lie at `path`.
fn follows_serde<T: Subject>(holding: &dyn Fn(Json) -> Json, path: &str) {
    let sized = |size: u32| holding(json!({ "port": 1, "size": size }));
    println!("{}", sized(1));
    let is_strict = format!("{:?}", T::deserialize(sized(1)).unwrap()).contains("Strict {");
    for (size, words) in [(13, "lucky"), (21, "maximum of 20")] {
        if is_strict {
            assert_eq!(refused(load::<T>(&sized(size)), ErrorKind::Invalid, &["size`", words]).problems().len(), 1);
        } else {
            agrees::<T>(&sized(size));
        }
    }
    let config = agrees::<T>(&sized(1));
    config.get_strict::<T>("app").unwrap();
    assert_eq!(config.set(&format!("app.{path}size"), 21).is_err(), is_strict);
    config.set(&format!("app.{path}port"), 2).unwrap();
    assert_eq!(config.get::<u16>(&format!("app.{path}port")).unwrap(), if is_strict { 1 } else { 2 });
}

/// The same where serde reads the enum as it goes, and in each place where it has taken it whole before.
fn follows_serde_anywhere<T: Subject>(holding: &dyn Fn(Json) -> Json, path: &str) {
    follows_serde::<T>(holding, path);
    follows_serde::<Vec<Option<T>>>(&|fields| json!([null, holding(fields)]), &format!("1.{path}"));
    follows_serde::<Flat<T>>(holding, path);
    let in_variant = |fields| json!({ "outer": "Only", "within": holding(fields) });
    follows_serde::<Buffered<T>>(&in_variant, &format!("within.{path}"));
}

fn with(mut fields: Json, key: &str, value: impl Into<Json>) -> Json {
    fields[key] = value.into();
    fields
}

#[test]
fn the_alias_of_a_tag_means_its_own_variant() {
    plain! {
        #[serde(tag = "kind")]
        enum Internal {
            #[serde(alias = "first")]
            Before(Lax),
            #[serde(alias = "second", alias = "2nd")]
            Checked(Strict),
            #[serde(alias = "third")]
            After(Lax),
        }

        #[serde(tag = "kind", content = "with")]
        enum Adjacent {
            #[serde(alias = "first")]
            Before(Lax),
            #[serde(alias = "second", alias = "2nd")]
            Checked(Strict),
            #[serde(alias = "third")]
            After(Lax),
        }
    }
    for name in ["first", "second", "2nd", "third"] {
        follows_serde_anywhere::<Internal>(&|fields| with(fields, "kind", name), "");
        follows_serde_anywhere::<Adjacent>(&|fields| json!({ "kind": name, "with": fields }), "with.");
    }
}

plain! {
    /// Serde lists the names as `a`, `b`, `c`, `d`, `e`, which does not show whose `b` and `d` are.
    #[serde(tag = "kind", rename_all = "lowercase")]
    enum InOrder {
        #[serde(alias = "b")]
        A(Lax),
        C(Strict),
        #[serde(alias = "d")]
        E(Lax),
    }
}

#[test]
fn an_alias_that_sorts_between_two_names_is_told_by_the_type() {
    plain! {
        #[serde(tag = "kind", content = "with", rename_all = "lowercase")]
        enum Open {
            #[serde(alias = "b")]
            A(Lax),
            #[serde(alias = "d")]
            C(Strict),
            E(Lax),
            #[serde(other)]
            Other,
        }
    }
    for name in ["b", "d"] {
        follows_serde::<InOrder>(&|fields| with(fields, "kind", name), "");
        follows_serde::<Open>(&|fields| json!({ "kind": name, "with": fields }), "with.");
    }
}

#[test]
fn where_serde_hides_the_variant_no_check_is_skipped() {
    let sized = |size: u32| json!({ "kind": "b", "size": size });
    agrees::<Flat<InOrder>>(&sized(1));
    refused(load::<Flat<InOrder>>(&sized(13)), ErrorKind::Invalid, &["lucky"]);
    refused(load::<Flat<InOrder>>(&sized(21)), ErrorKind::Invalid, &["maximum of 20"]);
}

plain! {
    enum Role {
        #[serde(alias = "leader")]
        Primary(Strict),
        #[serde(alias = "follower")]
        Replica(Strict),
    }
}

#[test]
fn variants_with_one_content_type_keep_their_checks_under_an_alias() {
    for name in ["leader", "follower"] {
        follows_serde::<Role>(&|fields| json!({ name: fields }), &format!("{name}."));
        let in_variant = |fields| json!({ "outer": "Only", "within": { name: fields } });
        follows_serde::<Buffered<Role>>(&in_variant, &format!("within.{name}."));
    }
}

#[test]
fn variants_that_both_hold_lists_keep_their_checks_under_an_alias() {
    plain! {
        enum Listed {
            #[serde(alias = "checked")]
            Checked(Vec<Strict>),
            Names(Vec<String>),
        }
    }
    follows_serde_anywhere::<Listed>(&|fields| json!({ "checked": [fields] }), "checked.0.");
}

#[test]
fn a_flattened_alias_of_variants_that_look_alike_is_ambiguous_only_if_they_have_checks() {
    plain! {
        enum Free {
            #[serde(alias = "leader")]
            Primary(Lax),
            Replica(Lax),
        }
    }
    let leader = json!({ "leader": { "size": 13 } });
    agrees::<Flat<Free>>(&leader);
    let words = ["`app.leader`", "0.yaml", "`Primary` or `Replica`", "write the variant's own name"];
    refused(load::<Flat<Role>>(&leader), ErrorKind::Ambiguous, &words);
    agrees::<Flat<Role>>(&json!({ "Primary": { "size": 1 } }));
}

#[test]
fn an_alias_may_be_a_field_of_another_variant() {
    plain! {
        #[serde(tag = "kind")]
        enum Tagged {
            Old { pool: Lax },
            New {
                #[serde(alias = "pool")]
                workers: Strict,
            },
        }

        #[serde(untagged)]
        enum Untagged {
            New {
                version: u8,
                #[serde(alias = "pool")]
                workers: Strict,
            },
            Old { pool: Lax },
        }
    }
    for kind in ["Old", "New"] {
        follows_serde_anywhere::<Tagged>(&|fields| json!({ "kind": kind, "pool": fields }), "pool.");
    }
    follows_serde_anywhere::<Untagged>(&|fields| json!({ "version": 2, "pool": fields }), "pool.");
    follows_serde_anywhere::<Untagged>(&|fields| json!({ "pool": fields }), "pool.");
}

#[test]
fn an_alias_in_a_variant_that_serde_passes_over_moves_no_value() {
    plain! {
        #[serde(untagged)]
        enum Shared {
            First {
                version: u8,
                #[serde(alias = "pool")]
                workers: Strict,
            },
            Second {
                #[serde(alias = "pool")]
                threads: Option<Lax>,
            },
        }

        #[serde(untagged)]
        enum Ignored {
            First {
                version: u8,
                #[serde(alias = "pool")]
                workers: Strict,
            },
            Second { workers: Option<Lax> },
        }

        #[serde(untagged)]
        enum Collected {
            First {
                version: u8,
                #[serde(alias = "pool")]
                workers: Strict,
            },
            Second(BTreeMap<String, Lax>),
        }
    }
    follows_serde_anywhere::<Shared>(&|fields| json!({ "pool": fields }), "pool.");
    follows_serde_anywhere::<Shared>(&|fields| json!({ "version": 2, "pool": fields }), "pool.");
    agrees::<Ignored>(&json!({ "pool": { "size": 13 } }));
    agrees::<Collected>(&json!({ "pool": { "size": 13 } }));
}

#[test]
fn an_untagged_variant_is_checked_though_a_later_one_would_take_the_value() {
    plain! {
        #[serde(untagged)]
        enum Peer<H> {
            Near { host: H, pool: Strict },
            Far { host: String, pool: Lax },
        }

        #[serde(untagged)]
        enum Reversed {
            Near { via: Host, host: IpAddr, pool: Lax },
            Far { via: Host, host: String, pool: Strict },
            Other { via: Json, host: Json, pool: Lax },
        }
    }
    for host in ["::1", "example.test"] {
        let holding = |fields| json!({ "host": host, "pool": fields });
        follows_serde_anywhere::<Peer<IpAddr>>(&holding, "pool.");
        follows_serde_anywhere::<Peer<Host>>(&holding, "pool.");
        follows_serde_anywhere::<Reversed>(&|fields| with(holding(fields), "via", "proxy.test"), "pool.");
    }
}

#[test]
fn an_enum_within_one_variant_does_not_hide_that_another_has_failed() {
    plain! {
        #[serde(untagged)]
        enum Endpoint {
            Address(IpAddr),
            Socket(SocketAddr),
        }

        #[serde(untagged)]
        enum Peer<H, A, B> {
            Near { host: H, pool: A },
            Far { host: Host, pool: B },
            Other { host: Json, pool: A },
        }
    }
    for host in ["::1", "127.0.0.1:80", "example.test"] {
        let holding = |fields| json!({ "host": host, "pool": fields });
        follows_serde_anywhere::<Peer<IpAddr, Lax, Strict>>(&holding, "pool.");
        follows_serde_anywhere::<Peer<IpAddr, Strict, Lax>>(&holding, "pool.");
        follows_serde_anywhere::<Peer<Endpoint, Lax, Strict>>(&holding, "pool.");
        follows_serde_anywhere::<Peer<Endpoint, Strict, Lax>>(&holding, "pool.");
    }
}

#[test]
fn the_range_of_an_untagged_number_holds_if_serde_takes_that_variant() {
    plain! {
        #[serde(untagged)]
        enum Count {
            Small(#[schemars(range(max = 10))] u8),
            Large(u32),
        }
    }
    for good in [10, 256] {
        agrees::<Vec<Count>>(&json!([good]));
    }
    refused(load::<Vec<Count>>(&json!([256, 11])), ErrorKind::Invalid, &["`app.1`", "maximum of 10", "0.yaml"]);
}

#[test]
fn zero_breaks_the_range_of_a_variant_unless_its_type_refuses_zero() {
    plain! {
        #[serde(untagged)]
        enum Rate<N> {
            Burst { rate: u32, burst: u32 },
            Steady {
                #[schemars(range(min = 1))]
                rate: N,
            },
            Off { rate: u32 },
        }
    }
    refused(load::<Rate<u32>>(&json!({ "rate": 0 })), ErrorKind::Invalid, &["`app.rate`", "minimum of 1"]);
    agrees::<Rate<u32>>(&json!({ "rate": 0, "burst": 1 }));
    agrees::<Rate<NonZeroU32>>(&json!({ "rate": 0 }));
}

#[test]
fn alternatives_that_a_schema_gives_to_one_type_are_no_variants() {
    plain! {
        struct Port {
            #[schemars(extend("anyOf" = [
                { "type": "integer", "maximum": 0 },
                { "type": "integer", "minimum": 1024 },
            ]))]
            port: u16,
        }
    }
    for good in [0, 8080] {
        agrees::<Port>(&json!({ "port": good }));
    }
    refused(load::<Port>(&json!({ "port": 80 })), ErrorKind::Invalid, &["`app.port`"]);
}
