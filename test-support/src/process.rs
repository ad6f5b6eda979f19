//! Child processes that never outlive their test.

use std::net::TcpListener;
use std::process::{Child, Command, Stdio};
use std::sync::atomic::{AtomicU32, Ordering};
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

/// A command for a program in `.tools/bin`, beside the test binaries, or on `PATH`. It sees no
/// variable of this machine that could point it at another server.
pub fn tool(program: &str) -> Command {
    let test_binary = std::env::current_exe().unwrap();
    let ours = [crate::repository().join(".tools/bin")]
        .into_iter()
        .chain(test_binary.ancestors().skip(1).take(2).map(Into::into));
    let path =
        std::env::join_paths(ours.chain(std::env::split_paths(&std::env::var_os("PATH").unwrap_or_default()))).unwrap();
    let mut command = Command::new(program);
    command.env_clear().env("PATH", path).stdin(Stdio::null());
    command
}

/// A port beneath the range that the system hands out, so that it stays free across a restart.
pub fn free_port() -> u16 {
    static TAKEN: AtomicU32 = AtomicU32::new(0);
    let next = || {
        20_000
            + (std::process::id().wrapping_mul(997).wrapping_add(TAKEN.fetch_add(1, Ordering::Relaxed)) % 12_000) as u16
    };
    std::iter::repeat_with(next)
        .take(12_000)
        .find(|port| TcpListener::bind(("127.0.0.1", *port)).is_ok())
        .expect("a free port")
}

/// A process and its children. They are killed when this is dropped, or when the test dies.
#[derive(Debug)]
pub struct Process {
    /// The process itself.
    pub child: Child,
    /// Kills the group when its stdin closes, which covers a test that is itself killed.
    watchdog: Child,
}

impl Process {
    /// Starts `command`.
    pub fn spawn(command: &mut Command) -> Self {
        use std::os::unix::process::CommandExt;
        let child = command
            .process_group(0)
            .spawn()
            .unwrap_or_else(|error| panic!("cannot start {:?}: {error}; run scripts/test", command.get_program()));
        let script = format!("read _; kill -s KILL -- -{}", child.id());
        Self {
            watchdog: tool("sh")
                .args(["-c", &script])
                .stdin(Stdio::piped())
                .stderr(Stdio::null())
                .process_group(0)
                .spawn()
                .unwrap(),
            child,
        }
    }

    /// Sends `signal` to the process alone.
    pub fn signal(&self, signal: Signal) {
        nix::sys::signal::kill(self.pid(), signal).unwrap();
    }

    fn pid(&self) -> Pid {
        Pid::from_raw(self.child.id().cast_signed())
    }
}

impl Drop for Process {
    fn drop(&mut self) {
        // Any of these may be gone already.
        killpg(self.pid(), Signal::SIGKILL).ok();
        self.watchdog.kill().ok();
        self.watchdog.wait().ok();
        self.child.wait().ok();
    }
}

/// What this process is using, from `/proc`.
#[derive(Clone, Copy, Debug)]
pub struct Usage {
    /// Resident memory in KiB.
    pub memory: u64,
    /// The peak of resident memory, in KiB.
    pub peak_memory: u64,
    /// Open sockets.
    pub sockets: usize,
    /// Processor time so far.
    pub processor: Duration,
}

impl Usage {
    /// Reads the current usage.
    pub fn now() -> Self {
        let status = std::fs::read_to_string("/proc/self/status").unwrap();
        let number = |name| {
            status.lines().find_map(|line| line.strip_prefix(name)?.split_whitespace().next()?.parse().ok()).unwrap()
        };
        let links = std::fs::read_dir("/proc/self/fd").unwrap().filter_map(|entry| entry.ok()?.path().read_link().ok());
        let processor = nix::time::clock_gettime(nix::time::ClockId::CLOCK_PROCESS_CPUTIME_ID).unwrap().into();
        Self {
            memory: number("VmRSS:"),
            peak_memory: number("VmHWM:"),
            sockets: links.filter(|link| link.to_string_lossy().starts_with("socket:")).count(),
            processor,
        }
    }
}
