//! The hash of a map's index, which files keys by their lower-case form.

use ecow::EcoString;

use crate::steps::step;

pub(crate) fn lowered(key: &str) -> impl Iterator<Item = char> + '_ {
    key.chars().flat_map(char::to_lowercase)
}

/// Whether the index files both keys under one form. This is the equality that goes with [`folded_hash`].
pub(crate) fn fold_alike(left: &str, right: &str) -> bool {
    step();
    left.eq_ignore_ascii_case(right) || (!(left.is_ascii() && right.is_ascii()) && lowered(left).eq(lowered(right)))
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

/// Compares two keys exactly. Most keys are short, and are compared without a call to `memcmp`.
#[inline(always)]
pub(crate) fn identical(left: &str, right: &str) -> bool {
    left.len() == right.len()
        && if left.len() <= 16 { two_words(left.as_bytes()) == two_words(right.as_bytes()) } else { left == right }
}
