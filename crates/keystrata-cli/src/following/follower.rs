//! Paces the changes, keeps the files current, and tries again what fails.

use std::convert::Infallible;
use std::path::Path;
use std::sync::Arc;
use std::time::Duration;

use keystrata::{Applier, Config, Error, Snapshot};
use tokio::sync::oneshot;
use tokio::time::{Instant, sleep_until};

use super::pace::{Burst, Retry};
use super::{FollowFlags, Probe};
use crate::health::report_health;
use crate::output::note;
use crate::templates::{Files, Renderer};

/// How often the templates and their outputs are looked at, in case somebody has changed one.
const BETWEEN_LOOKS: Duration = Duration::from_secs(2);

/// A configuration that has passed, and whose files are in place.
pub(crate) struct Applied {
    pub(crate) snapshot: Arc<Snapshot>,
    /// `None` if there are no templates.
    pub(crate) files: Option<Files>,
}

/// Dropped once the program has been given a configuration. Until then the fleet is not told that it has.
pub(crate) type Receipt = oneshot::Sender<Infallible>;

/// A configuration to act on.
#[derive(Clone)]
struct Taken {
    snapshot: Arc<Snapshot>,
    is_candidate: bool,
}

/// A step that is failing.
struct Failing {
    error: Error,
    line: String,
    retry: Retry,
}

impl Failing {
    /// Says what is wrong, unless it is the same as last time.
    fn note(earlier: Option<Self>, status: &str, error: &Error) -> Self {
        let line = format!("{status}: {error}");
        if earlier.as_ref().is_none_or(|earlier| earlier.line != line) {
            note(&line);
        }
        Self { error: error.clone(), line, retry: Retry::after(earlier.map(|earlier| earlier.retry)) }
    }
}

/// A record has room for a path. Where no value is at fault, that is the file's name.
fn for_the_record(error: &Error) -> Error {
    let file = error.source_name().filter(|_| error.key().is_none()).and_then(|source| Path::new(source).file_name());
    file.map_or_else(|| error.clone(), |file| error.clone().at_key(file.display()))
}

pub(crate) struct Follower<'a> {
    config: &'a Config,
    flags: &'a FollowFlags,
    probe: &'a Probe,
    renderer: Option<Renderer>,
    /// What was last taken up. A retry uses this, so that it overtakes no debounce.
    taken: Taken,
    /// The last that has passed and was no roll-out's candidate.
    last_stored: Arc<Snapshot>,
    are_files_a_candidates: bool,
    rendering: Option<Failing>,
    reloading: Option<Failing>,
}

impl<'a> Follower<'a> {
    pub(crate) fn new(
        config: &'a Config,
        flags: &'a FollowFlags,
        probe: &'a Probe,
        renderer: Option<Renderer>,
    ) -> Self {
        probe.observe(config);
        let last_stored = config.snapshot();
        let are_files_a_candidates = false;
        let taken = Taken { snapshot: last_stored.clone(), is_candidate: false };
        Self {
            config,
            flags,
            probe,
            renderer,
            taken,
            last_stored,
            are_files_a_candidates,
            rendering: None,
            reloading: None,
        }
    }

    /// Calls `applied` for each configuration from now on.
    pub(crate) async fn run(&mut self, mut applied: impl FnMut(Applied, Receipt)) -> Infallible {
        let mut changes = self.config.subscribe("");
        let mut burst = None::<Burst>;
        report_health(self.config);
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
            let retries = [&self.rendering, &self.reloading].into_iter().flatten().map(|failing| failing.retry.due);
            let due = retries.chain(burst.as_ref().map(Burst::due)).fold(look_at, Instant::min);
            tokio::select! {
                Some(_) = changes.recv() => self.note_change(&mut burst),
                () = applier.trials_ended(), if is_on_trial => {
                    // Going back waits for no debounce. If the candidate was stored, nothing changes.
                    let has_changed = burst.is_some() || changes.try_recv().is_some();
                    burst = Some(Burst::start(None, self.flags.splay.filter(|_| has_changed), Instant::now()));
                    is_on_trial = false;
                }
                Some(_) = async { Some(receipt.as_mut()?.await) } => receipt = None,
                () = sleep_until(due) => {}
            }
            let now = Instant::now();
            let mut is_due = self.rendering.as_ref().is_some_and(|failing| failing.retry.due <= now);
            if burst.take_if(|burst| burst.due() <= now).is_some() {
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
            if done.as_ref().is_some_and(|done| done.files == Some(Files::Changed))
                || self.reloading.as_ref().is_some_and(|failing| failing.retry.due <= now)
            {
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
        match self.rendering.as_ref().or(self.reloading.as_ref()).map(|failing| for_the_record(&failing.error)) {
            error if self.taken.is_candidate => applier.tried(generation, error.map_or(Ok(()), Err)),
            Some(error) if self.are_files_a_candidates => applier.got_stuck(generation, error),
            error => applier.finished(generation, error.map_or(Ok(()), Err)),
        }
    }

    fn note_change(&self, burst: &mut Option<Burst>) {
        match burst {
            Some(burst) => burst.add_change(Instant::now()),
            None => *burst = Some(Burst::start(self.flags.debounce, self.flags.splay, Instant::now())),
        }
    }

    /// The candidate of a roll-out must render, and pass the checks.
    fn applier(&self) -> Applier {
        let renderer = Arc::new(self.renderer.as_ref().map(Renderer::twin));
        self.config.applier(move |snapshot| {
            let renderer = renderer.clone();
            Box::pin(async move {
                let Some(renderer) = &*renderer else { return Ok(()) };
                renderer.try_out(&snapshot).await.map_err(|error| for_the_record(&error))
            })
        })
    }

    /// `None` if it is rejected, and the files stay as they are.
    pub(crate) async fn apply(&mut self) -> Option<Applied> {
        let Taken { snapshot, is_candidate } = self.taken.clone();
        let Some(renderer) = &mut self.renderer else { return Some(Applied { snapshot, files: None }) };
        let outcome = renderer.write(&snapshot).await;
        match (&outcome, self.rendering.take()) {
            (Err(error), earlier) => self.rendering = Some(Failing::note(earlier, "rejected", error)),
            (Ok(_), Some(_)) => note("fresh: the templates pass again"),
            (Ok(_), None) => {}
        }
        self.publish();
        let Ok(files) = outcome else {
            return if is_candidate { None } else { self.take_back_candidate().await };
        };
        self.are_files_a_candidates = is_candidate;
        if !is_candidate {
            self.last_stored = snapshot.clone();
        }
        Some(Applied { snapshot, files: Some(files) })
    }

    /// If the files are from a roll-out's candidate, writes those from before it.
    pub(crate) async fn take_back_candidate(&mut self) -> Option<Applied> {
        let renderer = self.renderer.as_mut().filter(|_| self.are_files_a_candidates)?;
        let outcome = renderer.write(&self.last_stored).await;
        let files = outcome.inspect_err(|error| note(format_args!("the files of a candidate stay: {error}"))).ok()?;
        self.are_files_a_candidates = false;
        Some(Applied { snapshot: self.last_stored.clone(), files: Some(files) })
    }

    /// Runs the reload command, if one is owed.
    pub(crate) async fn reload(&mut self) {
        let Some(renderer) = &mut self.renderer else { return };
        match (renderer.reload().await, self.reloading.take()) {
            (Err(error), earlier) => self.reloading = Some(Failing::note(earlier, "stale", &error)),
            (Ok(()), Some(_)) => note("fresh: the reload has worked"),
            (Ok(()), None) => {}
        }
        self.publish();
    }

    fn publish(&self) {
        // What a command has printed stays in the log.
        let failing = self.rendering.as_ref().or(self.reloading.as_ref());
        self.probe.set_trouble(failing.and_then(|failing| failing.line.lines().next()).map(str::to_owned));
    }
}
