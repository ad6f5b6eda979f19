//! Working out the draft of one value, from what the type wants at its place.

use std::sync::Arc;
use std::sync::atomic::Ordering;

use super::draft::{Choice, Draft, Unread};
use super::probe::{Frame, Slot};
use super::want::{Kind, Want};
use crate::read::de::fault::{Cause, Fault, Read, Site};
use crate::read::de::notes::{Context, Trail};
use crate::read::de::reader::Reader;
use crate::value::convert::{BYTE_SIZE_EXPECTED, as_embedded, hocon_size, parse_bool, parse_float, parse_integer};
use crate::value::mark;
use crate::{Problem, Target, Value, View};

/// How many ways of filling in the choices beneath one value are tried.
const MOST_COMBINATIONS: usize = 256;

/// A draft, and what comes with it.
#[derive(Clone)]
pub(super) struct Solved {
    pub(super) draft: Draft,
    pub(super) unknown_keys: Vec<Problem>,
    /// The loose variables in it, and where each went.
    pub(super) variables: Vec<(String, Site)>,
    pub(super) choices: Vec<Arc<Choice>>,
}

impl From<Draft> for Solved {
    fn from(draft: Draft) -> Self {
        Self { draft, unknown_keys: Vec::new(), variables: Vec::new(), choices: Vec::new() }
    }
}

impl Solved {
    /// Takes over what comes with a part, and returns its draft.
    pub(super) fn absorb(&mut self, part: Self) -> Draft {
        self.unknown_keys.extend(part.unknown_keys);
        self.variables.extend(part.variables);
        self.choices.extend(part.choices);
        part.draft
    }

    /// Goes through the combinations of its choices, likeliest first, until `is_right`.
    pub(super) fn choose(&self, mut is_right: impl FnMut() -> bool) -> bool {
        if is_right() {
            return true;
        }
        let before: Vec<usize> = self.choices.iter().map(|choice| choice.chosen.load(Ordering::Relaxed)).collect();
        let count = self.choices.iter().fold(1, |count: usize, choice| count.saturating_mul(choice.options.len()));
        let set = |mut combination: usize| {
            for (choice, before) in self.choices.iter().zip(&before) {
                choice.chosen.store((before + combination) % choice.options.len(), Ordering::Relaxed);
                combination /= choice.options.len();
            }
        };
        let is_found = (1..count.min(MOST_COMBINATIONS)).any(|combination| {
            set(combination);
            is_right()
        });
        if !is_found {
            set(0);
        }
        is_found
    }
}

/// One value, and what is wanted of it: one thing, or one for each variant of an untagged enum.
pub(super) struct Node<'a> {
    pub(super) reader: Reader<'a>,
    pub(super) frame: &'a Frame<'a>,
    pub(super) wants: Vec<Want>,
    /// How many untagged enums it lies in, itself included.
    pub(super) contests: usize,
    is_unbuffered: bool,
}

/// How plainly a value is of some kind.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum Likeness {
    /// A number or boolean, or text that YAML would take for one.
    Typed,
    /// Text, for a type that is written as text.
    Written,
    Converted,
}

impl<'a> Node<'a> {
    pub(super) fn new(reader: Reader<'a>, frame: &'a Frame<'a>) -> Self {
        let outcome = frame.probe(Draft::POISON);
        Self {
            reader,
            frame,
            wants: outcome.wants(),
            contests: outcome.contests(),
            is_unbuffered: outcome.is_unbuffered() && !frame.is_root(),
        }
    }

    pub(super) fn wants(&self, kind: Kind) -> bool {
        self.wants.iter().any(|want| want.kind == kind)
    }

    pub(super) fn wants_only(&self, kind: Kind) -> bool {
        self.wants.iter().all(|want| want.kind == kind)
    }

    pub(super) fn is_untagged(&self) -> bool {
        self.wants.len() > 1 && self.contests > self.frame.contests
    }

    pub(super) fn enter<'b>(&'b self, slot: Slot<'b>) -> Frame<'b> {
        self.frame.enter(slot, self.contests)
    }

    pub(super) fn solve(&self) -> Read<Solved> {
        let Reader { value, trail, context } = self.reader;
        if self.is_unbuffered && !self.wants(Kind::Tag) && !self.wants.is_empty() {
            let unread =
                Unread { value: value.clone(), trail: trail.to_string(), path: trail.path(context.scene.rules) };
            return Ok(Draft::Unread(Arc::new(unread)).into());
        }
        let mut solved = match value.view() {
            _ if self.wants_only(Kind::Anything) && value.has(mark::IMPLIED) && value.has(mark::RIVAL) => {
                Err(Fault::new(Cause::NotImplied))
            }
            _ if self.wants_only(Kind::Anything) => Ok(Draft::of(value).into()),
            View::List(_) | View::Map(_) if self.wants_only(Kind::Text) => match self.reader.as_it_was_set() {
                Some(text) => Node::new(self.reader.with(&text), self.frame).scalar(),
                None => Err(self.mismatch()),
            },
            View::List(items) if items.len() == 1 && self.wants.len() > 1 => match self.reader.as_it_was_set() {
                // It is a list only because of a lower layer, which has no say in the variant.
                Some(text) if as_embedded(&text).is_none() => Node::new(self.reader.with(&text), self.frame).scalar(),
                _ => self.list(value),
            },
            // Serde would take `[1, 2]` for seconds and nanoseconds.
            View::List(_)
                if self.wants(Kind::Duration)
                    && !self.wants.iter().any(|want| want.kind.takes_list())
                    && !self.wants(Kind::Anything) =>
            {
                Err(self.mismatch())
            }
            View::List(_) => self.list(value),
            View::Map(_) => self.map(value),
            _ => self.scalar(),
        }
        .map_err(|fault| self.reader.locate(fault))?;
        solved.variables.extend(self.reader.loose_variable().map(|variable| (variable, self.reader.site())));
        Ok(solved)
    }

    pub(super) fn mismatch(&self) -> Fault {
        let mut words: Vec<&str> = self.wants.iter().map(|want| want.words.as_str()).collect();
        words.dedup();
        self.reader.mismatch(&&*words.join(", or "))
    }

    /// `solved`, with its choices so made that the type takes it.
    pub(super) fn verified(&self, solved: Solved) -> Read<Solved> {
        let trial = || self.frame.trial(solved.draft.clone());
        if solved.choose(|| trial().is_taken) { Ok(solved) } else { Err(trial().reason()) }
    }

    fn map(&self, section: &Value) -> Read<Solved> {
        let takes_map = self.wants.iter().any(|want| want.kind.takes_map());
        let mut refusal = None;
        if self.wants(Kind::Enum) {
            match self.variant(section) {
                Err(fault) => refusal = Some(fault),
                solved => return solved,
            }
        }
        let is_indexed = section.as_map().is_some_and(|map| !map.is_empty()) && !section.has(mark::REPEATABLE);
        if self.wants.iter().any(|want| want.kind.takes_list()) && (is_indexed || !takes_map) {
            match self
                .reader
                .with(section)
                .list(&"a list")
                // A gap in the numbers is placed at its item, and says more than a mismatch does.
                .map_err(|fault| if fault.0.site.is_some() && !takes_map { fault } else { self.mismatch() })
                .and_then(|list| self.list(&list))
            {
                Err(fault) => refusal = refusal.or(Some(fault)),
                solved => return solved,
            }
        }
        match (takes_map, self.is_untagged()) {
            (false, _) => Err(refusal.unwrap_or_else(|| self.mismatch())),
            (true, true) => self.untagged(section),
            (true, false) => self.tagged(section),
        }
    }

    fn list(&self, list: &Value) -> Read<Solved> {
        let (mut solved, mut drafts, count) = (Solved::from(Draft::Null), Vec::new(), list.children().count());
        for (index, item) in list.children().enumerate() {
            let is_list = self.wants(Kind::List)
                || !(self.wants(Kind::Tuple) || self.wants(Kind::Struct) || self.wants(Kind::Tagged));
            let frame = self.enter(if is_list {
                Slot::Item
            } else {
                Slot::Position { before: &drafts, is_last: index + 1 == count }
            });
            let part = Node::new(self.reader.at(&Trail::Index(self.reader.trail, index), item), &frame).solve();
            let part = part.or_else(|fault| self.as_written(item, fault))?;
            drafts.push(solved.absorb(part));
        }
        self.verified(Solved { draft: Draft::List(drafts.into()), ..solved })
    }

    /// Where a list and a tuple are both wanted, an item need not suit the list.
    fn as_written(&self, item: &Value, fault: Fault) -> Read<Solved> {
        if self.wants(Kind::List) && self.wants(Kind::Tuple) { Ok(Draft::of(item).into()) } else { Err(fault) }
    }

    fn scalar(&self) -> Read<Solved> {
        let value = self.reader.value;
        if let Some(size) = hocon_size(value)
            .filter(|_| !self.wants(Kind::Text) && self.wants.iter().any(|want| want.words == BYTE_SIZE_EXPECTED))
        {
            return self.verified(Draft::text(&size).into());
        }
        let embedded = as_embedded(value).filter(|_| value.is_text() || !self.wants(Kind::Text));
        let takes_embedded = |parsed: &Value| {
            let takes = |want: &Want| {
                if parsed.as_map().is_some() {
                    want.kind.takes_map() || want.kind == Kind::Enum
                } else {
                    want.kind.takes_list()
                }
            };
            self.wants.iter().any(|want| takes(want) && !matches!(want.kind, Kind::Other | Kind::Anything))
        };
        let mut refusal = None;
        if let Some(parsed) = embedded.filter(takes_embedded) {
            match if parsed.as_map().is_some() { self.map(&parsed) } else { self.list(&parsed) } {
                Err(fault) => refusal = Some(fault),
                solved => return solved,
            }
        }
        let mut options = Vec::new();
        for candidate in self.candidates() {
            match candidate.map(|draft| (self.frame.trial(draft.clone()), draft)) {
                Ok((outcome, draft)) if outcome.is_taken => options.push(draft),
                Ok((outcome, _)) => refusal = refusal.or(Some(outcome.reason())),
                Err(fault) => refusal = refusal.or(Some(fault)),
            }
            // Only an untagged enum further out can have reason to prefer another.
            if !options.is_empty() && self.frame.contests == 0 {
                break;
            }
        }
        match options.len() {
            0 => self
                .scalar_as_container()
                .unwrap_or_else(|| Err(refusal.filter(|_| self.wants.len() == 1).unwrap_or_else(|| self.mismatch()))),
            1 => Ok(options.remove(0).into()),
            _ => {
                let choice = Arc::new(Choice { options, chosen: 0.into() });
                Ok(Solved { choices: vec![choice.clone()], ..Draft::Choice(choice).into() })
            }
        }
    }

    /// `a,b` as a list, or null as a section.
    fn scalar_as_container(&self) -> Option<Read<Solved>> {
        let scratch = Context::new(self.reader.context.scene);
        let reader = Reader { context: &scratch, ..self.reader };
        let attempts = self.wants.iter().filter_map(|want| match want.kind {
            Kind::List | Kind::Tuple => Some(reader.list(&&*want.words).and_then(|list| self.list(&list))),
            Kind::Map | Kind::Struct | Kind::Tagged => {
                Some(reader.section(Target::Map, &&*want.words).and_then(|section| self.map(&section)))
            }
            Kind::Other => as_embedded(reader.value)
                .map(|parsed| if parsed.as_map().is_some() { self.map(&parsed) } else { self.list(&parsed) }),
            _ => None,
        });
        let mut attempts: Vec<_> = attempts.collect();
        self.reader
            .context
            .depends_on_sources
            .set(self.reader.context.depends_on_sources.get() || scratch.depends_on_sources.get());
        let best = attempts
            .iter()
            .position(Result::is_ok)
            .or((attempts.len() == self.wants.len() && self.wants.len() == 1).then_some(0))?;
        Some(attempts.swap_remove(best))
    }

    /// The forms that the value could be given in, likeliest first.
    fn candidates(&self) -> Vec<Read<Draft>> {
        // Which field takes a variable is settled by the finished draft, not by these tries.
        let scratch = Context::new(self.reader.context.scene);
        let (reader, value) = (Reader { context: &scratch, ..self.reader }, self.reader.value);
        let text = value.as_str().filter(|_| value.is_text());
        // As in YAML, `007` is a name sooner than a number.
        let text = text.filter(|text| !matches!(text.trim().as_bytes(), [b'0', b'0'..=b'9', ..]));
        let is_integer = matches!(value.view(), View::Integer(_)) || text.and_then(parse_integer).is_some();
        let is_number = is_integer
            || matches!(value.view(), View::Float(_))
            || text.and_then(parse_float).is_some_and(f64::is_finite);
        let is_bool = matches!(value.view(), View::Bool(_))
            || text.filter(|text| text.trim().len() > 1).and_then(parse_bool).is_some();
        let typed_if = |is_typed| if is_typed { Likeness::Typed } else { Likeness::Converted };
        let written = if value.as_str().is_some() { Likeness::Written } else { Likeness::Converted };
        let as_text = || reader.prepared(Target::String)?.to_text().ok_or_else(|| self.mismatch());
        let mut found = Vec::from_iter(value.is_null().then_some((Likeness::Typed, Ok(Draft::Null))));
        let mut kinds_seen = Vec::new();
        for Want { kind, words } in self.wants.iter().filter(|_| !value.is_null()) {
            if kinds_seen.contains(kind) {
                continue;
            }
            kinds_seen.push(*kind);
            let words = &&**words;
            let integer = || {
                Draft::integer(reader.integer(words)?)
                    .ok_or_else(|| Fault::mismatch(words, "a number outside its range"))
            };
            match kind {
                Kind::Bool => found.push((typed_if(is_bool), reader.boolean().map(Draft::Bool))),
                Kind::Integer => found.push((typed_if(is_integer), integer())),
                Kind::Float => found.push((typed_if(is_number), reader.float(words).map(Draft::Float))),
                Kind::NarrowFloat => found.push((typed_if(is_number), reader.narrow_float(words).map(Draft::Float))),
                Kind::Text => found.push((written, as_text().map(|text| Draft::text(&text)))),
                Kind::Duration => {
                    found.push((written, reader.duration().map(|fields| Draft::of(&fields).translating(value))))
                }
                Kind::Time => found.push((written, reader.time().map(|fields| Draft::of(&fields).translating(value)))),
                Kind::Path => found.push((
                    written,
                    reader.path().map(|path| Draft::Bytes(path.as_os_str().as_encoded_bytes().into())),
                )),
                Kind::Enum | Kind::Tag => found.push((
                    written,
                    as_text().map(|text| Draft::text(reader.variant_named(&text, &self.frame.variants()))),
                )),
                Kind::Other | Kind::Anything => {
                    found
                        .push((if value.as_str().is_some() { written } else { Likeness::Typed }, Ok(Draft::of(value))));
                    let others = [
                        integer(),
                        reader.float(words).map(Draft::Float),
                        reader.boolean().map(Draft::Bool),
                        as_text().map(|text| Draft::text(&text)),
                    ];
                    found.extend(others.into_iter().filter(Result::is_ok).map(|other| (Likeness::Converted, other)));
                }
                Kind::List | Kind::Tuple | Kind::Map | Kind::Struct | Kind::Tagged => {}
            }
        }
        let context = self.reader.context;
        context
            .depends_on_sources
            .set(context.depends_on_sources.get() || scratch.depends_on_sources.get() || self.wants.len() > 1);
        found.sort_by_key(|(likeness, _)| *likeness);
        found.into_iter().map(|(_, candidate)| candidate).collect()
    }
}
