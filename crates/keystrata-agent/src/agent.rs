//! The agent: one set of options, put to work on one configuration.

use std::sync::Arc;

use keystrata::{Config, Result};
use keystrata_io::retry::Backoff;

use crate::event::{Event, Events};
use crate::following::{FIRST_RETRY, Follower, Probe};
use crate::health::report_during;
use crate::options::Options;
use crate::processes::{Reaction, Reaper, Supervisor};
use crate::program::Program;
use crate::templates::Renderer;

/// How often a reload is tried when there is no watch to try it later.
const RELOAD_TRIES: usize = 3;

/// Renders files, supervises a program and answers probes, as its [`Options`] say.
///
/// Every method refuses an output that is also a source of the configuration, or the ready file.
pub struct Agent {
    options: Arc<Options>,
    events: Events,
    renderer: Option<Renderer>,
    probe: Probe,
}

impl Agent {
    /// Checks the options, and starts to tell probes that it is not ready.
    ///
    /// Call it before loading the configuration, so that probes are answered while that waits for a store.
    ///
    /// # Errors
    /// Two templates have one output, the checks do not match the templates, or a probe's file or
    /// address cannot be had.
    pub async fn start(options: Options, events: Events) -> Result<Self> {
        let options = Arc::new(options);
        let renderer = Renderer::new(&options, &events)?;
        let probe = Probe::start(&options, &events).await?;
        Ok(Self { options, events, renderer, probe })
    }

    /// Returns what rendering would change, as a unified diff with secrets masked. It writes and runs nothing.
    ///
    /// # Errors
    /// A template cannot be rendered.
    pub fn preview(&self, config: &Config) -> Result<String> {
        let Some(renderer) = &self.renderer else { return Ok(String::new()) };
        renderer.check_apart_from(config)?;
        renderer.difference(&config.snapshot())
    }

    /// Writes the files once, and runs the reload command if they have changed.
    ///
    /// Dropping the future ends a command that is running, and removes unfinished files.
    ///
    /// # Errors
    /// A template or a check fails, and then no file has changed. Or the reload has failed three
    /// times, and then the next run tries it again.
    pub async fn render(&mut self, config: &Config) -> Result<()> {
        let Some(renderer) = &mut self.renderer else { return Ok(()) };
        renderer.check_apart_from(config)?;
        renderer.write(&config.snapshot()).await?;
        let mut backoff = Backoff::new(FIRST_RETRY / 2, FIRST_RETRY);
        for _ in 1..RELOAD_TRIES {
            let Err(error) = renderer.reload().await else { return Ok(()) };
            self.events.send(Event::ReloadFailed(error));
            backoff.wait().await;
        }
        renderer.reload().await
    }

    /// Watches `config` and keeps the files current until `stop` resolves. Then it takes back the
    /// files of a roll-out that is under way, and leaves the fleet.
    ///
    /// # Errors
    /// An output is also a source. Any later failure is an [`Event`], and is tried again.
    pub async fn follow(self, config: &Config, stop: impl Future<Output = ()>) -> Result<()> {
        let Self { options, events, renderer, probe } = self;
        if let Some(renderer) = &renderer {
            renderer.check_apart_from(config)?;
        }
        let mut follower = Follower::new(config, config.snapshot(), &options, &events, &probe, renderer);
        let following = async {
            let keep_current = async {
                if follower.apply().await.is_some() {
                    follower.reload().await;
                }
                probe.set_running(true);
                follower.run(|_, _| {}).await
            };
            tokio::select! {
                never = keep_current => match never {},
                () = stop => {}
            }
            // Nobody would be left to take it back.
            if follower.take_back_candidate().await.is_some() {
                follower.reload().await;
            }
        };
        report_during(config, options.unhealthy_file.as_deref(), following).await;
        Ok(())
    }

    /// Watches `config`, and keeps `program` running on its newest values until the program ends by
    /// itself or at a signal. Returns its exit code as a shell would, once all that it started is gone.
    ///
    /// The files are written first, unless [`render`](Self::render) has done so. From this call on,
    /// the usual signals to this process are passed to the program, so exit when it returns. `main`
    /// must begin with [`run_helper_if_asked`](crate::run_helper_if_asked).
    ///
    /// # Errors
    /// The first files cannot be written, `main` lacks that call, or the configuration lacks the
    /// program's [`guard`](Program::guard).
    pub async fn supervise(mut self, config: &Config, program: &Program, reaction: Reaction) -> Result<u8> {
        program.check_guarded()?;
        Reaper::check_available()?;
        if reaction == Reaction::RESTART {
            program.mark_as_restarted();
        }
        let snapshot = config.snapshot();
        if self.renderer.as_ref().is_some_and(|renderer| !renderer.has_written(&snapshot)) {
            self.render(config).await?;
        }
        let Self { options, events, renderer, probe } = self;
        let variables = program.variables(&snapshot)?;
        let (sender, updates) = tokio::sync::mpsc::unbounded_channel();
        let mut follower = Follower::new(config, snapshot, &options, &events, &probe, renderer);
        let supervisor = Supervisor { program, reaction, probe: &probe, events: &events };
        let supervising = async {
            tokio::select! {
                code = supervisor.run(variables, updates) => code,
                never = follower.run(|applied, receipt| _ = sender.send((applied, receipt))) => match never {},
            }
        };
        report_during(config, options.unhealthy_file.as_deref(), supervising).await
    }
}

impl std::fmt::Debug for Agent {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        out.write_str("Agent")
    }
}
