//! The program that `exec` runs. Values go straight into its environment, and never through a shell.

use std::collections::BTreeMap;
use std::ffi::{OsStr, OsString};
use std::path::PathBuf;
use std::process::Command;

use keystrata::{Credential, Error, ErrorKind};

use crate::input::OWN_CREDENTIALS;
use crate::output::{Stop, report_error};

pub(crate) type Variables = BTreeMap<String, Credential>;

/// What a program gets of our own environment.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Inherited {
    AllButCredentials,
    Nothing,
}

pub(crate) struct Program {
    pub(crate) name: OsString,
    pub(crate) arguments: Vec<OsString>,
    pub(crate) inherited: Inherited,
}

impl Program {
    /// What to run. With no `PATH` of its own to be found on, it is looked for on ours.
    pub(crate) fn file(&self, variables: &Variables) -> PathBuf {
        let name = PathBuf::from(&self.name);
        let is_lost =
            self.inherited == Inherited::Nothing && !variables.contains_key("PATH") && name.components().count() == 1;
        let folders = std::env::var_os("PATH").filter(|_| is_lost);
        let mut candidates = folders.iter().flat_map(std::env::split_paths).map(|folder| folder.join(&name));
        candidates.find(|file| is_runnable(file)).unwrap_or(name.clone())
    }

    pub(crate) fn give_environment(&self, command: &mut Command, variables: &Variables) {
        if self.inherited == Inherited::Nothing {
            command.env_clear();
        }
        for name in OWN_CREDENTIALS {
            command.env_remove(name);
        }
        command.envs(variables.iter().map(|(name, value)| (name, value.expose())));
    }

    /// With nothing to follow, the program takes our place, and so gets signals and gives its
    /// exit code with nobody in between.
    pub(crate) fn replace_this_process(&self, variables: &Variables) -> Stop {
        let mut command = Command::new(self.file(variables));
        self.give_environment(command.args(&self.arguments), variables);
        #[cfg(unix)]
        let outcome: std::io::Result<std::process::ExitStatus> = {
            use std::os::unix::process::CommandExt;
            Err(command.arg0(&self.name).exec())
        };
        #[cfg(not(unix))]
        let outcome = command.status();
        outcome.map_or_else(
            |error| cannot_start(&self.name, &error),
            |status| Stop::Exit(status.code().map_or(1, |code| code as u8)),
        )
    }
}

/// Refuses what no program could be started with.
#[cfg(unix)]
pub(crate) fn check_size(variables: &Variables) -> keystrata::Result<()> {
    const MOST_IN_ONE: usize = if cfg!(target_os = "linux") { 128 << 10 } else { usize::MAX };
    // Each has an `=`, an end and a pointer to it.
    let size = |name: &OsStr, value: &OsStr| name.len() + value.len() + 2;
    let too_large = |what: String| {
        Err(Error::new(ErrorKind::Limit, what).with_remedy("give large values as files, with --template"))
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

/// Exits as a shell would.
pub(crate) fn cannot_start(name: &OsStr, error: &std::io::Error) -> Stop {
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
    report_error(&Error::from_cause(ErrorKind::Io, error).in_source(name.display()).with_remedy(remedy));
    Stop::Exit(if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 })
}
