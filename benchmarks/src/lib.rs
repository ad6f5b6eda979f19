//! The workload and the stopwatch that every benchmark shares.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run must fail")]

pub mod mixed;

use std::hint::black_box;
use std::time::Instant;

use figment::providers::Format;

/// The key that is read.
pub const KEY: &str = "section12.group7.key13";
/// The widths of the three levels, for 10,000 leaves.
pub const SMALL: [usize; 3] = [25, 20, 20];
/// The widths of the three levels, for 100,000 leaves.
pub const LARGE: [usize; 3] = [50, 50, 40];

/// Every leaf's three segments.
pub fn leaves([sections, groups, keys]: [usize; 3]) -> impl Iterator<Item = [String; 3]> {
    (0..sections * groups * keys).map(move |leaf| {
        [
            format!("section{}", leaf / keys / groups),
            format!("group{}", leaf / keys % groups),
            format!("key{}", leaf % keys),
        ]
    })
}

/// Three JSON documents that each give every leaf another integer.
pub fn layers([sections, groups, keys]: [usize; 3]) -> [String; 3] {
    let object = |name: &str, count: usize, value: &dyn Fn(usize) -> String| {
        format!("{{{}}}", (0..count).map(|at| format!("\"{name}{at}\":{}", value(at))).collect::<Vec<_>>().join(","))
    };
    [1, 2, 3].map(|layer| {
        object("section", sections, &|_| {
            object("group", groups, &|_| object("key", keys, &|key| (layer * 1000 + key).to_string()))
        })
    })
}

/// Loads the layers with Keystrata, and reads one key.
pub fn load_ours(layers: &[String; 3]) -> keystrata::Config {
    let builder = layers.iter().fold(keystrata::Config::builder(), |builder, text| {
        builder.add_source(keystrata::source::Document::new("layer.json", text.as_str()))
    });
    let config = builder.load_blocking().unwrap();
    assert_eq!(config.get(KEY), Ok(3013));
    config
}

/// Loads the layers with config-rs, and reads one key.
pub fn load_config_rs(layers: &[String; 3]) -> config::Config {
    let builder = layers.iter().fold(config::Config::builder(), |builder, text| {
        builder.add_source(config::File::from_str(text, config::FileFormat::Json))
    });
    let config = builder.build().unwrap();
    assert_eq!(config.get_int(KEY).unwrap(), 3013);
    config
}

/// Loads the layers with figment, and reads one key.
pub fn load_figment(layers: &[String; 3]) -> figment::Figment {
    let figment = layers
        .iter()
        .fold(figment::Figment::new(), |figment, text| figment.merge(figment::providers::Json::string(text)));
    assert_eq!(figment.extract_inner::<i64>(KEY).unwrap(), 3013);
    figment
}

/// The middle of `samples`.
pub fn median(mut samples: Vec<f64>) -> f64 {
    samples.sort_by(f64::total_cmp);
    samples[samples.len() / 2]
}

/// Nanoseconds per call of `work`, over `calls` calls.
pub fn time<T>(calls: u32, mut work: impl FnMut() -> T) -> f64 {
    let started = Instant::now();
    (0..calls).for_each(|_| drop(black_box(work())));
    started.elapsed().as_nanos() as f64 / f64::from(calls)
}

/// Nanoseconds for one call of `work`, not counting the drop of its result.
pub fn time_once<T>(work: impl FnOnce() -> T) -> f64 {
    let started = Instant::now();
    let _kept = black_box(work());
    started.elapsed().as_nanos() as f64
}

/// Something to time, by name.
pub type Contender<'a> = (&'a str, &'a mut dyn FnMut() -> f64);

/// Runs the contenders in turn, seven times after a warm-up, and prints and returns each median.
pub fn compare<const N: usize>(work: &str, mut contenders: [Contender<'_>; N]) -> [f64; N] {
    let rounds: Vec<[f64; N]> = (0..8).map(|_| contenders.each_mut().map(|(_, run)| run())).collect();
    std::array::from_fn(|index| {
        report(work, contenders[index].0, median(rounds[1..].iter().map(|round| round[index]).collect()))
    })
}

/// Prints one figure, and passes it on.
pub fn report(work: &str, who: &str, nanos: f64) -> f64 {
    let (amount, unit) = [(1e6, "ms"), (1e3, "µs")]
        .into_iter()
        .find(|(size, _)| nanos >= *size * 2.0)
        .map_or((nanos, "ns"), |(size, unit)| (nanos / size, unit));
    println!("{work:<22} {who:<38} {amount:>9.1} {unit}");
    nanos
}

/// Prints whether a ratio is within its target.
pub fn verdict(target: &str, ratio: f64, most: f64) {
    println!("  {} {target}: {ratio:.3}, at most {most:.3}", if ratio <= most { "met   " } else { "MISSED" });
}
