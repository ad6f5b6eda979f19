//! Finds a secret that stands in a text only in part, escaped or encoded.

use std::collections::HashSet;
use std::ops::Range;

use super::encodings::decodings;
use super::escapes::bare_letters;
use super::{TELLING_LENGTH, is_plain_word, joined, runs};

/// The number of bytes in a fragment. Random bytes hardly ever agree with a secret for this long.
const FRAGMENT_LENGTH: usize = 6;
/// The number of bytes from which plain words count as part of a secret. Fewer may agree with one by chance.
const PHRASE_LENGTH: usize = 12;
/// The most encodings that are undone within one another. A URL with base64 in its query has two.
const DEEPEST_ENCODING: usize = 2;

/// Every fragment of some secrets.
#[derive(Default)]
pub(super) struct Fragments {
    fragments: HashSet<[u8; FRAGMENT_LENGTH]>,
    /// The secrets that are shorter than a fragment.
    short: HashSet<Vec<u8>>,
}

impl Fragments {
    pub(super) fn learn(&mut self, secret: &[u8]) {
        if secret.len() < FRAGMENT_LENGTH {
            self.short.insert(secret.to_vec());
        }
        let letters: Vec<u8> = bare_letters(secret).into_iter().map(|offset| secret[offset]).collect();
        for bytes in [secret, &letters] {
            self.fragments.extend(bytes.windows(FRAGMENT_LENGTH).filter_map(<[u8]>::first_chunk));
        }
    }

    /// Where `text` has a part of a secret, as it is or with other signs between its letters.
    pub(super) fn parts_in(&self, text: &str) -> Vec<Range<usize>> {
        let mut parts = Vec::new();
        for offsets in [(0..text.len()).collect(), bare_letters(text.as_bytes())] {
            let bytes: Vec<u8> = offsets.iter().map(|&offset| text.as_bytes()[offset]).collect();
            for shared in joined(self.fragments_in(&bytes).collect()) {
                let start = text.floor_char_boundary(offsets[shared.start]);
                let end = text.ceil_char_boundary(offsets[shared.end - 1] + 1);
                if shared.len() >= PHRASE_LENGTH || !has_only_plain_words(&text[start..end]) {
                    parts.push(with_whole_words(text, start..end));
                }
            }
        }
        parts
    }

    /// Where `text` has an encoding of a secret, or of a part of one.
    pub(super) fn encodings_in(&self, text: &str) -> Vec<Range<usize>> {
        if self.fragments.is_empty() && self.short.is_empty() {
            return Vec::new();
        }
        let found = decodings(text).into_iter().filter(|decoded| self.is_in(&decoded.bytes, DEEPEST_ENCODING - 1));
        found.map(|decoded| decoded.place).collect()
    }

    fn fragments_in(&self, bytes: &[u8]) -> impl Iterator<Item = Range<usize>> {
        let found = bytes.windows(FRAGMENT_LENGTH).enumerate().filter(|(_, window)| self.fragments.contains(*window));
        found.map(|(start, _)| start..start + FRAGMENT_LENGTH)
    }

    fn is_in(&self, bytes: &[u8], deeper_encodings: usize) -> bool {
        let has_short_secret = |length| bytes.windows(length).any(|window| self.short.contains(window));
        if self.fragments_in(bytes).next().is_some()
            || self.short.contains(bytes)
            || (TELLING_LENGTH..FRAGMENT_LENGTH).any(has_short_secret)
        {
            return true;
        }
        let Ok(text) = std::str::from_utf8(bytes) else { return false };
        deeper_encodings > 0 && decodings(text).iter().any(|decoded| self.is_in(&decoded.bytes, deeper_encodings - 1))
    }
}

fn has_only_plain_words(text: &str) -> bool {
    runs(text, char::is_alphanumeric).all(|word| is_plain_word(&text[word]))
}

/// Moves the ends of `place` to the ends of words. A word that it cuts through is taken whole, unless it is a plain
/// word beside the rest, with which the secret shares a letter or two by chance.
fn with_whole_words(text: &str, place: Range<usize>) -> Range<usize> {
    let word_at = |offset: usize| {
        let start = text[..offset].trim_end_matches(char::is_alphanumeric).len();
        start..text.len() - text[offset..].trim_start_matches(char::is_alphanumeric).len()
    };
    let first = word_at(place.start);
    let last = word_at(place.end);
    if first == last {
        return first;
    }
    let is_neighbour = |word: &Range<usize>| is_plain_word(&text[word.clone()]);
    let start = if first.start < place.start && is_neighbour(&first) { first.end } else { first.start };
    let end = if last.end > place.end && is_neighbour(&last) { last.start } else { last.end };
    let between = &text[start..end];
    if between.trim().is_empty() {
        return first.start..last.end;
    }
    end - between.trim_start().len()..start + between.trim_end().len()
}
