//! Externally tagged enums: which variant a value names, and serde's access to it.

use std::cmp::Reverse;
use std::marker::PhantomData;
use std::mem::discriminant;

use serde::de::value::StrDeserializer;
use serde::de::{self, Deserialize, DeserializeSeed, Deserializer, Visitor};

use super::fault::{Fault, Read};
use super::fields::match_fields;
use super::notes::Trail;
use super::reader::Reader;
use crate::{Error, ErrorKind, Map, Value};

const VARIANT_EXPECTED: &str = "the name of a variant, or a map with it as its key";

pub(super) fn two_variants(one: &str, other: &str) -> Fault {
    let error = Error::new(ErrorKind::Type, format!("has both `{one}` and `{other}`, but takes one variant"));
    error.with_remedy("keep one of them").into()
}

/// Whether `T` takes both names for one. A derived `T` is a bare enum with one case for each field or variant.
fn are_one_name<'de, T: Deserialize<'de>>(one: &str, other: &str) -> bool {
    let case = |name: &str| T::deserialize(StrDeserializer::<Fault>::new(name)).ok().map(|case| discriminant(&case));
    super::adapt::is_derived_name(std::any::type_name::<T>()) && case(one).is_some() && case(one) == case(other)
}

impl Reader<'_> {
    /// Notes those of `names` that `T` takes for the same as `key`.
    #[cold]
    pub(super) fn note_synonyms<'de, T: Deserialize<'de>>(&self, key: &str, names: &[&str]) {
        let same = names.iter().copied().filter(|name| *name != key && are_one_name::<T>(key, name));
        self.context.note_synonyms(&Trail::Key(self.trail, key), same);
    }

    /// The variant that `text` names.
    pub(super) fn variant_named<'v>(&self, text: &'v str, variants: &[&'v str]) -> &'v str {
        self.context.snapshot.rules.case.only_match(text.trim(), variants).unwrap_or(text.trim())
    }

    /// Returns the variant that the map in `section` names, and its content. If it names several, the highest layer's
    /// wins, and is joined with what lower layers give under names that `are_aliases` of it.
    pub(super) fn variant_in(
        &self,
        section: &Value,
        variants: &[&str],
        are_aliases: &dyn Fn(&str, &str) -> bool,
    ) -> Read<(String, Value)> {
        let map = section.as_map().ok_or_else(|| self.mismatch(&VARIANT_EXPECTED))?;
        let matched = match_fields(section, variants, self.context.snapshot.rules.syntax(), &|_| false)?;
        // A longer name that is no variant may be meant for another field.
        let unclaimed = if section.is_implied() { &[] } else { &matched.unclaimed[..] };
        let others = unclaimed.iter().map(|&position| map.at(position));
        let others = others.filter(|(_, value)| !value.may_belong_elsewhere());
        let mut named: Vec<(&str, &Value)> =
            matched.claimed.iter().map(|(name, value)| (*name, &**value)).chain(others).collect();
        let rank = |name: &str| self.context.rank(&Trail::Key(self.trail, name));
        // `RATE_LIMIT_BURST` continues `rate_limit` in preference to `rate`.
        let is_outspelled = |name: &str, content: &Value| {
            content.is_implied()
                && matched.claimed.iter().any(|(longer, _)| {
                    longer.len() > name.len() && longer.starts_with(name) && rank(longer) >= rank(name)
                })
        };
        named.retain(|(name, content)| !is_outspelled(name, content));

        if named.len() > 1 {
            // Null is how a layer takes back another variant.
            let top = named.iter().map(|(name, _)| rank(name)).max();
            if named.iter().any(|(name, content)| Some(rank(name)) == top && !content.is_null()) {
                named.retain(|(_, content)| !content.is_null());
            }
            named.sort_by_cached_key(|(name, _)| Reverse(rank(name)));
        }
        // `EXP_BACKOFF_MAX` spells the variant `exp_backoff`, and also continues its alias `exp`.
        let is_one_variable =
            |one, other| named[..2].iter().any(|(_, content)| content.is_implied()) && are_aliases(one, other);
        match named[..] {
            [(one, _), (other, _), ..] if rank(one) == rank(other) && !is_one_variable(one, other) => {
                Err(two_variants(one, other))
            }
            [(name, content), ref lower @ ..] => {
                let mut content = content.clone();
                for (alias, beneath) in lower.iter().filter(|(other, _)| are_aliases(name, other)) {
                    let ours = Trail::Key(self.trail, name);
                    let theirs = Trail::Key(self.trail, alias);
                    content = self.context.join((&content, &ours), (beneath, &theirs));
                }
                self.context.read_as(self.trail, || Map::from_iter([(name, content.clone())]).into());
                Ok((name.to_owned(), content))
            }
            [] => Err(self.mismatch(&VARIANT_EXPECTED)),
        }
    }
}

/// A value that is read as an enum with these variants.
pub(super) struct EnumReader<'a> {
    pub(super) parent: Reader<'a>,
    pub(super) value: &'a Value,
    pub(super) variants: &'a [&'a str],
}

impl<'a> EnumReader<'a> {
    fn choose<'de, S: DeserializeSeed<'de>>(
        self,
        seed: S,
        are_aliases: &dyn Fn(&str, &str) -> bool,
    ) -> Read<(S::Value, VariantReader<'a>)> {
        let Self { parent, value, variants } = self;
        let text = value.to_text();
        let (name, content) = match &text {
            Some(text) => (parent.variant_named(text, variants).to_owned(), Value::null()),
            None => parent.variant_in(value, variants, are_aliases)?,
        };
        let chosen = seed.deserialize(StrDeserializer::<Fault>::new(&name))?;
        if text.is_some() {
            parent.context.read_as(parent.trail, || value.clone());
        }
        // A bare name is the value itself, so a secret one stays out of the path.
        let key = if text.is_some() && value.contains_secret() { None } else { Some(name) };
        Ok((chosen, VariantReader { parent, key, content }))
    }
}

impl<'a, 'de> de::EnumAccess<'de> for EnumReader<'a> {
    type Error = Fault;
    type Variant = VariantReader<'a>;

    fn variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<(S::Value, VariantReader<'a>)> {
        self.choose(seed, &|_, _| false)
    }

    fn variant<T: Deserialize<'de>>(self) -> Read<(T, VariantReader<'a>)> {
        let variants = self.variants;
        let (chosen, variant) = self.choose(PhantomData, &are_one_name::<T>)?;
        if let Some(key) = &variant.key
            && variant.parent.context.wants_choices()
        {
            variant.parent.note_synonyms::<T>(key, variants);
        }
        Ok((chosen, variant))
    }
}

pub(super) struct VariantReader<'a> {
    parent: Reader<'a>,
    key: Option<String>,
    content: Value,
}

impl VariantReader<'_> {
    fn read<T>(&self, read: impl FnOnce(Reader<'_>) -> Read<T>) -> Read<T> {
        let nested = self.key.as_ref().map(|key| Trail::Key(self.parent.trail, key));
        read(self.parent.at(nested.as_ref().unwrap_or(self.parent.trail), &self.content))
    }
}

impl<'de> de::VariantAccess<'de> for VariantReader<'_> {
    type Error = Fault;

    fn unit_variant(self) -> Read<()> {
        self.read(|content| Deserialize::deserialize(content))
    }

    fn newtype_variant_seed<S: DeserializeSeed<'de>>(self, seed: S) -> Read<S::Value> {
        self.read(|content| content.read_seed(seed))
    }

    fn newtype_variant<T: Deserialize<'de>>(self) -> Read<T> {
        self.read(|content| content.read())
    }

    fn tuple_variant<V: Visitor<'de>>(self, _: usize, visitor: V) -> Read<V::Value> {
        self.read(|content| content.deserialize_seq(visitor).map_err(|fault| content.locate(fault)))
    }

    fn struct_variant<V: Visitor<'de>>(self, fields: &'static [&'static str], visitor: V) -> Read<V::Value> {
        self.read(|content| content.deserialize_struct("", fields, visitor).map_err(|fault| content.locate(fault)))
    }
}
