//! Where values come from. Pass any of these to [`add_source`](crate::ConfigBuilder::add_source).

mod custom;
mod decode;
mod document;
mod env;
mod excerpt;
mod file;
mod flags;
mod interpolation;
mod lazy;
mod links;
mod local;
mod remote;
mod search;

use std::fmt;
use std::path::PathBuf;
use std::sync::{Arc, Mutex};
use std::time::Duration;

use keystrata_core::Result;
use keystrata_core::internal::Rules;

use keystrata_core::store_options::Environment;
use keystrata_io::watch::Interest;

pub use self::custom::Custom;
pub use self::document::Document;
pub use self::env::Env;
pub(crate) use self::excerpt::Excerpt;
pub use self::file::File;
#[cfg(all(feature = "clap", feature = "schema"))]
pub(crate) use self::flags::from_clap;
pub use self::flags::{Flag, FlagSet, FlagState, Flags};
pub use self::interpolation::Interpolation;
pub(crate) use self::lazy::LazySource;
pub(crate) use self::local::{Local, reload_local};
pub use self::remote::{FirstOf, Remote, Startup};
pub(crate) use self::remote::{MemberId, RemoteSource, RolloutCandidate, SourceVersions};
pub use self::search::{Finder, Search, SearchArea};
use crate::engine::Content;
use crate::engine::health::Contact;
use crate::formats::Formats;
use crate::store::{Providers, SharedStores, process_environment};

/// How often watched files are read without any event, for file systems that send none.
const FILE_HEARTBEAT: Duration = Duration::from_secs(5);

/// Any source. Each type in this module converts into it.
pub struct Source(pub(crate) Kind);

#[derive(Debug)]
pub(crate) enum Kind {
    Custom(Custom),
    Document(Document),
    Env(Env),
    File(File),
    Flags(Flags),
    Remote(FirstOf),
}

macro_rules! source_from {
    ($($kind:ident),*) => {$(
        impl From<$kind> for Source {
            fn from(source: $kind) -> Self {
                Self(Kind::$kind(source))
            }
        }
    )*};
}

source_from!(Custom, Document, Env, File, Flags);

impl From<FirstOf> for Source {
    fn from(group: FirstOf) -> Self {
        Self(Kind::Remote(group))
    }
}

impl From<Remote> for Source {
    fn from(remote: Remote) -> Self {
        FirstOf::new([remote]).into()
    }
}

impl fmt::Debug for Source {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.0.fmt(out)
    }
}

impl Source {
    pub(crate) fn open(self, context: &Arc<Context>) -> Result<Opened> {
        Ok(match self.0 {
            Kind::Custom(custom) => custom.open(context)?,
            Kind::Document(document) => Opened::Local(Arc::new(document.open(context)?)),
            Kind::Env(env) => Opened::Local(Arc::new(env.open(context))),
            Kind::File(file) => Opened::Local(Arc::new(file.open(context)?)),
            Kind::Flags(flags) => Opened::Local(Arc::new(flags.open(context)?)),
            Kind::Remote(group) => Opened::Remote(Arc::new(group.open(context)?)),
        })
    }
}

/// A source that is ready to be read.
pub(crate) enum Opened {
    Local(Arc<dyn LocalSource>),
    Lazy(Arc<LazySource>),
    Remote(Arc<RemoteSource>),
}

impl Opened {
    pub(crate) fn name(&self) -> Arc<str> {
        match self {
            Self::Local(source) => source.name(),
            Self::Lazy(source) => source.name(),
            Self::Remote(source) => source.name.clone(),
        }
    }
}

/// What a source starts with.
pub(crate) struct FirstReading {
    pub(crate) content: Content,
    pub(crate) contact: Contact,
    /// When the store was asked.
    pub(crate) as_of: Option<tokio::time::Instant>,
}

/// Why a source is being read.
#[derive(Clone, Copy, PartialEq)]
pub(crate) enum Trigger {
    /// The source is read for the first load or a reload, which also read the environment again.
    Reload,
    /// A watch suspects a change.
    Watch,
}

/// A source that is read by blocking calls.
pub(crate) trait LocalSource: Send + Sync {
    fn name(&self) -> Arc<str>;

    /// Reads what the source holds now. Whatever is unchanged comes back as the same trees, not parsed again.
    fn read(&self, trigger: Trigger) -> Result<Content>;

    /// The files whose changes may change the source.
    fn interests(&self) -> Vec<Interest> {
        Vec::new()
    }

    /// The level of the source and the excerpt that it reads from `file`, if it reads that file.
    fn excerpt_of(&self, _file: &std::path::Path) -> Option<(keystrata_core::Level, &Excerpt)> {
        None
    }

    /// How a watch follows the source, if one does.
    fn schedule(&self) -> Option<Schedule> {
        None
    }

    /// How long a reload keeps the other sources waiting for this one, if it may block.
    fn patience(&self) -> Option<Duration> {
        None
    }
}

/// How a local source is watched.
#[derive(Clone, Copy)]
pub(crate) struct Schedule {
    /// How often the source is read without any event.
    pub(crate) interval: Duration,
    /// How long the source is fresh after a reading.
    pub(crate) stale_after: Duration,
}

impl Schedule {
    const FILES: Self = Self { interval: FILE_HEARTBEAT, stale_after: Duration::from_secs(30) };
}

/// What all sources of one configuration share.
pub(crate) struct Context {
    pub(crate) rules: Arc<Rules>,
    pub(crate) formats: Formats,
    providers: Providers,
    environment: Option<Environment>,
    cache_dir: Option<PathBuf>,
    /// Sources that name the same store, with no options of their own, share its connection.
    stores: SharedStores,
}

impl Context {
    pub(crate) fn new(
        rules: Arc<Rules>,
        formats: Formats,
        providers: Providers,
        environment: Option<Environment>,
        cache_dir: Option<PathBuf>,
    ) -> Self {
        Self { rules, formats, providers, environment, cache_dir, stores: Mutex::default() }
    }

    pub(crate) fn environment(&self) -> Environment {
        self.environment.clone().unwrap_or_else(process_environment)
    }
}
