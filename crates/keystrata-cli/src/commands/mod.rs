//! One module for each group of commands.

pub(crate) mod apply;
pub(crate) mod copy;
pub(crate) mod diff;
pub(crate) mod edit;
pub(crate) mod exec;
pub(crate) mod history;
pub(crate) mod init;
pub(crate) mod keygen;
pub(crate) mod keys;
pub(crate) mod merged;
pub(crate) mod rotate;
#[cfg(unix)]
mod supervise;
pub(crate) mod values;
pub(crate) mod writes;
