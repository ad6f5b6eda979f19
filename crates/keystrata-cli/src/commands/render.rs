//! `render`.

use std::time::Duration;

use clap::Args;
use keystrata::ReloadSignal;

use crate::following::{FollowFlags, Follower, Probe};
use crate::health::load;
use crate::invocation::Invocation;
use crate::layers::LayerFlags;
use crate::output::{Outcome, Reveal, Stop, note, print_bytes, usage};
use crate::reporting::ReportFlags;
use crate::stopping::unless_stopped;
use crate::templates::{Renderer, TemplateFlags};

/// Between the tries of a reload, when there is no watch to try it later.
const PAUSES: [Duration; 2] = [Duration::from_millis(500), Duration::from_secs(1)];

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
        let renderer = Renderer::new(&self.templates, self.reload.clone(), &self.sources.delimiter, self.reveal)?;
        let mut renderer = renderer.ok_or_else(|| usage("there is no template", "give --template IN:OUT"))?;
        let probe = Probe::start(&self.following).await?;
        let config = load(self.reporting.add_to(self.sources.builder(invocation)?)?).await?;
        renderer.check_apart_from(&config, &self.following.files())?;
        if self.dry_run {
            return print_bytes(renderer.difference(&config.snapshot())?.as_bytes());
        }
        if !self.watch {
            return unless_stopped(async {
                renderer.write(&config.snapshot()).await?;
                for pause in PAUSES {
                    let Err(error) = renderer.reload().await else { return Ok(()) };
                    note(format_args!("stale: {error}"));
                    tokio::time::sleep(pause).await;
                }
                Ok(renderer.reload().await?)
            })
            .await;
        }
        let _reread = config.reload_on(ReloadSignal::Hangup)?;
        let mut follower = Follower::new(&config, &self.following, &probe, Some(renderer));
        let following = async {
            let outcome = unless_stopped(async {
                if follower.apply().await.is_some() {
                    follower.reload().await;
                }
                probe.set_running(true);
                match follower.run(|_, _| {}).await {}
            });
            let outcome = outcome.await;
            // Nobody would be left to take it back.
            if follower.take_back_candidate().await.is_some() {
                follower.reload().await;
            }
            outcome
        };
        // To be told to stop is the only way for a watch to end.
        self.reporting
            .during(&config, following)
            .await
            .or_else(|stop| if matches!(stop, Stop::Exit(_)) { Ok(()) } else { Err(stop) })
    }
}
