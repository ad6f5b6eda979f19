//! The entries of a map whose keys are data.

use std::collections::{BTreeMap, HashMap, HashSet};

use super::ask::{Frame, Siblings, Slot};
use super::draft::{Draft, DraftEntry};
use super::node::{Adapted, Node};
use super::structs::Struct;
use super::type_info::{OpenKeys, Prerequisites};
use crate::read::de::access::is_long_variable;
use crate::read::de::fault::{Fault, FaultCause, Read};
use crate::read::de::fields::match_fields;
use crate::read::de::notes::Trail;
use crate::read::de::want::WantedKind;
use crate::spelling::compare::{starts_with_index, word_cuts};
use crate::value::convert::{parse_bool, parse_integer};
use crate::value::marks::Marks;
use crate::{Map, Value};

pub(super) struct OpenMap<'a> {
    node: &'a Node<'a>,
    keys: OpenKeys,
    siblings: Siblings,
    selectors: Vec<u64>,
}

impl<'a> Struct<'a> {
    pub(super) fn open_map(&self, keys: OpenKeys) -> OpenMap<'a> {
        let siblings =
            self.siblings(if self.node.is_untagged() { Prerequisites::Tags } else { Prerequisites::All }, None);
        OpenMap { node: self.node, keys, siblings, selectors: self.selectors(Prerequisites::All) }
    }
}

impl OpenMap<'_> {
    fn key(&self, text: &str) -> Option<Draft> {
        match &self.keys {
            OpenKeys::Of(WantedKind::Integer) => parse_integer(text).map(Draft::Integer),
            OpenKeys::Of(WantedKind::Bool) => parse_bool(text).map(Draft::Bool),
            OpenKeys::Of(_) => Some(Draft::text(text)),
            OpenKeys::Variants(variants) => Some(self.node.name_among(variants, text)),
        }
    }

    fn at_entry<T>(&self, name: &str, value: &Value, work: impl FnOnce(&Node<'_>, &Frame<'_>) -> T) -> T {
        let key = self.key(name).unwrap_or_else(|| Draft::text(name));
        // A visitor that is written by hand may want another scalar under each key.
        let is_own = self.node.frame.is_careful() && !value.is_container() && !self.node.wants(WantedKind::Map);
        let type_info =
            if is_own { Default::default() } else { self.node.frame.type_info.within((&self.selectors, &key)) };
        let frame = self.node.enter(Slot::Entry(&self.siblings, &key), type_info);
        work(&Node::new(self.node.reader.at(&Trail::Key(self.node.reader.trail, name), value), &frame), &frame)
    }

    fn entry(&self, name: &str, value: &Value) -> Read<Adapted> {
        self.at_entry(name, value, |node, _| {
            if is_long_variable(name, value) && self.key(name).is_none() {
                return Err(node.reader.locate(Fault::mismatch("a number or boolean as its key", "a name")));
            }
            node.adapt()
        })
    }

    pub(super) fn entries(&self, given: &[(&str, &Value)], whole: &mut Adapted) -> Read<Vec<DraftEntry>> {
        let fields = self.starts_of_fields(given);
        let starts_field = |rest: &str| fields.contains(rest) || starts_with_index(rest);
        let given: Vec<(String, Value)> =
            given.iter().flat_map(|(name, value)| self.hoisted(name, value, &starts_field)).collect();
        let mut own: Vec<(&str, &Value, Option<Read<Adapted>>)> = Vec::with_capacity(given.len());
        let mut longer = Vec::new();
        for (name, value) in &given {
            if !is_long_variable(name, value) {
                own.push((name, value, None));
                continue;
            }
            // A variable that is no entry by itself may be a field of one: `EAST_PORT` of `east`.
            let is_field = value.is_rival() && word_cuts(name).any(|(_, rest)| fields.contains(rest));
            match self.entry(name, value) {
                Ok(adapted) if !is_field => own.push((name, value, Some(Ok(adapted)))),
                _ => longer.push((name.as_str(), value)),
            }
        }
        let mut groups = grouped(&longer, &own, &starts_field);
        let mut entries = Vec::with_capacity(given.len());
        let mut add = |name: &str, adapted| {
            entries.push((self.key(name).unwrap_or_else(|| Draft::text(name)), whole.absorb(adapted)));
        };
        for (name, value, adapted) in own {
            let adapted = match (groups.get(name), value.as_map()) {
                (Some(group), Some(map)) => {
                    let joined = map.iter().chain(group.fields.iter()).map(|(key, value)| (key, value.clone()));
                    self.entry(name, &value.holding(joined.collect(), value.marks))
                }
                // The variables are above the scalar, and so choose the variant.
                (Some(group), None) if group.first.1.is_rival() => self.group(name, group),
                (Some(group), None) => self.entry(group.first.0, group.first.1).and(self.entry(name, value)),
                (None, _) => adapted.unwrap_or_else(|| self.entry(name, value)),
            };
            groups.remove(name);
            add(name, adapted?);
        }
        for (name, group) in &groups {
            add(name, self.group(name, group)?);
        }
        Ok(entries)
    }

    fn group(&self, name: &str, Group { fields, first }: &Group<'_>) -> Read<Adapted> {
        self.entry(name, &first.1.holding(fields.clone(), Marks::IMPLIED)).map_err(|fault| match fault.0.cause {
            FaultCause::NotImplied => self.entry(first.0, first.1).err().unwrap_or(fault),
            _ => fault,
        })
    }

    /// Returns those endings of the variables' names that start with a field of an entry.
    fn starts_of_fields(&self, given: &[(&str, &Value)]) -> HashSet<String> {
        let mut endings = Map::new();
        let mut head = None;
        for (name, value) in given {
            let within = value.as_map().filter(|map| map.has_loose_keys).into_iter().flat_map(Map::iter);
            for (key, variable) in within.chain([(*name, *value)]).filter(|(key, it)| is_long_variable(key, it)) {
                for (_, rest) in word_cuts(key).filter(|(_, rest)| !rest.starts_with(|it: char| it.is_ascii_digit())) {
                    endings.insert(rest, variable.clone());
                }
                head = head
                    .or_else(|| word_cuts(name).map(|(head, _)| head).chain([*name]).find(|it| self.key(it).is_some()));
            }
        }
        let Some(head) = head else { return HashSet::new() };
        let endings = Value::from(endings);
        self.at_entry(head, &endings, |node, _| {
            let mut entry = Struct::new(node, &endings);
            if node.kinds().any(WantedKind::takes_map)
                && !node.wants_only(WantedKind::Map)
                && !node.wants_only(WantedKind::Anything)
            {
                // These values belong to many entries, so only the names count.
                drop(entry.find_fields());
            }
            let names: Vec<&str> = entry.fields.iter().map(|field| &*field.known.name).collect();
            let matched = match_fields(&endings, &names, node.reader.context.snapshot.rules.syntax(), &|_| false);
            let unclaimed = matched.map(|matched| matched.unclaimed).unwrap_or_default();
            let claimed = endings.entries().enumerate().filter(|(at, _)| unclaimed.binary_search(at).is_err());
            claimed.map(|(_, (rest, _))| rest.to_owned()).collect()
        })
    }

    /// Returns an entry, and beside it each variable that was filed within it but names a longer entry.
    fn hoisted(&self, name: &str, value: &Value, starts_field: &dyn Fn(&str) -> bool) -> Vec<(String, Value)> {
        let may_be_longer = |key: &str, inner: &Value| {
            is_long_variable(key, inner) && word_cuts(key).any(|(_, rest)| starts_field(rest))
        };
        let has_any = |map: &&Map| map.has_loose_keys && map.iter().any(|(key, inner)| may_be_longer(key, inner));
        let Some(map) = value.as_map().filter(has_any) else { return vec![(name.to_owned(), value.clone())] };
        let taken = self.at_entry(name, value, |node, frame| {
            let Adapted { draft, variables, .. } = node.adapt().ok()?;
            Some(variables.into_iter().map(|(variable, _)| variable).chain(frame.variables_taken(draft)).collect())
        });
        let is_left = |inner: &Value| {
            taken.as_ref().zip(inner.origin()).is_some_and(|(taken, it): (&Vec<_>, _)| !taken.contains(&it.to_string()))
        };
        let (longer, own): (Vec<_>, Vec<_>) = map.iter().partition(|(key, it)| may_be_longer(key, it) && is_left(it));
        let own = value.holding(own.into_iter().map(|(key, inner)| (key, inner.clone())).collect(), value.marks);
        let longer = longer.into_iter().map(|(key, inner)| (format!("{name}_{key}"), inner.clone()));
        [(name.to_owned(), own)].into_iter().chain(longer).collect()
    }
}

/// The variables that make one entry.
struct Group<'a> {
    fields: Map,
    first: (&'a str, &'a Value),
}

/// Groups the variables by the entry that their first words name.
fn grouped<'a, T>(
    variables: &[(&'a str, &'a Value)],
    own: &[(&'a str, &Value, T)],
    starts_field: &dyn Fn(&str) -> bool,
) -> BTreeMap<&'a str, Group<'a>> {
    let by_field: HashMap<&str, (&str, &str)> = variables
        .iter()
        .filter_map(|(name, _)| Some((*name, word_cuts(name).find(|cut| starts_field(cut.1))?)))
        .collect();
    let mut heads: HashSet<&str> = by_field.values().map(|(head, _)| *head).collect();
    if !variables.is_empty() {
        heads.extend(own.iter().filter(|(_, value, _)| value.as_map().is_some()).map(|(name, ..)| *name));
    }
    let mut groups = BTreeMap::new();
    for &(name, value) in variables {
        // The fields of a tagged enum show only beside its tag, which has named the entry.
        let by_head = || word_cuts(name).filter(|(head, _)| heads.contains(head)).last();
        let cut = by_field.get(name).copied().or_else(by_head).or_else(|| word_cuts(name).next());
        let (head, rest) = cut.unwrap_or((name, ""));
        let group = groups.entry(head).or_insert_with(|| Group { fields: Map::new(), first: (name, value) });
        group.fields.insert(rest, value.clone());
    }
    groups
}
