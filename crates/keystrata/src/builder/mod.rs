//! The builder, which collects the sources and options of a configuration.

pub(crate) mod load;
#[cfg(feature = "schema")]
pub(crate) mod type_names;

use std::fmt;
use std::path::PathBuf;
use std::sync::Arc;

use keystrata_core::format::Format;
use keystrata_core::internal::{AliasKind, Rules};
use keystrata_core::provider::RemoteProvider;
use keystrata_core::store_options::{Environment, StoreOptions};
use keystrata_core::{Case, Limits, Result, Snapshot, Target, Value};
use serde::Serialize;
use serde::de::DeserializeOwned;

use crate::config::serialized;
use crate::engine::statics::{Static, StaticPart};
use crate::engine::validation::Validators;
use crate::engine::{AliasFinder, SecretFinder};
use crate::executor::{Caller, block_on};
use crate::fleet::Instance;
use crate::formats::Formats;
use crate::source::{Env, File, Remote, Source};
use crate::store::{Providers, Store};
use crate::{Config, Report};

/// Collects sources and options. Nothing is read, and no mistake is reported, until
/// [`load`](Self::load).
///
/// Sources rank by [`Level`](crate::Level): override, flag, env, file, remote, default. Within a
/// level, the one added later wins.
///
/// ```
/// use keystrata::source::Document;
///
/// let config = keystrata::Config::builder()
///     .set_default("workers", 1)
///     .add_source(Document::new("app.yaml", "threads: 4"))
///     .alias("threads", "workers")
///     .load_blocking()?;
/// assert_eq!(config.get::<u8>("workers")?, 4);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Default)]
#[must_use = "a builder does nothing until it is loaded"]
pub struct ConfigBuilder {
    pub(crate) steps: Vec<Step>,
    pub(crate) overrides: Vec<Assignment>,
    pub(crate) rules: Rules,
    pub(crate) aliases: Vec<(String, String, AliasKind)>,
    pub(crate) secret_finders: Vec<SecretFinder>,
    pub(crate) alias_finders: Vec<AliasFinder>,
    pub(crate) secrets: Vec<String>,
    pub(crate) appended: Vec<String>,
    pub(crate) statics: Vec<String>,
    pub(crate) static_fields: Vec<Static>,
    pub(crate) static_parts: Vec<StaticPart>,
    pub(crate) validators: Validators,
    pub(crate) formats: Formats,
    pub(crate) providers: Providers,
    pub(crate) environment: Option<Environment>,
    pub(crate) cache_dir: Option<PathBuf>,
    pub(crate) instance: Option<Instance>,
    pub(crate) extension: Option<Box<dyn Extension>>,
    /// Where each declared section is mounted.
    #[cfg(feature = "schema")]
    pub(crate) sections: Vec<(std::any::TypeId, crate::KeyPath)>,
    /// The short names of the types within the declared sections.
    #[cfg(feature = "schema")]
    pub(crate) declared_types: std::collections::HashSet<String>,
}

/// Something that is built on the builder, as declared settings are.
pub(crate) trait Extension: std::any::Any + Send {
    /// Turns itself into the sources, aliases and validators of a plain builder.
    fn install(self: Box<Self>, builder: ConfigBuilder) -> Result<(ConfigBuilder, AfterLoad)>;
}

/// What an extension does with the loaded configuration, before the load returns.
pub(crate) type AfterLoad = Box<dyn FnOnce(&Config) -> Result<()> + Send>;

#[allow(clippy::large_enum_variant, reason = "a builder has only a handful")]
pub(crate) enum Step {
    Source(Source),
    Defaults(Vec<Assignment>),
    #[cfg(feature = "schema")]
    DeclaredDefaults(Arc<dyn keystrata_core::internal::Defaults>),
}

/// A value that the program gives a path, or why it could not be serialized.
pub(crate) struct Assignment {
    pub(crate) path: String,
    pub(crate) value: Result<Value>,
}

impl Assignment {
    pub(crate) fn new(path: &str, value: &impl Serialize) -> Self {
        Self { path: path.to_owned(), value: serialized(path, value) }
    }
}

impl Config {
    /// A builder with no sources.
    pub fn builder() -> ConfigBuilder {
        ConfigBuilder::default()
    }
}

impl ConfigBuilder {
    /// Sets the value that `path` has when no source sets it. The empty path takes a whole struct.
    pub fn set_default(mut self, path: &str, value: impl Serialize) -> Self {
        let default = Assignment::new(path, &value);
        match self.steps.last_mut() {
            Some(Step::Defaults(defaults)) => defaults.push(default),
            _ => self.steps.push(Step::Defaults(vec![default])),
        }
        self
    }

    /// Sets the value that `path` has whatever the sources say.
    pub fn set_override(mut self, path: &str, value: impl Serialize) -> Self {
        self.overrides.push(Assignment::new(path, &value));
        self
    }

    /// Adds any of the [sources](crate::source).
    pub fn add_source(mut self, source: impl Into<Source>) -> Self {
        self.steps.push(Step::Source(source.into()));
        self
    }

    /// Adds a file that must exist. Short for [`File::new`].
    pub fn add_file(self, path: impl Into<PathBuf>) -> Self {
        self.add_source(File::new(path))
    }

    /// Adds the variables that start with `prefix` and `_`. Short for [`Env::prefixed`].
    pub fn add_env(self, prefix: &str) -> Self {
        self.add_source(Env::prefixed(prefix))
    }

    /// Adds a key, or a tree if `path` ends in `/`, from a store. Short for [`Remote::new`].
    ///
    /// `provider` is `etcd`, `etcd3`, `etcd2`, `consul`, `nats`, `firestore`, `vault`, `dir` or a
    /// [registered](Self::register_provider) name. Separate several endpoints by `,` or `;`.
    pub fn add_remote_provider(self, provider: &str, endpoint: &str, path: &str) -> Self {
        self.add_source(Remote::new(Store::new(provider, endpoint), path))
    }

    /// Like [`add_remote_provider`](Self::add_remote_provider), for values that are encrypted to
    /// a key in `secret_keyring`. It needs the `pgp` feature.
    pub fn add_secure_remote_provider(
        self,
        provider: &str,
        endpoint: &str,
        path: &str,
        secret_keyring: impl Into<PathBuf>,
    ) -> Self {
        self.add_source(Remote::new(Store::new(provider, endpoint), path).keyring(secret_keyring))
    }

    /// Makes a provider of your own available by name. `factory` is called once per endpoint,
    /// and failover between endpoints comes with it.
    pub fn register_provider<P: RemoteProvider>(
        mut self,
        name: &str,
        factory: impl Fn(&str, &StoreOptions) -> Result<P> + Send + Sync + 'static,
    ) -> Self {
        self.providers.register(name, factory);
        self
    }

    /// Makes a format of your own available, by its name and extensions.
    pub fn register_format(mut self, format: impl Format) -> Self {
        self.formats.register(format);
        self
    }

    /// Lets `old` stand for `new`, in sources and in reads. A source that uses `old` draws a warning.
    ///
    /// A segment `*` in both stands for any key or index, as in `alias("tenants.*.pass", "tenants.*.password")`.
    pub fn alias(mut self, old: &str, new: &str) -> Self {
        self.aliases.push((old.to_owned(), new.to_owned(), AliasKind::Deprecated));
        self
    }

    /// Keeps `path` at the value that it has at the start. A later change is reported in
    /// [`Health::needs_restart`](crate::Health::needs_restart).
    ///
    /// A segment `*` stands for any key or index. Items may still come and go, and each keeps the
    /// value that it came with.
    pub fn mark_static(mut self, path: &str) -> Self {
        self.statics.push(path.to_owned());
        self
    }

    /// Treats `path` as secret whichever source sets it. A segment `*` stands for any key or index.
    pub fn mark_secret(mut self, path: &str) -> Self {
        self.secrets.push(path.to_owned());
        self
    }

    /// Has each source add its items to the list at `path`, after those of the sources beneath it.
    /// A segment `*` stands for any key.
    ///
    /// Null still hides what is beneath it, and an override is still the whole list.
    ///
    /// ```
    /// use keystrata::source::Document;
    ///
    /// let config = keystrata::Config::builder()
    ///     .set_default("plugins", ["log"])
    ///     .add_source(Document::new("site.yaml", "plugins: [auth]"))
    ///     .append_list("plugins")
    ///     .load_blocking()?;
    /// assert_eq!(config.get::<Vec<String>>("plugins")?, ["log", "auth"]);
    /// # Ok::<(), keystrata::Error>(())
    /// ```
    pub fn append_list(mut self, path: &str) -> Self {
        self.appended.push(path.to_owned());
        self
    }

    /// Checks the first snapshot and every later one. An update with a problem is rejected whole.
    ///
    /// A validator runs while updates are held. It may read this configuration, but changing or
    /// reloading it from there is a [`Usage`](crate::ErrorKind::Usage) error.
    pub fn validate(mut self, validator: impl Fn(&Snapshot, &mut Report<'_>) + Send + Sync + 'static) -> Self {
        self.validators.checks.push(Arc::new(validator));
        self
    }

    /// Like [`validate`](Self::validate), for the value at `path`, which must read as a `T`.
    pub fn validate_as<T: DeserializeOwned>(
        self,
        path: &str,
        validator: impl Fn(&T, &mut Report<'_>) + Send + Sync + 'static,
    ) -> Self {
        let path = path.to_owned();
        self.validate(move |snapshot, report| {
            match snapshot.get::<T>(&path).and_then(|value| Ok((value, snapshot.spell(&path)?))) {
                Ok((value, path)) => validator(&value, &mut report.at(&path)),
                Err(error) => report.push_error(&error),
            }
        })
    }

    /// Adds a conversion hook. It sees each scalar that is about to be read, and may give
    /// another value to read in its place, or a reason to refuse it.
    pub fn convert(
        mut self,
        hook: impl Fn(&Value, Target) -> Result<Option<Value>, String> + Send + Sync + 'static,
    ) -> Self {
        self.rules.hooks.push(Arc::new(hook));
        self
    }

    /// Sets whether letter case tells keys apart. By default it does not.
    pub fn case(mut self, case: Case) -> Self {
        self.rules.case = case;
        self
    }

    /// Sets what separates the segments of a path. The default is `.`.
    pub fn delimiter(mut self, delimiter: &str) -> Self {
        self.rules.delimiter = delimiter.to_owned();
        self
    }

    /// Sets the bounds on each source.
    pub fn limits(mut self, limits: Limits) -> Self {
        self.rules.limits = limits;
        self
    }

    /// Uses these variables in place of the process's: for env sources, the stores' own
    /// variables, search paths and interpolation.
    pub fn environment(mut self, environment: Environment) -> Self {
        self.environment = Some(environment);
        self
    }

    /// Keeps what each remote source last had accepted in this folder, exactly as stored, and
    /// starts from it when the store is unreachable.
    pub fn cache_dir(mut self, folder: impl Into<PathBuf>) -> Self {
        self.cache_dir = Some(folder.into());
        self
    }

    /// Has the configuration, while it is [watched](Config::watch), report to the store of each remote source what this
    /// program has applied, and take part in roll-outs. That needs the right to write there; a failure shows in
    /// [health](crate::Health::report_error), and holds up nothing.
    pub fn report(mut self, instance: Instance) -> Self {
        self.instance = Some(instance);
        self
    }

    /// Reads all sources at once, merges them and validates the result.
    ///
    /// It works on any executor. Remote sources use the caller's tokio runtime, or start a small
    /// one if there is none.
    ///
    /// # Errors
    /// The first source that fails, in the order in which they were added, or a report of every
    /// validation problem.
    pub async fn load(self) -> Result<Config> {
        load::load(self, Caller::Async).await
    }

    /// Like [`load`](Self::load), for a thread that may block. With only local sources, no
    /// runtime is started.
    pub fn load_blocking(self) -> Result<Config> {
        block_on(load::load(self, Caller::Blocking))
    }
}

impl fmt::Debug for ConfigBuilder {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        let sources =
            self.steps.iter().filter_map(|step| if let Step::Source(source) = step { Some(source) } else { None });
        out.debug_struct("ConfigBuilder").field("sources", &sources.collect::<Vec<_>>()).finish_non_exhaustive()
    }
}
