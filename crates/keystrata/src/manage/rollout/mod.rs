//! Giving a new document to a fleet in steps, once every instance has judged it.

mod coordinator;
mod participants;
mod progress;
mod run;
mod step;

use std::collections::BTreeMap;
use std::fmt;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use keystrata_core::decrypt::Plaintext;
use keystrata_core::provider::{Bytes, Entry, Revision, Selector};
use keystrata_core::{Error, ErrorKind, Result};

use self::coordinator::Coordinator;
use self::participants::{Participants, Silence};
pub use self::progress::{Progress, Stage};
use self::run::{Run, stopped};
pub use self::step::Step;
use super::Documents;
use crate::fleet::mirror::Mirror;
use crate::fleet::order::LONGEST_DEADLINE;
use crate::fleet::record::Version;
use crate::fleet::record_store::{CLOSE_HEARTBEAT, RecordStore};
use crate::store::condition_for;

const SHORTEST_DEADLINE: Duration = Duration::from_secs(1);
const LONGEST_WAIT: Duration = Duration::from_secs(30 * 86_400);

type Check<'a> = Box<dyn Fn(Stage) -> BoxFuture<'a, Result<()>> + Send + Sync + 'a>;

/// Asks each instance that [reports](crate::ConfigBuilder::report) on a key about a new document,
/// gives it to them step by step, and at last stores it. Anything that goes wrong takes them all back,
/// and so does the end of this program.
///
/// ```
/// use std::time::Duration;
///
/// use keystrata::fleet::{Fleet, Instance};
/// use keystrata::manage::{Documents, Step};
/// use keystrata::source::Remote;
/// use keystrata::store::Store;
///
/// #[tokio::main]
/// async fn main() -> keystrata::Result<()> {
///     let memory = keystrata_testkit::MemoryProvider::new();
///     memory.set("app.yaml", "port: 80");
///     let store = Store::from_provider(memory);
///     let source = Remote::new(store.clone(), "app.yaml");
///     let config = keystrata::Config::builder().add_source(source).report(Instance::new("web-1")).load().await?;
///     let port = config.live::<u16>("port")?;
///     let _watch = config.watch();
///     Fleet::new(store.client()?, "app.yaml")?.wait(Duration::from_secs(30)).await?;
///
///     let documents = Documents::plain(store.client()?);
///     let refusal = documents.rollout("app.yaml", b"port: eighty").run(|_| {}).await.unwrap_err();
///     assert!(refusal.message().contains("web-1 (type at `port`)"));
///
///     let rollout = documents.rollout("app.yaml", b"port: 81").steps([Step::Count(1)]).bake(Duration::ZERO);
///     rollout.run(|progress| println!("{progress}")).await?;
///     assert_eq!(*port.get(), 81);
///     Ok(())
/// }
/// ```
#[must_use = "nothing is rolled out until it is run"]
pub struct Rollout<'a> {
    documents: &'a Documents,
    key: &'a str,
    document: Plaintext,
    plan: Plan<'a>,
    deadline: Duration,
    is_dry_run: bool,
    stop: BoxFuture<'a, ()>,
}

struct Plan<'a> {
    steps: Vec<Step>,
    labels: BTreeMap<String, String>,
    bake: Duration,
    check: Option<Check<'a>>,
    patience: Duration,
    silence: Silence,
}

/// A roll-out that has come to its end.
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub struct RolledOut {
    /// The revision of the stored document. `None` after a dry run.
    pub revision: Option<Revision>,
    /// How many instances accepted the document.
    pub accepted: usize,
    /// The ids of the instances that did not answer, if that was allowed.
    pub silent: Vec<String>,
}

impl Documents {
    /// A roll-out of `document` to the fleet that follows `key`. It is checked, encrypted, signed and
    /// guarded as by [`write`](Self::write).
    pub fn rollout<'a>(&'a self, key: &'a str, document: &[u8]) -> Rollout<'a> {
        let plan = Plan {
            steps: vec![Step::Count(1), Step::Percent(10.0), Step::Percent(100.0)],
            labels: BTreeMap::new(),
            bake: Duration::from_secs(30),
            check: None,
            patience: Duration::from_secs(15),
            silence: Silence::Stops,
        };
        let document = document.to_vec().into();
        let deadline = Duration::from_secs(10);
        let stop = std::future::pending().boxed();
        Rollout { documents: self, key, document, plan, deadline, is_dry_run: false, stop }
    }
}

impl<'a> Rollout<'a> {
    /// Sets the steps. The default is one instance, 10% and 100%. An instance that the last step leaves out gets the
    /// stored document.
    pub fn steps(mut self, steps: impl IntoIterator<Item = Step>) -> Self {
        self.plan.steps = steps.into_iter().collect();
        self
    }

    /// Has the steps count only instances with this label, and with any other that is given. All are still asked.
    pub fn label(mut self, name: &str, value: &str) -> Self {
        self.plan.labels.insert(name.to_owned(), value.to_owned());
        self
    }

    /// Sets how long each step is watched before the next. The default is 30 s.
    pub fn bake(mut self, length: Duration) -> Self {
        self.plan.bake = length;
        self
    }

    /// Runs `check` after each step has baked. An error from it takes the fleet back.
    pub fn check<F>(mut self, check: impl Fn(Stage) -> F + Send + Sync + 'a) -> Self
    where
        F: Future<Output = Result<()>> + Send + 'a,
    {
        self.plan.check = Some(Box::new(move |stage| check(stage).boxed()));
        self
    }

    /// Sets how long an instance has to answer, and to take the candidate. The default is 15 s.
    pub fn patience(mut self, patience: Duration) -> Self {
        self.plan.patience = patience;
        self
    }

    /// Sets how long instances keep the candidate without a sign of life from this roll-out: from 1 s to 10 minutes,
    /// and by default 10 s.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Goes on without the instances that do not answer, and lets those that the roll-out has not reached come and go.
    pub fn allow_silent(mut self) -> Self {
        self.plan.silence = Silence::IsAllowed;
        self
    }

    /// Asks the instances about the document, but gives it to none and stores nothing.
    pub fn dry_run(self) -> Self {
        Self { is_dry_run: true, ..self }
    }

    /// Takes the fleet back at once when `stop` resolves, as at Ctrl-C.
    pub fn stop_at(self, stop: impl Future<Output = ()> + Send + 'a) -> Self {
        Self { stop: stop.boxed(), ..self }
    }

    /// Runs the roll-out, and calls `progress` as it goes.
    ///
    /// # Errors
    /// [`Invalid`](ErrorKind::Invalid) if an instance refuses the document, fails on it or turns unhealthy;
    /// [`Unreachable`](ErrorKind::Unreachable) if one is silent or vanishes; [`NotFound`](ErrorKind::NotFound)
    /// if none reports; [`Conflict`](ErrorKind::Conflict) for another roll-out, another write or an abort.
    pub async fn run(self, mut progress: impl FnMut(&Progress) + Send) -> Result<RolledOut> {
        let blame = self.documents.client.blame(self.key);
        self.carry_out(&mut progress).await.map_err(blame)
    }

    fn check_options(&self) -> Result<()> {
        let misuse = |message, remedy| Err(Error::new(ErrorKind::Usage, message).with_remedy(remedy));
        if matches!(self.documents.client.provider().selector(self.key), Selector::Prefix(_)) {
            return misuse(
                "only a document can be rolled out, and this is a tree",
                "name a key, or use `Documents::apply`",
            );
        } else if !(SHORTEST_DEADLINE..=LONGEST_DEADLINE).contains(&self.deadline) {
            return misuse("the deadline is out of range", "give one from 1 s to 10 minutes");
        } else if self.plan.patience.is_zero() || self.plan.patience.max(self.plan.bake) > LONGEST_WAIT {
            return misuse(
                "the patience or the time to bake is out of range",
                "give some patience, and neither of more than 30 days",
            );
        }
        step::check(&self.plan.steps)
    }

    /// The bytes that the instances are asked about, and that will be stored, and what they replace.
    async fn candidate(documents: &Documents, key: &str, document: &[u8]) -> Result<(Bytes, Option<Entry>)> {
        documents.check_whole(key, document)?;
        let old = documents.client.find(key).await?;
        let flattened = if old.is_some() { documents.scalar_for_document(key, document) } else { None };
        let (sealed, change) = documents.seal_over(key, document, old.as_ref().map(|old| old.value.clone())).await?;
        documents.announce(change.into_iter().chain(flattened).collect()).await?;
        Ok((sealed.into(), old))
    }

    async fn carry_out(self, on_progress: &mut (dyn FnMut(&Progress) + Send)) -> Result<RolledOut> {
        self.check_options()?;
        let Self { documents, key, document, plan, deadline, is_dry_run, mut stop } = self;
        let client = &documents.client;
        let record_store = RecordStore::of(&documents.client, key)?;
        let mut instances = record_store.instances();
        let (value, old) = Self::candidate(documents, key, &document).await?;
        instances.next().await?;
        if instances.only().is_none() {
            let remedy = "nothing was stored; have them report on this very key, or store it with `Documents::write`";
            return Err(Error::new(ErrorKind::NotFound, "no instance reports on this key").with_remedy(remedy));
        }
        let replaces = Version::of(old.as_ref().map(|old| old.revision));
        let coordinator = tokio::select! {
            biased;
            () = &mut stop => return Err(stopped()),
            coordinator = Coordinator::take(&record_store, replaces, value.clone(), deadline) => coordinator?,
        };
        let document = Mirror::of_content(client, key, CLOSE_HEARTBEAT);
        let mut run = Run {
            plan: &plan,
            coordinator,
            instances,
            document,
            participants: Participants::default(),
            stop,
            on_progress,
            calling: None,
        };
        let outcome = async {
            let asked = run.ask().await?;
            (run.on_progress)(&asked);
            let silent = if let Progress::Asked { silent, .. } = asked { silent } else { Vec::new() };
            let reaches = run.reaches()?;
            let mut revision = None;
            if !is_dry_run {
                run.widen(reaches).await?;
                revision = Some(run.store(client, key, &value, condition_for(old.as_ref())).await?);
            }
            Ok(RolledOut { revision, accepted: run.participants.len(), silent })
        };
        let outcome = outcome.await;
        if outcome.is_ok() {
            run.finish().await
        } else {
            run.go_back().await
        }
        outcome
    }
}

impl fmt::Debug for Rollout<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Rollout").field("key", &self.key).field("steps", &self.plan.steps).finish_non_exhaustive()
    }
}
