//! Finding out which fields a struct has, and in which order the type gets to them.
//!
//! The type is shown a marker under each name that a key could mean. It refuses the first that it
//! has a field for. That field is then given its real value, and the type is asked again.
//!
//! A struct that refuses nothing is finished, and goes on to the program's conversion. So a question
//! either has every guess at a doubtful key, or keeps the newest fields as markers, which stop the struct.

use std::collections::{BTreeSet, HashSet};

use ecow::EcoString;

use super::ask::{ASIDE, ProbeOutcome, Siblings, Slot, UNDER_CANARY};
use super::draft::Draft;
use super::node::Adapted;
use super::structs::{Struct, StructField};
use super::type_info::{KnownField, Prerequisites, digest};
use crate::read::de::fault::{CANARY, FaultCause, Read};
use crate::read::de::want::WantedKind;
use crate::spelling::guess::{GuessDepth, candidates, may_be_respelled};
use crate::value::marks::Marks;
use crate::{Map, Value};

/// The most unclaimed keys that are guessed at where any key is taken. More are data, and not misspelled fields.
const MOST_GUESSED_KEYS: usize = 16;
/// The most doubtful keys that are guessed at early. With more, the usual spellings first claim their keys.
const MOST_EARLY_GUESSES: usize = 64;
const MOST_SINGLE_TRIES: usize = 256;
const FIRST_NAME: usize = UNDER_CANARY[1] + 1;

/// The open question of whether a key has a field that is not known yet.
struct Question<'a> {
    position: usize,
    key: &'a str,
    value: &'a Value,
    digest: u64,
}

impl<'a> Struct<'a> {
    /// Returns the entries that lead the type to the field `asked`, or else to all the fields that it has yet to show.
    pub(super) fn siblings(&self, prerequisites: Prerequisites, asked: Option<&str>) -> Siblings {
        let mut siblings = Siblings::default();
        for (index, field) in self.fields.iter().enumerate().filter(|(_, field)| Some(&*field.known.name) != asked) {
            let Some(given) = &field.given else { continue };
            let key = Draft::Text(field.known.name.clone());
            let is_reached = prerequisites == Prerequisites::All
                || (prerequisites == Prerequisites::Uncontested && !self.is_contested(given));
            let is_stop = asked.is_none() && self.stops.contains(&index);
            let is_real = given.is_tag || (is_reached && !is_stop);
            match &given.adapted {
                Ok(adapted) if is_real && given.selector.is_some() => {
                    siblings.before.push((key, adapted.draft.clone()))
                }
                Ok(adapted) if is_real => siblings.after.push((key, adapted.draft.clone())),
                Err(_) if given.value.is_null() => {}
                // Without this marker, the type would go on with a value that nobody wrote.
                _ => siblings.after.push((key, Draft::marker(ASIDE))),
            }
        }
        let is_given = |name: &str| self.fields.iter().any(|field| field.known.name == name && field.given.is_some());
        let pending = self.pending.iter().filter(|name| asked.is_some_and(|asked| asked != *name) && !is_given(name));
        siblings.after.extend(pending.map(|name| (Draft::Text(name.clone()), Draft::marker(ASIDE))));
        siblings
    }

    /// The digests of the fields that name a variant and are among `prerequisites`.
    pub(super) fn selectors(&self, prerequisites: Prerequisites) -> Vec<u64> {
        let given = self.fields.iter().filter_map(|field| field.given.as_ref());
        let mut selectors: Vec<u64> = given
            .filter(|given| given.is_tag || prerequisites > Prerequisites::Tags)
            .filter_map(|given| given.selector)
            .collect();
        selectors.sort_unstable();
        selectors
    }

    fn open_questions(&self) -> Vec<Question<'a>> {
        let mut selectors = None;
        let mut open = Vec::new();
        for (position, (key, value)) in self.section.entries().enumerate() {
            // A field may share a variable's first words with another.
            let inner = value.as_map().filter(|map| map.has_loose_keys).into_iter().flat_map(Map::iter);
            let variables: Vec<&str> = inner.filter(|(_, inner)| inner.is_unplaced()).map(|(key, _)| key).collect();
            if value.is_unplaced() || !variables.is_empty() || self.fields.iter().all(|field| field.known.name != key) {
                let selectors = selectors.get_or_insert_with(|| self.selectors(Prerequisites::All));
                let question = digest((selectors, key, value.marks.among(Marks::UNPLACED), variables));
                if self.node.frame.type_info.facts.get(question).is_none() {
                    open.push(Question { position, key, value, digest: question });
                }
            }
        }
        open
    }

    /// Asks about the keys that have not been asked about. `hints` are names that are likely to be fields.
    pub(super) fn discover(&mut self, hints: Vec<EcoString>) -> Read<()> {
        if hints.is_empty() && self.open_questions().is_empty() {
            return Ok(());
        }
        let mut seen: HashSet<EcoString> = self.fields.iter().map(|field| field.known.name.clone()).collect();
        let mut names = hints.clone();
        let mut last_guesses = BTreeSet::new();
        let mut is_last_round = false;
        let mut is_complete = false;
        while !self.node.frame.is_stuck() {
            let rules = self.node.reader.context.snapshot.rules;
            let mut questions = self.open_questions();
            // A key that is spelled as a likely field needs no other spelling unless that field is not found.
            if !is_last_round {
                questions
                    .retain(|question| question.value.is_container() || !hints.iter().any(|it| it == question.key));
            }
            let styles = questions.iter().flat_map(|question| {
                candidates(question.key, question.value, &rules.field_names, &rules.delimiter, GuessDepth::Styles)
            });
            names.extend(styles.map(EcoString::from));
            let asked = self.pending.len();
            self.pending.extend(names.drain(..).filter(|name| seen.insert(name.clone())));
            let mut guesses = self.guesses(&questions, is_last_round);
            guesses.retain(|name| !(seen.contains(name) || is_last_round && last_guesses.contains(name)));
            if is_last_round && guesses.is_empty() && self.pending.len() == asked {
                break;
            }
            self.pending.extend(guesses.iter().cloned());
            let found = self.next_fields(&mut names, &mut is_complete);
            self.pending.retain(|name| !guesses.contains(name) && found.iter().all(|known| known.name != *name));
            last_guesses = guesses;
            seen.extend(found.iter().map(|known| known.name.clone()));
            names.retain(|name| !seen.contains(name));
            let is_exhausted = found.is_empty() && names.is_empty();
            if is_exhausted && is_last_round {
                break;
            }
            is_last_round = is_exhausted && self.stops.is_empty();
            let newest = self.fields.len()..self.fields.len() + found.len();
            self.fields.extend(found.into_iter().map(StructField::new));
            let mut stops = std::mem::take(&mut self.stops);
            self.give_values(None)?;
            let can_stop = |index: &usize| self.fields[*index].given.as_ref().is_some_and(|it| it.selector.is_none());
            if !newest.is_empty() && newest.clone().all(|index| can_stop(&index)) {
                stops.extend(newest);
                self.stops = stops;
            }
        }
        self.stops.clear();
        self.pending.clear();
        if is_complete && !self.node.frame.is_stuck() {
            for question in self.open_questions() {
                self.node.frame.type_info.facts.set(question.digest, true);
                if self.unclaimed.binary_search(&question.position).is_ok() {
                    self.node.frame.type_info.add_stray(question.key);
                }
            }
        }
        Ok(())
    }

    /// Returns the unusual spellings of the keys that no field has claimed. There are hundreds for each key, so they
    /// are left out while the struct is sure to stop. Those of a key that raises no doubt come last.
    fn guesses(&self, questions: &[Question<'_>], is_last_round: bool) -> BTreeSet<EcoString> {
        let rules = self.node.reader.context.snapshot.rules;
        let is_open = self.open_keys().is_some();
        if !self.stops.is_empty() || (is_open && self.unclaimed.len() > MOST_GUESSED_KEYS) {
            return BTreeSet::new();
        }
        let is_worth_it = |question: &&Question<'_>| {
            let is_doubtful = question.value.is_loose() || may_be_respelled(question.key, &rules.field_names);
            self.unclaimed.binary_search(&question.position).is_ok() && (is_doubtful || (is_last_round && !is_open))
        };
        let unclaimed: Vec<_> = questions.iter().filter(is_worth_it).collect();
        if !is_last_round && unclaimed.len() > MOST_EARLY_GUESSES {
            return BTreeSet::new();
        }
        let spellings = |question: &&Question<'_>| {
            candidates(question.key, question.value, &rules.field_names, &rules.delimiter, GuessDepth::Boundaries)
        };
        unclaimed.iter().flat_map(spellings).map(EcoString::from).collect()
    }

    /// Returns the fields that the type gets to next, and adds the names of those that it requires to `missed`.
    fn next_fields(&mut self, missed: &mut Vec<EcoString>, is_complete: &mut bool) -> Vec<KnownField> {
        let mut deferred: Vec<EcoString> = Vec::new();
        let mut stages = vec![Prerequisites::All, Prerequisites::Uncontested, Prerequisites::Tags];
        while let Some(prerequisites) = stages.pop() {
            let mut choices = Adapted::from(Draft::Null);
            if prerequisites == Prerequisites::All {
                let adapted = self.fields.iter().filter_map(|field| field.given.as_ref()?.adapted.as_ref().ok());
                choices.choices.extend(adapted.flat_map(|adapted| adapted.choices.clone()));
            }
            let mut names = Vec::new();
            *is_complete = choices.choose(|| {
                let outcome = self.show_pending(prerequisites);
                names = self.names_refused(&outcome);
                let missing =
                    |cause: &FaultCause| if let FaultCause::MissingField(name) = cause { Some(*name) } else { None };
                missed.extend(outcome.heard.iter().filter_map(missing).map(EcoString::from));
                !names.is_empty()
                    || outcome.is_taken
                    || outcome.open_keys().is_some()
                    || outcome.heard.iter().any(FaultCause::is_about_canary)
            });
            let found: Vec<KnownField> =
                names.iter().filter_map(|name| self.confirmed(name.clone(), prerequisites)).collect();
            if !found.is_empty() {
                return found;
            }
            // A field that takes anything hides those behind it, as a variant's content does its tag.
            names.retain(|name| self.pending.contains(name) && !deferred.contains(name));
            if !names.is_empty() {
                deferred.extend(names);
                self.pending.sort_by_key(|name| deferred.contains(name));
                stages.push(prerequisites);
            }
        }
        Vec::new()
    }

    /// Shows the type a marker under each pending name. Each is given twice, so that a field which takes one refuses
    /// the second.
    pub(super) fn show_pending(&self, prerequisites: Prerequisites) -> ProbeOutcome {
        let canary = UNDER_CANARY.map(|number| (Draft::text(CANARY), Draft::marker(number)));
        let names = self.pending.iter().zip(FIRST_NAME..);
        let marked =
            names.flat_map(|(name, number)| [0, 1].map(|_| (Draft::Text(name.clone()), Draft::marker(number))));
        let outcome = self.node.frame.ask(self.siblings(prerequisites, None).with(canary.into_iter().chain(marked)));
        if let Some(keys) = outcome.open_keys() {
            self.node.frame.type_info.open_keys.set(digest(self.selectors(Prerequisites::All)), keys);
        }
        outcome
    }

    fn names_refused(&self, outcome: &ProbeOutcome) -> Vec<EcoString> {
        let mut names: Vec<EcoString> = Vec::new();
        // A map that forgives its values goes on to refuse every marker.
        for cause in outcome.heard.iter().take_while(|cause| cause.marker() != Some(UNDER_CANARY[1])) {
            match cause {
                FaultCause::UnknownField { key, fields } if key == CANARY => {
                    names.extend(fields.iter().map(|&it| it.into()))
                }
                // The type refuses unknown keys and does not list its own, so each name is tried by itself.
                _ if cause.is_about_canary()
                    && (self.node.wants(WantedKind::Tagged) || self.node.wants(WantedKind::Other)) =>
                {
                    names.extend(self.pending.iter().take(MOST_SINGLE_TRIES).cloned());
                }
                FaultCause::DuplicateField(name) => names.extend(self.pending.iter().find(|it| it == name).cloned()),
                _ => names.extend(cause.marker().and_then(|it| self.pending.get(it.checked_sub(FIRST_NAME)?)).cloned()),
            }
        }
        let mut seen: HashSet<EcoString> = self.fields.iter().map(|field| field.known.name.clone()).collect();
        names.retain(|name| seen.insert(name.clone()));
        names
    }

    /// The field `name`, unless the error that suggested it came from elsewhere.
    fn confirmed(&self, name: EcoString, prerequisites: Prerequisites) -> Option<KnownField> {
        let under = self.selectors(prerequisites);
        let recorded = self.node.frame.type_info.fields();
        if let Some(known) = recorded.iter().find(|known| known.name == name && known.under == under) {
            return Some(KnownField { prerequisites, ..known.clone() });
        }
        let known = KnownField { name, under, prerequisites, type_info: Default::default() };
        let siblings = self.siblings(prerequisites, Some(&known.name));
        let key = Draft::Text(known.name.clone());
        let wants = self.node.enter(Slot::Entry(&siblings, &key), known.type_info.clone()).wants();
        if wants.kinds.is_empty() {
            return None;
        }
        self.node.frame.type_info.add_field(known.clone());
        Some(known)
    }

    /// The tag of a tagged enum, if the section has a field of one of its variants.
    pub(super) fn forgotten_tag(&self) -> Option<&'static str> {
        if !self.node.wants(WantedKind::Tagged) {
            return None;
        }
        let is_its_tag = |cause: &FaultCause| if let FaultCause::MissingField(tag) = cause { Some(*tag) } else { None };
        let tag = self.node.frame.ask(Draft::Map([].into())).heard.iter().find_map(is_its_tag)?;
        let has_field = |variant: &&str| self.node.count_fields(self.section, tag, variant) > 1;
        if self.node.wants_of_tag(tag).variants.iter().any(has_field) { Some(tag) } else { None }
    }
}
