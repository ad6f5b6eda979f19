//! Mounts the keys under a prefix into one tree.

use std::collections::BTreeMap;
use std::sync::Arc;

use keystrata_core::format::Format;
use keystrata_core::provider::Selector;
use keystrata_core::{Error, ErrorKind, KeyPath, Map, Place, Result, Value};

use super::member::Member;
use crate::source::decode::empty_tree;

/// Where `.` separates keys, a last word such as `env` or `conf` is far likelier a name.
const EXTENSIONS_AFTER_DOTS: [&str; 6] = ["json", "json5", "jsonc", "yaml", "yml", "toml"];

/// Adding or removing a key shifts those after it, so past this many it is cheaper to start over.
const MOST_SHIFTS: usize = 8;

/// Where a stored key is mounted.
pub(super) struct MountPoint {
    pub(super) path: KeyPath,
    /// The format of the value, if it is a document within a tree.
    pub(super) format: Option<Arc<dyn Format>>,
}

pub(super) fn locate(key: &str, member: &Member) -> MountPoint {
    let Selector::Prefix(prefix) = &member.query.selector else {
        return MountPoint { path: KeyPath::root(), format: None };
    };
    let separator = if prefix.ends_with('.') { '.' } else { '/' };
    let rest = key.strip_prefix(prefix).unwrap_or(key);
    let document = rest.rsplit_once('.').and_then(|(stem, extension)| {
        let is_document = member.parses_leaves
            && !stem.is_empty()
            && !stem.ends_with('/')
            && (separator == '/' || EXTENSIONS_AFTER_DOTS.contains(&extension));
        if !is_document {
            return None;
        }
        Some((stem, member.decoder.context.formats.by_extension(extension)?))
    });
    let (name, format) = match document {
        Some((stem, format)) => (stem, Some(member.decoder.format.clone().unwrap_or(format))),
        None => (rest, None),
    };
    MountPoint { path: name.split(separator).filter(|segment| !segment.is_empty()).collect(), format }
}

/// The decoded values, mounted into one tree. A key that overlaps no other is patched in place, so its cost does not
/// grow with the tree. Any overlap has the tree put together anew from the decoded values.
#[derive(Default)]
pub(super) struct Tree {
    mounted: BTreeMap<Mount, Value>,
    /// The assembled tree, or `None` when it must be put together anew.
    root: Option<Value>,
    /// The number of keys added or removed since the root was last asked for.
    shifts: usize,
}

/// A stored key at its path. Mounts sort by path, so a key comes before those beneath it.
#[derive(PartialEq, Eq, PartialOrd, Ord)]
struct Mount {
    path: KeyPath,
    key: String,
}

impl Tree {
    pub(super) fn insert(&mut self, path: KeyPath, key: String, value: Value) {
        let mount = Mount { path, key };
        let mut root = self.take_root_to_patch(&mount);
        if let Some(root) = &mut root {
            self.shifts += usize::from(make_room(root, &mount.path.segments().collect::<Vec<_>>()));
        }
        if let Some(place) = root.as_mut().and_then(|root| descend(root, &mount.path)) {
            *place = value.clone();
            self.root = root;
        }
        self.mounted.insert(mount, value);
    }

    pub(super) fn remove(&mut self, path: &KeyPath, key: &str) {
        let mount = Mount { path: path.clone(), key: key.to_owned() };
        if self.mounted.remove(&mount).is_some() {
            self.shifts += 1;
            self.root = self.take_root_to_patch(&mount);
            if let Some(root) = &mut self.root {
                prune(root, &path.segments().collect::<Vec<_>>());
            }
        }
    }

    /// Takes the root out, and returns it only if a change at `mount` can be patched in place.
    fn take_root_to_patch(&mut self, mount: &Mount) -> Option<Value> {
        let root = self.root.take()?;
        if self.shifts <= MOST_SHIFTS && !self.overlaps(mount) { Some(root) } else { None }
    }

    /// Gives a value that was written again, unchanged, its new revision.
    pub(super) fn move_to(&mut self, path: &KeyPath, key: &str, place: Place) {
        if let Some(mut value) = self.mounted.get(&Mount { path: path.clone(), key: key.to_owned() }).cloned() {
            value.move_to(place);
            self.insert(path.clone(), key.to_owned(), value);
        }
    }

    /// Whether another key is mounted at, above or beneath this one.
    fn overlaps(&self, Mount { path, key }: &Mount) -> bool {
        let from = |path: KeyPath| {
            self.mounted
                .range(Mount { path, key: String::new() }..)
                .map(|(mount, _)| mount)
                .find(|other| other.key != *key)
        };
        path.is_root()
            || from(path.clone()).is_some_and(|other| other.path.starts_with(path))
            || (0..path.segments().len()).any(|length| {
                from(path.prefix(length))
                    .is_some_and(|other| other.path.segments().len() == length && path.starts_with(&other.path))
            })
    }

    pub(super) fn root(&mut self) -> Result<Value> {
        self.shifts = 0;
        let root = match self.root.take() {
            Some(root) => root,
            None => self.assemble()?,
        };
        Ok(self.root.insert(root).clone())
    }

    /// Puts the tree together. Shallower keys go first, so `db/port` overrides the `port` in `db.yaml`.
    fn assemble(&self) -> Result<Value> {
        let mut root = empty_tree();
        let mut above: Vec<&Mount> = Vec::new();
        for (mount @ Mount { path, key }, value) in &self.mounted {
            above.retain(|outer| path.starts_with(&outer.path));
            // An empty value beside other keys is only a folder's placeholder.
            if value.as_str() == Some("") && self.overlaps(mount) && !above.iter().any(|outer| outer.path != *path) {
                continue;
            }
            let clash = || {
                let other = above.last().map_or("the root of the tree", |other| &other.key);
                Error::new(ErrorKind::Ambiguous, format!("it and `{other}` both set `{path}`"))
                    .at_key(key)
                    .with_remedy("delete or rename one of them")
            };
            if above.last().is_some_and(|outer| outer.path == *path) || (path.is_root() && value.as_map().is_none()) {
                return Err(clash());
            }
            let place = descend(&mut root, path).ok_or_else(clash)?;
            *place = overlaid(std::mem::take(place), value);
            above.push(mount);
        }
        Ok(root)
    }
}

fn overlaid(mut lower: Value, higher: &Value) -> Value {
    let Some(base) = lower.as_map_mut() else { return higher.clone() };
    let Some(additions) = higher.as_map() else { return higher.clone() };
    if base.is_empty() {
        return higher.clone();
    }
    for (key, value) in additions.iter() {
        let merged = overlaid(base.get_mut(key).map(std::mem::take).unwrap_or_default(), value);
        base.insert(key, merged);
    }
    lower
}

/// The value at `path`, which is created if it is new. Returns `None` if a scalar is in the way.
fn descend<'a>(root: &'a mut Value, path: &KeyPath) -> Option<&'a mut Value> {
    let last = path.segments().len();
    path.segments().enumerate().try_fold(root, |parent, (index, segment)| {
        let map = parent.as_map_mut()?;
        if map.get(segment).is_none() {
            map.insert(segment, if index + 1 == last { Value::null() } else { Map::new().into() });
        }
        map.get_mut(segment)
    })
}

/// Puts the first key of `path` that is new where a fresh load would have it, unless that is at the
/// end. Returns whether there is such a key.
fn make_room(parent: &mut Value, path: &[&str]) -> bool {
    let Some(map) = parent.as_map_mut() else { return false };
    let Some((&key, rest)) = path.split_first() else { return false };
    if let Some(child) = map.get_mut(key) {
        return make_room(child, rest);
    }
    let first_later = map.iter().position(|(other, _)| other > key);
    if let Some(position) = first_later {
        let entries = map.iter().map(|(key, value)| (key, value.clone()));
        *map = entries.clone().take(position).chain([(key, Map::new().into())]).chain(entries.skip(position)).collect();
    }
    true
}

/// Removes a leaf, and the maps that it leaves empty.
fn prune(parent: &mut Value, path: &[&str]) {
    let Some(map) = parent.as_map_mut() else { return };
    let Some((key, rest)) = path.split_first() else { return };
    if let Some(child) = map.get_mut(key) {
        prune(child, rest);
    }
    if rest.is_empty() || map.get(key).and_then(Value::as_map).is_some_and(Map::is_empty) {
        map.remove(key);
    }
}
