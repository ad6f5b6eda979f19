//! HCL 1 and 2, with literal values. Expressions are refused, not evaluated.
//!
//! No crate reads HCL 1, which is what Viper, Consul and Vault take.

mod read;
mod strings;
mod write;

pub(crate) use read::parse;
pub(crate) use write::{edit, write};
