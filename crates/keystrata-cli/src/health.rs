//! Telling of sources that are not as they should be.

use keystrata::{Config, ConfigBuilder, Health, SourceHealth, Status};

use crate::output::note;

fn health_line(source: &SourceHealth) -> String {
    if source.status == Status::Cached {
        source.to_string().replacen("cached", "stale, served from cache", 1)
    } else {
        source.to_string()
    }
}

/// Loads, and says which sources are not as they should be.
pub(crate) async fn load(builder: ConfigBuilder) -> keystrata::Result<Config> {
    let config = builder.load().await?;
    for source in config.health().sources.iter().filter(|source| source.status != Status::Fresh) {
        note(health_line(source));
    }
    Ok(config)
}

/// Prints each change of a source's health, from now on.
pub(crate) fn report_health(config: &Config) {
    let mut before: Health = config.health();
    let mut changes = config.health_changes();
    tokio::spawn(async move {
        while let Some(now) = changes.recv().await {
            for (old, new) in before.sources.iter().zip(&now.sources) {
                let reason = |source: &SourceHealth| {
                    source
                        .last_error
                        .as_ref()
                        .map(|error| (error.kind(), (source.status == Status::Rejected).then(|| error.to_string())))
                };
                if old.status != new.status || (new.status != Status::Fresh && reason(old) != reason(new)) {
                    note(health_line(new));
                }
            }
            match (&before.report_error, &now.report_error) {
                (old, Some(new)) if old.as_ref().is_none_or(|old| old.kind() != new.kind()) => {
                    note(format_args!("not reporting: {new}"))
                }
                (Some(_), None) => note("reporting again"),
                _ => {}
            }
            before = now;
        }
    });
}
