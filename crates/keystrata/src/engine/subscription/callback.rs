//! Callbacks. They run on a pool of threads, so a slow or panicking one holds up neither the writer
//! nor any other.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::task::{Poll, Wake, Waker};

use futures_util::FutureExt;
use keystrata_core::Result;
use keystrata_io::lock;
use tokio::runtime::Handle;

use super::{CallbackPool, Span, Subscription};
use crate::engine::health::{Busy, HandlerHealth};
use crate::executor::guarded;

/// Keeps a callback registered. Dropping it ends the calls, though one under way will finish.
#[must_use = "dropping the handle unregisters the callback; call `detach` to keep it"]
pub struct CallbackHandle(Option<Arc<Callback>>);

impl CallbackHandle {
    /// Keeps the callback for as long as the configuration lives.
    pub fn detach(mut self) {
        self.0 = None;
    }
}

impl Drop for CallbackHandle {
    fn drop(&mut self) {
        if let Some(callback) = &self.0 {
            callback.health.close();
            callback.subscription.registry.remove(callback.subscription.id);
        }
    }
}

impl fmt::Debug for CallbackHandle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("CallbackHandle")
    }
}

/// Whether a change turned out to be one for the program's function.
#[derive(PartialEq)]
pub(crate) enum Called {
    Yes,
    No,
}

type Function = Box<dyn FnMut(Span, &str) -> Result<Called> + Send>;

/// A registered callback. While it is idle, it lives as the waker in its own mailbox.
pub(crate) struct Callback {
    subscription: Subscription,
    function: Mutex<Function>,
    health: HandlerHealth,
    pool: Arc<CallbackPool>,
    /// The runtime on which the callback was registered.
    runtime: Option<Handle>,
}

fn is_running(runtime: &Handle) -> bool {
    // A runtime that has ended cancels a task at once.
    !matches!(runtime.spawn(crate::executor::boxed(async {})).now_or_never(), Some(Err(_)))
}

impl Callback {
    pub(crate) fn start(
        subscription: Subscription,
        health: HandlerHealth,
        pool: Arc<CallbackPool>,
        function: impl FnMut(Span, &str) -> Result<Called> + Send + 'static,
    ) -> CallbackHandle {
        let callback = Arc::new(Self {
            subscription,
            function: Mutex::new(Box::new(function)),
            health,
            pool,
            runtime: Handle::try_current().ok(),
        });
        callback.wake_by_ref();
        CallbackHandle(Some(callback))
    }

    fn drain(self: Arc<Self>, _busy: Option<Busy>) {
        let waker = Waker::from(self.clone());
        let Subscription { registry, id, prefix } = &self.subscription;
        let mut function = lock(&self.function);
        while let Poll::Ready(Some(span)) = registry.take(*id, Some(&waker)) {
            let runtime = self.runtime.clone().into_iter().chain(registry.runtime()).find(is_running);
            let _context = runtime.as_ref().map(Handle::enter);
            let outcome = guarded("a callback", || function(span, prefix));
            if outcome != Ok(Called::No) {
                self.health.report(outcome.map(drop));
            }
        }
    }
}

impl Wake for Callback {
    fn wake(self: Arc<Self>) {
        let callback = self.clone();
        let busy = self.health.busy();
        self.pool.run(Box::new(move || callback.drain(busy)));
    }
}
