//! Asking the person at the terminal.

use std::io::{BufRead, BufReader, IsTerminal};

use keystrata::{Credential, Error, ErrorKind, Result};

use crate::output::note;

/// What a command does with its stdin.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Stdin {
    Free,
    /// Stdin holds the document, so an answer must come from the terminal itself.
    Taken,
}

/// Opens the input that answers come from, if a person is there to give them.
fn keyboard(stdin: Stdin) -> Option<Box<dyn BufRead>> {
    // A job in the background would be stopped for reading.
    #[cfg(unix)]
    if nix::unistd::tcgetpgrp(std::io::stderr()).is_ok_and(|group| group != nix::unistd::getpgrp()) {
        return None;
    }
    if !std::io::stderr().is_terminal() {
        return None;
    }
    if std::io::stdin().is_terminal() {
        return Some(Box::new(std::io::stdin().lock()));
    }
    match stdin {
        Stdin::Taken => Some(Box::new(BufReader::new(std::fs::File::open("/dev/tty").ok()?))),
        Stdin::Free => None,
    }
}

pub(crate) fn is_attended(stdin: Stdin) -> bool {
    keyboard(stdin).is_some()
}

/// Goes on at once if nobody is there, and otherwise only on a yes.
pub(crate) fn confirm(stdin: Stdin) -> Result<()> {
    let Some(mut keyboard) = keyboard(stdin) else { return Ok(()) };
    note("Go on? [y/N]");
    let mut answer = String::new();
    if keyboard.read_line(&mut answer).is_ok() && ["y", "yes"].contains(&answer.trim().to_lowercase().as_str()) {
        return Ok(());
    }
    Err(Error::new(ErrorKind::Denied, "it was not confirmed")
        .with_remedy("nothing was written; --yes goes on without asking"))
}

pub(crate) fn passphrase(question: &str) -> Result<Credential> {
    let unable = || {
        Error::new(ErrorKind::Keyring, "a passphrase is needed, and there is no terminal to ask on")
            .with_remedy("give --passphrase-file, or set KEYSTRATA_PASSPHRASE")
    };
    if !std::io::stderr().is_terminal() {
        return Err(unable());
    }
    rpassword::prompt_password(question).map(Credential::from).map_err(|_| unable())
}
