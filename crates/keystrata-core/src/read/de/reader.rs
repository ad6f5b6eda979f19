//! The deserializer: each method converts one value to what its caller asks for.

use std::borrow::Cow;
use std::cell::OnceCell;

use serde::de::{Deserialize, DeserializeSeed, Deserializer, Expected, Visitor};

use super::access::{Entries, Items, Names};
use super::buffered;
use super::fault::{Cause, Fault, Read, Site};
use super::fields::{Fields, Named, match_exactly, match_fields, unknown_key};
use super::notes::{Context, Trail};
use super::variants::Variants;
use crate::value::convert::{BYTE_SIZE_EXPECTED, CONFIG_PATH, as_embedded, hocon_size};
use crate::value::{Data, mark};
use crate::{Map, Target, Value, View};

#[derive(Clone, Copy)]
pub(super) struct Reader<'a> {
    pub(super) value: &'a Value,
    pub(super) trail: &'a Trail<'a>,
    pub(super) context: &'a Context<'a>,
}

impl<'a> Reader<'a> {
    /// Reads the value as a `T`. Unlike a seed, a type can be tried again with what was learned.
    #[inline]
    pub(super) fn read<'de, T: Deserialize<'de>>(self) -> Read<T> {
        let reported = self.context.existing_notes().map_or(0, |notes| notes.unknown_keys.len());
        T::deserialize(self).or_else(|fault| self.read_again(fault, reported))
    }

    /// The same by a shorter way, for a scalar that neither a hook nor another field has a claim on.
    #[inline(always)]
    pub(super) fn read_plain<'de, T: Deserialize<'de>>(self) -> Option<T> {
        let is_plain = !self.value.is_container()
            && !self.value.has(mark::SPLITTABLE)
            && self.context.scene.rules.hooks.is_empty();
        if is_plain { super::read_plain(Some(self.value)) } else { None }
    }

    #[cold]
    #[inline(never)]
    fn read_again<'de, T: Deserialize<'de>>(self, mut fault: Fault, reported: usize) -> Read<T> {
        loop {
            let needs_plan = matches!(fault.0.cause, Cause::Buffered | Cause::DuplicateField(_));
            if !needs_plan && !self.learn(&mut fault) {
                return self.read_halves_together(&fault, reported).ok_or_else(|| self.locate(fault));
            }
            self.context.notes().unknown_keys.truncate(reported);
            if needs_plan {
                return buffered::read(self).map_err(|fault| self.locate(fault.settled()));
            }
            match T::deserialize(self) {
                Ok(typed) => return Ok(typed),
                Err(next) => fault = next,
            }
        }
    }

    /// What a field lacks may be under its alias in another layer, which serde never got to.
    fn read_halves_together<'de, T: Deserialize<'de>>(self, fault: &Fault, reported: usize) -> Option<T> {
        let is_incomplete = matches!(fault.0.cause, Cause::MissingField(_)) && fault.0.site.is_some();
        let halves = self.value.children().filter(|child| child.as_map().is_some() || child.has(mark::SPLITTABLE));
        if !is_incomplete
            || self.value.as_map().is_none()
            || halves.count() < 2
            || self.context.ranks(self.trail).len() < 2
        {
            return None;
        }
        buffered::read::<T>(Reader { context: &Context::new(self.context.scene), ..self }).ok()?;
        self.context.notes().unknown_keys.truncate(reported);
        buffered::read(self).ok()
    }

    /// Whether `fault` is news that a field within takes no implied map.
    fn learn(&self, fault: &mut Fault) -> bool {
        let (Cause::NotImplied, Some(site)) = (&fault.0.cause, &fault.0.site) else { return false };
        let is_news = self.context.notes().not_implied.insert(site.path.clone());
        if !is_news && self.value.has(mark::IMPLIED) {
            fault.0.site = None;
        } else if !is_news {
            fault.0.cause = Cause::Ours(super::no_value());
        }
        is_news
    }

    /// Ties a fault to this value, unless it belongs to one further in.
    #[cold]
    pub(super) fn locate(&self, mut fault: Fault) -> Fault {
        fault.0.site.get_or_insert_with(|| self.site());
        fault
    }

    pub(super) fn site(&self) -> Site {
        Site { path: self.trail.to_string(), origin: self.value.origin(), secret: self.value.contains_secret() }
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
        if self.context.scene.rules.hooks.is_empty() {
            match self.value.data {
                Data::Unsigned(number) => return visitor.visit_u64(number),
                Data::Signed(number) => return visitor.visit_i64(number),
                _ => {}
            }
        }
        give_integer(self.integer(&visitor)?, visitor)
    }

    fn visit_items<'de, V: Visitor<'de>>(&self, list: &Value, visitor: V) -> Read<V::Value> {
        let View::List(items) = list.view() else { return Err(self.mismatch(&visitor)) };
        let mut access = Items { parent: *self, items: items.iter().enumerate() };
        let typed = visitor.visit_seq(&mut access)?;
        match access.items.len() {
            0 => Ok(typed),
            extra => Err(Fault::mismatch(format_args!("{} items", items.len() - extra), "more")),
        }
    }

    /// Gives the entries of `section`, with those that match `fields` spelled as the fields are.
    fn visit_fields<'de, V: Visitor<'de>>(&self, section: &Value, fields: &[&str], visitor: V) -> Read<V::Value> {
        let map = section.as_map().ok_or_else(|| self.mismatch(&visitor))?;
        let (matched, mut entries) = (OnceCell::new(), Named::new());
        if self.value.has(mark::IMPLIED) || !match_exactly(map, fields, self.context.scene.rules.syntax(), &mut entries)
        {
            entries = self.match_loosely(section, map, fields, &matched)?;
        }
        let entries = entries.iter().copied();
        visitor.visit_map(Entries { parent: *self, entries, names: Names::Listed, current: None })
    }

    /// `kept` holds the values that are put together for fields.
    fn match_loosely<'v: 'k, 'k>(
        &self,
        section: &'v Value,
        map: &'v Map,
        fields: &[&'v str],
        kept: &'k OnceCell<Fields<'v>>,
    ) -> Read<Named<'k>> {
        let not_implied = |field: &str| {
            let notes = self.context.existing_notes().filter(|notes| !notes.not_implied.is_empty());
            notes.is_some_and(|notes| notes.not_implied.contains(&Trail::Key(self.trail, field).to_string()))
        };
        let matched = match_fields(section, fields, self.context.scene.rules.syntax(), &not_implied)?;
        let matched = kept.get_or_init(|| matched);
        if self.value.has(mark::IMPLIED) && matched.claimed.is_empty() {
            return Err(Fault::new(Cause::NotImplied));
        }
        let unclaimed = matched.unclaimed.iter().map(|&position| map.at(position));
        let unclaimed = unclaimed.filter(|(_, value)| !value.has(mark::SPARE | mark::TAKEN));
        if let Some(mut notes) = self.context.survey() {
            let describe =
                |(key, value)| unknown_key(Trail::Key(self.trail, key).to_string(), key, value, fields.iter().copied());
            notes.unknown_keys.extend(unclaimed.clone().map(describe));
        }
        // Such a variable may be meant for a sibling of this struct.
        let own = unclaimed.filter(|(_, value)| !(self.value.has(mark::IMPLIED) && value.has(mark::SPLITTABLE)));
        Ok(matched.claimed.iter().map(|(field, value)| (*field, &**value)).chain(own).collect())
    }

    fn visit_entries<'de, V: Visitor<'de>>(&self, section: &Value, visitor: V) -> Read<V::Value> {
        let map = section.as_map().ok_or_else(|| self.mismatch(&visitor))?;
        let entries = map.iter().filter(|(_, value)| !value.has(mark::TAKEN));
        if self.value.has(mark::IMPLIED) && entries.clone().next().is_none() {
            return Err(Fault::new(Cause::NotImplied));
        }
        visitor.visit_map(Entries { parent: *self, entries, names: Names::Unlisted, current: None })
    }
}

impl Fault {
    /// The same fault, in a form that sends no outer read to make a plan of its own.
    fn settled(mut self) -> Self {
        if matches!(self.0.cause, Cause::Buffered | Cause::DuplicateField(_)) {
            self.0.cause = Cause::Custom(self.to_string());
        }
        self
    }
}

fn give_integer<'de, V: Visitor<'de>>(number: i128, visitor: V) -> Read<V::Value> {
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
        if buffered::is_buffering::<V>() {
            return Err(Fault::new(Cause::Buffered));
        }
        self.claim_variable()?;
        let scalar = match self.value.view() {
            View::List(_) => return self.visit_items(self.value, visitor),
            View::Map(_) if self.value.has(mark::RIVAL) && self.value.has(mark::IMPLIED) => {
                return Err(Fault::new(Cause::NotImplied));
            }
            View::Map(_) => return self.visit_entries(self.value, visitor),
            View::Null => return visitor.visit_unit(),
            View::Bool(flag) => visitor.visit_bool(flag),
            View::Integer(number) => give_integer(number, visitor),
            View::Float(number) => visitor.visit_f64(number),
            View::String(text) => {
                let is_size = |_: &String| (&visitor as &dyn Expected).to_string() == BYTE_SIZE_EXPECTED;
                let size = hocon_size(self.value).filter(is_size);
                visitor.visit_str(size.as_deref().unwrap_or(text))
            }
        };
        // It may take the value in another form.
        scalar.map_err(|fault| {
            if matches!(fault.0.cause, Cause::Mismatch { .. }) { Fault::new(Cause::Buffered) } else { fault }
        })
    }

    fn deserialize_bool<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_bool(self.boolean()?)
    }

    fn deserialize_f32<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let number = self.narrow_float(&visitor)?;
        visitor.visit_f64(number)
    }

    fn deserialize_f64<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let number = self.float(&visitor)?;
        visitor.visit_f64(number)
    }

    fn deserialize_str<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        let value = self.prepared(Target::String)?;
        match (value.spelling(), value.view()) {
            (Some(text), _) | (None, View::String(text)) => visitor.visit_str(text),
            (None, View::Bool(flag)) => visitor.visit_string(flag.to_string()),
            (None, View::Integer(number)) => visitor.visit_string(number.to_string()),
            (None, View::Float(number)) => visitor.visit_string(format!("{number:?}")),
            _ => self.with(&self.as_it_was_set().ok_or_else(|| self.mismatch(&visitor))?).deserialize_str(visitor),
        }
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
        self.visit_items(&self.list(&visitor)?, visitor)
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
        let section = match (name, fields) {
            ("Duration", ["secs", "nanos"]) => Cow::Owned(self.duration()?),
            ("SystemTime", ["secs_since_epoch", _]) => Cow::Owned(self.time()?),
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
        visitor.visit_enum(Variants { parent: self, value: &value, variants })
    }

    fn deserialize_ignored_any<V: Visitor<'de>>(self, visitor: V) -> Read<V::Value> {
        visitor.visit_unit()
    }
}
