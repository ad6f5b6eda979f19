//! Running a type on a value: once if that is enough, and again only for what a signal asks.

use std::any::type_name;

use serde::de::Deserialize;

use super::fault::{Fault, FaultCause, Read};
use super::notes::{ReadContext, ReadMode, TypeBehaviour};
use super::reader::Reader;
use super::signals::{AGAIN, BUFFERED, CONVERTIBLE, CUT_SHORT, MISREAD, NOT_IMPLIED, listen, raise};
use super::{adapt, doubt};
use crate::View;
use crate::merge::fallbacks::without_fallbacks;

impl Reader<'_> {
    /// Reads the value as a `T`. Unlike a seed, a type can be run again with what was learned.
    #[inline]
    pub(super) fn read<'de, T: Deserialize<'de>>(self) -> Read<T> {
        if self.context.snapshot.rules.is_declared.is_some() && self.starts_declared(type_name::<T>()) {
            return self.read_declared();
        }
        let mut reported = 0;
        if let Some(notes) = self.context.existing_notes() {
            reported = notes.unknown_keys.len();
            let behaviour = notes.behaviour(adapt::identity::<T>());
            // Only asking shows whether code of the type's own forgives a value.
            let may_be_dropped = notes.mode == ReadMode::UnusedKeys && !self.value.is_container();
            drop(notes);
            if may_be_dropped
                || behaviour == Some(TypeBehaviour::Adapted)
                || (behaviour.is_some() && doubt::is_doubtful(self.value, self.context))
            {
                return self.adapted(None);
            }
        }
        let mut signals = 0;
        // Building the reader anew is faster than copying `self`, which stalls on the stores just before.
        let outcome = listen(&mut signals, || T::deserialize(self.with(self.value)));
        if signals == 0 && outcome.is_ok() { outcome } else { self.read_on(outcome, signals, reported) }
    }

    fn starts_declared(&self, type_name: &'static str) -> bool {
        let Some(is_declared) = &self.context.snapshot.rules.is_declared else { return false };
        !self.context.is_within_declared.get() && self.value.as_map().is_some() && is_declared(type_name)
    }

    /// Reads a declared type without the tree's fallbacks, so that serde supplies its own defaults.
    #[inline(never)]
    fn read_declared<'de, T: Deserialize<'de>>(self) -> Read<T> {
        self.context.is_within_declared.set(true);
        let outcome = match without_fallbacks(self.value) {
            None => self.read(),
            Some(written) => match self.with(&written).read() {
                // This may be another type of the same name, or the field may have a default that only the schema
                // knows.
                Err(fault) if matches!(fault.0.cause, FaultCause::MissingField(_)) => self.read().map_err(|_| fault),
                outcome => outcome,
            },
        };
        self.context.is_within_declared.set(false);
        outcome
    }

    /// Reads a scalar on which neither a hook nor another field has a claim, by a shorter way than
    /// [`read`](Self::read).
    #[inline(always)]
    pub(super) fn read_plain<'de, T: Deserialize<'de>>(self) -> Option<T> {
        let is_plain =
            !self.value.is_container() && !self.value.is_unplaced() && self.context.snapshot.rules.hooks.is_empty();
        if is_plain { super::read_plain(Some(self.value)) } else { None }
    }

    #[inline(never)]
    fn read_on<'de, T: Deserialize<'de>>(self, mut outcome: Read<T>, mut signals: u8, reported: usize) -> Read<T> {
        while signals & (AGAIN | NOT_IMPLIED) != 0 {
            if signals & NOT_IMPLIED != 0 {
                self.learn_not_implied()?;
            }
            self.context.notes().unknown_keys.truncate(reported);
            outcome = listen(&mut signals, || T::deserialize(self));
        }
        let is_buffered = signals & BUFFERED != 0;
        // A type that is given a scalar by itself, and succeeds, has had its choice of kinds.
        let mendable = if self.value.is_container() { MISREAD | CONVERTIBLE } else { MISREAD };
        let as_written = match outcome {
            _ if signals & CUT_SHORT != 0 => None,
            Err(fault) if fault.0.is_final || !is_buffered => {
                return self.read_halves_together(&fault, reported).ok_or_else(|| self.conclude(fault));
            }
            Ok(typed) if !is_buffered || (signals & mendable == 0 && self.context.strict().is_none()) => {
                return Ok(typed);
            }
            outcome => Some(outcome),
        };
        let behaviour =
            if matches!(as_written, Some(Err(_))) { TypeBehaviour::Adapted } else { TypeBehaviour::Buffers };
        self.context.notes().unknown_keys.truncate(reported);
        // Where no other form of a scalar helps, the type's own words say more than our tries do.
        let is_scalar = !self.value.is_container() || self.text_of_list().is_some();
        let own_words = match &as_written {
            Some(Err(fault)) if is_scalar && fault.0.cause.is_in_own_words() => Some(fault.clone()),
            _ => None,
        };
        let outcome = self.adapted(as_written).map_err(|fault| own_words.map_or(fault, |own| self.conclude(own)));
        if is_buffered && outcome.is_ok() {
            self.context.notes().add_behaviour(adapt::identity::<T>(), behaviour);
        }
        outcome
    }

    fn adapted<'de, T: Deserialize<'de>>(self, as_written: Option<Read<T>>) -> Read<T> {
        self.context.depends_on_order.set(true);
        listen(&mut 0, || adapt::read(self, as_written)).map_err(|fault| match fault.0.cause {
            FaultCause::NotImplied if self.value.is_implied() => self.conclude(self.not_implied()),
            _ => self.conclude(fault),
        })
    }

    /// Ties `fault` to this value, and keeps the types further out from trying to mend it.
    #[cold]
    fn conclude(&self, fault: Fault) -> Fault {
        let mut fault = self.locate(fault);
        fault.0.is_final = true;
        fault
    }

    /// Reads again with aliases joined. What a field lacks may be under its alias in a layer that serde never got to.
    fn read_halves_together<'de, T: Deserialize<'de>>(self, fault: &Fault, reported: usize) -> Option<T> {
        let is_incomplete = matches!(fault.0.cause, FaultCause::MissingField(_)) && fault.0.site.is_some();
        let halves = self.value.children().filter(|child| child.as_map().is_some() || child.is_unplaced());
        if !is_incomplete
            || self.value.as_map().is_none()
            || halves.count() < 2
            || self.context.ranks(self.trail).len() < 2
        {
            return None;
        }
        let scratch = Reader { context: &ReadContext::new(self.context.snapshot), ..self };
        listen(&mut 0, || adapt::read::<T>(scratch, None)).ok()?;
        self.context.notes().unknown_keys.truncate(reported);
        self.adapted(None).ok()
    }

    /// Says that the type has no use for this map, which longer names imply.
    #[cold]
    pub(super) fn not_implied(&self) -> Fault {
        self.context.notes().turned_down = Some(self.site());
        raise(NOT_IMPLIED);
        Fault::new(FaultCause::NotImplied)
    }

    /// Notes that a field within takes no implied map. It fails if that was known, since another run would not differ.
    fn learn_not_implied(&self) -> Read<()> {
        let site = self.context.notes().turned_down.take().unwrap_or_else(|| self.site());
        let is_own = site.path == self.trail.to_string();
        if !is_own && self.context.notes().not_implied.insert(site.path.clone()) {
            return Ok(());
        }
        if is_own || self.value.is_implied() {
            return Err(self.conclude(self.not_implied()));
        }
        Err(self.conclude(Fault::from(super::no_value()).at(site)))
    }

    /// Prepares for serde to take this value whole. It cuts the run short if the value cannot be given as it is
    /// written.
    pub(super) fn before_buffering(&self) -> Read<()> {
        self.context.depends_on_order.set(true);
        let may_pass_for_duration =
            matches!(self.value.view(), View::List([seconds, _]) if matches!(seconds.view(), View::Integer(_)));
        raise(if may_pass_for_duration { BUFFERED | CONVERTIBLE } else { BUFFERED });
        if doubt::is_doubtful(self.value, self.context) || self.context.wants_choices() {
            return Err(Fault::cut_short());
        }
        Ok(())
    }
}
