//! Asks a type about one place in it. The type is shown a tree that leads there, and its errors are collected.

use std::cell::Cell;
use std::panic::{AssertUnwindSafe, catch_unwind};
use std::sync::Arc;

use super::draft::{Draft, DraftEntry};
use super::type_info::{OpenKeys, TypeInfo, Wants, digest};
use crate::read::de::fault::{CANARY, Fault, FaultCause, Read, RefusedValue, overhear};
use crate::read::de::notes::{ReadContext, SnapshotRef};
use crate::read::de::signals::listen;
use crate::read::de::want::WantedKind;

/// The marker that ends a run after the poison.
const STOP: usize = 0;
/// The marker in place of a value that has no bearing on the question.
pub(super) const ASIDE: usize = 1;
/// The markers that go under a key which no field has. The names that are asked about get the numbers after these.
pub(super) const UNDER_CANARY: [usize; 2] = [2, 3];

/// A function that reads a draft as one type, and drops the result.
pub(super) type Attempt = fn(&Draft, &ReadContext<'_>) -> Read<()>;

/// How much is asked in a pass. Each level is tried only if the one before has left doubt.
#[derive(Clone, Copy, PartialEq)]
pub(super) enum Thoroughness {
    /// [Stray keys](super::strays) are not asked about.
    Hasty,
    Usual,
    /// Each value is tried by itself, which finds the one that the type refuses.
    Careful,
}

/// The settings and the findings of one pass over a value.
pub(super) struct ProbeState<'a> {
    pub(super) attempt: Attempt,
    pub(super) snapshot: SnapshotRef<'a>,
    pub(super) finds_unknown_keys: bool,
    pub(super) finds_dropped_values: bool,
    /// How many values have been converted, or keys respelled.
    pub(super) changes: Cell<usize>,
    /// Whether some value lies in an optional part, which the type would drop in silence if it were bad.
    pub(super) meets_optional_part: Cell<bool>,
    /// Whether some key has gone unasked.
    pub(super) has_strays: Cell<bool>,
    /// Whether a field is left out on a guess, so that a refusal may say nothing of what is asked about.
    pub(super) is_guessing: Cell<bool>,
}

/// The entries of a map that the type sees before, and after, those that are asked about.
#[derive(Default)]
pub(super) struct Siblings {
    pub(super) before: Vec<DraftEntry>,
    pub(super) after: Vec<DraftEntry>,
}

impl Siblings {
    pub(super) fn without(mut self, name: &str) -> Self {
        for entries in [&mut self.before, &mut self.after] {
            entries.retain(|(key, _)| key.as_str() != Some(name));
        }
        self
    }

    pub(super) fn with(&self, asked: impl IntoIterator<Item = DraftEntry>) -> Draft {
        Draft::Map(self.before.iter().cloned().chain(asked).chain(self.after.iter().cloned()).collect())
    }
}

/// Where a value stands in its parent.
#[derive(Clone, Copy)]
pub(super) enum Slot<'a> {
    Entry(&'a Siblings, &'a Draft),
    Variant(&'a str),
    /// The value is an item of a list, and follows the items `before`.
    Item {
        before: &'a [Draft],
        may_have_more: bool,
    },
}

/// The way from the type's root to one place.
#[derive(Clone)]
pub(super) struct Frame<'a> {
    pub(super) probe: &'a ProbeState<'a>,
    pub(super) outer: Option<(&'a Frame<'a>, Slot<'a>)>,
    pub(super) type_info: Arc<TypeInfo>,
    pub(super) thoroughness: Thoroughness,
    /// How many untagged enums the way leads through.
    pub(super) contests: usize,
    /// A flag that forbids probing. If there is one, a question that has no answer yet only sets it.
    pub(super) unanswered: Option<&'a Cell<bool>>,
}

#[derive(Default)]
pub(super) struct ProbeOutcome {
    /// Each error that the type made, swallowed or not, in order.
    pub(super) heard: Vec<FaultCause>,
    /// An error from a part that was read in the usual way, which knows its own place.
    pub(super) located: Option<Fault>,
    /// Whether the type got past what it was shown.
    pub(super) is_taken: bool,
    /// Whether the type ran to its end or to an error, and so has answered.
    pub(super) is_answer: bool,
    is_ok: bool,
}

impl FaultCause {
    fn subject(&self) -> Option<RefusedValue> {
        match self {
            Self::Mismatch { found, .. } | Self::UnknownVariant { found, .. } => Some(*found),
            _ => None,
        }
    }

    pub(super) fn marker(&self) -> Option<usize> {
        if let Some(RefusedValue::Marker(number)) = self.subject() { Some(number) } else { None }
    }

    pub(super) fn is_about_canary(&self) -> bool {
        match self {
            Self::UnknownField { key: words, .. } | Self::Custom(words) => words.contains(CANARY),
            _ => self.subject() == Some(RefusedValue::Canary),
        }
    }

    /// Whether the error is about a value of the configuration, and not about a probe.
    fn is_refusal(&self) -> bool {
        !matches!(self, Self::PoisonGiven { .. }) && self.marker().is_none()
    }

    /// Whether the type worded the error itself, as an untagged enum does when it gives up.
    fn is_custom(&self) -> bool {
        matches!(self, Self::Custom(_))
    }
}

impl ProbeOutcome {
    pub(super) fn duplicate(&self) -> Option<&'static str> {
        self.duplicates().next()
    }

    /// The real names of the fields that were given twice. Each variant of an untagged enum may have its own.
    pub(super) fn duplicates(&self) -> impl Iterator<Item = &'static str> {
        self.heard
            .iter()
            .filter_map(|cause| if let FaultCause::DuplicateField(field) = cause { Some(*field) } else { None })
    }

    /// How many untagged enums tried another variant after a field was given twice.
    pub(super) fn contests_after_duplicate(&self) -> usize {
        let after = self.heard.iter().skip_while(|cause| !matches!(cause, FaultCause::DuplicateField(_)));
        after.filter(|cause| cause.is_custom()).count() + usize::from(self.is_ok)
    }

    pub(super) fn meets_poison(&self) -> bool {
        self.heard.iter().any(|cause| cause.subject() == Some(RefusedValue::Poison))
    }

    pub(super) fn errors(&self) -> usize {
        self.heard.iter().filter(|cause| !matches!(cause, FaultCause::PoisonGiven { .. })).count()
    }

    /// Whether a run with poison under one key has gone otherwise than this one, so that the type has that key.
    pub(super) fn differs_from(&self, poisoned: &Self) -> bool {
        // Variants that come before the one that takes it fail either way, if perhaps for another reason.
        // If the whole enum fails, the errors of optional parts after it are missing from the count.
        // In a map, the next entry may fail with just as many errors, which are about its own poison.
        // In a field, the run ends either way, but fewer variants then get to the field's second value.
        let stops = |outcome: &Self| outcome.duplicates().filter(|name| Some(*name) == self.duplicate()).count();
        self.errors() != poisoned.errors()
            || stops(poisoned) < stops(self)
            || self.last_words() != poisoned.last_words()
            || (self.meets_poison() && !poisoned.meets_poison())
    }

    /// The message with which the run failed, if the type worded it itself, as an untagged enum does.
    fn last_words(&self) -> Option<&str> {
        match self.heard.last() {
            Some(FaultCause::Custom(words)) if !self.is_ok => Some(words),
            _ => None,
        }
    }

    /// The names of each enum in which the canary was looked for.
    fn variant_lists(&self) -> Vec<&'static [&'static str]> {
        let listed = |cause: &FaultCause| match cause {
            FaultCause::UnknownVariant { variants, found: RefusedValue::Canary } => Some(*variants),
            _ => None,
        };
        self.heard.iter().filter_map(listed).collect()
    }

    fn variants(&self) -> Vec<&'static str> {
        let mut all = self.variant_lists().concat();
        all.sort_unstable();
        all.dedup();
        all
    }

    /// The keys of the map that met the canary, if one did.
    pub(super) fn open_keys(&self) -> Option<OpenKeys> {
        self.heard.iter().find_map(|cause| match cause {
            FaultCause::Mismatch { expected, found: RefusedValue::Canary, .. } => {
                Some(OpenKeys::Of(WantedKind::of(expected)))
            }
            FaultCause::UnknownVariant { found: RefusedValue::Canary, .. } => Some(OpenKeys::Variants(self.variants())),
            _ if cause.marker() == Some(UNDER_CANARY[0]) => Some(OpenKeys::Of(WantedKind::Text)),
            _ => None,
        })
    }

    /// The errors about real values, up to the point at which the type was past them.
    pub(super) fn refusals(&self) -> impl DoubleEndedIterator<Item = &FaultCause> {
        let is_stop = |cause: &FaultCause| {
            matches!(cause, FaultCause::DuplicateField(_) | FaultCause::PoisonGiven { is_direct: true, .. })
                || cause.subject() == Some(RefusedValue::Poison)
        };
        let end = self.heard.iter().position(is_stop).unwrap_or(self.heard.len());
        self.heard[..end].iter().filter(|cause| cause.is_refusal())
    }

    /// The likeliest reason why the draft was not taken.
    pub(super) fn reason(&self) -> Option<Fault> {
        // A variant that takes no map, or only a duration's, is not the one that a map was meant for.
        let is_to_the_point = |cause: &&FaultCause| {
            cause.subject() != Some(RefusedValue::Real("a map"))
                && !matches!(cause, FaultCause::UnknownField { fields: ["secs", "nanos"], .. })
        };
        let telling = || self.refusals().filter(|cause| !cause.is_of_untagged_enum());
        // A type that rewords an error has heard a more exact one first.
        let exact = telling().filter(|cause| !cause.is_custom()).rfind(is_to_the_point);
        let own = telling().rfind(|cause| cause.is_in_own_words());
        let cause = own.or(exact).or_else(|| telling().next_back()).or_else(|| self.refusals().next_back());
        self.located.clone().or_else(|| cause.cloned().map(Fault::new))
    }
}

impl Frame<'_> {
    pub(super) fn is_careful(&self) -> bool {
        self.thoroughness == Thoroughness::Careful
    }

    /// Whether a question has come up that cannot be asked from here, so that further work is wasted.
    pub(super) fn is_stuck(&self) -> bool {
        self.unanswered.is_some_and(Cell::get)
    }

    /// Whether code further out forgives whatever goes wrong here.
    fn is_forgiven(&self) -> bool {
        let Some((outer, _)) = self.outer else { return false };
        outer.type_info.wants.get().is_some_and(|wants| wants.forgives) || outer.is_forgiven()
    }

    pub(super) fn wants(&self) -> Arc<Wants> {
        if let Some(known) = self.type_info.wants.get() {
            return known.clone();
        }
        let outcome = self.run(Draft::POISON, &mut Some(Draft::marker(STOP)));
        let mut wants = Wants { refusals_before: outcome.refusals().count(), ..Wants::default() };
        // A map that forgave the poison would forgive the marker too, so this is another map, further on.
        let ends_at_marker = !outcome.is_ok && outcome.heard.last().and_then(FaultCause::marker) == Some(STOP);
        wants.is_before_open_map = ends_at_marker && matches!(self.outer, Some((_, Slot::Entry(..))));
        for cause in &outcome.heard {
            match cause {
                FaultCause::Mismatch { expected, found: RefusedValue::Poison, .. } => {
                    wants.kinds.push((WantedKind::of(expected), expected.clone()));
                }
                FaultCause::Custom(_) if !wants.kinds.is_empty() => wants.contests += 1,
                FaultCause::PoisonGiven { is_direct, .. } => wants.is_direct |= is_direct,
                FaultCause::DuplicateField(_) => wants.forgives = true,
                _ => wants.forgives |= cause.marker() == Some(STOP) && !wants.is_before_open_map,
            }
        }
        let words = |cause: &FaultCause| if let FaultCause::Custom(words) = cause { Some(digest(words)) } else { None };
        wants.stock_words = outcome.heard.iter().filter_map(words).collect();
        wants.forgives |= self.outer.is_none() && outcome.is_ok;
        let is_about_poison = |cause: &FaultCause| cause.is_custom() || cause.subject() == Some(RefusedValue::Poison);
        let went_on = !wants.kinds.is_empty() && (outcome.is_ok || !outcome.heard.last().is_some_and(is_about_poison));
        wants.is_in_optional_part = went_on && self.contests == 0 && !wants.forgives && !self.is_forgiven();
        if wants.kinds.iter().any(|(kind, _)| matches!(kind, WantedKind::Enum | WantedKind::Tag)) {
            let outcome = self.ask(Draft::text(CANARY));
            wants.variants = outcome.variants();
            wants.variant_lists = outcome.variant_lists();
        }
        // Serde's words for an enum are ordinary ones, and other types use them too.
        if wants.variants.is_empty()
            && wants.kinds.iter().any(|(kind, _)| *kind == WantedKind::Enum)
            && !self.is_derived_enum()
        {
            for (kind, _) in wants.kinds.iter_mut().filter(|(kind, _)| *kind == WantedKind::Enum) {
                *kind = WantedKind::Other;
            }
        }
        let is_reached = wants.forgives || outcome.heard.iter().any(|cause| cause.is_refusal());
        if is_reached && outcome.is_answer {
            return self.type_info.wants.get_or_init(|| Arc::new(wants)).clone();
        }
        Arc::new(wants)
    }

    /// Whether a derived enum stands here. This works even with `serde(other)`, where no error lists the variants.
    pub(super) fn is_derived_enum(&self) -> bool {
        let wants_name = |cause: &FaultCause| matches!(cause, FaultCause::Mismatch { expected, .. } if WantedKind::of(expected) == WantedKind::Tag);
        self.ask(Draft::Map([(Draft::POISON, Draft::POISON)].into())).heard.iter().any(wants_name)
    }

    /// Shows `draft` to the type, with poison right after it. The poison ends the run before the types further out have
    /// to make something of a part of their value.
    pub(super) fn ask(&self, draft: Draft) -> ProbeOutcome {
        let mut stop = Some(Draft::POISON);
        let mut outcome = self.run(draft, &mut stop);
        let is_stopped = outcome.duplicate().is_some() || outcome.meets_poison();
        // A flattened enum does not look at a second entry, and a tuple may have no room for one.
        let ran_on =
            outcome.is_answer && outcome.located.is_none() && !outcome.heard.iter().any(FaultCause::is_refusal);
        outcome.is_taken = ran_on || if stop.is_some() { outcome.is_ok } else { is_stopped };
        outcome
    }

    /// The loose variables that the type takes from the parts of `draft` which it reads in the usual way.
    pub(super) fn variables_taken(&self, draft: Draft) -> Vec<String> {
        let context = ReadContext::for_question(self.probe.snapshot);
        self.run_in(&context, draft, &mut Some(Draft::POISON));
        std::mem::take(&mut context.notes().variables_used).into_keys().collect()
    }

    /// Returns the digests of the variants that the tags on the way here name, and then that of `name`. Buffered tags
    /// are left out.
    pub(super) fn cases(&self, name: &str) -> Option<Vec<u64>> {
        let context = ReadContext::for_question(self.probe.snapshot);
        context.notes().cases = Some(Vec::new());
        self.run_in(&context, Draft::text(name), &mut Some(Draft::POISON));
        context.notes().cases.take()
    }

    pub(super) fn run(&self, draft: Draft, stop: &mut Option<Draft>) -> ProbeOutcome {
        self.run_in(&ReadContext::for_question(self.probe.snapshot), draft, stop)
    }

    fn run_in(&self, context: &ReadContext<'_>, draft: Draft, stop: &mut Option<Draft>) -> ProbeOutcome {
        if let Some(unanswered) = self.unanswered {
            unanswered.set(true);
            return ProbeOutcome::default();
        }
        let tree = self.wrap(draft, stop);
        // Nobody wrote this tree, so a panic over it is only a refusal to answer.
        let attempt = || catch_unwind(AssertUnwindSafe(|| (self.probe.attempt)(&tree, context)));
        let (result, heard) = listen(&mut 0, || overhear(attempt));
        let is_answer = result.is_ok();
        let is_ok = matches!(result, Ok(Ok(())));
        let located = result.ok().and_then(Result::err).filter(|fault| fault.0.site.is_some());
        ProbeOutcome { heard, located, is_taken: false, is_answer, is_ok }
    }

    /// Builds the tree that leads to `inner`, and puts `stop` after it at the first level that has room.
    fn wrap(&self, inner: Draft, stop: &mut Option<Draft>) -> Draft {
        let Some((outer, slot)) = &self.outer else { return inner };
        let wrapped = match *slot {
            Slot::Entry(siblings, key) => {
                siblings.with([inner].into_iter().chain(stop.take()).map(|it| (key.clone(), it)))
            }
            Slot::Variant(name) => Draft::Map([(Draft::text(name), inner)].into()),
            Slot::Item { before, may_have_more } => {
                let stop = if may_have_more { stop.take() } else { None };
                Draft::List(before.iter().cloned().chain([inner]).chain(stop).collect())
            }
        };
        outer.wrap(wrapped, stop)
    }
}
