//! Reading the library's own types, and what a read costs.

use std::collections::BTreeMap;
use std::net::SocketAddr;
use std::time::{Duration, SystemTime};

use keystrata::ErrorKind;
use keystrata::types::{ByteSize, ConfigPath, Regex, Secret, Url};
use keystrata_test_support::{Workspace, builder, layered, refused, variables, yaml};
use serde::Deserialize;
use serde::de::DeserializeOwned;

fn read<T: DeserializeOwned>(written: &str) -> keystrata::Result<T> {
    yaml(&[&format!("k: {written}")]).get("k")
}

#[test]
fn a_duration_reads_from_text() {
    for (written, millis) in [
        ("1h30m", 5_400_000),
        ("1.5s", 1500),
        (".5m", 30_000),
        ("2000µs", 2),
        ("1m1h", 3_660_000),
        ("0", 0),
        ("2d 1h", 176_400_000),
    ] {
        assert_eq!(read(written), Ok(Duration::from_millis(millis)), "{written}");
    }
    for written in ["30", "-1s", "s", "1x", "1..2s", "99999999999999999999999h"] {
        refused(read::<Duration>(written), ErrorKind::Type, &["with a unit"]);
    }
}

#[test]
fn a_size_reads_from_text() {
    assert_eq!(["512", "10 MB", "1.5KiB"].map(|written| read::<ByteSize>(written).unwrap().0), [512, 10_000_000, 1536]);
    for written in ["lots", "99999999 PB", "-1"] {
        refused(read::<ByteSize>(written), ErrorKind::Type, &["10 MB"]);
    }
}

#[test]
fn a_time_reads_from_text() {
    assert_eq!(read("1970-01-01T01:00:02+01:00"), Ok(SystemTime::UNIX_EPOCH + Duration::from_secs(2)));
}

#[test]
fn a_boolean_reads_from_text() {
    assert_eq!(
        ["yes", "ON", "1", "off", "0"].map(|written| read::<bool>(written).unwrap()),
        [true, true, true, false, false]
    );
    refused(read::<bool>("2"), ErrorKind::Type, &["boolean"]);
}

#[test]
fn an_address_reads_from_text() {
    assert_eq!(read::<SocketAddr>("'[::1]:80'").unwrap().port(), 80);
    assert_eq!(read::<Vec<SocketAddr>>("'[::1]:80, [::2]:81'").unwrap().len(), 2);
}

#[test]
fn a_url_reads_from_text() {
    assert_eq!(read::<Url>("https://a.example/x").unwrap().path(), "/x");
}

#[test]
fn a_regex_reads_from_text() {
    assert!(read::<Regex>("'^a+$'").unwrap().is_match("aa"));
    refused(read::<Regex>("'('"), ErrorKind::Type, &["unclosed group"]);
}

#[test]
fn a_secret_reads_from_text() {
    let secret: Secret = read("hunter2").unwrap();
    assert_eq!((secret.expose().as_str(), format!("{secret} {secret:?}").as_str()), ("hunter2", "<secret> <secret>"));
}

#[test]
fn a_maps_keys_read_from_text() {
    assert_eq!(read("{1: a}"), Ok(BTreeMap::from([(1u8, 'a')])));
}

#[test]
fn a_tuple_refuses_a_list_of_another_length() {
    refused(read::<(u8, u8)>("[1, 2, 3]"), ErrorKind::Type, &["2 items"]);
}

#[test]
fn a_path_resolves_against_the_file_that_named_it() {
    #[derive(Deserialize)]
    struct Flat {
        #[serde(flatten)]
        paths: BTreeMap<String, ConfigPath>,
    }
    let here = Workspace::default();
    let file = here.write("etc/app.yaml", "{cert: tls/a.pem, root: /abs}");
    let config = builder().add_file(file).set_default("other", "plain").load_blocking().unwrap();
    let flat = config.get::<Flat>("").unwrap().paths;
    for (key, wanted) in [("cert", here.path("etc/tls/a.pem")), ("root", "/abs".into()), ("other", "plain".into())] {
        assert_eq!([&*config.get::<ConfigPath>(key).unwrap(), &*flat[key]], [&wanted; 2]);
    }
}

#[test]
fn reading_a_scalar_allocates_nothing() {
    let source = layered(&["{a: {Bee: {c: 1, on: yes, x.y: 2.5, list: [7]}}}"])
        .environment(variables(&[("APP_POOL_MAX_SIZE", "4"), ("APP_A_BEE_C", "2")]));
    let config = source.add_env("APP").set_default("plain.path", 9).load_blocking().unwrap();
    let live = config.live::<u8>("plain.path").unwrap();
    let sub = config.sub("a.Bee");
    let reads = || {
        let numbers =
            ["plain.path", "a.bee.C", "a.Bee.list.0", "pool.max_size"].map(|path| config.get::<u64>(path).unwrap());
        (
            numbers,
            config.get::<bool>("a.Bee.on").unwrap(),
            sub.get::<f64>("x.y").unwrap(),
            config.get_or("absent", 1u8).unwrap(),
            *live.load(),
        )
    };
    // A thread's first read registers it with `arc-swap`.
    assert_eq!(reads(), ([9, 2, 7, 4], true, 2.5, 1, 9));
    assert_eq!(allocation_counter::measure(|| _ = std::hint::black_box(reads())).count_total, 0);
}
