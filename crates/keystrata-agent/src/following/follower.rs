//! Paces the changes, keeps the files current, and tries again what fails.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use keystrata::{Applier, Config, Error, Snapshot};
use keystrata_io::retry::Backoff;
use tokio::sync::oneshot;
use tokio::task::JoinSet;
use tokio::time::{Instant, sleep_until};

use super::pace::Burst;
use super::probe::Probe;
use crate::event::{Event, Events};
use crate::health::watch_health;
use crate::options::Options;
use crate::templates::{Files, Renderer};

/// How often the templates and their outputs are looked at, in case somebody has changed one.
const BETWEEN_LOOKS: Duration = Duration::from_secs(2);
pub(crate) const FIRST_RETRY: Duration = Duration::from_secs(1);
/// With jitter, a pause is at most twice this.
const LONGEST_RETRY: Duration = Duration::from_secs(15);

/// A configuration that has passed, and whose files are in place.
pub(crate) struct Applied {
    pub(crate) snapshot: Arc<Snapshot>,
    /// What became of the files, or `None` if there are no templates.
    pub(crate) files: Option<Files>,
}

/// A receipt is dropped once the program has been given a configuration. Until then the fleet is not told that it has.
pub(crate) type Receipt = oneshot::Sender<Infallible>;

/// A configuration to act on.
#[derive(Clone)]
struct Taken {
    snapshot: Arc<Snapshot>,
    is_candidate: bool,
}

/// A step that has failed, and is tried again after ever longer pauses.
struct Failure {
    error: Error,
    backoff: Backoff,
    retry_at: Instant,
}

impl Failure {
    fn after(earlier: Option<Self>, error: &Error) -> Self {
        let mut backoff = earlier.map_or_else(|| Backoff::new(FIRST_RETRY, LONGEST_RETRY), |earlier| earlier.backoff);
        Self { error: error.clone(), retry_at: Instant::now() + backoff.next_pause(), backoff }
    }

    fn is_repeated_by(&self, error: &Error) -> bool {
        self.error.to_string() == error.to_string()
    }
}

fn is_retry_due(failure: Option<&Failure>, now: Instant) -> bool {
    failure.is_some_and(|failure| failure.retry_at <= now)
}

/// A record has room for a path. Where no value is at fault, that is the file's name.
fn for_the_record(error: &Error) -> Error {
    match error.source_name().and_then(|source| Path::new(source).file_name()) {
        Some(file) if error.key().is_none() => error.clone().at_key(file.display()),
        _ => error.clone(),
    }
}

pub(crate) struct Follower<'a> {
    config: &'a Config,
    options: &'a Options,
    events: &'a Events,
    probe: &'a Probe,
    renderer: Option<Renderer>,
    /// The configuration that was last taken up. A retry uses this, so that it overtakes no debounce.
    taken: Taken,
    /// The last configuration that has passed and was no roll-out's candidate.
    last_stored: Arc<Snapshot>,
    has_candidates_files: bool,
    render_failure: Option<Failure>,
    reload_failure: Option<Failure>,
}

impl<'a> Follower<'a> {
    /// A follower that starts from the snapshot `last_stored`.
    pub(crate) fn new(
        config: &'a Config,
        last_stored: Arc<Snapshot>,
        options: &'a Options,
        events: &'a Events,
        probe: &'a Probe,
        renderer: Option<Renderer>,
    ) -> Self {
        probe.observe(config);
        Self {
            config,
            options,
            events,
            probe,
            renderer,
            taken: Taken { snapshot: last_stored.clone(), is_candidate: false },
            last_stored,
            has_candidates_files: false,
            render_failure: None,
            reload_failure: None,
        }
    }

    /// Calls `applied` for each configuration from now on.
    pub(crate) async fn run(&mut self, mut applied: impl FnMut(Applied, Receipt)) -> Infallible {
        let mut changes = self.config.subscribe("");
        let mut burst = None::<Burst>;
        // The caller may have changed the configuration, or watched it, since it was taken up.
        if self.config.snapshot().generation() != self.taken.snapshot.generation() {
            self.note_change(&mut burst);
        }
        let mut tasks = JoinSet::new();
        tasks.spawn(watch_health(self.config, self.events));
        let applier = self.applier();
        let _watch = self.config.watch();
        let mut look_at = Instant::now() + BETWEEN_LOOKS;
        let mut is_on_trial = false;
        let mut receipt = None::<oneshot::Receiver<Infallible>>;
        loop {
            let generation = self.config.snapshot().generation();
            if changes.try_recv().is_some() {
                self.note_change(&mut burst);
            }
            if burst.is_none() && receipt.is_none() {
                self.report(&applier, generation);
            }
            let retries = self.render_failure.iter().chain(&self.reload_failure).map(|failure| failure.retry_at);
            let due = retries.chain(burst.as_ref().map(Burst::due)).fold(look_at, Instant::min);
            tokio::select! {
                Some(_) = changes.recv() => self.note_change(&mut burst),
                () = applier.trials_ended(), if is_on_trial => {
                    // Going back waits for no debounce. If the candidate was stored, nothing changes.
                    let has_changed = burst.is_some() || changes.try_recv().is_some();
                    let splay = if has_changed { self.options.splay } else { Duration::ZERO };
                    burst = Some(Burst::start(Duration::ZERO, splay, Instant::now()));
                    is_on_trial = false;
                }
                Some(_) = async { Some(receipt.as_mut()?.await) } => receipt = None,
                () = sleep_until(due) => {}
            }
            let now = Instant::now();
            let mut is_due = is_retry_due(self.render_failure.as_ref(), now);
            if burst.as_ref().is_some_and(|burst| burst.due() <= now) {
                burst = None;
                let (snapshot, is_candidate) = applier.snapshot();
                self.taken = Taken { snapshot, is_candidate };
                is_on_trial = is_candidate;
                is_due = true;
            }
            if look_at <= now {
                look_at = now + BETWEEN_LOOKS;
                is_due |= self.renderer.as_ref().is_some_and(Renderer::is_disturbed);
            }
            let done = if is_due { self.apply().await } else { None };
            let has_new_files = done.as_ref().is_some_and(|done| done.files == Some(Files::Changed));
            if has_new_files || is_retry_due(self.reload_failure.as_ref(), now) {
                self.reload().await;
            }
            if let Some(done) = done {
                let (sender, receiver) = oneshot::channel();
                receipt = Some(receiver);
                applied(done, sender);
            }
        }
    }

    fn report(&self, applier: &Applier, generation: u64) {
        let outcome = match self.render_failure.as_ref().or(self.reload_failure.as_ref()) {
            Some(failure) => Err(for_the_record(&failure.error)),
            None => Ok(()),
        };
        match outcome {
            outcome if self.taken.is_candidate => applier.tried(generation, outcome),
            Err(error) if self.has_candidates_files => applier.got_stuck(generation, error),
            outcome => applier.finished(generation, outcome),
        }
    }

    fn note_change(&self, burst: &mut Option<Burst>) {
        match burst {
            Some(burst) => burst.add_change(Instant::now()),
            None => *burst = Some(Burst::start(self.options.debounce, self.options.splay, Instant::now())),
        }
    }

    /// The candidate of a roll-out must render, and pass the checks.
    fn applier(&self) -> Applier {
        let renderer = Arc::new(self.renderer.as_ref().map(Renderer::fresh_copy));
        let events = self.events.clone();
        self.config.applier(move |snapshot| {
            let events = events.clone();
            let renderer = renderer.clone();
            Box::pin(async move {
                let Some(renderer) = &*renderer else { return Ok(()) };
                let Err(error) = renderer.try_out(&snapshot).await else { return Ok(()) };
                events.send(Event::CandidateRefused(error.clone()));
                Err(for_the_record(&error))
            })
        })
    }

    /// Writes the files for the configuration that was taken up. With `None` it is rejected, and they stay as they are.
    pub(crate) async fn apply(&mut self) -> Option<Applied> {
        let Taken { snapshot, is_candidate } = self.taken.clone();
        let Some(renderer) = &mut self.renderer else { return Some(Applied { snapshot, files: None }) };
        let outcome = renderer.write(&snapshot).await;
        let earlier = self.render_failure.take();
        match &outcome {
            Err(error) => {
                if !earlier.as_ref().is_some_and(|earlier| earlier.is_repeated_by(error)) {
                    self.events.send(Event::Rejected(error.clone()));
                }
                self.render_failure = Some(Failure::after(earlier, error));
            }
            Ok(_) if earlier.is_some() => self.events.send(Event::RenderingRecovered),
            Ok(_) => {}
        }
        self.update_probe();
        let Ok(files) = outcome else {
            return if is_candidate { None } else { self.take_back_candidate().await };
        };
        self.has_candidates_files = is_candidate;
        if !is_candidate {
            self.last_stored = snapshot.clone();
        }
        Some(Applied { snapshot, files: Some(files) })
    }

    /// If the files are from a roll-out's candidate, writes those from before it.
    pub(crate) async fn take_back_candidate(&mut self) -> Option<Applied> {
        if !self.has_candidates_files {
            return None;
        }
        match self.renderer.as_mut()?.write(&self.last_stored).await {
            Ok(files) => {
                self.has_candidates_files = false;
                Some(Applied { snapshot: self.last_stored.clone(), files: Some(files) })
            }
            Err(error) => {
                self.events.warn(format_args!("the files of a candidate stay: {error}"));
                None
            }
        }
    }

    /// Runs the reload command, if one is owed.
    pub(crate) async fn reload(&mut self) {
        let Some(renderer) = &mut self.renderer else { return };
        let outcome = renderer.reload().await;
        let earlier = self.reload_failure.take();
        match outcome {
            Err(error) => {
                if !earlier.as_ref().is_some_and(|earlier| earlier.is_repeated_by(&error)) {
                    self.events.send(Event::ReloadFailed(error.clone()));
                }
                self.reload_failure = Some(Failure::after(earlier, &error));
            }
            Ok(()) if earlier.is_some() => self.events.send(Event::ReloadRecovered),
            Ok(()) => {}
        }
        self.update_probe();
    }

    fn update_probe(&self) {
        let reason = match (&self.render_failure, &self.reload_failure) {
            (Some(failure), _) => Some(format!("rejected: {}", failure.error)),
            (None, Some(failure)) => Some(format!("stale: {}", failure.error)),
            (None, None) => None,
        };
        // The later lines are what a command has printed, which is not for anyone who can reach the port.
        self.probe.set_trouble(reason.and_then(|reason| reason.lines().next().map(str::to_owned)));
    }
}
