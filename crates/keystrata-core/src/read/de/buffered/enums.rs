//! Enums, whose variants are different values however their maps merge.

use super::draft::Draft;
use super::probe::Slot;
use super::solve::{Node, Solved};
use super::structs::Struct;
use super::want::Kind;
use crate::Value;
use crate::read::de::fault::{Cause, Read};
use crate::read::de::fields::unknown_key;
use crate::read::de::notes::Trail;

impl Node<'_> {
    /// An externally tagged enum.
    pub(super) fn variant(&self, section: &Value) -> Read<Solved> {
        // Serde's complaint of too few fields has the variant's real name.
        let real_name = |name: &str| {
            let mut heard = self.enter(Slot::Variant(name)).probe(Draft::List([].into())).heard.into_iter();
            heard.find_map(|cause| match cause {
                Cause::Custom(words) if words.contains("struct variant ") => Some(words),
                _ => None,
            })
        };
        let are_aliases = |one: &str, other: &str| real_name(one).is_some_and(|real| real_name(other) == Some(real));
        let (name, content) = self.reader.variant_in(section, &self.frame.variants(), &are_aliases)?;
        let (frame, trail) = (self.enter(Slot::Variant(&name)), Trail::Key(self.reader.trail, &name));
        let inner = Node::new(self.reader.at(&trail, &content), &frame).solve()?;
        self.verified(Solved { draft: Draft::Map([(Draft::text(&name), inner.draft)].into()), ..inner })
    }

    /// A struct or map, in which a tag may name a variant.
    pub(super) fn tagged(&self, section: &Value) -> Read<Solved> {
        let (context, trail) = (self.reader.context, self.reader.trail);
        let mut whole = Struct::new(self, section);
        let outcome = whole.solve().and_then(|solved| self.verified(solved));
        let Some(superseded) = whole.tag.as_ref().and_then(|tag| context.superseded(trail, tag)) else {
            return outcome;
        };
        // With `flatten`, the other keys may belong to the struct around the enum.
        if self.wants(Kind::Tagged) && (superseded.is_whole_default || outcome.is_err()) {
            let own = context.above(superseded.rank, section, trail);
            if let Ok(solved) = Struct::new(self, &own).solve().and_then(|solved| self.verified(solved)) {
                return Ok(solved);
            }
        }
        let mut solved = outcome?;
        for key in whole.strays.iter().map(|key| Trail::Key(trail, key)) {
            if context.rank(&key).is_some_and(|rank| rank <= superseded.rank) {
                solved.unknown_keys.retain(|problem| problem.key != key.to_string());
            }
        }
        Ok(solved)
    }

    /// Serde takes the first variant that does not fail, even if that leaves keys unused. So the
    /// lower layers are left out, one by one, if that lets a variant take every key of the higher ones.
    pub(super) fn untagged(&self, section: &Value) -> Read<Solved> {
        let (context, trail) = (self.reader.context, self.reader.trail);
        let whole = self.some_variant(section);
        if whole.as_ref().is_ok_and(|(_, unused)| unused.is_empty()) {
            return whole.map(|(solved, _)| solved);
        }
        let ranks = context.ranks(trail);
        for &floor in &ranks[..ranks.len().saturating_sub(1)] {
            let higher = context.above(floor, section, trail);
            match self.some_variant(&higher) {
                Ok((solved, unused)) if unused.is_empty() && higher.children().next().is_some() => return Ok(solved),
                _ => {}
            }
        }
        match whole {
            Ok((mut solved, unused)) => {
                let describe = |(key, value): &(String, Value)| {
                    unknown_key(Trail::Key(trail, key).to_string(), key, value, [].into_iter())
                };
                solved.unknown_keys.extend(unused.iter().map(describe));
                Ok(solved)
            }
            // In a document with types, a later variant may be meant to catch what fits no other.
            Err(fault) if !matches!(fault.0.cause, Cause::NotImplied) && !has_text(section) => {
                self.verified(Draft::of(section).into()).map_err(|_| fault)
            }
            Err(fault) => Err(fault),
        }
    }

    /// A draft that some variant takes, and the fields that only other variants have.
    fn some_variant(&self, section: &Value) -> Read<(Solved, Vec<(String, Value)>)> {
        let mut fields = Struct::new(self, section);
        let solved = self.verified(fields.solve()?)?;
        let Draft::Map(entries) = &solved.draft else { return Ok((solved, Vec::new())) };
        // A second entry for a key fails the variant that takes it, and that makes one more error.
        let errors_with = |again: Option<&str>| {
            let entries = entries.iter().cloned().chain(again.map(|key| (Draft::text(key), Draft::Null)));
            self.frame.errors_up_to_its_end(Draft::Map(entries.collect()))
        };
        let unused = || {
            let plain = self.frame.trial(solved.draft.clone()).is_taken.then(|| errors_with(None))?;
            let is_unused = |(key, _): &&(String, Value)| !fields.is_open && errors_with(Some(key)) == plain;
            Some(fields.taken.iter().filter(is_unused).cloned().collect::<Vec<_>>())
        };
        solved.choose(|| unused().is_some_and(|unused| unused.is_empty()));
        let unused = unused().unwrap_or_default();
        Ok((solved, unused))
    }
}

fn has_text(value: &Value) -> bool {
    value.is_text() || value.children().any(has_text)
}
