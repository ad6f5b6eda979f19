//! Running the user's editor, and the signals that would otherwise leave its file behind.

use std::io::IsTerminal;
use std::path::Path;
use std::sync::atomic::{AtomicBool, Ordering};

use keystrata::{Error, ErrorKind, Result};

use crate::input::{OWN_CREDENTIALS, variable};
use crate::output::{note, report_error};

#[derive(Default)]
pub(crate) struct Editor {
    is_running: AtomicBool,
}

impl Editor {
    pub(crate) async fn run(&self, file: &Path) -> Result<()> {
        let editor =
            ["EDITOR", "VISUAL"].into_iter().find_map(|name| variable(name).filter(|editor| !editor.trim().is_empty()));
        let editor = editor.unwrap_or_else(|| if cfg!(windows) { "notepad" } else { "vi" }.to_owned());
        // The shell splits the editor's own arguments; the file is passed beside that text, not in it.
        let mut command = tokio::process::Command::new(if cfg!(unix) { "sh" } else { &editor });
        if cfg!(unix) {
            command.args(["-c", &format!("{editor} \"$@\""), "sh"]);
        }
        for name in OWN_CREDENTIALS {
            command.env_remove(name);
        }
        let failed = |why: String| {
            Error::new(ErrorKind::Io, format!("the editor {why}"))
                .in_source(&editor)
                .with_remedy("nothing was stored; check $EDITOR")
        };
        self.is_running.store(true, Ordering::Release);
        let status = command.arg(file).kill_on_drop(true).status().await;
        self.is_running.store(false, Ordering::Release);
        let status = status.map_err(|error| failed(format!("cannot be started: {error}")))?;
        if status.success() { Ok(()) } else { Err(failed(format!("ended with {status}"))) }
    }

    /// Catches signals from now on, and resolves at the first. While the editor runs, Ctrl-C is left to it.
    #[cfg(unix)]
    pub(crate) fn stop_signal(&self) -> std::io::Result<impl Future<Output = ()>> {
        use tokio::signal::unix::{SignalKind, signal};
        let mut interrupt = signal(SignalKind::interrupt())?;
        let mut quit = signal(SignalKind::quit())?;
        let mut terminate = signal(SignalKind::terminate())?;
        let mut hangup = signal(SignalKind::hangup())?;
        Ok(async move {
            loop {
                tokio::select! {
                    _ = terminate.recv() => return,
                    _ = hangup.recv() => return,
                    _ = interrupt.recv() => {}
                    _ = quit.recv() => {}
                }
                if !self.is_running.load(Ordering::Acquire) {
                    return;
                }
            }
        })
    }

    #[cfg(not(unix))]
    pub(crate) fn stop_signal(&self) -> std::io::Result<impl Future<Output = ()>> {
        Ok(async { drop(tokio::signal::ctrl_c().await) })
    }
}

pub(crate) async fn wants_another_try(error: &Error) -> bool {
    if !std::io::stdin().is_terminal() {
        return false;
    }
    report_error(error);
    note("Edit it again? [Y/n]");
    // The answer is read on a thread of its own, so that a signal is heard meanwhile.
    let answer = keystrata_io::blocking(|| Ok(std::io::stdin().lines().next())).await;
    matches!(answer, Ok(Some(Ok(answer))) if !answer.trim().to_lowercase().starts_with('n'))
}
