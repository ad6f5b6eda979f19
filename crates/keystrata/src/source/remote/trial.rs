//! A roll-out's candidate, which stands in for the stored document for as long as that is unchanged.
//!
//! A candidate is never cached, and the ledger never learns its date, since both would outlast the roll-out.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use keystrata_core::provider::Bytes;
use keystrata_core::{Place, Result, Value};
use keystrata_io::blocking;

use super::member::Member;
use super::reading::{DiscardIf, MemberId, RemoteSource, ReplicaUpdate, State};
use crate::engine::{Content, Preview, Sink};
use crate::fleet::order::RolloutId;
use crate::fleet::record::Version;
use crate::source::Trigger;
use crate::source::decode::{Shape, StoredValue};
use crate::store::StoreClient;

#[derive(Clone)]
pub(crate) struct RolloutCandidate {
    pub(crate) rollout: RolloutId,
    pub(crate) member: MemberId,
    pub(crate) replaces: Version,
    pub(crate) value: Bytes,
    /// Whether the store has marked the candidate, or the document that it would replace, as a secret.
    pub(crate) is_secret: bool,
}

pub(super) struct Trial {
    candidate: RolloutCandidate,
    /// The decoded candidate, after the digest of the keys that it was decoded with.
    decoded: Option<(u64, Value)>,
}

/// What a source has read and what it serves, for those who report on it.
#[derive(Clone, Copy, Default, PartialEq)]
pub(crate) struct SourceVersions {
    pub(crate) member: MemberId,
    pub(crate) seen: Version,
    pub(crate) accepted: Version,
    pub(crate) trying: Option<RolloutId>,
    /// Whether the store has marked any of what was read as a secret.
    pub(crate) has_secrets: bool,
    /// Whether a candidate has outlasted its trial, since nothing else would pass.
    pub(crate) keeps_candidate: bool,
    /// How often the source's watch has come back from a break.
    pub(crate) recoveries: u64,
}

impl RolloutCandidate {
    fn decode(&self, member: &Member) -> Result<Value> {
        let key = member.query.selector.as_str();
        let store = format!("the candidate in {}", member.store).into();
        let place = Place::Store { store, key: key.to_owned(), revision: self.replaces.revision().unwrap_or_default() };
        let stored = StoredValue { bytes: &self.value, is_secret: self.is_secret, decrypted: None };
        let decoded =
            member.decoder.decode_stored(key, stored, &Shape::Document, place, &member.decoder.remote_context())?;
        if let Some(ledger) = &member.ledger
            && let Some(signed_at) = decoded.signed_at
        {
            ledger.check(key, signed_at)?;
        }
        Ok(decoded.tree)
    }
}

impl State {
    /// The content of the candidate. Returns `None` unless there is a candidate that still stands.
    pub(super) fn candidate_content(&mut self, member: &Member, trigger: Trigger) -> Option<Result<Content>> {
        if let Some(trial) = &self.trial
            && (trial.candidate.member != self.active || trial.candidate.replaces != self.replica.version)
        {
            self.trial = None;
        }
        let trial = self.trial.as_mut()?;
        let revision = Some(self.replica.revision());
        let mut content = || {
            let keys = member.decoder.refresh_keys()?;
            let may_differ = trigger == Trigger::Reload && member.decoder.interpolates();
            let tree = match trial.decoded.take() {
                Some((digest, tree)) if digest == keys && !may_differ => tree,
                _ => trial.candidate.decode(member)?,
            };
            trial.decoded = Some((keys, tree.clone()));
            Ok(Content { revision, ..Content::of(vec![member.decoder.layer(member.name.clone(), tree)]) })
        };
        Some(content())
    }
}

impl RemoteSource {
    /// The store of a member, and its key or tree.
    pub(crate) fn place_of(&self, member: MemberId) -> (StoreClient, &str) {
        let Member { provider, timeout, query, .. } = self.member(member);
        (StoreClient::new(provider.clone(), *timeout).with_limits(query.limits), query.selector.as_str())
    }

    /// Runs every check on `candidate`, and applies nothing.
    pub(crate) async fn judge(self: &Arc<Self>, sink: &Sink, candidate: RolloutCandidate) -> Result<Preview> {
        let source = self.clone();
        let sink = sink.clone();
        blocking(move || {
            let _turn = sink.begin_reading();
            let member = source.member(candidate.member);
            member.decoder.refresh_keys()?;
            sink.try_out(Content::of(vec![member.decoder.layer(member.name.clone(), candidate.decode(member)?)]))
        })
        .await
    }

    /// Serves `candidate`, or with none the stored document again. A rejection shows in health.
    ///
    /// The latest call wins, since the work of an earlier one goes on even if its future is dropped.
    pub(crate) fn serve(
        self: &Arc<Self>,
        sink: &Sink,
        candidate: Option<RolloutCandidate>,
    ) -> impl Future<Output = ()> {
        let number = self.trial_requests.fetch_add(1, Ordering::AcqRel) + 1;
        async move {
            let applied =
                self.apply(sink, ReplicaUpdate::Candidate(candidate), Some(DiscardIf::Superseded(number))).await;
            if let Ok(Err(error)) = applied {
                tracing::debug!(%error, "a step of a roll-out was rejected");
            }
        }
    }

    pub(super) fn change_trial(
        &self,
        state: &mut State,
        sink: &Sink,
        candidate: Option<RolloutCandidate>,
    ) -> Result<()> {
        if state.before_trial.is_none() {
            state.before_trial = Some(sink.accepted()?);
        }
        state.trial = candidate.map(|candidate| Trial { candidate, decoded: None });
        sink.offer(self.content(state, Trigger::Watch))
    }

    /// Finishes each offer. If a trial has ended and the stored document is refused, the last good content would be the
    /// candidate, so what was served before the trial is put back.
    pub(super) fn conclude(&self, state: &mut State, sink: &Sink, outcome: Result<()>) -> Result<()> {
        let before_trial = if state.trial.is_none() { state.before_trial.take() } else { None };
        if let Some(before) = before_trial
            && outcome.is_err()
        {
            if let Err(error) = sink.offer(Ok(before)) {
                tracing::warn!(%error, "the candidate stays, since neither the stored document nor the one before passes");
                self.position.send_modify(|position| position.keeps_candidate = true);
            }
            let outcome = sink.offer(self.content(state, Trigger::Watch));
            return self.conclude(state, sink, outcome);
        }
        self.note_position(state, &outcome);
        outcome
    }

    pub(super) fn note_position<T>(&self, state: &State, outcome: &Result<T>) {
        let seen = state.replica.version;
        let trying = state.trial.as_ref().map(|trial| trial.candidate.rollout);
        self.position.send_if_modified(|position| {
            let mut now = SourceVersions {
                member: state.active,
                seen,
                trying,
                has_secrets: state.replica.has_secrets(),
                ..*position
            };
            if outcome.is_ok() && trying.is_none() {
                now.accepted = seen;
                now.keeps_candidate = false;
            }
            let has_changed = *position != now;
            *position = now;
            has_changed
        });
    }
}

#[cfg(test)]
mod tests {
    use keystrata_testkit::MemoryProvider;

    use super::*;
    use crate::Config;
    use crate::source::Remote;
    use crate::store::Store;

    #[tokio::test]
    async fn a_candidate_that_is_still_on_its_way_when_the_instance_leaves_is_not_served() {
        let store = MemoryProvider::new();
        store.set("app.yaml", "port: 80");
        let source = Remote::new(Store::from_provider(store), "app.yaml");
        let config = Config::builder().add_source(source).load().await.unwrap();
        let remote = &config.0.remote[0];
        let replaces = remote.source.position.borrow().seen;
        let candidate = RolloutCandidate {
            rollout: RolloutId::new(),
            member: MemberId::default(),
            replaces,
            value: "port: 81".into(),
            is_secret: false,
        };

        let taking = remote.source.serve(&remote.sink, Some(candidate.clone()));
        let leaving = remote.source.serve(&remote.sink, None);
        leaving.await;
        taking.await;
        assert_eq!(config.get("port"), Ok(80));

        remote.source.serve(&remote.sink, Some(candidate)).await;
        assert_eq!(config.get("port"), Ok(81));
    }
}
