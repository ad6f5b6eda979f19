//! Merge, diff and incremental updates, against a plain model on JSON.

use keystrata::provider::Bytes;
use keystrata::{ChangeKind, Config};
use keystrata_test_support::{builder, memory, remote, tree};
use proptest::prelude::*;
use proptest::test_runner::{Config as Cases, RngSeed};
use serde_json::{Value as Json, json};

pub(crate) fn seeded() -> Cases {
    Cases { cases: 96, rng_seed: RngSeed::Fixed(7), failure_persistence: None, ..Cases::default() }
}

fn documents() -> impl Strategy<Value = Json> {
    let map =
        |values: BoxedStrategy<Json>| prop::collection::btree_map("[a-c]", values, 0..4).prop_map(|map| json!(map));
    let leaf = prop_oneof![
        Just(Json::Null),
        (0..3).prop_map(Json::from),
        prop::collection::vec(0..2, 0..3).prop_map(Json::from)
    ];
    map(leaf.prop_recursive(3, 24, 3, map).boxed())
}

fn merged(lower: &Json, higher: &Json) -> Json {
    let (Some(base), Some(additions)) = (lower.as_object(), higher.as_object()) else { return higher.clone() };
    let mut result = base.clone();
    result.extend(
        additions
            .iter()
            .map(|(key, value)| (key.clone(), base.get(key).map_or(value.clone(), |old| merged(old, value)))),
    );
    result.into()
}

fn differences(path: &str, old: Option<&Json>, new: Option<&Json>) -> Vec<(String, ChangeKind)> {
    let is_filled = |value: Option<&Json>| value.and_then(Json::as_object).is_some_and(|map| !map.is_empty());
    let descends = (old.is_some_and(Json::is_object) && new.is_some_and(Json::is_object))
        || (is_filled(old) && new.is_none())
        || (old.is_none() && is_filled(new));
    match (old, new) {
        _ if descends => ["a", "b", "c"]
            .iter()
            .flat_map(|key| {
                differences(
                    format!("{path}.{key}").trim_start_matches('.'),
                    old.and_then(|old| old.get(key)),
                    new.and_then(|new| new.get(key)),
                )
            })
            .collect(),
        _ if old == new => Vec::new(),
        (None, _) => vec![(path.to_owned(), ChangeKind::Added)],
        (_, None) => vec![(path.to_owned(), ChangeKind::Removed)],
        _ => vec![(path.to_owned(), ChangeKind::Changed)],
    }
}

fn assert_reads_agree(config: &Config, path: &str, wanted: &Json) {
    assert_eq!(&config.get::<Json>(path).unwrap(), wanted, "{path}");
    for (key, child) in wanted.as_object().into_iter().flatten() {
        assert_reads_agree(config, format!("{path}.{key}").trim_start_matches('.'), child);
    }
}

proptest! {
    #![proptest_config(seeded())]

    #[test]
    fn updates_merge_and_diff_as_the_model_does(mut layers in prop::collection::vec(documents(), 3), updates in prop::collection::vec((0..3usize, documents()), 1..6)) {
        let store = memory(&[]);
        layers.iter().enumerate().for_each(|(index, layer)| store.set(&index.to_string(), layer.to_string()));
        let config = (0..3).fold(builder(), |builder, index| builder.add_source(remote(&store, &index.to_string()))).load_blocking().unwrap();
        let mut subscriptions = ["", "a", "b.c"].map(|prefix| (prefix, config.subscribe(prefix)));
        let model = |layers: &[Json]| layers.iter().fold(json!({}), |lower, higher| merged(&lower, higher));
        for (index, document) in updates {
            let before = model(&layers);
            store.set(&index.to_string(), document.to_string());
            layers[index] = document;
            config.reload_blocking().unwrap();
            let after = model(&layers);
            assert_reads_agree(&config, "", &after);
            for (prefix, subscription) in &mut subscriptions {
                let pointer = format!("/{}", prefix.replace('.', "/"));
                let at = |json| Json::pointer(json, pointer.trim_end_matches('/'));
                let mut found: Vec<_> = subscription.try_recv().into_iter().flat_map(|change| change.paths).map(|change| (change.path.to_string(), change.kind)).collect();
                found.sort_by(|left, right| left.0.cmp(&right.0));
                prop_assert_eq!(found, differences(prefix, at(&before), at(&after)));
            }
        }
    }

    #[test]
    fn a_tree_that_is_patched_equals_one_that_is_loaded_afresh(steps in prop::collection::vec(("[ab](/[ab]){0,2}(\\.json)?", prop::option::of(0..3u8)), 1..14)) {
        let store = memory(&[]);
        let load = || builder().add_source(remote(&store, "t/").optional()).add_source(keystrata::source::Document::new("over.yaml", "a: {b: {z: 1}}")).load_blocking();
        let config = load().unwrap();
        for (key, value) in steps {
            match value {
                Some(number) => store.set(&format!("t/{key}"), Bytes::from(if key.ends_with("json") { format!("{{\"a\": {number}}}") } else { number.to_string() })),
                None => store.remove(&format!("t/{key}")),
            }
            prop_assert_eq!(config.reload_blocking().map(|()| tree(&config)), load().map(|fresh| tree(&fresh)));
        }
    }
}
