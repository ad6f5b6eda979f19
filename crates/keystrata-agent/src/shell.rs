//! Checks and reloads: shell commands with a deadline.

use std::fmt;
use std::fs::File;
use std::io::{Read, Seek, SeekFrom};
use std::path::Path;
use std::process::Stdio;
use std::time::Duration;

use nix::sys::signal::{Signal, killpg};
use nix::unistd::Pid;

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

/// A command for `/bin/sh`, with a deadline after which all that it has started is killed.
#[derive(Clone)]
#[non_exhaustive]
pub struct ShellCommand {
    /// The command, as it would be typed.
    pub text: String,
    /// How long it may take.
    pub command_timeout: Duration,
    /// Variables that it gets beside those of this process.
    pub variables: Vec<(String, String)>,
    /// Variables of this process that it does not inherit.
    pub hidden_variables: Vec<String>,
}

/// How a [`ShellCommand`] has ended. Nothing in its output is masked, so `Debug` leaves that out.
#[non_exhaustive]
pub struct Finished {
    /// How it failed, in words that follow "the command", or `None` if it exited with 0.
    pub failure: Option<String>,
    /// The last 16 KiB of its stdout.
    pub stdout: String,
    /// The last 16 KiB of its stderr.
    pub stderr: String,
}

impl fmt::Debug for ShellCommand {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("ShellCommand")
    }
}

impl fmt::Debug for Finished {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Finished").field("failure", &self.failure).finish_non_exhaustive()
    }
}

/// Kills a command's process group, unless the command ends by itself.
struct Group(Option<Pid>);

impl Drop for Group {
    fn drop(&mut self) {
        if let Some(group) = self.0 {
            // This fails only if the processes are gone.
            _ = killpg(group, Signal::SIGKILL);
        }
    }
}

impl ShellCommand {
    /// A command that may take as long as `command_timeout`.
    pub fn new(text: &str, command_timeout: Duration) -> Self {
        Self { text: text.to_owned(), command_timeout, variables: Vec::new(), hidden_variables: Vec::new() }
    }

    /// Runs it without stdin. Its output goes to nameless files in `folder`, since a server that it
    /// starts would hold a pipe open. Dropping the future kills it.
    ///
    /// # Errors
    /// The shell cannot be started, or `folder` cannot be written.
    pub async fn run(&self, folder: &Path) -> std::io::Result<Finished> {
        let stdout = tempfile::tempfile_in(folder)?;
        let stderr = tempfile::tempfile_in(folder)?;
        let mut shell = tokio::process::Command::new("/bin/sh");
        shell
            .args(["-c", &self.text])
            .envs(self.variables.iter().cloned())
            .process_group(0)
            .stdin(Stdio::null())
            .stdout(stdout.try_clone()?)
            .stderr(stderr.try_clone()?);
        for name in &self.hidden_variables {
            shell.env_remove(name);
        }
        let mut child = shell.spawn()?;
        let mut group = Group(child.id().map(|id| Pid::from_raw(id.cast_signed())));
        let failure = match tokio::time::timeout(self.command_timeout, child.wait()).await {
            Ok(status) => {
                group.0 = None;
                let status = status?;
                if status.success() { None } else { Some(format!("failed ({status})")) }
            }
            Err(_) => {
                drop(group);
                child.wait().await?;
                Some(format!("took more than the {:?} of `Options::command_timeout`", self.command_timeout))
            }
        };
        Ok(Finished { failure, stdout: end_of(stdout)?, stderr: end_of(stderr)? })
    }
}

/// The end of a command's output, which is where the cause of a failure comes.
fn end_of(mut file: File) -> std::io::Result<String> {
    let mut bytes = Vec::new();
    let skipped = file.metadata()?.len().saturating_sub(MOST_OUTPUT);
    file.seek(SeekFrom::Start(skipped))?;
    file.take(MOST_OUTPUT).read_to_end(&mut bytes)?;
    let text = String::from_utf8_lossy(&bytes);
    // The first line is left out, since part of a secret could not be recognised.
    Ok(if skipped == 0 { text.into_owned() } else { format!("…\n{}", text.split_once('\n').unwrap_or_default().1) })
}
