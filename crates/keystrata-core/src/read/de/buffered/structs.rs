//! The draft of a map: first the fields that its type turns out to have, then the other keys.

use std::cmp::Reverse;
use std::collections::HashSet;

use super::draft::{Draft, Entry};
use super::names::{Effort, candidates, fields_among};
use super::probe::{Slot, is_flattened_enum_missed};
use super::solve::{Node, Solved};
use super::want::Kind;
use crate::read::de::fault::{Cause, Fault, Read};
use crate::read::de::fields::{match_fields, unknown_key};
use crate::read::de::notes::Trail;
use crate::read::de::variants::two_variants;
use crate::value::mark;
use crate::{Error, ErrorKind, Value};

/// Where any key is taken, more leftovers than this are its data and not misspelled fields.
const MOST_GUESSED_KEYS: usize = 16;

struct Field {
    name: String,
    /// How many of the required entries the type must see before it gets to this one.
    after: usize,
    takes_no_implied_map: bool,
    /// It names a variant of a flattened enum, and a higher layer names another.
    is_superseded: bool,
    given: Option<Given>,
}

struct Given {
    value: Value,
    /// `None` if the type turns out to have no use for it.
    solved: Read<Option<Solved>>,
    /// The name that it has whichever alias gives it.
    primary: Option<&'static str>,
    role: Role,
}

#[derive(Clone, Copy, PartialEq)]
enum Role {
    Plain,
    /// It names the variant of a flattened enum.
    Variant,
    /// It belongs to a variant of an untagged enum that is flattened here.
    Contested,
}

pub(super) struct Struct<'a> {
    node: &'a Node<'a>,
    section: &'a Value,
    fields: Vec<Field>,
    /// A tag decides the fields, and a flattened part is reached only once those before it are whole.
    required: Vec<Entry>,
    unclaimed: Vec<usize>,
    /// The field that names a variant.
    pub(super) tag: Option<String>,
    /// Each field that was given.
    pub(super) taken: Vec<(String, Value)>,
    /// The keys that nothing takes.
    pub(super) strays: Vec<String>,
    /// Whether it takes keys of any name.
    pub(super) is_open: bool,
}

impl<'a> Struct<'a> {
    pub(super) fn new(node: &'a Node<'a>, section: &'a Value) -> Self {
        let unclaimed = (0..section.children().count()).collect();
        Self {
            node,
            section,
            fields: Vec::new(),
            required: Vec::new(),
            unclaimed,
            tag: None,
            taken: Vec::new(),
            strays: Vec::new(),
            is_open: false,
        }
    }

    pub(super) fn solve(&mut self) -> Read<Solved> {
        if !self.node.wants_only(Kind::Map) {
            self.find_fields()?;
            self.join_aliases()?;
        }
        let (mut whole, mut entries, mut others) = (Solved::from(Draft::Null), Vec::new(), Vec::new());
        for Field { name, given, .. } in self.fields.iter().filter(|field| !field.is_superseded) {
            let Some(Given { value, solved, primary, .. }) = given else { continue };
            // Null is how a layer takes back a field of another variant.
            if solved.is_err() && value.is_null() && self.node.is_untagged() {
                continue;
            }
            let Some(solved) = solved.clone()? else {
                others.push((name.as_str(), value));
                continue;
            };
            // Variants may differ in which name is the alias.
            let name = primary.filter(|_| self.node.contests == 0).unwrap_or(name);
            entries.push((Draft::text(name), whole.absorb(solved)));
            self.taken.push((name.to_owned(), value.clone()));
        }
        others.extend(self.unclaimed.iter().filter_map(|&position| Some(self.section.as_map()?.at(position))));
        others.retain(|(_, value)| !value.has(mark::TAKEN));
        let keys = if others.is_empty() { None } else { self.node.open_keys(&self.required) };
        if self.section.has(mark::IMPLIED) && entries.is_empty() && keys.is_none() {
            return Err(Fault::new(self.forgotten_tag(&others).map_or(Cause::NotImplied, Cause::MissingField)));
        }
        self.is_open = keys.is_some();
        if let Some(keys) = keys {
            entries.extend(self.node.entries(&self.required, &keys, others.split_off(0), &mut whole)?);
        }
        for (key, value) in others.into_iter().filter(|(_, value)| !value.has(mark::SPARE)) {
            let known = self.fields.iter().map(|field| field.name.as_str()).filter(|name| *name != key);
            whole.unknown_keys.push(unknown_key(
                Trail::Key(self.node.reader.trail, key).to_string(),
                key,
                value,
                known,
            ));
            self.strays.push(key.to_owned());
            // Such a variable may be meant for a sibling of this struct.
            let is_withheld = self.section.has(mark::IMPLIED) && value.has(mark::SPLITTABLE);
            entries.push((
                Draft::text(key),
                if is_withheld { Draft::Withheld(value.clone()) } else { Draft::Stray(value.clone()) },
            ));
        }
        Ok(Solved { draft: Draft::Map(entries.into()), ..whole })
    }

    fn find_fields(&mut self) -> Read<()> {
        loop {
            self.search(Effort::Styles)?;
            self.choose_variants()?;
            if !self.require_more()? && !self.search(Effort::Boundaries)? {
                return Ok(());
            }
        }
    }

    /// Looks for fields for the keys that may still lack one, and says whether it found any.
    fn search(&mut self, effort: Effort) -> Read<bool> {
        let Some(map) = self.section.as_map() else { return Ok(false) };
        let delimiter = &self.node.reader.context.scene.rules.delimiter;
        // A field may share a variable's first words with another.
        let has_variables =
            |value: &Value| value.has(mark::SPLITTABLE) || value.as_map().is_some_and(|map| map.has_loose_keys);
        let is_wanting = |position: &usize| {
            self.unclaimed.binary_search(position).is_ok()
                || (effort == Effort::Styles && has_variables(map.at(*position).1))
        };
        if effort == Effort::Boundaries
            && (self.unclaimed.is_empty()
                || self.node.open_keys(&self.required).is_some() && self.unclaimed.len() > MOST_GUESSED_KEYS)
        {
            return Ok(false);
        }
        let mut seen: HashSet<String> = self.fields.iter().map(|field| field.name.clone()).collect();
        let keys = (0..map.len()).filter(is_wanting).map(|position| map.at(position));
        let names: Vec<String> = keys
            .flat_map(|(key, value)| candidates(key, value, delimiter, effort))
            .filter(|name| seen.insert(name.clone()))
            .collect();
        self.add(fields_among(self.node.frame, &self.required, &names))
    }

    /// Returns whether any of `names` is new.
    fn add(&mut self, names: Vec<String>) -> Read<bool> {
        let known = self.fields.len();
        for name in names {
            if self.fields.iter().all(|field| field.name != name) {
                self.fields.push(Field {
                    name,
                    after: self.required.len(),
                    takes_no_implied_map: false,
                    is_superseded: false,
                    given: None,
                });
            }
        }
        while self.fields.len() > known && !self.give_values()? {}
        Ok(self.fields.len() > known)
    }

    /// Returns false if a field turned down an implied map, which frees the keys in it.
    fn give_values(&mut self) -> Read<bool> {
        let names: Vec<String> = self.fields.iter().map(|field| field.name.clone()).collect();
        let not_implied = |name: &str| self.fields.iter().any(|field| field.name == name && field.takes_no_implied_map);
        let syntax = self.node.reader.context.scene.rules.syntax();
        let matched =
            match_fields(self.section, &names.iter().map(String::as_str).collect::<Vec<_>>(), syntax, &not_implied)?;
        self.unclaimed = matched.unclaimed;
        for (index, field) in names.iter().enumerate() {
            let value = matched.claimed.iter().find(|(name, _)| name == field).map(|(_, value)| &**value);
            if value
                .zip(self.fields[index].given.as_ref())
                .is_some_and(|(value, given)| given.value.is_identical(value))
            {
                continue;
            }
            let given = value.map(|value| self.give(index, value));
            let is_turned_down = given.as_ref().is_some_and(|given| match &given.solved {
                Err(fault) => matches!(fault.0.cause, Cause::NotImplied),
                Ok(solved) => solved.is_none() && given.value.has(mark::IMPLIED),
            });
            self.fields[index].given = given;
            if is_turned_down && !std::mem::replace(&mut self.fields[index].takes_no_implied_map, true) {
                return Ok(false);
            }
        }
        Ok(true)
    }

    fn give(&mut self, index: usize, value: &Value) -> Given {
        let Field { name, after, .. } = &self.fields[index];
        let (before, key) = (&self.required[..*after], Draft::text(name));
        let may_be_variant =
            self.node.frame.probe(Draft::Map(before.into())).heard.iter().any(is_flattened_enum_missed);
        let slot =
            if may_be_variant { Slot::FieldOrVariant { before, key: &key } } else { Slot::Field { before, key: &key } };
        let (frame, trail) = (self.node.enter(slot), Trail::Key(self.node.reader.trail, name));
        let node = Node::new(self.node.reader.at(&trail, value), &frame);
        if node.wants.is_empty() {
            return Given { value: value.clone(), solved: Ok(None), primary: None, role: Role::Plain };
        }
        if node.wants(Kind::Tag) || (node.wants(Kind::Enum) && self.node.wants(Kind::Tagged) && before.is_empty()) {
            self.tag = Some(name.clone());
        }
        let (mut primary, mut role) = (None, Role::Plain);
        let solved = node.solve().and_then(|solved| {
            // An error for a field that is given twice has its real name.
            let others = before.iter().filter(|(other, _)| !other.is_text(name)).cloned();
            let outcome = self.node.frame.probe(Draft::Map(
                others.chain([(key.clone(), solved.draft.clone()), (key.clone(), Draft::POISON)]).collect(),
            ));
            primary = outcome.duplicate();
            if may_be_variant && primary.is_none() {
                role = Role::Variant;
            } else if outcome.contests_after_duplicate() > self.node.contests {
                role = Role::Contested;
            }
            outcome.located.map_or(Ok(Some(solved)), Err)
        });
        Given { value: value.clone(), solved, primary, role }
    }

    /// Gives the type the next thing that it misses, and says whether that leads anywhere new.
    fn require_more(&mut self) -> Read<bool> {
        let outcome = self.node.frame.trial(Draft::Map(self.required.clone().into()));
        let missing: Vec<&str> = outcome.missing().collect();
        if self.add(missing.iter().map(|name| (*name).to_owned()).collect())? {
            return Ok(true);
        }
        let ready = self
            .fields
            .iter()
            .filter(|field| !field.is_superseded && self.required.iter().all(|(key, _)| !key.is_text(&field.name)))
            .filter_map(|field| {
                let given = field.given.as_ref()?;
                let is_second_name = |primary| {
                    self.fields.iter().any(|other| {
                        other.given.as_ref().is_some_and(|given| given.primary == Some(primary))
                            && self.required.iter().any(|(key, _)| key.is_text(&other.name))
                    })
                };
                let draft = given.solved.as_ref().ok()?.as_ref()?.draft.clone();
                (!given.primary.is_some_and(is_second_name))
                    .then(|| (given.primary.unwrap_or(&field.name), (Draft::text(&field.name), draft)))
            });
        // A flattened enum does not say which of its variants it misses.
        let is_vague = missing.is_empty() && !outcome.is_taken;
        let next = ready.into_iter().find(|(name, _)| is_vague || missing.contains(name)).map(|(_, entry)| entry);
        Ok(next.map(|entry| self.required.push(entry)).is_some())
    }

    /// The fields that belong to the variants of a flattened untagged enum.
    pub(super) fn contested(&self) -> Vec<String> {
        self.names_where(|given| given.role == Role::Contested)
    }

    /// The fields whose values do not read.
    pub(super) fn faulty(&self) -> Vec<String> {
        self.names_where(|given| given.solved.is_err() && !given.value.is_null())
    }

    fn names_where(&self, is_wanted: impl Fn(&Given) -> bool) -> Vec<String> {
        let fields = self.fields.iter().filter(|field| field.given.as_ref().is_some_and(&is_wanted));
        fields.map(|field| field.name.clone()).collect()
    }

    /// Of the variants of one flattened enum, the highest layer's wins.
    fn choose_variants(&mut self) -> Read<()> {
        let (reader, reached) = (self.node.reader, self.required.len());
        let is_variant = |field: &&mut Field| {
            field.after == reached && field.given.as_ref().is_some_and(|given| given.role == Role::Variant)
        };
        let mut named: Vec<&mut Field> = self.fields.iter_mut().filter(is_variant).collect();
        if named.len() < 2 {
            return Ok(());
        }
        let rank = |field: &Field| reader.context.rank(&Trail::Key(reader.trail, &field.name));
        named.sort_by_cached_key(|field| Reverse(rank(field)));
        if rank(named[0]) == rank(named[1]) {
            return Err(two_variants(&named[0].name, &named[1].name));
        }
        for lower in &mut named[1..] {
            lower.is_superseded = true;
        }
        Ok(())
    }

    /// The tag of a tagged enum, if `keys` are fields of one of its variants.
    fn forgotten_tag(&self, keys: &[(&str, &Value)]) -> Option<&'static str> {
        let Node { frame, reader, .. } = self.node;
        let tag = frame.trial(Draft::Map([].into())).missing().next().filter(|_| self.node.wants(Kind::Tagged))?;
        let delimiter = &reader.context.scene.rules.delimiter;
        let names: Vec<String> =
            keys.iter().flat_map(|(key, value)| candidates(key, value, delimiter, Effort::Styles)).collect();
        let key = Draft::text(tag);
        let has_field = |variant: &&str| {
            fields_among(frame, &[(key.clone(), Draft::text(variant))], &names)
                .iter()
                .any(|field| names.contains(field))
        };
        self.node.enter(Slot::Field { before: &[], key: &key }).variants().iter().any(has_field).then_some(tag)
    }

    /// Of two names for one field, the higher layer's wins.
    fn join_aliases(&mut self) -> Read<()> {
        let (context, trail) = (self.node.reader.context, self.node.reader.trail);
        for (one, other) in (0..self.fields.len()).flat_map(|one| (0..one).map(move |other| (other, one))) {
            if !self.are_aliases(one, other) {
                continue;
            }
            let [first, second] = [one, other].map(|index| {
                let Field { name, given, .. } = &self.fields[index];
                context.rank_of(&given.as_ref()?.value, &Trail::Key(trail, name))
            });
            if first == second {
                let message = format!(
                    "has both `{}` and `{}`, which are one field",
                    self.fields[one].name, self.fields[other].name
                );
                return Err(Error::new(ErrorKind::Type, message).with_remedy("keep one of them").into());
            }
            let (lower, higher) = if first < second { (one, other) } else { (other, one) };
            let Some(value) = self.joined(higher, lower) else { continue };
            self.fields[lower].given = None;
            let (name, hidden) = (self.fields[higher].name.clone(), &self.fields[lower].name);
            for (key, _) in self.required.iter_mut().filter(|(key, _)| key.is_text(hidden)) {
                *key = Draft::text(&name);
            }
            self.fields[higher].given = Some(self.give(higher, &value));
        }
        Ok(())
    }

    fn joined(&self, one: usize, other: usize) -> Option<Value> {
        let [one, other] = [one, other].map(|index| &self.fields[index]);
        let [our_trail, their_trail] = [one, other].map(|field| Trail::Key(self.node.reader.trail, &field.name));
        Some(
            self.node
                .reader
                .context
                .join((&one.given.as_ref()?.value, &our_trail), (&other.given.as_ref()?.value, &their_trail)),
        )
    }

    fn are_aliases(&mut self, one: usize, other: usize) -> bool {
        let (Some(first), Some(second)) = (&self.fields[one].given, &self.fields[other].given) else { return false };
        // A value that does not read has no primary name, but it may be hidden, or half of a whole.
        let (sound, solved, unsound) = match (first.solved.clone(), second.solved.clone()) {
            (Ok(Some(solved)), Err(_)) => (one, solved, other),
            (Err(_), Ok(Some(solved))) => (other, solved, one),
            (Err(_), Err(_)) => match self.joined(one, other).map(|whole| self.give(one, &whole).solved) {
                Some(Ok(Some(solved))) => (one, solved, other),
                _ => return false,
            },
            _ => return first.primary.is_some() && first.primary == second.primary,
        };
        let (sound, unsound) = (&self.fields[sound], &self.fields[unsound]);
        let before = self.required[..sound.after].iter().filter(|(key, _)| !key.is_text(&sound.name)).cloned();
        let both = [(Draft::text(&sound.name), solved.draft), (Draft::text(&unsound.name), Draft::POISON)];
        self.node.frame.probe(Draft::Map(before.chain(both).collect())).duplicate().is_some()
    }
}
