//! Metrics, which cost nothing unless the `metrics` feature is on.

#![cfg_attr(not(feature = "metrics"), allow(unused_variables))]

use std::sync::Arc;

use crate::Status;

#[derive(Clone, Copy)]
pub(crate) enum Counter {
    Updates,
    Rejections,
    Failures,
}

pub(crate) fn count(counter: Counter, source: &Arc<str>) {
    let name = match counter {
        Counter::Updates => "keystrata_updates_total",
        Counter::Rejections => "keystrata_rejections_total",
        Counter::Failures => "keystrata_failures_total",
    };
    #[cfg(feature = "metrics")]
    metrics::counter!(name, "source" => source.clone()).increment(1);
}

pub(crate) fn status(source: &Arc<str>, status: Status) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("keystrata_source_fresh", "source" => source.clone()).set(u8::from(status == Status::Fresh));
}

pub(crate) fn generation(generation: u64) {
    #[cfg(feature = "metrics")]
    metrics::gauge!("keystrata_generation").set(generation as f64);
}
