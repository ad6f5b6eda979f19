//! Acting on each new configuration.

mod follower;
mod pace;
mod probe;

pub(crate) use self::follower::{Applied, FIRST_RETRY, Follower, Receipt};
pub(crate) use self::probe::Probe;
