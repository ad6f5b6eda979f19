//! Finds a secret that stands in a text only in part, or encoded.

use std::collections::HashSet;
use std::ops::Range;

use super::encodings::decodings;
use super::{TELLING_LENGTH, is_plain_word, runs};

/// Decoded noise has so many bytes in common with a secret too seldom to matter.
const FRAGMENT_LENGTH: usize = 6;
/// An encoding may hold another, as when a URL has base64 in its query.
const DEEPEST_ENCODING: usize = 2;

/// Secrets, cut into pieces. Any part of a secret that is twice as long as a piece holds one, and so does its start or
/// its end if that is as long as a piece.
#[derive(Default)]
pub(super) struct Fragments(HashSet<Vec<u8>>);

impl Fragments {
    pub(super) fn learn(&mut self, secret: &[u8]) {
        if secret.len() < FRAGMENT_LENGTH {
            self.0.insert(secret.to_vec());
        }
        self.0.extend(secret.chunks_exact(FRAGMENT_LENGTH).map(<[u8]>::to_vec));
        self.0.extend(secret.last_chunk::<FRAGMENT_LENGTH>().map(Vec::from));
    }

    /// Where `text` has a word that is part of a secret. A plain word is left, since it may be the text's own.
    pub(super) fn parts_in(&self, text: &str) -> Vec<Range<usize>> {
        let is_part = |place: &Range<usize>| {
            let word = &text[place.clone()];
            !is_plain_word(word) && word.as_bytes().windows(FRAGMENT_LENGTH).any(|bytes| self.0.contains(bytes))
        };
        runs(text, |letter| letter.is_alphanumeric() || "_-".contains(letter)).filter(is_part).collect()
    }

    /// Where `text` has an encoding of a secret, or of a part of one.
    pub(super) fn encodings_in(&self, text: &str) -> Vec<Range<usize>> {
        if self.0.is_empty() {
            return Vec::new();
        }
        let found = decodings(text).into_iter().filter(|decoded| self.is_in(&decoded.bytes, DEEPEST_ENCODING - 1));
        found.map(|decoded| decoded.place).collect()
    }

    fn is_in(&self, bytes: &[u8], deeper_encodings: usize) -> bool {
        let has_fragment_of = |length| bytes.windows(length).any(|window| self.0.contains(window));
        if self.0.contains(bytes) || (TELLING_LENGTH..=FRAGMENT_LENGTH).any(has_fragment_of) {
            return true;
        }
        let Ok(text) = std::str::from_utf8(bytes) else { return false };
        deeper_encodings > 0 && decodings(text).iter().any(|decoded| self.is_in(&decoded.bytes, deeper_encodings - 1))
    }
}
