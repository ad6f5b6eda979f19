//! The deserializer: each method converts one value to what its caller asks for.

use std::any::type_name;
use std::borrow::Cow;
use std::cell::OnceCell;

use serde::de::{DeserializeSeed, Deserializer, Expected, Visitor};

use super::access::{FieldListing, ListReader, MapReader};
use super::adapt;
use super::fault::{Fault, FaultCause, FaultSite, Read};
use super::fields::{MatchedFields, match_fields, unknown_key};
use super::notes::{ReadContext, Trail};
use super::signals::{AGAIN, BUFFERED, CONVERTIBLE, raise};
use super::unquote::unquote;
use super::variants::EnumReader;
use super::want::WantedKind;
use crate::spelling::fields::{FieldEntries, match_exactly};
use crate::value::Data;
use crate::value::convert::{BYTE_SIZE_EXPECTED, CONFIG_PATH, as_embedded, hocon_size};
use crate::value::ser::is_unordered_map;
use crate::{Map, Target, Value, View};

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub(super) value: &'a Value,
    pub(super) trail: &'a Trail<'a>,
    pub(super) context: &'a ReadContext<'a>,
}

impl<'a> Reader<'a> {
    /// Ties a fault to this value, unless it belongs to one further in.
    #[cold]
    pub(super) fn locate(&self, mut fault: Fault) -> Fault {
        if fault.0.site.is_some() {
            return fault;
        }
        let mut site = self.site();
        if let FaultCause::UnknownField { key, .. } = &fault.0.cause {
            site.origin = self.value.as_map().and_then(|map| map.get(key)?.origin()).or(site.origin);
        }
        if let FaultCause::Custom(message) = &mut fault.0.cause {
            unquote(message, self.value);
        }
        fault.at(site)
    }

    pub(super) fn site(&self) -> FaultSite {
        FaultSite { path: self.trail.to_string(), origin: self.value.origin(), secret: self.value.contains_secret() }
    }

    pub(super) fn read_seed<'de, S: DeserializeSeed<'de>>(self, seed: S) -> Read<S::Value> {
        seed.deserialize(self).map_err(|fault| self.locate(fault))
    }

    #[inline]
    pub(super) fn at<'b>(&self, trail: &'b Trail<'b>, value: &'b Value) -> Reader<'b>
    where
        'a: 'b,
    {
        Reader { value, trail, context: self.context }
    }

    #[inline]
    pub(super) fn with<'b>(&self, value: &'b Value) -> Reader<'b>
    where
        'a: 'b,
    {
        Reader { value, ..*self }
    }

    #[inline]
    fn visit_integer<'de, V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if self.context.snapshot.rules.hooks.is_empty() {
            match self.value.data {
                Data::Unsigned(number) => return visitor.visit_u64(number),
                Data::Signed(number) => return visitor.visit_i64(number),
                _ => {}
            }
        }
        self.convert(visitor, |visitor| self.integer(visitor), give_integer)
    }

    /// Gives `visitor` the value in the kind that it has asked for, unless it takes the kind that is written.
    #[inline(never)]
    fn convert<'de, V: Visitor<'de>, C>(
        self,
        visitor: V,
        converted: impl FnOnce(&dyn Expected) -> Read<C>,
        give: impl FnOnce(C, V) -> Read<V::Value>,
    ) -> Read<V::Value> {
        // Serde's own visitors take no other kind in another sense, so they are spared the second run.
        let visitor_name = type_name::<V>();
        let may_take_other_kinds = !visitor_name.starts_with("serde::") && !visitor_name.starts_with("serde_core::");
        let is_typed = matches!(self.value.view(), View::Bool(_) | View::Integer(_) | View::Float(_));
        let converted = converted(&visitor);
        if !may_take_other_kinds || self.value.is_implied() || !self.context.snapshot.rules.hooks.is_empty() {
            return give(converted?, visitor);
        }
        match converted {
            Ok(converted) if !is_typed || self.has_refused_first_form() => give(converted, visitor),
            Ok(_) => self.visit_as_written(visitor).inspect_err(|fault| {
                if fault.0.cause.is_about_shape() {
                    self.offer_second_form();
                }
            }),
            Err(ours) => self
                .visit_as_written(visitor)
                .map_err(|theirs| if theirs.0.cause.is_about_shape() { ours } else { theirs }),
        }
    }

    /// Whether the type has refused this value in an earlier run, in the form that it is offered first.
    fn has_refused_first_form(&self) -> bool {
        let notes = self.context.existing_notes();
        notes.is_some_and(|notes| notes.refused_first_form.contains(&self.trail.to_string()))
    }

    fn offer_second_form(&self) {
        self.context.notes().refused_first_form.insert(self.trail.to_string());
        raise(AGAIN);
    }

    /// The text `true` or `false` as a boolean, for a hand-written visitor that has not yet refused it.
    fn boolean_for(&self, visitor: &dyn Expected) -> Option<bool> {
        let flag = self.spelled_boolean()?;
        if has_own_words(visitor) && !self.has_refused_first_form() { Some(flag) } else { None }
    }

    fn visit_as_written<'de, V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match self.value.view() {
            View::List(_) => self.visit_items(self.value, visitor),
            View::Map(_) => self.visit_entries(self.value, visitor),
            View::Null => visitor.visit_unit(),
            View::Bool(flag) => visitor.visit_bool(flag),
            View::Integer(number) => give_integer(number, visitor),
            View::Float(number) => visitor.visit_f64(number),
            View::String(text) => visitor.visit_str(text),
        }
    }

    fn visit_items<'de, V: Visitor<'de>>(&self, list: &Value, visitor: V) -> Read<V::Value> {
        let View::List(items) = list.view() else { return Err(self.mismatch(&visitor)) };
        let mut access = ListReader { parent: *self, items: items.iter().enumerate() };
        let typed = visitor.visit_seq(&mut access)?;
        match access.items.len() {
            0 => Ok(typed),
            extra => Err(Fault::mismatch(format_args!("{} items", items.len() - extra), "more")),
        }
    }

    /// Gives the entries of `section`, with those that match `fields` spelled as the fields are.
    fn visit_fields<'de, V: Visitor<'de>>(&self, section: &Value, fields: &[&str], visitor: V) -> Read<V::Value> {
        let map = section.as_map().ok_or_else(|| self.mismatch(&visitor))?;
        let matched = OnceCell::new();
        let mut entries = FieldEntries::new();
        if self.value.is_implied() || !match_exactly(map, fields, self.context.snapshot.rules.syntax(), &mut entries) {
            entries = self.match_loosely(section, map, fields, &matched)?;
        }
        let entries = entries.iter().copied();
        visitor.visit_map(MapReader {
            parent: *self,
            entries,
            listing: FieldListing::Listed,
            fields,
            current: None,
            is_first: true,
        })
    }

    /// Reads a struct from a list of its fields, as serde does. A list is seldom meant so, and a failure is a plain
    /// mismatch.
    #[cold]
    fn visit_fields_in_order<'de, V: Visitor<'de>>(&self, visitor: V) -> Read<V::Value> {
        let mismatch = self.mismatch(&visitor);
        self.visit_items(self.value, visitor).map_err(|_| mismatch)
    }

    /// Matches the keys that are not spelled as `fields` are. `kept` holds the values that are put together for them.
    fn match_loosely<'v: 'k, 'k>(
        &self,
        section: &'v Value,
        map: &'v Map,
        fields: &[&'v str],
        kept: &'k OnceCell<MatchedFields<'v>>,
    ) -> Read<FieldEntries<'k>> {
        let not_implied = |field: &str| {
            let notes = self.context.existing_notes().filter(|notes| !notes.not_implied.is_empty());
            notes.is_some_and(|notes| notes.not_implied.contains(&Trail::Key(self.trail, field).to_string()))
        };
        let matched = match_fields(section, fields, self.context.snapshot.rules.syntax(), &not_implied)?;
        let matched = kept.get_or_init(|| matched);
        if self.value.is_implied() && matched.claimed.is_empty() {
            return Err(self.not_implied());
        }
        let unclaimed = matched.unclaimed.iter().map(|&position| map.at(position));
        let unclaimed = unclaimed.filter(|(_, value)| !value.may_belong_elsewhere());
        if let Some(mut notes) = self.context.strict() {
            let describe =
                |(key, value)| unknown_key(Trail::Key(self.trail, key).to_string(), key, value, fields.iter().copied());
            notes.unknown_keys.extend(unclaimed.clone().map(describe));
        }
        // Such a variable may be meant for a sibling of this struct.
        let own = unclaimed.filter(|(_, value)| !(self.value.is_implied() && value.is_unplaced()));
        Ok(matched.claimed.iter().map(|(field, value)| (*field, &**value)).chain(own).collect())
    }

    fn visit_entries<'de, V: Visitor<'de>>(&self, section: &Value, visitor: V) -> Read<V::Value> {
        let map = section.as_map().ok_or_else(|| self.mismatch(&visitor))?;
        let entries = map.iter().filter(|(_, value)| !value.is_claimed());
        if self.value.is_implied() && entries.clone().next().is_none() {
            return Err(self.not_implied());
        }
        if !is_unordered_map(type_name::<V::Value>()) {
            self.context.depends_on_order.set(true);
        }
        visitor.visit_map(MapReader {
            parent: self.with(section),
            entries,
            listing: FieldListing::Unlisted,
            fields: &[],
            current: None,
            is_first: true,
        })
    }
}

/// Whether the visitor is none that we know, and so may take a value in several forms.
fn has_own_words(visitor: &dyn Expected) -> bool {
    WantedKind::of(&visitor.to_string()) == WantedKind::Other
}

pub(super) fn give_integer<'de, V: Visitor<'de>>(number: i128, visitor: V) -> Read<V::Value> {
    match (u64::try_from(number), i64::try_from(number)) {
        (Ok(unsigned), _) => visitor.visit_u64(unsigned),
        (_, Ok(signed)) => visitor.visit_i64(signed),
        _ => {
            let too_large = Fault::mismatch(&visitor as &dyn Expected, "a number outside its range");
            visitor.visit_i128::<Fault>(number).map_err(|_| too_large)
        }
    }
}

macro_rules! delegate {
    ($target:ident: $($method:ident($($kind:ty),*))*) => {$(
        #[inline]
        fn $method<V: Visitor<'de>>(self, $(_: $kind,)* visitor: V) -> Read<V::Value> {
            self.$target(visitor)
        }
    )*};
}

impl<'de> Deserializer<'de> for Reader<'_> {
    type Error = Fault;

    delegate! { visit_integer:
        deserialize_i8() deserialize_i16() deserialize_i32() deserialize_i64() deserialize_i128()
        deserialize_u8() deserialize_u16() deserialize_u32() deserialize_u64() deserialize_u128()
    }
    delegate! { deserialize_str: deserialize_string() deserialize_char() deserialize_identifier() }
    delegate! { deserialize_seq: deserialize_tuple(usize) deserialize_tuple_struct(&'static str, usize) }
    delegate! { deserialize_any: deserialize_unit() deserialize_unit_struct(&'static str) }
    delegate! { deserialize_bytes: deserialize_byte_buf() }

    fn deserialize_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        adapt::check_serde(self.context.snapshot)?;
        if adapt::is_buffering(type_name::<V>()) {
            self.before_buffering()?;
            return adapt::give_as_written(self, visitor);
        }
        self.claim_variable()?;
        if self.value.is_rival() && self.value.is_implied() {
            return Err(self.not_implied());
        }
        if let Some(size) = hocon_size(self.value)
            && (&visitor as &dyn Expected).to_string() == BYTE_SIZE_EXPECTED
        {
            return visitor.visit_str(&size);
        }
        if let Some(flag) = self.boolean_for(&visitor) {
            return visitor.visit_bool(flag).inspect_err(|_| self.offer_second_form());
        }
        if let Some(text) = self.text_of_list()
            && has_own_words(&visitor)
        {
            if self.context.has_one_source(self.trail) || self.has_refused_first_form() {
                return visitor
                    .visit_str(text.as_str().unwrap_or_default())
                    .inspect_err(|_| raise(BUFFERED | CONVERTIBLE));
            }
            return self.visit_as_written(visitor).inspect_err(|_| self.offer_second_form());
        }
        self.visit_as_written(visitor).inspect_err(|fault| {
            // The type may take the scalar in another form.
            if !self.value.is_container() && matches!(fault.0.cause, FaultCause::Mismatch { .. }) {
                raise(BUFFERED | CONVERTIBLE);
            }
        })
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        self.convert(visitor, |_| self.boolean(), |flag, visitor| visitor.visit_bool(flag))
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        self.convert(visitor, |expected| self.narrow_float(expected), |number, visitor| visitor.visit_f64(number))
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        self.convert(visitor, |expected| self.float(expected), |number, visitor| visitor.visit_f64(number))
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let value = self.prepared(Target::String)?;
        if let Some(flag) = self.with(&value).boolean_for(&visitor) {
            return visitor.visit_bool(flag).inspect_err(|_| self.offer_second_form());
        }
        if let (Some(text), _) | (None, View::String(text)) = (value.spelling(), value.view()) {
            return visitor.visit_str(text);
        }
        let text = || value.to_text().or_else(|| self.as_it_was_set()?.to_text());
        self.convert(
            visitor,
            |expected| text().ok_or_else(|| self.mismatch(expected)),
            |text, it| it.visit_string(text),
        )
    }

    fn deserialize_bytes<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        match self.value.as_str() {
            Some(text) => visitor.visit_bytes(text.as_bytes()),
            None => self.deserialize_seq(visitor),
        }
    }

    #[inline]
    fn deserialize_option<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if self.value.is_null() { visitor.visit_none() } else { visitor.visit_some(self) }
    }

    fn deserialize_newtype_struct<V: Visitor<'de>>(self, name: &'static str, visitor: V) -> Read<V::Value> {
        if name == CONFIG_PATH {
            // Bytes, unlike a string, tell the path type that resolving has been done.
            return visitor.visit_bytes(self.path()?.as_os_str().as_encoded_bytes());
        }
        visitor.visit_newtype_struct(self.with(&*self.prepared(Target::Named(name))?))
    }

    fn deserialize_seq<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        if matches!(self.value.view(), View::List(_)) && !self.value.is_repeatable() {
            return self.visit_items(self.value, visitor);
        }
        self.convert(visitor, |expected| self.list(expected), |list, visitor| self.visit_items(&list, visitor))
    }

    fn deserialize_map<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        self.visit_entries(&*self.section(Target::Map, &visitor)?, visitor)
    }

    fn deserialize_struct<V: Visitor<'de>>(
        self,
        name: &'static str,
        fields: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        if matches!(self.value.view(), View::List(_)) {
            return self.visit_fields_in_order(visitor);
        }
        let section = match (name, fields) {
            ("Duration", ["secs", "nanos"]) => Cow::Owned(self.duration()?),
            ("SystemTime", ["secs_since_epoch", _]) => Cow::Owned(self.time()?),
            ("___figment_relative_path_buf", &[file, path]) if self.value.as_map().is_none() => {
                Cow::Owned(self.figment_path([file, path])?)
            }
            _ => self.section(Target::Named(name), &visitor)?,
        };
        self.visit_fields(&section, fields, visitor)
    }

    fn deserialize_enum<V: Visitor<'de>>(
        self,
        name: &'static str,
        variants: &'static [&'static str],
        visitor: V,
    ) -> Read<V::Value> {
        let value = self.prepared(Target::Named(name))?;
        let value = as_embedded(&value).filter(|parsed| parsed.as_map().is_some()).map_or(value, Cow::Owned);
        if value.as_map().is_none() && value.to_text().is_none() {
            return Err(self.mismatch(&visitor));
        }
        visitor.visit_enum(EnumReader { parent: self, value: &value, variants })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_unit()
    }
}
