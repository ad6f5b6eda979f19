//! The `status` command.

use std::time::Duration;

use clap::Args;
use console::Term;
use keystrata::fleet::{Fleet, FleetStatus, InstanceState};
use keystrata::{Error, ErrorKind};

use crate::input::duration;
use crate::invocation::Invocation;
use crate::output::{Outcome, OutputFlags, OutputStyle, note, print_line};

const REDRAW_INTERVAL: Duration = Duration::from_millis(200);
const HOW_TO_REPORT: &str =
    "instances report with --report ID or `ConfigBuilder::report`, on the key or tree just as their source names it";

#[derive(Args)]
pub(crate) struct Status {
    /// The key, or the tree if it ends in `/`, as the instances name it
    key: String,
    /// Show it again at each change
    #[arg(long, conflicts_with = "wait")]
    watch: bool,
    /// Wait this long for every instance to be current; exit with 1 if one rejects, time runs out or none reports
    #[arg(long, value_name = "DURATION", value_parser = duration)]
    wait: Option<Duration>,
    #[command(flatten)]
    printing: OutputFlags,
}

impl Status {
    pub(crate) async fn run(self, invocation: &Invocation<'_>) -> Outcome {
        let fleet = Fleet::new(invocation.store.client()?, &self.key)?;
        if self.watch {
            return self.follow(&fleet).await;
        }
        let Some(patience) = self.wait else {
            let status = fleet.status().await?;
            self.print(&status)?;
            if status.instances.is_empty() {
                note(HOW_TO_REPORT);
            }
            return Ok(());
        };
        let status = fleet.wait(patience).await?;
        if status.is_current() {
            return self.print(&status);
        }
        let rejected = status.count(InstanceState::Rejected);
        let error = if status.instances.is_empty() {
            Error::new(ErrorKind::NotFound, "no instance reports").with_remedy(HOW_TO_REPORT)
        } else if rejected == 0 {
            Error::new(ErrorKind::Unreachable, format!("not every instance is current after {patience:?}"))
                .with_remedy("see their logs, or wait longer")
        } else {
            Error::new(ErrorKind::Invalid, format!("it is rejected by {rejected} of the instances"))
                .with_remedy("correct it, or use `keystrata rollback`")
        };
        // A closed pipe must not turn this failure into success.
        self.print(&status).ok();
        Err(error.in_source(&self.key).into())
    }

    fn print(&self, status: &FleetStatus) -> Outcome {
        match self.printing.output {
            OutputStyle::Json => print_line(serde_json::to_string(status).map_err(std::io::Error::from)?),
            OutputStyle::Text => print_line(status),
        }
    }

    async fn follow(&self, fleet: &Fleet) -> Outcome {
        let mut changes = fleet.changes();
        let screen = Term::stdout();
        let redraws = screen.is_term() && self.printing.output == OutputStyle::Text;
        let mut next = Ok(changes.recv().await?);
        let mut was_connected = true;
        loop {
            match &next {
                Ok(status) if redraws => {
                    let rows = usize::from(screen.size().0).max(2);
                    let text = status.to_string();
                    screen.clear_screen()?;
                    text.lines().take(rows - 1).try_for_each(print_line)?;
                }
                Ok(status) => self.print(status)?,
                Err(error) if was_connected => note(format_args!("stale: {error}")),
                Err(_) => {}
            }
            was_connected = next.is_ok();
            tokio::time::sleep(REDRAW_INTERVAL).await;
            next = changes.recv().await;
        }
    }
}
