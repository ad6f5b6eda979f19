//! Measures one change, with no options turned on.

use std::hint::black_box;

use keystrata::Config;
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata_benchmarks::{KEY, SMALL, compare, layers, leaves, load_ours, time, time_once, verdict};
use keystrata_testkit::MemoryProvider;

pub(crate) fn one_key_of_a_tree() {
    let runtime = tokio::runtime::Builder::new_current_thread().enable_all().build().unwrap();
    let flat: Vec<String> = (0..10_000).map(|leaf| format!("key{leaf}")).collect();
    for (work, paths) in
        [("one key of a tree", leaves(SMALL).map(|path| path.join("/")).collect()), ("one key, flat tree", flat)]
    {
        let store = MemoryProvider::new();
        paths.iter().for_each(|path| store.set(&format!("app/{path}"), "0"));
        let load = || {
            runtime
                .block_on(Config::builder().add_source(Remote::new(Store::from_provider(store.clone()), "app/")).load())
                .unwrap()
        };
        let config = load();
        let key = format!("app/{}", paths[4953]);
        let mut count = 0;
        let mut changes = config.subscribe("");
        let _watch = runtime.block_on(async { config.watch() });
        let mut update = || {
            count += 1;
            store.set(&key, count.to_string());
            runtime.block_on(changes.recv()).unwrap()
        };
        let [change, whole] = compare(
            work,
            [
                ("keystrata, to the subscriber", &mut || time(200, &mut update)),
                ("keystrata, the full load", &mut || time_once(load)),
            ],
        );
        verdict("of the full load", change / whole, 0.02);
    }
}

pub(crate) fn other_subscribers() {
    let [mut one, mut many] = [0, 10_000].map(|others| {
        let config = load_ours(&layers(SMALL));
        let paths =
            leaves(SMALL).map(|path| path.join(".")).map(|path| if path == KEY { "absent".to_owned() } else { path });
        let idle: Vec<_> = paths.take(others).map(|path| config.subscribe(&path)).collect();
        let mut changes = config.subscribe(KEY);
        let mut count = 0;
        move || {
            black_box(&idle);
            time(2000, || {
                count += 1;
                config.set(KEY, count).unwrap();
                changes.try_recv().unwrap()
            })
        }
    });
    let [many, one] = compare(
        "one change",
        [("keystrata, 10,000 other subscribers", &mut many), ("keystrata, one subscriber", &mut one)],
    );
    verdict("of one subscriber", many / one, 2.0);
}
