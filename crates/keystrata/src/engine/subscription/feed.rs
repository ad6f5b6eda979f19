//! The two ends of a live value: the slot that is read, and the feed that sets it.

use std::any::Any;
use std::panic::AssertUnwindSafe;
use std::sync::{Arc, Mutex, Weak};

use arc_swap::ArcSwap;
use keystrata_core::internal::Basis;
use keystrata_io::lock;
use tokio::sync::watch;

use crate::engine::health::HandlerHealth;
use crate::engine::writer::run_deferred;
use crate::engine::{Deferred, Engine};

/// How many times a value has been replaced.
pub(super) type Version = u64;

/// A converted value, waiting for its snapshot to be accepted.
pub(crate) type Staged = Box<dyn FnOnce() -> Deferred + Send>;

/// What a value was read from. A value that was made by hand, or built as a resource, has no basis.
pub(super) type ValueBasis = Option<Arc<Basis>>;

type Dependants<T> = Mutex<Vec<Arc<dyn Dependant<T>>>>;

/// A live value that is worked out from a live `T`.
pub(super) trait Dependant<T>: Send + Sync {
    fn is_dropped(&self) -> bool;
    fn stage(self: Arc<Self>, value: &T, basis: &ValueBasis) -> Option<Staged>;
}

pub(super) struct Slot<T> {
    pub(super) value: ArcSwap<T>,
    /// The basis of the value. The value is replaced only under this lock, so that the two can be read as a pair.
    basis: Mutex<ValueBasis>,
    // A panic leaves nothing in the next two fields half changed.
    pub(super) version: AssertUnwindSafe<watch::Receiver<Version>>,
    pub(super) lineage: AssertUnwindSafe<Lineage>,
    /// The values that are worked out from this one. The feed owns them, so that they end when it does.
    dependants: Weak<Dependants<T>>,
}

/// What a value follows. A value that was made by hand follows nothing.
#[derive(Default)]
pub(super) struct Lineage {
    pub(super) engine: Weak<Engine>,
    pub(super) path: Arc<str>,
    /// A resource's entry in health, which lasts as long as the resource.
    pub(super) _health: Option<Arc<HandlerHealth>>,
    /// The value that this one is worked out from, and the function that works it out.
    pub(super) _parent: Option<Box<dyn Any + Send + Sync>>,
}

impl<T> Slot<T> {
    pub(super) fn current(&self) -> (Arc<T>, ValueBasis) {
        let basis = lock(&self.basis);
        (self.value.load_full(), basis.clone())
    }

    /// Has `dependant` follow the values after `seen`. Returns false, and adds nothing, if `seen` has been replaced
    /// already.
    pub(super) fn add_dependant(&self, dependant: Arc<dyn Dependant<T>>, seen: &Arc<T>) -> bool {
        let _basis = lock(&self.basis);
        if !Arc::ptr_eq(seen, &self.value.load()) {
            return false;
        }
        if let Some(dependants) = self.dependants.upgrade() {
            let mut dependants = lock(&dependants);
            dependants.retain(|known| !known.is_dropped());
            dependants.push(dependant);
        }
        true
    }
}

/// The end from which a value is set. It does not keep the value alive.
pub(super) struct Feed<T> {
    target: Weak<Slot<T>>,
    version: watch::Sender<Version>,
    dependants: Arc<Dependants<T>>,
}

/// A value that is not published yet, with all that is worked out from it.
pub(super) struct Pending<T> {
    value: Arc<T>,
    basis: ValueBasis,
    staged: Vec<Staged>,
    asked: Vec<Arc<dyn Dependant<T>>>,
}

impl<T> Feed<T> {
    pub(super) fn new(value: T, basis: ValueBasis, lineage: Lineage) -> (Self, Arc<Slot<T>>) {
        let (sender, receiver) = watch::channel(0);
        let dependants = Arc::default();
        let slot = Arc::new(Slot {
            value: ArcSwap::from_pointee(value),
            basis: Mutex::new(basis),
            version: AssertUnwindSafe(receiver),
            lineage: AssertUnwindSafe(lineage),
            dependants: Arc::downgrade(&dependants),
        });
        (Self { target: Arc::downgrade(&slot), version: sender, dependants }, slot)
    }

    pub(super) fn is_dropped(&self) -> bool {
        self.target.strong_count() == 0
    }

    pub(super) async fn dropped(&self) {
        self.version.closed().await;
    }

    /// Runs the functions of the dependants, and changes nothing.
    pub(super) fn stage(&self, value: T, basis: ValueBasis) -> Pending<T> {
        let asked = lock(&self.dependants).clone();
        let staged = asked.iter().filter_map(|dependant| dependant.clone().stage(&value, &basis)).collect();
        Pending { value: Arc::new(value), basis, staged, asked }
    }

    /// Publishes the value, and returns the remaining work, which runs the program's own code: waking those who wait,
    /// and dropping the old value.
    pub(super) fn publish(&self, pending: Pending<T>) -> impl FnOnce() + use<T> {
        let Pending { value, basis, mut staged, asked } = pending;
        let target = self.target.upgrade();
        let old = target.as_ref().map(|target| {
            let mut current = lock(&target.basis);
            current.clone_from(&basis);
            target.value.swap(value.clone())
        });
        // A dependant that was added since the staging began has seen only the old value.
        let dependants = lock(&self.dependants).clone();
        let is_late = |one: &Arc<dyn Dependant<T>>| !asked.iter().rev().any(|other| Arc::ptr_eq(one, other));
        for late in dependants.into_iter().rev().take_while(is_late) {
            run_deferred(|| staged.extend(late.stage(&value, &basis)));
        }
        let deferred: Vec<Deferred> = staged.into_iter().map(|publish| publish()).collect();
        let version = self.version.clone();
        move || {
            version.send_modify(|version| *version += 1);
            for work in deferred {
                run_deferred(work);
            }
            drop((old, value, target));
        }
    }
}

impl<T: Send + Sync + 'static> Feed<T> {
    /// Stages a value that is published only if its whole update is accepted, and returns the step that publishes it.
    pub(super) fn staged(self: Arc<Self>, value: T, basis: ValueBasis) -> Staged {
        let pending = self.stage(value, basis);
        Box::new(move || Box::new(self.publish(pending)))
    }
}
