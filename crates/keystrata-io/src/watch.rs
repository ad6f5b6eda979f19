//! Tells when files have changed and the writer has finished.
//!
//! Folders are watched, not files, so that renames and swapped links are seen. Events only ever
//! prompt a fresh read, and a read happens at each heartbeat regardless, so a file system that
//! sends no events is still followed.

use std::collections::{BTreeMap, HashMap};
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use notify::event::{AccessKind, AccessMode, ModifyKind, RenameMode};
use notify::{Event, EventKind, RecommendedWatcher, RecursiveMode, Watcher};
use tokio::sync::Notify;
use tokio::time::{Instant, sleep, sleep_until};

use crate::files::{TEMPORARY_PREFIX, in_resolved_folder};
use crate::lock;

/// The quiet that ends a save.
const QUIET: Duration = Duration::from_millis(50);
/// How long a removed file is given to come back.
const REPLACEMENT: Duration = Duration::from_millis(250);
/// How long a silent writer may hold a file open. Only Linux reports the close.
const OPEN_WRITER: Duration = Duration::from_secs(if cfg!(target_os = "linux") { 10 } else { 0 });
/// Time for the event of a write that overlapped a read to arrive.
const EVENT_LAG: Duration = Duration::from_millis(5);
const POLL_WITHOUT_EVENTS: Duration = Duration::from_secs(1);

/// Something to follow.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Interest {
    /// One file, which need not exist yet.
    File(PathBuf),
    /// The files in a folder.
    Folder(PathBuf),
    /// The files in a folder and in all beneath it.
    Tree(PathBuf),
}

#[derive(Default)]
struct Activity {
    /// Resolved paths, of files and of folders, whose changes matter.
    relevant: Vec<PathBuf>,
    writers: HashMap<PathBuf, Instant>,
    quiet_at: Option<Instant>,
    changed: bool,
    /// Counts the events that may mean a file is only partly there.
    disturbances: u64,
    /// A watched folder may have been replaced.
    needs_arming: bool,
}

/// Follows a set of files and folders.
pub struct FileWatch {
    watcher: Option<RecommendedWatcher>,
    armed: BTreeMap<PathBuf, RecursiveMode>,
    shared: Arc<(Mutex<Activity>, Notify)>,
}

impl fmt::Debug for FileWatch {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_set().entries(self.armed.keys()).finish()
    }
}

impl Default for FileWatch {
    fn default() -> Self {
        let shared = Arc::new((Mutex::new(Activity::default()), Notify::new()));
        let inner = shared.clone();
        let watcher = notify::recommended_watcher(move |event: notify::Result<Event>| {
            if lock(&inner.0).record(event) {
                inner.1.notify_one();
            }
        });
        let watcher = watcher
            .inspect_err(|error| tracing::warn!(%error, "file events are unavailable, so files are polled"))
            .ok();
        Self { watcher, armed: BTreeMap::new(), shared }
    }
}

impl FileWatch {
    /// Sets what is followed. Call it before each read, since links and folders come and go.
    pub fn follow(&mut self, interests: &[Interest]) {
        let mut relevant = Vec::new();
        let mut wanted: BTreeMap<PathBuf, RecursiveMode> = BTreeMap::new();
        for interest in interests {
            let (Interest::File(path) | Interest::Folder(path) | Interest::Tree(path)) = interest;
            // Both the entry itself and whatever it links to are watched.
            let mut places = vec![in_resolved_folder(path)];
            if let Ok(target) = path.canonicalize()
                && target != places[0]
            {
                places.push(target);
            }
            for place in &places {
                let inside = !matches!(interest, Interest::File(_)) && place.is_dir();
                let Some(folder) = place.ancestors().skip(usize::from(!inside)).find(|folder| folder.is_dir()) else {
                    continue;
                };
                let mode = wanted.entry(folder.to_owned()).or_insert(RecursiveMode::NonRecursive);
                if inside && matches!(interest, Interest::Tree(_)) {
                    *mode = RecursiveMode::Recursive;
                }
            }
            relevant.extend(places);
        }
        let needs_arming = {
            let mut activity = lock(&self.shared.0);
            activity.relevant = relevant;
            std::mem::take(&mut activity.needs_arming)
        };
        if needs_arming || wanted != self.armed {
            self.arm(wanted);
        }
    }

    fn arm(&mut self, wanted: BTreeMap<PathBuf, RecursiveMode>) {
        let Some(watcher) = &mut self.watcher else { return };
        for folder in self.armed.keys().filter(|folder| !wanted.contains_key(*folder)) {
            if let Err(error) = watcher.unwatch(folder) {
                tracing::trace!(%error, "a watched folder was already gone");
            }
        }
        for (folder, mode) in &wanted {
            if let Err(error) = watcher.watch(folder, *mode) {
                tracing::warn!(%error, folder = %folder.display(), "no events from this folder, so it is polled");
            }
        }
        self.armed = wanted;
    }

    /// Waits for a finished change, or for `heartbeat`. Returns `None` if a writer is still at
    /// work by then, and otherwise a ticket to [`confirm`](Self::confirm) after reading.
    pub async fn wait(&self, heartbeat: Duration) -> Option<Ticket> {
        let deadline =
            Instant::now() + if self.watcher.is_some() { heartbeat } else { heartbeat.min(POLL_WITHOUT_EVENTS) };
        loop {
            let wake_at = {
                let now = Instant::now();
                let mut activity = lock(&self.shared.0);
                activity.writers.retain(|_, until| *until > now);
                let busy_until =
                    activity.writers.values().copied().chain(activity.quiet_at).max().filter(|until| *until > now);
                match busy_until {
                    None if activity.changed || now >= deadline => {
                        let by_rename = std::mem::take(&mut activity.changed) && activity.quiet_at.take().is_none();
                        return Some(Ticket { disturbances: activity.disturbances, by_rename });
                    }
                    Some(_) if now >= deadline => return None,
                    until => until.map_or(deadline, |until| until.min(deadline)),
                }
            };
            tokio::select! {
                () = self.shared.1.notified() => {}
                () = sleep_until(wake_at) => {}
            }
        }
    }

    /// A ticket for a read that no event prompted.
    pub fn ticket(&self) -> Ticket {
        Ticket { disturbances: lock(&self.shared.0).disturbances, by_rename: false }
    }

    /// Whether what was read since `ticket` is whole. If not, the next wait reports the change.
    pub async fn confirm(&self, ticket: Ticket) -> bool {
        if !ticket.by_rename {
            sleep(EVENT_LAG).await;
        }
        lock(&self.shared.0).disturbances == ticket.disturbances
    }
}

/// The moment at which a read began.
#[derive(Clone, Copy, Debug)]
pub struct Ticket {
    disturbances: u64,
    by_rename: bool,
}

impl Activity {
    /// Returns whether the event matters.
    fn record(&mut self, event: notify::Result<Event>) -> bool {
        let Some(event) = event.ok().filter(|event| !event.need_rescan()) else {
            // Events were lost, so anything may have happened.
            self.changed = true;
            self.needs_arming = true;
            return true;
        };
        let Some(path) = event.paths.last().filter(|path| self.matters(path)) else { return false };
        let quiet = match event.kind {
            EventKind::Modify(ModifyKind::Name(RenameMode::To)) => {
                self.writers.remove(path);
                self.needs_arming |= path.is_dir();
                None
            }
            EventKind::Modify(ModifyKind::Name(RenameMode::From)) | EventKind::Remove(_) => {
                self.writers.remove(path);
                self.needs_arming = true;
                Some(REPLACEMENT)
            }
            EventKind::Modify(ModifyKind::Data(_)) => {
                self.writers.insert(path.clone(), Instant::now() + OPEN_WRITER);
                Some(QUIET)
            }
            EventKind::Access(AccessKind::Close(AccessMode::Write)) => {
                self.writers.remove(path);
                Some(QUIET)
            }
            EventKind::Access(_) | EventKind::Modify(ModifyKind::Name(RenameMode::Both)) => return false,
            _ => Some(QUIET),
        };
        self.changed = true;
        if let Some(quiet) = quiet {
            self.disturbances += 1;
            self.quiet_at = self.quiet_at.max(Some(Instant::now() + quiet));
        }
        true
    }

    fn matters(&self, path: &Path) -> bool {
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        // Kubernetes swaps a `..data` link beside the files.
        let is_near = name == "..data"
            || self.relevant.iter().any(|relevant| path.starts_with(relevant) || relevant.starts_with(path));
        is_near && !name.starts_with(TEMPORARY_PREFIX) && !is_editor_debris(&name)
    }
}

/// Whether `name` is an editor's backup, swap or lock file.
pub fn is_editor_debris(name: &str) -> bool {
    name.ends_with('~')
        || name.starts_with(".#")
        || (name.starts_with('.') && [".swp", ".swo", ".swx"].iter().any(|end| name.ends_with(end)))
}
