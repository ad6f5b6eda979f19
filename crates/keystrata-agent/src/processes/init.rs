//! A container's first process, which inherits every orphan there.

use std::sync::mpsc;

use nix::sys::signal::kill;

use super::family::{own_binary, pid_of, reap};
use super::signals::{Caught, listen};
use super::system_error;
use super::terminal::in_own_group;

/// Starts this program again with the same arguments, passes signals on to it, and reaps every
/// orphan until it ends. Returns its exit code.
///
/// Call it in place of the program's own work when the process ID is 1, as in a container.
///
/// # Errors
/// The program cannot be started again.
pub fn run_as_init() -> keystrata::Result<u8> {
    serve().map_err(system_error)
}

fn serve() -> std::io::Result<u8> {
    let (sender, signals) = mpsc::channel();
    listen(move |caught| _ = sender.send(caught))?;
    let child = pid_of(in_own_group(own_binary()?.args(std::env::args_os().skip(1))).spawn()?.id());
    for caught in signals {
        if let Caught::ForUsAlone(signal) = caught {
            kill(child, signal)?;
        }
        if let Some(code) = reap(child).code {
            return Ok(code);
        }
    }
    Ok(1)
}
