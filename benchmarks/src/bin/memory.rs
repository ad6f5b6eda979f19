//! Heap use. It has a program to itself, since counting allocations slows them.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run must fail")]

use keystrata_benchmarks::mixed::{ABSENT_KEY, integer_keys};
use keystrata_benchmarks::{KEY, LARGE, SMALL, layers, load_config_rs, load_ours, verdict};

/// The bytes that the result keeps, and the most that were in use on the way.
fn heap<T>(who: &str, load: impl FnOnce() -> T) -> [f64; 2] {
    let mut kept = None;
    let counted = allocation_counter::measure(|| kept = Some(load()));
    let held = counted.bytes_current as f64;
    let peak = counted.bytes_max as f64;
    println!("{:<22} {who:<38} {:>9.1} MB held, {:.1} MB at the peak", "memory", held / 1e6, peak / 1e6);
    [held, peak]
}

fn main() {
    let small = layers(SMALL);
    let large = layers(LARGE);
    let ours = heap("keystrata, 10,000", || load_ours(&small));
    heap("config-rs, 10,000", || load_config_rs(&small));
    let tenfold = heap("keystrata, 100,000", || load_ours(&large));
    let theirs = heap("config-rs, 100,000", || load_config_rs(&large));
    verdict("held, of 10,000", tenfold[0] / ours[0], 11.0);
    verdict("held, of config-rs", tenfold[0] / theirs[0], 1.0);
    verdict("peak, of config-rs", tenfold[1] / theirs[1], 1.0);
    let config = load_ours(&small);
    let allocations =
        |read: &dyn Fn()| allocation_counter::measure(|| (0..1000).for_each(|_| read())).count_total as f64;
    verdict("allocations in 1,000 reads", allocations(&|| assert_eq!(config.get(KEY), Ok(3013))), 0.0);
    verdict("allocations in 1,000 defaults", allocations(&|| assert_eq!(config.get_or(ABSENT_KEY, 7), Ok(7))), 0.0);
    let keys = integer_keys(SMALL, 5000);
    heap("keystrata, reading 5,000 keys", || keys.iter().all(|key| config.get::<i64>(key).is_ok()));
}
