//! Typed reads by path.

use std::collections::HashMap;
use std::hint::black_box;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::{Duration, Instant};

use arc_swap::ArcSwap;
use keystrata::Config;
use keystrata::source::Document;
use keystrata_benchmarks::mixed::{self, ABSENT_KEY, TEXT_KEY};
use keystrata_benchmarks::{
    KEY, LARGE, SMALL, compare, layers, leaves, load_config_rs, load_figment, load_ours, time, verdict,
};
use serde::Deserialize;

const READS: u32 = 2_000_000;

/// The table for the cheapest possible read, which is an `ArcSwap` load and one look-up.
fn flat_table(widths: [usize; 3]) -> ArcSwap<foldhash::HashMap<String, i64>> {
    ArcSwap::from_pointee(leaves(widths).map(|path| (path.join("."), 1)).collect())
}

fn with_writer<T>(config: &Config, work: impl FnOnce() -> T) -> T {
    let is_done = AtomicBool::new(false);
    std::thread::scope(|scope| {
        scope.spawn(|| {
            let started = Instant::now();
            for count in (1..).take_while(|_| !is_done.load(Ordering::Relaxed)) {
                config.set(KEY, count).unwrap();
                std::thread::sleep(Duration::from_millis(count).saturating_sub(started.elapsed()));
            }
        });
        let outcome = work();
        is_done.store(true, Ordering::Relaxed);
        outcome
    })
}

pub(crate) fn one_key(koanf: Option<f64>) {
    let texts = layers(SMALL);
    let ours = load_ours(&texts);
    let theirs = load_config_rs(&texts);
    let figment = load_figment(&texts);
    let floor = flat_table(SMALL);
    let read = || time(READS, || ours.get::<i64>(black_box(KEY)).unwrap());
    let [alone, beside_writer, config_rs, ..] = compare(
        "read one key",
        [
            ("keystrata", &mut { read }),
            ("keystrata, 1,000 updates a second", &mut || with_writer(&ours, read)),
            ("config-rs", &mut || time(READS / 10, || theirs.get_int(black_box(KEY)).unwrap())),
            ("figment", &mut || time(50, || figment.extract_inner::<i64>(black_box(KEY)).unwrap())),
            ("floor", &mut || time(READS, || floor.load()[black_box(KEY)])),
        ],
    );
    verdict("of config-rs", alone.max(beside_writer) / config_rs, 0.1);
    if let Some(koanf) = koanf {
        verdict("of koanf", alone.max(beside_writer) / koanf, 0.2);
    }
}

/// Nanoseconds per read, over `reads` of `keys` in turn.
fn in_turn(keys: &[String], reads: u32, read: impl Fn(&str) -> i64) -> f64 {
    let mut turns = keys.iter().cycle();
    time(reads, || read(turns.next().unwrap()))
}

pub(crate) fn keys_in_turn() {
    for (widths, count) in [(SMALL, 30), (SMALL, 300), (SMALL, 1000), (SMALL, 5000), (LARGE, 50_000)] {
        let text = mixed::json(widths, 1);
        let load = || Config::builder().add_source(Document::new("app.json", text.as_str())).load_blocking().unwrap();
        // The two configurations are separate, or each quiet round would start by learning the paths that
        // the last update made it forget.
        let quiet = load();
        let updated = load();
        let theirs = config::Config::builder().add_source(config::File::from_str(&text, config::FileFormat::Json));
        let theirs = theirs.build().unwrap();
        let floor = flat_table(widths);
        let keys = mixed::integer_keys(widths, count);
        let read = |ours: &Config| in_turn(&keys, READS / 2, |key| ours.get(key).unwrap());
        let [ours, floor, ..] = compare(
            &format!("read {count} keys"),
            [
                ("keystrata", &mut || read(&quiet)),
                ("floor", &mut || in_turn(&keys, READS / 2, |key| floor.load()[key])),
                ("config-rs", &mut || in_turn(&keys, READS / 10, |key| theirs.get_int(key).unwrap())),
                ("keystrata, 1,000 updates a second", &mut || with_writer(&updated, || read(&updated))),
            ],
        );
        verdict("of the floor", ours / floor, 1.5);
    }
}

#[derive(Debug, Deserialize, PartialEq)]
struct Database {
    host: String,
    port: u16,
    user: String,
    pool: u32,
    tls: bool,
    ratio: f64,
}

/// Prints the time of both reads, and whether ours is within `most` of theirs.
fn beside_config_rs<T: PartialEq + std::fmt::Debug>(
    work: &str,
    most: f64,
    ours: impl Fn() -> T,
    theirs: impl Fn() -> T,
) {
    assert_eq!(ours(), theirs());
    let [ours, theirs] = compare(
        work,
        [("keystrata", &mut || time(READS / 4, &ours)), ("config-rs", &mut || time(READS / 20, &theirs))],
    );
    verdict("of config-rs", ours / theirs, most);
}

pub(crate) fn other_kinds() {
    const DATABASE: &str =
        r#"{"db": {"host": "db.internal", "port": 5432, "user": "billing", "pool": 16, "tls": true, "ratio": 0.25}}"#;
    let text = mixed::json(SMALL, 1);
    let mut ours = Config::builder();
    let mut theirs = config::Config::builder();
    for text in [&text, DATABASE] {
        ours = ours.add_source(Document::new("app.json", text));
        theirs = theirs.add_source(config::File::from_str(text, config::FileFormat::Json));
    }
    let variables = [("APP_LIMITS_UPLOAD_WORKERS", "12")];
    let environment = HashMap::from(variables.map(|(name, value)| (name.to_owned(), value.to_owned())));
    let environment = config::Environment::with_prefix("APP").separator("_").source(Some(environment));
    let ours = ours.environment(variables.into_iter().collect()).add_env("APP").load_blocking().unwrap();
    let theirs = theirs.add_source(environment).build().unwrap();

    beside_config_rs(
        "default, absent key",
        0.1,
        || ours.get_or(black_box(ABSENT_KEY), 7).unwrap(),
        || theirs.get_int(black_box(ABSENT_KEY)).unwrap_or(7),
    );
    beside_config_rs(
        "set by a variable",
        0.2,
        || ours.get::<i64>(black_box("limits.upload.workers")).unwrap(),
        || theirs.get_int(black_box("limits.upload.workers")).unwrap(),
    );
    beside_config_rs(
        "read text",
        0.2,
        || ours.get::<String>(black_box(TEXT_KEY)).unwrap(),
        || theirs.get_string(black_box(TEXT_KEY)).unwrap(),
    );
    let (prefix, name) = KEY.rsplit_once('.').unwrap();
    let group = ours.sub(prefix);
    beside_config_rs(
        "read through sub()",
        0.2,
        || group.get::<i64>(black_box(name)).unwrap(),
        || theirs.get_int(black_box(KEY)).unwrap(),
    );
    beside_config_rs(
        "read six fields",
        0.25,
        || ours.get::<Database>(black_box("db")).unwrap(),
        || theirs.get::<Database>(black_box("db")).unwrap(),
    );
}

pub(crate) fn live() {
    #[derive(Deserialize)]
    struct Group {
        key13: i64,
    }
    let config = load_ours(&layers(SMALL));
    let floor = ArcSwap::from_pointee(Group { key13: 1 });
    let live = config.live::<Group>("section12.group7").unwrap();
    let [ours, floor] = compare(
        "read a live field",
        [
            ("keystrata", &mut || time(READS, || black_box(&live).load().key13)),
            ("floor", &mut || time(READS, || black_box(&floor).load().key13)),
        ],
    );
    verdict("of the floor", ours / floor, 1.5);
}
