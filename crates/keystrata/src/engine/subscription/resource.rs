//! Something that is built from a live value, and built again when that changes.

use std::fmt::Display;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, Weak};
use std::time::Duration;

use futures_util::FutureExt;
use keystrata_core::internal::Redactor;
use keystrata_core::{Error, ErrorKind, Result, Value};
use keystrata_io::lock;
use keystrata_io::retry::Backoff;
use tokio::runtime::Handle;

use super::feed::{Dependant, Feed, Lineage, Pending, Staged, ValueBasis};
use super::live::Live;
use crate::engine::health::{Busy, HandlerHealth, HealthRecords};
use crate::engine::writer::run_deferred;
use crate::executor::{guarded, panicked};

const FIRST_RETRY: Duration = Duration::from_millis(250);
const LONGEST_RETRY: Duration = Duration::from_secs(30);
/// A build that takes longer shows in health, though it is left to finish.
const PATIENCE: Duration = Duration::from_secs(30);

impl<T: Send + Sync + 'static> Live<T> {
    /// Builds something from this value, such as a pool, and again after each change, on the
    /// caller's tokio runtime. It is built for as long as a clone of the result exists.
    ///
    /// When a later build fails or panics, the old resource stays in use, the failure is in
    /// [`Health::sources`](crate::Health::sources), and it is tried again with
    /// growing pauses. A newer value cancels a build that is under way. If the value goes back to
    /// the one that the resource was built from, the resource is kept.
    ///
    /// ```
    /// # tokio::runtime::Runtime::new().unwrap().block_on(async {
    /// let config = keystrata::Config::builder().set_default("listen", "127.0.0.1:0").load().await?;
    /// let address = config.live::<String>("listen")?;
    /// let listener = address.resource(|address| async move { tokio::net::TcpListener::bind(&**address).await }).await?;
    /// assert!(listener.load().local_addr().is_ok());
    /// # Ok::<(), keystrata::Error>(()) }).unwrap();
    /// ```
    ///
    /// # Errors
    /// The first build fails, or there is no tokio runtime.
    pub async fn resource<R, E, F>(&self, mut build: impl FnMut(Arc<T>) -> F + Send + 'static) -> Result<Live<R>>
    where
        R: Send + Sync + 'static,
        E: Display,
        F: Future<Output = Result<R, E>> + Send + 'static,
    {
        let no_runtime = |_| {
            Error::new(ErrorKind::Usage, "a resource needs a tokio runtime")
                .with_remedy("call this on one, or use `Config::on_value`")
        };
        let runtime = Handle::try_current().map_err(no_runtime)?;
        let settings = self.clone();
        let Lineage { engine, path, .. } = settings.lineage();
        let records = engine.upgrade().map(|engine| Arc::downgrade(&engine.health)).unwrap_or_default();
        let unseen = Arc::new(Mutex::new(None));
        let marker = Arc::new(ChangeMarker { records: records.clone(), unseen: Arc::downgrade(&unseen) });
        while !settings.0.add_dependant(marker.clone(), &settings.get()) {}
        let (first, built_from) = attempt(&settings, &mut build, None).await?;
        let handler = records.upgrade().map(|records| Arc::new(records.handler(path.clone())));
        let health = BuildHealth {
            handler: handler.as_ref().map(Arc::downgrade).unwrap_or_default(),
            unseen,
            building: Mutex::new(None),
        };
        let lineage = Lineage { engine: engine.clone(), path: path.clone(), _health: handler, _parent: None };
        let (resource, feed) = Live::new(first, None, lineage);
        runtime.spawn(async move {
            tokio::select! {
                () = feed.dropped() => {}
                () = keep_building(settings, built_from, build, &feed, &health) => {}
            }
        });
        Ok(resource)
    }
}

/// What a resource was built from.
struct BuiltFrom {
    basis: ValueBasis,
    /// The whole tree when the build began. The resource still uses that tree's secrets, so the next build
    /// may quote them.
    tree: Option<Value>,
}

/// Builds the resource once, beside the one that is `in_use`.
async fn attempt<T, R, E: Display, F: Future<Output = Result<R, E>>>(
    settings: &Live<T>,
    build: &mut impl FnMut(Arc<T>) -> F,
    in_use: Option<&BuiltFrom>,
) -> Result<(R, BuiltFrom)> {
    let Lineage { engine, path, .. } = settings.lineage();
    // The tree is taken now, since the secrets that the build is given may be replaced before it fails.
    let tree = engine.upgrade().map(|engine| engine.current.load().root().clone());
    let (value, basis) = settings.0.current();
    let failed = |error: E| {
        let redactor = Redactor::new(tree.iter().chain(in_use.and_then(|in_use| in_use.tree.as_ref())));
        let reason = redactor.message(&error.to_string(), None);
        Error::new(ErrorKind::Invalid, format!("building a resource failed: {reason}"))
    };
    let outcome = AssertUnwindSafe(async move { build(value).await }).catch_unwind().await;
    match outcome {
        Ok(Ok(built)) => Ok((built, BuiltFrom { basis, tree })),
        Ok(Err(error)) => Err(failed(error).at_key(path)),
        Err(_) => Err(panicked("building a resource").at_key(path)),
    }
}

/// Rebuilds the resource after each change, and returns once the settings can change no more.
async fn keep_building<T, R, E: Display, F: Future<Output = Result<R, E>>>(
    mut settings: Live<T>,
    mut built_from: BuiltFrom,
    mut build: impl FnMut(Arc<T>) -> F,
    feed: &Feed<R>,
    health: &BuildHealth,
) {
    let current = settings.clone();
    let mut is_due = false;
    loop {
        tokio::select! {
            biased;
            Some(_) = settings.changed() => {
                health.take_up_change();
                // A second resource like the one in use may not be possible, as with a port.
                let (_, basis) = current.0.current();
                is_due = !basis.zip(built_from.basis.as_ref()).is_some_and(|(now, then)| now.gives_the_same_as(then));
                if !is_due {
                    health.report(Ok(()));
                    health.finish_change();
                }
            }
            (built, from) = build_until_it_works(&current, &mut build, &built_from, feed, health), if is_due => {
                let finish = feed.publish(built);
                built_from = from;
                health.report(Ok(()));
                run_deferred(finish);
                health.finish_change();
                is_due = false;
            }
            else => return health.retire(),
        }
    }
}

async fn build_until_it_works<T, R, E: Display, F: Future<Output = Result<R, E>>>(
    settings: &Live<T>,
    build: &mut impl FnMut(Arc<T>) -> F,
    in_use: &BuiltFrom,
    feed: &Feed<R>,
    health: &BuildHealth,
) -> (Pending<R>, BuiltFrom) {
    let mut backoff = Backoff::new(FIRST_RETRY, LONGEST_RETRY);
    loop {
        let mut building = std::pin::pin!(attempt(settings, build, Some(in_use)));
        let outcome = match tokio::time::timeout(PATIENCE, &mut building).await {
            Ok(outcome) => outcome,
            Err(_) => {
                health.report(Err(Error::new(
                    ErrorKind::Invalid,
                    format!("building a resource has taken more than {PATIENCE:?}"),
                )));
                health.finish_change();
                building.await
            }
        };
        let stage = |(built, basis)| guarded("a function of `Live::map`", || Ok((feed.stage(built, None), basis)));
        match outcome.and_then(stage) {
            Ok((built, basis)) => return (built, basis),
            Err(error) => health.report(Err(error)),
        }
        health.finish_change();
        backoff.wait().await;
    }
}

/// Marks a resource as busy while its new settings are published, which is before its task can run.
struct ChangeMarker {
    records: Weak<HealthRecords>,
    unseen: Weak<Mutex<Option<Busy>>>,
}

impl<T> Dependant<T> for ChangeMarker {
    fn is_dropped(&self) -> bool {
        self.unseen.strong_count() == 0
    }

    fn stage(self: Arc<Self>, _: &T, _: &ValueBasis) -> Option<Staged> {
        Some(Box::new(move || {
            if let Some(records) = self.records.upgrade()
                && let Some(unseen) = self.unseen.upgrade()
            {
                *lock(&unseen) = Some(records.busy());
            }
            Box::new(|| {})
        }))
    }
}

/// Reports the outcome of each build to health, and a failure if the building task is dropped early.
struct BuildHealth {
    handler: Weak<HandlerHealth>,
    /// The mark of a change that the task has not taken up yet.
    unseen: Arc<Mutex<Option<Busy>>>,
    /// The mark of the change that is being built.
    building: Mutex<Option<Busy>>,
}

impl BuildHealth {
    fn take_up_change(&self) {
        let unseen = lock(&self.unseen).take();
        *lock(&self.building) = unseen.or_else(|| self.handler.upgrade()?.busy());
    }

    fn finish_change(&self) {
        *lock(&self.building) = None;
    }

    fn report(&self, outcome: Result<()>) {
        if let Some(handler) = self.handler.upgrade() {
            handler.report(outcome);
        }
    }

    fn retire(&self) {
        if let Some(handler) = self.handler.upgrade() {
            handler.close();
        }
    }
}

impl Drop for BuildHealth {
    fn drop(&mut self) {
        self.report(Err(Error::new(ErrorKind::Usage, "the runtime that rebuilt a resource has ended")
            .with_remedy("make the resource on a runtime that lasts")));
    }
}
