//! Writing configuration to files. A secret is never written.

use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::Arc;
use std::sync::atomic::{AtomicBool, Ordering};
use std::thread::JoinHandle;
use std::time::Duration;

use keystrata_core::format::Format;
use keystrata_core::format::ParseContext;
use keystrata_core::internal::{AliasKind, Layer, Rules};
use keystrata_core::{Error, ErrorKind, KeyPath, Level, Map, Place, Result, Snapshot, Value, View};
use keystrata_io::files::{AtomicWrite, Existing, read_optional};

use super::Config;
use super::journal::{Edit, Journal};
use super::shares::for_own_items;
use crate::formats::{edit_in_context, known_document, read_included};
use crate::source::Excerpt;

/// Which values to write.
///
/// ```
/// use keystrata::{Config, Level, Scope};
///
/// # let folder = tempfile::tempdir().unwrap();
/// # let file = folder.path().join("defaults.toml");
/// let config = Config::builder().set_default("port", 80).set_override("port", 81).load_blocking()?;
/// config.write(&file, &Scope::Level(Level::DEFAULT))?;
/// assert_eq!(std::fs::read_to_string(file).unwrap(), "port = 80\n");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug, PartialEq, Eq)]
#[non_exhaustive]
pub enum Scope {
    /// The merged configuration, with whatever the environment and flags gave it.
    Merged,
    /// The sources of one level.
    Level(Level),
    /// One source, by the name that [`Snapshot::layers`] gives it.
    Source(String),
}

/// What a write left out.
#[derive(Clone, Debug, Default)]
#[non_exhaustive]
pub struct Written {
    /// The paths that were not written, because they are secret.
    pub withheld: Vec<KeyPath>,
}

impl Config {
    /// Writes `scope` to a file, atomically, in the format of its extension.
    ///
    /// # Errors
    /// The format is unknown or cannot hold a value, or the file cannot be written.
    pub fn write(&self, path: impl AsRef<Path>, scope: &Scope) -> Result<Written> {
        self.write_whole(path.as_ref(), scope, Existing::Replace)
    }

    /// Like [`write`](Self::write), but a file that exists is a [`Conflict`](ErrorKind::Conflict).
    pub fn write_new(&self, path: impl AsRef<Path>, scope: &Scope) -> Result<Written> {
        self.write_whole(path.as_ref(), scope, Existing::Keep)
    }

    fn write_whole(&self, path: &Path, scope: &Scope, existing: Existing) -> Result<Written> {
        let mut written = Written::default();
        let tree = without_secrets(&self.tree_of(scope)?, &KeyPath::root(), &mut written.withheld)
            .unwrap_or_else(|| Map::new().into());
        warn_of_unplaced_variables(&tree, path);
        let bytes = self
            .0
            .context
            .formats
            .write(self.format_of(path)?.name(), &tree)
            .map_err(|error| error.in_source(path.display()))?;
        AtomicWrite { existing, ..AtomicWrite::default() }.write(path, &bytes)?;
        tracing::debug!(target: "keystrata::write", file = %path.display(), withheld = written.withheld.len(), "the configuration is written");
        Ok(written)
    }

    fn tree_of(&self, scope: &Scope) -> Result<Value> {
        let snapshot = self.snapshot();
        let chosen = snapshot.layers().into_iter().rev().filter(|layer| match scope {
            Scope::Merged => false,
            Scope::Level(level) => layer.level == *level,
            Scope::Source(name) => {
                layer.source == *name || std::path::absolute(name).is_ok_and(|path| path == Path::new(&layer.source))
            }
        });
        let layers: Vec<Layer> =
            chosen.map(|layer| Layer::new(layer.source.into(), layer.level, layer.value)).collect();
        match scope {
            Scope::Merged => Ok(snapshot.root().clone()),
            Scope::Source(name) if layers.is_empty() => {
                Err(Error::new(ErrorKind::Usage, format!("there is no source `{name}`"))
                    .with_remedy("use a name from `Snapshot::layers`"))
            }
            _ => Ok(Snapshot::build(layers, snapshot.rules().clone(), None)?.root().clone()),
        }
    }

    pub(crate) fn format_of(&self, path: &Path) -> Result<Arc<dyn Format>> {
        self.0.context.formats.of_file(path)
    }

    /// Writes what [`set`](Self::set) and [`merge`](Self::merge) have changed into a file, and
    /// nothing else. Its comments, order and encoding stay. A missing file is created.
    ///
    /// A value that was saved and then [`unset`](Self::unset) is removed from the file.
    ///
    /// If a source reads a [part](crate::source::File::select) of the file, or puts it
    /// [beneath a path](crate::source::File::at), each key is written where that source will find
    /// it. Of several parts, the highest is taken.
    ///
    /// # Errors
    /// The file does not parse, or cannot take the change. It is then left as it was.
    pub fn save(&self, path: impl AsRef<Path>) -> Result<Written> {
        let path = path.as_ref();
        let format = self.format_of(path)?;
        let rules = &self.0.engine.policy.rules;
        // Two saves at once would each write over the other's reading of the file.
        let _alone = keystrata_io::lock(&self.0.journal.saving);
        let (edits, version) = self.0.journal.edits();
        let original = read_optional(path, &rules.limits)?;
        let mut bytes = original.clone().unwrap_or_default();
        let mut written = Written::default();
        let snapshot = self.0.engine.current.load_full();
        let include = |name: &str| {
            let file = path.with_file_name(name);
            Ok(read_included(&file, &rules.limits)?.map(|bytes| (Place::File(file), bytes)))
        };
        let environment = self.0.context.environment();
        let context = known_document(rules).for_local_file(&include, &environment);
        let excerpts = self.excerpts_of(path);
        let has_other_names = snapshot.rules().aliases.iter().any(|alias| alias.kind == AliasKind::Equal);
        for Edit { path: key, value } in edits {
            let is_secret = |value: &Value| {
                value.contains_secret()
                    || snapshot
                        .value(&key.to_text(&rules.delimiter))
                        .is_ok_and(|now| now.is_some_and(|now| now.contains_secret()))
            };
            if value.as_ref().is_some_and(is_secret) {
                written.withheld.push(key);
                continue;
            }
            let edited =
                for_own_items(Edit { path: key, value }, path, &snapshot).and_then(|Edit { path: key, value }| {
                    let mut place = place_in_file(&key, &excerpts, rules)?;
                    // A declared type has shown its aliases, and would refuse a file with two names for one field.
                    if has_other_names && place == key && !bytes.is_empty() {
                        place = snapshot.rules().as_named_in(&format.parse(&bytes, &context)?, &key);
                    }
                    check_list_is_in_file(&*format, &bytes, (&key, &place), &snapshot, &context)?;
                    edit_in_context(&*format, &bytes, &place, value.as_ref(), rules, &context)
                });
            bytes = edited.map_err(|error| error.in_source(path.display()))?;
        }
        if bytes != original.unwrap_or_default() {
            AtomicWrite::default().write(path, &bytes)?;
            tracing::debug!(target: "keystrata::write", file = %path.display(), "changes are saved");
        }
        self.0.journal.mark_saved(version);
        Ok(written)
    }

    /// The excerpts that the sources read from `file`, with the highest last.
    fn excerpts_of(&self, file: &Path) -> Vec<&Excerpt> {
        let mut found: Vec<_> = self.0.local.iter().filter_map(|local| local.source.excerpt_of(file)).collect();
        found.sort_by_key(|(level, _)| *level);
        found.into_iter().map(|(_, excerpt)| excerpt).collect()
    }

    /// [Saves](Self::save) in the background after each change, at most once per `interval`.
    /// A failure is logged and tried again.
    ///
    /// # Errors
    /// The file's format is unknown, or no thread can be started.
    pub fn persist(&self, path: impl Into<PathBuf>, interval: Duration) -> Result<PersistHandle> {
        let config = self.clone();
        let path = path.into();
        self.format_of(&path)?;
        let stop = Arc::new(AtomicBool::new(false));
        let stopping = stop.clone();
        let work = move || {
            let journal = &config.0.journal;
            let is_stopping = || stopping.load(Ordering::Acquire);
            let mut saved = 0;
            while !is_stopping() {
                let version = journal.wait(Duration::from_secs(3600), |version| version != saved || is_stopping());
                if version != saved && !is_stopping() {
                    match config.save(&path) {
                        Ok(_) => saved = version,
                        Err(error) => tracing::error!(%error, "changes could not be saved"),
                    }
                    journal
                        .wait(if saved == version { interval } else { interval.max(Duration::from_secs(1)) }, |_| {
                            is_stopping()
                        });
                }
            }
            config.save(&path)
        };
        let thread = std::thread::Builder::new()
            .name("keystrata-persist".into())
            .spawn(work)
            .map_err(|error| Error::from_cause(ErrorKind::Io, &error).with_cause(error))?;
        Ok(PersistHandle { stop, journal: self.0.journal.clone(), thread: Some(thread) })
    }
}

/// Warns of variables that are written as one key. A typed read splits `db_host` from a variable into `db.host`, and
/// would not split it from the file.
fn warn_of_unplaced_variables(tree: &Value, file: &Path) {
    let may_split = |path: &KeyPath| path.segments().next_back().is_some_and(|key| key.contains('_'));
    for (path, leaf) in tree.leaves().into_iter().filter(|(path, leaf)| leaf.is_unplaced() && may_split(path)) {
        tracing::warn!(
            "{}: {} is written as the one key `{path}`; if it has levels, write `__` between them, or give it a default",
            file.display(),
            leaf.origin().map_or_else(|| "a variable".to_owned(), |origin| origin.to_string()),
        );
    }
}

fn place_in_file(key: &KeyPath, excerpts: &[&Excerpt], rules: &Rules) -> Result<KeyPath> {
    let Some(highest) = excerpts.last() else { return Ok(key.clone()) };
    excerpts.iter().rev().find_map(|excerpt| excerpt.place_of(key, rules)).ok_or_else(|| {
        Error::new(ErrorKind::Unsupported, format!("the file holds only what is beneath `{}`", highest.mount()))
            .at_key(key)
            .with_remedy("unset this key, or save to a file that is read at the root")
    })
}

/// Refuses to save an item whose list is not in the file. Otherwise `users.0.name` would be saved as a map, which hides
/// the list that it meant to patch.
fn check_list_is_in_file(
    format: &dyn Format,
    bytes: &[u8],
    (key, place): (&KeyPath, &KeyPath),
    snapshot: &Snapshot,
    context: &ParseContext<'_>,
) -> Result<()> {
    let rules = snapshot.rules();
    let is_list = |tree: &Value, path: &str| {
        rules.find(tree, path).is_ok_and(|found| found.is_some_and(|value| matches!(value.view(), View::List(_))))
    };
    for length in 1..key.segments().len() {
        let path = key.prefix(length).to_text(&rules.delimiter);
        if !is_list(snapshot.root(), &path) {
            continue;
        }
        let file = format.parse(bytes, context)?;
        let has_item = file.get_path(&rules.respell(&file, place)?).is_some();
        let list = place.prefix((place.segments().len() + length).saturating_sub(key.segments().len()));
        if !has_item && !is_list(&file, &list.to_text(&rules.delimiter)) {
            return Err(Error::new(ErrorKind::Unsupported, "the list that holds this item is not in the file")
                .at_key(key)
                .with_remedy(format!("set the whole of `{path}`")));
        }
    }
    Ok(())
}

/// Removes the secrets from `value`. A list with a secret in it goes whole, since dropping one item would shift the
/// others.
fn without_secrets(value: &Value, path: &KeyPath, withheld: &mut Vec<KeyPath>) -> Option<Value> {
    if !value.contains_secret() {
        return Some(value.clone());
    }
    let Some(map) = value.as_map() else {
        withheld.push(path.clone());
        return None;
    };
    let kept: Map = map
        .iter()
        .filter_map(|(key, child)| Some((key, without_secrets(child, &path.child(key), withheld)?)))
        .collect();
    if kept.is_empty() { None } else { Some(kept.into()) }
}

/// Keeps changes being saved. Dropping it saves once more, and waits for that.
#[must_use = "dropping the handle stops saving"]
pub struct PersistHandle {
    stop: Arc<AtomicBool>,
    journal: Arc<Journal>,
    thread: Option<JoinHandle<Result<Written>>>,
}

impl PersistHandle {
    /// Saves once more and stops, returning what a drop could only log.
    pub fn finish(mut self) -> Result<Written> {
        self.stop_and_wait()
    }

    fn stop_and_wait(&mut self) -> Result<Written> {
        self.stop.store(true, Ordering::Release);
        self.journal.wake();
        let Some(thread) = self.thread.take() else { return Ok(Written::default()) };
        thread.join().unwrap_or_else(|_| Err(Error::new(ErrorKind::Io, "a format panicked while saving")))
    }
}

impl Drop for PersistHandle {
    fn drop(&mut self) {
        if let Err(error) = self.stop_and_wait() {
            tracing::error!(%error, "the last changes could not be saved");
        }
    }
}

impl fmt::Debug for PersistHandle {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.write_str("PersistHandle")
    }
}
