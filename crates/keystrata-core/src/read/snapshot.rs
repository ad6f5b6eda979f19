//! One whole, immutable view of the configuration.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::de::{self, ReadMode, SnapshotRef, Survey, TypeInfo};
use super::path_cache::{Growth, Lookup, PathCache};
use crate::merge::alias::AliasUse;
use crate::merge::find::Found;
use crate::merge::layer::Layer;
use crate::merge::rules::Rules;
use crate::merge::{Merged, Pin};
use crate::spelling::search::find_exact;
use crate::{Error, ErrorKind, KeyPath, PathChange, Result, Value};

/// How alike two snapshots are at one path.
#[derive(Clone, Copy, Debug, PartialEq)]
pub enum Likeness {
    /// No read can tell them apart.
    Identical,
    /// The content is the same, but its source, its secrecy or the order of its keys is not.
    Restated,
    /// The content differs.
    Changed,
}

/// The input of a typed read of one path: the value and its rival, each of which may be absent.
#[derive(Debug)]
pub struct Input([Option<Value>; 2]);

impl Input {
    /// Whether only a read that depends on the sources can tell the two apart.
    pub fn is_identical(&self, other: &Self) -> bool {
        self.0.iter().zip(&other.0).all(|pair| match pair {
            (Some(ours), Some(theirs)) => ours.is_identical(theirs),
            (ours, theirs) => ours.is_none() && theirs.is_none(),
        })
    }
}

/// The merged configuration at one moment. It never changes, so reads from it always agree.
pub struct Snapshot {
    root: Value,
    path_cache: PathCache,
    /// What probing has shown of the types, which each snapshot hands on to the next.
    type_info: Arc<TypeInfo>,
    /// Whether paths use `.`, which has a faster look-up.
    dotted: bool,
    has_hooks: bool,
    generation: u64,
    pub(super) merged: Merged,
    pub(super) pins: Vec<Pin>,
    pub(super) rules: Arc<Rules>,
}

impl Snapshot {
    /// Reads the value at `path` as a `T`. The empty path is the whole configuration.
    ///
    /// An absent value reads as `None` for an `Option`, and as the defaults of a struct whose
    /// fields all have them.
    ///
    /// # Errors
    /// The kind is [`Missing`](ErrorKind::Missing) if nothing is set, [`Type`](ErrorKind::Type) if the value does not
    /// convert, and [`Ambiguous`](ErrorKind::Ambiguous) if the path matches two keys.
    #[inline]
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.get_plain(path.as_bytes()).map_or_else(|| self.get_in_full(path), Ok)
    }

    /// What [`get`](Self::get) gives, if that is a scalar at a path that has been read before.
    #[doc(hidden)]
    #[inline(always)]
    pub fn get_plain<T: DeserializeOwned>(&self, path: &[u8]) -> Option<T> {
        match self.path_cache.recall(path)? {
            // Checking for hooks after the read makes the compiler move a `String` word by word, which is faster.
            Lookup::Plain(value) => {
                let typed = de::read_plain(Some(value))?;
                if self.has_hooks { None } else { Some(typed) }
            }
            Lookup::Absent => de::read_plain(None),
            Lookup::Contested(_) => None,
        }
    }

    #[inline(never)]
    fn get_in_full<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let found;
        let (value, rival) = match self.path_cache.recall(path.as_bytes()) {
            Some(Lookup::Plain(value)) => (Some(value), None),
            Some(Lookup::Contested(pair)) => (Some(&pair.0), Some(&pair.1)),
            Some(Lookup::Absent) => (None, None),
            None => {
                found = self.look_up_and_remember(path)?;
                (found.as_ref().map(|found| &*found.value), found.as_ref().and_then(|found| found.rival.as_ref()))
            }
        };
        let is_plain = rival.is_none() && !self.has_hooks;
        if is_plain && let Some(typed) = de::read_plain(value) {
            return Ok(typed);
        }
        let outcome = de::read(value, rival, path, self.borrowed());
        if value.is_some() { outcome } else { outcome.map_err(|error| self.suggest_key(error, path)) }
    }

    pub(super) fn borrowed(&self) -> SnapshotRef<'_> {
        SnapshotRef { rules: &self.rules, layers: self.merged.stack(), root: &self.root, type_info: &self.type_info }
    }

    #[inline]
    pub(super) fn look_up(&self, path: &str) -> Result<Option<Found<'_>>> {
        if self.dotted
            && let Some(value) = find_exact(&self.root, path)
        {
            return Ok(Some(Found::plain(value)));
        }
        self.rules.gather(&self.root, path)
    }

    fn look_up_and_remember(&self, path: &str) -> Result<Option<Found<'_>>> {
        let found = self.look_up(path)?;
        self.path_cache.remember(path, found.as_ref(), &self.root);
        Ok(found)
    }

    /// Reads as [`get`](Self::get) does, but gives `default` for a value that is absent or null. A value that does not
    /// convert is still an error.
    #[inline]
    pub fn get_or<T: DeserializeOwned>(&self, path: &str, default: T) -> Result<T> {
        Ok(self.get::<Option<T>>(path)?.unwrap_or(default))
    }

    /// Reads as [`get`](Self::get) does, but keys that no field of `T` claims are an error.
    ///
    /// # Errors
    /// Besides the errors of `get`, an [`Invalid`](ErrorKind::Invalid) error lists each unknown key and its likely
    /// meaning.
    pub fn get_strict<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        self.survey_keys(path)?.strictly(path)
    }

    /// The untyped value at `path`, with its origin.
    ///
    /// # Errors
    /// The path is malformed or matches two keys.
    pub fn value(&self, path: &str) -> Result<Option<Value>> {
        Ok(self.find(path)?.map(Cow::into_owned))
    }

    /// Returns what [`value`](Self::value) does, but nothing at `path` is a [`Missing`](ErrorKind::Missing) error.
    pub fn required_value(&self, path: &str) -> Result<Value> {
        self.value(path)?.ok_or_else(|| self.suggest_key(de::no_value().at_key(path), path))
    }

    /// Whether any layer, defaults included, has a value at `path`. Null counts as a value.
    pub fn is_set(&self, path: &str) -> bool {
        match self.path_cache.recall(path.as_bytes()) {
            Some(lookup) => !matches!(lookup, Lookup::Absent),
            None => self
                .look_up_and_remember(path)
                .map_or_else(|error| error.kind() == ErrorKind::Ambiguous, |found| found.is_some()),
        }
    }

    /// The path of every leaf, each in a form that [`get`](Self::get) accepts.
    pub fn keys(&self) -> Vec<String> {
        self.root.leaves().iter().map(|(path, _)| path.to_text(&self.rules.delimiter)).collect()
    }

    /// All settings, as one tree.
    pub fn root(&self) -> &Value {
        &self.root
    }

    /// The snapshot's number, which is 1 for the first and one more after each change of content.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The leaves beneath `prefix` that differ from those of `older`.
    ///
    /// # Errors
    /// The prefix is malformed or matches two keys.
    pub fn changes_since(&self, older: &Snapshot, prefix: &str) -> Result<Vec<PathChange>> {
        let old = older.find(prefix)?;
        let new = self.find(prefix)?;
        let path = if new.is_some() { self.spell(prefix)? } else { older.spell(prefix)? };
        Ok(crate::merge::diff::diff(&path, old.as_deref(), new.as_deref()))
    }

    /// Reads `path` as a `T`, and also tells how each value was taken.
    #[doc(hidden)]
    pub fn survey<T: DeserializeOwned>(&self, path: &str) -> Result<Survey<T>> {
        Ok(de::survey(self.rules.gather(&self.root, path)?.as_ref(), path, self.borrowed(), ReadMode::SettledValues))
    }

    fn survey_keys<T: DeserializeOwned>(&self, path: &str) -> Result<Survey<T>> {
        Ok(de::survey(self.rules.gather(&self.root, path)?.as_ref(), path, self.borrowed(), ReadMode::UnknownKeys))
    }

    /// All that a typed read of `path` depends on.
    #[doc(hidden)]
    pub fn input(&self, path: &str) -> Result<Input> {
        let found = self.look_up(path)?;
        Ok(Input(found.map_or([None, None], |found| [Some(found.value.into_owned()), found.rival])))
    }

    /// How what a typed read finds at `path` differs from what it found in `older`.
    #[doc(hidden)]
    pub fn compare(&self, older: &Snapshot, path: &str) -> Likeness {
        let old = older.rules.gather(&older.root, path);
        let new = self.rules.gather(&self.root, path);
        let (old, new) = match (old, new) {
            (Ok(Some(old)), Ok(Some(new))) if old.rival.is_some() == new.rival.is_some() => (old, new),
            (Ok(None), Ok(None)) => return Likeness::Identical,
            (Err(old), Err(new)) if old == new => return Likeness::Identical,
            _ => return Likeness::Changed,
        };
        let mut pairs = [(&*old.value, &*new.value)].into_iter().chain(old.rival.iter().zip(&new.rival));
        if pairs.clone().all(|(old, new)| old.is_identical(new)) {
            Likeness::Identical
        } else if pairs.all(|(old, new)| old.reads_as(new)) {
            Likeness::Restated
        } else {
            Likeness::Changed
        }
    }

    /// The value at `path`, borrowed where it is stored in one piece.
    #[doc(hidden)]
    pub fn find(&self, path: &str) -> Result<Option<Cow<'_, Value>>> {
        self.rules.find(&self.root, path)
    }

    /// `path` as this snapshot spells it.
    #[doc(hidden)]
    pub fn spell(&self, path: &str) -> Result<KeyPath> {
        self.rules.spell(&self.root, path)
    }

    #[cold]
    pub(super) fn suggest_key(&self, error: Error, path: &str) -> Error {
        if error.kind() != ErrorKind::Missing || self.is_set(path) {
            return error;
        }
        let (parent, name) = path.rsplit_once(&self.rules.delimiter).unwrap_or(("", path));
        let siblings = self.value(parent).ok().flatten();
        match siblings
            .as_ref()
            .and_then(Value::as_map)
            .and_then(|map| de::suggest(name, map.iter().map(|(key, _)| key)))
        {
            Some(similar) => error.with_remedy(format!("did you mean `{similar}`?")),
            None => error,
        }
    }
}

/// These methods build snapshots, which is the job of the `keystrata` crate.
#[doc(hidden)]
impl Snapshot {
    /// Merges `layers`, lowest first, reusing what has not changed since `earlier`.
    pub fn build(layers: Vec<Layer>, rules: Arc<Rules>, earlier: Option<&Snapshot>) -> Result<Self> {
        let reusable = earlier.filter(|earlier| Arc::ptr_eq(&earlier.rules, &rules));
        let merged = Merged::new(layers, &rules, reusable.map(|earlier| &earlier.merged))?;
        Ok(Self {
            root: merged.resolve(&[], &rules)?,
            type_info: earlier.map(|earlier| earlier.type_info.clone()).unwrap_or_default(),
            pins: Vec::new(),
            path_cache: PathCache::new(if earlier.is_some() { Growth::WhenEarned } else { Growth::AtOnce }),
            has_hooks: !rules.hooks.is_empty(),
            dotted: rules.delimiter == ".",
            generation: earlier.map_or(1, |earlier| earlier.generation),
            merged,
            rules,
        })
    }

    /// Makes these paths secret too, in every layer.
    pub fn conceal(&mut self, paths: &[KeyPath]) -> Result<()> {
        self.merged.conceal(paths, &self.rules, None)?;
        self.pin(&[])
    }

    /// Marks this snapshot as different in content from the one that it was built on.
    pub fn advance(&mut self) {
        self.generation += 1;
    }

    /// Holds these paths at earlier values, also for the references to them.
    pub fn pin(&mut self, pins: &[Pin]) -> Result<()> {
        self.path_cache.clear();
        self.root = self.merged.resolve(pins, &self.rules)?;
        self.pins = pins.to_vec();
        Ok(())
    }

    /// The rules that this snapshot was built with.
    pub fn rules(&self) -> &Arc<Rules> {
        &self.rules
    }

    /// Each alias that a layer used, and where.
    pub fn aliases_used(&self) -> &[AliasUse] {
        &self.merged.aliases_used
    }
}

impl fmt::Debug for Snapshot {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        out.debug_struct("Snapshot").field("generation", &self.generation).field("root", &self.root).finish()
    }
}

/// The paths of the keys that `T` does not know, and of the values that it refuses and goes on without.
pub fn unused_keys<T: DeserializeOwned>(snapshot: &Snapshot, path: &str) -> Result<Vec<String>> {
    let found = snapshot.rules.gather(&snapshot.root, path)?;
    let survey = de::survey::<T>(found.as_ref(), path, snapshot.borrowed(), ReadMode::UnusedKeys);
    Ok(survey.unknown_keys.into_iter().map(|problem| problem.key).collect())
}

/// What `T` shows of the names and variants that it takes beneath `path`. A derived schema tells neither.
pub fn choices<T: DeserializeOwned>(snapshot: &Snapshot, path: &str) -> Result<de::Choices> {
    Ok(de::choices::<T>(snapshot.find(path)?.as_deref(), path, snapshot.borrowed()))
}
