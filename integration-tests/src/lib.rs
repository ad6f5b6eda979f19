//! Real servers on free loopback ports, and the faults that tests put them through.

#![allow(clippy::unwrap_used, reason = "a harness that cannot do its job must fail the test")]

pub mod admin;
pub mod bao;
pub mod certificates;
#[cfg(doctest)]
mod docs;
pub mod faults;
pub mod fleet;
pub mod guards;
pub mod leaves;
mod proxy;
mod server;

pub use keystrata_test_support::*;
pub use proxy::Proxy;
pub use server::{Kind, Role, Server, Setup, etcd_release};
