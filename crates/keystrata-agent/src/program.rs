//! A program that is given the configuration as variables. Values go straight into its environment,
//! and never through a shell.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::fmt;
use std::path::PathBuf;
use std::process::Command;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use keystrata::{ConfigBuilder, Credential, Error, ErrorKind, Exports, Result, Snapshot};

use crate::event::{Event, Events};

pub(crate) type Variables = BTreeMap<String, Credential>;

/// A program to run, and what its environment is made of.
#[derive(Clone)]
#[non_exhaustive]
pub struct Program {
    /// Its name, or the path of its file.
    pub name: OsString,
    /// Its arguments, without the name.
    pub arguments: Vec<OsString>,
    /// How values become variables.
    pub exports: Exports,
    /// Gives it no variable but those from the configuration.
    pub clean_environment: bool,
    /// Variables of this process that it does not inherit.
    pub hidden_variables: Vec<String>,
    /// How long it, and what it leaves running, has between SIGTERM and SIGKILL. The default is 10 s.
    pub kill_timeout: Duration,
    /// Whether a supervisor restarts it at each change. Clones share this.
    is_restarted: Arc<AtomicBool>,
    /// Whether a builder has been given its validator. Clones share this.
    is_guarded: Arc<AtomicBool>,
}

impl Program {
    /// A program that gets every value as a variable, beside the variables of this process.
    pub fn new(name: impl Into<OsString>, arguments: impl IntoIterator<Item = impl Into<OsString>>) -> Self {
        Self {
            name: name.into(),
            arguments: arguments.into_iter().map(Into::into).collect(),
            exports: Exports::new(),
            clean_environment: false,
            hidden_variables: Vec::new(),
            kill_timeout: Duration::from_secs(10),
            is_restarted: Arc::default(),
            is_guarded: Arc::default(),
        }
    }

    /// Adds a validator that rejects each update which this program could not be given. A program
    /// can be supervised only with it.
    pub fn guard(&self, builder: ConfigBuilder) -> ConfigBuilder {
        self.is_guarded.store(true, Ordering::Relaxed);
        let program = self.clone();
        builder.validate(move |snapshot, report| {
            if let Err(error) = program.check(snapshot) {
                report.add_error(&error);
            }
        })
    }

    /// Has the program take the place of this process, so that it gets signals and gives its exit
    /// code with nobody in between. On Unix this returns only if it cannot start, with the code that
    /// a shell would give, and the reason is an [`Event::Failed`].
    ///
    /// # Errors
    /// The values cannot be exported.
    pub fn replace_this_process(&self, snapshot: &Snapshot, events: &Events) -> Result<u8> {
        let variables = self.variables(snapshot)?;
        let mut command = Command::new(self.file(&variables));
        self.give_environment(command.args(&self.arguments), &variables);
        #[cfg(unix)]
        let error = {
            use std::os::unix::process::CommandExt;
            command.arg0(&self.name).exec()
        };
        #[cfg(not(unix))]
        let error = match command.status() {
            Ok(status) => return Ok(status.code().map_or(1, |code| code as u8)),
            Err(error) => error,
        };
        Ok(cannot_start(&self.name, &error, events))
    }

    pub(crate) fn variables(&self, snapshot: &Snapshot) -> Result<Variables> {
        self.exports.variables(snapshot.root())
    }

    #[cfg(unix)]
    pub(crate) fn check_guarded(&self) -> Result<()> {
        if self.is_guarded.load(Ordering::Relaxed) {
            return Ok(());
        }
        Err(Error::new(ErrorKind::Usage, "an update that cannot become variables would end the program")
            .with_remedy("pass the configuration's builder through `Program::guard`"))
    }

    #[cfg(unix)]
    pub(crate) fn mark_as_restarted(&self) {
        self.is_restarted.store(true, Ordering::Relaxed);
    }

    fn check(&self, snapshot: &Snapshot) -> Result<()> {
        let variables = self.variables(snapshot)?;
        // A running program must not be stopped for one that cannot start.
        if self.is_restarted.load(Ordering::Relaxed) { check_size(&variables) } else { Ok(()) }
    }

    /// The file to run. With no `PATH` of its own to be found on, the program is looked for on ours.
    pub(crate) fn file(&self, variables: &Variables) -> PathBuf {
        let name = PathBuf::from(&self.name);
        if !self.clean_environment || variables.contains_key("PATH") || name.components().count() != 1 {
            return name;
        }
        let Some(folders) = std::env::var_os("PATH") else { return name };
        let found = std::env::split_paths(&folders).map(|folder| folder.join(&name)).find(|file| is_runnable(file));
        found.unwrap_or(name)
    }

    pub(crate) fn give_environment(&self, command: &mut Command, variables: &Variables) {
        if self.clean_environment {
            command.env_clear();
        }
        for name in &self.hidden_variables {
            command.env_remove(name);
        }
        command.envs(variables.iter().map(|(name, value)| (name, value.expose())));
    }
}

/// Leaves out the name and the arguments, which may hold a secret.
impl fmt::Debug for Program {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("Program")
    }
}

#[cfg(not(unix))]
fn check_size(_: &Variables) -> Result<()> {
    Ok(())
}

/// Refuses what no program could be started with.
#[cfg(unix)]
fn check_size(variables: &Variables) -> Result<()> {
    const MOST_IN_ONE: usize = if cfg!(target_os = "linux") { 128 << 10 } else { usize::MAX };
    // Each variable has an `=`, an end and a pointer to it.
    let size = |name: &OsStr, value: &OsStr| name.len() + value.len() + 2;
    let too_large = |what: String| {
        Err(Error::new(ErrorKind::Limit, what).with_remedy("give large values as files, with `Options::templates`"))
    };
    let sizes = variables.iter().map(|(name, value)| (name, size(name.as_ref(), value.expose().as_ref())));
    if let Some((name, _)) = sizes.clone().find(|(_, size)| *size > MOST_IN_ONE) {
        return too_large(format!("{name} is past the 128 KiB that a variable can hold"));
    }
    let ours = std::env::vars_os()
        .map(|(name, value)| size(&name, &value))
        .chain(std::env::args_os().map(|argument| argument.len()));
    let total: usize = sizes.map(|(_, size)| size).chain(ours).map(|size| size + size_of::<usize>()).sum();
    match nix::unistd::sysconf(nix::unistd::SysconfVar::ARG_MAX) {
        Ok(Some(most)) if total as u64 + 4096 > most.unsigned_abs() => {
            too_large(format!("the variables are past the {most} bytes that a program can be given"))
        }
        _ => Ok(()),
    }
}

fn is_runnable(file: &std::path::Path) -> bool {
    #[cfg(unix)]
    if nix::unistd::access(file, nix::unistd::AccessFlags::X_OK).is_err() {
        return false;
    }
    file.is_file()
}

/// Tells why the program cannot start, and returns the exit code that a shell would give.
pub(crate) fn cannot_start(name: &OsStr, error: &std::io::Error, events: &Events) -> u8 {
    // An assignment or a whole command line may hold a secret.
    let is_no_name = error.kind() == std::io::ErrorKind::NotFound
        && name.to_string_lossy().contains(|sign: char| sign == '=' || sign.is_whitespace());
    let name = if is_no_name { OsStr::new("<the program's name>") } else { name };
    let remedy = match error.kind() {
        _ if is_no_name => "no shell reads it, so give each argument by itself, and variables through `env`",
        std::io::ErrorKind::ArgumentListTooLong => {
            "a value is too large for a variable (on Linux, 128 KiB), or all are together; leave some out"
        }
        _ => "check the program's name and permissions",
    };
    events.send(Event::Failed(Error::from_cause(ErrorKind::Io, error).in_source(name.display()).with_remedy(remedy)));
    if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 }
}
