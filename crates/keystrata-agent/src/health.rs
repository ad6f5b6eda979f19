//! Telling the caller how the sources are doing, and the fleet how the program is.

use std::convert::Infallible;
use std::path::Path;
use std::time::Duration;

use keystrata::{Config, Error, Health, SourceHealth, Status};

use crate::event::{Event, Events};

const BETWEEN_LOOKS: Duration = Duration::from_millis(200);

/// Sends an event for each change of health after this call, for as long as the future is polled.
pub fn watch_health(config: &Config, events: &Events) -> impl Future<Output = ()> + Send + use<> {
    let events = events.clone();
    let mut before = config.health();
    let mut changes = config.health_changes();
    async move {
        while let Some(now) = changes.recv().await {
            send_changes(&before, &now, &events);
            before = now;
        }
    }
}

fn send_changes(before: &Health, now: &Health, events: &Events) {
    for (old, new) in before.sources.iter().zip(&now.sources) {
        if is_news(old, new) {
            events.send(Event::SourceChanged(new.clone()));
        }
    }
    match (&before.report_error, &now.report_error) {
        (old, Some(new)) if old.as_ref().map(Error::kind) != Some(new.kind()) => {
            events.send(Event::ReportingFailed(new.clone()));
        }
        (Some(_), None) => events.send(Event::ReportingRecovered),
        _ => {}
    }
}

fn is_news(old: &SourceHealth, new: &SourceHealth) -> bool {
    if old.status != new.status {
        return true;
    }
    let old_error = old.last_error.as_ref();
    let new_error = new.last_error.as_ref();
    match new.status {
        Status::Fresh => false,
        Status::Rejected => old_error.map(Error::to_string) != new_error.map(Error::to_string),
        // The wording of an outage varies from try to try.
        _ => old_error.map(Error::kind) != new_error.map(Error::kind),
    }
}

/// Runs `work`, and then leaves the fleet. Meanwhile the instance is unhealthy while `unhealthy_file` exists.
pub async fn report_during<T>(config: &Config, unhealthy_file: Option<&Path>, work: impl Future<Output = T>) -> T {
    let outcome = tokio::select! {
        biased;
        never = follow_unhealthy_file(config, unhealthy_file) => match never {},
        outcome = work => outcome,
    };
    config.stop_reporting().await;
    outcome
}

async fn follow_unhealthy_file(config: &Config, file: Option<&Path>) -> Infallible {
    let Some(file) = file else { return std::future::pending().await };
    loop {
        if file.exists() {
            config.report_unhealthy();
        } else {
            config.report_healthy();
        }
        tokio::time::sleep(BETWEEN_LOOKS).await;
    }
}
