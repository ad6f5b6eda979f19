//! The `render` command.

use clap::Args;
use keystrata::ReloadSignal;
use keystrata_agent::Agent;

use crate::agent::{FollowFlags, TemplateFlags, options};
use crate::events::{self, load};
use crate::invocation::Invocation;
use crate::layers::LayerFlags;
use crate::output::{Outcome, Reveal, print_bytes, usage};
use crate::reporting::ReportFlags;
use crate::stopping::{stop_signal, unless_stopped};

#[derive(Args)]
#[command(group = clap::ArgGroup::new("reporting").arg("report").requires("follow"))]
pub(crate) struct Render {
    /// A shell command to run once after files have changed
    #[arg(long, value_name = "CMD")]
    reload: Option<String>,
    /// Keep the files current
    #[arg(long = "watch", id = "follow")]
    pub(crate) watch: bool,
    /// Print what would change, and write and run nothing
    #[arg(long, conflicts_with = "follow")]
    dry_run: bool,
    #[command(flatten)]
    reveal: Reveal,
    #[command(flatten)]
    templates: TemplateFlags,
    #[command(flatten)]
    following: FollowFlags,
    #[command(flatten)]
    reporting: ReportFlags,
    #[command(flatten)]
    sources: LayerFlags,
}

impl Render {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        if self.templates.template.is_empty() {
            return Err(usage("there is no template", "give --template IN:OUT").into());
        }
        let mut options = options(&self.templates, &self.following, &self.reporting);
        options.reload = self.reload;
        options.reveal = self.reveal.reveal;
        let mut agent = Agent::start(options, events::printed()).await?;
        let config = load(self.reporting.add_to(self.sources.builder(invocation)?)?).await?;
        if self.dry_run {
            return print_bytes(agent.preview(&config)?.as_bytes());
        }
        if !self.watch {
            return unless_stopped(async { Ok(agent.render(&config).await?) }).await;
        }
        let _reread = config.reload_on(ReloadSignal::Hangup)?;
        // A signal is the only way for a watch to end, so it is no failure.
        let stop = stop_signal()?;
        Ok(agent.follow(&config, async { _ = stop.await }).await?)
    }
}
