//! The usual case of a struct, in which each key is the name of a known field that has no bearing on the others.

use std::cell::Cell;

use super::ask::{Frame, Slot, Thoroughness};
use super::draft::{Draft, DraftEntry};
use super::node::{Adapted, Node};
use crate::Value;
use crate::read::de::fault::FaultCause;
use crate::read::de::notes::Trail;
use crate::read::de::want::WantedKind;
use crate::spelling::fields::is_irregular;
use crate::value::key_hash::identical;

impl Node<'_> {
    /// Returns the draft of `section`, if each key is exactly a known field. The keys at `strays` are given as they are
    /// written.
    pub(super) fn with_exact_fields(&self, section: &Value, strays: &[usize]) -> Option<Adapted> {
        let map = section.as_map()?;
        let is_simple = self.kinds().len() == 1 && !section.is_implied() && !self.frame.probe.finds_dropped_values;
        if !is_simple || map.has_twins || is_irregular(map, self.reader.context.snapshot.rules.syntax()) {
            return None;
        }
        let fields = self.frame.type_info.fields();
        let unanswered = Cell::new(false);
        let mut whole = Adapted::from(Draft::Null);
        let mut entries = Vec::with_capacity(map.len());
        let mut optional = Vec::new();
        for (position, (key, value)) in map.iter().enumerate() {
            if strays.binary_search(&position).is_ok() {
                entries.push((Draft::text(key), Draft::of(value)));
                continue;
            }
            let known = fields.iter().find(|known| identical(&known.name, key) && known.under.is_empty())?;
            let role = known.type_info.role.get()?;
            let wants = known.type_info.wants.get()?;
            let is_in_enum = role.is_contested && !wants.is_in_optional_part;
            if is_in_enum || !role.primary.is_some_and(|primary| identical(primary, key)) {
                return None;
            }
            if wants.is_in_optional_part {
                optional.push(key);
            } else if self.is_of_wanted_kind(wants, value) {
                entries.push((Draft::Text(known.name.clone()), Draft::of(value)));
                continue;
            }
            // No question is asked from here, so the way need not be laid out.
            let frame = self.enter(Slot::Variant(key), known.type_info.clone());
            let frame = Frame { unanswered: Some(&unanswered), thoroughness: Thoroughness::Usual, ..frame };
            let trail = Trail::Key(self.reader.trail, key);
            let node = Node::new(self.reader.at(&trail, value), &frame);
            let is_leaf = wants.is_direct || !value.is_container();
            if node.wants(WantedKind::Tag) || node.wants(WantedKind::Enum) || !is_leaf {
                return None;
            }
            entries.push((Draft::Text(known.name.clone()), whole.absorb(node.adapt().ok()?)));
        }
        whole.draft = Draft::Map(entries.into());
        let needs_no_proof = optional.is_empty() && !self.wants.is_in_optional_part && !self.frame.is_careful();
        if !unanswered.get() && (needs_no_proof || self.keeps(&whole.draft, &optional)) { Some(whole) } else { None }
    }

    /// Whether the type takes `draft`, and drops none of the parts in which the `optional` fields lie.
    fn keeps(&self, draft: &Draft, optional: &[&str]) -> bool {
        let Draft::Map(entries) = draft else { return false };
        let is_kept =
            |name: &&str| self.has_field(draft, name) && (!self.frame.is_careful() || self.gets_through(entries, name));
        self.fact(("keeps", draft), || {
            let is_whole = self.takes(draft).is_ok() && optional.iter().all(is_kept);
            (is_whole, is_whole)
        })
    }

    /// Whether the struct with the field `name` takes all its values. Only then does it complain of that field given
    /// again.
    fn gets_through(&self, entries: &[DraftEntry], name: &str) -> bool {
        let twice = entries.iter().cloned().chain([(Draft::text(name), Draft::POISON)]).collect();
        let heard = self.frame.ask(Draft::Map(twice)).heard;
        heard.iter().any(|cause| matches!(cause, FaultCause::DuplicateField(field) if *field == name))
    }
}
