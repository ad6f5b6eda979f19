//! Adapts a value to an enum, whose variants are different values however the maps of their layers merge.

use std::sync::Arc;

use super::ask::{Frame, Siblings, Slot};
use super::draft::Draft;
use super::node::{Adapted, Node};
use super::structs::{FieldValue, Struct};
use super::type_info::Wants;
use crate::read::de::doubt::{has_several_sources, has_text};
use crate::read::de::fault::{FaultCause, Read};
use crate::read::de::fields::unknown_key;
use crate::read::de::notes::Trail;
use crate::read::de::ranks::Rank;
use crate::read::de::want::WantedKind;
use crate::spelling::compare::have_same_letters;
use crate::value::marks::Marks;
use crate::{Problem, Value};

/// A draft that some variant of an untagged enum takes, and the fields that only other variants have.
type VariantMatch = (Adapted, Vec<String>);

impl Frame<'_> {
    /// Returns the words in which serde refuses a struct variant at this place. They have the variant's real name.
    pub(super) fn real_name(&self) -> Option<String> {
        // Any other variant might take the empty list, which nobody wrote.
        let wants = self.wants();
        let (_, words) = wants.kinds.iter().find(|(_, words)| words.starts_with("struct variant"))?;
        // Outside its buffer, serde names the variant at once.
        if words != "struct variant" {
            return Some(words.clone());
        }
        self.ask(Draft::List([].into())).heard.into_iter().find_map(|cause| match cause {
            FaultCause::Custom(words) if words.contains("struct variant ") => Some(words),
            _ => None,
        })
    }

    /// Whether nothing tells the variant at this place from the one at `other`, not even `content` that it takes.
    pub(super) fn is_like(&self, other: &Self, content: Option<&Draft>) -> bool {
        self.wants().kinds == other.wants().kinds
            && self.real_name() == other.real_name()
            && content.is_none_or(|it| self.ask(it.clone()).is_taken == other.ask(it.clone()).is_taken)
    }
}

impl Node<'_> {
    /// Adapts `section` to an externally tagged enum.
    pub(super) fn variant(&self, section: &Value) -> Read<Adapted> {
        let are_aliases = |one: &str, other: &str| {
            let ours = self.enter(Slot::Variant(one), Default::default());
            let theirs = self.enter(Slot::Variant(other), Default::default());
            let is_one_variant = || ours.real_name().is_some_and(|real| theirs.real_name() == Some(real));
            self.fact((one, other), || (is_one_variant(), true))
        };
        let (name, content) = self.reader.variant_in(section, &self.wants.variants, &are_aliases)?;
        let key = self.name_among(&self.wants.variants, &name);
        let frame = self.enter(Slot::Variant(&name), self.frame.type_info.within(&key));
        let inner = Node::new(self.reader.at(&Trail::Key(self.reader.trail, &name), &content), &frame).adapt();
        if self.reader.context.wants_choices() {
            self.note_keyed_variant(&name, inner.as_ref().ok().map(|inner| &inner.draft), &frame);
        }
        let inner = inner?;
        self.checked(Adapted { draft: Draft::Map([(key, inner.draft)].into()), ..inner })
    }

    pub(super) fn wants_of_tag(&self, tag: &str) -> Arc<Wants> {
        let fields = self.frame.type_info.fields();
        match fields.iter().find(|field| field.name == tag).and_then(|field| field.type_info.wants.get()) {
            Some(known) => known.clone(),
            None => self.enter(Slot::Entry(&Siblings::default(), &Draft::text(tag)), Default::default()).wants(),
        }
    }

    /// How many fields `section` would give, the tag among them, if its `tag` named `variant`.
    pub(super) fn count_fields(&self, section: &Value, tag: &str, variant: &str) -> usize {
        let others = section.entries().filter(|(key, value)| *key != tag && !value.is_claimed());
        let entries = others.map(|(key, value)| (key, value.clone())).chain([(tag, Value::from(variant))]);
        let tagged = section.holding(entries.collect(), Marks::NONE);
        let mut fields = Struct::new(self, &tagged);
        // A field that does not read is a field all the same.
        drop(fields.find_fields());
        fields.given().count()
    }

    /// Adapts `section` to a struct or map, in which a tag may name a variant.
    pub(super) fn tagged(&self, section: &Value) -> Read<Adapted> {
        let context = self.reader.context;
        let trail = self.reader.trail;
        let mut whole = Struct::new(self, section);
        let outcome = whole.adapt();
        if context.wants_choices() && !whole.unclaimed.is_empty() {
            for (tag, _) in whole.given().filter(|(_, given)| given.is_tag) {
                self.note_aliases_of_other_variants(&whole, tag);
            }
        }
        let is_adjacent = self.wants(WantedKind::Tagged);
        let mut tags = whole.given().filter(|(_, given)| given.is_tag || (is_adjacent && given.selector.is_some()));
        let tag = tags.next().filter(|(_, given)| given.selector.is_some() && has_several_sources(section));
        let Some(superseded) = tag.and_then(|(tag, _)| context.superseded(trail, tag)) else {
            if whole.given().any(|(_, given)| whole.is_contested(given)) {
                return self.untagged(section);
            }
            return self.checked(outcome?);
        };
        let outcome = outcome.and_then(|adapted| self.verified(adapted));
        // With `flatten`, the other keys may belong to the struct around the enum.
        if self.wants(WantedKind::Tagged) && (superseded.is_whole_default || outcome.is_err()) {
            let own = context.above(superseded.rank, section, trail);
            if let Ok(adapted) = Struct::new(self, &own).adapt().and_then(|adapted| self.verified(adapted)) {
                return Ok(adapted);
            }
        }
        let mut adapted = outcome?;
        if let Some((name, given)) = tag
            && given.is_in_optional_part
            && self.frame.probe.finds_unknown_keys
            && !self.has_field(&adapted.draft, name)
        {
            adapted.unknown_keys.push(self.unused(name, given));
        }
        for key in whole.unclaimed.iter().filter_map(|&at| Some(Trail::Key(trail, section.as_map()?.at(at).0))) {
            if context.rank(&key).is_some_and(|rank| rank <= superseded.rank) {
                adapted.unknown_keys.retain(|problem| problem.key != key.to_string());
            }
        }
        Ok(adapted)
    }

    /// Adapts `section` to an untagged enum. Serde takes the first variant that does not fail, even if that leaves keys
    /// unused. So the lower layers are left out, one by one, if that lets a variant take every key of the higher ones.
    pub(super) fn untagged(&self, section: &Value) -> Read<Adapted> {
        let context = self.reader.context;
        let trail = self.reader.trail;
        let mut fields = Struct::new(self, section);
        let whole = match self.some_variant(&mut fields) {
            Ok((adapted, unused)) if unused.is_empty() => return Ok(adapted),
            whole => whole,
        };
        let ranks = if has_several_sources(section) { context.ranks(trail) } else { Vec::new() };
        let faulty = || fields.given().filter(|(_, given)| given.adapted.is_err() && !given.value.is_null());
        let unused_before = whole.as_ref().ok().map(|(_, unused)| unused.as_slice());
        let mut incomplete = None;
        for &floor in &ranks[..ranks.len().saturating_sub(1)] {
            let higher = self.above(floor, &fields, &[]);
            let has_keys = higher.children().next().is_some();
            match self.some_variant(&mut Struct::new(self, &higher)) {
                // A bad value of this very variant is a slip to report, and no sign of another variant.
                Ok((adapted, _)) if faulty().any(|(name, _)| self.has_field(&adapted.draft, name)) => break,
                Ok(taken) if has_keys && self.fits_better(&taken.1, unused_before, floor, &fields) => {
                    return Ok(self.with_optional_parts(taken, floor, &fields));
                }
                Err(fault) if !matches!(fault.0.cause, FaultCause::NotImplied) => {
                    incomplete = incomplete.or(Some(fault))
                }
                _ => {}
            }
        }
        let (mut adapted, unused) = match whole {
            Ok(taken) => taken,
            // In a document with types, a later variant may be meant to catch what fits no other.
            Err(fault)
                if self.is_untagged() && !matches!(fault.0.cause, FaultCause::NotImplied) && !has_text(section) =>
            {
                let written = Draft::of(section);
                let catches = ranks.len() < 2 || faulty().all(|(name, _)| self.has_field(&written, name));
                if !catches || self.takes(&written).is_err() {
                    return Err(fault);
                }
                let is_dropped = |name: &str| self.frame.probe.finds_dropped_values && !self.has_field(&written, name);
                let dropped = fields.given().filter(|(name, _)| is_dropped(name));
                let unknown_keys = dropped.map(|(name, given)| self.unused(name, given)).collect();
                return Ok(Adapted { unknown_keys, ..written.into() });
            }
            Err(fault) => return Err(fault),
        };
        let contested = fields.given().filter(|(_, given)| fields.is_contested(given));
        let (unused, used): (Vec<_>, Vec<_>) = contested.partition(|(name, _)| unused.iter().any(|it| it == name));
        // The highest layer has chosen another variant, and has left out some of it.
        let top = |names: &[(&str, &FieldValue)]| {
            let of_enum = names.iter().filter(|(_, given)| !given.is_in_optional_part);
            of_enum.map(|(name, _)| context.rank(&Trail::Key(trail, name))).max()
        };
        if let Some(fault) = incomplete
            && top(&unused) > top(&used)
        {
            return Err(fault);
        }
        for (name, given) in unused {
            let path = Trail::Key(trail, name).to_string();
            adapted.variables.retain(|(_, site)| site.path != path);
            adapted.unknown_keys.push(self.unused(name, given));
        }
        Ok(adapted)
    }

    /// Reports a field of a variant, or of an optional part, that the type has not taken.
    fn unused(&self, name: &str, given: &FieldValue) -> Problem {
        let path = Trail::Key(self.reader.trail, name).to_string();
        let mut problem = unknown_key(path, name, &given.value, [].into_iter());
        if given.is_in_optional_part {
            problem.remedy = Some("its optional part is incomplete or invalid, so mend that, or remove it".into());
        }
        problem
    }

    fn is_above(&self, floor: Rank, key: &str) -> bool {
        self.reader.context.rank(&Trail::Key(self.reader.trail, key)) > Some(floor)
    }

    /// Whether leaving out the layers up to `floor` has helped. `before` is `None` if no variant took all the layers.
    fn fits_better(&self, unused: &[String], before: Option<&[String]>, floor: Rank, fields: &Struct<'_>) -> bool {
        if !unused.iter().all(|name| fields.is_in_optional_part(name)) {
            return false;
        }
        let Some(before) = before else { return true };
        // Being rid of an incomplete optional part is no reason to leave out a layer.
        let counts = |name: &String| self.is_above(floor, name) || !fields.is_in_optional_part(name);
        before.iter().any(|name| !unused.contains(name) && counts(name))
    }

    /// Puts back the keys of each flattened `Option`, unless a key of a higher layer then goes unused. Such an `Option`
    /// looks like an enum whose last variant takes anything, so its keys were left out with the lower layers.
    fn with_optional_parts(&self, (mut best, unused): VariantMatch, floor: Rank, fields: &Struct<'_>) -> Adapted {
        let is_harmless = |key: &String| unused.contains(key) || !self.is_above(floor, key);
        let mut kept = Vec::new();
        for (name, given) in fields.given() {
            if !given.is_in_optional_part {
                continue;
            }
            kept.push(name);
            match self.some_variant(&mut Struct::new(self, &self.above(floor, fields, &kept))) {
                Ok((adapted, unused)) if unused.iter().all(is_harmless) => best = adapted,
                _ => kept.truncate(kept.len() - 1),
            }
        }
        best
    }

    /// Returns the section without what the layers up to `floor` give the enum. Fields beside a flattened enum stay.
    fn above(&self, floor: Rank, fields: &Struct<'_>, kept: &[&str]) -> Value {
        let context = self.reader.context;
        let trail = self.reader.trail;
        if self.is_untagged() {
            return context.above(floor, fields.section, trail);
        }
        let is_dropped = |key: &str| {
            let mut of_enum = fields.given().filter(|(name, given)| fields.is_contested(given) && !kept.contains(name));
            of_enum.any(|(name, _)| have_same_letters(name, key))
                && context.rank(&Trail::Key(trail, key)).is_some_and(|rank| rank <= floor)
        };
        let rest = fields.section.entries().filter(|(key, _)| !is_dropped(key));
        fields.section.holding(rest.map(|(key, value)| (key, value.clone())).collect(), fields.section.marks)
    }

    /// Whether the variant that takes `draft` has this field. If so, poison there makes more errors.
    pub(super) fn has_field(&self, draft: &Draft, name: &str) -> bool {
        let Draft::Map(entries) = draft else { return false };
        self.fact(("has field", draft, name), || {
            let poisoned = entries.iter().cloned().chain([(Draft::text(name), Draft::POISON)]).collect();
            let plain = self.frame.ask(draft.clone());
            let poisoned = self.frame.ask(Draft::Map(poisoned));
            (plain.differs_from(&poisoned), plain.is_taken)
        })
    }

    fn some_variant(&self, fields: &mut Struct<'_>) -> Read<VariantMatch> {
        let adapted = self.verified(fields.adapt()?)?;
        let is_as_serde_says = !has_text(fields.section) && !has_several_sources(fields.section);
        if fields.open_keys().is_some() || (is_as_serde_says && !self.frame.probe.finds_unknown_keys) {
            return Ok((adapted, Vec::new()));
        }
        let unused = || {
            let contested = fields.given().filter(|(_, given)| fields.is_contested(given) && given.adapted.is_ok());
            contested.map(|(name, _)| name).filter(|name| !self.has_field(&adapted.draft, name))
        };
        if !is_as_serde_says {
            adapted.choose(|| self.takes(&adapted.draft).is_ok() && unused().next().is_none());
        }
        let unused = unused().map(str::to_owned).collect();
        Ok((adapted, unused))
    }
}
