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
#[cfg(unix)]
pub(crate) mod render;
pub(crate) mod rollout;
pub(crate) mod rotate;
pub(crate) mod status;
pub(crate) mod values;
pub(crate) mod writes;
