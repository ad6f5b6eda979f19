//! Roll-outs, on the store in memory. Those on servers are in `integration-tests`.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::{FutureExt, StreamExt};
use keystrata::fleet::{Instance, InstanceState};
use keystrata::manage::{Documents, Progress, RolledOut, Rollout, Step};
use keystrata::provider::{
    Listing, Query, RemoteProvider, RemoteRecords, RemoteWatcher, RemoteWriter, WatchStream, async_trait,
};
use keystrata::source::Remote;
use keystrata::store::Store;
use keystrata::{Config, Error, ErrorKind, Result, WatchHandle};
use keystrata_test_support::{DEADLINE, eventually, memory, reaches, refused, remote, soon, until};
use keystrata_testkit::MemoryProvider;
use tokio::sync::Notify;

use crate::fleet::{KEY, client, fleet, instance, stands, start};

/// Instances `0`, `1` and so on, of which the even ones have the label `even`.
pub(crate) struct Crowd {
    pub(crate) store: MemoryProvider,
    pub(crate) documents: Documents,
    pub(crate) instances: Vec<(Config, WatchHandle)>,
    /// Each instance's number, and a port that it has been told of.
    pub(crate) seen: Arc<Mutex<Vec<(usize, u16)>>>,
}

impl Crowd {
    pub(crate) async fn of(count: usize) -> Self {
        let store = memory(&[(KEY, "port: 80")]);
        let mut crowd =
            Self { documents: Documents::plain(client(&store)), store, instances: Vec::new(), seen: Arc::default() };
        for _ in 0..count {
            crowd.add().await;
        }
        if count > 0 {
            crowd.is_current().await;
        }
        crowd
    }

    pub(crate) async fn add(&mut self) {
        let number = self.instances.len();
        let seen = self.seen.clone();
        let own = Instance::new(&number.to_string()).label("even", if number.is_multiple_of(2) { "yes" } else { "no" });
        let (config, watch) = start(instance(remote(&self.store, KEY), own)).await;
        config
            .on_change("port", move |change| seen.lock().unwrap().push((number, change.new.get("port").unwrap())))
            .detach();
        self.instances.push((config, watch));
    }

    pub(crate) async fn is_current(&self) {
        stands(&fleet(&self.store, KEY), &vec![InstanceState::Current; self.instances.len()]).await;
    }

    /// The ids of those who have this port now.
    pub(crate) fn with(&self, port: u16) -> Vec<String> {
        let has_it = |(_, (config, _)): &(usize, &(Config, WatchHandle))| config.get::<u16>("port") == Ok(port);
        let mut ids: Vec<String> =
            self.instances.iter().enumerate().filter(has_it).map(|(number, _)| number.to_string()).collect();
        ids.sort();
        ids
    }

    pub(crate) fn config(&self, id: &str) -> &Config {
        &self.instances[id.parse::<usize>().unwrap()].0
    }

    /// Waits until all are back on port 80, and checks that no more than `reached` ever left it.
    pub(crate) async fn went_back(&self, reached: usize) {
        until("going back", || self.with(80).len() == self.instances.len()).await;
        assert!(self.seen.lock().unwrap().iter().filter(|(_, port)| *port == 81).count() <= reached);
        assert_eq!(client(&self.store).get(KEY).await.unwrap().value, "port: 80");
    }

    /// Checks that no instance has seen a change or a fault, and that no roll-out is left.
    async fn is_untouched(&self) {
        self.went_back(0).await;
        self.has_no_rollout().await;
        assert!(self.seen.lock().unwrap().is_empty());
        assert!(self.instances.iter().all(|(config, _)| config.health().is_fresh()));
    }

    pub(crate) async fn has_no_rollout(&self) {
        assert_eq!(client(&self.store).list("keystrata-fleet/rollouts/").await.unwrap(), []);
    }
}

pub(crate) fn quick<'a>(documents: &'a Documents, document: &str) -> Rollout<'a> {
    documents.rollout(KEY, document.as_bytes()).bake(Duration::ZERO).patience(DEADLINE)
}

/// Runs `rollout` until its first step has the candidate, and then `act` beside it, with that step's instances.
pub(crate) async fn during(rollout: Rollout<'_>, act: impl AsyncFnOnce(Vec<String>)) -> Result<RolledOut> {
    let baking = Notify::new();
    let chosen = Mutex::new(Vec::new());
    let run = rollout.bake(DEADLINE * 2).run(|progress| match progress {
        Progress::Widening(stage) => chosen.lock().unwrap().clone_from(&stage.instances),
        Progress::Baking(_) => baking.notify_one(),
        _ => {}
    });
    let act = async {
        baking.notified().await;
        let chosen = chosen.lock().unwrap().clone();
        act(chosen).await;
    };
    soon(async { tokio::join!(run, act).0 }).await
}

#[tokio::test]
async fn it_widens_in_steps_and_each_instance_changes_once() {
    let crowd = Crowd::of(12).await;
    let steps = Mutex::new(Vec::<Vec<String>>::new());
    let rollout =
        quick(&crowd.documents, "port: 81").steps(["1", "5%", "25%", "100%"].map(|step| step.parse().unwrap()));
    let rollout = rollout.check(|stage| {
        assert_eq!((crowd.with(81), stage.of), (stage.instances.clone(), 3));
        steps.lock().unwrap().push(stage.instances);
        async { Ok(()) }
    });
    let done = rollout.run(|_| {}).await.unwrap();
    let steps = steps.into_inner().unwrap();
    assert!(steps.iter().map(Vec::len).eq([1, 3, 12]) && steps[1].contains(&steps[0][0]));
    assert_eq!((done.accepted, done.revision), (12, Some(client(&crowd.store).get(KEY).await.unwrap().revision)));
    crowd.is_current().await;
    crowd.has_no_rollout().await;
    assert_eq!(crowd.seen.lock().unwrap().len(), 12);
}

/// Runs `rollout` to its end, and returns the instances of its first step.
async fn first_step(rollout: Rollout<'_>) -> Vec<String> {
    let mut first = None;
    let tell = |progress: &Progress| {
        if let Progress::Widening(stage) = progress {
            first.get_or_insert(stage.instances.clone());
        }
    };
    rollout.run(tell).await.unwrap();
    first.unwrap()
}

#[tokio::test]
async fn the_same_instance_goes_first_each_time() {
    let crowd = Crowd::of(12).await;
    let first = first_step(quick(&crowd.documents, "port: 81").steps([Step::Count(1), Step::Percent(100.0)])).await;
    crowd.is_current().await;
    assert_eq!(first_step(quick(&crowd.documents, "port: 82").steps([Step::Count(1)])).await, first);
}

#[tokio::test]
async fn only_instances_with_the_label_count_for_a_step() {
    let crowd = Crowd::of(12).await;
    let even = quick(&crowd.documents, "port: 83").steps([Step::Percent(100.0)]).label("even", "yes");
    let even = even.check(|_| {
        assert_eq!(crowd.with(83).len(), 6);
        async { Ok(()) }
    });
    assert_eq!(first_step(even).await, ["0", "10", "2", "4", "6", "8"]);
    crowd.is_current().await;
}

#[tokio::test]
async fn a_label_that_no_instance_has_is_refused() {
    let crowd = Crowd::of(2).await;
    let nobody = quick(&crowd.documents, "port: 84").label("even", "maybe");
    refused(nobody.run(|_| {}).await, ErrorKind::NotFound, &["labels"]);
}

/// A store whose news of the document comes late, and which cannot be asked for it a second time.
struct Lagging {
    store: MemoryProvider,
    was_asked: AtomicBool,
}

#[async_trait]
impl RemoteProvider for Lagging {
    fn describe(&self) -> String {
        self.store.describe()
    }

    async fn fetch(&self, query: &Query) -> Result<Listing> {
        if query.selector.as_str() == KEY && self.was_asked.swap(true, Ordering::Relaxed) {
            return Err(Error::new(ErrorKind::Unreachable, "too busy"));
        }
        self.store.fetch(query).await
    }

    fn records(&self) -> Option<&dyn RemoteRecords> {
        self.store.records()
    }

    fn watcher(&self) -> Option<&dyn RemoteWatcher> {
        Some(self)
    }

    fn writer(&self) -> Option<&dyn RemoteWriter> {
        self.store.writer()
    }
}

impl RemoteWatcher for Lagging {
    fn watch(&self, query: Query) -> WatchStream<'_> {
        let lag = Duration::from_millis(if query.selector.as_str() == KEY { 500 } else { 0 });
        Box::pin(self.store.watch(query).then(move |event| tokio::time::sleep(lag).map(|()| event)))
    }
}

#[tokio::test]
async fn an_instance_that_hears_late_of_the_write_does_not_go_back_meanwhile() {
    let store = memory(&[(KEY, "port: 80")]);
    let lagging = Store::from_provider(Lagging { store: store.clone(), was_asked: false.into() });
    let (config, _watch) = start(instance(Remote::new(lagging, KEY), Instance::new("a"))).await;
    let fleet = fleet(&store, KEY);
    let documents = Documents::plain(client(&store));
    let before = config.snapshot();
    stands(&fleet, &[InstanceState::Current]).await;
    quick(&documents, "port: 81").run(|_| {}).await.unwrap();
    stands(&fleet, &[InstanceState::Current]).await;
    assert_eq!((config.get("port"), config.snapshot().generation()), (Ok(81), before.generation() + 1));
}

#[tokio::test]
async fn one_refusal_changes_nobody() {
    let crowd = Crowd::of(4).await;
    let _typed = crowd.config("2").live::<u8>("port").unwrap();
    refused(
        quick(&crowd.documents, "port: 300").run(|_| {}).await,
        ErrorKind::Invalid,
        &["refused by: 2 (type at `port`);"],
    );
    crowd.is_untouched().await;
}

#[tokio::test]
async fn a_dry_run_that_is_refused_changes_nobody() {
    let crowd = Crowd::of(4).await;
    refused(
        quick(&crowd.documents, "port: 0").dry_run().run(|_| {}).await,
        ErrorKind::Invalid,
        &["(invalid at `port`)"],
    );
    crowd.is_untouched().await;
}

#[tokio::test]
async fn a_dry_run_that_is_accepted_changes_nobody() {
    let crowd = Crowd::of(4).await;
    assert_eq!(quick(&crowd.documents, "port: 81").dry_run().run(|_| {}).await.unwrap().revision, None);
    crowd.is_untouched().await;
}

#[tokio::test]
async fn options_that_make_no_sense_are_refused() {
    let crowd = Crowd::of(4).await;
    let misuses = [
        quick(&crowd.documents, "port: 81").steps([]),
        quick(&crowd.documents, "port: 81").steps([Step::Count(0)]),
        quick(&crowd.documents, "port: 81").steps([Step::Percent(50.0), Step::Count(1), Step::Percent(10.0)]),
        quick(&crowd.documents, "port: 81").deadline(Duration::ZERO),
        quick(&crowd.documents, "port: 81").bake(Duration::MAX),
        crowd.documents.rollout("app/", b"port: 81"),
    ];
    for misuse in misuses {
        refused(misuse.run(|_| {}).await, ErrorKind::Usage, &[]);
    }
}

#[tokio::test]
async fn a_candidate_that_does_not_parse_is_refused() {
    let crowd = Crowd::of(1).await;
    refused(quick(&crowd.documents, "port: [").run(|_| {}).await, ErrorKind::Parse, &[]);
}

#[tokio::test]
async fn a_key_that_no_instance_reports_on_is_refused() {
    let crowd = Crowd::of(1).await;
    refused(
        crowd.documents.rollout("other.yaml", b"a: 1").run(|_| {}).await,
        ErrorKind::NotFound,
        &["no instance reports"],
    );
}

/// Adds the record of an instance that never answers, and returns a roll-out that soon gives up on it.
fn with_a_ghost(crowd: &Crowd) -> Rollout<'_> {
    crowd.store.set("keystrata-fleet/instances/app=2eyaml/ghost-1", r#"{"id": "ghost"}"#);
    quick(&crowd.documents, "port: 81").patience(Duration::from_secs(4))
}

#[tokio::test]
async fn a_silent_instance_stops_it() {
    let crowd = Crowd::of(2).await;
    refused(with_a_ghost(&crowd).run(|_| {}).await, ErrorKind::Unreachable, &["silent: ghost;"]);
    crowd.went_back(0).await;
}

#[tokio::test]
async fn a_silent_instance_is_only_named_if_silence_is_allowed() {
    let crowd = Crowd::of(2).await;
    assert_eq!(with_a_ghost(&crowd).allow_silent().run(|_| {}).await.unwrap().silent, ["ghost"]);
}

#[tokio::test]
async fn those_that_no_step_has_reached_may_leave_if_that_is_allowed() {
    let crowd = &Crowd::of(4).await;
    let steps = &Mutex::new(Vec::new());
    let rollout = quick(&crowd.documents, "port: 81").steps([Step::Count(1), Step::Percent(100.0)]).allow_silent();
    let rollout = rollout.check(async |stage| {
        steps.lock().unwrap().push(stage.instances.len());
        if stage.number == 1 {
            crowd.config(&crowd.with(80)[0]).stop_reporting().await;
        }
        Ok(())
    });
    rollout.run(|_| {}).await.unwrap();
    assert_eq!(*steps.lock().unwrap(), [1, 3]);
}

/// An instance whose verdict on a candidate comes only once it is let go.
async fn slow_judge(
    store: &MemoryProvider,
    id: &str,
    verdict: Result<()>,
) -> ((Config, WatchHandle), Arc<[Notify; 2]>) {
    let started = start(instance(remote(store, KEY), Instance::new(id))).await;
    let signals = Arc::new([Notify::new(), Notify::new()]);
    let own = signals.clone();
    let applier = started.0.applier(move |_| {
        let own = own.clone();
        let verdict = verdict.clone();
        Box::pin(async move {
            let [is_asked, may_answer] = &*own;
            is_asked.notify_one();
            may_answer.notified().await;
            verdict
        })
    });
    applier.finished(u64::MAX, Ok(()));
    (started, signals)
}

/// A dry run among two instances with one id, of which the older gives `verdict` after the newer has answered.
async fn ask_twins(verdict: Result<()>) -> Result<RolledOut> {
    let mut crowd = Crowd::of(0).await;
    let (_older, signals) = slow_judge(&crowd.store, "0", verdict).await;
    let fleet = fleet(&crowd.store, KEY);
    stands(&fleet, &[InstanceState::Current]).await;
    crowd.add().await;
    eventually("the newer", async || fleet.status().await.unwrap().instances[0].labels.get("even").cloned()).await;
    let asking = quick(&crowd.documents, "port: 81").dry_run().run(|progress| {
        if matches!(progress, Progress::Waiting { done: 1, .. }) {
            signals[1].notify_one();
        }
    });
    asking.await
}

#[tokio::test]
async fn a_twin_is_waited_for() {
    refused(ask_twins(Err(Error::new(ErrorKind::Invalid, "no"))).await, ErrorKind::Invalid, &["refused by: 0"]);
}

#[tokio::test]
async fn no_step_is_taken_among_twins() {
    refused(ask_twins(Ok(())).await, ErrorKind::Conflict, &["share an id: 0"]);
}

#[tokio::test]
async fn an_instance_that_ends_while_it_is_asked_is_named() {
    for (others, allows_silence, kind, words) in [
        (1, false, ErrorKind::Unreachable, "ended or restarted: slow"),
        (0, true, ErrorKind::NotFound, "ended without an answer"),
    ] {
        let crowd = Crowd::of(others).await;
        let ((config, _watch), signals) = slow_judge(&crowd.store, "slow", Ok(())).await;
        stands(&fleet(&crowd.store, KEY), &vec![InstanceState::Current; others + 1]).await;
        let rollout = quick(&crowd.documents, "port: 81");
        let rollout = if allows_silence { rollout.allow_silent() } else { rollout };
        let leave = async {
            signals[0].notified().await;
            config.stop_reporting().await;
        };
        refused(tokio::join!(rollout.run(|_| {}), leave).0, kind, &[words]);
    }
}

#[tokio::test]
async fn an_instance_that_cannot_go_back_says_so() {
    let store = memory(&[(KEY, "port: 80"), ("least.yaml", "least: 1")]);
    let builder = instance(remote(&store, KEY), Instance::new("a")).add_source(remote(&store, "least.yaml"));
    let (config, _watch) = start(builder.validate(|snapshot, report| {
        if snapshot.get::<u16>("port").unwrap() < snapshot.get("least").unwrap() {
            report.add("port", "expected more");
        }
    }))
    .await;
    let fleet = fleet(&store, KEY);
    let documents = Documents::plain(client(&store));
    stands(&fleet, &[InstanceState::Current]).await;
    let rollout = quick(&documents, "port: 81").check(|_| async {
        let mut changes = config.subscribe("least");
        store.set("least.yaml", "least: 81");
        soon(changes.recv()).await.unwrap();
        Err(Error::new(ErrorKind::Invalid, "no"))
    });
    let mut last = None;
    refused(rollout.run(|progress| last = Some(progress.clone())).await, ErrorKind::Invalid, &["no"]);
    assert_eq!(last, Some(Progress::WentBack(vec!["a".to_owned()])));
    let stuck = stands(&fleet, &[InstanceState::Rejected]).await;
    assert!(stuck.instances[0].revision.is_none() && stuck.to_string().contains("still runs a failed candidate"));

    store.set("least.yaml", "least: 1");
    assert!(!stands(&fleet, &[InstanceState::Current]).await.instances[0].keeps_candidate);
    assert_eq!(config.get("port"), Ok(80));
}

#[tokio::test]
async fn a_program_is_not_back_until_it_has_heard_that_the_trial_is_over() {
    let crowd = Crowd::of(1).await;
    let applier = crowd.config("0").applier(|_| Box::pin(async { Ok(()) }));
    applier.finished(u64::MAX, Ok(()));
    let rollout = quick(&crowd.documents, "port: 81").check(|_| async {
        applier.tried(u64::MAX, Ok(()));
        Err(Error::new(ErrorKind::Invalid, "no"))
    });
    let mut last = None;
    refused(rollout.run(|progress| last = Some(progress.clone())).await, ErrorKind::Invalid, &["no"]);
    assert_eq!(last, Some(Progress::WentBack(vec!["0".to_owned()])));

    applier.finished(u64::MAX, Ok(()));
    crowd.is_current().await;
}

#[tokio::test]
async fn judging_a_candidate_holds_up_no_update() {
    let store = memory(&[(KEY, "port: 80")]);
    let is_judging = Arc::new(Notify::new());
    let (finish, finishing) = std::sync::mpsc::channel::<()>();
    let finishing = Mutex::new(finishing);
    let judging = is_judging.clone();
    let slow = instance(remote(&store, KEY), Instance::new("a")).validate_as("port", move |port: &u16, _| {
        if *port == 81 {
            judging.notify_one();
            // It returns once the sender is dropped.
            finishing.lock().unwrap().recv().unwrap_err();
        }
    });
    let (config, _watch) = start(slow).await;
    stands(&fleet(&store, KEY), &[InstanceState::Current]).await;
    let documents = Documents::plain(client(&store));

    let update = async {
        is_judging.notified().await;
        let config = config.clone();
        let outcome = tokio::task::spawn_blocking(move || config.set("other", 1)).await.unwrap();
        drop(finish);
        outcome
    };
    let (rolled_out, updated) = tokio::join!(quick(&documents, "port: 81").run(|_| {}), soon(update));
    assert_eq!(updated, Ok(()));
    assert_eq!(rolled_out.unwrap().accepted, 1);
}

#[tokio::test]
async fn a_refused_candidate_leaves_the_lazy_source_that_it_names_unloaded() {
    use keystrata::source::{Custom, Interpolation};
    let store = memory(&[(KEY, "port: 80")]);
    let ports = Arc::new(Mutex::new(0));
    let served = ports.clone();
    let lazy = Custom::new("ports", move || Ok(keystrata::Value::from(*served.lock().unwrap()))).at("spare").lazy();
    let source = remote(&store, KEY).interpolate(Interpolation::new());
    let (config, _watch) = start(instance(source, Instance::new("a")).add_source(lazy)).await;
    stands(&fleet(&store, KEY), &[InstanceState::Current]).await;
    let documents = Documents::plain(client(&store));

    refused(quick(&documents, "port: ${spare}").run(|_| {}).await, ErrorKind::Invalid, &["port"]);
    *ports.lock().unwrap() = 81;
    // Had the first candidate loaded the source, this one would meet the port of 0 again.
    quick(&documents, "port: ${spare}").run(|_| {}).await.unwrap();
    reaches(&config, "port", 81).await;
}
