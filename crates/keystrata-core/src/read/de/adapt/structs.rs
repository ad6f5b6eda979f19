//! The draft of a map: the fields that its type has, and then the other keys.

use std::cell::Cell;
use std::collections::BTreeSet;

use ecow::EcoString;

use super::ask::{Frame, Siblings, Slot};
use super::draft::Draft;
use super::node::{Adapted, Node};
use super::type_info::{FieldRole, KnownField, OpenKeys, Prerequisites, Wants, digest};
use crate::read::de::fault::{Fault, FaultCause, Read};
use crate::read::de::fields::{match_fields, unknown_key};
use crate::read::de::notes::Trail;
use crate::read::de::ranks::Rank;
use crate::read::de::variants::two_variants;
use crate::read::de::want::WantedKind;
use crate::{Error, ErrorKind, Value};

pub(super) struct StructField {
    pub(super) known: KnownField,
    takes_no_implied_map: bool,
    /// The value that matching gave the field, before any alias was joined with it.
    matched: Option<Value>,
    pub(super) given: Option<FieldValue>,
}

impl StructField {
    pub(super) fn new(known: KnownField) -> Self {
        Self { known, takes_no_implied_map: false, matched: None, given: None }
    }
}

pub(super) struct FieldValue {
    pub(super) value: Value,
    pub(super) adapted: Read<Adapted>,
    /// The field's role, which only a value that reads can show.
    role: Option<FieldRole>,
    pub(super) is_tag: bool,
    /// Whether serde reads the value without buffering it.
    pub(super) is_direct: bool,
    pub(super) is_in_optional_part: bool,
    /// The digest of the field's name and of the variant that it names, if it names one. Other fields may depend on it.
    pub(super) selector: Option<u64>,
}

pub(super) struct Struct<'a> {
    pub(super) node: &'a Node<'a>,
    pub(super) section: &'a Value,
    pub(super) fields: Vec<StructField>,
    /// Names that may yet turn out to be fields.
    pub(super) pending: Vec<EcoString>,
    /// The positions of the fields that are shown as markers while more are looked for.
    pub(super) stops: Vec<usize>,
    pub(super) unclaimed: Vec<usize>,
}

impl<'a> Struct<'a> {
    pub(super) fn new(node: &'a Node<'a>, section: &'a Value) -> Self {
        let unclaimed = (0..section.entries().count()).collect();
        Self { node, section, fields: Vec::new(), pending: Vec::new(), stops: Vec::new(), unclaimed }
    }

    /// The name and the value of each field that has one.
    pub(super) fn given(&self) -> impl Iterator<Item = (&str, &FieldValue)> {
        self.fields.iter().filter_map(|field| Some((&*field.known.name, field.given.as_ref()?)))
    }

    /// Whether the field belongs to a variant of an untagged enum.
    pub(super) fn is_contested(&self, given: &FieldValue) -> bool {
        self.node.is_untagged() || given.role.is_some_and(|role| role.is_contested)
    }

    pub(super) fn is_in_optional_part(&self, name: &str) -> bool {
        self.given().any(|(field, given)| field == name && given.is_in_optional_part)
    }

    /// What keys the type takes besides its fields, if it takes any.
    pub(super) fn open_keys(&self) -> Option<OpenKeys> {
        self.node.frame.type_info.open_keys.get(digest(self.selectors(Prerequisites::All)))
    }

    pub(super) fn adapt(&mut self) -> Read<Adapted> {
        let Node { reader, frame, .. } = self.node;
        if !self.node.wants_only(WantedKind::Map) {
            self.find_fields()?;
            self.drop_lower_variants()?;
        } else if self.open_keys().is_none() {
            self.show_pending(Prerequisites::All);
        }
        let mut whole = Adapted::from(Draft::Null);
        let mut entries = Vec::with_capacity(self.fields.len() + self.unclaimed.len());
        for (name, given) in self.given() {
            // Null is how a layer takes back a field of another variant.
            if !(given.adapted.is_err() && given.value.is_null() && self.node.is_untagged()) {
                entries.push((given.selector.is_some(), Draft::text(name), whole.absorb(given.adapted.clone()?)));
            }
        }
        let others = self.unclaimed.iter().filter_map(|&position| Some(self.section.as_map()?.at(position)));
        let others: Vec<_> = others.filter(|(_, value)| !value.is_claimed()).collect();
        let is_map = self.node.wants(WantedKind::Map);
        let mut keys = None;
        if !others.is_empty() {
            keys = self.open_keys();
            if keys.is_none() && is_map {
                keys = Some(OpenKeys::Of(WantedKind::Text));
            }
        }
        if self.section.is_implied() && entries.is_empty() && keys.is_none() {
            return Err(Fault::new(self.forgotten_tag().map_or(FaultCause::NotImplied, FaultCause::MissingField)));
        }
        if let Some(keys) = keys {
            let open = self.open_map(keys).entries(&others, &mut whole)?;
            entries.extend(open.into_iter().map(|(key, value)| (false, key, value)));
        } else {
            for (key, value) in others.into_iter().filter(|(_, value)| !value.is_spare()) {
                if frame.probe.finds_unknown_keys {
                    let known = self.fields.iter().map(|field| &*field.known.name).filter(|name| *name != key);
                    whole.unknown_keys.push(unknown_key(Trail::Key(reader.trail, key).to_string(), key, value, known));
                }
                // Such a variable may be meant for a sibling of this struct.
                let is_withheld = self.section.is_implied() && value.is_unplaced();
                let draft =
                    if is_withheld { Draft::Withheld(value.clone()) } else { Draft::of(value).translating(value) };
                entries.push((false, Draft::text(key), draft));
            }
        }
        // Serde buffers what comes before a tag. The rest keep the order in which they were written.
        let position = |key: &Draft| self.section.as_map()?.position(key.as_str()?);
        entries.sort_by_cached_key(|(is_selector, key, _)| (!is_selector, position(key).unwrap_or(usize::MAX)));
        whole.draft = Draft::Map(entries.into_iter().map(|(_, key, value)| (key, value)).collect());
        Ok(whole)
    }

    /// Gives each field its value, by what is known if that is enough, and otherwise by asking.
    pub(super) fn find_fields(&mut self) -> Read<()> {
        let recorded = self.node.frame.type_info.fields();
        let own = Cell::new(false);
        let unanswered = self.node.frame.unanswered.unwrap_or(&own);
        let mut outcome = Ok(());
        while outcome.is_ok() && !unanswered.get() {
            let selectors = self.selectors(Prerequisites::All);
            let count = self.fields.len();
            for known in recorded.iter().filter(|known| known.under.iter().all(|it| selectors.contains(it))) {
                if self.fields.iter().all(|field| field.known.name != known.name) {
                    self.fields.push(StructField::new(known.clone()));
                }
            }
            if self.fields.len() == count {
                break;
            }
            outcome = self.give_values(Some(unanswered));
        }
        if own.get() {
            // A question needs the fields before its own in place, and only the type knows their order.
            *self = Self::new(self.node, self.section);
            return self.discover(recorded.iter().map(|known| known.name.clone()).collect());
        }
        outcome?;
        self.discover(Vec::new())
    }

    pub(super) fn give_values(&mut self, unanswered: Option<&Cell<bool>>) -> Read<()> {
        let names: Vec<EcoString> = self.fields.iter().map(|field| field.known.name.clone()).collect();
        let names: Vec<&str> = names.iter().map(EcoString::as_str).collect();
        let not_implied = |name: &str| self.fields.iter().any(|it| it.takes_no_implied_map && it.known.name == name);
        let syntax = self.node.reader.context.snapshot.rules.syntax();
        let matched = match_fields(self.section, &names, syntax, &not_implied)?;
        self.unclaimed = matched.unclaimed;
        for (index, name) in names.iter().enumerate() {
            let value = matched.claimed.iter().find(|(claimant, _)| claimant == name).map(|(_, value)| &**value);
            let earlier = std::mem::replace(&mut self.fields[index].matched, value.cloned());
            if value.zip(earlier).is_some_and(|(value, earlier)| earlier.is_identical(value)) {
                continue;
            }
            if value.is_some() && self.section.as_map().is_some_and(|map| map.get(name).is_none()) {
                self.node.note_change();
            }
            let given = value.map(|value| self.give(index, value, unanswered));
            let fault = given.as_ref().and_then(|given| given.adapted.as_ref().err());
            let is_turned_down = fault.is_some_and(|fault| matches!(fault.0.cause, FaultCause::NotImplied));
            self.fields[index].given = given;
            // Turning down the implied map frees its keys for other fields, so they are matched again.
            if is_turned_down && !std::mem::replace(&mut self.fields[index].takes_no_implied_map, true) {
                return self.give_values(unanswered);
            }
        }
        self.join_aliases(unanswered)
    }

    /// Runs `work` at the place of a field.
    fn at_field<T>(&self, index: usize, unanswered: Option<&Cell<bool>>, work: impl FnOnce(&Frame<'_>) -> T) -> T {
        let KnownField { name, prerequisites, type_info, .. } = &self.fields[index].known;
        let unanswered = unanswered.or(self.node.frame.unanswered);
        let siblings =
            if unanswered.is_some() { Siblings::default() } else { self.siblings(*prerequisites, Some(name)) };
        let key = Draft::Text(name.clone());
        work(&Frame { unanswered, ..self.node.enter(Slot::Entry(&siblings, &key), type_info.clone()) })
    }

    fn give(&self, index: usize, value: &Value, unanswered: Option<&Cell<bool>>) -> FieldValue {
        let name = &self.fields[index].known.name;
        self.at_field(index, unanswered, |frame| {
            let trail = Trail::Key(self.node.reader.trail, name);
            let node = Node::new(self.node.reader.at(&trail, value), frame);
            let mut adapted = node.adapt();
            let mut role = None;
            if let Ok(Adapted { draft, .. }) = &adapted {
                match self.role_at(frame, draft) {
                    Ok(shown) => role = shown,
                    Err(fault) => adapted = Err(fault),
                }
            }
            if node.reader.context.wants_choices()
                && let Some(role) = role
                && let Ok(Adapted { draft, .. }) = &adapted
            {
                self.note_synonyms(&self.fields[index].known, role, draft, frame);
            }
            let is_tag = node.wants(WantedKind::Tag);
            let selector = match adapted.as_ref().map(|adapted| adapted.draft.chosen()) {
                // Serde also takes the index of a variant for a tag.
                Ok(Draft::Integer(index)) if is_tag => Some(digest((name, index))),
                Ok(draft) if is_tag || node.wants(WantedKind::Enum) => {
                    draft.as_str().map(|variant| digest((name, variant)))
                }
                _ => None,
            };
            let Wants { is_direct, is_in_optional_part, .. } = *node.wants;
            FieldValue { value: value.clone(), adapted, role, is_tag, is_direct, is_in_optional_part, selector }
        })
    }

    fn note_synonyms(
        &self,
        KnownField { name, prerequisites, .. }: &KnownField,
        role: FieldRole,
        draft: &Draft,
        frame: &Frame<'_>,
    ) {
        let context = self.node.reader.context;
        let trail = Trail::Key(self.node.reader.trail, name);
        if let Some(primary) = role.primary {
            let mut primaries = BTreeSet::from([primary]);
            if frame.wants().contests > 0 {
                primaries.extend(frame.ask(draft.clone()).duplicates());
            }
            if primaries.iter().any(|primary| primary != name) {
                context.note_synonyms(&trail, primaries.into_iter());
            }
            return;
        }
        // Serde does not list the variants of a flattened enum, so the declared names are tried.
        let is_alike = |other: &&str| {
            let ask = || {
                let siblings = self.siblings(*prerequisites, Some(name));
                let key = Draft::text(other);
                let theirs = self.node.enter(Slot::Entry(&siblings, &key), Default::default());
                (frame.is_like(&Frame { unanswered: frame.unanswered, ..theirs }, Some(draft)), !frame.is_stuck())
            };
            other != name && self.node.fact(("alike", name, other, draft), ask)
        };
        let declared = context.snapshot.rules.field_names.iter().map(|(other, _)| other);
        let names: Vec<&str> = declared.filter(is_alike).collect();
        if !frame.is_stuck() {
            context.note_synonyms(&trail, names.into_iter());
        }
    }

    /// Finds a field's role by giving the field twice, since the error for that has its real name.
    fn role_at(&self, frame: &Frame<'_>, draft: &Draft) -> Read<Option<FieldRole>> {
        if frame.type_info.role.get().is_none() {
            let outcome = frame.ask(draft.clone());
            if let Some(fault) = outcome.located {
                return Err(fault);
            }
            if outcome.is_taken {
                let primary = outcome.duplicate();
                let is_contested = primary.is_some() && outcome.contests_after_duplicate() > self.node.wants.contests;
                frame.type_info.role.get_or_init(|| FieldRole { primary, is_contested });
            }
        }
        Ok(frame.type_info.role.get().copied())
    }

    pub(super) fn rank(&self, name: &str, value: &Value) -> Option<Rank> {
        self.node.reader.context.rank_of(value, &Trail::Key(self.node.reader.trail, name))
    }

    /// Joins the values of two names for one field. The higher layer's value wins, leaf by leaf.
    fn join_aliases(&mut self, unanswered: Option<&Cell<bool>>) -> Read<()> {
        let Node { reader, .. } = self.node;
        for (one, other) in (0..self.fields.len()).flat_map(|one| (0..one).map(move |other| (other, one))) {
            let Some(ours) = &self.fields[one].given else { continue };
            let Some(theirs) = &self.fields[other].given else { continue };
            let primaries = ours.role.zip(theirs.role).map(|(ours, theirs)| (ours.primary, theirs.primary));
            let are_distinct = match primaries {
                None => false,
                Some((None, None)) => !self.are_one_variant(one, other, unanswered),
                Some((ours, theirs)) => ours != theirs || self.takes_both(one, other, unanswered),
            };
            if are_distinct {
                continue;
            }
            let names = [one, other].map(|index| &*self.fields[index].known.name);
            let ranks = [self.rank(names[0], &ours.value), self.rank(names[1], &theirs.value)];
            if ranks[0] == ranks[1] && primaries.is_some() {
                self.node.note_change();
                // The order in which fields were found depends on earlier reads, and the message must not.
                let mut names = names;
                names.sort_by_key(|name| (self.section.as_map().and_then(|map| map.position(name)), *name));
                let message = format!("has both `{}` and `{}`, which are one field", names[0], names[1]);
                return Err(Error::new(ErrorKind::Type, message).with_remedy("keep one of them").into());
            } else if ranks[0] == ranks[1] {
                continue;
            }
            let trails = names.map(|name| Trail::Key(reader.trail, name));
            let value = reader.context.join((&ours.value, &trails[0]), (&theirs.value, &trails[1]));
            let lower = if ranks[0] < ranks[1] { one } else { other };
            let higher = if lower == one { other } else { one };
            let hidden = self.fields[lower].given.take();
            let is_guessing = &self.node.frame.probe.is_guessing;
            let was_guessing = is_guessing.replace(is_guessing.get() || primaries.is_none());
            let whole = self.give(higher, &value, unanswered);
            is_guessing.set(was_guessing);
            // A value that does not read shows no role, but it may be hidden, or half of a whole.
            let is_one_field = primaries.is_some()
                || whole.adapted.as_ref().is_ok_and(|adapted| {
                    let both = [(higher, adapted.draft.clone()), (lower, Draft::POISON)];
                    let both = both.map(|(index, draft)| (Draft::Text(self.fields[index].known.name.clone()), draft));
                    let KnownField { name, prerequisites, .. } = &self.fields[higher].known;
                    let frame =
                        Frame { unanswered: unanswered.or(self.node.frame.unanswered), ..self.node.frame.clone() };
                    frame.run(self.siblings(*prerequisites, Some(name)).with(both), &mut None).duplicate().is_some()
                });
            if is_one_field {
                self.fields[higher].given = Some(whole);
            } else {
                self.fields[lower].given = hidden;
            }
        }
        Ok(())
    }

    /// Whether both fields are names of one struct variant of a flattened enum.
    fn are_one_variant(&self, one: usize, other: usize, unanswered: Option<&Cell<bool>>) -> bool {
        let names = [one, other].map(|index| &*self.fields[index].known.name);
        self.node.fact(("one variant", names), || {
            let siblings = self.siblings(Prerequisites::All, None).without(names[0]).without(names[1]);
            let real_name = |name: &str| {
                let key = Draft::text(name);
                let frame = self.node.enter(Slot::Entry(&siblings, &key), Default::default());
                Frame { unanswered: unanswered.or(frame.unanswered), ..frame }.real_name()
            };
            let ours = real_name(names[0]);
            let theirs = real_name(names[1]);
            (ours.is_some() && ours == theirs, !unanswered.is_some_and(Cell::get))
        })
    }

    /// Whether the type takes both fields at once. Two flattened copies of a struct have the same names under different
    /// prefixes.
    fn takes_both(&self, one: usize, other: usize, unanswered: Option<&Cell<bool>>) -> bool {
        let one = &self.fields[one];
        let other = &self.fields[other];
        self.node.fact(("both", &one.known.name, &other.known.name, self.selectors(Prerequisites::All)), || {
            let prerequisites = if one.known.prerequisites > other.known.prerequisites {
                one.known.prerequisites
            } else {
                other.known.prerequisites
            };
            let siblings = self.siblings(prerequisites, Some(&one.known.name)).without(&other.known.name);
            let entry = |field: &StructField| {
                let adapted = field.given.as_ref()?.adapted.as_ref().ok()?;
                Some((Draft::Text(field.known.name.clone()), adapted.draft.clone()))
            };
            let frame = Frame { unanswered: unanswered.or(self.node.frame.unanswered), ..self.node.frame.clone() };
            let outcome =
                frame.run(siblings.with([one, other].into_iter().filter_map(entry)), &mut Some(Draft::POISON));
            let primary = one.given.as_ref().and_then(|given| given.role?.primary);
            (outcome.duplicate() != primary, outcome.is_answer)
        })
    }

    /// Keeps only the highest layer's variant of each flattened enum.
    fn drop_lower_variants(&mut self) -> Read<()> {
        let is_variant = |given: &FieldValue| given.role.is_some_and(|role| role.primary.is_none());
        if self.given().filter(|(_, given)| is_variant(given)).count() < 2 {
            return Ok(());
        }
        let mut named: Vec<(Option<Rank>, EcoString)> = Vec::new();
        for (name, given) in self.given().filter(|(_, given)| is_variant(given)) {
            named.push((self.rank(name, &given.value), name.into()));
        }
        named.sort();
        for (index, (rank, name)) in named.iter().enumerate() {
            let Some((higher_rank, higher)) = named[index + 1..].last() else { break };
            // The variant competes with a higher one if no enum misses it when it is left out.
            let is_spare = self.node.fact(("spare", &named[index..]), || {
                let ask_without = |name| self.node.frame.ask(self.siblings(Prerequisites::All, name).with([]));
                let with = ask_without(None);
                let without = ask_without(Some(&**name));
                (with.is_taken && without.is_taken && with.errors() == without.errors(), with.is_taken)
            });
            if is_spare && rank == higher_rank {
                return Err(two_variants(name, higher));
            } else if is_spare {
                self.fields.retain(|field| field.known.name != *name);
            }
        }
        Ok(())
    }
}
