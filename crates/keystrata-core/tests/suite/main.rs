//! Merging and reading, on layers that are made by hand.

#![allow(clippy::unwrap_used, reason = "tests")]

mod merge;
mod reads;
mod references;
mod stack;
mod variables;
