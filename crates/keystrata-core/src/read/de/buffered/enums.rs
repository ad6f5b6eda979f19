//! Tagged enums, whose variants are different values however their maps merge.

use super::draft::Draft;
use super::probe::Slot;
use super::solve::{Node, Solved};
use super::structs::Struct;
use super::want::Kind;
use crate::Value;
use crate::read::de::fault::{Cause, Read};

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
            return if whole.contested().is_empty() { outcome } else { self.untagged(section) };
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
}
