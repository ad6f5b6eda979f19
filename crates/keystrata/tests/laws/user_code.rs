//! Wherever the program's own code runs, it may call back, block or panic, and wedges nothing.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Mutex, mpsc};
use std::time::Duration;

use keystrata::source::{Custom, File, Interpolation};
use keystrata::{Config, ErrorKind, Value};
use keystrata_test_support::{DEADLINE, Workspace, builder, memory, remote};
use serde::{Deserialize, Deserializer};

use crate::{for_cases, pick};

const PLACES: [&str; 9] =
    ["validator", "lazy", "custom", "callback", "hook", "resolver", "finder", "deserialize", "drop"];
const DEEDS: [&str; 10] =
    ["get", "get lazy", "snapshot", "set", "live", "subscribe", "reload", "watch", "pause", "panic"];

/// What the user's code does, once, at one place.
#[derive(Default)]
struct Script {
    place: &'static str,
    deed: &'static str,
    config: Option<Config>,
}

static SCRIPT: Mutex<Script> = Mutex::new(Script { place: "", deed: "", config: None });
static IS_DONE: AtomicBool = AtomicBool::new(false);
static WRONG_ERROR: Mutex<Option<keystrata::Error>> = Mutex::new(None);

fn run_at(place: &str) {
    let mut script = SCRIPT.lock().unwrap();
    let (Some(config), deed) = (if script.place == place { script.config.take() } else { None }, script.deed) else {
        return;
    };
    drop(script);
    let outcome = match deed {
        "get" => config.get::<u8>("n").map(drop),
        "get lazy" => config.get::<Option<String>>("vault.address").map(drop),
        "snapshot" => config.snapshot().get::<u8>("n").map(drop),
        "set" => config.set("other", 1),
        "live" => config.live::<u8>("n").map(drop),
        "subscribe" => config.on_value("n", |_: u8| {}).map(drop),
        "reload" => config.reload_blocking(),
        "watch" => {
            drop(config.watch());
            Ok(())
        }
        "pause" => {
            std::thread::park_timeout(Duration::from_millis(20));
            Ok(())
        }
        _ => Ok(()),
    };
    *WRONG_ERROR.lock().unwrap() = outcome.err().filter(|error| error.kind() != ErrorKind::Usage);
    IS_DONE.store(true, Ordering::SeqCst);
    assert!(deed != "panic", "on purpose");
}

struct Noisy(u8);

impl<'de> Deserialize<'de> for Noisy {
    fn deserialize<D: Deserializer<'de>>(input: D) -> Result<Self, D::Error> {
        run_at("deserialize");
        u8::deserialize(input).map(Self)
    }
}

impl Drop for Noisy {
    fn drop(&mut self) {
        run_at("drop");
    }
}

fn scenario(place: &'static str, deed: &'static str, source: &str) {
    let here = Workspace::default();
    let store = memory(&[("a.yaml", "{n: 0, r: '${own:x}'}")]);
    let file = here.write("a.yaml", "r: '${own:x}'");
    let interpolation = Interpolation::new().resolver("own", |_| {
        run_at("resolver");
        Ok(Some(Value::from("x")))
    });
    let function = |place| {
        move || {
            run_at(place);
            Ok(Value::from("x"))
        }
    };
    let finder = move || {
        run_at("finder");
        Ok(vec![file.clone()])
    };
    let config = builder()
        .set_default("vault.address", "somewhere")
        .add_source(remote(&store, "a.yaml").interpolate(interpolation.clone()))
        .add_source(File::found_by(finder).interpolate(interpolation))
        .add_source(Custom::new("lazy", function("lazy")).at("vault.address").lazy())
        .add_source(Custom::new("custom", function("custom")).at("custom"))
        .validate(|_, _| run_at("validator"))
        .convert(|_, _| {
            run_at("hook");
            Ok(None)
        })
        .load_blocking()
        .unwrap();
    let live = config.live::<Noisy>("n").unwrap();
    let _callback = config.on_change("n", |_| run_at("callback"));
    let change = |number: u8| match source {
        "store" => store.set("a.yaml", format!("{{n: {number}, r: '${{own:x}}'}}")),
        _ => drop(here.write("a.yaml", format!("{{n: {number}, r: '${{own:x}}'}}"))),
    };
    IS_DONE.store(false, Ordering::SeqCst);
    *SCRIPT.lock().unwrap() = Script { place, deed, config: Some(config.clone()) };

    // The deed may make this update fail, but never the next.
    change(1);
    config.reload_blocking().ok();
    config.value("vault.address").ok();
    while !IS_DONE.load(Ordering::SeqCst) {
        std::thread::yield_now();
    }
    change(2);
    config.reload_blocking().unwrap();
    assert_eq!((config.get("n"), live.load().0, config.get("vault.address")), (Ok(2), 2, Ok('x')));
    assert_eq!(*WRONG_ERROR.lock().unwrap(), None);
}

#[test]
fn user_code_cannot_wedge_the_engine() {
    for_cases(300, |rng| {
        let place = pick(rng, &PLACES);
        let deed = pick(rng, &DEEDS);
        let source = pick(rng, &["store", "file"]);
        let (finished, heard) = mpsc::channel();

        std::thread::spawn(move || {
            scenario(place, deed, source);
            finished.send(())
        });
        assert_eq!(heard.recv_timeout(DEADLINE / 3), Ok(()), "`{deed}` in a {place}, at a change of a {source}");
    });
}

#[test]
fn a_validator_that_waits_for_another_threads_change_ends_in_a_usage_error() {
    let (given, taken) = mpsc::channel::<Config>();
    let taken = Mutex::new(taken);
    let (reported, heard) = mpsc::channel();
    let validator = move |_: &keystrata::Snapshot, _: &mut keystrata::Report<'_>| {
        let Ok(config) = taken.lock().unwrap().try_recv() else { return };
        let deeds: [fn(&Config) -> keystrata::Result<()>; 4] = [
            |config| config.set("other", 1),
            Config::reload_blocking,
            |config| config.live::<u8>("n").map(drop),
            |config| config.get::<String>("lazy").map(drop),
        ];
        let config = &config;
        let kinds = std::thread::scope(|scope| {
            deeds
                .map(|deed| scope.spawn(move || deed(config)))
                .map(|thread| thread.join().unwrap().map_err(|error| error.kind()))
        });
        reported.send(kinds).unwrap();
    };
    let lazy = Custom::new("lazy", || Ok(Value::from("x"))).at("lazy").lazy();
    let config = builder().set_default("n", 0).add_source(lazy).validate(validator).load_blocking().unwrap();
    given.send(config.clone()).unwrap();
    let writer = std::thread::spawn(move || config.set("n", 1).and_then(|()| config.get::<u8>("n")));
    assert_eq!(heard.recv_timeout(DEADLINE), Ok([Err(ErrorKind::Usage); 4]));
    assert_eq!(writer.join().unwrap(), Ok(1));
}
