//! `exec`.

use std::ffi::OsString;
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::time::Duration;

use clap::Args;
use keystrata::{Config, Exports};

use crate::health::load;
use crate::input::duration;
use crate::invocation::Invocation;
use crate::layers::LayerFlags;
use crate::output::Outcome;
use crate::program::{Inherited, Program};
#[cfg(unix)]
use crate::{
    following::{FollowFlags, Follower, Probe},
    output::Reveal,
    processes::supervisor::{Reaction, Supervisor},
    program::check_size,
    reporting::ReportFlags,
    stopping::unless_stopped,
    templates::{Renderer, TemplateFlags},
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
        let reaction = self.on_change.as_deref().map(Reaction::parse).transpose()?;
        let mut renderer = Renderer::new(&self.templates, None, &self.sources.delimiter, Reveal::default())?;
        let probe = Probe::start(&self.following).await?;
        let program = self.program();
        let exports = self.exports();
        let config = self.load(invocation).await?;
        let variables = exports.variables(config.snapshot().root())?;
        if let Some(renderer) = &mut renderer {
            renderer.check_apart_from(&config, &self.following.files())?;
            unless_stopped(async { Ok(renderer.write(&config.snapshot()).await?) }).await?;
        }
        let Some(reaction) = reaction else { return Err(program.replace_this_process(&variables)) };
        let (sender, updates) = tokio::sync::mpsc::unbounded_channel();
        let mut follower = Follower::new(&config, &self.following, &probe, renderer);
        let supervisor = Supervisor {
            program: &program,
            exports: &exports,
            reaction,
            kill_timeout: self.kill_timeout,
            probe: &probe,
        };
        let supervise = async {
            tokio::select! {
                outcome = supervisor.run(variables, updates) => outcome,
                never = follower.run(|applied, receipt| _ = sender.send((applied, receipt))) => match never {},
            }
        };
        self.reporting.during(&config, supervise).await
    }

    #[cfg(not(unix))]
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        if self.on_change.is_some() {
            let error = keystrata::Error::new(keystrata::ErrorKind::Unsupported, "--on-change needs Unix signals");
            return Err(error.with_remedy("leave it out").into());
        }
        let variables = self.exports().variables(self.load(invocation).await?.snapshot().root())?;
        Err(self.program().replace_this_process(&variables))
    }

    fn program(&self) -> Program {
        let inherited = if self.clean_env { Inherited::Nothing } else { Inherited::AllButCredentials };
        Program { name: self.program[0].clone(), arguments: self.program[1..].to_vec(), inherited }
    }

    fn exports(&self) -> Exports {
        let mut exports = Exports::new().prefix(&self.prefix);
        for name in &self.allow_env {
            exports = exports.allow(name);
        }
        if self.keep_case { exports.keep_case() } else { exports }
    }

    async fn load(&self, invocation: &Invocation<'_>) -> keystrata::Result<Config> {
        // As a validator, so that an update which cannot be exported is rejected like any other.
        let exports = self.exports();
        let has_started = Arc::new(AtomicBool::new(false));
        let restarts = self.on_change.as_ref().is_some_and(|action| action.eq_ignore_ascii_case("restart"));
        let is_running = has_started.clone();
        let builder = self.sources.builder(invocation)?.validate(move |snapshot, report| {
            let variables = exports.variables(snapshot.root());
            // A running program must not be stopped for one that cannot start.
            #[cfg(unix)]
            let variables = variables.and_then(|variables| {
                if restarts && is_running.load(Ordering::Relaxed) { check_size(&variables) } else { Ok(()) }
            });
            if let Err(error) = variables {
                report.add_error(&error);
            }
        });
        #[cfg(unix)]
        let builder = self.reporting.add_to(builder)?;
        load(builder).await.inspect(|_| has_started.store(true, Ordering::Relaxed))
    }
}
