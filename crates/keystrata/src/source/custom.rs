//! Sources that are a function.

use std::fmt;
use std::sync::atomic::{AtomicBool, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata_core::internal::{Layer, squash};
use keystrata_core::{KeyPath, Level, Map, Place, Result, Value};
use keystrata_io::lock;

use super::decode::require_map;
use super::{Context, LocalSource, Opened, Trigger};
use crate::engine::{Content, Sink};
use crate::executor::guarded;

/// A source of your own, at the level of files. For a key-value store, write a
/// [provider](crate::provider::RemoteProvider) instead.
///
/// ```
/// use keystrata::Value;
/// use keystrata::source::Custom;
///
/// let token = Custom::new("token service", || Ok(Value::from("t0ken").into_secret())).at("api.token").lazy();
/// let config = keystrata::Config::builder().add_source(token).load_blocking()?;
/// assert_eq!(config.get::<String>("api.token")?, "t0ken");
/// # Ok::<(), keystrata::Error>(())
/// ```
#[must_use]
pub struct Custom {
    name: Arc<str>,
    load: Box<dyn Fn() -> Result<Value> + Send + Sync>,
    mount: String,
    level: Level,
    is_lazy: bool,
    poll: Option<Duration>,
}

impl Custom {
    /// `load` is called at load and at each reload, where it may block. It can build its tree
    /// with [`Value::from_serialize`], and mark it with [`Value::into_secret`].
    pub fn new(name: &str, load: impl Fn() -> Result<Value> + Send + Sync + 'static) -> Self {
        Self {
            name: name.into(),
            load: Box::new(load),
            mount: String::new(),
            level: Level::FILE,
            is_lazy: false,
            poll: None,
        }
    }

    /// Puts its tree beneath `path`.
    pub fn at(mut self, path: &str) -> Self {
        self.mount = path.to_owned();
        self
    }

    /// Ranks it at this level.
    pub fn level(mut self, level: Level) -> Self {
        self.level = level;
        self
    }

    /// Waits to load it until something at, above or beneath [its path](Self::at) is first read.
    /// That read blocks, and gets any error. Taking a whole snapshot loads it too.
    pub fn lazy(mut self) -> Self {
        self.is_lazy = true;
        self
    }

    /// Calls it at this interval while the configuration is watched.
    pub fn poll(mut self, interval: Duration) -> Self {
        self.poll = Some(interval);
        self
    }

    pub(super) fn open(self, context: &Arc<Context>) -> Result<Opened> {
        let source = CustomSource {
            mount: context.rules.parse_path(&self.mount)?,
            options: self,
            context: context.clone(),
            last: Mutex::default(),
        };
        Ok(if source.options.is_lazy {
            Opened::Lazy(Arc::new(LazySource { source, is_loaded: AtomicBool::new(false), first_load: Mutex::new(()) }))
        } else {
            Opened::Local(Arc::new(source))
        })
    }
}

impl fmt::Debug for Custom {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Custom({:?})", self.name)
    }
}

struct CustomSource {
    options: Custom,
    mount: KeyPath,
    context: Arc<Context>,
    last: Mutex<Option<Value>>,
}

impl LocalSource for CustomSource {
    fn name(&self) -> Arc<str> {
        self.options.name.clone()
    }

    fn read(&self, _: Trigger) -> Result<Content> {
        let loaded = guarded("a custom source", &self.options.load)?;
        let tree =
            require_map(self.mount.segments().rev().fold(loaded, |inner, key| Map::from_iter([(key, inner)]).into()))?;
        tree.check_limits(&self.context.rules.limits)?;
        let mut last = lock(&self.last);
        let tree = last
            .take()
            .filter(|last| *last == tree)
            .unwrap_or_else(|| tree.placed(Place::Named(self.options.name.to_string())));
        *last = Some(tree.clone());
        Ok(Content::of(vec![Layer::new(self.name(), self.options.level, tree)]))
    }

    fn poll_interval(&self) -> Option<Duration> {
        self.options.poll
    }
}

pub(crate) struct LazySource {
    source: CustomSource,
    is_loaded: AtomicBool,
    first_load: Mutex<()>,
}

impl LazySource {
    /// Loads it if `path` touches it. After a failure, the next such read tries again.
    pub(crate) fn load_for(&self, path: &str, sink: &Sink) -> Result<()> {
        if self.is_loaded.load(Ordering::Acquire) || !self.is_touched_by(path) {
            return Ok(());
        }
        let _alone = lock(&self.first_load);
        if !self.is_loaded.load(Ordering::Acquire) {
            sink.offer(self.source.read(Trigger::Reload))?;
            self.is_loaded.store(true, Ordering::Release);
        }
        Ok(())
    }

    fn is_touched_by(&self, path: &str) -> bool {
        let mut segments = path.split(&self.source.context.rules.delimiter).zip(self.source.mount.segments());
        path.is_empty() || path.contains(['"', '[']) || segments.all(|(read, mount)| squash(read).eq(squash(mount)))
    }
}

impl LocalSource for LazySource {
    fn name(&self) -> Arc<str> {
        self.source.name()
    }

    fn read(&self, trigger: Trigger) -> Result<Content> {
        if self.is_loaded.load(Ordering::Acquire) {
            self.source.read(trigger)
        } else {
            Ok(Content { is_unread: true, ..Content::default() })
        }
    }

    fn poll_interval(&self) -> Option<Duration> {
        self.source.poll_interval()
    }
}
