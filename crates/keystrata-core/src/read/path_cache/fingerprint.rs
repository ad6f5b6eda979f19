//! A path in the form in which it is quickest to hash and compare.

use smallvec::SmallVec;

use crate::value::key_hash::{folded_multiply, two_words};

/// The number of bytes that the two ends of a path cover.
const ENDS: usize = 32;

/// A path's ends as words that overlap where it is short, so that most paths need no loop.
#[derive(Clone, Copy)]
pub(super) struct Fingerprint<'a> {
    ends: [u64; 4],
    path: &'a [u8],
}

/// A fingerprint that owns its bytes, so that a table can keep it.
#[derive(Clone)]
pub(super) struct OwnedFingerprint {
    ends: [u64; 4],
    length: usize,
    middle: SmallVec<[u8; 32]>,
}

impl<'a> Fingerprint<'a> {
    #[inline(always)]
    pub(super) fn of(path: &'a [u8]) -> Self {
        let (head, tail) = match (path.first_chunk::<16>(), path.last_chunk::<16>()) {
            (Some(head), Some(tail)) => (two_words(head), two_words(tail)),
            _ => (two_words(path), (0, 0)),
        };
        Self { ends: [head.0, head.1, tail.0, tail.1], path }
    }

    #[inline(always)]
    pub(super) fn hash(&self) -> u64 {
        let of_ends = hash_ends(self.ends, self.path.len());
        if self.path.len() <= ENDS { of_ends } else { hash_middle(of_ends, middle(self.path)) }
    }

    #[inline(always)]
    pub(super) fn is(&self, owned: &OwnedFingerprint) -> bool {
        let [a, b, c, d] = self.ends;
        let length = self.path.len();
        let difference = (a ^ owned.ends[0]) | (b ^ owned.ends[1]) | (c ^ owned.ends[2]) | (d ^ owned.ends[3]);
        difference == 0 && length == owned.length && (length <= ENDS || *middle(self.path) == *owned.middle)
    }

    pub(super) fn into_owned(self) -> OwnedFingerprint {
        OwnedFingerprint { ends: self.ends, length: self.path.len(), middle: SmallVec::from_slice(middle(self.path)) }
    }
}

impl OwnedFingerprint {
    pub(super) fn hash(&self) -> u64 {
        hash_middle(hash_ends(self.ends, self.length), &self.middle)
    }
}

fn middle(path: &[u8]) -> &[u8] {
    path.get(ENDS / 2..path.len().saturating_sub(ENDS / 2)).unwrap_or_default()
}

#[inline(always)]
fn hash_ends([a, b, c, d]: [u64; 4], length: usize) -> u64 {
    folded_multiply(a ^ 0x243f_6a88_85a3_08d3, d ^ 0x9e37_79b9_7f4a_7c15)
        ^ folded_multiply(b ^ 0xa409_3822_299f_31d0, c ^ 0x082e_fa98_ec4e_6c89 ^ length as u64)
}

#[inline]
fn hash_middle(hash: u64, middle: &[u8]) -> u64 {
    middle
        .chunks(16)
        .map(two_words)
        .fold(hash, |hash, (low, high)| folded_multiply(low ^ 0x4528_21e6_38d0_1377, high ^ hash))
}
