//! A service that reports to its store, so that it is asked about a change before it gets it.
//!
//! Usage: `fleet PROVIDER ENDPOINT KEY SECRET_KEYRING ID WORKERS_THAT_FIT`

use keystrata::Config;
use keystrata::fleet::Instance;
use serde::Deserialize;

#[derive(Deserialize)]
struct Settings {
    workers: u32,
    timeout_ms: u32,
}

/// Stands for the program's own watch on its error rate.
fn requests_succeed(settings: &Settings) -> bool {
    settings.timeout_ms >= 20
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [provider, endpoint, key, keyring, id, most] = &arguments[..] else {
        return Err("usage: fleet PROVIDER ENDPOINT KEY SECRET_KEYRING ID WORKERS_THAT_FIT".into());
    };
    let most: u32 = most.parse()?;
    let config = Config::builder()
        .add_secure_remote_provider(provider, endpoint, key, keyring)
        .validate_as("", move |settings: &Settings, report| {
            if settings.workers > most {
                report.add("workers", "expected no more than this host has room for");
            }
        })
        .report(Instance::new(id))
        .load()
        .await?;
    let mut settings = config.live::<Settings>("")?;
    let _watch = config.watch();

    let serve = async {
        let mut next = Some(settings.get());
        while let Some(now) = next {
            println!("{id}: {} workers, a timeout of {} ms", now.workers, now.timeout_ms);
            if requests_succeed(&now) {
                config.report_healthy()
            } else {
                config.report_unhealthy()
            }
            next = settings.changed().await;
        }
    };
    tokio::select! {
        () = serve => {}
        interrupt = tokio::signal::ctrl_c() => interrupt?,
    }
    config.stop_reporting().await;
    Ok(())
}
