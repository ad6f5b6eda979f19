//! An HTTP service that follows an encrypted document, with a readiness route.
//!
//! Usage: `service PROVIDER ENDPOINT KEY SECRET_KEYRING LISTEN_ADDRESS`

use axum::Router;
use axum::http::StatusCode;
use axum::routing::get;
use keystrata::types::Secret;
use keystrata::{Config, Live, Status};
use serde::Deserialize;

#[derive(Deserialize)]
struct Settings {
    greeting: String,
    db: Database,
}

#[derive(Deserialize)]
struct Database {
    password: Secret,
}

fn greet(settings: &Live<Settings>) -> String {
    // Each request loads the settings once, so that both values are from the same update.
    let settings = settings.load();
    format!("{}! The database password has {} characters.\n", settings.greeting, settings.db.password.expose().len())
}

/// A rejected update reaches every replica at once, so it must not take them all out of service.
/// Losing touch with the store is this replica's own trouble.
fn readiness(config: &Config) -> (StatusCode, String) {
    let health = config.health();
    let is_in_touch = health.sources.iter().all(|source| matches!(source.status, Status::Fresh | Status::Rejected));
    (if is_in_touch { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, format!("{health}\n"))
}

#[tokio::main]
async fn main() -> Result<(), Box<dyn std::error::Error>> {
    let arguments: Vec<String> = std::env::args().skip(1).collect();
    let [provider, endpoint, key, keyring, address] = &arguments[..] else {
        return Err("usage: service PROVIDER ENDPOINT KEY SECRET_KEYRING LISTEN_ADDRESS".into());
    };
    let config = Config::builder().add_secure_remote_provider(provider, endpoint, key, keyring).load().await?;
    let settings: Live<Settings> = config.live("")?;
    let _watch = config.watch();

    let routes = Router::new()
        .route("/", get(async move || greet(&settings)))
        .route("/ready", get(async move || readiness(&config)));
    Ok(axum::serve(tokio::net::TcpListener::bind(address).await?, routes).await?)
}
