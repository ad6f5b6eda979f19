//! What a declared type's schema cannot say: whose alias a name is, and which untagged variant was taken.

use std::collections::HashMap;

use super::ask::{Frame, Slot};
use super::draft::Draft;
use super::node::{Adapted, Node};
use super::structs::Struct;
use super::type_info::digest;
use crate::read::de::choices::{Choices, Contest};
use crate::read::de::fault::{CANARY, FaultCause, Read};
use crate::read::de::notes::Trail;
use crate::value::marks::Marks;

impl Frame<'_> {
    /// The names that may mean the same variant as `name`. Serde lists those of one variant together, and sorted.
    fn neighbours(&self, name: &str) -> Vec<&'static str> {
        let wants = self.wants();
        let runs = wants.variant_lists.iter().flat_map(|list| list.chunk_by(|one, next| one < next));
        runs.filter(|run| run.contains(&name)).flatten().copied().collect()
    }
}

impl Node<'_> {
    /// Notes `name`, which is a variant given as text, and the names that may mean the same.
    pub(super) fn note_named_variant(&self, name: &str) {
        let context = self.reader.context;
        // With `serde(other)`, no error lists the variants.
        let is_unlisted = self.wants.variants.is_empty();
        let declared = context.snapshot.rules.field_names.iter().map(|(other, _)| other);
        let mut names: Vec<&str> = if is_unlisted { declared.collect() } else { self.frame.neighbours(name) };
        let count = names.len();
        let is_same_case = |other: &str| self.frame.cases(name) == self.frame.cases(other);
        names.retain(|other| self.fact(("same case", name, other), || (is_same_case(other), true)));
        if is_unlisted && names.len() == count {
            names.clear();
        }
        if !self.frame.is_stuck() {
            let names = [name].into_iter().chain(names).map(str::to_owned).collect();
            context.notes().choices.variant_names.insert(self.reader.trail.path(context.snapshot.rules), names);
        }
    }

    /// Notes the names that may mean the same variant as the key `name`, which has `content` at `frame`.
    pub(super) fn note_keyed_variant(&self, name: &str, content: Option<&Draft>, frame: &Frame<'_>) {
        // Only the names of a derived enum are in a known order.
        let is_ordered = self.fact("derived", || (self.frame.is_derived_enum(), true));
        let mut names = if is_ordered { self.frame.neighbours(name) } else { self.wants.variants.clone() };
        names.retain(|other| {
            let theirs = self.enter(Slot::Variant(other), Default::default());
            *other != name && self.fact(("alike", name, other, content), || (frame.is_like(&theirs, content), true))
        });
        if !self.frame.is_stuck() {
            self.reader.context.note_synonyms(&Trail::Key(self.reader.trail, name), names.into_iter());
        }
    }

    /// Notes the keys that `whole` has no field for, and that would be aliases if its `tag` named another variant.
    pub(super) fn note_aliases_of_other_variants(&self, whole: &Struct<'_>, tag: &str) {
        let context = self.reader.context;
        let is_of_variant =
            |key: &str| whole.fields.iter().any(|it| it.known.name == key && !it.known.under.is_empty());
        let rest = whole.section.entries().filter(|(key, _)| !is_of_variant(key));
        let rest = whole.section.holding(rest.map(|(key, value)| (key, value.clone())).collect(), Marks::NONE);
        let mut choices = std::mem::take(&mut context.notes().choices);
        for variant in &self.wants_of_tag(tag).variants {
            self.count_fields(&rest, tag, variant);
        }
        for path in std::mem::take(&mut context.notes().choices).synonyms.into_keys() {
            choices.synonyms.entry(path).or_default();
        }
        context.notes().choices = choices;
    }

    /// Adapts the value, and notes how far serde gets among the variants if it is an untagged enum.
    pub(super) fn adapt_noting_contest(&self) -> Read<Adapted> {
        let context = self.reader.context;
        let earlier = std::mem::take(&mut context.notes().choices);
        let outcome = self.adapt_value();
        let mut within = std::mem::replace(&mut context.notes().choices, earlier);
        let is_flattened = self.frame.type_info.fields().iter().any(|field| field.is_contested());
        if let Ok(Adapted { draft, .. }) = &outcome
            && (self.is_untagged() || is_flattened || self.wants.forgives)
            && !self.frame.is_stuck()
        {
            self.keep_synonyms_of_taken_variant(draft, &mut within);
            let contest = self.contest(draft, &within);
            within.contests.insert(self.reader.trail.path(context.snapshot.rules), contest);
        }
        context.notes().choices.extend(within);
        outcome
    }

    fn contest(&self, draft: &Draft, within: &Choices) -> Contest {
        let outcome = self.frame.ask(draft.clone());
        let is_flattened = !self.is_untagged() && !self.wants.forgives;
        let depth = self.wants.contests + usize::from(is_flattened);
        let refusals: Vec<&FaultCause> = outcome.refusals().collect();
        let is_over_content = |cause: &FaultCause| !self.holds_for_shape(cause) && !cause.is_of_untagged_enum();
        let count = |causes: &[&FaultCause]| causes.iter().filter(|cause| is_over_content(cause)).count();
        // The errors of an enum within a variant are heard here too, but have not made that variant fail.
        let mut nested = 0;
        let mut in_doubt = Vec::new();
        for (path, inner) in &within.contests {
            if inner.depth > depth || inner.forgives {
                nested += inner.got_past;
                if inner.got_past > 0 && !inner.is_flattened {
                    in_doubt.push(path.clone());
                }
            }
        }
        let over_content = count(&refusals).saturating_sub(nested);
        // An enum that gives up takes the variant around it along, so one of its errors counts for that variant.
        let mut attempts = refusals.split(|cause| cause.is_of_untagged_enum());
        attempts.next_back();
        let given_up = attempts.filter(|causes| count(causes) > 0).count();
        Contest {
            refusals: refusals.len(),
            over_content,
            in_doubt,
            got_past: over_content.saturating_sub(given_up),
            depth,
            forgives: self.wants.forgives,
            is_flattened,
        }
    }

    /// Keeps only the synonyms that hold in the variant which serde takes. A key may be an alias in another variant
    /// alone.
    fn keep_synonyms_of_taken_variant(&self, draft: &Draft, within: &mut Choices) {
        let depth = self.reader.trail.path(self.reader.context.snapshot.rules).segments().len();
        let mut verdicts = HashMap::new();
        for (path, names) in &mut within.synonyms {
            let way: Vec<&str> = path.segments().skip(depth).collect();
            let Some(written) = way.last() else { continue };
            // The items of a list share one answer, which keeps the number of runs from growing with it.
            let question = digest((way.len(), written, &names));
            let meant = verdicts.entry(question).or_insert_with(|| self.names_meant(draft, &way, names));
            if let Some(meant) = meant {
                names.clone_from(meant);
            }
        }
    }

    /// Returns those of `names` that do just what the key at the end of `way` does, or `None` if the draft lacks that
    /// key.
    fn names_meant(&self, draft: &Draft, way: &[&str], names: &[String]) -> Option<Vec<String>> {
        let written = *way.last()?;
        let effect = |name: &str| {
            let plain = self.frame.ask(replaced(draft, way, name, None)?);
            let poisoned = self.frame.ask(replaced(draft, way, name, Some(&Draft::POISON))?);
            Some((plain.is_taken, plain.errors(), plain.differs_from(&poisoned)))
        };
        let as_written = effect(written)?;
        // A variant that ignores the key, or is a map, does the same with any other.
        let is_field = effect(CANARY)? != as_written;
        let is_meant = |name: &&String| is_field && *name != written && effect(name) == Some(as_written);
        Some(names.iter().filter(is_meant).cloned().collect())
    }
}

/// Returns `draft` with the key at the end of `way` renamed to `name`, and with `again` as a second value for it.
fn replaced(draft: &Draft, way: &[&str], name: &str, again: Option<&Draft>) -> Option<Draft> {
    let (step, rest) = way.split_first()?;
    match draft.chosen() {
        Draft::List(items) => {
            let mut items = items.to_vec();
            let item = items.get_mut(step.parse::<usize>().ok()?)?;
            *item = replaced(item, rest, name, again)?;
            Some(Draft::List(items.into()))
        }
        Draft::Map(entries) => {
            let mut entries = entries.to_vec();
            let (key, value) = entries.iter_mut().find(|(key, _)| key.as_str() == Some(step))?;
            if rest.is_empty() {
                *key = Draft::text(name);
                entries.extend(again.map(|again| (Draft::text(name), again.clone())));
            } else {
                *value = replaced(value, rest, name, again)?;
            }
            Some(Draft::Map(entries.into()))
        }
        _ => None,
    }
}
