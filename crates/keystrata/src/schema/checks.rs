//! The one validator that holds every declared section to its schema, its type and its own functions.

use std::any::TypeId;
use std::cell::LazyCell;
use std::collections::HashSet;
use std::sync::Arc;

use keystrata_core::{KeyPath, Result, Snapshot};

use super::conform::SettledValues;
use super::json_schema::{Checker, UnknownKeyPolicy};
use super::last_read::within;
use super::occurrences::{Occurrences, OptionalPart};
use super::section::{Checked, ChoicesIn, ErasedCheck, MissedFields, UnusedKeys};
use super::section_read::{SectionRead, UnusedPaths, VariantChoices, place};
use crate::Report;
use crate::engine::occurrence::{ResolvedPath, Variant};

/// Where a section is, and what switches it off.
#[derive(Clone)]
pub(super) struct Mount {
    pub(super) path: KeyPath,
    pub(super) switch: Option<KeyPath>,
}

impl Mount {
    /// Whether the section is switched on. A switch that is not a boolean leaves it on, so that validation reports it.
    pub(super) fn is_on(&self, snapshot: &Snapshot) -> bool {
        self.switch.as_ref().is_none_or(|switch| snapshot.get::<bool>(&text(switch, snapshot)) != Ok(false))
    }
}

fn text(path: &KeyPath, snapshot: &Snapshot) -> String {
    path.to_text(&snapshot.rules().delimiter)
}

pub(super) struct SectionCheck {
    pub(super) mount: Mount,
    pub(super) read: ErasedCheck,
    pub(super) unused_keys: UnusedKeys,
    pub(super) missed_fields: MissedFields,
    pub(super) choices: ChoicesIn,
    pub(super) occurrences: Occurrences,
}

pub(super) fn check_sections(
    sections: &[Arc<SectionCheck>],
    checker: &Checker,
    snapshot: &Snapshot,
    report: &mut Report<'_>,
) {
    let (on, off): (Vec<_>, Vec<_>) = sections.iter().partition(|section| section.mount.is_on(snapshot));
    let is_strict = checker.unknown == UnknownKeyPolicy::Refused;
    let mut checked: Vec<_> =
        on.iter().map(|section| (section.read)(snapshot, &section.mount.path, is_strict)).collect();
    let settled_values = Arc::new(SettledValues {
        values: checked.iter_mut().flat_map(|section| section.settled_values.drain(..)).collect(),
        stops: checked.iter_mut().filter_map(|section| section.stop.take()).collect(),
    });
    let exempt = off.iter().map(|section| section.mount.path.clone()).collect();
    let reads: Vec<_> = on.iter().zip(&checked).map(|(section, checked)| section.as_read(snapshot, checked)).collect();
    let unknown = checker.report(snapshot, exempt, settled_values.clone(), &reads, report);
    let instance = LazyCell::new(|| checker.schema.instance(snapshot, &settled_values));
    for ((section, checked), read) in on.iter().zip(checked).zip(&reads) {
        // If the configuration cannot be shaped for the schema, that has been reported above.
        let is_taken = |holder: &KeyPath, variant: &Variant| {
            let Ok(instance) = &*instance else { return false };
            checker.schema.variant_resolver(read).is(instance, holder, variant, &section.occurrences.branches)
        };
        (checked.validate)(report);
        let done = report.take_checked();
        if checked.has_read
            && let Err(error) = section.call_remaining_checks(&done, snapshot, &is_taken, report)
        {
            report.push_error(&error);
        }
    }
    for problem in unknown {
        report.push_problem(problem);
    }
}

impl SectionCheck {
    fn as_read<'a>(&'a self, snapshot: &'a Snapshot, checked: &Checked) -> SectionRead<'a> {
        let path = &self.mount.path;
        let variants = || VariantChoices::new((self.choices)(snapshot, &text(path, snapshot)).unwrap_or_default());
        SectionRead {
            variants: LazyCell::new(Box::new(variants)),
            path,
            has_read: checked.has_read,
            missing_key: checked.missing_key.clone(),
            alias_sites: &self.occurrences.alias_sites,
            own_code: &self.occurrences.own_code,
            unused_keys: LazyCell::new(Box::new(|| self.unused(snapshot))),
            missed_fields: LazyCell::new(Box::new(|| (self.missed_fields)(snapshot, &text(path, snapshot)))),
        }
    }

    /// Returns those of `places` that lie in the variants which the type takes, or all of them if it does not read.
    pub(super) fn places_taken(
        &self,
        checker: &Checker,
        snapshot: &Snapshot,
        mut places: Vec<ResolvedPath>,
    ) -> Result<Vec<ResolvedPath>> {
        let checked = (self.read)(snapshot, &self.mount.path, checker.unknown == UnknownKeyPolicy::Refused);
        if !checked.has_read {
            return Ok(places);
        }
        let read = self.as_read(snapshot, &checked);
        let settled_values = SettledValues { values: checked.settled_values.into_iter().collect(), stops: Vec::new() };
        let instance = checker.schema.instance(snapshot, &settled_values)?;
        let is_taken = |(holder, variant): &(KeyPath, Variant)| {
            matches!(variant, Variant::Unknown)
                || checker.schema.variant_resolver(&read).is(&instance, holder, variant, &self.occurrences.branches)
        };
        places.retain(|place| place.unsettled.iter().all(is_taken));
        Ok(places)
    }

    /// Whether the type reads `part` as `Some`.
    pub(super) fn takes_part(&self, part: &OptionalPart, snapshot: &Snapshot) -> bool {
        if !part.required.iter().all(|field| snapshot.is_set(&text(field, snapshot))) {
            return false;
        }
        let unused = self.unused(snapshot);
        !part.fields.iter().any(|field| unused.has(field))
    }

    fn unused(&self, snapshot: &Snapshot) -> UnusedPaths {
        let section = text(&self.mount.path, snapshot);
        // A path that cannot be looked up has failed the section's own read.
        let keys = (self.unused_keys)(snapshot, &section).unwrap_or_default();
        UnusedPaths::new(keys.iter().filter_map(|key| within(&self.mount.path, &section, key)).collect())
    }

    /// Calls the checks that the type has not called. It cannot reach those behind a type that lacks `#[settings]`.
    fn call_remaining_checks(
        &self,
        done: &[(TypeId, KeyPath)],
        snapshot: &Snapshot,
        is_taken: &dyn Fn(&KeyPath, &Variant) -> bool,
        report: &mut Report<'_>,
    ) -> Result<()> {
        let mut done: HashSet<(TypeId, String)> = done.iter().map(|(kind, path)| (*kind, place(path))).collect();
        for (occurrence, check) in &self.occurrences.checks {
            for found in occurrence.places(snapshot)? {
                let call = (check.kind, place(&found.path));
                if done.contains(&call) {
                    continue;
                }
                let is_there = || found.unsettled.iter().all(|(holder, variant)| is_taken(holder, variant));
                if (check.call)(snapshot, &text(&found.path, snapshot), &is_there, &mut report.at(&found.path)) {
                    done.insert(call);
                }
                done.extend(report.take_checked().iter().map(|(kind, path)| (*kind, place(path))));
            }
        }
        Ok(())
    }
}
