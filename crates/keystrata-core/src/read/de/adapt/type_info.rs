//! What probing has shown about one place in a type. It holds no values and lasts as long as the configuration does, so
//! the items of a list and all later reads share it.

use std::hash::{BuildHasher, BuildHasherDefault, DefaultHasher, Hash};
use std::sync::{Arc, OnceLock, PoisonError, RwLock};

use ecow::EcoString;
use hashbrown::HashTable;

use crate::read::de::want::WantedKind;

/// The most answers that one table keeps. Some are about keys, of which users can write ever new ones.
const MOST_ANSWERS: usize = 1 << 16;

/// The number of keys that are no fields, after which a place is taken to have data for its keys.
pub(super) const MOST_STRAYS: usize = 8;

pub(super) fn digest(question: impl Hash) -> u64 {
    BuildHasherDefault::<DefaultHasher>::default().hash_one(question)
}

/// A table of answers by the digest of their question. Its lock is never held while a type runs.
pub(super) struct DigestMap<V>(RwLock<HashTable<(u64, V)>>);

impl<V> Default for DigestMap<V> {
    fn default() -> Self {
        Self(RwLock::default())
    }
}

impl<V: Clone> DigestMap<V> {
    pub(super) fn get(&self, question: u64) -> Option<V> {
        let table = self.0.read().unwrap_or_else(PoisonError::into_inner);
        table.find(question, |(asked, _)| *asked == question).map(|(_, answer)| answer.clone())
    }

    pub(super) fn set(&self, question: u64, answer: V) -> V {
        let mut table = self.0.write().unwrap_or_else(PoisonError::into_inner);
        if table.len() >= MOST_ANSWERS {
            table.clear();
        }
        let entry = table.entry(question, |(asked, _)| *asked == question, |(asked, _)| *asked);
        entry.or_insert((question, answer)).get().1.clone()
    }
}

#[derive(Default)]
pub(crate) struct TypeInfo {
    pub(super) wants: OnceLock<Arc<Wants>>,
    /// What this place is to the struct that has it as a field.
    pub(super) role: OnceLock<FieldRole>,
    pub(super) facts: DigestMap<bool>,
    /// The keys that this place takes besides its fields, by the variants that have been named.
    pub(super) open_keys: DigestMap<OpenKeys>,
    /// The first keys that have turned out to be no fields.
    strays: RwLock<Arc<Vec<EcoString>>>,
    fields: RwLock<Arc<Vec<KnownField>>>,
    within: DigestMap<Arc<TypeInfo>>,
}

impl TypeInfo {
    /// Returns what is known about the place that `step` leads to.
    pub(super) fn within(&self, step: impl Hash) -> Arc<Self> {
        let step = digest(step);
        self.within.get(step).unwrap_or_else(|| self.within.set(step, Arc::default()))
    }

    pub(super) fn fields(&self) -> Arc<Vec<KnownField>> {
        self.fields.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn strays(&self) -> Arc<Vec<EcoString>> {
        self.strays.read().unwrap_or_else(PoisonError::into_inner).clone()
    }

    pub(super) fn add_stray(&self, key: &str) {
        let mut strays = self.strays.write().unwrap_or_else(PoisonError::into_inner);
        if strays.len() < MOST_STRAYS && strays.iter().all(|known| known != key) {
            Arc::make_mut(&mut strays).push(key.into());
        }
    }

    pub(super) fn add_field(&self, field: KnownField) {
        Arc::make_mut(&mut self.fields.write().unwrap_or_else(PoisonError::into_inner)).push(field);
    }
}

/// What is wanted at a place: one thing, or one for each variant of an untagged enum.
#[derive(Default)]
pub(super) struct Wants {
    pub(super) kinds: Vec<(WantedKind, String)>,
    pub(super) variants: Vec<&'static str>,
    /// The names of the variants again, in the lists and the order that each enum has for them.
    pub(super) variant_lists: Vec<&'static [&'static str]>,
    /// How many untagged enums the place lies in, itself included.
    pub(super) contests: usize,
    /// The digests of the messages that the type gives for any refused value, such as an untagged enum's.
    pub(super) stock_words: Vec<u64>,
    /// Whether serde reads the value without buffering it.
    pub(super) is_direct: bool,
    /// Whether the type goes on whatever it is given here.
    pub(super) forgives: bool,
    /// Whether the place lies in a part that the type leaves out at any error, such as a flattened `Option`.
    pub(super) is_in_optional_part: bool,
    /// Whether the place is a field of an optional part, whose unread entries go on to a flattened map.
    pub(super) is_before_open_map: bool,
    /// How many errors other variants make on the way here.
    pub(super) refusals_before: usize,
}

/// A field that a struct has turned out to have.
#[derive(Clone)]
pub(super) struct KnownField {
    pub(super) name: EcoString,
    /// The digests of the tags, each with the variant that it named, under which this field was found.
    pub(super) under: Vec<u64>,
    pub(super) prerequisites: Prerequisites,
    pub(super) type_info: Arc<TypeInfo>,
}

impl KnownField {
    /// Whether the field belongs to an untagged enum or an `Option` that is flattened into its struct.
    pub(super) fn is_contested(&self) -> bool {
        self.type_info.role.get().is_some_and(|role| role.is_contested)
            || self.type_info.wants.get().is_some_and(|wants| wants.is_in_optional_part)
    }
}

/// Which other fields must have their real values before the type gets to a field.
#[derive(Clone, Copy, PartialEq, PartialOrd)]
pub(super) enum Prerequisites {
    Tags,
    /// A flattened part is read only once those before it are whole.
    Uncontested,
    All,
}

#[derive(Clone, Copy)]
pub(super) struct FieldRole {
    /// The field's real name, whichever alias gives it. It is `None` for the variant of a flattened enum.
    pub(super) primary: Option<&'static str>,
    /// Whether the field belongs to a variant of an untagged enum.
    pub(super) is_contested: bool,
}

#[derive(Clone)]
pub(super) enum OpenKeys {
    Of(WantedKind),
    Variants(Vec<&'static str>),
}
