//! Checks and reloads: shell commands with a deadline.

use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

use crate::input::OWN_CREDENTIALS;

const MOST_OUTPUT: u64 = 16 << 10;

/// `text` as one word that a shell expands nothing in.
pub(crate) fn shell_word(text: &str) -> String {
    format!("'{}'", text.replace('\'', r"'\''"))
}

/// `command` with `file` for each `{}`, whether or not that has quotes.
pub(crate) fn with_file(command: &str, file: &Path) -> String {
    let name = file.to_string_lossy();
    if name.chars().all(|letter| letter.is_alphanumeric() || "/._-".contains(letter)) {
        return command.replace("{}", &name);
    }
    command.replace("'{}'", "{}").replace("\"{}\"", "{}").replace("{}", &shell_word(&name))
}

pub(crate) struct Finished {
    /// How it failed, if it did.
    pub(crate) failure: Option<String>,
    pub(crate) stdout: String,
    pub(crate) stderr: String,
}

/// Kills a command's process group, unless the command ends by itself.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        // It fails only if they are gone.
        self.0.map(|group| killpg(group, Signal::SIGKILL));
    }
}

/// Its output goes to nameless files in `folder`, since a server that it starts would hold a pipe open.
pub(crate) async fn run(
    command: &str,
    variables: &[(&str, String)],
    deadline: Duration,
    folder: &Path,
) -> std::io::Result<Finished> {
    let stdout = tempfile::tempfile_in(folder)?;
    let stderr = tempfile::tempfile_in(folder)?;
    let mut shell = tokio::process::Command::new("/bin/sh");
    shell
        .args(["-c", command])
        .envs(variables.iter().cloned())
        .process_group(0)
        .stdin(Stdio::null())
        .stdout(stdout.try_clone()?)
        .stderr(stderr.try_clone()?);
    for name in OWN_CREDENTIALS {
        shell.env_remove(name);
    }
    let mut child = shell.spawn()?;
    let mut group = Group(child.id().map(|id| Pid::from_raw(id.cast_signed())));
    let failure = match tokio::time::timeout(deadline, child.wait()).await {
        Ok(status) => {
            group.0 = None;
            Some(status?).filter(|status| !status.success()).map(|status| format!("failed ({status})"))
        }
        Err(_) => {
            drop(group);
            child.wait().await?;
            Some(format!("took more than the {deadline:?} of --command-timeout"))
        }
    };
    Ok(Finished { failure, stdout: end_of(stdout)?, stderr: end_of(stderr)? })
}

/// The cause of a failure comes last.
fn end_of(mut file: File) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    let skipped = file.metadata()?.len().saturating_sub(MOST_OUTPUT);
    file.seek(SeekFrom::Start(skipped))?;
    file.take(MOST_OUTPUT).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    // Part of a secret could not be told for one.
    Ok(if skipped == 0 { text.into_owned() } else { format!("…\n{}", text.split_once('\n').unwrap_or_default().1) })
}
