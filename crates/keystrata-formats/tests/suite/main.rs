//! Each format by itself.

#![allow(clippy::unwrap_used, reason = "tests")]

mod dialects;
mod document;
mod ini;
mod limits;
mod profiles;
mod reading;
mod writing;
