//! Reading, loading and updating, with no store.
//!
//! `bench-local write DIR` writes the workload for the Go peers. `bench-local reads [KOANF_READ_NS]`,
//! `bench-local tenants`, `bench-local loads` and `bench-local updates` measure.

#![allow(clippy::unwrap_used, reason = "a benchmark that cannot run must fail")]

mod loads;
mod reads;
mod tenants;
mod updates;

use keystrata_benchmarks::{SMALL, layers, mixed};

fn main() {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    match arguments.iter().map(String::as_str).collect::<Vec<_>>()[..] {
        ["write", folder] => write_for_peers(folder),
        ["reads", ref koanf @ ..] => {
            reads::one_key(koanf.first().map(|nanos| nanos.parse().unwrap()));
            reads::keys_in_turn();
            reads::other_kinds();
            reads::live();
        }
        ["tenants"] => tenants::tenants(),
        ["loads"] => {
            loads::json();
            loads::yaml_and_toml();
        }
        ["updates"] => {
            updates::one_key_of_a_tree();
            updates::other_subscribers();
        }
        _ => panic!("usage: bench-local write DIR | reads [KOANF_READ_NS] | tenants | loads | updates"),
    }
}

fn write_for_peers(folder: &str) {
    let write = |name: &str, text: &str| std::fs::write(format!("{folder}/{name}"), text).unwrap();
    for (index, text) in layers(SMALL).iter().enumerate() {
        write(&format!("{index}.json"), text);
    }
    write("mixed.json", &mixed::json(SMALL, 1));
    for count in [300, 5000] {
        write(&format!("{count}.keys"), &mixed::integer_keys(SMALL, count).join("\n"));
    }
}
