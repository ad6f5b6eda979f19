//! Keeps a program running on the newest configuration, for `exec --on-change`.

use std::os::unix::process::ExitStatusExt;
use std::time::Duration;

use keystrata::Exports;
use nix::sys::signal::Signal;
use tokio::sync::mpsc;

use super::keeper::{Keeper, Order};
use super::signals::{Arrival, listen};
use super::terminal::Terminal;
use crate::following::{Applied, Probe, Receipt};
use crate::output::{Outcome, Stop, note, usage};
use crate::program::{Program, Variables};
use crate::templates::Files;

#[derive(Clone, Copy)]
pub(crate) enum Reaction {
    Restart,
    /// A running program's environment cannot change, so it must read the news by itself.
    Send(Signal),
}

impl Reaction {
    pub(crate) fn parse(text: &str) -> keystrata::Result<Self> {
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

pub(crate) struct Supervisor<'a> {
    pub(crate) program: &'a Program,
    pub(crate) exports: &'a Exports,
    pub(crate) reaction: Reaction,
    pub(crate) kill_timeout: Duration,
    pub(crate) probe: &'a Probe,
}

impl Supervisor<'_> {
    pub(crate) async fn run(
        &self,
        mut variables: Variables,
        mut updates: mpsc::UnboundedReceiver<(Applied, Receipt)>,
    ) -> Outcome {
        let (sender, mut arrivals) = mpsc::unbounded_channel();
        listen(move |arrival| _ = sender.send(arrival))?;
        let terminal = Terminal::if_in_foreground();
        let mut keeper = Keeper::start(self.program, &variables, self.kill_timeout)?;
        let mut phase = Phase::Running;
        let mut owed = None;
        loop {
            self.probe.set_running(phase == Phase::Running);
            owed.take_if(|_| phase == Phase::Running);
            tokio::select! {
                // An order to stop must be seen before the program's end is taken for a restart's.
                biased;
                Some(arrival) = arrivals.recv() => {
                    let (Arrival::ForUsAlone(signal) | Arrival::FromTerminal(signal)) = arrival else { continue };
                    // A program that outlives an interrupt in its normal run has chosen to go on.
                    if signal == Signal::SIGTERM || (phase != Phase::Running && matches!(signal, Signal::SIGINT | Signal::SIGQUIT)) {
                        phase = Phase::Ending;
                    }
                    if let Arrival::ForUsAlone(signal) = arrival {
                        keeper.tell(Order::Send(signal));
                    }
                }
                Some((update, receipt)) = updates.recv() => {
                    owed = Some(receipt);
                    let newest = self.exports.variables(update.snapshot.root())?;
                    let has_new_variables = std::mem::replace(&mut variables, newest) != variables;
                    match (self.reaction, update.files) {
                        (Reaction::Send(signal), Some(Files::Changed)) => keeper.tell(Order::Send(signal)),
                        (Reaction::Send(signal), None) if has_new_variables => keeper.tell(Order::Send(signal)),
                        (Reaction::Restart, files) if phase == Phase::Running && (has_new_variables || files == Some(Files::Changed)) => {
                            note("the configuration changed, so the program is restarted");
                            keeper.tell(Order::End);
                            phase = Phase::Restarting;
                        }
                        _ => {}
                    }
                }
                status = keeper.process.wait() => {
                    let status = status?;
                    if phase != Phase::Restarting {
                        return Err(Stop::Exit(status.code().or(status.signal().map(|signal| 128 + signal)).map_or(1, |code| code as u8)));
                    }
                    if let Some(Err(error)) = terminal.as_ref().map(Terminal::take_back) {
                        note(format_args!("cannot put the terminal back as it was: {error}"));
                    }
                    keeper = Keeper::start(self.program, &variables, self.kill_timeout)?;
                    phase = Phase::Running;
                }
            }
        }
    }
}
