//! A container's first process, which inherits every orphan there. It runs the command as its child and reaps.

use std::sync::mpsc;

use nix::sys::signal::kill;

use super::family::{own_binary, pid_of, reap};
use super::signals::{Arrival, listen};
use super::terminal::set_apart;
use crate::output::Stop;

pub(crate) fn run() -> Stop {
    serve().map_or_else(Stop::from, Stop::Exit)
}

fn serve() -> std::io::Result<u8> {
    let (sender, arrivals) = mpsc::channel();
    listen(move |arrival| _ = sender.send(arrival))?;
    let child = pid_of(set_apart(own_binary()?.args(std::env::args_os().skip(1))).spawn()?.id());
    for arrival in arrivals {
        if let Arrival::ForUsAlone(signal) = arrival {
            kill(child, signal)?;
        }
        if let Some(code) = reap(child).code {
            return Ok(code);
        }
    }
    Ok(1)
}
