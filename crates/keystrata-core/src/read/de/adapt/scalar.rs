//! Chooses the form in which a scalar is given to its type.

use std::borrow::Cow;
use std::sync::Arc;

use super::draft::Draft;
use super::node::{Adapted, Node};
use super::type_info::digest;
use crate::read::de::fault::{Fault, Read};
use crate::read::de::want::WantedKind;
use crate::value::convert::{BYTE_SIZE_EXPECTED, as_embedded, hocon_size, parse_bool, parse_float, parse_integer};
use crate::{Target, Value};

/// How plainly a value is of some kind. The plainest form is tried first.
#[derive(Clone, Copy, PartialEq, Eq, PartialOrd, Ord)]
enum FormRank {
    /// The value is a number or boolean, or text that YAML would take for one.
    Typed,
    /// The value is text, and the type is written as text.
    Written,
    Converted,
}

/// Whether `text` spells a value of this kind so plainly that the kind is preferred to text.
fn spells(text: &str, kind: WantedKind) -> bool {
    let digits = text.trim().trim_start_matches(['+', '-']);
    let keeps_digits = |number: f64| {
        let decimals = digits.split_once('.').map_or(0, |(_, decimals)| decimals.len());
        number.is_finite() && format!("{number:.decimals$}").ends_with(digits)
    };
    match kind {
        // As in YAML, `007` is a name.
        _ if matches!(digits.as_bytes(), [b'0', b'0'..=b'9', ..]) => false,
        WantedKind::Bool => digits.len() > 1 && parse_bool(text).is_some(),
        WantedKind::Integer => parse_integer(text).is_some(),
        WantedKind::Float | WantedKind::NarrowFloat => parse_float(text).is_some_and(keeps_digits),
        _ => false,
    }
}

impl Node<'_> {
    pub(super) fn scalar(&self) -> Read<Adapted> {
        let value = self.reader.value;
        if let [(kind @ (WantedKind::Integer | WantedKind::Bool), words)] = &self.wants.kinds[..]
            && value.is_text()
            && self.needs_no_try(&self.wants)
            && let Ok(draft) = self.in_form(*kind, words)
        {
            self.note_change();
            return Ok(draft.into());
        }
        let mut refusal = None;
        if let Some(parsed) = as_embedded(value).filter(|parsed| self.prefers_embedded(parsed)) {
            self.note_change();
            match self.container(&parsed) {
                Err(fault) => refusal = Some(fault),
                adapted => return adapted,
            }
        }
        let mut options: Vec<Draft> = Vec::new();
        for (_, kind, words) in self.forms() {
            match self.in_form(kind, words).and_then(|draft| self.takes(&draft).map(|()| draft)) {
                Ok(draft) if options.iter().any(|option| digest(option) == digest(&draft)) => {}
                Ok(draft) => options.push(draft),
                // A refusal of the value as it is written says least about what is wanted, so it is not reported.
                Err(_) if words.is_empty() => {}
                Err(fault) => refusal = refusal.or(Some(fault)),
            }
            // Only an untagged enum further out can have reason to prefer another form.
            if !options.is_empty() && self.frame.contests == 0 {
                break;
            }
        }
        if options.first().is_some_and(|draft| !draft.is_as_written(value)) {
            self.note_change();
        }
        if options.len() > 1 {
            let choice = Arc::new((options, 0.into()));
            return Ok(Adapted { choices: vec![choice.clone()], ..Draft::Choice(choice).into() });
        }
        match options.pop() {
            Some(only) => Ok(only.into()),
            None => self.as_container().map_err(|fault| match refusal.or(fault) {
                Some(fault) if self.kinds().len() == 1 => fault,
                _ => self.mismatch(),
            }),
        }
    }

    /// Whether text that holds JSON is meant as that JSON.
    fn prefers_embedded(&self, parsed: &Value) -> bool {
        let may_be_text =
            self.wants(WantedKind::Text) || self.wants(WantedKind::Other) || self.wants(WantedKind::Anything);
        let takes = |kind: WantedKind| match kind {
            WantedKind::Other | WantedKind::Anything => false,
            _ if parsed.as_map().is_some() => kind.takes_map() || kind == WantedKind::Enum,
            _ => kind.takes_list(),
        };
        (self.reader.value.is_text() || !may_be_text) && self.kinds().any(takes)
    }

    /// The kinds that the value could be given as, likeliest first. `Other` is the value as it is written.
    fn forms(&self) -> Vec<(FormRank, WantedKind, &str)> {
        let value = self.reader.value;
        let context = self.reader.context;
        if value.is_null() {
            return vec![(FormRank::Typed, WantedKind::Other, "")];
        }
        let is_string = value.as_str().is_some();
        let own = if is_string { FormRank::Written } else { FormRank::Typed };
        let mut forms = Vec::with_capacity(self.kinds().len() + 1);
        for (kind, words) in &self.wants.kinds {
            let is_spelled = self.kinds().len() > 1 && value.is_text() && spells(value.as_str().unwrap_or(""), *kind);
            let rank = match kind {
                WantedKind::List | WantedKind::Tuple | WantedKind::Map | WantedKind::Struct | WantedKind::Tagged => {
                    continue;
                }
                WantedKind::Other | WantedKind::Anything => {
                    if *kind == WantedKind::Other && self.kinds().len() == 1 && self.reader.spelled_boolean().is_some()
                    {
                        forms.push((FormRank::Typed, WantedKind::Bool, ""));
                    }
                    let kinds = [WantedKind::Integer, WantedKind::Float, WantedKind::Bool, WantedKind::Text];
                    forms.extend(kinds.map(|kind| (FormRank::Converted, kind, "")));
                    own
                }
                _ if is_spelled => FormRank::Typed,
                WantedKind::Bool | WantedKind::Integer | WantedKind::Float | WantedKind::NarrowFloat => {
                    FormRank::Converted
                }
                _ if is_string => FormRank::Written,
                _ => FormRank::Converted,
            };
            forms.push((rank, *kind, words.as_str()));
        }
        // A hook has its say in each conversion, and so comes first.
        let as_written = if context.snapshot.rules.hooks.is_empty() { own } else { FormRank::Converted };
        forms.push((if is_string { FormRank::Converted } else { as_written }, WantedKind::Other, ""));
        // A type that forgives has its own use for a value of the wrong kind.
        if self.wants.forgives && !value.is_text() {
            forms.retain(|(rank, ..)| *rank != FormRank::Converted);
        }
        forms.sort_by_key(|(rank, ..)| *rank);
        context.depends_on_sources.update(|depends| depends || self.kinds().len() > 1);
        forms
    }

    fn in_form(&self, kind: WantedKind, words: &str) -> Read<Draft> {
        // Which field takes a variable is settled by the finished draft, not by these tries.
        let value = &self.reader.value.as_placed();
        let reader = self.reader.with(value);
        let text = || reader.prepared(Target::String)?.to_text().ok_or_else(|| self.mismatch());
        Ok(match kind {
            WantedKind::Bool => Draft::Bool(reader.boolean()?),
            WantedKind::Integer => match reader.integer(&words)? {
                number if (i128::from(i64::MIN)..=u64::MAX.into()).contains(&number) => Draft::Integer(number),
                _ => return Err(Fault::mismatch(words, "a number outside its range")),
            },
            WantedKind::Float => Draft::Float(reader.float(&words)?),
            WantedKind::NarrowFloat => Draft::Float(reader.narrow_float(&words)?),
            WantedKind::Text => Draft::text(&text()?),
            WantedKind::Duration => Draft::of(&reader.duration()?).translating(value),
            WantedKind::Time => Draft::of(&reader.time()?).translating(value),
            WantedKind::Path => Draft::Bytes(reader.path()?.as_os_str().as_encoded_bytes().into()),
            WantedKind::Enum | WantedKind::Tag => {
                let name = text()?;
                if reader.context.wants_choices() {
                    self.note_named_variant(reader.variant_named(&name, &self.wants.variants));
                }
                self.name_among(&self.wants.variants, &name)
            }
            _ => match hocon_size(value) {
                Some(size) if words == BYTE_SIZE_EXPECTED => Draft::text(&size),
                _ => Draft::of(value),
            },
        })
    }

    pub(super) fn name_among(&self, variants: &[&'static str], text: &str) -> Draft {
        // With `serde(other)` no variants are listed, and any text may be the name of one.
        if variants.is_empty() {
            return Draft::Name(text.into());
        }
        let name = self.reader.variant_named(text, variants);
        if variants.contains(&name) { Draft::Name(name.into()) } else { Draft::text(text) }
    }

    /// Adapts a scalar as a container: `a,b` as a list, or null as a section.
    fn as_container(&self) -> Result<Adapted, Option<Fault>> {
        let value = &self.reader.value.as_placed();
        let reader = self.reader.with(value);
        let mut refusal = None;
        for (kind, words) in &self.wants.kinds {
            let container = match kind {
                WantedKind::List | WantedKind::Tuple => reader.list(&words.as_str()),
                WantedKind::Map | WantedKind::Struct | WantedKind::Tagged => {
                    reader.section(Target::Map, &words.as_str()).map(Cow::into_owned)
                }
                WantedKind::Other => as_embedded(value).ok_or_else(|| self.mismatch()),
                _ => continue,
            };
            match container.and_then(|container| self.container(&container)) {
                Ok(adapted) => {
                    self.note_change();
                    return Ok(adapted);
                }
                Err(fault) => refusal = Some(fault),
            }
        }
        Err(refusal)
    }
}
