//! The command, on files and on the store in a folder. Its tests on servers are in `integration-tests`.

#![allow(clippy::unwrap_used, reason = "tests")]

mod contract;
mod edits;
mod exec;
mod keys;
mod signatures;
