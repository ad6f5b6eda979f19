//! The things that can be declared: a section, or a single setting.

use std::any::TypeId;
use std::fmt;
use std::marker::PhantomData;
use std::sync::Arc;

use keystrata_core::internal::{Choices, choices, fields_missed, unused_keys};
use keystrata_core::{Error, ErrorKind, KeyPath, Problem, Result, Snapshot, Value};
use schemars::{JsonSchema, SchemaGenerator};
use serde::Serialize;
use serde::de::DeserializeOwned;
use serde_json::Value as Json;

use super::last_read::{LastRead, TypedRead};
use super::{Declaration, Schema};
use crate::engine::subscription::{Called, changed_value};
use crate::{Config, ConfigBuilder, Live, Report};

/// A type that knows its own section, so that `main` need not. `#[settings(section = "…")]`
/// implements it.
pub trait Settings: DeserializeOwned + JsonSchema + Send + Sync + 'static {
    /// The section with its path, validators and handlers.
    fn section() -> Section<Self>;
}

/// A type with checks of its own. `#[settings]` implements it, and calls it on nested fields.
pub trait Validate {
    /// Adds whatever is wrong to `report`.
    fn validate(&self, report: &mut Report<'_>);
}

type Check<T> = Box<dyn Fn(&T, &mut Report<'_>) + Send + Sync>;
type Handler<T> = Box<dyn FnMut(Arc<T>) + Send>;
/// A function that reads the section at a path as its type, strictly or not.
pub(super) type ErasedCheck = Arc<dyn Fn(&Snapshot, &KeyPath, bool) -> Checked + Send + Sync>;
/// A function that returns the keys that a section's type does not know.
pub(super) type UnknownKeys = fn(&Snapshot, &str) -> Vec<Problem>;
/// A function that returns the paths of the keys that a section's type does not know, and of the values that it drops.
pub(super) type UnusedKeys = fn(&Snapshot, &str) -> Result<Vec<String>>;
/// A function that returns what a section's type shows of the names and variants that it takes.
pub(super) type ChoicesIn = fn(&Snapshot, &str) -> Result<Choices>;
/// A function that returns the required fields that a section's type has done without.
pub(super) type MissedFields = fn(&Snapshot, &str) -> Vec<&'static str>;

/// A section that has been read.
pub(super) struct Checked {
    /// What the section's type was given, wherever only the type could settle that.
    pub(super) settled_values: Vec<(KeyPath, Value)>,
    /// The section's path and the key at which the read failed, if it did.
    pub(super) stop: Option<(KeyPath, KeyPath)>,
    pub(super) has_read: bool,
    /// The key at which the read failed, if it did so because that key has no value.
    pub(super) missing_key: Option<KeyPath>,
    pub(super) validate: Box<dyn FnOnce(&mut Report<'_>)>,
}

/// A section's handler without its type. It is given the snapshot that it saw last, if any, and the newest.
pub(super) type ErasedHandler = Box<dyn FnMut(Option<&Snapshot>, &Snapshot, &str) -> Result<Called> + Send>;

/// A typed part of the configuration. Its defaults, docs and constraints come from `T`.
///
/// ```
/// use keystrata::schema::Section;
///
/// #[keystrata::settings]
/// struct Pool {
///     size: u32,
/// }
///
/// let pool = Section::<Pool>::new("db.pool").defaults(serde_json::json!({ "size": 8 })).validate(|pool, report| {
///     if pool.size == 0 {
///         report.add("size", "expected at least 1");
///     }
/// });
/// let config = keystrata::Config::builder().add_section(pool).load_blocking()?;
/// assert!(config.set("db.pool.size", 0).is_err());
/// assert_eq!(config.section::<Pool>()?.load().size, 8);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[must_use]
pub struct Section<T> {
    item: Item,
    checks: Vec<Check<T>>,
    handlers: Vec<Handler<T>>,
}

/// A declaration without its type.
pub(crate) struct Item {
    pub(super) path: String,
    pub(super) type_id: Option<TypeId>,
    pub(super) type_name: &'static str,
    pub(super) schema: fn(&mut SchemaGenerator) -> schemars::Schema,
    /// Keywords to lay over the type's own schema.
    pub(super) keywords: serde_json::Map<String, Json>,
    pub(super) failure: Option<Error>,
    pub(super) is_disabled: bool,
    pub(super) switch: Option<String>,
    pub(super) check: Option<ErasedCheck>,
    pub(super) unknown_keys: UnknownKeys,
    pub(super) unused_keys: UnusedKeys,
    pub(super) choices: ChoicesIn,
    pub(super) missed_fields: MissedFields,
    pub(super) handler: Option<ErasedHandler>,
}

impl<T: DeserializeOwned + JsonSchema + Send + Sync + 'static> Section<T> {
    /// A section at `path`, which may lie within another. `""` is the root.
    pub fn new(path: &str) -> Self {
        let item = Item {
            path: path.to_owned(),
            type_id: Some(TypeId::of::<T>()),
            type_name: std::any::type_name::<T>(),
            schema: SchemaGenerator::subschema_for::<T>,
            keywords: serde_json::Map::new(),
            failure: None,
            is_disabled: false,
            switch: None,
            check: None,
            unknown_keys: |snapshot, path| {
                let Err(error) = snapshot.get_strict::<T>(path) else { return Vec::new() };
                error.problems().iter().filter(|problem| problem.message == "unknown key").cloned().collect()
            },
            unused_keys: unused_keys::<T>,
            choices: choices::<T>,
            missed_fields: |snapshot, path| fields_missed(|| drop(snapshot.get::<T>(path))),
            handler: None,
        };
        Self { item, checks: Vec::new(), handlers: Vec::new() }
    }

    /// Moves the section to `path`.
    pub fn at(mut self, path: &str) -> Self {
        self.item.path = path.to_owned();
        self
    }

    /// Gives the section these defaults, in place of its type's.
    pub fn defaults(mut self, defaults: impl Serialize) -> Self {
        let as_json = |value: Value| {
            serde_json::to_value(value.revealed()).map_err(|error| Error::from_cause(ErrorKind::Type, &error))
        };
        match crate::config::serialized(&self.item.path, &defaults).and_then(as_json) {
            Ok(json) => drop(self.item.keywords.insert("default".into(), json)),
            Err(error) => self.item.failure = Some(error),
        }
        self
    }

    /// Adds a check that every update must pass.
    pub fn validate(mut self, check: impl Fn(&T, &mut Report<'_>) + Send + Sync + 'static) -> Self {
        self.checks.push(Box::new(check));
        self
    }

    /// Calls `handler` with the value before the load returns, and after each change to the
    /// section, once the whole update has been accepted.
    pub fn on_change(mut self, handler: impl FnMut(Arc<T>) + Send + 'static) -> Self {
        self.handlers.push(Box::new(handler));
        self
    }

    /// Keeps the section's keys claimed, but gives it no defaults, checks, flags, docs or handler.
    pub fn disabled(mut self) -> Self {
        self.item.is_disabled = true;
        self
    }

    /// Lets the configuration disable the section. While its boolean `key` is false, it is neither validated nor
    /// handled.
    pub fn enabled_by(mut self, key: &str) -> Self {
        self.item.switch = Some(key.to_owned());
        self
    }

    fn erase(self) -> Item {
        let Self { mut item, checks, mut handlers } = self;
        let checks = Arc::new(checks);
        let last = LastRead::<T>::default();
        item.check = Some(Arc::new(move |snapshot, path, is_strict| {
            let TypedRead { outcome, settled_values, stop } = last.read(snapshot, path, is_strict);
            let checks = checks.clone();
            let path = path.clone();
            let has_read = outcome.is_ok();
            let is_missing = outcome.as_ref().is_err_and(|error| error.kind() == ErrorKind::Missing);
            let missing_key = if is_missing { stop.as_ref().map(|(_, key)| key.clone()) } else { None };
            let validate = move |report: &mut Report<'_>| match outcome {
                Ok(value) => checks.iter().for_each(|check| check(&value, &mut report.at(&path))),
                Err(error) => report.push_error(&error),
            };
            Checked { settled_values, stop, has_read, missing_key, validate: Box::new(validate) }
        }));
        if !handlers.is_empty() {
            item.handler = Some(Box::new(move |old, new, path| {
                let value = old.map_or_else(|| new.get::<T>(path).map(Some), |old| changed_value(old, new, path))?;
                let Some(value) = value.map(Arc::new) else { return Ok(Called::No) };
                for handler in &mut handlers {
                    handler(value.clone());
                }
                Ok(Called::Yes)
            }));
        }
        item
    }
}

impl<T> fmt::Debug for Section<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Section<{}>({:?})", self.item.type_name, self.item.path)
    }
}

/// One typed value, with its key, default, aliases, variables and flag.
///
/// ```
/// use keystrata::schema::Setting;
///
/// let workers = Setting::<u8>::new("workers").default(4).help("How many threads to run.");
/// let config = keystrata::Config::builder().setting(&workers).load_blocking()?;
/// assert_eq!(workers.get(&config)?, 4);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[must_use]
pub struct Setting<T> {
    path: String,
    keywords: serde_json::Map<String, Json>,
    default: Option<Result<Value>>,
    kind: PhantomData<fn() -> T>,
}

impl<T: DeserializeOwned + JsonSchema + Send + Sync + 'static> Setting<T> {
    /// A setting at `path`. It is required unless it has a default or `T` is an `Option`.
    pub fn new(path: &str) -> Self {
        Self { path: path.to_owned(), keywords: serde_json::Map::new(), default: None, kind: PhantomData }
    }

    fn with(mut self, keyword: &str, value: impl Into<Json>) -> Self {
        self.keywords.insert(keyword.to_owned(), value.into());
        self
    }

    fn with_one_more(mut self, keyword: &str, name: &str) -> Self {
        let earlier = self.keywords.remove(keyword).and_then(|names| names.as_array().cloned()).unwrap_or_default();
        self.with(keyword, [earlier, vec![name.into()]].concat())
    }

    /// Sets the setting's default, as a `T` or as it would be written in a file.
    pub fn default(self, value: impl Serialize) -> Self {
        Self { default: Some(crate::config::serialized(&self.path, &value)), ..self }
    }

    /// Describes the setting, for help and docs.
    pub fn help(self, text: &str) -> Self {
        self.with("description", text)
    }

    /// Adds a deprecated path for the setting.
    pub fn alias(self, old_path: &str) -> Self {
        self.with_one_more("x-aliases", old_path)
    }

    /// Adds a variable for the setting. The first variable that is set wins.
    pub fn env(self, name: &str) -> Self {
        self.with_one_more("x-env", name)
    }

    /// Names the setting's flag, without dashes.
    pub fn long(self, flag: &str) -> Self {
        self.with("x-flag", flag)
    }

    /// Gives the setting's flag a letter.
    pub fn short(self, letter: char) -> Self {
        self.with("x-short", letter.to_string())
    }

    /// Gives the setting no flag.
    pub fn no_flag(self) -> Self {
        self.with("x-flag", false)
    }

    /// Keeps the value that the setting has at the start.
    pub fn mark_static(self) -> Self {
        self.with("x-static", true)
    }

    /// Treats the setting as secret whichever source sets it.
    pub fn mark_secret(self) -> Self {
        self.with("x-secret", true)
    }

    /// Reads the setting's current value.
    pub fn get(&self, config: &Config) -> Result<T> {
        config.get(&self.path)
    }

    /// Returns a handle to the setting's value, which follows every change.
    pub fn live(&self, config: &Config) -> Result<Live<T>> {
        config.live(&self.path)
    }

    fn erase(&self) -> Item {
        let mut section = Section::<T>::new(&self.path);
        if let Some(Ok(default)) = &self.default {
            section = section.defaults(default.revealed());
        }
        let mut item = section.erase();
        item.keywords.extend(self.keywords.clone());
        item.failure = item.failure.or(self.default.clone().and_then(Result::err));
        // Many settings have one type, so none is found by it.
        Item { type_id: None, ..item }
    }
}

impl<T> fmt::Debug for Setting<T> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Setting({:?})", self.path)
    }
}

impl ConfigBuilder {
    /// Declares the section that `T` describes. Two declarations of one key fail the load.
    pub fn section<T: Settings>(self) -> Self {
        self.add_section(T::section())
    }

    /// Declares a section.
    pub fn add_section<T: DeserializeOwned + JsonSchema + Send + Sync + 'static>(self, section: Section<T>) -> Self {
        self.declare(|declared| declared.items.push(section.erase()))
    }

    /// Declares a single setting.
    pub fn setting<T: DeserializeOwned + JsonSchema + Send + Sync + 'static>(self, setting: &Setting<T>) -> Self {
        self.declare(|declared| declared.items.push(setting.erase()))
    }

    /// Refuses keys that no section or setting claims.
    pub fn strict(self) -> Self {
        self.declare(|declared| declared.is_strict = true)
    }

    /// Requires every snapshot to satisfy a JSON Schema.
    pub fn schema(self, schema: Schema) -> Self {
        self.declare(|declared| declared.schemas.push(schema))
    }

    /// What has been declared so far, for generating docs, samples and a JSON Schema.
    ///
    /// # Errors
    /// Two declarations clash, or a default does not fit its type.
    pub fn declaration(&self) -> Result<Declaration> {
        Declaration::of(self.declared_items(), self, false)
    }
}

impl Config {
    /// The section that was declared with the type `T`, following every change.
    ///
    /// # Errors
    /// `T` was declared never or twice, or its section is disabled and does not read as a `T`.
    pub fn section<T: DeserializeOwned + Send + Sync + 'static>(&self) -> Result<Live<T>> {
        let mut mounts = self.0.sections.iter().filter(|(kind, _)| *kind == TypeId::of::<T>());
        let first = mounts.next();
        let only = if mounts.next().is_none() { first } else { None };
        let Some((_, path)) = only else {
            let error = Error::new(
                ErrorKind::Usage,
                format!("`{}` is not the type of exactly one section", std::any::type_name::<T>()),
            );
            return Err(error.with_remedy("declare it with `ConfigBuilder::section`, or read it by path with `live`"));
        };
        self.live(&path.to_text(self.delimiter()))
    }
}
