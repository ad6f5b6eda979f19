//! Reporting to the store, and taking part in roll-outs. Neither ever holds up an update.

mod applier;
mod participant;
mod reporter;

use std::sync::{Arc, Mutex, OnceLock};

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use keystrata_core::{Error, ErrorKind, Result, Snapshot};
use keystrata_io::lock;
use tokio::sync::watch;

pub use self::applier::Applier;
use self::participant::Participant;
use self::reporter::Reporter;
use super::{Attached, Config};
use crate::engine::health::ReportTask;
use crate::engine::{Engine, Sink};
use crate::fleet::Instance;
use crate::fleet::order::unique_number;
use crate::fleet::record::shortened;
use crate::fleet::record_store::RecordStore;
use crate::source::{MemberId, RemoteSource};

const MOST_PATHS: usize = 5;

type Judge = Box<dyn Fn(Arc<Snapshot>) -> BoxFuture<'static, Result<()>> + Send + Sync>;

/// What the reports on all of a configuration's sources share.
pub(crate) struct Reporting {
    instance: Instance,
    program: watch::Sender<ProgramState>,
    judge: OnceLock<Judge>,
    /// Each task has a receiver for as long as it may have a record in the store.
    tasks: watch::Sender<()>,
    /// Each task has a receiver from before it serves a candidate until after it has ceased to.
    trials: watch::Sender<()>,
}

/// The state that the program has reported about itself.
#[derive(Clone, Default, PartialEq)]
struct ProgramState {
    is_unhealthy: bool,
    is_stopped: bool,
    /// The generation that an [`Applier`] has finished with, and how that went.
    applied: Option<(u64, Result<()>)>,
    content: AppliedContent,
}

/// What an [`Applier`] has left the program with.
#[derive(Clone, Copy, Default, PartialEq)]
enum AppliedContent {
    #[default]
    Stored,
    /// The program may run a candidate, and has yet to hear that the trial is over.
    Trial,
    /// The program runs a candidate that it has failed to take back.
    FailedCandidate,
}

impl Reporting {
    /// Fails unless at least one source is in a store that can keep records.
    pub(crate) fn new(instance: Instance, sources: &[Attached<RemoteSource>]) -> Result<Self> {
        instance.check()?;
        let spaces = sources.iter().map(|remote| {
            let (client, path) = remote.source.place_of(MemberId::default());
            RecordStore::of(&client, path)
        });
        let none = || Error::new(ErrorKind::Usage, "there is no store to report to").with_remedy("add a remote source");
        spaces.reduce(Result::or).unwrap_or_else(|| Err(none()))?;
        Ok(Self {
            instance,
            program: Default::default(),
            judge: OnceLock::new(),
            tasks: Default::default(),
            trials: Default::default(),
        })
    }

    /// Reports on one source until the future is dropped or reporting is stopped.
    pub(super) fn run(
        self: Arc<Self>,
        remote: &Attached<RemoteSource>,
        engine: Arc<Engine>,
    ) -> impl Future<Output = ()> + use<> {
        let source = remote.source.clone();
        let sink = remote.sink.clone();
        let running = self.tasks.subscribe();
        async move {
            let mut position = source.position.subscribe();
            let mut program = self.program.subscribe();
            while !program.borrow().is_stopped {
                let member = position.borrow().member;
                let (client, path) = source.place_of(member);
                // If this store cannot keep records, another member of the group may be in one that can.
                let membership = RecordStore::of(&client, path).ok().map(|record_store| {
                    let reporting = self.clone();
                    let source = source.clone();
                    let sink = sink.clone();
                    let engine = engine.clone();
                    let key = record_store.instance_key(&self.instance.id, unique_number());
                    Membership { reporting, source, sink, engine, record_store, member, key, trial: Arc::default() }
                });
                let mut leaving = Leaving(membership.clone());
                tokio::select! {
                    Some(()) = futures_util::future::OptionFuture::from(membership.as_ref().map(Membership::serve)) => {}
                    () = position.wait_for(|now| now.member != member).map(drop) => {}
                    () = program.wait_for(|program| program.is_stopped).map(drop) => {}
                }
                if let Some(membership) = leaving.0.take() {
                    membership.leave().await;
                }
            }
            drop(running);
        }
    }

    fn update_program(&self, change: impl FnOnce(&mut ProgramState)) {
        self.program.send_if_modified(|program| {
            let before = program.clone();
            change(program);
            *program != before
        });
    }
}

/// An instance's place in the fleet of one key or tree.
#[derive(Clone)]
struct Membership {
    reporting: Arc<Reporting>,
    source: Arc<RemoteSource>,
    sink: Sink,
    engine: Arc<Engine>,
    record_store: RecordStore,
    member: MemberId,
    /// The key of the instance's record. The key is new each time, so that two programs with one id do not hide each
    /// other.
    key: String,
    /// A receiver of [`Reporting::trials`], for as long as a candidate may be served.
    trial: Arc<Mutex<Option<watch::Receiver<()>>>>,
}

impl Membership {
    async fn serve(&self) {
        let (vote, vote_receiver) = watch::channel(None);
        tokio::join!(Reporter::new(self, vote_receiver).run(), Participant::new(self, vote).run());
    }

    fn begin_trial(&self) {
        *lock(&self.trial) = Some(self.reporting.trials.subscribe());
    }

    fn end_trial(&self) {
        *lock(&self.trial) = None;
    }

    async fn leave(self) {
        self.source.serve(&self.sink, None).await;
        self.end_trial();
        if let Err(error) = self.record_store.client.delete(&self.key, None).await {
            tracing::debug!(%error, "the instance's record is left to expire");
        }
        self.update_health(ReportTask::WriteRecord, Ok(()));
        self.update_health(ReportTask::WatchRollouts, Ok(()));
    }

    fn update_health(&self, task: ReportTask, outcome: Result<()>) {
        self.engine.health.reported(self.sink.source(), task, outcome);
    }
}

/// Leaves the fleet when it is dropped. A task that is dropped cannot wait, so this spawns another task to leave.
struct Leaving(Option<Membership>);

impl Drop for Leaving {
    fn drop(&mut self) {
        if let Some(membership) = self.0.take()
            && let Ok(runtime) = tokio::runtime::Handle::try_current()
        {
            let running = membership.reporting.tasks.subscribe();
            runtime.spawn(crate::executor::boxed(membership.leave().map(|()| drop(running))));
        }
    }
}

fn first_paths(paths: &[keystrata_core::KeyPath]) -> Vec<String> {
    paths.iter().take(MOST_PATHS).map(|path| shortened(&path.to_string())).collect()
}

impl Config {
    fn update_program(&self, change: impl FnOnce(&mut ProgramState)) {
        if let Some(reporting) = &self.0.reporting {
            reporting.update_program(change);
        }
    }

    /// Tells the fleet that this program is not doing its job, which ends a roll-out that is under
    /// way. It does nothing unless the program [reports](crate::ConfigBuilder::report).
    pub fn report_unhealthy(&self) {
        self.update_program(|program| program.is_unhealthy = true);
    }

    /// Takes back [`report_unhealthy`](Self::report_unhealthy).
    pub fn report_healthy(&self) {
        self.update_program(|program| program.is_unhealthy = false);
    }

    /// Leaves the fleet for good, and waits until this instance's records are removed. Call it before the program ends:
    /// a record that is left behind counts as a silent instance until it expires.
    pub async fn stop_reporting(&self) {
        if let Some(reporting) = &self.0.reporting {
            reporting.update_program(|program| program.is_stopped = true);
            reporting.tasks.closed().await;
        }
    }
}
