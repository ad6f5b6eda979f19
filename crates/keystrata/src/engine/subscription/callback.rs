//! Callbacks. Each runs on a thread that exists only while it has work, so a slow or panicking
//! one holds up neither the writer nor any other.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::task::{Poll, Wake, Waker};

use keystrata_io::lock;

use super::{Change, Subscription};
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
            callback.subscription.registry.remove(callback.subscription.id);
        }
    }
}

impl fmt::Debug for CallbackHandle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("CallbackHandle")
    }
}

/// While idle, it lives as the waker in its own mailbox.
pub(crate) struct Callback {
    subscription: Subscription,
    function: Mutex<Box<dyn FnMut(Change) + Send>>,
    /// Set when a thread could not be started, so that the log says so once.
    starved: AtomicBool,
}

impl Callback {
    pub(crate) fn start(subscription: Subscription, function: impl FnMut(Change) + Send + 'static) -> CallbackHandle {
        let callback =
            Arc::new(Self { subscription, function: Mutex::new(Box::new(function)), starved: AtomicBool::new(false) });
        callback.wake_by_ref();
        CallbackHandle(Some(callback))
    }

    fn drain(self: Arc<Self>) {
        let waker = Waker::from(self.clone());
        let mut function = lock(&self.function);
        while let Poll::Ready(Some(change)) = self.subscription.poll_change(Some(&waker)) {
            let outcome = guarded("a callback", || {
                function(change);
                Ok(())
            });
            if let Err(error) = outcome {
                tracing::error!(prefix = &*self.subscription.prefix, %error, "it will be called again at the next change");
            }
        }
    }
}

impl Wake for Callback {
    fn wake(self: Arc<Self>) {
        let callback = self.clone();
        if let Err(error) =
            std::thread::Builder::new().name("keystrata-callback".into()).spawn(move || callback.drain())
        {
            if !self.starved.swap(true, Ordering::Relaxed) {
                tracing::error!(%error, "no thread could be started for a callback, so it waits for the next change");
            }
            self.subscription.registry.park(self.subscription.id, Waker::from(self.clone()));
        }
    }
}
