//! Whether a program is on the current configuration, as a file and over HTTP.

use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use axum::http::StatusCode;
use axum::routing::get;
use axum::{Json, Router};
use keystrata::{Config, Error, ErrorKind, Health, Result};
use keystrata_io::files::{io_error, remove_if_present};
use keystrata_io::lock;
use serde_json::json;
use tokio::task::JoinSet;

use crate::event::{Event, Events};
use crate::options::Options;

/// The file's age shows a probe that we are still here.
const BETWEEN_TOUCHES: Duration = Duration::from_secs(1);

#[derive(Default)]
struct State {
    config: Option<Config>,
    is_running: bool,
    /// Why the newest configuration is not in use.
    trouble: Option<String>,
    file: Option<PathBuf>,
    has_file_failed: bool,
    events: Events,
}

impl State {
    fn is_ready(&self) -> bool {
        self.is_running
            && self.trouble.is_none()
            && self.config.as_ref().is_some_and(|config| config.health().is_fresh())
    }

    fn update_file(&mut self) {
        let Some(file) = &self.file else { return };
        let outcome = if self.is_ready() { touch(file) } else { remove_if_present(file) };
        if let Err(error) = &outcome
            && !self.has_file_failed
        {
            self.events.send(Event::Failed(error.clone()));
        }
        self.has_file_failed = outcome.is_err();
    }

    fn response(&self) -> (StatusCode, Json<serde_json::Value>) {
        let is_ready = self.is_ready();
        let health = self.config.as_ref().map(Config::health);
        let sources = health.as_ref().map_or(&[][..], |Health { sources, .. }| sources);
        let body =
            json!({ "ready": is_ready, "running": self.is_running, "rejected": self.trouble, "sources": sources });
        (if is_ready { StatusCode::OK } else { StatusCode::SERVICE_UNAVAILABLE }, Json(body))
    }
}

const READY: &str = "ready\n";

fn touch(file: &Path) -> Result<()> {
    // The file is never truncated, so that a reader cannot find it empty.
    let opened = std::fs::OpenOptions::new().write(true).create(true).truncate(false).open(file);
    opened
        .and_then(|mut opened| std::io::Write::write_all(&mut opened, READY.as_bytes()))
        .map_err(|error| io_error(file, &error))
}

/// Removes a ready file that an earlier run left, but nothing else that a slip has named.
fn clear(file: &Path) -> Result<()> {
    let is_ours = |found: std::fs::Metadata| {
        found.is_file()
            && found.len() <= READY.len() as u64
            && std::fs::read(file).is_ok_and(|held| held.is_empty() || held == READY.as_bytes())
    };
    if !std::fs::symlink_metadata(file).map_or(true, is_ours) {
        let error =
            Error::new(ErrorKind::Conflict, "`Options::ready_file` would remove this, and it is not such a file");
        return Err(error.in_source(file.display()).with_remedy("name a file of its own"));
    }
    let folder = std::path::absolute(file).map_err(|error| io_error(file, &error))?.with_file_name("");
    tempfile::tempfile_in(&folder).map_err(|error| {
        io_error(&folder, &error.kind().into())
            .with_remedy("give `Options::ready_file` a folder that exists and can be written")
    })?;
    remove_if_present(file)
}

/// A probe says "not ready" until it is told otherwise, and again once it is dropped.
pub(crate) struct Probe {
    state: Arc<Mutex<State>>,
    tasks: Mutex<JoinSet<()>>,
}

impl Probe {
    pub(crate) async fn start(options: &Options, events: &Events) -> Result<Self> {
        let state = Arc::new(Mutex::new(State {
            file: options.ready_file.clone(),
            events: events.clone(),
            ..State::default()
        }));
        let mut tasks = JoinSet::new();
        if let Some(address) = options.health_address {
            let listener = tokio::net::TcpListener::bind(address).await.map_err(|error| {
                Error::from_cause(ErrorKind::Io, &error)
                    .in_source(address)
                    .with_remedy("give `Options::health_address` an address of this host that is free")
            })?;
            let state = state.clone();
            let routes =
                Router::new().route("/live", get(async || "live\n")).fallback(async move || lock(&state).response());
            // The server retries a failed accept by itself, and never returns.
            tasks.spawn(async move { _ = axum::serve(listener, routes).await });
        }
        if let Some(file) = &options.ready_file {
            clear(file)?;
        }
        Ok(Self { state, tasks: Mutex::new(tasks) })
    }

    pub(super) fn observe(&self, config: &Config) {
        self.change(|state| state.config = Some(config.clone()));
        let state = self.state.clone();
        let mut changes = config.health_changes();
        if lock(&state).file.is_some() {
            lock(&self.tasks).spawn(async move {
                while !matches!(tokio::time::timeout(BETWEEN_TOUCHES, changes.recv()).await, Ok(None)) {
                    lock(&state).update_file();
                }
            });
        }
    }

    pub(crate) fn set_running(&self, is_running: bool) {
        self.change(|state| state.is_running = is_running);
    }

    pub(super) fn set_trouble(&self, trouble: Option<String>) {
        self.change(|state| state.trouble = trouble);
    }

    fn change(&self, change: impl FnOnce(&mut State)) {
        let mut state = lock(&self.state);
        change(&mut state);
        state.update_file();
    }
}

impl Drop for Probe {
    fn drop(&mut self) {
        self.set_running(false);
    }
}
