//! Waiting on a condition, with a deadline.

use std::time::{Duration, Instant};

use keystrata::{Config, Status};

/// Far longer than anything should take, so that a busy machine fails no test.
pub const DEADLINE: Duration = Duration::from_secs(60);

/// Waits until `probe` gives a value, and fails at the deadline.
pub async fn eventually<T>(what: &str, mut probe: impl AsyncFnMut() -> Option<T>) -> T {
    let started = Instant::now();
    loop {
        if let Some(value) = probe().await {
            return value;
        }
        assert!(started.elapsed() < DEADLINE, "gave up waiting for {what}");
        tokio::time::sleep(Duration::from_millis(10)).await;
    }
}

/// Waits until `condition` holds, and fails at the deadline.
pub async fn until(what: &str, mut condition: impl FnMut() -> bool) {
    eventually(what, async || if condition() { Some(()) } else { None }).await;
}

/// Awaits `work`, and fails at the deadline.
pub async fn soon<T>(work: impl Future<Output = T>) -> T {
    tokio::time::timeout(DEADLINE, work).await.expect("it finishes before the deadline")
}

/// Waits until `path` reads as `wanted`.
pub async fn reaches(config: &Config, path: &str, wanted: impl ToString) {
    let wanted = wanted.to_string();
    awaited(config, &format!("`{path}` to be {wanted}"), || {
        config.get::<String>(path).is_ok_and(|found| found == wanted)
    })
    .await;
}

/// Waits until the first source has `status`, and returns its last error.
pub async fn becomes(config: &Config, status: Status) -> Option<keystrata::Error> {
    let mut source = config.health().sources.remove(0);
    awaited(config, &format!("the source to be {status}"), || {
        source = config.health().sources.remove(0);
        source.status == status
    })
    .await;
    source.last_error
}

async fn awaited(config: &Config, what: &str, mut condition: impl FnMut() -> bool) {
    let outcome = tokio::time::timeout(DEADLINE - Duration::from_secs(1), until(what, &mut condition)).await;
    assert!(outcome.is_ok(), "gave up waiting for {what}\n{}\n{config:?}", config.health());
}
