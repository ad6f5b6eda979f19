//! The laws of `docs/architecture.md`, each as a seeded property test that mixes features.
//!
//! `LAWS_SEED` chooses other cases, and `LAWS_SCALE` multiplies their number.

#![allow(clippy::unwrap_used, reason = "tests")]

mod conversions;
mod cost;
mod documents;
mod edits;
mod freshness;
mod histories;
mod keys;
mod look_alikes;
mod meanings;
mod rechecks;
mod shapes;
mod subjects;
mod user_code;
mod zoo;

use fastrand::Rng;

fn setting(name: &str, usual: u64) -> u64 {
    std::env::var(name).map_or(usual, |text| text.parse().unwrap())
}

/// Runs `case` with one generator after another, and says which seed failed.
fn for_cases(count: u64, case: impl Fn(&mut Rng)) {
    struct Announce(u64);
    impl Drop for Announce {
        fn drop(&mut self) {
            if std::thread::panicking() {
                eprintln!("LAWS_SEED={} starts at this case", self.0);
            }
        }
    }
    let first = setting("LAWS_SEED", 1);
    for seed in first..first + count * setting("LAWS_SCALE", 1) {
        let _announce = Announce(seed);
        case(&mut Rng::with_seed(seed));
    }
}

fn pick<T: Clone>(rng: &mut Rng, choices: &[T]) -> T {
    choices[rng.usize(..choices.len())].clone()
}
