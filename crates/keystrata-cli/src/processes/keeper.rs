//! The parent of one run of the program. It adopts the program's orphans, so that all that the
//! program started can be found, and it ends them also if the supervisor is killed.
//!
//! It is this binary, started again. Its orders come through a pipe, a byte each.

use std::ffi::OsString;
use std::io::{PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::mpsc;
use std::time::{Duration, Instant};

use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getppid};

use super::family::{descendants, foreground_of, is_shell, own_binary, pid_of, reap};
use super::signals::listen;
use super::terminal::{has_terminal, set_apart};
use crate::output::{Outcome, Stop, note};
use crate::program::{Program, Variables, cannot_start};

const AS_KEEPER: &str = "(keeper)";
const AS_PROGRAM: &str = "(program)";
/// No signal has this number.
const END: u8 = 0;
/// A shell runs no trap while it waits for a command, so after this long the command is told itself.
const SHELLS_TURN: Duration = Duration::from_secs(1);
/// What is being killed may still be forking.
const BETWEEN_KILLS: Duration = Duration::from_millis(50);

#[derive(Clone, Copy)]
pub(super) enum Order {
    Send(Signal),
    /// SIGTERM, and SIGKILL if it is still there when its time is up.
    End,
}

/// The supervisor's side. It exits with the program's code, once nothing of the program is left.
pub(super) struct Keeper {
    pub(super) process: tokio::process::Child,
    orders: PipeWriter,
}

impl Keeper {
    pub(super) fn start(program: &Program, variables: &Variables, kill_timeout: Duration) -> Outcome<Self> {
        let (their_end, orders) = std::io::pipe()?;
        fcntl(&their_end, FcntlArg::F_SETFD(FdFlag::empty())).map_err(std::io::Error::from)?;
        let mut command = own_binary()?;
        command.args([AS_KEEPER, &their_end.as_raw_fd().to_string(), &kill_timeout.as_millis().to_string()]);
        command.arg(program.file(variables)).arg(&program.name).args(&program.arguments);
        program.give_environment(set_apart(&mut command), variables);
        let process =
            tokio::process::Command::from(command).spawn().map_err(|error| cannot_start(&program.name, &error))?;
        Ok(Self { process, orders })
    }

    pub(super) fn tell(&mut self, order: Order) {
        let byte = match order {
            Order::Send(signal) => signal as u8,
            Order::End => END,
        };
        // If it has just ended, its exit code is on the way.
        self.orders.write_all(&[byte]).ok();
    }
}

/// Plays the part that the arguments name, if they name one.
pub(crate) fn run_if_asked() -> Option<Stop> {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let number = |text: &OsString| text.to_str()?.parse::<u128>().ok();
    match &arguments[..] {
        [part, pipe, timeout, program @ ..] if part == AS_KEEPER => {
            let kill_timeout = Duration::from_millis(number(timeout)?.try_into().unwrap_or(u64::MAX));
            Some(keep(number(pipe)?.try_into().ok()?, kill_timeout, program).map_or_else(Stop::from, Stop::Exit))
        }
        [part, keeper, file, name, arguments @ ..] if part == AS_PROGRAM => {
            // For when the keeper is killed along with the supervisor.
            #[cfg(target_os = "linux")]
            if let Err(error) = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL) {
                note(format_args!("the program may outlive a killed keystrata: {error}"));
            }
            if *keeper != *getppid().to_string() {
                return Some(Stop::Exit(1));
            }
            Some(cannot_start(name, &Command::new(file).arg0(name).args(arguments).exec()))
        }
        _ => None,
    }
}

enum Event {
    Order(Order),
    /// A signal that is not an order, which at most means that there is something to reap.
    Signal,
    SupervisorGone,
}

fn keep(pipe: i32, kill_timeout: Duration, program: &[OsString]) -> std::io::Result<u8> {
    let opened = std::fs::File::open(format!("/proc/self/fd/{pipe}"))
        .or_else(|_| std::fs::File::open(format!("/dev/fd/{pipe}")));
    let mut orders =
        opened.map_err(|error| std::io::Error::other(format!("--on-change needs /proc or /dev/fd: {error}")))?;
    nix::unistd::close(pipe)?;
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true)?;
    let (sender, events) = mpsc::channel();
    let for_signals = sender.clone();
    listen(move |_| _ = for_signals.send(Event::Signal))?;
    std::thread::Builder::new().spawn(move || {
        let mut byte = [END];
        while orders.read_exact(&mut byte).is_ok() {
            _ = sender.send(Event::Order(Signal::try_from(i32::from(byte[0])).map_or(Order::End, Order::Send)));
        }
        _ = sender.send(Event::SupervisorGone);
    })?;
    let program =
        pid_of(set_apart(own_binary()?.args([AS_PROGRAM, &Pid::this().to_string()]).args(program)).spawn()?.id());
    let mut run = Run {
        program,
        kill_timeout,
        code: None,
        warn_at: None,
        awaited: Vec::new(),
        warned: Vec::new(),
        kill_at: None,
    };
    loop {
        let wait = run
            .warn_at
            .into_iter()
            .chain(run.kill_at)
            .min()
            .map_or(Duration::MAX, |at| at.saturating_duration_since(Instant::now()));
        match events.recv_timeout(wait) {
            Ok(Event::Order(order)) => run.obey(order),
            Ok(Event::SupervisorGone) => run.kill_at = Some(Instant::now()),
            Ok(Event::Signal) | Err(_) => {}
        }
        if let Some(code) = run.advance() {
            return Ok(code);
        }
    }
}

struct Run {
    program: Pid,
    kill_timeout: Duration,
    /// Once the program itself has ended.
    code: Option<u8>,
    /// When its descendants get SIGTERM. It is told first, so that it can stop them in its own order.
    warn_at: Option<Instant>,
    /// What a shell was waiting for when it was told. Until it has ended, only these are.
    awaited: Vec<Pid>,
    warned: Vec<Pid>,
    kill_at: Option<Instant>,
}

impl Run {
    fn obey(&mut self, order: Order) {
        let signal = match order {
            _ if self.code.is_some() => return,
            Order::Send(signal) => signal,
            Order::End => {
                self.kill_at = Instant::now().checked_add(self.kill_timeout);
                Signal::SIGTERM
            }
        };
        if signal == Signal::SIGTERM && is_shell(self.program) && self.warn_at.is_none() {
            self.awaited = foreground_of(self.program);
            self.warn_at = Some(Instant::now() + SHELLS_TURN.min(self.kill_timeout / 2));
        }
        // An interrupt goes to the whole group, as it would from a terminal.
        let sent = if signal == Signal::SIGINT && !has_terminal() {
            killpg(self.program, signal)
        } else {
            kill(self.program, signal)
        };
        // One that is stopped would never see it.
        if let Err(error) =
            sent.and_then(|()| kill(self.program, matches!(order, Order::End).then_some(Signal::SIGCONT)))
        {
            note(format_args!("cannot send {signal} to the program: {error}"));
        }
    }

    /// The program's exit code, once all are gone.
    fn advance(&mut self) -> Option<u8> {
        let reaped = reap(self.program);
        let now = Instant::now();
        if self.code.is_none() && reaped.code.is_some() {
            self.code = reaped.code;
            self.warn_at = Some(now);
            self.kill_at = self.kill_at.or(now.checked_add(self.kill_timeout));
        }
        let is_time_up = self.kill_at.is_some_and(|at| at <= now);
        if is_time_up || self.warn_at.take_if(|at| *at <= now).is_some() {
            let signal = if is_time_up { Signal::SIGKILL } else { Signal::SIGTERM };
            let is_beyond_reach = !self.signal_all(signal);
            if is_time_up && is_beyond_reach && self.code.is_some() {
                return self.code;
            }
        }
        if is_time_up {
            self.warn_at = None;
            self.kill_at = Some(now + BETWEEN_KILLS);
        }
        self.code.filter(|_| !reaped.has_children)
    }

    /// Returns whether there was any that we may signal. SIGTERM goes to none twice, and not to the program.
    fn signal_all(&mut self, signal: Signal) -> bool {
        let Some(all) = descendants(Pid::this(), |_| true) else {
            return killpg(self.program, signal).is_ok() || (self.code.is_none() && kill(self.program, signal).is_ok());
        };
        let is_due = |pid: &Pid| {
            signal == Signal::SIGKILL
                || (!self.warned.contains(pid) && (self.code.is_some() || self.awaited.contains(pid)))
        };
        let reached: Vec<Pid> = all.into_iter().filter(is_due).filter(|pid| kill(*pid, signal).is_ok()).collect();
        let is_any = !reached.is_empty();
        self.warned.extend(reached.into_iter().filter(|_| signal == Signal::SIGTERM));
        is_any
    }
}
