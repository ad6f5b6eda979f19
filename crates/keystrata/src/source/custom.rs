//! Sources that are a function.

use std::fmt;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata_core::internal::Layer;
use keystrata_core::{KeyPath, Level, Place, Result, Value};
use keystrata_io::lock;

use super::decode::require_map;
use super::excerpt::nested;
use super::{Context, LazySource, LocalSource, Opened, Schedule, Trigger};
use crate::engine::Content;
use crate::executor::guarded;

/// How long a call may take before the source counts as blocked.
const USUAL_PATIENCE: Duration = Duration::from_secs(3);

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
    stale_after: Option<Duration>,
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
            stale_after: None,
        }
    }

    /// Puts the source's tree beneath `path`.
    pub fn at(mut self, path: &str) -> Self {
        self.mount = path.to_owned();
        self
    }

    /// Ranks the source at this level.
    pub fn level(mut self, level: Level) -> Self {
        self.level = level;
        self
    }

    /// Waits to load the source until something at, above or beneath [its path](Self::at) is first read.
    /// That read blocks, and gets any error. Taking a whole snapshot loads it too, and so does a
    /// reference, a static path or a `set` that names it. Its own function reads what the other sources have there.
    pub fn lazy(mut self) -> Self {
        self.is_lazy = true;
        self
    }

    /// Calls the source's function at this interval while the configuration is watched.
    pub fn poll(mut self, interval: Duration) -> Self {
        self.poll = Some(interval);
        self
    }

    /// Reports the source stale when it has not answered for this long, while it is polled or reloaded.
    /// A reload then applies the other sources without it. The default is two intervals and 3 s.
    pub fn stale_after(mut self, bound: Duration) -> Self {
        self.stale_after = Some(bound);
        self
    }

    fn bound(&self) -> Duration {
        self.stale_after.unwrap_or(self.poll.unwrap_or_default().saturating_mul(2).saturating_add(USUAL_PATIENCE))
    }

    pub(super) fn open(self, context: &Arc<Context>) -> Result<Opened> {
        let source = CustomSource {
            mount: context.rules.parse_path(&self.mount)?,
            options: self,
            context: context.clone(),
            last: Mutex::default(),
        };
        Ok(if source.options.is_lazy {
            Opened::Lazy(Arc::new(LazySource::new(source)))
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

pub(super) struct CustomSource {
    options: Custom,
    pub(super) mount: KeyPath,
    pub(super) context: Arc<Context>,
    last: Mutex<Option<Value>>,
}

impl LocalSource for CustomSource {
    fn name(&self) -> Arc<str> {
        self.options.name.clone()
    }

    fn read(&self, _: Trigger) -> Result<Content> {
        let loaded = guarded("a custom source", &self.options.load)?;
        let tree = require_map(nested(loaded, &self.mount))?;
        tree.check_limits(&self.context.rules.limits)?;
        let mut last = lock(&self.last);
        let tree = tree.placed(Place::Named(self.options.name.to_string()));
        let tree = last.take().filter(|last| last.is_identical(&tree)).unwrap_or(tree);
        *last = Some(tree.clone());
        Ok(Content::of(vec![Layer::new(self.name(), self.options.level, tree)]))
    }

    fn schedule(&self) -> Option<Schedule> {
        self.options.poll.map(|interval| Schedule { interval, stale_after: self.options.bound() })
    }

    fn patience(&self) -> Option<Duration> {
        Some(self.options.bound())
    }
}
