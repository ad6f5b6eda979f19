//! The keys of a struct that are no fields, such as labels for a flattened map.
//!
//! People may write ever new labels, and asking about each would mean asking for each item. So once a place has had
//! many such keys, one that raises no doubt is given as it is written. If the type then makes any error, it is asked
//! about the key after all.

use smallvec::SmallVec;

use super::ask::Thoroughness;
use super::draft::Draft;
use super::node::{Adapted, Node};
use super::type_info::{KnownField, MOST_STRAYS};
use crate::Value;
use crate::read::de::doubt::{is_doubtful, is_from_one_source};
use crate::read::de::fault::Read;
use crate::read::de::want::WantedKind;
use crate::spelling::compare::equal_ignoring_ascii_case;
use crate::spelling::fields::is_irregular;
use crate::spelling::guess::may_be_respelled;
use crate::value::key_hash::identical;

/// Whether the field has no part in a choice between variants, on which another key could bear.
fn is_ordinary(field: &KnownField) -> bool {
    let is_tag =
        field.type_info.wants.get().is_none_or(|wants| wants.kinds.iter().any(|(kind, _)| *kind == WantedKind::Tag));
    !is_tag && field.type_info.role.get().is_some_and(|role| role.primary.is_some() && !role.is_contested)
}

impl Node<'_> {
    /// The draft of `section`, if some of its keys can go unasked.
    pub(super) fn with_strays(&self, section: &Value) -> Option<Read<Adapted>> {
        let frame = self.frame;
        let context = self.reader.context;
        let rules = context.snapshot.rules;
        let known = frame.type_info.strays();
        if frame.thoroughness != Thoroughness::Hasty || known.is_empty() {
            return None;
        }
        let map = section.as_map()?;
        let fields = frame.type_info.fields();
        let is_plain_struct = self.wants_only(WantedKind::Struct) && self.wants.contests == 0;
        if !is_plain_struct || !fields.iter().all(is_ordinary) || map.has_twins || is_irregular(map, rules.syntax()) {
            return None;
        }
        let is_stray = |position: &usize| {
            let (key, value) = map.at(*position);
            if fields.iter().any(|field| equal_ignoring_ascii_case(&field.name, key)) || is_doubtful(value, context) {
                return false;
            }
            let is_known = known.iter().any(|known| identical(known, key));
            is_known || (known.len() == MOST_STRAYS && !may_be_respelled(key, &rules.field_names))
        };
        let strays: SmallVec<[usize; 8]> = (0..map.len()).filter(is_stray).collect();
        let first = map.at(*strays.first()?).1;
        if !strays.iter().all(|&position| is_from_one_source(map.at(position).1, first)) {
            return None;
        }
        frame.probe.has_strays.set(true);
        if let Some(adapted) = self.with_exact_fields(section, &strays) {
            return Some(Ok(adapted));
        }
        let rest = (0..map.len()).filter(|position| strays.binary_search(position).is_err()).map(|it| map.at(it));
        let rest = section.holding(rest.map(|(key, value)| (key, value.clone())).collect(), section.marks);
        let with_strays = |adapted: Adapted| {
            let Draft::Map(entries) = &adapted.draft else { return adapted };
            let mut entries = entries.to_vec();
            entries
                .extend(strays.iter().map(|&it| map.at(it)).map(|(key, value)| (Draft::text(key), Draft::of(value))));
            entries.sort_by_cached_key(|(key, _)| key.as_str().and_then(|key| map.position(key)));
            Adapted { draft: Draft::Map(entries.into()), ..adapted }
        };
        Some(self.tagged(&rest).map(with_strays))
    }
}
