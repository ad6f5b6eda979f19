//! The library, on files and on stores that need no server.

#![allow(clippy::unwrap_used, reason = "tests")]

mod appending;
mod caches;
mod ciphers;
mod declared;
mod engine;
mod env;
mod excerpts;
mod files;
mod fixtures;
mod fleet;
mod formats;
mod interpolation;
mod leaks;
mod limits;
mod lives;
mod look_alikes;
mod merge;
mod model;
mod optional_parts;
mod other_names;
mod own_code;
mod patterns;
mod reads;
mod remotes;
mod renames;
mod replays;
mod rereads;
mod resources;
mod rollout_failures;
mod rollouts;
mod saving;
mod sealed_rollouts;
mod sections;
mod shapes;
mod sops;
mod sops_documents;
mod spellings;
mod strays;
mod threads;
mod trees;
mod undescribed;
mod updates;
mod variants;
// A run of the whole workspace has the stores compiled in.
#[cfg(feature = "all-stores")]
mod vendors;
mod wrappers;
