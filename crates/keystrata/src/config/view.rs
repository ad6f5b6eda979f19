//! A live view of one part of a configuration.

use keystrata_core::{Explanation, KeyPath, Result, Value};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::{Config, Live, Subscription};

/// What lies beneath a prefix, for handing a component only its own part. Unlike Viper's `Sub`,
/// it follows changes. Paths are relative to the prefix, and errors name them in full.
///
/// ```
/// let config = keystrata::Config::builder().set_default("db.pool.size", 8).load_blocking()?;
/// let pool = config.sub("db.pool");
/// config.set("db.pool.size", 16)?;
/// assert_eq!(pool.get::<u32>("size")?, 16);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone)]
pub struct SubConfig {
    config: Config,
    prefix: String,
    /// The prefix followed by the delimiter. Every path beneath the prefix starts with this text.
    start: String,
}

impl SubConfig {
    pub(crate) fn new(config: Config, prefix: String) -> Self {
        let prefix = closed(prefix, config.delimiter());
        let start = if prefix.is_empty() { String::new() } else { format!("{prefix}{}", config.delimiter()) };
        Self { config, prefix, start }
    }

    /// Joins the path on the stack, so that reading a scalar allocates nothing here either.
    #[inline(always)]
    fn with_bytes<T>(&self, path: &str, act: impl FnOnce(&[u8]) -> T) -> T {
        let start = if path.is_empty() { &self.prefix } else { &self.start };
        let mut room = [0; 128];
        let Some(joined) = room.get_mut(..start.len() + path.len()) else {
            return act([start, path].concat().as_bytes());
        };
        joined[..start.len()].copy_from_slice(start.as_bytes());
        joined[start.len()..].copy_from_slice(path.as_bytes());
        act(joined)
    }

    fn with_path<T>(&self, path: &str, act: impl FnOnce(&str) -> T) -> T {
        self.with_bytes(path, |joined| act(&String::from_utf8_lossy(joined)))
    }

    /// See [`Config::get`].
    #[inline]
    pub fn get<T: DeserializeOwned>(&self, path: &str) -> Result<T> {
        match self.with_bytes(path, |path| self.config.get_plain(path)) {
            Some(typed) => Ok(typed),
            None => self.with_path(path, |path| self.config.get(path)),
        }
    }

    /// See [`Config::get_or`].
    pub fn get_or<T: DeserializeOwned>(&self, path: &str, default: T) -> Result<T> {
        Ok(self.get::<Option<T>>(path)?.unwrap_or(default))
    }

    /// See [`Config::value`].
    pub fn value(&self, path: &str) -> Result<Option<Value>> {
        self.with_path(path, |path| self.config.value(path))
    }

    /// See [`Config::is_set`].
    pub fn is_set(&self, path: &str) -> bool {
        self.with_path(path, |path| self.config.is_set(path))
    }

    /// The relative path of every leaf.
    pub fn keys(&self) -> Result<Vec<String>> {
        let tree = self.value("")?.filter(|tree| tree.as_map().is_some());
        Ok(tree.iter().flat_map(Value::leaves).map(|(path, _)| path.to_text(self.config.delimiter())).collect())
    }

    /// See [`Config::explain`].
    pub fn explain(&self, path: &str) -> Result<Explanation> {
        self.with_path(path, |path| self.config.explain(path))
    }

    /// See [`Config::live`].
    pub fn live<T: DeserializeOwned + Send + Sync + 'static>(&self, path: &str) -> Result<Live<T>> {
        self.with_path(path, |path| self.config.live(path))
    }

    /// See [`Config::subscribe`].
    pub fn subscribe(&self, prefix: &str) -> Subscription {
        self.with_path(prefix, |prefix| self.config.subscribe(prefix))
    }

    /// See [`Config::set`].
    pub fn set(&self, path: &str, value: impl Serialize) -> Result<()> {
        self.with_path(path, |path| self.config.set(path, value))
    }

    /// A view of what lies beneath `prefix` within this view.
    pub fn sub(&self, prefix: &str) -> Self {
        self.with_path(prefix, |prefix| self.config.sub(prefix))
    }
}

/// Quotes a prefix that would run together with the delimiter, as `a_` would with `__`.
fn closed(prefix: String, delimiter: &str) -> String {
    let is_open = prefix.ends_with(|last| delimiter.contains(last));
    if is_open && let Ok(path) = KeyPath::parse(&prefix, delimiter) {
        return path.to_text(delimiter);
    }
    prefix
}

impl std::fmt::Debug for SubConfig {
    fn fmt(&self, out: &mut std::fmt::Formatter<'_>) -> std::fmt::Result {
        write!(out, "SubConfig({:?})", self.prefix)
    }
}
