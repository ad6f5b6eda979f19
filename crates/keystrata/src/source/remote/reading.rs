//! One remote source: its first load, and how each reading of the store is applied.

use std::sync::atomic::{AtomicU64, Ordering};
use std::sync::{Arc, Mutex};
use std::time::Duration;

use futures_util::StreamExt;
use futures_util::stream::FuturesOrdered;
use keystrata_core::provider::{Entry, KeyChange, Listing, WatchEvent};
use keystrata_core::{Error, ErrorKind, Result};
use keystrata_io::retry::Backoff;
use keystrata_io::{blocking, lock};
use tokio::sync::watch;
use tokio::time::{Instant, sleep};

use super::Startup;
use super::member::Member;
use super::replica::Replica;
use super::trial::{RolloutCandidate, SourceVersions, Trial};
use crate::engine::health::Contact;
use crate::engine::{Content, Sink};
use crate::source::{FirstReading, Trigger};
use crate::store::Cache;
use crate::store::follow::FIRST_PAUSE;

#[derive(Clone, Copy)]
pub(crate) struct Timing {
    pub(crate) stale_after: Duration,
    pub(super) heartbeat: Duration,
    pub(super) max_backoff: Duration,
}

pub(crate) struct RemoteSource {
    pub(crate) name: Arc<str>,
    pub(crate) timing: Timing,
    pub(super) members: Vec<Member>,
    startup: Startup,
    /// This lock is never held across an `await`, since a task on a blocked runtime would keep it from all others.
    state: Mutex<State>,
    /// Counts the readings that changed the replica.
    changes: AtomicU64,
    /// Counts the requests to serve a candidate or to leave one.
    pub(super) trial_requests: AtomicU64,
    /// The epoch rises when a reload has moved the replica, so that a watch must start from a new listing.
    pub(super) epoch: watch::Sender<u64>,
    pub(crate) position: watch::Sender<SourceVersions>,
}

#[derive(Default)]
pub(super) struct State {
    /// The member that the replica is of.
    pub(super) active: MemberId,
    pub(super) replica: Replica,
    pub(super) trial: Option<Trial>,
    /// What was served when the trial began.
    pub(super) before_trial: Option<Content>,
}

/// The event that makes an update out of date, if it has happened since the update was read.
#[derive(Clone, Copy)]
pub(super) enum DiscardIf {
    /// A reload has moved the replica since this epoch.
    Reloaded(u64),
    /// The count of changes is no longer this.
    Changed(u64),
    /// A request to serve or leave a candidate has followed the one with this number.
    Superseded(u64),
}

/// The error for an update that was dropped because a newer one was applied first.
pub(super) struct Overtaken;

/// What to do to the replica.
pub(super) enum ReplicaUpdate {
    Event {
        member: MemberId,
        event: WatchEvent,
    },
    /// Nothing in the store has changed, but the keyring may have, or a server that holds a key may be back.
    KeysChanged,
    Reload(MemberListing),
    /// A roll-out reaches this instance, or with `None` leaves it.
    Candidate(Option<RolloutCandidate>),
}

/// A member's place in its group, best first.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct MemberId(pub(super) usize);

/// What one member holds.
#[derive(Clone, Default)]
pub(super) struct MemberListing {
    pub(super) member: MemberId,
    pub(super) listing: Listing,
    /// When the store was asked, or `None` for a listing from the offline cache.
    asked_at: Option<Instant>,
}

impl MemberListing {
    pub(super) fn is_empty(&self) -> bool {
        self.listing.entries().is_empty()
    }
}

impl RemoteSource {
    pub(super) fn new(members: Vec<Member>, startup: Startup, timing: Timing) -> Self {
        let names: Vec<&str> = members.iter().map(|member| &*member.name).collect();
        let name = if let [only] = names[..] { only.into() } else { format!("first of {}", names.join(", ")).into() };
        Self {
            name,
            timing,
            members,
            startup,
            state: Mutex::default(),
            changes: AtomicU64::new(0),
            trial_requests: AtomicU64::new(0),
            epoch: watch::Sender::new(0),
            position: watch::Sender::default(),
        }
    }

    pub(super) fn member(&self, id: MemberId) -> &Member {
        &self.members[id.0]
    }

    pub(crate) fn caches(&self) -> Vec<Arc<Cache>> {
        self.members.iter().filter_map(|member| member.cache.clone()).collect()
    }

    /// The first of the leading `count` members that answers and has its key. All are asked at
    /// once, so a dead one costs one timeout however many there are.
    async fn elect(&self, count: usize) -> Result<MemberListing> {
        let mut answers = self.members[..count].iter().map(Member::fetch).collect::<FuturesOrdered<_>>().enumerate();
        let mut errors = Vec::new();
        let mut unconfirmed = None;
        let asked_at = Some(Instant::now());
        while let Some((index, answer)) = answers.next().await {
            match answer {
                Ok(listing) if listing.check_current().is_err() => {
                    errors
                        .extend(listing.check_current().err().map(|error| error.in_source(&self.members[index].name)));
                    let answer = MemberListing { member: MemberId(index), listing, asked_at };
                    if unconfirmed.is_none() && !answer.is_empty() {
                        unconfirmed = Some(answer);
                    }
                }
                Ok(listing) if listing.entries().is_empty() => {}
                Ok(listing) => {
                    for error in &errors {
                        tracing::warn!(%error, "a later source of the group is used");
                    }
                    return Ok(MemberListing { member: MemberId(index), listing, asked_at });
                }
                Err(error) => errors.push(error),
            }
        }
        // A denial goes first, so that an outage elsewhere cannot let the cache stand in for it.
        let error = errors.into_iter().min_by_key(|error| error.kind() == ErrorKind::Unreachable);
        if let Some(answer) = unconfirmed {
            return Ok(answer);
        }
        match error {
            Some(error) => Err(error),
            None => Ok(MemberListing { asked_at, ..MemberListing::default() }),
        }
    }

    /// Like `elect`, but it refuses a listing that the store cannot vouch for. Such a listing is good enough to start
    /// from, but must replace nothing.
    pub(super) async fn elect_current(&self, count: usize) -> Result<MemberListing> {
        self.elect(count).await.and_then(|answer| answer.listing.check_current().map(|()| answer))
    }

    pub(crate) async fn start(self: Arc<Self>) -> Result<FirstReading> {
        let Startup::Wait(patience) = self.startup else {
            let answer = self.elect(self.members.len()).await;
            return self.first_reading(answer).await;
        };
        let started = Instant::now();
        let time_left = || patience.saturating_sub(started.elapsed());
        let mut backoff = Backoff::new(FIRST_PAUSE, self.timing.max_backoff);
        let mut last = Err(keystrata_io::unreachable(format!("no answer within {patience:?}")));
        while let Ok(answer) = tokio::time::timeout(time_left(), self.elect(self.members.len())).await {
            match &answer {
                Ok(answer) if answer.is_empty() => {}
                Err(error) if error.kind() == ErrorKind::Unreachable => {}
                _ => match self.clone().first_reading(answer.clone()).await {
                    // The store has answered, so this is the outage of a server that holds a key.
                    Err(error) if error.kind() == ErrorKind::Unreachable => {}
                    reading => return reading,
                },
            }
            last = answer;
            tracing::debug!(source = &*self.name, "waiting for a source");
            sleep(backoff.next_pause().min(time_left())).await;
            if time_left().is_zero() {
                break;
            }
        }
        self.first_reading(last).await
    }

    fn decrypts(&self) -> bool {
        self.members.iter().any(|member| member.decoder.decryptor.is_some())
    }

    async fn first_reading(self: Arc<Self>, answer: Result<MemberListing>) -> Result<FirstReading> {
        blocking(move || {
            let mut state = lock(&self.state);
            // A keyring that cannot be used is a mistake whether or not there is anything to decrypt.
            for member in &self.members {
                member.decoder.refresh_keys()?;
                if let Some(ledger) = &member.ledger {
                    ledger.load()?;
                }
            }
            let is_store_down = answer.is_err();
            let reading = match answer {
                Ok(answer) => self.reading_from_store(&mut state, answer),
                Err(error) if error.kind() == ErrorKind::Unreachable => self.reading_from_cache(&mut state, error),
                Err(error) => Err(error),
            };
            self.note_position(&state, &reading);
            let may_do_without = self.startup == Startup::Optional && (is_store_down || self.decrypts());
            match reading {
                Err(error) if may_do_without && error.kind() == ErrorKind::Unreachable => {
                    Ok(FirstReading { content: Content::default(), contact: Contact::Down(error), as_of: None })
                }
                reading => reading,
            }
        })
        .await
    }

    fn reading_from_store(&self, state: &mut State, answer: MemberListing) -> Result<FirstReading> {
        let error = answer.listing.check_current().err().map(|error| error.in_source(&self.name));
        let as_of = answer.asked_at;
        self.absorb(state, ReplicaUpdate::Reload(answer));
        let content = self.content(state, Trigger::Watch)?;
        Ok(FirstReading { content, contact: error.map_or(Contact::Up, Contact::Down), as_of })
    }

    /// What the offline cache gives during this `outage`. Without a cache that can be used, the error is the outage.
    fn reading_from_cache(&self, state: &mut State, outage: Error) -> Result<FirstReading> {
        let mut cached: Vec<_> = self
            .members
            .iter()
            .enumerate()
            .filter_map(|(index, member)| Some((MemberId(index), member.cache.as_ref()?.read(&member.query.limits)?)))
            .collect();
        // In a group, the member that was served last is tried first.
        cached.sort_by_key(|(_, cached)| std::cmp::Reverse(cached.written_at));
        let mut failure = outage.clone();
        for (member, cached) in cached {
            self.absorb(
                state,
                ReplicaUpdate::Reload(MemberListing { member, listing: cached.listing, asked_at: None }),
            );
            match self.content(state, Trigger::Watch) {
                Ok(content) => {
                    let content = Content { cache: None, ..content };
                    return Ok(FirstReading { content, contact: Contact::Cached(outage), as_of: None });
                }
                Err(error) => {
                    tracing::warn!(%error, "the offline cache cannot be used, and is ignored");
                    let remedy = format!("the offline cache cannot be used either: {}", error.message());
                    failure = outage.clone().with_remedy(remedy);
                }
            }
        }
        *state = State::default();
        Err(failure)
    }

    /// Whether the replica holds nothing, as far as can be told without waiting.
    pub(super) fn is_vacant(&self) -> bool {
        self.state.try_lock().is_ok_and(|state| state.replica.is_empty())
    }

    /// Whether a leaf waits for a server that holds its key, as far as can be told without waiting.
    pub(super) fn awaits_server(&self) -> bool {
        self.state.try_lock().is_ok_and(|state| state.replica.awaits_server())
    }

    pub(super) async fn would_be_empty(self: &Arc<Self>, event: WatchEvent) -> Result<bool> {
        let source = self.clone();
        blocking(move || Ok(lock(&source.state).replica.would_be_empty(&event))).await
    }

    /// Applies an update to the replica, and returns whether the replica changed.
    fn absorb(&self, state: &mut State, update: ReplicaUpdate) -> bool {
        let (member, event) = match update {
            ReplicaUpdate::Event { member, event } => (member, event),
            ReplicaUpdate::Reload(MemberListing { member, listing, .. }) => (member, WatchEvent::Listing(listing)),
            ReplicaUpdate::KeysChanged | ReplicaUpdate::Candidate(_) => return false,
        };
        let is_other_member = state.active != member;
        if is_other_member {
            state.active = member;
            tracing::info!(source = &*self.member(member).name, "a group now follows this source");
            state.replica = Replica::default();
        }
        let changed = state.replica.apply(event, self.member(member)) || is_other_member;
        self.changes.fetch_add(u64::from(changed), Ordering::AcqRel);
        changed
    }

    pub(super) fn content(&self, state: &mut State, trigger: Trigger) -> Result<Content> {
        let member = self.member(state.active);
        if let Some(content) = state.candidate_content(member, trigger) {
            return content.map_err(|error| error.in_source(&member.name));
        } else if state.replica.is_empty() && self.startup != Startup::Optional {
            return Err(member.missing());
        }
        let tree = state.replica.tree(member, trigger).map_err(|error| error.in_source(&member.name))?;
        let cache = state.replica.cache_write(member);
        let layers = vec![member.decoder.layer(member.name.clone(), tree)];
        let dates = state.replica.dates_to_record(member);
        Ok(Content { revision: Some(state.replica.revision()), cache, dates, ..Content::of(layers) })
    }

    /// Applies an update and offers the result. The inner error is a rejection, which health has too.
    ///
    /// The update leaves the runtime's thread, unless it is small and is sure to wait for nothing.
    pub(super) async fn apply(
        self: &Arc<Self>,
        sink: &Sink,
        update: ReplicaUpdate,
        discard_if: Option<DiscardIf>,
    ) -> Result<Result<()>, Overtaken> {
        if let Ok(mut state) = self.state.try_lock()
            && self.is_quick(&update, &state)
            && let Some(_reservation) = sink.try_reserve()
        {
            return self.apply_to(&mut state, sink, update, discard_if);
        }
        let source = self.clone();
        let sink = sink.clone();
        let applied = blocking(move || Ok(source.apply_to(&mut lock(&source.state), &sink, update, discard_if))).await;
        applied.unwrap_or_else(|error| Ok(Err(error)))
    }

    /// Whether the source's own part of an update is little to parse, and waits for nothing.
    fn is_quick(&self, update: &ReplicaUpdate, state: &State) -> bool {
        /// Parsing this much takes less time than handing it to another thread and back.
        const MOST_BYTES: usize = 16 << 10;
        const COST_OF_KEY: usize = 64;
        let ReplicaUpdate::Event { member, event } = update else { return false };
        // The end of a trial waits for the offline cache.
        if state.before_trial.is_some() || !state.replica.is_settled() || self.member(*member).decoder.may_wait() {
            return false;
        }
        let cost = |entry: &Entry| entry.value.len() + COST_OF_KEY;
        let bytes = match event {
            WatchEvent::Listing(listing) => {
                listing.entries().iter().map(cost).sum::<usize>() + state.replica.len() * COST_OF_KEY
            }
            WatchEvent::Changes(changes, _) => changes
                .iter()
                .map(|change| if let KeyChange::Put(entry) = change { cost(entry) } else { COST_OF_KEY })
                .sum(),
            _ => return false,
        };
        bytes <= MOST_BYTES
    }

    fn apply_to(
        &self,
        state: &mut State,
        sink: &Sink,
        update: ReplicaUpdate,
        discard_if: Option<DiscardIf>,
    ) -> Result<Result<()>, Overtaken> {
        match discard_if {
            Some(DiscardIf::Reloaded(epoch)) if *self.epoch.borrow() != epoch => return Err(Overtaken),
            Some(DiscardIf::Changed(count)) if self.changes.load(Ordering::Acquire) != count => return Err(Overtaken),
            Some(DiscardIf::Superseded(number)) if self.trial_requests.load(Ordering::Acquire) != number => {
                return Err(Overtaken);
            }
            _ => {}
        }
        let _turn = sink.begin_reading();
        let _busy = sink.busy();
        let outcome = match update {
            ReplicaUpdate::Candidate(None) if state.trial.is_none() => return Ok(Ok(())),
            ReplicaUpdate::Candidate(candidate) => self.change_trial(state, sink, candidate),
            ReplicaUpdate::KeysChanged => {
                let is_due = state.replica.retry_after_outage()
                    || state.trial.is_some()
                    || state.replica.needs_new_keys(self.member(state.active));
                if !is_due {
                    return Ok(Ok(()));
                }
                sink.offer(self.content(state, Trigger::Watch))
            }
            ReplicaUpdate::Event { .. } => {
                self.absorb(state, update);
                sink.deliver_event(self.content(state, Trigger::Watch))
            }
            ReplicaUpdate::Reload(_) => {
                if self.absorb(state, update) {
                    self.epoch.send_modify(|epoch| *epoch += 1);
                }
                sink.deliver(self.content(state, Trigger::Reload))
            }
        };
        Ok(self.conclude(state, sink, outcome))
    }

    pub(crate) async fn reload(self: Arc<Self>, sink: Sink) -> Result<()> {
        // If something else lands while we fetch, there is no telling which of the two is newer.
        for _ in 0..3 {
            let discard_if = DiscardIf::Changed(self.changes.load(Ordering::Acquire));
            let sink = sink.as_of(Instant::now());
            let answer = self
                .elect_current(self.members.len())
                .await
                .inspect_err(|error| self.report_failure(&sink, error.clone()))?;
            if let Ok(outcome) = self.apply(&sink, ReplicaUpdate::Reload(answer), Some(discard_if)).await {
                return outcome;
            }
        }
        // Each attempt was overtaken, so what is served is newer than this call.
        Ok(())
    }

    /// Reports a failure to health. A store that answers with too much is in contact, and only its content is refused.
    pub(super) fn report_failure(&self, sink: &Sink, error: Error) {
        let error = error.in_source(&self.name);
        if error.kind() == ErrorKind::Limit { sink.overflowed(error) } else { sink.failed(error) }
    }
}
