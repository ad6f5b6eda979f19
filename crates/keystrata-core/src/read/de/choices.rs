//! What a type has shown of the names and variants that it takes, for the checks of a declared type.

use std::collections::BTreeMap;

use crate::KeyPath;

/// The choices that serde makes in one read, and that a derived schema cannot tell.
#[derive(Debug, Default)]
pub struct Choices {
    /// The other names of each key, and any name that serde does not tell apart from them.
    /// The list is empty for a key that is an alias only in a variant which was not taken.
    pub synonyms: BTreeMap<KeyPath, Vec<String>>,
    /// The names for each text that names a variant: that text first, and then those that may mean the same variant.
    pub variant_names: BTreeMap<KeyPath, Vec<String>>,
    /// Each place at which serde tries alternatives: an untagged enum, or a part that it may leave out.
    pub contests: BTreeMap<KeyPath, Contest>,
}

impl Choices {
    pub(super) fn extend(&mut self, later: Self) {
        self.synonyms.extend(later.synonyms);
        self.variant_names.extend(later.variant_names);
        self.contests.extend(later.contests);
    }
}

/// The errors that serde has passed over on its way to the variant that it took.
#[derive(Clone, Debug)]
pub struct Contest {
    /// How many errors serde has passed over. Each variant that fails makes at least one.
    pub refusals: usize,
    /// How many variants have refused a value of the right kind, as an address refuses malformed text.
    pub over_content: usize,
    /// The paths of refused values at which some variant has an untagged enum or forgiving code.
    /// Such a refusal has made a variant fail only if that variant has neither at the path.
    pub in_doubt: Vec<KeyPath>,
    /// How many of the errors in `over_content` an untagged enum at this place has got past.
    pub(super) got_past: usize,
    /// How many untagged enums the place lies in, itself included.
    pub(super) depth: usize,
    /// Whether the place has no enum, but code that goes on whatever it is given.
    pub(super) forgives: bool,
    /// Whether the alternatives are flattened into a struct, and so are not those of the whole value.
    pub(super) is_flattened: bool,
}
