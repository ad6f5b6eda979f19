//! The subscribers, each with room for exactly one undelivered change.

use std::sync::{Arc, Mutex};
use std::task::{Poll, Waker};

use keystrata_core::internal::{Difference, Likeness};
use keystrata_core::{KeyPath, Snapshot};
use keystrata_io::lock;
use tokio::runtime::Handle;

use super::index::PrefixIndex;
use super::{Span, Subscription};

pub(crate) struct Registry(Mutex<State>);

struct State {
    newest: Arc<Snapshot>,
    mailboxes: PrefixIndex<Mailbox>,
    closed: bool,
    /// The runtime of the watch, for callbacks that were registered without one.
    runtime: Option<Handle>,
}

/// What a subscriber is woken for.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) enum Interest {
    #[default]
    Content,
    /// The subscriber is also woken for the same content from another source, which may read as another value.
    Typed,
}

#[derive(Default)]
struct Mailbox {
    interest: Interest,
    /// The snapshot before the first change that the subscriber has not seen.
    unseen_since: Option<Arc<Snapshot>>,
    waker: Option<Waker>,
}

impl Registry {
    pub(crate) fn new(first: Arc<Snapshot>) -> Self {
        Self(Mutex::new(State { newest: first, mailboxes: PrefixIndex::default(), closed: false, runtime: None }))
    }

    /// Returns a new subscription, and the snapshot that its first change will start from.
    pub(crate) fn subscribe(self: &Arc<Self>, prefix: &str, interest: Interest) -> (Subscription, Arc<Snapshot>) {
        let mut state = lock(&self.0);
        let newest = state.newest.clone();
        let delimiter = &newest.rules().delimiter;
        let mut prefix: Arc<str> = prefix.strip_suffix(delimiter).unwrap_or(prefix).into();
        let path = newest.spell(&prefix).or_else(|_| newest.rules().parse_path(&prefix)).unwrap_or_else(|error| {
            tracing::warn!(%error, "a subscription takes its prefix as one literal key");
            let literal = KeyPath::root().child(&prefix);
            prefix = literal.to_text(delimiter).into();
            literal
        });
        let id = state.mailboxes.insert(prefix.clone(), &path, Mailbox { interest, ..Mailbox::default() });
        (Subscription { registry: self.clone(), id, prefix }, newest)
    }

    pub(crate) fn lend_runtime(&self, runtime: Handle) {
        lock(&self.0).runtime = Some(runtime);
    }

    pub(super) fn runtime(&self) -> Option<Handle> {
        lock(&self.0).runtime.clone()
    }

    /// Records the new snapshot, and returns the wakers of the affected subscribers.
    pub(crate) fn publish(&self, snapshot: Arc<Snapshot>, difference: &Difference) -> Vec<Waker> {
        let state = &mut *lock(&self.0);
        let old = std::mem::replace(&mut state.newest, snapshot);
        let affected =
            if difference.is_empty() { Vec::new() } else { state.mailboxes.affected(&old, &state.newest, difference) };
        let mut wakers = Vec::new();
        for (id, likeness) in affected {
            if let Some(mailbox) = state.mailboxes.get_mut(id)
                && (likeness == Likeness::Changed || mailbox.interest == Interest::Typed)
            {
                mailbox.unseen_since.get_or_insert_with(|| old.clone());
                wakers.extend(mailbox.waker.take());
            }
        }
        wakers
    }

    pub(crate) fn close(&self) {
        let mut state = lock(&self.0);
        state.closed = true;
        let wakers: Vec<Waker> = state.mailboxes.iter_mut().filter_map(|(_, mailbox)| mailbox.waker.take()).collect();
        drop(state);
        for waker in wakers {
            waker.wake();
        }
    }

    pub(super) fn take(&self, id: u64, waker: Option<&Waker>) -> Poll<Option<Span>> {
        let mut guard = lock(&self.0);
        let State { newest, mailboxes, closed, .. } = &mut *guard;
        let Some(mailbox) = mailboxes.get_mut(id) else { return Poll::Ready(None) };
        match mailbox.unseen_since.take() {
            Some(old) => Poll::Ready(Some(Span { old, new: newest.clone() })),
            None if *closed => Poll::Ready(None),
            None => {
                let replaced = waker.and_then(|waker| mailbox.waker.replace(waker.clone()));
                // Dropping a waker can run code that comes back here.
                drop(guard);
                drop(replaced);
                Poll::Pending
            }
        }
    }

    pub(super) fn remove(&self, id: u64) {
        let mailbox = lock(&self.0).mailboxes.remove(id);
        drop(mailbox);
    }
}
