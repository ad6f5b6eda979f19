//! One whole, immutable view of the configuration.

use std::borrow::Cow;
use std::fmt;
use std::sync::Arc;

use serde::de::DeserializeOwned;

use super::de;
use super::memo::Memo;
use crate::merge::Merged;
use crate::merge::alias::AliasUse;
use crate::merge::layer::Layer;
use crate::merge::rules::Rules;
use crate::value::lookup;
use crate::{Error, ErrorKind, KeyPath, PathChange, Result, Value};

/// The merged configuration at one moment. It never changes, so reads from it always agree.
pub struct Snapshot {
    root: Value,
    memo: Memo,
    /// Whether paths use `.`, which has a faster look-up.
    dotted: bool,
    generation: u64,
    pub(super) merged: Merged,
    pub(super) rules: Arc<Rules>,
}

impl Snapshot {
    /// Reads the value at `path` as a `T`. The empty path is the whole configuration.
    ///
    /// An absent value reads as `None` for an `Option`, and as the defaults of a struct whose
    /// fields all have them.
    ///
    /// # Errors
    /// [`Missing`](ErrorKind::Missing) if nothing is set, [`Type`](ErrorKind::Type) if it does
    /// not convert, and [`Ambiguous`](ErrorKind::Ambiguous) if the path matches two keys.
    #[inline]
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        match self.memo.recall(path) {
            Some(value) => de::read(Some(value), path, &self.rules),
            None => self.get_for_the_first_time(path),
        }
    }

    #[inline(never)]
    fn get_for_the_first_time<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        let exact = lookup::find_exact(&self.root, path).filter(|_| self.dotted);
        let found = exact.map_or_else(|| self.find(path), |value| Ok(Some(Cow::Borrowed(value))))?;
        if let Some(value) = &found {
            self.memo.remember(path, value);
        }
        de::read(found.as_deref(), path, &self.rules).map_err(|error| self.suggest_key(error, path))
    }

    /// Like [`get`](Self::get), with `default` for a value that is absent or null. A value that
    /// does not convert is still an error.
    pub fn get_or<T: DeserializeOwned>(&self, path: &str, default: T) -> Result<T> {
        Ok(self.get::<Option<T>>(path)?.unwrap_or(default))
    }

    /// Like [`get`](Self::get), but keys that no field of `T` claims are an error.
    ///
    /// # Errors
    /// Also [`Invalid`](ErrorKind::Invalid), listing each unknown key and the likely meaning.
    pub fn get_strict<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        de::read_strictly(self.find(path)?.as_deref(), path, &self.rules)
    }

    /// The untyped value at `path`, with its origin.
    ///
    /// # Errors
    /// The path is malformed or matches two keys.
    pub fn value(&self, path: &str) -> Result<Option<Value>> {
        Ok(self.find(path)?.map(Cow::into_owned))
    }

    /// Like [`value`](Self::value), but nothing at `path` is a [`Missing`](ErrorKind::Missing) error.
    pub fn required_value(&self, path: &str) -> Result<Value> {
        self.value(path)?.ok_or_else(|| self.suggest_key(de::no_value().at_key(path), path))
    }

    /// Whether any layer, defaults included, has a value at `path`. Null counts as a value.
    pub fn is_set(&self, path: &str) -> bool {
        self.find(path).map_or_else(|error| error.kind() == ErrorKind::Ambiguous, |found| found.is_some())
    }

    /// The path of every leaf, each in a form that [`get`](Self::get) accepts.
    pub fn keys(&self) -> Vec<String> {
        self.root.leaves().iter().map(|(path, _)| path.to_text(&self.rules.delimiter)).collect()
    }

    /// All settings, as one tree.
    pub fn root(&self) -> &Value {
        &self.root
    }

    /// 1 for the first snapshot, and one more after each change of content.
    pub fn generation(&self) -> u64 {
        self.generation
    }

    /// The leaves beneath `prefix` that differ from those of `older`.
    ///
    /// # Errors
    /// The prefix is malformed or matches two keys.
    pub fn changes_since(&self, older: &Snapshot, prefix: &str) -> Result<Vec<PathChange>> {
        let (old, new) = (older.find(prefix)?, self.find(prefix)?);
        let path = if new.is_some() { self.spell(prefix)? } else { older.spell(prefix)? };
        Ok(crate::merge::diff::diff(&path, old.as_deref(), new.as_deref()))
    }

    #[doc(hidden)]
    pub fn find(&self, path: &str) -> Result<Option<Cow<'_, Value>>> {
        self.rules.find(&self.root, path)
    }

    #[doc(hidden)]
    pub fn spell(&self, path: &str) -> Result<KeyPath> {
        self.rules.spell(&self.root, path)
    }

    #[cold]
    fn suggest_key(&self, error: Error, path: &str) -> Error {
        let (parent, name) = path.rsplit_once(&self.rules.delimiter).unwrap_or(("", path));
        let siblings =
            self.value(parent).ok().flatten().filter(|_| error.kind() == ErrorKind::Missing && !self.is_set(path));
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

/// Building snapshots, which is the job of the `keystrata` crate.
#[doc(hidden)]
impl Snapshot {
    /// Merges `layers`, lowest first, reusing what has not changed since `earlier`.
    pub fn build(layers: Vec<Layer>, rules: Arc<Rules>, earlier: Option<&Snapshot>) -> Result<Self> {
        let merged = Merged::new(layers, &rules, earlier.map(|earlier| &earlier.merged))?;
        Ok(Self {
            root: merged.resolve(&rules)?,
            memo: Memo::default(),
            dotted: rules.delimiter == ".",
            generation: earlier.map_or(1, |earlier| earlier.generation),
            merged,
            rules,
        })
    }

    /// Marks this snapshot as different in content from the one that it was built on.
    pub fn advance(&mut self) {
        self.generation += 1;
    }

    /// Holds `path` at an earlier value, or keeps it absent.
    pub fn pin(&mut self, path: &KeyPath, value: Option<Value>) -> Result<()> {
        self.memo = Memo::default();
        match value {
            Some(value) => self.root.set_path(path, value, self.rules.case),
            None => self.root.remove_path(path, self.rules.case).map(drop),
        }
    }

    /// The rules that it was built with.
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
