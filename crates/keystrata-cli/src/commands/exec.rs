//! `exec`. Values go straight into the program's environment, and never through a shell.

use std::collections::BTreeMap;
use std::ffi::OsString;
use std::process::Command;
use std::time::Duration;

use clap::Args;
use keystrata::{Credential, Error, ErrorKind, Exports};

use super::merged;
use crate::input::{OWN_CREDENTIALS, duration};
use crate::invocation::Invocation;
use crate::layers::LayerFlags;
use crate::output::{Outcome, Stop, report_error};

pub(super) type Variables = BTreeMap<String, Credential>;

#[derive(Args)]
pub(crate) struct Exec {
    /// Follow updates: `restart` the program, or send it a signal such as `HUP`
    #[arg(long, value_name = "ACTION")]
    on_change: Option<String>,
    /// How long a program that is restarted has between SIGTERM and SIGKILL
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "10s")]
    pub(super) kill_timeout: Duration,
    /// Start each variable's name with this and `_`
    #[arg(long, value_name = "PREFIX", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Let the configuration set this protected variable, such as PATH or LD_PRELOAD
    #[arg(long, value_name = "NAME")]
    allow_env: Vec<String>,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "COMMAND")]
    program: Vec<OsString>,
    #[command(flatten)]
    sources: LayerFlags,
}

impl Exec {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        #[cfg(unix)]
        let reaction = self.on_change.as_deref().map(super::supervise::Reaction::parse).transpose()?;
        let mut exports = Exports::new().prefix(&self.prefix);
        for name in &self.allow_env {
            exports = exports.allow(name);
        }
        // As a validator, so that an update which cannot be exported is rejected like any other.
        let checked = exports.clone();
        let builder = self.sources.builder(invocation)?.validate(move |snapshot, report| {
            if let Err(error) = checked.variables(snapshot.root()) {
                report.add_error(&error);
            }
        });
        let config = merged::load(builder).await?;
        #[cfg(unix)]
        if let Some(reaction) = reaction {
            return super::supervise::run(&self, &config, &exports, reaction).await;
        }
        self.replace_this_process(&exports.variables(config.snapshot().root())?)
    }

    /// With nothing to follow, the program takes our place, and so gets signals and gives its
    /// exit code with nobody in between.
    #[cfg(unix)]
    fn replace_this_process(&self, variables: &Variables) -> Outcome {
        Err(self.cannot_start(&std::os::unix::process::CommandExt::exec(&mut self.command(variables))))
    }

    #[cfg(not(unix))]
    fn replace_this_process(&self, variables: &Variables) -> Outcome {
        if self.on_change.is_some() {
            return Err(Error::new(ErrorKind::Unsupported, "--on-change needs Unix signals")
                .with_remedy("leave it out")
                .into());
        }
        let status = self.command(variables).status().map_err(|error| self.cannot_start(&error))?;
        Err(Stop::Exit(status.code().map_or(1, |code| code as u8)))
    }

    pub(super) fn command(&self, variables: &Variables) -> Command {
        let mut command = Command::new(&self.program[0]);
        command.args(&self.program[1..]);
        for name in OWN_CREDENTIALS {
            command.env_remove(name);
        }
        command.envs(variables.iter().map(|(name, value)| (name, value.expose())));
        command
    }

    /// Exits as a shell would.
    pub(super) fn cannot_start(&self, error: &std::io::Error) -> Stop {
        let remedy = match error.kind() {
            std::io::ErrorKind::ArgumentListTooLong => {
                "a value is too large for a variable (on Linux, 128 KiB); leave it out"
            }
            _ => "check the program's name and permissions",
        };
        report_error(&Error::from_cause(ErrorKind::Io, error).in_source(self.program[0].display()).with_remedy(remedy));
        Stop::Exit(if error.kind() == std::io::ErrorKind::NotFound { 127 } else { 126 })
    }
}
