//! The files behind the store. No key reaches outside the folder, by name or through a link.

use std::collections::BTreeSet;
use std::fs::{self, File, Metadata};
use std::io;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};
use std::time::{Duration, SystemTime, UNIX_EPOCH};

use keystrata_core::provider::{Condition, Entry, ExpiringRecord, Listing, Query, Revision, Selector};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::files::{AtomicWrite, file_error, is_absent, read_optional};
use keystrata_io::watch::{Interest, is_editor_debris};
use keystrata_io::{bad_key, lock, unreachable};

#[derive(Clone, Debug)]
pub(crate) struct Folder {
    root: PathBuf,
    pub(crate) purpose: Purpose,
    /// The files that have been left out of a tree, so that each is named once.
    left_out: Arc<Mutex<BTreeSet<String>>>,
}

/// What the folder is.
#[derive(Clone, Copy, Debug, PartialEq)]
pub(crate) enum Purpose {
    Store,
    /// Files that people keep, among hidden ones that are not meant for a store.
    Checkout,
    /// A fleet's records, within a store's folder. Each is gone once it is older than its lifetime.
    Records,
}

/// A key, its resolved file, and what tells one version of that file from the next.
#[derive(PartialEq)]
struct KeyFile {
    key: String,
    file: PathBuf,
    revision: Revision,
    size: u64,
}

/// Whether `name` is a working file of some program. Names with `..` in front are Kubernetes' and our own.
fn is_bookkeeping(name: &str) -> bool {
    name.starts_with("..") || is_editor_debris(name)
}

fn is_key_segment(name: &str) -> bool {
    let is_unsafe = name.contains(['\0', '\\']) || (cfg!(windows) && name.contains(':'));
    !(is_unsafe || matches!(name, "" | ".") || is_bookkeeping(name))
}

fn revision_of(time: SystemTime) -> Revision {
    Revision(time.duration_since(UNIX_EPOCH).map_or(0, |since| since.as_micros() as u64))
}

fn revision(metadata: &Metadata) -> Revision {
    metadata.modified().map_or(Revision(0), revision_of)
}

fn has_expired(metadata: &Metadata) -> bool {
    metadata.modified().is_ok_and(|time| time.elapsed().is_ok_and(|age| age > ExpiringRecord::USUAL_LIFETIME))
}

impl Folder {
    pub(crate) fn new(root: PathBuf, purpose: Purpose) -> Self {
        Self { root, purpose, left_out: Arc::default() }
    }

    pub(crate) fn root(&self) -> &Path {
        &self.root
    }

    pub(crate) fn path(&self, selector: &Selector) -> Result<PathBuf> {
        let key = selector.as_str();
        let relative = key.strip_prefix('/').unwrap_or(key);
        let is_whole = matches!(selector, Selector::Prefix(_)) || !(relative.is_empty() || relative.ends_with('/'));
        if !is_whole || !relative.split_terminator('/').all(is_key_segment) {
            return Err(bad_key(
                key,
                "use file names joined by `/`; none may hold `\\`, start with `..` or be an editor's backup name",
            ));
        }
        Ok(self.root.join(relative.trim_end_matches('/')))
    }

    pub(crate) fn interest(&self, selector: &Selector) -> Result<Interest> {
        let path = self.path(selector)?;
        Ok(if matches!(selector, Selector::Key(_)) { Interest::File(path) } else { Interest::Tree(path) })
    }

    /// A missing folder is like a store that is down: it may be a volume that is not mounted yet.
    fn resolved_root(&self) -> Result<PathBuf> {
        let missing = |error: std::io::Error| {
            unreachable(format!("cannot open the folder: {error}"))
                .with_remedy("check the endpoint; storing a key creates the folder")
                .with_cause(error)
        };
        let root = self.root.canonicalize();
        if root.is_err()
            && self.purpose == Purpose::Records
            && let Some(store) = self.root.parent()
            && let Some(name) = self.root.file_name()
        {
            return Ok(store.canonicalize().map_err(missing)?.join(name));
        }
        root.map_err(missing)
    }

    /// Returns `None` if the files changed while they were read, so that a swap is never seen halfway.
    pub(crate) fn try_read(&self, query: &Query) -> Result<Option<Listing>> {
        let before = self.scan(query)?;
        let mut listing = Listing::default();
        for found in &before {
            if let Some(bytes) = read_optional(&found.file, &query.limits)? {
                listing.push(Entry::new(&found.key, bytes, found.revision), &query.limits)?;
            }
        }
        if self.purpose == Purpose::Records {
            return Ok(Some(listing));
        }
        let is_unchanged = self.scan(query)? == before && listing.entries().len() == before.len();
        if is_unchanged { Ok(Some(listing)) } else { Ok(None) }
    }

    fn scan(&self, query: &Query) -> Result<Vec<KeyFile>> {
        let mut scan = Scan { folder: self, root: self.resolved_root()?, query, found: Vec::new(), open: Vec::new() };
        scan.visit(&self.path(&query.selector)?, query.selector.as_str().to_owned())?;
        scan.found.sort_by(|left, right| left.key.cmp(&right.key));
        Ok(scan.found)
    }

    /// The file of `key` and its revision, under a lock that other processes respect too.
    fn locked(&self, key: &str, condition: Condition) -> Result<(File, PathBuf, Option<Revision>)> {
        let selector = Selector::Key(key.to_owned());
        let path = self.path(&selector)?;
        if self.purpose == Purpose::Records {
            // A record must not make a store's folder, which would then look empty and not missing.
            self.resolved_root()?;
        }
        fs::create_dir_all(&self.root).map_err(|error| file_error(&self.root, error))?;
        let lock = keystrata_io::files::lock_folder(&self.root)?;
        let root = self.resolved_root()?;
        let nearest_existing = path.ancestors().find_map(|part| part.canonicalize().ok());
        if !nearest_existing.is_some_and(|existing| existing.starts_with(root)) {
            return Err(escapes(key));
        }
        let current = self.scan(&Query::new(selector))?.pop().map(|found| found.revision);
        if condition.admits(current) { Ok((lock, path, current)) } else { Err(condition.conflict(key)) }
    }

    pub(crate) fn put(&self, key: &str, value: &[u8], condition: Condition) -> Result<Revision> {
        let (_lock, path, current) = self.locked(key, condition)?;
        let is_blocked = path.is_dir() || path.ancestors().skip(1).any(Path::is_file);
        if is_blocked {
            return Err(bad_key(key, "a key cannot be both a value and the prefix of others"));
        }
        if let Some(parent) = path.parent() {
            fs::create_dir_all(parent).map_err(|error| file_error(&path, error))?;
        }
        // The clock is too coarse to tell two quick writes apart, and may have gone back.
        let next = revision_of(SystemTime::now()).0.max(current.map_or(0, |current| current.0.saturating_add(1)));
        AtomicWrite { modified: Some(UNIX_EPOCH + Duration::from_micros(next)), ..AtomicWrite::default() }
            .write(&path, value)?;
        fs::metadata(&path).map(|metadata| revision(&metadata)).map_err(|error| file_error(&path, error))
    }

    pub(crate) fn remove_expired_beside(&self, key: &str) -> Result<()> {
        let (_lock, path, _) = self.locked(key, Condition::Always)?;
        let remove = || {
            for entry in fs::read_dir(path.with_file_name(""))? {
                let entry = entry?;
                if has_expired(&entry.metadata()?) {
                    fs::remove_file(entry.path())?;
                }
            }
            Ok(())
        };
        remove().map_err(|error| file_error(&path, error))
    }

    pub(crate) fn delete(&self, key: &str, condition: Condition) -> Result<()> {
        let (_lock, path, current) = self.locked(key, condition)?;
        if current.is_some() {
            fs::remove_file(&path).map_err(|error| file_error(&path, error))?;
            // Folders that are now empty go too, so that their names can be keys again.
            for folder in path.ancestors().skip(1) {
                if folder == self.root || fs::remove_dir(folder).is_err() {
                    break;
                }
            }
        }
        Ok(())
    }
}

fn escapes(key: &str) -> Error {
    Error::new(ErrorKind::Denied, "a link leads outside the store's folder")
        .at_key(key)
        .with_remedy("put the file itself in the folder")
}

struct Scan<'a> {
    folder: &'a Folder,
    root: PathBuf,
    query: &'a Query,
    found: Vec<KeyFile>,
    /// The folders being listed, so that a link back to one is not followed for ever.
    open: Vec<PathBuf>,
}

impl Scan<'_> {
    fn visit(&mut self, path: &Path, key: String) -> Result<()> {
        let resolved = path.canonicalize().and_then(|file| Ok((fs::metadata(&file)?, file)));
        let Some((metadata, file)) = unless_absent(resolved, path)? else {
            // A link within a Kubernetes volume leads nowhere for a moment, when its key is removed.
            if path.is_symlink() && self.folder.purpose == Purpose::Checkout {
                return Err(file_error(path, io::ErrorKind::NotFound.into()).with_remedy("mend or remove the link"));
            }
            return Ok(());
        };
        if !file.starts_with(&self.root) {
            return Err(escapes(&key));
        }
        let is_prefix = key.is_empty() || key.ends_with('/');
        if metadata.is_file() && self.folder.purpose == Purpose::Records && has_expired(&metadata) {
            return Ok(());
        } else if metadata.is_file() && !is_prefix {
            self.query.limits.check_values(self.found.len() + 1)?;
            self.found.push(KeyFile { key, file, revision: revision(&metadata), size: metadata.len() });
        } else if metadata.is_dir() && matches!(self.query.selector, Selector::Prefix(_)) && !self.open.contains(&file)
        {
            self.query.limits.check_depth(self.open.len() + 1)?;
            let prefix = if is_prefix { key } else { key + "/" };
            let entries = unless_absent(fs::read_dir(&file).and_then(Iterator::collect::<io::Result<Vec<_>>>), path)?;
            self.open.push(file);
            for entry in entries.unwrap_or_default() {
                let name = entry
                    .file_name()
                    .into_string()
                    .map_err(|name| keystrata_io::key_not_text(&name.to_string_lossy()))?;
                let key = format!("{prefix}{name}");
                if is_bookkeeping(&name) || [".git", ".hg", ".jj", ".svn"].contains(&name.as_str()) {
                    continue;
                } else if !is_key_segment(&name) {
                    self.leave_out(key, "no key can have such a name");
                } else if name.starts_with('.') && self.folder.purpose == Purpose::Checkout {
                    self.leave_out(key, "it is hidden");
                } else {
                    self.visit(&entry.path(), key)?;
                }
            }
            self.open.pop();
        } else if self.open.contains(&file) {
            self.leave_out(key, "it leads back to a folder above it");
        } else if !metadata.is_dir() && !metadata.is_file() {
            self.leave_out(key, "it is neither a file nor a folder");
        }
        Ok(())
    }

    fn leave_out(&self, key: String, why: &str) {
        if lock(&self.folder.left_out).insert(key.clone()) {
            tracing::warn!("`{key}` in {} is left out, since {why}", self.folder.root.display());
        }
    }
}

fn unless_absent<T>(outcome: io::Result<T>, path: &Path) -> Result<Option<T>> {
    match outcome {
        Err(error) if !is_absent(&error) => Err(file_error(path, error)),
        other => Ok(other.ok()),
    }
}
