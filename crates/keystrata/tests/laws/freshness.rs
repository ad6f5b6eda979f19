//! A source that says it is fresh is current, whatever the others and the runtime are doing.

use std::sync::{Arc, Condvar, Mutex};
use std::time::{Duration, Instant};

use keystrata::source::Custom;
use keystrata::{Config, Status, Value};
use keystrata_test_support::{DEADLINE, Workspace, builder, memory, remote};
use tokio::runtime::Runtime;

use crate::{for_cases, pick};

const BOUND: Duration = Duration::from_millis(150);
const KEYS: [&str; 3] = ["file", "custom", "stored"];

/// A function's value, and whether asking for it hangs.
#[derive(Default)]
struct Service {
    state: Mutex<(u64, bool)>,
    released: Condvar,
}

fn wait_until(config: &Config, history: &str, what: &str, condition: impl Fn() -> bool) {
    let started = Instant::now();
    while !condition() {
        assert!(
            started.elapsed() < DEADLINE / 3,
            "gave up waiting for {what} after {history}\n{}\n{config:?}",
            config.health()
        );
        std::thread::sleep(Duration::from_millis(5));
    }
}

#[test]
fn fresh_means_current_for_each_source_by_itself() {
    for_cases(6, |rng| {
        let here = Workspace::default();
        let store = memory(&[("a.yaml", "stored: 0")]);
        let service = Arc::<Service>::default();
        let asked = service.clone();
        let ask = move || {
            Ok(Value::from(asked.released.wait_while(asked.state.lock().unwrap(), |(_, hangs)| *hangs).unwrap().0))
        };
        let config = builder()
            .add_file(here.write("a.yaml", "file: 0"))
            .add_source(Custom::new("service", ask).at("custom").poll(Duration::from_millis(10)).stale_after(BOUND))
            .add_source(remote(&store, "a.yaml").stale_after(BOUND))
            .load_blocking()
            .unwrap();
        let watch_on = |runtime: &Runtime| runtime.block_on(async { config.watch() });
        let mut runtime = Some(Runtime::new().unwrap());
        let mut watches = Vec::from_iter(runtime.as_ref().map(watch_on));
        let mut history = String::new();
        for round in 1..=6 {
            let event = pick(rng, &["nothing", "hang", "hang", "runtime"]);
            history += &format!("{event}, ");
            match event {
                "hang" => service.state.lock().unwrap().1 ^= true,
                "runtime" => match runtime.take() {
                    Some(ended) => ended.shutdown_background(),
                    None => watches.push(watch_on(runtime.insert(Runtime::new().unwrap()))),
                },
                _ => {}
            }
            service.state.lock().unwrap().0 = round;
            service.released.notify_all();
            here.write("a.yaml", format!("file: {round}"));
            store.set("a.yaml", format!("stored: {round}"));

            let hangs = service.state.lock().unwrap().1;
            for (position, key) in KEYS.into_iter().enumerate() {
                let status = || config.health().sources[position].status;
                if runtime.is_some() && !(hangs && key == "custom") {
                    wait_until(&config, &history, key, || status() == Status::Fresh && config.get(key) == Ok(round));
                } else {
                    wait_until(&config, &history, key, || status() == Status::Stale);
                }
            }
        }
        service.state.lock().unwrap().1 = false;
        service.released.notify_all();
    });
}
