//! Files: one by path, one found by a search, or all in a folder.

use std::cell::RefCell;
use std::collections::HashMap;
use std::fmt;
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use keystrata_core::{Error, ErrorKind, Level, Place, Result, Value};
use keystrata_io::files::{file_error, is_absent, read_optional};
use keystrata_io::lock;
use keystrata_io::watch::{Interest, is_editor_debris};

use super::decode::{Decoder, DocumentOptions, document_options, emptied};
use super::excerpt::{Excerpt, ExcerptOptions, excerpt_options};
use super::search::{Finder, Search, SearchOutcome};
use super::{Context, LocalSource, Schedule, Trigger};
use crate::engine::Content;
use crate::executor::guarded;
use crate::formats::read_included;

/// A source of one or more local files. By default it must exist.
///
/// ```
/// use keystrata::source::File;
///
/// # let folder = tempfile::tempdir().unwrap();
/// # std::env::set_current_dir(&folder).unwrap();
/// std::fs::write("app.yaml", "{port: 80, debug: true}").unwrap();
/// std::fs::write("app.prod.yaml", "debug: false").unwrap();
/// let config = keystrata::Config::builder()
///     .add_source(File::new("app.yaml").profile("prod"))
///     .add_source(File::folder("conf.d").optional())
///     .load_blocking()?;
/// assert_eq!((config.get::<u16>("port")?, config.get::<bool>("debug")?), (80, false));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Debug)]
#[must_use]
pub struct File {
    target: FileTarget,
    required: bool,
    options: DocumentOptions,
    excerpt: ExcerptOptions,
}

enum FileTarget {
    Path(PathBuf),
    Search(Search),
    Finder(Box<dyn Finder>),
    Folder(PathBuf),
    Tree(PathBuf),
}

impl File {
    fn with(target: FileTarget) -> Self {
        Self { target, required: true, options: DocumentOptions::default(), excerpt: ExcerptOptions::default() }
    }

    /// The file at `path`. Its extension implies its format.
    pub fn new(path: impl Into<PathBuf>) -> Self {
        Self::with(FileTarget::Path(path.into()))
    }

    /// The first file that `search` finds.
    pub fn search(search: Search) -> Self {
        Self::with(FileTarget::Search(search))
    }

    /// The first of `finder`'s candidates that exists.
    pub fn found_by(finder: impl Finder) -> Self {
        Self::with(FileTarget::Finder(Box::new(finder)))
    }

    /// Each file in a `conf.d` folder that has a format's extension, in name order, the last
    /// winning. Hidden files and editors' backups are passed over.
    pub fn folder(path: impl Into<PathBuf>) -> Self {
        Self::with(FileTarget::Folder(path.into()))
    }

    /// Like [`folder`](Self::folder), with the folders beneath it too, in path order.
    pub fn folder_recursive(path: impl Into<PathBuf>) -> Self {
        Self::with(FileTarget::Tree(path.into()))
    }

    /// Lets the file be absent. It is read when it appears, and falls away when it is removed. The same goes for the
    /// part that is [selected](Self::select).
    pub fn optional(mut self) -> Self {
        self.required = false;
        self
    }

    document_options!();
    excerpt_options!();

    pub(super) fn open(mut self, context: &Arc<Context>) -> Result<FileSource> {
        let name: Arc<str> = format!("{:?}", self.target).into();
        // The path is made absolute now, so that a later change of the working folder changes nothing.
        if let FileTarget::Path(path) | FileTarget::Folder(path) | FileTarget::Tree(path) = &mut self.target {
            *path = absolute(path)?;
        }
        let decoder = Decoder::new(self.options, Level::FILE, context).map_err(|error| error.in_source(&name))?;
        let working = absolute(Path::new("."))?;
        Ok(FileSource {
            excerpt: Excerpt::new(&self.excerpt, &context.rules).map_err(|error| error.in_source(&name))?,
            name,
            target: self.target,
            required: self.required,
            working,
            decoder,
            memory: Mutex::default(),
        })
    }
}

fn absolute(path: &Path) -> Result<PathBuf> {
    std::path::absolute(path).map_err(|error| file_error(path, error))
}

impl fmt::Debug for FileTarget {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        match self {
            Self::Path(path) | Self::Folder(path) | Self::Tree(path) => write!(out, "{}", path.display()),
            Self::Search(search) => write!(out, "{search}"),
            Self::Finder(_) => out.write_str("file search"),
        }
    }
}

pub(super) struct FileSource {
    name: Arc<str>,
    target: FileTarget,
    required: bool,
    working: PathBuf,
    decoder: Decoder,
    excerpt: Excerpt,
    memory: Mutex<HashMap<PathBuf, Parsed>>,
}

/// A file's trees, one for each selected part, and everything that they were made from.
#[derive(Clone)]
struct Parsed {
    digest: u64,
    was_blank: bool,
    /// HOCON's own `${NAME}` reads the environment, which a reload must do again.
    may_read_variables: bool,
    included: Vec<(PathBuf, u64)>,
    trees: Vec<Value>,
}

fn digest(content: impl std::hash::Hash) -> u64 {
    use std::hash::BuildHasher;
    std::hash::BuildHasherDefault::<std::hash::DefaultHasher>::default().hash_one(content)
}

impl FileSource {
    /// The files that would be read, without their profile overlays.
    fn locate(&self) -> Result<SearchOutcome> {
        match &self.target {
            FileTarget::Path(path) => Ok(SearchOutcome::first_of(vec![path.clone()])),
            FileTarget::Search(search) => {
                search.run(&self.working, self.decoder.format.as_deref(), &self.decoder.context)
            }
            FileTarget::Finder(finder) => Ok(SearchOutcome::first_of(
                guarded("a finder", || finder.candidates())?.iter().map(|path| self.working.join(path)).collect(),
            )),
            FileTarget::Folder(folder) | FileTarget::Tree(folder) => {
                let interest = if matches!(self.target, FileTarget::Tree(_)) {
                    Interest::Tree(folder.clone())
                } else {
                    Interest::Folder(folder.clone())
                };
                let found = self.list(folder, 0)?;
                Ok(SearchOutcome { found, tried: vec![folder.display().to_string()], interests: vec![interest] })
            }
        }
    }

    /// Lists the files to read in `folder`. Returns `None` if there is no such folder.
    fn list(&self, folder: &Path, depth: usize) -> Result<Option<Vec<PathBuf>>> {
        self.decoder.context.rules.limits.check_depth(depth)?;
        let mut paths: Vec<PathBuf> =
            match folder.read_dir().and_then(|entries| entries.map(|entry| Ok(entry?.path())).collect()) {
                Ok(paths) => paths,
                Err(error) if is_absent(&error) => return Ok(None),
                Err(error) => return Err(file_error(folder, error)),
            };
        paths.sort();
        let mut files = Vec::new();
        for path in &paths {
            let name = path.file_name().unwrap_or_default().to_string_lossy();
            if name.starts_with('.') || is_editor_debris(&name) {
                continue;
            }
            if path.is_dir() && matches!(self.target, FileTarget::Tree(_)) {
                files.extend(self.list(path, depth + 1)?.unwrap_or_default());
            } else if path.is_file()
                && self.decoder.context.formats.implied_by(&name).is_some()
                && (self.decoder.decryptor.is_some() || !name.to_ascii_lowercase().ends_with(".age"))
                && (self.decoder.profiles.is_empty() || !is_overlay(path, &paths))
            {
                files.push(path.clone());
            }
        }
        Ok(Some(files))
    }

    fn with_overlays(&self, files: Vec<PathBuf>) -> Vec<PathBuf> {
        let mut all = Vec::new();
        for file in files {
            all.push(file.clone());
            all.extend(self.decoder.profiles.iter().map(|profile| overlay(&file, profile)));
        }
        all
    }

    fn not_found(&self, tried: &[String]) -> Error {
        let message = match &self.target {
            FileTarget::Path(_) => "there is no such file".to_owned(),
            FileTarget::Folder(_) | FileTarget::Tree(_) => "there is no such folder".to_owned(),
            FileTarget::Search(_) | FileTarget::Finder(_) => format!("no file was found; tried {}", tried.join(", ")),
        };
        let is_plain_path = matches!(self.target, FileTarget::Path(_)) && self.decoder.decryptor.is_none();
        let remedy = if is_plain_path {
            "create it, or use `File::optional` in place of `File::new`"
        } else {
            "create it, or mark the source optional"
        };
        Error::new(ErrorKind::NotFound, message).with_remedy(remedy)
    }

    fn is_current(&self, parsed: &Parsed, content: u64, trigger: Trigger) -> bool {
        let limits = &self.decoder.context.rules.limits;
        let is_same =
            |(path, known): &(PathBuf, u64)| read_included(path, limits).is_ok_and(|bytes| digest(bytes) == *known);
        parsed.digest == content
            && parsed.included.iter().all(is_same)
            && (trigger == Trigger::Watch || !(self.decoder.interpolates() || parsed.may_read_variables))
    }

    fn parse(&self, path: &Path, bytes: &[u8], content: u64, is_required: bool) -> Result<Parsed> {
        let limits = self.decoder.context.rules.limits;
        let included = RefCell::new((Vec::new(), bytes.len()));
        let include = |name: &str| {
            let file = path.parent().unwrap_or(path).join(name);
            let bytes = read_included(&file, &limits)?;
            let (files, total) = &mut *included.borrow_mut();
            *total += bytes.as_ref().map_or(0, Vec::len);
            limits.check_bytes(*total)?;
            files.push((file.clone(), digest(&bytes)));
            Ok(bytes.map(|bytes| (Place::File(file), bytes)))
        };
        let environment = self.decoder.context.environment();
        let parsing = self.decoder.remote_context().for_local_file(&include, &environment);
        // A signature is bound to the name that the signer knew, not to where the file is mounted.
        let name = path.file_name().unwrap_or_default().to_string_lossy();
        let tree =
            self.decoder.decode(&name, bytes, &self.excerpt.shape(), Place::File(path.to_owned()), &parsing)?.tree;
        let trees = self.excerpt.of(tree, is_required, &self.decoder.context.rules)?;
        let may_read_variables = bytes.windows(2).any(|pair| pair == b"${");
        Ok(Parsed {
            digest: content,
            may_read_variables,
            was_blank: bytes.trim_ascii().is_empty(),
            included: included.take().0,
            trees,
        })
    }
}

/// The path of a profile's overlay, such as `app.prod.yaml` for `app.yaml`, and `.env.prod` for `.env`.
fn overlay(file: &Path, profile: &str) -> PathBuf {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    let bare = [".gpg", ".pgp", ".asc", ".age"].iter().find_map(|suffix| name.strip_suffix(suffix)).unwrap_or(&name);
    let (stem, extensions) = name.split_at(bare.rfind('.').filter(|dot| *dot > 0).unwrap_or(bare.len()));
    file.with_file_name(format!("{stem}.{profile}{extensions}"))
}

/// Whether `file` is some profile's overlay of one of its `siblings`.
fn is_overlay(file: &Path, siblings: &[PathBuf]) -> bool {
    let name = file.file_name().unwrap_or_default().to_string_lossy();
    name.split('.').any(|profile| siblings.iter().any(|base| overlay(base, profile) == file))
}

impl LocalSource for FileSource {
    fn name(&self) -> Arc<str> {
        self.name.clone()
    }

    fn read(&self, trigger: Trigger) -> Result<Content> {
        let SearchOutcome { found, tried, .. } = self.locate()?;
        if found.is_none() && self.required {
            return Err(self.not_found(&tried));
        }
        let keys = self.decoder.refresh_keys()?;
        let mut memory = lock(&self.memory);
        let found = found.unwrap_or_default();
        let mut content = Content::default();
        let mut remembered = HashMap::new();
        for path in self.with_overlays(found.clone()) {
            let Some(bytes) = read_optional(&path, &self.decoder.context.rules.limits)? else {
                // The file has gone since it was located, or is an overlay that does not exist.
                if self.required && found.contains(&path) {
                    return Err(self.not_found(&tried));
                }
                continue;
            };
            let content_digest = digest((&bytes, keys));
            // An overlay, or one file of a folder, need not have every part.
            let is_required = self.required
                && found.contains(&path)
                && !matches!(self.target, FileTarget::Folder(_) | FileTarget::Tree(_));
            let parsed = match memory.get(&path) {
                Some(known) if self.is_current(known, content_digest, trigger) => Ok(known.clone()),
                Some(known) if !known.was_blank && bytes.trim_ascii().is_empty() => Err(emptied()),
                _ => self.parse(&path, &bytes, content_digest, is_required),
            };
            let parsed = parsed.map_err(|error| error.in_source(path.display()))?;
            let name: Arc<str> = path.display().to_string().into();
            content.layers.extend(parsed.trees.iter().map(|tree| self.decoder.layer(name.clone(), tree.clone())));
            content.files.push(path.clone());
            remembered.insert(path, parsed);
        }
        *memory = remembered;
        Ok(content)
    }

    fn interests(&self) -> Vec<Interest> {
        // If locating fails, so does the read that follows, and that is where it is reported.
        let SearchOutcome { found, mut interests, .. } = self.locate().unwrap_or_default();
        let included: Vec<PathBuf> = lock(&self.memory)
            .values()
            .flat_map(|parsed| parsed.included.iter().map(|(path, _)| path.clone()))
            .collect();
        interests.extend(
            [self.with_overlays(found.unwrap_or_default()), included, self.decoder.key_files()]
                .concat()
                .into_iter()
                .map(Interest::File),
        );
        interests
    }

    fn excerpt_of(&self, file: &Path) -> Option<(Level, &Excerpt)> {
        let resolved = |path: &Path| path.canonicalize().or_else(|_| std::path::absolute(path)).ok();
        let file = resolved(file)?;
        let mut paths: Vec<PathBuf> = lock(&self.memory).keys().cloned().collect();
        if let FileTarget::Path(path) = &self.target {
            paths.push(path.clone());
        }
        let reads_file = paths.iter().any(|path| resolved(path).as_ref() == Some(&file));
        if reads_file { Some((self.decoder.level, &self.excerpt)) } else { None }
    }

    fn schedule(&self) -> Option<Schedule> {
        Some(Schedule::FILES)
    }
}
