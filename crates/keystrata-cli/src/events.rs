//! The messages that the command prints for the agent's events.

use keystrata::{Config, ConfigBuilder, SourceHealth, Status};
use keystrata_agent::{Event, Events};

use crate::output::{note, print_bytes, report_error};

/// Returns a listener that prints each event as it happens.
pub(crate) fn printed() -> Events {
    Events::new(print)
}

fn print(event: Event) {
    match event {
        Event::SourceChanged(source) => note(health_line(&source)),
        Event::ReportingFailed(error) => note(format_args!("not reporting: {error}")),
        Event::ReportingRecovered => note("reporting again"),
        Event::Wrote(file) => note(format_args!("wrote {}", file.display())),
        Event::Rejected(error) => note(format_args!("rejected: {error}")),
        // The library logs each refusal of a candidate, and the command prints that log.
        Event::CandidateRefused(_) => {}
        Event::RenderingRecovered => note("fresh: the templates pass again"),
        Event::Reloaded { stdout, stderr } => {
            // A closed stdout is no failure, since nobody has to read the reload's output.
            print_bytes(stdout.as_bytes()).ok();
            if !stderr.is_empty() {
                note(stderr.trim_end());
            }
        }
        Event::ReloadFailed(error) => note(format_args!("stale: {error}")),
        Event::ReloadRecovered => note("fresh: the reload has worked"),
        Event::Restarting => note("the configuration changed, so the program is restarted"),
        Event::Warning(message) => note(message),
        Event::Failed(error) => report_error(&error),
        other => note(format_args!("{other:?}")),
    }
}

fn health_line(source: &SourceHealth) -> String {
    if source.status == Status::Cached {
        source.to_string().replacen("cached", "stale, served from cache", 1)
    } else {
        source.to_string()
    }
}

/// Loads the configuration, and prints a line for each source that is not fresh.
pub(crate) async fn load(builder: ConfigBuilder) -> keystrata::Result<Config> {
    let config = builder.load().await?;
    for source in config.health().sources.iter().filter(|source| source.status != Status::Fresh) {
        note(health_line(source));
    }
    Ok(config)
}
