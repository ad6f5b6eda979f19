//! The command, on files and on the store in a folder. Its tests on servers are in `integration-tests`.

#![allow(clippy::unwrap_used, reason = "tests")]

mod age_keys;
mod apply;
mod caches;
mod canaries;
mod contract;
mod drafts;
mod edits;
mod exec;
mod files;
mod fleet;
mod ini;
mod keys;
mod project;
mod prompts;
mod protection;
mod render;
mod signatures;
mod sops;
mod supervision;
mod templates;
