//! A clean shutdown at SIGTERM or SIGINT.

#[cfg(unix)]
use tokio::signal::unix::{SignalKind, signal};

use crate::output::{Outcome, Stop};

/// Catches SIGTERM and SIGINT from now on. The future gives the exit code that a shell would for the first signal.
#[cfg(unix)]
pub(crate) fn stop_signal() -> Outcome<impl Future<Output = u8> + Send> {
    let mut terminate = signal(SignalKind::terminate())?;
    let mut interrupt = signal(SignalKind::interrupt())?;
    Ok(async move {
        let kind = tokio::select! {
            _ = terminate.recv() => SignalKind::terminate(),
            _ = interrupt.recv() => SignalKind::interrupt(),
        };
        128 + kind.as_raw_value() as u8
    })
}

#[cfg(not(unix))]
pub(crate) fn stop_signal() -> Outcome<impl Future<Output = u8> + Send> {
    Ok(async { tokio::signal::ctrl_c().await.map_or(1, |()| 130) })
}

/// Drops `work` at SIGTERM or SIGINT, which ends its command and removes its unfinished files.
pub(crate) async fn unless_stopped<T>(work: impl Future<Output = Outcome<T>>) -> Outcome<T> {
    let stopped = stop_signal()?;
    tokio::select! {
        outcome = work => outcome,
        code = stopped => Err(Stop::Exit(code)),
    }
}
