//! Runs every check on one provider.

use std::fmt;
use std::time::Duration;

use futures_util::FutureExt;
use futures_util::future::BoxFuture;
use keystrata_core::provider::RemoteProvider;
use keystrata_core::{Error, ErrorKind, Problem, Result};

use crate::checks::Fixture;

/// What Keystrata expects of a provider, checked against a real store.
///
/// It needs the provider's writing half. Its watch, history, transactions and records are checked if
/// it has them. The last two are left out if the store answers that it cannot have them here, and
/// records also if the credentials may write none.
#[must_use = "nothing is checked until it is run"]
pub struct Conformance<'a> {
    provider: &'a dyn RemoteProvider,
    namespace: &'a str,
    has_nested_keys: bool,
    has_binary_values: bool,
    checks_records: bool,
    deadline: Duration,
}

type Check = for<'a> fn(&'a Fixture<'a>) -> BoxFuture<'a, Result<()>>;

macro_rules! checks {
    ($($name:ident),*) => {
        [$((stringify!($name), (|fixture| fixture.$name().boxed()) as Check)),*]
    };
}

impl<'a> Conformance<'a> {
    /// The suite for `provider`. It writes only keys that start with `namespace`, which must be
    /// one segment that no key starts with yet, and records about such keys.
    pub fn new(provider: &'a dyn RemoteProvider, namespace: &'a str) -> Self {
        Self {
            provider,
            namespace,
            has_nested_keys: true,
            has_binary_values: true,
            checks_records: true,
            deadline: Duration::from_secs(60),
        }
    }

    /// Leaves out the check of nested keys, for a store whose trees are one level deep.
    pub fn without_nested_keys(self) -> Self {
        Self { has_nested_keys: false, ..self }
    }

    /// Leaves out the check of binary values, for a store whose values must be UTF-8.
    pub fn without_binary_values(self) -> Self {
        Self { has_binary_values: false, ..self }
    }

    /// Leaves out the checks of records, one of which waits for a record to expire.
    pub fn without_records(self) -> Self {
        Self { checks_records: false, ..self }
    }

    /// Sets how long each check may take. The default is a minute. The check of expiry gets a record's lifetime more.
    pub fn deadline(self, deadline: Duration) -> Self {
        Self { deadline, ..self }
    }

    /// Runs every check, on a tokio runtime.
    ///
    /// # Errors
    /// A report with a [problem](Error::problems) for each check that failed.
    pub async fn run(self) -> Result<()> {
        let writer = self
            .provider
            .writer()
            .ok_or_else(|| Error::new(ErrorKind::Unsupported, "the suite needs a provider that can write"))?;
        let mut checks = Vec::from(checks![
            missing_is_empty,
            values_come_back_exactly,
            empty_is_not_missing,
            prefix_stops_at_separator,
            create_only,
            swap_by_revision,
            one_racer_wins,
            delete,
            limits_are_enforced,
            secrets_are_marked
        ]);
        let fixture = |name: &str| Fixture {
            provider: self.provider,
            writer,
            root: format!("{}-{name}", self.namespace),
            deadline: self.deadline,
        };
        let has_watch = self.provider.watcher().is_some();
        if self.has_nested_keys {
            checks.extend(checks![nested_keys]);
        }
        if self.has_binary_values {
            checks.extend(checks![binary_values]);
        }
        if has_watch {
            checks.extend(checks![watch_key, watch_tree, watch_burst, watch_heartbeat]);
        }
        if self.provider.history().is_some() {
            checks.extend(checks![history]);
        }
        let mut outcomes = Vec::new();
        for (name, check) in checks.drain(..) {
            let fixture = fixture(name);
            outcomes.push((name, fixture.in_time(check(&fixture)).await));
        }

        // A store may know what it can do only once it has been written to.
        if fixture("probe").may_have_transactions().await {
            checks.extend(checks![
                transaction_makes_every_write,
                transaction_conflict_writes_nothing,
                transaction_race_has_one_winner
            ]);
            if has_watch {
                checks.extend(checks![transaction_is_watched_whole]);
            }
        }
        if self.checks_records && self.provider.records().is_some() && fixture("probe").may_keep_records().await {
            checks.extend(checks![records_are_listed_by_kind_and_subject, records_are_swapped_and_deleted]);
            let name = "records_expire_unless_renewed";
            outcomes.push((name, fixture(name).records_expire_unless_renewed().await));
        }
        for (name, check) in checks {
            let fixture = fixture(name);
            outcomes.push((name, fixture.in_time(check(&fixture)).await));
        }
        let failures = outcomes.into_iter().filter_map(|(name, outcome)| Some((name, outcome.err()?)));
        let problems: Vec<Problem> = failures.map(|(name, error)| Problem::new(name, error.to_string())).collect();
        if problems.is_empty() {
            return Ok(());
        }
        Err(Error::from_problems(problems)
            .with_message("the provider does not conform")
            .in_source(self.provider.describe()))
    }
}

impl fmt::Debug for Conformance<'_> {
    fn fmt(&self, out: &mut fmt::Formatter<'_>) -> fmt::Result {
        write!(out, "Conformance({})", self.provider.describe())
    }
}
