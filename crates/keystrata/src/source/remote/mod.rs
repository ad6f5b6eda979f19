//! Keys and trees in a store.

mod member;
mod reading;
mod replica;
mod supervisor;
mod tree;
mod trial;

use std::sync::Arc;
use std::time::Duration;

use keystrata_core::provider::{Query, Selector};
use keystrata_core::{Error, ErrorKind, Level, Result};

use self::member::Member;
use self::reading::Timing;
pub(crate) use self::reading::{MemberId, RemoteSource};
pub(crate) use self::trial::{RolloutCandidate, SourceVersions};
use super::Context;
use super::decode::{Decoder, DocumentOptions, Encrypted, document_options};
use crate::store::{Cache, Ledger, Seal, Store};

const STALE_AFTER: Duration = Duration::from_secs(30);
/// Several proofs fit in the bound, so one that is late does not make a source stale.
const HEARTBEATS_PER_BOUND: u32 = 6;
/// With jitter a pause is up to twice this long, which still leaves time to catch up within 10 s.
const MAX_BACKOFF: Duration = Duration::from_secs(2);

/// What a load does when a store is unreachable or a key is missing. A denial or a broken
/// document fails the load in any case.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
#[non_exhaustive]
pub enum Startup {
    /// The load fails. If the key is deleted later, its last good value is kept and that is reported.
    #[default]
    Required,
    /// The program starts without the source, and catches up. If the key is deleted later, its values fall away.
    Optional,
    /// The load keeps trying for this long, and then does as [`Required`](Self::Required) does.
    Wait(Duration),
}

/// One key that holds a document, or a tree of keys.
///
/// A path that ends in `/` (on NATS also `.`) is a tree: under `app/`, the key `app/db/port` gives
/// `db.port` as text, and `app/db.yaml` is parsed and mounted at `db`.
///
/// ```
/// use keystrata::source::Remote;
/// use keystrata::store::Store;
/// use keystrata_testkit::MemoryProvider;
///
/// let store = MemoryProvider::new();
/// store.set("app/db/port", "5432");
/// store.set("app/log.yaml", "level: info");
/// let tree = Remote::new(Store::from_provider(store), "app/"); // or `Store::new("etcd", "host:2379")`
/// let config = keystrata::Config::builder().add_source(tree).load_blocking()?;
/// assert_eq!(config.keys(), ["db.port", "log.level"]);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct Remote {
    store: Store,
    path: String,
    options: DocumentOptions,
    encrypted: Encrypted,
    parses_leaves: bool,
    startup: Startup,
    poll: Option<Duration>,
    stale_after: Option<Duration>,
    max_backoff: Duration,
    rejects_replays: bool,
    cache_keyring: Option<std::path::PathBuf>,
}

impl Remote {
    /// The key or tree at `path` in `store`.
    pub fn new(store: impl Into<Store>, path: &str) -> Self {
        Self {
            store: store.into(),
            path: path.to_owned(),
            options: DocumentOptions::default(),
            encrypted: Encrypted::All,
            parses_leaves: true,
            startup: Startup::Required,
            poll: None,
            stale_after: None,
            max_backoff: MAX_BACKOFF,
            rejects_replays: false,
            cache_keyring: None,
        }
    }

    /// Lets a source in a store of secrets, such as Vault, use the offline cache. The cache is encrypted
    /// to the secret keyring in this file, which must have no passphrase. Other stores' values are
    /// cached as they are stored. It needs the `pgp` or `age` feature.
    pub fn cache_keyring(mut self, secret_keyring: impl Into<std::path::PathBuf>) -> Self {
        self.cache_keyring = Some(secret_keyring.into());
        self
    }

    document_options!();

    /// Lets a secure tree hold plain leaves beside encrypted ones. Only the latter are secret.
    /// With trusted signers it has no effect, since a plain leaf is unsigned.
    pub fn allow_plaintext(mut self) -> Self {
        self.encrypted = Encrypted::Recognised;
        self
    }

    /// Rejects a value that was signed before the newest that this source has accepted under the same
    /// key. With an offline cache it remembers that across restarts. It needs trusted signers.
    pub fn reject_replays(mut self) -> Self {
        self.rejects_replays = true;
        self
    }

    /// Reads every leaf of a tree as text under its full name, even one such as `nginx.conf`.
    pub fn leaves_as_text(mut self) -> Self {
        self.parses_leaves = false;
        self
    }

    /// Sets what a load does when the source cannot be read.
    pub fn startup(mut self, startup: Startup) -> Self {
        self.startup = startup;
        self
    }

    /// Short for [`Startup::Optional`].
    pub fn optional(self) -> Self {
        self.startup(Startup::Optional)
    }

    /// Reads the source at this interval, in place of the store's own watch.
    pub fn poll(mut self, interval: Duration) -> Self {
        self.poll = Some(interval);
        self
    }

    /// Reports the source stale when the store has not confirmed it for this long. The store is asked six times in that
    /// span. The default is 30 s, or for slow polling two intervals and a timeout.
    pub fn stale_after(mut self, bound: Duration) -> Self {
        self.stale_after = Some(bound);
        self
    }

    /// Caps the pause between attempts to reconnect. Jitter may double it. The default is 2 s.
    pub fn max_backoff(mut self, pause: Duration) -> Self {
        self.max_backoff = pause;
        self
    }

    fn timing(&self, timeout: Duration, stores_heartbeat: Option<Duration>) -> Result<Timing> {
        let lengths = [self.poll, self.stale_after, Some(self.max_backoff), Some(timeout), stores_heartbeat];
        if lengths
            .into_iter()
            .flatten()
            .any(|length| length < Duration::from_millis(1) || length > Duration::from_secs(365 * 86_400))
        {
            return Err(Error::new(ErrorKind::Usage, "an interval or timeout is out of range")
                .with_remedy("give one between 1 ms and a year"));
        }
        let usual = stores_heartbeat.map_or(STALE_AFTER, |heartbeat| heartbeat * HEARTBEATS_PER_BOUND);
        let usual = self.poll.map_or(usual, |interval| usual.max(interval * 2 + timeout));
        let stale_after = self.stale_after.unwrap_or(usual);
        Ok(Timing { stale_after, heartbeat: stale_after / HEARTBEATS_PER_BOUND, max_backoff: self.max_backoff })
    }

    /// Opens one member. The members of a group share one `ledger`, so that a member which lags cannot take the group
    /// back to an older value.
    fn open(self, context: &Arc<Context>, ledger: &mut Option<Arc<Ledger>>) -> Result<(Member, Timing)> {
        let (provider, timeout) =
            self.store.open_shared(&context.providers, &context.environment(), &context.stores)?;
        let name: Arc<str> = format!("{} {}", provider.describe(), self.path).trim_end().into();
        let facts = provider.facts(&self.path);
        let timing = self.timing(timeout, facts.heartbeat).map_err(|error| error.in_source(&name))?;
        let mut query = Query::new(provider.selector(&self.path));
        query.limits = context.rules.limits;
        query.heartbeat = timing.heartbeat;
        let mut decoder = Decoder::new(self.options, Level::REMOTE, context).map_err(|error| error.in_source(&name))?;
        if matches!(query.selector, Selector::Prefix(_)) {
            decoder.encrypted = self.encrypted;
        }
        if self.rejects_replays && !decoder.decryptor.as_ref().is_some_and(|decryptor| decryptor.checks_signatures()) {
            let error = Error::new(ErrorKind::Usage, "only a trusted signature tells when a value was written");
            return Err(error.in_source(&name).with_remedy("to reject replays, give `PgpDecryptor::trusted_signers`"));
        }
        let ledger = if self.rejects_replays {
            let new_ledger = || Arc::new(Ledger::new(context.cache_dir.as_deref(), &name));
            Some(ledger.get_or_insert_with(new_ledger).clone())
        } else {
            None
        };
        decoder.facts = facts;
        let seal = self.cache_keyring.map(Seal::new).transpose().map_err(|error| error.in_source(&name))?;
        let cache = match &context.cache_dir {
            None => None,
            Some(_) if facts.is_secret && seal.is_none() => {
                tracing::warn!(
                    "{name} is not cached, as its secrets would lie there in plain text; give `Remote::cache_keyring`"
                );
                None
            }
            Some(folder) => {
                let cache = Cache::new(folder, &name, facts.is_secret, ledger.clone(), seal);
                Some(Arc::new(if facts.is_relative { cache.tied_to_working_folder() } else { cache }))
            }
        };
        Ok((
            Member {
                store: provider.describe().into(),
                name,
                provider,
                query,
                timeout,
                poll: self.poll,
                parses_leaves: self.parses_leaves,
                decoder,
                cache,
                ledger,
            },
            timing,
        ))
    }
}

/// The first of several remote sources that answers and has its key. Nothing is merged between
/// them, which is how Viper treats its providers. A watch moves down the list when a source
/// fails, and back up when an earlier one returns.
///
/// The first source's start-up policy and timing apply to the group.
///
/// ```
/// use keystrata::source::{FirstOf, Remote};
/// use keystrata::store::Store;
/// use keystrata_testkit::MemoryProvider;
///
/// let store = MemoryProvider::new();
/// store.set("common.yaml", "port: 80");
/// let sources = ["own.yaml", "common.yaml"].map(|key| Remote::new(Store::from_provider(store.clone()), key));
/// let config = keystrata::Config::builder().add_source(FirstOf::new(sources)).load_blocking()?;
/// assert_eq!(config.get::<u16>("port")?, 80);
/// # Ok::<(), keystrata::Error>(())
/// ```
#[derive(Clone, Debug)]
#[must_use]
pub struct FirstOf(Vec<Remote>);

impl FirstOf {
    /// A group of `sources`, best first.
    pub fn new(sources: impl IntoIterator<Item = Remote>) -> Self {
        Self(sources.into_iter().collect())
    }

    pub(super) fn open(self, context: &Arc<Context>) -> Result<RemoteSource> {
        let empty = || Error::new(ErrorKind::Usage, "a group of sources is empty").with_remedy("give it at least one");
        let startup = self.0.first().ok_or_else(empty)?.startup;
        let mut ledger = None;
        let (members, timings): (Vec<_>, Vec<_>) =
            self.0.into_iter().map(|remote| remote.open(context, &mut ledger)).collect::<Result<_>>()?;
        Ok(RemoteSource::new(members, startup, *timings.first().ok_or_else(empty)?))
    }
}
