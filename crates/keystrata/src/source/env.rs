//! Environment variables and `.env` files.

use std::collections::{BTreeMap, BTreeSet, HashSet};
use std::path::{Path, PathBuf};
use std::sync::{Arc, Mutex};

use keystrata_core::format::{ParseContext, Purpose};
use keystrata_core::internal::{Layer, Variable};
use keystrata_core::store_options::Environment;
use keystrata_core::{Error, ErrorKind, Level, Map, Place, Result, Value};
use keystrata_io::files::read;
use keystrata_io::lock;
use keystrata_io::watch::Interest;

use super::decode::text_leaf;
use super::links::service_links;
use super::{Context, LocalSource, Schedule, Trigger};
use crate::engine::Content;
use crate::formats::read_plain;

/// Environment variables as a source. They are read at load and at each reload.
///
/// `APP_POOL_MAX_SIZE` is matched against the keys of the other sources and the fields of the
/// type being read, so it reaches `pool.max_size` or `pool.maxSize`. `__` marks a level outright.
/// Values stay text until they are read; a list is `a,b` or JSON. The variables that Kubernetes
/// sets for a Service are left out, unless [`bind`](Self::bind) or [`only`](Self::only) names them.
///
/// ```
/// use keystrata::source::Env;
///
/// let config = keystrata::Config::builder()
///     .environment([("APP_POOL_MAX_SIZE", "4"), ("PORT", "80")].into_iter().collect())
///     .add_source(Env::prefixed("APP").bind("http.port", ["PORT"]))
///     .load_blocking()?;
/// assert_eq!((config.get::<u8>("pool.max_size")?, config.get::<u16>("http.port")?), (4, 80));
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug, Default)]
#[must_use]
pub struct Env {
    pub(crate) prefix: Option<String>,
    bindings: Vec<(String, Vec<String>)>,
    replacements: Vec<(String, String)>,
    bound: BTreeSet<String>,
    allowed: Option<BTreeSet<String>>,
    excluded: BTreeSet<String>,
    keeps_empty: bool,
    reads_secret_files: bool,
    dotenv_files: Vec<PathBuf>,
    level: Option<Level>,
}

impl Env {
    /// Every variable that starts with `prefix` and `_`. The empty prefix takes them all.
    pub fn prefixed(prefix: &str) -> Self {
        Self { prefix: Some(prefix.trim_end_matches('_').to_ascii_uppercase()), ..Self::default() }
    }

    /// A source with no variables but those that are [bound](Self::bind).
    pub fn bound_only() -> Self {
        Self::default()
    }

    /// Gives `path` the value of the first of `names` that is set. The names are complete: the
    /// prefix is not added.
    pub fn bind(mut self, path: &str, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        let names: Vec<String> = names.into_iter().map(Into::into).collect();
        self.bound.extend(names.clone());
        self.bindings.push((path.to_owned(), names));
        self
    }

    /// Declares that `in_key` is written as `in_name` in variables, as `.` might be `_DOT_`. `_`
    /// already stands for any punctuation.
    pub fn key_replacer(mut self, in_key: &str, in_name: &str) -> Self {
        self.replacements.push((in_key.to_owned(), in_name.to_owned()));
        self
    }

    /// Takes only these variables by prefix. The names are complete.
    pub fn only(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.allowed.get_or_insert_default().extend(names.into_iter().map(Into::into));
        self
    }

    /// Leaves out these variables, though they have the prefix. The names are complete.
    pub fn except(mut self, names: impl IntoIterator<Item = impl Into<String>>) -> Self {
        self.excluded.extend(names.into_iter().map(Into::into));
        self
    }

    /// Takes an empty variable as empty text. By default it counts as unset.
    pub fn allow_empty(mut self) -> Self {
        self.keeps_empty = true;
        self
    }

    /// Reads `NAME` from the file that `NAME_FILE` names, as Docker secrets are passed, and marks
    /// it secret. A name that spells a key of another source or of a section, as `TLS_CERT_FILE` may, sets
    /// that key instead. [Bind](Self::bind) any other that really ends in `_FILE`, or whose file may be missing.
    pub fn secret_files(mut self) -> Self {
        self.reads_secret_files = true;
        self
    }

    /// Also takes variables from a `.env` file, if it exists. A later file beats an earlier one,
    /// and the real environment beats them all. It needs the `dotenv` feature.
    pub fn dotenv(mut self, file: impl Into<PathBuf>) -> Self {
        self.dotenv_files.push(file.into());
        self
    }

    /// Ranks the source at this level.
    pub fn level(mut self, level: Level) -> Self {
        self.level = Some(level);
        self
    }

    pub(super) fn open(mut self, context: &Arc<Context>) -> EnvSource {
        for file in &mut self.dotenv_files {
            // A path that cannot be made absolute cannot be read either, and is reported then.
            *file = std::path::absolute(&file).unwrap_or_else(|_| file.clone());
        }
        EnvSource { options: self, context: context.clone(), memory: Mutex::default() }
    }

    /// `name` without the prefix, if it has it.
    fn unprefixed<'a>(&self, name: &'a str) -> Option<&'a str> {
        let prefix = self.prefix.as_ref()?;
        let (start, rest) = name.split_at_checked(prefix.len())?;
        if !start.eq_ignore_ascii_case(prefix) {
            return None;
        }
        let rest = if prefix.is_empty() { rest } else { rest.strip_prefix('_')? };
        let rest = rest.trim_start_matches('_');
        if rest.contains(char::is_alphanumeric) { Some(rest) } else { None }
    }

    fn is_bound(&self, name: &str) -> bool {
        self.bound.contains(name)
    }

    fn wants(&self, name: &str) -> bool {
        let is_among = |names: &BTreeSet<String>| names.contains(name);
        self.is_bound(name)
            || (self.unprefixed(name).is_some()
                && self.allowed.as_ref().is_none_or(is_among)
                && !is_among(&self.excluded))
    }

    /// The variable whose value is in the file that the variable `name` points to.
    fn secret_of<'a>(&self, name: &'a str) -> Option<&'a str> {
        let plain = name.strip_suffix("_FILE")?;
        if self.reads_secret_files && !self.is_bound(name) && self.wants(plain) { Some(plain) } else { None }
    }
}

pub(super) struct EnvSource {
    options: Env,
    context: Arc<Context>,
    memory: Mutex<Memory>,
}

#[derive(Default)]
struct Memory {
    environment: Environment,
    secret_files: Vec<PathBuf>,
    /// The variables of Kubernetes Services that have been left out, and warned about.
    links: BTreeSet<String>,
    last: Vec<(Variables, Layer)>,
}

/// What one `.env` file, or the environment itself, sets.
type Variables = BTreeMap<String, Value>;

impl EnvSource {
    fn remember_environment(&self, memory: &mut Memory) {
        memory.environment = self.context.environment();
        let is_named = |name: &str| self.options.is_bound(name) || self.options.allowed.is_some();
        let mut links = service_links(&memory.environment);
        links.retain(|name| self.options.wants(name) && !is_named(name));
        if !links.is_subset(&memory.links) {
            let names = links.iter().map(String::as_str).collect::<Vec<_>>().join(", ");
            tracing::warn!("{names} are the links of a Kubernetes Service, and are left out; bind one to use it");
        }
        memory.links = links;
    }

    /// The variables of each `.env` file and then of the environment, each name only where it wins.
    fn gather(&self, memory: &Memory, files: &mut Vec<PathBuf>) -> Result<Vec<Variables>> {
        let environment = &memory.environment;
        let limits = self.context.rules.limits;
        let is_relevant = |name: &str| self.options.wants(name) || self.options.secret_of(name).is_some();
        let is_set = |value: &Value| self.options.keeps_empty || value.as_str() != Some("");
        let mut ranks: Vec<Variables> = Vec::new();
        for file in &self.options.dotenv_files {
            let format = self.context.formats.named("dotenv")?;
            let Some(bytes) = read_plain(file, &limits)? else { continue };
            let source = file.display().to_string();
            let mut purpose = Purpose::default();
            purpose.source = Some(&source);
            let tree = format
                .parse(&bytes, &ParseContext::new(limits).for_purpose(purpose))
                .map_err(|error| error.in_source(file.display()))?
                .placed(Place::File(file.clone()));
            let pairs = tree
                .as_map()
                .into_iter()
                .flat_map(Map::iter)
                .filter(|(name, value)| is_relevant(name) && is_set(value));
            ranks.push(pairs.map(|(name, value)| (name.to_owned(), value.clone())).collect());
            files.push(file.clone());
        }
        let mut variables = Variables::new();
        for name in environment.names().filter(|name| is_relevant(name) && !memory.links.contains(*name)) {
            let value = environment
                .get_even_empty(name)?
                .map(|text| Value::text(text).placed(Place::Variable(name.to_owned())));
            variables.extend(value.filter(is_set).map(|value| (name.to_owned(), value)));
        }
        ranks.push(variables);
        let mut set_higher = HashSet::new();
        for variables in ranks.iter_mut().rev() {
            let plain = |name: &String| self.options.secret_of(name).unwrap_or(name).to_owned();
            variables.retain(|name, _| !set_higher.contains(&plain(name)));
            set_higher.extend(variables.keys().map(plain));
        }
        Ok(ranks)
    }

    /// Replaces each `_FILE` variable with its secret. Returns the paths that were given, each by the name of the
    /// variable that it is for.
    fn read_secret_files(&self, variables: &mut Variables, files: &mut Vec<PathBuf>) -> Result<Variables> {
        let mut paths = Variables::new();
        for name in variables.keys().cloned().collect::<Vec<_>>() {
            let Some(plain) = self.options.secret_of(&name) else { continue };
            let place = Place::Variable(name.clone());
            paths.extend(variables.get(&name).map(|path| (plain.to_owned(), path.clone())));
            let Some(path) = variables.remove(&name).and_then(|path| path.to_text()).filter(|path| !path.is_empty())
            else {
                continue;
            };
            files.push(path.clone().into());
            let secret = read(Path::new(&path), &self.context.rules.limits).and_then(|bytes| text_leaf(&bytes));
            let secret = secret.map_err(|error| {
                Error::new(error.kind(), format!("cannot read {path}: {}", error.message()))
                    .in_source(&place)
                    .with_remedy("point it at a readable text file; if the path itself is the value, bind the variable")
                    .with_cause(error)
            })?;
            if variables.insert(plain.to_owned(), secret.into_secret().placed(place.clone())).is_some() {
                return Err(Error::new(ErrorKind::Ambiguous, format!("{plain} is set too"))
                    .in_source(place)
                    .with_remedy("unset one of them"));
            }
        }
        Ok(paths)
    }

    fn layer(&self, variables: &Variables, paths: &Variables) -> Result<Layer> {
        let options = &self.options;
        let rules = &self.context.rules;
        let mut tree = Layer::assignments();
        for (path, names) in &options.bindings {
            if let Some(value) = names.iter().find_map(|name| variables.get(name)) {
                tree.set_path(&rules.parse_path(path)?, value.clone(), rules.case)?;
            }
        }
        let matched = variables.iter().filter(|(name, _)| !options.is_bound(name)).filter_map(|(name, value)| {
            let file = paths.get(name).cloned();
            let replacements = options.replacements.iter().filter(|(_, in_name)| !in_name.is_empty() && in_name != "_");
            let name = replacements
                .fold(options.unprefixed(name)?.to_owned(), |name, (in_key, in_name)| name.replace(in_name, in_key));
            Some(Variable { name: name.replace(&rules.delimiter, "__"), value: value.clone(), file })
        });
        Ok(Layer {
            variables: Some(matched.collect()),
            ..Layer::new(self.name(), options.level.unwrap_or(Level::ENV), tree)
        })
    }
}

impl LocalSource for EnvSource {
    fn name(&self) -> Arc<str> {
        match self.options.prefix.as_deref() {
            None | Some("") => "environment".into(),
            Some(prefix) => format!("environment {prefix}_*").into(),
        }
    }

    fn read(&self, trigger: Trigger) -> Result<Content> {
        let mut memory = lock(&self.memory);
        if trigger == Trigger::Reload {
            self.remember_environment(&mut memory);
        }
        let mut files = Vec::new();
        let ranks = self.gather(&memory, &mut files)?;
        let mut read = Vec::new();
        memory.secret_files.clear();
        for (rank, mut variables) in ranks.into_iter().enumerate() {
            let paths = self.read_secret_files(&mut variables, &mut memory.secret_files)?;
            let is_same = |known: &Variables| {
                known.keys().eq(variables.keys())
                    && known.values().zip(variables.values()).all(|(known, now)| known.is_identical(now))
            };
            let layer = match memory.last.get(rank) {
                Some((known, layer)) if is_same(known) && (trigger == Trigger::Watch || paths.is_empty()) => {
                    layer.clone()
                }
                _ => self.layer(&variables, &paths)?,
            };
            read.push((variables, layer));
        }
        memory.last = read;
        Ok(Content { files, ..Content::of(memory.last.iter().map(|(_, layer)| layer.clone()).collect()) })
    }

    fn interests(&self) -> Vec<Interest> {
        self.options.dotenv_files.iter().chain(&lock(&self.memory).secret_files).cloned().map(Interest::File).collect()
    }

    fn schedule(&self) -> Option<Schedule> {
        if self.interests().is_empty() { None } else { Some(Schedule::FILES) }
    }
}
