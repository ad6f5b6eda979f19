//! Working out the draft of one value, from what the type wants at its place.

use std::hash::Hash;
use std::sync::Arc;
use std::sync::atomic::{AtomicUsize, Ordering};

use super::ask::{Frame, Slot};
use super::draft::Draft;
use super::type_info::{TypeInfo, Wants, digest};
use crate::read::de::doubt;
use crate::read::de::fault::{Fault, FaultCause, FaultSite, Read};
use crate::read::de::notes::Trail;
use crate::read::de::reader::Reader;
use crate::read::de::want::WantedKind;
use crate::value::convert::as_embedded;
use crate::{Problem, Value, View};

/// How many ways of filling in the choices beneath one value are tried.
const MOST_COMBINATIONS: usize = 256;
/// The length of serde's longest tuple. Later items are taken to be all alike.
const LONGEST_TUPLE: usize = 16;

/// A draft, with the unknown keys, variables and open choices that were found in it.
#[derive(Clone)]
pub(super) struct Adapted {
    pub(super) draft: Draft,
    pub(super) unknown_keys: Vec<Problem>,
    /// The loose variables in the draft, and where each went.
    pub(super) variables: Vec<(String, FaultSite)>,
    pub(super) choices: Vec<Arc<(Vec<Draft>, AtomicUsize)>>,
}

impl From<Draft> for Adapted {
    fn from(draft: Draft) -> Self {
        Self { draft, unknown_keys: Vec::new(), variables: Vec::new(), choices: Vec::new() }
    }
}

impl Adapted {
    /// Takes over the unknown keys, variables and choices of `part`, and returns its draft.
    pub(super) fn absorb(&mut self, part: Self) -> Draft {
        self.unknown_keys.extend(part.unknown_keys);
        self.variables.extend(part.variables);
        self.choices.extend(part.choices);
        part.draft
    }

    /// Goes through the combinations of the draft's choices, likeliest first, until `is_right` accepts one.
    pub(super) fn choose(&self, mut is_right: impl FnMut() -> bool) -> bool {
        let start: Vec<usize> = self.choices.iter().map(|choice| choice.1.load(Ordering::Relaxed)).collect();
        let count = self.choices.iter().fold(1, |count: usize, choice| count.saturating_mul(choice.0.len()));
        let set = |mut combination: usize| {
            for (choice, start) in self.choices.iter().zip(&start) {
                choice.1.store((start + combination) % choice.0.len(), Ordering::Relaxed);
                combination /= choice.0.len();
            }
        };
        for combination in 0..count.min(MOST_COMBINATIONS) {
            set(combination);
            if is_right() {
                return true;
            }
        }
        set(0);
        false
    }
}

/// One value, and what is wanted of it.
pub(super) struct Node<'a> {
    pub(super) reader: Reader<'a>,
    pub(super) frame: &'a Frame<'a>,
    pub(super) wants: Arc<Wants>,
}

impl<'a> Node<'a> {
    pub(super) fn new(reader: Reader<'a>, frame: &'a Frame<'a>) -> Self {
        Self { reader, frame, wants: frame.wants() }
    }

    pub(super) fn kinds(&self) -> impl ExactSizeIterator<Item = WantedKind> {
        self.wants.kinds.iter().map(|(kind, _)| *kind)
    }

    pub(super) fn wants(&self, kind: WantedKind) -> bool {
        self.kinds().any(|wanted| wanted == kind)
    }

    pub(super) fn wants_only(&self, kind: WantedKind) -> bool {
        self.kinds().all(|wanted| wanted == kind)
    }

    pub(super) fn is_untagged(&self) -> bool {
        self.kinds().len() > 1 && self.wants.contests > self.frame.contests
    }

    pub(super) fn enter<'b>(&'b self, slot: Slot<'b>, type_info: Arc<TypeInfo>) -> Frame<'b> {
        Frame { outer: Some((self.frame, slot)), type_info, contests: self.wants.contests, ..*self.frame }
    }

    pub(super) fn note_change(&self) {
        self.frame.probe.changes.update(|changes| changes + 1);
    }

    pub(super) fn mismatch(&self) -> Fault {
        let mut words: Vec<&str> = self.wants.kinds.iter().map(|(_, words)| words.as_str()).collect();
        words.dedup();
        self.reader.misfit(&&*words.join(", or "))
    }

    /// Returns the answer to `question`. `ask` gives the answer, and whether it may be kept for other values.
    pub(super) fn fact(&self, question: impl Hash, ask: impl FnOnce() -> (bool, bool)) -> bool {
        let question = digest(question);
        if !self.frame.is_careful()
            && let Some(known) = self.frame.type_info.facts.get(question)
        {
            return known;
        }
        let (answer, holds_for_others) = ask();
        if holds_for_others && !self.frame.is_stuck() && !self.frame.probe.is_guessing.get() {
            self.frame.type_info.facts.set(question, answer);
        }
        answer
    }

    /// Whether the type takes `draft` here. Only a careful pass asks again about a shape that it has seen.
    pub(super) fn takes(&self, draft: &Draft) -> Read<()> {
        let mut reason = None;
        let is_taken = self.fact(("takes", draft), || {
            let mut outcome = self.frame.ask(draft.clone());
            let is_scalar = !matches!(draft.chosen(), Draft::Map(_) | Draft::List(_));
            let own_refusals = outcome.refusals().count().saturating_sub(self.wants.refusals_before);
            let is_forgiven = self.wants.forgives && is_scalar && own_refusals >= self.kinds().len();
            let is_dropped = self.wants.is_before_open_map && outcome.duplicate().is_none();
            let is_taken = outcome.is_taken && !is_forgiven && !is_dropped;
            let holds_for_shape = outcome.refusals().all(|cause| self.holds_for_shape(cause));
            if is_scalar && (self.wants.is_in_optional_part || self.wants.contests > 0) {
                // A scalar has no fields, so those that are missing belong to other variants or optional parts.
                outcome.heard.retain(|cause| !matches!(cause, FaultCause::MissingField(_)));
            }
            reason = outcome.reason();
            (is_taken, outcome.is_answer && (is_taken || reason.is_some() && holds_for_shape))
        });
        if is_taken { Ok(()) } else { Err(reason.unwrap_or_else(|| self.mismatch())) }
    }

    /// Whether any value of the same shape would be refused in this way too.
    pub(super) fn holds_for_shape(&self, cause: &FaultCause) -> bool {
        match cause {
            FaultCause::Custom(words) => self.wants.stock_words.contains(&digest(words)),
            // Each known variant's name is a shape of its own, so all unknown names share one shape.
            _ => cause.is_about_shape() || matches!(cause, FaultCause::UnknownVariant { .. }),
        }
    }

    /// Returns `adapted`, with its choices made so that the type takes it.
    pub(super) fn verified(&self, adapted: Adapted) -> Read<Adapted> {
        if !adapted.choose(|| self.takes(&adapted.draft).is_ok()) {
            self.takes(&adapted.draft)?;
        }
        Ok(adapted)
    }

    /// Verifies `adapted` only where a later read of the whole draft would not give a good enough error.
    pub(super) fn checked(&self, adapted: Adapted) -> Read<Adapted> {
        if self.frame.is_careful() || self.kinds().len() > 1 || self.wants.is_in_optional_part {
            self.verified(adapted)
        } else {
            Ok(adapted)
        }
    }

    pub(super) fn adapt(&self) -> Read<Adapted> {
        if self.reader.context.wants_choices() { self.adapt_noting_contest() } else { self.adapt_value() }
    }

    pub(super) fn adapt_value(&self) -> Read<Adapted> {
        let Reader { value, trail, context } = self.reader;
        if self.frame.is_stuck() {
            return Ok(Draft::Null.into());
        }
        let probe = self.frame.probe;
        probe.meets_optional_part.update(|meets| meets || self.wants.is_in_optional_part);
        if self.is_of_wanted_kind(&self.wants, value) {
            return Ok(Draft::of(value).into());
        }
        if self.wants.is_direct && !self.wants(WantedKind::Tag) {
            let unread =
                Draft::Unread(Arc::new((value.clone(), trail.to_string(), trail.path(context.snapshot.rules))));
            if value.is_implied() || value.is_unplaced() {
                self.takes(&unread)?;
            }
            return Ok(unread.into());
        }
        let changes = probe.changes.get();
        let mut adapted = self.adapt_to_wants().or_else(|fault| {
            if matches!(fault.0.cause, FaultCause::NotImplied) {
                return Err(self.reader.locate(fault));
            }
            if probe.finds_dropped_values && (self.wants.forgives || self.wants.is_in_optional_part) {
                let dropped = Problem::new(trail.to_string(), "dropped");
                return Ok(Adapted { unknown_keys: vec![dropped], ..Draft::of(value).into() });
            }
            // Noting a change keeps a strict read from taking the whole as it stands, without this part.
            if self.wants.is_in_optional_part && probe.finds_unknown_keys {
                self.note_change();
            }
            // A value that is valid as it stands is left to the type, whatever we make of its parts.
            let is_valid = || {
                changes == probe.changes.get()
                    && !doubt::needs_adapting(value, context)
                    && self.takes(&Draft::of(value)).is_ok()
            };
            if self.wants.forgives || is_valid() { Ok(Draft::of(value).into()) } else { Err(self.reader.locate(fault)) }
        })?;
        adapted.variables.extend(self.reader.loose_variable().map(|variable| (variable, self.reader.site())));
        Ok(adapted)
    }

    /// Whether `value` is a scalar of the one kind in `wants`. If it is refused all the same, a careful pass says why.
    pub(super) fn is_of_wanted_kind(&self, wants: &Wants, value: &Value) -> bool {
        let is_wanted = matches!(
            (&wants.kinds[..], value.view()),
            ([(WantedKind::Bool, _)], View::Bool(_))
                | ([(WantedKind::Integer, _)], View::Integer(_))
                | ([(WantedKind::Text, _)], View::String(_))
        );
        is_wanted && self.needs_no_try(wants) && !value.is_unplaced()
    }

    /// Whether a value of the wanted kind can go to the type untried, since nothing there would swallow its refusal.
    pub(super) fn needs_no_try(&self, wants: &Wants) -> bool {
        let has_hooks = !self.reader.context.snapshot.rules.hooks.is_empty();
        !self.frame.is_careful() && wants.contests == 0 && !wants.forgives && !has_hooks
    }

    fn adapt_to_wants(&self) -> Read<Adapted> {
        let value = self.reader.value;
        if self.wants_only(WantedKind::Anything) {
            let is_rival = value.is_implied() && value.is_rival();
            return if is_rival { Err(Fault::new(FaultCause::NotImplied)) } else { Ok(Draft::of(value).into()) };
        }
        // A lower layer may have made a list or map of a variable, but it has no say in the type.
        let is_one_item = matches!(value.view(), View::List([_])) && self.kinds().len() > 1;
        if (is_one_item || value.is_container() && self.wants_only(WantedKind::Text))
            && let Some(text) = self.reader.as_it_was_set()
            && !(is_one_item && as_embedded(&text).is_some())
        {
            return Node::new(self.reader.with(&text), self.frame).scalar();
        }
        let may_be_text = self.wants_only(WantedKind::Other) || self.wants(WantedKind::Text);
        let text = if may_be_text { self.reader.text_of_list() } else { None };
        if let Some(text) = text {
            let as_text = || Node::new(self.reader.with(&text), self.frame).scalar();
            // If only a declaration made the variable a list, it reads as it would without the declaration.
            if self.reader.context.has_one_source(self.reader.trail) {
                return as_text().or_else(|_| self.container(value));
            }
            let as_list = self.container(value).and_then(|list| self.verified(list));
            return as_list.or_else(|fault| as_text().map_err(|_| fault));
        }
        match value.view() {
            View::List(_) if self.frame.outer.is_none() && self.is_no_duration() => {
                self.note_change();
                Err(self.mismatch())
            }
            View::List(_) | View::Map(_) => self.container(value),
            _ => self.scalar(),
        }
    }

    /// Whether a list here would be misread. Serde takes `[1, 2]` for a duration even if it was meant for another
    /// variant.
    fn is_no_duration(&self) -> bool {
        let takes_list = self.kinds().any(|kind| kind.takes_list() || kind == WantedKind::Anything);
        self.is_untagged() && self.wants(WantedKind::Duration) && !takes_list
    }

    pub(super) fn container(&self, value: &Value) -> Read<Adapted> {
        let Some(map) = value.as_map() else { return self.list(value) };
        let takes_map = self.kinds().any(WantedKind::takes_map);
        let mut refusal = None;
        if self.wants(WantedKind::Enum) {
            match self.variant(value) {
                Err(fault) => refusal = Some(fault),
                adapted => return adapted,
            }
        }
        let is_indexed = !map.is_empty() && !value.is_repeatable();
        if self.kinds().any(WantedKind::takes_list) && (is_indexed || !takes_map) {
            // A gap in the numbers is placed at its item, and says more than a mismatch does.
            let explain = |fault: Fault| if fault.0.site.is_some() && !takes_map { fault } else { self.mismatch() };
            let list = self.reader.with(value).list(&"a list").map_err(explain);
            match list.and_then(|list| self.verified(self.list(&list)?)) {
                Err(fault) => refusal = refusal.or(Some(fault)),
                adapted => return adapted,
            }
        }
        if !takes_map {
            return Err(refusal.unwrap_or_else(|| self.mismatch()));
        }
        if let Some(adapted) = self.with_own_defaults(value) {
            return Ok(adapted);
        }
        if self.is_untagged() {
            return self.untagged(value);
        }
        if let Some(adapted) = self.with_strays(value) {
            return adapted;
        }
        self.with_exact_fields(value, &[]).map_or_else(|| self.tagged(value), Ok)
    }

    pub(super) fn list(&self, list: &Value) -> Read<Adapted> {
        let mut whole = Adapted::from(Draft::Null);
        let mut drafts: Vec<Draft> = Vec::new();
        let count = list.children().count();
        let is_uniform = self.wants(WantedKind::List) && !self.wants(WantedKind::Tuple);
        let of_any_item = self.frame.type_info.within("item");
        for (index, item) in list.children().enumerate() {
            let frame = if is_uniform || index >= LONGEST_TUPLE {
                self.enter(Slot::Item { before: &[], may_have_more: true }, of_any_item.clone())
            } else {
                // The first item may be a tag.
                let type_info = self.frame.type_info.within((index, drafts.first()));
                self.enter(Slot::Item { before: &drafts, may_have_more: index + 1 < count }, type_info)
            };
            match Node::new(self.reader.at(&Trail::Index(self.reader.trail, index), item), &frame).adapt() {
                Ok(part) => drafts.push(whole.absorb(part)),
                // A tuple that is too short fails after its last item, which is not to blame.
                Err(fault) if !is_uniform && !item.is_container() && fault.is_about_length(count) => {
                    return Err(fault.at(self.reader.site()));
                }
                Err(fault) => return Err(fault),
            }
        }
        self.checked(Adapted { draft: Draft::List(drafts.into()), ..whole })
    }
}
