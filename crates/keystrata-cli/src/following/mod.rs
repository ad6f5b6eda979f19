//! Acting on each new configuration, for `exec --on-change` and `render --watch`.

mod follower;
mod pace;
mod probe;

use std::net::SocketAddr;
use std::path::PathBuf;
use std::time::Duration;

use clap::Args;

pub(crate) use self::follower::{Applied, Follower, Receipt};
pub(crate) use self::probe::Probe;
use crate::input::duration;

/// Each needs the command's own flag with the id `follow`.
#[derive(Args, Clone)]
#[command(next_help_heading = "Following")]
pub(crate) struct FollowFlags {
    /// Act once changes have paused for this long
    #[arg(long, value_name = "DURATION", value_parser = duration, requires = "follow")]
    debounce: Option<Duration>,
    /// Wait a random part of this before acting, so that a fleet does not act at once
    #[arg(long, value_name = "DURATION", value_parser = duration, requires = "follow")]
    splay: Option<Duration>,
    /// Keep this file while every source is fresh and the newest configuration is in use
    #[arg(long, value_name = "FILE", requires = "follow")]
    ready_file: Option<PathBuf>,
    /// Serve the same over HTTP at this address, as 200 or 503
    #[arg(long, value_name = "IP:PORT", requires = "follow")]
    health: Option<SocketAddr>,
}

impl FollowFlags {
    /// Those that are written.
    pub(crate) fn files(&self) -> Vec<PathBuf> {
        self.ready_file.iter().cloned().collect()
    }
}
