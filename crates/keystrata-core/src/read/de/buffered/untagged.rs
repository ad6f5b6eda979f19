//! Untagged enums, by themselves or flattened into a struct.

use super::draft::{Draft, Entry};
use super::solve::{Node, Solved};
use super::structs::Struct;
use crate::Value;
use crate::read::de::fault::{Cause, Read};
use crate::read::de::fields::unknown_key;
use crate::read::de::notes::Trail;
use crate::read::de::ranks::Rank;
use crate::value::key_match::squash;

/// A draft that some variant takes.
struct Taken {
    solved: Solved,
    /// The fields that only other variants have.
    unused: Vec<(String, Value)>,
}

impl Node<'_> {
    /// Serde takes the first variant that does not fail, even if that leaves keys unused. So the
    /// lower layers are left out, one by one, if that lets a variant take every key of the higher ones.
    pub(super) fn untagged(&self, section: &Value) -> Read<Solved> {
        let trail = self.reader.trail;
        let mut fields = Struct::new(self, section);
        let whole = match self.some_variant(&mut fields) {
            Ok(Taken { solved, unused }) if unused.is_empty() => return Ok(solved),
            whole => whole,
        };
        let (ranks, faulty) = (self.reader.context.ranks(trail), fields.faulty());
        let mut incomplete = None;
        for &floor in &ranks[..ranks.len().saturating_sub(1)] {
            let higher = self.above(floor, section, &fields.contested());
            match self.some_variant(&mut Struct::new(self, &higher)) {
                // A bad value of this very variant is a slip to report, and no sign of another variant.
                Ok(Taken { solved, .. }) if faulty.iter().any(|field| self.takes(&solved.draft, field)) => break,
                Ok(Taken { solved, unused }) if unused.is_empty() && higher.children().next().is_some() => {
                    return Ok(solved);
                }
                Err(fault) if !matches!(fault.0.cause, Cause::NotImplied) => incomplete = incomplete.or(Some(fault)),
                _ => {}
            }
        }
        match whole {
            Ok(Taken { mut solved, unused }) => {
                // The highest layer has chosen another variant, and has left out some of it.
                let rank = |(key, _): &(String, Value)| self.reader.context.rank(&Trail::Key(trail, key));
                let is_used =
                    |field: &&(String, Value)| self.is_the_enums(&fields, &field.0) && !unused.contains(field);
                if let Some(fault) = incomplete
                    && unused.iter().map(rank).max() > fields.taken.iter().filter(is_used).map(rank).max()
                {
                    return Err(fault);
                }
                let is_unused = |path: &str| unused.iter().any(|(key, _)| Trail::Key(trail, key).to_string() == path);
                solved.variables.retain(|(_, site)| !is_unused(&site.path));
                let describe = |(key, value): &(String, Value)| {
                    unknown_key(Trail::Key(trail, key).to_string(), key, value, [].into_iter())
                };
                solved.unknown_keys.extend(unused.iter().map(describe));
                Ok(solved)
            }
            // In a document with types, a later variant may be meant to catch what fits no other.
            Err(fault) if self.is_untagged() && !matches!(fault.0.cause, Cause::NotImplied) && !has_text(section) => {
                let catches =
                    |solved: &Solved| ranks.len() < 2 || faulty.iter().all(|field| self.takes(&solved.draft, field));
                self.verified(Draft::of(section).into()).ok().filter(catches).ok_or(fault)
            }
            Err(fault) => Err(fault),
        }
    }

    /// `section` without what the layers up to `floor` give the enum, which if it is flattened is only `contested`.
    fn above(&self, floor: Rank, section: &Value, contested: &[String]) -> Value {
        let (context, trail) = (self.reader.context, self.reader.trail);
        let Some(map) = section.as_map().filter(|_| !self.is_untagged()) else {
            return context.above(floor, section, trail);
        };
        let is_dropped = |key: &str| {
            contested.iter().any(|field| squash(field).eq(squash(key)))
                && context.rank(&Trail::Key(trail, key)).is_some_and(|rank| rank <= floor)
        };
        let kept = map.iter().filter(|(key, _)| !is_dropped(key)).map(|(key, value)| (key, value.clone()));
        section.holding(kept.collect(), section.marks)
    }

    /// A variant that fails makes one more error, so the count tells whether it has seen a difference.
    fn errors_with(&self, entries: impl Iterator<Item = Entry>) -> usize {
        self.frame.errors_up_to_its_end(Draft::Map(entries.collect()))
    }

    /// Whether the variant that takes `draft` has this field.
    fn takes(&self, draft: &Draft, field: &str) -> bool {
        let Draft::Map(entries) = draft else { return false };
        let others = entries.iter().filter(|(key, _)| !key.is_text(field)).cloned();
        self.errors_with(others.chain([(Draft::text(field), Draft::POISON)]))
            != self.errors_with(entries.iter().cloned())
    }

    fn is_the_enums(&self, fields: &Struct<'_>, field: &str) -> bool {
        self.is_untagged() || fields.contested().iter().any(|contested| contested == field)
    }

    fn some_variant(&self, fields: &mut Struct<'_>) -> Read<Taken> {
        let solved = self.verified(fields.solve()?)?;
        let Draft::Map(entries) = &solved.draft else { return Ok(Taken { solved, unused: Vec::new() }) };

        let unused = || {
            let plain =
                self.frame.trial(solved.draft.clone()).is_taken.then(|| self.errors_with(entries.iter().cloned()))?;
            // A second entry for a key fails the variant that takes it.
            let twice = |key| entries.iter().cloned().chain([(Draft::text(key), Draft::Null)]);
            let is_unused =
                |key| !fields.is_open && self.is_the_enums(fields, key) && self.errors_with(twice(key)) == plain;
            Some(fields.taken.iter().filter(|(key, _)| is_unused(key)).cloned().collect::<Vec<_>>())
        };
        solved.choose(|| unused().is_some_and(|unused| unused.is_empty()));
        let unused = unused().unwrap_or_default();
        Ok(Taken { solved, unused })
    }
}

fn has_text(value: &Value) -> bool {
    value.is_text() || value.children().any(has_text)
}
