//! This process's children, and theirs.

use std::collections::HashMap;
use std::os::unix::process::CommandExt;
use std::path::{Path, PathBuf};
use std::process::Command;

use nix::errno::Errno;
use nix::sys::signal::Signal;
use nix::sys::wait::{WaitPidFlag, WaitStatus, waitpid};
use nix::unistd::Pid;

/// A command that runs this very binary, even if its file has been replaced since.
pub(super) fn own_binary() -> std::io::Result<Command> {
    let by_kernel = PathBuf::from("/proc/self/exe");
    let mut command = Command::new(if by_kernel.exists() { by_kernel } else { std::env::current_exe()? });
    command.arg0("keystrata");
    Ok(command)
}

pub(super) fn pid_of(id: u32) -> Pid {
    Pid::from_raw(id.cast_signed())
}

/// The processes beneath `top`, reached only through those that `counts` accepts.
/// It gives `None` where `/proc` is missing, or is that of another namespace.
pub(super) fn descendants(top: Pid, counts: impl Fn(&Pid) -> bool) -> Option<Vec<Pid>> {
    std::fs::read_link("/proc/self").ok().filter(|own| own == Path::new(&Pid::this().to_string()))?;
    let mut children: HashMap<Pid, Vec<Pid>> = HashMap::new();
    for entry in std::fs::read_dir("/proc").ok()?.flatten() {
        let pid = entry.file_name().to_str().and_then(|name| name.parse().ok()).map(Pid::from_raw);
        if let Some((pid, parent)) = pid.and_then(|pid| Some((pid, parent_of(pid)?))) {
            children.entry(parent).or_default().push(pid);
        }
    }
    let mut found = Vec::new();
    let mut unvisited = vec![top];
    while let Some(parent) = unvisited.pop() {
        let own: Vec<Pid> = children.remove(&parent).into_iter().flatten().filter(&counts).collect();
        found.extend(&own);
        unvisited.extend(own);
    }
    Some(found)
}

fn parent_of(pid: Pid) -> Option<Pid> {
    let status = std::fs::read(format!("/proc/{pid}/stat")).ok()?;
    // The process's name comes first, in brackets, and may hold anything.
    String::from_utf8_lossy(&status).rsplit_once(')')?.1.split_whitespace().nth(1)?.parse().ok().map(Pid::from_raw)
}

/// What a shell runs, but for its jobs in the background, which it starts with SIGINT ignored.
pub(super) fn foreground_of(shell: Pid) -> Vec<Pid> {
    let can_tell = !ignores_interrupts(shell);
    descendants(shell, |pid| !(can_tell && ignores_interrupts(*pid))).unwrap_or_default()
}

fn ignores_interrupts(pid: Pid) -> bool {
    let status = std::fs::read_to_string(format!("/proc/{pid}/status")).unwrap_or_default();
    let ignored = status.lines().find_map(|line| u64::from_str_radix(line.strip_prefix("SigIgn:")?.trim(), 16).ok());
    ignored.is_some_and(|signals| signals >> (Signal::SIGINT as u64 - 1) & 1 == 1)
}

pub(super) fn is_shell(pid: Pid) -> bool {
    const SHELLS: [&str; 8] = ["sh", "ash", "bash", "busybox", "dash", "ksh", "mksh", "zsh"];
    std::fs::read_link(format!("/proc/{pid}/exe")).is_ok_and(|file| SHELLS.iter().any(|shell| file.ends_with(shell)))
}

pub(super) struct Reaped {
    /// The exit code as a shell would give it, if the child that was asked about has ended.
    pub(super) code: Option<u8>,
    pub(super) has_children: bool,
}

/// Collects every child that has ended, orphans too.
pub(super) fn reap(child: Pid) -> Reaped {
    let mut code = None;
    loop {
        match waitpid(None, Some(WaitPidFlag::WNOHANG)) {
            Ok(WaitStatus::Exited(pid, status)) if pid == child => code = Some(status as u8),
            Ok(WaitStatus::Signaled(pid, signal, _)) if pid == child => code = Some(128 + signal as u8),
            Ok(WaitStatus::StillAlive) => return Reaped { code, has_children: true },
            Err(Errno::ECHILD) => return Reaped { code: code.or(Some(1)), has_children: false },
            _ => {}
        }
    }
}
