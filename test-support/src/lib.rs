//! What the tests of Keystrata's own crates share. Servers are started by `integration-tests`.

#![allow(clippy::unwrap_used, reason = "a harness that cannot do its job must fail the test")]

mod basics;
#[cfg(feature = "config")]
mod config;
#[cfg(feature = "pgp")]
mod pgp;
#[cfg(feature = "config")]
mod process;
mod samples;
#[cfg(feature = "config")]
mod wait;
#[cfg(feature = "config")]
mod workspace;

pub use self::basics::*;
pub use self::samples::SAMPLES;
#[cfg(feature = "config")]
pub use self::{
    config::{builder, layered, memory, remote, tree, yaml},
    process::{Process, Usage, free_port, tool},
    wait::{DEADLINE, becomes, eventually, reaches, soon, until},
    workspace::{Destination, Output, Running, Workspace},
};
