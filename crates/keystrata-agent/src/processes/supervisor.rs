//! Keeps a program running on the newest configuration.

use std::os::unix::process::ExitStatusExt;
use std::str::FromStr;

use keystrata::{Error, ErrorKind, Result};
use nix::sys::signal::Signal;
use tokio::sync::mpsc;

use super::reaper::{Reaper, Request};
use super::signals::{Caught, listen};
use super::system_error;
use super::terminal::Terminal;
use crate::event::{Event, Events};
use crate::following::{Applied, Probe, Receipt};
use crate::program::{Program, Variables, cannot_start};
use crate::templates::Files;

/// What a change does to a running program: a restart, or a signal.
///
/// A running program's environment cannot change, so one that gets a signal must read the news from its files.
///
/// ```
/// use keystrata_agent::Reaction;
///
/// assert_eq!("restart".parse(), Ok(Reaction::RESTART));
/// assert_eq!("hup".parse::<Reaction>()?, "SIGHUP".parse()?);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub struct Reaction {
    signal: Option<Signal>,
}

impl Reaction {
    /// The program is ended, and started again with the new values.
    pub const RESTART: Self = Self { signal: None };
}

impl FromStr for Reaction {
    type Err = Error;

    fn from_str(text: &str) -> Result<Self> {
        let name = text.to_ascii_uppercase();
        if name == "RESTART" {
            return Ok(Self::RESTART);
        }
        match format!("SIG{}", name.trim_start_matches("SIG")).parse() {
            Ok(signal) => Ok(Self { signal: Some(signal) }),
            Err(_) => Err(Error::new(ErrorKind::Usage, "that is no action for `Agent::supervise`")
                .with_remedy("give `restart`, or a signal such as `HUP`")),
        }
    }
}

/// Where the program is in its life.
#[derive(Clone, Copy, PartialEq)]
enum Phase {
    Running,
    /// The program has been asked to end so that it can start again.
    Restarting,
    /// This process has been asked to end, so the program is not started again.
    Ending,
}

pub(crate) struct Supervisor<'a> {
    pub(crate) program: &'a Program,
    pub(crate) reaction: Reaction,
    pub(crate) probe: &'a Probe,
    pub(crate) events: &'a Events,
}

impl Supervisor<'_> {
    /// Returns the program's exit code.
    pub(crate) async fn run(
        &self,
        mut variables: Variables,
        mut updates: mpsc::UnboundedReceiver<(Applied, Receipt)>,
    ) -> Result<u8> {
        let (sender, mut signals) = mpsc::unbounded_channel();
        listen(move |caught| _ = sender.send(caught)).map_err(system_error)?;
        let terminal = Terminal::if_in_foreground();
        let mut reaper = match Reaper::start(self.program, &variables) {
            Ok(reaper) => reaper,
            Err(error) => return Ok(cannot_start(&self.program.name, &error, self.events)),
        };
        let mut phase = Phase::Running;
        let mut receipts = Vec::new();
        loop {
            self.probe.set_running(phase == Phase::Running);
            if phase == Phase::Running {
                receipts.clear();
            }
            tokio::select! {
                // An order to stop must be seen before the program's end is taken for a restart's.
                biased;
                Some(caught) = signals.recv() => pass_on(caught, &mut reaper, &mut phase),
                Some((update, receipt)) = updates.recv() => {
                    receipts.push(receipt);
                    let newest = self.program.variables(&update.snapshot)?;
                    let has_new_variables = newest != variables;
                    variables = newest;
                    self.react(update.files, has_new_variables, &mut reaper, &mut phase);
                }
                status = reaper.process.wait() => {
                    let status = status.map_err(system_error)?;
                    if phase != Phase::Restarting {
                        let code = status.code().or(status.signal().map(|signal| 128 + signal));
                        return Ok(code.map_or(1, |code| code as u8));
                    }
                    if let Some(Err(error)) = terminal.as_ref().map(Terminal::take_back) {
                        self.events.warn(format_args!("cannot put the terminal back as it was: {error}"));
                    }
                    reaper = match Reaper::start(self.program, &variables) {
                        Ok(reaper) => reaper,
                        Err(error) => return Ok(cannot_start(&self.program.name, &error, self.events)),
                    };
                    phase = Phase::Running;
                }
            }
        }
    }

    fn react(&self, files: Option<Files>, has_new_variables: bool, reaper: &mut Reaper, phase: &mut Phase) {
        let has_new_files = files == Some(Files::Changed);
        if let Some(signal) = self.reaction.signal {
            // With templates, the files are all that the program can read again.
            if has_new_files || (files.is_none() && has_new_variables) {
                reaper.send(Request::Send(signal));
            }
        } else if *phase == Phase::Running && (has_new_variables || has_new_files) {
            self.events.send(Event::Restarting);
            reaper.send(Request::End);
            *phase = Phase::Restarting;
        }
    }
}

fn pass_on(caught: Caught, reaper: &mut Reaper, phase: &mut Phase) {
    let (Caught::ForUsAlone(signal) | Caught::FromTerminal(signal)) = caught else { return };
    // A program that outlives an interrupt in its normal run has chosen to go on.
    let is_interrupt = matches!(signal, Signal::SIGINT | Signal::SIGQUIT);
    if signal == Signal::SIGTERM || (is_interrupt && *phase != Phase::Running) {
        *phase = Phase::Ending;
    }
    if let Caught::ForUsAlone(signal) = caught {
        reaper.send(Request::Send(signal));
    }
}
