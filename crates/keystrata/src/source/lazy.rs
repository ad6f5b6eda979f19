//! A custom source that is not called until something needs it.

use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Condvar, Mutex, PoisonError};
use std::thread::{self, ThreadId};
use std::time::Duration;

use keystrata_core::internal::have_same_letters;
use keystrata_core::{Error, ErrorKind, KeyPath, Result};
use keystrata_io::lock;

use super::custom::CustomSource;
use super::{LocalSource, Schedule, Trigger};
use crate::engine::{Content, Prerequisite, Sink};

/// How long a reader waits for another thread's load, which may itself be waiting for this one.
const LONGEST_WAIT: Duration = Duration::from_secs(60);

pub(crate) struct LazySource {
    source: CustomSource,
    is_loaded: AtomicBool,
    /// Whether something has needed the source, so that a reload tries it even if that load failed.
    was_asked_for: AtomicBool,
    /// The thread that is loading the source for the first time.
    loader: Mutex<Option<ThreadId>>,
    has_finished: Condvar,
}

impl LazySource {
    pub(super) fn new(source: CustomSource) -> Self {
        Self {
            source,
            is_loaded: AtomicBool::new(false),
            was_asked_for: AtomicBool::new(false),
            loader: Mutex::default(),
            has_finished: Condvar::new(),
        }
    }

    fn is_wanted(&self) -> bool {
        self.was_asked_for.load(Ordering::Acquire)
    }

    /// Reads the source's content for the first snapshot.
    pub(crate) fn load_at_start(&self) -> Result<Content> {
        self.was_asked_for.store(true, Ordering::Release);
        self.read(Trigger::Reload)
    }
}

impl Prerequisite for LazySource {
    fn is_loaded(&self) -> bool {
        self.is_loaded.load(Ordering::Acquire)
    }

    fn is_touched_by(&self, path: &str) -> bool {
        let rules = &self.source.context.rules;
        let mount = &self.source.mount;
        let overlap = |path: &str, place: &KeyPath| {
            let mut segments = path.split(&rules.delimiter).zip(place.segments());
            path.is_empty()
                || path.contains(['"', '['])
                || segments.all(|(read, mounted)| have_same_letters(read, mounted))
        };
        if rules.aliases.is_empty() {
            return overlap(path, mount);
        }
        // Both the reader and the source may use old names.
        let current = rules.parse_path(path).map(|path| rules.redirected(path).to_text(&rules.delimiter));
        let current = current.as_deref().unwrap_or(path);
        overlap(path, mount)
            || overlap(current, &rules.redirected(mount.clone()))
            || rules.aliases.iter().any(|alias| alias.old.starts_with(mount) && overlap(current, &alias.new))
    }

    fn peek(&self) -> Result<Content> {
        self.source.read(Trigger::Reload)
    }

    fn load_for(&self, path: &str, sink: &Sink) -> Result<()> {
        if self.is_loaded() || !self.is_touched_by(path) || *lock(&self.loader) == Some(thread::current().id()) {
            return Ok(());
        }
        sink.wait_until_free_to_offer()?;
        let waited = self.has_finished.wait_timeout_while(lock(&self.loader), LONGEST_WAIT, |loader| loader.is_some());
        let (mut loader, _) = waited.unwrap_or_else(PoisonError::into_inner);
        if loader.is_some() {
            let error =
                Error::new(ErrorKind::Usage, format!("another thread has been loading it for {LONGEST_WAIT:?}"));
            return Err(error
                .in_source(self.name())
                .with_remedy("give its function a timeout, and do not let lazy sources read each other"));
        }
        if self.is_loaded() {
            return Ok(());
        }
        *loader = Some(thread::current().id());
        drop(loader);
        let _turn = sink.begin_reading();
        let outcome = sink.offer(self.source.read(Trigger::Reload));
        self.is_loaded.fetch_or(outcome.is_ok(), Ordering::AcqRel);
        self.was_asked_for.store(true, Ordering::Release);
        *lock(&self.loader) = None;
        self.has_finished.notify_all();
        outcome
    }
}

impl LocalSource for LazySource {
    fn name(&self) -> Arc<str> {
        self.source.name()
    }

    fn read(&self, trigger: Trigger) -> Result<Content> {
        if !self.is_wanted() {
            return Ok(Content { is_unread: true, ..Content::default() });
        }
        self.source.read(trigger).inspect(|_| self.is_loaded.store(true, Ordering::Release))
    }

    fn schedule(&self) -> Option<Schedule> {
        self.source.schedule()
    }

    fn patience(&self) -> Option<Duration> {
        if self.is_wanted() { self.source.patience() } else { None }
    }
}
