//! What is known of each source, from which its status is worked out.

use std::collections::HashMap;
use std::path::PathBuf;
use std::sync::{Arc, Mutex, Weak};
use std::time::{Duration, SystemTime};

use keystrata_core::provider::Revision;
use keystrata_core::{Error, ErrorKind, KeyPath};
use keystrata_io::lock;
use tokio::runtime::Handle;
use tokio::sync::watch;
use tokio::time::Instant;

use super::busy::{Busy, BusyCount};
use super::{Health, HealthChanges, SourceHealth, Status};
use crate::engine::SourceId;
use crate::engine::telemetry::{self, Counter};

/// The state of the connection to a store.
#[derive(Clone, Default)]
pub(crate) enum Contact {
    #[default]
    Up,
    Down(Error),
    Cached(Error),
}

/// When a source last answered.
#[derive(Clone, Copy)]
struct LastContact {
    /// The earliest time at which the answer can have left the store. The bound on staleness runs from here.
    instant: Instant,
    /// When the answer arrived.
    time: SystemTime,
}

impl LastContact {
    fn as_of(instant: Option<Instant>) -> Self {
        Self { instant: instant.unwrap_or_else(Instant::now), time: SystemTime::now() }
    }
}

/// A status, and why it is not fresh.
struct Assessment {
    status: Status,
    reason: Option<Error>,
}

pub(crate) struct SourceRecord {
    name: Arc<str>,
    /// How long a proof of freshness lasts. A local source needs one only while it is watched.
    stale_after: Option<Duration>,
    /// How many watches of a local source there are.
    watch_count: usize,
    /// Whether the source's watch has died, so that a reading which was still on its way proves nothing.
    is_abandoned: bool,
    last_contact: Option<LastContact>,
    contact: Contact,
    rejection: Option<Error>,
    recovered_from: Option<Error>,
    revision: Option<Revision>,
    files: Vec<PathBuf>,
    announced: Assessment,
}

impl SourceRecord {
    pub(crate) fn new(name: Arc<str>, stale_after: Option<Duration>, contact: Contact, as_of: Option<Instant>) -> Self {
        telemetry::status(&name, Status::Fresh);
        Self {
            name,
            stale_after,
            watch_count: 0,
            is_abandoned: false,
            last_contact: if matches!(contact, Contact::Up) { Some(LastContact::as_of(as_of)) } else { None },
            contact,
            rejection: None,
            recovered_from: None,
            revision: None,
            files: Vec::new(),
            announced: Assessment { status: Status::Fresh, reason: None },
        }
    }

    fn lapses_at(&self) -> Option<Instant> {
        if !matches!(self.contact, Contact::Up) {
            return None;
        }
        self.last_contact?.instant.checked_add(self.stale_after?)
    }

    fn assess(&self) -> Assessment {
        let (status, reason) = match (&self.contact, &self.rejection) {
            (Contact::Cached(error), _) => (Status::Cached, Some(error.clone())),
            (Contact::Down(error), _) => (Status::Stale, Some(error.clone())),
            _ if self.lapses_at().is_some_and(|lapse| lapse <= Instant::now()) => (Status::Stale, Some(self.silence())),
            // A custom source, or a server that holds a key, has no other way to say that it is down.
            (Contact::Up, Some(error)) if error.kind() == ErrorKind::Unreachable => {
                (Status::Stale, Some(error.clone()))
            }
            (Contact::Up, Some(error)) => (Status::Rejected, Some(error.clone())),
            (Contact::Up, None) => (Status::Fresh, None),
        };
        Assessment { status, reason }
    }

    fn silence(&self) -> Error {
        let message = format!("nothing has been heard for {:?}", self.stale_after.unwrap_or_default());
        let remedy = match self.watch_count {
            0 => "check the link to the store; in a program, also keep the handle from `watch()`",
            _ => "see whether reading it, a validator or the runtime is blocked",
        };
        Error::new(ErrorKind::Unreachable, message).in_source(&self.name).with_remedy(remedy)
    }

    /// Returns whether there was anything new to announce.
    fn announce(&mut self) -> bool {
        let Assessment { status, reason } = self.assess();
        // The wording of an outage varies from try to try, which does not count as a change.
        let is_same_reason = match status {
            Status::Rejected => reason == self.announced.reason,
            _ => reason.as_ref().map(Error::kind) == self.announced.reason.as_ref().map(Error::kind),
        };
        if status == self.announced.status && is_same_reason {
            return false;
        }
        match &reason {
            Some(error) => {
                tracing::warn!(target: "keystrata::health", source = &*self.name, %status, %error, "a source is not fresh")
            }
            None => tracing::info!(target: "keystrata::health", source = &*self.name, "a source is fresh again"),
        }
        telemetry::status(&self.name, status);
        let previous = std::mem::replace(&mut self.announced, Assessment { status, reason });
        if let Some(earlier) = previous.reason {
            self.recovered_from = Some(earlier);
        }
        true
    }

    fn report(&self) -> SourceHealth {
        let Assessment { status, reason } = self.assess();
        SourceHealth {
            name: self.name.to_string(),
            status,
            revision: self.revision,
            last_contact: self.last_contact.map(|last_contact| last_contact.time),
            last_error: reason.or(self.recovered_from.clone()),
            files: self.files.clone(),
        }
    }
}

fn failed_handler(error: &Error) -> SourceHealth {
    let last_error = Some(error.clone());
    SourceHealth {
        name: "handler".into(),
        status: Status::Rejected,
        revision: None,
        last_contact: None,
        last_error,
        files: Vec::new(),
    }
}

/// The health records, apart from the writer's lock so that reading them never waits on a merge.
pub(crate) struct HealthRecords {
    state: Mutex<HealthState>,
    changed: watch::Sender<()>,
    /// How many parts of the program have yet to finish with a change.
    busy: Arc<BusyCount>,
}

struct HealthState {
    /// The record of each source, by its ID. Values set by the program have no record.
    records: Vec<Option<SourceRecord>>,
    needs_restart: Vec<KeyPath>,
    /// Each handler, and why its last call failed.
    handlers: HashMap<u64, Option<Error>>,
    next_handler: u64,
    report_errors: HashMap<(usize, ReportTask), Error>,
}

impl HealthState {
    /// The errors of the failed handlers, in the order in which the handlers were added.
    fn handler_failures(&self) -> impl Iterator<Item = &Error> {
        let mut failed: Vec<u64> =
            self.handlers.iter().filter(|(_, error)| error.is_some()).map(|(id, _)| *id).collect();
        failed.sort_unstable();
        failed.into_iter().flat_map(|id| &self.handlers[&id])
    }
}

/// A task that a reporting instance runs for each source.
#[derive(Clone, Copy, PartialEq, Eq, Hash, PartialOrd, Ord)]
pub(crate) enum ReportTask {
    WriteRecord,
    WatchRollouts,
}

impl HealthRecords {
    pub(crate) fn new(records: Vec<Option<SourceRecord>>) -> Self {
        Self {
            state: Mutex::new(HealthState {
                records,
                needs_restart: Vec::new(),
                handlers: HashMap::new(),
                next_handler: 0,
                report_errors: HashMap::new(),
            }),
            changed: watch::Sender::new(()),
            busy: Arc::default(),
        }
    }

    fn update(&self, source: SourceId, change: impl FnOnce(&mut SourceRecord)) {
        if let Some(record) = &mut lock(&self.state).records[source.0] {
            change(record);
            if record.announce() {
                self.changed.send_replace(());
            }
        }
    }

    /// Records that the store has proved its last content to be current at `as_of`, or else now.
    pub(crate) fn contacted(&self, source: SourceId, as_of: Option<Instant>) {
        self.update(source, |record| {
            let known = record.last_contact.map(|last_contact| last_contact.instant);
            record.last_contact = Some(LastContact::as_of(as_of.and(as_of.max(known))));
            if !record.is_abandoned {
                record.contact = Contact::Up;
            }
        });
    }

    /// Marks the source as stale until something [resumes](Self::resume) reading it.
    pub(crate) fn abandoned(&self, source: SourceId, error: Error) {
        self.update(source, |record| record.is_abandoned = true);
        self.failed(source, error);
    }

    /// Clears the abandoned marks, since a new watch or a reload is about to read every source.
    pub(crate) fn resume(&self) {
        for record in lock(&self.state).records.iter_mut().flatten() {
            record.is_abandoned = false;
        }
    }

    pub(crate) fn followed(&self, source: SourceId, bound: Duration) {
        self.update(source, |record| {
            // The source could not lapse until now, so its time starts here.
            if record.watch_count == 0
                && let Some(last_contact) = &mut record.last_contact
            {
                last_contact.instant = Instant::now();
            }
            record.stale_after = Some(bound);
            record.watch_count += 1;
        });
    }

    pub(crate) fn no_longer_followed(&self, source: SourceId) {
        self.update(source, |record| {
            record.watch_count -= 1;
            if record.watch_count == 0 {
                record.stale_after = None;
            }
        });
    }

    /// Registers a handler of `path` in health.
    pub(crate) fn handler(self: &Arc<Self>, path: Arc<str>) -> HandlerHealth {
        let mut state = lock(&self.state);
        state.next_handler += 1;
        let id = state.next_handler;
        state.handlers.insert(id, None);
        HandlerHealth { records: Arc::downgrade(self), id, path }
    }

    /// Records that a watch broke, and is about to be opened again.
    pub(crate) fn interrupted(&self, source: SourceId, error: Error) {
        self.update(source, |record| {
            tracing::debug!(source = &*record.name, %error, "a watch was interrupted");
            telemetry::count(Counter::Failures, &record.name);
            record.recovered_from = Some(error);
        });
    }

    pub(crate) fn failed(&self, source: SourceId, error: Error) {
        self.update(source, |record| {
            telemetry::count(Counter::Failures, &record.name);
            record.contact = if matches!(record.contact, Contact::Cached(_)) {
                Contact::Cached(error)
            } else {
                Contact::Down(error)
            };
        });
    }

    pub(crate) fn accepted(&self, source: SourceId, revision: Option<Revision>, files: &[PathBuf]) {
        self.update(source, |record| {
            record.rejection = None;
            record.revision = revision;
            record.files = files.to_vec();
        });
    }

    pub(crate) fn rejected(&self, source: SourceId, error: Error) {
        self.update(source, |record| {
            if record.rejection.as_ref() != Some(&error) {
                telemetry::count(Counter::Rejections, &record.name);
            }
            record.rejection = Some(error);
        });
    }

    pub(crate) fn set_needs_restart(&self, paths: Vec<KeyPath>) {
        let mut state = lock(&self.state);
        if state.needs_restart != paths {
            for path in paths.iter().filter(|path| !state.needs_restart.contains(path)) {
                tracing::warn!(%path, "a static value has changed, which takes effect at the next start");
            }
            state.needs_restart = paths;
            self.changed.send_replace(());
        }
    }

    pub(crate) fn reported(&self, source: SourceId, task: ReportTask, outcome: Result<(), Error>) {
        let errors = &mut lock(&self.state).report_errors;
        let before = errors.remove(&(source.0, task));
        if before.map(|error| error.kind()) != outcome.as_ref().err().map(Error::kind) {
            match &outcome {
                Err(error) => tracing::warn!(target: "keystrata::health", %error, "the instance cannot report"),
                Ok(()) => tracing::info!(target: "keystrata::health", "the instance reports again"),
            }
            self.changed.send_replace(());
        }
        if let Err(error) = outcome {
            errors.insert((source.0, task), error);
        }
    }

    /// Marks the start of work on a change. Whoever hands such work on takes the next mark before dropping its own.
    pub(crate) fn busy(&self) -> Busy {
        self.busy.mark()
    }

    pub(crate) fn busy_count(&self) -> &BusyCount {
        &self.busy
    }

    /// The status of one source, and why its content is refused or else why a handler has failed.
    pub(crate) fn of_source(&self, source: SourceId) -> (Status, Option<Error>) {
        let state = lock(&self.state);
        let record = state.records[source.0].as_ref();
        let rejection = record.and_then(|record| record.rejection.as_ref());
        let status = record.map_or(Status::Fresh, |record| record.assess().status);
        (status, rejection.or(state.handler_failures().next()).cloned())
    }

    pub(crate) fn health(&self) -> Health {
        let mut state = lock(&self.state);
        // A proof lapses without any event, so each call checks for lapses.
        let mut has_changes = false;
        for record in state.records.iter_mut().flatten() {
            has_changes |= record.announce();
        }
        if has_changes {
            self.changed.send_replace(());
        }
        Health {
            sources: state
                .records
                .iter()
                .flatten()
                .map(SourceRecord::report)
                .chain(state.handler_failures().map(failed_handler))
                .collect(),
            needs_restart: state.needs_restart.clone(),
            report_error: state.report_errors.iter().min_by_key(|(task, _)| *task).map(|(_, error)| error.clone()),
        }
    }

    fn next_lapse(&self) -> Option<Instant> {
        lock(&self.state)
            .records
            .iter()
            .flatten()
            .filter(|record| record.announced.status != Status::Stale)
            .filter_map(SourceRecord::lapses_at)
            .min()
    }

    /// Returns a stream of health. `timers` is needed only if some source can lapse.
    pub(crate) fn changes(self: &Arc<Self>, timers: Option<Handle>) -> HealthChanges {
        let records = Arc::downgrade(self);
        let mut changed = self.changed.subscribe();
        changed.mark_changed();
        HealthChanges(Box::pin(async_stream::stream! {
            while let Some(records) = records.upgrade() {
                records.health();
                // The borrow must end first, since whoever sends a change waits for it while holding the records.
                let has_changed = changed.borrow_and_update().has_changed();
                let news = if has_changed { Some(records.health()) } else { None };
                let lapse = records.next_lapse();
                drop(records);
                if let Some(health) = news {
                    yield health;
                    continue;
                }
                let timer = timers.as_ref().zip(lapse).map(|(handle, lapse)| {
                    let _context = handle.enter();
                    tokio::time::sleep_until(lapse)
                });
                tokio::select! {
                    outcome = changed.changed() => match outcome {
                        Ok(()) => changed.mark_changed(),
                        Err(_) => break,
                    },
                    Some(()) = futures_util::future::OptionFuture::from(timer) => {}
                }
            }
        }))
    }
}

/// One handler's entry in health, which is removed when this is dropped.
pub(crate) struct HandlerHealth {
    records: Weak<HealthRecords>,
    id: u64,
    path: Arc<str>,
}

impl HandlerHealth {
    pub(crate) fn report(&self, outcome: Result<(), Error>) {
        let Some(records) = self.records.upgrade() else { return };
        let failure = outcome.err().map(|error| error.at_key(&self.path));
        let mut state = lock(&records.state);
        let Some(known) = state.handlers.get_mut(&self.id) else { return };
        if *known == failure {
            return;
        }
        known.clone_from(&failure);
        drop(state);
        match failure {
            Some(error) => tracing::error!(target: "keystrata::health", %error, "a handler has not applied a change"),
            None => tracing::info!(target: "keystrata::health", path = &*self.path, "a handler has caught up"),
        }
        records.changed.send_replace(());
    }

    pub(crate) fn busy(&self) -> Option<Busy> {
        Some(self.records.upgrade()?.busy())
    }

    /// Takes the handler out of health, whatever it reports later.
    pub(crate) fn close(&self) {
        let Some(records) = self.records.upgrade() else { return };
        if lock(&records.state).handlers.remove(&self.id).flatten().is_some() {
            records.changed.send_replace(());
        }
    }
}

impl Drop for HandlerHealth {
    fn drop(&mut self) {
        self.close();
    }
}

#[cfg(test)]
mod tests {
    use std::sync::mpsc;
    use std::thread;

    use futures_util::FutureExt;

    use super::*;

    #[test]
    fn a_listener_and_a_change_of_status_do_not_wait_for_each_other() {
        let record = SourceRecord::new("store".into(), None, Contact::Up, None);
        let records = Arc::new(HealthRecords::new(vec![Some(record)]));
        let mut changes = records.changes(None);
        let source = thread::spawn(move || {
            for _ in 0..20_000 {
                records.failed(SourceId(0), Error::new(ErrorKind::Unreachable, "it is down"));
                records.contacted(SourceId(0), None);
            }
        });
        let (finished, heard) = mpsc::channel();
        thread::spawn(move || {
            while !source.is_finished() {
                changes.recv().now_or_never();
            }
            finished.send(())
        });
        assert_eq!(heard.recv_timeout(Duration::from_secs(30)), Ok(()));
    }
}
