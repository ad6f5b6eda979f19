//! The signals that are passed on to a program, each once.
//!
//! On a terminal the program shares our process group, so that reading, pipelines and job control
//! work as they would without us, and what the terminal sends reaches it directly. Anywhere else
//! it has a group of its own, and gets only what we pass on.

use nix::sys::signal::Signal;
use nix::unistd::{Pid, getsid};
use signal_hook::iterator::SignalsInfo;
use signal_hook::iterator::exfiltrator::WithOrigin;
use signal_hook::low_level::siginfo::Cause;

use super::terminal::has_terminal;

const PASSED_ON: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGWINCH,
];

#[derive(Clone, Copy)]
pub(super) enum Caught {
    ForUsAlone(Signal),
    /// The whole process group has been sent the signal.
    FromTerminal(Signal),
    /// A child has ended.
    Child,
}

/// Catches the signals from now on, and gives each to `deliver` on a thread of its own.
pub(super) fn listen(deliver: impl Fn(Caught) + Send + 'static) -> std::io::Result<()> {
    let mut signals =
        SignalsInfo::<WithOrigin>::new(PASSED_ON.into_iter().chain([Signal::SIGCHLD]).map(|signal| signal as i32))?;
    let shares_group = has_terminal();
    let leads_session = getsid(None) == Ok(Pid::this());
    let work = move || {
        for origin in &mut signals {
            deliver(match Signal::try_from(origin.signal) {
                Ok(Signal::SIGCHLD) | Err(_) => Caught::Child,
                // A terminal that hangs up tells only the leader.
                Ok(Signal::SIGHUP) if leads_session => Caught::ForUsAlone(Signal::SIGHUP),
                Ok(signal) if shares_group && origin.cause == Cause::Kernel => Caught::FromTerminal(signal),
                Ok(signal) => Caught::ForUsAlone(signal),
            });
        }
    };
    std::thread::Builder::new().name("signals".into()).spawn(work).map(drop)
}
