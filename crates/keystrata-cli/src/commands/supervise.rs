//! Runs a program beside a watch, for `exec --on-change`.

use std::os::unix::process::ExitStatusExt;

use keystrata::{Config, Exports};
use nix::sys::signal::{Signal, kill};
use nix::unistd::Pid;
use tokio::process::Child;
use tokio::signal::unix::{SignalKind, signal};
use tokio::sync::mpsc;
use tokio::time::{Instant, sleep_until};

use super::exec::{Exec, Variables};
use super::merged::report_health;
use crate::output::{Outcome, Stop, note, usage};

const FORWARDED: [Signal; 7] = [
    Signal::SIGHUP,
    Signal::SIGINT,
    Signal::SIGQUIT,
    Signal::SIGTERM,
    Signal::SIGUSR1,
    Signal::SIGUSR2,
    Signal::SIGWINCH,
];

#[derive(Clone, Copy)]
pub(super) enum Reaction {
    Restart,
    /// A running program's environment cannot change, so it must read the news by itself.
    Send(Signal),
}

impl Reaction {
    pub(super) fn parse(text: &str) -> keystrata::Result<Self> {
        let name = text.to_ascii_uppercase();
        let signal = format!("SIG{}", name.trim_start_matches("SIG")).parse().map(Self::Send);
        if name == "RESTART" {
            Ok(Self::Restart)
        } else {
            signal.map_err(|_| usage("that is no action for --on-change", "give `restart`, or a signal such as `HUP`"))
        }
    }
}

/// Where the program is in its life.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    /// It has been asked to end so that it can start again.
    Restarting,
    /// We have been asked to end, so it is not started again.
    Ending,
}

fn send(child: &Child, signal: Signal) {
    if let Some(Err(error)) = child.id().map(|id| kill(Pid::from_raw(id.cast_signed()), signal)) {
        note(format_args!("cannot send {signal} to the program: {error}"));
    }
}

pub(super) async fn run(exec: &Exec, config: &Config, exports: &Exports, reaction: Reaction) -> Outcome {
    let (sender, mut received) = mpsc::channel(FORWARDED.len());
    for kind in FORWARDED {
        let (mut arrivals, sender) = (signal(SignalKind::from_raw(kind as i32))?, sender.clone());
        tokio::spawn(async move { while arrivals.recv().await.is_some() && sender.send(kind).await.is_ok() {} });
    }
    let start = |variables: &Variables| {
        tokio::process::Command::from(exec.command(variables))
            .kill_on_drop(true)
            .spawn()
            .map_err(|error| exec.cannot_start(&error))
    };
    let mut changes = config.subscribe("");
    let mut variables = exports.variables(config.snapshot().root())?;
    let (mut child, mut phase) = (start(&variables)?, Phase::Running);
    report_health(config);
    let _watch = config.watch();
    let mut kill_at = None;
    loop {
        tokio::select! {
            status = child.wait() => {
                let status = status?;
                if phase != Phase::Restarting {
                    return Err(Stop::Exit(status.code().or(status.signal().map(|signal| 128 + signal)).map_or(1, |code| code as u8)));
                }
                (child, phase, kill_at) = (start(&variables)?, Phase::Running, None);
            }
            Some(signal) = received.recv() => {
                // A program that outlives such a signal in its normal run has chosen to go on.
                if phase != Phase::Running && matches!(signal, Signal::SIGTERM | Signal::SIGINT | Signal::SIGQUIT) || signal == Signal::SIGTERM {
                    phase = Phase::Ending;
                }
                send(&child, signal);
            }
            Some(change) = changes.recv() => {
                let newest = exports.variables(change.new.root())?;
                match (std::mem::replace(&mut variables, newest) != variables, reaction, phase) {
                    (true, Reaction::Send(signal), _) => send(&child, signal),
                    (true, Reaction::Restart, Phase::Running) => {
                        note("the configuration changed, so the program is restarted");
                        send(&child, Signal::SIGTERM);
                        (phase, kill_at) = (Phase::Restarting, Instant::now().checked_add(exec.kill_timeout));
                    }
                    _ => {}
                }
            }
            () = sleep_until(kill_at.unwrap_or_else(Instant::now)), if kill_at.is_some() => {
                kill_at = None;
                send(&child, Signal::SIGKILL);
            }
        }
    }
}
