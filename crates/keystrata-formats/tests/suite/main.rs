//! Each format by itself.

#![allow(clippy::unwrap_used, reason = "tests")]

mod charsets;
mod dialects;
mod document;
mod ini;
mod limits;
mod profiles;
mod reading;
mod seeded;
mod toml;
mod writing;
mod yaml;
