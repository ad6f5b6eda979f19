//! This module runs the command that one of sops's variables names, for the key that it prints.

use std::io::Read;
use std::process::{Command, Stdio};
use std::time::{Duration, Instant};

use keystrata_core::decrypt::Plaintext;
use keystrata_core::store_options::Environment;
use keystrata_core::{Error, ErrorKind, Result};

/// A command has long enough for someone to unlock a password manager.
const DEADLINE: Duration = Duration::from_secs(60);
const MAX_OUTPUT_BYTES: usize = 1 << 20;

/// Returns what the command prints. As in sops, its line is split as a shell would split it, and no shell
/// is run. No error quotes the line.
pub(crate) fn output(variable: &str, environment: &Environment) -> Result<Plaintext> {
    let failed = |why: &str| {
        Error::new(ErrorKind::Keyring, format!("the command in {variable} {why}"))
            .with_remedy("make it print the secret key, or unset the variable")
    };
    let words = shlex::split(environment.get(variable)?.unwrap_or_default()).unwrap_or_default();
    let (program, arguments) =
        words.split_first().ok_or_else(|| failed("is blank, or has a quote that is not closed"))?;
    let variables = environment.names().filter_map(|name| Some((name, environment.get_even_empty(name).ok()??)));
    let mut command = Command::new(program);
    command.args(arguments).env_clear().envs(variables).stdin(Stdio::null()).stdout(Stdio::piped());
    let cannot_run = |error: std::io::Error| failed(&format!("cannot be run: {error}"));
    let mut child = command.spawn().map_err(cannot_run)?;
    let stdout = child.stdout.take();
    let started = Instant::now();
    let read = move || {
        let mut bytes = Vec::with_capacity(MAX_OUTPUT_BYTES + 1);
        let outcome = stdout.map(|stdout| stdout.take(MAX_OUTPUT_BYTES as u64).read_to_end(&mut bytes)).transpose();
        // The bytes are wiped even if reading has failed.
        let bytes = Plaintext::from(bytes);
        outcome.map(|_| bytes)
    };
    let reader = std::thread::Builder::new().spawn(read).map_err(cannot_run)?;
    while started.elapsed() < DEADLINE {
        match child.try_wait().map_err(cannot_run)? {
            Some(status) if !status.success() => return Err(failed(&format!("ended with {status}"))),
            Some(_) if reader.is_finished() => {
                return reader.join().map_err(|_| failed("cannot be read"))?.map_err(cannot_run);
            }
            _ => std::thread::sleep(Duration::from_millis(5)),
        }
    }
    child.kill().and_then(|()| child.wait()).map_err(cannot_run)?;
    Err(failed(&format!("did not end within {} s", DEADLINE.as_secs())))
}
