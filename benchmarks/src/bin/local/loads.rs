//! Measures a load, from the text to the first read.

use figment::Figment;
use figment::providers::{Format, Toml, Yaml};
use keystrata::Config;
use keystrata::source::Document;
use keystrata_benchmarks::{
    KEY, LARGE, SMALL, compare, layers, load_config_rs, load_figment, load_ours, mixed, time_once, verdict,
};

pub(crate) fn json() {
    let small = layers(SMALL);
    let large = layers(LARGE);
    let [ours, figment, _, floor] = compare(
        "load three layers",
        [
            ("keystrata", &mut || time_once(|| load_ours(&small))),
            ("figment", &mut || time_once(|| load_figment(&small))),
            ("config-rs", &mut || time_once(|| load_config_rs(&small))),
            ("floor", &mut || {
                time_once(|| small.each_ref().map(|text| serde_json::from_str::<serde_json::Value>(text).unwrap()))
            }),
        ],
    );
    verdict("of figment", ours / figment, 1.0);
    verdict("of the floor", ours / floor, 2.0);
    let [ours, tenfold] = compare(
        "ten times the keys",
        [
            ("keystrata, 10,000", &mut || time_once(|| load_ours(&small))),
            ("keystrata, 100,000", &mut || time_once(|| load_ours(&large))),
        ],
    );
    verdict("of the time", tenfold / ours, 12.0);
}

pub(crate) fn yaml_and_toml() {
    let anchored = |layer| mixed::yaml(SMALL, layer) + "base: &base {size: 1}\npool:\n  <<: *base\n";
    beside_figment::<Yaml>("YAML", &[1, 2, 3].map(|layer| mixed::yaml(SMALL, layer)), None);
    beside_figment::<Yaml>("anchored YAML", &[1, 2, 3].map(anchored), None);
    beside_figment::<Toml>("TOML", &[1, 2, 3].map(|layer| mixed::toml(SMALL, layer)), Some(0.67));
}

/// Loads the last of the `layers` alone, and then all of them. The `aim` is a share of figment's time.
fn beside_figment<F: Format>(kind: &str, layers: &[String; 3], aim: Option<f64>) {
    for layers in [&layers[2..], layers] {
        let ours = || {
            let add = |builder: keystrata::ConfigBuilder, text: &String| {
                builder.add_source(Document::new(&format!("layer.{}", F::NAME), text.as_str()))
            };
            let config = layers.iter().fold(Config::builder(), add).load_blocking().unwrap();
            assert_eq!(config.get(KEY), Ok(3013));
            config
        };
        let theirs = || {
            let figment = layers.iter().fold(Figment::new(), |figment, text| figment.merge(F::string(text)));
            assert_eq!(figment.extract_inner::<i64>(KEY).unwrap(), 3013);
            figment
        };
        let [ours, theirs] = compare(
            &format!("load {} {kind}", layers.len()),
            [("keystrata", &mut || time_once(ours)), ("figment", &mut || time_once(theirs))],
        );
        match aim {
            Some(aim) => verdict("of figment", ours / theirs, aim),
            None => println!("         of figment: {:.3}", ours / theirs),
        }
    }
}
