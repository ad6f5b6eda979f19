//! Compares two names: by letter case, by their letters and digits alone, or word by word.

use smallvec::{SmallVec, smallvec};

use crate::steps::step;
use crate::value::key_hash::{fold_alike, lowered};
use crate::value::path::{list_index, without_indexes};

/// Whether letter case tells keys apart.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Case {
    /// `Port` and `port` are one key.
    #[default]
    Insensitive,
    /// `Port` and `port` are two keys.
    Sensitive,
}

impl Case {
    pub(crate) fn equates(self, left: &str, right: &str) -> bool {
        left == right || (self == Self::Insensitive && equal_ignoring_case(left, right))
    }

    /// Returns the name that `written` means, if exactly one of `names` matches it.
    pub(crate) fn only_match<'a>(self, written: &str, names: &[&'a str]) -> Option<&'a str> {
        let mut matches = names.iter().filter(|name| self.equates(name, written));
        let first = matches.next()?;
        if matches.next().is_none() { Some(first) } else { None }
    }
}

#[inline]
pub(crate) fn equal_ignoring_case(left: &str, right: &str) -> bool {
    fold_alike(left, right)
}

/// Whether two names differ at most in the case of ASCII letters, whichever [`Case`] is configured.
pub fn equal_ignoring_ascii_case(left: &str, right: &str) -> bool {
    left.eq_ignore_ascii_case(right)
}

/// Whether two names differ at most in case and punctuation, as `MAX_SIZE` and `maxSize` do.
pub fn have_same_letters(left: &str, right: &str) -> bool {
    squash(left).eq(squash(right))
}

/// Returns the letters and digits of `key` in lower case, which is what `MAX_SIZE`, `max-size` and `maxSize` share.
pub fn squash(key: &str) -> impl Iterator<Item = char> + '_ {
    step();
    lowered(key).filter(|letter| letter.is_alphanumeric())
}

/// The letters and digits that [`squash`] leaves of one or more keys, kept on the stack.
#[derive(Clone, Default, PartialEq, Eq, PartialOrd, Ord)]
pub(crate) struct Letters(SmallVec<[u8; 64]>);

impl Letters {
    pub(crate) fn of(key: &str) -> Self {
        let mut letters = Self::default();
        letters.add(key);
        letters
    }

    pub(crate) fn add(&mut self, key: &str) {
        if key.is_ascii() {
            step();
            for byte in key.bytes().filter(u8::is_ascii_alphanumeric) {
                self.0.push(byte.to_ascii_lowercase());
            }
            return;
        }
        for letter in squash(key) {
            self.0.extend_from_slice(letter.encode_utf8(&mut [0; 4]).as_bytes());
        }
    }

    pub(crate) fn as_bytes(&self) -> &[u8] {
        &self.0
    }
}

/// Splits a name in any style into words, each with its offset. `maxIdle_time` gives `max`, `Idle` and `time`.
pub(crate) fn words(name: &str) -> impl Iterator<Item = (usize, &str)> {
    let mut end = 0;
    std::iter::from_fn(move || {
        let start = end + name[end..].find(char::is_alphanumeric)?;
        let mut was_lower = false;
        let ends_word = |letter: char| {
            let is_hump = std::mem::replace(&mut was_lower, !letter.is_uppercase()) && letter.is_uppercase();
            is_hump || !letter.is_alphanumeric()
        };
        end = name[start..].find(ends_word).map_or(name.len(), |length| start + length);
        Some((start, &name[start..end]))
    })
}

/// Returns the rest of `name`, if its leading `_`-separated words spell `key`.
pub(crate) fn strip_words<'a>(name: &'a str, key: &str) -> Option<&'a str> {
    let mut wanted = squash(key).peekable();
    wanted.peek()?;
    let mut rest = name;
    while wanted.peek().is_some() {
        if rest.is_empty() {
            return None;
        }
        let (word, after) = rest.split_once('_').unwrap_or((rest, ""));
        if !squash(word).all(|letter| wanted.next() == Some(letter)) {
            return None;
        }
        rest = after;
    }
    Some(rest)
}

/// Returns each way to cut `name` in two between its words, with the shortest start first.
pub(crate) fn word_cuts(name: &str) -> impl Iterator<Item = (&str, &str)> {
    words(name).skip(1).map(|(cut, _)| (name[..cut].trim_end_matches('_'), &name[cut..]))
}

/// Whether the first word of a variable's name is the index of a list's item, as in `0_name`.
pub(crate) fn starts_with_index(name: &str) -> bool {
    name.split('_').next().and_then(list_index).is_some()
}

/// Splits one key into the segments that it spells: `a.b[0]` gives `a`, `b` and `0`. Most keys spell only themselves.
pub(crate) fn parts<'a>(key: &'a str, delimiter: &str) -> SmallVec<[&'a str; 4]> {
    let mut parts = SmallVec::new();
    for word in key.split(delimiter) {
        let name = without_indexes(word);
        if name.is_empty() {
            return smallvec![key];
        }
        parts.push(name);
        parts.extend(word[name.len()..].split(['[', ']']).filter(|index| !index.is_empty()));
    }
    parts
}
