//! Reading a path again, which a snapshot answers from memory.

use std::fmt::Debug;
use std::hint::black_box;

use keystrata::{Config, SubConfig};
use keystrata_core::internal::steps_taken;
use keystrata_test_support::{layered, variables, yaml};
use serde::Deserialize;
use serde::de::DeserializeOwned;

fn numbered(count: usize, key: impl Fn(usize) -> String) -> Config {
    yaml(&[&(0..count).map(|number| format!("{}: {number}\n", key(number))).collect::<String>()])
}

fn steps(work: impl FnOnce()) -> usize {
    let before = steps_taken();
    work();
    (steps_taken() - before) as usize
}

/// A configuration in which each of `keys` has its own index as its value.
struct Paths {
    config: Config,
    keys: Vec<String>,
    label: String,
}

impl Paths {
    fn read_all(&self) {
        self.keys.iter().enumerate().for_each(|(number, key)| assert_eq!(self.config.get(key), Ok(number)));
    }

    fn take_a_step_each(&self) -> bool {
        steps(|| self.read_all()) < self.keys.len() * 5 / 4
    }
}

/// Calls `check` with configurations of few and many paths, short and long, each of which has been read once.
fn for_each_size(check: impl Fn(&Paths)) {
    let short = "k#";
    let long = "services.of.the.east.#.connection.timeout.in.seconds";
    let longest = format!("{0}.#.{0}", "a".repeat(100));
    for (count, pattern) in [(100, short), (300, short), (20_000, short), (3000, long), (300, &longest)] {
        let key = |number: usize| pattern.replace('#', &format!("n{number}"));
        let paths = Paths {
            config: numbered(count, key),
            keys: (0..count).map(key).collect(),
            label: format!("{count} of {pattern}"),
        };
        paths.read_all();
        check(&paths);
    }
}

#[test]
fn any_number_of_paths_is_read_again_in_a_step_each() {
    for_each_size(|paths| {
        assert!(paths.take_a_step_each(), "{}", paths.label);
        assert_eq!(allocation_counter::measure(|| paths.read_all()).count_total, 0);
    });
}

#[test]
fn paths_are_soon_read_in_a_step_each_after_an_update() {
    for_each_size(|paths| {
        // A later snapshot waits to see that it lasts.
        paths.config.set("other", 1).unwrap();
        assert!((0..40).any(|_| paths.take_a_step_each()), "{}, after an update", paths.label);
    });
}

#[test]
fn threads_that_read_at_once_each_get_their_own_key() {
    const KEYS: usize = 3000;
    let config = numbered(KEYS, |number| format!("k{number}"));
    std::thread::scope(|scope| {
        for stride in [1, 7, 11, 13] {
            let config = &config;
            scope.spawn(move || {
                for number in (0..KEYS * 3).map(|step| step * stride % (KEYS + 100)) {
                    let wanted = if number < KEYS { Some(number) } else { None };
                    assert_eq!(config.get(&format!("k{number}")), Ok(wanted));
                }
            });
        }
    });
}

/// Reads `a.c` with a default, from `config` and from its `part` at `a`, and asks whether it is set.
fn read_with_default(config: &Config, part: &SubConfig) -> (i32, i32, bool) {
    (config.get_or("a.c", 7).unwrap(), part.get_or("c", 7).unwrap(), config.is_set("a.c"))
}

/// A configuration and its part at `a`, which have both been asked for the absent `a.c`.
fn after_a_default() -> (Config, SubConfig) {
    let config =
        layered(&["a: {b: 1}"]).environment(variables(&[("APP_X_Y", "1")])).add_env("APP").load_blocking().unwrap();
    let part = config.sub("a");
    assert_eq!(read_with_default(&config, &part), (7, 7, false));
    (config, part)
}

#[test]
fn a_default_allocates_nothing() {
    let (config, part) = after_a_default();
    assert_eq!(allocation_counter::measure(|| _ = black_box(read_with_default(&config, &part))).count_total, 0);
}

#[test]
fn a_path_that_was_read_with_a_default_is_still_missing_without_one() {
    let (config, _) = after_a_default();
    assert!(config.get::<u8>("a.c").unwrap_err().to_string().contains("no value is set"));
}

#[test]
fn a_default_gives_way_to_a_value() {
    let (config, part) = after_a_default();
    config.set("a.c", 2).unwrap();
    let read = || read_with_default(&config, &part);
    assert_eq!([read(), read()], [(2, 2, true); 2]);
}

fn ask_for_absent_tenants(config: &Config, numbers: std::ops::Range<usize>) {
    for number in numbers {
        assert_eq!(config.get_or(&format!("tenants.t{number}"), 0), Ok(0));
    }
}

#[test]
fn paths_that_outsiders_choose_cannot_crowd_out_others() {
    let config = yaml(&["{abcdefghijklmnopqrst: 1, last: 2}"]);
    ask_for_absent_tenants(&config, 0..10_000);
    assert_eq!(config.get("last"), Ok(2));
    assert!(steps(|| assert_eq!(config.get("last"), Ok(2))) <= 4);
}

#[test]
fn paths_that_outsiders_choose_cannot_fill_the_memory() {
    let config = yaml(&["{abcdefghijklmnopqrst: 1, last: 2}"]);
    let in_mixed_case = |numbers: std::ops::Range<usize>| {
        for number in numbers {
            let letter = |(bit, letter): (usize, char)| {
                if number >> bit & 1 == 1 { letter.to_ascii_uppercase() } else { letter }
            };
            assert_eq!(config.get(&('a'..='t').enumerate().map(letter).collect::<String>()), Ok(1));
        }
    };
    ask_for_absent_tenants(&config, 0..10_000);
    in_mixed_case(0..10_000);
    let held = allocation_counter::measure(|| {
        ask_for_absent_tenants(&config, 10_000..40_000);
        in_mixed_case(10_000..40_000);
    });
    assert_eq!(held.bytes_current, 0);
}

#[derive(Debug, Deserialize, PartialEq)]
struct One<T> {
    value: T,
}

#[derive(Debug, Deserialize, PartialEq)]
struct Forgiving(#[serde(deserialize_with = "or_none")] Option<u8>);

fn or_none<'de, D: serde::Deserializer<'de>>(reader: D) -> Result<Option<u8>, D::Error> {
    Ok(u8::deserialize(reader).ok())
}

#[test]
fn the_short_way_reads_as_the_long_one_does() {
    fn agree<T: DeserializeOwned + PartialEq + Debug>(short: &Config, long: &Config) {
        for _ in 0..2 {
            assert_eq!(short.get::<T>("a.value"), long.get("a.value"));
            assert_eq!(short.sub("a").get::<T>("value"), long.get("a.value"));
            assert_eq!(short.get::<Option<T>>("a.value"), long.get("a.value"));
            assert_eq!(short.get::<One<T>>("a"), long.get("a"));
            assert_eq!(short.get::<One<Option<T>>>("a"), long.get("a"));
        }
    }
    let texts =
        ["1", "+5", " 7 ", "007", "-3", "300", "0x1F", "1.0", "1.10", "yes", "true", "a", "null", "[1]", "{}", "''"];
    let documents =
        texts.iter().flat_map(|text| [format!("a: {{value: {text}}}"), format!("a: {{value: \"{text}\"}}")]);
    let inputs = documents.chain(["a: {}".into(), "a: {Value: 1}".into()]).map(|document| (document, None));
    let from_variables = texts.iter().flat_map(|text| {
        [
            ("b: 1", "APP_A_VALUE"),
            ("a: {}", "APP_A_VALUE"),
            ("a: {value: 1}", "APP_A_VALUE_VALUE"),
            ("a: {value: null}", "APP_A_VALUE_VALUE"),
        ]
        .map(|(document, name)| (document.to_owned(), Some((name, *text))))
    });
    for (document, variable) in inputs.chain(from_variables) {
        let source = || layered(&[&document]).environment(variables(variable.as_slice())).add_env("APP");
        // A hook, even one that does nothing, takes every read the long way.
        let short = &source().load_blocking().unwrap();
        let long = &source().convert(|_, _| Ok(None)).load_blocking().unwrap();
        agree::<u8>(short, long);
        agree::<i64>(short, long);
        agree::<f64>(short, long);
        agree::<bool>(short, long);
        agree::<String>(short, long);
        agree::<char>(short, long);
        agree::<Forgiving>(short, long);
        agree::<One<String>>(short, long);
    }
}

#[test]
fn a_prefix_does_not_run_into_the_delimiter() {
    let config = layered(&["{a: {_x: 3}, a_: {x: 4, b_: {y: 5}}}"]).delimiter("__").load_blocking().unwrap();
    for _ in 0..2 {
        let read = [config.sub("a").get("_x"), config.sub("a_").get("x"), config.sub("a_").sub("b_").get("y")];
        assert_eq!(read, [Ok(3), Ok(4), Ok(5)]);
    }
}
