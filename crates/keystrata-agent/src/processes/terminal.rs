//! The controlling terminal, as a program that is restarted must find it.

use std::fs::File;
use std::os::unix::process::CommandExt;
use std::process::Command;

use nix::sys::signal::{SigSet, Signal, killpg};
use nix::sys::termios::{SetArg, Termios, tcgetattr, tcsetattr};
use nix::unistd::{getpgrp, tcgetpgrp, tcsetpgrp};

pub(super) fn has_terminal() -> bool {
    File::open("/dev/tty").is_ok()
}

/// Keeps a signal to our process group from reaching the command too, where no terminal needs that.
pub(super) fn in_own_group(command: &mut Command) -> &mut Command {
    if has_terminal() { command } else { command.process_group(0) }
}

/// The terminal, and its modes while we had it.
pub(super) struct Terminal(File, Termios);

impl Terminal {
    pub(super) fn if_in_foreground() -> Option<Self> {
        let file = File::open("/dev/tty").ok().filter(|file| tcgetpgrp(file) == Ok(getpgrp()))?;
        tcgetattr(&file).ok().map(|modes| Self(file, modes))
    }

    /// A program that is killed cannot hand the terminal back, nor leave raw mode.
    pub(super) fn take_back(&self) -> nix::Result<()> {
        let owner = tcgetpgrp(&self.0)?;
        if owner != getpgrp() && killpg(owner, None).is_ok() {
            return Ok(());
        }
        let stopping = SigSet::from(Signal::SIGTTOU);
        stopping.thread_block()?;
        let outcome = tcsetpgrp(&self.0, getpgrp()).and_then(|()| tcsetattr(&self.0, SetArg::TCSANOW, &self.1));
        stopping.thread_unblock().and(outcome)
    }
}
