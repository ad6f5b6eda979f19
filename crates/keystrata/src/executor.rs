//! Where background work runs: on the caller's tokio runtime, or else on one of our own.

use std::sync::OnceLock;

use futures_util::future::BoxFuture;
use keystrata_core::{Error, ErrorKind, Result};
use tokio::runtime::{Builder, Handle, Runtime};
use tokio::sync::oneshot;
use tokio::task::JoinSet;

/// Starts a runtime only when something needs one and the caller has none.
#[derive(Default)]
pub(crate) struct Executor(OnceLock<Result<Runtime>>);

/// How the caller waits, which decides where its work may run.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Caller {
    Async,
    /// The caller holds its thread, so its own runtime, if it has one, may be unable to make progress.
    Blocking,
}

impl Executor {
    pub(crate) fn handle(&self, caller: Caller) -> Result<Handle> {
        if caller == Caller::Async
            && let Ok(ambient) = Handle::try_current()
        {
            return Ok(ambient);
        }
        let fallback = self.0.get_or_init(|| {
            let runtime = Builder::new_multi_thread().worker_threads(1).thread_name("keystrata").enable_all().build();
            runtime.map_err(|error| Error::new(ErrorKind::Io, format!("cannot start a background thread: {error}")))
        });
        fallback.as_ref().map(|runtime| runtime.handle().clone()).map_err(Clone::clone)
    }

    /// Runs work that needs tokio. Dropping the future cancels it.
    pub(crate) async fn run<T: Send + 'static>(
        &self,
        caller: Caller,
        work: impl Future<Output = Result<T>> + Send + 'static,
    ) -> Result<T> {
        let mut task = TaskSet::default();
        let (answer, answered) = oneshot::channel();
        task.spawn(async { drop(answer.send(work.await)) }, &self.handle(caller)?);
        answered
            .await
            .unwrap_or_else(|_| Err(Error::new(ErrorKind::Io, "a provider panicked, or the runtime is shutting down")))
    }
}

impl Drop for Executor {
    fn drop(&mut self) {
        // A plain drop would wait, which is not allowed on a runtime's own threads.
        if let Some(Ok(runtime)) = self.0.take() {
            runtime.shutdown_background();
        }
    }
}

/// Tasks that are cancelled when this is dropped.
#[derive(Default)]
pub(crate) struct TaskSet(JoinSet<()>);

impl TaskSet {
    pub(crate) fn spawn(&mut self, work: impl Future<Output = ()> + Send + 'static, runtime: &Handle) {
        self.0.spawn_on(boxed(work), runtime);
    }
}

/// Boxes a task. Tokio's machinery is compiled anew for each type of task, so all of ours have this one type.
pub(crate) fn boxed(work: impl Future<Output = ()> + Send + 'static) -> BoxFuture<'static, ()> {
    Box::pin(work)
}

/// Runs blocking work without holding up a runtime, and without needing one.
pub(crate) async fn unblock<T: Send + 'static>(
    caller: Caller,
    work: impl FnOnce() -> Result<T> + Send + 'static,
) -> Result<T> {
    if caller == Caller::Async && Handle::try_current().is_ok() { keystrata_io::blocking(work).await } else { work() }
}

pub(crate) fn block_on<T>(work: impl Future<Output = T>) -> T {
    // On a runtime's thread, tokio would otherwise defer wake-ups to a scheduler that is blocked.
    pollster::block_on(tokio::task::unconstrained(work))
}

/// Runs the user's code, turning a panic into an error. The panic's message is left out, since it may quote a secret.
pub(crate) fn guarded<T>(what: &str, work: impl FnOnce() -> Result<T>) -> Result<T> {
    let outcome = std::panic::catch_unwind(std::panic::AssertUnwindSafe(work));
    outcome.unwrap_or_else(|_| Err(panicked(what)))
}

pub(crate) fn panicked(what: &str) -> Error {
    Error::new(ErrorKind::Invalid, format!("{what} panicked")).with_remedy("see the panic's message on stderr")
}
