//! How two spellings of a key are compared and hashed.

use ecow::EcoString;
use smallvec::SmallVec;

use crate::steps::step;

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
}

fn lowered(key: &str) -> impl Iterator<Item = char> + '_ {
    key.chars().flat_map(char::to_lowercase)
}

pub(crate) fn equal_ignoring_case(left: &str, right: &str) -> bool {
    step();
    left.eq_ignore_ascii_case(right) || (!(left.is_ascii() && right.is_ascii()) && lowered(left).eq(lowered(right)))
}

/// The lower-case letters and digits of `key`: what `MAX_SIZE`, `max-size` and `maxSize` share.
pub fn squash(key: &str) -> impl Iterator<Item = char> + '_ {
    step();
    lowered(key).filter(|letter| letter.is_alphanumeric())
}

/// What [`squash`] leaves of one or more keys, on the stack.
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

/// The words of a name in any style: `max`, `Idle` and `time` of `maxIdle_time`, each with its offset.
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

/// If the leading `_`-separated words of `name` spell `key`, the words after them.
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

const LOWER_CASE_BITS: u64 = 0x2020_2020_2020_2020;
const NON_ASCII_BITS: u64 = 0x8080_8080_8080_8080;

/// A hash that is the same for keys that differ only in case, so one table serves both modes.
#[inline(always)]
pub(crate) fn folded_hash(key: &str) -> u64 {
    let (hash, seen) = hash_words(key.as_bytes());
    if seen & NON_ASCII_BITS == 0 { hash } else { unicode_hash(key) }
}

#[cold]
fn unicode_hash(key: &str) -> u64 {
    hash_words(lowered(key).collect::<EcoString>().as_bytes()).0
}

/// Returns the hash and the union of all bits read.
#[inline(always)]
fn hash_words(mut bytes: &[u8]) -> (u64, u64) {
    let mut hash = bytes.len() as u64;
    let mut seen = 0;
    loop {
        let (head, rest) = bytes.split_at(bytes.len().min(16));
        let (low, high) = two_words(head);
        seen |= low | high;
        hash = folded_multiply(
            (low | LOWER_CASE_BITS) ^ 0x243f_6a88_85a3_08d3,
            (high | LOWER_CASE_BITS) ^ 0x9e37_79b9_7f4a_7c15 ^ hash,
        );
        if rest.is_empty() {
            return (hash, seen);
        }
        bytes = rest;
    }
}

#[inline(always)]
pub(crate) fn folded_multiply(left: u64, right: u64) -> u64 {
    let product = u128::from(left) * u128::from(right);
    product as u64 ^ (product >> 64) as u64
}

/// Two words that together cover up to 16 bytes, read without a loop.
#[inline(always)]
pub(crate) fn two_words(bytes: &[u8]) -> (u64, u64) {
    if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u64::from_le_bytes(*first), u64::from_le_bytes(*last))
    } else if let (Some(first), Some(last)) = (bytes.first_chunk(), bytes.last_chunk()) {
        (u32::from_le_bytes(*first).into(), u32::from_le_bytes(*last).into())
    } else if let (Some(&first), Some(&last)) = (bytes.first(), bytes.last()) {
        (u64::from(first) | u64::from(bytes[bytes.len() / 2]) << 8, last.into())
    } else {
        (0, 0)
    }
}

/// Exact equality, without a call to `memcmp` for the short keys that are the rule.
#[inline(always)]
pub(crate) fn identical(left: &str, right: &str) -> bool {
    left.len() == right.len()
        && if left.len() <= 16 { two_words(left.as_bytes()) == two_words(right.as_bytes()) } else { left == right }
}
