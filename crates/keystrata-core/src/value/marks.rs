//! What a value knows about itself besides its content and origin. No other file handles the bits.

use crate::Value;

/// A set of marks. Other files name a mark to set or clear it, and ask about it through [`Value`]'s methods below.
#[derive(Clone, Copy, Default, PartialEq, Eq, Hash)]
pub(crate) struct Marks(u16);

impl Marks {
    pub(crate) const NONE: Self = Self(0);

    // These say how the content is read.

    /// The value is secret.
    pub(crate) const SECRET: Self = Self(1);
    /// The string is from a source that has no types.
    pub(crate) const TEXT: Self = Self(1 << 1);
    /// The value would have been a list, had the document repeated it.
    pub(crate) const REPEATABLE: Self = Self(1 << 2);
    /// Each line of the text is an item if it is read as a list.
    pub(crate) const LINES: Self = Self(1 << 3);
    /// The value is from HOCON, where `8k` is 8,192 bytes and a bare number is a duration in milliseconds.
    pub(crate) const HOCON_UNITS: Self = Self(1 << 4);

    // These say how the value came to be in the tree.

    /// The map was made from path segments, so its numeric keys patch the items of a list.
    pub(crate) const PATCH: Self = Self(1 << 5);
    /// The map exists only because some keys or variables continue after its name.
    pub(crate) const IMPLIED: Self = Self(1 << 6);
    /// The value is a default that serde gives the declared type by itself, and is in the tree for other readers.
    pub(crate) const FALLBACK: Self = Self(1 << 7);

    // These say how the value's key is matched.

    /// The key is part of a variable's name, so punctuation in it means nothing.
    pub(crate) const LOOSE: Self = Self(1 << 8);
    /// The loose key may stand for several nested keys.
    const SPLITTABLE: Self = Self(1 << 9);
    /// The key continues that of a scalar in a lower layer, which it beats for a type that takes a map.
    pub(crate) const RIVAL: Self = Self(1 << 10);
    /// The value is also found under another name, so a struct that has no field for it is not at fault.
    pub(crate) const SPARE: Self = Self(1 << 11);
    /// A field further out spells the variable exactly, so not even a map here may take it.
    pub(crate) const CLAIMED: Self = Self(1 << 12);

    /// The marks of a variable whose name no known key accounts for.
    pub(crate) const UNPLACED: Self = Self::LOOSE.with(Self::SPLITTABLE);
    /// The marks that stay with a key when its content is replaced.
    pub(crate) const OF_KEY: Self = Self::UNPLACED.with(Self::RIVAL).with(Self::SPARE);
    /// The marks that say how a scalar would be read as a list, or as another kind of scalar.
    pub(crate) const OF_UNTYPED_SCALAR: Self = Self::TEXT.with(Self::REPEATABLE).with(Self::LINES);

    pub(crate) const fn with(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    pub(crate) const fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// Returns the marks that are in both sets.
    pub(crate) const fn among(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }
}

macro_rules! questions {
    ($($question:ident: $mark:ident),* $(,)?) => {$(
        #[doc = concat!("Whether the value has [`Marks::", stringify!($mark), "`].")]
        #[inline]
        pub(crate) fn $question(&self) -> bool {
            self.has_any(Marks::$mark)
        }
    )*};
}

impl Value {
    questions! {
        is_marked_secret: SECRET,
        is_marked_text: TEXT,
        is_repeatable: REPEATABLE,
        is_listed_by_line: LINES,
        has_hocon_units: HOCON_UNITS,
        is_patch: PATCH,
        is_implied: IMPLIED,
        is_fallback: FALLBACK,
        is_loose: LOOSE,
        is_rival: RIVAL,
        is_spare: SPARE,
        is_claimed: CLAIMED,
    }

    /// Whether this is a variable whose name no known key accounts for, so that only a type can split it.
    #[doc(hidden)]
    #[inline]
    pub fn is_unplaced(&self) -> bool {
        self.has_any(Marks::SPLITTABLE)
    }

    /// Whether the value may belong to another key, so that it is no unknown key where it stands.
    #[inline]
    pub(crate) fn may_belong_elsewhere(&self) -> bool {
        self.has_any(Marks::SPARE.with(Marks::CLAIMED))
    }

    /// Whether the value's marks may make it read otherwise than the same content in JSON would.
    #[inline]
    pub(crate) fn has_marks_that_affect_reading(&self) -> bool {
        self.marks.without(Marks::SECRET.with(Marks::PATCH).with(Marks::LINES)) != Marks::NONE
    }

    #[inline]
    pub(crate) fn mark(&mut self, marks: Marks) {
        self.marks = self.marks.with(marks);
    }

    #[inline]
    pub(crate) fn unmark(&mut self, marks: Marks) {
        self.marks = self.marks.without(marks);
    }

    pub(crate) fn marked(mut self, marks: Marks) -> Self {
        self.mark(marks);
        self
    }

    pub(crate) fn unmarked(mut self, marks: Marks) -> Self {
        self.unmark(marks);
        self
    }

    /// Returns a copy whose key stands only for itself, so that reading it claims no variable.
    pub(crate) fn as_placed(&self) -> Self {
        self.clone().unmarked(Marks::SPLITTABLE)
    }

    #[inline]
    fn has_any(&self, marks: Marks) -> bool {
        self.marks.among(marks) != Marks::NONE
    }
}
