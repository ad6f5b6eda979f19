//! The parent of one run of the program. It adopts the program's orphans, so that all that the
//! program started can be found, and it ends them also if the supervisor is killed.
//!
//! It is this binary, started again. Its requests come through a pipe, a byte each.

use std::ffi::OsString;
use std::io::{PipeWriter, Read, Write};
use std::os::fd::AsRawFd;
use std::os::unix::process::CommandExt;
use std::process::Command;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::mpsc;
use std::time::{Duration, Instant};

use keystrata::{Error, ErrorKind, Result};
use nix::fcntl::{FcntlArg, FdFlag, fcntl};
use nix::sys::signal::{Signal, kill, killpg};
use nix::unistd::{Pid, getppid};

use super::family::{descendants, foreground_of, is_shell, own_binary, pid_of, reap};
use super::signals::listen;
use super::system_error;
use super::terminal::{has_terminal, in_own_group};
use crate::event::Events;
use crate::program::{Program, Variables, cannot_start};

const AS_REAPER: &str = "(keeper)";
const AS_PROGRAM: &str = "(program)";
/// The byte of [`Request::End`]. No signal has this number.
const END: u8 = 0;
/// A shell runs no trap while it waits for a command, so after this long the command is told itself.
const SHELLS_TURN: Duration = Duration::from_secs(1);
/// SIGKILL is sent again after this long, since what is being killed may still be forking.
const BETWEEN_KILLS: Duration = Duration::from_millis(50);

/// Whether `main` looks for the helpers' arguments. If it does not, starting one would run all of `main` again.
static CAN_RUN_HELPERS: AtomicBool = AtomicBool::new(false);

#[derive(Clone, Copy)]
pub(super) enum Request {
    Send(Signal),
    /// The program gets SIGTERM, and SIGKILL if it is still there when its time is up.
    End,
}

/// The supervisor's handle to a reaper, which exits with the program's code, once nothing of the program is left.
pub(crate) struct Reaper {
    pub(super) process: tokio::process::Child,
    requests: PipeWriter,
}

impl Reaper {
    pub(crate) fn check_available() -> Result<()> {
        if CAN_RUN_HELPERS.load(Ordering::Relaxed) {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Usage, "supervising needs helper processes, which this program cannot run")
            .with_remedy("begin `main` with `run_helper_if_asked`"))
    }

    pub(super) fn start(program: &Program, variables: &Variables) -> std::io::Result<Self> {
        let (their_end, requests) = std::io::pipe()?;
        fcntl(&their_end, FcntlArg::F_SETFD(FdFlag::empty()))?;
        let mut command = own_binary()?;
        command.args([AS_REAPER, &their_end.as_raw_fd().to_string(), &program.kill_timeout.as_millis().to_string()]);
        command.arg(program.file(variables)).arg(&program.name).args(&program.arguments);
        program.give_environment(in_own_group(&mut command), variables);
        Ok(Self { process: tokio::process::Command::from(command).spawn()?, requests })
    }

    pub(super) fn send(&mut self, request: Request) {
        let byte = match request {
            Request::Send(signal) => signal as u8,
            Request::End => END,
        };
        // If the reaper has just ended, its exit code is on the way.
        self.requests.write_all(&[byte]).ok();
    }
}

/// Runs this process as a helper of [`Agent::supervise`](crate::Agent::supervise), if it was started as one.
///
/// A supervisor starts its own program again for its helpers. So call this first in `main`, before
/// any thread is started, and if it gives an exit code, exit with that. A helper's events go to the
/// `events` of its own process.
///
/// ```
/// use std::process::ExitCode;
///
/// fn main() -> Result<ExitCode, keystrata::Error> {
///     if let Some(code) = keystrata_agent::run_helper_if_asked(&keystrata_agent::Events::default())? {
///         return Ok(code.into());
///     }
///     // The program's own work follows.
///     Ok(ExitCode::SUCCESS)
/// }
/// ```
///
/// # Errors
/// The helper cannot do its job, as where there is neither `/proc` nor `/dev/fd`.
pub fn run_helper_if_asked(events: &Events) -> Result<Option<u8>> {
    CAN_RUN_HELPERS.store(true, Ordering::Relaxed);
    run_helper(events).transpose().map_err(system_error)
}

fn run_helper(events: &Events) -> Option<std::io::Result<u8>> {
    let arguments: Vec<OsString> = std::env::args_os().skip(1).collect();
    let number = |text: &OsString| text.to_str()?.parse::<u128>().ok();
    match &arguments[..] {
        [part, pipe, timeout, program @ ..] if part == AS_REAPER => {
            let kill_timeout = Duration::from_millis(number(timeout)?.try_into().unwrap_or(u64::MAX));
            Some(run_reaper(number(pipe)?.try_into().ok()?, kill_timeout, program, events))
        }
        [part, reaper, file, name, arguments @ ..] if part == AS_PROGRAM => {
            // This ends the program if the reaper is killed along with the supervisor.
            #[cfg(target_os = "linux")]
            if let Err(error) = nix::sys::prctl::set_pdeathsig(Signal::SIGKILL) {
                events.warn(format_args!("the program may outlive a killed keystrata: {error}"));
            }
            if *reaper != *getppid().to_string() {
                return Some(Ok(1));
            }
            Some(Ok(cannot_start(name, &Command::new(file).arg0(name).args(arguments).exec(), events)))
        }
        _ => None,
    }
}

enum Wakeup {
    Request(Request),
    /// A signal that is not a request, which at most means that there is something to reap.
    Signal,
    SupervisorGone,
}

fn run_reaper(pipe: i32, kill_timeout: Duration, program: &[OsString], events: &Events) -> std::io::Result<u8> {
    let opened = std::fs::File::open(format!("/proc/self/fd/{pipe}"))
        .or_else(|_| std::fs::File::open(format!("/dev/fd/{pipe}")));
    let mut requests =
        opened.map_err(|error| std::io::Error::other(format!("`Agent::supervise` needs /proc or /dev/fd: {error}")))?;
    nix::unistd::close(pipe)?;
    #[cfg(target_os = "linux")]
    nix::sys::prctl::set_child_subreaper(true)?;
    let (sender, wakeups) = mpsc::channel();
    let for_signals = sender.clone();
    listen(move |_| _ = for_signals.send(Wakeup::Signal))?;
    std::thread::Builder::new().spawn(move || {
        let mut byte = [END];
        while requests.read_exact(&mut byte).is_ok() {
            _ = sender.send(Wakeup::Request(Signal::try_from(i32::from(byte[0])).map_or(Request::End, Request::Send)));
        }
        _ = sender.send(Wakeup::SupervisorGone);
    })?;
    let program =
        pid_of(in_own_group(own_binary()?.args([AS_PROGRAM, &Pid::this().to_string()]).args(program)).spawn()?.id());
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
        match wakeups.recv_timeout(wait) {
            Ok(Wakeup::Request(request)) => run.handle(request, events),
            Ok(Wakeup::SupervisorGone) => run.kill_at = Some(Instant::now()),
            Ok(Wakeup::Signal) | Err(_) => {}
        }
        if let Some(code) = run.advance() {
            return Ok(code);
        }
    }
}

struct Run {
    program: Pid,
    kill_timeout: Duration,
    /// The exit code, once the program itself has ended.
    code: Option<u8>,
    /// When its descendants get SIGTERM. It is told first, so that it can stop them in its own order.
    warn_at: Option<Instant>,
    /// What a shell was waiting for when it was told. Until the shell has ended, only these get SIGTERM.
    awaited: Vec<Pid>,
    warned: Vec<Pid>,
    kill_at: Option<Instant>,
}

impl Run {
    fn handle(&mut self, request: Request, events: &Events) {
        let signal = match request {
            _ if self.code.is_some() => return,
            Request::Send(signal) => signal,
            Request::End => {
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
        // A program that is stopped would never see that it is to end.
        let sent = if matches!(request, Request::End) {
            sent.and_then(|()| kill(self.program, Signal::SIGCONT))
        } else {
            sent
        };
        if let Err(error) = sent {
            events.warn(format_args!("cannot send {signal} to the program: {error}"));
        }
    }

    /// The program's exit code, once it and all its descendants are gone.
    fn advance(&mut self) -> Option<u8> {
        let reaped = reap(self.program);
        let now = Instant::now();
        if self.code.is_none() && reaped.code.is_some() {
            self.code = reaped.code;
            self.warn_at = Some(now);
            self.kill_at = self.kill_at.or(now.checked_add(self.kill_timeout));
        }
        let is_time_up = self.kill_at.is_some_and(|at| at <= now);
        if is_time_up || self.warn_at.is_some_and(|at| at <= now) {
            self.warn_at = None;
            let signal = if is_time_up { Signal::SIGKILL } else { Signal::SIGTERM };
            let is_beyond_reach = !self.signal_all(signal);
            if is_time_up && is_beyond_reach && self.code.is_some() {
                return self.code;
            }
        }
        if is_time_up {
            self.kill_at = Some(now + BETWEEN_KILLS);
        }
        if reaped.has_children { None } else { self.code }
    }

    /// Returns whether any descendant could be signalled. SIGTERM goes to none twice, and not to the program.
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
        if signal == Signal::SIGTERM {
            self.warned.extend(reached);
        }
        is_any
    }
}
