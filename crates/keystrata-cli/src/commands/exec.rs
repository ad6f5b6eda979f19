//! The `exec` command.

use std::ffi::OsString;
use std::time::Duration;

use clap::Args;
use keystrata::Exports;
use keystrata_agent::Program;
#[cfg(unix)]
use keystrata_agent::{Agent, Reaction};

use crate::events::{self, load};
use crate::input::{duration, own_credentials};
use crate::invocation::Invocation;
use crate::layers::LayerFlags;
use crate::output::{Outcome, Stop};
#[cfg(unix)]
use crate::{
    agent::{FollowFlags, TemplateFlags, options},
    reporting::ReportFlags,
    stopping::unless_stopped,
};

#[derive(Args)]
#[cfg_attr(unix, command(group = clap::ArgGroup::new("reporting").arg("report").requires("follow")))]
pub(crate) struct Exec {
    /// Follow updates: `restart` the program, or send it a signal such as `HUP`
    #[arg(long = "on-change", value_name = "ACTION", id = "follow")]
    pub(crate) on_change: Option<String>,
    /// How long a program that is restarted, and what a program leaves running, has between SIGTERM and SIGKILL
    #[arg(long, value_name = "DURATION", value_parser = duration, default_value = "10s")]
    kill_timeout: Duration,
    /// Start each variable's name with this and `_`
    #[arg(long, value_name = "PREFIX", default_value = "", hide_default_value = true)]
    prefix: String,
    /// Keep each name's letters as they are spelled, in place of capitals
    #[arg(long)]
    keep_case: bool,
    /// Pass on no variable but those from the configuration
    #[arg(long)]
    clean_env: bool,
    /// Let the configuration set this protected variable, such as PATH or LD_PRELOAD
    #[arg(long, value_name = "NAME")]
    allow_env: Vec<String>,
    /// The program and its arguments
    #[arg(last = true, required = true, value_name = "COMMAND")]
    program: Vec<OsString>,
    #[cfg(unix)]
    #[command(flatten)]
    templates: TemplateFlags,
    #[cfg(unix)]
    #[command(flatten)]
    following: FollowFlags,
    #[cfg(unix)]
    #[command(flatten)]
    reporting: ReportFlags,
    #[command(flatten)]
    sources: LayerFlags,
}

impl Exec {
    #[cfg(unix)]
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let reaction: Option<Reaction> = self.on_change.as_deref().map(str::parse).transpose()?;
        let events = events::printed();
        let mut agent =
            Agent::start(options(&self.templates, &self.following, &self.reporting), events.clone()).await?;
        let program = self.program();
        let config = load(self.reporting.add_to(program.guard(self.sources.builder(invocation)?))?).await?;
        if !self.templates.template.is_empty() {
            unless_stopped(async { Ok(agent.render(&config).await?) }).await?;
        }
        let code = match reaction {
            Some(reaction) => agent.supervise(&config, &program, reaction).await?,
            None => program.replace_this_process(&config.snapshot(), &events)?,
        };
        Err(Stop::Exit(code))
    }

    #[cfg(not(unix))]
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        if self.on_change.is_some() {
            let error = keystrata::Error::new(keystrata::ErrorKind::Unsupported, "--on-change needs Unix signals");
            return Err(error.with_remedy("leave it out").into());
        }
        let program = self.program();
        let config = load(program.guard(self.sources.builder(invocation)?)).await?;
        Err(Stop::Exit(program.replace_this_process(&config.snapshot(), &events::printed())?))
    }

    fn program(&self) -> Program {
        let mut program = Program::new(&self.program[0], &self.program[1..]);
        program.exports = self.exports();
        program.clean_environment = self.clean_env;
        program.hidden_variables = own_credentials();
        program.kill_timeout = self.kill_timeout;
        program
    }

    fn exports(&self) -> Exports {
        let mut exports = Exports::new().prefix(&self.prefix);
        for name in &self.allow_env {
            exports = exports.allow(name);
        }
        if self.keep_case { exports.keep_case() } else { exports }
    }
}
