//! Remembers where the paths that a program reads lead, for the life of one snapshot.
//!
//! A service reads the same few paths over and over. An index of every path would serve them as
//! fast, but would have to be built again for each update; this costs an update next to nothing.

use std::sync::OnceLock;
use std::sync::atomic::{AtomicBool, Ordering};

use crate::Value;
use crate::merge::find::Found;
use crate::value::key_match::{folded_multiply, two_words};

const SLOTS: usize = 128;
/// Longer paths are not remembered, since keeping them would allocate.
const LONGEST_PATH: usize = 64;

/// A path as words that overlap where it is short, so that neither making nor comparing it loops.
#[derive(Clone, Copy)]
pub(crate) struct Fingerprint {
    length: usize,
    ends: [u64; 4],
}

impl Fingerprint {
    #[inline(always)]
    pub(crate) fn of(path: &str) -> Self {
        let bytes = path.as_bytes();
        let (head, tail) = match (bytes.first_chunk::<16>(), bytes.last_chunk::<16>()) {
            (Some(head), Some(tail)) => (two_words(head), two_words(tail)),
            _ => (two_words(bytes), (0, 0)),
        };
        Self { length: bytes.len(), ends: [head.0, head.1, tail.0, tail.1] }
    }

    #[inline(always)]
    fn slot(&self) -> usize {
        let [a, b, c, d] = self.ends;
        let hash = folded_multiply(a ^ 0x243f_6a88_85a3_08d3, d ^ 0x9e37_79b9_7f4a_7c15)
            ^ folded_multiply(b ^ 0xa409_3822_299f_31d0, c ^ 0x082e_fa98_ec4e_6c89);
        (hash >> 24) as usize % SLOTS
    }
}

/// What a fingerprint does not cover.
fn middle(path: &str) -> &[u8] {
    path.as_bytes().get(16..path.len().saturating_sub(16)).unwrap_or_default()
}

pub(crate) struct Remembered {
    fingerprint: Fingerprint,
    middle: [u8; LONGEST_PATH - 32],
    pub(crate) value: Value,
    pub(crate) rival: Option<Box<Value>>,
}

#[derive(Default)]
struct Slot {
    /// Whoever sets this fills the slot, so no reader ever waits for another.
    is_claimed: AtomicBool,
    content: OnceLock<Remembered>,
}

/// Each path has two slots to choose from, and is never evicted.
pub(crate) struct Memo(Box<[Slot; SLOTS]>);

impl Default for Memo {
    fn default() -> Self {
        Self(Box::new(std::array::from_fn(|_| Slot::default())))
    }
}

impl Memo {
    #[inline(always)]
    pub(crate) fn recall(&self, path: &str) -> Option<&Remembered> {
        let wanted = Fingerprint::of(path);
        let slot = wanted.slot();
        self.recall_at(slot, &wanted, path).or_else(|| self.recall_at(slot ^ 1, &wanted, path))
    }

    #[inline(always)]
    fn recall_at(&self, slot: usize, wanted: &Fingerprint, path: &str) -> Option<&Remembered> {
        let known = self.0[slot].content.get()?;
        let [a, b, c, d] = known.fingerprint.ends;
        let difference = (a ^ wanted.ends[0]) | (b ^ wanted.ends[1]) | (c ^ wanted.ends[2]) | (d ^ wanted.ends[3]);
        let is_same = difference == 0
            && known.fingerprint.length == wanted.length
            && (wanted.length <= 32 || known.middle.starts_with(middle(path)));
        is_same.then_some(known)
    }

    pub(crate) fn remember(&self, path: &str, found: &Found<'_>) {
        let fingerprint = Fingerprint::of(path);
        let claim =
            |slot: &&Slot| !slot.is_claimed.load(Ordering::Relaxed) && !slot.is_claimed.swap(true, Ordering::Relaxed);
        let mut candidates = [&self.0[fingerprint.slot()], &self.0[fingerprint.slot() ^ 1]]
            .into_iter()
            .filter(|_| path.len() <= LONGEST_PATH);
        if let Some(slot) = candidates.find(claim) {
            let mut remembered = Remembered {
                fingerprint,
                middle: [0; _],
                value: (*found.value).clone(),
                rival: found.rival.clone().map(Box::new),
            };
            remembered.middle[..middle(path).len()].copy_from_slice(middle(path));
            slot.content.get_or_init(|| remembered);
        }
    }
}
