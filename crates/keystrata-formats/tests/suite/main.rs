//! Each format by itself.

#![allow(clippy::unwrap_used, reason = "tests")]

mod document;
mod limits;
mod reading;
mod writing;
