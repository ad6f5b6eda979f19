//! The entries of a map whose keys are data.

use std::collections::BTreeMap;

use super::draft::{Draft, Entry};
use super::names::{Effort, candidates, fields_among};
use super::probe::Slot;
use super::solve::{Node, Solved};
use super::want::{Kind, Want};
use crate::read::de::access::is_long_variable;
use crate::read::de::fault::{CANARY, Cause, Fault, Read, Subject};
use crate::read::de::notes::Trail;
use crate::value::convert::{parse_bool, parse_integer};
use crate::value::key_match::words;
use crate::value::mark;
use crate::value::path::list_index;
use crate::{Map, Value};

/// What a map's keys are.
pub(super) enum Keys {
    Text,
    Integers,
    Booleans,
    Variants(Vec<&'static str>),
}

impl Node<'_> {
    /// What keys the type takes besides its fields, if it takes any.
    pub(super) fn open_keys(&self, before: &[Entry]) -> Option<Keys> {
        let outcome = self
            .frame
            .probe(Draft::Map(before.iter().cloned().chain([(Draft::text(CANARY), Draft::POISON)]).collect()));
        let wanted = outcome.heard.iter().find_map(|cause| match cause {
            Cause::Mismatch { expected, found: Subject::Canary } => Some(Want::of(expected).kind),
            _ => None,
        });
        match wanted {
            _ if !outcome.wants().is_empty() => Some(Keys::Text),
            Some(Kind::Integer) => Some(Keys::Integers),
            Some(Kind::Bool) => Some(Keys::Booleans),
            _ if !outcome.variants().is_empty() => Some(Keys::Variants(outcome.variants())),
            _ => (wanted.is_some() || self.wants(Kind::Map)).then_some(Keys::Text),
        }
    }

    fn key(&self, keys: &Keys, text: &str) -> Draft {
        match keys {
            Keys::Text => None,
            Keys::Integers => parse_integer(text).and_then(Draft::integer),
            Keys::Booleans => parse_bool(text).map(Draft::Bool),
            Keys::Variants(variants) => Some(Draft::text(self.reader.variant_named(text, variants))),
        }
        .unwrap_or_else(|| Draft::text(text))
    }

    fn entry(&self, before: &[Entry], keys: &Keys, name: &str, value: &Value) -> Read<(Draft, Solved)> {
        let (key, trail) = (self.key(keys, name), Trail::Key(self.reader.trail, name));
        if is_long_variable(name, value) && matches!((keys, &key), (Keys::Integers | Keys::Booleans, Draft::Text(_))) {
            return Err(self
                .reader
                .at(&trail, value)
                .locate(Fault::mismatch("a number or boolean as its key", "a name")));
        }
        let frame = self.enter(Slot::Field { before, key: &key });
        let solved = Node::new(self.reader.at(&trail, value), &frame).solve()?;
        let is_unread = matches!(solved.draft, Draft::Unread(_)) && value.has(mark::SPLITTABLE | mark::IMPLIED);
        is_unread.then(|| frame.trial(solved.draft.clone()).located).flatten().map_or(Ok((key.clone(), solved)), Err)
    }

    pub(super) fn entries(
        &self,
        before: &[Entry],
        keys: &Keys,
        given: Vec<(&str, &Value)>,
        whole: &mut Solved,
    ) -> Read<Vec<Entry>> {
        let given: Vec<(String, Value)> =
            given.into_iter().flat_map(|(name, value)| self.hoisted(before, keys, name, value)).collect();
        let given: Vec<(&str, &Value)> = given.iter().map(|(name, value)| (name.as_str(), value)).collect();
        let outcomes: Vec<_> = given.iter().map(|(name, value)| self.entry(before, keys, name, value)).collect();
        // A variable that is no entry by itself may be a field of one: `EAST_PORT` of `east`.
        let is_longer =
            |((name, value), outcome): &(&(&str, &Value), &Read<_>)| outcome.is_err() && is_long_variable(name, value);
        let longer: Vec<(&str, &Value)> =
            given.iter().zip(&outcomes).filter(is_longer).map(|(entry, _)| *entry).collect();
        let mut groups = self.grouped(before, keys, &longer, &given);
        let mut entries = Vec::new();
        for (entry @ (name, value), outcome) in given.iter().zip(&outcomes) {
            let (key, solved) = match groups.remove(name).zip(value.as_map()) {
                _ if is_longer(&(entry, outcome)) => continue,
                Some((group, own)) => {
                    let joined = own.iter().chain(group.fields.iter()).map(|(key, value)| (key, value.clone()));
                    self.entry(before, keys, name, &value.holding(joined.collect(), value.marks))?
                }
                None => outcome.clone()?,
            };
            entries.push((key, whole.absorb(solved)));
        }
        for (name, Group { fields, first }) in groups {
            let as_itself = |fault: Fault| match fault.0.cause {
                Cause::NotImplied => self.entry(before, keys, first.0, first.1).err().unwrap_or(fault),
                _ => fault,
            };
            let (key, solved) =
                self.entry(before, keys, name, &first.1.holding(fields, mark::IMPLIED)).map_err(as_itself)?;
            entries.push((key, whole.absorb(solved)));
        }
        Ok(entries)
    }

    /// An entry, and beside it each variable that was filed within it but names a longer entry.
    fn hoisted(&self, before: &[Entry], keys: &Keys, name: &str, value: &Value) -> Vec<(String, Value)> {
        let has_variables =
            |map: &&Map| map.has_loose_keys && map.iter().any(|(key, inner)| is_long_variable(key, inner));
        let Some(map) = value.as_map().filter(has_variables) else { return vec![(name.to_owned(), value.clone())] };
        let taken = self.entry(before, keys, name, value).map(|(key, solved)| {
            let in_draft = solved.variables.into_iter().map(|(variable, _)| variable);
            let frame = self.enter(Slot::Field { before, key: &key });
            in_draft.chain(frame.variables_taken(solved.draft)).collect::<Vec<_>>()
        });
        let (mut own, mut found) = (Map::new(), Vec::new());
        for (key, inner) in map.iter() {
            let longer = format!("{name}_{key}");
            let is_taken = || match (&taken, inner.origin()) {
                (Ok(taken), Some(origin)) => taken.contains(&origin.to_string()),
                _ => true,
            };
            let names_longer_entry =
                || cuts(&longer).any(|cut| cut.0.len() > name.len() && self.starts_field(before, keys, cut, inner));
            if is_long_variable(key, inner) && !is_taken() && names_longer_entry() {
                found.push((longer, inner.clone()));
            } else {
                own.insert(key, inner.clone());
            }
        }
        [(name.to_owned(), value.holding(own, value.marks))].into_iter().chain(found).collect()
    }

    /// Whether `rest` starts with a field or an item of the entry `head`.
    fn starts_field(&self, before: &[Entry], keys: &Keys, (head, rest): (&str, &str), value: &Value) -> bool {
        let key = self.key(keys, head);
        let names = candidates(rest, value, &self.reader.context.scene.rules.delimiter, Effort::Styles);
        let found = fields_among(&self.enter(Slot::Field { before, key: &key }), &[], &names);
        found.iter().any(|field| names.contains(field)) || rest.split('_').next().and_then(list_index).is_some()
    }

    /// Each variable under the entry that its first words name.
    fn grouped<'v>(
        &self,
        before: &[Entry],
        keys: &Keys,
        variables: &[(&'v str, &'v Value)],
        given: &[(&'v str, &Value)],
    ) -> BTreeMap<&'v str, Group<'v>> {
        let by_field: Vec<_> = variables
            .iter()
            .map(|(name, value)| cuts(name).find(|cut| self.starts_field(before, keys, *cut, value)))
            .collect();
        let maps =
            given.iter().filter(|(_, value)| !variables.is_empty() && value.as_map().is_some()).map(|(name, _)| *name);
        let heads: std::collections::HashSet<&str> =
            by_field.iter().flatten().map(|(head, _)| *head).chain(maps).collect();
        let mut groups = BTreeMap::new();
        for (&(name, value), by_field) in variables.iter().zip(by_field) {
            // The fields of a tagged enum show only beside its tag, which has named the entry.
            let by_head = || cuts(name).filter(|(head, _)| heads.contains(head)).last();
            let (head, rest) = by_field.or_else(by_head).or_else(|| cuts(name).next()).unwrap_or((name, ""));
            groups
                .entry(head)
                .or_insert_with(|| Group { fields: Map::new(), first: (name, value) })
                .fields
                .insert(rest, value.clone());
        }
        groups
    }
}

/// Each way to cut `name` in two between its words.
fn cuts(name: &str) -> impl Iterator<Item = (&str, &str)> {
    words(name).skip(1).map(|(cut, _)| (name[..cut].trim_end_matches('_'), &name[cut..]))
}

/// The variables that make one entry.
struct Group<'a> {
    fields: Map,
    first: (&'a str, &'a Value),
}
