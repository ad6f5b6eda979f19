//! Showing the type a tree that leads to one place, and hearing what it makes of that.

use super::Attempt;
use super::draft::{Draft, Entry};
use super::want::Want;
use crate::read::de::fault::{CANARY, Cause, Fault, Subject, overhear};
use crate::read::de::notes::{Context, Scene};

/// Where a value stands in its parent.
pub(super) enum Slot<'a> {
    /// `before` is what the type must see first, such as a tag.
    Field {
        before: &'a [Entry],
        key: &'a Draft,
    },
    /// Like a field, where the key may name the variant of a flattened enum, which ignores a second entry.
    FieldOrVariant {
        before: &'a [Entry],
        key: &'a Draft,
    },
    Variant(&'a str),
    /// In a list, whose items are all alike.
    Item,
    /// In a tuple.
    Position {
        before: &'a [Draft],
        is_last: bool,
    },
}

/// The way from the type's root to one place.
pub(super) struct Frame<'a> {
    attempt: Attempt,
    scene: Scene<'a>,
    outer: Option<(&'a Frame<'a>, Slot<'a>)>,
    /// How many untagged enums the way leads through.
    pub(super) contests: usize,
}

pub(super) struct Outcome {
    /// Each error, swallowed or not, in order.
    pub(super) heard: Vec<Cause>,
    /// An error from a part that was read in the usual way, which knows its own place.
    pub(super) located: Option<Fault>,
    pub(super) is_taken: bool,
}

fn is_no_variant(cause: &Cause) -> bool {
    matches!(cause, Cause::Custom(_))
}

pub(super) fn is_flattened_enum_missed(cause: &Cause) -> bool {
    matches!(cause, Cause::Custom(words) if words.ends_with("found in flattened data"))
}

impl Outcome {
    /// What was wanted where the poison stood.
    pub(super) fn wants(&self) -> Vec<Want> {
        let want = |cause: &Cause| match cause {
            Cause::Mismatch { expected, found: Subject::Poison } => Some(Want::of(expected)),
            _ => None,
        };
        self.heard.iter().filter_map(want).collect()
    }

    /// How many untagged enums gave up after the poison was met.
    pub(super) fn contests(&self) -> usize {
        let is_poison = |cause: &&Cause| matches!(cause, Cause::Mismatch { found: Subject::Poison, .. });
        self.heard.iter().skip_while(|cause| !is_poison(cause)).filter(|cause| is_no_variant(cause)).count()
    }

    pub(super) fn is_unbuffered(&self) -> bool {
        self.heard.iter().any(|cause| matches!(cause, Cause::Unbuffered))
    }

    pub(super) fn duplicate(&self) -> Option<&'static str> {
        self.heard.iter().find_map(|cause| if let Cause::DuplicateField(field) = cause { Some(*field) } else { None })
    }

    /// How many untagged enums tried another variant after a field was given twice.
    pub(super) fn contests_after_duplicate(&self) -> usize {
        let mut after = self.heard.iter().skip_while(|cause| !matches!(cause, Cause::DuplicateField(_)));
        after.next().map_or(0, |_| after.filter(|cause| is_no_variant(cause)).count() + usize::from(self.is_taken))
    }

    pub(super) fn missing(&self) -> impl Iterator<Item = &'static str> {
        self.heard.iter().filter_map(|cause| if let Cause::MissingField(field) = cause { Some(*field) } else { None })
    }

    /// The variants among which the canary was looked for.
    pub(super) fn variants(&self) -> Vec<&'static str> {
        let listed = |cause: &Cause| match cause {
            Cause::UnknownVariant { variants, found: Subject::Canary } => *variants,
            _ => &[],
        };
        let mut variants: Vec<_> = self.heard.iter().flat_map(listed).copied().collect();
        variants.sort_unstable();
        variants.dedup();
        variants
    }

    /// The likeliest reason why it was not taken.
    pub(super) fn reason(mut self) -> Fault {
        let is_telling = |cause: &Cause| !matches!(cause, Cause::Custom(words) if words.contains("untagged enum"));
        // A variant that takes no map, or only a duration's, is not the one that a map was meant for.
        let is_beside_the_point = |cause: &Cause| {
            matches!(
                cause,
                Cause::Mismatch { found: Subject::Real("a map"), .. }
                    | Cause::UnknownField { fields: ["secs", "nanos"], .. }
            )
        };
        let best = self.heard.iter().rposition(|cause| is_telling(cause) && !is_beside_the_point(cause));
        let position = best.or_else(|| self.heard.iter().rposition(is_telling)).or(self.heard.len().checked_sub(1));
        let cause = position.map_or(Cause::Buffered, |position| self.heard.swap_remove(position));
        self.located.unwrap_or_else(|| Fault::new(cause))
    }
}

impl<'a> Frame<'a> {
    pub(super) fn root(attempt: Attempt, scene: Scene<'a>) -> Self {
        Self { attempt, scene, outer: None, contests: 0 }
    }

    pub(super) fn enter<'b>(&'b self, slot: Slot<'b>, contests: usize) -> Frame<'b> {
        Frame { attempt: self.attempt, scene: self.scene, outer: Some((self, slot)), contests }
    }

    pub(super) fn is_root(&self) -> bool {
        self.outer.is_none()
    }

    /// Shows `draft`, which has poison or a canary in it.
    pub(super) fn probe(&self, draft: Draft) -> Outcome {
        self.run(&self.wrap(draft, &mut None))
    }

    pub(super) fn variants(&self) -> Vec<&'static str> {
        self.probe(Draft::text(CANARY)).variants()
    }

    /// Whether `draft` is taken. Poison right after it ends the attempt there, so that what the
    /// outer types would miss is not held against it.
    pub(super) fn trial(&self, draft: Draft) -> Outcome {
        let (mut stop, may_run_on) = (Some(Draft::POISON), self.stop_may_be_ignored());
        let mut outcome = self.run(&self.wrap(draft, &mut stop));
        if stop.is_none() || may_run_on {
            let is_stop = |cause: &Cause| {
                matches!(
                    cause,
                    Cause::DuplicateField(_) | Cause::Unbuffered | Cause::Mismatch { found: Subject::Poison, .. }
                )
            };
            let stopped_at = outcome.heard.iter().position(is_stop);
            let is_about_others =
                |cause: &Cause| matches!(cause, Cause::MissingField(_)) || is_flattened_enum_missed(cause);
            let ran_on = may_run_on && outcome.located.is_none() && outcome.heard.iter().all(is_about_others);
            outcome.is_taken = stopped_at.is_some() || ran_on;
            outcome.heard.truncate(stopped_at.unwrap_or(usize::MAX));
        }
        outcome
    }

    fn stop_may_be_ignored(&self) -> bool {
        match &self.outer {
            Some((_, Slot::FieldOrVariant { .. })) => true,
            Some((outer, Slot::Variant(_) | Slot::Position { is_last: true, .. })) => outer.stop_may_be_ignored(),
            _ => false,
        }
    }

    /// The loose variables that the type takes from the parts of `draft` which it reads in the usual way.
    pub(super) fn variables_taken(&self, draft: Draft) -> Vec<String> {
        let context = Context::new(self.scene);
        drop(overhear(|| (self.attempt)(&self.wrap(draft, &mut None), &context)));
        std::mem::take(&mut context.notes().variables_used).into_keys().collect()
    }

    /// How many errors are made until the attempt ends, which is at the latest right after `draft`.
    pub(super) fn errors_up_to_its_end(&self, draft: Draft) -> usize {
        self.run(&self.wrap(draft, &mut Some(Draft::POISON))).heard.len()
    }

    fn run(&self, tree: &Draft) -> Outcome {
        let (result, heard) = overhear(|| (self.attempt)(tree, &Context::new(self.scene)));
        Outcome { heard, is_taken: result.is_ok(), located: result.err().filter(|fault| fault.0.site.is_some()) }
    }

    /// `stop` goes after `inner` at the first level that has room for it.
    fn wrap(&self, inner: Draft, stop: &mut Option<Draft>) -> Draft {
        let Some((outer, slot)) = &self.outer else { return inner };
        let wrapped = match slot {
            Slot::Field { before, key } | Slot::FieldOrVariant { before, key } => {
                let again = if matches!(slot, Slot::Field { .. }) { stop.take() } else { stop.clone() };
                let others =
                    before.iter().filter(|(other, _)| !matches!(key, Draft::Text(key) if other.is_text(key))).cloned();
                Draft::Map(
                    others.chain([inner].into_iter().chain(again).map(|value| ((*key).clone(), value))).collect(),
                )
            }
            Slot::Variant(name) => Draft::Map([(Draft::text(name), inner)].into()),
            Slot::Item => Draft::List([inner].into_iter().chain(stop.take()).collect()),
            Slot::Position { before, is_last } => {
                Draft::List(before.iter().cloned().chain([inner]).chain(stop.take_if(|_| !is_last)).collect())
            }
        };
        outer.wrap(wrapped, stop)
    }
}
